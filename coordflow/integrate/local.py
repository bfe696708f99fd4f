"""The equation of one core between fixed bases, and the ways to follow it over a step."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from coordflow.errors import CoordflowError
from coordflow.integrate import resolvents
from coordflow.integrate.nonlinear import LocalRest
from coordflow.integrate.operators import PRODUCT_OVERHEAD, LocalOperator
from coordflow.integrate.path import EARLY, PESSIMISM, STOPS, Path, interpolation
from coordflow.integrate.schemes import Stepper
from coordflow.kernels import driven, krylov, radau
from coordflow.kernels.linalg import Array, length
from coordflow.kernels.radau import Complex, Tableau

# Above this many unknowns, a dense matrix takes too much memory and time to factorise.
_LARGEST_FACTORISED = 6000
# Where the solution travels too far for a factorisation, products may cost this many times as much.
_PATIENCE = 20
# Preconditioned solves cost the same over any span: as much as this many cycles of plain products,
# or the second many between walls, where those are in float64.
_PRECONDITIONED_CYCLES, _CYCLES_AT_WALLS = 24, 8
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


class LocalEquation(NamedTuple):
    """``c' = operator c + source + rest(c)`` over a `span`, to the absolute error `atol`.

    Stage 0 is the start, and the others are the nodes of a method. Each way to solve it gives None
    if the step is too long for that.
    """

    operator: LocalOperator
    start: Array
    #: One row for each stage.
    source: Array | None
    rest: LocalRest | None
    span: float
    atol: float
    walled: bool
    #: Whether the path must have a quadrature.
    averaged: bool
    #: As in `radau.System` and in `Task`.
    rescaled: bool
    rough: bool
    #: A guess of the end. Mean fields are averaged over it if the start is zero.
    end: Array

    @property
    def _single_serves(self) -> bool:
        """Between walls, the stiffest modes would magnify the roundoff of float32."""
        size = length(self.start)
        loose = self.atol > _SOLVED * krylov.SINGLE * size
        return loose and not self.walled and krylov.fits_single(self.span, size or 1.0)

    @property
    def _one_index(self) -> bool:
        return self.operator.size == max(self.operator.shape)

    def _path(self, shares: list[float], states: Array, *more: float | Array | None) -> Path:
        states = np.vstack([self.start.ravel(), states]).reshape(-1, *self.operator.shape)
        return Path([0.0, *shares], states, *more)  # type: ignore[arg-type]

    def exponential(self) -> Path | None:
        """For a linear equation that stands still: in a polynomial Krylov space while that is
        cheap, and else in a rational one.
        """
        operator, averaged, size = self.operator, self.averaged, self.operator.size
        cycles = _direct_cost(size) / (40 * (operator.cost + 400 * size + PRODUCT_OVERHEAD))
        source = 0.0 if self.source is None else self.source[0]
        early = EARLY * (self.rough and self.walled and not self.averaged)
        task = self.start.ravel(), source, self.span, early + STOPS, self.atol

        def polynomial(most: float) -> Array | None:
            single = operator.at(0, single=True) if self._single_serves else None
            return krylov.polynomial_flow(operator.at(0), *task, most, averaged, single)

        def preconditioned() -> Array | None:
            return krylov.preconditioned_flow(operator.at(0), self._roughly, *task, averaged)

        def factorised() -> Array | None:
            operator.meter.add(_direct_cost(size))
            return krylov.rational_flow(operator.dense(), *task, averaged)

        tries: list[Callable[[], Array | None]] = []
        patience = _CYCLES_AT_WALLS if self.walled else _PRECONDITIONED_CYCLES
        if cycles > patience and not self._one_index:
            tries += [partial(polynomial, patience), preconditioned]
        if size > _LARGEST_FACTORISED:
            tries += [partial(polynomial, _PATIENCE * patience)]
        else:
            tries += [partial(polynomial, cycles)] * (cycles > 2 and not self._one_index)
            tries += [factorised, partial(polynomial, _PATIENCE * cycles)]
        for attempt in tries:
            if (states := attempt()) is not None:
                first, later, mean = np.split(states, np.cumsum([len(early), len(STOPS)]))
                shaped = (x.reshape(-1, *operator.shape) if len(x) else None for x in (mean, first))
                return self._path([*STOPS], later, 0.0, *shaped)
        return None

    def driven(self, method: Tableau, guess: Array | None) -> Path | None:
        """For a linear equation that changes little in the step."""
        operator, start = self.operator, self.start.ravel()
        sources = np.zeros((1, 1)) if self.source is None else self.source
        system = driven.Driven(operator.at, sources, self._single_serves)
        task = start, self.span, STOPS, self.atol, guess, _PRECONDITIONED_CYCLES, self.averaged
        if (found := driven.flow(method, system, *task)) is None:
            return None
        states, error, integrands = found
        if self.rescaled and start.any():
            error = error - start * (error @ start / (start @ start))
        integrands = None if integrands is None else integrands.reshape(-1, *operator.shape)
        return self._path(
            driven.times(method, STOPS), states, length(error) / PESSIMISM, integrands
        )

    def _slope(self, stage: int) -> Callable[[Array], Array]:
        product, rest = self.operator.at(stage), self.rest
        source = 0.0 if self.source is None else self.source[stage % len(self.source)]
        return lambda c: product(c) + source + (0.0 if rest is None else rest(c, stage))

    def collocated(self, method: Tableau, guess: Array | None, single: bool) -> Path | None:
        """For any equation, by Radau's method. Products may be in `single` precision."""
        operator, rest, start = self.operator, self.rest, self.start.ravel()
        linear = operator.at(slice(1, None), single and rest is None and not self._one_index)
        sources = 0.0 if self.source is None else self.source[-len(method.nodes) :]

        def slopes(states: Array) -> Array:
            return linear(states) + sources + (0.0 if rest is None else rest.at_nodes(states))

        system = radau.System(
            slopes,
            self._slope(0)(start),
            self._factorised if self._one_index else self._separated,
            linear if rest is None else None,
            rescaled=self.rescaled,
        )
        if (found := radau.collocate(method, system, start, self.span, self.atol, guess)) is None:
            return None
        error = found.slow_error if self.rough else found.error
        return self._path(method.nodes.tolist(), found.states, error / PESSIMISM)

    def stepped(self, method: Tableau, stepper: Stepper) -> Path | None:
        """By a user's stepper, for which the equation is interpolated between the stages. The step
        is as good as the polynomial through its states.
        """
        shares, start = [0.0, *method.nodes.tolist()], self.start.ravel()
        slopes = [*map(self._slope, range(len(shares)))]

        def slope(time: float, state: Array) -> Array:
            weights = interpolation(shares, [time / self.span])[0]
            return np.asarray(weights @ [each(state) for each in slopes])

        still = self.operator.stages == 1 and self.rest is None
        if still and (self.source is None or len(self.source) == 1):
            slopes, slope = slopes[:1], lambda time, state: slopes[0](state)
        times = self.span * method.nodes
        if (states := stepper.integrate(slope, start.copy(), times, self.atol)) is None:
            return None
        if np.shape(states) != (len(times), len(start)):
            raise CoordflowError(
                f"{type(stepper).__name__}.integrate must return one state for each time, of shape "
                f"{(len(times), len(start))}, not {np.shape(states)}"
            )
        path = self._path(shares[1:], np.asarray(states, float))
        return path._replace(error=path.interpolation_error() * length(path.states[-1]))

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
        resolve = self._separated(np.array([z]))
        return lambda vector: resolve(vector[None])[0].real

    def _separated(self, factors: Any) -> Callable[[Any], Any]:
        typical = self.start if self.start.any() else self.end
        return resolvents.inverses(self.operator.mean_field(typical), factors, self.walled)
