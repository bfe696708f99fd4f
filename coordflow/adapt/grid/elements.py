"""Let elements end where the coefficients jump in the box."""

from __future__ import annotations

from collections.abc import Sequence

from coordflow.discretize import layout
from coordflow.equations.form import Form
from coordflow.fields.grid import polynomial_axes
from coordflow.run import walls
from coordflow.run.state import RunState


def cut(state: RunState, forms: Sequence[Form], tol: float) -> bool:
    """Give the state's grid the elements that these forms need. Returns whether any are new."""
    if not (forms and state.box.follows):
        return False
    grid, walled = state.field.grid, polynomial_axes(state.field.grid)
    fixed = set(state.pinned) - set(walled)
    places = layout.edges(grid, [state.frame], forms, tol)
    if not (places := {k: at for k, at in places.items() if k not in fixed}):
        return False
    field, frame = walls.upright(state.field, state.frame, sorted({*places, *walled}), tol / 100)
    if (finer := layout.cut(field.grid, places)) == field.grid:
        return False
    state.field, state.frame = field.resampled(finer), frame
    state.pinned = sorted({*state.pinned, *polynomial_axes(finer)})
    return finer != grid
