"""Trains of pulses in time, and a linear system carried through one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.everyday.discrete import Budget
from benchmarks.everyday.formulas import evaluate
from coordflow.problems.arrays import Array

# Radau's collocation with four stages has order 7, and damps what its steps do not resolve.
_NODES = (legendre.Legendre([0, 0, 0, -1, 1]).roots().real + 1) / 2
_POWERS = np.vander(_NODES, 5, increasing=True)
_TABLEAU = _POWERS[:, 1:] / np.arange(1, 5) @ np.linalg.inv(_POWERS[:, :-1])
# In the units of `Budget`: an entry of a step's factors as they are made, and as they are used.
_FACTORING, _SOLVING = 3.0, 0.06


@dataclass(frozen=True)
class Train:
    """A signal of height 1 that repeats `count` times from ``t = 0``."""

    period: float
    count: int
    #: The stretches of the first period outside which the signal is below the rounding error.
    windows: tuple[tuple[float, float], ...]
    #: The signal within them, as a formula in ``t``.
    shape: str = "1"

    @property
    def end(self) -> float:
        return float(f"{self.count * self.period:.12g}")

    def steps(self, steps: int, unit: Array) -> Iterator[tuple[float, Array, Array]]:
        """Cut each window and each gap of a period into equal steps.

        Yields each one's length, and the times and the signal at the shares `unit` of it.
        """
        edges = [0.0, *np.ravel(self.windows), self.period]
        for k, (a, b) in enumerate(pairwise(edges)):
            length = (b - a) / steps
            for step in range(steps if b > a else 0):
                t = a + length * (step + unit)
                yield length, t, evaluate(self.shape if k % 2 else "0", t=t) + 0 * t

    def rule(self, steps: int) -> tuple[Array, Array]:
        """Times in the first period, and weights that integrate a function times the signal."""
        unit, weights = legendre.leggauss(8)
        parts = [(t, h * g * weights / 2) for h, t, g in self.steps(steps, (unit + 1) / 2)]
        times, weights = map(np.concatenate, zip(*parts))
        return times[weights > 0], weights[weights > 0]


def carried(
    matrix: Callable[[float], sparse.csr_array],
    state: Array,
    train: Train,
    steps: int,
    budget: Budget,
) -> Array:
    """The end of ``state' = matrix(g) state``. All periods share the factors of their steps."""
    base, size = matrix(0.0), len(state)
    slope = matrix(1.0) - base

    @cache
    def factored(length: float, signal: tuple[float, ...]) -> Callable[[Array], Array]:
        stages = sparse.kron(base, _TABLEAU, "csc") + sparse.kron(slope, _TABLEAU * signal, "csc")
        factors = splu(sparse.csc_array(sparse.eye(4 * size) - length * stages), "MMD_AT_PLUS_A")
        budget.spend(factors.nnz * _FACTORING)

        def step(state: Array) -> Array:
            budget.spend(factors.nnz * _SOLVING)
            return factors.solve(np.repeat(state, 4))[3::4]

        return step

    period = [factored(length, tuple(g)) for length, _, g in train.steps(steps, _NODES)]
    for step in period * train.count:
        state = step(state)
    return state
