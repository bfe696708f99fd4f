"""The regions at which a process stops.

A half-space is a wall of the box. At any other edge φ = 0, with φ > 0 outside, the process is
killed in a layer of the width ε, at the rate ``(F''/F)(φ/ε) ∇φ·D∇φ / ε²``. If the true solution is
``φ w``, that of the layer is ``ε F(φ/ε) w``, up to a residual of ``ε (F - z F') L w``. The profile
F equals z outside the layer and stays positive, which keeps the operator stable. Its residual has
no moments of the orders 0 and 1, so the error is of the order ε⁴ beyond the layer, and ε³ within.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import ndtr

from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form
from coordflow.errors import limits
from coordflow.fields import breaks, derivatives
from coordflow.fields import expressions as ex
from coordflow.fields.axes import Axis
from coordflow.fields.expressions import Node
from coordflow.kernels.linalg import Array, Mask
from coordflow.ridge.probability.regions import Logic, Region

# F is ``z Φ(z)`` plus the normal density times one more than this, whose first two coefficients
# solve the conditions on the moments.
_SHAPE = Polynomial([-0.49450383, -0.12712075, 0.15])
#: Beyond so many widths, F is z to roundoff.
CLEAR = 8.0
# Deep inside, where F is below the first of these, the rate levels off at the second.
_DEEP, STRONGEST = 1e-4, 14.0
# The width is this many times the fifth root of the accuracy, in the edge's own scale, and at most
# the second figure.
_WIDTH, _WIDEST = 1.7, 0.5
# A layer's element reaches so many widths beyond its edge.
_AROUND = 4.0
# Newton's method takes so many steps to an edge.
_NEWTON = 40
# A line is searched for edges at these distances, in widths of the cloud.
_SCAN = np.geomspace(1e-4, 1e6, 1000)
# A region is compared with a box at so many points.
_COMPARED = 2000


def _profile(z: Array, order: int) -> Array:
    """A derivative of F."""
    z, shape = np.asarray(z), _SHAPE
    for _ in range(order):
        shape = shape.deriv() - Polynomial([0, 1]) * shape
    near = z.clip(-CLEAR, CLEAR)
    bell = np.exp(-(near**2) / 2) / math.sqrt(math.tau)
    return np.asarray((z * ndtr(z) + bell, ndtr(z), bell)[order] + bell * shape(near))


def _killing(z: Array) -> Array:
    result, near = np.where(z > 0, 0.0, STRONGEST), np.abs(z) < CLEAR
    deep = _DEEP * ndtr(-z[near] - 3)
    result[near] = (_profile(z[near], 2) + STRONGEST * deep) / (_profile(z[near], 0) + deep)
    return result


def _feeding(z: Array) -> Array:
    return _profile(z, 1)


def unfolding(z: Array) -> Array:
    """What takes the layer's solution to the true one, and continues that a little way inside."""
    return np.asarray(z / _profile(np.maximum(z, -1.0), 0))


def _fed(z: Array) -> Array:
    return np.asarray(z.clip(-CLEAR) * _profile(z, 1) / (_profile(z, 0) + _DEEP * ndtr(-z - 3)))


class Target(NamedTuple):
    """A region, and the value of the function in it."""

    region: Region
    value: float

    def contains(self, points: Array) -> Mask:
        return self.region.logic.margin(self.region.margins(points)) > 0

    @property
    def is_flat(self) -> bool:
        """Whether it is bounded by planes."""
        return _normals(self.region) is not None

    def edges(self) -> list[Node]:
        """A φ for each part of the union that the region is."""

        def margin(logic: Logic) -> Node:
            if logic.op == "holds":
                return self.region.conditions[logic.parts[0]].node
            parts = [*map(margin, logic.parts)]
            if logic.op == "not":
                return ex.mul(ex.MINUS_ONE, parts[0])
            return reduce(lambda a, b: ex.call("min" if logic.op == "and" else "max", a, b), parts)

        logic = self.region.logic
        return [
            ex.mul(ex.MINUS_ONE, margin(part))
            for part in (logic.parts if logic.op == "or" else [logic])
        ]


class Slab(NamedTuple):
    """The places between `ends` along a `normal`. An end may be infinite."""

    normal: Array
    ends: tuple[float, float]


def _normals(region: Region) -> Array | None:
    """Independent directions, if each of the region's conditions depends on just one of them."""
    rows = [ex.arguments(condition.node, region.ndim) for condition in region.conditions]
    if not all(len(each) and np.linalg.matrix_rank(each) == 1 for each in rows):
        return None
    normals = distinct(np.array([each[0] for each in rows]))
    return normals if np.linalg.matrix_rank(normals) == len(normals) else None


def distinct(rows: Array) -> Array:
    """One of each direction, with a largest entry of 1."""
    rows = rows / rows[np.arange(len(rows)), np.abs(rows).round(12).argmax(axis=1)][:, None]
    return rows[np.sort(np.unique(rows.round(12) + 0.0, axis=0, return_index=True)[1])]


def slabs(target: Target, cloud: Array) -> list[Slab] | None:
    """The slabs whose common part is all that lies outside a region, if there are such."""
    from scipy.optimize import brentq

    outside, region = cloud[~target.contains(cloud)], target.region
    if (normals := _normals(region)) is None or not len(outside):
        return None
    origin, ways, found = outside[-1], np.linalg.pinv(normals).T, []
    scales = (cloud @ normals.T).std(axis=0)

    def margin(distance: float, way: Array) -> float:
        return float(region.logic.margin(region.margins((origin + distance * way)[None]))[0])

    for way, sign in itertools.product(ways * scales[:, None], (-1, 1)):
        inside = np.flatnonzero(target.contains(origin + sign * np.outer(_SCAN, way)))
        reach = (
            brentq(margin, 0, _SCAN[inside[0]], (sign * way,), 1e-15) if len(inside) else math.inf
        )
        found.append(sign * reach)
    ends, rng = np.reshape(found, (-1, 2)), np.random.default_rng(0)
    places = rng.choice([-1, 1], (_COMPARED, len(ways))) * rng.choice(
        _SCAN[200:700], (_COMPARED, len(ways))
    )
    between = ((ends[:, 0] < places) & (places < ends[:, 1])).all(axis=1)
    if (target.contains(origin + places * scales @ ways) == between).any():
        return None
    ends = (normals @ origin)[:, None] + scales[:, None] * ends
    return [Slab(normal, (lower, upper)) for normal, (lower, upper) in zip(normals, ends.tolist())]


def gradient(node: Node, points: Array, step: float) -> Array:
    slopes = [derivatives.derivative(node, unit, step) for unit in np.eye(points.shape[1])]
    return ex.columns(slopes, points, None)


def onto(edge: Node, points: Array, step: float) -> Array:
    """Where Newton's method takes the points to φ = 0, but for those that it does not."""
    units, size = points.std(axis=0) + step, np.nanstd(ex.columns([edge], points, None))
    for _ in range(_NEWTON):
        values, slopes = ex.columns([edge], points, None), gradient(edge, points, step) * units
        if not np.nanmax(np.abs(values)) > 1e-9 * size:
            break
        points = points - units * np.nan_to_num(values * slopes / (slopes**2).sum(axis=1)[:, None])
    return points[np.abs(ex.columns([edge], points, None)[:, 0]) <= 1e-6 * size]


def resolving(given: Sequence[Axis], places: Array, slopes: Array, band: float) -> list[Axis]:
    """The axes with an element around a layer that lies at these `places`, where its z has these
    `slopes`. They resolve so many radians to a unit of z.
    """
    axes = list(given)
    for k in np.flatnonzero(slopes.any(axis=0)).tolist():
        steep = float(np.quantile(np.abs(slopes[:, k]), 0.9) or np.abs(slopes[:, k]).max())
        ends = places[:, k].min() - _AROUND / steep, places[:, k].max() + _AROUND / steep
        axis, least = breaks.as_polynomial(axes[k]), (ends[1] - ends[0]) / 8
        axis = breaks.cut(
            axis, [x for x in ends if np.abs(np.subtract(axis.edges, x)).min() > least]
        )
        lower, upper = np.array(axis.edges[:-1]), np.array(axis.edges[1:])
        inside = (np.minimum(upper, ends[1]) - np.maximum(lower, ends[0]) > least) | axis.periodic
        counts = np.maximum(axis.counts, inside * (upper - lower) * band * steep / 2)
        axes[k] = axis.with_counts(counts * min(limits.axis_points / counts.sum(), 1.0))
    return axes


class Edge:
    """An edge φ = 0 of a region with this `value`, as seen from a `cloud` of a `process`."""

    def __init__(self, node: Node, value: float, process: Form, cloud: Array, step: float) -> None:
        self.node, self.value, self._step = node, value, step
        #: Points on it, and the gradients of φ there.
        self.points = onto(node, cloud, step)
        self.slopes = gradient(node, self.points, step)
        noise, pull = [], []
        for term, factor in process.linear.items():
            slopes = [derivatives.derivative(node, np.array(a), step) for a in term.directions]
            weight = ex.mul(ex.const(factor), term.weight)
            if len(slopes) == 2:
                noise.append(ex.mul(weight, *slopes))
                slopes[1] = derivatives.derivative(
                    slopes[0], np.array(term.outer[-1] if not term.inner else term.inner[0]), step
                )
            pull += [ex.mul(ex.const((-1) ** len(slopes)), weight, slopes[-1])] if slopes else []
        #: ``∇φ·D∇φ``
        self.noise = ex.add(*noise)
        at = Coefficients(process, self.points)
        self.crossing = float(np.mean(at.values(self.noise))) if len(self.points) else 0.0
        spread = float(np.nanstd(ex.columns([node], cloud, None)))
        #: The range of φ over which the edge is straight, the drift is weak and the region goes on.
        self.scale = 0.0
        if self.crossing > 0:
            inward = self.slopes / (self.slopes**2).sum(axis=1)[:, None] * spread
            lines = self.points[:32, None] - _SCAN[:450:5, None] * inward[:32, None]
            depth = -np.nanmin(ex.columns([node], lines.reshape(-1, cloud.shape[1]), None))
            bending = np.sqrt(np.mean(at.values(ex.add(*pull)) ** 2)) / self.crossing
            self.scale = float(1 / max(bending, 1 / depth, 1 / spread))

    def width(self, level: float) -> float:
        """The ε for this accuracy."""
        return self.scale * min(_WIDTH * level**0.2, _WIDEST)

    def _of(self, function: Callable[[Array], Array], width: float) -> Node:
        return Node("map", (function, ex.mul(ex.const(1 / width), self.node)))

    def rate(self, width: float) -> Node:
        return ex.mul(ex.const(width**-2), self.noise, self._of(_killing, width))

    def feeding(self, width: float) -> Node:
        """The factor on a source, which fades in the layer as the solution's slope does."""
        return self._of(_feeding, width)

    def fed(self, width: float) -> Node:
        """The same for a source that is the solution of another layer of this width."""
        return self._of(_fed, width)
