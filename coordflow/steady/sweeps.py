"""Sweeps of local solves, in bases that grow by the residual and shrink by truncation.

The unknown is a block: a train whose first bond counts several functions. That index travels with
the core that is being solved for. Each axis is compressed to the few functions that it uses.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from coordflow.errors import limits, require_memory
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, leading, length, narrowed, qr, unfolded
from coordflow.kernels.radau import Complex
from coordflow.ridge.frame import FEW_AXES
from coordflow.steady import davidson, local
from coordflow.steady.local import Damped

# What the functions of an axis and a local solve may lose, as shares of what a bond may.
_FUNCTIONS, _SOLVE = 0.3, 0.03
# A basis gains this many directions at a visit, and this share of those that it has. Few axes take
# the second share: their ranks are high, and a sweep is short.
_NEW, _SHARE, _SHARE_OF_FEW = 3, 0.15, 0.5
# The slope along an axis is seen through this many random products.
_PROBES = 24
# A function beyond those that are wanted only has to show whether it is slower than they are.
_SPARE = 1e-2
# Rates within this share of the last wanted one may take its place at any time.
_TIE = 1e-3
# Below this share of its source, what a projection leaves is roundoff.
_ROUNDOFF = 1e-13
# A local solve holds about this many cores at once.
_CORES_HELD = 350


class Goal(NamedTuple):
    """What is solved for: so many slowest modes, or with 0 a steady state."""

    modes: int
    #: The relative error that all truncations may add up to.
    level: float
    #: The usual rate of the equation.
    rate: float
    max_rank: int | None
    #: Whether the operator is nearly symmetric in the norm of the solve.
    symmetric: bool


class Site:
    """One axis, facing the way that the sweep goes.

    `letters` is ``(L, n, n)``, `operator` ``(R, L, R')`` and `push` a core of the source.
    """

    def __init__(self, letters: Array, operator: Array, push: Array) -> None:
        self.letters, self.operator, self.push = letters, operator, push
        #: The functions in use, ``(n, m)``, and the orthonormal core on them, ``(a, m, b)``.
        self.vectors, self.core = np.eye(letters.shape[1]), np.empty((0, 0, 0))

    def turn(self) -> None:
        self.operator, self.push, self.core = (
            core.transpose(2, 1, 0) for core in (self.operator, self.push, self.core)
        )

    def stirring(self, left: Side, right: Side) -> Array:
        """``(j, n, n)``: the parts of the operator that vary with the other axes, at their size."""
        weights = train.times_right(train.times_left(left.effects.T, self.operator), right.effects)
        return np.tensordot(narrowed(unfolded(weights, 1)[:, 1:]).T, self.letters, 1)

    def middle(self) -> Array:
        """The operator's core on the functions, ``(R, m, m, R')``."""
        letters = self.vectors.T @ self.letters @ self.vectors
        core = letters.reshape(len(letters), -1).T @ self.operator
        return core.reshape(len(core), *letters.shape[1:], -1)


class Side(NamedTuple):
    """Everything on one side of a bond, projected on a basis of `a` functions."""

    #: ``(R, a, a)`` and ``(a, s)``.
    operator: Array
    push: Array
    #: The means of the operator's R parts in a column, and a root of their covariance, as if the
    #: axes were independent. They are not projected, so they tell of what the basis lacks.
    effects: Array
    damping: Array

    def pushed(self, site: Site) -> Array:
        """The source over this side and the site's functions, ``(a, m, s')``."""
        return train.times_left(self.push, train.times_mode(site.vectors.T, site.push))

    def over(
        self, site: Site, middle: Array, block: Array, right: Side, damp: Array, rate: float
    ) -> Side:
        """The side one axis further, beyond the site's core."""
        (a, m, new), basis = site.core.shape, site.core.reshape(-1, site.core.shape[2])
        part = self.operator @ site.core.reshape(a, -1)
        part = np.tensordot(part.reshape(-1, a, m, new), middle, ((0, 2), (0, 2)))
        operator = np.tensordot(site.core, part, ((0, 1), (0, 2))).transpose(2, 0, 1)
        images = (part @ right.effects[:, 1:]).transpose(3, 0, 2, 1).reshape(-1, a * m, new)
        kept = train.times_left(self.damping, site.core) + damp @ site.core
        damping = basis.T @ kept.reshape(a * m, -1) + _damping(images, basis, rate)
        root = site.vectors @ narrowed(unfolded(block, 2)) / (length(block) or 1.0)
        acted = (site.letters @ root).reshape(-1, root.size)
        means = acted @ root.ravel()
        own = np.column_stack([means, narrowed(acted - np.outer(means, root))])
        columns = train.times_left(self.effects.T, own.T @ site.operator)
        columns = columns.reshape(-1, columns.shape[2]).T
        effects = np.column_stack([columns[:, 0], narrowed(columns[:, 1:])])
        return Side(operator, basis.T @ self.pushed(site).reshape(a * m, -1), effects, damping)


_OUTERMOST = Side(np.ones((1, 1, 1)), np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1)))


def _damping(images: Array, basis: Array, rate: float) -> Array:
    """The rate at which a basis loses what the `images` of its columns have outside it.

    A projection would reflect that instead, which gives a flow spurious modes that hardly decay.
    """
    rows = (images - basis @ (basis.T @ images)).reshape(-1, images.shape[2]) / rate
    values, vectors = np.linalg.eigh(rows.T @ rows)
    return rate * (vectors * (values / np.sqrt(1 + values))) @ vectors.T


def _extended(basis: Array, columns: Array, allowed: float, most: int) -> Array:
    """The basis with up to `most` directions in which the columns exceed `allowed`."""
    rest, room = columns - basis @ (basis.T @ columns), min(most, len(basis) - basis.shape[1])
    allowed = max(allowed, _ROUNDOFF * length(columns))
    if room < 1 or not length(rest) > allowed:
        return basis
    new = leading(rest, allowed, room)[0]
    return np.hstack([basis, qr(new - basis @ (basis.T @ new))[0]])


class Improver(ABC):
    """Improves a block of `count` functions of `ndim` axes. A `forced` equation has a source."""

    #: A search for modes keeps this many more than are wanted. It ends once it has lowered the
    #: errors by the `gain`, or after so many `steps`.
    spares, gain, steps = 1, local.GAIN, 20

    def __init__(self, goal: Goal, count: int, ndim: int, forced: bool, seed: int) -> None:
        self.goal, self.forced, self.rng = goal, forced, np.random.default_rng(seed)
        #: What one bond may lose.
        self.unit = goal.level / math.sqrt(ndim)
        #: For modes, the operator on the block; its columns are the images of the functions.
        self.matrix, self._weights = np.zeros((count, count)), np.ones(count)
        #: The most that the cap on the rank has taken at a bond.
        self.capped = 0.0

    @abstractmethod
    def sweep(self, shift: float) -> float:
        """Solve once for every unknown, as in a step of ``1 / shift``. Returns the change."""

    @abstractmethod
    def cores(self) -> Cores:
        """The block as a train on the whole axes. Spare modes are faint in it."""

    @property
    @abstractmethod
    def rank(self) -> int:
        """The highest rank in use."""

    @property
    def size(self) -> int:
        """The sum of the sizes of the bases that may grow."""
        return 0

    def _spares(self, values: Complex) -> Array:
        """The weight of each function in the truncations."""
        last = values[: self.goal.modes][-1].real
        return np.where(values.real >= last - _TIE * abs(last), 1.0, _SPARE)

    def solved(
        self, operator: Damped, block: Array, push: Array | None, shift: float
    ) -> tuple[Array, float]:
        """The new block, and by how much it differs."""
        require_memory(_CORES_HELD * block[0].size, "a direct solve at this rank")
        goal, atol, size = self.goal, _SOLVE * self.unit, length(block) or 1.0
        if not goal.modes:
            core, atol = (block[0], atol * size) if self.forced else (block[0] / size, atol)
            new = local.settled(operator, core, push, shift, goal.rate, atol)
            return new[None], length(new - core) / (length(new) or 1.0)
        search = davidson.Search(
            goal.modes + self.spares,
            goal.rate,
            lambda v: atol / self._spares(v),
            self.gain,
            self.steps,
            goal.symmetric,
        )
        new, self.matrix = davidson.modes(operator, block, search, self.rng)
        self._weights = self._spares(davidson.slowest(self.matrix, len(new))[0])
        old, rows = qr(unfolded(block, 0).T)[0], unfolded(new[self._weights == 1], 0)
        return new, length(rows - rows @ old @ old.T)


class Sweeps(Improver):
    """Improves a block of `cores` on the `sites`. A `forced` equation has the sites' source."""

    def __init__(
        self, sites: Sequence[Site], cores: Cores, goal: Goal, forced: bool, seed: int
    ) -> None:
        super().__init__(goal, len(cores[0]), len(cores), forced, seed)
        self.sites, self.share = list(sites), _SHARE_OF_FEW if len(cores) <= FEW_AXES else _SHARE
        flipped, exponent = train.orthogonalize_left(train.mirror(cores))
        for site, core in zip(self.sites, train.mirror(flipped), strict=True):
            site.core = core
        self.block = np.ldexp(self.sites[0].core[:, None], exponent if forced else 0)
        self.block = self.block if forced else self.block / length(self.block[0])
        self.sides = [_OUTERMOST._replace(effects=np.ones((s.operator.shape[2], 1))) for s in sites]
        self.mirrored = False
        # The second pass knows what lies ahead, and so how to damp.
        self.sweep(None)
        self.sweep(None)

    def _weighed(self, block: Array) -> Array:
        return block * (self._weights / (length(block[0]) or 1.0))[:, None, None, None]

    def _compress(self, site: Site, block: Array) -> Array:
        kept = leading(unfolded(self._weighed(block), 2), _FUNCTIONS * self.unit)[0]
        site.vectors = site.vectors @ kept
        return kept.T @ block

    def _slopes(self, left: Side, site: Site, right: Side, block: Array) -> tuple[Array, Array]:
        """Columns on the whole axis: of the slope between the two bases, and of that beyond."""
        (_, a, m, b), shapes, normal = block.shape, self._weighed(block), self.rng.normal
        mixed = np.tensordot(normal(size=(_PROBES, len(block))), shapes, 1)
        signs = normal(size=(_PROBES, a)), normal(size=(_PROBES, b))
        within, beyond = [], []
        for side, sign in zip((left, right), signs, strict=True):
            within.append((sign @ side.operator).transpose(1, 0, 2))
            stirred = normal(size=(_PROBES, side.effects.shape[1] - 1)) @ side.effects[:, 1:].T
            beyond.append(stirred[:, :, None] * normal(size=(_PROBES, 1, sign.shape[1])))
        images, result = site.letters @ site.vectors, []
        for before, after in (within, map(np.add, within, beyond)):
            part = (before @ mixed.reshape(_PROBES, a, -1)).reshape(_PROBES, -1, b)
            both = (part @ after.transpose(0, 2, 1)).reshape(_PROBES, before.shape[1], m, -1)
            acted = np.tensordot(site.operator, both, ((0, 2), (1, 3)))
            result.append(np.tensordot(images, acted, ((0, 2), (0, 2))))
        if self.forced:
            push = np.einsum(
                "ps,snt,pt->np", signs[0] @ left.push, site.push, signs[1] @ right.push
            )
            result[0] = result[0] + push / (length(block) or 1.0)
            result[1] = result[1] + push / (length(block) or 1.0)
        return result[0] / _PROBES**0.5, result[1] / _PROBES**0.5

    def _enrich(self, left: Side, site: Site, right: Side, block: Array) -> Array:
        """Give the axis the functions that the slope calls for, damped by its mean field."""
        (_, a, m, b), vectors, n = block.shape, site.vectors, len(site.vectors)
        if a * b == 1:
            site.vectors = np.eye(n)
            return vectors @ block
        weights = left.effects[:, 0] @ (site.operator @ right.effects[:, 0])
        field = np.tensordot(weights, site.letters, 1)
        root = vectors @ narrowed(unfolded(block[0], 1)) / (length(block[0]) or 1.0)
        matrix = (self.goal.rate + max(float(np.vdot(root, field @ root)), 0.0)) * np.eye(n) - field
        stirring = site.stirring(left, right).reshape(-1, n)
        matrix += stirring.T @ stirring / self.goal.rate
        factors = scipy.linalg.lapack.dgetrf(matrix, overwrite_a=1)[:2]
        most, allowed = _NEW + int(self.share * m), _FUNCTIONS * self.unit
        for slope in self._slopes(left, site, right, block):
            goal, wanted = vectors.shape[1] + most, slope - vectors @ (vectors.T @ slope)
            while (known := vectors.shape[1]) < goal:
                wanted = scipy.linalg.lapack.dgetrs(*factors, wanted)[0]
                vectors = _extended(vectors, wanted, allowed, goal - known)
                if vectors.shape[1] == known:
                    break
                wanted = self.goal.rate * vectors[:, known:] @ (vectors[:, known:].T @ wanted)
        if self.goal.modes:
            # A slow mode of this axis alone leaves no trace in the slope of the others.
            noise = root[:, :1] * np.cumsum(self.rng.normal(size=(n, 2)), axis=0)
            for _ in range(3):
                noise = scipy.linalg.lapack.dgetrs(*factors, noise)[0]
            vectors = _extended(vectors, noise, 0.0, 2)
        site.vectors = vectors
        return np.concatenate([block, np.zeros((len(block), a, vectors.shape[1] - m, b))], axis=2)

    def _bond(self, left: Side, site: Site, right: Side, middle: Array, block: Array) -> Array:
        """The site's core with directions in which the two sides act on each other."""
        (count, a, m, b), normal, basis = block.shape, self.rng.normal, site.core
        most = _NEW + int(self.share * basis.shape[2])
        probes, spread = most + 5, right.effects[:, 1:]
        mixed = np.tensordot(
            self._weighed(block), normal(size=(count, b, probes)), ((0, 3), (0, 1))
        )
        part = (left.operator @ mixed.reshape(a, -1)).reshape(-1, a, m, probes)
        second = middle @ (spread @ normal(size=(spread.shape[1], probes)))
        first = part.transpose(3, 1, 0, 2).reshape(probes, a, -1)
        both = first @ second.transpose(3, 0, 2, 1).reshape(probes, -1, m)
        columns = both.reshape(probes, -1).T / probes**0.5
        if self.forced:
            push = left.pushed(site).reshape(a * m, -1) / (length(block) or 1.0)
            ahead = length(right.push) / right.push.shape[1] ** 0.5 or 1.0
            columns = np.hstack([columns, push * ahead])
        basis = _extended(basis.reshape(a * m, -1), columns, self.unit * self.goal.rate, most)
        return basis.reshape(a, m, -1)

    def sweep(self, shift: float | None) -> float:
        """Solve at each site in turn, or with no `shift` only pass. Returns the largest change."""
        left, block, changes, cap = _OUTERMOST, self.block, [0.0], self.goal.max_rank or limits.rank
        self.capped *= shift is None
        for i, site in enumerate(self.sites):
            right, self.sides[i] = self.sides[i], left
            if i:
                moved = block @ site.core.reshape(len(site.core), -1)
                block = moved.reshape(*block.shape[:2], *site.core.shape[1:])
            block = self._compress(site, block)
            if shift is not None:
                block = self._enrich(left, site, right, block)
            middle = site.middle()
            own = np.zeros(middle.shape[1:3])
            if shift is not None:
                images = site.stirring(left, right) @ site.vectors
                own = _damping(images, site.vectors, self.goal.rate)
                operator = Damped(
                    left.operator, middle, right.operator, (left.damping, own, right.damping)
                )
                push = left.pushed(site) @ right.push.T if self.forced else None
                block, change = self.solved(operator, block, push, shift)
                changes.append(change)
            if site is self.sites[-1]:
                break
            count, a, m, b = block.shape
            columns = unfolded(self._weighed(block).reshape(count, a * m, b), 1)
            basis, lost = leading(columns, self.unit, cap)
            site.core, self.capped = (
                basis.reshape(a, m, -1),
                max(self.capped, lost * (lost > self.unit)),
            )
            if shift is not None:
                site.core = self._bond(left, site, right, middle, block)
            left = left.over(site, middle, block, right, own, self.goal.rate)
            block = site.core.reshape(a * m, -1).T @ block.reshape(count, a * m, b)
        for site in self.sites:
            site.turn()
        self.sites.reverse()
        self.sides.reverse()
        self.mirrored, self.block = not self.mirrored, block.transpose(0, 3, 2, 1)
        return max(changes)

    @property
    def rank(self) -> int:
        return max(len(site.core) for site in self.sites)

    @property
    def size(self) -> int:
        """The sum of the ranks and of the numbers of functions."""
        return sum(len(site.core) + site.vectors.shape[1] for site in self.sites[1:])

    def cores(self) -> Cores:
        """The block as a train on the whole axes."""
        if self.mirrored:
            self.sweep(None)
        cores = [
            self.block[:, 0] * self._weights[:, None, None],
            *(site.core for site in self.sites[1:]),
        ]
        return [train.times_mode(s.vectors, c) for s, c in zip(self.sites, cores, strict=True)]
