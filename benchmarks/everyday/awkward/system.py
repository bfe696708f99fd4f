"""A block as a sparse system of ordinary differential equations."""

from dataclasses import replace
from functools import partial, reduce

import numpy as np
from scipy import sparse

from benchmarks.everyday.awkward.block import FREE, Block
from benchmarks.everyday.awkward.weighted import Weighted
from benchmarks.everyday.box import along
from benchmarks.everyday.case import Case
from benchmarks.everyday.formulas import evaluate
from benchmarks.everyday.walled.elements import volumes
from benchmarks.everyday.walled.system import System
from coordflow.problems.arrays import Array

_kron = partial(reduce, partial(sparse.kron, format="csr"))


class BlockSystem(System):
    """The unknown is a density over the mesh's weight, or the solution of a backward equation.

    Under the weight the two have the same weak form, with test and trial functions swapped.
    """

    def __init__(self, block: Block, case: Case, mesh: tuple[Weighted, ...]) -> None:
        if block.backward and (power := block.powers[0]):
            # The start is projected without the weight, which a density already holds.
            weight = f"(x{block.main + 1} - {mesh[block.main].edges[0]})**{power}"
            case = replace(case, start=replace(case.start, text=f"{weight}*({case.start.text})"))
        super().__init__(case, mesh)
        self.block, self._cells = block, volumes(mesh).ravel()
        self._probes = np.meshgrid(*(axis.probes for axis in mesh), indexing="ij", sparse=True)
        self._weights = reduce(np.multiply.outer, (axis.broken_weights for axis in mesh))
        self._breaking = _kron([axis.breaking for axis in mesh])
        same = [sparse.eye(len(axis.probes)) for axis in mesh]
        self._slopes = [
            _kron([*same[:k], axis.slopes, *same[k + 1 :]]) for k, axis in enumerate(mesh)
        ]

    def _broken(self, text: str, g: float, factor: Array | float = 1.0) -> Array:
        values = evaluate(text, self._probes, g=g) * factor + np.zeros(self._weights.shape)
        for k, axis in enumerate(self.mesh):
            values = along(axis.from_probes, values, k)
        return values.ravel()

    def _drift(self, i: int, g: float) -> Array:
        """With the flux that the slopes of the diffusion and of the weight add.

        The slope of a product with the unknown would alias where a start is rough at a wall.
        """
        k, row = self.block.main, self.law.diffusion[i]
        drift = self._broken(self.law.drift[i], g)
        drift -= self._broken(row[k], g, self.mesh[k].log_slope(self._probes[k]))
        return drift - sum(own @ self._broken(entry, g) for own, entry in zip(self._slopes, row))

    def _outflows(self, g: float) -> Array:
        """(2 d, nodes): the rate at which a value leaves through each free face."""
        rates = np.zeros((len(self.mesh), 2, *self._weights.shape))
        for k, side in np.argwhere(np.array(self.block.start.walls) == FREE):
            flux = (self._drift(k, g).reshape(self._weights.shape) * self._weights).take(-side, k)
            across = self.mesh[k].broken_weights[-side]
            np.moveaxis(rates[k, side], k, 0)[-side] = (2 * side - 1) * flux / across
        return rates.reshape(-1, self._weights.size) @ self._breaking

    def _rates(self, g: float) -> sparse.csr_array:
        weights = sparse.diags(self._weights.ravel())
        form = weights @ sparse.diags(self._broken(self.law.growth, g))
        for i, row in enumerate(self.law.diffusion):
            flux = sparse.diags(self._drift(i, g))
            for slopes, entry in zip(self._slopes, row):
                if entry != "0":
                    flux = flux - sparse.diags(self._broken(entry, g)) @ slopes
            form = form + self._slopes[i].T @ weights @ flux
        form = self._breaking.T @ form @ self._breaking - sparse.diags(self._outflows(g).sum(0))
        return sparse.diags(1 / self._cells) @ (form.T if self.block.backward else form)

    def matrix(self, g: float) -> sparse.csr_array:
        outflows = sparse.csr_array(self._outflows(g) / self._root_volume) @ self._spread
        counters = sparse.eye(len(self.start), outflows.shape[0], -self.count)
        return sparse.csr_array(super().matrix(g) + counters @ outflows)
