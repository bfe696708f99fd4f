"""The operator of one core between fixed bases, and its steady state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from coordflow.integrate.operators import LocalOperator
from coordflow.kernels.linalg import Array, length
from coordflow.kernels.radau import Complex

Map = Callable[[Any], Any]
#: Gives an inverse whose shift has this frequency as its imaginary part. With 0 it is real.
Tuned = Callable[[float], Map]

#: Up to this many unknowns, a factorisation is quicker than an iteration.
FACTORISED = 500
# An iteration that has cost as much as a factorisation gives way to one, up to this many unknowns.
_LARGEST_FACTORISED = 4000
# What the interpreter adds to a product, in operations.
_OVERHEAD = 2e6
#: A solve lowers its residual by this factor at most, since the bases are about to change.
GAIN = 1e-2
# An iteration has failed if it leaves this share of the residual.
_FAILED = 0.1
# GMRES keeps this many vectors.
_KRYLOV = 200
#: The mean field is inverted at this share of the equation's usual rate beyond its slowest mode.
SHIFT = 0.3
# Eigenvectors that are more nearly dependent than this would drown a product in roundoff.
_WORST_CONDITION = 1e7


class Damped(LocalOperator):
    """A local operator, and a matrix for each index by which changes of the core are damped.

    What has converged does not feel the damping.
    """

    def __init__(self, left: Array, middle: Array, right: Array, dampings: Sequence[Array]) -> None:
        super().__init__(left[None], middle[None], right[None])
        self.dampings = dampings

    def preconditioner(self, core: Array, rate: float) -> Tuned:
        """Roughly invert a share of `rate` less the operator, near this core. It acts on rows."""
        return _mean_field_inverse(self, core, rate)

    def candidates(self, core: Array, count: int) -> Array:
        """Rows that may lead to the `count` slowest modes, if `core` is the very slowest."""
        return np.zeros((0, self.size))

    def damping(self, rows: Array) -> Array:
        if not self.dampings:
            return np.zeros_like(rows)
        (first, second, third), (a, m, b) = self.dampings, self.shape
        parts = first @ rows.reshape(-1, a, m * b), second @ rows.reshape(-1, m, b)
        return sum(
            (p.reshape(rows.shape) for p in parts),
            (rows.reshape(-1, b) @ third).reshape(rows.shape),
        )

    def damped(self) -> Array:
        """The dense operator less the damping."""
        whole = np.array(self.dense()).reshape(*self.shape, *self.shape)
        for pattern, matrix in zip(("ijkljk->jkil", "ijkilk->ikjl", "ijkijl->ijkl"), self.dampings):
            np.einsum(pattern, whole)[...] -= matrix
        return whole.reshape(self.size, self.size)


def _eigenbasis(matrix: Array) -> tuple[Complex, Complex, Complex]:
    values, vectors = np.linalg.eig(matrix)
    if np.linalg.cond(vectors) > _WORST_CONDITION:
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return values, vectors, np.linalg.inv(vectors)


def _mean_field_inverse(operator: Damped, core: Array, rate: float) -> Tuned:
    """Invert, on rows, minus the Kronecker sum of the mean fields, which holds the stiffness."""
    (a, m, b), fields = operator.shape, operator.mean_field(core)
    parts = map(_eigenbasis, map(np.subtract, fields, operator.dampings or (0, 0, 0)))
    values, forth, back = zip(*parts, strict=True)
    first, second, third = (v.real.max() - v for v in values)
    rates = SHIFT * rate + first[:, None, None] + second[:, None] + third

    def turned(rows: Any, turns: tuple[Complex, ...]) -> Any:
        rows = turns[1] @ (turns[0] @ rows.reshape(-1, a, m * b)).reshape(-1, m, b)
        return (rows.reshape(-1, b) @ turns[2].T).reshape(-1, a, m, b)

    def tuned(frequency: float) -> Map:
        gains, part = (
            (1 / (rates + 1j * frequency), np.asarray) if frequency else (1 / rates, np.real)
        )
        return lambda rows: part(turned(gains * turned(rows, back), forth)).reshape(rows.shape)

    return tuned


def _factorised_inverse(operator: Damped, shift: float) -> Map:
    matrix = -operator.damped()
    matrix.flat[:: len(matrix) + 1] += shift
    lu, pivots, _ = scipy.linalg.lapack.dgetrf(matrix, overwrite_a=1)
    # An exact zero only means that the shift is an eigenvalue, which inverse iteration welcomes.
    lu.flat[np.flatnonzero(lu.diagonal() == 0) * (len(lu) + 1)] = shift
    return lambda rows: scipy.linalg.lapack.dgetrs(lu, pivots, rows.T)[0].T


def _affordable_products(operator: Damped) -> int:
    """How many products cost as much as a factorisation."""
    if operator.size > _LARGEST_FACTORISED:
        return _KRYLOV
    return min(max(int(operator.size**3 / 3 / (operator.cost + _OVERHEAD)), 1), _KRYLOV)


def gmres(product: Map, target: Array, atol: float, most: int) -> tuple[Array, float]:
    """The solution from at most `most` products, and the share of the residual that is left."""
    if not (size := float(np.linalg.norm(target))) > atol:
        return np.zeros_like(target), 0.0
    kind = target.dtype
    basis, hessenberg = np.empty((most + 1, len(target)), kind), np.zeros((most + 1, most), kind)
    # The residual is the size over the norm of the Hessenberg matrix's left null vector.
    basis[0], null = target / size, np.ones(most + 1, kind)
    for j in range(1, most + 1):
        new = product(basis[j - 1])
        for _ in range(2):
            parts = (basis[:j] @ new.conj()).conj()
            new, hessenberg[:j, j - 1] = new - parts @ basis[:j], hessenberg[:j, j - 1] + parts
        hessenberg[j, j - 1] = rest = np.linalg.norm(new) or np.finfo(float).tiny ** 0.5
        basis[j], null[j] = new / rest, -(null[:j] @ hessenberg[:j, j - 1]) / rest
        if size <= atol * np.linalg.norm(null[: j + 1]):
            break
    weights = np.linalg.lstsq(hessenberg[: j + 1, :j], size * np.eye(j + 1)[0], rcond=1e-15)[0]
    return weights @ basis[:j], 1 / float(np.linalg.norm(null[: j + 1]))


def settled(
    operator: Damped, core: Array, push: Array | None, shift: float, rate: float, atol: float
) -> Array:
    """The core after an implicit Euler step of length ``1 / shift``, with the source `push`.

    Without a source this is inverse iteration, and the core keeps its unit norm.
    """
    product, state = operator.at(0), core.ravel()

    def across(vector: Array) -> Array:
        return vector if push is not None else vector - (state @ vector) * state

    slope, left = product(state) + (0.0 if push is None else push.ravel()), 1.0
    if operator.size > max(FACTORISED, *operator.shape):
        inverse = operator.preconditioner(core, rate)(0.0)
        target = across(inverse(across(slope)))
        change, left = gmres(
            lambda v: across(inverse(across(shift * v + operator.damping(v) - product(v)))),
            target,
            (goal := max(atol, GAIN * length(target))),
            _affordable_products(operator),
        )
        new, left = state + change, left * (left * length(target) > goal)
    if left > _FAILED and operator.size <= max(_LARGEST_FACTORISED, *operator.shape):
        inverse = _factorised_inverse(operator, shift)
        if push is None:
            # The core's own rate of growth is unknown too, and keeps the change across the core.
            pushed, own = inverse(np.array([slope, state]))
            new = state + pushed - own * (state @ pushed) / (state @ own)
        else:
            new = state + inverse(slope)
    if push is None:
        new = new / np.copysign(length(new), new @ state)
    return new.reshape(core.shape)
