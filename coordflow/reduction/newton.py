"""The default reducer."""

from __future__ import annotations

import numpy as np

from coordflow.fields import FTTField, checks
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.history import History, StopReason
from coordflow.kernels.threads import single_thread
from coordflow.reduction.base import RankReducer, Reduction, ReductionStep, distance
from coordflow.reduction.cost import rank_cost
from coordflow.reduction.search import Search
from coordflow.reduction.starts import pinned_axes
from coordflow.ridge import box
from coordflow.ridge.mapping import warn_if_strained
from coordflow.ridge.tensor import RidgeTensor, as_ridge


class QuasiNewtonReducer(RankReducer):
    """Minimise the ranks at `tol` over frames and orders of the axes, and fit the grid.

    It never returns a higher rank than it was given. `max_iter` bounds the trial steps.
    """

    def __init__(self, tol: float = DEFAULT_TOL, max_iter: int = 300) -> None:
        self.tol = checks.tolerance(tol, zero=False)
        self.max_iter = checks.count(max_iter, "max_iter", 0)

    @single_thread
    def reduce(self, u: FTTField | RidgeTensor) -> Reduction:
        start = as_ridge(u)
        steps = [ReductionStep(rank_cost(start), start.ranks)]
        best = RidgeTensor.of(start.field.round(self.tol), start.frame, start.source)
        reason = StopReason.CONVERGED
        if max(best.ranks) > 1:
            search = Search(start, pinned_axes(start.field, self.tol), self.tol, self.max_iter)
            field, step = search.run(self.tol / 20)
            field = box.fit(field, self.tol / 100, 1.1, search.pinned).round(self.tol)
            reason = StopReason.CONVERGED if search.budget > 0 else StopReason.MAX_ITER
            if sum(field.ranks) < sum(best.ranks) and max(field.ranks) <= max(best.ranks):
                mixed = [k for k in range(start.ndim) if k not in search.pinned]
                warn_if_strained(start.field, mixed, max(10 * self.tol, 1e-5))
                best = RidgeTensor.of(field, start.frame @ step, start.source)
                steps += search.steps
            else:
                reason = StopReason.NO_GAIN
        steps.append(ReductionStep(rank_cost(best), best.ranks))
        error = distance(start, best)
        if np.array_equal(best.gamma, start.gamma) and best.grid == start.grid and error:
            error = (best.field - start.field).norm() / start.field.norm()
        return Reduction(best, reason, History(steps), error)


def reduce_rank(
    u: FTTField | RidgeTensor, tol: float = DEFAULT_TOL, reducer: RankReducer | None = None
) -> Reduction:
    """Find a frame in which `u` has low ranks at `tol`. A `reducer` brings its own tolerance."""
    if reducer is not None and not isinstance(reducer, RankReducer):
        raise TypeError(f"reducer must be a RankReducer, got {type(reducer).__name__}")
    return (reducer or QuasiNewtonReducer(tol)).reduce(u)
