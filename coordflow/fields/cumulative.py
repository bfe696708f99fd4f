"""Exact integrals of an interpolant up to a point, and their inverse."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy

from coordflow.errors import CoordflowError, warn_accuracy
from coordflow.fields import checks
from coordflow.fields.axes import Axis, FourierAxis, resample_core
from coordflow.fields.grid import Grid
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array

# A function is no density if it dips below this share of its peak.
_LOWEST = -0.05
# A distribution function is tabulated this much more finely than its axis, to bracket quantiles.
_REFINEMENT = 8
# A quantile is in doubt if the density's noise could be this share of the mass beyond it.
_DOUBTFUL = 0.1
_ROUNDOFF = 1e-15
_AT_POLE = 16


def integrable(axis: Axis) -> Axis:
    """An axis that holds the same functions and that `primitives` takes."""
    if axis.polynomial or isinstance(axis, FourierAxis):
        return axis
    # Hermite functions go on beyond their last turning point, in space and in frequency alike.
    room = 1 + 8 / math.sqrt(2 * axis.size + 1)
    reach, size = room * axis.length / 2, room**2 * axis.length * axis.bandwidth / math.pi
    return FourierAxis(axis.middle - reach, axis.middle + reach, math.ceil(size))


def primitives(axis: Axis, points: Array) -> Array:
    """The integrals of the basis functions from the lower face to `points`, ``(m, modes)``."""
    points = np.clip(points, axis.lower, axis.upper)
    if isinstance(axis, PolynomialAxis):
        return axis.primitives(points)
    waves = axis.basis(points).view(complex) - 1
    waves[:, 1:] *= 1j * axis.length / (2 * math.pi * np.arange(1, waves.shape[1]))
    waves[:, 0] = points - axis.lower
    return waves.view(np.float64)


def spaced(axis: Axis, count: int) -> Array:
    """`count` + 1 points from face to face, which crowd where the axis's nodes do."""
    places = np.linspace(0.0, 1.0, count + 1)
    if not isinstance(axis, PolynomialAxis):
        return axis.lower + axis.length * places
    pieces = np.interp(places * axis.size, np.cumsum([0, *axis.counts]), range(len(axis.edges)))
    whole = np.minimum(pieces.astype(int), len(axis.counts) - 1)
    shares = np.sin((pieces - whole) * math.pi / 2) ** 2
    # Under a pole, the mass rises as a low power of the distance.
    first, last = (1 / min(1 + power, 1.0) for power in axis.powers)
    shares = np.where(whole == 0, _crowded(shares, first), shares)
    shares = np.where(whole == len(axis.counts) - 1, 1 - _crowded(1 - shares, last), shares)
    return np.take(axis.edges, whole) + np.diff(axis.edges)[whole] * shares


def _crowded(shares: Array, power: float) -> Array:
    """Shares of which the lowest quarter has moved towards 0."""
    return np.where(shares < 0.25, np.minimum(4 * shares, 1.0) ** power / 4, shares)


def _fejer(lower: float, upper: float, count: int) -> tuple[Array, Array]:
    """The midpoint rule in the angle, which is spectral on an interval."""
    moments = np.zeros(count)
    moments[::2] = 1 / (1 - np.arange(0.0, count, 2) ** 2)
    shares = np.sin((np.arange(count) + 0.5) / count * math.pi / 2) ** 2
    return lower + shares * (upper - lower), scipy.fft.dct(moments, 3) * (upper - lower) / count


def quadrature(axis: Axis, count: int) -> tuple[Array, Array]:
    """About `count` points and their weights, for the axis's functions times any other."""
    if not isinstance(axis, PolynomialAxis):
        cell = axis.length / count
        return axis.lower + cell * (np.arange(count) + 0.5), np.full(count, cell)
    edges, rules = list(axis.edges), []
    for side in (side for side in (0, 1) if axis.powers[side]):
        # Gauss's rule takes the pole, on a sliver that shrinks as the count grows.
        sliver = (edges[1 - 3 * side] - edges[-side]) / count
        ends, powers = sorted((edges[-side], edges[-side] + sliver)), [0.0, 0.0]
        powers[side], edges[-side] = axis.powers[side], edges[-side] + sliver
        near = PolynomialAxis(tuple(ends), (_AT_POLE,), powers=(powers[0], powers[1]))
        rules.append((near.nodes, near.weights))
    counts = np.ceil(np.multiply(axis.counts, count / axis.size)).astype(int).tolist()
    rules += map(_fejer, edges, edges[1:], counts)
    return np.concatenate([x for x, _ in rules]), np.concatenate([w for _, w in rules])


def require_density(low: float, high: float, mass: float) -> None:
    """Refuse a function with these extremes and this integral, unless it is a density."""
    if mass <= 0 or low < _LOWEST * high:
        raise CoordflowError(
            f"the function is not a density: it ranges from {low:.3g} to {high:.3g}"
        )


def mass_beyond(axis: Axis, density: Array) -> float:
    """About how much mass lies beyond the open faces, from a density's values at the nodes.

    It is taken to fall off no more slowly than by a factor of e in a standard deviation.
    """
    if axis.periodic:
        return 0.0
    masses = np.abs(density) * axis.weights
    mean = masses @ axis.nodes / masses.sum()
    deviation = math.sqrt(masses @ (axis.nodes - mean) ** 2 / masses.sum())
    ends = zip(density[[0, -1]], axis.walls, strict=True)
    return deviation * sum(abs(float(value)) for value, wall in ends if wall is None)


def quantiles(cores: Cores, grid: Grid, q: Any) -> Any:
    """The first points below which a one-dimensional density has the shares `q` of its mass."""
    if grid.ndim > 1:
        raise ValueError(
            f"a quantile belongs to one axis, and this function has {grid.ndim}: take a marginal "
            f"first, as in u.marginal({grid.names[0]!r}).quantile(q)"
        )
    shares = checks.real_array(q, "q")
    if ((shares < 0) | (shares > 1)).any():
        raise ValueError(f"q is a share of the mass and must lie between 0 and 1, got {q!r}")
    axis = integrable(grid.axes[0])
    values = resample_core(cores[0], grid.axes[0], axis).ravel()
    mass = float(axis.weights @ values)
    require_density(values.min(), values.max(), mass)
    modes, wanted = axis.coefficients(values[:, None] / mass)[:, 0], shares.ravel()
    points = spaced(axis, _REFINEMENT * axis.size)
    table = primitives(axis, points) @ modes
    rising = np.maximum.accumulate(table)
    cells = np.clip(np.searchsorted(rising, wanted), 1, len(points) - 1)
    low, high = points[cells - 1], points[cells]
    for _ in range(np.finfo(float).nmant):
        middle = (low + high) / 2
        below = primitives(axis, middle) @ modes < wanted
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    result = np.select([wanted == 0, wanted == 1], [axis.lower, axis.upper], high)
    noise = max((rising - table).max(), mass_beyond(axis, values / mass), _ROUNDOFF)
    inner = wanted[(wanted > 0) & (wanted < 1)]
    if len(doubtful := inner[noise > _DOUBTFUL * np.minimum(inner, 1 - inner)]):
        warn_accuracy(
            f"the quantile at {doubtful[0]:.12g} is in doubt: about {noise:.1e} of the mass is "
            "noise or lies beyond the box. Compute the density with a tighter tol or a wider box."
        )
    return result.reshape(shares.shape) if shares.ndim else float(result[0])
