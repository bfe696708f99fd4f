"""The default solver's choice of a linear frame and a box for the start."""

from __future__ import annotations

import numpy as np

from coordflow.adapt.frame.aligning import aligned, is_cheap
from coordflow.discretize import quadratic
from coordflow.equations.form import Form
from coordflow.fields import FTTField
from coordflow.fields.grid import polynomial_axes
from coordflow.reduction.search import Search, from_source
from coordflow.ridge import box
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.state import RunState
from coordflow.solvers import choice
from coordflow.solvers.explicit.engine import ExplicitEngine

# At these ranks a search costs more than the steps, which lower the rank as they go, would save.
_LOW_RANK = 3
#: A search is stopped after this many iterations, which bounds its cost.
ITERATIONS = 60
# Ranks that grow by this factor within a decade below tol belong to a floor of noise.
_NOISE_FLOOR = 2
# Leaving the user's frame costs a mapping, so it must bring the summed ranks below this share.
_WORTHWHILE = 0.8
# A periodic start is sampled afresh this many times more finely than tol.
_SAMPLED = 3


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
        search = Search(u, state.pinned, tol, ITERATIONS)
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


def _suits_operator(engine: ExplicitEngine, u: RidgeTensor, form: Form, truncation: float) -> bool:
    """Put the start into the frame in which a diffusing equation has a low rank, if that is known.
    The solution soon takes its shape from the equation, so the start's own rank counts less.
    """
    state, tol, periodic = engine.state, engine.settings.tol, any(u.grid.periodic)
    # The result of another run is in a frame that was chosen for it.
    free = not (
        periodic or state.pinned or (u.field.solved_to and is_cheap(form, state.frame, periodic))
    )
    if free and (found := aligned(form, u.field, state.frame, tol, truncation)) is not None:
        field, state.frame = found
        state.field = from_source(u, state.frame, field, truncation) or field
        return True
    if (quadratic.fits(form, u.ndim) and not periodic) or not is_cheap(form, state.frame, periodic):
        return False
    state.field = _afresh(u, tol, truncation)
    return True


def prepare(engine: ExplicitEngine, u: RidgeTensor, form: Form | None) -> None:
    """Choose the start's frame and box. There is a `form` if long steps may take it."""
    state, tol, empty = engine.state, engine.settings.tol, not u.field.schmidt.norm
    plain = form and form.diffuses and not (empty or choice.too_thin(state))
    if not (form and plain) or choice.has_parts(form, state, tol):
        form = None
    if form is None or not all(term.directions for term in form.linear):
        engine.gauge()
    truncation = min(engine.control.truncation(state, 0.0), tol / 10)
    state.pinned = box.open_axes(u.field, engine.level())
    forced = form is None and engine.plan().slope.forced
    if not (empty or forced or (form and _suits_operator(engine, u, form, truncation))):
        _suit_function(engine, u, truncation)
    _fit_box(engine, u, forced)
    _note_bandwidths(state, u)
