"""Round a sum of terms without forming it: sketch, orthogonalise, check, truncate.

One random tensor train sketches every term from the right. A sweep from the left then finds an
orthonormal basis of each bond's sketch. The last columns of that sketch are independent of the
earlier ones, so what the earlier ones miss of them estimates the error. A bond that fails this
check gets a wider sketch.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from coordflow.errors import limits, rank_limit_error, require_memory
from coordflow.kernels.cores import Cores, add, scale
from coordflow.kernels.linalg import Array, length, qr
from coordflow.kernels.rounding import (
    RankCap,
    Rounded,
    bond_allowance,
    cap_at,
    round_cores,
    truncate,
    tt_svd,
)
from coordflow.kernels.terms import Sum

_CHECK_COLUMNS = 4
# The share of a bond's allowance that the sketch may use. It is small, so that the ranks are
# nearly those of exact rounding and an estimate that is off by a factor of two does no harm.
_SKETCH_SHARE = 0.2
_POOLS = (2**20, 2**23)
# Up to this many entries, a matrix is cheaper to hold whole than to factorise.
SMALL_MATRIX = 160**2


@cache
def _pool(size: int) -> Array:
    return np.random.default_rng(20220725).standard_normal(size)


def gaussian(rows: int, columns: int, key: int) -> Array:
    """Standard normal numbers fixed by `key`. Drawing them anew would cost more than their use."""
    size = rows * columns
    for pool in _POOLS:
        if size <= pool // 2:
            start = (key * 2_654_435_761 + 12_345) % (pool - size)
            return _pool(pool)[start : start + size].reshape(rows, columns)
    return np.random.default_rng(key).standard_normal((rows, columns))


def _sketch_from_right(terms: Sum, widths: Sequence[int], seed: int) -> list[list[Array]]:
    """For each bond and term, the term's right part times the random train: ``(width, R)``."""
    shape = terms[0][1].shape
    sketches = [[np.ones((1, 1))] * len(terms)]
    for k in range(len(shape) - 1, 0, -1):
        rows, width = shape[k] * len(sketches[-1][0]), widths[k - 1]
        random, unit = gaussian(width, rows, seed * 1009 + k), 1 / math.sqrt(width)
        sketches.append(
            [
                unit * (random @ term.absorb(k, previous, backward=True).reshape(rows, -1))
                for (_, term), previous in zip(terms, sketches[-1], strict=True)
            ]
        )
    return sketches[:0:-1]


def _project(terms: Sum, sketches: list[list[Array]]) -> tuple[Cores, list[Array], float]:
    """Left-orthonormal cores, each bond's sketch in their basis, and the largest term's size."""
    rows = [np.full((1, 1), factor) for factor, _ in terms]
    cores, triangles, largest = [], [], 0.0
    for k, n in enumerate(terms[0][1].shape):
        count = len(rows[0])
        blocks = [
            term.absorb(k, row).reshape(n * count, -1)
            for (_, term), row in zip(terms, rows, strict=True)
        ]
        if k == len(sketches):
            basis = np.sum(blocks, axis=0)
        else:
            pieces = [sketch @ block.T for block, sketch in zip(blocks, sketches[k], strict=True)]
            if k == 0:
                largest = max(length(piece) for piece in pieces)
            for piece in pieces[1:]:
                pieces[0] += piece
            basis, triangle = qr(pieces[0].T)
            triangles.append(triangle)
            rows = [basis.T @ block for block in blocks]
        cores.append(basis.reshape(n, count, -1).transpose(1, 0, 2))
    return cores, triangles, largest


def _missed(triangle: Array, norm: float) -> float:
    """Estimate the norm of what the sketch's range misses at one bond."""
    height, width = triangle.shape
    kept = width - _CHECK_COLUMNS
    if height < width:
        return 0.0
    missed = length(triangle[kept:, kept:]) * math.sqrt(width / _CHECK_COLUMNS)
    # A long random train shrinks most vectors; the known norm tells by how much.
    return missed * max(1.0, norm / max(length(triangle), 1e-300)) if missed else 0.0


def _sum_of_matrices(terms: Sum, tol: float, cap: RankCap, atol: float, tight: bool) -> Rounded:
    total = terms[0][0] * terms[0][1].matrix()
    for factor, term in terms[1:]:
        total += factor * term.matrix()
    if tight or cap is not None:
        return tt_svd(total, tol, cap, atol)
    return Rounded([np.eye(len(total))[None], total[:, :, None]], 0.0, length(total))


def round_sum(
    terms: Sum,
    tol: float,
    max_rank: RankCap = None,
    atol: float = 0.0,
    *,
    guess: Sequence[int] | None = None,
    tight: bool = True,
    seed: int = 0,
) -> Rounded:
    """Round ``sum(factor * term)`` to an error of ``max(tol * norm, atol)``.

    `guess` gives the d + 1 ranks to expect, and only affects speed. If `tight` is false the
    caller does not need the lowest rank, and a small matrix is returned whole.
    """
    shape = terms[0][1].shape
    bonds = range(len(shape) - 1)
    formed = [sum(term.ranks[k + 1] for _, term in terms) for k in bonds]
    small = len(shape) == 2 and shape[0] * shape[1] <= SMALL_MATRIX
    if small and (2 * formed[0] > min(shape) or not (tight or max_rank)):
        return _sum_of_matrices(terms, tol, max_rank, atol, tight)
    margin = _CHECK_COLUMNS + 3 + len(shape) // 4
    widths = [
        margin + (guess[k + 1] if guess else max(t.typical_ranks[k + 1] for _, t in terms))
        for k in bonds
    ]
    # A sketch this wide misses nothing, or nothing that the rank cap would keep.
    enough = [
        margin + min(formed[k], math.prod(shape[k + 1 :]), 2 * (cap_at(max_rank, k) or formed[k]))
        for k in bonds
    ]
    while True:
        widths = [min(pair) for pair in zip(widths, enough, strict=True)]
        if all(rank <= 1.5 * width for rank, width in zip(formed, widths, strict=True)):
            whole = add([scale(term.form(), factor) for factor, term in terms])
            return round_cores(whole, tol, max_rank, atol)
        require_memory(max(shape) * max(widths) * 2 * max(formed), "sketching a sum")
        cores, triangles, largest = _project(terms, _sketch_from_right(terms, widths, seed))
        norm = length(cores[-1])
        allowed = max(bond_allowance(norm, len(shape), tol, atol), 1e-15 * largest)
        missed = [_missed(triangle, norm) for triangle in triangles]
        target = max(_SKETCH_SHARE * allowed, 2e-14 * max(largest, norm))
        failed = [k for k in bonds if missed[k] > target and widths[k] < enough[k]]
        if not failed:
            break
        for k in failed:
            if widths[k] >= limits.rank + margin:
                raise rank_limit_error("a sum or product")
            widths[k] = min(_wider(triangles[k], target), limits.rank + margin)
        seed += 1
    result = truncate(cores, allowed * math.sqrt(1 - _SKETCH_SHARE**2), max_rank)
    return Rounded(result.cores, math.hypot(result.error, *missed), norm)


def _wider(triangle: Array, target: float) -> int:
    """The width at which the sketch's residuals, continued geometrically, fall to `target`."""
    width = triangle.shape[1]
    middle, last = width // 2, width - _CHECK_COLUMNS
    early = length(triangle[middle:, middle:]) / math.sqrt(width - middle)
    late = length(triangle[last:, last:]) / math.sqrt(_CHECK_COLUMNS)
    decay = math.log(max(early / late, 1.0001)) / max(last - middle, 1)
    extra = 1.3 * math.log(max(late * math.sqrt(width) / target, 1.0)) / decay
    return width + int(min(extra + 4, 1.5 * width))


def estimate_norm(terms: Sum, seed: int = 0) -> float:
    """The norm of a sum to some ten per cent, even where its terms nearly cancel."""
    shape = terms[0][1].shape
    if len(shape) == 2 and shape[0] * shape[1] <= SMALL_MATRIX:
        return _sum_of_matrices(terms, 0.0, None, 0.0, False).norm
    widths = [12 + 2 * len(shape)] * (len(shape) - 1)
    first = _sketch_from_right(terms, widths, seed)[0] if widths else [np.ones((1, 1))] * len(terms)
    pairs = zip(terms, first, strict=True)
    return length(
        np.sum([t.absorb(0, np.full((1, 1), f))[:, 0] @ w.T for (f, t), w in pairs], axis=0)
    )
