"""What a step on few axes keeps of each, and of the axis on either side of the middle one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from coordflow.discretize.weak import AxisOperator
from coordflow.kernels.cores import times_left, times_mode
from coordflow.kernels.krylov import snapshots
from coordflow.kernels.linalg import Array, chop, left_singular, length, qr

# A factor with this share of an axis's functions saves less than finding the rest costs.
_NEARLY_WHOLE = 0.8


def beside(basis: Array, columns: Array, allowed: float, most: int | None = None) -> Array:
    """The orthonormal `basis`, extended until the columns lie within `allowed` of its span."""
    rest, room = columns - basis @ (basis.T @ columns), len(basis) - basis.shape[1]
    if not (room and length(rest) > max(allowed, 1e-14 * length(columns))):
        return basis
    vectors, values = left_singular(rest)
    new = vectors[:, : chop(values, max(allowed, 1e-14 * length(columns)), min(most or room, room))]
    return np.hstack([basis, qr(new - basis @ (basis.T @ new))[0]])


def _completed(vectors: Array) -> Array:
    complement = scipy.linalg.qr(vectors, check_finite=False)[0][:, vectors.shape[1] :]
    return np.hstack([vectors, complement])


class Factor:
    """The few functions of one axis that a step uses, and the operator's letters on them."""

    def __init__(self, axis: AxisOperator, vectors: Array) -> None:
        self.axis = axis
        #: Directions that the last residual asks for.
        self.wanted: Array | None = None
        #: Whether that residual still matters.
        self.lacking = True
        self._damping: tuple[Array, Array] | None = None
        self._use(vectors)

    def _use(self, vectors: Array) -> None:
        size = len(vectors)
        if _NEARLY_WHOLE * size <= vectors.shape[1] < size:
            vectors = _completed(vectors)
        self.vectors, self.whole = vectors, vectors.shape[1] == size
        plain = self.whole and np.array_equal(vectors, np.eye(size))
        #: The letters applied to the functions, ``(letters, n, m)``, and projected on them.
        self.images = self.axis.matrices if plain else self.axis.matrices @ vectors
        self.letters = self.images if plain else vectors.T @ self.images

    def enrich(self) -> None:
        """Take in the wanted directions. The earlier functions keep their places."""
        if self.wanted is not None and self.wanted.shape[1] > self.vectors.shape[1]:
            self._use(self.wanted)
        self.wanted = None

    def want(self, columns: Array, allowed: float, least: int, most: int) -> None:
        """Ask for the columns' directions. If they are too few, as at a low rank, ask also for
        where the mean field takes them, which later rounds would find one by one.
        """
        known = self.vectors.shape[1]
        goal, wanted = known + least, beside(self.vectors, columns, allowed, most)
        while known < wanted.shape[1] < goal:
            columns, known = self.damped(wanted[:, known:]), wanted.shape[1]
            wanted = beside(wanted, columns, 0.0, goal - known)
        self.wanted = wanted

    def want_all(self) -> None:
        if not self.whole:
            self.wanted = _completed(self.vectors)

    def damp_by(self, weights: Array, span: float) -> None:
        """Let `damped` apply an implicit Euler step of the letters with these weights."""
        matrix = -span * self.axis.dissipative(weights)
        self._field = -matrix
        matrix.flat[:: len(matrix) + 1] += 1
        self._damping = scipy.linalg.lapack.dgetrf(matrix, overwrite_a=1)[:2]

    def foresee(self, spread: Array, allowed: float) -> None:
        """Take in where the mean field of `damp_by` carries these columns during the step."""
        if not self.whole:
            self._use(beside(self.vectors, snapshots(self._field, spread), allowed))

    def damped(self, columns: Array) -> Array:
        assert self._damping is not None
        return scipy.linalg.lapack.dgetrs(*self._damping, columns)[0]


class Site(NamedTuple):
    """One axis, facing the middle or the end: cores of the operator, start and source."""

    factor: Factor
    operator: Array
    start: Array
    source: Array | None

    def mirrored(self) -> Site:
        source = None if self.source is None else self.source.transpose(2, 1, 0)
        return Site(
            self.factor, self.operator.transpose(2, 1, 0), self.start.transpose(2, 1, 0), source
        )

    def middle(self) -> Array:
        """The operator's core on the factor, ``(R, m, m, R')``."""
        return np.tensordot(self.operator, self.factor.letters, (1, 0)).transpose(0, 2, 3, 1)


class Side(NamedTuple):
    """Everything on one side of a bond, projected on a basis of `a` functions."""

    #: ``(stages, R, a, a)``
    operator: Array
    #: ``(a, r)``
    start: Array
    #: ``(stages, a, s)``
    source: Array
    #: The constant function, ``(a,)``.
    constant: Array

    @classmethod
    def outermost(cls, stages: int) -> Side:
        unit = np.eye(stages)
        return cls(unit[:, :, None, None], np.ones((1, 1)), unit[:, None], np.ones(1))

    def joined(self, site: Site) -> tuple[Array, Array, Array]:
        """The start, the source and the constant over this side and the site's factor."""
        vectors = site.factor.vectors
        start = times_left(self.start, times_mode(vectors.T, site.start))
        source = np.zeros((1, start.shape[0] * start.shape[1], 0))
        if site.source is not None:
            core = times_mode(vectors.T, site.source)
            source = self.source @ core.reshape(len(core), -1)
            source = source.reshape(len(source), -1, core.shape[2])
        constant = np.outer(self.constant, site.factor.axis.basis.constant @ vectors).ravel()
        return start.reshape(-1, start.shape[2]), source, constant

    def over_end(self, site: Site) -> Side:
        """The side that consists of an outermost axis, with its factor as the basis."""
        weights = np.tensordot(self.operator[:, :, 0, 0], site.operator, 1).transpose(0, 2, 1)
        return Side(np.tensordot(weights, site.factor.letters, 1), *self.joined(site))
