"""Partial derivatives of a black box, with a step of its own for each point."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from coordflow.kernels.linalg import Array

_EPSILON = float(np.finfo(float).eps)
# A step halved this often is at the rounding of the first one's box.
_HALVINGS = 40
# Extrapolations of each difference. Order 10 reaches rounding within a few halvings.
_DEPTH = 4
# The rounding of a function that computes in single precision, with room for a few operations.
_NOISE = 1e-6


def derivative(function: Callable[[Array], Array], points: Array, axis: int, steps: Array) -> Array:
    """The derivative of ``(m, d) -> (m, n)`` along `axis`, from no farther away than `steps`.

    Central differences are halved and extrapolated until rounding prevents a better estimate. So a
    step that crosses a kink, or leaves the function's domain and meets NaN, only costs halvings.
    """
    active, steps = np.arange(len(points)), np.array(steps)
    errors = np.full(len(points), np.inf)
    row: list[Array] = []
    for level in range(_HALVINGS):
        ahead, behind = points[active], points[active]
        ahead[:, axis] += steps[active]
        behind[:, axis] -= steps[active]
        upper, lower = np.split(function(np.vstack([ahead, behind])), 2)
        width = ahead[:, axis] - behind[:, axis]
        # What an error as large as the values themselves would do to the difference.
        full = (np.abs(upper) + np.abs(lower)).max(axis=1) / width
        previous, row = row, [(upper - lower) / width[:, None]]
        if not level:
            best = np.full_like(upper, np.nan)
        improved = np.zeros(len(active), bool)
        for order, coarse in enumerate(previous[:_DEPTH], 1):
            row.append(row[-1] + (row[-1] - coarse) / (4**order - 1))
            error = np.abs(row[-1] - coarse).max(axis=1)
            better = error < errors[active]
            best[active[better]], errors[active[better]] = row[-1][better], error[better]
            improved |= better
        settled = errors[active] <= np.where(improved, 4 * _EPSILON, _NOISE) * full
        active, row, steps = active[~settled], [entry[~settled] for entry in row], steps / 2
        if not len(active):
            break
    return best
