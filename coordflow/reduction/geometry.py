"""How a change of frame acts on the singular functions at every bond.

At bond k, ``v = Σ σ_α P_α Q_α``. A term ``y_j ∂_i`` with both axes on one side is unitary there
and changes no singular value. One that crosses the bond is ``Σ σ_α (a P_α)(b Q_α)``, with a and b
among the *factors* y and ∂ of single axes. So everything follows from the overlaps of the a P_α,
which one sweep from each end provides.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from coordflow.fields import FTTField
from coordflow.fields.axes import Axis
from coordflow.fields.grid import polynomial_axes
from coordflow.kernels.cores import mirror
from coordflow.kernels.linalg import Array
from coordflow.kernels.terms import Sum, act

Mask = NDArray[np.bool_]


def movable(field: FTTField, pinned: Collection[int] = ()) -> Mask:
    """Which entries of a ``(d, d + 1)`` generator may be non-zero."""
    mask = np.ones((field.ndim, field.ndim + 1), bool)
    mask[:, np.flatnonzero(field.grid.periodic)] = False
    fixed = [*pinned, *polynomial_axes(field.grid)]
    mask[fixed] = mask[:, fixed] = False
    return mask


class Side:
    """The singular functions on one side of every bond, counted from that side's end.

    `inside[k]` is ``<P_α, a P_β>`` as ``(factors, r, r)``. `outside[k]` is the Gram matrix of what
    is left of the a P_α beyond the span of the P, as ``(factors, r, factors, r)``.
    """

    def __init__(
        self, cores: Sequence[Array], axes: Sequence[Axis], centres: Array, widths: Array
    ) -> None:
        self.cores = [np.ascontiguousarray(core.transpose(1, 0, 2)) for core in cores[:-1]]
        self.roots = [np.sqrt(axis.metric)[:, None, None] for axis in axes]
        self.inside: list[Array] = []
        self._moved: list[Array] = []
        for k, core in enumerate(self.cores):
            (n, r, s), axis, root = core.shape, axes[k], self.roots[k]
            position = core * ((axis.nodes - centres[k]) / widths[k])[:, None, None]
            slope = act(axis.derivative_action(), core / root) * (root * widths[k])
            moved = np.stack([position, slope])
            if k:
                moved = np.concatenate([self.inside[-1][:, None] @ core, moved])
            self._moved.append(moved.reshape(-1, n * r, s))
            self.inside.append(core.reshape(n * r, s).T @ self._moved[-1])

    @cached_property
    def _residuals(self) -> list[Array]:
        """What each core adds to the outside parts: ``(factors * r', n * r)``."""
        triples = zip(self._moved, self.cores, self.inside, strict=True)
        return [
            (moved - core.reshape(-1, core.shape[2]) @ inside)
            .swapaxes(1, 2)
            .reshape(-1, moved.shape[1])
            for moved, core, inside in triples
        ]

    @cached_property
    def outside(self) -> list[Array]:
        grams: list[Array] = []
        for k, (core, residual) in enumerate(zip(self.cores, self._residuals, strict=True)):
            (n, r, s), old = core.shape, 2 * k
            gram = (residual @ residual.T).reshape(old + 2, s, old + 2, s)
            if k:
                if r * s <= old * old * (r + s):
                    flat = core.reshape(n, r * s)
                    transfer = (flat.T @ flat).reshape(r, s, r, s)
                    carried = np.tensordot(grams[-1], transfer, ((1, 3), (0, 2))).swapaxes(1, 2)
                else:
                    half = np.tensordot(grams[-1], core, (3, 1))
                    carried = np.tensordot(core, half, ((0, 1), (3, 1))).swapaxes(0, 1)
                gram[:old, :, :old] += carried
            grams.append(gram)
        return grams

    def overlaps(self, terms: Sum, backward: bool) -> list[Array]:
        """At each bond, the P_α and then the outside parts against the terms: ``(rows, R)``."""
        last, result = len(self.cores), []
        rows = [np.full((1, 1), 1.0 if backward else factor) for factor, _ in terms]
        for k, (core, residual) in enumerate(zip(self.cores, self._residuals, strict=True)):
            n, r, s = core.shape
            weighted = (core * self.roots[k]).reshape(n * r, s)
            residual = residual * np.repeat(self.roots[k].ravel(), r)
            for index, (_, term) in enumerate(terms):
                block = term.absorb(last - k if backward else k, rows[index], backward)
                block = (
                    block.reshape(n, 2 * k + 1, r, -1).swapaxes(0, 1).reshape(2 * k + 1, n * r, -1)
                )
                new = np.zeros((2 * k + 3, s, block.shape[2]))
                new[:-2] = weighted.T @ block
                new[1:] += (residual @ block[0]).reshape(2 * k + 2, s, -1)
                rows[index] = new.reshape(-1, block.shape[2])
            result.append(np.concatenate(rows, axis=1))
        return result


class Geometry:
    """Both sides of every bond of a non-zero field.

    Coordinates are centred and scaled by the squared field's moments, so that nothing depends on
    units. A *scaled generator* is a ``(d, d + 1)`` generator in those coordinates.
    """

    def __init__(self, field: FTTField) -> None:
        form, axes = field.schmidt, field.grid.axes
        self.field, self.ndim, self.norm = field, field.ndim, form.norm
        self.values = [values / form.norm for values in form.values]
        self.centres, widths = np.array([profile.moments() for profile in field.profiles]).T
        self.widths = np.maximum(widths, [0.1 / axis.bandwidth for axis in axes])

    @cached_property
    def left(self) -> Side:
        return Side(self.field.schmidt.left, self.field.grid.axes, self.centres, self.widths)

    @cached_property
    def right(self) -> Side:
        cores, axes = mirror(self.field.schmidt.right), self.field.grid.axes[::-1]
        return Side(cores, axes, self.centres[::-1], self.widths[::-1])

    def unscaled(self, scaled: Array) -> Array:
        """The generator in the field's own coordinates."""
        matrix = self.widths[:, None] * scaled[:, : self.ndim] / self.widths
        shift = self.widths * scaled[:, self.ndim] if scaled.shape[1] > self.ndim else 0.0
        return np.column_stack([matrix, shift - matrix @ self.centres])

    def scaled(self, generator: Array) -> Array:
        """The inverse of `unscaled`."""
        moved = generator @ [*self.centres, 1.0]
        return np.column_stack([generator[:, :-1] * self.widths, moved]) / self.widths[:, None]

    def collect(self, k: int, pairs: Array, into: Array) -> None:
        """Add a (left factor, right factor) table of bond k into a matrix of ``y_j ∂_i`` terms."""
        into[: k + 1, :k:-1] += pairs[1::2, 0::2]
        into[:k:-1, : k + 1] += pairs[0::2, 1::2].T

    def spread(self, k: int, matrix: Array) -> Array:
        """The (left factor, right factor) table of the terms that cross bond k."""
        pairs = np.zeros((2 * (k + 1), 2 * (self.ndim - k - 1)))
        pairs[1::2, 0::2], pairs[0::2, 1::2] = matrix[: k + 1, :k:-1], matrix[:k:-1, : k + 1].T
        return pairs

    def gradient(self, slopes: Sequence[Array]) -> Array:
        """The scaled gradient of a cost whose derivatives by the singular values are `slopes`."""
        result = np.zeros((self.ndim, self.ndim))
        for k, (slope, values) in enumerate(zip(slopes, self.values, strict=True)):
            left, right = self.left.inside[k] * np.outer(slope, values), self.right.inside[-1 - k]
            self.collect(k, left.reshape(len(left), -1) @ right.reshape(len(right), -1).T, result)
        return result
