"""What is wrong with an expression. Each hint is given only where it is true of the text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NoReturn

from coordflow.errors import near_miss
from coordflow.fields.names import OPERATORS

_AXES = "The axes are x1, x2, ..."
#: A comma between digits, which may have been meant as a decimal point.
DECIMAL_COMMA = re.compile(r"(?<![\w.])([0-9]+),([0-9]+)")


def fail(text: str, problem: str) -> NoReturn:
    """Refuse the expression `text`."""
    shown = text if len(text) < 80 else text[:77] + "..."
    raise ValueError(f"in the expression {shown!r}: {problem}")


def decimal_comma(text: str) -> str:
    """A sentence on the decimal point, if the text has a comma between digits."""
    found = DECIMAL_COMMA.search(text)
    return f". For a decimal, write {found[1]}.{found[2]}, not {found[0]}" if found else ""


def unknown_value(name: str, axes: Sequence[str], constants: Sequence[str] = ()) -> str:
    """For a word that is not called, and is none of the named `axes` or the `constants`."""
    name = name[:30]
    listed = f"The axes are {', '.join(axes)}." if axes else _AXES
    if re.fullmatch(r"x_?0[0-9]*", name):
        hint = "Axes count from x1."
    elif re.fullmatch(r"X_?[1-9][0-9]*", name):
        hint = f"Did you mean {name.lower()!r}?"
    elif near := near_miss(name, (*axes, *constants)):
        hint = f"Did you mean {near!r}? {listed}"
    elif name in ("x", "y", "z") and not axes:
        hint = f"{_AXES}, unless the grid gives them names."
    else:
        hint = listed
    return f"unknown name {name!r}. {hint} If {name} is a number, give its value in parameters."


def unknown_function(name: str, functions: Sequence[str]) -> str:
    """For a word that is called, and is none of the `functions`."""
    name = name[:30]
    if name in OPERATORS:
        return f"{name} exists only in the text of a PDE, not in a coefficient or a field"
    near = near_miss(name, functions)
    hint = f"Did you mean {near!r}?" if near else f"For a product, write {name}*(...)."
    return f"unknown name {name!r}. {hint} The functions are {', '.join(functions)}."


def stray(text: str, before: str, token: str) -> str:
    """For a `token` that can neither continue nor end what stands `before` it."""
    before, token = before[:30], token[:30]
    if token == "(" or token[0].isalnum() or (token[0] in "_." and len(token) > 1):
        return f"expected an operator, found {token!r}: for a product, write {before}*{token}"
    if token == ",":
        return "a comma stands outside a function's arguments" + decimal_comma(text)
    return {
        ")": "a ')' closes nothing",
        "=": "it has an '=': give only the right-hand side, or compare with ==",
        "[": f"text has no indices. {_AXES}",
    }.get(token, f"expected an operator, found {token!r}")
