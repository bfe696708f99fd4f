"""The sweep: a pass along the cores of a train, with a small problem to solve at each.

The unknown is a *block* ``(count, a, m, b)`` of several functions, which share all cores but the
one at hand: the states along a time step, or a few modes. Time steps, linear solves and
eigenproblems differ only in their `LocalSolver`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from coordflow.integrate.environment import Environment, Place, Site
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, leading, length, narrowed, unfolded
from coordflow.watch import note_rank


class LocalSolver(ABC):
    """What a sweep does at each core."""

    #: What a bond may lose of the `weighted` block, and the most directions that it may keep.
    bond_tol: float
    max_rank: int | None = None

    @abstractmethod
    def solve(self, place: Place, block: Array) -> Array:
        """The new block. It may change the functions of the place's site."""

    @abstractmethod
    def weighted(self, block: Array) -> Array:
        """The block with each function at the size at which truncations should see it."""

    def typical(self, block: Array) -> Array:
        """The part ``(a, m, b)`` of the block over which mean fields are averaged."""
        return np.asarray(block[-1])

    def enrich(self, place: Place, basis: Array, block: Array) -> Array:
        """A basis ``(a·m, r)`` of the next bond, with any directions that it may come to need."""
        return basis


def compress(site: Site, block: Array, weighted: Array, tol: float) -> tuple[Array, float]:
    """Keep only the functions of an axis that a block uses. Returns it in those, and the loss."""
    kept, lost = leading(unfolded(weighted, 2), tol)
    site.use(site.functions @ kept)
    return kept.T @ block, lost


class Sweep:
    """A block on the `sites`, from right-orthonormal `cores` whose first bond counts its functions.

    No site knows what lies ahead of it until one pass has been made.
    """

    def __init__(self, sites: Sequence[Site], cores: Cores, empty: Environment) -> None:
        self.sites, self._empty = list(sites), empty
        for site, core in zip(self.sites, cores, strict=True):
            site.basis = core
        #: The block at the first site, where the next pass begins.
        self.block = cores[0][:, None]
        #: Whether the sites stand in the reverse order.
        self.mirrored = False
        #: What each bond has lost in the last pass.
        self.lost: list[float] = []
        self._sides = [empty] * len(self.sites)

    def run(self, solver: LocalSolver) -> None:
        """Solve at each site in turn, and then face the other way."""
        left, block, self.lost = self._empty, self.block, []
        for i, site in enumerate(self.sites):
            place, self._sides[i] = Place(left, site, self._sides[i]), left
            if i:
                moved = block @ site.basis.reshape(len(site.basis), -1)
                block = moved.reshape(*block.shape[:2], *site.basis.shape[1:])
            block = solver.solve(place, block)
            if site is self.sites[-1]:
                site.basis = block[-1]
                break
            count, a, m, b = block.shape
            columns = unfolded(solver.weighted(block).reshape(count, a * m, b), 1)
            basis, lost = leading(columns, solver.bond_tol, solver.max_rank)
            site.needed = basis.shape[1]
            self.lost.append(lost)
            basis = solver.enrich(place, basis, block)
            site.basis = basis.reshape(a, m, -1)
            note_rank(basis.shape[1])
            left = left.over(site, basis, solver.typical(block))
            block = basis.T @ block.reshape(count, a * m, b)
        for site in self.sites:
            site.turn()
        self.sites.reverse()
        self._sides.reverse()
        self.mirrored, self.block = not self.mirrored, block.swapaxes(1, 3)

    def cores(self) -> Cores:
        """The block as a train at all the nodes, in the order of `sites`."""
        own = [self.block[:, 0], *(site.basis for site in self.sites[1:])]
        return [train.times_mode(s.functions, c) for s, c in zip(self.sites, own, strict=True)]

    def leaning(self, state: Array) -> float:
        """The share of one function of the block in the directions that bonds were only offered."""
        root, squares, size = np.ones((1, 1)), 0.0, length(state) or 1.0
        for core, following in zip([state, *(s.basis for s in self.sites[1:])], self.sites[1:]):
            root = narrowed(unfolded(train.times_left(root.T, core), 2))
            squares += (length(root[following.needed :]) / size) ** 2
        return math.sqrt(squares)
