"""Expressions as text that coordflow and NumPy both read, each with its own evaluator."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np

from coordflow.problems.arrays import Array

#: The names from NumPy that a formula may use.
WORDS = ("exp", "sin", "cos", "tanh", "sqrt", "sign", "where", "pi")
_NAMES = {name: getattr(np, name) for name in WORDS}


@lru_cache(maxsize=1024)
def _compiled(text: str) -> CodeType:
    return compile(text, "<formula>", "eval")


def evaluate(text: str, axes: Iterable[Array] = (), **names: Any) -> Array:
    """One of this package's own formulas, with ``x1, x2, ...`` standing for the `axes`."""
    coordinates = {f"x{i}": x for i, x in enumerate(axes, 1)}
    return np.asarray(eval(_compiled(text), _NAMES, coordinates | names), dtype=float)


def columns(texts: Sequence[str], points: Array, **names: Any) -> Array:
    """Several formulas at (m, d) points, as (m, len(texts))."""
    values = np.empty((len(points), len(texts)))
    for column, text in zip(values.T, texts):
        column[:] = evaluate(text, points.T, **names)
    return values


def mentions(text: str, name: str) -> bool:
    return re.search(rf"\b{name}\b", text) is not None


def is_number(text: str) -> bool:
    return re.fullmatch(r"-?[\d.]+(e[+-]\d+)?", text) is not None


def short(value: float) -> float:
    """Three digits, as a person would type them."""
    return float(f"{value:.3g}")


def grouped(text: str) -> str:
    """The text, in parentheses if it is a sum or starts with a sign."""
    outside = text
    while "(" in outside:
        outside = re.sub(r"\([^()]*\)", "", outside)
    return f"({text})" if re.search(r"^-| [+-] ", outside) else text


def tidy(text: str) -> str:
    """The text without doubled parentheses."""
    return re.sub(r"\(\(([^()]*)\)\)", r"(\1)", text)


def total(*texts: str) -> str:
    """The sum of the texts, without those that are zero."""
    return " + ".join(text for text in texts if text != "0").replace("+ -", "- ") or "0"


def times(factor: float, text: str = "1") -> str:
    """The product, with the factor cut to three digits."""
    factor = short(factor)
    if factor == 0 or text == "0":
        return "0"
    if text == "1":
        return f"{factor:g}"
    return text if factor == 1 else f"{factor:g}*{grouped(text)}"


def combination(factors: Iterable[float], texts: Iterable[str]) -> str:
    return total(*map(times, factors, texts))
