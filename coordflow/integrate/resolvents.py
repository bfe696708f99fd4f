"""Rough inverses of ``1 - z A``, for the sum A of one matrix along each index of a core."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from coordflow.discretize.nonlinear import along
from coordflow.kernels.linalg import Array, length
from coordflow.kernels.radau import Complex

# Fibres whose shifts lie within this factor share one inverse.
_ALIKE = 1.25
# The inverse of unit eigenvectors may have entries up to this. Roundoff grows with its cube.
_MOST_SKEW = 1e4


def in_eigenvectors(cores: Any, turns: dict[int, Array], back: bool) -> Any:
    """A batch of cores in the eigenvectors along some indices, or `back` from them."""
    if np.iscomplexobj(cores):
        parts = in_eigenvectors(np.concatenate([cores.real, cores.imag], dtype=float), turns, back)
        return parts[: len(cores)] + 1j * parts[len(cores) :]
    for k, turn in turns.items():
        cores = along(turn if back else turn.T, cores, k + 1)
    return cores


def _eigensystem(matrix: Array) -> tuple[Any, Any, Any] | None:
    """The eigenvalues, and the maps to and from the eigenvectors, unless those are too nearly
    parallel.
    """
    with suppress(np.linalg.LinAlgError):
        values, vectors = np.linalg.eig(matrix)
        inverse = np.linalg.inv(vectors)
        if np.abs(inverse).max() < _MOST_SKEW:
            return values, inverse, vectors
    return None


def _of_symmetric_part(matrix: Array) -> tuple[Any, Any, Any]:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return values, vectors.T, vectors


def inverses(matrices: Sequence[Array], factors: Any, walled: bool) -> Callable[[Any], Any]:
    """For one z in each row, in the eigenvectors of each matrix. That inverts the flow too, which
    is stiff over a long step. Where a matrix has no good ones, its symmetric part stands in, but
    not between walls.
    """
    systems = [*map(_eigensystem, matrices)]
    if walled and not all(systems):
        return _Walled(matrices).rows(factors)
    rates = np.zeros([len(matrix) for matrix in matrices])
    there, back = {}, {}
    for k, (matrix, system) in enumerate(zip(matrices, systems, strict=True)):
        if len(matrix) > 1:
            values, there[k], back[k] = system or _of_symmetric_part(matrix)
            # Each matrix also holds the mean of the others, which must not count three times.
            rates = rates + (values - values.real.max()).reshape(-1, *[1] * (2 - k))
    gains = 1 / (1 - np.multiply.outer(factors, rates))

    for turns in (there, back):
        turns.update({k: turn.astype(gains.dtype) for k, turn in turns.items()})

    def mapped(cores: Any, turns: dict[int, Any]) -> Any:
        for k, turn in turns.items():
            cores = along(turn, cores, k + 1)
        return cores

    def resolved(rows: Complex) -> Complex:
        return mapped(gains * mapped(rows.reshape(gains.shape), there), back).reshape(rows.shape)

    return resolved


class _Walled:
    """Between walls a flow is stiff too, so the least symmetric matrix is inverted as it is.

    Its eigenvectors are too nearly parallel to use. Those of the other two give each of its fibres
    a shift.
    """

    def __init__(self, matrices: Sequence[Array]) -> None:
        self.shape = [len(matrix) for matrix in matrices]
        self.k = int(np.argmax([length(m - m.T) + 1e-12 * length(m) for m in matrices]))
        self.rates, self.turns = np.zeros(1), {}
        for k, given in enumerate(matrices):
            # Each matrix also holds the mean of the others, which must not count three times.
            matrix = given - np.linalg.eigvals(given).real.max() * np.eye(len(given))
            if k == self.k:
                self.matrix = matrix
            elif len(matrix) > 1:
                values, self.turns[k] = np.linalg.eigh((matrix + matrix.T) / 2)
                self.rates = np.add.outer(self.rates, np.minimum(values, 0.0)).ravel()

    def _single(self, z: Any) -> Callable[[Any], Any]:
        """For one real or complex z."""
        kinds = np.rint(np.log(1 - abs(z) * self.rates) / math.log(_ALIKE))
        order, groups, start = np.argsort(kinds, kind="stable"), [], 0
        for kind, count in zip(*np.unique(kinds, return_counts=True)):
            shift = 1 + z / abs(z) * (_ALIKE**kind - 1)
            inverse = np.linalg.inv(shift * np.eye(len(self.matrix)) - z * self.matrix)
            groups.append((slice(start, start + count), inverse.T.copy()))
            start += count

        def resolved(vector: Any) -> Any:
            turned = in_eigenvectors(vector.reshape(1, *self.shape), self.turns, back=False)
            fibres = np.moveaxis(turned, self.k + 1, -1)
            given = fibres.reshape(len(order), -1)[order]
            found = np.empty_like(given)
            found[order] = np.concatenate([given[place] @ inverse for place, inverse in groups])
            core = np.moveaxis(found.reshape(fibres.shape), -1, self.k + 1)
            return in_eigenvectors(core, self.turns, back=True).ravel()

        return resolved

    def rows(self, factors: Complex) -> Callable[[Complex], Complex]:
        """For one z in each row."""
        each = [self._single(z) for z in factors]
        return lambda rows: np.array([resolve(row) for resolve, row in zip(each, rows)])
