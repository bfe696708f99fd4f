"""Say which valid name a wrong one was meant to be, where that is clear."""

from __future__ import annotations

from collections.abc import Iterable

from coordflow.errors import near_miss

# What other programs call the same thing.
_ELSEWHERE = {
    "tol": ("tolerance", "rtol"),
    "covariance": ("cov", "variance"),
    "t_start": ("t0", "start"),
    "t_end": ("t_final", "t_max", "end"),
    "parameters": ("params", "constants"),
}


def unknown(what: str, name: str, valid: Iterable[str]) -> str:
    """The message for a `name` that is not among the `valid` ones."""
    names = list(valid)
    meanings = {option: option for option in names}
    for option in names:
        for other in _ELSEWHERE.get(option.lstrip("-").replace("-", "_"), ()):
            meanings.setdefault(other, option)
    near = near_miss(name.strip(), meanings)
    begun = [option for option in names if option.startswith(name) and len(name.strip("-")) > 2]
    near = near or (begun[0] if len(begun) == 1 else None)
    hint = f" Did you mean {meanings[near]!r}?" if near else ""
    choices = f"Choose from: {', '.join(names)}." if names else "There are none."
    return f"unknown {what} {name[:60]!r}.{hint} {choices}"
