"""What the equation does to a core's states outside the factors, seen through random products."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coordflow.integrate.local import LocalRest
from coordflow.integrate.sites import Side, Site
from coordflow.kernels.linalg import Array

#: The random products, shared among the states. They give a norm to some 20%.
COLUMNS = 48


class Leg(NamedTuple):
    """The axis on one side of a core, facing the core."""

    end: Site
    #: The stages' weights of the outermost bond of the operator.
    outermost: Side


class Image(NamedTuple):
    """The slope along one axis: ``Σ letter[l] @ vectors @ parts[l] + rest``, in many columns."""

    site: Site
    parts: Array
    rest: Array | float

    def whole(self) -> Array:
        return (self.site.factor.images @ self.parts).sum(axis=0) + self.rest

    def outside(self) -> Array:
        """The part of it that the factor does not hold."""
        vectors, slope = self.site.factor.vectors, self.whole()
        return slope - vectors @ (vectors.T @ slope)

    def beyond(self) -> tuple[Array, Array]:
        """The wavenumbers above the axis's bandwidth, and the squared size of the slope in each."""
        factor = self.site.factor
        return factor.axis.basis.beyond(factor.axis.fluxes(factor.vectors @ self.parts))


def random_signs(rng: np.random.Generator, *shape: int) -> Array:
    return np.copysign(1.0, rng.random(shape) - 0.5)


def _end_weights(leg: Leg, stages: Sequence[int]) -> Array:
    """``(times, letters, R)``."""
    rows = leg.outermost.operator[:, :, 0, 0]
    core = leg.end.operator
    return (rows[np.mod(stages, len(rows))] @ core.reshape(len(core), -1)).reshape(
        -1, *core.shape[1:]
    )


def _tested(leg: Leg, signs: Array, stages: Sequence[int]) -> Array:
    """``(times, each, R, a)``."""
    letters = (signs[:, None] @ leg.end.factor.images).transpose(0, 2, 1, 3)
    return _end_weights(leg, stages).transpose(0, 2, 1)[:, None] @ letters


def images(
    legs: tuple[Leg, Leg],
    site: Site,
    states: Array,
    stages: Sequence[int],
    rest: LocalRest | None,
    rng: np.random.Generator,
) -> list[Image]:
    """The slope along the site's axis, and along each leg.

    The columns' squared norm is on average that of the slope, averaged over the states.
    """
    (times, a, m, b), core = states.shape, site.operator
    each = -(-COLUMNS // times)
    sizes = [leg.end.factor.axis.basis.size for leg in legs]
    first, second, third = (
        random_signs(rng, times, each, n) for n in (sizes[0], site.factor.axis.basis.size, sizes[1])
    )
    left, right = _tested(legs[0], first, stages), _tested(legs[1], third, stages)
    ranks = core.shape[0], core.shape[2]
    # (times, each, R, R', m)
    letters = (second[:, None] @ site.factor.images).transpose(0, 2, 1, 3)
    middle = core.transpose(0, 2, 1).reshape(-1, core.shape[1]) @ letters
    middle = middle.reshape(times, each, *ranks, m)
    # (times, each, R', m, a) and (times, each, R, m, b)
    turned = states.transpose(0, 3, 2, 1).reshape(times, b, -1)
    behind = (right.reshape(times, -1, b) @ turned).reshape(times, each, -1, a)
    ahead = (left.reshape(times, -1, a) @ states.reshape(times, a, -1)).reshape(times, each, -1, b)
    rests: list[Array | float] = [0.0, 0.0, 0.0]
    if rest is not None:
        rests = list(_dense_images(rest, states, stages, (first, second, third)))
    scale, result = (times * each) ** -0.5, []

    def add(where: Site, parts: Array, k: int) -> None:
        columns = parts.reshape(times * each, *parts.shape[2:]).transpose(1, 2, 0)
        result.append(Image(where, scale * columns, scale * rests[k]))

    if site.factor.axis.basis.size > 1:
        between = (left @ behind.transpose(0, 1, 3, 2)).reshape(times, each, -1, m)
        add(site, core.transpose(1, 0, 2).reshape(core.shape[1], -1) @ between, 1)
    for k, leg, near, far in ((0, legs[0], middle, behind), (2, legs[1], None, ahead)):
        if leg.end.factor.axis.basis.size > 1:
            near = middle.transpose(0, 1, 3, 2, 4) if near is None else near
            bond = near.reshape(times, each, near.shape[2], -1) @ far
            add(leg.end, _end_weights(leg, stages)[:, None] @ bond, k)
    return result


def _dense_images(
    rest: LocalRest, states: Array, stages: Sequence[int], signs: Sequence[Array]
) -> list[Array]:
    columns: list[list[Array]] = [[], [], []]
    for state, stage, first, second, third in zip(states, stages, *signs, strict=True):
        values = rest.whole(state, stage)
        behind, ahead = values @ third.T, np.tensordot(first, values, 1)
        columns[0].append(np.einsum("ijc,cj->ic", behind, second))
        columns[1].append(np.einsum("ijc,ci->jc", behind, first))
        columns[2].append(np.einsum("cjk,cj->kc", ahead, second))
    return [np.hstack(parts) for parts in columns]
