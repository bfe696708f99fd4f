"""A tensor-product grid, and the weighted inner product that it defines."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from coordflow.fields import checks
from coordflow.fields.axes import OPEN, Axis, FourierAxis, Walls
from coordflow.fields.coordinates import Coordinates
from coordflow.fields.names import NUMBERED, checked_names, numbered
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.walls import (
    ABSORBING,
    SIDES,
    Pair,
    Wall,
    checked_walls,
    conditions_of,
    words_of,
)
from coordflow.kernels import backends
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, Indices
from coordflow.kernels.rounding import RankCap, Rounded
from coordflow.kernels.terms import Applied, Sum, diagonal


def _per_axis(value: Any, ndim: int, name: str) -> list[Any]:
    if np.ndim(value) == 0:
        return [value] * ndim
    if len(value) != ndim:
        raise ValueError(f"{name} must be one value or one for each of {ndim} axes, got {value!r}")
    return list(value)


def _index(axis: Any, ndim: int, names: Sequence[str] | None) -> int:
    if not isinstance(axis, str):
        return checks.axis_index(axis, ndim)
    plain = numbered(ndim)
    for known in (names or (), plain):
        if axis in known:
            return known.index(axis)
    raise ValueError(f"no axis is named {axis!r}: the axes are {', '.join(names or plain)}")


def _pair(axis: Axis) -> Pair:
    return axis.conditions[0] or axis.walls[0], axis.conditions[1] or axis.walls[1]


class Grid:
    """One axis a dimension.

    Each entry of `bounds` is ``(lower, upper)`` for a Fourier axis, or a ready axis object.
    `shape` and `periodic` are one value, or one an axis, and describe the Fourier axes.

    `walls` is ``"reflecting"``, ``"absorbing"``, ``"no-flux"``, ``"neumann"`` or a `Wall` for
    every face, or maps an axis to one of those or to a pair for its lower and upper face, in which
    None leaves a side open. `names` name the axes, beside ``x1 ... xd``. Grids that differ only in
    their names are equal.

    `coordinates` gives each physical axis as a formula in the named ones, as in
    ``{"x": "r*cos(a)", "y": "r*sin(a)"}``. A field that is made on such a grid is a `CurvedTensor`.
    """

    _names: tuple[str, ...] | None = None
    #: The map to physical coordinates, if the axes are not those.
    coordinates: Coordinates | None = None

    def __init__(
        self,
        bounds: Sequence[Sequence[float] | Axis],
        shape: int | Sequence[int] | None = None,
        periodic: bool | Sequence[bool] = False,
        *,
        names: Sequence[str] | None = None,
        walls: str | Wall | Mapping[Any, Any] | None = None,
        coordinates: Mapping[str, str] | None = None,
    ) -> None:
        if isinstance(bounds, str) or not hasattr(bounds, "__len__") or not len(bounds):
            raise ValueError(f"bounds must list (lower, upper) for each axis, got {bounds!r}")
        sizes = _per_axis(shape, len(bounds), "shape")
        wraps = _per_axis(periodic, len(bounds), "periodic")
        if names is not None:
            self._names = checked_names(names, len(bounds))
        pairs = checked_walls(walls, len(bounds), lambda key: _index(key, len(bounds), self._names))
        axes: list[Axis] = []
        for k, (entry, size, wrap, pair) in enumerate(zip(bounds, sizes, wraps, pairs)):
            given = isinstance(entry, Axis)
            if pair != OPEN and (_pair(entry) != pair if isinstance(entry, Axis) else wrap):
                kind = "given as an object" if given else "periodic"
                raise ValueError(
                    f"axis {k} is {kind}, so it cannot take walls: list only the other axes, "
                    "as in walls={0: 'reflecting'}"
                )
            if isinstance(entry, Axis):
                axes.append(entry)
                continue
            if np.shape(entry) != (2,):
                raise ValueError(
                    f"bounds must list (lower, upper) for each axis, such as [(-1, 1)], "
                    f"but has the entry {entry!r}"
                )
            if size is None:
                raise ValueError("shape is missing: give the number of points on each axis")
            axes.append(
                FourierAxis(entry[0], entry[1], size, wrap)
                if pair == OPEN
                else PolynomialAxis(
                    (entry[0], entry[1]), (size,), words_of(pair), conditions=conditions_of(pair)
                )
            )
        self._axes = tuple(axes)
        if coordinates is not None:
            self.coordinates = Coordinates.checked(coordinates, self._names, axes)

    @classmethod
    def of(cls, axes: Sequence[Axis]) -> Grid:
        """The grid with these axis objects."""
        grid = cls.__new__(cls)
        grid._axes = tuple(axes)
        return grid

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The axis objects."""
        return self._axes

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self._axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points on each axis."""
        return tuple(axis.size for axis in self._axes)

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        """``(lower, upper)`` of each axis."""
        return tuple((axis.lower, axis.upper) for axis in self._axes)

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each axis is periodic."""
        return tuple(axis.periodic for axis in self._axes)

    @property
    def walls(self) -> tuple[Walls, ...]:
        """The kind of wall at each axis's lower and upper face, or None."""
        return tuple(axis.walls for axis in self._axes)

    @property
    def names(self) -> tuple[str, ...]:
        """The axes' names: those given, or ``x1 ... xd``."""
        return self._names or numbered(self.ndim)

    @property
    def labels(self) -> tuple[str, ...] | None:
        return self._names

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Grid)
            and self._axes == other._axes
            and self.coordinates == other.coordinates
        )

    def __hash__(self) -> int:
        return hash(self._axes)

    def __repr__(self) -> str:
        names = f", names={list(self._names)}" if self._names else ""
        names += f", coordinates=<{self.coordinates}>" if self.coordinates else ""
        usual = (
            a.plain if isinstance(a, PolynomialAxis) else isinstance(a, FourierAxis)
            for a in self._axes
        )
        if not all(usual):
            return f"Grid({list(self._axes)}{names})"
        labels = self._names or range(self.ndim)
        pairs = {label: _pair(a) for label, a in zip(labels, self._axes) if a.walls != OPEN}
        walls = f", walls={pairs}" if pairs else ""
        bounds = ", ".join(f"({lower:.12g}, {upper:.12g})" for lower, upper in self.bounds)
        periodic = f", periodic={self.periodic}" if any(self.periodic) else ""
        return f"Grid([{bounds}], shape={self.shape}{periodic}{names}{walls})"


def require_grid(grid: Any, plain: bool = True) -> Grid:
    """`grid`, if it is one. It has to be `plain`, without coordinates, unless told otherwise."""
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a cf.Grid, got {type(grid).__name__}")
    if plain and grid.coordinates is not None:
        raise ValueError(
            "this needs a grid of physical axes. One with coordinates serves "
            "FTTField.from_expression, from_function and from_dense."
        )
    return grid


def both_grids(coordinates: Coordinates) -> Grid:
    """The physical axes and then the named ones: what a text may refer to."""
    axes = [*physical_grid(coordinates).axes, *coordinates.axes]
    return named(Grid.of(axes), (*coordinates.names, *coordinates.own))


def with_coordinates(grid: Grid, coordinates: Coordinates | None) -> Grid:
    """The grid with these coordinates, which are not checked, or with none."""
    result = named(grid, grid.labels)
    result.coordinates = coordinates
    return result


def physical_grid(coordinates: Coordinates) -> Grid:
    """Axes with the physical names and periods, around the image of the box."""
    ends = enumerate(coordinates.reach.tolist())
    axes = [coordinates.period(i) or FourierAxis(lower, upper, 64) for i, (lower, upper) in ends]
    return named(Grid.of(axes), coordinates.names)


def given_names(grid: Grid) -> tuple[str, ...] | None:
    """The names that the user gave the axes, if any."""
    return grid._names


def named(grid: Grid, names: Sequence[str] | None) -> Grid:
    """The grid with these names, which are not checked. `Grid.of` gives none.

    A name such as ``x3`` is only a place, so it is counted anew when axes are dropped or moved.
    """
    result = Grid.of(grid.axes)
    if names:
        result._names = tuple(
            f"x{k + 1}" if NUMBERED.fullmatch(name) else name for k, name in enumerate(names)
        )
    return result


def axis_number(grid: Grid, axis: Any) -> int:
    """The place of an axis that is given by its number or its name."""
    return _index(axis, grid.ndim, grid._names)


def axis_numbers(grid: Grid, axes: Any) -> list[int]:
    """The places of one axis or of several distinct ones, each a number or a name."""
    given = [axes] if isinstance(axes, str) or checks.is_scalar(axes) else list(axes)
    places = [axis_number(grid, axis) for axis in given]
    if not places or len(set(places)) != len(places):
        raise ValueError(f"expected at least one axis and no repeats, got {axes!r}")
    return places


def polynomial_axes(grid: Grid) -> list[int]:
    """The axes that have a wall, or elements that end at a jump."""
    return [k for k, axis in enumerate(grid.axes) if axis.polynomial]


def has_conditions(grid: Grid) -> bool:
    """Whether any face has a `Wall` that is more than a word."""
    return any(any(axis.conditions) for axis in grid.axes)


def absorbing_faces(grid: Grid) -> dict[tuple[int, int], tuple[str, str]]:
    """For each face that counts what crosses it, its place in ``absorbed``, and the names of its
    axis and side.
    """
    return {
        (k, side): (grid.names[k], SIDES[side])
        for k, axis in enumerate(grid.axes)
        for side in (0, 1)
        if axis.walls[side] == ABSORBING or axis.conditions[side]
    }


def require_same(first: Grid, second: Grid) -> None:
    """Refuse to combine objects on different grids."""
    if first is not second and first != second:
        raise ValueError(f"the grids differ: {first!r} and {second!r}. Use resample(grid) on one.")


def is_uniform(grid: Grid) -> bool:
    """Whether every axis has equal weights, which then cannot affect a truncation."""
    return all(isinstance(axis, FourierAxis) for axis in grid.axes)


def weigh(cores: Sequence[Array], grid: Grid, power: float = 0.5) -> Cores:
    """The cores times the weights of the inner product to `power`."""
    return [c * (axis.metric**power)[:, None] for c, axis in zip(cores, grid.axes, strict=True)]


def relative_roots(grid: Grid) -> Cores:
    """The square roots of the weights over their mean, as a rank-one tensor."""
    return [np.sqrt(axis.metric / axis.metric.mean())[None, :, None] for axis in grid.axes]


def combine(
    grid: Grid, terms: Sum, tol: float, max_rank: RankCap = None, atol: float = 0.0, **hints: Any
) -> Rounded:
    """A sum of terms rounded in the grid's norm.

    `atol` and the reported sizes leave out the constant volume of a cell.
    """
    if is_uniform(grid):
        return backends.combine(terms, tol, max_rank, atol, **hints)
    roots = relative_roots(grid)
    weighted = [(factor, Applied(diagonal(roots), term)) for factor, term in terms]
    result = backends.combine(weighted, tol, max_rank, atol, **hints)
    return result._replace(cores=[c / root for c, root in zip(result.cores, roots, strict=True)])


def combined_norm(grid: Grid, cores: Sequence[Array]) -> float:
    """The norm in the units of `combine`."""
    roots = relative_roots(grid)
    return train.norm([core * root for core, root in zip(cores, roots, strict=True)])


def decompose(grid: Grid, values: Array, tol: float, max_rank: int | None = None) -> Rounded:
    """TT-SVD in the grid's norm."""
    if is_uniform(grid):
        return backends.decompose(values, tol, max_rank)
    roots = relative_roots(grid)
    for k, root in enumerate(roots):
        values = values * root.reshape(-1, *[1] * (grid.ndim - k - 1))
    result = backends.decompose(values, tol, max_rank)
    return result._replace(cores=[c / root for c, root in zip(result.cores, roots, strict=True)])


def node_points(grid: Grid) -> Array:
    """Every node, as ``(m, d)`` in C order. For small grids only."""
    points = np.empty((grid.ndim, *grid.shape))
    for k, axis in enumerate(grid.axes):
        points[k] = axis.nodes.reshape(-1, *[1] * (grid.ndim - k - 1))
    return points.reshape(grid.ndim, -1).T


def within(grid: Grid, shares: Array) -> Array:
    """The points of the box that ``(m, d)`` points of the unit cube stand for."""
    lower, upper = np.array(grid.bounds).T
    return lower + shares * (upper - lower)


def nearest_nodes(grid: Grid, points: Array) -> Indices:
    """The multi-index of the node nearest to each of ``(m, d)`` points."""
    pairs = zip(grid.axes, points.T, strict=True)
    return np.stack([np.abs(y[:, None] - axis.nodes).argmin(axis=1) for axis, y in pairs], axis=1)


def evaluate(cores: Sequence[Array], grid: Grid, points: Any) -> Array:
    """The interpolant at ``(..., d)`` points, in chunks of bounded memory."""
    where = checks.point_array(points, grid.ndim)
    flat = where.reshape(-1, grid.ndim)
    tables = [
        axis.coefficients(core.transpose(1, 0, 2).reshape(axis.size, -1))
        for axis, core in zip(grid.axes, cores, strict=True)
    ]
    boxed = [
        (k, a)
        for k, a in enumerate(grid.axes)
        if isinstance(a, FourierAxis | PolynomialAxis) and not a.periodic
    ]
    inside = np.ones(len(flat), bool)
    for k, bounded in boxed:
        inside &= bounded.contains(flat[:, k])
    chunk = max(128, 2**17 // max(max(table.shape) for table in tables))
    result, wanted = np.zeros(len(flat)), np.flatnonzero(inside)
    for start in range(0, len(wanted), chunk):
        block = flat[wanted[start : start + chunk]]
        rows = np.ones((len(block), 1))
        for k, (axis, table) in enumerate(zip(grid.axes, tables, strict=True)):
            slices = (axis.basis(block[:, k]) @ table).reshape(len(block), rows.shape[1], -1)
            if rows.shape[1] * slices.shape[2] > 100:
                rows = (rows[:, None] @ slices)[:, 0]
            else:
                rows = np.einsum("mr,mrs->ms", rows, slices)
        result[wanted[start : start + chunk]] = rows[:, 0]
    return result.reshape(where.shape[:-1])[()]
