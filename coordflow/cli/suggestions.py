"""Say which valid name a wrong one is nearest to."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


def unknown(what: str, name: str, valid: Iterable[str]) -> str:
    """The message for a `name` that is not among the `valid` ones."""
    names = {option.lower(): option for option in valid}
    text = name[:60].strip().lower()
    near = difflib.get_close_matches(text, names, 1, 0.6)
    near = near or [n for n in names if min(len(n), len(text)) > 2 and (n in text or text in n)]
    hint = f" Did you mean {names[near[0]]!r}?" if near else ""
    choices = f"Choose from: {', '.join(names.values())}." if names else "There are none."
    return f"unknown {what} {name[:60]!r}.{hint} {choices}"
