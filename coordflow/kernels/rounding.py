"""Truncation of formed tensors: TT-SVD, rounding, and the Schmidt form at every bond."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coordflow.errors import NotFiniteError
from coordflow.kernels.cores import (
    Cores,
    mirror,
    orthogonalize_left,
    spread_exponent,
    times_left,
    times_right,
)
from coordflow.kernels.linalg import Array, chop, left_singular, length, svd

#: Singular values below this share of the norm are floating-point noise at any tolerance.
ROUNDOFF = 2e-15

#: One cap for all bonds, one for each of the d - 1 bonds, or none.
RankCap = int | Sequence[int] | None


class Rounded(NamedTuple):
    """A truncated tensor, the norm of what was discarded, and the norm before."""

    cores: Cores
    error: float
    norm: float


def cap_at(max_rank: RankCap, bond: int) -> int | None:
    """The cap on the bond that follows axis `bond`."""
    return max_rank[bond] if isinstance(max_rank, Sequence) else max_rank


def bond_allowance(norm: float, ndim: int, tol: float, atol: float = 0.0) -> float:
    """What each bond may discard so that the whole error is at most ``max(tol * norm, atol)``."""
    return max(max(tol * norm, atol) / math.sqrt(max(ndim - 1, 1)), ROUNDOFF * norm)


def truncate(cores: Sequence[Array], allowed: float, max_rank: RankCap = None) -> Rounded:
    """Truncate left-orthonormal cores. The first core of the result carries the norm."""
    result, error, norm = list(cores), 0.0, length(cores[-1])
    for k in range(len(result) - 1, 0, -1):
        r, n, s = result[k].shape
        matrix = result[k].reshape(r, n * s)
        u, values = left_singular(matrix)
        rank = chop(values, allowed, cap_at(max_rank, k - 1))
        error = math.hypot(error, length(values[rank:]))
        kept = values[:rank] if values[0] > 0 else np.ones(1)
        # Projecting spares the right singular vectors, and is exact whatever their conditioning.
        result[k] = ((u[:, :rank] / kept).T @ matrix).reshape(rank, n, s)
        result[k - 1] = times_right(result[k - 1], u[:, :rank] * values[:rank])
    return Rounded(result, error, norm)


def round_cores(
    cores: Sequence[Array], tol: float, max_rank: RankCap = None, atol: float = 0.0
) -> Rounded:
    """Round to an error of at most ``max(tol * norm, atol)``, or to the rank cap."""
    left, exponent = orthogonalize_left(cores)
    unit = 2.0 ** max(min(exponent, 1000), -1000)
    allowed = bond_allowance(length(left[-1]), len(left), tol, atol / unit)
    result, error, norm = truncate(left, allowed, max_rank)
    return Rounded(spread_exponent(result, exponent), error * unit, norm * unit)


def tt_svd(values: Array, tol: float, max_rank: RankCap = None, atol: float = 0.0) -> Rounded:
    """Decompose a dense array by successive SVDs."""
    norm = length(values)
    allowed = bond_allowance(norm, values.ndim, tol, atol)
    cores, rest, error = [], values.reshape(1, -1), 0.0
    for k, n in enumerate(values.shape[:-1]):
        matrix = rest.reshape(len(rest) * n, -1)
        u, singular = left_singular(matrix)
        rank = chop(singular, allowed, cap_at(max_rank, k))
        error = math.hypot(error, length(singular[rank:]))
        cores.append(u[:, :rank].reshape(len(rest), n, rank))
        rest = u[:, :rank].T @ matrix
    return Rounded([*cores, rest.reshape(len(rest), -1, 1)], error, norm)


class Schmidt(NamedTuple):
    """A tensor as ``left[:k+1] · diag(values[k]) · right[k+1:]`` at every bond k, all orthonormal.

    `left` alone, and `right` alone, is the whole tensor: the last and the first core carry it.
    """

    left: Cores
    values: list[Array]
    right: Cores

    @property
    def norm(self) -> float:
        return length(self.right[0])

    def centre(self, k: int) -> Array:
        """Core k with orthonormal cores on both sides, so that it has the tensor's norm."""
        return self.right[k] if k == 0 else self.values[k - 1][:, None, None] * self.right[k]

    def ranks(self, tol: float) -> tuple[int, ...]:
        """The d + 1 ranks that each bond needs for a relative error of `tol`."""
        allowed = bond_allowance(self.norm, len(self.left), tol)
        return (1, *(chop(values, allowed) for values in self.values), 1)


def schmidt(cores: Sequence[Array], tol: float = 0.0) -> Schmidt:
    """The Schmidt form of the tensor after rounding to `tol`."""
    if tol > 0:
        cores = round_cores(cores, tol).cores
    flipped, exponent = orthogonalize_left(mirror(cores))
    right = [np.ascontiguousarray(core) for core in mirror(flipped)]
    if (size := length(right[0])) and not -1020 < exponent + math.frexp(size)[1] < 1020:
        raise NotFiniteError(
            "the function's norm is about "
            f"1e{(exponent + math.frexp(size)[1]) * math.log10(2):.0f}, beyond float64. Its "
            "statistics and solvers work, but this needs other units."
        )
    right[0] = np.ldexp(right[0], exponent)
    left, values, current = [], [], right[0]
    for k in range(len(right) - 1):
        u, singular, vt = svd(current.reshape(-1, current.shape[2]))
        left.append(u.reshape(*current.shape[:2], -1))
        values.append(singular)
        right[k], right[k + 1] = times_right(right[k], vt.T), times_left(vt, right[k + 1])
        current = singular[:, None, None] * right[k + 1]
    return Schmidt([*left, current], values, right)
