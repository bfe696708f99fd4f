"""The least-squares problem whose solution lowers the rank.

It minimises ``Σ_k Σ_αβ w_αβ <P_α Q_β, Z + (Σ y)·∇v>²`` over the off-diagonal entries of Σ, with
``w_αβ = 2 / (h_α + h_β)``. α and β run over complete bases, so each bond has four blocks: inside
or outside the rank, on either side. With ``h = σ² + ε²`` and ``Z = v`` this is a Gauss-Newton step
for the cost ``Σ log(σ² + ε²)``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy

from coordflow.errors import NotFiniteError
from coordflow.kernels.linalg import Array, Indices
from coordflow.kernels.terms import Sum
from coordflow.reduction.geometry import Geometry, Mask

# Beyond this dimension the d⁴ entries of the matrix cost more than an iteration does.
DIRECT_DIMENSION = 24


def conjugate_gradients(
    multiply: Callable[[Array], Array], precondition: Callable[[Array], Array], target: Array
) -> Array:
    """Solve a positive definite system whose unknowns form a matrix."""
    solution, residual = np.zeros_like(target), target.copy()
    direction = precondition(residual)
    first = size = np.vdot(residual, direction)
    for _ in range(300):
        if size <= 1e-21 * first:
            break
        product = multiply(direction)
        step = size / np.vdot(direction, product)
        solution, residual = solution + step * direction, residual - step * product
        turned = precondition(residual)
        size, previous = np.vdot(residual, turned), size
        direction = turned + size / previous * direction
    return solution


def damped_cholesky(matrix: Array, damping: float) -> Array:
    """The upper Cholesky factor of `matrix` plus `damping` times the identity.

    Where roundoff has left that indefinite, the damping grows until it is safely positive.
    """
    if not np.isfinite(matrix).all():
        raise NotFiniteError("the equations for a change of frame hold NaN or inf")
    unit = np.eye(len(matrix))
    while True:
        factor, failed = scipy.linalg.lapack.dpotrf(matrix + damping * unit)
        if not failed:
            return factor
        # Damping that only just sufficed would leave the matrix nearly singular.
        lowest = np.linalg.eigvalsh(matrix, "U")[0]
        damping = max(2 * damping, -2 * lowest, 1e-13 * np.abs(matrix).max()) or 1.0


class NormalEquations:
    """The problem for heights h at each bond, and the height `floor` beyond the rank.

    Without `heights`, only the block outside the rank on both sides counts. `damping` penalises
    the size of the scaled generator, which a symmetry of v leaves undetermined.
    """

    def __init__(
        self,
        geometry: Geometry,
        mask: Mask,
        damping: float,
        heights: Sequence[Array] | None = None,
        floor: float = 1.0,
    ) -> None:
        self.geometry, self.damping, self.floor = geometry, damping, floor
        self.mask = mask[:, : geometry.ndim] & ~np.eye(geometry.ndim, dtype=bool)
        self.heights = heights
        self._products = [self._factored(k) for k in range(geometry.ndim - 1)]

    def _weights(self, k: int) -> tuple[Array, Array]:
        assert self.heights is not None
        h = self.heights[k]
        return 2 / (h[:, None] + h), 2 / (h + self.floor)

    def _factored(self, k: int) -> tuple[Array, Array]:
        """Bond k's three outside blocks as ``Σ_m left[a, a', m] right[b, b', m]``."""
        geometry, values = self.geometry, self.geometry.values[k]
        sides = (geometry.left, k), (geometry.right, -1 - k)
        left, right = (side.outside[i].swapaxes(1, 2) for side, i in sides)
        lefts, rights = [left / self.floor], [right]
        if self.heights is not None:
            root = np.sqrt(self._weights(k)[1])[:, None]
            near = [side.inside[i] * root for side, i in sides]
            within = [block.swapaxes(1, 2)[:, None] @ block for block in near]
            lefts, rights = [lefts[0] + within[0], left], [right, within[1]]
        lefts = [block * np.outer(values, values) for block in lefts]
        first, second = (
            np.concatenate([b.reshape(len(b), len(b), -1) for b in blocks], axis=2)
            for blocks in (lefts, rights)
        )
        return first, second

    def _inside(self, k: int) -> Array:
        """``<P_α Q_β, a b v>`` as ``(a, b, α, β)``."""
        geometry = self.geometry
        left, right = geometry.left.inside[k] * geometry.values[k], geometry.right.inside[-1 - k]
        return left[:, None] @ right.swapaxes(1, 2)

    def _unknowns(self, k: int) -> tuple[Indices, Indices, Indices]:
        """The left factor, the right factor and the entry of Σ of each term across bond k."""
        d = self.geometry.ndim
        table = self.geometry.spread(k, np.arange(1.0, d * d + 1).reshape(d, d) * self.mask)
        a, b = np.nonzero(table)
        return a, b, table[a, b].astype(np.intp) - 1

    @cached_property
    def _cholesky(self) -> Array:
        d = self.geometry.ndim
        matrix = np.zeros((d * d, d * d))
        for k, (left, right) in enumerate(self._products):
            a, b, entries = self._unknowns(k)
            block = np.tensordot(left, right, (2, 2))[a[:, None], a, b[:, None], b]
            if self.heights is not None and len(a):
                inside = (self._inside(k)[a, b] * np.sqrt(self._weights(k)[0])).reshape(len(a), -1)
                block += inside @ inside.T
            matrix[entries[:, None], entries] += block
        return damped_cholesky(matrix, self.damping + 1e-13 * np.diag(matrix).max())

    def _multiply(self, matrix: Array) -> Array:
        geometry, result = self.geometry, self.damping * matrix
        for k, (left, right) in enumerate(self._products):
            pairs = geometry.spread(k, matrix)
            half = (pairs @ right.reshape(len(right), -1)).reshape(len(left), len(right), -1)
            table = left.reshape(len(left), -1) @ half.swapaxes(1, 2).reshape(-1, len(right))
            if self.heights is not None:
                first, second = (
                    geometry.left.inside[k] * geometry.values[k],
                    geometry.right.inside[-1 - k],
                )
                block = np.tensordot(first, np.tensordot(pairs, second, 1), ((0, 2), (0, 2)))
                table += self._against_inside(k, block * self._weights(k)[0])
            geometry.collect(k, table, result)
        return result * self.mask

    def _against_inside(self, k: int, block: Array) -> Array:
        geometry = self.geometry
        left, right = geometry.left.inside[k] * geometry.values[k], geometry.right.inside[-1 - k]
        return (block.T @ left).reshape(len(left), -1) @ right.reshape(len(right), -1).T

    def _precondition(self) -> Callable[[Array], Array]:
        diagonal = np.zeros(self.mask.shape)
        for k, (left, right) in enumerate(self._products):
            self.geometry.collect(
                k, np.einsum("aam->am", left) @ np.einsum("bbm->mb", right), diagonal
            )
        diagonal += self.damping
        return lambda residual: residual / diagonal

    def solve(self, target: Array) -> Array:
        """The scaled ``(d, d)`` matrix that the normal equations map to `target`."""
        target = target * self.mask
        if self.geometry.ndim > DIRECT_DIMENSION:
            return conjugate_gradients(self._multiply, self._precondition(), target)
        return (
            scipy.linalg.lapack.dpotrs(self._cholesky, target.ravel())[0].reshape(target.shape)
            * self.mask
        )

    def pull(self, terms: Sum) -> Array:
        """The weighted product of a sum Z, over the field's norm, with every ``y_j ∂_i v``."""
        geometry, result = self.geometry, np.zeros(self.mask.shape)
        lefts, rights = geometry.left.overlaps(terms, False), geometry.right.overlaps(terms, True)
        for k, values in enumerate(geometry.values):
            r = len(values)
            left, right = (x.reshape(-1, r, x.shape[1]) for x in (lefts[k], rights[-1 - k]))
            near, far = left[1:] * values[:, None], right[1:].reshape(len(right) - 1, -1)
            table = near.reshape(len(near), -1) @ far.T / self.floor
            if self.heights is not None:
                both, one = self._weights(k)
                first = (geometry.left.inside[k] * values).swapaxes(1, 2) @ (one[:, None] * left[0])
                second = geometry.right.inside[-1 - k].swapaxes(1, 2) @ (one[:, None] * right[0])
                table += first.reshape(len(near), -1) @ far.T
                table += near.reshape(len(near), -1) @ second.reshape(len(far), -1).T
                table += self._against_inside(k, both * (left[0] @ right[0].T))
            geometry.collect(k, table, result)
        return result / geometry.norm
