"""A step's error by its source. Each policy answers one source, and knows nothing of the others."""

from __future__ import annotations

import math
from typing import NamedTuple

from coordflow.adapt.grid.extents import Crowding
from coordflow.fields.grid import Grid
from coordflow.fields.resolution import Profile
from coordflow.integrate.path import Iterate

# A state inside a step may err this many times as much as its end, since such errors do not add up.
_INSIDE = 3


class Estimate(NamedTuple):
    """Shares of the solution's norm."""

    #: What the method in time leaves. A shorter step lowers it.
    time: float
    #: What the bases leave. Another sweep lowers it.
    rank: float
    #: For each axis, how the states are spread over it, and what of that lies at its faces and in
    #: its highest modes. A wider box and more bandwidth lower those.
    profiles: list[Profile]
    crowdings: list[Crowding]

    @classmethod
    def of(cls, found: Iterate, grid: Grid, frame_error: float, interpolated: bool) -> Estimate:
        """States inside the step may be `interpolated`. The frame's path has its own error."""
        profiles = [Profile(a, spread[None]) for a, spread in zip(grid.axes, found.spreads)]
        inside = found.path.interpolation_error() / _INSIDE if interpolated else 0.0
        time = max(found.time_error, frame_error, inside)
        return cls(time, found.rank_error, profiles, [*map(Crowding.of, profiles)])

    @property
    def error(self) -> float:
        """What the step adds to the run's error. That of the grid is read from the result."""
        return math.hypot(self.time, self.rank)
