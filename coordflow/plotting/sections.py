"""The numbers behind a picture: a marginal or a slice, where it lives, and its values there."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from coordflow.fields import checks
from coordflow.fields.grid import axis_numbers, given_names, node_points, polynomial_axes
from coordflow.kernels import cores as train
from coordflow.kernels.linalg import Array
from coordflow.ridge import RidgeTensor, box
from coordflow.ridge.curved import CurvedTensor

Selection = int | str | Sequence[int | str]

# Below this share of its peak, a function cannot be told from zero in a picture.
_VISIBLE = 1e-3
_FEWEST_POINTS, _MOST_POINTS = 200, 600


def peak_of(u: RidgeTensor) -> Array:
    """A point near the peak of ``|u|``: on each axis in turn, the node that holds the most."""
    if isinstance(u, CurvedTensor):
        return u.chart(peak_of(u.unbent)[None])[0]
    row, point = np.ones((1, 1)), []
    for core, axis in zip(u.field.schmidt.right, u.grid.axes, strict=True):
        options = train.times_left(row, core)[0]
        sizes = np.linalg.norm(options, axis=1)
        best = int(np.argmax(sizes / np.sqrt(axis.weights)))
        row = options[None, best] / (sizes[best] or 1.0)
        point.append(axis.nodes[best])
    return u.frame(np.array(point))


class Wall(NamedTuple):
    """A wall at the lower (0) or upper (1) `side` of a physical axis."""

    axis: int
    side: int
    place: float
    kind: str


def walls(u: RidgeTensor) -> list[Wall]:
    """The walls of `u`, in physical coordinates. Curved ones show as the edge of its picture."""
    if u.unbent is not u:
        return []
    ends = reach(u)
    return [
        Wall(k, side, float(ends[k, side]), kind)
        for k, pair in enumerate(u.grid.walls)
        for side, kind in enumerate(pair)
        if kind
    ]


def _between(ends: Array, own: Sequence[Wall]) -> Array:
    """The part of an interval that lies within the walls of its axis, or all of it if none does."""
    inside = np.array(ends)
    for wall in own:
        inside[wall.side] = (max, min)[wall.side](inside[wall.side], wall.place)
    return inside if inside[0] < inside[1] else ends


@dataclass(frozen=True)
class Section:
    """A function of the one or two `axes` that a picture shows."""

    #: A ridge tensor of one or two dimensions.
    function: RidgeTensor
    #: For each axis of the picture, the axis of `function` and the axis of the original.
    order: list[int]
    axes: list[int]
    #: Where a slice holds the other axes.
    held: dict[int, float] = field(default_factory=dict)

    def at_nodes(self) -> Array:
        """The values at the nodes of the function's grid."""
        return self.function.field.to_dense()

    def masked(self, lines: list[Array], values: Array) -> Array:
        """What `sample` gave, with NaN outside the function's domain."""
        return values

    @property
    def periodic(self) -> Array:
        """Whether each axis of the picture is periodic."""
        return np.array(self.function.grid.periodic)[self.order]

    def window(self, floor: float | None = None) -> Array:
        """``(lower, upper)`` for each axis of the picture, around all that is visible.

        On a logarithmic scale, that is all above its `floor`.
        """
        u, grid = self.function, self.function.grid
        shape = reduce(
            np.multiply.outer, [getattr(axis, "shape", np.ones(axis.size)) for axis in grid.axes]
        )
        sizes, bounds = (
            np.abs(u.field.to_dense() / np.maximum(shape, 1)).ravel(),
            np.array(grid.bounds),
        )
        least = _VISIBLE * sizes.max() if floor is None or floor >= sizes.max() else floor
        points = u.frame(node_points(grid)[sizes >= least])
        cell = np.abs(u.gamma) @ (np.ptp(bounds, axis=1) / grid.shape)
        spare = 0.08 * np.ptp(points, axis=0) + cell
        ends = np.column_stack([points.min(axis=0) - spare, points.max(axis=0) + spare])
        ends = np.clip(ends, *np.hsplit(reach(u), 2))
        for wall in walls(u):
            # A wall that is no farther away than the function is wide belongs in the picture.
            if abs(wall.place - ends[wall.axis, wall.side]) <= np.ptp(ends[wall.axis]):
                ends[wall.axis, wall.side] = wall.place
        return np.where(np.array(grid.periodic)[:, None], bounds, ends)[self.order]

    def _points(self, k: int, ends: Array, resolution: int | None) -> Array:
        u = self.function
        (sources,) = np.nonzero(u.gamma[k])
        if k in polynomial_axes(u.grid):
            ends = _between(ends, [wall for wall in walls(u) if wall.axis == k])
            # A pole at a wall would dwarf all else, so the points stop half a step short of it.
            poles = np.less(getattr(u.grid.axes[k], "powers", 0), 0) * np.array([1, -1])
            ends = ends + poles * np.ptp(ends) / (2 * (resolution or _MOST_POINTS))
        elif len(sources) == 1 and sources[0] in box.open_axes(u.field, 0.0):
            # A function that does not vanish at the faces rings between the nodes.
            nodes = np.sort(u.gamma[k, sources[0]] * u.grid.axes[sources[0]].nodes + u.shift[k])
            inside = nodes[(ends[0] <= nodes) & (nodes <= ends[1])]
            if len(inside) > 1:
                return inside
        if resolution is None:
            bands = np.array([profile.band(_VISIBLE) for profile in u.field.profiles])
            waves = bands @ np.abs(u.frame.inverse.gamma[:, k]) * np.ptp(ends) / (2 * math.pi)
            resolution = int(np.clip(5 * waves, _FEWEST_POINTS, _MOST_POINTS))
        return np.linspace(ends[0], ends[1], resolution)

    def sample(self, window: Array, resolution: int | None) -> tuple[list[Array], Array]:
        """Points along each axis of the picture, and the values on their product."""
        lines = [self._points(k, ends, resolution) for k, ends in zip(self.order, window)]
        points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        return lines, self.function(points[..., np.argsort(self.order)])


class _Curved(Section):
    """The whole of a function in a curved frame, which is drawn from its values."""

    function: CurvedTensor

    @cached_property
    def _places(self) -> Array:
        """The nodes, and the walls next to them."""
        own = self.function.unbent
        lines = [
            np.append(a.nodes, np.array([a.lower, a.upper])[[*map(bool, a.walls)]])
            for a in own.grid.axes
        ]
        return own.frame(np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, own.ndim))

    def at_nodes(self) -> Array:
        return np.nan_to_num(self.function.at(self._places))

    @property
    def periodic(self) -> Array:
        return np.array(self.function.physical_grid.periodic)[self.order]

    def window(self, floor: float | None = None) -> Array:
        u, sizes = self.function, np.abs(self.at_nodes())
        least = _VISIBLE * sizes.max() if floor is None or floor >= sizes.max() else floor
        points = u.chart(self._places[(sizes >= least) | all(a.closed for a in u.unbent.grid.axes)])
        ends = np.column_stack([np.nanmin(points, axis=0), np.nanmax(points, axis=0)])
        ends += 0.04 * np.outer(np.ptp(ends, axis=1), [-1, 1])
        return np.where(
            self.periodic[:, None], np.array(u.physical_grid.bounds)[self.order], ends[self.order]
        )

    def _points(self, k: int, ends: Array, resolution: int | None) -> Array:
        return np.linspace(ends[0], ends[1], resolution or _MOST_POINTS // len(self.axes))

    def masked(self, lines: list[Array], values: Array) -> Array:
        # Beyond a wall the values are exactly zero.
        return (
            np.where(values == 0, np.nan, values)
            if any(map(any, self.function.unbent.grid.walls))
            else values
        )


def section_of(
    u: RidgeTensor, kind: str, axes: Selection | None, at: Mapping[Any, float]
) -> Section:
    """The ``"marginal"`` or the ``"slice"`` of `u` along `axes`."""
    held = dict(zip(axis_numbers(u.physical_grid, list(at)), at.values())) if at else {}
    free = [k for k in range(u.ndim) if k not in held]
    if not free:
        raise ValueError("at holds every axis, so nothing is left to draw")
    shown = free[:2] if axes is None else axis_numbers(u.physical_grid, axes)
    if len(shown) > 2:
        raise ValueError(f"a picture shows one or two axes, not {len(shown)}")
    if both := sorted(set(shown) & set(held)):
        name = given_names(u.physical_grid) and u.physical_grid.names[both[0]]
        raise ValueError(f"axis {name or both[0]} is in both axes and at: draw it or hold it")
    if len(shown) == u.ndim:
        return (Section if u.unbent is u else _Curved)(u, shown, shown)
    if kind == "marginal":
        return Section(RidgeTensor(u.marginal(shown)), list(range(len(shown))), shown)
    peak = peak_of(u)
    held = {
        k: checks.real_number(held.get(k, peak[k]), "a position in at")
        for k in range(u.ndim)
        if k not in shown
    }
    return Section(RidgeTensor(u.slice(held)), np.argsort(np.argsort(shown)).tolist(), shown, held)


def _half_edges(u: RidgeTensor) -> tuple[Array, Array]:
    """The physical centre of the box, and half of each of its edges as a column."""
    bounds = np.array(u.grid.bounds)
    return u.frame(bounds.mean(axis=1)), u.gamma * np.ptp(bounds, axis=1) / 2


def reach(u: RidgeTensor) -> Array:
    """The least and greatest value of each physical coordinate in the box, ``(d, 2)``."""
    centre, edges = _half_edges(u)
    return centre[:, None] + np.abs(edges).sum(axis=1)[:, None] * np.array([-1.0, 1.0])


def outline(u: RidgeTensor, axes: Sequence[int]) -> Array:
    """The corners of the shadow that the box casts on two physical axes, ``(2 d, 2)``.

    Walking along the edges in the order of their angles avoids the box's ``2**d`` corners.
    """
    centre, edges = _half_edges(u)
    steps = edges[list(axes)].T
    steps = steps * np.where(np.arctan2(steps[:, 1], steps[:, 0]) < 0, -1.0, 1.0)[:, None] + 0.0
    steps = steps[np.argsort(np.arctan2(steps[:, 1], steps[:, 0]))]
    half = 2 * np.cumsum(steps, axis=0) - steps.sum(axis=0)
    return centre[list(axes)] + np.vstack([half, -half])
