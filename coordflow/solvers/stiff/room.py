"""Give the solution room: a box and a bandwidth that change only when they have to."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from coordflow.fields.axes import Axis, FourierAxis
from coordflow.fields.resolution import Profile

# The share of an axis next to each face, and of its modes at the top, that has to stay empty.
_FACE, _TOP = 0.05, 0.1
# A crowded zone grows by a factor between these: less would soon be crowded again, and more would
# trust an extrapolation too far.
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 2.0
# The two faces are glued, so one is crowded in its own right only with this share of the other's.
_OWN_SHARE = 0.25
# A fitted axis has this many times the room and the bandwidth that the solution needs.
_MARGIN = 1.18
# An axis is fitted anew once it has this many times the points, so that it comes to rest.
_ROOMY = 1.3
# Room is made ahead of a solution that spreads, but by no more than this factor.
_MOST_AHEAD = 1.8
_FEWEST_POINTS = 9


class Extent(NamedTuple):
    """An interval and a bandwidth."""

    lower: float
    upper: float
    band: float

    @classmethod
    def of(cls, axis: Axis) -> Extent:
        return cls(axis.lower, axis.upper, axis.bandwidth)

    def covering(self, other: Extent) -> Extent:
        return Extent(
            min(self.lower, other.lower), max(self.upper, other.upper), max(self.band, other.band)
        )

    def holds(self, other: Extent) -> bool:
        return self.covering(other) == self

    @property
    def points(self) -> int:
        """The odd number of points of an axis with this extent."""
        waves = (self.upper - self.lower) * self.band / (2 * math.pi)
        return max(2 * math.ceil(waves - 0.5 - 1e-9) + 1, _FEWEST_POINTS)

    def axis(self, like: Axis) -> FourierAxis:
        """The axis with this extent. A periodic one keeps its period."""
        own = self._replace(lower=like.lower, upper=like.upper) if like.periodic else self
        return FourierAxis(own.lower, own.upper, own.points, like.periodic)


class Levels(NamedTuple):
    """The shares of the norm that may lie next to a face, and in the top modes."""

    face: float
    top: float


class Crowding(NamedTuple):
    """The shares of the norm next to the lower and the upper face, and in the top modes."""

    low: float
    high: float
    top: float

    @classmethod
    def of(cls, profile: Profile) -> Crowding:
        n, modes = profile.axis.size, profile.modes
        cells = 0 if profile.axis.periodic else math.ceil(_FACE * n)
        top = modes[-max(2, round(_TOP * len(modes))) :]
        zones = profile.nodes[:cells], profile.nodes[n - cells :], top
        return cls(*(math.sqrt(zone.sum()) for zone in zones))


def _growth(share: float, level: float, power: float) -> float:
    """The factor by which a tail like ``exp(-r**power)`` must be followed to fall below `level`."""
    factor = (math.log(level / 3) / math.log(min(share, 0.5))) ** (1 / power)
    return min(max(factor, _LEAST_GROWTH), _MOST_GROWTH)


def relieved(profile: Profile, crowding: Crowding, levels: Levels) -> Extent:
    """The axis's extent, grown where it is crowded.

    A cut at a face rings in the top modes, and a cut in the modes rings at the faces, each more
    weakly than in its own zone. So the fuller zone is the one that grows.
    """
    (lower, upper, band), (low, high, top) = Extent.of(profile.axis), crowding
    face = max(low, high)
    if top > levels.top and top > _OWN_SHARE * face:
        band *= _growth(top, levels.top, 1.5)
    elif top > face > levels.face:
        band *= _growth(top, levels.face, 1.5)
    if face > max(levels.face, top):
        centre, least = profile.moments()[0], max(levels.face, _OWN_SHARE * face)
        if low > least:
            lower -= max(centre - lower, profile.axis.length / 2) * (
                _growth(low, levels.face, 2) - 1
            )
        if high > least:
            upper += max(upper - centre, profile.axis.length / 2) * (
                _growth(high, levels.face, 2) - 1
            )
    return Extent(lower, upper, band)


def needed(profile: Profile, levels: Levels) -> Extent:
    """The extent outside which the solution is below the levels."""
    return Extent(*profile.support(levels.face), profile.band(min(levels)))


def foreseen(before: Extent, now: Extent, ratio: float) -> Extent:
    """What a step `ratio` times as long will need, if the last went from `before` to `now`."""
    most = (_MOST_AHEAD - 1) * (now.upper - now.lower) / 2
    down, up = np.clip(
        ratio * np.array([before.lower - now.lower, now.upper - before.upper]), 0, most
    )
    finer = np.clip((now.band / before.band) ** ratio, 1, _MOST_AHEAD**0.5)
    return Extent(now.lower - down, now.upper + up, now.band * finer)


def padded(extent: Extent, margin: float = _MARGIN) -> Extent:
    spare = (margin - 1) * (extent.upper - extent.lower) / 2
    return Extent(extent.lower - spare, extent.upper + spare, extent.band * margin)


def fitted(axis: Axis, wanted: Extent, tight: Extent) -> Axis:
    """The axis itself if it holds `tight` and is not much larger than `wanted`, else one for that."""
    own, new = Extent.of(axis), wanted.axis(axis)
    if axis.periodic:
        tight = own._replace(band=tight.band)
    fits = isinstance(axis, FourierAxis) and own.holds(tight) and axis.size <= _ROOMY * new.size
    return axis if fits else new
