"""The orthonormal polynomials of the standard normal density, and rules that integrate them.

If the density is `cut` off so many deviations out, the nodes of its rules stay within those.
"""

from __future__ import annotations

import itertools
import math
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray

from coordflow.kernels.linalg import Array, Indices

# Random nodes are this many times as wide as the density, so that they determine high degrees.
_WIDER = 1.25
# A rule has at least so many nodes for each polynomial that it fits or integrates.
_OVERSAMPLED = 4


@cache
def exponents(ndim: int, degree: int) -> Indices:
    """``(count, ndim)``: all exponents up to a total degree, the lower degrees first."""
    chosen = (
        np.bincount(np.array(axes, np.intp), minlength=ndim)
        for total in range(degree + 1)
        for axes in itertools.combinations_with_replacement(range(ndim), total)
    )
    return np.array([*chosen], np.intp).reshape(math.comb(ndim + degree, degree), ndim)


@cache
def _recurrence(degree: int, cut: float) -> Array:
    """The b of ``b[n + 1] p[n + 1] = y p[n] - b[n] p[n - 1]``, by Stieltjes's procedure."""
    if cut == math.inf:
        return np.sqrt(np.arange(degree + 1.0))
    nodes, weights = leggauss(4 * degree + 64)
    now = np.sqrt(weights) * np.exp(-((cut * nodes) ** 2) / 4)
    before, now, result = 0 * now, now / np.linalg.norm(now), [0.0]
    for _ in range(degree):
        ahead = cut * nodes * now - result[-1] * before
        result.append(float(np.linalg.norm(ahead)))
        before, now = now, ahead / result[-1]
    return np.array(result)


def values(places: Array, degree: int, cut: float = math.inf) -> Array:
    """``(degree + 1, *places.shape)``: the polynomials of one variable."""
    result, b = np.ones((degree + 1, *places.shape)), _recurrence(degree, cut)
    for n in range(degree):
        result[n + 1] = (places * result[n] - b[n] * result[n - 1]) / b[n + 1]
    return result


def _slopes(places: Array, table: Array, cut: float) -> Array:
    """The derivatives of those `values`."""
    result, b = np.zeros(table.shape), _recurrence(len(table) - 1, cut)
    for n in range(len(table) - 1):
        result[n + 1] = (table[n] + places * result[n] - b[n] * result[n - 1]) / b[n + 1]
    return result


def products(
    points: Array, powers: Indices, along: int | None = None, cut: float = math.inf
) -> Array:
    """``(m, count)``: the polynomials with these exponents, or their slopes `along` an axis."""
    table = values(points.T, int(powers.max(initial=0)), cut)
    if along is not None:
        table[:, along] = _slopes(points[:, along], table[:, along], cut)
    return np.prod([table[own, k] for k, own in enumerate(powers.T)], axis=0).T


def _scattered(ndim: int, pairs: int) -> tuple[Array, Array]:
    """Random nodes in opposite pairs, and weights that add up to 1."""
    half = np.random.default_rng(0).standard_normal((pairs, ndim))
    # The weights of a wider density grow more uneven with every axis.
    width = 1 + (_WIDER - 1) * min(2 / ndim**0.5, 1.0)
    weights = np.tile(np.exp((half**2).sum(axis=1) * (1 - width**2) / 2), 2)
    return width * np.vstack([half, -half]), weights / weights.sum()


@cache
def gauss(ndim: int, count: int, cut: float = math.inf) -> tuple[Array, Array]:
    """The nodes and weights of Gauss's rule, with so many on each axis."""
    nodes = np.linalg.eigvalsh(np.diag(_recurrence(count - 1, cut)[1:], -1))
    weights = 1 / (values(nodes, count - 1, cut) ** 2).sum(axis=0)
    indices = np.indices((count,) * ndim).reshape(ndim, count**ndim).T
    return nodes[indices], (weights / weights.sum())[indices].prod(axis=1)


@cache
def projection(ndim: int, degree: int, cut: float) -> tuple[Array, Array, Array]:
    """Nodes, the roots of their weights, and the polynomials there times those roots.

    The nodes are more than a fit needs, so that its residual shows its error.
    """
    powers = exponents(ndim, degree)
    if (degree + 3) ** ndim <= 2 * _OVERSAMPLED * len(powers):
        nodes, weights = gauss(ndim, degree + 3, cut)
    else:
        nodes, weights = _scattered(ndim, _OVERSAMPLED * len(powers) // 2)
    return nodes, np.sqrt(weights), products(nodes, powers, cut=cut) * np.sqrt(weights)[:, None]


@cache
def cubature(ndim: int, degree: int) -> tuple[Array, Array]:
    """Nodes and weights that are exact up to this degree. On many axes a few are negative."""
    if degree == 3:
        return ndim**0.5 * np.vstack([np.eye(ndim), -np.eye(ndim)]), np.full(2 * ndim, 0.5 / ndim)
    even = (powers := exponents(ndim, degree))[powers.sum(axis=1) % 2 == 0]
    if (degree // 2 + 1) ** ndim <= _OVERSAMPLED * len(even):
        return gauss(ndim, degree // 2 + 1)
    nodes, weights = _scattered(ndim, half := _OVERSAMPLED * len(even) // 2)
    table, own = products(nodes[:half], even), 2 * weights[:half]
    missing = np.eye(len(even))[0] - own @ table
    own = own * (1 + table @ np.linalg.solve(table.T * own @ table, missing))
    return nodes, np.tile(own, 2) / 2


def pairs(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """Each row of the `first` with each of the `second`, which vary faster."""
    return np.hstack([first.repeat(len(second), axis=0), np.tile(second, (len(first), 1))])
