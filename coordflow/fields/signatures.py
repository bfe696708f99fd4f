"""How a user's function wants its points and its time, as far as its signature tells."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coordflow.fields.names import NUMBERED

_TIME = ("t", "time")
# A second argument under one of these names is the time or is not used.
_UNSURPRISING = re.compile(r"_|_?t[_0-9]*|_?time_?|tt|now|unused")
# A first argument under one of these names holds whole points, unless the others say otherwise.
_POINTS = ("x", "X", "xs", "y", "z", "r", "points", "pts", "pos", "state")
_COORDINATES = (
    "x y", "x z", "x v", "q p", "q v", "r theta", "theta omega", "X Y", "x y z", "X Y Z", "x y z w"
)  # fmt: skip

FORMS = (
    "f(x) or f(x, t) for x of shape (m, d), f(t, x), or f(x1, x2, ...) with one argument an axis"
)


class Convention(NamedTuple):
    """One way to call a function."""

    #: The axes whose coordinates it takes one by one, or None if it takes an array of points.
    axes: tuple[int, ...] | None = None
    #: How many axes there must be, if the coordinates go by their place.
    ndim: int = 0
    #: Where the time goes: nowhere, "first", "last", or "keyword" with the `name` below.
    time: str = ""
    name: str = "t"
    #: Whether the function has a default for the time.
    optional: bool = False
    #: Whether points go in as columns, ``(d, m)``, as SciPy's integrators pass them.
    transposed: bool = False

    @property
    def needs_time(self) -> bool:
        return bool(self.time) and not self.optional

    def call(self, function: Callable[..., Any], points: Any, time: Any) -> Any:
        """The result for ``(m, d)`` points or for one, which the function may overwrite."""
        points = points.copy(order="K")
        given = [points.T if self.transposed else points]
        given = given if self.axes is None else [points.T[k] for k in self.axes]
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


def _spatial(names: Sequence[str], axes: Sequence[str]) -> list[Convention]:
    """How arguments of these names may stand for the points, on axes with those."""
    places = {name: int(name[1:]) - 1 for name in names if NUMBERED.fullmatch(name)}
    # Numbers name axes only if all arguments have one, and those differ from their order alone.
    places = places if len(places) == len(names) and "x0" not in names else {}
    counted = bool(places) and list(places.values()) == list(range(len(names)))
    places |= {name: axes.index(name) for name in names if name in axes}
    by_name = [Convention(tuple(places.values()))] if len(places) == len(names) else []
    if len(names) == 1:
        return [Convention(), *by_name]
    if by_name:
        return [Convention(tuple(places[name] for name in names), len(names) * counted)]
    if misplaced := [name for k, name in enumerate(names) if places.get(name, k) != k]:
        stranger = next(name for name in names if name not in places)
        raise ValueError(
            f"takes {misplaced[0]}, which is an axis, and {stranger}, which is not. Name each "
            f"argument after one of the axes {', '.join(axes)}, or give {stranger} a default"
        )
    if names[0] in _POINTS and not _name_axes(names):
        raise ValueError(
            f"takes {names[1]}, which could be a parameter or the time. If it is the time, call "
            "it t; give any other argument a default, or fix it with functools.partial. The "
            f"forms are {FORMS}"
        )
    return [Convention(tuple(range(len(names))), len(names))]


def conventions(function: Callable[..., Any], axes: Sequence[str] = ()) -> list[Convention]:
    """The ways of calling `function` that its signature allows, on axes with these given names.

    If there is none, a ValueError says what the function does that is unclear.
    """
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return [Convention()]
    if isinstance(function, np.ufunc):
        return [Convention()]
    places = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    names = [p.name for p in places if p.default is p.empty]
    if not names:
        names = [places[0].name] if places else ["x"]
    if len(names) == 2 and _UNSURPRISING.fullmatch(names[1]) and names[1] not in axes:
        names[1] = "t"
    if len(timed := [name for name in names if name in _TIME]) > 1 or set(timed) & set(names[1:-1]):
        raise ValueError(
            f"takes arguments that coordflow cannot give. Write {FORMS}, and give any other "
            "argument a default, or fix it with functools.partial"
        )
    spatial = [name for name in names if name not in timed]
    ways = _spatial(spatial, axes)
    if timed:
        return [way._replace(time="last" if names[-1] in timed else "first") for way in ways]
    # A time that functools.partial has fixed is the caller's choice, and stays.
    fixed = function.keywords if isinstance(function, partial) else {}
    for p in parameters[len(names) :]:
        if (
            p.name in _TIME
            and p.name not in fixed
            and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        ):
            place = "last" if p.kind == p.POSITIONAL_ONLY else "keyword"
            if place == "keyword" or p is parameters[len(names)]:
                optional = p.default is not p.empty
                return [way._replace(time=place, name=p.name, optional=optional) for way in ways]
    return ways
