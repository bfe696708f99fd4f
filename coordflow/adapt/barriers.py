"""Look beyond the box for a well, or a slope, that a density leaks into over a barrier.

Too little may cross to show at a face, and yet it lands so far away that it changes a variance.
Along an axis or a valley, with the drift b and the diffusion D, let Φ be the integral of b/D.
A density m at a start then sends the flux ``D m / ∫ exp(−Φ)`` along it, as in Kramers' formula.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coordflow.adapt.moments import Summary
from coordflow.adapt.valleys import HEIGHT, Flow, pass_near, strings, sunk, within_walls
from coordflow.kernels.linalg import Array, Indices, length, lyapunov

# A line starts at the last node where the marginal has this share of its peak, clear of noise.
_TRUSTED = 1e-2
# It runs for so many lengths of the box, through so many points.
_LENGTHS, _POINTS = 1.5, 48
# The exponent Φ is cut off here, so that it cannot overflow.
_STEEPEST = 200.0
# This share of its size is added to a slope, so that no two of its eigenvalues cancel.
_SHIFT = 1e-6


class Watch(NamedTuple):
    """What matters: mass that crosses within the time `soon`, and that lands within the `whole`
    run so far away that it carries this `share` of a variance.
    """

    soon: float
    whole: float
    share: float


class Escapes(NamedTuple):
    """What gets over the barriers."""

    #: ``(d, 2)``: how far down and up each axis a mass that matters gets, or else the mean.
    ends: Array
    #: The share of the peak that the faintest stream has which would matter.
    faintest: float = math.inf

    @classmethod
    def none(cls, summary: Summary) -> Escapes:
        return cls(np.column_stack([summary.mean] * 2))

    def joined(self, other: Escapes) -> Escapes:
        ends = np.sort(np.hstack([self.ends, other.ends]))[:, [0, -1]]
        return Escapes(ends, min(self.faintest, other.faintest))


def _starts(summary: Summary, axes: Indices) -> tuple[Array, Array]:
    """``(axes, 2)``: where the lines down and up start, and the marginals there."""
    found = []
    for k in axes:
        marginal = summary.marginals[k]
        ends = np.flatnonzero(marginal >= _TRUSTED * marginal.max())[[0, -1]]
        found.append((summary.grid.axes[k].nodes[ends], marginal[ends]))
    places, heights = np.transpose(found, (1, 0, 2))
    return places, heights


def _beyond_a_barrier(outward: Array) -> NDArray[np.bool_]:
    return (outward > 0) & (outward[..., :1] < 0)


def _masses(outward: Array, cell: Array, diffusion: Array, watch: Watch, width: Array) -> Array:
    """The mass that gets to each point of a line, for a unit density at its start."""
    rises = np.nan_to_num(outward * cell / diffusion, nan=-_STEEPEST).clip(-_STEEPEST, _STEEPEST)
    exponent = (rises.cumsum(axis=-1) - (rises + rises[..., :1]) / 2).clip(-_STEEPEST, _STEEPEST)
    flux = diffusion / (np.exp(-exponent).cumsum(axis=-1) * cell)
    beyond = _beyond_a_barrier(outward)
    travel = (beyond * cell**2 / diffusion / np.maximum(rises, 1.0)).cumsum(axis=-1)
    # No more gathers at a place than is in balance with the line's start.
    lasting = np.minimum(watch.soon, watch.whole - travel)
    mass = beyond * np.minimum(flux * lasting, np.exp(exponent) * width)
    # Uphill, nothing is faster than free diffusion.
    uphill = (~beyond).cumsum(axis=-1) * cell
    return np.minimum(mass, np.exp(-(uphill**2) / (4 * diffusion * watch.soon)) * width)


def _faintest(masses: Array, levers: Array, paces: Array, watch: Watch) -> float:
    """As in `Escapes`. At each point of some lines, a unit of mass carries these `levers` of the
    variance, and the drift covers the density's width at these `paces`.
    """
    matters = masses * levers > watch.share
    # What has escaped adds to the variance that it is measured against.
    least = watch.share * (1 / levers + masses * watch.whole / watch.soon)
    fastest = np.maximum.accumulate(np.nan_to_num(paces), axis=-1)
    return float((least / np.maximum(fastest * watch.whole, 1.0))[matters].min(initial=math.inf))


def along_axes(summary: Summary, flow: Flow, diffusion: Array, watch: Watch) -> Escapes:
    """Over the barriers on the axes that have some of this `diffusion`."""
    grid, mean, result = summary.grid, summary.mean, Escapes.none(summary)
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
    points = within_walls(mean + gaps[..., None] * along, grid)
    gaps = ((points - mean) * along).sum(axis=-1)
    drifts = flow.drifts(points)
    outward = ways * (drifts * along).sum(axis=-1)
    if not (barred := _beyond_a_barrier(outward).any(axis=-1)).any():
        return result
    # The way must stay open when the other coordinates have drifted for one relaxation time.
    points += (variance / noise)[..., None] * np.nan_to_num(drifts) * (1 - along)
    drifts[barred] = flow.drifts(points[barred])
    outward = np.minimum(outward, ways * (drifts * along).sum(axis=-1))
    width, levers = np.sqrt(2 * np.pi * variance), gaps**2 / variance
    masses = heights * _masses(outward, cell, noise, watch, width)
    reached = np.where(masses * levers > watch.share, gaps, 0.0)
    result.ends[axes] += np.column_stack([reached[:, 0].min(axis=1), reached[:, 1].max(axis=1)])
    return Escapes(result.ends, _faintest(masses, levers, outward / width, watch))


def _mobility(flow: Flow, centre: Array) -> Array:
    """D + Q, with an antisymmetric Q that makes the drift (D + Q) ∇Φ near the centre.

    That holds everywhere for a force with a potential, with or without inertia.
    """
    diffusion, slope = flow.diffusion(centre), flow.linearised(centre)[1]
    twist = slope @ diffusion - diffusion @ slope.T
    if not twist.any():
        return diffusion
    slope = slope - _SHIFT * length(slope) * np.eye(len(slope))
    return diffusion + lyapunov(slope, twist)


def _rises(points: Array, drifts: Array, inverse: Array) -> Array:
    """By how much Φ rises over the cell at each point of a string, if ∇Φ is ``inverse @ drift``."""
    return (np.gradient(points, axis=-2) * (drifts @ inverse.T)).sum(axis=-1)


def _along(summary: Summary, flow: Flow, points: Array, inverse: Array, watch: Watch) -> Escapes:
    """Over the barriers on a string through these points.

    Φ is also read from the one coordinate in which the pass is unstable, which is exact if the
    others only follow that. Each reading is too high a barrier where it is not exact.
    """
    drifts, cell, gaps = flow.drifts(points), np.array(1 / len(points)), points - summary.mean
    rises = _rises(points, drifts, inverse)
    speeds = (drifts**2 / summary.covariance.diagonal()).sum(axis=1)
    slowest = np.argmax((speeds[1:-1] < speeds[:-2]) & (speeds[1:-1] <= speeds[2:])) + 1
    guesses = points[[slowest, np.argmax(_beyond_a_barrier(rises))]]
    if (found := next(filter(None, (pass_near(x, flow, summary) for x in guesses)), None)) is None:
        return Escapes.none(summary)
    top, normal = found
    normal = normal / (normal @ (points[-1] - points[0]))
    if not (noise := normal @ flow.diffusion(top) @ normal) > 0:
        return Escapes.none(summary)
    both = np.array([rises, _rises(points, drifts, np.outer(normal, normal) / noise)])
    width = np.sqrt(2 * np.pi * normal @ summary.covariance @ normal)
    masses = HEIGHT / width * _masses(both * noise / cell, cell, noise, watch, width).max(axis=0)
    levers = (gaps @ summary.precision * gaps).sum(axis=1)
    free = [not axis.closed for axis in summary.grid.axes]
    reached = gaps[masses * levers > watch.share] * free
    ends = np.column_stack([reached.min(axis=0, initial=0.0), reached.max(axis=0, initial=0.0)])
    faintest = _faintest(masses, levers, drifts @ normal / width, watch)
    return Escapes(summary.mean[:, None] + ends, faintest)


def along_valleys(summary: Summary, flow: Flow, places: Array, watch: Watch) -> Escapes:
    """Over the barriers on the way to ``(m, d)`` places."""
    found, lines = Escapes.none(summary), strings(summary, places)
    inverse = np.asarray(np.linalg.pinv(_mobility(flow, summary.mean)), float)
    barred = _beyond_a_barrier(_rises(lines, flow.drifts(lines), inverse)).any(axis=1)
    for points in sunk(lines[barred], flow, summary, watch.whole) if barred.any() else ():
        found = found.joined(_along(summary, flow, points, inverse, watch))
    return found
