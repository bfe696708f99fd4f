"""Structured cores of second-order operators with affine drift, at a rank of O(d)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from coordflow.fields.axes import Axis
from coordflow.fields.grid import Grid
from coordflow.kernels.linalg import Array, svd
from coordflow.kernels.terms import Action, OperatorCore

_IDENTITY = OperatorCore(np.ones((1, 1, 1, 1)), (None,))


@dataclass
class Differential:
    """``potential·(y, 1) + (drift @ (y, 1))·∇ + diffusion:∇∇``, which terms are added into."""

    potential: Array
    drift: Array
    diffusion: Array

    @classmethod
    def zero(cls, ndim: int) -> Differential:
        return cls(np.zeros(ndim + 1), np.zeros((ndim, ndim + 1)), np.zeros((ndim, ndim)))

    @classmethod
    def flow(cls, generator: Array) -> Differential:
        """``(Σ y + c)·∇`` for the ``(d, d + 1)`` generator ``[Σ, c]``."""
        ndim = len(generator)
        return cls(np.zeros(ndim + 1), generator, np.zeros((ndim, ndim)))

    def cores(self, grid: Grid, local: Sequence[Array] | None = None) -> list[OperatorCore]:
        """The operator, plus one `local` matrix on each axis.

        A bond's states are: nothing applied yet, the open halves of two-axis terms, and done. The
        open states are compressed, so there are as many as the couplings across the bond need.
        """
        d, axes = grid.ndim, grid.axes
        # In these units both of an axis's factors, y and ∂, have norm about 1.
        units = np.array([[max(abs(a.lower), abs(a.upper)), a.bandwidth] for a in axes])
        pairs = np.zeros((d, 2, d, 2))
        pairs[:, 1, :, 0], pairs[:, 0, :, 1] = self.drift[:, :d], self.drift[:, :d].T
        pairs[:, 1, :, 1] = self.diffusion + self.diffusion.T
        pairs = (pairs * units[:, :, None, None] * units).reshape(d, 2, 2 * d)
        floor, pending, cores = 1e-15 * np.abs(pairs).max(), np.zeros((0, 2 * d)), []
        for k, axis in enumerate(axes):
            ahead = np.concatenate([pending[:, 2:], pairs[k, :, 2 * k + 2 :]])
            mixing, following = np.zeros((len(ahead), 0)), ahead[:0]
            if ahead.any():
                u, values, vt = svd(ahead)
                rank = int(np.count_nonzero(values > floor))
                mixing, following = u[:, :rank], values[:rank, None] * vt[:rank]
            table = np.zeros((axis.size, 3, len(pending) + 2, len(following) + 2))
            y = axis.nodes / units[k, 0]
            table[:, 0, 0, 0] = table[:, 0, -1, -1] = 1.0
            table[:, 0, 1:-1, 1:-1] = mixing[:-2]
            table[:, 0, 0, 1:-1] = y[:, None] * mixing[-2]
            table[:, 1, 0, 1:-1] = mixing[-1] / units[k, 1]
            table[:, 0, 1:-1, -1] = y[:, None] * pending[:, 0]
            table[:, 1, 1:-1, -1] = pending[:, 1] / units[k, 1]
            table[:, 0, 0, -1] = self.potential[k] * axis.nodes + self.potential[d] / d
            table[:, 1, 0, -1] = self.drift[k, k] * axis.nodes + self.drift[k, d]
            table[:, 2, 0, -1], second = self._second(k, axis, None if local is None else local[k])
            table = table[:, :, : 1 if k == 0 else None, -1 if k == d - 1 else 0 :]
            actions = (None, axis.derivative_action(), second)
            cores.append(
                OperatorCore(table, actions)
                if second is not None
                else OperatorCore(table[:, :2], actions[:2])
            )
            pending = following
        return cores

    def _second(self, k: int, axis: Axis, local: Array | None) -> tuple[float, Action]:
        strength = self.diffusion[k, k]
        if local is not None:
            return 1.0, local + strength * axis.derivative_matrix(2) if strength else local
        return strength, axis.derivative_action(2) if strength else None


def on_axis(ndim: int, k: int, action: Action, factor: float = 1.0) -> list[OperatorCore]:
    """The rank-one operator that applies `action` along axis k."""
    core = OperatorCore(np.full((1, 1, 1, 1), factor), (action,))
    return [core if i == k else _IDENTITY for i in range(ndim)]


def directional(
    grid: Grid, direction: Array, own: Mapping[int, Array] | None = None
) -> list[OperatorCore]:
    """``direction·∇``, of rank two between the first and the last axis that it involves.

    Some axes may have their `own` matrix for the derivative.
    """
    involved = np.flatnonzero(direction)
    first, last = (involved[0], involved[-1]) if len(involved) else (0, 0)
    cores = [_IDENTITY] * grid.ndim
    for k in range(first, last + 1):
        table = np.zeros((1, 2, 2, 2))
        table[0, 0, 0, 0] = table[0, 0, 1, 1] = 1.0
        table[0, 1, 0, 1] = direction[k]
        table = table[:, int(first == last) :, : 1 if k == first else 2, int(k == last) :]
        action = own[k] if own and k in own else grid.axes[k].derivative_action()
        cores[k] = OperatorCore(table, (None, action)[-table.shape[1] :])
    return cores
