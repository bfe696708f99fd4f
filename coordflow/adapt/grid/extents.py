"""Give the solution room: a box and a bandwidth that change only when they have to."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from coordflow.fields.axes import Axis, FourierAxis
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.resolution import Profile
from coordflow.kernels.linalg import Array

# The share of an axis next to each face, and of its modes at the top, that has to stay empty.
_FACE, _TOP = 0.04, 0.1
# A step is taken again only if a zone holds this many times its level, of which a small part lies
# beyond the grid. Then every zone above its level grows.
_OVERFLOW = 5
# A crowded zone grows by a factor between these: less would soon be crowded again, and more would
# trust an extrapolation too far.
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 2.0
#: The faces are glued, so one is crowded in its own right only with this share of the other's.
OWN_SHARE = 0.25
# Besides the zones, a fitted axis has this many nodes at each face, and in its modes, to spare.
_SPARE = 1.0
# An axis is fitted anew once it has this many times the points, so that it comes to rest.
_ROOMY = 1.2
# Room is made ahead of a solution that spreads, but by no more than this factor.
_MOST_AHEAD = 2.0
# A Gaussian's tail at the square of a level moves this many times as far,
_FURTHER = 2**0.5
# and as a solution settles, its change grows only with this power of the time.
_SLOWING = 0.65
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

    def on(self, axis: Axis) -> Extent:
        """The extent with the axis's period or walls."""
        fixed = [axis.periodic or wall for wall in axis.walls]
        return Extent(
            axis.lower if fixed[0] else self.lower,
            axis.upper if fixed[1] else self.upper,
            self.band,
        )

    def axis(self, like: Axis, seen: Profile | None = None) -> Axis:
        """The axis with this extent, and with the period, the walls or the elements of another.

        If a solution was `seen` on that, only the elements that it crowds get a higher degree.
        """
        own = self.on(like)
        if isinstance(like, PolynomialAxis):
            factors = np.full(len(like.counts), own.band / like.bandwidth)
            if seen is not None and len(factors) > 1 and own.band > like.bandwidth:
                tops = seen.element_tops(_TOP)
                factors[tops < OWN_SHARE * tops[like.resolving].max()] = 1.0
            counts = np.maximum(factors * like.counts, _FEWEST_POINTS)
            return like.with_counts(counts).spanning(own.lower, own.upper)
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
        axis, n, modes = profile.axis, profile.axis.size, profile.modes
        if axis.polynomial:
            near = np.abs(axis.nodes - np.array([[axis.lower], [axis.upper]])) < _FACE * axis.length
            low, high = (0.0 if w else zone @ profile.nodes for w, zone in zip(axis.walls, near))
            low, high = (0.0, 0.0) if axis.periodic else (low, high)
            # A symmetric function has every other mode only.
            return cls(low**0.5, high**0.5, modes[-max(2, round(_TOP * len(modes))) :].sum() ** 0.5)
        cells = 0 if profile.axis.periodic else max(round(_FACE * n), 1)
        top = modes[-max(1 + profile.axis.periodic, round(_TOP * len(modes))) :]
        # The first node lies on both faces.
        zones = (
            profile.nodes[: cells + bool(cells)],
            np.roll(profile.nodes, -1)[n - cells - bool(cells) :],
            top,
        )
        return cls(*(math.sqrt(zone.sum()) for zone in zones))

    def overflows(self, levels: Levels) -> bool:
        return (
            max(self.low / levels.face, self.high / levels.face, self.top / levels.top) > _OVERFLOW
        )


def _growth(share: float, level: float, power: float) -> float:
    """The factor by which a tail like ``exp(-r**power)`` must be followed to fall below `level`."""
    factor = (math.log(level) / math.log(min(share, 0.5))) ** (1 / power)
    return min(max(factor, _LEAST_GROWTH), _MOST_GROWTH)


def relieved(profile: Profile, crowding: Crowding, levels: Levels) -> Extent:
    """The axis's extent, grown where it is crowded.

    A cut at a face rings in the top modes, and a cut in the modes rings at the faces, each more
    weakly than in its own zone. So the fuller zone is the one that grows.
    """
    (lower, upper, band), (low, high, top) = Extent.of(profile.axis), crowding
    face = max(low, high)
    if top > levels.top and top > OWN_SHARE * face:
        band *= _growth(top, levels.top, 1.5)
    elif top > face > levels.face:
        band *= _growth(top, levels.face, 1.5)
    if face > max(levels.face, top):
        centre, least = profile.moments()[0], max(levels.face, OWN_SHARE * face)
        if low > least:
            lower -= max(centre - lower, profile.axis.length / 2) * (
                _growth(low, levels.face, 2) - 1
            )
        if high > least:
            upper += max(upper - centre, profile.axis.length / 2) * (
                _growth(high, levels.face, 2) - 1
            )
    return Extent(lower, upper, band)


def _reach(shares: Array, level: float) -> float:
    """The count of entries, with a fraction, after which less than `level` of the norm is left."""
    left = -np.log(np.append(np.cumsum(shares[::-1])[::-1], 0.0) + (level / 10) ** 2)
    return float(np.interp(-2 * math.log(level), left, np.arange(len(left))))


def needed(profile: Profile, levels: Levels) -> Extent:
    """The extent outside which the solution is below the levels."""
    axis = profile.axis
    if not isinstance(axis, FourierAxis):
        return Extent(*profile.support(levels.face), profile.band(min(levels)))
    down, up = (_reach(profile.nodes[::way], levels.face) for way in (-1, 1))
    cell, modes = axis.length / axis.size, _reach(profile.modes, min(levels))
    lower, upper = axis.upper - (down + 0.5) * cell, axis.lower + (up - 0.5) * cell
    return Extent(lower, upper, max(modes - 0.5, 0.5) * 2 * math.pi / axis.length)


def _above_noise(profile: Profile, levels: Levels, noise: float) -> Extent:
    """As `needed`, but what is below the `noise` is taken to fall at least exponentially.

    A floor of noise would hold on to a box that the solution has left, where the flow is fastest.
    """
    need, centre = needed(profile, levels), profile.moments()[0]
    if not levels.face < noise < 1:
        return need
    seen, further = needed(profile, Levels(noise, noise)), math.log(levels.face) / math.log(noise)
    return Extent(
        max(need.lower, centre + further * (seen.lower - centre)),
        min(need.upper, centre + further * (seen.upper - centre)),
        min(need.band, further * seen.band),
    )


def foreseen(
    before: Profile, now: Profile, levels: Levels, ratio: float, noise: float = 0.0
) -> Extent:
    """What is needed for `ratio` times the time that it took from `before` to `now`.

    The trend is read at the root of the levels, clear of noise.
    """
    clear = Levels(*(level**0.5 for level in levels))
    first, second = needed(before, clear), needed(now, clear)
    need = _above_noise(now, levels, noise)
    trend = np.array(
        [first.lower - second.lower, second.upper - first.upper, second.band - first.band]
    )
    sizes = np.array([(need.upper - need.lower) / 2] * 2 + [need.band])
    ahead = _FURTHER * min(ratio, ratio**_SLOWING) * trend
    down, up, finer = np.clip(ahead, 0, (_MOST_AHEAD - 1) * sizes)
    return Extent(need.lower - down, need.upper + up, need.band + finer)


def wavenumber(profile: Profile) -> float:
    """The root mean square wavenumber along a Fourier axis. Between walls, none is below that of
    the longest wave.
    """
    if profile.axis.polynomial:
        return max(profile.steepness(), math.pi / 2 / profile.axis.length)
    modes = profile.modes
    return 2 * math.pi / profile.axis.length * math.sqrt(modes @ np.arange(len(modes)) ** 2)


def padded(extent: Extent) -> Extent:
    """The extent with room for the zones that stay empty."""
    length = extent.upper - extent.lower
    spare = _FACE * length + _SPARE * math.pi / extent.band
    band = (1 + _TOP) * extent.band + _SPARE * math.pi / (length + 2 * spare)
    return Extent(extent.lower - spare, extent.upper + spare, band)


def fitted(axis: Axis, wanted: Extent, tight: Extent, degrees: Array | None = None) -> Axis:
    """The axis if it holds `tight` and is not much larger than `wanted`, else one for that. If it
    has several elements, they go by the `degrees` that each needs.
    """
    own, new = Extent.of(axis), wanted.axis(axis)
    if isinstance(axis, PolynomialAxis) and degrees is not None and len(degrees) > 1:
        counts = np.maximum((1 + 2 * _TOP) * degrees + 2 * _SPARE, _FEWEST_POINTS)
        new = axis.with_counts(counts).spanning(wanted.lower, wanted.upper)
        tight = tight._replace(band=0.0)
    if axis.polynomial:
        roomy = axis.size > _ROOMY * new.size or axis.length > _ROOMY * new.length
    else:
        roomy = axis.size > _ROOMY * new.size or not isinstance(axis, FourierAxis)
    return axis if own.holds(tight.on(axis)) and not roomy else new
