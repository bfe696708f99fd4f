"""What a run keeps of each long step, so that an adjoint can go back through it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from coordflow.discretize.weak import Discretised
from coordflow.equations.form import Stage
from coordflow.fields.grid import Grid
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import Frame


class Taped(NamedTuple):
    """One step. Its functions take a share of its `span`."""

    time: float
    span: float
    grid: Grid
    #: The equation, with the frame's motion.
    stage: Callable[[float], Stage]
    #: From the grid to physical coordinates, in which walls may move.
    frame: Callable[[float], Frame]
    #: The weighted cores of the solution times the frame's volume.
    state: Callable[[float], Cores]
    #: The operator for some stages, and whether it is the same at all.
    discretised: Callable[[list[Stage]], Discretised]
    still: bool
    #: As in `Evolving`, and in `Iterate`.
    driven: bool
    spreads: list[Array]

    def at(self, shares: ArrayLike) -> Array:
        """The times."""
        return self.time + self.span * np.asarray(shares, float)
