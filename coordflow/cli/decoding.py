"""Read TOML as editors and word processors save it."""

from __future__ import annotations

import io
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from coordflow.cli.syntax import advice, failing_line

_LARGEST = 2**24
_DEEPEST = 20
_TOO_DEEP = "its lists or tables are nested too deeply"
# Pasted from a page, these look like their ASCII forms but are no part of TOML.
_PASTED = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
)
_CURLY_QUOTES = str.maketrans("\u201c\u201d\u201e\u2018\u2019", '"""\'\'')
# Plain quotes around a whole key or value. Curly quotes in there are text, as in a title.
_STRING = re.compile(
    r"""(?<!\\)((?>"{3}(?s:\\.|[^\\])*?"{3,5}|'{3}(?s:.)*?'{3,5}|"(?:\\.|[^\\"\n])*"|'[^'\n]*'))"""
    r"(?=[ \t]*(?:[]},=.#\n]|\Z))"
)


def _plain(text: str) -> str:
    """`text` without what pasting has brought in. The lines keep their numbers."""
    # A block copied from Markdown comes with its fence.
    text = re.sub(r"\A(\s*)```\w*(.*)```\s*\Z", r"\1\2", text, flags=re.DOTALL)
    parts = _STRING.split(text)
    parts[::2] = [between.translate(_CURLY_QUOTES) for between in parts[::2]]
    return "".join(parts)


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        lines = text.split("\n")
        at = failing_line(error, len(lines))
        twice = re.match("Cannot (overwrite a value|declare .* twice)", str(error))
        hint = "Each key and section may be given only once." if twice else advice(lines, at)
        message = f"this is not valid TOML. {error}: {lines[at].strip()[:80]!r}. {hint}"
        raise ValueError(message.rstrip()) from None
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None


def _require_shallow(value: Any, room: int = _DEEPEST) -> None:
    """Dotted keys nest without limit, and such a value could not even be shown in a message."""
    if room < 0:
        raise ValueError(_TOO_DEEP)
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _require_shallow(item, room - 1)


def decoded(raw: bytes) -> str:
    """A file's text. JSON has the same encodings: UTF-8, 16 or 32, with or without a mark."""
    return (
        io.TextIOWrapper(io.BytesIO(raw), json.detect_encoding(raw), "replace")
        .read()
        .translate(_PASTED)
    )


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables. Bytes of a legacy code page are refused, except in comments."""
    with open(path, "rb") as file:
        raw = file.read(_LARGEST + 1)
    if len(raw) > _LARGEST:
        raise ValueError(f"a problem file has at most {_LARGEST // 2**20} MiB")
    if raw.startswith(b"\x89HDF"):
        raise ValueError("this is HDF5, not a problem file. For a result, use `coordflow info`")
    text = _plain(decoded(raw))
    if "\0" in text:
        raise ValueError("this is not a text file")
    data = _parsed(text)
    _require_shallow(data)
    if "\ufffd" in repr(data):
        lines = enumerate(text.split("\n"), 1)
        number = next((n for n, line in lines if "\ufffd" in line.partition("#")[0]), "?")
        raise ValueError(f"line {number} is not in UTF-8 or UTF-16. Save the file as UTF-8.")
    return data
