"""A unit of mass at one point.

It is held as a constant on a cell that is far too small to matter, so it can be scaled, saved and
sent like any other tensor. Solvers recognise such a cell, and never try to resolve it.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from coordflow.fields import FTTField, checks
from coordflow.fields.axes import Axis, FourierAxis
from coordflow.fields.grid import Grid, given_names, named, require_grid
from coordflow.fields.polynomial import FEWEST, PolynomialAxis
from coordflow.kernels.linalg import Array
from coordflow.ridge.curved import in_chart
from coordflow.ridge.tensor import RidgeTensor

# The cell reaches this share of each axis from the point.
_CELL = 2.0**-26


def _with_cell(axis: Axis, place: float) -> tuple[PolynomialAxis, Array]:
    """The axis with a cell around the place, and the core that has a unit of mass there."""
    half, lower, upper = _CELL * axis.length, axis.lower, axis.upper
    # Only a wall has to stay where it is.
    if axis.periodic:
        place = lower + (place - lower) % axis.length
    if not (axis.periodic or axis.walls[0]):
        lower = min(lower, place - axis.length / 4)
    if not (axis.periodic or axis.walls[1]):
        upper = max(upper, place + axis.length / 4)
    inner = [x for x in (place - half, place + half) if lower + half / 2 < x < upper - half / 2]
    edges, cell = (lower, *inner, upper), int(inner[0] < place)
    counts = tuple(
        FEWEST if i == cell else max(axis.size // 2, FEWEST) for i in range(len(inner) + 1)
    )
    new = PolynomialAxis(edges, counts, axis.walls, axis.periodic, conditions=axis.conditions)
    core = np.zeros((1, new.size, 1))
    core[0, new.parts[cell]] = 1 / (edges[cell + 1] - edges[cell])
    return new, core


def point(place: ArrayLike, grid: Grid) -> RidgeTensor:
    """A unit of mass at one physical `place`, as the start of a linear equation that diffuses.

    The `grid` gives the names, the periods and the walls. Its points do not matter.
    """
    chart, d = require_grid(grid, plain=False).coordinates, grid.ndim
    own = checks.shaped(np.atleast_1d(place), (d,), "the point")
    if chart is not None and not np.isfinite(own := chart.preimage(own[None])[0]).all():
        raise ValueError(f"the point {place!r} lies outside the range of the grid's coordinates")
    for axis, name, x in zip(grid.axes, grid.names, own.tolist(), strict=True):
        slack = _CELL * axis.length / 2
        if (axis.walls[0] and x < axis.lower - slack) or (axis.walls[1] and x > axis.upper + slack):
            raise ValueError(
                f"the point has {name} = {x:g}, beyond a wall of ({axis.lower:g}, {axis.upper:g})"
            )
    axes, cores = zip(*map(_with_cell, grid.axes, own.tolist()), strict=True)
    field = FTTField.of(list(cores), named(Grid.of(axes), given_names(grid)))
    return in_chart(RidgeTensor(field), chart)


def place_of(u: RidgeTensor) -> Array | None:
    """Where a multiple of a `point` is, on its grid. None for any other tensor."""
    place = []
    for axis, core in zip(u.unbent.grid.axes, u.unbent.field.own_cores, strict=True):
        if (
            not isinstance(axis, PolynomialAxis)
            or core.size > axis.size
            or not u.unbent.frame.is_identity
        ):
            return None
        used = [i for i, part in enumerate(axis.parts) if core[0, part].any()]
        if (
            len(used) != 1
            or np.ptp(ends := axis.edges[used[0] : used[0] + 2]) > 3 * _CELL * axis.length
        ):
            return None
        faces = {axis.lower, axis.upper}.intersection(ends)
        place.append(faces.pop() if faces else float(np.mean(ends)))
    return np.array(place)


def plain(axis: Axis) -> Axis:
    """The axis with nothing but its period or its walls."""
    if any(axis.walls):
        return PolynomialAxis(
            (axis.lower, axis.upper), (axis.size,), axis.walls, conditions=axis.conditions
        )
    return FourierAxis(axis.lower, axis.upper, axis.size, axis.periodic)


def blurred(u: RidgeTensor, place: Array, share: float) -> RidgeTensor:
    """The mass of a point as a smooth bump, which is about this share of each axis wide."""
    axes, cores = [], []
    for axis, x in zip(map(plain, u.grid.axes), place.tolist(), strict=True):
        count = round(4 / share)
        axis = (
            axis.resized(count)
            if isinstance(axis, PolynomialAxis)
            else FourierAxis(axis.lower, axis.upper, count, axis.periodic)
        )
        gaps = (axis.nodes - x) / axis.length
        values = np.exp(-(((gaps - axis.periodic * np.rint(gaps)) / share) ** 2) / 2)
        axes.append(axis)
        cores.append((values / (values @ axis.weights))[None, :, None])
    return RidgeTensor(
        FTTField.of(cores, named(Grid.of(axes), given_names(u.grid))) * u.integrate()
    )
