"""The operator of a drift of at most the second degree, in a frame that mixes all the axes.

With a constant diffusion it is a cubic form in the positions and the derivatives. Such a form has
a train of rank ``2d + 2`` whose cores are its own coefficients, so no sum of terms is needed.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coordflow.discretize.basis import SPREAD, Basis
from coordflow.discretize.operator import Letters
from coordflow.discretize.tables import affine_powers
from coordflow.equations.form import Form, Term
from coordflow.fields import expressions as ex
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array
from coordflow.kernels.rounding import round_cores
from coordflow.ridge.frame import Frame

# The letters are 1, y, y², ∂, ∂y, ∂y² and ∂², at three times the power of ∂ plus that of y, and
# then the loss at the seam.
_SEAM = 7
# A sum of many independent offsets within a box seldom exceeds this many times their largest
# values, added in squares.
_REACH = 1.3


class Quadratic(NamedTuple):
    """``∇·((affine + curved y) y u) + diffusion : ∇∇u + rate u``, where y ends with a 1."""

    affine: Array
    curved: Array | None
    diffusion: Array
    rate: float


def factors(term: Term, ndim: int) -> list[Array] | None:
    """The affine factors of the term's coefficient, if the term fits a `Quadratic`."""
    if term.weight == ex.ONE:
        return [] if len(term.directions) <= 2 else None
    if len(term.outer) != 1 or term.inner or (powers := affine_powers(term.weight, ndim)) is None:
        return None
    rows = [row for row, power in powers for _ in range(power)]
    return rows if len(rows) <= 2 else None


def is_affine(term: Term, ndim: int) -> bool:
    """Whether the term fits a `Quadratic`, and its coefficient is at most affine."""
    return (rows := factors(term, ndim)) is not None and len(rows) < 2


def fits(terms: Form, ndim: int) -> bool:
    """Whether the linear terms are a `Quadratic`."""
    return all(factors(term, ndim) is not None for term in terms.linear)


def pays(terms: Form, frame: Frame) -> bool:
    """Whether the terms fit, and so many of them span the middle of the train that a `Quadratic` is
    the quicker way to their sum.
    """
    d, spanning = len(frame.gamma), 0
    halves = np.repeat(np.eye(2), [d // 2, d - d // 2], axis=0)
    slopes, values = np.abs(frame.inverse.gamma).T @ halves, np.abs(frame.gamma) @ halves
    for term in terms.linear:
        if (rows := factors(term, d)) is None:
            return False
        reach = sum((np.abs(direction) @ slopes for direction in term.directions), np.zeros(2))
        spanning += bool(sum((np.abs(row[:-1]) @ values for row in rows), reach).all())
    return spanning >= d


def form_of(terms: Form, frame: Frame) -> Quadratic:
    """Terms that fit, in the frame's coordinates."""
    d, inverse = len(frame.gamma), frame.inverse.gamma
    lift, rate = np.vstack([frame.matrix, np.eye(d + 1)[d]]), 0.0
    groups: dict[int, list[list[Array]]] = {0: [], 1: [], 2: []}
    for term, factor in terms.linear.items():
        if not term.directions:
            rate += factor
            continue
        first, *others = (inverse @ direction for direction in term.directions)
        rows = [row @ lift for row in factors(term, d) or ()]
        parts = others or rows or [lift[d]]
        groups[0 if others else len(parts)].append([factor * first, *parts])
    second, linear, curved = ([np.array(c) for c in zip(*groups[i], strict=True)] for i in range(3))
    diffusion = second[0].T @ second[1] if second else np.zeros((d, d))
    affine = linear[0].T @ linear[1] if linear else np.zeros((d, d + 1))
    if not curved:
        return Quadratic(affine, None, diffusion, rate)
    pairs = curved[1][:, :, None] * curved[2][:, None]
    whole = np.tensordot(curved[0], pairs + pairs.transpose(0, 2, 1), (0, 0)) / 2
    affine = affine + np.append(np.full(d, 2.0), 1.0) * whole[:, d]
    return Quadratic(affine, whole[:, :d, :d], diffusion, rate)


def _symmetric(form: Quadratic) -> tuple[Array, Array, Array | None]:
    """The coefficients of each degree in ``z = (y_1, ∂_1, y_2, ∂_2, ...)``."""
    size = 2 * len(form.affine)
    first, second, third = np.zeros(size), np.zeros((size, size)), None
    first[1::2], second[1::2, ::2] = form.affine[:, -1], form.affine[:, :-1]
    second[1::2, 1::2] = form.diffusion
    if form.curved is not None:
        third = np.zeros((size,) * 3)
        third[1::2, ::2, ::2] = third[::2, 1::2, ::2].transpose(1, 0, 2)[...] = form.curved / 3
        third[::2, ::2, 1::2] = form.curved.transpose(1, 2, 0) / 3
    return first, (second + second.T) / 2, third


def cores_of(form: Quadratic, halves: Array) -> Cores:
    """The train, in a box of these half widths.

    A bond's states are: nothing taken so far, one symbol taken on the left, one symbol still to be
    taken on the right, and all taken.
    """
    (first, second, third), d = _symmetric(form), len(halves)
    switch, cores, losses = d // 2, [], _losses(form, halves)

    def counts(bond: int) -> tuple[int, int]:
        """How many symbols before axis `bond`, and from it on, have a state."""
        taken, owed = third is not None or bond <= switch, third is not None or bond > switch
        return 2 * bond * taken, 2 * (d - bond) * owed

    for k in range(d):
        (taken, owed), (next_taken, next_owed) = counts(k), counts(k + 1)
        core = np.zeros((2 + taken + owed, _SEAM + 1, 2 + next_taken + next_owed))
        singles, debts = slice(1, 1 + taken), slice(1 + next_taken, -1)
        before, after = slice(taken), slice(2 * d - next_owed, None)
        core[0, 0, 0] = core[-1, 0, -1] = 1.0
        core[0, 0, -1], core[0, _SEAM, -1] = form.rate * (not k), -losses[k]
        if next_taken:
            core[singles, 0, singles] = np.eye(taken)
        if owed:
            core[3 + taken : -1, 0, debts] = np.eye(next_owed)
        if k == switch:
            core[singles, 0, debts] += 2 * second[before, after]
        own = ((2 * k, 1), (2 * k + 1, 3))
        for s, letter in own:
            core[0, letter, -1] += first[s]
            if next_taken:
                core[0, letter, 1 + s] = 1.0
            if owed:
                core[1 + taken + s - 2 * k, letter, -1] = 1.0
            if k >= switch:
                core[0, letter, debts] += 2 * second[s, after]
            if k <= switch:
                core[singles, letter, -1] += 2 * second[before, s]
            if third is not None:
                core[singles, letter, debts] += 6 * third[before, s, after]
        for (s, one), (t, other) in itertools.product(own, own):
            core[0, one + other, -1] += second[s, t]
            if third is not None:
                core[0, one + other, debts] += 3 * third[s, t, after]
                core[singles, one + other, -1] += 3 * third[before, s, t]
        if third is not None:
            core[0, 5, -1] += 3 * third[2 * k + 1, 2 * k, 2 * k]
        cores.append(core)
    return [cores[0][:1], *cores[1:-1], cores[-1][:, :, -1:]]


def _losses(form: Quadratic, halves: Array) -> Array:
    """By how much more the flow can run into each seam than out of it, in a box of these sizes."""
    slopes = -form.affine.diagonal()
    if form.curved is not None:
        own = np.arange(len(halves))
        slopes = slopes + 2 * _REACH * np.linalg.norm(form.curved[own, own] * halves, axis=1)
    return 2 * halves * np.maximum(slopes, 0.0)


class Box:
    """The box of open `bases`, with its middle as the origin. Its unit is about the solution's
    width, so that all letters act on that with a like strength.
    """

    def __init__(self, frame: Frame, bases: Sequence[Basis]) -> None:
        sizes = [(b.axis.middle, b.axis.length / 2, b.axis.bandwidth) for b in bases]
        middles, halves, bands = np.array(sizes).T
        self.bases, self.units = bases, np.sqrt(halves / bands)
        self.frame, self.halves = (
            frame @ Frame.of(np.diag(self.units), middles),
            halves / self.units,
        )

    def letters(self, cores: Cores, alphabets: Sequence[Array]) -> list[Letters]:
        """A train over each axis's functions, the same under ∂, then ∂² and the seam's loss."""
        result = []
        for basis, core, unit, own in zip(self.bases, cores, self.units, alphabets, strict=True):
            spike = np.zeros((1, basis.fine.size))
            spike[0, [0, -1]] = basis.seam * unit / 2 / basis.fine.weights[0]
            functions = {(0, 0): own, (1, 0): unit * own, (1, 1): np.full_like(spike, unit**2)}
            result.append(Letters(functions | {(SPREAD, 0): spike}, core))
        return result


def letters(terms: Form, frame: Frame, bases: Sequence[Basis], tol: float) -> list[Letters]:
    """The operator of terms that fit, on open axes, to a relative error of `tol`."""
    box = Box(frame, bases)
    form = form_of(terms, box.frame)
    cores = cores_of(form, box.halves)
    powers = [np.vander(b.position * h, 3, increasing=True).T for b, h in zip(bases, box.halves)]
    return box.letters(cores if form.curved is None else round_cores(cores, tol).cores, powers)
