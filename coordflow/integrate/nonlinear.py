"""The nonlinear terms of a local problem. They are evaluated at all the nodes of the grid."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from coordflow.discretize.nonlinear import Pointwise, along
from coordflow.integrate.enrichment import Probe, signs
from coordflow.integrate.environment import Place
from coordflow.kernels.linalg import Array, narrowed, unfolded


class LocalRest:
    """The `terms` for cores at a place, which stand for `scale` times their function."""

    def __init__(self, terms: Pointwise, place: Place, scale: float) -> None:
        left, site, right = place
        assert left.values is not None and right.values is not None
        self._terms, self._bases = terms, (left.values, site.functions, right.values)
        self._order = np.array([*left.axes, site.k, *right.axes])
        self._units = scale / terms.roots

    def _at_nodes(self, cores: Array, stage: int) -> Array:
        """``(count, left nodes, n, right nodes)``."""
        values = cores.reshape(-1, *(basis.shape[1] for basis in self._bases))
        for k, basis in enumerate(self._bases, 1):
            values = along(basis, values, k) if len(basis) > 1 else values * basis
        array = values.reshape(-1, *np.take(self._units.shape, self._order))
        array = self._units * array.transpose(0, *np.argsort(self._order) + 1)
        result = self._terms(array, stage) / self._units
        return result.transpose(0, *self._order + 1).reshape(values.shape)

    def __call__(self, cores: Array, stage: int) -> Array:
        """The terms for a batch of cores, projected on the bases."""
        values = self._at_nodes(cores, stage)
        for k, basis in enumerate(self._bases, 1):
            values = along(basis.T, values, k) if len(basis) > 1 else values * basis
        return values.reshape(cores.shape)

    def at_nodes(self, cores: Array) -> Array:
        """The same for one core at each node of a method."""
        if len(self._terms.nodes) == 1:
            return self(cores, 0)
        return np.array([self(core, stage) for stage, core in enumerate(cores, 1)])

    def _probed(self, probes: Sequence[Probe]) -> Array:
        return np.vstack([weight * self._at_nodes(state, stage) for stage, state, weight in probes])

    def slopes(self, probes: Sequence[Probe]) -> Array:
        """As `enrichment.slopes`."""
        return narrowed(unfolded(self._probed(probes), 2))

    def couplings(self, probes: Sequence[Probe], rng: np.random.Generator, most: int) -> Array:
        """As `enrichment.couplings`."""
        values, (left, functions, _) = self._probed(probes), self._bases
        values = values @ signs(rng, values.shape[3], most + 4) / (most + 4) ** 0.5
        values = along(functions.T, along(left.T, values, 1), 2)
        return unfolded(values.reshape(len(values), -1, values.shape[3]), 1)
