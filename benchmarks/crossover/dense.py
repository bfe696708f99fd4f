"""The dense rival: spectral collocation on the full grid, written for this chain.

The density is a mass at each node, which evolves by the transpose of the backward equation's
collocation matrix. The nodes are those of Gauss's rule for exp(-x⁴), which decays as the density
does, so the moments need only a few points an axis. A step is a Strang splitting into the even and
the odd pairs of neighbours, each advanced by its exact exponential: it is stable at any length,
and costs one matrix product a pair. Richardson's extrapolation raises the order to 4, 6 or 8.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.polynomial.hermite_e import hermegauss
from scipy.linalg import eigvalsh_tridiagonal, expm

from benchmarks.crossover.chain import factors
from coordflow.problems import Problem
from coordflow.problems.arrays import Array

_DIFFUSION, _SPRING = 0.5, 0.5


class Plan(NamedTuple):
    points: int
    #: The outermost node.
    reach: float
    #: The numbers of steps of the runs from which the result is extrapolated.
    steps: Sequence[int]
    dtype: str = "float64"


@cache
def _unit_nodes(n: int) -> Array:
    """By Stieltjes's recurrence for the orthogonal polynomials."""
    x = np.linspace(-4, 4, 400)
    before, now, links = 0 * x, np.exp(-(x**4) / 2), [0.0]
    now /= np.linalg.norm(now)
    for _ in range(n - 1):
        following = x * now - links[-1] * before
        links.append(float(np.linalg.norm(following)))
        before, now = now, following / links[-1]
    nodes = eigvalsh_tridiagonal(np.zeros(n), np.array(links[1:]))
    return nodes / nodes[-1]


class Scheme:
    """The nodes, each site's first masses, and the matrices that advance them."""

    def __init__(self, chain: Problem, plan: Plan) -> None:
        n, unit = plan.points, _unit_nodes(plan.points)
        self.chain, self.plan, self.nodes = chain, plan, plan.reach * unit
        lagrange = np.linalg.inv(chebyshev.chebvander(unit, n - 1))
        slope = chebyshev.chebval(unit, chebyshev.chebder(lagrange)).T / plan.reach
        x, one = self.nodes, np.eye(n)
        # Both halves of the splitting take half of every site's own terms.
        own = ((x - x**3)[:, None] * slope + _DIFFUSION * slope @ slope) / 2
        pull = _SPRING * np.subtract.outer(x, x).reshape(-1, 1)
        pair = np.kron(own, one) + np.kron(one, own)
        pair += pull * (np.kron(one, slope) - np.kron(slope, one))
        self._generators = {1: own, 2: pair}
        start, (normal, weights) = chain.mixture(0), hermegauss(n)
        self.masses = [
            chebyshev.chebval((mean + variance**0.5 * normal) / plan.reach, lagrange)
            @ (weights / weights.sum())
            for mean, variance in zip(start.means[0], start.covariances[0].diagonal())
        ]

    def layers(self, steps: int) -> Iterator[list[Array]]:
        """For each half of each step, matrices on one or two sites that cover the chain in order.

        They multiply the masses from the right.
        """
        d, h = self.chain.ndim, self.chain.t_end / steps
        halves = {width: expm(h / 2 * matrix) for width, matrix in self._generators.items()}
        wholes = {width: (half @ half).astype(self.plan.dtype) for width, half in halves.items()}
        halves = {width: half.astype(self.plan.dtype) for width, half in halves.items()}
        for index in range(2 * steps + 1):
            gates, offset = halves if index in (0, 2 * steps) else wholes, index % 2
            pairs, last = divmod(d - offset, 2)
            yield [gates[width] for width in [1] * offset + [2] * pairs + [1] * last]

    def extrapolated(self, run: Callable[[int], Array]) -> Array:
        """The limit of a polynomial in the squared step through the results of the plan's runs."""
        squares = np.array(self.plan.steps, float) ** -2
        results = [run(steps) for steps in self.plan.steps]
        return np.linalg.solve(np.vander(squares, increasing=True), results)[0]


def solve(chain: Problem, plan: Plan) -> Array:
    """The whole job, from the start to the moments."""
    scheme, d, n = Scheme(chain, plan), chain.ndim, plan.points

    def moment(u: Array, sites: tuple[int, ...]) -> float:
        for site in range(d):
            u = (scheme.nodes ** sites.count(site)).astype(u.dtype) @ u.reshape(n, -1)
        return u.item()

    def run(steps: int) -> Array:
        u = reduce(np.multiply.outer, np.array(scheme.masses, plan.dtype)).ravel()
        spare = np.empty_like(u)
        for layer in scheme.layers(steps):
            for gate in layer:
                # The leading axes come out last, so a layer restores their order.
                np.matmul(u.reshape(len(gate), -1).T, gate, out=spare.reshape(-1, len(gate)))
                u, spare = spare, u
        return np.array([moment(u, sites) for sites in factors(d)]) / moment(u, ())

    return scheme.extrapolated(run)
