"""One step of Radau IIA collocation, for stiff equations that vary in time or are nonlinear."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from coordflow.kernels.krylov import gmres
from coordflow.kernels.linalg import Array, length

Complex = NDArray[np.complexfloating[Any, Any]]

#: Takes factors ``z`` and gives a map that applies roughly ``(1 - z[i] J)⁻¹`` to row i.
Resolvents = Callable[[Complex], Callable[[Complex], Complex]]

# GMRES restarts after this many products, and a step that needs several restarts is too long.
_RESTART = 60
_PASSES = 3
_NEWTON_STEPS = 10
# A cheap preconditioner gives way to a better one after so many products.
_TRIED = 16
# How far a Newton step reduces its linear residual; the nonlinearity limits the gain anyway.
_FORCING = 3e-3


class Tableau(NamedTuple):
    """The method of order ``2 * len(nodes) - 1``."""

    nodes: Array
    matrix: Array
    #: The weights of the stages' changes in the collocation polynomial's slope at the start.
    opening: Array
    #: The eigenvalues of `matrix`, the real one first and then one of each conjugate pair, and the
    #: maps to and from their coordinates.
    values: Complex
    split: Complex
    join: Complex


@cache
def tableau(stages: int) -> Tableau:
    """The method with an odd number of stages."""
    points = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
    points[-1] = 1.0
    cardinal = np.linalg.inv(legendre.legvander(points, stages - 1))
    matrix = legendre.legval(points, legendre.legint(cardinal, lbnd=-1)).T / 2
    values, vectors = np.linalg.eig(matrix)
    kept = np.argsort(values.imag)[stages // 2 :]
    return Tableau(
        (points + 1) / 2,
        matrix,
        legendre.legval(-1.0, cardinal) @ np.linalg.inv(matrix),
        values[kept],
        np.linalg.inv(vectors)[kept],
        vectors[:, kept] * np.where(np.arange(len(kept)), 2, 1),
    )


class Collocation(NamedTuple):
    """The states at the nodes, and the size of an embedded method's error."""

    states: Array
    error: float
    #: The same without the fast modes of a rough start, which the step damps as it should.
    slow_error: float


class System(NamedTuple):
    """``c' = slopes(c)``, for one state at each node."""

    slopes: Callable[[Array], Array]
    #: The slope at the start of the step.
    opening: Array
    resolvents: Resolvents
    #: The derivative of `slopes`, if that is affine.
    linear: Callable[[Array], Array] | None = None
    #: A functional that the equation keeps constant.
    invariant: Array | None = None
    #: Closer resolvents that cost more, in case the others converge slowly.
    better: Resolvents | None = None
    #: Whether the solution's size is restored after the step, so that only its shape can err.
    rescaled: bool = False


def collocate(
    method: Tableau, system: System, start: Array, span: float, atol: float, guess: Array | None
) -> Collocation | None:
    """The step, by Newton's method with preconditioned GMRES; None if that does not converge."""
    shape, weights = (len(method.nodes), len(start)), span * method.matrix
    resolve, size = system.resolvents(span * method.values), length(start)
    invariant = system.invariant

    def kept(given: Array, result: Array) -> Array:
        """The true inverse leaves the invariant alone, and so then does every iterate."""
        if invariant is None:
            return result
        return result + np.multiply.outer((given - result) @ invariant, start / (start @ invariant))

    def improved(residual: Array) -> Array:
        return kept(residual, (method.join @ resolve(method.split @ residual)).real).ravel()

    def filtered(error: Array) -> Array:
        rows = np.zeros((len(method.values), len(start)), complex)
        rows[0] = error
        error = kept(error, resolve(rows)[0].real)
        return error - start * (error @ start / size**2) if system.rescaled and size else error

    def product(vector: Array) -> Array:
        change = vector.reshape(shape)
        if system.linear is not None:
            return improved(change - weights @ system.linear(change))
        small = 1e-7 * (length(states) or 1.0)
        return improved(
            change - weights @ (system.slopes(states + small * change) - slopes) / small
        )

    states, before = np.tile(start, (shape[0], 1)) if guess is None else guess, math.inf
    for _ in range(_PASSES if system.linear else _NEWTON_STEPS):
        slopes = system.slopes(states)
        target = improved(start + weights @ slopes - states)
        miss = length(target)
        if not miss < 2 * before:
            return None
        wanted = atol if system.linear else max(atol / 2, _FORCING * miss)
        change, left = gmres(product, target, wanted, _TRIED if system.better else _RESTART)
        states = states + change.reshape(shape)
        if system.better is not None and left > wanted:
            closer = system._replace(resolvents=system.better, better=None)
            return collocate(method, closer, start, span, atol, states)
        if system.linear is None:
            # Newton's steps shrink at least as fast as the last one did.
            left = max(left, miss * min(1.0, miss / before if before < math.inf else 1.0))
        if left <= max(atol, 1e-14 * size):
            gap = span * system.opening - method.opening @ (states - start)
            error = filtered(method.values[0].real * gap)
            return Collocation(states, length(error), length(filtered(error)))
        before = miss
    return None
