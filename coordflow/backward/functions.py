"""A function of where a process starts."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from coordflow.backward.generator import Weight
from coordflow.backward.targets import Target, unfolding
from coordflow.errors import OutOfReach
from coordflow.fields import FTTField, checks, resampling
from coordflow.fields import expressions as ex
from coordflow.fields.coordinates import Coordinates
from coordflow.fields.display import Displayed, brief, grid_facts
from coordflow.fields.grid import Grid, physical_grid
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.tabulate import wrap
from coordflow.fields.walls import ABSORBING
from coordflow.kernels.linalg import Array, Mask
from coordflow.kernels.threads import single_thread
from coordflow.ridge.frame import Frame
from coordflow.steady.refining import AGREEMENT

# A value is given where the last two answers differ by at most this many times tol, and by at most
# the second figure. The last is some ten times as accurate.
_TRUSTED, _ROUGHEST = 300.0, 0.1
# Slopes are taken over this share of the box.
_NUDGE = 1e-6


class Space(NamedTuple):
    """A `grid` with the process's walls and periods, whose axes may be those of a `chart`. Answers
    lie in a `frame` of those axes.
    """

    grid: Grid
    frame: Frame
    chart: Coordinates | None


class Answer(NamedTuple):
    """One solve: the function times a `weight`, in the frame."""

    field: FTTField
    weight: Weight
    #: For each edge of each target in turn, the width of its layer, or 0 if it is a wall.
    widths: tuple[float, ...] = ()
    #: Why a finer solve would be no better, if so.
    strained: str = ""

    def at(
        self, points: Array, frame: Frame, targets: Sequence[Target], values: Sequence[Any]
    ) -> Array:
        """At points outside the targets, in which it has these `values`. NaN beyond its box."""
        places, grid = frame.inverse(points), self.field.grid
        lower, upper = np.array(grid.bounds).T
        inside = (
            np.abs(2 * places - lower - upper) <= (1 + 1e-12) * (upper - lower)
        ) | grid.periodic
        result = np.where(inside.all(axis=1), self.field(places) / self.weight(places), np.nan)
        edges = (
            (edge, value)
            for target, value in zip(targets, values, strict=True)
            for edge in target.edges()
        )
        for (edge, value), width in zip(edges, self.widths, strict=True):
            if width:
                result = value + (result - value) * unfolding(
                    ex.columns([edge], points, None)[:, 0] / width
                )
        return result


class StartFunction(Displayed):
    """What `expected`, `exit_time` and `committor` return. Call it at physical points.

    It holds the last two answers, and gives a value only where they agree.
    """

    def __init__(
        self,
        space: Space,
        targets: tuple[Target, ...],
        rough: Answer,
        fine: Answer,
        tol: float,
        places: Array,
    ) -> None:
        self.space, self.targets, self.rough, self.fine, self.tol = space, targets, rough, fine, tol
        #: Points of the grid's coordinates where the process lives.
        self.places = places
        #: The physical axes that a slice holds.
        self.held: dict[int, float] = {}
        #: The root mean square at the `places`, to which `tol` is relative.
        self.size = self._mean_square(self._values(fine, places), places) ** 0.5
        gaps = self._values(fine, places) - self._values(rough, places)
        #: By how much the two answers differ there, over that. The error is usually less.
        self.error_estimate = self._mean_square(gaps, places) ** 0.5 / (self.size or 1.0)

    @property
    def physical_grid(self) -> Grid:
        """A grid with the names and the periods of all physical axes."""
        return self.space.grid if self.space.chart is None else physical_grid(self.space.chart)

    @property
    def free(self) -> list[int]:
        """The physical axes that no slice holds."""
        return [k for k in range(self.space.grid.ndim) if k not in self.held]

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.free)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The ranks of its tensor train."""
        return self.fine.field.ranks

    def stopped(self, own: Array) -> Mask:
        """Which points of the grid's coordinates lie in a target, or beyond an absorbing wall."""
        grid = self.space.grid
        lower, upper = np.where(np.array(grid.walls) == ABSORBING, grid.bounds, [-np.inf, np.inf]).T
        beyond = ((own < lower) | (own > upper)).any(axis=1)
        return np.any([beyond, *(target.contains(own) for target in self.targets)], axis=0)

    @np.errstate(all="ignore")
    def _values(self, answer: Answer, own: Array) -> Array:
        own, values = (
            wrap(np.array(own), self.space.grid),
            [target.value for target in self.targets],
        )
        result = np.where(
            self.stopped(own), 0.0, answer.at(own, self.space.frame, self.targets, values)
        )
        for target in self.targets[::-1]:
            result[target.contains(own)] = target.value
        return result

    def _mean_square(self, values: Array, own: Array) -> float:
        """Far out, where the weight is small, an answer is known and needed less well."""
        weights = self.fine.weight(self.space.frame.inverse(own)) ** 2 * np.isfinite(values)
        return float(np.nan_to_num(values) ** 2 @ weights / (weights.sum() or np.nan))

    def own(self, points: ArrayLike) -> Array:
        """Physical points of the free axes in the grid's coordinates, as ``(m, d)``."""
        given = checks.point_array(points, self.ndim).reshape(-1, self.ndim)
        whole = np.empty((len(given), self.space.grid.ndim))
        whole[:, self.free], whole[:, [*self.held]] = given, [*self.held.values()]
        return whole if self.space.chart is None else self.space.chart.preimage(whole)

    @single_thread
    def where_known(self, points: ArrayLike) -> Array:
        """The values at ``(m, d)`` points, with NaN where a call would raise."""
        own = self.own(points)
        exists = np.isfinite(own).all(axis=1)
        rough, fine = (self._values(each, own[exists]) for each in (self.rough, self.fine))
        allowed = min(
            _TRUSTED * max(self.tol, self.error_estimate / AGREEMENT), _ROUGHEST
        ) * np.maximum(np.abs(fine), self.size)
        result = np.full(len(own), np.nan)
        result[exists] = np.where(np.abs(fine - rough) <= allowed, fine, np.nan)
        return result.reshape(checks.point_array(points, self.ndim).shape[:-1])[()]

    def __call__(self, points: ArrayLike) -> Array:
        """The values at ``(m, d)`` points. One far from where the process lives is an error."""
        values = self.where_known(points)
        if len(unknown := np.flatnonzero(np.isnan(values))):
            first = checks.point_array(points, self.ndim).reshape(-1, self.ndim)[unknown[0]]
            raise OutOfReach(
                f"the result is not known at {brief(first.tolist(), '.4g')}"
                f"{f' and {len(unknown) - 1} more of the points' if len(unknown) > 1 else ''}: "
                "that is beyond a wall, or far from where the process goes from u0. Solve again "
                "with a "
                "u0 that covers it, or use where_known, which gives NaN there."
            )
        return values

    def slopes(self, function: Any, own: Array) -> Array:
        """The gradient of a function of the grid's coordinates. Differences stay within an element,
        at whose ends an answer may jump by its error.
        """
        frame, grid = self.space.frame, self.fine.field.grid
        places, steps = frame.inverse(own), _NUDGE * np.diag(np.ptp(grid.bounds, axis=1))
        bounds = np.multiply.outer([-np.inf, np.inf], np.ones_like(places))
        for k, axis in enumerate(grid.axes):
            if isinstance(axis, PolynomialAxis) and not axis.periodic:
                owners = np.searchsorted(axis.edges[1:-1], places[:, k])
                inset = _NUDGE * steps[k, k] * np.array([[1], [-1]])
                bounds[:, :, k] = np.take(axis.edges, [owners, owners + 1]) + inset
        below, above = (
            (places[:, None] + way * steps).clip(*bounds[:, :, None]) for way in (-1, 1)
        )
        first, second = (
            function(frame(y.reshape(-1, grid.ndim))).reshape(own.shape) for y in (below, above)
        )
        return np.asarray(
            (second - first) / (above - below).diagonal(axis1=1, axis2=2) @ frame.inverse.gamma
        )

    @np.errstate(all="ignore")
    def own_gradient(self, own: Array) -> Array:
        values = [target.value for target in self.targets]
        found = self.slopes(lambda x: self.fine.at(x, self.space.frame, self.targets, values), own)
        return np.where(self.stopped(own)[:, None], 0.0, found)

    def gradient(self, points: ArrayLike) -> Array:
        """``(m, d)``: the derivatives at these points, such as an option's deltas."""
        shape, own = np.shape(self(points)), self.own(points)
        slopes = self.own_gradient(own)
        if (chart := self.space.chart) is not None:
            slopes = np.einsum("ma,mai->mi", slopes, np.linalg.inv(chart.jacobian(own)))
        return slopes[:, self.free].reshape(*shape, self.ndim)

    def slice(self, fixed: Mapping[Any, float]) -> Self:
        """The function of the other axes, with these held at their positions."""
        whole = self.physical_grid
        own = resampling.part(whole, self.free, [whole.axes[k] for k in self.free])
        result = copy.copy(self)
        result.held = self.held | {
            self.free[k]: x for k, x in resampling.positions(own, fixed).items()
        }
        return result

    def _facts(self) -> dict[str, str]:
        field = self.fine.field
        facts = {
            **self._size_facts(field.shape, field.ranks, field.nbytes),
            **grid_facts(self.space.grid),
        }
        held = [f"{self.physical_grid.names[k]} = {x:g}" for k, x in self.held.items()]
        return facts | ({"at": brief(held)} if held else {})
