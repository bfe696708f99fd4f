"""The kinds of wall, and which flux each of them stops."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from coordflow.fields import checks
from coordflow.fields.axes import OPEN, Axis, Walls
from coordflow.kernels.linalg import Array

WALLS = REFLECTING, ABSORBING, NO_FLUX, NEUMANN = "reflecting", "absorbing", "no-flux", "neumann"
#: The faces of an axis, in the order of every pair.
SIDES = ("lower", "upper")


@dataclass(frozen=True, kw_only=True, repr=False)
class Wall:
    """A condition at one face: its `value`, its outward `slope`, or an outward flux of
    ``flux + rate * u``. Each is a number, or an expression in the axes, ``t`` and the equation's
    parameters.

    The face moves if it is `at` an expression in ``t``. What leaves through it comes back in at the
    place `reset` of the same axis, if that is given.
    """

    value: float | str | None = None
    slope: float | str | None = None
    flux: float | str | None = None
    rate: float | str | None = None
    at: float | str | None = None
    reset: float | str | None = None

    def __post_init__(self) -> None:
        for name, entry in self.given.items():
            if not (isinstance(entry, str) or checks.is_scalar(entry)):
                raise TypeError(f"a wall's {name} is a number or an expression, got {entry!r}")
            if not isinstance(entry, str):
                vars(self)[name] = checks.real_number(entry, f"a wall's {name}")
        kinds = {"flux" if name == "rate" else name for name in self.given} - {"at", "reset"}
        if len(kinds) != 1:
            raise ValueError(
                f"a wall takes a value, or a slope, or a flux and a rate, but got {self!r}. "
                "Wall(value=0) absorbs, and Wall(flux=0) reflects."
            )
        if self.reset is not None and (self.value != 0 and self.given.keys() - {"reset", "rate"}):
            raise ValueError(f"a reset goes with value=0 or with a rate, but got {self!r}")

    @property
    def given(self) -> dict[str, float | str]:
        return {name: entry for name, entry in vars(self).items() if entry is not None}

    @property
    def word(self) -> str:
        """The kind of wall to which its terms are added."""
        if self.value == 0:
            return ABSORBING if self.reset is None else NO_FLUX
        return NO_FLUX if self.value is None and self.slope is None else NEUMANN

    def __repr__(self) -> str:
        return f"Wall({', '.join(f'{name}={entry!r}' for name, entry in self.given.items())})"


#: What an axis's lower and upper face have beyond their words.
Conditions = tuple[Wall | None, Wall | None]
#: What a user puts at those faces.
Pair = tuple[Wall | str | None, Wall | str | None]


def words_of(pair: Pair) -> Walls:
    lower, upper = (each.word if isinstance(each, Wall) else each for each in pair)
    return lower, upper


def conditions_of(pair: Pair) -> Conditions:
    """A wall that only absorbs or reflects is no more than its word."""
    plain = Wall(value=0), Wall(flux=0)
    lower, upper = (w if isinstance(w, Wall) and w not in plain else None for w in pair)
    return lower, upper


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


def checked_pair(value: Any) -> Pair:
    """What stands at the two faces of an axis, from one wall or from two."""
    pair = (value, value) if value is None or isinstance(value, str | Wall) else value
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise ValueError(
            f"an axis takes one kind of wall, or a pair for its lower and upper face, got {value!r}"
        )
    for wall in pair:
        if not (wall is None or isinstance(wall, Wall)):
            checks.one_of(wall, WALLS, "wall")
    return pair[0], pair[1]


def checked_walls(walls: Any, ndim: int, index: Callable[[Any], int]) -> list[Pair]:
    """Each axis's pair, from one wall or from a mapping whose keys `index` reads."""
    if walls is None or isinstance(walls, str | Wall):
        return [checked_pair(walls)] * ndim
    if not isinstance(walls, Mapping):
        raise TypeError(
            "walls must be one wall for every face, or a mapping from an axis to a wall or a pair, "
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
