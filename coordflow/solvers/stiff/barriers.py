"""Look beyond the box for a well, or a slope, that a density leaks into over a barrier.

Too little may cross to show at a face, and yet it lands so far away that it changes a variance.
Along a line with the drift b and the diffusion D, let Φ be the integral of b/D. A density m at the
line's start then sends the flux ``D m / ∫ exp(−Φ)`` along it, as in Kramers' formula.
"""

from __future__ import annotations

import numpy as np

from coordflow.fields.tabulate import wrap
from coordflow.galerkin.coefficients import Coefficients
from coordflow.galerkin.terms import Terms
from coordflow.kernels.linalg import Array, Indices
from coordflow.ridge.frame import Frame
from coordflow.solvers.stiff.statistics import Summary

# A line starts at the last node where the marginal has this share of its peak, clear of noise.
_TRUSTED = 1e-2
# It runs for so many lengths of the box, through so many points.
_LENGTHS, _POINTS = 1.5, 48
# The exponent Φ is cut off here, so that it cannot overflow.
_STEEPEST = 200.0


def _starts(summary: Summary, axes: Indices) -> tuple[Array, Array]:
    """``(axes, 2)``: where the lines down and up start, and the marginals there."""
    found = []
    for k in axes:
        marginal = summary.marginals[k]
        ends = np.flatnonzero(marginal >= _TRUSTED * marginal.max())[[0, -1]]
        found.append((summary.grid.axes[k].nodes[ends], marginal[ends]))
    places, heights = np.transpose(found, (1, 0, 2))
    return places, heights


def landings(
    summary: Summary, terms: Terms, frame: Frame, diffusion: Array, time: float, share: float
) -> Array:
    """``(d, 2)``: how far down and up each axis enough mass gets over a barrier in this `time` to
    carry this `share` of the variance. Where none does, that is the mean.
    """
    grid, mean, covariance = summary.grid, summary.mean, summary.covariance
    result = np.column_stack([mean, mean])
    axes = np.flatnonzero([not axis.closed for axis in grid.axes] & (diffusion > 0))
    if not len(axes):
        return result
    places, heights = (each[..., None] for each in _starts(summary, axes))
    variances, centres, spread = (
        v[axes, None, None] for v in (covariance.diagonal(), mean, diffusion)
    )
    steps = np.outer([grid.axes[k].length for k in axes], [-1, 1])[..., None] * _LENGTHS / _POINTS
    gaps = places - centres + steps * np.arange(_POINTS)
    # The other coordinates are at their means, given the one that runs along the line.
    points = mean + (gaps / variances)[..., None] * covariance[axes, None, None]
    at = Coefficients(terms, wrap(frame(points.reshape(-1, grid.ndim)), grid))
    velocity = at.velocity().reshape(len(axes), -1, grid.ndim)
    along = (velocity @ frame.inverse.gamma[axes, :, None]).reshape(gaps.shape) * np.sign(steps)
    cell = np.abs(steps)
    rises = np.nan_to_num(along * cell / spread, nan=-_STEEPEST).clip(-_STEEPEST, _STEEPEST)
    exponent = (rises.cumsum(axis=2) - (rises + rises[..., :1]) / 2).clip(-_STEEPEST, _STEEPEST)
    flux = spread * heights / (np.exp(-exponent).cumsum(axis=2) * cell)
    beyond = (rises > 0) & (rises[..., :1] < 0)
    speed = np.maximum(rises * spread / cell, spread / cell)
    left = time - (beyond * cell / speed).cumsum(axis=2)
    # No more gathers at a place than is in balance with the line's start.
    mass = np.minimum(flux * left, heights * np.exp(exponent) * np.sqrt(2 * np.pi * variances))
    reached = np.where(beyond & (mass * gaps**2 > share * variances), gaps, 0.0)
    result[axes] += np.column_stack([reached[:, 0].min(axis=1), reached[:, 1].max(axis=1)])
    return result
