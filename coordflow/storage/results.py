"""The layout of solutions and reductions, with their histories and the state of a run."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coordflow.fields import FTTField
from coordflow.fields.grid import Grid, absorbing_faces
from coordflow.history import History, StopReason
from coordflow.kernels.linalg import Array
from coordflow.reduction import Reduction, ReductionStep
from coordflow.run.solution import Solution, SolverStep
from coordflow.run.state import RunState
from coordflow.storage import charts, hdf5, run_state, tensors
from coordflow.storage.hdf5 import Entry


def _write_history(group: Entry, history: History[Any]) -> None:
    holder = group.create_group("history")
    hdf5.put_attributes(holder, length=len(history), columns=" ".join(history.columns))
    for name in history.columns:
        hdf5.put_array(holder, name, history[name], compress=True)


def _layout(name: str, ndim: int) -> tuple[tuple[int, ...], str]:
    """The shape of one record's entry in a column, and the NumPy kinds that it may have."""
    if name.endswith("ranks"):
        return (ndim + 1,), "iu"
    return {
        "shape": ((ndim,), "iu"),
        "gamma": ((ndim, ndim), "fiu"),
        "shift": ((ndim,), "fiu"),
        "absorbed": ((ndim, 2), "fiu"),
        "reduced": ((), "b"),
    }.get(name, ((), "fiu"))


def _entries(column: NDArray[Any]) -> list[Any]:
    """A column as a record holds it: single values, tuples of integers, or read-only arrays."""
    if column.ndim == 1:
        return column.tolist()
    if column.ndim == 2 and column.dtype.kind in "iu":
        return [tuple(row) for row in column.tolist()]
    column.flags.writeable = False
    return list(column)


def _read_history(group: Entry, record: Any, ndim: int) -> History[Any]:
    """Columns go by name. One that the file lacks gets its default; an unknown one is not read."""
    holder = hdf5.member(group, "history")
    length, columns = hdf5.attribute(holder, "length", int), {}
    names = hdf5.attribute(holder, "columns", str).split()
    hdf5.require(names or not length, holder, "has no columns")
    for name in names:
        if name in record._fields:
            shape, kinds = _layout(name, ndim)
            columns[name] = _entries(hdf5.array(holder, name, (length, *shape), kinds, False))
        else:
            rows = hdf5.dataset(holder, name, None).shape[0]
            hdf5.require(rows == length, holder, f"has {rows} of {length} {name} entries")
    if "absorbed" not in columns:
        # Version 1 has no walls, so nothing has left through one.
        columns["absorbed"] = _entries(np.zeros((length, ndim, 2)))
    filled = [
        columns.get(name, [record._field_defaults.get(name, math.nan)] * length)
        for name in record._fields
    ]
    return History(map(record._make, zip(*filled, strict=True)))


def _write_past(group: Entry, past: tuple[float, FTTField]) -> None:
    hdf5.put_attributes(group, time=past[0])
    tensors.write_field(group, past[1])


def _read_past(group: Entry) -> tuple[float, FTTField]:
    return hdf5.attribute(group, "time", float), tensors.read_field(group)


def _write_state(group: Entry, state: RunState) -> None:
    hdf5.put_attributes(
        group,
        time=state.time,
        t_start=state.t_start,
        t_end=state.t_end,
        step=state.step,
        steps=state.steps,
    )
    tensors.write_field(group, state.field)
    tensors.write_frame(group, state.frame)
    hdf5.put_array(group, "pending", np.array(state.pending, dtype=float))
    hdf5.put_array(group, "pinned", np.array(state.pinned, dtype=np.int64))
    hdf5.put_list(group, "past", state.past, _write_past)
    if state.chart is not None:
        charts.write_chart(group, state.chart)
    if state.strays is not None:
        hdf5.put_array(group, "strays", state.strays)
    memory = run_state.flattened(state)
    hdf5.put_map(group, "memory", memory, np.array([*memory.values()], dtype=float))


def _read_state(group: Entry, time: float, ndim: int) -> RunState:
    """The state of a run whose last saved state, of `ndim` axes, is at `time`."""
    field = tensors.read_field(group)
    state = RunState(
        time=hdf5.attribute(group, "time", float),
        field=field,
        frame=tensors.read_frame(group, field.grid),
        t_start=hdf5.attribute(group, "t_start", float),
        t_end=hdf5.attribute(group, "t_end", float),
        pending=hdf5.array(group, "pending", (None,)).tolist(),
        step=hdf5.attribute(group, "step", float),
        steps=hdf5.attribute(group, "steps", int),
        pinned=hdf5.array(group, "pinned", (None,), "iu").tolist(),
        past=hdf5.get_list(group, "past", _read_past),
        chart=charts.read_chart(group, field.ndim),
    )
    if "strays" in group:
        state.strays = hdf5.array(group, "strays", (None, 2 + field.ndim))
    run_state.restore(state, hdf5.get_map(group, "memory", float))
    ahead = [state.t_start, state.time, *state.pending]
    rules = {
        "is not at the last of the times": state.time == time,
        "has times that do not rise to t_end": ahead == sorted(ahead) and ahead[-1] == state.t_end,
        "has a negative step or count of steps": min(state.step, state.steps) >= 0,
        "differs from the states in its number of axes": field.ndim == ndim,
        "pins an axis that does not exist": all(0 <= k < ndim for k in state.pinned),
        "has a past slope on another grid": all(f.grid == field.grid for _, f in state.past),
    }
    for problem, holds in rules.items():
        hdf5.require(holds, group, problem)
    return state


def write_solution(group: Entry, solution: Solution) -> None:
    hdf5.put_attributes(group, stop_reason=str(solution.stop_reason))
    hdf5.put_array(group, "times", np.asarray(solution.times, dtype=float))
    hdf5.put_list(group, "states", solution.states, tensors.write_ridge)
    hdf5.put_texts(group, "warnings", solution.warnings)
    _write_history(group, solution.history)
    if solution.crossings is not None:
        hdf5.put_array(group, "crossings", solution.crossings)
    if (state := solution.run_state) is not None:
        if state.chart is not None and not charts.is_storable(state.chart):
            (state := state.copy()).restart(solution.final.field, solution.final.frame)
        _write_state(group.create_group("run"), state)


def _read_crossings(
    group: Entry, times: Array, history: History[SolverStep], grid: Grid
) -> Array | None:
    if "crossings" in group:
        return hdf5.array(group, "crossings", (len(times), 2, grid.ndim, 2), finite=False)
    if not (counted := absorbing_faces(grid)):
        return None
    # In version 2, steps end on all saved times, and the flux is not known.
    crossings = np.zeros((len(times), 2, grid.ndim, 2))
    crossings[:, 0] = history.absorbed[
        np.searchsorted(history.time, times).clip(max=len(history) - 1)
    ]
    for k, side in counted:
        crossings[:, 1, k, side] = math.nan
    return crossings


def read_solution(group: Entry) -> Solution:
    states = tuple(hdf5.get_list(group, "states", tensors.read_ridge))
    hdf5.require(len({u.ndim for u in states}) == 1, group, "has no states, or unlike ones")
    times, ndim = hdf5.array(group, "times", (len(states),)), states[0].ndim
    hdf5.require((np.diff(times) > 0).all(), group, "has times that do not rise")
    history = _read_history(group, SolverStep, ndim)
    return Solution(
        times=times,
        states=states,
        stop_reason=StopReason(hdf5.attribute(group, "stop_reason", str)),
        history=history,
        crossings=_read_crossings(group, times, history, states[-1].unbent.grid),
        warnings=tuple(hdf5.texts(group, "warnings")),
        run_state=_read_state(hdf5.member(group, "run"), times[-1], ndim)
        if "run" in group
        else None,
    )


def write_reduction(group: Entry, reduction: Reduction) -> None:
    hdf5.put_attributes(group, stop_reason=str(reduction.stop_reason), error=float(reduction.error))
    tensors.write_ridge(group.create_group("ridge"), reduction.ridge)
    _write_history(group, reduction.history)


def read_reduction(group: Entry) -> Reduction:
    ridge = tensors.read_ridge(hdf5.member(group, "ridge"))
    return Reduction(
        ridge=ridge,
        stop_reason=StopReason(hdf5.attribute(group, "stop_reason", str)),
        history=_read_history(group, ReductionStep, ridge.ndim),
        error=hdf5.attribute(group, "error", float, finite=False),
    )
