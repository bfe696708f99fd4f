"""The kinds of wall, and which flux each of them stops."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from coordflow.fields import checks
from coordflow.fields.axes import OPEN, Axis, Walls
from coordflow.kernels.linalg import Array

WALLS = REFLECTING, ABSORBING, NO_FLUX, NEUMANN = "reflecting", "absorbing", "no-flux", "neumann"
#: The faces of an axis, in the order of every pair.
SIDES = ("lower", "upper")


class Flux(IntEnum):
    """How a term's outermost derivative is written, which says whether it has a flux at a wall."""

    #: ``diff(f*u, x)``
    DIVERGENCE = 0
    #: ``f*diff(u, x)``, where f varies in space.
    ADVECTIVE = 1
    #: The same with a constant f, which could be read as either.
    EITHER = 2
    #: What the product rule leaves over, which has no flux at any wall.
    NONE = 3
    #: A part of a diffusive flux, which every wall stops.
    DIFFUSIVE = 4


def stopped(walls: Walls, flux: Flux) -> tuple[bool, bool]:
    """At which faces the flux of a first derivative is zero. That of a second one always is."""
    passing = {
        Flux.ADVECTIVE: (NEUMANN, REFLECTING),
        Flux.NONE: (*WALLS, None),
        Flux.DIFFUSIVE: (),
    }.get(flux, (NEUMANN,))
    return walls[0] not in passing, walls[1] not in passing


def checked_pair(value: Any) -> Walls:
    """What stands at the two faces of an axis, from one word or from two."""
    words = (value, value) if value is None or isinstance(value, str) else value
    if not isinstance(words, list | tuple) or len(words) != 2:
        raise ValueError(
            f"an axis takes one kind of wall, or a pair for its lower and upper face, got {value!r}"
        )
    for word in words:
        if word is not None:
            checks.one_of(word, WALLS, "wall")
    return words[0], words[1]


def checked_walls(walls: Any, ndim: int, index: Callable[[Any], int]) -> list[Walls]:
    """Each axis's pair, from one word or from a mapping whose keys `index` reads."""
    if walls is None or isinstance(walls, str):
        return [checked_pair(walls)] * ndim
    if not isinstance(walls, Mapping):
        raise TypeError(
            "walls must be one word for every face, or a mapping from an axis to a word or a pair, "
            f"such as {{0: ('reflecting', 'absorbing')}}, got {walls!r}"
        )
    pairs = {index(key): checked_pair(value) for key, value in walls.items()}
    if len(pairs) < len(walls):
        raise ValueError(f"walls names an axis twice: {list(walls)}")
    return [pairs.get(k, OPEN) for k in range(ndim)]


def folded(points: Array, axes: Sequence[Axis]) -> Array:
    """Mirror ``(..., d)`` points that lie beyond a wall back into the box, in place."""
    for k, axis in enumerate(axes):
        if any(axis.walls):
            x = points[..., k]
            beyond = (x < axis.lower) & bool(axis.walls[0]) | (x > axis.upper) & bool(axis.walls[1])
            mirrored = axis.upper - np.abs((x - axis.lower) % (2 * axis.length) - axis.length)
            points[..., k] = np.where(beyond, mirrored, x)
    return points
