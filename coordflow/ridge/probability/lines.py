"""Where lines along one axis enter and leave the conditions of a region."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from coordflow.fields.axes import Axis
from coordflow.fields.cumulative import spaced
from coordflow.kernels.linalg import Array, Indices
from coordflow.ridge.probability.regions import Condition

# A bracket is cut into this many parts at once, this many times: from a scan's cell to roundoff.
_PARTS, _CUTS = 16, 11
# A search for a minimum shrinks by this factor, this many times.
_SHRINK, _ZOOMS = 4, 16
# A margin may reach zero between scanned points if it is below this many times its change there.
_DIP = 8.0
# Scans stay this share of the axis inside its faces, where a coordinate wraps or a root ends.
_INSET = 1e-14


class Estimate(NamedTuple):
    """A probability, and the error of the method that gave it."""

    value: float
    error: float = 0.0


class Segments(NamedTuple):
    """Pieces of lines, in order, and the ``(conditions, pieces)`` margins in their middles."""

    line: Indices
    lower: Array
    upper: Array
    margins: Array


def scan(axis: Axis, count: int) -> Array:
    """The points at which to look at an axis."""
    inset = _INSET * max(axis.length, abs(axis.middle))
    return np.clip(spaced(axis, count), axis.lower + inset, axis.upper - inset)


def lowest(f: Callable[[Array], Array], signs: Array, lower: Array, upper: Array) -> Array:
    """A minimum of ``sign * f`` in each of ``(m, d)`` small boxes, which may lie at a kink."""
    count, ndim = lower.shape
    moving = np.flatnonzero((upper > lower).any(axis=0))
    offsets = np.zeros(((2 * _SHRINK + 1) ** len(moving), ndim))
    ticks = np.linspace(-1, 1, 2 * _SHRINK + 1)
    offsets[:, moving] = list(itertools.product(ticks, repeat=len(moving)))
    best, reach = (lower + upper) / 2, (upper - lower) / 2
    for _ in range(_ZOOMS if count else 0):
        tried = np.clip(best[:, None] + reach[:, None] * offsets, lower[:, None], upper[:, None])
        values = signs[:, None] * f(tried.reshape(-1, ndim)).reshape(count, -1)
        best, reach = tried[np.arange(count), values.argmin(axis=1)], reach / _SHRINK
    return best


def dips(margins: Array, axes: Sequence[int]) -> tuple[Indices, ...]:
    """Where scanned margins keep their sign along `axes`, but may lose it between the points."""
    size, inside = np.abs(margins), margins > 0
    found, highest = np.ones(size.shape, bool), size
    for k, step in itertools.product(axes, (-1, 1)):
        places = np.clip(np.arange(size.shape[k]) + step, 0, size.shape[k] - 1)
        beside = size.take(places, k)
        found &= (size <= beside) & (inside == inside.take(places, k))
        highest = np.maximum(highest, beside)
    return np.nonzero(found & (size < _DIP * (highest - size)))


def _on_lines(bases: Array, k: int, places: Array) -> Array:
    """The points of ``(m, d)`` lines at ``(m, count)`` places along axis k, as one list."""
    points = np.repeat(bases, places.shape[1], axis=0)
    points[:, k] = places.ravel()
    return points


def _crossings(condition: Condition, bases: Array, k: int, ticks: Array) -> tuple[Indices, Array]:
    """The line and the place of each change of a condition."""
    every = np.broadcast_to(ticks, (len(bases), len(ticks)))
    margins = condition.margin(_on_lines(bases, k, every)).reshape(every.shape)
    line, cell = np.nonzero(np.diff(margins > 0, axis=1))
    low, high = ticks[cell], ticks[cell + 1]
    near, middle = dips(margins, [1])
    if len(near):
        ends = [ticks[np.clip(middle + step, 0, len(ticks) - 1)] for step in (-1, 1)]
        signs = np.sign(margins[near, middle])
        boxes = [_on_lines(bases[near], k, end[:, None]) for end in ends]
        best = lowest(condition.margin, signs, *boxes)
        through = signs * condition.margin(best) < 0
        line = np.concatenate([line, near[through], near[through]])
        low = np.concatenate([low, ends[0][through], best[through, k]])
        high = np.concatenate([high, best[through, k], ends[1][through]])
    rows = np.arange(len(line))
    for _ in range(_CUTS if len(line) else 0):
        places = np.linspace(low, high, _PARTS + 1, axis=1)
        inside = condition.margin(_on_lines(bases[line], k, places)).reshape(places.shape) > 0
        first = np.diff(inside, axis=1).argmax(axis=1)
        low, high = places[rows, first], places[rows, first + 1]
    return line, (low + high) / 2


def segments(
    conditions: Sequence[Condition], bases: Array, k: int, axis: Axis, count: int
) -> Segments:
    """The lines along axis k through `bases`, cut where a scan of `count` cells finds changes."""
    every, ticks = np.arange(len(bases)), scan(axis, count)
    found = [_crossings(condition, bases, k, ticks) for condition in conditions]
    found += [(every, np.full(len(bases), face)) for face in (axis.lower, axis.upper)]
    lines, places = (np.concatenate(part) for part in zip(*found, strict=True))
    order = np.lexsort((places, lines))
    lines, places = lines[order], places[order]
    starts = np.flatnonzero((np.diff(lines) == 0) & (np.diff(places) > _INSET * axis.length))
    line, lower, upper = lines[starts], places[starts], places[starts + 1]
    middles = _on_lines(bases[line], k, (lower + upper)[:, None] / 2)
    return Segments(line, lower, upper, np.array([c.margin(middles) for c in conditions]))
