"""Krylov methods: the solution of ``c' = A c + s`` over a long time, and of linear systems."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from coordflow.errors import NotFiniteError
from coordflow.kernels.linalg import Array, length

Product = Callable[[Array], Array]

#: Products in float32 are twice as fast, and leave a flow an error of up to this share.
SINGLE = 5e-7
# A cycle is tested for convergence at these sizes, and restarts after the last. Beyond it,
# orthogonalisation costs more than a longer cycle gains.
_POLYNOMIAL_SIZES = (6, 18, 40)
# Beyond this many unknowns, a test costs less than the products that it may save.
_LARGE, _CLOSER_SIZES = 4000, (6, 10, 14, 19, 25, 32, 40)
_RATIONAL_SIZES = (4, 8, 13, 19, 26, 34, 44, 56, 70)
# The pole of the rational method, as a share of the span. Convergence is flat around this value.
_SHIFT = 1 / 20
# An iterative solve has a relative error between these. With more, the stiffest modes could change
# their sign.
_SOLVED = 1e-13, 1e-7
# Snapshots are at most 2 to the power of minus this apart.
_EVEN = 5
# Taylor's series of degree 8 is exact in float64 up to this norm.
_TAYLOR_NORM = 0.1


def fits_single(*scales: float) -> bool:
    """Whether float32 has the range for the rates that these times and lengths give, and for their
    squares.
    """
    return all(1e-6 < scale < 1e6 for scale in scales)


class Arnoldi:
    """An orthonormal basis of the Krylov space of `start`, and the product's matrix in it."""

    def __init__(self, product: Product, start: Array, most: int) -> None:
        self.product, self.scale, self.size = product, length(start), 0
        if not math.isfinite(self.scale):
            raise NotFiniteError("the solution is no longer finite")
        self.vectors = np.empty((most + 1, len(start)), start.dtype)
        self.matrix = np.zeros((most + 1, most + 1))
        self.vectors[0] = start / (self.scale or 1.0)
        #: Whether the space is invariant, so that results in it are exact.
        self.closed = self.scale == 0

    def extend(self, size: int) -> None:
        while self.size < size and not self.closed:
            j = self.size
            known, new = self.vectors[: j + 1], self.product(self.vectors[j])
            parts = known @ new
            new = new - parts @ known
            rest, removed = math.sqrt(new @ new), math.sqrt(parts @ parts)
            if rest < 0.05 * removed:
                again = known @ new
                new -= again @ known
                parts, rest = parts + again, math.sqrt(new @ new)
            self.closed = not rest > 1e-14 * removed
            self.matrix[: j + 1, j], self.matrix[j + 1, j] = parts, 0.0 if self.closed else rest
            np.multiply(new, 0.0 if self.closed else 1 / rest, out=self.vectors[j + 1])
            self.size += 1


def _ladder(matrix: Array, push: Array, depth: int) -> list[Array]:
    """Entry j advances ``(y, 1)`` under ``y' = matrix y + push`` by the time ``2**-j``.

    It holds the change alone, which keeps its digits however small it is.
    """
    size = float(np.abs(matrix).sum(axis=0).max())
    if not math.isfinite(size):
        raise NotFiniteError("the solution is no longer finite")
    depth = max(depth, math.ceil(math.log2(size / _TAYLOR_NORM)) if size else 0)
    small = np.zeros((len(matrix) + 1,) * 2)
    small[:-1, :-1], small[:-1, -1] = matrix, push
    small *= 2.0**-depth
    change = small / 8
    for power in range(7, 0, -1):
        change = (small + small @ change) / power
    rungs = [change]
    for _ in range(depth):
        rungs.append(2 * rungs[-1] + rungs[-1] @ rungs[-1])
    return rungs[::-1]


def _climb(
    rungs: list[Array], now: float, stops: Sequence[float], allowed: float
) -> tuple[list[Array], Array, float]:
    """Advance from `now` while the last entry of y, its error, is within `allowed` a unit of time.

    Returns y at the `stops` passed, y at the time reached, and that time.
    """
    passed: list[Array] = []
    state, began, longest = np.eye(len(rungs[0]))[-1], now, 0
    for stop in stops:
        while now < stop:
            rung = max(longest, 1 - math.frexp(stop - now)[1])
            trial = state + rungs[rung] @ state
            covered = now + 2.0**-rung - began
            if abs(trial[-2]) <= allowed * covered or (rung == len(rungs) - 1 and now == began):
                state, now = trial, now + 2.0**-rung
            elif rung == len(rungs) - 1 or 2.0**-rung < covered / 8:
                return passed, state[:-1], now
            else:
                longest = rung + 1
        passed.append(state[:-1])
    return passed, state[:-1], now


def _integral(matrix: Array, push: Array, time: float) -> Array:
    """The integral up to `time` of y, where ``y' = matrix y + push`` from zero."""
    clocked = np.pad(np.column_stack([matrix, push]) * time, ((0, 1), (0, 0)))
    return _ladder(clocked, np.eye(len(clocked))[-1], 0)[0][:-2, -1] * time


def snapshots(matrix: Array, columns: Array) -> Array:
    """The columns under ``c' = matrix c`` at times up to 1, side by side. The times crowd towards
    0, and each has the norm that its share of the time gives it.
    """
    rungs = [rung[:-1, :-1] for rung in _ladder(matrix, np.zeros(len(matrix)), _EVEN)]
    states, weights = [columns], [0.0]
    for j in range(len(rungs) - 1, _EVEN - 1, -1):
        for _ in range(2**_EVEN - 2 if j == _EVEN else 2):
            states.append(states[-1] + rungs[j] @ states[-1])
            weights.append(2 ** (-j / 2))
    return np.hstack([s * (w / (length(s) or 1.0)) for s, w in zip(states[1:], weights[1:])])


def _depth(stops: Sequence[float]) -> int:
    return max(stop.as_integer_ratio()[1] for stop in stops).bit_length() - 1


class Cycle(NamedTuple):
    """One Krylov space, and how far it carries a flow. Times are shares of the flow's span."""

    space: Arnoldi
    #: The flow's matrix and its push in that space, and the changes at the stops and at the end.
    matrix: Array
    push: Array
    weights: Array
    reached: float

    def changes(self) -> Array:
        """The state's change at each stop that was passed, and then at the time reached."""
        vectors = self.space.vectors[: len(self.push)]
        return self.weights.astype(vectors.dtype) @ vectors

    def integral(self, began: float) -> Array:
        """The integral of the change over the cycle."""
        weights = _integral(self.matrix, self.push, self.reached - began) * self.space.scale
        return weights @ self.space.vectors[: len(self.push)]


def cycle(
    product: Product,
    slope: Array,
    span: float,
    now: float,
    stops: Sequence[float],
    atol: float,
    reach: float,
) -> Cycle:
    """Go on from a state with this `slope`, after a cycle that covered the share `reach`."""
    sizes = _CLOSER_SIZES if len(slope) > _LARGE else _POLYNOMIAL_SIZES
    space = Arnoldi(product, slope, sizes[-1])
    for size in sizes if reach > 1 - now or not now else sizes[-1:]:
        space.extend(size)
        known = space.size + 1
        matrix, push = span * space.matrix[:known, :known], np.eye(known)[0] * span
        rungs = _ladder(matrix, push * space.scale, _depth([now, *stops]))
        passed, last, reached = _climb(rungs, now, stops, atol)
        if reached == 1:
            break
    return Cycle(space, matrix, push, np.array([*passed, last]), reached)


def polynomial_flow(
    product: Product,
    start: Array,
    source: Array | float,
    span: float,
    stops: Sequence[float],
    atol: float,
    cycles: float = math.inf,
    averaged: bool = False,
    single: Product | None = None,
) -> Array | None:
    """The states at the shares `stops` of `span`, which are dyadic fractions that rise to 1.
    If `averaged`, their mean over the span follows them.

    None as soon as it is clear that more than `cycles` restarts would be needed. Only changes of
    the state are approximated, so a steady state and every linear invariant are kept exactly.
    With a `single` product in float32, changes err by up to `SINGLE` of their size.
    """
    states: list[Array] = []
    now, reach, state, mean = 0.0, 1.0, start, np.zeros(len(start) * averaged)
    while now < 1:
        slope, ahead = product(state) + source, stops[len(states) :]
        slope = slope if single is None else slope.astype(np.float32)
        made = cycle(single or product, slope, span, now, ahead, atol, reach)
        if averaged:
            mean += (made.reached - now) * state + made.integral(now)
        *found, state = state + made.changes()
        # Where fast modes die out, cycles lengthen, so the first ones say little of the rest.
        power = 0.75 if not now or made.reached - now > reach else 1.0
        states, reach, now = states + found, made.reached - now, made.reached
        cycles -= 1
        if now < 1 and ((1 - now) / reach) ** power > cycles:
            return None
    return np.array(states + [mean] * averaged)


def rational_flow(
    matrix: Array,
    start: Array,
    source: Array | float,
    span: float,
    stops: Sequence[float],
    atol: float,
    averaged: bool = False,
) -> Array | None:
    """As `polynomial_flow`, by shift and invert: one factorisation, however stiff the matrix.

    None if it does not converge, as when the solution travels far.
    """
    lapack, shifted = scipy.linalg.lapack, matrix * -(_SHIFT * span)
    shifted.flat[:: len(start) + 1] += 1
    factors, pivots, singular = lapack.dgetrf(shifted.T, overwrite_a=1)
    if singular:
        return None

    def solve(vector: Array) -> Array:
        return lapack.dgetrs(factors, pivots, vector, trans=1)[0]

    return _inverted_flow(solve, start, matrix @ start + source, span, stops, atol, averaged)


class _Unsolved(Exception):
    """An iterative solve has not converged."""


def preconditioned_flow(
    product: Product,
    resolvent: Callable[[float], Product],
    start: Array,
    source: Array | float,
    span: float,
    stops: Sequence[float],
    atol: float,
    averaged: bool = False,
    most: int = 60,
) -> Array | None:
    """As `rational_flow`, for a matrix A that is too large to factorise.

    ``resolvent(z)`` applies roughly ``(1 - z A)⁻¹``, and takes A's stiffness with it. It gives up
    if a solve needs over `most` products.
    """
    shift, roughly = _SHIFT * span, resolvent(_SHIFT * span)
    # The solves carry only the change, which is far smaller than a settled state.
    slope = product(start) + source
    change = min(span * length(roughly(slope)), length(start) or math.inf)
    accuracy = np.clip(_SHIFT * atol / (change or 1.0), *_SOLVED)

    def solve(vector: Array) -> Array:
        target = roughly(vector)
        wanted = accuracy * length(target)
        found, left = gmres(lambda x: roughly(x - shift * product(x)), target, wanted, most)
        if not left <= wanted:
            raise _Unsolved
        return found

    try:
        return _inverted_flow(solve, start, slope, span, stops, atol, averaged)
    except _Unsolved:
        return None


def _inverted_flow(
    solve: Product,
    start: Array,
    slope: Array,
    span: float,
    stops: Sequence[float],
    atol: float,
    averaged: bool,
) -> Array | None:
    space, before = Arnoldi(solve, solve(slope), _RATIONAL_SIZES[-1]), None
    if space.closed:
        return np.tile(start, (len(stops) + averaged, 1))
    for size in _RATIONAL_SIZES:
        space.extend(size)
        known = space.size
        inverse = np.asarray(np.linalg.inv(space.matrix[:known, :known]), float)
        reduced = (np.eye(known) - inverse) / _SHIFT, inverse[:, 0]
        rungs = _ladder(*reduced, _depth(stops))
        changes = np.zeros((len(stops), _RATIONAL_SIZES[-1]))
        passed = _climb(rungs, 0.0, stops, math.inf)[0]
        if len(passed) < len(stops):
            continue
        changes[:, :known] = np.array(passed) * (span * space.scale)
        # Only the end is kept. The other states show where the solution goes, and may be rougher.
        gaps = np.linalg.norm(changes - before, axis=1) * stops if before is not None else np.inf
        if space.closed or np.max(gaps) <= atol:
            mean = [_integral(*reduced, 1.0) * (span * space.scale)] if averaged else []
            return start + np.array([*changes[:, :known], *mean]) @ space.vectors[:known]
        before = changes
    return None


def gmres(product: Product, target: Array, atol: float, most: int) -> tuple[Array, float]:
    """The x that brings ``product(x)`` nearest to `target`, and its residual."""
    space = Arnoldi(product, target, most)
    # The residual is the target's part along the vector that the matrix's columns leave out.
    normal, residual = np.eye(most + 1)[0], space.scale
    while residual > atol and space.size < most and not space.closed:
        j = space.size
        space.extend(j + 1)
        if not space.closed:
            normal[j + 1] = -(normal[: j + 1] @ space.matrix[: j + 1, j]) / space.matrix[j + 1, j]
        residual = 0.0 if space.closed else space.scale / math.sqrt(normal @ normal)
    known = space.size
    if not (known and np.isfinite(space.matrix).all()):
        return 0 * target, space.scale
    reduced = space.matrix[: known + 1, :known]
    wanted = np.eye(known + 1)[0] * space.scale
    if space.closed:
        weights = np.linalg.lstsq(reduced, wanted, rcond=None)[0]
        return weights @ space.vectors[:known], length(reduced @ weights - wanted)
    return scipy.linalg.lapack.dgels(reduced, wanted)[1][:known] @ space.vectors[:known], residual
