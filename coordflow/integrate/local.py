"""The equation of one core between fixed bases on either side, and its solution over a step."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy

from coordflow.discretize.nonlinear import Pointwise, along
from coordflow.integrate import resolvents
from coordflow.kernels import driven, krylov, radau
from coordflow.kernels.linalg import Array, length
from coordflow.kernels.radau import Complex, Tableau

#: The shares of a step at which an equation that stands still is looked at.
STOPS = (0.25, 0.5, 0.75, 1.0)

# Above this many unknowns, a dense matrix takes too much memory and time to factorise.
_LARGEST_FACTORISED = 6000
#: What the interpreter adds to a product and its orthogonalisation, in operations.
PRODUCT_OVERHEAD = 8e5
# Where the solution travels too far for a factorisation, products may cost this many times as much.
_PATIENCE = 20
# Preconditioned solves cost the same over any span: as much as this many cycles of plain products,
# or the second many between walls, where those are in float64.
_PRECONDITIONED_CYCLES, _CYCLES_AT_WALLS = 24, 8
#: Where its preconditioner works, collocation costs at most so many products at each stage.
COLLOCATED = 30
# Steps ask a solve for at most this share of the error that they are allowed.
_SOLVED = 0.1


def _direct_cost(size: float) -> float:
    """A factorisation runs at the speed of a matrix product, and its solves well below it."""
    return size**3 / 3 + 400 * size**2 + 40 * PRODUCT_OVERHEAD


def solve_cost(size: float, cost: float, products: float, direct: bool) -> float:
    """About the operations of a step that would take so many products of this `cost` each, or a
    factorisation if it may be `direct`.
    """
    iterated = products * (cost + 400 * size + PRODUCT_OVERHEAD)
    direct = direct and size <= _LARGEST_FACTORISED
    # A failed try at products comes first, and costs as much again.
    return min(iterated, 2 * _direct_cost(size)) if direct else iterated


class Path(NamedTuple):
    """A core at several times, ``(times, a, m, b)``, and the size of the method's error."""

    states: Array
    error: float = 0.0
    slow_error: float = 0.0
    #: What the `quadrature` takes, if not the states: for an exact step, the mean over time.
    integrands: Array | None = None

    def quadrature(self, method: Tableau | None, span: float) -> list[tuple[int, float, Array]]:
        """Stages, weights and states that integrate a term of the equation over the step."""
        states = self.states if self.integrands is None else self.integrands
        pairs = enumerate([1.0]) if method is None else enumerate(method.matrix[-1], 1)
        return [(i, span * weight, state) for (i, weight), state in zip(pairs, states, strict=True)]


class Operator(Protocol):
    """What a `LocalEquation` asks of its operator. See `LocalOperator`."""

    shape: tuple[int, int, int]
    size: int
    stages: int
    cost: float

    def dense(self, stage: int = 0) -> Array: ...

    def at(self, stages: int | slice, single: bool = False) -> Callable[[Array], Array]: ...

    def mean_field(self, core: Array) -> list[Array]: ...


#: Sees a local operator before a solve, with True, and with False once its inverse has failed to
#: help. It may end the step as `Unsuited`.
Toll = Callable[[Operator, bool], None]


def free(operator: Operator, direct: bool) -> None:
    """The `Toll` that lets every solve pass."""


class LocalOperator:
    """``Σ left[R] ⊗ middle[R, :, :, R'] ⊗ right[R']``, for each stage.

    `left` is ``(stages, R, a, a)``, `middle` is ``(R, m, m, R')`` and `right` is
    ``(stages, R', b, b)``. One of the two sides may have a single stage.
    """

    def __init__(self, left: Array, middle: Array, right: Array) -> None:
        self.left, self.middle, self.right = left, middle, right
        self.shape = a, m, b = left.shape[2], middle.shape[1], right.shape[2]
        self.size, self.stages = a * m * b, max(len(left), len(right))
        self._first = left.transpose(0, 2, 1, 3).reshape(len(left), -1, a)
        self._second = middle.transpose(1, 3, 0, 2).reshape(-1, len(middle) * m)
        self._third = right.transpose(0, 1, 3, 2).reshape(len(right), -1, b)
        if m == 1:
            joined = self._second.T @ self._third.reshape(len(right), -1, b * b)
            self._third = joined.reshape(len(right), -1, b)
        work = self._first.shape[1] / a * a + self._third.shape[1] + (m > 1) * self._second.size / m
        #: The operations in one product.
        self.cost = 2 * self.size * work

    @cached_property
    def _matrices(self) -> Array:
        """The operator itself, if it has one axis."""
        weights = self.left[:, :, None, 0, 0] * self.right[:, None, :, 0, 0]
        return np.tensordot(weights, self.middle, ((1, 2), (0, 3)))

    def dense(self, stage: int = 0) -> Array:
        if self.shape[0] == self.shape[2] == 1:
            return self._matrices[stage]
        left, right = self.left[stage % len(self.left)], self.right[stage % len(self.right)]
        whole = np.tensordot(np.tensordot(left, self.middle, (0, 0)), right, 1)
        return whole.transpose(0, 2, 4, 1, 3, 5).reshape(self.size, self.size)

    def at(self, stages: int | slice, single: bool = False) -> Callable[[Array], Array]:
        """The product at one stage, or with one row for each of several, in `single` precision if
        that is asked for.
        """
        a, m, b = self.shape
        if a == b == 1:
            matrix = self._matrices[stages if self.stages > 1 else 0]
            return lambda c: (matrix @ c[..., None])[..., 0]
        first, third = (x[stages if len(x) > 1 else 0] for x in (self._first, self._third))
        kind: Any = np.float32 if single else np.float64
        first, second, third = (x.astype(kind, copy=False) for x in (first, self._second, third))

        def product(c: Array) -> Array:
            lead = c.shape[:-1]
            part = first @ c.reshape(*lead, a, m * b).astype(kind, copy=False)
            if m > 1:
                part = second @ part.reshape(*lead, a, -1, b)
            return (part.reshape(*lead, a * m, -1) @ third).reshape(c.shape)

        return product

    def mean_field(self, core: Array) -> list[Array]:
        """One matrix for each of the core's indices, with the other two averaged over the core."""
        left, right, scale = self.left[-1], self.right[-1], length(core)
        unit = core / scale if scale else np.full(core.shape, core.size**-0.5)
        rows = [np.moveaxis(unit, k, 0).reshape(core.shape[k], -1) for k in range(3)]
        first, second, third = (row @ row.T for row in rows)
        before, after = np.tensordot(left, first, 2), np.tensordot(right, third, 2)
        between = np.tensordot(self.middle, second, ((1, 2), (0, 1)))
        return [
            np.tensordot(between @ after, left, 1),
            np.tensordot(before, self.middle @ after, 1),
            np.tensordot(before @ between, right, 1),
        ]


class LocalRest:
    """The nonlinear terms for a core whose three `factors` reach all axes."""

    def __init__(
        self, terms: Pointwise, factors: Sequence[Array], roots: Sequence[Array], scale: float
    ) -> None:
        self.terms, self.shape = terms, tuple(factor.shape[1] for factor in factors)
        self._up = [f / root[:, None] for f, root in zip(factors, roots, strict=True)]
        self._down = [f.T * root for f, root in zip(factors, roots, strict=True)]
        self._roots, self._scale = roots, scale

    def _at_nodes(self, cores: Array, stage: int) -> Array:
        values = self._scale * cores.reshape(-1, *self.shape)
        for k, matrix in enumerate(self._up):
            values = along(matrix, values, k + 1) if len(matrix) > 1 else values
        result = self.terms(values.reshape(-1, *self.terms.grid.shape), stage)
        return result.reshape(values.shape)

    def __call__(self, cores: Array, stage: int) -> Array:
        """The terms for a batch of cores, projected on the factors."""
        values = self._at_nodes(cores, stage)
        for k, matrix in reversed(list(enumerate(self._down))):
            values = along(matrix, values, k + 1) if matrix.shape[1] > 1 else values
        return values.reshape(cores.shape) / self._scale

    def whole(self, core: Array, stage: int) -> Array:
        """The terms for one core in the whole basis of each axis."""
        first, second, third = self._roots
        weights = np.multiply.outer(first, np.outer(second, third / self._scale))
        return self._at_nodes(core, stage)[0] * weights


class LocalEquation(NamedTuple):
    """``c' = operator c + source + rest(c)``. Stage 0 is the start, and the others are nodes."""

    operator: Operator
    start: Array
    #: One row for each stage.
    source: Array | None
    rest: LocalRest | None
    #: The functional that gives the mass, if the equation keeps that.
    invariant: Array | None
    #: Whether an axis has walls, and whether the path must have a quadrature.
    walled: bool = False
    averaged: bool = False
    toll: Toll = free
    #: As in `radau.System`.
    rescaled: bool = False

    def _single_serves(self, span: float, atol: float) -> bool:
        """Between walls, the stiffest modes would magnify the roundoff of float32."""
        rough = atol > _SOLVED * krylov.SINGLE * length(self.start)
        return rough and not self.walled and krylov.fits_single(span, length(self.start) or 1.0)

    def flow(self, span: float, atol: float, stops: Sequence[float] = STOPS) -> Path | None:
        """The states at `stops`, for a linear equation that does not change in time."""
        operator, start, averaged = self.operator, self.start.ravel(), self.averaged
        self.toll(operator, True)
        source, size = 0.0 if self.source is None else self.source[0], operator.size
        cycles = _direct_cost(size) / (40 * (operator.cost + 400 * size + PRODUCT_OVERHEAD))
        task = start, source, span, stops, atol
        rough = self._single_serves(span, atol)
        single = operator.at(0, single=True) if rough else None
        polynomial = partial(
            krylov.polynomial_flow, operator.at(0), *task, averaged=averaged, single=single
        )
        states, several = None, size > max(operator.shape)
        patience = _CYCLES_AT_WALLS if self.walled else _PRECONDITIONED_CYCLES
        if several and cycles > patience:
            states = polynomial(patience)
            if states is None:
                states = krylov.preconditioned_flow(operator.at(0), self._roughly, *task, averaged)
        if states is None and size > _LARGEST_FACTORISED:
            states = polynomial(math.inf)
        elif states is None:
            states = polynomial(cycles) if cycles > 2 and several else None
            if states is None:
                states = krylov.rational_flow(operator.dense(), *task, averaged)
            if states is None:
                self.toll(operator, False)
                states = polynomial(_PATIENCE * cycles)
        if states is None:
            return None
        if rough and self.invariant is not None:
            unit = self.invariant / length(self.invariant)
            states = states - np.outer((states - start) @ unit, unit)
        states = states.reshape(-1, *operator.shape)
        return Path(states[: len(stops)], integrands=states[-1:] if averaged else None)

    def driven(
        self, method: Tableau, span: float, atol: float, stops: Sequence[float], guess: Array | None
    ) -> Path | None:
        """The states at `driven.times`, for a linear equation that changes little in the step."""
        operator, start = self.operator, self.start.ravel()
        sources = np.zeros((1, 1)) if self.source is None else self.source
        system = driven.Driven(operator.at, sources, self._single_serves(span, atol))
        guess = None if guess is None else guess.reshape(len(guess), -1)
        task = start, span, stops, atol, guess, _PRECONDITIONED_CYCLES, self.averaged
        if (found := driven.flow(method, system, *task)) is None:
            return None
        (states, error, integrands), shape = found, (-1, *operator.shape)
        if self.rescaled and start.any():
            error = error - start * (error @ start / (start @ start))
        integrands = None if integrands is None else integrands.reshape(shape)
        return Path(states.reshape(shape), length(error), length(error), integrands)

    def collocated(
        self, method: Tableau, span: float, atol: float, guess: Array | None
    ) -> Path | None:
        """The states at the method's nodes, for any equation."""
        operator, rest, start = self.operator, self.rest, self.start.ravel()
        self.toll(operator, True)
        linear, count = operator.at(slice(1, None)), len(method.nodes)
        source = np.zeros((1, 1)) if self.source is None else self.source
        pushes = source[-count:]

        def slopes(states: Array) -> Array:
            if rest is None:
                return linear(states) + pushes
            if operator.stages == 1 and rest.terms.grid.ndim < 3:
                return linear(states) + pushes + rest(states, 0)
            rests = [rest(state, i) for i, state in enumerate(states, 1)]
            return linear(states) + pushes + np.array(rests)

        opening = operator.at(0)(start) + source[0] + (0.0 if rest is None else rest(start, 0))
        single = operator.size == max(operator.shape)
        invariant = self.invariant
        if invariant is not None and not abs(invariant @ start) > 1e-3 * length(start):
            invariant = None
        system = radau.System(
            slopes,
            opening,
            self._factorised if single else self._separated,
            linear if rest is None else None,
            invariant,
            rescaled=self.rescaled,
        )
        guess = None if guess is None else guess.reshape(count, -1)
        if (found := radau.collocate(method, system, start, span, atol, guess)) is None:
            self.toll(operator, False)
        return found and Path(found.states.reshape(-1, *operator.shape), *found[1:])

    def _factorised(self, factors: Complex) -> Callable[[Complex], Complex]:
        lapack, start, middle = scipy.linalg.lapack, self.start.ravel(), self.operator.stages // 2
        jacobian, unit = self.operator.dense(middle), np.eye(len(start))
        if self.rest is not None:
            small = 1e-7 * (length(start) or 1.0)
            changes = self.rest(start + small * unit, middle) - self.rest(start, middle)
            jacobian = jacobian + changes.T / small
        parts = [lapack.zgetrf(unit - z * jacobian, overwrite_a=1)[:2] for z in factors]
        return lambda rows: np.array(
            [lapack.zgetrs(*part, row)[0] for part, row in zip(parts, rows, strict=True)]
        )

    def _roughly(self, z: float) -> krylov.Product:
        if self.walled:
            return resolvents.Walled(self.operator.mean_field(self.start)).single(z)
        resolve = self._separated(np.array([z], complex))
        return lambda vector: resolve(vector[None].astype(complex))[0].real

    def _separated(self, factors: Complex) -> Callable[[Complex], Complex]:
        matrices = self.operator.mean_field(self.start)
        if self.walled:
            return resolvents.Walled(matrices).rows(factors)
        return resolvents.diagonalised(matrices, factors)
