"""The local solver of steady states and slowest modes.

Its bases grow by the residual and shrink by truncation. A projection would reflect what a flow
carries out of a basis, which gives it spurious modes that hardly decay, so changes are damped at
the rate at which the basis loses them.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coordflow.errors import limits, require_memory
from coordflow.integrate import damped, davidson, enrichment
from coordflow.integrate.damped import Damped
from coordflow.integrate.enrichment import Probe
from coordflow.integrate.environment import Environment, Place, Site
from coordflow.integrate.sweep import LocalSolver, Sweep, compress
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, length, narrowed, qr, unfolded
from coordflow.kernels.radau import Complex

# What the functions of an axis and a local solve may lose, as shares of what a bond may.
_FUNCTIONS, _SOLVE = 0.3, 0.03
# A basis gains this many directions at a visit, and a share of those that it has. Few axes have
# high ranks and short sweeps, so the share is the second figure over their number, or else the
# third.
_NEW, _SHARES, _LEAST_SHARE = 3, 1.5, 0.15
# A function beyond those that are wanted only has to show whether it is slower than they are.
_SPARE = 1e-2
# Rates within this share of the last wanted one may take its place at any time.
_TIE = 1e-3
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


def _damping(images: Array, basis: Array, rate: float) -> Array:
    """The rate at which a basis loses what the `images` of its columns have outside it."""
    rows = (images - basis @ (basis.T @ images)).reshape(-1, images.shape[2]) / rate
    values, vectors = np.linalg.eigh(rows.T @ rows)
    return rate * (vectors * (values / np.sqrt(1 + values))) @ vectors.T


def _stirring(place: Place) -> Array:
    """``(j, n, n)``: the parts of the operator that vary with the other axes, at their size."""
    left, site, right = place
    weights = train.times_right(
        train.times_left(left.effects[0].T, site.operator[0]), right.effects[0]
    )
    return np.tensordot(narrowed(unfolded(weights, 1)[:, 1:]).T, site.factors[0], 1)


class Improver(ABC):
    """Improves a block of `count` functions of `ndim` axes. A `forced` equation has a source."""

    #: A search for modes keeps this many more than are wanted. It ends once it has lowered the
    #: errors by the `gain`, or after so many `steps`.
    spares, gain, steps = 1, damped.GAIN, 20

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
            new = damped.settled(operator, core, push, shift, goal.rate, atol)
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


class Sweeps(Improver, LocalSolver):
    """Improves a block of `cores` on the `sites`."""

    def __init__(self, sites: Sequence[Site], cores: Cores, goal: Goal, seed: int) -> None:
        super().__init__(goal, len(cores[0]), len(cores), sites[0].source is not None, seed)
        self.bond_tol, self.max_rank = self.unit, goal.max_rank or limits.rank
        self._share = max(_SHARES / len(cores), _LEAST_SHARE)
        flipped, exponent = train.orthogonalize_left(train.mirror(cores))
        first, *rest = train.mirror(flipped)
        first = np.ldexp(first, exponent) if self.forced else first / length(first[0])
        self._sweep = Sweep(sites, [first, *rest], Environment.empty())
        #: The damping of each environment, by its innermost axis, and that of the site at hand.
        self._dampings: dict[int, Array] = {}
        self._own, self._changes = np.empty(0), [0.0]
        # The second pass knows what lies ahead, and so how to damp.
        self.sweep(None)
        self.sweep(None)

    def weighted(self, block: Array) -> Array:
        return block * (self._weights / (length(block[0]) or 1.0))[:, None, None, None]

    def typical(self, block: Array) -> Array:
        return block.reshape(-1, *block.shape[2:])

    def _probes(self, block: Array) -> list[Probe]:
        """Their slopes count for the equation's usual time."""
        weights = self._weights / (length(block[0]) or 1.0) / self.goal.rate
        return [Probe(0, state, weight) for state, weight in zip(block, weights.tolist())]

    def _damping_of(self, side: Environment) -> Array:
        return self._dampings[side.axes[-1]] if side.axes else np.zeros((1, 1))

    def _enriched(self, place: Place, block: Array, stirring: Array) -> Array:
        """Give the axis the functions that the slope calls for, damped by its mean field."""
        site, (_, a, m, b), rate = place.site, block.shape, self.goal.rate
        if a * b == 1:
            return enrichment.embedded(site, block, None)
        functions, profile, n = site.functions, site.profile(block[0]), len(site.functions)
        field, rows = np.tensordot(place.mean_field(0), site.factors[0], 1), stirring.reshape(-1, n)
        growth = max(float(np.vdot(profile, field @ profile)), 0.0)
        if self.forced:
            # What only scales this axis is made up for by the source, and hinders no new function.
            means = np.tensordot(stirring @ profile, profile, 2)
            rows = (stirring - np.multiply.outer(means, np.eye(n))).reshape(-1, n)
            inside = field if site.space is None else site.space.T @ field @ site.space
            growth = growth or float(np.linalg.eigvals(inside).real.max())
        smooth = enrichment.smoother(
            ((rate + growth) * np.eye(n) - field + rows.T @ rows / rate) / rate
        )
        for beyond in (False, True):
            wanted = enrichment.slopes(place, self._probes(block), self.rng, beyond)
            known, goal = 0, functions.shape[1] + _NEW + int(self._share * m)
            wanted = wanted - functions @ (functions.T @ wanted)
            while known < (known := functions.shape[1]) < goal:
                wanted = smooth(wanted)
                functions = enrichment.extended(
                    functions, wanted, _FUNCTIONS * self.unit, goal - known
                )[0]
                wanted = functions[:, known:] @ (functions[:, known:].T @ wanted)
        if self.goal.modes:
            # A slow mode of this axis alone leaves no trace in the slope of the others.
            noise = profile[:, :1] * np.cumsum(self.rng.normal(size=(n, 2)), axis=0)
            functions = enrichment.extended(functions, smooth(smooth(smooth(noise))), 0.0, 2)[0]
        return enrichment.embedded(site, block, functions)

    def solve(self, place: Place, block: Array) -> Array:
        left, site, right = place
        block = compress(site, block, self.weighted(block), _FUNCTIONS * self.unit)[0]
        self._own = np.zeros((block.shape[2],) * 2)
        if self._shift is None:
            return block
        stirring = _stirring(place)
        block = self._enriched(place, block, stirring)
        self._own = _damping(stirring @ site.functions, site.functions, self.goal.rate)
        dampings = self._damping_of(left), self._own, self._damping_of(right)
        operator = Damped(left.operator[0], site.middle[0], right.operator[0], dampings)
        block, change = self.solved(operator, block, place.source(), self._shift)
        self._changes.append(change)
        return block

    def enrich(self, place: Place, basis: Array, block: Array) -> Array:
        left, site, right = place
        if self._shift is not None:
            most = _NEW + int(self._share * basis.shape[1])
            columns = enrichment.couplings(place, self._probes(block), self.rng, most)
            basis = enrichment.extended(basis, columns, self.unit, most)[0]
        core = basis.reshape(*block.shape[1:3], -1)
        kept = train.times_left(self._damping_of(left), core) + self._own @ core
        damping = basis.T @ kept.reshape(basis.shape)
        if right.axes:
            images = np.tensordot(right.effects[0][:, 1:], left.images(site, basis)[0], (0, 1))
            damping += _damping(images, basis, self.goal.rate)
        self._dampings[site.k] = damping
        return basis

    def sweep(self, shift: float | None) -> float:
        """Solve at each site in turn, or with no `shift` only pass. Returns the largest change."""
        self._shift, self._changes = shift, [0.0]
        self._sweep.run(self)
        capped = (lost for lost in self._sweep.lost if lost > self.unit)
        self.capped = max([self.capped * (shift is None), *capped])
        return max(self._changes)

    @property
    def size(self) -> int:
        """The sum of the ranks and of the numbers of functions."""
        return sum(len(site.basis) + site.functions.shape[1] for site in self._sweep.sites[1:])

    def cores(self) -> Cores:
        """The block as a train on the whole axes."""
        if self._sweep.mirrored:
            self.sweep(None)
        first, *rest = self._sweep.cores()
        return [first * self._weights[:, None, None], *rest]
