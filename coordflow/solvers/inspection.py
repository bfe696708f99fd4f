"""After each attempt at a step, decide whether its grid was good enough."""

from __future__ import annotations

from coordflow.fields.grid import Grid
from coordflow.solvers import aliasing, following
from coordflow.solvers.guards import Guard
from coordflow.solvers.solution import RunState
from coordflow.solvers.stepping import Attempt, Stepper


def _look(state: RunState, attempt: Attempt, step: float, stepper: Stepper, guard: Guard) -> Grid:
    """Now and then, look for aliasing. Returns the grid that a box which follows needs."""
    grid, memory, follows = attempt.field.grid, state.memory, following.is_on(state)
    if state.steps < memory.get("next_look", 0):
        return grid
    span, gap = state.t_end - state.t_start, 2 * memory.get("look_gap", 0.5)
    level = 10 * memory["level"] if follows else max(guard.threshold, 1e-3)
    found = aliasing.detail(attempt, state.time + step, state, stepper, span / 4, level)
    if follows:
        finer = following.sharpened(state, [part.band(level) for part in found])
        if finer != grid:
            memory["look_gap"] = 0.5
            return finer
        # A spectrum with gaps gives no sign of the next harmonic, so every step is checked.
        gap = 1 if any(grid.periodic) else min(gap, 8)
    else:
        shares = [part.beyond(axis.bandwidth) for part, axis in zip(found, grid.axes)]
        guard.check_aliasing(state, shares, level)
    memory["look_gap"], memory["next_look"] = gap, state.steps + gap
    return grid


def grid_for(
    state: RunState, attempt: Attempt, step: float, stepper: Stepper, guard: Guard
) -> Grid:
    """The grid that the step needed. If that is not the one it had, it must be taken again."""
    memory, follows = state.memory, following.is_on(state)
    if stepper.system.forced and not memory.get("forced"):
        memory["forced"], memory["next_look"] = 1.0, 0.0
        if follows and (wider := following.widened(state)) != state.field.grid:
            return wider
    if follows:
        larger = following.enlarged(attempt.field, memory["level"], state.pinned, state.time)
        if larger is not None:
            return larger
    return _look(state, attempt, step, stepper, guard)
