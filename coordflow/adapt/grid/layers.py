"""The thin layers in which a start adjusts to its walls.

A start that does not meet a wall's condition is singular at once: after a time t its layer is as
thin as diffusion gets in t. No grid resolves that at all early times, and none has to, since what
it misses dies out as fast. So the grid is fitted to the layer after a short grace.
"""

from __future__ import annotations

import numpy as np

from coordflow.adapt.rates import Rates, pace
from coordflow.adapt.step import Accuracy
from coordflow.errors import limits
from coordflow.fields import FTTField
from coordflow.fields.grid import Grid
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.walls import ABSORBING
from coordflow.run.state import RunState

# The grace is this share of the time in which the solution changes, or to the next saved time.
_GRACE = 0.5
# A layer's modes fall off as those of an exponential with this share of the diffusion length.
_DECAY_LENGTH = 0.7
# With n points, a jump at an absorbing wall is unresolved within 1/n² of it, for a time of 1/n⁴.
# A nonlinear term errs by the product. Where two such walls meet, the square of that width is
# put down to the wrong one. These are the factors on n that keep each error near the level.
_COLLOCATED, _SHARED = 1.2, 0.5
# The layers of up to so many axes add their errors.
_MEETING = 3


def error(field: FTTField, accuracy: Accuracy) -> float:
    """About what a step from this start owes to its layers, which no residual shows."""
    level, touches = accuracy.levels.top, False
    for axis, profile in zip(field.grid.axes, field.profiles, strict=True):
        if isinstance(axis, PolynomialAxis):
            touches |= max(profile.faces) > level or len(axis.counts) > 1
    return touches * level * min(field.ndim, _MEETING)


def begins_smoothly(state: RunState, k: int, level: float) -> bool:
    """Whether the grace begins now, with no jump inside axis k or at an absorbing wall of it
    whose square exceeds the level.
    """
    axis, faces = state.field.grid.axes[k], state.field.profiles[k].on_walls
    cut = any(size > level**0.5 and wall == ABSORBING for size, wall in zip(faces, axis.walls))
    whole = isinstance(axis, PolynomialAxis) and len(axis.counts) == 1
    return state.time == state.walls.grace_from and whole and not cut


def begin(state: RunState, rates: Rates, accuracy: Accuracy) -> Grid:
    """Start the grace. Returns the state's grid with points for the layers at its end."""
    field, axes, level = state.field, list(state.field.grid.axes), accuracy.levels.top
    speed, diffusion = rates.speed, rates.diffusion
    grace = _GRACE / max(pace(field, speed, diffusion), 1 / (state.pending[0] - state.time))
    state.walls.grace_from, state.walls.grace = state.time, grace
    walls = np.array(field.grid.walls, object)
    cut = np.array([profile.faces for profile in field.profiles]) * (walls == ABSORBING)
    crossing = np.sqrt(diffusion) / [axis.length for axis in axes]
    for k, (axis, profile) in enumerate(zip(axes, field.profiles, strict=True)):
        if isinstance(axis, PolynomialAxis) and diffusion[k]:
            # The function's size at the two ends of each element, but for open faces.
            ends = np.array([profile.sizes[part][[0, -1]] for part in axis.parts])
            ends[[0, -1], [0, 1]] *= axis.periodic | walls[k].astype(bool)
            touching = np.maximum(ends[:, 1], np.roll(ends[:, 0], -1))
            touching = np.maximum(touching, np.roll(touching, 1))
            width = 1 / max((diffusion[k] * grace) ** -0.5 / _DECAY_LENGTH, speed[k] / diffusion[k])
            points = np.sqrt(np.log((touching / level).clip(1)) * np.diff(axis.edges) / width)
            edges = np.delete(cut.sum(axis=1) * crossing, k).sum() / crossing[k] * cut[k]
            at_walls = np.maximum(
                _COLLOCATED * (cut[k] / level) ** (1 / 6), _SHARED * (edges / level) ** (1 / 4)
            )
            np.maximum.at(points, [0, -1], at_walls * np.equal(axis.lumped, 0))
            points *= min(limits.axis_points / (points.sum() or 1.0), 1.0)
            axes[k] = axis.with_counts(np.maximum(axis.counts, points))
    return Grid.of(axes)
