"""A start that a flow has carried. Its values come from characteristics, and its statistics from
points of the start that are carried along.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from coordflow.errors import CoordflowError, warn_accuracy
from coordflow.fields import FTTField, checks, resampling
from coordflow.fields import expressions as ex
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.construction import values_of
from coordflow.fields.expressions import Node
from coordflow.fields.grid import axis_numbers
from coordflow.fields.tabulate import wrap
from coordflow.kernels.linalg import Array
from coordflow.kernels.threads import single_thread
from coordflow.ridge.calculus import Parameters
from coordflow.ridge.curved import remap, rules
from coordflow.ridge.curved.flow import Flow
from coordflow.ridge.curved.rules import Estimate, Points, Rule
from coordflow.ridge.curved.tensor import CurvedTensor, points_of
from coordflow.ridge.frame import FEW_AXES
from coordflow.ridge.probability import Probability, regions
from coordflow.ridge.tensor import RidgeTensor, as_ridge

# Points that are drawn are picked from so many at a time, if their weights differ.
_POOL = 4096
# No finer rule or grid is begun after so many evaluations of the velocity at a point.
_MOST_WORK = 1e7


class TransportedTensor(CurvedTensor):
    """Its `unbent` is the start. Where the flow has a growth, that is a further factor."""

    chart: Flow

    def __init__(self, unbent: RidgeTensor, chart: Flow) -> None:
        super().__init__(unbent, chart)
        self._work = 0
        self._known: list[Rule] = []
        self._unknown: Iterator[Rule] | None = None

    @property
    def _gain(self) -> Node:
        """The rate at which values grow along a characteristic."""
        return ex.minus(self.chart.growth, self.chart.divergence)

    def _values(self, points: Array) -> Array:
        if not self.chart.error <= 10 * self.accuracy:
            raise CoordflowError(
                "the flow has stretched or squeezed the start so far that float64 leaves its "
                f"values uncertain by {min(self.chart.error, 1.0):.0e}. Its statistics and "
                "samples hold. "
                "For values, stop earlier or add some diffusion."
            )
        places, gains, _ = self.chart.carried(points, self._gain, back=True)
        values, inside = np.zeros(len(points)), np.isfinite(places).all(axis=1)
        values[inside] = self.unbent(places[inside])
        return np.where(values == 0, 0.0, values * np.exp(gains[:, 0]))

    def at(self, places: Array) -> Array:
        return self.unbent(places) * np.exp(self.chart.carried(places, self._gain)[1][:, 0])

    def _carried(self, places: Array) -> Points:
        """Where points of the start end, and the factors of their weights."""
        flow = replace(self.chart, tol=max(self.chart.tol, self.accuracy / 10))
        points, growths, work = flow.carried(places, flow.growth)
        self._work += work
        if not np.isfinite(points).all():
            raise CoordflowError(
                "some of the start escapes to infinity, or to where the velocity is not defined"
            )
        return Points(wrap(points, self.physical_grid), np.exp(growths[:, 0]))

    def _rules(self) -> Iterator[Rule]:
        """Those of the start, carried along. Each is computed once."""
        start, frame = self.unbent._whole("a statistic")
        self._unknown = self._unknown or rules.rules(start, self.accuracy / 100)
        for count in itertools.count():
            if count == len(self._known):
                if (count and self._work > _MOST_WORK) or (
                    rule := next(self._unknown, None)
                ) is None:
                    return
                ends = [(self._carried(frame(points)), weights) for points, weights in rule]
                self._known.append([Points(x, w * own * frame.volume) for (x, w), own in ends])
            yield self._known[count]

    @cached_property
    def _train(self) -> RidgeTensor | None:
        """The function in a linear frame, if that is within reach. It serves jumps better."""
        if (tol := self.accuracy / 3) in self._straight or self.ndim > FEW_AXES:
            return self._straight.get(tol)
        points = points_of(self)
        left = _MOST_WORK * len(points) / max(self.chart.carried(points, back=True)[2], 1)

        def values(where: Array) -> Array:
            nonlocal left
            if (left := left - len(where)) < 0:
                raise CoordflowError("too many characteristics")
            return self(where)

        with suppress(CoordflowError):
            self._straight[tol] = remap.straightened(values, points, self.physical_grid, tol)
            self._straight[tol].field.note_solved(self.accuracy)
        return self._straight.get(tol)

    def _integral(self, f: Callable[[Array], Array], tol: float, normalised: bool) -> Estimate:
        def statistic(own: Points) -> tuple[float, float]:
            parts = f(own.points) * own.weights / (own.weights.sum() if normalised else 1.0)
            return parts.sum(), np.abs(parts).sum()

        return Estimate(
            *map(float, rules.estimated(self._rules(), statistic, max(tol, self.accuracy)))
        )

    def integrate(self) -> float:
        if self.chart.growth.op == "const":
            span = self.chart.times[-1] - self.chart.times[0]
            return self.unbent.integrate() * math.exp(self.chart.growth.args[0] * span)
        return self._integral(lambda points: np.ones(len(points)), 0.0, normalised=False)

    def _mean_logarithm(self, other: Any, tol: float) -> float:
        if self.chart.growth.op == "const":
            return super()._mean_logarithm(other, tol)
        return self.straightened()._mean_logarithm(other, tol)

    def dot(self, other: RidgeTensor | FTTField) -> float:
        return self._integral(as_ridge(other, "other"), 0.0, normalised=False)

    def _moments(self) -> tuple[Array, Array]:
        return rules.moments(self._rules(), self.accuracy)

    @single_thread
    def expect(self, f: Any, tol: float = DEFAULT_TOL, *, parameters: Parameters = None) -> float:
        node, tol = (
            self.coefficient(f, parameters=parameters).lazy.coefficient,
            checks.tolerance(tol, False),
        )
        if ex.is_rough(node) and self._train is not None:
            return self._train.expect(node, tol)
        return self._integral(lambda points: values_of(node, points), tol, normalised=True)

    @single_thread
    def probability(
        self, region: Any, tol: float | None = None, *, parameters: Parameters = None
    ) -> Probability:
        if self._train is not None:
            return self._train.probability(region, tol, parameters=parameters)
        own = regions.read(region, self.physical_grid, parameters)
        aim = 1e-3 if tol is None else checks.tolerance(tol, zero=False)
        found = self._integral(
            lambda x: np.where(own.logic.margin(own.margins(x)) > 0, 1.0, 0.0), aim, normalised=True
        )
        # A region that no point has met may still hold a few points' worth.
        error = found.error + 5 / sum(len(each.weights) for each in self._known[-1]) * (not found)
        if error > (0.25 if tol is None else aim) * found:
            warn_accuracy(
                f"the probability {found:.3g} is uncertain by {error:.1e}: it is sampled along "
                "characteristics."
            )
        return Probability(min(max(found, 0.0), 1.0), error)

    @single_thread
    def marginal(self, axes: int | str | Sequence[int | str]) -> FTTField:
        kept = axis_numbers(self.physical_grid, axes)
        if len(kept) > 3:
            raise ValueError(
                f"a marginal along characteristics keeps at most 3 axes, not {len(kept)}"
            )
        if self._train is not None:
            return self._train.marginal(kept)
        every = ([Points(x[:, kept], w) for x, w in rule] for rule in self._rules())
        return rules.marginal(every, resampling.part(self.physical_grid, kept), self.accuracy)

    @single_thread
    def sample(self, m: int, seed: int | np.random.Generator = 0) -> Array:
        rng, m = np.random.default_rng(seed), checks.count(m, "m", 0)
        if self.chart.growth.op == "const":
            return self._carried(self.unbent.sample(m, rng)).points
        points, most = np.zeros((0, self.ndim)), 0.0
        while len(points) < m:
            drawn, weights = self._carried(self.unbent.sample(max(m, _POOL), rng))
            # A heavier point than any so far lowers the chance of those that were kept.
            points, most = (
                points[rng.random(len(points)) * weights.max() < most],
                max(most, weights.max()),
            )
            points = np.vstack([points, drawn[rng.random(len(drawn)) * most < weights]])
        return points[:m]

    def __add__(self, other: Any) -> Any:
        """A function that this flow has not carried would be wound up on its way back."""
        if not isinstance(other, RidgeTensor | FTTField):
            return super().__add__(other)
        if isinstance(other, TransportedTensor) and other.chart == self.chart:
            return super().__add__(other)
        other = other.straightened() if isinstance(other, CurvedTensor) else other
        return self.straightened() + other

    __radd__ = __add__

    def measures(self) -> dict[str, Any]:
        """The mass and the norm are exact at constant rates, and else from a few points."""
        places, rates = self.places(128), [self.chart.growth, ex.add(self.chart.growth, self._gain)]
        # The points have the weight of the start's absolute value.
        sizes, (points, totals, _) = np.abs(self.unbent(places)), self.chart.carried(places, *rates)
        slope = np.linalg.lstsq(
            np.column_stack([self.unbent.frame.inverse(places), sizes**0]),
            np.nan_to_num(points),
            rcond=None,
        )[0].T
        mass, square = (
            np.nanmean(np.exp(totals[:, 0])),
            np.nansum(sizes * np.exp(totals[:, 1])) / sizes.sum(),
        )
        own = {"mass": self.unbent.integrate() * mass, "norm": self.unbent.norm() * square**0.5}
        return own | {"gamma": slope[:, :-1], "shift": slope[:, -1]}
