"""Share a run's tolerance among its steps, and choose their length."""

from __future__ import annotations

import math

import numpy as np

from coordflow.errors import CoordflowError
from coordflow.integrate.schemes import RungeKutta, Scheme
from coordflow.kernels.terms import act
from coordflow.run.settings import FINEST
from coordflow.run.state import RunState
from coordflow.solvers.explicit.stepping import (
    Accuracy,
    Attempt,
    Plan,
    Stepper,
    exact_part,
    size_of,
)

# Below this relative error, rounding would keep roundoff.
_SMALLEST = 2e-14
# No step is longer than this share of the run, so that a brief event in a coefficient is seen.
_LONGEST = 1 / 8
# The share of tol that may lie outside a moving box. It must not be below the error of the
# longest step: a box that makes room for such noise is stiffer, and so makes more of it.
_OUTSIDE = 0.1
# Errors may be magnified this much before the tolerance is tightened to make up for it.
_FREE_GAIN = 3
# The exponent of the amplification stops here, so that it cannot overflow.
_MOST_GROWTH = 100.0
# Each step's share of tol is at least that of one in this many, so that it does not resolve noise.
_FLOOR_STEPS = 150
# Rounding counts no step as longer than this share of the run, so it stays below the step's error.
_ROUNDING_SHARE = 0.04
# The first step has no error to go by, so it changes the solution by only this share,
_FIRST_CHANGE = 0.03
# and the run is at least this many times as long; or this many, if there is no rate to go by.
_FIRST_PARTS, _BLIND_PARTS = 30, 1000
# A step below these shares of the run, or of the time, would never end it or be lost to roundoff.
_LEAST_OF_SPAN, _LEAST_OF_TIME = 1e-11, 1e-14
# Steps aim below their allowance, and more so after a rejection, so that few are rejected.
_SAFETY, _RETRY_SAFETY = 0.9, 0.8
# An estimate holds only near its own step, so a rejection shortens by at most this factor,
_RETRY_CUT = 0.2
# and an accepted step changes the next by a factor between these.
_LEAST_FACTOR, _MOST_FACTOR = 0.5, 3.0
# The gains of proportional-integral control, which settles where stability limits the step.
_GAIN_NOW, _GAIN_BEFORE = 0.8, 0.3
# Floors on this step's and the last step's error ratio, whose powers fail at zero.
_LEAST_RATIO, _LEAST_LAST_RATIO = 1e-4, 1e-2
# A step cut below this share of its proposed length is no reason to shorten the next.
_CUT_SHORT = 0.7
# Exact transport may move the solution by this many widths, so that it cannot skip a face.
_CROSSED_WIDTHS = 4


class Control:
    """With `dt`, steps are fixed and `tol` is each one's truncation.

    Without it, a step gets the share of `tol` that it has of the run, so that even errors which
    all point the same way add up to about `tol`.
    """

    def __init__(self, tol: float, dt: float | None, max_rank: int | None, watch_rhs: bool) -> None:
        self.tol, self.dt, self.max_rank, self.watch_rhs = tol, dt, max_rank, watch_rhs
        self.coefficient_tol = tol / 100 if dt is None else tol / 10

    def amplification(self, state: RunState) -> float:
        """How much the rest of the run magnifies an error in the solution's far tails."""
        return math.exp(min(state.control.growth * (state.t_end - state.time), _MOST_GROWTH))

    def _tol(self, state: RunState) -> float:
        return max(
            self.tol * min(1.0, _FREE_GAIN / self.amplification(state)), min(self.tol, FINEST)
        )

    def level(self, state: RunState) -> float:
        """The share of the norm that may lie outside a moving box."""
        return max(self._tol(state) * (_OUTSIDE if self.dt is None else 1.0), FINEST)

    def _share(self, state: RunState, step: float) -> float:
        # The sum of the floor over all steps grows only as a logarithm.
        return max(
            step / (state.t_end - state.t_start or 1.0), 1 / (_FLOOR_STEPS + 2 * state.steps)
        )

    def truncation(self, state: RunState, step: float) -> float:
        """The relative error of rounding a state."""
        share = 1.0 if self.dt else 0.5 * min(self._share(state, step), _ROUNDING_SHARE)
        return max(self._tol(state) * share, _SMALLEST)

    def allowance(self, state: RunState, step: float) -> float:
        """The relative error that a step may make."""
        # The estimate that is held against this is the error of a cruder result than is kept.
        share = 1.0 if self.dt else min(2 * self._share(state, step), 0.3 * _OUTSIDE)
        return max(self._tol(state) * share, 5 * _SMALLEST)

    def loss(self, state: RunState, step: float) -> float:
        """What a step may discard to hold its ranks. Letting them go costs far more."""
        share = 1.0 if self.dt else 4 * self._share(state, step)
        return max(self._tol(state) * share, 5 * _SMALLEST)

    def accuracy(self, state: RunState, step: float) -> Accuracy:
        rounding = self.truncation(state, step)
        if self.dt is None:
            return Accuracy(rounding, _SMALLEST, rounding, self.max_rank, self.watch_rhs)
        floor = max(0.01 * rounding * step / (state.t_end - state.t_start), _SMALLEST)
        return Accuracy(rounding, rounding, floor, self.max_rank, True)

    def first_step(self, state: RunState, plan: Plan, stepper: Stepper) -> float:
        """A step in which the solution changes by a few per cent."""
        if self.dt is not None:
            return self.dt
        span, size = state.t_end - state.t_start, size_of(plan.field)
        speed = stepper.rough_norm(plan.field, plan.slope.terms())
        if not (size and speed):
            return span / _BLIND_PARTS
        return min(span / _FIRST_PARTS, _FIRST_CHANGE * size / speed)

    def next_step(self, state: RunState, plan: Plan, follows: bool) -> float:
        """The step to try. Equal steps reach the next saved time, so that none is a sliver."""
        step, span = self.dt or state.step, state.t_end - state.t_start
        if self.dt is None:
            step = min(step, _LONGEST * span, math.inf if follows else _crossing_time(plan))
            if step < max(_LEAST_OF_SPAN * span, _LEAST_OF_TIME * abs(state.time)):
                raise CoordflowError(
                    f"at t = {state.time:.9g} the step has shrunk to {step:.1e}: the solution "
                    "blows up there, or the equation is ill-posed. Stop before that time."
                )
        left = state.pending[0] - state.time
        return left / max(1, math.ceil(left / step * (1 - 1e-9) - 1e-6))

    def accepts(self, state: RunState, attempt: Attempt, step: float, scheme: Scheme) -> bool:
        """Judge an attempt, and set the length of the next."""
        if self.dt is not None:
            return True
        assert isinstance(scheme, RungeKutta)
        ratio = attempt.error / self.allowance(state, step)
        order = scheme.order if scheme.estimate else scheme.order + 1
        if not ratio <= 1:
            factor = _RETRY_SAFETY * ratio ** (-1 / order) if ratio < math.inf else 0.0
            state.step = step * max(_RETRY_CUT, factor)
            state.control.last_ratio = 1.0
            return False
        ratio, last = max(ratio, _LEAST_RATIO), state.control.last_ratio
        factor = _SAFETY * ratio ** (-_GAIN_NOW / order) * last ** (_GAIN_BEFORE / order)
        state.control.last_ratio = max(ratio, _LEAST_LAST_RATIO)
        grown = step * min(_MOST_FACTOR, max(factor, _LEAST_FACTOR))
        state.step = (
            max(grown, state.step) if step < _CUT_SHORT * state.step and factor > 1 else grown
        )
        return True


def _crossing_time(plan: Plan) -> float:
    """How long exact transport takes to move the solution by a few of its widths.

    A longer step could carry it through a face of a fixed box, unseen by the checks between steps.
    """
    field, shortest = plan.field, math.inf
    for k, matrix in enumerate(exact_part(plan) or ()):
        axis, profile = field.grid.axes[k], field.profiles[k]
        if not axis.periodic:
            mean, width = profile.moments()
            root = np.sqrt(axis.metric)[:, None, None]
            core = field.schmidt.centre(k).swapaxes(0, 1) / field.schmidt.norm
            speed = (
                2 * (axis.nodes - mean) @ (core * root * act(matrix, core / root)).sum(axis=(1, 2))
            )
            shortest = min(shortest, _CROSSED_WIDTHS * width / abs(speed) if speed else math.inf)
    return shortest
