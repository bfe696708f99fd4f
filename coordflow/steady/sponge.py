"""A loss at the open faces, which removes modes that only the box has.

A Fourier axis glues its faces together. A flow that crosses them far from the density can circle
there for long, which would pass for a slow mode. True modes are too faint there to feel the loss.
"""

from __future__ import annotations

import numpy as np

from coordflow.fields.axes import Axis
from coordflow.kernels.linalg import Array

# What circles along an axis is lost at this many times the usual rate.
_LOSS = 3.0
# The layer is a Gaussian as wide as this share of the axis, or as this share of a cell.
_WIDTH, _LEAST_WIDTH = 0.015, 0.5


def losses(axis: Axis, rate: float) -> Array:
    """The rate of loss at each node."""
    if axis.periodic or axis.polynomial:
        return np.zeros(axis.size)
    depths = np.minimum(axis.nodes - axis.lower, axis.upper - axis.nodes) / axis.length
    layer = np.exp(-((depths / max(_WIDTH, _LEAST_WIDTH / axis.size)) ** 2) / 2)
    return _LOSS * rate * layer / layer.mean()


def added(letters: Array, core: Array, loss: Array, first: bool, last: bool) -> tuple[Array, Array]:
    """One axis of an operator less a sum of one matrix for each axis, which here is `loss`.

    `letters` is ``(L, n, n)`` and `core` is ``(R, L, R')``. Each gains two.
    """
    before, count, after = core.shape
    wider = np.zeros((before + 2, count + 2, after + 2))
    wider[:before, :count, :after] = core
    wider[-2, -2, -2] = wider[-1, -2, -1] = wider[-2, -1, -1] = 1.0
    wider = wider[:1] + wider[-2:-1] if first else wider
    wider = wider[:, :, :1] + wider[:, :, -1:] if last else wider
    return np.concatenate([letters, [np.eye(len(loss)), -loss]]), wider
