"""An equation by collocation: coefficients multiply the array, and derivatives act along one axis.

A product then costs a few operations for each point of an axis, whatever the operator's rank.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from coordflow.discretize.basis import Basis
from coordflow.discretize.nodal.groups import Orders, Sampler, expanded
from coordflow.discretize.nonlinear import Pointwise
from coordflow.equations.form import Stage
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import Frame

#: Decay takes so many times fewer products than an oscillation of the same rate.
DECAY = 5
# Aliasing can make the highest modes grow. So on each line of nodes they decay at this multiple of
# the mean rate at which the flow turns them, unless diffusion does as much. Lower modes are spared
# by this power of the wavenumber.
_VISCOSITY, _VISCOSITY_POWER = 3, 36


def _action(matrix: Array, k: int, shape: Sequence[int], kind: Any) -> Callable[[Array], Array]:
    """Matrices ``(..., n, n)`` along axis k of as many arrays."""
    lead, n, after = matrix.shape[:-2], shape[k], math.prod(shape[k + 1 :])
    if after == 1:
        turned = np.ascontiguousarray(matrix.swapaxes(-1, -2), kind)
        if len(shape) == 2:
            return lambda u: u @ turned
        return lambda u: (u.reshape(*u.shape[: len(lead)], -1, n) @ turned).reshape(u.shape)
    matrix = matrix.astype(kind, copy=False)
    if len(shape) == 2:
        return matrix.__matmul__
    matrix = matrix[..., None, :, :]
    return lambda u: (matrix @ u.reshape(*u.shape[: len(lead)], -1, n, after)).reshape(u.shape)


@lru_cache(maxsize=48)
def _damping(size: int) -> Array:
    """The matrix under which the highest mode decays at a rate of about 1, and few others do."""
    column = np.fft.irfft(-((np.arange(size // 2 + 1) / (size / 2)) ** _VISCOSITY_POWER), size)
    return column[np.subtract.outer(*[np.arange(size)] * 2)]


class NodalEquation:
    """The equation at the times of `stages`, on the nodes of Fourier `bases`.

    States are the values times the root of a cell's volume, as in `Basis`.
    """

    def __init__(self, stages: Sequence[Stage], bases: Sequence[Basis]) -> None:
        self.stages, self.bases = stages, bases
        self.grid = grid = Grid.of([basis.axis for basis in bases])
        self.conserving = all(stage.form.conserving for stage in stages)
        self.root = math.prod(float(basis.roots[0]) for basis in bases)
        self.sampler = Sampler(grid, [k for k, basis in enumerate(bases) if basis.seam])
        self.fine = Sampler(Grid.of([basis.fine for basis in bases]))
        self.shares = expanded(stages)
        self.groups = {key: self.sampler.combined(each) for key, each in self.shares.items()}
        rests = [stage.form.nonlinear for stage in stages]
        linear = all(rest == ex.ZERO for rest in rests)
        self.nonlinear = None if linear else Pointwise(rests, grid, stages[0].frame)

    def _along_one(self, orders: Orders) -> bool:
        """Whether a group is a matrix along one axis."""
        return len(set(orders.axes)) == 1 and self.groups[orders][0].size == 1

    @cached_property
    def _velocities(self) -> list[Array]:
        """The sum of the coefficients of the first derivative along each axis."""
        nothing = np.zeros([1] * (self.grid.ndim + 1))
        return [
            sum((values for orders, values in self.groups.items() if orders.axes == (k,)), nothing)
            for k in range(self.grid.ndim)
        ]

    @cached_property
    def speeds(self) -> list[Array]:
        """The greatest speed along each axis at each node."""
        return [np.broadcast_to(np.abs(v).max(axis=0), self.grid.shape) for v in self._velocities]

    @cached_property
    def rates(self) -> Array:
        """At each node, how fast the highest modes change, with decay counted for less."""
        bands = [axis.bandwidth for axis in self.grid.axes]
        rates = sum(speed * band for speed, band in zip(self.speeds, bands, strict=True))
        for orders, values in self.groups.items():
            if len(orders.axes) != 1:
                scale = math.prod(bands[k] for k in orders.axes)
                rates = rates + np.abs(values).max(axis=0) * scale / DECAY ** (
                    1 - len(orders.axes) % 2
                )
        return np.ravel(rates)

    @cached_property
    def diffusions(self) -> Array:
        """The mean diffusion along each axis, at the last stage."""
        means = np.zeros(self.grid.ndim)
        for orders, values in self.groups.items():
            if len(orders.axes) == 2 and len(set(orders.axes)) == 1:
                means[orders.axes[0]] += values[-1].mean()
        return means

    @cached_property
    def _matrices(self) -> list[Array | None]:
        """For each axis, ``(stages, n, n)``: its terms with constant coefficients."""
        matrices: list[Array | None] = []
        for k, axis in enumerate(self.grid.axes):
            parts = [
                values.reshape(-1, 1, 1) * axis.derivative_matrix(len(orders.axes))
                for orders, values in self.groups.items()
                if self._along_one(orders) and orders.axes[0] == k
            ]
            matrices.append(sum(parts[1:], parts[0]) if parts else None)
        return matrices

    @cached_property
    def viscosities(self) -> dict[int, Array]:
        """For the axes that need it, the rate at which the highest mode of each line decays."""
        rates = {}
        for k, axis in enumerate(self.grid.axes):
            speed = self.speeds[k].mean(axis=k, keepdims=True)
            rate = (_VISCOSITY * speed - self.diffusions[k] * axis.bandwidth) * axis.bandwidth
            if (rate > 0).any():
                rates[k] = rate.clip(0)
        return rates

    @cached_property
    def seam_loss(self) -> Array:
        """A velocity jumps at a seam, so the nodes there lose what it would pile up."""
        loss = np.zeros((1, *self.grid.shape))
        for k in self.sampler.seams:
            lines = self._velocities[k].swapaxes(0, k + 1)
            if len(lines) > 1:
                jump = np.abs(lines[1] - lines[-1]).max(axis=k, keepdims=True)
                loss.swapaxes(0, k + 1)[0] += jump / 2 / self.grid.axes[k].weights[0]
        return loss

    @cached_property
    def _fluxes(self) -> dict[tuple[int, ...], dict[tuple[int, ...], Array]]:
        """The other coefficients, by their outer and then their inner derivatives."""
        fluxes: dict[tuple[int, ...], dict[tuple[int, ...], Array]] = defaultdict(dict)
        for orders, values in self.groups.items():
            if not self._along_one(orders):
                fluxes[orders.outer][orders.inner] = values
        if self.seam_loss.any():
            fluxes[()][()] = fluxes[()].get((), 0.0) - self.seam_loss
        return fluxes

    def _derivative(self, axes: tuple[int, ...], kind: Any) -> list[Callable[[Array], Array]]:
        own = self.grid.axes
        return [
            _action(own[k].derivative_matrix(axes.count(k)), k, self.grid.shape, kind)
            for k in sorted(set(axes))
        ]

    def product(
        self, stages: int | slice | Array, kind: Any = np.float64
    ) -> Callable[[Array], Array]:
        """The linear terms on one array at one stage, or on one array for each of several.

        An array of `stages` holds weights, for a sum of the stages' terms.
        """
        shape = self.grid.shape
        total = float(stages.sum()) if isinstance(stages, np.ndarray) else 1.0

        def chosen(values: Array) -> Array:
            if isinstance(stages, np.ndarray):
                return np.tensordot(stages, values, 1) if len(values) > 1 else total * values[0]
            return values[stages if len(values) > 1 else 0]

        alone = [
            _action(chosen(matrix), k, shape, kind)
            for k, matrix in enumerate(self._matrices)
            if matrix is not None
        ]
        viscous = [
            ((total * rates).astype(kind), _action(_damping(shape[k]), k, shape, kind))
            for k, rates in self.viscosities.items()
        ]
        inners = [*{axes for parts in self._fluxes.values() for axes in parts}]
        before = [self._derivative(axes, kind) for axes in inners]
        fluxes = [
            (
                [(chosen(v).astype(kind, copy=False), inners.index(i)) for i, v in parts.items()],
                self._derivative(outer, kind),
            )
            for outer, parts in self._fluxes.items()
        ]

        def apply(u: Array) -> Array:
            slopes, result = [], None
            for actions in before:
                slope = u
                for action in actions:
                    slope = action(slope)
                slopes.append(slope)
            for ((first, i), *others), actions in fluxes:
                flux = first * slopes[i]
                for values, j in others:
                    flux += values * slopes[j]
                for action in actions:
                    flux = action(flux)
                result = flux if result is None else np.add(result, flux, out=result)
            result = np.zeros_like(u) if result is None else result
            for action in alone:
                result += action(u)
            for rates, action in viscous:
                result += rates * action(u)
            return result

        return apply

    @cached_property
    def fine_source(self) -> Array | None:
        """``(stages, *shape)`` at the quadrature's nodes, with their weights' roots."""
        shares: dict[tuple[Node, Frame], Array] = defaultdict(lambda: np.zeros(len(self.stages)))
        for i, stage in enumerate(self.stages):
            for node, factor in stage.form.sources.items():
                shares[node, stage.frame][i] = factor
        if not shares:
            return None
        root = math.prod(basis.fine.weights[0] for basis in self.bases) ** 0.5
        values = root * self.fine.combined(shares)
        return np.broadcast_to(values, (len(self.stages), *self.fine.grid.shape))
