"""How a curved frame moves: so that a Gaussian in it keeps the moments that define the frame.

A spine is the least-squares fit of each ``z_k`` by functions φ of the earlier coordinates. So
``E[φ y_k] = 0`` and ``E[y_k²] = 1``. The density is taken to be a Gaussian in y, whose points move
with the flux, ``x' = b - D ∇log u``. Keeping those moments gives the rates of the spine's numbers,
one coordinate after the other. Its axes follow the directions that the flow stretches most.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from coordflow.equations.pullback import Transport
from coordflow.errors import NotFiniteError
from coordflow.kernels import hermite
from coordflow.kernels.linalg import Array, length
from coordflow.ridge.curved.spine import Shape, Spine
from coordflow.ridge.curved.tube import MARGIN, Tube

#: The equation at a time.
Equation = Callable[[float], Transport]

# The most that the degree of a spine rises to, and that of a tube.
_MOST_DEGREE, _MOST_IN_TUBE = 6, 19
# A tube begins with this degree, so that its beads reach to the ends of its box.
_FIRST_IN_TUBE = 9
# A spine becomes a tube if it is this share as wide, in the direction of its bends, as it is long.
_THIN = 0.15
# It rises once the highest terms are this share of a width. In a tube they must stay small out to
# the ends of its box, where they could fold it.
_VISIBLE, _VISIBLE_IN_TUBE = 0.05, 1e-3
# A spine has lost its density once those terms are so many widths.
_LOST = 1.0
# The first axis tilts against bends from this share of the spine's length on.
_TILTING = 0.005
# Up to so many axes across the spine, their fourth moments are exact.
_MOST_EXACT = 4
# Steps shrink to this share of the recent ones only before a fold.
_CRAWLING = 0.05
# The flow's slope is read over this share of the largest width.
_NUDGE = 1e-3


class _Rule:
    """Nodes y of the Gaussian, and the polynomials of a shape there."""

    def __init__(self, ndim: int, shape: Shape) -> None:
        exact = 5 if ndim - shape.bent <= _MOST_EXACT else 3
        m, powers = shape.bent, shape.powers
        self.nodes, self.weights = shape.rule(ndim, 2 * shape.degree + 1, exact)
        self.basis = hermite.products(self.nodes[:, :m], powers)
        self.slopes = [hermite.products(self.nodes[:, :m], powers, k) for k in range(m)]


_rule = cache(_Rule)


def drift_slope(transport: Transport, centre: Array, edges: Array) -> tuple[Array, Array]:
    """The drift at a point, and its derivatives along the columns of `edges`."""
    nudges = _NUDGE * edges.T
    drift = transport(centre + np.vstack([0 * centre, nudges, -nudges]))[1]
    return drift[0], np.subtract(*np.split(drift[1:], 2)).T / (2 * _NUDGE)


def rates(spine: Spine, transport: Transport) -> Spine:
    """The time derivatives of the spine's numbers."""
    (m, _), d, turning = spine.shape, len(spine.centre), spine.shape.turning
    rule, inverse, scales = _rule(d, spine.shape), np.linalg.inv(spine.axes), spine.scales
    y, z, lower = rule.nodes, spine.triangular(rule.nodes), spine.lower(rule.nodes)
    diffusion, drift, _ = transport(spine.centre + z @ spine.axes.T)
    score = y.copy()
    for k in reversed(range(d)):
        score[:, k] -= np.einsum("mj,mj->m", lower[:, k + 1 :, k], score[:, k + 1 :])
        score[:, k] /= scales[k]
    flux = drift + (diffusion @ (score @ inverse)[..., None])[..., 0]
    slope = drift_slope(transport, spine.centre, spine.axes * scales.max())[1] / scales.max()
    spin, mean = np.tril(inverse @ slope, -1), rule.weights @ flux
    # The first axis also tilts to keep y_1 linear in the material, which delays a fold.
    bends, skew = spine.table[m + 1 :, 1:, 0], (flux @ inverse[0] + z @ spin[:, 0]) * rule.weights
    damping = (_TILTING * scales[0]) ** 2 * np.eye(d - 1)
    spin[1:, 0] -= np.linalg.solve(
        bends.T @ bends + damping, bends.T @ (skew @ rule.basis)[m + 1 :]
    )
    spin -= spin.T
    moving = (flux - mean) @ inverse.T - z @ spin.T
    table, inside = np.zeros(spine.table.shape), np.zeros(y.shape)
    carried = np.zeros(rule.basis.shape)
    for k in range(d):
        left = moving[:, k] - np.einsum("mj,mj->m", lower[:, k, :k], inside[:, :k])
        first, second, earlier = (
            rule.weights * left,
            rule.weights * y[:, k] * scales[k],
            slice(m, k),
        )
        known = ~spine.shape.powers[:, k:].any(axis=1)
        table[known, k, 0] = (first @ rule.basis + second @ carried)[known]
        turned = rule.basis.T @ (
            first[:, None] * y[:, earlier] + second[:, None] * inside[:, earlier]
        )
        turned += carried.T @ (second[:, None] * y[:, earlier])
        table[:turning, k, 1 : 1 + turned.shape[1]] = turned[:turning]
        table[(1 + k, k, 0) if k < m else (0, k, 1 + k - m)] = first @ y[:, k]
        own = rule.basis @ table[:, k]
        inside[:, k] = (left - own[:, 0] - np.einsum("mr,mr->m", own[:, 1:], y[:, m:])) / scales[k]
        if k < m:
            carried += rule.slopes[k] * inside[:, k, None]
    return Spine(spine.shape, mean, spine.axes @ spin, table)


def tube_rates(tube: Tube, transport: Transport) -> Spine:
    """The same for a tube. Each of its beads moves with the flux, and so does its section, but for
    a tilt that keeps it normal to the spine. That tilt leaves the Gaussian as it is.
    """
    (beads, weights), d = tube.beads, len(tube.centre)
    rest, shares = hermite.cubature(d - 1, 3)
    y, inverse = hermite.pairs(beads[:, :1], rest), np.linalg.inv(tube.axes)
    (diffusion, drift, _), across = transport(tube(y)), tube.inverse_jacobian(y)
    score = np.einsum("ma,mad->md", y + tube.swelling(y, across), across)
    flux = drift + (diffusion @ score[..., None])[..., 0]
    fit, slopes = tube.fit, tube.slopes

    moving = (flux @ inverse.T).reshape(len(beads), len(rest), d).swapaxes(1, 2) * shares
    mean, changes, frames = moving.sum(axis=2), moving @ rest, tube.lower(beads)
    tangents, sections, turning = frames[:, :, 0], frames[:, :, 1:], slopes @ fit @ mean
    squares = (tangents**2).sum(axis=1)
    # A section that is askew comes upright at the rate at which the spine changes.
    upright = turning + tangents * np.sqrt(weights @ ((turning**2).sum(axis=1) / squares))
    tilt = np.einsum("md,mdr->mr", tangents, changes) + np.einsum("md,mdr->mr", upright, sections)
    tilt /= squares[:, None]
    # Where the sections tilt by a·r along the spine, they have to shift by a' - s a across it.
    mean -= np.einsum("mdr,mr->md", sections, slopes @ fit @ tilt - beads[:, :1] * tilt)
    mean -= np.einsum("mdr,mr->md", np.tensordot(slopes @ fit, sections, 1), tilt)
    table = np.tensordot(fit, np.dstack([mean, changes - tangents[:, :, None] * tilt[:, None]]), 1)
    centre, table[0, :, 0] = tube.axes @ table[0, :, 0], 0.0
    return tube.with_numbers(centre, 0 * tube.axes, table)


def _most_degree(spine: Spine) -> int:
    return _MOST_IN_TUBE if isinstance(spine, Tube) else _MOST_DEGREE


def with_room(spine: Spine, tol: float) -> Spine:
    """The same map, of a richer kind if its highest terms have come to matter."""
    visible = _VISIBLE_IN_TUBE if isinstance(spine, Tube) else _VISIBLE
    if spine.misfit() <= visible or spine.shape.degree >= _most_degree(spine):
        return spine
    bends = spine.table[2:, :, 0]
    thin = length(bends @ spine.table[0, :, 1:]) < _THIN * spine.scales[0] * length(bends)
    if spine.shape.bent == 1 and thin and not isinstance(spine, Tube):
        return Tube.of(spine, _FIRST_IN_TUBE, math.sqrt(2 * math.log(1 / tol)) + MARGIN)
    return spine.raised(spine.shape.degree + 2)


def why_lost(spine: Spine) -> str | None:
    """Why the frame cannot hold its density any longer, if so."""
    if spine.shape.degree >= _most_degree(spine) and not spine.misfit() < _LOST:
        return "the density has folded, or curled up further than a spine can follow"
    if isinstance(spine, Tube) and spine.overlaps():
        return "the density folds, or closes into a ring"
    return None


class _Numbers:
    """The differential equation of a spine's numbers, which count from those of a `start`."""

    def __init__(self, equation: Equation, start: Spine, share: float) -> None:
        self._equation, self._start, self._inverse = equation, start, np.linalg.inv(start.axes)
        d, scales, reach = len(start.centre), start.scales, np.linalg.norm(start.table, axis=(0, 2))
        sizes = scales, np.outer(scales, 1 / reach), 0 * start.table + scales[:, None]
        self.atol = share * np.concatenate([size.ravel() for size in sizes])
        self.first = np.concatenate([np.zeros(d), np.eye(d).ravel(), start.table.ravel()])

    def spine(self, numbers: Array) -> Spine:
        start, d = self._start, len(self._inverse)
        centre, axes, table = np.split(numbers, [d, d + d * d])
        placed = start.centre + start.axes @ centre, start.axes @ axes.reshape(d, d)
        return start.with_numbers(*placed, table.reshape(start.table.shape))

    def __call__(self, time: float, numbers: Array) -> Array:
        try:
            spine, transport = self.spine(numbers), self._equation(time)
            found = (
                tube_rates(spine, transport) if isinstance(spine, Tube) else rates(spine, transport)
            )
        except (ValueError, ArithmeticError):
            # A trial has made the frame singular, or left a function's domain, and is rejected.
            return np.full(len(numbers), np.nan)
        parts = self._inverse @ found.centre, self._inverse @ found.axes, found.table
        return np.concatenate([part.ravel() for part in parts])


class Motion:
    """Integrates a spine's numbers to this `share` of its widths. It raises NotFiniteError if the
    spine runs away, or takes more than the `most` evaluations.
    """

    def __init__(self, equation: Equation, share: float) -> None:
        self._equation, self._share = equation, share

    def _solver(self, start: Spine, time: float, end: float, step: float) -> tuple[_Numbers, Any]:
        from scipy.integrate import DOP853

        numbers = _Numbers(self._equation, start, self._share)
        options = {"atol": numbers.atol, "rtol": 1e-13, "first_step": min(step, end - time)}
        return numbers, DOP853(numbers, time, numbers.first, end, **options)

    @staticmethod
    def _step(numbers: _Numbers, solver: Any, most: float) -> Spine:
        solver.step()
        spine = numbers.spine(solver.y)
        if solver.status == "failed" or solver.nfev > most or not (spine.scales > 0).all():
            raise NotFiniteError(
                "the density's tails fold over, or reach where the equation is not defined"
            )
        return spine

    def path(self, start: Spine, times: Array, most: float) -> list[Spine]:
        """The spine at these times, the first of which is the start's."""
        (numbers, solver), path = self._solver(start, times[0], times[-1], np.inf), [start]
        while len(path) < len(times):
            self._step(numbers, solver, most)
            passed = times[len(path) : np.searchsorted(times, solver.t, "right")]
            path += map(numbers.spine, solver.dense_output()(passed).T) if len(passed) else []
        return path

    def steps(
        self, spine: Spine, time: float, end: float, longest: float, most: float, tol: float
    ) -> Iterator[tuple[float, Spine]]:
        """Each step's time and spine, which is given room for `tol`."""
        step, usual = longest, 0.0
        while time < end:
            numbers, solver = self._solver(with_room(spine, tol), time, end, step)
            spine = self._step(numbers, solver, most)
            time, step, most = solver.t, min(solver.h_abs, longest), most - solver.nfev
            yield time, spine
            if step < _CRAWLING * (usual := max(step, 0.9 * usual)):
                raise NotFiniteError("the frame is about to fold")
