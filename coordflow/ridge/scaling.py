"""Keep functions of any size, in any units, within the range of float64.

In many dimensions a density's values, its norm and its frame's volume are high powers of its width,
and leave that range long before its statistics do. Cores can share any factor among them, so the
function itself is always held. Computations use a multiple of it, on axes of moderate length.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from coordflow.fields import FTTField
from coordflow.fields.grid import Grid, weigh
from coordflow.fields.resampling import named_like
from coordflow.kernels import cores as train
from coordflow.ridge.frame import Frame

#: Sizes between these powers of two are left as they are. Their fourth powers are still in range.
MODERATE = 200


def times_power(field: FTTField, exponent: float) -> FTTField:
    """The field times ``2**exponent``."""
    whole = math.floor(exponent)
    cores = train.scale(field.own_cores, 2 ** (exponent - whole))
    return FTTField.of(train.spread_exponent(cores, whole), field.grid) if exponent else field


def normalised(field: FTTField) -> tuple[FTTField, int]:
    """A multiple of moderate norm, and the power of two that takes it back to the field."""
    shifts = train.exponents(weigh(field.own_cores, field.grid))
    if np.abs(np.cumsum(shifts)).max() < MODERATE:
        return field, 0
    return FTTField.of([*map(np.ldexp, field.own_cores, -shifts)], field.grid), int(shifts.sum())


def _stretched(field: FTTField, frame: Frame, exponents: Sequence[int]) -> tuple[FTTField, Frame]:
    """The same function, with each axis longer by a power of two."""
    factors = np.ldexp(1.0, exponents)
    axes = [axis.mapped(factor, 0.0) for axis, factor in zip(field.grid.axes, factors.tolist())]
    grid = named_like(Grid.of(axes), field.grid)
    return FTTField.of(field.own_cores, grid), Frame.of(frame.gamma / factors, frame.shift)


def _movable(grid: Grid) -> np.ndarray:
    return np.array([not (axis.periodic or axis.polynomial) for axis in grid.axes])


def on_unit_axes(field: FTTField, frame: Frame) -> tuple[FTTField, Frame]:
    """The same function with its units in the frame, if its box has an extreme volume."""
    # A bump on an axis of 16 has a mass about as large as its norm.
    sizes = np.log2([axis.length / 16 for axis in field.grid.axes]) * _movable(field.grid)
    if abs(sizes.sum()) < MODERATE:
        return field, frame
    return _stretched(field, frame, (-np.rint(sizes)).astype(int).tolist())


def in_unit_volume(field: FTTField, frame: Frame) -> tuple[FTTField, Frame]:
    """The same function with its units in the grid, if its frame has an extreme volume. The field
    then has the physical norm, and arithmetic works wherever that is a float.
    """
    movable = _movable(field.grid)
    if abs(frame.log_volume) < MODERATE or not movable.any():
        return field, frame
    shares = np.diff(np.rint(np.cumsum([0, *movable]) / movable.sum() * frame.log_volume))
    return _stretched(field, frame, shares.astype(int).tolist())


def for_integrals(field: FTTField, frame: Frame) -> tuple[FTTField, Frame]:
    """A field of moderate size, and a frame whose `volume` gives it the function's integrals."""
    field, frame = on_unit_axes(field, frame)
    field, exponent = normalised(field)
    return field, Frame(frame.matrix, exponent) if exponent else frame
