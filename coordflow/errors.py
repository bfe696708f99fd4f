"""What coordflow raises and warns, and the limits past which it refuses."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

# Decorators such as the BLAS thread limit put contextlib between the user and the package.
_INSIDE = (os.path.dirname(__file__) + os.sep, contextmanager.__code__.co_filename)


class CoordflowError(RuntimeError):
    """A computation cannot go on.

    From a solver, ``solution`` holds the run so far. If a result is far off, it holds that.
    """

    solution: Any = None


class NotFiniteError(CoordflowError):
    """A tensor operation overflowed."""


class Unsuited(Exception):
    """One way to solve a step does not serve it, or another costs less. It never reaches a user."""


class OutOfReach(CoordflowError, ValueError):
    """A function of the start was asked for its value where that is not known."""


class AmbiguousWall(CoordflowError, ValueError):
    """A wall's word is bad input, but that shows only once the solution reaches it."""


class AccuracyWarning(UserWarning):
    """A result is in doubt. The message names the cause and what to change."""


@dataclass(slots=True)
class Limits:
    """Sizes past which coordflow refuses. Assign to ``cf.limits`` attributes to change them."""

    #: The largest rank that a sum, a product or a cross approximation may reach.
    rank: int = 500
    #: Bytes in one tensor train, or in the work arrays of one operation.
    memory: int = 4 * 2**30
    #: Entries in one dense array.
    dense_size: int = 2**27
    #: Points to which a moving box may refine one axis.
    axis_points: int = 1024
    #: Characters in one expression.
    expression_length: int = 20_000
    #: Levels of nesting in one expression.
    expression_depth: int = 60


limits = Limits()


_held: ContextVar[list[str] | None] = ContextVar("coordflow_doubts", default=None)


@contextmanager
def held_doubts() -> Iterator[list[str]]:
    """Collect this thread's accuracy warnings instead of giving them, during a trial."""
    doubts: list[str] = []
    token = _held.set(doubts)
    try:
        yield doubts
    finally:
        _held.reset(token)


def is_far_off(error: float, tol: float) -> bool:
    """Whether a result with this estimated error is refused, and not merely doubted."""
    return error > max(1e-2, 100 * tol)


class _FarOff(str):
    """A doubt about a result that `is_far_off`."""


def judged(message: str, error: float, tol: float) -> str:
    """The message for `warn_accuracy`, about a result with this estimated relative error."""
    return _FarOff(message) if is_far_off(error, tol) else message


def warn_accuracy(message: str, result: Any = None) -> None:
    """Give an AccuracyWarning that points at the first caller outside the package.

    If the message is `judged` far off, an error takes its place, and carries the `result`.
    """
    if (doubts := _held.get()) is not None:
        doubts.append(message)
    elif isinstance(message, _FarOff):
        refusal = CoordflowError(str(message))
        if result is not None:
            refusal.solution = result
            refusal.add_note("The doubtful result is this error's .solution")
        raise refusal
    else:
        warn_always(message)


def warn_always(message: str) -> None:
    """As `warn_accuracy`, for a doubt about the input, which no trial may hold back."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_INSIDE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def _slips(first: str, second: str) -> int:
    """How many letters must be added, dropped, changed or swapped to turn one into the other."""
    rows = [list(range(len(second) + 1))]
    for i, a in enumerate(first, 1):
        above, row = rows[-1], [i]
        for j, b in enumerate(second, 1):
            best = min(above[j] + 1, row[-1] + 1, above[j - 1] + (a != b))
            if i > 1 and j > 1 and (a, b) == (second[j - 2], first[i - 2]):
                best = min(best, rows[-2][j - 2] + 1)
            row.append(best)
        rows.append(row)
    return rows[-1][-1]


def near_miss(word: str, options: Iterable[str]) -> str | None:
    """The option that `word` is a mistyping of, if any: at most one slip in four letters.

    A shorter word differs from many by one letter, so it must have the option's own letters.
    """

    def plain(text: str) -> str:
        return text[:60].lower().translate(str.maketrans("", "", " _-"))

    typed = plain(word)
    found: list[tuple[int, bool, int, str]] = []
    for option in options:
        meant = plain(option)
        slips, same_letters = _slips(typed, meant), set(typed) == set(meant)
        if slips <= max(min(max(len(typed), len(meant)) // 4, 2), same_letters):
            found.append((slips, not same_letters, len(found), option))
    return min(found)[-1] if found else None


def require_memory(entries: int, what: str) -> None:
    """Refuse before `entries` float64 numbers are allocated, if they exceed the limit."""
    if 8 * entries > limits.memory:
        raise CoordflowError(
            f"{what} needs {8 * entries / 2**30:.3g} GiB, over the limit of "
            f"{limits.memory / 2**30:.3g} GiB. Loosen tol, reduce the rank first, "
            "or raise cf.limits.memory."
        )


def rank_limit_error(what: str) -> CoordflowError:
    """The error for an operation whose result does not fit the rank limit."""
    return CoordflowError(
        f"{what} needs a rank above the limit of {limits.rank}. Loosen tol, give max_rank, "
        "choose a better frame with cf.reduce_rank, or raise cf.limits.rank."
    )
