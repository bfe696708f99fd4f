"""Where a formula jumps or has a kink across an axis, and the axes whose elements end there."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import overload

import numpy as np

from coordflow.errors import limits
from coordflow.fields import bounds, summits
from coordflow.fields import expressions as ex
from coordflow.fields.axes import Axis
from coordflow.fields.expressions import Node
from coordflow.fields.polynomial import FEWEST, PolynomialAxis
from coordflow.kernels.linalg import Array

#: The lower and upper end of each physical axis.
Box = Sequence[Sequence[float]]

#: A peak or a step below this share of the box gets an element of its own, so many widths each way.
NARROW, _WIDTHS = 1 / 128, 4
# Places that are closer than this share of the axis are one.
_SAME = 1e-10
# A seam and a kink are compared at so many points, and their slopes over this share of the axis.
_SEAM_POINTS, _KINK_POINTS, _NUDGE = 8, 128, 1e-5
# Its jump is measured against the values at these shares of the period.
_BETWEEN = (np.arange(48) + 0.5) / 48
# A wave takes this many times as many polynomials as Fourier's nodes, and an element a few more.
_PER_WAVE, _MORE = math.pi / 2, 2 * FEWEST


@lru_cache(maxsize=1024)
def switches(node: Node, ndim: int) -> dict[int | None, list[Node]]:
    """The tree's `bounds.switch` trees, by the one axis that they depend on, or else under None."""
    found: dict[int | None, list[Node]] = {}
    for part in bounds.curved_parts(node):
        if (step := bounds.switch(part)) is not None and (axes := ex.variables(step, ndim)):
            alone = len(axes) == 1 and not ex.uses(step, "t")
            found.setdefault(axes[0] if alone else None, []).append(step)
    return found


@lru_cache(maxsize=1024)
def _jumps(step: Node, ndim: int, k: int, reach: float) -> list[float]:
    return bounds.Line(np.zeros(ndim), k).jumps(step, -reach, reach).tolist()


@lru_cache(maxsize=1024)
def _features(node: Node, ndim: int, reach: float) -> list[tuple[Array, Array]]:
    """The place and the widths of each smooth peak or step that lies along the axes."""
    found, corner = [], np.full(ndim, reach)
    for objective in dict.fromkeys(summits.objectives(node, smooth=True)):
        rows = ex.arguments(objective, ndim)
        if (
            np.linalg.matrix_rank(rows) == np.count_nonzero(rows.any(axis=0))
            if len(rows)
            else False
        ):
            tops = summits.highest(objective, -corner, corner)
            found += [(top, summits.widths(objective, top, reach)) for top in tops]
    return found


def _reach(box: Box) -> float:
    """A bound on the box that stays the same while that follows a solution."""
    return 4.0 ** math.ceil(math.log(np.abs(box).max(), 4))


def around_features(nodes: Iterable[Node], box: Box) -> dict[int, set[float]]:
    """For each axis, the places on either side of what is too narrow for an even grid."""
    lower, upper = np.transpose(box)
    found: dict[int, set[float]] = defaultdict(set)
    for node in nodes:
        for top, widths in _features(node, len(box), _reach(box)):
            if ((lower <= top) & (top <= upper) | np.isinf(widths)).all():
                for k in np.flatnonzero(
                    (widths < NARROW * (upper - lower)) & (widths > _SAME * (upper - lower))
                ):
                    ends = top[k] + _WIDTHS * widths[k] * np.array([-1, 1])
                    found[int(k)].update(x for x in ends.tolist() if lower[k] < x < upper[k])
    return found


def _is_rough(
    node: Node, k: int, box: Box, sides: tuple[float, float], tol: float, count: int
) -> bool:
    """Whether the value or the slope just above one place on axis k differs from that just below
    another, at any of `count` points.
    """
    lower, upper = np.transpose(box)
    points, length = (
        np.random.default_rng(0).uniform(lower, upper, (count, len(lower))),
        (upper - lower)[k],
    )
    nudges = length * np.array([1e-15, _NUDGE, 2 * _NUDGE])
    along = np.concatenate([sides[0] + nudges, sides[1] - nudges, lower[k] + _BETWEEN * length])
    points = np.tile(points, (len(along), 1, 1))
    points[..., k] = along[:, None]
    with np.errstate(all="ignore"):
        values = ex.columns([node], points.reshape(-1, len(lower)), None).reshape(len(along), -1)
        slopes = np.array([-1.5, 2, -0.5]) @ (values[:3] + values[3:6]) / _NUDGE
    size = np.abs(values).max()
    # A kink leaves the square of the error that a jump does, and differences show it less well.
    return bool(np.abs(values[0] - values[3]).max() > tol * size) or bool(
        np.abs(slopes).max() > math.sqrt(max(tol, _NUDGE**2)) * size
    )


def shows_kinks(node: Node, k: int, box: Box, found: Collection[float], tol: float) -> bool:
    """Whether a tree is rough at any of the `places` on axis k. The kink of a part may be flattened
    by the rest, as by a factor that vanishes there. A jump always counts, however narrow it is.
    """
    if any(part.args[0] in (*ex.STEPS, "where") for part in ex.walk(node) if part.op == "call"):
        return True
    sides = ((x, box[k][1] if x == box[k][0] else x) for x in found)
    return any(_is_rough(node, k, box, pair, tol, _KINK_POINTS) for pair in sides)


def places(nodes: Iterable[Node], k: int, box: Box, periodic: bool, tol: float) -> set[float]:
    """Where the trees are not smooth across axis k of a physical box. A seam is its lower end."""
    (lower, upper), d = box[k], len(box)
    found: set[float] = set()
    reach = _reach([box[k]])
    for node in nodes:
        for step in switches(node, d).get(k, ()):
            found.update(x for x in _jumps(step, d, k, reach) if lower < x < upper)
        varies = k in ex.variables(node, d) and not ex.uses(node, "u")
        if periodic and varies and _is_rough(node, k, box, (lower, upper), tol, _SEAM_POINTS):
            found.add(lower)
    return found


def as_polynomial(axis: Axis) -> PolynomialAxis:
    """An axis of polynomials that holds what `axis` does."""
    if isinstance(axis, PolynomialAxis):
        return axis
    count = math.ceil(_PER_WAVE * axis.length * axis.bandwidth / math.pi) + _MORE
    return PolynomialAxis((axis.lower, axis.upper), (count,), periodic=axis.periodic)


def common(first: Axis, second: Axis) -> PolynomialAxis:
    """An axis with the elements, the degrees and the powers of both, and the walls of the first."""
    one, two = as_polynomial(first), as_polynomial(second)
    lower = one.lower if one.walls[0] else min(one.lower, two.lower)
    upper = one.upper if one.walls[1] else max(one.upper, two.upper)
    # One polynomial follows a function across an open face, where that has vanished.
    edges = np.unique([lower, *one.edges[1:-1], *two.edges[1:-1], upper])
    edges = edges[np.append(np.diff(edges) > _SAME * (upper - lower), True)]
    counts = np.zeros(len(edges) - 1)
    for axis in (one, two):
        owners = np.searchsorted(axis.edges[1:-1], (edges[1:] + edges[:-1]) / 2)
        stretch = np.maximum(np.diff(edges) / np.diff(axis.edges)[owners], 1.0)
        counts = np.maximum(counts, np.take(axis.counts, owners) * stretch)
    (a, b), (c, d) = one.powers, two.powers
    whole = tuple(np.ceil(counts - 1e-6).astype(int).tolist())
    layout = (lower, *edges[1:]), whole, one.walls, one.periodic, (a or c, b or d)
    return PolynomialAxis(*layout, conditions=one.conditions)


@overload
def cut(axis: PolynomialAxis, at: Collection[float], more: int = ...) -> PolynomialAxis: ...
@overload
def cut(axis: Axis, at: Collection[float], more: int = ...) -> Axis: ...
def cut(axis: Axis, at: Collection[float], more: int = _MORE) -> Axis:
    """The axis with elements that end at these places, unless those are too many for it. Each has
    its share of the nodes, and so many `more`.
    """
    if not at:
        return axis
    old = as_polynomial(axis)
    edges = list(old.edges)
    for place in (place for place in at if old.lower <= place <= old.upper):
        if np.abs(np.subtract(edges, place)).min() > _SAME * old.length:
            edges.append(place)
    if len(edges) == len(old.edges):
        return old
    if len(edges) * _MORE > limits.axis_points:
        return axis
    ends = np.sort(edges)
    owners = np.searchsorted(old.edges, ends[:-1], "right") - 1
    # Gauss's nodes are even in the angle, so that says how many of them a piece inherits.
    starts, lengths = np.take(old.edges, owners), np.diff(old.edges)[owners]
    angles = [
        np.arccos((2 * (x - starts) / lengths - 1).clip(-1, 1)) for x in (ends[:-1], ends[1:])
    ]
    inherited = np.take(old.counts, owners)
    counts = np.minimum(inherited * (angles[0] - angles[1]) / 2 + more, np.maximum(inherited, more))
    counts = np.where(np.diff(ends) == lengths, inherited, counts)
    new = replace(old, edges=tuple(ends), counts=tuple(np.ceil(counts).astype(int).tolist()))
    return new.spanning(new.lower, new.upper)
