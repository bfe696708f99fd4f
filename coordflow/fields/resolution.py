"""Measure whether a grid holds a function: its size at the faces and in the highest modes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from coordflow.fields.axes import Axis, FourierAxis
from coordflow.fields.elements import weight
from coordflow.fields.grid import Grid, weigh
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.kernels.cores import orthogonalize_left, times_left
from coordflow.kernels.linalg import Array, Indices, length
from coordflow.kernels.rounding import Schmidt, schmidt


class Profile:
    """How a function's squared norm is shared among one axis's nodes, and among its modes.

    `core` is weighted, and has orthonormal cores on both sides.
    """

    def __init__(self, axis: Axis, core: Array) -> None:
        self.axis = axis
        self._values = core.transpose(1, 0, 2).reshape(axis.size, -1) / (length(core) or 1.0)

    @cached_property
    def nodes(self) -> Array:
        """The share at each node."""
        return np.einsum("ij,ij->i", self._values, self._values)

    @property
    def _at_nodes(self) -> Array:
        return self._values / np.sqrt(self.axis.metric)[:, None]

    @cached_property
    def sizes(self) -> Array:
        """The function's size at each node over its largest, apart from the powers of the axis."""
        sizes = np.sqrt(self.nodes * self.axis.metric) / self.axis.weights
        return sizes / (sizes.max() or 1.0)

    def _by_element(self) -> list[Array]:
        """The share in each mode of each element."""
        assert isinstance(self.axis, PolynomialAxis)
        squares = np.sum(self.axis.coefficients(self._at_nodes) ** 2, axis=1)
        return [squares[part] / (squares.sum() or 1.0) for part in self.axis.parts]

    def degrees(self, level: float) -> Array:
        """How many modes of each element hold all but `level` of the norm."""
        return np.array([np.sum(np.cumsum(s[::-1]) > level**2) for s in self._by_element()])

    def element_tops(self, share: float) -> Array:
        """The part of the norm in this share of each element's modes, and in at least two."""
        return np.sqrt([s[-max(2, round(share * len(s))) :].sum() for s in self._by_element()])

    @cached_property
    def modes(self) -> Array:
        """The share in each mode."""
        energy = self.axis.mode_energy(self._at_nodes)
        return energy / (energy.sum() or 1.0)

    @property
    def face(self) -> float:
        """The function's size at the open faces over its size at the peak."""
        sizes = zip(self.faces, self.axis.walls, strict=True)
        return max((size for size, wall in sizes if wall is None), default=0.0)

    @property
    def faces(self) -> tuple[float, float]:
        """The same at the lower and the upper face, wall or not; 0 on a periodic axis."""
        return (0.0, 0.0) if self.axis.periodic else (float(self.sizes[0]), float(self.sizes[-1]))

    @property
    def on_walls(self) -> Array:
        """The same on the faces themselves, which the nodes of a polynomial axis do not reach."""
        assert isinstance(self.axis, PolynomialAxis)
        peak = np.linalg.norm(self._at_nodes, axis=1).max() or 1.0
        return np.asarray(np.linalg.norm(self.axis.at_faces() @ self._at_nodes, axis=1) / peak)

    @property
    def tail(self) -> float:
        """The share of the norm in the highest modes."""
        modes = self.modes
        top = max(2 if len(modes) > 8 else 1, len(modes) // 25)
        return math.sqrt(modes[-top:].sum()) if len(modes) > 2 else 0.0

    def support(self, level: float) -> tuple[float, float]:
        """The interval beyond each end of which less than `level` of the norm lies. It reaches
        to any wall.
        """
        axis = self.axis
        if axis.periodic or not self.nodes.any():
            return axis.lower, axis.upper
        first = np.searchsorted(np.cumsum(self.nodes), level**2, side="right")
        last = axis.size - 1 - np.searchsorted(np.cumsum(self.nodes[::-1]), level**2, side="right")
        half = axis.weights[[first, last]] / 2
        return (
            axis.lower if axis.walls[0] else float(axis.nodes[first] - half[0]),
            axis.upper if axis.walls[1] else float(axis.nodes[last] + half[1]),
        )

    def band(self, level: float) -> float:
        """The wavenumber above which less than `level` of the norm lies."""
        if not (isinstance(self.axis, FourierAxis) or self.axis.polynomial):
            return self.axis.bandwidth
        dropped = int(np.searchsorted(np.cumsum(self.modes[::-1]), level**2, side="right"))
        if self.axis.polynomial:
            return self.axis.bandwidth * max(len(self.modes) - dropped, 1) / len(self.modes)
        return (max(len(self.modes) - dropped, 1) - 0.5) * 2 * math.pi / self.axis.length

    def loss(self, other: Axis) -> float:
        """The share of the norm that lies outside the box of `other`, or above its bandwidth."""
        axis, slack = self.axis, 1e-9 * self.axis.length
        outside = (axis.nodes < other.lower - slack) | (axis.nodes > other.upper + slack)
        energy = self.nodes[outside].sum()
        if axis.periodic and other.periodic:
            # Wherever the new period starts, it holds the modes that fit into it.
            turns = np.arange(len(self.modes)) * other.length / axis.length
            energy = self.modes[np.abs(turns - np.rint(turns)) > 1e-6].sum()
        if isinstance(axis, FourierAxis):
            waves = np.arange(len(self.modes)) * 2 * math.pi / axis.length
            energy += self.modes[waves > other.bandwidth * (1 + 1e-9)].sum()
        elif other.bandwidth < axis.bandwidth:
            share = (other.bandwidth / axis.bandwidth) ** (1 if axis.polynomial else 2)
            energy += self.modes[int(axis.size * share + 1e-9) :].sum()
        return math.sqrt(energy)

    def steepness(self) -> float:
        """The norm of the derivative along the axis, over that of the function."""
        axis, values = self.axis, self._at_nodes
        if not isinstance(axis, PolynomialAxis):
            return length(np.sqrt(axis.metric)[:, None] * axis.derivative(values))
        # Jumps and poles do not count: diffusion smooths the first at once, and keeps the others.
        values, pieces = values / axis.shape[:, None], zip(axis.elements, axis.parts, strict=True)
        slopes = np.concatenate([each.derivative @ values[part] for each, part in pieces])
        # Nor does a root at a wall, where the diffusion vanishes.
        places = (axis.nodes - axis.lower) / axis.length
        slopes *= weight(places, (float(axis.lumped[0] > 0), float(axis.lumped[1] > 0)))[:, None]
        return length(np.sqrt(axis.weights * axis.shape)[:, None] * slopes) / axis.length

    def moments(self) -> tuple[float, float]:
        """The mean and standard deviation of the squared function along the axis."""
        mean = float(self.nodes @ self.axis.nodes)
        return mean, math.sqrt(self.nodes @ (self.axis.nodes - mean) ** 2)


def weighted_schmidt(cores: Sequence[Array], grid: Grid, tol: float = 0.0) -> Schmidt:
    """The Schmidt form in the grid's L² space. Its cores carry the roots of the weights."""
    return schmidt(weigh(cores, grid), tol)


def unit_schmidt(cores: Sequence[Array], grid: Grid) -> Schmidt:
    """The weighted Schmidt form of some multiple, for shares that must not overflow in high d."""
    return schmidt(orthogonalize_left(weigh(cores, grid))[0])


@lru_cache(maxsize=32)
def _draws(ndim: int, count: int) -> Array:
    return np.random.default_rng(0).random((ndim, count, 1))


def draw_nodes(form: Schmidt, count: int, temper: float = 1.0) -> tuple[Indices, Array]:
    """Multi-indices drawn with the weight of the squared tensor, and the chance of each.

    A `temper` below 1 favours the tails. The draw is the same on every call.
    """
    ndim, every = len(form.right), np.arange(count)
    draws, indices = _draws(ndim, count), np.empty((count, ndim), np.intp)
    rows, chance = np.full((count, 1), 1 / max(form.norm, 1e-300)), np.ones(count)
    for k, core in enumerate(form.right):
        options = times_left(rows, core)
        weights = np.einsum("mnr,mnr->mn", options, options) ** temper
        sums = np.cumsum(weights, axis=1)
        indices[:, k] = (sums < draws[k] * sums[:, -1:]).sum(axis=1)
        chance *= weights[every, indices[:, k]] / np.maximum(sums[:, -1], 1e-300)
        rows = options[every, indices[:, k]]
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    return indices, chance


def profiles(form: Schmidt, grid: Grid) -> list[Profile]:
    """The profile along every axis."""
    return [Profile(axis, form.centre(k)) for k, axis in enumerate(grid.axes)]
