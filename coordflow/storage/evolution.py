"""The marginals of several states, on nodes that cover and resolve them all."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from coordflow.errors import require_memory
from coordflow.fields import Grid, breaks
from coordflow.fields.axes import Axis, FourierAxis, resample_core
from coordflow.fields.resolution import Profile
from coordflow.kernels import cores as train
from coordflow.kernels.linalg import Array
from coordflow.ridge import RidgeTensor

# The share of a marginal's norm that may lie beyond the nodes, or above their bandwidth.
_LOST = 1e-10


def _common_axis(profiles: Sequence[Profile]) -> Axis:
    first = profiles[0].axis
    if all(profile.axis == first for profile in profiles):
        return first
    if any(profile.axis.polynomial for profile in profiles):
        # The last state has the powers that the equation gives.
        return reduce(breaks.common, [profile.axis for profile in reversed(profiles)])
    if first.periodic:
        # A frame that moves along a periodic axis shifts the period, but keeps its length.
        return FourierAxis(first.lower, first.upper, max(p.axis.size for p in profiles), True)
    ends = np.array([profile.support(_LOST) for profile in profiles])
    lower, upper = ends.min(), ends.max()
    waves = (upper - lower) * max(profile.band(_LOST) for profile in profiles) / (2 * math.pi)
    return FourierAxis(lower, upper, 2 * math.ceil(waves + 0.5))


def common_marginals(states: Sequence[RidgeTensor], axes: Sequence[int]) -> tuple[Grid, Array]:
    """A grid for the physical `axes`, and each state's marginal at its nodes."""
    marginals = [u.marginal(axes) for u in states]
    grid = Grid.of([_common_axis(along) for along in zip(*(m.profiles for m in marginals))])
    require_memory(len(states) * math.prod(grid.shape), "a table of these marginals")
    values = np.empty((len(states), *grid.shape))
    for row, marginal in zip(values, marginals, strict=True):
        triples = zip(marginal.own_cores, marginal.grid.axes, grid.axes, strict=True)
        row[...] = train.to_dense([resample_core(*triple) for triple in triples])
    return grid, values
