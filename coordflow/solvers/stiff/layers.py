"""The thin layers in which a start adjusts to its walls.

A start that does not meet a wall's condition is singular at once: after a time t its layer is as
thin as diffusion gets in t. No grid resolves that at all early times, and none has to, since what
it misses dies out as fast. So the grid is fitted to the layer after a short grace.
"""

from __future__ import annotations

import math

import numpy as np

from coordflow.errors import limits
from coordflow.fields import FTTField
from coordflow.fields.access import profiles_of
from coordflow.fields.grid import Grid
from coordflow.fields.walls import WalledAxis
from coordflow.kernels.linalg import Array, length
from coordflow.solvers.state import RunState
from coordflow.solvers.stiff.room import wavenumber

# The grace is this share of the time in which the solution changes, or to the next saved time.
_GRACE = 0.5
# A layer's modes fall off as those of an exponential with this share of the diffusion length.
_DECAY_LENGTH = 0.7


def pace(field: FTTField, speed: Array, diffusion: Array) -> float:
    """How fast a speed and a diffusion along each axis change the field, apart from any layers."""
    waves = np.array([wavenumber(profile) for profile in profiles_of(field)])
    return length(waves * (speed + diffusion * waves))


def begin(state: RunState, speed: Array, diffusion: Array, level: float) -> Grid:
    """Start the grace. Returns the state's grid with points for the layers at its end."""
    field, axes = state.field, list(state.field.grid.axes)
    grace = _GRACE / max(pace(field, speed, diffusion), 1 / (state.pending[0] - state.time))
    state.walls.grace_from, state.walls.grace = state.time, grace
    for k, (axis, profile) in enumerate(zip(field.grid.axes, profiles_of(field), strict=True)):
        size = max((s for s, wall in zip(profile.faces, axis.walls) if wall), default=0.0)
        if isinstance(axis, WalledAxis) and size > level and diffusion[k]:
            width = 1 / max((diffusion[k] * grace) ** -0.5 / _DECAY_LENGTH, speed[k] / diffusion[k])
            points = math.ceil(math.sqrt(math.log(size / level) * axis.length / width))
            axes[k] = axis.resized(max(axis.size, min(points, limits.axis_points)))
    return Grid.of(axes)
