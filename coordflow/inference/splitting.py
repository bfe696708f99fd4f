"""A forecast that no frame holds, taken in parts of which the next observation needs only a few.

Under weak noise, a flow may draw a density out until it folds. The equation is linear, so Gaussian
windows that add up to 1 cut the density into parts, each of which stays short enough for a spine.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from coordflow.adapt import pilot
from coordflow.adapt.frame import forecast
from coordflow.equations import Equation
from coordflow.equations.form import Form
from coordflow.errors import held_doubts
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.kernels.linalg import Array
from coordflow.reduction.curved import spine_of
from coordflow.ridge.curved import in_chart, remap
from coordflow.ridge.curved.spine import Spine
from coordflow.ridge.curved.tensor import points_of
from coordflow.ridge.information import noise_of
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.solution import Solution
from coordflow.solvers import PerStepSolver, charts
from coordflow.solvers.loop import Run

# From this gain of a curved frame on, parts cost less than a linear frame would.
_GAIN = 0.7
# A window is so many times narrower than the density, and parts are split at most so often.
_NARROWER, _DEPTH = 2.5, 3
# The windows' sum, and what is left out, may each cost this share of tol.
_SHARE = 0.1
# A part with this relative error is noise.
_LOST = 0.05
# Paths show what the likelihood makes of a part only if so many of them count for some part.
_TELLING = 8
# The sum's spine has up to this degree, and is fitted to so many points.
_DEGREE, _POINTS = 4, 2000


class Weighed(NamedTuple):
    """A forecast times a likelihood: normalised, its integral, and its estimated error. An error
    of the start has grown by the `gain`.
    """

    state: RidgeTensor
    mass: float
    gain: float
    error: float


class _Folds(Exception):
    """Carries the equation, and the coordinate of the start that the flow stretches most."""

    def __init__(self, form: Callable[[float], Form], direction: Array) -> None:
        self.form, self.direction = form, direction


class _Watchful(PerStepSolver):
    """Stops where a linear frame would have to hold a density that is thin and bent."""

    def solve(self, u0: Any, *given: Any, **options: Any) -> Solution:  # type: ignore[override]
        self._start = u0
        return super().solve(u0, *given, **options)

    def _check(self, run: Run) -> None:
        """Two axes fit in an array, however they fold."""
        u, equation, state = self._start, run.equation, run.state
        plain = u.ndim <= 2 or any(u.physical_grid.periodic) or not self._freedom.bends
        if plain or equation is None or charts.obstacle(run, u):
            return
        mean, covariance, times = u.mean(), u.covariance(), (state.t_start, state.t_end)
        if not forecast.is_weak(
            equation.transport(times[0]), mean, covariance, times[1] - times[0]
        ):
            return
        whole = forecast.glance(equation.transport, mean, covariance, times)
        if max(whole.gain, state.chart.gain if isinstance(state.chart, Spine) else 0) > _GAIN:
            # No cut shortens what the noise has spread.
            left = forecast.glance(equation.transport, mean, covariance / _NARROWER**6, times).gain
            if left < whole.gain / 2:
                raise _Folds(equation.given, np.linalg.inv(whole.axes)[0])

    def _adapt(self, run: Run) -> bool:
        state = run.state
        if not state.steps and (state.chart is None or state.long.bent_until is not None):
            self._check(run)
        return super()._adapt(run)

    def _rescue(self, run: Run, cause: str) -> None:
        self._check(run)
        super()._rescue(run, cause)


def _windows(u: RidgeTensor, direction: Array, tol: float) -> Iterator[Weighed]:
    """The parts along a coordinate, out to where they are lost in its error."""
    level, coordinate = _SHARE * tol, ex.linear(direction)
    middle, deviation = (
        float(direction @ u.mean()),
        math.sqrt(direction @ u.covariance() @ direction),
    )
    # By Poisson's formula, the sum of Gaussians at this spacing is 1 to that level.
    spacing, width = math.pi * math.sqrt(2 / math.log(2 / level)), deviation / _NARROWER
    for first, way in ((0, 1), (-1, -1)):
        for count in itertools.count(first, way):
            gap = ex.add(
                ex.mul(ex.const(1 / width), coordinate), ex.const(-middle / width - count * spacing)
            )
            node = ex.mul(
                ex.const(spacing / math.sqrt(math.tau)),
                ex.call("exp", ex.mul(ex.const(-0.5), gap, gap)),
            )
            part, mass, gain = u.weighed(u.unbent_tree(node), tol)
            if not (error := gain * noise_of(u.unbent.field)) < _LOST:
                break
            yield Weighed(part, mass, gain, error)


def _likelihoods(
    part: RidgeTensor, form: Callable[[float], Form], span: tuple[float, float], node: Node
) -> Array:
    """At the ends of pilot paths from a part."""
    with held_doubts():
        start = pilot.Cloud(span[0], part.sample(pilot.COLD + pilot.HOT), 1.0)
    *_, last = pilot.paths(form, part.physical_grid, start, span[1], math.inf)
    return ex.columns([node], last.points, None)[:, 0]


def _summed(parts: list[Weighed], tol: float) -> Weighed:
    masses = np.array([part.mass for part in parts])
    shares, like = masses / masses.sum(), parts[0].state.physical_grid
    counts = np.rint(_POINTS * shares).astype(int).tolist()
    points = np.vstack([points_of(p.state, count) for p, count in zip(parts, counts) if count])

    def total(x: Array) -> Array:
        return np.asarray(shares @ [part.state(x) for part in parts])

    spine = spine_of(points, _DEGREE)
    field = remap.remapped(total, points, spine, tol / 3, like)
    state = in_chart(RidgeTensor((field / field.integrate()).note_solved(tol)), spine)
    gain, error = shares @ [part[2:] for part in parts]
    return Weighed(state, masses.sum(), gain, error)


class Forecast(NamedTuple):
    """Over a `span`, at whose end a likelihood `node` applies. `options` go to the solver."""

    pde: Equation
    span: tuple[float, float]
    node: Node
    tol: float
    options: dict[str, Any]

    def weighed(self, u: RidgeTensor, error: float = 0.0, turns: bool = True) -> Weighed:
        """For a forecast u with this error."""
        state, mass, gain = u.weighed(u.unbent_tree(self.node), self.tol, turns)
        return Weighed(state, mass, gain, gain * error)

    def _parts(self, u: RidgeTensor, depth: int, least: float) -> list[Weighed]:
        """Those of a density. One whose mass would be below `least` may be left out."""
        solver = (_Watchful if depth < _DEPTH else PerStepSolver)(
            self.pde, tol=self.tol, **self.options
        )
        try:
            end = solver.solve(u, self.span[1], t_start=self.span[0], progress=False).final
            return [self.weighed(end, noise_of(end.unbent.field))]
        except _Folds as folds:
            parts = [*_windows(u, folds.direction, self.tol)]
            given = folds.form, self.span, self.node
        values = np.array([part.mass * _likelihoods(part.state, *given) for part in parts])
        if values.sum() > _TELLING * values.max():
            least = max(least, _SHARE * self.tol * values.mean(axis=1).sum())
        return [
            Weighed(state, part.mass * mass, part.gain * gain, error + part.error * gain)
            for part in itertools.compress(parts, values.max(axis=1) >= least)
            for state, mass, gain, error in self._parts(part.state, depth + 1, least / part.mass)
        ]

    def __call__(self, u: RidgeTensor) -> Weighed:
        parts = self._parts(u, 0, 0.0)
        return parts[0] if len(parts) == 1 else _summed([p for p in parts if p.mass], self.tol)
