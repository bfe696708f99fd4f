"""The right-hand side of a law by Fourier collocation, in conservation form."""

import math
from functools import reduce
from itertools import combinations

import numpy as np

from benchmarks.everyday.box import Box, along
from benchmarks.everyday.case import Law
from benchmarks.everyday.formulas import evaluate, mentions
from coordflow.problems.arrays import Array

# Aliasing makes the highest modes grow on an axis with little noise. They are damped at the rate
# ``viscosity * speed * k * (k / k_max)**power``, which vanishes spectrally under refinement.
VISCOSITY = 0.3
_VISCOSITY_POWER = 36
# What one evaluation costs before it touches a node, counted in nodes.
_OVERHEAD = 1500


class OverBudget(Exception):
    """The dense solver needs more work than it was allowed."""


class Budget:
    """Work in evaluations times nodes. Unlike a time limit, it is the same on every machine."""

    def __init__(self, allowed: float = math.inf) -> None:
        self.allowed, self.spent = allowed, 0.0

    def spend(self, work: float) -> None:
        self.spent += work
        if self.spent > self.allowed:
            raise OverBudget


class _Coefficient:
    """A formula's values at the nodes, for any value of the signal."""

    def __init__(self, text: str, axes: list[Array]) -> None:
        self.base = evaluate(text, axes, g=0.0)
        self.slope = evaluate(text, axes, g=1.0) - self.base if mentions(text, "g") else None
        self.is_zero = text == "0"
        self.is_number = self.base.ndim == 0 and self.slope is None

    def __call__(self, g: float) -> Array:
        return self.base if self.slope is None else self.base + g * self.slope


class Discrete:
    """A law on a box. A drift jumps at the seam of an unbounded axis, so the seam absorbs."""

    def __init__(self, law: Law, box: Box, budget: Budget, viscosity: float = VISCOSITY) -> None:
        self.law, self.box, self.budget = law, box, budget
        self._axes, d = box.axes(), len(box.shape)
        self._drift = [_Coefficient(text, self._axes) for text in law.drift]
        if box.speeds is not None:
            self._slow_down(box.speeds)
        self._diagonal = [_Coefficient(law.diffusion[i][i], self._axes) for i in range(d)]
        self._mixed = [
            (i, j, _Coefficient(law.diffusion[i][j], self._axes))
            for i, j in combinations(range(d), 2)
            if law.diffusion[i][j] != "0"
        ]
        self._growth = _Coefficient(law.growth, self._axes)
        self._source = _Coefficient(law.source, self._axes)
        self._descent = [box.multiplier(i, -1j * box.waves(i)) for i in range(d)]
        self._second = [box.multiplier(i, -(box.waves(i) ** 2)) for i in range(d)]
        self._smoothing = [self._constant_part(i, viscosity) for i in range(d)]
        for axis in range(d):
            self._growth.base = self._growth.base - self._absorption(axis)

    def _slow_down(self, speeds: tuple[float, ...]) -> None:
        """Shorten the drift where it is too fast. It keeps its direction, and so its inflow."""
        moving = [(f, speed) for f, speed in zip(self._drift, speeds) if speed > 0]
        excess = reduce(np.maximum, (abs(f.base) / speed for f, speed in moving), np.ones(()))
        if excess.max() > 1:
            for f, _ in moving:
                f.base = f.base / excess

    def _constant_part(self, axis: int, viscosity: float) -> Array | None:
        """The viscosity, and the diffusion if it is a number, as one matrix."""
        k, diffusion = self.box.waves(axis), self._diagonal[axis]
        speed = abs(self._drift[axis].base).mean()
        symbol = -viscosity * speed * k * (k / k[-1]) ** _VISCOSITY_POWER
        if diffusion.is_number:
            symbol -= diffusion.base * k**2
        return self.box.multiplier(axis, symbol) if symbol.any() else None

    def _absorption(self, axis: int) -> Array | float:
        """A rate that removes most of what the drift carries through the outermost cells."""
        if self.box.periodic[axis]:
            return 0.0
        x, h, (a, b) = self._axes[axis], self.box.spacing[axis], self.box.bounds[axis]
        depth = np.minimum(x - a, b - x) / h
        return abs(self._drift[axis].base) / h * np.exp(-(depth**2) / 2)

    def linear(self, u: Array, g: float) -> Array:
        """The terms that are linear in `u`."""
        self.budget.spend(u.size + _OVERHEAD)
        rate = self._growth(g) * u
        for i, (drift, diffusion) in enumerate(zip(self._drift, self._diagonal)):
            flux = None if drift.is_zero else drift(g) * u
            for first, j, entry in self._mixed:
                if first == i:
                    part = along(self._descent[j], 2 * entry(g) * u, j)
                    flux = part if flux is None else flux + part
            if flux is not None:
                rate += along(self._descent[i], flux, i)
            if (smoothing := self._smoothing[i]) is not None:
                rate += along(smoothing, u, i)
            if not diffusion.is_number:
                # A box may reach past the zero of a diffusion, where the solution has vanished.
                rate += along(self._second[i], np.maximum(diffusion(g), 0) * u, i)
        return rate

    def source(self, g: float) -> Array:
        return self._source(g) + np.zeros(self.box.shape)

    def rate(self, u: Array, g: float) -> Array:
        """The whole right-hand side."""
        rate = self.linear(u, g)
        if not self._source.is_zero:
            rate += self._source(g)
        if self.law.reaction != "0":
            rate += evaluate(self.law.reaction, self._axes, u=u)
        return rate
