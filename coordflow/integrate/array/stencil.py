"""Finite differences on the same nodes: a sparse matrix, whose inverse preconditions long steps."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np
import scipy

from coordflow.discretize.nodal.equation import NodalEquation
from coordflow.discretize.nodal.groups import Orders
from coordflow.kernels.krylov import Product
from coordflow.kernels.linalg import Array
from coordflow.kernels.radau import Complex

_SECOND, _CENTRAL = [1.0, -2.0, 1.0], [-0.5, 0.0, 0.5]
_FORWARD, _BACKWARD = [0.0, -1.0, 1.0], [-1.0, 1.0, 0.0]
# Pivots stay on the diagonal unless they are smaller than this share of their column's largest.
_PIVOTING = 0.01


def _taps(
    own: tuple[int, ...], other: tuple[int, ...], side: list[float], cells: list[float]
) -> Iterator[tuple[Array, float]]:
    """The offsets and the weights of the `own` derivatives. An odd one is taken to one `side` if
    the `other` derivatives have one too, so that the pair sees the shortest wave.
    """
    lines = []
    for k, cell in enumerate(cells):
        pairs, odd = divmod(own.count(k), 2)
        parts = [_SECOND] * pairs + [side if other.count(k) % 2 else _CENTRAL] * odd
        weights = reduce(np.convolve, parts, np.ones(1)) / cell ** own.count(k)
        lines.append([(j - len(parts), weight) for j, weight in enumerate(weights) if weight])
    for choice in itertools.product(*lines):
        yield np.array([j for j, _ in choice]), math.prod(weight for _, weight in choice)


def _terms(equation: NodalEquation, cells: list[float]) -> Iterator[tuple[Orders, Array]]:
    """The terms, and the diffusion that turns central differences upwind where the flow is fast."""
    yield from ((orders, each[len(each) // 2]) for orders, each in equation.groups.items())
    yield Orders(), -equation.seam_loss[0]
    for k, (cell, own) in enumerate(zip(cells, equation.diffusions, strict=True)):
        yield Orders((k, k)), np.hypot(equation.speeds[k] * cell / 2, own) - own


def _matrix(equation: NodalEquation, factors: Array) -> scipy.sparse.csc_matrix:
    """The equation at its middle stage, after these `factors` at the nodes."""
    shape, axes = equation.grid.shape, [*range(equation.grid.ndim)]
    cells = [float(axis.weights[0]) for axis in equation.grid.axes]
    bands: dict[tuple[int, ...], Array] = defaultdict(lambda: np.zeros(shape))
    for (outer, inner), values in _terms(equation, cells):
        for near, weight in _taps(outer, inner, _FORWARD, cells):
            moved = weight * np.roll(np.broadcast_to(values, shape), (-near).tolist(), axes)
            for far, factor in _taps(inner, outer, _BACKWARD, cells):
                bands[tuple(near + far)] += factor * moved
    nodes = np.arange(len(factors))
    columns = np.ravel([np.roll(nodes.reshape(shape), np.negative(j), axes) for j in bands])
    entries = np.ravel([*bands.values()]) * factors[columns]
    return scipy.sparse.csc_matrix((entries, (np.tile(nodes, len(bands)), columns)))


def _inverse(matrix: scipy.sparse.csc_matrix, z: complex) -> Callable[[Any], Any]:
    shifted = scipy.sparse.identity(matrix.shape[0], format="csc") - z * matrix
    return scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", _PIVOTING).solve


def resolvent(equation: NodalEquation, factors: Array, z: float) -> Product:
    """Roughly ``(1 - z A)⁻¹``, where A is the equation after these `factors` at the nodes."""
    return _inverse(_matrix(equation, factors), z)


def resolvents(
    equation: NodalEquation, factors: Array, shifts: Complex
) -> Callable[[Complex], Complex]:
    """The same for one z in each row, of which the first is real, as its row is."""
    matrix = _matrix(equation, factors)
    first, *others = (_inverse(matrix, z) for z in (shifts[0].real, *shifts[1:]))
    return lambda rows: np.array(
        [first(rows[0].real), *(solve(row) for solve, row in zip(others, rows[1:], strict=True))]
    )
