"""Statistics on a periodic axis, where the ends of the interval are one point."""

from __future__ import annotations

import math

import numpy as np

from coordflow.fields import FTTField
from coordflow.fields.axes import Axis
from coordflow.kernels.linalg import Array
from coordflow.ridge import statistics

# A shorter mean of unit vectors than this is the density's noise, and points nowhere.
_AIMLESS = 1e-8
_ROUNDOFF = 1e-11
# A density lies across the seam if another would leave less than this share of the variance.
_SPOILT = 0.5
# Newton's method moves the seam to the point opposite the mean in at most so many steps.
_MOVES = 12


def mean_and_spread(marginal: FTTField) -> tuple[float, float]:
    """The mean direction and the circular standard deviation of a density on one periodic axis."""
    statistics.require_mass(marginal)
    (axis,), (values,) = marginal.grid.axes, statistics.marginal_values(marginal)
    unit = axis.length / (2 * math.pi)
    pull = complex((axis.weights * values) @ np.exp(1j * (axis.nodes - axis.lower) / unit))
    if abs(pull) < _AIMLESS:
        return math.nan, math.inf
    mean = wrapped(axis.lower + unit * math.atan2(pull.imag, pull.real), axis)
    return mean, unit * math.sqrt(-2 * math.log(min(abs(pull), 1.0)) + 0.0)


def _variances(axis: Axis, values: Array) -> Array:
    """The variance with the seam moved to just before each node."""
    shares, places = axis.weights * values, axis.nodes - axis.lower
    moved, moment = (np.cumsum(part) - part for part in (shares, shares * places))
    first = shares @ places + axis.length * moved
    return shares @ places**2 + axis.length * (2 * moment + axis.length * moved) - first**2


def _seam(axis: Axis, values: Array) -> float:
    """The point opposite the mean, for the cut that gives the least variance."""
    spreads = _variances(axis, values)
    seam = float(axis.nodes[spreads.argmin()])
    for _ in range(_MOVES):
        mean = axis.middle + float(statistics.moment_weights(axis, seam)[1] @ values)
        # Moving the seam moves the mean by the length times the density there.
        slope = axis.length * axis.interpolate(values, [seam])[0]
        move = (mean - axis.length / 2 - seam) / max(1 - slope, _SPOILT)
        seam = axis.lower + (seam + move - axis.lower) % axis.length
        if abs(move) < _ROUNDOFF * axis.length:
            break
    return seam


def seams(field: FTTField) -> dict[int, float]:
    """Where to cut the periodic axes across whose ends the density lies."""
    found = {}
    for k, values in enumerate(
        statistics.marginal_values(field) if any(field.grid.periodic) else ()
    ):
        if (axis := field.grid.axes[k]).periodic:
            spreads = _variances(axis, values)
            if spreads.min() < _SPOILT * spreads[0]:
                found[k] = _seam(axis, values)
    return found


def wrapped(place: float, axis: Axis) -> float:
    """The place within the period. Roundoff does not send one on the seam to the far end."""
    share = (place - axis.lower) / axis.length
    return axis.lower + axis.length * (0.0 if abs(share - round(share)) < _ROUNDOFF else share % 1)
