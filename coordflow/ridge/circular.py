"""Statistics on a periodic axis, where the ends of the interval are one point."""

from __future__ import annotations

import math

import numpy as np

from coordflow.errors import warn_accuracy
from coordflow.fields import FTTField
from coordflow.fields.axes import Axis
from coordflow.kernels.linalg import Array
from coordflow.ridge import statistics

# A shorter mean of unit vectors than this is the density's noise, and points nowhere.
_AIMLESS = 1e-8
# The seam spoils the moments if another would leave less than this share of the variance.
_SPOILT = 0.5


def mean_and_spread(marginal: FTTField) -> tuple[float, float]:
    """The mean direction and the circular standard deviation of a density on one periodic axis."""
    statistics.require_mass(marginal)
    (axis,), (values,) = marginal.grid.axes, statistics.marginal_values(marginal)
    unit = axis.length / (2 * math.pi)
    pull = complex((axis.weights * values) @ np.exp(1j * (axis.nodes - axis.lower) / unit))
    if abs(pull) < _AIMLESS:
        return math.nan, math.inf
    # Roundoff must not send a mean on the seam to the far end of the interval.
    angle = round(math.atan2(pull.imag, pull.real), 13) % (2 * math.pi)
    return axis.lower + unit * angle, unit * math.sqrt(-2 * math.log(min(abs(pull), 1.0)) + 0.0)


def _variances(axis: Axis, values: Array) -> Array:
    """The variance with the seam moved to just before each node."""
    shares, places = axis.weights * values, axis.nodes - axis.lower
    moved, moment = (np.cumsum(part) - part for part in (shares, shares * places))
    first = shares @ places + axis.length * moved
    return shares @ places**2 + axis.length * (2 * moment + axis.length * moved) - first**2


def warn_of_seams(field: FTTField) -> None:
    """Warn if moments along a periodic axis say more of its seam than of the density."""
    grid = field.grid
    if not any(grid.periodic):
        return
    cut = [
        name
        for name, axis, values in zip(grid.names, grid.axes, statistics.marginal_values(field))
        if axis.periodic and (spreads := _variances(axis, values)).min() < _SPOILT * spreads[0]
    ]
    if cut:
        warn_accuracy(
            f"the density lies across the seam of the periodic axis {cut[0]}, so its mean and "
            f"variance there depend on where the interval is cut. Use circular_mean({cut[0]!r}) "
            f"and circular_std({cut[0]!r})."
        )
