"""The grid of a direct solve. It only grows, so that it never loses a well."""

from __future__ import annotations

import math
from collections.abc import Sequence

from coordflow.adapt.grid import extents, survey
from coordflow.adapt.grid.extents import Crowding, Extent, Levels
from coordflow.equations.coefficients import may_have_limits
from coordflow.errors import limits
from coordflow.fields.axes import Axis
from coordflow.fields.grid import Grid
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.resolution import Profile
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import Frame
from coordflow.steady.posed import Posed

# The faces are held this much emptier than the top modes: moments weigh the tails most.
_TAILS = 0.1
# For a check, the two faces move out by these shares of the length, and the band grows by this one.
# They differ, so that no symmetry makes two grids err alike.
_NUDGES = 0.02, 0.035, 0.05
_FEWEST_POINTS = 12
# A limit of the coefficients is looked for along this many lines.
_LINES = 5


def axis_for(extent: Extent, like: Axis, seen: Profile | None = None) -> Axis:
    """As `Extent.axis`, but with a lower band if that has too many points."""
    lower, upper, _ = extent.on(like)
    if isinstance(like, PolynomialAxis):
        shorter = min((upper - lower) / like.length, 1.0) if like.plain else 1.0
        axis = extent._replace(band=extent.band * shorter).axis(like, seen)
        assert isinstance(axis, PolynomialAxis)
        return axis.resized(min(max(axis.size, _FEWEST_POINTS), limits.axis_points))
    most = (limits.axis_points - 2) * math.pi / (upper - lower)
    return Extent(lower, upper, min(extent.band, most)).axis(like)


def at_limit(axis: Axis) -> bool:
    return axis.size >= limits.axis_points - 2


def confined(problem: Posed, frame: Frame, grid: Grid, inside: Array) -> Grid:
    """The grid, cut back to where the equation is defined, as seen from the places `inside`."""
    if not may_have_limits(problem.terms):
        return grid
    axes = list(grid.axes)
    for k, axis in enumerate(axes):
        if not axis.periodic:
            lower, upper = (
                face if wall else survey.limit(problem.terms, grid, frame, inside[:_LINES], k, face)
                for face, wall in zip((axis.lower, axis.upper), axis.walls, strict=True)
            )
            if (lower, upper) != (axis.lower, axis.upper):
                axes[k] = axis_for(Extent(lower, upper, axis.bandwidth), axis)
    return Grid.of(axes)


def _relieved(profile: Profile, level: float, goal: float) -> Axis:
    """The axis, grown towards `goal` if more than `level` crowds it."""
    axis, crowding = profile.axis, Crowding.of(profile)
    if at_limit(axis) or max(crowding.low / _TAILS, crowding.high / _TAILS, crowding.top) <= level:
        return axis
    return axis_for(extents.relieved(profile, crowding, Levels(_TAILS * goal, goal)), axis, profile)


def relieved(profiles: Sequence[Profile], level: float, goal: float) -> Grid:
    """The grid on which the functions that have these profiles would fit."""
    return Grid.of([_relieved(profile, level, goal) for profile in profiles])


def nudged(grid: Grid) -> Grid:
    """A slightly better grid, whose errors are others."""
    axes = []
    for axis in grid.axes:
        down, up, finer = _NUDGES
        band = axis.bandwidth * (1 + finer) + 2 * math.pi / axis.length
        wanted = Extent(axis.lower - down * axis.length, axis.upper + up * axis.length, band)
        axes.append(axis_for(wanted, axis))
    return Grid.of(axes)
