"""Moments, extremes and samples of a field, in its own coordinates y."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from coordflow.errors import warn_accuracy
from coordflow.fields import FTTField, breaks, cumulative
from coordflow.fields.axes import Axis, resample_core
from coordflow.fields.resolution import draw_nodes
from coordflow.kernels import cores as train
from coordflow.kernels.linalg import Array, Indices

# Sampling treats the density as constant on cells this much finer than the grid.
_REFINEMENT = 32
_CHUNK = 4096
# With so many more nodes, Gauss's rule integrates the highest wave times y² to roundoff.
_SPARE_NODES = 8


def require_mass(field: FTTField) -> float:
    """The integral, which statistics divide by."""
    mass = field.integrate()
    norm = field.schmidt.norm
    seen = np.abs(train.entries(field.own_cores, likely_nodes(field, 8)[0])).max()
    # The squared norm over a typical large value is about the integral of the absolute value.
    if not seen or abs(mass) <= 1e-6 * norm * (norm / seen):
        raise ValueError("the function's integral is zero or nearly so: it is not a density")
    return mass


def _right_integrals(field: FTTField) -> list[Array]:
    """Entry k is the integral of cores k onwards."""
    integrals = [np.ones(1)]
    for core, axis in zip(field.own_cores[::-1], field.grid.axes[::-1], strict=True):
        integrals.append(axis.weights @ core @ integrals[-1])
    return integrals[::-1]


def marginal_values(field: FTTField) -> list[Array]:
    """For each axis, the marginal of the normalised field at its nodes."""
    right = _right_integrals(field)
    left, result = np.ones(1) / right[0], []
    for core, axis, after in zip(field.own_cores, field.grid.axes, right[1:], strict=True):
        part = train.times_left(left[None], core)[0]
        result.append(part @ after)
        left = axis.weights @ part
    return result


@lru_cache(maxsize=128)
def moment_weights(axis: Axis, seam: float | None) -> list[Array]:
    """Weights for ``∫ y**p v`` about the axis's middle, with p = 0, 1, 2.

    With a `seam`, y runs from there over one length of the axis. Without, the axis's own rule
    serves, which on Fourier's nodes is of first order unless v vanishes at the faces.
    """
    if seam is None:
        return [axis.weights * (axis.nodes - axis.middle) ** p for p in range(3)]
    rule = breaks.cut(breaks.as_polynomial(axis), [seam])
    rule = rule.with_counts(np.add(rule.counts, _SPARE_NODES))
    y = rule.nodes - axis.middle + axis.length * (rule.nodes < seam)
    matrix = axis.interpolation_matrix(rule.nodes)
    return [axis.weights, rule.weights * y @ matrix, rule.weights * y**2 @ matrix]


def moments(
    field: FTTField, like: FTTField | None = None, seams: Mapping[int, float] | None = None
) -> tuple[Array, Array]:
    """The mean and covariance of the normalised field, in one sweep.

    A field that is `like` it, on the same grid, may stand in to tell that it is a density. A
    periodic axis is cut at its entry of `seams`, or else at its ends.
    """
    like = field if like is None else like
    require_mass(like)
    d, mass, right = field.ndim, field.integrate(), _right_integrals(field)
    middle = np.array([axis.middle for axis in field.grid.axes])
    first, second = np.zeros(d), np.zeros((d, d))
    # Row 0 has no factor so far; row 1 + i has the factor y_i.
    left = np.ones((1, 1))
    for k, (core, axis) in enumerate(zip(field.own_cores, field.grid.axes, strict=True)):
        ends = np.abs(core[:, [0, -1]]).max() > 1e-9 * np.abs(core).max()
        cut = not axis.polynomial and (axis.periodic or (ends and like.profiles[k].face > 1e-3))
        seam = (seams or {}).get(k, axis.lower if cut else None)
        plain, once, twice = (weights @ core for weights in moment_weights(axis, seam))
        closed = left @ once @ right[k + 1] / mass
        first[k], second[k, :k], second[:k, k] = closed[0], closed[1:], closed[1:]
        second[k, k] = left[0] @ twice @ right[k + 1] / mass
        left = np.vstack([left @ plain, left[0] @ once])
    return first + middle, second - np.outer(first, first)


def square_covariance(field: FTTField) -> Array:
    """The covariance of the squared field, which exists whatever the field's sign."""
    form, d = field.schmidt, field.ndim
    result, opened = np.zeros((d, d)), np.zeros((0, 1, 1))
    for k, profile in enumerate(field.profiles):
        mean, spread = profile.moments()
        y, centre = (profile.axis.nodes - mean)[:, None], form.centre(k) / form.norm
        closing = (centre * y).reshape(len(centre), -1) @ centre.reshape(len(centre), -1).T
        result[k, :k] = result[:k, k] = opened.reshape(k, closing.size) @ closing.ravel()
        result[k, k] = max(spread, 0.1 / profile.axis.bandwidth) ** 2
        if k == d - 1:
            break
        core = form.left[k]
        moved = [*(train.times_left(matrix, core) for matrix in opened), core * y]
        flat = core.reshape(-1, core.shape[2])
        opened = flat.T @ np.reshape(moved, (k + 1, *flat.shape))
    return result


def likely_nodes(field: FTTField, count: int, temper: float = 1.0) -> tuple[Indices, Array]:
    """Multi-indices drawn with the weight of the squared field, and the chance of each.

    A `temper` below 1 favours the tails. The draw is the same on every call.
    """
    return draw_nodes(field.schmidt, count, temper)


def extremes(field: FTTField) -> tuple[float, float]:
    """The lowest and highest value at the nodes: exact to two dimensions, else from a search."""
    if field.ndim <= 2:
        values = train.to_dense(field.own_cores)
        return float(values.min()), float(values.max())
    cores, starts = field.own_cores, 12
    indices = likely_nodes(field, starts, temper=0.1)[0]
    # In many dimensions, a search from the tails ends on a peak far below the highest.
    indices[0] = likely_nodes(field, 1)[0][0]
    signs = np.where(np.arange(starts) < 2, -1.0, 1.0)[:, None]
    for _ in range(2):
        right = [np.ones((starts, 1))]
        for k in range(field.ndim - 1, 0, -1):
            right.append(train.advance_rows(right[-1], cores[k].transpose(2, 1, 0), indices[:, k]))
        left = np.ones((starts, 1))
        for k, core in enumerate(cores):
            options = train.times_left(left, core)
            values = (options @ right[-1 - k][:, :, None])[:, :, 0]
            indices[:, k] = (signs * values).argmin(axis=1)
            left = options[np.arange(starts), indices[:, k]]
    return float(left.min()), float(left.max())


def require_density(field: FTTField) -> float:
    """How far a density dips below zero, over its peak. Any other function is refused."""
    mass, (low, high) = require_mass(field), extremes(field)
    cumulative.require_density(low, high, mass)
    return max(-low / high, 0.0)


class Conditionals:
    """The map from the unit cube to points of a density, through one axis after the other."""

    def __init__(self, field: FTTField) -> None:
        self._tables = []
        right = _right_integrals(field)
        for k, (core, given) in enumerate(zip(field.own_cores, field.grid.axes, strict=True)):
            axis = cumulative.integrable(given)
            core = resample_core(core, given, axis)
            edges = cumulative.spaced(axis, _REFINEMENT * axis.size)
            masses = axis.coefficients((core @ right[k + 1]).T)
            modes = axis.coefficients(core.transpose(1, 0, 2).reshape(axis.size, -1))
            self._tables.append((axis, edges, cumulative.primitives(axis, edges) @ masses, modes))

    def __call__(self, shares: Array) -> Array:
        points = np.empty(shares.shape)
        for start in range(0, len(points), _CHUNK):
            block, own = points[start : start + _CHUNK], shares[start : start + _CHUNK]
            rows = np.ones((len(block), 1))
            for k, (axis, edges, table, modes) in enumerate(self._tables):
                block[:, k] = _invert(rows, table, edges, own[:, k])
                if modes.shape[1] == rows.shape[1]:
                    # Beyond a bond of rank one, nothing depends on what came before.
                    rows = np.ones((len(block), 1))
                    continue
                slices = (axis.basis(block[:, k]) @ modes).reshape(len(block), rows.shape[1], -1)
                rows = np.einsum("mr,mrs->ms", rows, slices)
                rows /= np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
        return points


def sample(field: FTTField, count: int, seed: int | np.random.Generator) -> Array:
    """Points drawn from the field as a density."""
    rng = np.random.default_rng(seed)
    if (dip := require_density(field)) > 1e-3:
        warn_accuracy(f"the density dips to {-dip:.1e} of its peak, which biases the samples")
    return Conditionals(field)(rng.random((count, field.ndim)))


def _invert(rows: Array, table: Array, edges: Array, shares: Array) -> Array:
    """Invert each row's distribution function ``table @ row`` by bisection."""
    total = rows @ table[-1]
    target, rows = shares * np.abs(total), rows * np.sign(total)[:, None]
    low, high = np.zeros(len(rows), np.intp), np.full(len(rows), len(edges) - 1)
    for _ in range((len(edges) - 2).bit_length()):
        middle = (low + high) // 2
        below = np.einsum("mr,mr->m", rows, table[middle]) <= target
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    first, last = (np.einsum("mr,mr->m", rows, table[end]) for end in (low, high))
    within = np.clip((target - first) / np.maximum(last - first, 1e-300), 0.0, 1.0)
    return edges[low] + within * (edges[high] - edges[low])
