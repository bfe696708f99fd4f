"""CurvedTensor: a function of physical coordinates, stored in a frame that is not linear."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from coordflow.errors import CoordflowError
from coordflow.fields import FTTField, checks, resampling
from coordflow.fields import expressions as ex
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid, axis_numbers
from coordflow.fields.maps import Map
from coordflow.fields.parser import scalar_node
from coordflow.fields.tabulate import wrap
from coordflow.kernels.linalg import Array
from coordflow.kernels.peaks import points_at
from coordflow.kernels.threads import single_thread
from coordflow.ridge import doubts
from coordflow.ridge.calculus import Parameters
from coordflow.ridge.curved import remap
from coordflow.ridge.frame import Frame
from coordflow.ridge.lazy import Lazy, Space
from coordflow.ridge.statistics import likely_nodes
from coordflow.ridge.tensor import RidgeTensor, as_ridge

# So many points show where a function is.
_POINTS = 512


def points_of(u: RidgeTensor, count: int = _POINTS) -> Array:
    """Physical points with the weight of the function's absolute value. The draw never varies."""
    if isinstance(u, CurvedTensor):
        return u.chart(points_of(u.unbent, count))
    nodes = likely_nodes(u.field, count, 0.5)[0]
    return u.frame(points_at([axis.nodes for axis in u.grid.axes], nodes))


class CurvedTensor(RidgeTensor):
    """The function u with ``u(chart(y)) |det J(y)| = unbent(y)``.

    It does what a ridge tensor does, in physical coordinates. `ranks` are those of `unbent`. What
    needs a linear frame uses `straightened`: `field`, `gamma`, `shift`, `grid`, derivatives and
    functions of the values.
    """

    source = None
    _aliasing = doubts.Aliasing()

    def __init__(self, unbent: RidgeTensor, chart: Map) -> None:
        self._unbent, self.chart = unbent, chart
        self._straight: dict[float, RidgeTensor] = {}

    @property
    def unbent(self) -> RidgeTensor:
        """The density in the chart's coordinates."""
        return self._unbent

    @property
    def physical_grid(self) -> Grid:
        return self.unbent.grid

    @property
    def accuracy(self) -> float:
        """The tolerance to which it was computed."""
        return self.unbent.field.solved_to or DEFAULT_TOL

    def with_unbent(self, unbent: RidgeTensor) -> Self:
        """Another function in the same chart."""
        unbent.field.note_solved(self.unbent.field.solved_to)
        return type(self)(unbent, self.chart)

    def unbent_tree(self, f: Any, parameters: Parameters = None) -> Node:
        return self.chart.composed(self.coefficient(f, parameters=parameters).lazy.coefficient)

    def bent(self, places: Array) -> tuple[Array, Any]:
        return self.chart(places), self.chart.log_determinant(places)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (type(self), self.unbent, self.chart, self.unbent.field.solved_to)

    def places(self, count: int = _POINTS) -> Array:
        """Points y at which the function is, and some in its tails."""
        return points_of(self.unbent, count)

    def straightened(self, tol: float | None = None) -> RidgeTensor:
        """The same function in a linear frame, to `tol` or else a third of its own error. That
        is costly for a thin function, and a CoordflowError if its rank is out of reach.
        """
        tol = self.accuracy / 3 if tol is None else checks.tolerance(tol, zero=False)
        if tol not in self._straight:
            try:
                with single_thread:
                    found = remap.straightened(self, points_of(self), self.physical_grid, tol)
            except CoordflowError as error:
                raise CoordflowError(
                    f"this needs the function in a linear frame, but {error}. Its values, "
                    "statistics and marginals need none, and straightened(tol) takes a looser "
                    "tol."
                ) from None
            found.field.note_solved(max(tol, self.accuracy))
            self._straight[tol] = found
        return self._straight[tol]

    @property
    def lazy(self) -> Lazy:  # type: ignore[override]
        return self.straightened().lazy

    @property
    def field(self) -> FTTField:
        return self.straightened().field

    def like(self, form: Lazy) -> Any:
        return self.unbent.like(form)

    def decaying(self) -> RidgeTensor:
        return self.straightened()

    def _sharp(self) -> Any:
        return self.straightened()

    @property
    def ndim(self) -> int:
        return self.unbent.ndim

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.unbent.ranks

    @np.errstate(all="ignore")
    def __call__(self, points: ArrayLike) -> Array:
        where = checks.point_array(points, self.ndim)
        return self._values(where.reshape(-1, self.ndim)).reshape(where.shape[:-1])[()]

    def _values(self, points: Array) -> Array:
        places, values = self.chart.preimage(points), np.zeros(len(points))
        if (inside := np.isfinite(places).all(axis=1)).any():
            values[inside] = self.at(places[inside])
        return values

    def at(self, places: Array) -> Array:
        """The values at the ``(m, d)`` points y of the chart."""
        return self.unbent(places) * np.exp(-self.chart.log_determinant(places))

    def _blank(self) -> RidgeTensor:
        """Zero, on physical axes around the function: what coefficients are made from."""
        grid, points = self.physical_grid, self.chart(self.places(32))
        frame = Frame.of(
            np.diag(np.where(grid.periodic, 1.0, points.std(axis=0) + 1e-300)),
            np.where(grid.periodic, 0.0, points.mean(axis=0)),
        )
        return self.unbent.like(Lazy(Space(grid, frame)))

    def coefficient(self, f: Any, t: float | None = None, *, parameters: Parameters = None) -> Any:
        return self._blank().coefficient(f, t, parameters=parameters)

    def coordinate(self, axis: int | str) -> Any:
        return self._blank().coordinate(axis)

    def _times(self, node: Node) -> Self:
        """The product with a tree in y."""
        return self.with_unbent(self.unbent * self.unbent.coefficient(node))

    def _brought(self, other: RidgeTensor) -> RidgeTensor:
        """Another function as a density in this chart."""
        if other.ndim != self.ndim:
            raise ValueError(f"the tensors have {self.ndim} and {other.ndim} axes")
        resampling.require_same_names(self.physical_grid, other.physical_grid)
        if isinstance(other, CurvedTensor) and other.chart == self.chart:
            return other.unbent
        # The other's own errors are too rough to follow.
        tol = max(self.accuracy, other.unbent.field.solved_to or 0.0) / 3
        try:
            return RidgeTensor(remap.remapped(other, points_of(other), self.chart, tol))
        except CoordflowError as error:
            raise CoordflowError(
                f"one function has to go into the other's curved frame, but {error}"
            ) from None

    def __mul__(self, other: Any) -> Any:
        if checks.is_scalar(other):
            return self.with_unbent(self.unbent * other)
        if not isinstance(other, RidgeTensor | FTTField):
            return NotImplemented
        other = as_ridge(other)
        if isinstance(other, CurvedTensor) or other.lazy.pieces:
            return self._times(self.chart.composed(scalar_node(other)))
        return self._times(self.chart.composed(other.lazy.coefficient))

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, RidgeTensor | FTTField):
            return self.straightened() + other if other != 0 else self
        other = as_ridge(other)
        if not isinstance(other, CurvedTensor) and other.lazy.coefficient != ex.ZERO:
            return self.straightened() + other
        return self.with_unbent(self.unbent + self._brought(other))

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> Any:
        return self + other * -1.0

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __pow__(self, exponent: Any) -> Any:
        if checks.is_scalar(exponent) and exponent >= 1 and float(exponent).is_integer():
            return self if exponent == 1 else self ** (exponent - 1) * self
        return self.straightened() ** exponent

    def round(self, tol: float | None = None, max_rank: int | None = None) -> Self:
        return self.with_unbent(self.unbent.round(tol, max_rank))

    def refine(self, factor: float = 2.0) -> Self:
        return self.with_unbent(self.unbent.refine(factor))

    def singular_values(self) -> list[Array]:
        return self.unbent.singular_values()

    def integrate(self) -> float:
        return self.unbent.integrate()

    def norm(self) -> float:
        return abs(self.dot(self)) ** 0.5

    def dot(self, other: RidgeTensor | FTTField) -> float:
        return (self * as_ridge(other, "other")).integrate()

    @single_thread
    def sample(self, m: int, seed: int | np.random.Generator = 0) -> Array:
        return wrap(self.chart(self.unbent.sample(m, seed)), self.physical_grid)

    def circular_mean(self, axis: int | str) -> float:
        return self._around(axis).circular_mean(0)

    def _around(self, axis: int | str) -> FTTField:
        (k,) = axis_numbers(self.physical_grid, axis)
        if not self.physical_grid.periodic[k]:
            raise ValueError(
                f"{self.physical_grid.names[k]} is not periodic: use mean() and covariance()"
            )
        return self.marginal(k)

    def quantile(self, q: ArrayLike) -> Any:
        return (self.unbent if self.ndim > 1 else self.marginal(0)).quantile(q)

    @single_thread
    def slice(self, fixed: Mapping[Any, float]) -> FTTField:
        grid = self.physical_grid
        positions = resampling.positions(grid, fixed)
        free = [k for k in range(self.ndim) if k not in positions]
        if not 0 < len(free) <= 3:
            raise ValueError(f"a slice in a curved frame leaves one to three axes, not {len(free)}")
        return remap.cut(self, self.chart, self.places(), positions, grid, self.accuracy / 3)

    def measures(self) -> dict[str, Any]:
        """What a run's history has to know that `unbent` does not show."""
        return {"norm": self.norm()}

    def _facts(self) -> dict[str, str]:
        return {**self.unbent.field._facts(), "frame": str(self.chart)}


def _restored(
    kind: type[CurvedTensor], unbent: RidgeTensor, chart: Map, tol: float
) -> CurvedTensor:
    unbent.field.note_solved(tol)
    return kind(unbent, chart)
