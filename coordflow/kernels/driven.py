"""A step of a linear equation that varies in time, by the exponential of its middle stage.

What the other stages add to the slope is interpolated, and drives that exponential as a polynomial
source until the two agree. Collocation has to follow all the motion with its few stages, and its
iteration is slow where a flow is fast and nothing diffuses. Here the stages follow only the change
of the equation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from coordflow.kernels import krylov
from coordflow.kernels.krylov import Product
from coordflow.kernels.linalg import Array, length
from coordflow.kernels.radau import Tableau

# The states at the nodes only enter the source, so their times may be rounded to this share.
_GRAIN = 2.0**-20
# A step that needs more exponentials than this is too long.
_EXPONENTIALS = 5


class Flow(NamedTuple):
    """The states at `times`, and an embedded method's error."""

    states: Array
    error: Array
    #: If asked for, a state for each node, from whose slopes the method's weights give the change.
    integrands: Array | None


class Driven(NamedTuple):
    """``c' = product(i, False)(c) + sources[i]`` at stage i. Stage 0 is the start."""

    #: Takes the stage, and whether float32 will do.
    product: Callable[[int, bool], Product]
    sources: Array
    single: bool


def times(method: Tableau, stops: Sequence[float]) -> list[float]:
    """The shares of a step at which `flow` gives states: the dyadic `stops` and the nodes."""
    return sorted({*stops, *(np.rint(method.nodes / _GRAIN) * _GRAIN).tolist()})


def _augmented(product: Product, terms: Array, span: float) -> Product:
    """The product for a state that is followed by the powers of the time, which weigh `terms`."""
    count = len(terms)
    rising = np.diag(np.arange(1, count) / span, -1).astype(terms.dtype)
    return lambda both: np.concatenate(
        [product(both[:-count]) + both[-count:] @ terms, rising @ both[-count:]]
    )


def flow(
    method: Tableau,
    system: Driven,
    start: Array,
    span: float,
    stops: Sequence[float],
    atol: float,
    guess: Array | None,
    cycles: float,
    averaged: bool = False,
) -> Flow | None:
    """The step from a `guess` of its states, with integrands if it is `averaged`.

    None if the corrections do not shrink, or if an exponential takes over so many `cycles`.
    """
    nodes, shares = np.append(0.0, method.nodes), times(method, stops)
    own = np.abs(np.subtract.outer(method.nodes, shares)).argmin(axis=1)
    middle, powers = int(np.abs(nodes - 0.5).argmin()), np.vander(nodes, increasing=True)
    products = [system.product(stage, False) for stage in range(len(nodes))]
    quick = system.product(middle, True) if system.single else None

    def added(first: Array, states: Array) -> Array:
        rows = np.zeros((len(nodes), len(start)))
        for stage, state in enumerate([first, *states[own]]):
            if stage != middle and state.any():
                rows[stage] = products[stage](state) - products[middle](state)
        return rows

    def solved(first: Array, pushes: Array) -> Array | None:
        size = span * max(map(length, pushes)) or 1.0
        terms = np.asarray(np.linalg.solve(powers, pushes / size), float)
        product = _augmented(products[middle], terms, span)
        single = quick and _augmented(quick, terms.astype(np.float32), span)
        both = np.append(first, size * powers[0])
        found = krylov.polynomial_flow(
            product, both, 0.0, span, shares, atol, cycles, averaged, single
        )
        return None if found is None else found[:, : len(start)]

    known = np.tile(start, (len(shares), 1)) if guess is None else guess
    pushes, zero, before = added(start, known) + system.sources, 0 * start, math.inf
    if (states := solved(start, pushes)) is None:
        return None
    change = states[: len(shares)] - known
    for count in range(1, _EXPONENTIALS + 1):
        missed = added(zero, change)
        pushes, miss = pushes + missed, span * length(method.matrix[-1] @ np.abs(missed[1:]))
        if miss <= atol:
            gap = pushes[0] - method.opening @ method.matrix @ pushes[1:]
            integrands, weights = states[own] if averaged else None, method.matrix[-1]
            if integrands is not None:
                # The middle stage acts on the true mean, which follows the states.
                integrands[middle - 1] += (states[-1] - weights @ integrands) / weights[middle - 1]
            return Flow(states[: len(shares)], method.values[0].real * span * gap, integrands)
        if count == _EXPONENTIALS or not miss < before or (more := solved(zero, missed)) is None:
            break
        states, change, before = states + more, more, miss
    return None
