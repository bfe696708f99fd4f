"""The grid of a direct solve. It only grows, so that it never loses a well."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from coordflow.adapt.grid import survey
from coordflow.adapt.grid.extents import Extent
from coordflow.equations.coefficients import may_have_limits
from coordflow.errors import limits
from coordflow.fields.axes import Axis
from coordflow.fields.grid import Grid
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.resolution import Profile
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import Frame
from coordflow.steady.posed import Posed

# The share of an axis next to each open face, and of its modes at the top, that has to stay empty.
_FACE, _TOP = 0.04, 0.1
# The faces are held this much emptier than the top modes: moments weigh the tails most.
_TAILS = 0.1
# A crowded zone grows by a factor between these.
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 2.0
# A zone is crowded in its own right only with this share of the fullest one's content.
_OWN_SHARE = 0.1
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


def crowding(profile: Profile) -> Array:
    """The shares of the norm next to the lower and the upper face if open, and in the top modes."""
    axis, modes = profile.axis, profile.modes
    zone = max(_FACE * axis.length, 1.01 * (axis.nodes[1] - axis.nodes[0]))
    zones = axis.nodes < axis.lower + zone, axis.nodes > axis.upper - zone
    faces = [
        0.0 if axis.periodic or wall else profile.nodes[nodes].sum()
        for nodes, wall in zip(zones, axis.walls, strict=True)
    ]
    return np.sqrt([*faces, modes[-max(2, round(_TOP * len(modes))) :].sum()])


def _growth(share: float, level: float, power: float) -> float:
    """The factor by which a tail like ``exp(-r**power)`` must be followed to fall below `level`."""
    factor = (math.log(level) / math.log(min(share, 0.5))) ** (1 / power)
    return min(max(factor, _LEAST_GROWTH), _MOST_GROWTH)


def _relieved(profile: Profile, level: float, goal: float) -> Axis:
    """The axis, grown towards `goal` where more than `level` crowds it.

    A cut at a face rings in the top modes, and the reverse, so only the fullest zones grow.
    """
    axis, shares, scales = profile.axis, crowding(profile), np.array([_TAILS, _TAILS, 1.0])
    crowded = (shares > level * scales) & (shares >= _OWN_SHARE * shares.max())
    crowded[:2] &= shares[:2].max() > shares[2] / 2
    if not crowded.any() and (shares > level * scales).any():
        crowded = shares == shares.max()
    if not crowded.any() or at_limit(axis):
        return axis
    low, high, top = (
        _growth(share, goal * scale, 1.5) - 1 if grows else 0.0
        for share, scale, grows in zip(shares, scales, crowded, strict=True)
    )
    # The tails begin where the bulk ends, which with several wells is far from the middle.
    inner = profile.support(0.3)
    lower = axis.lower - low * max(inner[0] - axis.lower, axis.length / 4)
    upper = axis.upper + high * max(axis.upper - inner[1], axis.length / 4)
    return axis_for(Extent(lower, upper, axis.bandwidth * (1 + top)), axis, profile)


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
