"""What the nodes miss of the coefficients and the source, as a finer quadrature shows it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property, reduce

import numpy as np

from coordflow.discretize.basis import Basis
from coordflow.discretize.nodal.equation import NodalEquation
from coordflow.discretize.nonlinear import along
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid
from coordflow.fields.tabulate import is_polynomial
from coordflow.kernels.linalg import Array, length, unfolded


def _each(matrices: Iterable[Array | None], values: Array) -> Array:
    """A matrix along each of the last axes, but for those that have None."""
    pairs = list(enumerate(matrices))
    for k, matrix in pairs:
        if matrix is not None:
            values = along(matrix, values, values.ndim - len(pairs) + k)
    return values


def _linearly(basis: Basis) -> Array:
    """Linear interpolation from the nodes to those of the quadrature."""
    axis = basis.axis
    gaps = np.abs(basis.fine.nodes[:, None] - axis.nodes)
    return (1 - np.minimum(gaps, axis.length - gaps) / axis.weights).clip(0)


def source(equation: NodalEquation) -> Array | None:
    """``(stages, *shape)``: the source projected on the bases, so that none of it is lost."""
    fine = equation.fine_source
    return None if fine is None else _each((b.values(0).T for b in equation.bases), fine)


def is_curved(node: Node, grid: Grid) -> bool:
    """Whether a weight may have detail of its own, as all but polynomials of open axes do."""
    wraps = [k for k, periodic in enumerate(grid.periodic) if periodic]
    return not is_polynomial(node) or bool({*wraps} & {*ex.variables(node, grid.ndim)})


class Aliasing:
    """The slope that the curved coefficients give to some `states`, each at its own stage.

    The `factors` at the nodes weigh the coefficients, so that what slowing tames does not count.
    """

    def __init__(self, equation: NodalEquation, states: dict[int, Array], factors: Array) -> None:
        self._factors = factors
        self.equation, self._states = equation, np.array([*states.values()]) / len(states) ** 0.5
        stages, self._curved = list(states), {}
        for orders, shares in equation.shares.items():
            used = ((key, factors[stages]) for key, factors in shares.items())
            if curved := {
                key: f for key, f in used if f.any() and is_curved(key[0], equation.grid)
            }:
                self._curved[orders] = curved

    @cached_property
    def _fluxes(self) -> dict[tuple[int, ...], Array]:
        """What each set of outer derivatives acts on, at the quadrature's nodes."""
        bases, fluxes = self.equation.bases, {}  # type: ignore[var-annotated]
        fine = {
            inner: _each((b.values(inner.count(k)) for k, b in enumerate(bases)), self._states)
            for inner in {orders.inner for orders in self._curved}
        }
        for (outer, inner), shares in self._curved.items():
            flux = self.equation.fine.combined(shares) * fine[inner]
            fluxes[outer] = fluxes[outer] + flux if outer in fluxes else flux
        factors = _each(map(_linearly, bases), self._factors) if fluxes else 1.0
        return {outer: factors * flux for outer, flux in fluxes.items()}

    def _defect(self) -> Array:
        """The slope by the quadrature, less that by collocation."""
        equation, defect = self.equation, np.zeros_like(self._states)
        for (outer, inner), shares in self._curved.items():
            flux = equation.sampler.combined(shares) * self._derived(inner, self._states)
            defect -= self._derived(outer, self._factors * flux)
        for outer, flux in self._fluxes.items():
            defect += _each((b.tests(outer.count(k)).T for k, b in enumerate(equation.bases)), flux)
        return defect

    def _derived(self, axes: tuple[int, ...], values: Array) -> Array:
        own = enumerate(self.equation.grid.axes)
        return _each(
            (a.derivative_matrix(axes.count(k)) if k in axes else None for k, a in own), values
        )

    def error(self, span: float, speed: Array, diffusion: Array) -> float:
        """What collocation's difference from the quadrature adds up to in a step, where the flow
        carries it off at this `speed` along each axis and `diffusion` damps it.
        """
        if not self._fluxes:
            return 0.0
        axes, rates = self.equation.grid.axes, []
        for k, axis in enumerate(axes):
            waves = np.abs(np.fft.fftfreq(axis.size, axis.length / axis.size / (2 * math.pi)))
            rates.append(waves * (speed[k] + diffusion[k] * waves))
        modes = np.fft.fftn(self._defect(), axes=range(1, 1 + len(axes)), norm="ortho")
        return length(np.abs(modes) * (span / (1 + span * reduce(np.add.outer, rates))))

    def beyond(self, k: int, norm: float) -> tuple[Array, Array]:
        """The wavenumbers above the band of axis k, and the squared slope in each, for a solution
        with this `norm`.
        """
        bases, fluxes = self.equation.bases, defaultdict(float)  # type: ignore[var-annotated]
        for outer, flux in self._fluxes.items():
            tests = (None if j == k else b.tests(outer.count(j)).T for j, b in enumerate(bases))
            fluxes[outer.count(k)] += unfolded(_each(tests, flux), k + 1)
        waves, squares = bases[k].beyond(fluxes)
        if (pushes := self.equation.fine_source) is not None:
            squares += bases[k].beyond({0: unfolded(pushes / norm, k + 1)})[1] / len(pushes)
        return waves, squares
