"""What the equation asks of the box: the sources it must cover, and the limits it must not pass."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coordflow.discretize.layout import physical_box
from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid, polynomial_axes
from coordflow.fields.summits import summits
from coordflow.fields.tabulate import wrap
from coordflow.kernels.linalg import Array, Mask
from coordflow.ridge.frame import Frame

# A black box is looked for in boxes of these sizes, in units of the solution's, at so many points.
_SEARCHED, _SEARCH_POINTS = 2.0 ** np.arange(8), 1000
# Along a line, a source is read at these distances on either side, in the same units.
_DISTANCES = np.outer([-1, 1], 2 ** np.arange(-20, 12.1, 0.25))
# A face is looked at in so many points. A tail falls off at up to so many times the bandwidth.
_FACE_POINTS, _STEEPEST = 64, 2.0
# A peak's width is the distance at which it has fallen to this share,
_FALLEN = 0.6
# and the box holds this many widths around it, with wavenumbers up to this many over the width.
_WIDTHS = 3.0
# Climbing along each axis in turn reaches a peak in this many passes, or is near enough to see it.
_PASSES = 3
# Each pass of a search for a limit narrows it by this factor, and these passes reach roundoff.
_LINE_POINTS, _NARROWINGS = 64, 6


class Demand(NamedTuple):
    """For each axis of the frame, an interval to cover and a wavenumber to resolve.

    The interval is empty if there is none to cover.
    """

    lower: Array
    upper: Array
    band: Array

    @classmethod
    def nothing(cls, ndim: int) -> Demand:
        return cls(np.full(ndim, np.inf), np.full(ndim, -np.inf), np.zeros(ndim))

    def joined(self, other: Demand) -> Demand:
        return Demand(
            np.minimum(self.lower, other.lower),
            np.maximum(self.upper, other.upper),
            np.maximum(self.band, other.band),
        )


def _peak(
    size: Callable[[Array], Array], point: Array, units: Array, walled: list[int]
) -> tuple[Array, Array, float]:
    """The peak that a point climbs to, its widths and its height. Where it does not fall off along
    an axis, the width is infinite.
    """
    point, widths, height = point.copy(), np.full(len(point), np.inf), 0.0
    for _ in range(_PASSES):
        for k, unit in enumerate(units):
            line = np.tile(point, (_DISTANCES.size + 1, 1))
            line[1:, k] += unit * _DISTANCES.ravel()
            values = size(line)
            sides, height, widths[k] = values[1:].reshape(2, -1), values[0], np.inf
            ends = sides[:, -8:].max(axis=1)
            if (ends.min() if k in walled else ends.max()) < _FALLEN * values.max():
                point[k], height = line[values.argmax(), k], values.max()
                beyond = np.abs(line[:, k] - point[k])[values < _FALLEN * height]
                widths[k] = beyond.min()
    return point, widths, height


def far_summits(node: Node, grid: Grid, frame: Frame) -> Array:
    """The `summits` of a formula, far around a box but within its periods and walls."""
    lower, upper = np.transpose(physical_box(grid, frame))
    fixed = np.array(grid.walls, bool) | np.array(grid.periodic)[:, None]
    spare = _DISTANCES.max() * (upper - lower)[:, None] * ~fixed
    return summits(node, lower - spare[:, 0], upper + spare[:, 1])


def locate(source: Node, grid: Grid, frame: Frame, faint: float) -> Demand:
    """The peaks of a source, but for those below the share `faint` of the highest."""
    d, (lower, upper) = grid.ndim, np.array(grid.bounds).T
    middle, units = (lower + upper) / 2, (upper - lower) / 2
    walls = np.where(np.array(grid.walls, bool), grid.bounds, [-np.inf, np.inf]).T

    def size(points: Array) -> Array:
        # Beyond a wall, the source is taken to stay as it is there.
        where = Coefficients(Form({}, {}, ex.ZERO), wrap(frame(points.clip(*walls)), grid))
        return np.nan_to_num(np.abs(where.values(source)), posinf=0.0)

    starts = [middle, *frame.inverse(far_summits(source, grid, frame))]
    if ex.uses(source, "user"):
        cloud = np.random.default_rng(0).uniform(-1, 1, (_SEARCH_POINTS, d)) * units
        clouds = [middle + cloud * np.where(grid.periodic, 1, scale) for scale in _SEARCHED]
        for inner, points in zip([0, *_SEARCHED], clouds):
            ring = points[np.abs((points - middle) / units).max(axis=1) >= inner]
            starts += [ring[size(ring).argmax()]] if len(ring) else []
    inside = np.unique(starts, axis=0).clip(*walls)
    peaks = [_peak(size, start, units, polynomial_axes(grid)) for start in inside]
    demand, highest = Demand.nothing(d), max(height for _, _, height in peaks)
    for point, widths, height in peaks:
        if height > faint * highest:
            reach = np.where(np.isfinite(widths), _WIDTHS * widths, -np.inf)
            demand = demand.joined(Demand(point - reach, point + reach, _WIDTHS / widths))
    return demand


def sealed(form: Form, grid: Grid, frame: Frame, k: int) -> Mask:
    """Whether the flow enters all over each face of axis k, so fast that no tail which the axis
    resolves could diffuse against it.
    """
    if not (form.conserving and form.homogeneous):
        return np.zeros(2, bool)
    axis, row, (lower, upper) = grid.axes[k], frame.inverse.gamma[k], np.array(grid.bounds).T
    places = np.random.default_rng(0).uniform(lower, upper, (2, _FACE_POINTS, grid.ndim))
    places[:, :, k] = axis.nodes[[0, -1], None]
    at = Coefficients(form, wrap(frame(places.reshape(-1, grid.ndim)), grid))
    values, directions = at.of_order(2)
    against = _STEEPEST * axis.bandwidth * (values @ (directions @ row).prod(axis=1))
    inward = np.repeat([1, -1], _FACE_POINTS) * (at.velocity() @ row)
    return np.asarray((inward > against).reshape(2, -1).all(axis=1))


def _varying(form: Form, direction: Array) -> Form:
    """The terms that may set a limit along a direction: those that change, and the diffusion."""
    moved, d = set(np.flatnonzero(direction).tolist()), len(direction)
    linear = {t: f for t, f in form.linear.items() if len(t.directions) == 2}
    if not any(moved.intersection(ex.variables(term.weight, d)) for term in linear):
        linear = {}
    changing = (t for t in form.linear if not moved.isdisjoint(ex.variables(t.weight, d)))
    return form._replace(linear=linear | {term: form.linear[term] for term in changing})


def limit(form: Form, grid: Grid, frame: Frame, inside: Array, k: int, face: float) -> float:
    """How far axis k of the frame may reach towards `face` from the points `inside`."""
    if len(inside) == 0:
        return face
    form = _varying(form, frame.gamma[:, k])
    near, far = inside[:, k], np.full(len(inside), face)
    for narrowing in range(_NARROWINGS):
        lines = np.repeat(inside[:, None], _LINE_POINTS, axis=1)
        lines[:, :, k] = np.linspace(near, far, _LINE_POINTS).T
        points = wrap(frame(lines.reshape(-1, grid.ndim)), grid)
        good = Coefficients(form, points).admissible(0).reshape(len(inside), -1)
        # A line that is not admissible even at its start says nothing of a limit.
        blocked = good[:, 0] & ~good.all(axis=1)
        if not (blocked.any() or narrowing):
            return face
        first, rows = good[blocked].argmin(axis=1), np.flatnonzero(blocked)
        if not len(rows):
            break
        near, far, inside = lines[rows, first - 1, k], lines[rows, first, k], inside[blocked]
    return float(near[np.abs(near - face).argmax()])
