"""The equation with its coefficients averaged, which waves make diagonal: a preconditioner."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from coordflow.discretize.nodal.equation import NodalEquation
from coordflow.integrate.resolvents import in_eigenvectors
from coordflow.kernels.linalg import Array
from coordflow.kernels.radau import Complex


@lru_cache(maxsize=48)
def _waves(size: int) -> Array:
    """A cosine plus a sine in each column. This matrix is its own inverse."""
    angles = np.outer(*[np.arange(size)] * 2) * (2 * np.pi / size)
    return (np.cos(angles) + np.sin(angles)) / size**0.5


def _decay(equation: NodalEquation) -> Array:
    """The rate of each wave under the terms with an even number of derivatives on each axis."""
    axes = equation.grid.axes
    numbers = (np.fft.fftfreq(axis.size, axis.length / axis.size / 2 / np.pi) for axis in axes)
    squares, rates = np.ix_(*(-(each**2) for each in numbers)), np.zeros(equation.grid.shape)
    for orders, values in equation.groups.items():
        own = sorted(orders.axes)
        if own[::2] == own[1::2]:
            term = values[-1].mean()
            for k in own[::2]:
                term = term * squares[k]
            rates += term
    return rates - rates.max()


def resolvents(equation: NodalEquation, shifts: Complex) -> Callable[[Complex], Complex]:
    """Roughly ``(1 - z A)⁻¹`` for one z in each row."""
    gains = 1 / (1 - np.multiply.outer(shifts, _decay(equation)))
    waves = {k: _waves(size) for k, size in enumerate(equation.grid.shape)}
    turned = partial(in_eigenvectors, turns=waves, back=True)
    return lambda rows: turned(gains * turned(rows.reshape(gains.shape))).reshape(rows.shape)
