"""The default solver's searches for a frame: at the start, and when the rank has risen."""

from __future__ import annotations

import numpy as np

from coordflow.adapt.frame.aligning import aligned, is_cheap
from coordflow.discretize import quadratic
from coordflow.equations.form import Form
from coordflow.fields import FTTField
from coordflow.fields.grid import polynomial_axes
from coordflow.kernels.cores import ranks
from coordflow.reduction.cost import SmoothCost
from coordflow.reduction.search import Search, from_source
from coordflow.ridge import box
from coordflow.ridge.frame import FEW_AXES
from coordflow.ridge.mapping import apply_map
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.state import RunState
from coordflow.solvers import choice
from coordflow.solvers.explicit.engine import ExplicitEngine
from coordflow.solvers.explicit.stepping import size_of
from coordflow.solvers.loop import Run

# At these ranks a search costs more than the steps, which lower the rank as they go, would save.
_LOW_RANK = 3
# A search is stopped after this many iterations, which bounds its cost.
_ITERATIONS = 60
# Searches are at least this many steps apart, so that they do not take most of the time.
_PATIENCE = 20
# Ranks that grow by this factor within a decade below tol belong to a floor of noise.
_NOISE_FLOOR = 2
# Leaving the user's frame costs a mapping, so it must bring the summed ranks below this share.
_WORTHWHILE = 0.8
# Coefficients of at most this rank a term leave little for a better frame to gain.
_CHEAP_OPERATOR = 4
# Above this rank of the slope, a search on it is too costly.
_COSTLY_SLOPE = 40
# The function is looked at after this relative change, so that the operator shows in its ranks.
_LOOK_AHEAD = 0.3
# The product of the operator's and the function's ranks, which sets a step's work, must fall so.
_OPERATOR_GAIN = 2
# The cost of a search rises steeply with the dimension, so above this none runs between steps.
_MOST_AXES = 4
# A periodic start is sampled afresh this many times more finely than tol.
_SAMPLED = 3
# The smooth rank must fall by this much for a new frame to be worth a mapping.
_RANK_GAIN = 0.5


def _weight(field: FTTField, tol: float) -> int:
    return sum(field.schmidt.ranks(tol)[1:-1])


def _without_noise(field: FTTField, tol: float, truncation: float) -> FTTField:
    """Round to `tol` if only a floor of earlier truncation noise lies below it."""
    return field.round(
        tol if _weight(field, tol / 10) > _NOISE_FLOOR * _weight(field, tol) else truncation
    )


def _afresh(u: RidgeTensor, tol: float, truncation: float) -> FTTField:
    """The start in its own frame, from its formula if that is known."""
    # Only open axes have far tails, which a run may amplify.
    wanted = tol / _SAMPLED if all(u.grid.periodic) else truncation
    return from_source(u, u.frame, u.field, wanted) or u.field.round(truncation)


def _suit_function(engine: ExplicitEngine, u: RidgeTensor, truncation: float) -> None:
    state, tol = engine.state, engine.settings.tol
    # The result of another run is in a frame that was chosen for it.
    if not u.field.solved_to and max(u.field.schmidt.ranks(tol)) > _LOW_RANK:
        search = Search(u, state.pinned, tol, _ITERATIONS)
        point, rough = search.explore(), 10 * search.rough
        # Steering takes care of a gain too small to show at low accuracy.
        if _weight(point.field, rough) < _weight(u.field, rough):
            field, step = search.polish(point, truncation)
            if _weight(field, tol) < _WORTHWHILE * _weight(u.field, tol):
                state.field, state.frame = (
                    _without_noise(field, tol, truncation),
                    u.frame @ step,
                )
                return
    state.field = _afresh(u, tol, truncation)


def _suit_operator(engine: ExplicitEngine, truncation: float) -> None:
    """Spend the function's symmetries on the operator: reduce it as it will be shortly."""
    state, tol, field = engine.state, engine.settings.tol, engine.state.field
    if max(field.ranks) > _LOW_RANK:
        return
    plan = engine.plan()
    if (before := plan.slope.operator_rank()) <= _CHEAP_OPERATOR * len(plan.slope.lowered.pieces):
        return
    slope = engine.stepper.round("rhs", field, plan.slope.terms(), tol / 10, tight=True)
    if not slope.norm or max(ranks(slope.cores)) > _COSTLY_SLOPE:
        return
    ahead = field + field.with_cores(slope.cores) * (_LOOK_AHEAD * size_of(field) / slope.norm)
    step = (
        Search(RidgeTensor(ahead.round(tol / 10)), state.pinned, tol, _ITERATIONS)
        .run(tol / 10)
        .step
    )
    moved = apply_map(field, step, truncation).round(truncation)
    moved = box.fit(moved, engine.level(), box.MARGIN, state.pinned)
    after = engine.stepper.probe(moved, state.frame @ step, state.time, truncation).operator_rank()
    if _OPERATOR_GAIN * after * _weight(moved, truncation) < before * _weight(field, truncation):
        state.field, state.frame = moved, state.frame @ step


def _truncation(engine: ExplicitEngine) -> float:
    return min(engine.control.truncation(engine.state, 0.0), engine.settings.tol / 10)


def _fit_box(engine: ExplicitEngine, u: RidgeTensor, forced: bool) -> None:
    state = engine.state
    # Sampled afresh, the function no longer suffers from the user's grid.
    whole = set(state.pinned) <= set(polynomial_axes(u.grid))
    original = state.field if u.source is not None and whole and not forced else u.field
    engine.guard.check_strain(state, original)
    engine.follow(original)
    engine.state.regrid(engine.refitted(state.field, shrink=not forced))


def _note_bandwidths(state: RunState, u: RidgeTensor) -> None:
    given = [axis.bandwidth for axis in u.grid.axes]
    mixed = np.abs(u.frame.towards(state.frame).gamma) * np.array(given)[:, None]
    state.box.note_bandwidths(np.where(u.grid.periodic, given, np.linalg.norm(mixed, axis=0)))


def prepare(engine: ExplicitEngine, u: RidgeTensor) -> None:
    """Reduce the initial condition, and fit a box that will follow it."""
    state, truncation = engine.state, _truncation(engine)
    state.pinned = box.open_axes(u.field, engine.level())
    forced = engine.plan().slope.forced
    if u.field.schmidt.norm and not forced:
        _suit_function(engine, u, truncation)
    _fit_box(engine, u, forced)
    if u.field.schmidt.norm and not forced and u.ndim > 2 and not polynomial_axes(u.grid):
        _suit_operator(engine, truncation)
    _note_bandwidths(state, u)


def prepare_long(engine: ExplicitEngine, u: RidgeTensor, terms: Form) -> bool:
    """`prepare` a run in many dimensions whose operator is cheap in a frame that suits the start.

    This needs only the terms of an equation that diffuses, not its tables. For any other run it
    returns False.
    """
    state, tol = engine.state, engine.settings.tol
    if u.ndim <= FEW_AXES or not u.field.schmidt.norm or choice.too_thin(state):
        return False
    if choice.has_parts(terms, state, tol):
        return False
    if not all(term.directions for term in terms.linear):
        engine.gauge()
    truncation, periodic = _truncation(engine), any(u.grid.periodic)
    state.pinned = box.open_axes(u.field, engine.level())
    free = not (periodic or state.pinned)
    if free and (found := aligned(terms, u.field, state.frame, tol, truncation)) is not None:
        field, state.frame = found
        state.field = from_source(u, state.frame, field, truncation) or field
    elif not is_cheap(terms, state.frame, periodic):
        return False
    elif quadratic.fits(terms, u.ndim) and not periodic:
        _suit_function(engine, u, truncation)
    else:
        state.field = _afresh(u, tol, truncation)
    _fit_box(engine, u, forced=False)
    _note_bandwidths(state, u)
    return True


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
    field, step = Search(run.u, state.pinned, tol, _ITERATIONS).run(truncation)
    better = cost.value(field) < cost.value(state.field) - _RANK_GAIN
    if better:
        grid = engine.refitted(field)
        engine.reframe(state.frame @ step, grid, field.resampled(grid))
        state.looks.next_look = state.steps + 1
    searches.searched_rank = max(state.field.schmidt.ranks(tol))
    searches.next_search = state.steps + (_PATIENCE if better else 2 * state.steps)
    return better
