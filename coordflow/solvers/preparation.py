"""The default solver's searches for a frame: at the start, and when the rank has risen."""

from __future__ import annotations

import numpy as np

from coordflow.fields import FTTField
from coordflow.fields.access import resampled, schmidt_of, with_cores
from coordflow.kernels.cores import ranks
from coordflow.reduction.cost import SmoothCost
from coordflow.reduction.search import Search, from_source
from coordflow.ridge import box
from coordflow.ridge.access import frame_of, source_of
from coordflow.ridge.mapping import apply_map
from coordflow.ridge.tensor import RidgeTensor
from coordflow.solvers.explicit import following
from coordflow.solvers.explicit.engine import ExplicitEngine
from coordflow.solvers.explicit.stepping import size_of
from coordflow.solvers.run import Run

# At these ranks a search costs more than the steps, which lower the rank as they go, would save.
_LOW_RANK = 3
_ITERATIONS = 60
_PATIENCE = 20


def _weight(field: FTTField, tol: float) -> int:
    return sum(schmidt_of(field).ranks(tol)[1:-1])


def _without_noise(field: FTTField, tol: float, truncation: float) -> FTTField:
    """Round to `tol` if only a floor of earlier truncation noise lies below it."""
    return field.round(tol if _weight(field, tol / 10) > 2 * _weight(field, tol) else truncation)


def _suit_function(engine: ExplicitEngine, u: RidgeTensor, truncation: float) -> None:
    state, tol = engine.state, engine.settings.tol
    if max(schmidt_of(u.field).ranks(tol)) > _LOW_RANK:
        search = Search(u, state.pinned, tol, _ITERATIONS)
        point, rough = search.explore(), 10 * search.rough
        # Steering takes care of a gain too small to show at low accuracy.
        if _weight(point.field, rough) < _weight(u.field, rough):
            field, step = search.polish(point, truncation)
            if _weight(field, tol) < 0.8 * _weight(u.field, tol):
                state.field, state.frame = (
                    _without_noise(field, tol, truncation),
                    frame_of(u) @ step,
                )
                return
    state.field = from_source(u, frame_of(u), u.field, truncation) or u.field.round(truncation)


def _suit_operator(engine: ExplicitEngine, truncation: float) -> None:
    """Spend the function's symmetries on the operator: reduce it as it will be shortly."""
    state, tol, plan = engine.state, engine.settings.tol, engine.plan()
    field, before = state.field, plan.slope.operator_rank()
    if max(field.ranks) > _LOW_RANK or before <= 4 * len(plan.slope.lowered.pieces):
        return
    slope = engine.stepper.round("rhs", field, plan.slope.terms(), tol / 10, tight=True)
    if not slope.norm or max(ranks(slope.cores)) > 40:
        return
    ahead = field + with_cores(field, slope.cores) * (0.3 * size_of(field) / slope.norm)
    step = (
        Search(RidgeTensor(ahead.round(tol / 10)), state.pinned, tol, _ITERATIONS)
        .run(tol / 10)
        .step
    )
    moved = apply_map(field, step, truncation).round(truncation)
    moved = box.fit(moved, engine.level(), following.MARGIN, state.pinned)
    after = engine.stepper.probe(moved, state.frame @ step, state.time, truncation).operator_rank()
    if 2 * after * _weight(moved, truncation) < before * _weight(field, truncation):
        state.field, state.frame = moved, state.frame @ step


def prepare(engine: ExplicitEngine, u: RidgeTensor) -> None:
    """Reduce the initial condition, and fit a box that will follow it."""
    state, level = engine.state, engine.level()
    truncation = min(engine.control.truncation(state, 0.0), engine.settings.tol / 10)
    state.pinned = box.open_axes(u.field, level)
    forced = engine.plan().slope.forced
    if schmidt_of(u.field).norm and not forced:
        _suit_function(engine, u, truncation)
    # Sampled afresh, the function no longer suffers from the user's grid.
    original = (
        state.field if source_of(u) is not None and not state.pinned and not forced else u.field
    )
    engine.guard.check_strain(state, original)
    engine.follow(original)
    engine.regrid(engine.refitted(state.field, shrink=not forced))
    if schmidt_of(u.field).norm and not forced and u.ndim > 2:
        _suit_operator(engine, truncation)
    given = [axis.bandwidth for axis in u.grid.axes]
    mixed = np.abs(frame_of(u).towards(state.frame).gamma) * np.array(given)[:, None]
    state.box.note_bandwidths(np.where(u.grid.periodic, given, np.linalg.norm(mixed, axis=0)))


def revisit(run: Run) -> bool:
    """Search afresh once the rank has risen: steering only follows one local minimum.

    A search costs some ten steps, so it waits for twice as many, and for longer after a failure.
    """
    state, searches, tol = run.state, run.state.searches, run.settings.tol
    rank, d = max(run.records[-1].ranks), state.field.ndim
    first = _PATIENCE * (d - 1)
    due = state.steps >= (first if searches.next_search is None else searches.next_search)
    if not (due and d <= 4 and state.steering.turning and rank > searches.searched_rank):
        return False
    truncation, cost = run.engine.truncation(), SmoothCost(5 * tol)
    field, step = Search(run.u, state.pinned, tol, _ITERATIONS).run(truncation)
    better = cost.value(field) < cost.value(state.field) - 0.5
    if better:
        grid = run.engine.refitted(field)
        run.engine.reframe(state.frame @ step, grid, resampled(field, grid))
        state.looks.next_look = state.steps + 1
    searches.searched_rank = max(schmidt_of(state.field).ranks(tol))
    searches.next_search = state.steps + (_PATIENCE if better else 2 * state.steps)
    return better
