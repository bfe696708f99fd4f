"""The directions that a basis needs: those of the states, and some in which the slope leads."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from coordflow.integrate.environment import Side, Site
from coordflow.integrate.residual import random_signs
from coordflow.kernels.cores import times_left
from coordflow.kernels.linalg import Array, leading, length, narrowed, qr, unfolded

# Below this share of its source, what a projection leaves is roundoff.
_ROUNDOFF = 1e-13
# The slope along an axis is seen through this many random products.
_PROBES = 32
# An axis gains at most this many functions at a visit, and this share of those that it has.
_NEW_FUNCTIONS, _FUNCTION_SHARE = 4, 1 / 3
# One more function lowers the error by about this factor.
_GAIN_PER_FUNCTION = 4
# A bond gains at most this many directions of the slope, and this share of those that it has.
_NEW, _SHARE = 3, 0.1


def _extended(basis: Array, columns: Array, allowed: float, most: int) -> tuple[Array, float]:
    """The basis with up to `most` directions of the columns, and what is passed over as slight."""
    rest, room = columns - basis @ (basis.T @ columns), len(basis) - basis.shape[1]
    size, slight = length(rest), max(allowed, _ROUNDOFF * length(columns))
    if not (room and size > slight):
        return basis, size
    new, left = leading(rest, slight, min(most, room))
    return np.hstack([basis, qr(new - basis @ (basis.T @ new))[0]]), left * (left <= allowed)


class Place(NamedTuple):
    """A site between its sides, in a step of length `span` whose solution has the norm `size`."""

    left: Side
    site: Site
    right: Side
    span: float
    size: float
    rng: np.random.Generator

    def _seen(self, shapes: Array) -> list[tuple[int, Array]]:
        """The watched stages, each with a state near its time."""
        watched = self.site.watched
        if len(shapes) == 1:
            return [(stage, shapes[0]) for stage in watched]
        return [(watched[0], shapes[(len(shapes) - 1) // 2]), (watched[-1], shapes[-1])]

    def _stirred(self, stage: int, count: int) -> Array:
        """Random weights ``(count, R')`` that stand for what the right side does beyond scaling."""
        spread = self.right.effects[stage][:, 1:]
        return random_signs(self.rng, count, spread.shape[1]) @ spread.T

    def acted_on(self, stage: int, state: Array) -> Array:
        """What each letter of the axis acts on, ``(letters, m, probes)``. The squared norm of their
        sum is on average that of the slope.
        """
        (a, m, b), core = state.shape, self.site.operators[stage]
        left = (random_signs(self.rng, _PROBES, a) @ self.left.operators[stage]).transpose(1, 0, 2)
        right = (random_signs(self.rng, _PROBES, b) @ self.right.operators[stage]).transpose(
            1, 0, 2
        )
        right = right + self._stirred(stage, _PROBES)[:, :, None] * random_signs(
            self.rng, _PROBES, 1, b
        )
        part = (left.reshape(-1, a) @ state.reshape(a, -1)).reshape(_PROBES, -1, b)
        both = (part @ right.transpose(0, 2, 1)).reshape(_PROBES, len(core), m, -1)
        letters = unfolded(core, 1) / _PROBES**0.5
        return (letters @ both.transpose(1, 3, 2, 0).reshape(-1, m * _PROBES)).reshape(
            -1, m, _PROBES
        )

    def _damping(self) -> Callable[[Array], Array]:
        """An implicit Euler step of the axis's mean field."""
        stage = self.site.watched[-1]
        before, after = (side.effects[stage][:, 0] for side in (self.left, self.right))
        weights = before @ (self.site.operators[stage] @ after)
        matrix = -self.span * self.site.axes[stage].dissipative(weights)
        matrix.flat[:: len(matrix) + 1] += 1
        factors = scipy.linalg.lapack.dgetrf(matrix, overwrite_a=1)[:2]
        return lambda columns: scipy.linalg.lapack.dgetrs(*factors, columns)[0]

    def functions(self, shapes: Array, allowed: float) -> tuple[Array, float]:
        """The axis's functions, with those that the states call for, and the error without them.

        If the slope shows too few, as at a low rank, the mean field leads on to more.
        """
        site, vectors, seen = self.site, self.site.vectors, self._seen(shapes)
        if len(vectors) == vectors.shape[1]:
            return vectors, 0.0
        columns = [
            (site.axes[stage].matrices @ vectors @ self.acted_on(stage, state)).sum(axis=0)
            / len(seen) ** 0.5
            for stage, state in seen
        ]
        for stage, push in site.pushes.items():
            core = times_left(self.left.pushes[stage], push.core) * push.ahead
            columns.append(narrowed(unfolded(core, 1)) / self.size / len(site.pushes) ** 0.5)
        slopes = self.span * np.hstack(columns)
        slopes, damped = slopes - vectors @ (vectors.T @ slopes), self._damping()
        wanted, known = damped(slopes), vectors.shape[1]
        error = max(length(wanted), length(slopes) / site.axes[0].basis.most_damping)
        if not error > allowed:
            return vectors, error
        most = _NEW_FUNCTIONS + int(_FUNCTION_SHARE * known)
        goal = known + min(most, math.ceil(math.log(error / allowed, _GAIN_PER_FUNCTION)))
        vectors = _extended(vectors, wanted, allowed * length(wanted) / error, most)[0]
        while known < vectors.shape[1] < goal:
            wanted, known = damped(vectors[:, known:]), vectors.shape[1]
            vectors = _extended(vectors, wanted, 0.0, goal - known)[0]
        return vectors, error

    def bond(self, basis: Array, shapes: Array, allowed: float) -> tuple[Array, float]:
        """A basis before the next site, with directions in which the two sides act on each other,
        and the size of those that are passed over as slight.
        """
        (_, a, m, b), most = shapes.shape, _NEW + int(_SHARE * basis.shape[1])
        seen, columns = self._seen(shapes), []
        count = (2 * most + 8) // len(seen)
        for stage, state in seen:
            left, middle = self.left.operators[stage], self.site.middle(stage)
            part = left.reshape(-1, a) @ (state @ random_signs(self.rng, b, count)).reshape(a, -1)
            part = part.reshape(-1, a, m, count).transpose(3, 1, 0, 2).reshape(count, a, -1)
            second = (middle @ self._stirred(stage, count).T).transpose(3, 0, 2, 1)
            part = part @ second.reshape(count, -1, m)
            columns.append(part.reshape(count, -1).T / (count * len(seen)) ** 0.5)
        for stage, push in self.left.joined(self.site)[1].items() if self.site.pushes else ():
            size = self.size * len(self.site.pushes) ** 0.5
            columns.append(push * self.site.pushes[stage].ahead / size)
        return _extended(basis, self.span * np.hstack(columns), allowed, most)
