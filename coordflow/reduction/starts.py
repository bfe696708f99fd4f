"""Frames from which to start a search: from moments, curvature, or the order of the axes."""

from __future__ import annotations

import itertools

import numpy as np
import scipy

from coordflow.errors import warn_accuracy
from coordflow.fields import FTTField
from coordflow.fields.resampling import axis_label
from coordflow.kernels import cores as train
from coordflow.kernels.linalg import Array
from coordflow.reduction.geometry import Geometry
from coordflow.ridge import box
from coordflow.ridge.curvature import diagonalising_frames, nearest_order
from coordflow.ridge.statistics import likely_nodes, square_covariance


def pinned_axes(field: FTTField, tol: float) -> list[int]:
    """The axes that must not move: those with walls, and with a warning those that are cut off."""
    pinned = box.open_axes(field, tol)
    if cut := [k for k in pinned if not field.grid.axes[k].polynomial]:
        warn_accuracy(
            f"the function does not vanish at the faces of {axis_label(field.grid, cut[0])} (it is "
            f"{field.profiles[cut[0]].face:.1e} of its peak there), so that axis stays fixed. "
            "Widen the box, or declare the axis periodic."
        )
    return pinned


def _second_moments(geometry: Geometry) -> tuple[Array, Array]:
    """``<y_i v, y_j v>`` and ``<∂_i v, ∂_j v>`` in scaled coordinates, for a field of norm 1."""
    d, slopes = geometry.ndim, np.zeros((geometry.ndim, geometry.ndim))
    for k, values in enumerate(geometry.values):
        left = geometry.left.inside[k][-1] * np.outer(values, values)
        slopes[k, :k:-1] = -np.tensordot(geometry.right.inside[-1 - k][1::2], left)
    sizes = [geometry.field.with_cores(_differentiated(geometry.field, k)).norm() for k in range(d)]
    diagonal = (np.array(sizes) * geometry.widths / geometry.norm) ** 2
    spread = square_covariance(geometry.field) / np.outer(geometry.widths, geometry.widths)
    return spread, slopes + slopes.T + np.diag(diagonal)


def _differentiated(field: FTTField, *axes: int) -> list[Array]:
    cores = list(field.own_cores)
    for k in axes:
        cores[k] = field.grid.axes[k].derivative(cores[k].swapaxes(0, 1)).swapaxes(0, 1)
    return cores


def _log_hessians(geometry: Geometry, free: list[int]) -> Array:
    """Hessians of log|v| in scaled coordinates, at nodes where v stands well above its noise."""
    field = geometry.field
    nodes = likely_nodes(field, 40, max(0.25, 1 - 4 / field.ndim))[0]
    values = train.entries(field.own_cores, nodes)[:, 0]
    reliable = np.abs(values) > 3e-3 * np.abs(values).max()
    nodes, values = nodes[reliable][:24], values[reliable][:24]

    def ratio(*axes: int) -> Array:
        scale = geometry.widths[list(axes)].prod()
        return train.entries(_differentiated(field, *axes), nodes)[:, 0] * scale / values

    slopes = np.stack([ratio(k) for k in free], axis=1)
    hessians = -slopes[:, :, None] * slopes[:, None, :]
    for i, j in itertools.combinations_with_replacement(range(len(free)), 2):
        hessians[:, j, i] = hessians[:, i, j] = hessians[:, i, j] + ratio(free[i], free[j])
    return hessians


def starting_frames(field: FTTField, free: list[int]) -> list[Array]:
    """Matrices that change only the `free` axes, and may lead to a much lower rank."""
    if len(free) < 2:
        return []
    geometry, block = Geometry(field), np.ix_(free, free)
    spread, slopes = (matrix[block] for matrix in _second_moments(geometry))
    widths = geometry.widths[free]
    principal = np.linalg.eigh(spread * np.outer(widths, widths))[1] / widths[:, None]
    # In a product's own frame both matrices are diagonal.
    joint = scipy.linalg.eigh(slopes, np.linalg.inv(spread))[1]
    frames = diagonalising_frames(_log_hessians(geometry, free), 2, [principal])
    starts: list[Array] = []
    for frame in [*frames, nearest_order(joint), nearest_order(principal)]:
        start = np.eye(field.ndim)
        start[block] = nearest_order(widths[:, None] * frame)
        scaled = [(start - other) * geometry.widths / geometry.widths[:, None] for other in starts]
        if all(np.abs(change).max() > 0.05 for change in scaled):
            starts.append(start)
    return starts


def reorderings(ndim: int, free: list[int]) -> list[Array]:
    """Permutation matrices of the free axes: all up to four axes, else swaps of neighbours."""
    if len(free) <= 4:
        orders = [list(order) for order in itertools.permutations(free)][1:]
        if len(free) == ndim:
            # A train read backwards has the same ranks.
            orders = [order for order in orders if order[0] < order[-1]]
    else:
        orders = [[*free[:k], free[k + 1], free[k], *free[k + 2 :]] for k in range(len(free) - 1)]
    matrices = [np.eye(ndim) for _ in orders]
    for matrix, order in zip(matrices, orders, strict=True):
        matrix[:, free] = np.eye(ndim)[:, order]
    return matrices
