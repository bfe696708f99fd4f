"""``exp(t A) v`` in three ways. Each yields states on the way, and the result last."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from scipy.linalg import expm

from coordflow.problems.arrays import Array

Product = Callable[[Array], Array]

_BASIS = 40
# A basis of longer vectors outgrows the cache. It is then faster to orthogonalise against the last
# two alone, which shortens the steps but keeps the Arnoldi relation, and so the error estimate.
_LONG = 20_000
_ROUNDOFF = 1e-15


class Unstable(Exception):
    """The discrete solution has blown up, as it may on a grid that is too coarse."""


def last(states: Iterable[Array]) -> Array:
    return deque(states, maxlen=1)[0]


def _norm(v: Array) -> float:
    norm = math.sqrt(v @ v)
    if not norm < 1e100:
        raise Unstable
    return norm


def by_squaring(matrix: Array, v: Array, span: float, first_step: float) -> Iterator[Array]:
    """With the whole matrix, in steps that start below `first_step` and keep doubling."""
    doublings = max(0, math.ceil(math.log2(span / first_step / 8)))
    step = expm(span / 2**doublings / 8 * matrix)
    for level in range(doublings + 1):
        if level:
            step = step @ step
        for _ in range(4 if level else 8):
            v = step @ v
            _norm(v)
            yield v


def _projected(hessenberg: Array, size: int, step: float) -> tuple[Array, float]:
    """A step's coefficients in the basis, and Saad's estimate of its relative error."""
    column = expm(step * hessenberg[: size + 1, : size + 1] * (np.arange(size + 1) < size))[:, 0]
    error = abs(column[size]) / min(1.0, np.linalg.norm(column[:size]))
    return column[:size], float(error) if np.isfinite(column).all() else math.inf


def by_arnoldi(product: Product, v: Array, span: float, tol: float) -> Iterator[Array]:
    """In Krylov spaces of a fixed size, each carried as far as its error estimate allows."""
    basis, hessenberg = np.empty((_BASIS + 1, len(v))), np.zeros((_BASIS + 1, _BASIS + 1))
    left, step, depth = span, span, 2 if len(v) > _LONG else _BASIS

    def allowed(step: float) -> float:
        return max(tol * step / span, _ROUNDOFF)

    while left > 0:
        norm, step = _norm(v), min(step, left)
        basis[0] = v / norm
        for size in range(1, _BASIS + 1):
            w, recent = product(basis[size - 1]), slice(max(0, size - depth), size)
            hessenberg[recent, size - 1] = overlaps = basis[recent] @ w
            w -= overlaps @ basis[recent]
            hessenberg[size, size - 1] = rest = _norm(w)
            if rest * left <= allowed(left):
                step = left
                break
            np.divide(w, rest, out=basis[size])
            closing = step == left and size % 6 == 0 and size < _BASIS
            if closing and _projected(hessenberg, size, step)[1] <= allowed(step):
                break
        while True:
            coefficients, error = _projected(hessenberg, size, step)
            change = 0.95 * (allowed(step) / max(error, 1e-300)) ** (3 / _BASIS)
            if error <= allowed(step):
                break
            step *= max(change, 0.3)
        v = norm * coefficients @ basis[:size]
        left -= step
        step *= min(max(change, 1.0), 2.0)
        yield v


def by_leaps(product: Product, v: Array, span: float, leaps: int, tol: float) -> Iterator[Array]:
    """As a power of ``E = exp(span / leaps A)``, by Arnoldi's method on E itself.

    Few modes outlive a few leaps, so the cost stops growing with the span.
    """
    norm = _norm(v)
    basis, hessenberg = [v / norm], np.zeros((leaps + 1, leaps + 1))
    end, changes = np.zeros(0), [1.0]
    for size in range(1, leaps + 1):
        # A late basis vector carries only what the result still lacks, so it may be rougher.
        inner = min(tol / leaps / min(1.0, max(changes[-2:])), 1e-5)
        for w in by_arnoldi(product, basis[-1], span / leaps, inner):
            if size == 1:
                yield norm * w
        w, known = w.copy(), np.array(basis)
        for _ in range(2):
            overlaps = known @ w
            hessenberg[:size, size - 1] += overlaps
            w -= overlaps @ known
        hessenberg[size, size - 1] = rest = _norm(w)
        basis.append(w / max(rest, 1e-300))
        previous, end = end, np.linalg.matrix_power(hessenberg[:size, :size], leaps)[:, 0]
        change = np.linalg.norm(end - np.append(previous, 0)) / np.linalg.norm(end)
        changes.append(float(change) if change >= 0 else 1.0)
        if max(changes[-2:]) <= tol or rest * leaps <= tol / 100:
            break
    else:
        size = leaps + 1
    known, small = np.array(basis[:size]), hessenberg[:size, :size]
    for power in np.unique(np.geomspace(1, leaps, 16).round().astype(int)):
        v = norm * np.linalg.matrix_power(small, power)[:, 0] @ known
        _norm(v)
        yield v
