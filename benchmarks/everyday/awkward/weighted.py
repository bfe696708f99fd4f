"""Spectral elements under a weight that is a power of the distance to each end."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.special import roots_jacobi

from benchmarks.everyday.walled.elements import Elements
from coordflow.problems.arrays import Array


@cache
def _rule(degree: int, lower: float, upper: float) -> tuple[Array, ...]:
    """Lobatto's nodes and weights on [-1, 1] under ``(1 + x)**lower * (1 - x)**upper``.

    Then the matrices from values to coefficients and to slopes, and from values at Gauss's nodes.
    """
    nodes = np.concatenate([[-1], roots_jacobi(degree - 1, upper + 1, lower + 1)[0], [1]])
    synthesis = legendre.legvander(nodes, degree)
    analysis = np.linalg.inv(synthesis)
    x, weights = roots_jacobi(degree + 1, upper, lower)
    slopes = synthesis[:, :-1] @ legendre.legder(analysis)
    inner = legendre.legvander(legendre.leggauss(degree + 1)[0], degree)
    weights = weights @ legendre.legvander(x, degree) @ analysis
    return nodes, weights, analysis, slopes, synthesis @ np.linalg.inv(inner)


@dataclass(frozen=True)
class Weighted(Elements):
    """The two outer elements take the weight into their rules, so it may be singular.

    "Broken" values are listed element by element, with two at an inner edge, where they may jump.
    """

    powers: tuple[float, float] = (0.0, 0.0)

    @cached_property
    def _rules(self) -> list[Array]:
        count, (lower, upper) = len(self._halves), self.powers
        rules = [
            _rule(self.degree, lower * (k == 0), upper * (k == count - 1)) for k in range(count)
        ]
        return list(map(np.array, zip(*rules)))

    def _placed(self, unit: Array) -> Array:
        return np.array(self.edges[:-1])[:, None] + self._halves[:, None] * (unit + 1)

    def weight(self, x: Array) -> Array:
        return (x - self.edges[0]) ** self.powers[0] * (self.edges[-1] - x) ** self.powers[1]

    def log_slope(self, x: Array) -> Array:
        """The weight's slope over the weight."""
        return self.powers[0] / (x - self.edges[0]) - self.powers[1] / (self.edges[-1] - x)

    @cached_property
    def nodes(self) -> Array:
        return np.append(self._placed(self._rules[0])[:, :-1], self.edges[-1])[: self.size]

    @cached_property
    def broken_weights(self) -> Array:
        x = self._placed(self._rules[0])
        below, above = x - self.edges[0], self.edges[-1] - x
        below[0], above[-1] = self._halves[0], self._halves[-1]
        weight = below ** self.powers[0] * above ** self.powers[1]
        return (self._halves[:, None] * self._rules[1] * weight).ravel()

    @cached_property
    def weights(self) -> Array:
        return np.bincount(self._numbers.ravel(), self.broken_weights)

    @cached_property
    def breaking(self) -> sparse.csr_array:
        """From values at the nodes to broken values."""
        return sparse.csr_array(sparse.eye(self.size, format="csr")[self._numbers.ravel()])

    @cached_property
    def slopes(self) -> sparse.csr_array:
        """From broken values to their slopes."""
        return sparse.csr_array(sparse.block_diag(self._rules[3] / self._halves[:, None, None]))

    @cached_property
    def probes(self) -> Array:
        """Where coefficients are read: inside the elements, clear of any jump or pole."""
        return self._placed(legendre.leggauss(self.degree + 1)[0]).ravel()

    @cached_property
    def from_probes(self) -> Array:
        """From values at the probes to broken values."""
        return sparse.block_diag(self._rules[4]).toarray()

    def interpolation(self, x: Array) -> Array:
        edges = np.array(self.edges)
        own = np.clip(np.searchsorted(edges, x) - 1, 0, len(edges) - 2)
        places = np.clip((x - edges[own]) / self._halves[own] - 1, -1, 1)
        rows = np.einsum("mi,mij->mj", legendre.legvander(places, self.degree), self._rules[2][own])
        matrix = np.zeros((len(x), self.size))
        np.put_along_axis(matrix, self._numbers[own], rows, axis=1)
        return matrix * ((edges[0] <= x) & (x <= edges[-1]))[:, None]

    def tails(self, values: Array) -> Array:
        highest = self._rules[2][:, -2:] @ values[self._numbers]
        sizes = self.broken_weights.reshape(self._numbers.shape).sum(axis=1) / 2
        return np.sqrt(sizes / self.degree * np.sum(highest**2, axis=(1, 2)))
