"""The operator of a drift whose terms each vary along one line, in a frame that mixes the axes.

Near the solution, such a term is a line plus a few waves. A wave is a product over the axes, in any
frame. The lines go into a quadratic form, and the sum is rounded where the solution lies.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from coordflow.discretize import quadratic
from coordflow.discretize.basis import Basis
from coordflow.discretize.operator import Letters
from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form, Term
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, chop, leading, left_singular, length, qr
from coordflow.kernels.radau import Complex
from coordflow.kernels.rounding import round_cores
from coordflow.kernels.sparsity import cleaned_product
from coordflow.ridge.frame import Frame

#: Errors are weighed with a Gaussian whose box reaches this many deviations from its middle.
DEVIATIONS = 4.0
# A term is read at these places, in deviations along its direction.
_PLACES = np.linspace(-6, 6, 97)
_WEIGHTS = np.exp(-(_PLACES**2) / 4) / np.exp(-(_PLACES**2) / 2).sum() ** 0.5
# The wavenumbers are the multiples of the first of these, up to the second. A term that needs more
# has a kink or a pole near the solution.
_WAVENUMBER, _MOST_WAVES = 0.4, 16
# A coefficient of up to this many axes of the frame is better tabulated.
_TABULATED = 2
# The parts of the construction that are truncated before the last rounding take this share of tol.
_EARLY = 0.3


class Split(NamedTuple):
    """Terms that fit a quadratic form, and the others, by the direction along which they vary."""

    plain: Form
    ridges: dict[tuple[float, ...], list[tuple[Term, float]]]

    def spread_out(self, frame: Frame) -> bool:
        """Whether some ridge crosses too many of the frame's axes for a table."""
        rows = np.reshape(list(self.ridges), (-1, len(frame.gamma)))
        crossed = np.count_nonzero(cleaned_product(rows, frame.gamma), axis=1)
        return bool((crossed > _TABULATED).any())


def _direction(weight: Node, ndim: int) -> tuple[float, ...] | None:
    rows = ex.arguments(weight, ndim)
    if not len(rows) or ex.reads_all(weight):
        return None
    unit = rows[0] / rows[0, np.abs(rows[0]).argmax()]
    across = rows - np.outer(rows @ unit, unit / (unit @ unit))
    return tuple(unit.tolist()) if length(across) < 1e-12 * length(rows) else None


def split(terms: Form, ndim: int) -> Split | None:
    """None unless each linear term fits a quadratic form, or is a flux that is a ridge."""
    plain, ridges = {}, defaultdict(list)
    for term, factor in terms.linear.items():
        if quadratic.factors(term, ndim) is not None:
            plain[term] = factor
        elif len(term.outer) == 1 and not term.inner and (row := _direction(term.weight, ndim)):
            ridges[row].append((term, factor))
        else:
            return None
    return Split(terms._replace(linear=plain), ridges)


@cache
def _fitting(count: int) -> tuple[Array, Array]:
    """A line and so many waves at the weighted places, and the map to their coefficients."""
    phases = np.outer(_PLACES, _WAVENUMBER * np.arange(1, count + 1))
    shapes = np.column_stack([_PLACES**0, _PLACES, np.cos(phases), np.sin(phases)])
    weighted = _WEIGHTS[:, None] * shapes
    return weighted, np.linalg.pinv(weighted, rcond=1e-10)


def _fitted(fluxes: Array, tol: float) -> Array | None:
    """The coefficients of the fewest waves that give the fluxes at the places to `tol`."""
    weighted = _WEIGHTS[:, None] * fluxes
    scale = length(weighted - np.outer(_WEIGHTS, _WEIGHTS @ weighted))
    for count in range(_MOST_WAVES + 1):
        shapes, inverse = _fitting(count)
        found = inverse @ weighted
        if length(shapes @ found - weighted) <= max(tol * scale, 1e-14 * length(weighted)):
            return found
    return None


class Waves(NamedTuple):
    """``Re Σ ∇·(fluxes[c] exp(i numbers[c]·y) u)``, and the affine flux ``lines (y, 1)``."""

    numbers: Array
    fluxes: Complex
    lines: Array


def of(parts: Split, frame: Frame, spreads: Array, tol: float) -> Waves | None:
    """The waves of all ridges, for a solution with these `spreads` about the frame's origin. None
    if one of them is not smooth there.
    """
    d = len(spreads)
    numbers, fluxes = [np.zeros((0, d))], [np.zeros((0, d), complex)]
    lines = np.zeros((d, d + 1))
    for row, members in parts.ridges.items():
        slope = np.array(row) @ frame.gamma
        slope /= length(slope * spreads)
        at = Coefficients(parts.plain, frame(np.outer(_PLACES, slope * spreads**2)))
        values = np.array([factor * at.values(term.weight) for term, factor in members]).T
        directions = np.array([term.outer[0] for term, _ in members]) @ frame.inverse.gamma.T
        if not np.isfinite(values).all() or (found := _fitted(values @ directions, tol)) is None:
            return None
        lines += np.column_stack([np.outer(found[1], slope), found[0]])
        cosines, sines = np.split(found[2:], 2)
        numbers.append(np.outer(_WAVENUMBER * np.arange(1, len(sines) + 1), slope))
        fluxes.append(cosines - 1j * sines)
    return Waves(np.vstack(numbers), np.vstack(fluxes), lines)


class _Alphabet(NamedTuple):
    """Functions ``(f, q)`` of an axis that are orthonormal under its Gaussian, and in them the
    coordinates of 1, y and y² and those of each wave.
    """

    functions: Array
    powers: Array
    waves: Complex


def _alphabet(y: Array, spread: float, numbers: Array, sizes: Array, atol: float) -> _Alphabet:
    roots = np.exp(-((y / spread) ** 2) / 4)[:, None]
    roots /= length(roots)
    known, waves = (
        qr(roots * np.vander(y, 3, increasing=True))[0],
        roots * np.exp(1j * np.outer(y, numbers)),
    )
    rest = np.hstack([waves.real * sizes, waves.imag * sizes])
    rest -= known @ (known.T @ rest)
    if length(rest) > max(atol, 1e-13 * length(sizes)):
        vectors, values = left_singular(rest)
        vectors = vectors[:, : chop(values, max(atol, 1e-13 * length(sizes)))]
        known = np.hstack([known, qr(vectors - known @ (known.T @ vectors))[0]])
    powers = known.T @ (roots * np.vander(y, 3, increasing=True))
    return _Alphabet((known / roots).T, powers, waves.T @ known)


def _cores(waves: Waves, alphabets: Sequence[_Alphabet], atol: float) -> Cores:
    """The waves' train, over each axis's functions and then the same under a derivative.

    From the last axis to the first, each wave has one state in which its derivative is still to be
    taken further left, and one in which it has been taken.
    """
    count = len(waves.numbers)
    cores: Cores = []
    owed, taken = np.ones((count, 1), complex), np.zeros((count, 1), complex)
    for k, alphabet in reversed(list(enumerate(alphabets))):
        plain = alphabet.waves[:, :, None] * owed[:, None]
        derived = waves.fluxes[:, k, None, None] * plain
        owing = np.concatenate([plain, 0 * plain], axis=1).reshape(count, -1)
        done = np.concatenate([alphabet.waves[:, :, None] * taken[:, None], derived], axis=1)
        if not k:
            return [done.real.sum(axis=0)[None], *cores[::-1]]
        sizes = np.linalg.norm(waves.fluxes[:, :k], axis=1)[:, None]
        rows = np.vstack([sizes * owing, done.reshape(count, -1)])
        basis = leading(np.vstack([rows.real, rows.imag]).T, atol)[0]
        cores.append(basis.T.reshape(-1, *done.shape[1:]))
        owed, taken = owing @ basis, done.reshape(count, -1) @ basis
    raise AssertionError("a train has a first axis")


def letters(
    parts: Split, frame: Frame, bases: Sequence[Basis], tol: float, stretch: float
) -> list[Letters] | None:
    """The operator on open axes, to a relative error of `tol` where the solution is. None if a term
    is not smooth there.

    Along any direction, the solution may be `stretch` times as wide as its box suggests.
    """
    box = quadratic.Box(frame, bases)
    spreads = box.halves / DEVIATIONS
    if (waves := of(parts, box.frame, stretch * spreads, tol)) is None:
        return None
    form = quadratic.form_of(parts.plain, box.frame)
    form = form._replace(affine=form.affine + waves.lines)
    atol = (
        _EARLY * tol * math.hypot(length(form.affine), length(form.diffusion)) / len(bases) ** 0.5
    )
    sizes, plain = np.linalg.norm(waves.fluxes, axis=1), quadratic.cores_of(form, box.halves)
    alphabets = [
        _alphabet(basis.position * half, spread, numbers, sizes, atol)
        for basis, half, spread, numbers in zip(bases, box.halves, spreads, waves.numbers.T)
    ]
    trains = [
        [
            np.concatenate([a.powers @ core[:, :3], a.powers @ core[:, 3:6], core[:, 6:]], axis=1)
            for a, core in zip(alphabets, plain, strict=True)
        ]
    ]
    if len(sizes):
        trains.append([np.pad(c, ((0, 0), (0, 2), (0, 0))) for c in _cores(waves, alphabets, atol)])
    cores = round_cores(train.add(trains), tol).cores
    return box.letters(cores, [alphabet.functions for alphabet in alphabets])
