"""Walls, and the polynomial axis that carries them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from coordflow.errors import require_memory
from coordflow.fields import checks
from coordflow.fields.axes import OPEN, Axis, Walls
from coordflow.kernels.linalg import Array

REFLECTING, ABSORBING = "reflecting", "absorbing"
#: The faces of an axis, in the order of every pair.
SIDES = ("lower", "upper")


def _pair(value: Any) -> Walls:
    words = (value, value) if value is None or isinstance(value, str) else value
    if not isinstance(words, list | tuple) or len(words) != 2:
        raise ValueError(
            f"an axis takes one kind of wall, or a pair for its lower and upper face, got {value!r}"
        )
    for word in words:
        if word is not None:
            checks.one_of(word, (REFLECTING, ABSORBING), "wall")
    return words[0], words[1]


def checked_walls(walls: Any, ndim: int, index: Callable[[Any], int]) -> list[Walls]:
    """Each axis's pair, from one word or from a mapping whose keys `index` reads."""
    if walls is None or isinstance(walls, str):
        return [_pair(walls)] * ndim
    if not isinstance(walls, Mapping):
        raise TypeError(
            "walls must be one word for every face, or a mapping from an axis to a word or a pair, "
            f"such as {{0: ('reflecting', 'absorbing')}}, got {walls!r}"
        )
    pairs = {index(key): _pair(value) for key, value in walls.items()}
    if len(pairs) < len(walls):
        raise ValueError(f"walls names an axis twice: {list(walls)}")
    return [pairs.get(k, OPEN) for k in range(ndim)]


def folded(points: Array, axes: Sequence[Axis]) -> Array:
    """Mirror ``(..., d)`` points that lie beyond a wall back into the box, in place."""
    for k, axis in enumerate(axes):
        if axis.walled:
            x = points[..., k]
            beyond = (x < axis.lower) & bool(axis.walls[0]) | (x > axis.upper) & bool(axis.walls[1])
            mirrored = axis.upper - np.abs((x - axis.lower) % (2 * axis.length) - axis.length)
            points[..., k] = np.where(beyond, mirrored, x)
    return points


def _polynomials(points: Array, count: int) -> Array:
    """The first `count` Legendre polynomials, orthonormal on [-1, 1]: ``(m, count)``."""
    return legendre.legvander(points, count - 1) * np.sqrt(np.arange(count) + 0.5)


@lru_cache(maxsize=64)
def _rule(size: int) -> tuple[Array, Array, Array]:
    """Gauss's nodes and weights on [-1, 1], and the matrix from values to coefficients."""
    from scipy.special import roots_legendre

    require_memory(3 * size * size, "an axis with walls")
    nodes = roots_legendre(size)[0]
    table = _polynomials(nodes, size)
    weights = 1 / np.sum(table**2, axis=1)
    return nodes, weights, table.T * weights


@lru_cache(maxsize=64)
def _unit_derivative(size: int, order: int) -> Array:
    analysis, degrees = _rule(size)[2], np.arange(size)
    gaps, norms = degrees - degrees[:, None], np.sqrt(2 * degrees + 1)
    modal = np.outer(norms, norms) * ((gaps > 0) & (gaps % 2 == 1))
    return analysis.T / _rule(size)[1][:, None] @ np.linalg.matrix_power(modal, order) @ analysis


@lru_cache(maxsize=64)
def _at_faces(size: int) -> Array:
    return checks.frozen(_polynomials(np.array([-1.0, 1.0]), size) @ _rule(size)[2])


@dataclass(frozen=True)
class WalledAxis(Axis):
    """`size` Gauss-Legendre nodes on ``[lower, upper]``, with a wall at one face or both.

    It holds any polynomial: the walls bind only a solver. At a face without one the function must
    vanish. It is zero outside.
    """

    lower: float
    upper: float
    size: int
    walls: Walls = (REFLECTING, REFLECTING)

    def __post_init__(self) -> None:
        object.__setattr__(self, "lower", checks.real_number(self.lower, "a lower bound"))
        object.__setattr__(self, "upper", checks.real_number(self.upper, "an upper bound"))
        object.__setattr__(self, "size", checks.count(self.size, "the number of points", 4))
        object.__setattr__(self, "walls", _pair(self.walls))
        object.__setattr__(self, "periodic", False)
        if not 0 < self.length < np.inf:
            raise ValueError(f"an axis needs lower < upper, got ({self.lower}, {self.upper})")
        if self.walls == OPEN:
            raise ValueError("this axis needs a wall at one face at least")

    @cached_property
    def nodes(self) -> Array:
        return checks.frozen(self.middle + self.length / 2 * _rule(self.size)[0])

    @cached_property
    def weights(self) -> Array:
        return checks.frozen(self.length / 2 * _rule(self.size)[1])

    @property
    def bandwidth(self) -> float:
        return 2 * self.size / self.length

    def derivative_matrix(self, order: int = 1) -> Array:
        return _unit_derivative(self.size, order) * (2 / self.length) ** order

    def contains(self, points: Array) -> NDArray[np.bool_]:
        """Which points lie between the faces, or on one."""
        return np.abs(points - self.middle) <= (0.5 + 1e-12) * self.length

    def basis(self, points: Array) -> Array:
        places = np.clip((points - self.middle) / (self.length / 2), -1.0, 1.0)
        return _polynomials(places, self.size) * self.contains(points)[:, None]

    def coefficients(self, values: Array) -> Array:
        return _rule(self.size)[2] @ values

    def mode_energy(self, values: Array) -> Array:
        return np.sum(self.coefficients(values) ** 2, axis=1)

    def mapped(self, scale: float, offset: float) -> WalledAxis:
        lower, upper = scale * self.lower + offset, scale * self.upper + offset
        return WalledAxis(lower, upper, self.size, self.walls)

    def resized(self, size: int) -> WalledAxis:
        """The same interval and walls, with `size` nodes."""
        return WalledAxis(self.lower, self.upper, size, self.walls)

    def taking(self, side: int) -> Array:
        """Gives the delta function at the lower or the upper face, times the value there."""
        row = self.at_faces()[side]
        return np.outer(row / self.weights, row)

    def stopping(self) -> Array:
        """What the derivative of a flux gains if that is taken to be zero at both faces."""
        return self.taking(0) - self.taking(1)

    def holding(self, held: tuple[bool, bool]) -> tuple[Array, Array]:
        """The L² projection on the functions that vanish at the `held` faces, and ``(2, n)``
        weights that give the mass which it takes away at each face.
        """
        ends, masses = self.at_faces()[list(held)], np.zeros((2, self.size))
        masses[list(held)] = np.linalg.solve(ends / self.weights @ ends.T, ends)
        return np.eye(self.size) - (ends / self.weights).T @ masses[list(held)], masses

    def at_faces(self) -> Array:
        """``(2, n)``: takes values at the nodes to those at the lower and the upper face."""
        return _at_faces(self.size)
