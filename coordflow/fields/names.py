"""The names that expressions reserve, and those that axes may take."""

from __future__ import annotations

import keyword
import math
import re
from collections.abc import Iterable, Mapping, Set
from typing import Any

NUMBERED = re.compile(r"x([1-9][0-9]{0,5})")
#: Also ``x_1``, unless a parameter has that name.
COUNTED = re.compile(r"x_?([1-9][0-9]{0,5})")
CONSTANTS = {"pi": math.pi, "e": math.e}
OPERATORS = ("laplace", "diff")
#: What no parameter may be called. One may replace ``e``, or share its name with a function that is
#: not listed here: a word is a function only where a parenthesis follows it.
RESERVED = frozenset((
    "sin", "cos", "tan", "exp", "log", "sqrt", "sinh", "cosh", "tanh", "sech", "abs", "asin",
    "acos", "atan", "erf", "sign", "expm1", "log1p", "arcsin", "arccos", "arctan", "ln",
    *OPERATORS, "t", "u", "pi",
))  # fmt: skip
_MEANINGS = {"t": "the time", "u": "the solution", "e": "Euler's number", "pi": "a constant"}
# One token of an expression, in which the letter pi is read as the constant.
_WORD = re.compile(r"[^\W\u03c0]+")


def numbered(ndim: int) -> tuple[str, ...]:
    """``x1 ... xd``."""
    return tuple(f"x{k + 1}" for k in range(ndim))


def objection(name: str) -> str | None:
    """Why no axis can have this name, if none can."""
    if not (name.isidentifier() and _WORD.fullmatch(name)):
        return "a name has letters, digits and underscores, no \u03c0, and starts with no digit"
    if name in _MEANINGS:
        return f"in expressions it is reserved for {_MEANINGS[name]}"
    if name in RESERVED or keyword.iskeyword(name):
        return "it is a reserved word in expressions"
    return None


def checked_names(names: Any, ndim: int) -> tuple[str, ...]:
    """One distinct name for each axis."""
    if isinstance(names, str | bytes | Mapping | Set) or not isinstance(names, Iterable):
        raise TypeError(f"names must list one name an axis, such as ['q', 'p'], got {names!r}")
    given = list(names)
    if len(given) != ndim:
        raise ValueError(f"names has {len(given)} entries, but there are {ndim} axes")
    for k, name in enumerate(given):
        if not isinstance(name, str):
            raise TypeError(f"names must be text, got {name!r}")
        reason = objection(name)
        if (counted := COUNTED.fullmatch(name)) and int(counted[1]) != k + 1:
            reason = f"x1, x2, ... always count the axes in order, and this one is x{k + 1}"
        if reason:
            raise ValueError(f"{name!r} cannot name an axis: {reason}")
        if name in given[:k]:
            raise ValueError(f"names must be distinct, but {name!r} is given twice")
    return tuple(map(str, given))
