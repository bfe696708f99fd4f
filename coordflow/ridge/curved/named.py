"""A function on a grid whose coordinates the user has named."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from coordflow.errors import CoordflowError, held_doubts
from coordflow.fields import FTTField, checks, resampling
from coordflow.fields import expressions as ex
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.coordinates import Coordinates
from coordflow.fields.grid import Grid, axis_numbers, both_grids, physical_grid, with_coordinates
from coordflow.fields.parser import scalar_node
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.kernels import cores as train
from coordflow.kernels.linalg import Array
from coordflow.kernels.threads import single_thread
from coordflow.ridge.calculus import Parameters
from coordflow.ridge.curved import rules
from coordflow.ridge.curved.tensor import CurvedTensor
from coordflow.ridge.frame import Frame
from coordflow.ridge.lazy import Lazy, Space
from coordflow.ridge.probability import Probability, of_region, regions
from coordflow.ridge.tensor import RidgeTensor, as_ridge

# A physical axis that is a function of one named axis gets an element for each so many of its
# nodes, and so many nodes in that.
_NODES_EACH, _DEGREE = 3, 14


class NamedTensor(CurvedTensor):
    """Its `field` holds the values of u in the named coordinates, in the frame `gamma`, `shift`."""

    chart: Coordinates

    @classmethod
    def of_values(cls, values: FTTField, chart: Coordinates) -> NamedTensor:
        """From the values at the nodes of the named axes."""
        with held_doubts():
            if values.source is None:
                density = (
                    RidgeTensor(values) * RidgeTensor(values).coefficient(chart.volume)
                ).field
            else:
                node, tol = ex.mul(values.source[0], chart.volume), values.source[1]
                density = FTTField.from_node(node, values.grid, tol, None, 0)
        result = cls(RidgeTensor(density), chart)
        result._own = RidgeTensor(values)
        return result

    @cached_property
    def _own(self) -> RidgeTensor:
        """The values. They are divided at the nodes, which lie clear of a face without volume."""
        field, frame = self.unbent.field, self.unbent.frame
        form = Lazy.of(Space(field.grid, frame), field.own_cores)
        form = form.times(Lazy(form.space, ex.power(self.chart.volume, ex.MINUS_ONE)))
        return RidgeTensor.of(FTTField.of(form.cores(), field.grid), frame)

    @property
    def physical_grid(self) -> Grid:
        return physical_grid(self.chart)

    def straightened(self, tol: float | None = None) -> NoReturn:
        raise CoordflowError(
            f"a function in the coordinates {', '.join(self.chart.own)} has no linear frame, which "
            "this needs. Use to_field(grid), or work with its field in those coordinates."
        )

    @property
    def field(self) -> FTTField:
        return self._own.field

    @property
    def frame(self) -> Frame:
        return self.unbent.frame

    @property
    def grid(self) -> Grid:
        return with_coordinates(self.unbent.grid, self.chart if self.frame.is_identity else None)

    def to_dense(self) -> Array:
        """The values at all nodes."""
        return self.field.to_dense()

    def at(self, places: Array) -> Array:
        # Dividing at the nodes spares a singular face, but magnifies the noise of a far tail.
        walled = all(axis.closed for axis in self.unbent.grid.axes) or self.field.source is not None
        if walled:
            return self._own(places)
        with np.errstate(all="ignore"):
            sizes = self.chart.log_determinant(places)
        clear = sizes > self.chart.log_determinant(self.places(8)).min() - 5
        clear |= not any(axis.polynomial for axis in self.unbent.grid.axes)
        return np.where(
            clear, self.unbent(places) * np.exp(-np.where(clear, sizes, 0.0)), self._own(places)
        )

    def to_field(self, grid: Grid, tol: float = DEFAULT_TOL) -> FTTField:
        return FTTField.from_function(lambda points: self(points), grid, tol)

    def _blank(self) -> RidgeTensor:
        return self.unbent.like(Lazy(Space(self.physical_grid, Frame.identity(self.ndim))))

    def _brought(self, other: RidgeTensor) -> RidgeTensor:
        if isinstance(other, NamedTensor) and other.chart.trees == self.chart.trees:
            return other.unbent
        node = ex.mul(self.chart.composed(scalar_node(other)), self.chart.volume)
        inside = self.frame.composed(node)
        return RidgeTensor.of(
            FTTField.from_node(inside, self.unbent.grid, self.accuracy / 10, None, 0), self.frame
        )

    def __add__(self, other: Any) -> Any:
        if checks.is_scalar(other) and other != 0:
            return self + self.coefficient(other)
        if isinstance(other, RidgeTensor | FTTField):
            return self.with_unbent(self.unbent + self._brought(as_ridge(other)))
        return self if checks.is_scalar(other) else NotImplemented

    __radd__ = __add__

    def dot(self, other: RidgeTensor | FTTField) -> float:
        if isinstance(other, NamedTensor) and other.chart.trees == self.chart.trees:
            return self.unbent.dot(other._own)
        return super().dot(other)

    @single_thread
    def expect(self, f: Any, tol: float = DEFAULT_TOL, *, parameters: Parameters = None) -> float:
        return self.unbent.expect(self.chart.read(scalar_node(f, parameters)), tol)

    def mean(self) -> Array:
        return np.array([self.unbent.expect(tree, self.accuracy) for tree in self.chart.trees])

    def covariance(self) -> Array:
        gaps = [*map(ex.minus, self.chart.trees, map(ex.const, self.mean()))]
        result = np.zeros((self.ndim, self.ndim))
        for i, j in zip(*np.tril_indices(self.ndim), strict=True):
            result[i, j] = result[j, i] = self.unbent.expect(
                ex.mul(gaps[i], gaps[j]), self.accuracy
            )
        return result

    @single_thread
    def probability(
        self, region: Any, tol: float | None = None, *, parameters: Parameters = None
    ) -> Probability:
        grid, chart = self.physical_grid, self.chart
        if isinstance(region, str):
            own = (
                regions.read(region, both_grids(chart), parameters)
                .through(chart.from_both)
                ._replace(ndim=self.ndim)
            )
        else:
            own = regions.read(region, grid, parameters).through(chart.composed)
        field, frame = self.unbent._whole("a probability")
        return of_region(field, own.seen(frame.gamma, frame.shift, field.grid), tol)

    def _are_named(self, axes: Sequence[Any]) -> bool:
        return all(isinstance(axis, str) and axis in self.chart.own for axis in axes)

    def _stretched(self, field: FTTField, kept: list[int], density: bool) -> FTTField:
        """A field of named axes, on the `kept` physical ones that are functions of one each."""
        axes, cores = [], []
        for i, axis, core in zip(kept, field.grid.axes, field.own_cores, strict=True):
            line = self.chart.part(i)
            if self.chart.trees[i].op != "x":
                edges = np.linspace(axis.lower, axis.upper, axis.size // _NODES_EACH + 2)
                edges = line(np.union1d(edges, getattr(axis, "edges", ()))[:, None])[:, 0]
                way = 1 if edges[0] < edges[-1] else -1
                new = PolynomialAxis(
                    tuple(edges[::way].tolist()),
                    (_DEGREE,) * (len(edges) - 1),
                    (axis.walls[way < 0], axis.walls[way > 0]),
                )
                places = line.preimage(new.nodes[:, None])
                factors = np.exp(-line.log_determinant(places) * density)[:, None]
                axis, core = (
                    new,
                    train.times_mode(axis.interpolation_matrix(places[:, 0]) * factors, core),
                )
            axes.append(axis)
            cores.append(core)
        return FTTField.of(cores, resampling.part(self.physical_grid, kept, axes)).note_solved(
            self.accuracy
        )

    def _alone(self, physical: Sequence[int]) -> list[int] | None:
        """The named axes of these physical ones, if each has one to itself."""
        own = {
            block.physical[0]: block.own[0] for block in self.chart.blocks if len(block.own) == 1
        }
        return [own[i] for i in physical] if own.keys() >= set(physical) else None

    @single_thread
    def marginal(self, axes: int | str | Sequence[int | str]) -> FTTField:
        """The density of physical axes, or of named ones."""
        if self._are_named([axes] if np.ndim(axes) == 0 else axes):  # type: ignore[arg-type]
            return self.unbent.marginal(axes)
        kept = axis_numbers(self.physical_grid, axes)
        if (own := self._alone(kept)) is not None:
            return self._stretched(self.unbent.marginal(own), kept, density=True)
        if max(len(kept), self.ndim) > 3:
            raise ValueError(
                "beyond three axes, a marginal keeps named axes, or physical ones that are "
                "functions of one each"
            )
        field, frame = self.unbent._whole("a marginal")
        every = (
            [rules.Points(self.chart(frame(y))[:, kept], w * frame.volume) for y, w in rule]
            for rule in rules.rules(field, self.accuracy / 100)
        )
        return rules.marginal(every, resampling.part(self.physical_grid, kept), self.accuracy)

    @single_thread
    def slice(self, fixed: Mapping[Any, float]) -> FTTField:
        """The function of the other named axes, or of the other physical ones."""
        if isinstance(fixed, Mapping) and self._are_named(list(fixed)):
            return self._own.slice(fixed)
        positions = resampling.positions(self.physical_grid, fixed)
        free = [i for i in range(self.ndim) if i not in positions]
        if (own := self._alone([*positions, *free])) is None or own[len(positions) :] != sorted(
            own[len(positions) :]
        ):
            raise ValueError(
                "such a slice is no box in these coordinates: hold "
                f"{' or '.join(self.chart.own)}, or call the function at the points that you need"
            )
        held = {
            k: self.chart.part(i).preimage(np.array([[x]]))[0, 0]
            for k, (i, x) in zip(own, positions.items())
        }
        if not np.isfinite([*held.values()]).all():
            raise ValueError("the slice lies outside the coordinates' range, or beyond a wall")
        return self._stretched(self._own.slice(held), free, density=False)

    def _around(self, axis: int | str) -> FTTField:
        return self.unbent._around(axis) if self._are_named([axis]) else super()._around(axis)
