"""Fit the box and the number of points to a function. Neither changes its rank."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from coordflow.errors import CoordflowError, limits
from coordflow.fields import FTTField, breaks, resampling
from coordflow.fields.axes import Axis, FourierAxis
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid, combine, polynomial_axes
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.resolution import Profile
from coordflow.fields.tabulate import Tabulator
from coordflow.kernels.linalg import Array
from coordflow.kernels.terms import Train
from coordflow.ridge.frame import Frame

#: An axis that follows a solution is this many times what that needs, so its ends stay empty.
MARGIN = 1.22


def axis_for(lower: float, upper: float, band: float, periodic: bool = False) -> FourierAxis:
    """The Fourier axis on this interval that resolves wavenumbers up to `band`."""
    size = 2 * math.ceil((upper - lower) * band / (2 * math.pi) + 0.5)
    if size > 16 * limits.axis_points:
        raise CoordflowError(
            f"this frame needs {size} points on one axis: the function is far thinner than it is "
            "long there. Choose a frame nearer to the function's own, or raise "
            "cf.limits.axis_points."
        )
    return FourierAxis(lower, upper, max(size, 8), periodic)


def _within_limit(axis: PolynomialAxis, like: Axis) -> PolynomialAxis:
    if axis.size > max(4 * limits.axis_points, like.size):
        raise CoordflowError(
            f"this needs {axis.size} points on an axis with walls. Choose a frame in which that "
            "axis shears the others less, or raise cf.limits.axis_points."
        )
    return axis


def walled_for(lower: float, upper: float, band: float, like: Axis) -> PolynomialAxis:
    """The axis on this interval, with the walls and the elements of `like`, whose bandwidth is at
    least `band`.
    """
    assert isinstance(like, PolynomialAxis)
    axis = like.spanning(lower, upper)
    return _within_limit(axis.resized(axis.length * band / 2), like)


def finer(axis: Axis, wave: float, level: float) -> Axis:
    """The axis that holds its own functions times any wave up to this wavenumber, to `level`."""
    if not isinstance(axis, PolynomialAxis):
        band = axis.bandwidth + wave - 1.5 * math.pi / axis.length
        return axis_for(axis.lower, axis.upper, band)
    # A wave's Legendre series ends only beyond its phase, over the width of Airy's function.
    phase = wave * np.diff(axis.edges) / 2
    degree = phase + (1.5 * math.log(1 / level)) ** (2 / 3) * (phase / 2) ** (1 / 3)
    return _within_limit(axis.with_counts(axis.counts + degree), axis)


def extent(profile: Profile, level: float, noisy: bool = True) -> tuple[float, float, float]:
    """The interval and the bandwidth that hold all but `level` of the norm.

    If `noisy`, what already lies at the faces or in the highest modes is not worth more room.
    """
    floor = max(level, min(max(profile.face, profile.tail), 30 * level)) if noisy else level
    return (*profile.support(floor), profile.band(floor))


def fitted_axis(profile: Profile, level: float, margin: float = 1.0, noisy: bool = True) -> Axis:
    """The axis that holds the profile with `margin` times the room, in space and in frequency.

    An axis with walls stays as it is.
    """
    if profile.axis.polynomial:
        return profile.axis
    lower, upper, band = extent(profile, level, noisy)
    if profile.axis.periodic:
        return axis_for(lower, upper, band * margin, periodic=True)
    spare = (margin - 1) * (upper - lower) / 2 + math.pi / band
    return axis_for(lower - spare, upper + spare, band * margin)


def fit(field: FTTField, level: float, margin: float = 1.0, keep: Collection[int] = ()) -> FTTField:
    """The field on fitted Fourier axes. The axes in `keep`, and those with walls, stay."""
    if field.schmidt.norm == 0:
        return field
    axes = [
        p.axis if k in keep else fitted_axis(p, level, margin) for k, p in enumerate(field.profiles)
    ]
    return field.resampled(Grid.of(axes))


def cut_axes(field: FTTField, tol: float) -> list[int]:
    """The axes at whose open faces the function plainly does not vanish."""
    threshold = min(max(1e-3, 10 * tol), 3e-2)
    return [k for k, p in enumerate(field.profiles) if p.face > threshold]


def open_axes(field: FTTField, tol: float) -> list[int]:
    """The axes that cannot be refitted or turned: those with walls, and the `cut_axes`."""
    return sorted({*cut_axes(field, tol), *polynomial_axes(field.grid)})


def holds(field: FTTField, grid: Grid, level: float) -> bool:
    """Whether resampling on `grid` loses less than `level` on every axis."""
    pairs = enumerate(zip(field.profiles, grid.axes, strict=True))
    return all(resampling.loss(field.schmidt, k, p, axis) <= level for k, (p, axis) in pairs)


def union(first: Grid, second: Grid) -> Grid:
    """A grid that holds whatever either of two grids does. Its walls are those of the first."""
    axes: list[Axis] = []
    for a, b in zip(first.axes, second.axes, strict=True):
        bounds, band = (min(a.lower, b.lower), max(a.upper, b.upper)), max(a.bandwidth, b.bandwidth)
        if a != b and (a.polynomial or b.polynomial):
            axes.append(_within_limit(breaks.common(a, b), a))
        else:
            axes.append(a if a == b else axis_for(*bounds, band, a.periodic))
    return resampling.named_like(Grid.of(axes), first)


def refined(grid: Grid, factor: float) -> Grid:
    """Fourier or walled axes on the same boxes, with `factor` times the bandwidth."""
    axes: list[Axis] = []
    for axis in grid.axes:
        if axis.polynomial:
            axes.append(walled_for(axis.lower, axis.upper, factor * axis.bandwidth, axis))
            continue
        size = math.ceil(factor * axis.length * axis.bandwidth / math.pi - 1e-6)
        axes.append(FourierAxis(axis.lower, axis.upper, size, axis.periodic))
    return resampling.named_like(Grid.of(axes), grid)


def bounding_grid(field: FTTField, step: Frame, level: float) -> Grid:
    """A grid that surely holds ``field(step(y))``."""
    lower, upper, band = np.array([extent(p, level) for p in field.profiles]).T
    middle = step.inverse((lower + upper) / 2)
    reach = np.abs(step.inverse.gamma) @ ((upper - lower) / 2 + math.pi / band)
    axes = []
    for axis, c, r, k in zip(
        field.grid.axes, middle, reach, band @ np.abs(step.gamma), strict=True
    ):
        bounds = (axis.lower, axis.upper) if axis.periodic else (c - r, c + r)
        axes.append(axis_for(bounds[0], bounds[1], k, axis.periodic))
    return Grid.of(axes)


def tabulate_fitted(
    node: Node,
    frame: Frame,
    grid: Grid,
    tol: float,
    anchors: Array | None = None,
    strict: bool = False,
) -> FTTField | None:
    """``node(frame(y))`` to `tol`, on `grid` widened and refined until it holds the function.

    None if no grid within the limits does, as for a function that does not decay or is not smooth.
    Axes with walls stay as they are.
    """
    while max(grid.shape) <= limits.axis_points:
        table = Tabulator(
            grid, max(tol / 3, 1e-14), frame.gamma, frame.shift, anchors=anchors, strict=strict
        )
        field = FTTField.of(combine(grid, [(1.0, Train(table(node)))], tol).cores, grid)
        level, axes = max(3 * tol, 1e-13), []
        for profile in field.profiles:
            axis = profile.axis
            spare = axis.length / 5 if profile.face > level else 0.0
            band = axis.bandwidth * (1.4 if profile.tail > max(level, profile.face / 10) else 1.0)
            grown = axis_for(axis.lower - spare, axis.upper + spare, band, axis.periodic)
            axes.append(grown if (spare or band > axis.bandwidth) and not axis.polynomial else axis)
        if tuple(axes) == grid.axes:
            return field
        grid = resampling.named_like(Grid.of(axes), grid)
    return None
