"""Look beyond the box for a well, or a slope, that a density leaks into over a barrier.

Too little may cross to show at a face, and yet it lands so far away that it changes a variance.
Along an axis through the mean, with the drift b and the diffusion D, let Φ be the integral of b/D.
A density m at a start then sends the flux ``D m / ∫ exp(−Φ)`` along it, as in Kramers' formula.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from coordflow.fields.grid import Grid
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


def _drifts(terms: Terms, frame: Frame, grid: Grid, points: Array) -> Array:
    """The velocity at ``(..., d)`` points, both in the frame."""
    physical = (frame.gamma @ points.reshape(-1, grid.ndim).T + frame.shift[:, None]).T
    at = Coefficients(terms, wrap(physical, grid))
    return (at.velocity() @ frame.inverse.gamma.T).reshape(points.shape)


def _beyond_a_barrier(outward: Array) -> NDArray[np.bool_]:
    return (outward > 0) & (outward[..., :1] < 0)


def _masses(outward: Array, cell: Array, diffusion: Array, time: float, width: Array) -> Array:
    """The mass that gets to each point of a line in this time, for a unit density at its start."""
    rises = np.nan_to_num(outward * cell / diffusion, nan=-_STEEPEST).clip(-_STEEPEST, _STEEPEST)
    exponent = (rises.cumsum(axis=-1) - (rises + rises[..., :1]) / 2).clip(-_STEEPEST, _STEEPEST)
    flux = diffusion / (np.exp(-exponent).cumsum(axis=-1) * cell)
    beyond = _beyond_a_barrier(outward)
    travel = (beyond * cell**2 / diffusion / np.maximum(rises, 1.0)).cumsum(axis=-1)
    # No more gathers at a place than is in balance with the line's start.
    mass = beyond * np.minimum(flux * (time - travel), np.exp(exponent) * width)
    # Uphill, nothing is faster than free diffusion.
    uphill = (~beyond).cumsum(axis=-1) * cell
    return np.minimum(mass, np.exp(-(uphill**2) / (4 * diffusion * time)) * width)


def landings(
    summary: Summary, terms: Terms, frame: Frame, diffusion: Array, time: float, share: float
) -> Array:
    """``(d, 2)``: how far down and up each axis enough mass gets over a barrier in this `time` to
    carry this `share` of the variance. Where none does, that is the mean.
    """
    grid, mean = summary.grid, summary.mean
    result = np.column_stack([mean, mean])
    axes = np.flatnonzero([not axis.closed for axis in grid.axes] & (diffusion > 0))
    if not len(axes):
        return result
    # Arrays run over the axes, the two ways, and the points of a line.
    places, heights = (each[..., None] for each in _starts(summary, axes))
    variance, centre, noise = (
        each[axes, None, None] for each in (summary.covariance.diagonal(), mean, diffusion)
    )
    cell = np.array([grid.axes[k].length for k in axes])[:, None, None] * _LENGTHS / _POINTS
    ways, along = np.array([[-1.0], [1.0]]), np.eye(grid.ndim)[axes, None, None]
    gaps = places - centre + ways * cell * np.arange(_POINTS)
    points = mean + gaps[..., None] * along
    drifts = _drifts(terms, frame, grid, points)
    outward = ways * (drifts * along).sum(axis=-1)
    if not _beyond_a_barrier(outward).any():
        return result
    # The way must stay open when the other coordinates have drifted for one relaxation time.
    points += (variance / noise)[..., None] * np.nan_to_num(drifts) * (1 - along)
    outward = np.minimum(outward, ways * (_drifts(terms, frame, grid, points) * along).sum(axis=-1))
    masses = heights * _masses(outward, cell, noise, time, np.sqrt(2 * np.pi * variance))
    reached = np.where(masses * gaps**2 > share * variance, gaps, 0.0)
    result[axes] += np.column_stack([reached[:, 0].min(axis=1), reached[:, 1].max(axis=1)])
    return result
