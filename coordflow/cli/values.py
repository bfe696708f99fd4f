"""The kinds of value that a problem file holds, each checked and brought to one form."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from coordflow.cli.suggestions import unknown
from coordflow.fields import checks
from coordflow.fields.parser import parse, require_names

Parameters = Mapping[str, float]
Reader = Callable[[Any, Parameters], Any]


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of the message for bad input."""
    try:
        yield
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{place}: {error}") from error


def number(value: Any, parameters: Parameters) -> float:
    """A number, or a constant expression such as ``"2*pi"``."""
    if isinstance(value, str):
        node = parse(value, parameters)
        require_names(node)
        if node.op != "const":
            raise ValueError(f"{value!r} must be a constant, without x or t")
        return node.args[0]
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"expected a number, got {value!r}")
    return checks.real_number(value, "it")


def integer(value: Any, parameters: Parameters) -> int:
    """A whole number."""
    result = number(value, parameters)
    if not result.is_integer():
        raise ValueError(f"expected a whole number, got {value!r}")
    return int(result)


def threshold(value: Any, parameters: Parameters) -> float | None:
    """A number, or ``false`` or ``inf`` for none."""
    return None if value is False or value == float("inf") else number(value, parameters)


def flag(value: Any, parameters: Parameters) -> bool:
    """``true`` or ``false``."""
    if not isinstance(value, bool):
        raise ValueError(f"expected true or false, without quotes, got {value!r}")
    return value


def text(value: Any, parameters: Parameters) -> str:
    """Text, with each run of white space as one blank."""
    if not isinstance(value, str):
        raise ValueError(f"expected text in quotes, got {value!r}")
    return " ".join(value.split())


def coefficient(value: Any, parameters: Parameters) -> float | str:
    """A number, or an expression in x and t."""
    if isinstance(value, str) and parse(value, parameters).op != "const":
        return text(value, parameters)
    return number(value, parameters)


def each(read: Reader, depth: int = 1) -> Reader:
    """The reader of one value, or of lists of them nested at most `depth` deep."""

    def nested(value: Any, parameters: Parameters) -> Any:
        if isinstance(value, list) and depth:
            return [each(read, depth - 1)(item, parameters) for item in value]
        return read(value, parameters)

    return nested


def vector_field(value: Any, parameters: Parameters) -> Any:
    """One coefficient an axis, or a matrix of constants."""
    matrix = isinstance(value, list) and any(isinstance(row, list) for row in value)
    return (each(number, 2) if matrix else each(coefficient))(value, parameters)


def choice(what: str, options: Iterable[str]) -> Reader:
    """The reader of one of `options`, whatever its capitals, hyphens and underscores."""

    def plain(name: str) -> str:
        return "".join(c for c in name.lower() if c not in "-_ ")

    names = {plain(option): option for option in options}

    def chosen(value: Any, parameters: Parameters) -> str:
        if plain(text(value, parameters)) not in names:
            raise ValueError(unknown(what, value, names.values()))
        return names[plain(text(value, parameters))]

    return chosen
