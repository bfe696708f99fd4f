"""Sample a function in the coordinates of another map, on a grid that is fitted as it goes."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from coordflow.errors import CoordflowError, limits
from coordflow.fields import FTTField, resampling
from coordflow.fields.grid import Grid, decompose, evaluate, nearest_nodes, node_points
from coordflow.fields.maps import Map
from coordflow.fields.tabulate import wrap
from coordflow.kernels import cores as train
from coordflow.kernels.cross import cross
from coordflow.kernels.linalg import Array, finite, length
from coordflow.ridge import box
from coordflow.ridge.frame import Frame
from coordflow.ridge.tensor import RidgeTensor

# The first box reaches so many times as far as the function's points, with at least so many points.
_ROOM, _FIRST_POINTS = 1.5, 24
# An axis that does not hold the function grows by this factor.
_GROWTH = 1.5
# Cross approximation may evaluate about so many fibres' worth of points before it is given up.
_MOST_WORK = 2e6
# On two axes, a grid of up to so many nodes is sampled whole, and on more of a tenth as many.
_MOST_DENSE = 2**20
# Slopes are taken over this share of the box.
_NUDGE = 1e-6
# Newton's method takes so many steps towards a slice.
_NEWTON = 12
# The result may miss the function's own points by so many times tol.
_DOUBT = 10


Function = Callable[[Array], Array]


def remapped(
    function: Function, points: Array, chart: Map, tol: float, like: Grid | None = None
) -> FTTField:
    """The density ``function(chart(y)) |det J|``, to a relative error of about `tol`.

    The physical `points` show where the function is. The grid has the names and the periods of one
    that it is `like`. A CoordflowError says why the function cannot be held.
    """

    def density(places: Array) -> Array:
        return function(chart(places)) * np.exp(chart.log_determinant(places))

    seen = (seen := chart.preimage(points))[np.isfinite(seen).all(axis=1)]
    if 2 * len(seen) < len(points):
        raise CoordflowError("most of it lies outside that frame")
    like = like or Grid([(0, 1)] * points.shape[1], 1)
    wraps, seen = np.array(like.periodic), wrap(seen, like)
    truth = density(seen)
    middle, half = (seen.max(axis=0) + seen.min(axis=0)) / 2, np.ptp(seen, axis=0) / 2
    bounds = np.where(
        wraps[:, None], like.bounds, middle[:, None] + _ROOM * np.outer(half, [-1, 1])
    )
    # A Gaussian's band reaches so many times as far as the root mean square of its wavenumbers.
    slopes = [length(density(seen + nudge) - truth) for nudge in np.diag(_NUDGE * half)]
    bands = (
        2 * math.log(1 / tol) ** 0.5 * np.array(slopes) / (_NUDGE * half * (length(truth) or 1.0))
    )
    sizes = 2 * np.ceil(
        np.maximum(bands * np.ptp(bounds, axis=1) / math.pi, _FIRST_POINTS) / 2
    ).astype(int)
    while sizes.max() <= limits.axis_points:
        grid = Grid(bounds.tolist(), sizes.tolist(), like.periodic, names=like.labels)
        field = _sampled(density, grid, seen, tol)
        faces, tails = np.array([(p.face, p.tail) for p in field.profiles]).T
        wide, fine = faces > np.maximum(tol, tails), tails > tol / 3
        if not (wide | fine).any():
            if length(evaluate(field.own_cores, grid, seen) - truth) <= _DOUBT * tol * length(
                truth
            ):
                return box.fit(field.round(tol / 2), tol / 3, box.MARGIN)
            fine[:] = True
        bounds += (wide * np.ptp(bounds, axis=1) * (_GROWTH - 1) / 2)[:, None] * [-1, 1]
        sizes = np.where(wide | fine, 2 * np.ceil(sizes * _GROWTH / 2), sizes).astype(int)
    raise CoordflowError(f"it needs over {limits.axis_points} points on an axis there")


def _sampled(density: Function, grid: Grid, seen: Array, tol: float) -> FTTField:
    if math.prod(grid.shape) <= (_MOST_DENSE if grid.ndim <= 2 else _MOST_DENSE / 10):
        return FTTField.of(
            decompose(grid, density(node_points(grid)).reshape(grid.shape), tol / 10).cores, grid
        )
    most = min(int((_MOST_WORK / sum(grid.shape[1:-1], 1)) ** 0.5), limits.rank)
    anchors, nodes = nearest_nodes(grid, seen[:: len(seen) // 16 + 1]), [a.nodes for a in grid.axes]
    (cores,) = cross(lambda y: density(y)[:, None], nodes, tol, most, anchors=anchors).components
    if max(train.ranks(cores)) >= most:
        raise CoordflowError(f"it needs a rank above {most} there")
    return FTTField.of(cores, grid)


def straightened(function: Function, points: Array, like: Grid, tol: float) -> RidgeTensor:
    """The function along the principal axes of its points. See `remapped`."""
    points, free = points[np.isfinite(points).all(axis=1)], ~np.array(like.periodic)
    gamma, shift, units = np.eye(like.ndim), points.mean(axis=0) * free, points.std(axis=0)[free]
    if free.any():
        _, widths, axes = np.linalg.svd((points - shift)[:, free] / units, full_matrices=False)
        gamma[np.ix_(free, free)] = units[:, None] * axes.T * widths / len(points) ** 0.5
    frame = Frame.of(gamma, shift)
    return RidgeTensor.of(remapped(function, points, frame, tol, like) / frame.volume, frame)


def cut(
    function: Function, chart: Map, places: Array, fixed: dict[int, float], like: Grid, tol: float
) -> FTTField:
    """The function of the physical axes that are not `fixed`. To see where that is, Newton's method
    moves the function's own `places` y onto the slice, by the shortest way.
    """
    held, free = list(fixed), [k for k in range(like.ndim) if k not in fixed]
    widths, peak = places.std(axis=0), np.abs(function(whole := chart(places))).max()
    for _ in range(_NEWTON):
        slopes = finite(chart.jacobian(places)[:, held] * widths)
        gaps = np.nan_to_num([*fixed.values()] - chart(places)[:, held])
        steps = (np.linalg.pinv(slopes) @ gaps[..., None])[..., 0]
        places = places + widths * steps / np.maximum(
            np.linalg.norm(steps, axis=1, keepdims=True), 1
        )

    def on_slice(points: Array) -> Array:
        full = np.empty((len(points), like.ndim))
        full[:, free], full[:, held] = points, [*fixed.values()]
        return function(full)

    points, grid = np.nan_to_num(chart(places)[:, free]), resampling.part(like, free)
    sizes = np.abs(on_slice(points))
    # Below the function's noise, a slice has no shape to find.
    if (clear := sizes > tol * peak).sum() <= 4 * len(free):
        ends = np.column_stack([whole.min(axis=0), whole.max(axis=0)])[free]
        bounds = np.where(np.array(grid.periodic)[:, None], grid.bounds, ends).tolist()
        grid = Grid(bounds, _FIRST_POINTS, grid.periodic, names=grid.labels)
        return FTTField.of(train.constant(0.0, grid.shape), grid)
    found = straightened(on_slice, points[clear], grid, tol := tol * peak / sizes.max())
    found.field.note_solved(tol)
    return found.marginal(range(len(free)))
