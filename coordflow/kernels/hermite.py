"""The orthonormal polynomials of the standard normal density, and rules that integrate them."""

from __future__ import annotations

import itertools
import math
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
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


def values(places: Array, degree: int) -> Array:
    """``(degree + 1, *places.shape)``: the polynomials of one variable."""
    result = np.ones((degree + 1, *places.shape))
    for n in range(degree):
        result[n + 1] = (places * result[n] - n**0.5 * result[n - 1]) / (n + 1) ** 0.5
    return result


def products(points: Array, powers: Indices, along: int | None = None) -> Array:
    """``(m, count)``: the polynomials with these exponents, or their slopes `along` an axis."""
    table = values(points.T, int(powers.max(initial=0)))
    result = np.ones((len(powers), len(points)))
    for k, own in enumerate(powers.T):
        result *= table[own - 1, k] * np.sqrt(own)[:, None] if k == along else table[own, k]
    return result.T


def _scattered(ndim: int, pairs: int) -> tuple[Array, Array]:
    """Random nodes in opposite pairs, and weights that add up to 1."""
    half = np.random.default_rng(0).standard_normal((pairs, ndim))
    # The weights of a wider density grow more uneven with every axis.
    width = 1 + (_WIDER - 1) * min(2 / ndim**0.5, 1.0)
    weights = np.tile(np.exp((half**2).sum(axis=1) * (1 - width**2) / 2), 2)
    return width * np.vstack([half, -half]), weights / weights.sum()


def _tensor(ndim: int, count: int) -> tuple[Array, Array]:
    nodes, weights = hermegauss(count)
    indices = np.indices((count,) * ndim).reshape(ndim, count**ndim).T
    return nodes[indices], (weights / weights.sum())[indices].prod(axis=1)


@cache
def projection(ndim: int, degree: int) -> tuple[Array, Array, Array]:
    """Nodes, the roots of their weights, and the polynomials there times those roots.

    The nodes are more than a fit needs, so that its residual shows its error.
    """
    powers = exponents(ndim, degree)
    if (degree + 3) ** ndim <= 2 * _OVERSAMPLED * len(powers):
        nodes, weights = _tensor(ndim, degree + 3)
    else:
        nodes, weights = _scattered(ndim, _OVERSAMPLED * len(powers) // 2)
    return nodes, np.sqrt(weights), products(nodes, powers) * np.sqrt(weights)[:, None]


@cache
def cubature(ndim: int, degree: int) -> tuple[Array, Array]:
    """Nodes and weights that are exact up to this degree. On many axes a few are negative."""
    even = (powers := exponents(ndim, degree))[powers.sum(axis=1) % 2 == 0]
    if (degree // 2 + 1) ** ndim <= _OVERSAMPLED * len(even):
        return _tensor(ndim, degree // 2 + 1)
    nodes, weights = _scattered(ndim, half := _OVERSAMPLED * len(even) // 2)
    table, own = products(nodes[:half], even), 2 * weights[:half]
    missing = np.eye(len(even))[0] - own @ table
    own = own * (1 + table @ np.linalg.solve(table.T * own @ table, missing))
    return nodes, np.tile(own, 2) / 2


def pairs(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """Each row of the `first` with each of the `second`, which vary faster."""
    return np.hstack([first.repeat(len(second), axis=0), np.tile(second, (len(first), 1))])
