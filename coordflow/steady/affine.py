"""The modes of an affine drift ``A x + b`` with constant diffusion, in closed form.

A derivative along an eigenvector of A adds its eigenvalue to that of a mode. So the modes are such
derivatives of the stationary Gaussian, and their eigenvalues are sums of those of A.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from coordflow.equations.coefficients import Coefficients
from coordflow.fields import FTTField
from coordflow.fields.grid import Grid
from coordflow.kernels.linalg import Array, lyapunov
from coordflow.ridge.frame import Frame
from coordflow.steady import framing
from coordflow.steady.problem import Problem
from coordflow.steady.scouting import Survey

# A drift is affine if it strays from that by less than this share, and its entries are taken to be
# uncertain by the second.
_STRAIGHT, _ROUNDOFF = 1e-12, 1e-15
# A standard Gaussian and its spectrum are lost in roundoff beyond this distance. Derivatives carry
# them further, by this many times the root of their order.
_REACH, _FURTHER = 8.3, 1.5
# Between derivatives a mode is rounded by this share.
_ROUNDING = 1e-14
# Rates that agree to this many digits are equal, and then the lower frequency comes first.
_DIGITS = 11


class Product(NamedTuple):
    """One real mode or one pair. It has a derivative for each of these eigenvectors of A."""

    value: complex
    factors: tuple[int, ...]
    paired: bool


def _products(values: Any) -> Iterator[Product]:
    """All sums of the eigenvalues, from the rightmost on. Of two conjugates it gives the upper."""
    partners = np.arange(len(values)) + np.sign(values.imag).astype(int)
    waiting: list[tuple[float, float, tuple[int, ...]]] = [(0.0, 0.0, ())]
    while True:
        factors = heapq.heappop(waiting)[2]
        for k in range(max(factors, default=0), len(values)):
            total = values[[*factors, k]].sum()
            rate = float(f"{-total.real:.{_DIGITS}g}")
            heapq.heappush(waiting, (rate, abs(total.imag), (*factors, k)))
        mirrored = tuple(sorted(partners[list(factors)].tolist()))
        if factors and factors <= mirrored:
            value = complex(values[list(factors)].sum())
            if factors == mirrored:
                yield Product(complex(value.real), factors, False)
            elif value.imag < 0:
                yield Product(value.conjugate(), mirrored, True)
            else:
                yield Product(value, factors, True)


def _slowest(values: Any, count: int) -> list[Product]:
    products, result = _products(values), []
    while count > 0:
        result.append(next(products))
        count -= 1 + result[-1].paired
    return result


def _along(field: FTTField, direction: Array) -> FTTField:
    """The derivative along a direction. Its bonds tell whether that has been taken yet."""
    cores = []
    for core, axis, share in zip(field.own_cores, field.grid.axes, direction, strict=True):
        a, n, b = core.shape
        cores.append(both := np.zeros((2 * a, n, 2 * b)))
        both[:a, :, :b] = both[a:, :, b:] = core
        both[:a, :, b:] = share * axis.derivative_matrix() @ core
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][:, :, 1:]
    return FTTField.of(cores, field.grid)


class Affine:
    """The `count` slowest modes for the matrix A. In the `frame` the Gaussian is standard."""

    def __init__(self, matrix: Array, frame: Frame, count: int) -> None:
        values, vectors = np.linalg.eig(matrix)
        self.frame, self._directions = frame, np.linalg.solve(frame.gamma, vectors)
        self.products = _slowest(values, count)
        self.rates = _rates(self.products)[:count]
        shaken = matrix * (1 + _ROUNDOFF * np.random.default_rng(0).normal(size=matrix.shape))
        others = _rates(_slowest(np.linalg.eigvals(shaken), count))[:count]
        #: By how much roundoff changes the rates, which is much if eigenvectors nearly coincide.
        self.error = float(np.abs(others / self.rates - 1).max())

    def parts(self, product: Product) -> list[FTTField]:
        """The real part of a mode in the frame, and for a pair the imaginary part too."""
        reach = _REACH + _FURTHER * math.sqrt(max(len(each.factors) for each in self.products))
        grid = Grid([(-reach, reach)] * len(self._directions), 2 * int(reach**2 / math.pi) + 3)
        bells = [np.exp(-(axis.nodes**2) / 2)[None, :, None] for axis in grid.axes]
        real = FTTField.of(bells, grid)
        imaginary = 0 * real
        for direction in self._directions.T[list(product.factors)]:
            a, b = direction.real, direction.imag
            real, imaginary = (
                (_along(real, a) - _along(imaginary, b)).round(_ROUNDING),
                (_along(real, b) + _along(imaginary, a)).round(_ROUNDING),
            )
        return [real, imaginary][: 1 + product.paired]


def _rates(products: list[Product]) -> Array:
    return np.array([-each.value.real for each in products for _ in range(1 + each.paired)])


def solved(problem: Problem, found: Survey, count: int) -> Affine | None:
    """The closed form for an equation that keeps its mass, or None if it is of another kind."""
    d, cloud = problem.ndim, found.cloud
    if any(axis.periodic or axis.polynomial for axis in problem.grid.axes):
        return None
    if not framing.is_affine(framing.fitted_terms(problem, found), d):
        return None
    centre, steps = cloud.mean(axis=0), cloud.std(axis=0)
    at = Coefficients(problem.terms, np.vstack([centre, centre + np.diag(steps), cloud]))
    velocity, diffusion = at.velocity(), at.diffusion()
    matrix = (velocity[1 : d + 1] - velocity[0]).T / steps
    strays = np.abs(velocity - velocity[0] - (at.points - centre) @ matrix.T).max(axis=0)
    if not (strays <= _STRAIGHT * np.abs(matrix) @ (np.abs(centre) + d * steps)).all():
        return None
    if len(diffusion) > 1 or not np.linalg.eigvals(matrix).real.max() < 0:
        return None
    try:
        root = np.linalg.cholesky(lyapunov(matrix, -2 * diffusion[0])).astype(float)
    except np.linalg.LinAlgError:
        return None
    return Affine(matrix, Frame.of(root, centre - np.linalg.solve(matrix, velocity[0])), count)
