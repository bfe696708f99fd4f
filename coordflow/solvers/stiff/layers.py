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
from coordflow.solvers.stiff.outlook import Outlook
from coordflow.solvers.stiff.room import wavenumber

#: The grace is this share of the time in which the solution changes, or to the next saved time.
GRACE = 0.02
# A layer's modes fall off as those of an exponential with this share of the diffusion length.
_DECAY_LENGTH = 0.7


def pace(field: FTTField, outlook: Outlook) -> float:
    """How fast the equation changes the field, apart from any layers."""
    waves = np.array([wavenumber(profile) for profile in profiles_of(field)])
    return float(np.linalg.norm(waves * (outlook.speed + outlook.diffusion * waves)))


def resolving(field: FTTField, diffusion: np.ndarray, grace: float, level: float) -> Grid:
    """The field's grid, with points for the layers that it may have after the `grace`."""
    axes = list(field.grid.axes)
    for k, (axis, profile) in enumerate(zip(field.grid.axes, profiles_of(field), strict=True)):
        size = max((s for s, wall in zip(profile.faces, axis.walls) if wall), default=0.0)
        if isinstance(axis, WalledAxis) and size > level and diffusion[k]:
            width = _DECAY_LENGTH * math.sqrt(diffusion[k] * grace)
            points = math.ceil(math.sqrt(math.log(size / level) * axis.length / width))
            axes[k] = axis.resized(max(axis.size, min(points, limits.axis_points)))
    return Grid.of(axes)
