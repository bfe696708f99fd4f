"""Search for a frame afresh between explicit steps."""

from __future__ import annotations

from coordflow.reduction.cost import SmoothCost
from coordflow.reduction.search import Search
from coordflow.solvers.explicit.engine import ExplicitEngine
from coordflow.solvers.loop import Run
from coordflow.solvers.preparation import ITERATIONS

# Searches are at least this many steps apart, so that they do not take most of the time.
_PATIENCE = 20
# The cost of a search rises steeply with the dimension, so above this none runs between steps.
_MOST_AXES = 4
# The smooth rank must fall by this much for a new frame to be worth a mapping.
_RANK_GAIN = 0.5


def revisit(run: Run, engine: ExplicitEngine) -> bool:
    """Search afresh once the rank has risen: steering only follows one local minimum.

    A search costs some ten steps, so it waits for twice as many, and for longer after a failure.
    """
    state, searches, tol = run.state, run.state.searches, run.settings.tol
    rank, d = max(run.records[-1].ranks), state.field.ndim
    first = _PATIENCE * (d - 1)
    due = state.steps >= (first if searches.next_search is None else searches.next_search)
    if not (due and d <= _MOST_AXES and state.steering.turning and rank > searches.searched_rank):
        return False
    truncation, cost = engine.truncation(), SmoothCost(5 * tol)
    field, step = Search(run.u, state.pinned, tol, ITERATIONS).run(truncation)
    better = cost.value(field) < cost.value(state.field) - _RANK_GAIN
    if better:
        grid = engine.refitted(field)
        engine.reframe(state.frame @ step, grid, field.resampled(grid))
        state.looks.next_look = state.steps + 1
    searches.searched_rank = max(state.field.schmidt.ranks(tol))
    searches.next_search = state.steps + (_PATIENCE if better else 2 * state.steps)
    return better
