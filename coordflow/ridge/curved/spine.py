"""A curved frame: a polynomial spine, with a linear frame that turns along it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from coordflow.fields.maps import Map
from coordflow.kernels import hermite
from coordflow.kernels.linalg import Array, Indices, r_factor
from coordflow.ridge.frame import Frame


class Shape(NamedTuple):
    """A spine is a polynomial of this `degree` in so many of the first coordinates."""

    bent: int
    degree: int

    @property
    def powers(self) -> Indices:
        return hermite.exponents(self.bent, self.degree)

    def rule(self, ndim: int, bent: int, rest: int) -> tuple[Array, Array]:
        """Nodes y and weights of a Gaussian, exact to these degrees in its two kinds of axes."""
        (first, a), (second, b) = (
            hermite.cubature(self.bent, bent),
            hermite.cubature(ndim - self.bent, rest),
        )
        return hermite.pairs(first, second), np.outer(a, b).ravel()

    @property
    def turning(self) -> int:
        """How many of the polynomials multiply the other coordinates: all but the highest."""
        return len(hermite.exponents(self.bent, self.degree - 1))


@dataclass(frozen=True, eq=False)
class Spine(Map):
    """``x = centre + axes @ z``, where each ``z_k`` is a multiple of ``y_k`` plus a function of the
    coordinates before it. So it never folds, and its determinant is constant.

    With s the bent coordinates and r the rest, ``z = Σ_b H_b(s) table[b] @ (1, r)``. The ``H_b``
    are the Hermite polynomials of the `shape`.
    """

    shape: Shape
    centre: Array
    axes: Array
    table: Array
    #: Where the density that defines the polynomials is cut off.
    reach: float = math.inf

    #: Whether the determinant is the same everywhere.
    is_even = True

    def __str__(self) -> str:
        return f"curved, of degree {self.shape.degree} in {self.shape.bent} of the axes"

    def __eq__(self, other: object) -> bool:
        parts = ("centre", "axes", "table", "reach")
        return type(other) is type(self) and all(
            np.array_equal(*(getattr(s, p) for s in (self, other))) for p in parts
        )

    def __hash__(self) -> int:
        return hash(self.table.tobytes())

    def with_numbers(self, centre: Array, axes: Array, table: Array) -> Self:
        """Another of the same kind and shape."""
        return replace(self, centre=centre, axes=axes, table=table)

    @staticmethod
    def mixed(spines: Sequence[Spine], weights: Array) -> Spine:
        """The spine whose numbers are this combination of theirs."""
        parts = zip(*((each.centre, each.axes, each.table) for each in spines), strict=True)
        return spines[0].with_numbers(*(np.tensordot(weights, part, 1) for part in parts))

    @cached_property
    def scales(self) -> Array:
        """The multiple of each ``y_k`` in its ``z_k``."""
        m = self.shape.bent
        return np.append(self.table[1 : 1 + m, :m, 0].diagonal(), self.table[0, m:, 1:].diagonal())

    @cached_property
    def log_volume(self) -> float:
        """The `log_determinant`."""
        return float(np.linalg.slogdet(self.axes)[1] + np.log(self.scales).sum())

    @property
    def gain(self) -> float:
        """The logarithm of the factor by which its Gaussian fills less room than one with the same
        covariance in a linear frame.
        """
        return float(np.linalg.slogdet(self.tangent.gamma)[1]) - self.log_volume

    @property
    def tangent(self) -> Frame:
        """The linear frame with its Gaussian's mean and covariance."""
        rows = self.table.swapaxes(0, 1).reshape(len(self.scales), -1).copy()
        rows[:, 0] = 0.0
        lower = r_factor(rows.T).T
        mean = self.centre + self.axes @ self.table[0, :, 0]
        return Frame.of(self.axes @ lower * np.sign(lower.diagonal()), mean)

    def misfit(self) -> float:
        """The size of its terms of the two highest degrees, in the widths of their coordinates.
        One degree alone may vanish by symmetry.
        """
        lower, lowest = (self.shape._replace(degree=self.shape.degree - n).turning for n in (1, 2))
        highest, turning = self.table[lower:, :, 0], self.table[lowest:, :, 1:]
        squares = (highest**2).sum(axis=0) + (turning**2).sum(axis=(0, 2))
        return float((np.sqrt(squares) / self.scales).max())

    def raised(self, degree: int) -> Spine:
        """The same map, with room for terms of a higher degree."""
        shape = self.shape._replace(degree=degree)
        table = np.zeros((len(shape.powers), *self.table.shape[1:]))
        table[: len(self.table)] = self.table
        return replace(self, shape=shape, table=table)

    def _sections(self, points: Array, along: int | None = None) -> Array:
        """``(m, d, 1 + rest)``: z as an affine function of the rest, or its derivative."""
        basis = hermite.products(points[:, : self.shape.bent], self.shape.powers, along, self.reach)
        flat = basis @ self.table.reshape(len(self.table), -1)
        return flat.reshape(len(points), *self.table.shape[1:])

    def _applied(self, sections: Array, points: Array) -> Array:
        rest = points[:, self.shape.bent :]
        return sections[:, :, 0] + np.einsum("mdr,mr->md", sections[:, :, 1:], rest)

    def triangular(self, points: Array) -> Array:
        """The z of these y."""
        return self._applied(self._sections(points), points)

    def __call__(self, points: Array) -> Array:
        return self.centre + self.triangular(points) @ self.axes.T

    def preimage(self, points: Array) -> Array:
        z, y = np.linalg.solve(self.axes, (points - self.centre).T).T, np.zeros(points.shape)
        for k, scale in enumerate(self.scales):
            if k <= self.shape.bent:
                sections = self._sections(y)
            y[:, k] = (z[:, k] - self._applied(sections[:, k : k + 1], y)[:, 0]) / scale
        return y

    def lower(self, points: Array) -> Array:
        """The Jacobian of z."""
        bent = [self._applied(self._sections(points, k), points) for k in range(self.shape.bent)]
        return np.dstack([*bent, self._sections(points)[:, :, 1:]])

    def jacobian(self, points: Array) -> Array:
        return self.axes @ self.lower(points)

    def inverse_jacobian(self, points: Array) -> Array:
        """By forward substitution, which keeps the digits of the thinnest direction."""
        lower, result = self.lower(points), np.tile(np.linalg.inv(self.axes), (len(points), 1, 1))
        for k, scale in enumerate(self.scales):
            result[:, k] -= np.einsum("mj,mjd->md", lower[:, k, :k], result[:, :k])
            result[:, k] /= scale
        return result

    def log_determinant(self, points: Array) -> Array:
        return np.full(len(points), self.log_volume)

    def swelling(self, points: Array, inverse: Array) -> Array:
        """The gradient of the `log_determinant`, where the Jacobian has this `inverse`."""
        return np.zeros(points.shape)

    def velocity(self, rates: Spine, points: Array) -> Array:
        """How fast the x of these y move, if the spine's numbers change at those `rates`."""
        turning = self.triangular(points) @ rates.axes.T
        return rates.centre + turning + rates.triangular(points) @ self.axes.T


def fit(points: Array, weights: Array, axes: Array, shape: Shape) -> tuple[Spine, Array]:
    """The spine along these `axes` that leaves the least variance in one coordinate after
    the other, and makes that 1. Also the y of the points, whose `weights` add up to 1.
    """
    m, powers, d = shape.bent, shape.powers, points.shape[1]
    centre, table = weights @ points, np.zeros((len(powers), d, 1 + d - m))
    y, turning = np.zeros(points.shape), shape.turning
    for k, z in enumerate(np.linalg.solve(axes, (points - centre).T)):
        if k <= m:
            known = ~powers[:, k:].any(axis=1)
            design = basis = hermite.products(y[:, :m], powers[known])
        else:
            design = np.hstack([design, basis[:, :turning] * y[:, k - 1, None]])
        weighted = design.T * weights
        found = np.linalg.solve(weighted @ design, weighted @ z)
        rest = z - design @ found
        y[:, k] = rest / (scale := np.sqrt(weights @ rest**2))
        table[known, k, 0], further = np.split(found, [known.sum()])
        table[:turning, k, 1 : 1 + max(k - m, 0)] = further.reshape(-1, turning).T
        table[(1 + k, k, 0) if k < m else (0, k, 1 + k - m)] = scale
    return Spine(shape, centre, axes, table), y
