"""The kinds of value that a problem file holds, each checked and brought to one form."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields
from typing import Any

from coordflow.cli.suggestions import unknown
from coordflow.fields import checks
from coordflow.fields.parser import parse, require_names
from coordflow.fields.walls import WALLS, Wall

WALL_KEYS = [each.name for each in fields(Wall)]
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
        quoted = ", without quotes" if value in ("true", "false") else ""
        raise ValueError(f"expected true or false{quoted}, got {value!r}")
    return value


def text(value: Any, parameters: Parameters) -> str:
    """Text, with each run of white space as one blank."""
    if not isinstance(value, str):
        wanted = "one piece of text" if isinstance(value, list | dict) else "text in quotes"
        raise ValueError(f"expected {wanted}, got {value!r}")
    return " ".join(value.split())


def coefficient(value: Any, parameters: Parameters) -> float | str:
    """A number, or an expression in x and t."""
    if not isinstance(value, str):
        return number(value, parameters)
    if parse(value, parameters).op == "const":
        # A name in it may be an axis's, which only the grid can tell.
        with suppress(ValueError):
            return number(value, parameters)
    return text(value, parameters)


def count(value: Any, parameters: Parameters) -> int:
    """A whole number above zero."""
    return checks.count(integer(value, parameters), "it")


def positive(value: Any, parameters: Parameters) -> float:
    """A number above zero."""
    return checks.positive(number(value, parameters), "it")


def level(value: Any, parameters: Parameters) -> float:
    """The level of a quantile."""
    if not 0 < (result := number(value, parameters)) < 1:
        raise ValueError(f"a quantile's level must lie between 0 and 1, got {result:g}")
    return result


def listed(read: Reader) -> Reader:
    """The reader of a list, in which a single value needs no brackets."""
    return lambda value, parameters: [
        read(item, parameters) for item in (value if isinstance(value, list) else [value])
    ]


def by_axis(read: Reader, example: str) -> Reader:
    """The reader of a table with an entry for some of the axes."""

    def table(value: Any, parameters: Parameters) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise ValueError(f"expected a table by axis, such as {example}, got {value!r}")
        return {axis.strip(): read(entry, parameters) for axis, entry in value.items()}

    return table


def _wall(value: Any, parameters: Parameters) -> str | dict[str, float | str] | None:
    if isinstance(value, dict):
        if strangers := [key for key in value if key not in WALL_KEYS]:
            raise ValueError(unknown("entry of a wall", strangers[0], WALL_KEYS))
        entries = {key: coefficient(entry, parameters) for key, entry in value.items()}
        return Wall(**entries).given
    if value is False or text(value, parameters).lower() == "none":
        return None
    word = choice("wall", (*WALLS, "open"))(value, parameters)
    return None if word == "open" else word


def walls(value: Any, parameters: Parameters) -> Any:
    """One word for every face, or by axis a wall or a pair. A wall is a word or a table, and TOML's
    None is ``"open"``.
    """
    if isinstance(value, str) or value is False:
        return _wall(value, parameters)
    if (
        isinstance(value, dict)
        and value
        and all(
            key in WALL_KEYS and isinstance(x, int | float) and x is not False
            for key, x in value.items()
        )
    ):
        raise ValueError(
            f"a wall's table goes under its axis, as in {{x1 = {{{next(iter(value))} = 1}}}}"
        )
    return by_axis(each(_wall), '{x1 = ["reflecting", {value = 1}]}')(value, parameters)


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
    """The reader of one of `options`, whatever its capitals, accents, hyphens and underscores."""

    def plain(name: str) -> str:
        letters = unicodedata.normalize("NFD", name.lower())
        return "".join(c for c in letters if c not in "-_ " and not unicodedata.combining(c))

    names = {plain(option): option for option in options}

    def chosen(value: Any, parameters: Parameters) -> str:
        if plain(text(value, parameters)) not in names:
            raise ValueError(unknown(what, value, names.values()))
        return names[plain(text(value, parameters))]

    return chosen
