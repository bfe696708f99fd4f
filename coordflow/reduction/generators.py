"""Choose how the frame moves during a time step. Any choice is exact; a good one is cheap."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from coordflow.fields.differential import Differential
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, length
from coordflow.kernels.terms import Applied, Sum, Train, act
from coordflow.reduction.cost import SmoothCost
from coordflow.reduction.geometry import Geometry, Mask
from coordflow.reduction.normal_equations import (
    DIRECT_DIMENSION,
    NormalEquations,
    conjugate_gradients,
)
from coordflow.ridge.statistics import likely_nodes


class Fit(NamedTuple):
    """A scaled generator, the growth rate of the amplitude, and the rate of the motion left."""

    generator: Array
    growth: float
    residual: float


class Motion:
    """The problem of following the motion: minimise ``|G + (Σ y + c)·∇v - growth v|``.

    It is posed at all nodes up to two dimensions, and at nodes drawn from v² above. Either way it
    is exact for a linear drift, where the minimum is zero.
    """

    def __init__(self, geometry: Geometry, slope: Cores) -> None:
        field, d = geometry.field, geometry.ndim
        cores, axes = field.own_cores, field.grid.axes
        turned = [
            act(axis.derivative_action(), core.swapaxes(0, 1)).swapaxes(0, 1) * width
            for axis, core, width in zip(axes, cores, geometry.widths, strict=True)
        ]
        if d <= 2 and math.prod(field.shape) <= 2**16:
            values = train.to_dense(cores).ravel()
            kept = np.flatnonzero(np.abs(values) > 1e-4 * np.abs(values).max())
            nodes, values = np.stack(np.unravel_index(kept, field.shape), axis=1), values[kept]
            trains = [[*cores[:k], turned[k], *cores[k + 1 :]] for k in range(d)]
            gradient = np.stack([train.to_dense(t).ravel()[kept] for t in trains], axis=1)
            target, weights = train.to_dense(slope).ravel()[kept], np.ones(len(kept))
        else:
            nodes = likely_nodes(field, 200 + 2 * d * d + 20 * d, 0.7 if d <= 4 else 1.0)[0]
            lefts, right = [np.ones((len(nodes), 1))], np.ones((len(nodes), 1))
            for k, core in enumerate(cores):
                lefts.append(train.advance_rows(lefts[-1], core, nodes[:, k]))
            gradient = np.empty(nodes.shape)
            for k in range(d - 1, -1, -1):
                gradient[:, k] = (train.advance_rows(lefts[k], turned[k], nodes[:, k]) * right).sum(
                    1
                )
                right = train.advance_rows(right, cores[k].transpose(2, 1, 0), nodes[:, k])
            values, target = lefts[-1][:, 0], train.entries(slope, nodes)[:, 0]
            sizes = np.abs(values) + 0.3 * np.abs(gradient).mean(axis=1)
            weights = (sizes / sizes.max()) ** (-0.7 if d <= 4 else -1.0)
        weights = weights / length(values * weights)
        self.values, self.target = values * weights, target * weights
        self.gradient = gradient * weights[:, None]
        self.positions = np.ones((len(nodes), d + 1))
        for k, axis in enumerate(axes):
            self.positions[:, k] = (
                axis.nodes[nodes[:, k]] - geometry.centres[k]
            ) / geometry.widths[k]
        self.rate = length(self._level(self.target))
        self._gram: Array | None = None

    def _level(self, rows: Array) -> Array:
        """Take out the multiple of v, which only changes the amplitude."""
        return rows - self.values * (self.values @ rows)

    def _flow(self, generator: Array) -> Array:
        return np.einsum("mi,mi->m", self.gradient, self.positions @ generator.T)

    def _against(self, rows: Array) -> Array:
        return (self.gradient * self._level(rows)[:, None]).T @ self.positions

    def _solve(self, mask: Mask, damping: float) -> Array:
        target = -self._against(self.target) * mask
        if len(mask) > DIRECT_DIMENSION:
            return conjugate_gradients(
                lambda g: self._against(self._flow(g)) * mask + damping * g, lambda g: g, target
            )
        if self._gram is None:
            columns = (self.gradient[:, :, None] * self.positions[:, None]).reshape(-1, mask.size)
            along = self.values @ columns
            self._gram = columns.T @ columns - np.outer(along, along)
        free, generator = np.flatnonzero(mask), np.zeros(mask.shape)
        gram = self._gram[free[:, None], free]
        gram = gram + (damping + 1e-14 * np.trace(gram)) * np.eye(len(free))
        generator[mask] = np.linalg.solve(gram, target[mask])
        return generator

    def measure(self, generator: Array) -> Fit:
        """How well a scaled generator follows the motion."""
        left = self.target + self._flow(generator)
        return Fit(generator, float(self.values @ left), length(self._level(left)))

    def fit(self, mask: Mask) -> Fit:
        """The best generator within `mask`."""
        first = self.measure(self._solve(mask, 1e-3))
        # Near a symmetry of v a small gain would take a fast spin, so damping follows the misfit.
        damping = 0.01 * (first.residual / (self.rate or 1.0)) ** 2
        return self.measure(self._solve(mask, 1e-11 if damping < 1e-6 else damping))


def lower_rank(
    geometry: Geometry, slope: Cores, fit: Fit, mask: Mask, epsilon: float
) -> tuple[Array, Array]:
    """Two scaled corrections to `fit`: one keeps the rank from rising, and one is a whole
    Gauss-Newton step towards a lower rank, for the caller to spread over some time.
    """
    cost, field = SmoothCost(epsilon), geometry.field
    equations = cost.equations(geometry, mask, 0.1)
    operator = Differential.flow(geometry.unscaled(fit.generator))
    operator.potential[-1] = -fit.growth
    terms: Sum = [
        (1.0, Train(slope)),
        (1.0, Applied(operator.cores(field.grid), Train(field.own_cores))),
    ]
    return -equations.solve(equations.pull(terms)), -equations.solve(cost.gradient(geometry))


def hold_rank(geometry: Geometry, terms: Sum, mask: Mask) -> Array:
    """The scaled generator that removes all it can of the part of a slope that raises the rank."""
    # Near a symmetry of v, light damping would chase noise with a fast spin. Repeating a firmly
    # damped solve leaves that direction alone, and is as exact as no damping in the others.
    equations = NormalEquations(geometry, mask, 1e-5)
    target, solution = equations.pull(terms), np.zeros(equations.mask.shape)
    for _ in range(3):
        solution = equations.solve(target + equations.damping * solution)
    return -solution
