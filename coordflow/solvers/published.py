"""The paper's solvers, which reduce the rank between explicit steps.

Algorithm 3 is `ThresholdSolver`. Algorithm 4 is `reduce_frame` before every step, as a
`PerStepSolver` with a reducer does. Both call Algorithm 1, the `GradientDescentReducer` of
``reduction/descent.py``, whose cost and gradient are Algorithm 2, in ``reduction/cost.py``.
"""

from __future__ import annotations

import math

from coordflow.equations import Equation
from coordflow.fields import FTTField, checks
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.integrate.schemes import Scheme, Stepper
from coordflow.reduction import QuasiNewtonReducer, RankReducer
from coordflow.ridge.mapping import apply_map
from coordflow.solvers.base import CoordinateAdaptiveSolver
from coordflow.solvers.explicit.engine import ExplicitEngine
from coordflow.solvers.loop import Run

# No more than this is given up as noise: the sum of truncations is only a bound on it.
_MOST_NOISE = 1e-3
# The threshold moves this far above the rank that is left, so that the next step is not over it.
_HEADROOM = 1.25
# A reducer's error is estimated from samples, which can be off by this factor.
_SAMPLED = 2


def reduce_frame(run: Run, reducer: RankReducer, noise: float = 0.0) -> None:
    """Move to the reducer's frame. Unless its result is known to be as accurate as a step, the
    state is mapped there anew, and may lose up to `noise` on the way.
    """
    state, engine, reduction = run.state, run.engine, reducer.reduce(run.u)
    ridge = reduction.ridge
    assert isinstance(engine, ExplicitEngine)
    if ridge.frame == state.frame:
        return
    if ridge.grid == state.field.grid and not (state.box.follows or noise):
        # Fixed steps may each lose a truncation, and in the paper so may those of a descent.
        steps = max(len(reduction.history) - 1, 1) if run.settings.dt else 1
        sound = 0 < reduction.error <= _SAMPLED * steps * engine.truncation()
        field = FTTField.of(ridge.field.own_cores, state.field.grid) if sound else None
        engine.reframe(ridge.frame, ridge.grid, field)
        return
    # A grid that was fitted to the function as it is now must go on following it.
    engine.follow(state.field)
    step, tol = state.frame.towards(ridge.frame), engine.truncation()
    moved = apply_map(state.field, step, tol).round(max(tol, noise))
    grid = engine.refitted(moved)
    engine.reframe(ridge.frame, grid, moved.resampled(grid))


class ThresholdSolver(CoordinateAdaptiveSolver):
    """Run the reducer before a step if the largest rank exceeds `rank_threshold`, or if the last
    step took more than `time_threshold` seconds. Then raise both thresholds by their increments.

    `watch` picks the rank: of the ``"solution"``, of the ``"rhs"``, or the ``"max"`` of the two.
    A threshold of None is off. With no `rank_increment`, the threshold moves to a quarter above
    the rank that the reducer leaves, if that is higher.
    """

    def __init__(
        self,
        pde: Equation | None = None,
        reducer: RankReducer | None = None,
        dt: float | None = None,
        tol: float = DEFAULT_TOL,
        scheme: str | Scheme | Stepper | None = None,
        *,
        rank_threshold: float | None = 15,
        rank_increment: float | None = None,
        time_threshold: float | None = None,
        time_increment: float = 0.0,
        watch: str = "solution",
        max_rank: int | None = None,
    ) -> None:
        super().__init__(pde, reducer, dt, tol, scheme, max_rank=max_rank)
        self.rank_threshold = _optional(rank_threshold, "rank_threshold")
        self.rank_increment = _optional(rank_increment, "rank_increment")
        self.time_threshold = _optional(time_threshold, "time_threshold")
        self.time_increment = checks.positive(time_increment, "time_increment", zero=True)
        self.watch = checks.one_of(watch, ("solution", "rhs", "max"), "watch")

    def _chooses_steps(self) -> bool:
        return False

    def _watches_rhs(self) -> bool:
        return self.watch != "solution"

    def _adapt(self, run: Run) -> bool:
        raised, last = run.state.thresholds, run.records[-1]
        ranks = {"solution": max(last.ranks), "rhs": max(last.rhs_ranks)}
        rank = ranks.get(self.watch, max(ranks.values()))
        highest = self.rank_threshold if raised.rank_threshold is None else raised.rank_threshold
        slowest = self.time_threshold if raised.time_threshold is None else raised.time_threshold
        if not (
            (highest is not None and rank > highest)
            or (slowest is not None and run.seconds > slowest)
        ):
            return False
        if self.reducer is not None:
            reduce_frame(run, self.reducer)
        else:
            # What the steps have truncated since the last reduction is noise in any other frame.
            total = run.state.guards.discarded
            noise = min(total - raised.discarded_before, _MOST_NOISE)
            raised.discarded_before = total
            reduce_frame(run, QuasiNewtonReducer(max(self.tol, noise)), noise)
        if highest is not None and self.rank_increment is None:
            left = rank * max(run.state.field.schmidt.ranks(self.tol)) / ranks["solution"]
            raised.rank_threshold = max(highest, float(math.ceil(_HEADROOM * left)))
        elif highest is not None:
            raised.rank_threshold = highest + (self.rank_increment or 0.0)
        if slowest is not None:
            raised.time_threshold = slowest + self.time_increment
        return True


def _optional(value: float | None, name: str) -> float | None:
    return None if value is None or value == math.inf else checks.positive(value, name, zero=True)
