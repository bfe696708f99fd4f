"""Write a law and a start as source, in the forms that users choose between."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.everyday.formulas import WORDS, is_number, mentions
from benchmarks.everyday.starts import Profile
from coordflow.problems.arrays import Array

TEXT, POINTS, COLUMNS = "text", "points", "columns"

# The start's own error must be no part of what is judged.
_START_TOL = 1e-10


def renamed(text: str, names: Sequence[str]) -> str:
    """With the names in place of ``x1, x2, ...``."""
    return re.sub(r"\bx(\d+)\b", lambda match: names[int(match[1]) - 1], text)


def numbered(ndim: int) -> tuple[str, ...]:
    return tuple(f"x{k + 1}" for k in range(ndim))


def with_numpy(text: str) -> str:
    return re.sub(rf"(?<![.\w])({'|'.join(WORDS)})\b", r"np.\1", text)


@dataclass(frozen=True)
class Wording:
    """Formulas as `TEXT`, as functions of `POINTS`, or as functions of named `COLUMNS`."""

    form: str
    names: tuple[str, ...]
    #: The order of a function's columns, if it is not that of the axes.
    arguments: tuple[str, ...] = ()
    #: Whether a vector is a list of functions, in place of a function that returns a list.
    entrywise: bool = False

    def text(self, formula: str) -> str:
        return repr(renamed(formula, self.names))

    def function(self, body: str) -> str:
        arguments, names = list(self.arguments or self.names), self.names
        if self.form == POINTS:
            arguments, names = ["x"], [f"x[:, {k}]" for k in range(len(names))]
        elif not mentions(body, r"x\d+"):
            arguments = []
        arguments += ["t"] * mentions(body, "t")
        return f"lambda {', '.join(arguments)}: {with_numpy(renamed(body, names))}"

    def coefficient(self, entries: Array) -> str:
        """One formula, or a vector or a matrix of them."""
        entries = np.asarray(entries)
        constant = not mentions(" ".join(entries.ravel()), r"(x\d+|t)")
        if entries.ndim and not (constant or self.entrywise or self.form == TEXT):
            return self.function(str(entries.tolist()).replace("'", ""))
        if entries.ndim:
            return f"[{', '.join(map(self.coefficient, entries))}]"
        if is_number(text := str(entries)):
            return text
        return self.text(text) if constant or self.form == TEXT else self.function(text)

    def call(self, name: str, *coefficients: Array) -> str:
        return f"{name}({', '.join(map(self.coefficient, coefficients))})"

    def field(self, start: Profile, normalised: bool = False) -> str:
        """A start with a comparison stays text, as NumPy cannot chain one."""
        options = [str(list(start.bounds)), str(start.shape or 48)]
        options += [f"periodic={start.periodic}"] * any(start.periodic)
        named = self.names != numbered(len(self.names))
        options += [f"names={list(self.names)}"] * named
        keys = self.names if named else range(len(self.names))
        walls = {key: pair for key, pair in zip(keys, start.walls) if any(pair)}
        grid = f"cf.Grid({', '.join(options + [f'walls={walls}'] * bool(walls))})"
        if self.form == TEXT or "<" in start.text or not mentions(start.text, r"x\d+"):
            field = f"cf.FTTField.from_expression({self.text(start.text)}, {grid}, {_START_TOL})"
        else:
            field = f"cf.FTTField.from_function({self.function(start.text)}, {grid}, {_START_TOL})"
        return f"(u0 := {field}) / u0.integrate()" if normalised else field
