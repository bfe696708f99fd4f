"""Carry a system through time, with the method that suits each stretch of it."""

import math
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse
from scipy.integrate import Radau
from scipy.sparse.linalg import splu

from benchmarks.everyday.discrete import Budget
from benchmarks.everyday.exponential import Unstable, by_arnoldi, last
from benchmarks.everyday.walled.system import System
from coordflow.problems.arrays import Array

# The (3, 4) Padé approximant of exp has order 7, and damps what its steps do not resolve.
_NUMERATOR, _DENOMINATOR = Polynomial([840, 360, 60, 4]), Polynomial([840, -480, 120, -16, 1])
_POLES = [pole for pole in _DENOMINATOR.roots() if pole.imag > 0]
# In the units of `Budget`: an entry of a matrix in a product, of its factors as they are made
# and as they are used, and of the Jacobian in a step of `Radau`.
_PRODUCT, _FACTORING, _SOLVING, _IMPLICIT = 0.035, 3.0, 0.06, 4.0
# A norm that includes the absorbed mass can be this much larger than that of what is left.
_DECAY = 30


def _pade(matrix: sparse.csr_array, span: float, steps: int, budget: Budget) -> Callable:
    """The map ``exp(span matrix)``, in equal steps."""
    identity, fractions = sparse.eye(matrix.shape[0]), []
    for pole in _POLES:
        shifted = sparse.csc_array(span / steps * matrix - pole * identity)
        factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        budget.spend(factors.nnz * _FACTORING)
        fractions.append((2 * _NUMERATOR(pole) / _DENOMINATOR.deriv()(pole), factors))

    def carry(state: Array) -> Array:
        budget.spend(steps * _SOLVING * sum(factors.nnz for _, factors in fractions))
        for _ in range(steps):
            state = sum(
                (residue * factors.solve(state + 0j)).real for residue, factors in fractions
            )
        return state

    return carry


def _krylov(matrix: sparse.csr_array, span: float, tol: float, budget: Budget) -> Callable:
    """The same map without factors, which fill in too much in three dimensions."""

    def product(state: Array) -> Array:
        budget.spend(matrix.nnz * _PRODUCT)
        return matrix @ state

    return lambda state: last(by_arnoldi(product, state, span, tol / _DECAY))


def _general(
    system: System,
    state: Array,
    g: float | None,
    span: tuple[float, float],
    tol: float,
    budget: Budget,
) -> Array:
    """A nonlinear or varying equation, by SciPy's implicit steps."""
    base = system.matrix(0.0)
    slope = system.matrix(1.0) - base
    signal = system.law.signal if g is None else lambda _: g

    def rate(t: float, v: Array) -> Array:
        return base @ v + signal(t) * (slope @ v) + system.reaction(v)

    def jacobian(t: float, v: Array) -> sparse.csc_array:
        return sparse.csc_array(base + signal(t) * slope + system.reaction_slope(v))

    typical = np.sqrt(np.mean(state[: system.count] ** 2))
    stepper = Radau(rate, span[0], state, span[1], rtol=tol, atol=tol * typical, jac=jacobian)
    while stepper.status == "running":
        budget.spend(base.nnz * _IMPLICIT)
        stepper.step()
    if stepper.status == "failed":
        raise Unstable
    return stepper.y


def states(
    system: System, times: tuple[float, ...], tol: float, steps: int, budget: Budget
) -> Iterator[Array]:
    """The state at each time. In 1D and 2D a linear, constant stretch takes `steps` steps."""
    law, state, matrix = system.law, system.start, cache(system.matrix)

    @cache
    def propagator(g: float, span: float) -> Callable:
        if len(system.mesh) == 3:
            return _krylov(matrix(g), span, tol, budget)
        return _pade(matrix(g), span, steps, budget)

    for begin, end in zip((0.0, *times), times):
        for a, b, constant in law.signal.pieces(begin, end):
            g = law.signal((a + b) / 2) if constant else None
            if g is not None and law.reaction == "0":
                state = propagator(g, b - a)(state)
            else:
                state = _general(system, state, g, (a, b), tol, budget)
            if not math.isfinite(state @ state):
                raise Unstable
        yield state
