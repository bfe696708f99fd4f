"""Histories, moments and marginals as NumPy and CSV files."""

from __future__ import annotations

import csv
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coordflow.fields import checks
from coordflow.reduction import Reduction
from coordflow.ridge.tensor import RidgeTensor, as_ridge
from coordflow.solvers import Solution
from coordflow.storage.atomic import PathLike, as_path, replacing
from coordflow.storage.files import Saveable, kind_of

Table = dict[str, NDArray[Any]]

TABLES = ("history", "moments", "marginal")


def state_of(obj: Saveable, time: float | None = None) -> RidgeTensor:
    """The function that `obj` holds: for a solution, at `time` or else the last."""
    if isinstance(obj, Solution):
        return obj.final if time is None else obj.at(checks.real_number(time, "time"))
    if time is not None:
        raise ValueError(f"a {kind_of(obj)} has no times")
    return obj.ridge if isinstance(obj, Reduction) else as_ridge(obj)


def _history(obj: Saveable) -> Table:
    if not isinstance(obj, Solution | Reduction):
        raise ValueError(f"a {kind_of(obj)} has no history; export its moments or a marginal")
    return {name: obj.history[name] for name in obj.history.columns}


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
    return table


def _marginal(u: RidgeTensor, axes: int | Sequence[int], flat: bool) -> Table:
    kept = checks.axis_indices(axes, u.ndim)
    marginal = u.marginal(kept)
    values, nodes = marginal.to_dense(), [axis.nodes for axis in marginal.grid.axes]
    if flat:
        values, nodes = values.ravel(), [x.ravel() for x in np.meshgrid(*nodes, indexing="ij")]
    return {**{f"x{k + 1}": x for k, x in zip(kept, nodes, strict=True)}, "u": values}


def _write_csv(path: PathLike, table: Table) -> None:
    """One column a number. Axes are named as in expressions, and the d + 1 bonds count from 0."""
    header, blocks = [], []
    for name, values in table.items():
        label = (lambda i: f"_{i}") if name.endswith("ranks") else (lambda i: f"_x{i + 1}")
        header += [name + "".join(map(label, index)) for index in np.ndindex(values.shape[1:])]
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
    axes: int | Sequence[int] | None = None,
    time: float | None = None,
) -> None:
    """Write the ``"history"``, the ``"moments"`` or a ``"marginal"`` to a .csv or an .npz file.

    A marginal keeps `axes`. `time` picks a saved state; by default moments cover all of them, and
    a marginal is of the last. An existing file is replaced only once the new one is complete.
    """
    suffix = as_path(path).suffix.lower()
    kind_of(obj)
    if suffix not in (".csv", ".npz"):
        raise ValueError(f"cannot tell the format of {path}: its name must end in .csv or .npz")
    if checks.one_of(what, TABLES, "table") == "marginal":
        if axes is None:
            raise ValueError("a marginal needs axes: say which to keep")
        table = _marginal(state_of(obj, time), axes, flat=suffix == ".csv")
    elif axes is not None or (what == "history" and time is not None):
        raise ValueError(f"the {what} cannot be exported by {'time' if axes is None else 'axes'}")
    else:
        table = _history(obj) if what == "history" else _moments(obj, time)
    with replacing(path) as temporary:
        if suffix == ".csv":
            _write_csv(temporary, table)
        else:
            with open(temporary, "wb") as file:
                np.savez(file, **table)  # type: ignore[arg-type]
