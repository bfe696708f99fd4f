"""Whether a curved frame pays, and until when: a rough run of the frame alone, before any step."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from coordflow.adapt.frame import bending
from coordflow.adapt.frame.bending import Equation, Motion
from coordflow.equations.pullback import Transport
from coordflow.errors import NotFiniteError
from coordflow.kernels import hermite
from coordflow.kernels.covariance import propagated
from coordflow.kernels.linalg import Array, length
from coordflow.ridge.curved.spine import Shape, Spine, fit
from coordflow.ridge.curved.tube import Tube
from coordflow.ridge.frame import FEW_AXES
from coordflow.ridge.statistics import Conditionals
from coordflow.ridge.tensor import RidgeTensor

# The run is looked at so many times, to this share of the frame's widths.
LOOKS, _ROUGHLY = 8, 0.03
# The linear theory may take so many evaluations, and the frame so many.
_GLANCE, _WORK = 1000, 2000
# A density has forgotten its start once that makes up this share of its width.
_FORGOTTEN = 0.1
#: A frame is as good as straight if its density's tails are so many widths off a linear one's axes.
STRAIGHT = 0.3
# Noise is weak if the drift's bending feeds back on itself by less than the first of these. From
# the second on, the linear theory says nothing more.
_WEAK, _BLURRING = 0.05, 0.3
# A density is unlike a Gaussian if a Hermite moment of degree 3 or 4 is above this.
_UNLIKE = 0.25
# An axis that causes no bend counts as this many times thinner, so that no spine runs along it.
# Slopes that differ by the second share are the same.
_PASSIVE, _ROUNDOFF = 30.0, 1e-6
# A frame moves with at least this degree, so that its highest terms tell whether that is enough.
_DEGREE = 4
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
    #: Whether it becomes a tube.
    thin: bool


class Start(NamedTuple):
    """A density as weighted ``(m, d)`` points."""

    points: Array
    weights: Array

    @classmethod
    def of(cls, u: RidgeTensor) -> Start:
        """Those of a Gaussian's rule, each moved to the same quantiles of the density."""
        nodes, weights = hermite.cubature(u.ndim, 9 if u.ndim <= FEW_AXES else 5)
        own = u.unbent
        return cls(u.bent(own.frame(Conditionals(own.field)(ndtr(nodes))))[0], weights)

    def is_centred(self, spine: Spine) -> bool:
        """Whether this frame was made for it, and not for a density that it has come from."""
        values = hermite.values(spine.preimage(self.points), 2)[1:]
        return bool(np.abs(self.weights @ values).max() < _UNLIKE / 2)

    def is_gaussian(self, spine: Spine) -> bool:
        """Whether it is one lump in this frame, as the frame's motion takes it to be."""
        values = hermite.values(spine.preimage(self.points), 4)[3:]
        return bool(np.abs(self.weights @ values).max() < _UNLIKE)


class _Bending(NamedTuple):
    """What the drift's nonlinear part does to a Gaussian in the flow's own `time`."""

    #: ``(m, d)``: how far it moves some points.
    moves: Array
    #: About the share of its width by which the density moves along the axes that cause the bend.
    feedback: float
    time: float


def _bending(transport: Transport, mean: Array, edges: Array, longest: float) -> _Bending:
    """For the Gaussian with these `edges`, in at most the `longest` time."""
    design = _design(len(mean))
    drift = transport(points := mean + design[:, 1:] @ edges.T)[1]
    fitted = np.linalg.lstsq(design, drift, rcond=None)[0]
    slope = fitted[1:].T @ np.linalg.pinv(edges)
    time = 1 / max(np.abs(np.linalg.eigvals(slope)).max(), 1 / longest)
    moves = time * (drift - design @ fitted)
    carried = moves + time / 2 * moves @ slope.T
    changes = time * (transport(points + carried)[1] - drift - carried @ slope.T)
    sizes = moves.std(axis=0) + _ROUGHLY * np.linalg.norm(edges, axis=1)
    return _Bending(moves, float((changes.std(axis=0) / sizes).max() / 2), time)


@cache
def _design(ndim: int) -> Array:
    half = np.random.default_rng(0).standard_normal((16 + 2 * ndim, ndim))
    return np.column_stack([np.ones(2 * len(half)), np.vstack([half, -half])])


def _root(covariance: Array) -> Array:
    """A square root, which keeps the digits of axes in small units."""
    units = np.sqrt(covariance.diagonal()).clip(1e-150)
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    return np.asarray(units[:, None] * vectors * values.clip(1e-14) ** 0.5)


def is_weak(transport: Transport, mean: Array, covariance: Array, span: float) -> bool:
    """Whether the drift is nearly linear over the distance that the noise covers in the flow's own
    time. If not, noise blurs any bend, and no Gaussian describes the density.
    """
    widths = np.sqrt(covariance.diagonal())
    slope = bending.drift_slope(transport, mean, np.diag(widths))[1] / widths
    time = 1 / max(np.abs(np.linalg.eigvals(slope)).max(), 1 / span)
    spread = propagated(_FORGOTTEN**2 * covariance, slope, transport(mean[None])[0][0], time)
    return _bending(transport, mean, _root(spread), span).feedback <= _WEAK


def _passive(transport: Transport, mean: Array, units: Array) -> Array:
    """Which axes neither enter the drift's nonlinear part, nor drive any that do."""
    points = mean + units * _design(len(mean))[:2, 1:]
    first, second = (bending.drift_slope(transport, x, np.diag(units))[1] for x in points)
    least = _ROUNDOFF * np.abs(first).max(axis=1, keepdims=True)
    active = (np.abs(first - second) > least).any(axis=0)
    for _ in units:
        active |= (np.abs(first) > least)[active].any(axis=0)
    return np.asarray(~active)


class Glance(NamedTuple):
    """What the flow around the mean does to a Gaussian."""

    #: Axes for the start, in the order in which they will have been stretched. Each physical axis
    #: counts in the largest width that it reaches, so that units do not matter.
    axes: Array
    #: About the largest gain of a curved frame.
    gain: float
    #: How many of its own widths the density travels.
    journey: float


def glance(
    equation: Equation,
    mean: Array,
    covariance: Array,
    times: tuple[float, float],
    looks: int = LOOKS,
) -> Glance:
    """Follow the linear theory in at least so many `looks`, for as long as it holds and the density
    recalls its start.
    """
    from scipy.integrate import RK45

    (time, end), d, first = times, len(mean), _root(covariance)

    def slope(time: float, numbers: Array) -> Array:
        drift, along = bending.drift_slope(equation(time), numbers[:d], np.diag(units))
        return np.append(drift, along / units @ numbers[d:].reshape(d, d))

    units, stretched, own = np.linalg.norm(first, axis=1), first, end - time
    step, work, journey, across = own / looks, 0, 0.0, 0.0
    while time < end and work < _GLANCE:
        atol = _ROUGHLY**2 * np.append(units, np.outer(units, 1 / units))
        options = {"atol": atol, "rtol": 1e-6, "first_step": min(step, end - time)}
        (solver := RK45(slope, time, np.append(mean, np.eye(d)), end, **options)).step()
        journey += length(np.linalg.solve(_root(covariance), solver.y[:d] - mean))
        mean, passage, transport = solver.y[:d], solver.y[d:].reshape(d, d), equation(solver.t)
        noise = (solver.t - time) * transport(mean[None])[0][0]
        covariance, stretched = (
            passage @ (covariance + noise) @ passage.T + noise,
            passage @ stretched,
        )
        time, step, work = (
            solver.t,
            min(solver.h_abs, (end - times[0]) / looks),
            work + solver.nfev,
        )
        moves, feedback, own = _bending(transport, mean, edges := _root(covariance), own)
        widths = np.linalg.norm(edges, axis=1)
        if feedback > _BLURRING:
            break
        across = max(across, np.linalg.solve(edges, moves.T).var(axis=1).sum())
        units = np.fmax(units, widths)
        if length(np.linalg.solve(edges, stretched)) < _FORGOTTEN:
            break
    units = units * np.where(_passive(equation(time), mean, units), _PASSIVE, 1.0)
    order = np.linalg.svd(stretched / units[:, None])[2].T
    axes = units[:, None] * np.linalg.qr(first @ order / units[:, None])[0]
    return Glance(axes, math.log1p(across) / 2, journey)


def _looks(
    equation: Equation, spine: Spine, times: tuple[float, float], tol: float
) -> Iterator[tuple[float, Spine]]:
    """The frame at some times, for as long as it holds."""
    steps = Motion(equation, _ROUGHLY).steps(
        spine, *times, (times[1] - times[0]) / LOOKS, _WORK, tol
    )
    with suppress(NotFiniteError):
        yield from takewhile(lambda look: not bending.why_lost(look[1]), steps)


def _astray(
    equation: Equation, start: Spine, looks: list[tuple[float, Spine]], time: float, tol: float
) -> float:
    """When rare paths that weigh on a variance leave the frame, as over a barrier."""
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
        places = np.nan_to_num(spine.preimage(points)).clip(-3.5 * _HEAT**0.5, 3.5 * _HEAT**0.5)
        gaps = np.abs(points - spine(places)) / np.linalg.norm(spine.tangent.gamma, axis=1)
        gaps = np.sort(gaps.max(axis=1))[::-1]
        # What a share of these paths does, the true ones do with about this chance.
        chances = (np.arange(1, _PATHS + 1) / _PATHS) ** _HEAT
        if not ((gaps < _ASTRAY) | (chances * gaps**2 < tol)).all():
            return time
        time = end
    return math.inf


def plan(equation: Equation, spine: Spine, times: tuple[float, float], tol: float) -> Plan:
    """What becomes of this frame. It ends once it stays as good as straight, or where a linear
    frame takes over most easily before it would fold or lose rare mass.
    """
    spine = spine.raised(_DEGREE) if spine.shape.degree < _DEGREE else spine
    looks = list(_looks(equation, spine, times, tol))
    moments = np.array([times[0], *(time for time, _ in looks)])
    gains = np.array([spine.gain, *(each.gain for _, each in looks)])
    bent = int(max(np.flatnonzero(gains > gain_of(STRAIGHT, tol)), default=0)) + 1
    held = moments[: bent + 1] <= _astray(equation, spine, looks[:bent], times[0], tol)
    moments, gains = moments[: held.sum()], gains[: held.sum()]
    thin = any(isinstance(each, Tube) for _, each in looks)
    if moments[-1] >= times[1] and bent >= len(moments):
        return Plan(spine, math.inf, gains.max(), thin)
    benefits = np.maximum.accumulate(gains) - gains
    last = len(gains) - 1 - int(benefits[::-1].argmax())
    return Plan(spine, float(moments[last]), benefits[last], thin)


def best_plan(
    equation: Equation, start: Start, axes: Array, times: tuple[float, float], tol: float
) -> Plan:
    """With one bent coordinate, or with two if that gains more."""
    plans = [plan(equation, fit(*start, axes, Shape(1, 2))[0], times, tol)]
    if len(axes) > 2 and not (plans[0].thin and plans[0].until == math.inf):
        plans.append(plan(equation, fit(*start, axes, Shape(2, 2))[0], times, tol))
    best = max(plans, key=lambda p: (p.benefit / _SECOND**p.start.shape.bent, p.until))
    return best if start.is_gaussian(best.start) else best._replace(benefit=0.0)
