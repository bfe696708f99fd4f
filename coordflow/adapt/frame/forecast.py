"""Whether a curved frame pays, and until when: a rough run of the frame alone, before any step."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from coordflow.adapt.frame import bending
from coordflow.adapt.frame.bending import Equation, Motion
from coordflow.errors import NotFiniteError
from coordflow.kernels import hermite
from coordflow.kernels.linalg import Array, r_factor
from coordflow.ridge.curved.spine import Shape, Spine, fit
from coordflow.ridge.frame import FEW_AXES
from coordflow.ridge.statistics import Conditionals
from coordflow.ridge.tensor import RidgeTensor

# The run is looked at so many times, to this share of the frame's widths.
_LOOKS, _ROUGHLY = 8, 0.03
# A first look, with a parabola for a spine, may take so many evaluations, and the second so many.
_GLANCE, _WORK = 400, 3000
# A density has forgotten its start once diffusion has crossed it so many times.
_MIXED = 10.0
#: A frame is as good as straight if its density's tails are so many widths off a linear one's axes.
STRAIGHT = 0.3
# A density is unlike a Gaussian if a Hermite moment of degree 3 or 4 is above this.
_UNLIKE = 0.25
# A second bent coordinate has to raise the gain by this factor.
_SECOND = 1.1
# So many noisy paths check a plan. Their noise is stronger by this factor, so that they show
# chances down to about 1e-7, and they are lost once they are so many deviations from the frame.
_PATHS, _HEAT, _ASTRAY = 256, 3.0, 5.0


def gain_of(widths: float, tol: float) -> float:
    """The gain of a parabola that is so many widths off its axis where its density falls to tol."""
    return math.log1p((widths / math.log(tol)) ** 2 / 2) / 2


class Plan(NamedTuple):
    """A curved frame from the `start` on, `until` it is to be straightened."""

    start: Spine
    until: float
    #: By how much its largest gain exceeds that which a linear frame has to take over.
    benefit: float


class Start(NamedTuple):
    """A density as weighted ``(m, d)`` points."""

    points: Array
    weights: Array

    @classmethod
    def of(cls, u: RidgeTensor) -> Start:
        """Those of a Gaussian's rule, each moved to the same quantiles of the density."""
        nodes, weights = hermite.cubature(u.ndim, 9 if u.ndim <= FEW_AXES else 5)
        return cls(u.frame(Conditionals(u.field)(ndtr(nodes))), weights)

    def is_gaussian(self, spine: Spine) -> bool:
        """Whether it is one lump in this frame, as the frame's motion takes it to be."""
        values = hermite.values(spine.preimage(self.points), 4)[3:]
        return bool(np.abs(self.weights @ values).max() < _UNLIKE)


def stretched(
    equation: Equation, mean: Array, covariance: Array, times: tuple[float, float]
) -> Spine:
    """The spine of a Gaussian, with axes in the order in which the flow around its mean will have
    stretched them. Each physical axis counts in the largest width that it reaches, so that units do
    not matter.
    """
    from scipy.integrate import RK45

    d, edges = len(mean), np.asarray(np.linalg.cholesky(covariance), float)

    def slope(time: float, numbers: Array) -> Array:
        drift, along = bending.drift_slope(equation(time), numbers[:d], edges)
        return np.append(drift, along @ np.linalg.solve(edges, numbers[d:].reshape(d, d)))

    units = np.linalg.norm(edges, axis=1)
    atol = _ROUGHLY * np.append(units, units.repeat(d))
    solver = RK45(slope, times[0], np.append(mean, edges), times[1], atol=atol, rtol=1e-3)
    while solver.status == "running" and solver.nfev < _GLANCE:
        solver.step()
        units = np.fmax(units, np.linalg.norm(solver.y[d:].reshape(d, d), axis=1))
    order = np.linalg.svd(np.nan_to_num(solver.y[d:].reshape(d, d) / units[:, None]))[2].T
    axes, upper = np.linalg.qr(edges @ order / units[:, None])
    lower, shape = r_factor(upper.T).T, Shape(1, 2)
    lower, table = lower * np.sign(lower.diagonal()), np.zeros((len(shape.powers), d, d))
    table[1, :, 0], table[0, :, 1:] = lower[:, 0], lower[:, 1:]
    return Spine(shape, mean, units[:, None] * axes, table)


def _looks(
    equation: Equation, spine: Spine, times: tuple[float, float], work: float, tol: float | None
) -> Iterator[tuple[float, Spine]]:
    """The frame at some times, until it runs away. With a `tol`, its degree may rise."""
    motion, (time, end), step = (
        Motion(equation, _ROUGHLY),
        times,
        (times[1] - times[0]) / (_LOOKS if tol else 2),
    )
    with suppress(NotFiniteError):
        yield from motion.steps(spine, time, end, step, work, tol)


def glance(equation: Equation, start: Spine, times: tuple[float, float], enough: float) -> bool:
    """Whether the gain reaches `enough` before the density has mixed."""
    last, crossings = times[0], 0.0
    for time, spine in _looks(equation, start, times, _GLANCE, tol=None):
        inverse, diffusion = spine.tangent.inverse.gamma, equation(time)(spine.centre[None])[0][0]
        crossings += (time - last) * np.trace(inverse @ diffusion @ inverse.T) / len(inverse)
        if spine.gain > enough or crossings > _MIXED:
            return spine.gain > enough
        last = time
    return False


def _astray(
    equation: Equation, start: Spine, looks: list[tuple[float, Spine]], time: float
) -> float:
    """When the first rare path leaves the frame's neighbourhood, as over a barrier."""
    rng, d = np.random.default_rng(0), len(start.centre)
    points = start(_HEAT**0.5 * rng.standard_normal((_PATHS, d)).clip(-3, 3))
    for end, spine in looks:
        step = (end - time) / 4
        for now in time + step * np.arange(4):
            first, middle, last = (equation(now + step * share) for share in (0.0, 0.5, 1.0))
            diffusion, a, _ = first(points)
            b = middle(points + step / 2 * a)[1]
            c = middle(points + step / 2 * b)[1]
            values, vectors = np.linalg.eigh(np.nan_to_num(diffusion))
            kicks = np.sqrt(2 * _HEAT * step * values.clip(0)) * rng.standard_normal(points.shape)
            points = points + step / 6 * (a + 2 * b + 2 * c + last(points + step * c)[1])
            points += (vectors @ kicks[..., None])[..., 0]
        nearest = spine(spine.preimage(points).clip(-3.5 * _HEAT**0.5, 3.5 * _HEAT**0.5))
        if not (
            np.abs(points - nearest) < _ASTRAY * np.linalg.norm(spine.tangent.gamma, axis=1)
        ).all():
            return time
        time = end
    return math.inf


def plan(equation: Equation, spine: Spine, times: tuple[float, float], tol: float) -> Plan:
    """What becomes of this frame. It ends once it stays as good as straight, or where a linear
    frame takes over most easily before it would fold or lose rare mass.
    """
    every = _looks(equation, spine, times, _WORK, tol=tol)
    looks = list(takewhile(lambda look: not bending.why_lost(look[1]), every))
    moments = np.array([times[0], *(time for time, _ in looks)])
    gains = np.array([spine.gain, *(each.gain for _, each in looks)])
    bent = int(max(np.flatnonzero(gains > gain_of(STRAIGHT, tol)), default=0)) + 1
    held = moments[: bent + 1] <= _astray(equation, spine, looks[:bent], times[0])
    moments, gains = moments[: held.sum()], gains[: held.sum()]
    if moments[-1] >= times[1] and bent >= len(moments):
        return Plan(spine, math.inf, gains.max())
    benefits = np.maximum.accumulate(gains) - gains
    last = len(gains) - 1 - int(benefits[::-1].argmax())
    return Plan(spine, float(moments[last]), benefits[last])


def best_plan(
    equation: Equation, start: Start, axes: Array, times: tuple[float, float], tol: float
) -> Plan:
    """With one bent coordinate, or with two if that gains more."""
    plans = (
        plan(equation, fit(*start, axes, Shape(m, 2))[0].raised(4), times, tol)
        for m in (1, 2)[: len(axes) - 1]
    )
    best = max(plans, key=lambda p: (p.benefit / _SECOND**p.start.shape.bent, p.until))
    return best if start.is_gaussian(best.start) else best._replace(benefit=0.0)
