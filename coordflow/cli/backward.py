"""The sections of a problem file that ask for a function of the start."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from coordflow import backward
from coordflow.backward import StartFunction
from coordflow.cli import values as v
from coordflow.cli.reports import Report
from coordflow.equations import Equation
from coordflow.fields import FTTField
from coordflow.ridge import RidgeTensor

_AT = {"at": v.each(v.number, 2)}
#: Each section's keys, of which the first so many are needed.
SECTIONS: dict[str, tuple[dict[str, v.Reader], int]] = {
    "expected": (dict.fromkeys(("payoff", "discount", "running"), v.coefficient) | _AT, 0),
    "exit_time": ({"target": v.text, "moment": v.count} | _AT, 0),
    "committor": ({"source": v.text, "target": v.text} | _AT, 2),
}


def points(given: Sequence[Any], ndim: int) -> list[list[float]]:
    """One point or several. On one axis they need no brackets of their own."""
    rows: list[Any] = given if isinstance(given, list) else [given]
    flat = not any(isinstance(row, list) for row in rows)
    rows = (
        [rows] if flat and ndim > 1 else [row if isinstance(row, list) else [row] for row in rows]
    )
    if wrong := [row for row in rows if len(row) != ndim]:
        raise ValueError(f"a point has {len(wrong[0])} entries, but there are {ndim} axes")
    return rows


def solved(
    name: str, section: Mapping[str, Any], pde: Equation, u0: FTTField | RidgeTensor, **options: Any
) -> StartFunction:
    given = {key: value for key, value in section.items() if key != "at"}
    if name == "expected":
        return backward.expected(pde, given.pop("payoff", 0.0), u0, **given, **options)
    return getattr(backward, name)(pde, u0, **given, **options)  # type: ignore[no-any-return]


def values_at(function: StartFunction, given: Sequence[Any]) -> Report:
    rows = points(given, function.ndim)
    found = function(np.array(rows)).tolist()
    return {"values": [{"point": row, "value": value} for row, value in zip(rows, found)]}
