"""A cheaper product for a local operator whose terms act on at most two of a core's indices.

So it is wherever the axes are coupled in pairs. The train's own form pays for every pair of
directions of its two bonds, although most of them only carry the identity. Each factor is split
into a multiple of that and a traceless rest, which sorts the terms by the indices that they act on.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from coordflow.kernels.linalg import Array, leading, length, narrowed

# Below this share of the operator, a term is roundoff.
_ROUNDOFF = 1e-13
# Each term takes a pass over the core, which costs as much as this many operations for an entry.
_PASS = 16


class Pairs(NamedTuple):
    """Stacks of matrices. Each starts with the sum of the terms that act on its index alone."""

    #: For the first index. The partners of the rest are those in `onward`, and then the last ones
    #: in `right`.
    left: Array
    onward: Array
    #: For the middle index, with the partners that come first in `right`.
    middle: Array
    right: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.left.shape[1], self.middle.shape[1], self.right.shape[1]

    @property
    def cost(self) -> float:
        """The operations in one product."""
        a, m, b = self.shape
        return a * m * b * sum(len(stack) * (2 * stack.shape[1] + _PASS) for stack in self)

    def product(self, single: bool) -> Callable[[Array], Array]:
        kind: Any = np.float32 if single else np.float64
        (a, m, b), met = self.shape, 1 + len(self.onward)
        left, onward, middle, right = (
            np.ascontiguousarray(stack, kind)
            for stack in (
                self.left.reshape(-1, a),
                self.onward,
                self.middle[:, None],
                self.right.transpose(0, 2, 1),
            )
        )

        def product(c: Array) -> Array:
            core = c.reshape(a, m, b).astype(kind, copy=False)
            firsts, seconds = (left @ core.reshape(a, -1)).reshape(-1, a, m, b), middle @ core
            result = firsts[0] + seconds[0]
            for matrix, part in zip(onward, firsts[1:met]):
                result += matrix @ part
            rows = result.reshape(-1, b)
            for matrix, part in zip(right, (core, *seconds[1:], *firsts[met:])):
                rows += part.reshape(-1, b) @ matrix
            return result.reshape(c.shape)

        return product


def _traceless(matrices: Array) -> tuple[Array, Array]:
    """The multiples of the identity in ``(..., n, n)`` matrices, and the rests as flat rows, whose
    lengths are root mean squares over all directions.
    """
    n = matrices.shape[-1]
    means = matrices.trace(axis1=-2, axis2=-1) / n
    return means, (matrices - means[..., None, None] * np.eye(n)).reshape(*means.shape, -1) / n**0.5


def _square(rows: Array) -> Array:
    n = round(rows.shape[1] ** 0.5)
    return rows.reshape(len(rows), n, n) * n**0.5


def _fewest(first: Array, root: Array, second: Array, slight: float) -> tuple[Array, Array]:
    """``Σ first[j] ⊗ second[j]`` in the fewest terms. The `root` is that of `narrowed(first)`."""
    columns = second.T @ root
    kept = leading(columns, slight)[0] if length(columns) > slight else columns[:, :0]
    return (second @ kept).T @ first, kept.T


def in_pairs(left: Array, middle: Array, right: Array, slight: float) -> Pairs | None:
    """``Σ left[R] ⊗ middle[R, :, :, R'] ⊗ right[R']`` short of terms whose rate is `slight`, or
    None if some act on all three indices.
    """
    before, lefts = _traceless(left)
    after, rights = _traceless(right)
    between, middles = _traceless(middle.transpose(0, 3, 1, 2))
    behind, ahead = narrowed(lefts), narrowed(rights)
    onward, backward = after @ middles, np.tensordot(before, middles, 1)
    own = np.tensordot(between @ after, left, 1)
    alone = (before @ onward)[None], (before @ between @ rights)[None]
    slight = max(slight, _ROUNDOFF * sum(map(length, (own / len(own) ** 0.5, *alone))))
    if length(np.tensordot(behind.T, ahead.T @ middles, 1)) > slight:
        return None
    first, second = _fewest(lefts, behind, onward, slight)
    fourth, third = _fewest(rights, ahead, backward, slight)
    fifth, sixth = _fewest(lefts, behind, between @ rights, slight)
    return Pairs(
        np.concatenate([own[None], _square(np.vstack([first, fifth]))]),
        _square(second),
        _square(np.vstack([alone[0], third])),
        _square(np.vstack([alone[1], fourth, sixth])),
    )
