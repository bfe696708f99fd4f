"""The power of the distance s from a wall with which solutions begin there.

Near the wall let the diffusion be ``a s**γ``. On ``s**λ``, the leading parts of all terms give a
quadratic in λ times ``a s**(λ + γ - 2)``. Its roots are Frobenius's exponents, and the kind of wall
picks one. For a Fokker-Planck equation with the inward drift ``b s**(γ - 1)``, the solution without
flux has ``λ = b/a - γ``, and the one that loses mass has ``λ = 1 - γ``.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from coordflow.kernels.linalg import Array, Mask

#: The distances at which coefficients are read, as shares of a power of two near the axis's length.
#: At the first the series must have begun, and at the last roundoff still leaves eight digits.
DISTANCES = 2.0 ** -np.arange(12, 27)
#: Exponents that differ by less than this are the same.
SAME = 1e-7

# Richardson's weights for the value at 0 of a cubic, from four distances that halve.
_CUBIC = np.array([-1, 14, -56, 64]) / 21
# Aitken's method compares the changes over so many halvings.
_STRIDE = 4


class Kind(NamedTuple):
    """A term's derivatives across the wall, and whether the wall stops its flux."""

    outer: int
    inner: int
    stopped: bool


def limit(values: Array, scale: float = 1.0) -> tuple[Array, Mask]:
    """From values at the `DISTANCES`: that at the wall, or NaN if there is none, and whether it is
    that of a power series.
    """
    series = _CUBIC @ values[2:6]
    smooth = np.abs(series - _CUBIC @ values[:4]) <= SAME * (scale + np.abs(series))
    before, last = np.diff(values[-1 - 2 * _STRIDE :: _STRIDE], axis=0)
    rest = np.where(np.abs(last) < 0.9 * np.abs(before), last**2 / (before - last), np.nan)
    return np.where(
        smooth, series, values[-1] + np.where(np.abs(last) < SAME * scale, 0.0, rest)
    ), smooth


class Exponents(NamedTuple):
    """At each point of a face. The exponents are NaN where the drift outweighs the diffusion."""

    #: The power γ with which the diffusion vanishes.
    order: Array
    #: The exponent of the solution with the least flux, and the larger of the two.
    reflected: Array
    absorbed: Array
    #: Whether the solution is that power times a power series.
    smooth: Mask


def exponents(coefficients: Mapping[Kind, Array], distances: Array) -> Exponents:
    """From the ``(distances, points)`` coefficients of derivatives away from the wall."""
    diffusion = sum(c for kind, c in coefficients.items() if kind.outer + kind.inner == 2)
    assert isinstance(diffusion, np.ndarray)
    order, smooth = limit(np.log2(diffusion[:-1] / diffusion[1:]))
    smooth &= np.abs(order - np.rint(order)) <= SAME
    # Both are polynomials in λ, from the constant on.
    indicial, flux = np.zeros((2, 3, len(order)))
    for (outer, inner, stopped), values in coefficients.items():
        count = outer + inner
        share, series = limit(values * distances[:, None] ** (2 - count) / diffusion)
        smooth, factor = smooth & series, np.array([share, 0 * share, 0 * share])
        # Each derivative brings down the power that it meets.
        for j in range(count):
            if j == count - 1 and stopped:
                flux += factor
            factor = np.roll(factor, 1, axis=0) + factor * ((order + count - 2) * (j >= inner) - j)
        indicial += factor
    middle = -indicial[1] / 2
    squared = middle**2 - indicial[0]
    # At a double root, the root would halve the digits.
    gap = np.sqrt(np.where(np.abs(squared) < SAME**2 * 1e4, 0.0, squared))
    lesser, larger = middle - gap, middle + gap
    still = np.abs(flux[0] + flux[1] * lesser) < SAME**0.5
    return Exponents(order, np.where(still, lesser, larger), larger, smooth)
