"""How a user's function wants its points and its time, as far as its signature tells."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coordflow.kernels.linalg import Array

_TIME = ("t", "time")
# A second argument under one of these names is the time or is not used.
_UNSURPRISING = re.compile(r"_|_?t[_0-9]*|_?time_?|tt|now|unused")
# A first argument under one of these names holds whole points, unless the others say otherwise.
_POINTS = ("x", "X", "xs", "y", "z", "r", "points", "pts", "pos", "state")
_COORDINATES = (
    "x y", "x z", "x v", "q p", "q v", "r theta", "theta omega", "X Y", "x y z", "X Y Z", "x y z w"
)  # fmt: skip
_TIME_AS_PARAMETER = (
    "gets the time as its second argument, {0}. If {0} is a parameter, give it a default or fix it "
    "with functools.partial. If it is the time, call it t."
)
_POINTS_AS_TIME = "gets the points as its only argument, {0}. For the time, write f(x, t)."

FORMS = (
    "f(x) or f(x, t) for x of shape (m, d), f(t, x), or f(x1, x2, ...) with one argument an axis"
)


class Convention(NamedTuple):
    """One way to call a function."""

    #: How many coordinates it takes one by one, or 0 if it takes an array of points.
    columns: int = 0
    #: Where the time goes: nowhere, "first", "last", or "keyword" with the `name` below.
    time: str = ""
    name: str = "t"
    #: Whether the function has a default for the time.
    optional: bool = False
    #: Whether points go in as columns, ``(d, m)``, as SciPy's integrators pass them.
    transposed: bool = False
    #: What the user should be told if the function is called in this way.
    doubt: str = ""

    @property
    def needs_time(self) -> bool:
        return bool(self.time) and not self.optional

    def call(self, function: Callable[..., Any], points: Array, time: float | None) -> Any:
        """The result for ``(m, d)`` points or for one, which the function may overwrite."""
        points = np.array(points, order="K")
        given = [*points.T] if self.columns else [points.T if self.transposed else points]
        if not self.time or time is None:
            return function(*given)
        if self.time == "keyword":
            return function(*given, **{self.name: time})
        return function(time, *given) if self.time == "first" else function(*given, time)


def _name_axes(names: Sequence[str]) -> bool:
    """Whether the names are those of coordinates, such as x, y or q1, q2, q3."""
    parts = [re.fullmatch(r"(\D+)([0-9]+)", name) for name in names]
    counted = all(parts) and len({part[2] for part in parts if part}) > 1
    return counted or " ".join(names) in _COORDINATES


def _spatial(names: Sequence[str]) -> list[int]:
    """The number of columns that arguments of these names stand for, if they may be points."""
    if len(names) <= 1:
        return [0]
    if any(name in _TIME for name in names):
        return []
    return [len(names)] if _name_axes(names) or names[0] not in _POINTS else []


def conventions(function: Callable[..., Any]) -> list[Convention]:
    """The ways of calling `function` that its signature allows, the likeliest first."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return [Convention()]
    if isinstance(function, np.ufunc):
        return [Convention()]
    places = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    names = [p.name for p in places if p.default is p.empty]
    if len(names) > 1 and names[-1] in _TIME:
        return [Convention(n, "last") for n in _spatial(names[:-1])]
    if len(names) > 1 and names[0] in _TIME:
        return [Convention(n, "first") for n in _spatial(names[1:])]
    # A time that functools.partial has fixed is the caller's choice, and stays.
    fixed = function.keywords if isinstance(function, partial) else {}
    for p in parameters[max(len(names), 1) :]:
        if (
            p.name in _TIME
            and p.name not in fixed
            and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        ):
            place = "last" if p.kind == p.POSITIONAL_ONLY else "keyword"
            if place == "keyword" or p is parameters[max(len(names), 1)]:
                optional = p.default is not p.empty
                return [Convention(n, place, p.name, optional) for n in _spatial(names)]
    if len(names) == 1 and names[0] in _TIME:
        return [Convention(doubt=_POINTS_AS_TIME.format(names[0]))]
    ways = [Convention(n) for n in _spatial(names)]
    if len(names) != 2:
        return ways
    if _UNSURPRISING.fullmatch(names[1]):
        return [Convention(0, "last")]
    timed = Convention(0, "last", doubt=_TIME_AS_PARAMETER.format(names[1]))
    return [*ways, timed] if _name_axes(names) else [timed, *ways]
