"""The affine map ``x = gamma @ y + shift`` from a grid's coordinates to physical ones."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from coordflow.fields import checks
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid, polynomial_axes
from coordflow.fields.maps import Map
from coordflow.fields.resampling import axis_label
from coordflow.kernels.cores import with_exponent
from coordflow.kernels.linalg import Array, inverted

#: Up to this many axes, a frame that mixes them all still leaves an operator's rank low.
FEW_AXES = 3

_SINGULAR = 1e13
# An entry that must be zero may be this large, as after a product of matrices.
_ROUNDOFF = 1e-12


def condition(matrix: Array) -> float:
    """The condition number once the units of rows and columns, which cost nothing, are removed."""
    if not (matrix.any(axis=0).all() and matrix.any(axis=1).all()):
        return np.inf
    matrix = matrix / np.abs(matrix).max(axis=0)
    matrix = matrix / np.abs(matrix).max(axis=1)[:, None]
    for _ in range(3):
        matrix = matrix / np.linalg.norm(matrix, axis=0)
        matrix = matrix / np.linalg.norm(matrix, axis=1)[:, None]
    values = np.linalg.svd(matrix, compute_uv=False)
    return float(values[0] / values[-1]) if values[-1] else np.inf


def checked_map(matrix: Any, grid: Grid, name: str) -> Array:
    """An invertible matrix that keeps the grid's periodic axes periodic, and its walls faces."""
    array = checks.shaped(matrix, (grid.ndim, grid.ndim), name)
    if condition(array) > _SINGULAR:
        raise ValueError(f"{name} is singular, or too nearly so to serve as a change of frame")
    for k in np.flatnonzero(grid.periodic).tolist():
        if np.abs(array[:, k] - np.eye(grid.ndim)[k]).max() > _ROUNDOFF:
            raise ValueError(
                f"{axis_label(grid, k)} is periodic, so column {k} of {name} must be the unit "
                "vector: other axes may shear a periodic axis, but it cannot be rotated or scaled"
            )
    array = np.where(grid.periodic, np.eye(grid.ndim), array)
    for k in polynomial_axes(grid):
        others = np.arange(grid.ndim) != k
        if array[k, k] <= 0 or (np.abs(array[k, others]) > _ROUNDOFF * array[k, k]).any():
            raise ValueError(
                f"{axis_label(grid, k)} has a wall, so row {k} of {name} must be a positive "
                "multiple of the unit vector, or the wall would leave its face of the box: the "
                "axis may be scaled and may shear the others, but cannot be turned or reflected"
            )
        array[k, others] = 0.0
    return array


def _line(row: Array) -> Node:
    used = np.flatnonzero(row).tolist()
    return (
        ex.mul(ex.const(row[used[0]]), Node("x", (used[0],))) if len(used) == 1 else ex.linear(row)
    )


class Frame(Map):
    """An affine map, held as the ``(d, d + 1)`` matrix ``[gamma, shift]``.

    Its volumes count ``2**exponent`` times, which makes up for a field that was scaled down so.
    """

    def __init__(self, matrix: Array, exponent: int = 0) -> None:
        self.matrix, self.exponent = checks.frozen(matrix), exponent
        self.gamma, self.shift = self.matrix[:, :-1], self.matrix[:, -1]

    @classmethod
    def of(cls, gamma: Array, shift: Array | None = None) -> Frame:
        return cls(np.column_stack([gamma, np.zeros(len(gamma)) if shift is None else shift]))

    @classmethod
    def identity(cls, ndim: int) -> Frame:
        return cls(np.eye(ndim, ndim + 1))

    @cached_property
    def inverse(self) -> Frame:
        inverse = inverted(self.gamma)
        # An axis that is only scaled, as a wall's is, stays so exactly.
        rows = np.flatnonzero(np.count_nonzero(self.gamma, axis=1) == 1)
        columns = np.abs(self.gamma[rows]).argmax(axis=1)
        inverse[columns] = 0.0
        inverse[columns, rows] = 1 / self.gamma[rows, columns]
        return Frame.of(inverse, -inverse @ self.shift)

    @cached_property
    def log_volume(self) -> float:
        """The logarithm of `volume`, to the base 2."""
        return float(np.linalg.slogdet(self.gamma)[1] / np.log(2)) + self.exponent

    @cached_property
    def volume(self) -> float:
        """``abs(det gamma)``."""
        return with_exponent(1.0, self.log_volume)

    @cached_property
    def is_identity(self) -> bool:
        return np.array_equal(self.matrix, np.eye(*self.matrix.shape))

    def __call__(self, points: Array) -> Array:
        return points @ self.gamma.T + self.shift

    def preimage(self, points: Array) -> Array:
        return self.inverse(points)

    def jacobian(self, points: Array) -> Array:
        return np.broadcast_to(self.gamma, (len(points), *self.gamma.shape))

    def composed(self, node: Node) -> Node:
        if node.op == "const" or self.is_identity:
            return node
        return ex.substituted(node, self._trees, super().composed)

    @cached_property
    def _trees(self) -> list[Node]:
        rows = zip(self.gamma, self.shift.tolist(), strict=True)
        return [ex.add(_line(row), ex.const(shift)) for row, shift in rows]

    def __matmul__(self, inner: Frame) -> Frame:
        matrix = np.column_stack([self.gamma @ inner.gamma, self(inner.shift)])
        return Frame(matrix, self.exponent + inner.exponent)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frame) and np.array_equal(self.matrix, other.matrix)

    def __hash__(self) -> int:
        return hash(self.matrix.tobytes())

    def __reduce__(self) -> tuple[Any, ...]:
        return Frame, (np.array(self.matrix),)

    def towards(self, other: Frame) -> Frame:
        """The map A with ``self @ A == other``, with the roundoff cleared from its zeros."""
        step = np.array((self.inverse @ other).matrix)
        size = np.abs(self.inverse.gamma) @ np.abs(other.gamma)
        step[:, :-1][np.abs(step[:, :-1]) < 1e-14 * size] = 0.0
        return Frame(step)

    def moved(self, generator: Array, time: float = 1.0) -> Frame:
        """The frame after following ``gamma' = gamma Σ``, ``shift' = gamma c`` for `time`."""
        from scipy.linalg import expm

        square = np.vstack([generator * time, np.zeros(len(generator) + 1)])
        step = expm(square)[:-1]
        still = ~generator.any(axis=0)
        step[:, still] = np.eye(*step.shape)[:, still]
        resting = ~generator.any(axis=1)
        step[resting] = np.eye(*step.shape)[resting]
        return self @ Frame(step)
