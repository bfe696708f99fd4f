"""What a change of grid loses of a field, and what it keeps of the axes' names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from coordflow.errors import warn_accuracy
from coordflow.fields import checks
from coordflow.fields.axes import Axis, resample_core
from coordflow.fields.grid import Grid, axis_numbers, given_names, named
from coordflow.fields.resolution import Profile
from coordflow.kernels.linalg import Array, length
from coordflow.kernels.rounding import Schmidt


def loss(form: Schmidt, k: int, profile: Profile, new: Axis) -> float:
    """The share of the norm that is lost when axis k of a weighted Schmidt form becomes `new`."""
    old = profile.axis
    if old == new or not (old.polynomial or new.polynomial):
        return profile.loss(new)
    # Polynomials on two intervals share no modes, so this goes there and back.
    roots, centre = np.sqrt(old.metric)[:, None], form.centre(k)
    back = resample_core(resample_core(centre / roots, old, new), new, old)
    return length(back * roots - centre) / (length(centre) or 1.0)


def warn_if_lost(form: Schmidt, profiles: Sequence[Profile], grid: Grid) -> None:
    """Warn of each axis of `grid` that cannot hold a field."""
    for k, (profile, new) in enumerate(zip(profiles, grid.axes, strict=True)):
        if (lost := loss(form, k, profile, new)) > 10 * checks.DEFAULT_TOL:
            # Beyond a wall the field jumps to zero, which no number of points resolves.
            old, slack = profile.axis, 1e-9 * new.length
            beyond = (new.lower < old.lower - slack, new.upper > old.upper + slack)
            jumps = any(wall and over for wall, over in zip(old.walls, beyond, strict=True))
            cure = "End it at the field's walls" if jumps else "Widen it or add points"
            warn_accuracy(
                f"{axis_label(grid, k)} of the new grid cuts off or does not resolve "
                f"{lost:.1e} of the field. {cure}."
            )


def on_nodes(coordinates: Array, grid: Grid, k: int) -> bool:
    """Whether all coordinates are nodes of axis k."""
    nodes = grid.axes[k].nodes
    reach = 1e-9 * (nodes[-1] - nodes[0])
    nearest = np.minimum(np.searchsorted(nodes, coordinates - reach), len(nodes) - 1)
    return bool(np.all(np.abs(nodes[nearest] - coordinates) <= reach))


def named_like(grid: Grid, model: Grid) -> Grid:
    """`grid`, with the names of `model` unless it has its own."""
    names = given_names(model)
    return named(grid, names) if names and not given_names(grid) else grid


def part(grid: Grid, kept: Sequence[int], axes: Sequence[Axis] | None = None) -> Grid:
    """The grid of the `kept` axes, or of `axes` that stand for them, with their names."""
    names = given_names(grid)
    return named(Grid.of(axes or [grid.axes[k] for k in kept]), names and [names[k] for k in kept])


def positions(grid: Grid, fixed: Any) -> dict[int, float]:
    """The axes of a slice, given by number or name, each with its position."""
    if isinstance(fixed, Mapping):
        fixed = dict(zip(axis_numbers(grid, list(fixed)), fixed.values(), strict=True))
    return checks.fixed_axes(fixed, grid.ndim)


def shared(grids: Sequence[Grid]) -> Grid:
    """The first of equal grids, with the names that any of them has."""
    result = grids[0]
    for grid in grids:
        require_same_names(result, grid)
        result = named_like(result, grid)
    return result


def require_same_names(first: Grid, second: Grid) -> None:
    """Refuse to pair axes that the user has named differently."""
    mine, theirs = given_names(first), given_names(second)
    if mine and theirs and mine != theirs:
        raise ValueError(
            f"the axes have different names: {', '.join(mine)} and {', '.join(theirs)}. "
            "Axes are paired by their place, so give both grids the same names, or one none."
        )


def axis_label(grid: Grid, k: int) -> str:
    """How a message refers to an axis: by its name if it has one."""
    names = given_names(grid)
    return f"axis {names[k]!r}" if names else f"axis {k}"
