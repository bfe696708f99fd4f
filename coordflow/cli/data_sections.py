"""The sections of a problem file that say what a table of data means, and what to fit to it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from coordflow.cli import values as v
from coordflow.cli.tables import Table
from coordflow.fields.grid import Grid, absorbing_faces, axis_number, physical_grid
from coordflow.inference.data import Data, Exits, Snapshots, Track


def _bounds(value: Any, parameters: v.Parameters) -> dict[str, list[float]]:
    if not (isinstance(value, dict) and all(isinstance(pair, list) for pair in value.values())):
        raise ValueError("expected a table of pairs, as in {D = [0.001, inf]}")
    return {
        name: [x if x in (math.inf, -math.inf) else v.number(x, parameters) for x in pair]
        for name, pair in value.items()
    }


_COMMON = {"time": v.text, "decimal": v.choice("decimal", (".", ","))}
KINDS: dict[str, dict[str, v.Reader]] = {
    "track": _COMMON
    | {
        "columns": v.listed(v.text),
        "observe": v.listed(v.coefficient),
        "variance": v.each(v.coefficient, 2),
        "likelihood": v.listed(v.text),
    },
    "snapshots": _COMMON | {"columns": v.listed(v.text)},
    "exits": _COMMON
    | {"axis": v.text, "side": v.text, "non_decision": v.coefficient, "lapse": v.coefficient},
}
SECTIONS = KINDS | {"fit": {"free": v.listed(v.text), "bounds": _bounds, "by": v.listed(v.text)}}


def _exits(section: Mapping[str, Any], table: Table, grid: Grid) -> Exits:
    faces = list(absorbing_faces(grid))
    if "axis" in section:
        axes = table.texts(section["axis"]).tolist()
    elif len({k for k, _ in faces}) == 1:
        axes = [grid.names[faces[0][0]]] * len(table.cells)
    else:
        raise ValueError("[exits] needs one axis that absorbs, or axis: the column that names it")
    if "side" in section:
        words = {"0": 0, "1": 1, "0.0": 0, "1.0": 1, "false": 0, "true": 1}
        sides = [words.get(word, word) for word in table.texts(section["side"]).str.casefold()]
    elif len(only := dict(faces)) == len(faces):
        sides = [only.get(axis_number(grid, name), 0) if name in grid.names else 0 for name in axes]
    else:
        raise ValueError("[exits] needs side: the column that says 0 or 1, or lower or upper")
    given = {key: section[key] for key in ("non_decision", "lapse") if key in section}
    found = Exits(table.numbers(section.get("time", "t")), [*zip(axes, sides)], **given)
    found.axes(grid)
    return found


def data_of(kind: str, section: Mapping[str, Any], table: Table, grid: Grid) -> Data:
    """The data in a table whose rows are in the order of time."""
    with table.by_lines():
        if kind == "exits":
            return _exits(section, table, grid)
        names = (grid if grid.coordinates is None else physical_grid(grid.coordinates)).names
        columns, times = section.get("columns", names), table.numbers(section.get("time", "t"))
        values = np.column_stack([table.numbers(name, kind == "track") for name in columns])
        if kind == "snapshots":
            return Snapshots(times, values[:, None])
        observe = section.get("observe", None if "likelihood" in section else columns)
        return Track(times, values, observe, section.get("variance"), section.get("likelihood"))
