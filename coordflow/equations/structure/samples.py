"""The points at which a fit to a function is made and checked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coordflow.fields import FTTField
from coordflow.fields.grid import Grid
from coordflow.fields.tabulate import wrap
from coordflow.fields.walls import folded
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import Frame
from coordflow.ridge.statistics import likely_nodes

# So many points follow the solution's correlations. The others follow its profiles, which is cheap.
_CORRELATED = 16
# The shares of the points that lie under the solution, and around the box.
_UNDER, _AROUND = 1 / 4, 1 / 8
# A barrier within this many times the box decides which tails a run keeps, so a fit must show it.
_SURROUNDINGS = 2.0


class Sample(NamedTuple):
    """Physical points: under the solution, anywhere in its box, and around that."""

    under: Array
    within: Array
    around: Array

    @property
    def points(self) -> Array:
        return np.vstack(self)


def _under(field: FTTField, count: int, rng: np.random.Generator) -> Array:
    columns = []
    for profile, likely in zip(field.profiles, likely_nodes(field, _CORRELATED)[0].T):
        axis, sums = profile.axis, np.cumsum(np.sqrt(profile.nodes))
        drawn = np.searchsorted(sums, sums[-1] * rng.random(count - _CORRELATED))
        nodes = np.append(likely, drawn)
        between = axis.nodes[nodes] + axis.weights[nodes] * rng.uniform(-0.5, 0.5, count)
        columns.append(between.clip(axis.lower, axis.upper))
    return np.column_stack(columns)


def _along(path: Sequence[Frame], places: Array, rng: np.random.Generator) -> Array:
    """Each place, in a frame anywhere on the straight lines between those of the `path`."""
    if len(path) == 1:
        return path[0](places)
    legs, result = rng.uniform(0, len(path) - 1, len(places)), np.empty_like(places)
    for i in range(len(path) - 1):
        mine = legs.astype(int) == i
        share = legs[mine, None] - i
        result[mine] = (1 - share) * path[i](places[mine]) + share * path[i + 1](places[mine])
    return result


def draw(field: FTTField, path: Sequence[Frame], count: int, seed: Sequence[int]) -> Sample:
    """About `count` points for a field whose frame follows the `path`."""
    grid: Grid = field.grid
    rng, (lower, upper) = np.random.default_rng(seed), np.array(grid.bounds).T
    middle, half = (lower + upper) / 2, (upper - lower) / 2
    within = middle + half * rng.uniform(-1, 1, (count, grid.ndim))
    around = middle + _SURROUNDINGS * half * rng.uniform(-1, 1, (int(_AROUND * count), grid.ndim))
    few = int(_UNDER * count)
    under = _under(field, few, rng) if field.schmidt.norm else within[:few].copy()
    # In many dimensions nearly all of a box is corners. These points leave the solution along few
    # axes only, as its tails do.
    stay = rng.random(under.shape) > 1.5 / grid.ndim
    within[-few:] = np.where(stay, under, within[-few:])
    parts = under, within, folded(around, grid.axes)
    return Sample(*(wrap(_along(path, part, rng), grid) for part in parts))
