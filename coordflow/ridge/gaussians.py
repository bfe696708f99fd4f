"""Gaussian densities and their mixtures, built directly in a frame that suits them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy

from coordflow.errors import warn_accuracy
from coordflow.fields import FTTField, checks
from coordflow.fields.grid import Grid
from coordflow.kernels import cores as train
from coordflow.kernels.linalg import Array, inverted
from coordflow.ridge import box, scaling
from coordflow.ridge.curvature import nearest_order
from coordflow.ridge.frame import Frame
from coordflow.ridge.mapping import apply_map

# Standard deviations, in space and in frequency, after which a Gaussian is below roundoff.
_REACH = 8.0


def checked_covariance(value: Any, ndim: int) -> Array:
    """A covariance matrix from a variance, d variances or a matrix."""
    array = checks.real_array(value, "covariance")
    if array.shape in ((), (ndim,)):
        array = np.eye(ndim) * array
    array = checks.shaped(array, (ndim, ndim), "covariance")
    if np.abs(array - array.T).max() > 1e-10 * np.abs(array).max():
        raise ValueError("covariance must be symmetric")
    try:
        np.linalg.cholesky(array)
    except np.linalg.LinAlgError:
        raise ValueError("covariance must be positive definite") from None
    return (array + array.T) / 2


def checked_components(
    weights: Any, means: Any, covariances: Any
) -> tuple[Array, Array, list[Array]]:
    """The weights, means and covariance matrices of a mixture."""
    centres = checks.real_array(means, "means")
    if centres.ndim != 2 or not centres.size:
        raise ValueError(f"means must have shape (components, d), got {centres.shape}")
    factors = checks.shaped(weights, (len(centres),), "weights")
    if not hasattr(covariances, "__len__") or len(covariances) != len(centres):
        raise ValueError(f"covariances must list one for each of {len(centres)} components")
    shapes = [checked_covariance(c, centres.shape[1]) for c in covariances]
    return factors, centres, shapes


def _is_diagonal(matrix: Array) -> bool:
    sizes = np.sqrt(np.diag(matrix))
    return bool(np.abs(matrix / np.outer(sizes, sizes) - np.eye(len(matrix))).max() < 1e-11)


def _common_frame(covariances: list[Array]) -> Array:
    """A frame that whitens the first covariance and diagonalises as many others as it can."""
    first = covariances[0]
    unit = np.sqrt(np.diag(first))
    scaled = [c / np.outer(unit, unit) for c in covariances]
    options = [np.eye(len(first)), np.linalg.eigh(scaled[0])[1]]
    options += [np.linalg.inv(scipy.linalg.eigh(other, scaled[0])[1]).T for other in scaled[1:]]

    def diagonalised(frame: Array) -> int:
        inverse = inverted(frame)
        return sum(_is_diagonal(inverse @ c @ inverse.T) for c in scaled)

    gamma = unit[:, None] * nearest_order(max(options, key=diagonalised))
    inverse = inverted(gamma)
    return gamma * np.sqrt(np.diag(inverse @ first @ inverse.T))


def _product(grid: Grid, mean: Array, deviations: Array) -> FTTField:
    cores = [
        (np.exp(-(((axis.nodes - m) / s) ** 2) / 2) / (s * math.sqrt(2 * math.pi)))[None, :, None]
        for axis, m, s in zip(grid.axes, mean, deviations, strict=True)
    ]
    return FTTField.of(cores, grid)


def mixture(
    weights: Array, means: Array, covariances: list[Array], tol: float
) -> tuple[FTTField, Frame]:
    """The field and frame of a weighted sum of Gaussian densities."""
    d = means.shape[1]
    frame = Frame.of(_common_frame(covariances), means.mean(axis=0))
    centres = frame.inverse(means)
    shapes = [frame.inverse.gamma @ c @ frame.inverse.gamma.T for c in covariances]
    widths = np.sqrt([np.diag(shape) for shape in shapes])
    bands = _REACH * np.sqrt([np.diag(np.linalg.inv(shape)) for shape in shapes]).max(axis=0)
    ends = (centres - _REACH * widths).min(axis=0), (centres + _REACH * widths).max(axis=0)
    grid = Grid.of([box.axis_for(*triple) for triple in zip(*ends, bands, strict=True)])
    parts = []
    for centre, shape, width in zip(centres, shapes, widths, strict=True):
        if _is_diagonal(shape):
            parts.append(_product(grid, centre, width))
            continue
        own = Frame.of(scipy.linalg.cholesky(shape, lower=True), centre)
        standard = _product(
            Grid.of([box.axis_for(-_REACH, _REACH, _REACH)] * d), np.zeros(d), np.ones(d)
        )
        parts.append(apply_map(standard, own.inverse, tol / 10).resampled(grid) / own.volume)
    total = _weighted_sum(parts, weights, widths, tol)
    return scaling.in_unit_volume(scaling.times_power(total, -frame.log_volume), frame)


def _weighted_sum(parts: list[FTTField], factors: Array, widths: Array, tol: float) -> FTTField:
    if len(parts) == 1:
        return parts[0].with_cores(train.scale(parts[0].own_cores, factors[0]))
    exact = all(max(part.ranks) == 1 for part in parts)
    total = FTTField.sum(parts, factors, min(tol, 1e-13) if exact else tol)
    norms = np.abs(factors) * [part.norm() for part in parts]
    # In high d a wide component has much of the mass but none of the norm, so rounding drops it.
    if (np.abs(factors) * norms.max() > 1e3 * np.abs(factors).sum() * norms).any():
        terms = zip(parts, factors, strict=True)
        total = total.with_cores(train.add([train.scale(part.own_cores, f) for part, f in terms]))
        faint = norms[np.abs(factors) > 1e-6 * np.abs(factors).sum()].min() / norms.max()
        if faint < 1e-6 and np.ptp(np.log(widths).sum(axis=1)) > 6:
            warn_accuracy(
                f"a wide component has only {faint:.1e} of the mixture's L² norm, so rounding or "
                "solving at a looser tol drops it and its mass. Treat the components one by one."
            )
    return total
