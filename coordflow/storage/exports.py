"""Histories, moments, marginals and absorbed mass as NumPy and CSV files."""

from __future__ import annotations

import csv
import math
import zipfile
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coordflow.backward import StartFunction
from coordflow.fields import checks
from coordflow.fields.grid import absorbing_faces, axis_numbers, given_names, polynomial_axes
from coordflow.fields.walls import SIDES
from coordflow.inference import Assimilation, Fit
from coordflow.reduction import Reduction
from coordflow.ridge.tensor import RidgeTensor, as_ridge
from coordflow.solvers import Solution
from coordflow.storage.atomic import PathLike, as_path, replacing
from coordflow.storage.evolution import common_marginals
from coordflow.storage.files import Saveable, kind_of

Table = dict[str, NDArray[Any]]
Axes = int | str | Sequence[int | str]

TABLES = ("history", "moments", "marginal", "evolution", "absorbed", "flux")
_BY_FACE = TABLES[-2:]


def state_of(obj: Saveable, time: float | None = None) -> RidgeTensor:
    """The function that `obj` holds: for a solution, at `time` or else the last."""
    if isinstance(obj, Assimilation):
        obj = obj.as_solution()
    if isinstance(obj, Solution):
        return obj.final if time is None else obj.at(checks.real_number(time, "time"))
    if time is not None:
        raise ValueError(f"a {kind_of(obj)} has no times")
    if isinstance(obj, Fit):
        raise ValueError("a fit holds parameters, and no density")
    if isinstance(obj, StartFunction):
        raise ValueError("a function of the start is no density: it has only values, at points")
    return obj.ridge if isinstance(obj, Reduction) else as_ridge(obj)


def _history(obj: Saveable) -> Table:
    if not isinstance(obj, Solution | Reduction):
        raise ValueError(f"a {kind_of(obj)} has no history; export its moments or a marginal")
    return {name: obj.history[name] for name in obj.history.columns}


def _on_circles(states: Sequence[RidgeTensor], statistic: str) -> NDArray[Any]:
    """The statistic of each state along each periodic axis, and NaN along the others."""
    wraps = list(enumerate(states[0].physical_grid.periodic))
    return np.array(
        [[getattr(u, statistic)(k) if wrap else np.nan for k, wrap in wraps] for u in states]
    )


def _moments(obj: Saveable, time: float | None) -> Table:
    table: Table = {}
    if isinstance(obj, Solution) and time is None:
        states, table["time"] = obj.states, obj.times
    else:
        states = (state_of(obj, time),)
        table |= {} if time is None else {"time": np.array([float(time)])}
    table["mass"] = np.array([u.mass() for u in states])
    table["mean"] = np.array([u.mean() for u in states])
    table["covariance"] = np.array([u.covariance() for u in states])
    if any(states[0].physical_grid.periodic):
        table["circular_mean"] = _on_circles(states, "circular_mean")
        table["circular_std"] = _on_circles(states, "circular_std")
    if isinstance(obj, Solution) and absorbing_faces(obj.final.unbent.grid):
        table["absorbed"] = _absorbed(obj, time)["absorbed"]
    return table


def _absorbed(obj: Saveable, time: float | None, name: str = "absorbed") -> Table:
    if not isinstance(obj, Solution):
        raise ValueError(f"a {kind_of(obj)} has no absorbed mass: only a solution has")
    wanted = None if time is None else state_of(obj, time)
    rows = [i for i, u in enumerate(obj.states) if wanted is None or u is wanted]
    return {"time": obj.times[rows], name: getattr(obj, name)[rows]}


def _marginal(u: RidgeTensor, axes: Axes, flat: bool) -> Table:
    kept = axis_numbers(u.physical_grid, axes)
    marginal = u.marginal(kept)
    values, nodes = marginal.to_dense(), [axis.nodes for axis in marginal.grid.axes]
    if flat:
        values, nodes = values.ravel(), [x.ravel() for x in np.meshgrid(*nodes, indexing="ij")]
    table = {**{u.physical_grid.names[k]: x for k, x in zip(kept, nodes, strict=True)}, "u": values}
    if polynomial_axes(marginal.grid):
        # The nodes are uneven, so a sum of the values alone is no integral.
        weights = reduce(np.multiply.outer, [axis.weights for axis in marginal.grid.axes])
        table[_unused("weight", table)] = weights.reshape(values.shape)
    return table


def _unused(name: str, table: Table) -> str:
    """`name`, or something like it if an axis is called so."""
    while name in table:
        name += "_"
    return name


def _evolution(obj: Saveable, axes: Axes, flat: bool) -> Table:
    if not isinstance(obj, Solution):
        raise ValueError(f"a {kind_of(obj)} has no times; export its marginal")
    kept = axis_numbers(obj.final.physical_grid, axes)
    grid, values = common_marginals(obj.states, kept)
    times, *nodes = obj.times, *(axis.nodes for axis in grid.axes)
    weights = reduce(np.multiply.outer, [axis.weights for axis in grid.axes])
    if flat:
        times, *nodes = (x.ravel() for x in np.meshgrid(times, *nodes, indexing="ij"))
        values, weights = values.ravel(), np.broadcast_to(weights, values.shape).ravel()
    table = {obj.final.physical_grid.names[k]: x for k, x in zip(kept, nodes, strict=True)}
    return {_unused("time", table): times, **table, "u": values, _unused("weight", table): weights}


def _column(name: str, index: tuple[int, ...], axes: Sequence[str]) -> str:
    """The heading of one entry. Axes go by their names, and the d + 1 bonds count from 0."""
    if name in _BY_FACE and index:
        return f"{name}_{axes[index[0]]}_{SIDES[index[1]]}"
    return "_".join([name, *(str(i) if name.endswith("ranks") else axes[i] for i in index)])


def _write_npz(path: PathLike, table: Table) -> None:
    """As ``np.savez``, whose own arguments would hide an axis named ``file``."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in table.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)


def _write_csv(path: PathLike, table: Table, axes: Sequence[str], own: Sequence[str]) -> None:
    """One column a number. Walls go by the grid's `own` names."""
    header, blocks = [], []
    for name, values in table.items():
        header += [
            _column(name, index, own if name in _BY_FACE else axes)
            for index in np.ndindex(values.shape[1:])
        ]
        block = values.reshape(len(values), math.prod(values.shape[1:]))
        blocks.append(block.astype(int) if block.dtype.kind == "b" else block)
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows([x for part in row for x in part.tolist()] for row in zip(*blocks))


def export(
    path: PathLike,
    obj: Saveable,
    what: str,
    *,
    axes: Axes | None = None,
    time: float | None = None,
) -> None:
    """Write a table to .csv or .npz.

    `what` is ``"history"``, ``"moments"``, ``"marginal"``, ``"evolution"``, ``"absorbed"`` or
    ``"flux"``. A marginal keeps `axes`, by number or name, and an evolution is that marginal at
    every saved time, on common nodes. `time` picks a saved state; by default a marginal is of the
    last, and moments and absorbed mass cover all. An existing file is replaced only once the new
    one is complete.
    """
    suffix = as_path(path).suffix.lower()
    kind_of(obj)
    obj = obj.as_solution() if isinstance(obj, Assimilation) else obj
    if suffix not in (".csv", ".npz"):
        raise ValueError(f"cannot tell the format of {path}: its name must end in .csv or .npz")
    if checks.one_of(what, TABLES, "table") == "marginal":
        if axes is None:
            raise ValueError("a marginal needs axes: say which to keep")
        table = _marginal(state_of(obj, time), axes, flat=suffix == ".csv")
    elif what == "evolution":
        if time is not None:
            raise ValueError("an evolution holds every saved time: for one, export the marginal")
        if axes is None:
            raise ValueError("an evolution needs axes: say which to keep")
        table = _evolution(obj, axes, flat=suffix == ".csv")
    elif axes is not None or (what == "history" and time is not None):
        raise ValueError(f"the {what} cannot be exported by {'time' if axes is None else 'axes'}")
    elif what == "history":
        table = _history(obj)
    else:
        table = _moments(obj, time) if what == "moments" else _absorbed(obj, time, what)
    grid, own = state_of(obj).physical_grid, state_of(obj).unbent.grid
    with replacing(path) as temporary:
        if suffix == ".csv":
            _write_csv(temporary, table, grid.names, own.names)
        elif given_names(grid) and axes is None:
            _write_npz(temporary, table | {"names": np.array(grid.names)})
        else:
            _write_npz(temporary, table)
