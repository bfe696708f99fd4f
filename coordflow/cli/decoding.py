"""Read TOML as editors and word processors save it."""

from __future__ import annotations

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from coordflow.cli.syntax import advice, failing_line

_LARGEST = 2**24
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Pasted from a page, these look like their ASCII forms but are no part of TOML.
_PASTED = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
)
_CURLY_QUOTES = str.maketrans("\u201c\u201d\u201e\u2018\u2019", '"""\'\'')


def _decoded(raw: bytes) -> str:
    if raw.startswith(b"\x89HDF"):
        raise ValueError("this is HDF5, not a problem file. For a result, use `coordflow info`")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    text = raw.decode(encoding, "replace")
    if "\0" in text:
        raise ValueError("this is not a text file")
    return re.sub("\r+\n?", lambda ends: "\n" * (1 if "\n" in ends[0] else len(ends[0])), text)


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
        raise ValueError("its lists are nested too deeply") from None


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables. Bytes of a legacy code page are refused, except in comments."""
    with open(path, "rb") as file:
        raw = file.read(_LARGEST + 1)
    if len(raw) > _LARGEST:
        raise ValueError(f"a problem file has at most {_LARGEST // 2**20} MiB")
    text = _decoded(raw).translate(_PASTED)
    # A block copied from Markdown comes with its fence. The lines keep their numbers.
    text = re.sub(r"\A(\s*)```\w*(.*)```\s*\Z", r"\1\2", text, flags=re.DOTALL)
    try:
        data = _parsed(text)
    except ValueError:
        # Only now, because curly quotes inside a title are valid and must stay as they are.
        data = _parsed(text.translate(_CURLY_QUOTES))
    if "\ufffd" in repr(data):
        lines = enumerate(text.split("\n"), 1)
        number = next((n for n, line in lines if "\ufffd" in line.partition("#")[0]), "?")
        raise ValueError(f"line {number} is not in UTF-8 or UTF-16. Save the file as UTF-8.")
    return data
