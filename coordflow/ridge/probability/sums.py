"""Regions that depend on one sum of one-axis terms, through its characteristic function.

That is the density's integral against a product of one-axis waves, so it costs one sweep. A filter
makes its series converge fast wherever the density of the sum is smooth, if only there.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from coordflow.fields import FTTField
from coordflow.fields import expressions as ex
from coordflow.fields.axes import Axis, FourierAxis, geometric
from coordflow.fields.expressions import Node
from coordflow.kernels.linalg import Array
from coordflow.ridge.probability.lines import Estimate, lowest, scan, segments
from coordflow.ridge.probability.regions import Condition, Region

_SCAN = 2**12
# Gauss's rule of 24 nodes integrates a wave of this phase to roundoff.
_GAUSS, _PHASE = np.polynomial.legendre.leggauss(24), 30.0
_FEWEST_WAVES = 64
# The most waves times quadrature nodes, over all axes, in one series.
_MOST_WORK = 2**26
_CHUNK = 2**18
# The filter exp(-36 η**8) is roundoff at the last wave, and flat to order 8 at the first.
_DEPTH, _FLATNESS = 36.0, 8
# erfc is roundoff beyond this.
_FADE = 6.0
# Terms that differ from multiples of each other by this share of their range are roundoff apart.
_SAME = 1e-11
# A term is flat if it does not change over this share of its axis.
_FLAT = 1 / 256
# The weight in an error of the change before the last.
_EARLIER = 0.1
# What each axis adds to the error of a series.
_ROUNDOFF = 5e-14


def _summands(node: Node, factor: float = 1.0) -> Iterator[Node]:
    if node.op == "linear":
        yield from (ex.mul(ex.const(factor * a), Node("x", (k,))) for k, a in enumerate(node.args))
    elif node.op == "add":
        for arg in node.args:
            yield from _summands(arg, factor)
    elif node.op == "mul" and len(node.args) == 2 and node.args[0].op == "const":
        yield from _summands(node.args[1], factor * node.args[0].args[0])
    else:
        yield ex.mul(ex.const(factor), node)


def _peeled(node: Node, stand_in: Node = ex.ZERO) -> tuple[Node, Node]:
    """The smallest part that settles a node's value, and the node with a stand-in for that part."""
    varying = [arg for arg in node.args if isinstance(arg, Node) and arg.op != "const"]
    if len(varying) == 1:
        inner, outer = _peeled(varying[0], stand_in)
        return inner, Node(node.op, tuple(outer if a is varying[0] else a for a in node.args))
    return node, stand_in


def is_additive(region: Region) -> bool:
    """Whether each condition depends only on a sum of functions of one axis each."""
    parts = (part for c in region.conditions for part in _summands(_peeled(c.node)[0]))
    return region.graded and all(len(ex.variables(part, region.ndim)) <= 1 for part in parts)


class _Term:
    """The summands of one axis, less their least value."""

    def __init__(self, summands: list[Node], axis: Axis, ndim: int) -> None:
        self.axis, self.ndim, self.least = axis, ndim, 0.0
        self.condition, self.ticks = Condition(ex.add(*summands)), scan(axis, _SCAN)
        ends = self.ticks[np.clip(self(self.ticks).argmin() + np.array([[-1], [1]]), 0, _SCAN)]
        self.bottom = lowest(self, np.ones(1), ends[:1], ends[1:])[0]
        self.least = float(self(self.bottom)[0])
        self.values = self(self.ticks)

    def __call__(self, places: Array) -> Array:
        points = np.broadcast_to(places.reshape(-1, 1), (places.size, self.ndim))
        return self.condition.margin(points) - self.least

    def rule(self, wave: float, top: float) -> tuple[Array, Array, Array]:
        """Nodes, weights and values, to integrate waves where the sum can be below `top`.

        The weights fade once this term alone is above it, which shortens the range of the sum.
        """
        changes = np.abs(np.diff(np.minimum(self.values, 2 * top)))
        phases = changes * (wave + 8 * _FADE / top) + math.pi * self.axis.size / _SCAN
        total = np.concatenate([[0.0], np.cumsum(phases)])
        levels = np.linspace(0, total[-1], math.ceil(total[-1] / _PHASE) + 1)
        edges = np.union1d(np.interp(levels, total, self.ticks), self.bottom)
        half = np.diff(edges)[:, None] / 2
        nodes, weights = (edges[:-1, None] + half * (1 + _GAUSS[0])).ravel(), half * _GAUSS[1]
        values = self(nodes)
        weights = weights.ravel() * scipy.special.erfc(_FADE * (2 * values / top - 3)) / 2
        return nodes[values < 2 * top], weights[values < 2 * top], values[values < 2 * top]


def _terms(node: Node, axes: tuple[Axis, ...]) -> list[_Term]:
    groups: list[list[Node]] = [[] for _ in axes]
    for part in _summands(node):
        groups[max(ex.variables(part, len(axes)), default=0)].append(part)
    return [_Term(group, axis, len(axes)) for group, axis in zip(groups, axes, strict=True)]


def _of_sum(condition: Condition, terms: list[_Term]) -> Condition | None:
    """The condition as one on the sum of these terms, if its own sum is a multiple of that."""
    others = _terms(_peeled(condition.node)[0], tuple(term.axis for term in terms))
    own = np.concatenate([term.values for term in terms])
    starts = [other(term.bottom)[0] for term, other in zip(terms, others, strict=True)]
    theirs = np.concatenate([t.values - start for t, start in zip(others, starts, strict=True)])
    slope = own @ theirs / (own @ own)
    if np.abs(theirs - slope * own).max() > _SAME * np.ptp(theirs):
        return None
    line = ex.add(ex.const(sum(starts) + sum(t.least for t in others)), ex.linear(slope[None]))
    return condition._replace(node=_peeled(condition.node, line)[1])


def _characteristic(density: FTTField, terms: list[_Term], waves: Array, top: float) -> Any:
    """The mean of ``exp(i wave sum)`` for evenly spaced waves, or None if that is too dear."""
    count, rules = len(waves), [term.rule(waves[-1], top) for term in terms]
    if count * sum(len(rule[0]) for rule in rules) > _MOST_WORK:
        return None
    rows, axes = np.ones((count, 1), complex), density.grid.axes
    for core, axis, (nodes, weights, values) in zip(density.own_cores, axes, rules, strict=True):
        flat = core.transpose(1, 0, 2).reshape(axis.size, -1)
        narrow = flat.shape[1] <= axis.size
        table = axis.interpolate(flat if narrow else np.eye(axis.size), nodes) * weights[:, None]
        sums = np.zeros((count, table.shape[1]), complex)
        for part in np.array_split(np.arange(len(nodes)), 1 + count * len(nodes) // _CHUNK):
            sums += geometric(1.0, np.exp(1j * waves[1] * values[part]), count) @ table[part]
        slices = (sums if narrow else sums @ flat).reshape(count, len(core), -1)
        rows = np.einsum("mr,mrs->ms", rows, slices)
    return rows[:, 0]


def _series(density: FTTField, terms: list[_Term], levels: Array, signs: Array) -> Iterator[Array]:
    """Ever longer series for the masses below the `levels`, added with these `signs`."""
    top, count = float(levels.max()), _FEWEST_WAVES
    extent = sum(min(float(term.values.max()), 2 * top) for term in terms)
    # Room on both sides keeps the two ends of the sum's range apart, once it is periodic.
    start, period = -extent / 8, 1.25 * extent
    while True:
        waves: Array = 2 * math.pi / period * np.arange(count, dtype=np.float64)
        if (means := _characteristic(density, terms, waves, top)) is None:
            return
        swings = np.exp(-1j * np.outer(levels, waves[1:])) - np.exp(-1j * start * waves[1:])
        integrals = np.column_stack([levels - start, 2j * swings / waves[1:]])
        yield means * (signs @ integrals) / period
        count *= 2


def by_sum(density: FTTField, region: Region, tol: float) -> Estimate | None:
    """The mass in the region, if all its conditions are on one sum."""
    if not is_additive(region):
        return None
    terms = _terms(_peeled(region.conditions[0].node)[0], density.grid.axes)
    # A term that is flat somewhere, or undefined, gives single values of the sum a mass.
    if any(np.count_nonzero(np.diff(term.values) == 0) > _FLAT * _SCAN for term in terms):
        return None
    conditions = [c for given in region.conditions if (c := _of_sum(given, terms))]
    if len(conditions) < len(region.conditions):
        return None
    span = FourierAxis(0.0, sum(float(term.values.max()) for term in terms), 1)
    pieces = segments(conditions, np.zeros((1, 1)), 0, span, _SCAN)
    inside = 1.0 * (region.logic.margin(pieces.margins) > 0)
    if len(inside) == 1:
        return Estimate(float(inside[0]))
    values: list[float] = []
    found, earlier = [], np.zeros(0)
    for series in _series(density, terms, pieces.lower[1:], -np.diff(inside)):
        share = np.arange(len(series)) / len(series)
        values.append(inside[-1] + series.real @ np.exp(-_DEPTH * share**_FLATNESS))
        # The same waves from other nodes show the quadrature's error, as at a kink.
        noise = np.abs(series[: len(earlier)] - earlier).sum() + _ROUNDOFF * len(terms)
        changes, earlier = np.abs(np.diff(values)), series
        # Where the series dies away unfiltered, its last terms bound the rest. Elsewhere two sums
        # may agree by chance, so the change before theirs counts too.
        if len(values) > 2:
            found.append(Estimate(values[-1], 2 * changes[-1] + _EARLIER * changes[-2] + noise))
        rest = 2 * np.abs(series[share >= 0.75]).sum()
        if len(values) > 1 and rest < _EARLIER * changes[-1]:
            found.append(Estimate(inside[-1] + series.real.sum(), rest + noise))
        if any(r.error <= max(tol * r.value, 2 * _ROUNDOFF * len(terms)) for r in found):
            break
    return min(found, key=lambda result: result.error, default=None)
