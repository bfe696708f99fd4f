"""Find the valleys that lead from a density to places beyond its box, whichever way they lie.

Scouts are set down around the box and follow the drift. One that does not come back has found
another well, or a slope, and a string from the density to it sinks into the valley between them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coordflow.adapt.grid.survey import far_summits
from coordflow.adapt.moments import Summary
from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form
from coordflow.fields.grid import Grid
from coordflow.fields.tabulate import wrap
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import Frame

# Scouts start so many lengths of the box from the mean, and stop at the third many.
_NEAR, _FAR, _FURTHEST = 0.75, 2.0, 8.0
# They set out along the axes, and along this many of the density's longest directions.
_PRINCIPAL = 3
# A scout takes so many strides, and a string the second many.
_STRIDES, _SINKING = 24, 8
# A stride is this share of the time in which the drift changes, and of the way from the mean.
_OF_TIME, _OF_WAY = 0.6, 0.25
# Scouts within this many deviations of each other have found the same place.
_SAME = 2.0
# They are sent out again once the box has grown or moved by this share of itself.
_STALE = 0.5
# A string has so many points, and starts so many deviations from the mean.
_POINTS, _START = 64, 1.5
#: The share of its peak that a Gaussian has there.
HEIGHT = math.exp(-(_START**2) / 2)
# Newton's method looks for a pass in so many steps of up to a deviation, until they are this short.
_NEWTON, _FOUND = 6, 0.1
# The drift is differentiated over this share of the box, and a smaller share of its slope is 0.
_NUDGE = 1e-5


def within_walls(points: Array, grid: Grid) -> Array:
    """``(..., d)`` points, of which those beyond a wall are put on it."""
    walled = np.array([[*map(bool, axis.walls)] for axis in grid.axes])
    if not walled.any():
        return points
    return points.clip(*np.where(walled, grid.bounds, [-np.inf, np.inf]).T)


class Flow(NamedTuple):
    """An equation's drift and diffusion, in the coordinates of a frame."""

    terms: Form
    frame: Frame
    grid: Grid

    def _at(self, points: Array) -> Coefficients:
        # Formulas read one axis at a time, so each gets a row of its own in memory.
        points = within_walls(points, self.grid).reshape(-1, self.grid.ndim)
        rows = self.frame.gamma @ points.T + self.frame.shift[:, None]
        return Coefficients(self.terms, wrap(rows.T, self.grid))

    def drifts(self, points: Array) -> Array:
        """At ``(..., d)`` points."""
        return (self._at(points).velocity() @ self.frame.inverse.gamma.T).reshape(points.shape)

    def linearised(self, point: Array) -> tuple[Array, Array]:
        """The drift at a point and its Jacobian matrix, or 0 where they are not defined."""
        d, nudges = self.grid.ndim, _NUDGE * np.array([axis.length for axis in self.grid.axes])
        drifts = self.drifts(point + nudges * np.eye(d + 1, d))
        drifts = drifts if np.isfinite(drifts).all() else np.zeros_like(drifts)
        return drifts[-1], (drifts[:-1] - drifts[-1]).T / nudges

    def diffusion(self, point: Array) -> Array:
        inverse = self.frame.inverse.gamma
        return np.nan_to_num(inverse @ self._at(point).diffusion()[0] @ inverse.T)


def _follow(
    drifts: Callable[[Array], Array], points: Array, summary: Summary, strides: int, time: float
) -> Array:
    """Carry ``(..., d)`` points along the drifts for at most this time, each at its own pace.

    A stride takes the drift at its own end, which damps a rotation too.
    """
    widths = np.sqrt(summary.covariance.diagonal())
    furthest = _FURTHEST * np.array([axis.length for axis in summary.grid.axes])

    def size(vectors: Array) -> Array:
        return np.linalg.norm(vectors / widths, axis=-1, keepdims=True) + 1e-300

    left = np.full((*points.shape[:-1], 1), time)
    for _ in range(strides):
        gaps, here = points - summary.mean, drifts(points)
        reach = _OF_WAY * (size(gaps) + 1) / size(here)
        change = (drifts(points + _NUDGE * reach * here) - here) / (_NUDGE * reach)
        span = np.minimum(np.minimum(reach, left), _OF_TIME * size(here) / size(change))
        span = np.nan_to_num(span) * (np.abs(gaps) < furthest).all(axis=-1, keepdims=True)
        points, left = points + np.nan_to_num(span * (here + span * change)), left - span
        points = within_walls(points, summary.grid)
        if not (span * left).any():
            break
    return points


def carried(flow: Flow, points: Array, summary: Summary, time: float) -> Array:
    """Roughly where the flow takes ``(m, d)`` points in this time."""
    return _follow(flow.drifts, points, summary, _STRIDES, time)


def _scouted(flow: Flow, summary: Summary, time: float) -> Array:
    """``(m, d)``: the distinct places where scouts are after at most this time."""
    axes, widths = summary.grid.axes, np.sqrt(summary.covariance.diagonal())
    lengths, free = np.array([(axis.length, not axis.closed) for axis in axes]).T
    longest = np.linalg.eigh(summary.covariance / np.outer(lengths, lengths))[1].T[-_PRINCIPAL:]
    ways = np.vstack([np.eye(len(axes)), longest / np.abs(longest).max(axis=1)[:, None]]) * free
    starts = np.multiply.outer([-_FAR, -_NEAR, _NEAR, _FAR], ways[ways.any(axis=1)] * lengths)
    # A well may be too narrow to draw in any of those, but its formula shows it.
    summits = [far_summits(node, flow.grid, flow.frame) for node in flow.terms.weights]
    marked = flow.frame.inverse(np.vstack([np.zeros((0, len(axes))), *summits]))
    close = (np.abs(marked - summary.mean) < _FURTHEST * lengths).all(axis=1)
    places = np.vstack([summary.mean + np.vstack(starts), marked[close]])
    found = carried(flow, places, summary, time)
    scaled = (found - summary.mean) / widths
    squares = (scaled**2).sum(axis=1)
    near = squares[:, None] + squares - 2 * scaled @ scaled.T < _SAME**2
    return found[~np.tril(near, -1).any(axis=1)]


class Scouts:
    """Keeps what scouts have found, for as long as that holds."""

    def __init__(self) -> None:
        self._flow: Flow | None = None
        self._steps, self._found = 0, np.empty(0)

    def _serve(self, flow: Flow, steps: int) -> bool:
        """Whether the box is about where it was, and the flow is the same or not long past."""
        if (last := self._flow) is None or (steps > 2 * self._steps and flow.terms != last.terms):
            return False
        now, then = np.array(flow.grid.bounds), np.array(last.grid.bounds)
        back = last.frame.inverse @ flow.frame
        moves = np.abs(back(now.mean(axis=1)[None])[0] - then.mean(axis=1))
        reach = moves + np.linalg.norm(back.gamma * np.diff(now).T, axis=1) / 2
        return bool((reach < (0.5 + _STALE) * np.diff(then)[:, 0]).all())

    def places(self, flow: Flow, summary: Summary, time: float, steps: int) -> Array:
        """``(m, d)``: where the flow takes scouts in this time, when a run has had these steps."""
        if not self._serve(flow, steps):
            self._found = flow.frame(_scouted(flow, summary, time))
            self._flow, self._steps = flow, steps
        return flow.frame.inverse(self._found)


def strings(summary: Summary, places: Array) -> Array:
    """``(m, points, d)``: straight lines from the density's flank to ``(m, d)`` places."""
    ways = places - summary.mean
    distances = np.sqrt((ways @ summary.precision * ways).sum(axis=1))
    shares = np.linspace(_START / np.maximum(distances, 2 * _START), 1.0, _POINTS, axis=1)
    return summary.mean + shares[..., None] * ways[:, None]


def sunk(lines: Array, flow: Flow, summary: Summary, time: float) -> Array:
    """Strings after the drift across them has acted."""
    ways = lines[:, -1:] - lines[:, :1]
    normals = ways @ summary.precision
    normals /= (normals * ways).sum(axis=-1, keepdims=True)

    def across(points: Array) -> Array:
        drifts = flow.drifts(points)
        return drifts - ways * (drifts * normals).sum(axis=-1, keepdims=True)

    return _follow(across, lines, summary, _SINKING, time)


def pass_near(point: Array, flow: Flow, summary: Summary) -> tuple[Array, Array] | None:
    """A place where the drift rests and repels in one coordinate, and that coordinate.

    None if there is no such place nearby, as when the flow only carries the density around a bend.
    """
    widths = np.sqrt(summary.covariance.diagonal())
    for _ in range(_NEWTON):
        drift, slope = flow.linearised(point)
        step = np.linalg.lstsq(slope * widths / widths[:, None], drift / widths, rcond=_NUDGE)[0]
        point = point - widths * step / max(np.abs(step).max(), 1.0)
        if np.abs(step).max() < _FOUND:
            rates, normals = np.linalg.eig(slope.T)
            repels = (rates.imag == 0) & (rates.real > _NUDGE * np.abs(rates).max())
            return (point, normals[:, repels.argmax()].real) if repels.sum() == 1 else None
    return None
