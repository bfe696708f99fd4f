"""Continuous spectral elements on one axis, and values on a product of such axes."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from benchmarks.everyday.box import along
from coordflow.problems.arrays import Array


@cache
def _lobatto(degree: int) -> tuple[Array, Array, Array, Array]:
    """Nodes and weights on [-1, 1], and the matrices from values to coefficients and to slopes."""
    top = legendre.Legendre.basis(degree)
    nodes = np.concatenate([[-1], top.deriv().roots().real, [1]])
    analysis = np.linalg.inv(legendre.legvander(nodes, degree))
    slopes = legendre.legvander(nodes, degree - 1) @ legendre.legder(analysis)
    return nodes, 2 / (degree * (degree + 1) * top(nodes) ** 2), analysis, slopes


@dataclass(frozen=True)
class Elements:
    """Polynomials of one degree between the edges. Lobatto's rule makes the mass diagonal."""

    edges: tuple[float, ...]
    degree: int
    periodic: bool = False

    @property
    def size(self) -> int:
        return (len(self.edges) - 1) * self.degree + (not self.periodic)

    @cached_property
    def _halves(self) -> Array:
        return np.diff(self.edges) / 2

    @cached_property
    def _numbers(self) -> Array:
        """(elements, degree + 1): the place of each element's nodes among those of the axis."""
        firsts = self.degree * np.arange(len(self._halves))
        return np.add.outer(firsts, np.arange(self.degree + 1)) % self.size

    @cached_property
    def nodes(self) -> Array:
        inner = np.outer(self._halves, _lobatto(self.degree)[0][:-1] + 1)
        return np.append(inner + np.array(self.edges[:-1])[:, None], self.edges[-1])[: self.size]

    @cached_property
    def weights(self) -> Array:
        own = np.outer(self._halves, _lobatto(self.degree)[1])
        return np.bincount(self._numbers.ravel(), own.ravel())

    def form(self, test: int, trial: int) -> sparse.csr_array:
        """``∫ φa φb``, with `test` slopes taken of ``φa`` and `trial` of ``φb``, over the mass."""
        _, weights, _, slopes = _lobatto(self.degree)
        left, right = (np.linalg.matrix_power(slopes, order) for order in (test, trial))
        blocks = np.multiply.outer(self._halves ** (1 - test - trial), left.T * weights @ right)
        rows, columns = np.broadcast_arrays(self._numbers[:, :, None], self._numbers[:, None])
        entries = (blocks / self.weights[rows]).ravel()
        return sparse.csr_array((entries, (rows.ravel(), columns.ravel())), (self.size,) * 2)

    def interpolation(self, x: Array) -> Array:
        """The matrix from values at the nodes to those at `x`, which are zero outside."""
        edges = np.array(self.edges)
        own = np.clip(np.searchsorted(edges, x) - 1, 0, len(edges) - 2)
        places = np.clip((x - edges[own]) / self._halves[own] - 1, -1, 1)
        rows = legendre.legvander(places, self.degree) @ _lobatto(self.degree)[2]
        matrix = np.zeros((len(x), self.size))
        np.put_along_axis(matrix, self._numbers[own], rows, axis=1)
        return matrix * ((edges[0] <= x) & (x <= edges[-1]))[:, None]

    def tails(self, values: Array) -> Array:
        """The norm of each element's two highest polynomials, for (size, m) values."""
        highest = _lobatto(self.degree)[2][-2:] @ values[self._numbers]
        return np.sqrt(self._halves / self.degree * np.sum(highest**2, axis=(1, 2)))

    def cut(self, places: list[float]) -> "Elements":
        """With more edges, which may lie beyond the faces."""
        return replace(self, edges=tuple(sorted({*self.edges, *map(float, places)})))


Mesh = tuple[Elements, ...]


def coordinates(mesh: Mesh) -> list[Array]:
    """The nodes of each axis, shaped to broadcast against each other."""
    return list(np.meshgrid(*(axis.nodes for axis in mesh), indexing="ij", sparse=True))


def volumes(mesh: Mesh) -> Array:
    return reduce(np.multiply.outer, (axis.weights for axis in mesh))


def norm(mesh: Mesh, values: Array) -> float:
    return float(np.sqrt(np.sum(volumes(mesh) * values**2)))


def interpolated(mesh: Mesh, values: Array, places: list[Array]) -> Array:
    """On the product of each axis's places."""
    for k, (axis, x) in enumerate(zip(mesh, places)):
        values = along(axis.interpolation(x), values, k)
    return values
