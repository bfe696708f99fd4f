"""The truncated SVD of a large matrix of unknown rank, built from matrix products."""

from __future__ import annotations

import math

import numpy as np
import scipy

from coordflow.errors import rank_limit_error
from coordflow.kernels.linalg import Array, chop, left_singular, length, qr, svd
from coordflow.kernels.sketch import gaussian

# Below this many rows or columns a direct factorisation is the faster.
_SMALL = 64
# The share of the allowed error that the search for the range may use.
_RANGE_SHARE = 0.5


def _range(matrix: Array, allowed: float, guess: int, most: int) -> tuple[Array, float]:
    """An orthonormal basis that misses at most `allowed`, and an estimate of what it misses.

    It grows a block at a time, so that no product is repeated when `guess` is too low.
    """
    basis, width = np.zeros((len(matrix), 0)), guess + 16
    while (room := min(matrix.shape) - basis.shape[1]) > 0:
        block = matrix @ gaussian(matrix.shape[1], width, basis.shape[1] + 1)
        block -= basis @ (basis.T @ block)
        if (missed := length(block) / math.sqrt(width)) <= allowed:
            return basis, missed
        if basis.shape[1] >= most:
            raise rank_limit_error("the change of frame")
        fresh = qr(block[:, :room])[0]
        if basis.size:
            # Normalising a small residual magnifies what roundoff left of the old directions.
            fresh = qr(fresh - basis @ (basis.T @ fresh))[0]
        basis = np.hstack([basis, fresh])
        width = max(16, basis.shape[1] // 4)
    return basis, 0.0


def _condition(lower: Array) -> float:
    """The condition number of a lower triangle in the 1-norm. SciPy has dtrcon only from 1.15."""
    lapack = scipy.linalg.lapack
    inverse, singular = lapack.dtrtri(lower, lower=1)
    return math.inf if singular else lapack.dlange("1", lower) * lapack.dlange("1", inverse)


def _graded_singular(rows: Array) -> tuple[Array, Array]:
    """Left singular vectors and values of rows that differ in size but are far from dependent.

    Scaled to unit length they have a well-conditioned Gram matrix, so no digits are lost.
    """
    gram = rows @ rows.T
    sizes = np.sqrt(np.diag(gram))
    if sizes.min() > 1e-140:
        lower, failed = scipy.linalg.lapack.dpotrf(gram / sizes / sizes[:, None], lower=1)
        if not failed and _condition(lower) < 1e6:
            return svd(sizes[:, None] * lower)[:2]
    return left_singular(rows)


def factorise(matrix: Array, tol: float, guess: int, cap: int) -> tuple[Array, Array, Array]:
    """``(U, values, U.T @ matrix)`` of the lowest rank that has a relative error of about `tol`.

    Once the rank is plainly above `cap`, it gives up with a CoordflowError.
    """
    size = length(matrix)
    if len(matrix) > 4 * matrix.shape[1] and matrix.size > _SMALL**3 and size and tol > 1e-12:
        # The basis of the short side is far cheaper, and gives the other by one product.
        right, values, left = factorise(matrix.T, tol, guess, cap)
        left /= values[:, None]
        return left.T, values, values[:, None] * right.T
    if min(matrix.shape) <= max(_SMALL, 3 * guess) or tol < 1e-14 or not 1e-100 < size < 1e100:
        basis, values = left_singular(matrix)
        rank = chop(values, tol * size)
        return basis[:, :rank], values[:rank], basis[:, :rank].T @ matrix
    basis, missed = _range(matrix, _RANGE_SHARE * tol * size, guess, 2 * cap + 16)
    rows = basis.T @ matrix
    turn, values = _graded_singular(rows)
    rank = chop(values, math.sqrt((tol * size) ** 2 - missed**2))
    return basis @ turn[:, :rank], values[:rank], turn[:, :rank].T @ rows
