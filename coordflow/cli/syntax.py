"""Advice on a line that is not TOML. It is given only if following it mends the line."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Callable

from coordflow.fields.parser import parse

_QUOTED = r""""(?:[^"\\]|\\.)*"|'[^']*'"""


def failing_line(error: tomllib.TOMLDecodeError, count: int) -> int:
    """The place of the error among `count` lines, from 0."""
    place = re.search(r"at line (\d+)", str(error))
    return int(place[1]) - 1 if place else count - 1


def _replacing(pattern: str, new: Callable[[str], str]) -> Callable[[str], str]:
    """A change to the parts of a line that are in neither quotes nor a comment."""
    found = re.compile(f"{_QUOTED}|#.*|(?P<part>{pattern})")
    return lambda line: found.sub(lambda m: new(m[0]) if m["part"] else m[0], line)


def _plain_number(text: str) -> str:
    whole, _, fraction = text.replace(",", ".").partition(".")
    return f"{whole or 0}.{fraction or 0}"


def _quoted(text: str) -> str:
    """`text` in quotes, if it is words or an expression, and no value as it stands."""
    bare = text.strip()
    if re.fullmatch(r"[-+\d._,e\s]*|true|false", bare, re.IGNORECASE):
        return text
    if not re.fullmatch(r"[^\W\d][\w -]*", bare):
        try:
            parse(bare, equation=True)
        except ValueError:
            return text
    return f'"{bare}"'


_REMEDIES = {
    "Write numbers as 0.5 and 2.0, with a point and a digit on each side.": _replacing(
        r"(?<![\w.])(?:\.\d+|\d+\.(?!\d)|\d+,\d+(?![^\[]*\]))", _plain_number
    ),
    "Write true and false in small letters.": _replacing(r"(?i:\b(?:true|false)\b)", str.lower),
    "Write key = value, with an equals sign.": lambda line: re.sub(r"^(\s*\w+)\s*:", r"\1 =", line),
    "Drop the mark at the end of the line.": _replacing(r"[;,](?=\s*(?:#|$))", lambda _: ""),
    "Text and expressions go in quotes.": _replacing(
        r"""(?:\([^"#]*\)|[^][{},=#"'()])++(?![="'])""", _quoted
    ),
    "A comment starts with #.": _replacing(r"(?<!\S)(?://|%|;)", lambda _: "#"),
    "Put commas between the entries of a list.": lambda line: re.sub(
        r"""(?<=[\d"'\]])\s+(?=-?[\d"'\[])""", ", ", line
    ),
}


def advice(lines: list[str], at: int) -> str:
    """What would let a reader get past ``lines[at]``, or nothing."""
    if "\ufffd" in lines[at].partition("#")[0]:
        return "Save the file as UTF-8."
    for remedy, change in _REMEDIES.items() if len(lines[at]) <= 1000 else ():
        mended = [*lines[:at], change(lines[at]), *lines[at + 1 :]]
        try:
            tomllib.loads("\n".join(mended))
        except tomllib.TOMLDecodeError as error:
            if "at line" not in str(error) or failing_line(error, len(lines)) <= at:
                continue
        except RecursionError:
            pass  # The reader got past the error, to lists that are nested too deeply.
        return remedy
    return ""
