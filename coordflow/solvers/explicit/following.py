"""Keep the box and the points on each axis fitted to the solution.

Along each axis, in space and in frequency alike, the solution must stay within `_WATCHED` of the
way from the middle to the end. Beyond `_DAMPED` it is damped after every step, so that noise at the
faces and in the highest modes cannot build up.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from functools import lru_cache

import numpy as np

from coordflow.adapt.grid import extents
from coordflow.errors import CoordflowError, limits
from coordflow.fields import FTTField
from coordflow.fields.axes import Axis, FourierAxis
from coordflow.fields.grid import Grid, polynomial_axes
from coordflow.fields.resolution import Profile
from coordflow.kernels.cores import times_mode
from coordflow.kernels.linalg import Array
from coordflow.ridge import box
from coordflow.run.state import RunState

_WATCHED = 0.84
_DAMPED = 0.88
# A step that puts this many times the level into the damped zone is taken again on a larger grid.
_OVERFLOW = 50.0
# An axis shrinks only once it has this many times the points it needs, so that refits are rare.
_ROOMY = 1.2
# A zone that holds over one part in this many of the worst overflow grows too, to save a retry.
_ALSO_GROWS = 10
# The level stays this far above the steps' noise, so that the box does not chase it,
_NOISE_ROOM = 1.5
# but noise never raises it past this, where the box would cut into the solution.
_MOST_NOISE = 1e-3


def _damping(reach: Array) -> Array:
    return np.exp(-6 * (np.maximum(reach - _DAMPED, 0) / (1 - _DAMPED)) ** 2)


@lru_cache(maxsize=256)
def _filter(size: int, periodic: bool) -> Array:
    window = np.eye(size) * (1.0 if periodic else _damping(np.abs(np.linspace(-1, 1, size))))
    gains = _damping(np.arange(size // 2 + 1) / (size / 2))
    return np.fft.irfft(gains[:, None] * np.fft.rfft(window, axis=0), size, axis=0)


def damp(field: FTTField, pinned: Collection[int]) -> FTTField:
    """The field without what lies in the damped zones."""
    cores = [
        core if k in pinned else times_mode(_filter(axis.size, axis.periodic), core)
        for k, (core, axis) in enumerate(zip(field.own_cores, field.grid.axes, strict=True))
    ]
    return field.with_cores(cores)


def damped_share(field: FTTField, pinned: Collection[int]) -> float:
    """The most that `damp` takes of the norm."""
    free = (profile for k, profile in enumerate(field.profiles) if k not in pinned)
    return math.hypot(*(share for profile in free for share in _beyond(profile, _DAMPED)))


def _beyond(profile: Profile, reach: float) -> tuple[float, float, float]:
    """The shares of the norm near the lower face, near the upper face, and in the top modes."""
    n = profile.axis.size
    cells = 0 if profile.axis.periodic else math.ceil((1 - reach) * n / 2)
    zones = (
        profile.nodes[:cells],
        profile.nodes[n - cells :],
        profile.modes[math.ceil(reach * n / 2) :],
    )
    low, high, top = (math.sqrt(zone.sum()) for zone in zones)
    return low, high, top


def has_noisy_face(field: FTTField, level: float, pinned: Collection[int]) -> bool:
    """Whether a damped zone holds more than the level, and hardly less than the nodes before it."""
    for k, profile in enumerate(field.profiles):
        outer, both = (np.array(_beyond(profile, x)[:2]) for x in (_DAMPED, 2 * _DAMPED - 1))
        if k not in pinned and np.any((outer > level) & (2 * outer > both)):
            return True
    return False


def within_limit(grid: Grid, old: Grid, time: float, dt: float | None) -> Grid:
    """The grid that is to replace the `old` one, unless an axis has grown to too many points."""
    for k, (axis, before) in enumerate(zip(grid.axes, old.axes, strict=True)):
        if axis.size > max(limits.axis_points, before.size):
            step = "" if dt is None else f"Or dt = {dt:g} is unstable. "
            raise CoordflowError(
                f"at t = {time:.6g} axis {k} of the frame needs {axis.size} points, over the limit "
                f"of {limits.axis_points}. The solution may be blowing up, forming a shock or a "
                "filament, not decaying, or meeting a jump in a coefficient. "
                f"{step}If the solution is sound, loosen tol or raise cf.limits.axis_points."
            )
    return grid


def _at_least(axis: Axis, least: Axis) -> Axis:
    inside = axis.lower >= least.lower and axis.upper <= least.upper
    if inside and axis.bandwidth <= least.bandwidth:
        return least
    return box.union(Grid.of([axis]), Grid.of([least])).axes[0]


def _given(state: RunState, k: int) -> float:
    """The bandwidth that a periodic axis keeps. Its spectrum may have gaps, so an empty top says
    nothing of the next harmonic.
    """
    return state.box.given_band.get(k, 0.0) * state.field.grid.axes[k].periodic


def _resolving(axis: Axis, band: float) -> Axis:
    if axis.bandwidth >= band * (1 - 1e-9):
        return axis
    return box.axis_for(axis.lower, axis.upper, band - 1.5 * math.pi / axis.length, axis.periodic)


def refitted(field: FTTField, state: RunState, shrink: bool = True) -> Grid:
    """The field's grid, with each axis that is crowded or much too large fitted anew."""
    if field.schmidt.norm == 0:
        return field.grid
    axes, level = list(field.grid.axes), state.box.outside
    for k, profile in enumerate(field.profiles):
        if k not in state.pinned:
            fitted = box.fitted_axis(profile, level, box.MARGIN, noisy=False)
            axis = _resolving(fitted, max(_given(state, k), state.box.band.get(k, 0.0)))
            crowded = max(_beyond(profile, _WATCHED)) > level or not isinstance(
                axes[k], FourierAxis
            )
            crowded |= axes[k].bandwidth < 0.999 * _given(state, k)
            if crowded or (shrink and axes[k].size > _ROOMY * axis.size):
                axes[k] = axis if shrink else _at_least(axis, axes[k])
    return Grid.of(axes)


def sharpened(state: RunState, bands: Sequence[float]) -> Grid:
    """The state's grid, refined where the equation creates wavenumbers that it cannot hold."""
    axes = list(state.field.grid.axes)
    for k, band in enumerate(bands):
        floor = min(state.box.band.get(k, 0.0), band * box.MARGIN)
        if band > 0.999 * axes[k].bandwidth:
            axes[k], floor = _resolving(axes[k], band * box.MARGIN), band * box.MARGIN
        state.box.band[k] = floor
    return Grid.of(axes)


def widened(state: RunState) -> Grid:
    """The state's grid, grown to cover the user's box: a source may act anywhere in that."""
    axes, inverse = list(state.field.grid.axes), state.frame.inverse
    middle, reach = (
        np.array([given[k] for k in range(len(axes))])
        for given in (state.box.given_middle, state.box.given_reach)
    )
    for k, (centre, half) in enumerate(zip(inverse(middle), np.abs(inverse.gamma) @ reach)):
        axis, slack = axes[k], 1e-9 * half
        covers = axis.lower <= centre - half + slack and axis.upper >= centre + half - slack
        if not (covers or axis.periodic or k in state.pinned):
            axes[k] = _at_least(box.axis_for(centre - half, centre + half, axis.bandwidth), axis)
    return Grid.of(axes)


def between_walls(field: FTTField, state: RunState, end: float, faded: float) -> Grid:
    """The field's grid at the time `end`, with more room on the axes with walls that lack it."""
    axes, level = list(field.grid.axes), _OVERFLOW * state.box.outside * faded
    levels = extents.Levels(level, level ** state.walls.grown(end))
    for k in polynomial_axes(field.grid):
        profile = field.profiles[k]
        if (
            max(*(crowding := extents.Crowding.of(profile))[:2]) > level
            or crowding.top > levels.top
        ):
            axes[k] = extents.relieved(profile, crowding, levels).axis(axes[k], profile)
    return Grid.of(axes)


def enlarged(field: FTTField, level: float, pinned: Collection[int]) -> Grid | None:
    """A larger grid if the field has overflowed its own, else None."""
    axes = list(field.grid.axes)
    for k, profile in enumerate(field.profiles):
        shares, axis = _beyond(profile, _DAMPED), axes[k]
        if k not in pinned and max(shares) > _OVERFLOW * level:
            low, high, top = (share > max(shares) / _ALSO_GROWS for share in shares)
            bounds = axis.lower - low * axis.length / 8, axis.upper + high * axis.length / 8
            axes[k] = box.axis_for(*bounds, axis.bandwidth * (1 + top / 4), axis.periodic)
    return None if tuple(axes) == field.grid.axes else Grid.of(axes)


def begin(state: RunState, level: float, given: FTTField) -> None:
    """Let the box follow from now on, but for axes on which the function does not vanish."""
    if not state.box.follows:
        state.pinned = box.open_axes(given, level)
        # A function that the user's box has cut off is known no better than that.
        cuts = [p.face for k, p in enumerate(given.profiles) if k not in state.pinned]
        state.box.level = max([level, *(cut / 10 for cut in cuts)])


def allow_for(state: RunState, error: float, level: float) -> None:
    """Count a step's error, so that the box does not grow to make room for noise."""
    noise = state.box.noise = math.hypot(state.box.noise, error)
    state.box.level = max(state.box.outside, level, min(_NOISE_ROOM * noise, _MOST_NOISE))
