"""Move the frame with the Gaussian that stands in for the solution, while that pays.

Under a velocity with the slope J and a diffusion D, a Gaussian keeps its variances Λ in a frame
that follows ``gamma' = J gamma + D gamma⁻ᵀ Λ⁻¹``. What is left for the step is then only the
solution's departure from a Gaussian, and the equation's from an affine one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from coordflow.fields import FTTField
from coordflow.fields import expressions as ex
from coordflow.fields.access import profiles_of
from coordflow.fields.expressions import Node
from coordflow.galerkin.coefficients import Coefficients
from coordflow.galerkin.discrete import Stage
from coordflow.galerkin.terms import Term, Terms
from coordflow.kernels import radau
from coordflow.kernels.linalg import Array, length
from coordflow.kernels.radau import Complex, Tableau
from coordflow.ridge.frame import Frame

# A moving frame needs an operator for every stage, so it must take over this many times the change
# that it leaves.
_GAIN = 10
# On one axis there is no rank to gain, and fixed steps are cheap unless there are this many widths
# to go.
_FAR = 30


@cache
def _cloud(ndim: int) -> Array:
    """Points in opposite pairs, with the mean and the covariance of a standard Gaussian."""
    half = np.linalg.qr(np.random.default_rng(0).normal(size=(2 * ndim + 6, ndim)))[0]
    return np.vstack([half, -half]) * len(half) ** 0.5


class Pace(NamedTuple):
    """Rates, in widths of the solution for a unit of time."""

    #: How fast the Gaussian changes, and how fast the rest of the equation bends it.
    change: float
    bending: float
    #: The slowest rate at which the change dies out, or 0.
    decay: float
    diffusion: float


class Closure:
    """The Gaussian with the centre and the widths of a field."""

    def __init__(self, field: FTTField) -> None:
        self.centre, spreads = np.array([p.moments() for p in profiles_of(field)]).T
        self.widths, self.cloud = 2**0.5 * spreads, _cloud(field.ndim)
        #: Takes the standard Gaussian to this one.
        self.unit = Frame.of(np.diag(self.widths), self.centre)

    def _fit(self, terms: Terms, whitened: Frame) -> tuple[Array, Array, Array]:
        """In standard units: the velocity's affine part ``[J, mean]``, its rest, and D."""
        at, inverse = Coefficients(terms, whitened(self.cloud)), whitened.inverse.gamma
        velocity = at.velocity() @ inverse.T
        slope, mean = velocity.T @ self.cloud / len(self.cloud), velocity.mean(axis=0)
        rest = velocity - mean - self.cloud @ slope.T
        return np.column_stack([slope, mean]), rest, inverse @ at.diffusion() @ inverse.T

    def pace(self, terms: Terms, frame: Frame) -> Pace:
        affine, rest, diffusion = self._fit(terms, frame @ self.unit)
        if not np.isfinite(length(rest) + length(diffusion)):
            return Pace(0.0, np.inf, 0.0, 0.0)
        slope, mean = affine[:, :-1], diffusion.mean(axis=0)
        change = length(affine[:, -1]) + length((slope + slope.T) / 2 + mean)
        bending = (length(rest) + length(diffusion - mean)) / len(rest) ** 0.5
        decay = max(-np.linalg.eigvals(slope).real.max(), 0.0)
        return Pace(change, bending, decay, float(np.diag(mean).max()))

    def stages(
        self, terms: Sequence[Terms], frame: Frame, method: Tableau, span: float, atol: float
    ) -> list[Stage] | None:
        """The equation at the start and the nodes of a step, for the solution times the frame's
        volume. None if the step is too long.

        The frame is a polynomial in time, whose exact slope enters the equation. So an error here
        leaves the step more to do, but makes no error in the solution.
        """
        base, d = frame @ self.unit, len(self.centre)

        def slope(at: Terms, relative: Array) -> Array:
            relative = relative.reshape(d, d + 1)
            affine, _, diffusion = self._fit(at, base @ Frame(relative.copy()))
            affine[:, :-1] += diffusion.mean(axis=0)
            return (relative[:, :-1] @ affine).ravel()

        def resolvents(factors: Complex) -> Callable[[Complex], Complex]:
            affine, _, diffusion = self._fit(terms[0], base)
            jacobian = affine[:, :-1] - diffusion.mean(axis=0)
            inverses = np.linalg.inv(np.eye(d) - np.multiply.outer(factors, jacobian))
            return lambda rows: (inverses @ rows.reshape(-1, d, d + 1)).reshape(rows.shape)

        start = np.eye(d, d + 1).ravel()
        system = radau.System(
            lambda states: np.array([*map(slope, terms[1:], states)]),
            slope(terms[0], start),
            resolvents,
        )
        if (found := radau.collocate(method, system, start, span, atol, None)) is None:
            return None
        changes = found.states - start
        rates = (
            np.vstack([method.opening @ changes, np.linalg.solve(method.matrix, changes)]) / span
        )
        places = np.vstack([start, found.states]).reshape(-1, d, d + 1)
        if not (np.linalg.det(places[:, :, :-1]) > 0).all():
            return None
        wholes = [base @ Frame(place.copy()) for place in places]
        frames = [frame, *(whole @ self.unit.inverse for whole in wholes[1:])]
        return [
            Stage(_carried(at, Frame(base.gamma @ rate.reshape(d, -1)) @ whole.inverse), moved)
            for at, rate, whole, moved in zip(terms, rates, wholes, frames, strict=True)
        ]


def _carried(terms: Terms, velocity: Frame) -> Terms:
    """The terms plus the divergence of u times an affine velocity."""
    linear, d = dict(terms.linear), len(velocity.matrix)
    weights = [*(Node("x", (j,)) for j in range(d)), ex.ONE]
    for column, weight in zip(velocity.matrix.T, weights, strict=True):
        term = Term((tuple(column.tolist()),), weight)
        linear[term] = linear.get(term, 0.0) + 1.0
    return terms._replace(linear=linear)


def pays(pace: Pace, ndim: int, span: float, tol: float) -> bool:
    """Whether the frame should move, in a run of length `span`."""
    ahead = pace.change * min(span, 1 / pace.decay if pace.decay else span)
    return pace.change > _GAIN * pace.bending and ahead > (_FAR if ndim == 1 else _GAIN * tol)
