"""Move the frame with the Gaussian that stands in for the solution, while that pays.

Under a velocity with the slope J and a diffusion D, a Gaussian keeps its variances Λ in a frame
that follows ``gamma' = J gamma + D gamma⁻ᵀ Λ⁻¹``. What is left for the step is then only the
solution's departure from a Gaussian, and the equation's from an affine one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form, Stage, Term
from coordflow.fields import FTTField
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.walls import folded
from coordflow.integrate.path import cardinal
from coordflow.kernels import radau
from coordflow.kernels.linalg import Array, length, unfolded
from coordflow.kernels.radau import Complex, Tableau
from coordflow.ridge.frame import Frame

# A moving frame needs an operator for every stage, so it must take over this many times the change
# that it leaves; or the second many, where the ranks would soar without it.
_GAIN, _NEEDED_GAIN = 10, 1
# In few dimensions a step in a fixed frame is cheap, so the frame moves only to keep a Gaussian at
# rank 1, or to spare the box a journey of this many widths.
FAR, _FEW = 30, 3
# A Gaussian that has less than this many times tol still to change has come to rest.
_WORTH = 10
# The equation is fitted along the frame's path at most this often, and no more once the fit changes
# the path by less than this many widths.
_FITS, _NEAR = 4, 0.01
# The path is solved for to this share of its allowed error.
_SOLVED = 0.01
# A step in a frame at rest lets the Gaussian change by at least this many widths.
_CRAWL = 0.5


@cache
def _cloud(ndim: int) -> Array:
    """Points in opposite pairs, with the mean and the covariance of a standard Gaussian."""
    half = np.linalg.qr(np.random.default_rng(0).normal(size=(2 * ndim + 6, ndim)))[0]
    return np.vstack([half, -half]) * len(half) ** 0.5


def is_gaussian(field: FTTField, error: float) -> bool:
    """Whether a field is a product of Gaussians along its axes, to this relative error."""
    form = field.schmidt
    if not form.norm or any(axis.polynomial or axis.periodic for axis in field.grid.axes):
        return False
    misfits = []
    for k, profile in enumerate(field.profiles):
        (mean, spread), axis = profile.moments(), profile.axis
        bell = np.exp(-(((axis.nodes - mean) / (2 * spread or 1.0)) ** 2)) * axis.metric**0.5
        bell, columns = bell / length(bell), unfolded(form.centre(k), 1) / form.norm
        misfits.append(length(columns - np.outer(bell, bell @ columns)))
    return math.hypot(*misfits) < error


class Pace(NamedTuple):
    """Rates, in widths of the solution for a unit of time."""

    #: How fast the Gaussian changes, the velocity's part in that, and how fast it is bent.
    change: float
    travel: float
    bending: float
    #: The slowest rate at which the change dies out, or 0.
    decay: float


class Closure:
    """The Gaussian with the centre and the widths of a field. Unless it `shears`, it keeps the
    directions of the frame's axes. Axes with walls stay as they are.
    """

    def __init__(self, field: FTTField, frame: Frame, shears: bool = True) -> None:
        self.shears = shears
        #: The estimated error of the last path, in the least width that it passes.
        self.error = 0.0
        self.centre, spreads = np.array([p.moments() for p in field.profiles]).T
        self.widths, self.cloud = 2**0.5 * spreads, _cloud(field.ndim)
        self.free = np.array([not axis.polynomial for axis in field.grid.axes])
        if not self.free.all():
            places = folded(self.centre + self.widths * self.cloud, field.grid.axes)
            self.cloud = np.where(self.free, self.cloud, places)
            self.centre, self.widths = self.centre * self.free, np.where(self.free, self.widths, 1)
        #: `unit` takes the standard Gaussian to this one, and `base` on to physical coordinates.
        self.unit, self.frame = Frame.of(np.diag(self.widths), self.centre), frame
        self.base = frame @ self.unit

    def fit(self, form: Form, place: Array, own: bool = False) -> tuple[Array, Array, float]:
        """In standard units, around the Gaussian that the map `place` gives: the velocity's affine
        part ``[J, b]``, the mean diffusion, and the size of what these leave. That is in the
        Gaussian's `own` units if asked for.
        """
        points, inverse = self.cloud @ place[:, :-1].T + place[:, -1], self.base.inverse.gamma
        at = Coefficients(form, self.base(points))
        inverse = inverse * self.free[:, None]
        velocity, diffusion = at.velocity() @ inverse.T, inverse @ at.diffusion() @ inverse.T
        slope, mean = velocity.T @ self.cloud * self.free / len(points), velocity.mean(axis=0)
        usual = diffusion.mean(axis=0)
        if not self.shears:
            slope, usual = np.diag(slope.diagonal()), np.diag(usual.diagonal())
        bends = (velocity - mean - self.cloud @ slope.T).T
        rest = length(np.linalg.solve(place[:, :-1], bends) if own else bends) / len(points) ** 0.5
        rest += length(diffusion - usual) / len(diffusion) ** 0.5
        slope = np.asarray(np.linalg.solve(place[:, :-1].T, slope.T), float).T
        affine = np.column_stack([slope, mean - slope @ place[:, -1]])
        return affine, usual, rest

    def pace(self, form: Form) -> Pace:
        affine, diffusion, bending = self.fit(form, np.eye(*self.base.matrix.shape))
        if not np.isfinite(bending):
            return Pace(0.0, 0.0, np.inf, 0.0)
        slope, speed = affine[:, :-1], length(affine[:, -1])
        # A potential shapes the solution too, and the Gaussian knows nothing of it.
        bending += float(np.nan_to_num(Coefficients(form, self.base(self.cloud)).rate().std()))
        rates = np.linalg.eigvals(slope[self.free][:, self.free])
        strain, decay = (slope + slope.T) / 2, max(-rates.real.max(), 0.0)
        return Pace(speed + length(strain + diffusion), speed + length(strain), bending, decay)

    def shortest(self, form: Form) -> float:
        """Below this step, a frame at rest would take longer ones at the same ranks, as when the
        solution's tails meet detail which the Gaussian does not.
        """
        return 0.0 if self.shears else _CRAWL / self.pace(form).change

    def _path(
        self, form: Sequence[Form], method: Tableau, span: float, atol: float
    ) -> Array | None:
        """The maps from the standard Gaussian to the one at each stage, ``(stages, d, d + 1)``."""
        d = len(self.centre)
        start = np.eye(d, d + 1)
        places = np.tile(start, (len(form), 1, 1))
        for count in range(_FITS):
            same = not count and all(each is form[0] for each in form)
            fits = [self.fit(form[0], start)] * len(form) if same else map(self.fit, form, places)
            affine, diffusion, bending = map(np.array, zip(*fits, strict=True))
            if not np.isfinite(bending).all():
                return None
            guess = places[1:].reshape(len(method.nodes), -1)
            system = _moment_equations(affine, diffusion)
            found = radau.collocate(method, system, start.ravel(), span, _SOLVED * atol, guess)
            if found is None:
                return None
            places[1:] = found.states.reshape(-1, d, d + 1)
            self.error = found.error / np.linalg.svd(places[:, :, :-1], compute_uv=False).min()
            moved = np.abs(found.states - guess).max()
            if not (np.linalg.det(places[:, :, :-1]) > 0).all():
                return None
            if moved * span * bending.max() < atol or moved < _NEAR:
                break
        return places

    def stages(
        self, form: Sequence[Form], method: Tableau, span: float, atol: float
    ) -> list[Stage] | None:
        """The equation at the start and the nodes of a step, for the solution times the frame's
        volume. None if the step is too long.

        The frame is a polynomial in time, whose exact slope enters the equation. So an error here
        leaves the step more to do, but makes no error in the solution.
        """
        try:
            if (places := self._path(form, method, span, atol)) is None:
                return None
        except np.linalg.LinAlgError:
            return None
        slopes = np.vstack([method.opening, np.linalg.inv(method.matrix)]) / span
        rates = self.base.gamma @ np.tensordot(slopes, places[1:] - places[0], 1)
        wholes = [self.base @ Frame(place.copy()) for place in places]
        frames = [self.frame, *(whole @ self.unit.inverse for whole in wholes[1:])]
        return [
            Stage(
                _carried(at, Frame(rate.copy()) @ whole.inverse, None if self.shears else frame),
                frame,
            )
            for at, rate, whole, frame in zip(form, rates, wholes, frames, strict=True)
        ]


def between(
    stages: Sequence[Stage], method: Tableau, span: float, shears: bool, form: Form, share: float
) -> Stage:
    """The stage at any share of a step in a moving frame, at which the equation is this `form`."""
    series = np.tensordot(cardinal([0.0, *method.nodes]), [s.frame.matrix for s in stages], 1)
    matrix, rate = (
        np.asarray(legendre.legval(2 * share - 1, legendre.legder(series, n, 2 / span)))
        for n in (0, 1)
    )
    frame = Frame(matrix, stages[0].frame.exponent)
    return Stage(_carried(form, Frame(rate) @ frame.inverse, None if shears else frame), frame)


def _moment_equations(affine: Array, diffusion: Array) -> radau.System:
    """The equations of the maps, given the velocity and the diffusion at each stage."""
    d = affine.shape[1]

    def slopes(states: Array, stages: slice = slice(1, None)) -> Array:
        maps = states.reshape(-1, d, d + 1)
        result = affine[stages, :, :-1] @ maps
        result[:, :, -1] += affine[stages, :, -1]
        result[:, :, :-1] += diffusion[stages] @ np.linalg.inv(maps[:, :, :-1]).transpose(0, 2, 1)
        return result.reshape(states.shape)

    def resolvents(factors: Complex) -> Callable[[Complex], Complex]:
        jacobian = affine[0, :, :-1] - diffusion[0]
        inverses = np.linalg.inv(np.eye(d) - np.multiply.outer(factors, jacobian))
        return lambda rows: (inverses @ rows.reshape(-1, d, d + 1)).reshape(rows.shape)

    return radau.System(slopes, slopes(np.eye(d, d + 1).ravel(), slice(1)), resolvents)


def _carried(form: Form, velocity: Frame, kept: Frame | None) -> Form:
    """The terms plus the divergence of u times an affine velocity. If that is along the axes of a
    frame that is `kept`, so are the new terms.
    """
    linear, d = dict(form.linear), len(velocity.matrix)
    columns, weights = velocity.gamma.T, [Node("x", (j,)) for j in range(d)]
    if kept is not None:
        rows = kept.inverse.gamma
        columns = (kept.gamma * (rows @ velocity.gamma @ kept.gamma).diagonal()).T
        weights = [ex.linear(row) for row in rows]
    for column, weight in zip([*columns, velocity.shift], [*weights, ex.ONE], strict=True):
        term = Term((tuple(column.tolist()),), weight)
        linear[term] = linear.get(term, 0.0) + 1.0
    return form._replace(linear=linear)


def pays(pace: Pace, ndim: int, span: float, tol: float, needed: bool) -> bool:
    """Whether the frame should move, in a run of length `span`, given whether the ranks have
    `needed` that.
    """
    horizon = 1 / max(1 / span, pace.decay, pace.bending)
    if not pace.change > (_NEEDED_GAIN if needed else _GAIN) * pace.bending:
        return False
    if ndim > _FEW or (ndim > 1 and pace.bending * horizon < tol):
        return pace.change * horizon > _WORTH * tol
    return min(pace.change, pace.travel) * horizon > FAR
