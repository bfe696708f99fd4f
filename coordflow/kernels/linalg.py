"""Small dense factorisations, called at LAPACK level because wrappers cost more than the work."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import scipy
from numpy.typing import NDArray

from coordflow.errors import CoordflowError, NotFiniteError

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

# Above this many entries the blocked, level-3 QR beats the classical one on tall matrices.
_BLOCKED_QR = 20_000
# A Gram matrix is quicker to decompose, and shows singular values down to this share of the norm.
_SQUARED = 1e-6
# Its root errs by this share of the norm.
_ROOT = 5e-8
# Above this size it pays to drop its slight part first, by Cholesky's method with pivots.
_PIVOTED = 48


@lru_cache(maxsize=512)
def _upper(rows: int, columns: int) -> Array:
    return np.triu(np.ones((rows, columns)))


def qr(matrix: Array) -> tuple[Array, Array]:
    """The thin QR factorisation."""
    rows, columns = matrix.shape
    size = min(rows, columns)
    if matrix.size > _BLOCKED_QR and rows >= 4 * columns:
        v, t, _ = scipy.linalg.lapack.dgeqrt(size, matrix)
        r = v[:size] * _upper(size, size)
        v[:size] -= r
        v[:size] += np.eye(size)
        q = v @ -(t @ v[:size].T)
        q[:size] += np.eye(size)
        return q, r
    v, tau, _, _ = scipy.linalg.lapack.dgeqrf(matrix, lwork=32 * columns)
    r = v[:size] * _upper(size, columns)
    return scipy.linalg.lapack.dorgqr(v[:, :size], tau, lwork=32 * columns, overwrite_a=1)[0], r


def r_factor(matrix: Array) -> Array:
    """The triangle of the QR factorisation, without forming Q."""
    size = min(matrix.shape)
    if matrix.size > _BLOCKED_QR:
        v = scipy.linalg.lapack.dgeqrt(min(size, 16), matrix)[0]
    else:
        v = scipy.linalg.lapack.dgeqrf(matrix, lwork=32 * matrix.shape[1])[0]
    return v[:size] * _upper(size, matrix.shape[1])


def unfolded(states: Array, k: int) -> Array:
    """The matrix whose rows go by index k."""
    return states.transpose(k, *range(k), *range(k + 1, states.ndim)).reshape(states.shape[k], -1)


def narrowed(columns: Array, tol: float = 0.0) -> Array:
    """At most as many columns as rows, with the same sum of outer products. They may err by the
    share `tol` of the norm.
    """
    if tol > _ROOT and columns.size > _BLOCKED_QR:
        squares, vectors = np.linalg.eigh(columns @ columns.T)
        return vectors * np.sqrt(squares.clip(0))
    return r_factor(columns.T).T if columns.shape[1] > len(columns) else columns


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, from the slower and more robust driver if the fast one fails."""
    if not np.isfinite(matrix).all():
        raise NotFiniteError(
            "a tensor operation produced NaN or inf: the values overflow float64. "
            "Rescale the problem."
        )
    for driver in (scipy.linalg.lapack.dgesdd, scipy.linalg.lapack.dgesvd):
        u, s, vt, info = driver(matrix, full_matrices=0)
        if info == 0:
            return u, s, vt
    raise CoordflowError(f"neither LAPACK driver found the SVD of a {matrix.shape} matrix")


def left_singular(matrix: Array) -> tuple[Array, Array]:
    """The left singular vectors and the singular values."""
    rows, columns = matrix.shape
    if columns > 1.5 * rows:
        return svd(r_factor(matrix.T).T)[:2]
    if rows > 4 * columns and matrix.size > _BLOCKED_QR:
        q, r = qr(matrix)
        u, s, _ = svd(r)
        return q @ u, s
    return svd(matrix)[:2]


def length(array: Array) -> float:
    """The Euclidean norm of all entries, safe where their squares overflow."""
    return float(scipy.linalg.blas.dnrm2(array.ravel(order="K"))) if array.size else 0.0


def finite(values: Array) -> Array:
    """The values, with 0 in place of NaN and infinities."""
    return np.where(np.isfinite(values), values, 0.0)


def chop(values: Array, allowed: float, max_rank: int | None = None) -> int:
    """How many descending singular values to keep so that the rest has norm at most `allowed`."""
    top = float(values[0])
    if top == 0.0 or allowed >= top * math.sqrt(len(values)):
        return 1
    tails = np.square(values[::-1] / top).cumsum()
    rank = max(1, len(values) - int(tails.searchsorted((allowed / top) ** 2, "right")))
    return rank if max_rank is None else min(rank, max_rank)


def _eigenvectors(gram: Array, slight: float) -> tuple[Array, Array]:
    """Eigenvectors of any length, and the roots of their values in descending order. Those
    whose roots have a norm below `slight` may be left out, and then that norm comes last.
    """
    if len(gram) <= _PIVOTED:
        squares, vectors = np.linalg.eigh(gram)
        return vectors[:, ::-1], np.sqrt(squares[::-1].clip(0))
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(gram, slight**2 / len(gram))
    root = np.empty((len(gram), max(rank, 1)))
    root[order - 1] = np.triu(factor[: root.shape[1]]).T
    squares, vectors = np.linalg.eigh(root.T @ root)
    rest = np.trace(gram) - squares.sum()
    return root @ vectors[:, ::-1], np.sqrt(np.append(squares[::-1], rest).clip(0))


def leading(columns: Array, allowed: float, most: int | None = None) -> tuple[Array, float]:
    """The directions that hold the columns to within `allowed`, and the size of what is left."""
    if allowed > _SQUARED * (size := length(columns)):
        if size and not 1e-100 < size < 1e100:
            vectors, rest = leading(columns / size, allowed / size, most)
            return vectors, rest * size
        wide = len(columns) <= columns.shape[1]
        gram = columns @ columns.T if wide else columns.T @ columns
        vectors, values = _eigenvectors(gram, min(allowed, size / 3) / 3)
        rank = min(chop(values, allowed, most), vectors.shape[1])
        vectors = vectors[:, :rank]
        return qr(vectors if wide else columns @ vectors)[0], length(values[rank:])
    vectors, values = left_singular(columns)
    rank = chop(values, max(allowed, 1e-15 * values[0]), most)
    return vectors[:, :rank], length(values[rank:])


def maxvol(basis: Array) -> tuple[Indices, Array]:
    """Well-conditioned rows of a tall basis, and ``basis @ inv(basis[rows])``."""
    count, rank = basis.shape
    order = np.arange(count)
    for i, j in enumerate(scipy.linalg.lapack.dgetrf(basis)[1]):
        order[i], order[j] = order[j], order[i]
    rows = order[:rank].copy()
    cardinal = basis @ np.linalg.inv(basis[rows])
    for _ in range(rank):
        i, j = divmod(int(np.abs(cardinal).argmax()), rank)
        if abs(cardinal[i, j]) < 1.5:
            break
        change = cardinal[i] / cardinal[i, j]
        change[j] -= 1 / cardinal[i, j]
        cardinal -= np.outer(cardinal[:, j], change)
        rows[j] = i
    return rows, cardinal


def lyapunov(matrix: Array, right: Array) -> Array:
    """The X with ``matrix @ X + X @ matrix.T = right``, whatever the units of the variables."""
    balanced, (units, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    scale = np.outer(units, units)
    result: Array = scipy.linalg.solve_continuous_lyapunov(balanced, right / scale) * scale
    return result


def inverted(matrix: Array) -> Array:
    """The inverse, by pivots that do not depend on the units of the rows."""
    units = np.ldexp(1.0, np.frexp(np.abs(matrix).max(axis=1))[1])
    return np.asarray(np.linalg.inv(matrix / units[:, None]) / units, float)
