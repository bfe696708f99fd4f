"""After each attempt at a step, decide whether its grid was good enough."""

from __future__ import annotations

from coordflow.fields.grid import Grid, polynomial_axes
from coordflow.run.guards import Guard
from coordflow.run.state import LookState, RunState
from coordflow.solvers.explicit import aliasing, following
from coordflow.solvers.explicit.stepping import Attempt, Stepper

# A look is a rough forecast, so detail counts only at this many times the box's level.
_DETAIL_ROOM = 10
# On a fixed grid it can only warn, which takes at least this share of the solution.
_LEAST_ALIASING = 1e-3
# A box that follows changes its grid, so it goes at most this many steps without a look.
_LONGEST_GAP = 8.0


def _look(state: RunState, attempt: Attempt, step: float, stepper: Stepper, guard: Guard) -> Grid:
    """Now and then, look for aliasing. Returns the grid that a box which follows needs."""
    grid, looks, follows = attempt.field.grid, state.looks, state.box.follows
    if state.steps < looks.next_look:
        return grid
    span, gap = state.t_end - state.t_start, 2 * looks.look_gap
    level = _DETAIL_ROOM * state.box.outside if follows else max(guard.threshold, _LEAST_ALIASING)
    found = aliasing.detail(attempt, state.time + step, state, stepper, span / 4, level)
    if follows:
        finer = following.sharpened(state, [part.band(level) for part in found])
        if finer != grid:
            looks.look_gap = LookState.look_gap
            return finer
        # A spectrum with gaps gives no sign of the next harmonic, so every step is checked.
        gap = 1.0 if any(grid.periodic) else min(gap, _LONGEST_GAP)
    else:
        shares = [part.beyond(axis.bandwidth) for part, axis in zip(found, grid.axes)]
        guard.check_aliasing(state, shares, level)
    looks.look_gap, looks.next_look = gap, state.steps + int(gap)
    return grid


def _needed(state: RunState, attempt: Attempt, step: float, stepper: Stepper, guard: Guard) -> Grid:
    follows = state.box.follows
    if stepper.system.forced and not state.box.forced:
        state.box.forced, state.looks.next_look = True, 0
        if follows and (wider := following.widened(state)) != state.field.grid:
            return wider
    if follows:
        larger = following.enlarged(attempt.field, state.box.outside, state.pinned)
        if larger is not None:
            return larger
    # More points between walls would make a given dt unstable.
    if follows and guard.dt is None and polynomial_axes(state.field.grid):
        roomier = following.between_walls(
            attempt.field, state, state.time + step, guard.faded(state)
        )
        if roomier != state.field.grid:
            return roomier
    return _look(state, attempt, step, stepper, guard)


def grid_for(
    state: RunState, attempt: Attempt, step: float, stepper: Stepper, guard: Guard
) -> Grid:
    """The grid that the step needed. If that is not the one it had, it must be taken again."""
    needed = _needed(state, attempt, step, stepper, guard)
    return following.within_limit(needed, state.field.grid, state.time, guard.dt)
