"""Interval arithmetic: what a formula can reach in a box, and samples that miss none of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.kernels.linalg import Array, Mask

#: The least and the greatest value in each box.
Interval = tuple[Any, Any]
TIME = Node("t")

# Rising functions, with the interval on which each is defined.
_RISING = dict.fromkeys(
    ("exp", "expm1", "sinh", "tanh", "atan", "erf", "sign", "floor", "heaviside", "min", "max"),
    (-np.inf, np.inf),
) | {"log": (0, np.inf), "sqrt": (0, np.inf), "log1p": (-1, np.inf), "asin": (-1, 1)}
_ANYTHING = -np.inf, np.inf
# Samples show a piece if its bounds are at most this many times as far apart as they are, and if
# they differ by at most one part in as many of the function's range.
_SHOWN = 4
# What a piece may hide, as a share of the function's size.
_NEGLIGIBLE = 1e-9
# More samples than this describe a run that would never end.
_MOST_SAMPLES = 2**20


def _product(first: Interval, second: Interval) -> Interval:
    corners = [a * b for a in first for b in second]
    return reduce(np.fmin, corners), reduce(np.fmax, corners)


def _size(interval: Interval) -> Interval:
    low, high = interval
    return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)


def _power(base: Interval, exponent: float) -> Interval:
    if exponent % 2 == 0:
        base = _size(base)
    elif exponent % 1:
        base = np.maximum(base[0], 0.0), np.maximum(base[1], 0.0)
    low, high = (np.asarray(end, float) ** exponent for end in base)
    if exponent > 0:
        return low, high
    pole = (base[0] <= 0) & (base[1] >= 0)
    return np.where(pole & (base[0] < 0), -np.inf, high), np.where(pole, np.inf, low)


def _passes(interval: Interval, place: float, period: float) -> Any:
    return np.floor((interval[1] - place) / period) >= (interval[0] - place) / period


def _call(name: str, first: Interval, *others: Interval) -> Interval:
    function = ex.CALLS[name]
    if name in _RISING:
        rising = zip((np.clip(end, *_RISING[name]) for end in first), *others, strict=True)
        return tuple(function(*corner) for corner in rising)
    if name in ("abs", "cosh", "sech"):
        return tuple(map(function, _size(first)))[:: -1 if name == "sech" else 1]
    if name == "acos":
        return tuple(function(np.clip(end, -1, 1)) for end in first[::-1])
    if name in ("sin", "cos"):
        ends, crest = (function(first[0]), function(first[1])), math.pi / 2 * (name == "sin")
        return (
            np.where(_passes(first, crest + math.pi, math.tau), -1.0, np.minimum(*ends)),
            np.where(_passes(first, crest, math.tau), 1.0, np.maximum(*ends)),
        )
    if name == "tan":
        pole = _passes(first, math.pi / 2, math.pi)
        return np.where(pole, -np.inf, np.tan(first[0])), np.where(pole, np.inf, np.tan(first[1]))
    if name == "atan2":
        corners = [np.arctan2(y, x) for y in first for x in others[0]]
        cut = (first[0] <= 0) & (first[1] >= 0) & (others[0][0] <= 0)
        low, high = reduce(np.minimum, corners), reduce(np.maximum, corners)
        return np.where(cut, -math.pi, low), np.where(cut, math.pi, high)
    (chosen, other), (least, most) = others, _size(first)
    return tuple(
        np.where(least > 0, a, np.where(most == 0, b, extreme(a, b)))
        for a, b, extreme in zip(chosen, other, (np.fmin, np.fmax), strict=True)
    )


def enclose(node: Node, lower: Array, upper: Array, memo: dict[Node, Interval]) -> Interval:
    """Bounds on the tree in each of ``(m, d)`` boxes. `memo` shares work, and holds the `TIME`.

    They are exact if each variable occurs once, and wider if not. A black box has none.
    """
    op, args = node
    if op == "const":
        return args[0], args[0]
    if op == "x":
        return lower[:, args[0]], upper[:, args[0]]
    if node not in memo:
        parts = [enclose(arg, lower, upper, memo) for arg in args if isinstance(arg, Node)]
        found: Interval = _ANYTHING
        if op == "linear":
            rising, falling = np.maximum(args, 0), np.minimum(args, 0)
            found = lower @ rising + upper @ falling, upper @ rising + lower @ falling
        elif op == "add":
            found = sum(low for low, _ in parts), sum(high for _, high in parts)
        elif op == "mul":
            # A factor that is written twice is a square, which has no negative values.
            distinct = dict(zip(args, parts, strict=True))
            found = reduce(_product, (_power(p, args.count(a)) for a, p in distinct.items()))
        elif op == "pow" and args[1].op == "const":
            found = _power(parts[0], args[1].args[0])
        elif op == "pow":
            found = _call("exp", _product(parts[1], _call("log", parts[0])))
        elif op == "call":
            found = _call(args[0], *parts)
        memo[node] = found
    return memo[node]


def switch(part: Node) -> Node | None:
    """A tree that jumps wherever this one has a jump or a kink of its own making, if it can."""
    name, *arguments = part.args if part.op == "call" else (None,)
    if name in ex.STEPS:
        return part
    if name in ("abs", "min", "max"):
        return ex.call("sign", ex.minus(*arguments) if arguments[1:] else arguments[0])
    return None


def curved_parts(node: Node) -> Iterator[Node]:
    """The functions and powers in a tree. Sums and products hide nothing that these show."""
    for part in dict.fromkeys(ex.walk(node)):
        if part.op in ("call", "pow") and not any(ex.uses(part, op) for op in ("user", "u")):
            yield part


class Line:
    """A line through a `point`, along an axis or, without one, in time."""

    def __init__(self, point: Array, axis: int | None = None) -> None:
        self.point, self.axis = point, axis

    def _points(self, places: Array) -> Array:
        points = np.broadcast_to(self.point, (len(places), len(self.point)))
        if self.axis is not None:
            points = np.where(np.arange(len(self.point)) == self.axis, places[:, None], points)
        return points

    def values(self, node: Node, places: Array) -> Array:
        return ex.evaluate(node, self._points(places), {TIME: places}) + np.zeros(len(places))

    def spans(self, node: Node, lower: Array, upper: Array) -> Array:
        """How far apart the bounds on each piece are."""
        low, high = enclose(node, self._points(lower), self._points(upper), {TIME: (lower, upper)})
        return high - low + np.zeros(len(lower))

    def _halved(
        self, places: Array, doubtful: Callable[[Array, Array, Array], Mask]
    ) -> tuple[Array, Array]:
        """Halve the pieces that are `doubtful`, given their ends and middles, as long as float64
        can. Returns the new places, and the upper ends of the pieces that stay so.
        """
        lower, upper, found, left = places[:-1], places[1:], [places[:0]], [places[:0]]
        finest, count = np.spacing(np.abs(places).max()), len(places)
        while len(lower) and count < _MOST_SAMPLES:
            middle = (lower + upper) / 2
            with np.errstate(all="ignore"):
                split = doubtful(lower, middle, upper)
            left.append(upper[split & (upper - lower <= finest)])
            split &= upper - lower > finest
            found.append(middle := middle[split])
            lower, upper = np.append(lower[split], middle), np.append(middle, upper[split])
            count += len(middle)
        return np.concatenate(found), np.concatenate(left)

    def samples(self, parts: Sequence[Node], places: Array) -> Array:
        """The `places`, and more until the bounds of no part leave room for anything that its
        values there do not show: no pulse, however short, and no step.
        """
        for part in parts:
            places = np.union1d(places, self._showing(part, places))
        return places

    def _showing(self, part: Node, places: Array) -> Array:
        seen = [np.inf, -np.inf]

        def doubtful(lower: Array, middle: Array, upper: Array) -> Mask:
            values = self.values(part, np.concatenate([lower, middle, upper])).reshape(3, -1)
            finite = values[np.isfinite(values)]
            seen[:] = finite.min(initial=seen[0]), finite.max(initial=seen[1])
            spread, slight = np.ptp(values, axis=0), _NEGLIGIBLE * np.abs(seen).max()
            hidden = self.spans(part, lower, upper) > _SHOWN * spread + slight
            return hidden | (spread > (seen[1] - seen[0]) / _SHOWN + slight)

        return self._halved(places, doubtful)[0]

    def jumps(self, step: Node, lower: float, upper: float) -> Array:
        """Where a tree that is constant between its jumps has them."""
        ends = np.array([lower, upper])
        places = np.sort(self._halved(ends, lambda a, _, b: self.spans(step, a, b) > 0)[1])
        # A step may take a third value on its very edge, and bounds may touch it without a jump.
        gap = 16 * np.spacing(np.abs(ends).max())
        places = places[np.diff(places, prepend=lower) > gap]
        with np.errstate(all="ignore"):
            changes = np.abs(self.values(step, places + gap) - self.values(step, places - gap))
        return places[(changes > 0) & (places < upper - gap)]
