"""The directions that a basis lacks: those in which the slope ``A u + s`` leads out of it.

The slope is never formed. It is seen through products with random signs, whose columns have its
squared norm on average.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from coordflow.integrate.environment import Environment, Place, Site, at_stage
from coordflow.kernels.linalg import Array, leading, length, qr, unfolded

# Below this share of its source, what a projection leaves is roundoff.
_ROUNDOFF = 1e-13
# So many random products give a norm to some 25%.
_PROBES = 32
# One more function of an axis lowers the error by about this factor.
_GAIN_PER_FUNCTION = 4


class Probe(NamedTuple):
    """A state ``(a, m, b)`` at a stage, and the weight with which its slope counts."""

    stage: int
    state: Array
    weight: float


def signs(rng: np.random.Generator, *shape: int) -> Array:
    return np.copysign(1.0, rng.random(shape) - 0.5)


def extended(basis: Array, columns: Array, tol: float, most: int) -> tuple[Array, float]:
    """The basis with up to `most` directions of the columns, and what is passed over as slight."""
    rest, room = columns - basis @ (basis.T @ columns), min(len(basis) - basis.shape[1], most)
    size, slight = length(rest), max(tol, _ROUNDOFF * length(columns))
    if not (room > 0 and size > slight):
        return basis, size
    new, left = leading(rest, slight, room)
    return np.hstack([basis, qr(new - basis @ (basis.T @ new))[0]]), left * (left <= tol)


def embedded(site: Site, block: Array, functions: Array | None) -> Array:
    """Let the site use `functions` that begin with its own, or all. Returns the block in those."""
    if functions is None:
        block, functions = site.functions @ block, site.space
        block = block if functions is None else functions.T @ block
    else:
        count, a, m, b = block.shape
        block = np.concatenate([block, np.zeros((count, a, functions.shape[1] - m, b))], axis=2)
    site.use(functions)
    return block


def _stirred(side: Environment, stage: int, count: int, rng: np.random.Generator) -> Array:
    """Random weights ``(count, R)`` that stand for what a side does beyond scaling."""
    spread = side.effects[stage][:, 1:]
    return signs(rng, count, spread.shape[1]) @ spread.T


def operands(
    place: Place, probe: Probe, rng: np.random.Generator, beyond: bool
) -> tuple[Array, Array | float]:
    """What each factor of the axis acts on, ``(L, m, probes)``, and the source, ``(n, probes)``.

    They are those of the slope between the two bases, or also `beyond` them.
    """
    (left, site, right), (stage, state, weight) = place, probe
    (a, m, b), scale = state.shape, weight / _PROBES**0.5
    first, second = signs(rng, _PROBES, a), signs(rng, _PROBES, b)
    before = (first @ at_stage(left.operator, stage)).swapaxes(0, 1)
    after = (second @ at_stage(right.operator, stage)).swapaxes(0, 1)
    if beyond:
        before = before + _stirred(left, stage, _PROBES, rng)[:, :, None] * signs(
            rng, _PROBES, 1, a
        )
        after = after + _stirred(right, stage, _PROBES, rng)[:, :, None] * signs(rng, _PROBES, 1, b)
    part = (before.reshape(-1, a) @ state.reshape(a, -1)).reshape(_PROBES, -1, b)
    both = (part @ after.swapaxes(1, 2)).reshape(_PROBES, before.shape[1], m, -1)
    core = scale * unfolded(at_stage(site.operator, stage), 1)
    parts = (core @ both.transpose(1, 3, 2, 0).reshape(-1, m * _PROBES)).reshape(-1, m, _PROBES)
    if site.source is None:
        return parts, 0.0
    ahead = second @ at_stage(right.source, stage)
    ahead = ahead + beyond * site.source.ahead * signs(rng, *ahead.shape)
    behind, own = first @ at_stage(left.source, stage), at_stage(site.source.core, stage)
    return parts, scale * np.einsum("npt,pt->np", behind @ own.swapaxes(0, 1), ahead)


def slopes(place: Place, probes: Sequence[Probe], rng: np.random.Generator, beyond: bool) -> Array:
    """Columns ``(n, c)`` of the slope along the place's axis."""
    site, columns = place.site, []
    for probe in probes:
        parts, source = operands(place, probe, rng, beyond)
        images = at_stage(site.factors, probe.stage) @ site.functions
        columns.append((images @ parts).sum(axis=0) + source)
    return np.hstack(columns)


def smoother(matrix: Array) -> Callable[[Array], Array]:
    """The inverse of a matrix, which it may overwrite."""
    factors = scipy.linalg.lapack.dgetrf(matrix, overwrite_a=1)[:2]
    return lambda columns: scipy.linalg.lapack.dgetrs(*factors, columns)[0]


def for_axis(
    functions: Array,
    columns: Array,
    smooth: Callable[[Array], Array],
    tol: float,
    most: int,
    most_damping: float = math.inf,
) -> tuple[Array, float]:
    """The functions with up to `most` that these columns of the slope call for, and the error
    without those.

    `smooth` turns a slope into the change that it brings about, but is trusted only to lower it by
    `most_damping`. If the columns show too few directions, as at a low rank, it leads on to more.
    """
    outside, known = columns - functions @ (functions.T @ columns), functions.shape[1]
    wanted = smooth(outside)
    error = max(length(wanted), length(outside) / most_damping)
    if not error > tol:
        return functions, error
    goal = known + min(most, math.ceil(math.log(error / tol, _GAIN_PER_FUNCTION)))
    functions = extended(functions, wanted, tol * length(wanted) / error, most)[0]
    while known < functions.shape[1] < goal:
        wanted, known = smooth(functions[:, known:]), functions.shape[1]
        functions = extended(functions, wanted, 0.0, goal - known)[0]
    return functions, error


def couplings(place: Place, probes: Sequence[Probe], rng: np.random.Generator, most: int) -> Array:
    """Columns ``(a·m, c)`` that show up to `most` directions in which the two sides of the next
    bond act on each other.
    """
    (left, site, right), columns = place, []
    count = max((2 * most + 8) // len(probes), 2)
    for stage, state, weight in probes:
        (a, m, b), middle = state.shape, at_stage(site.middle, stage)
        mixed = (state @ signs(rng, b, count)).reshape(a, -1)
        part = (at_stage(left.operator, stage).reshape(-1, a) @ mixed).reshape(-1, a, m, count)
        second = (middle @ _stirred(right, stage, count, rng).T).transpose(3, 0, 2, 1)
        part = part.transpose(3, 1, 0, 2).reshape(count, a, -1) @ second.reshape(count, -1, m)
        columns.append(part.reshape(count, -1).T * (weight / count**0.5))
        if site.source is not None:
            columns.append(at_stage(left.source_over(site), stage) * (weight * site.source.ahead))
    return np.hstack(columns)
