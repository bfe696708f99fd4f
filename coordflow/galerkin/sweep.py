"""One step as rounds of local problems, in bases that grow until they hold the whole step.

Each local problem starts from the step's start and runs forward over the whole step, so there is
no splitting error and nothing runs backward in time. Up to three axes make a single local problem.
Every basis holds the constant function, so that a divergence conserves mass exactly.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from coordflow.fields.grid import weigh
from coordflow.galerkin import residual
from coordflow.galerkin.discrete import Discretised, padded, places, unpadded
from coordflow.galerkin.local import LocalEquation, LocalOperator, LocalRest, Path
from coordflow.galerkin.residual import Image, Leg
from coordflow.galerkin.sites import Factor, Side, Site, beside
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, length, r_factor
from coordflow.kernels.radau import Tableau
from coordflow.kernels.rounding import schmidt

# What bases and inner solves may each add, as a share of the step's allowed error.
_INNER = 0.1
# The mean field of one axis may overstate how fast a residual dies out. It is trusted this far.
_MOST_DAMPING = 30.0
# A round adds at most this many functions to a basis, and one for every two that it has.
_NEW = 6
# A round lowers the error by about the first factor, and one more function by at most the second.
_GAIN_PER_ROUND, _GAIN_PER_FUNCTION = 100, 3
# What the interpreter adds to a product, in the units of `_work`.
_OVERHEAD = 1e5
# The embedded method has about half the order, so it overstates the error at least this many times.
PESSIMISM = 20


class Round(NamedTuple):
    """A solution of the step. Errors are relative to its end."""

    #: The end, with the roots of the weights in its cores.
    cores: Cores
    #: The error that the bases leave, and that of the method in time.
    space_error: float
    time_error: float
    #: The greatest distance between the shapes of consecutive states.
    stride: float
    #: For each axis, columns that share the squared norm among its nodes as the states do.
    spreads: list[Array]
    #: The same for the middle state alone, and for the last.
    middles: list[Array]
    ends: list[Array]
    #: For each axis, the slope in the step's states, over their norm.
    slopes: list[Any]
    #: The share of the norm below which the spreads are in doubt.
    noise: float
    #: The part of the error that a cap on the rank forces.
    capped: float = 0.0


def _work(sizes: Array) -> float:
    """The cost of a round. Larger bases also make the local problem stiffer."""
    return float(sizes.prod() * sizes.sum() + _OVERHEAD) * float(sizes.max())


def _unfolded(states: Array, k: int) -> Array:
    return np.moveaxis(states, k, 0).reshape(states.shape[k], -1)


def _narrowed(columns: Array) -> Array:
    return r_factor(columns.T).T if columns.shape[1] > len(columns) else columns


class Step:
    """A step of length `span` from the weighted cores `start`, to a relative error of `allowed`.

    `method` is None if the equation is linear and the same at all times. A start is `rough` if
    the equation has not acted on it yet.
    """

    def __init__(
        self,
        equation: Discretised,
        start: Sequence[Array],
        span: float,
        allowed: float,
        method: Tableau | None,
        seed: int = 0,
        rough: bool = False,
    ) -> None:
        self.rough = rough
        self.equation, self.span, self.allowed, self.method = equation, span, allowed, method
        self.rng, self.ndim = np.random.default_rng(seed), len(start)
        form, source = schmidt(start), equation.source
        pushed = 0.0 if source is None else span * length(source[0])
        self.scale = max(form.norm, 1e-3 * pushed) or 1.0
        self.inner = _INNER * allowed / math.sqrt(self.ndim)
        first, *others = form.right
        cores = padded([first / self.scale, *others])
        sources: Sequence[Array | None] = [None] * len(cores)
        if source is not None:
            sources = [source[0] / self.scale, *source[1:]]
        spreads = [np.ones((1, 1))] * len(cores)
        for k, place in enumerate(places(self.ndim)):
            spreads[place] = _narrowed(_unfolded(form.centre(k), 1)) / self.scale
        self.factors = self._factors(spreads, sources)
        parts = zip(self.factors, cores, sources, strict=True)
        self.sites = [Site(f, f.axis.core, core, push) for f, core, push in parts]
        self.outermost = Side.outermost(len(equation.stages)), Side.outermost(1)
        self.mirrored = False
        self._guess: Array | None = None

    def _factors(self, spreads: Sequence[Array], sources: Sequence[Array | None]) -> list[Factor]:
        factors, carry = [], self.span * np.eye(len(self.equation.stages))
        for axis, spread, source in zip(self.equation.axes, spreads, sources, strict=True):
            columns = spread
            if source is not None:
                core = train.times_left(carry, source)
                columns = np.hstack([spread, _unfolded(core, 1)])
                carry = r_factor(core.reshape(-1, core.shape[2]))
            vectors = np.eye(axis.basis.size)
            if self.ndim > 1:
                vectors = beside(axis.basis.constant[:, None], columns, self.inner)
            factors.append(Factor(axis, vectors))
        if not all(factor.whole for factor in factors):
            self._set_damping(factors, spreads)
        return factors

    def _set_damping(self, factors: Sequence[Factor], spreads: Sequence[Array]) -> None:
        """Give each factor the operator averaged over all other axes."""
        means = []
        for factor, spread in zip(factors, spreads, strict=True):
            unit = spread / length(spread) if spread.any() else factor.axis.basis.constant[:, None]
            means.append(np.tensordot(factor.axis.matrices @ unit, unit, 2) @ factor.axis.core)
        afters = [np.ones(1)]
        for mean in means[:0:-1]:
            afters.append(mean @ afters[-1])
        before = np.eye(len(means[0]))[-1]
        for factor, mean, after in zip(factors, means, afters[::-1], strict=True):
            if not factor.whole:
                factor.damp_by(before @ (factor.axis.core @ after), self.span)
            before = before @ mean

    def _turn(self) -> None:
        self.sites = [site.mirrored() for site in reversed(self.sites)]
        self.outermost, self.mirrored = self.outermost[::-1], not self.mirrored

    def _opening_sides(self) -> list[Side]:
        """The side before each inner site, in bases that hold the start and the source."""
        sides = [self.outermost[0].over_end(self.sites[0])]
        for site in self.sites[1:-2]:
            start, source, constant = sides[-1].joined(site)
            columns = np.hstack([start, *(self.span * source)])
            sides.append(sides[-1].over(site, self._spanning(constant, columns)))
        return sides

    def _spanning(self, constant: Array, columns: Array) -> Array:
        return beside(constant[:, None] / length(constant), columns, self.inner)

    def _local(self, left: Side, site: Site, right: Side) -> LocalEquation:
        operator = LocalOperator(left.operator, site.middle(), right.operator)
        start, source, constant = left.joined(site)
        pushes, rest = None, None
        if site.source is not None:
            pushes = (source @ right.source.transpose(0, 2, 1)).reshape(-1, operator.size)
        if self.equation.nonlinear is not None:
            vectors = [factor.vectors for factor in self.factors]
            roots = [axis.basis.roots for axis in self.equation.axes]
            rest = LocalRest(self.equation.nonlinear, vectors, roots, self.scale)
        invariant = np.outer(constant, right.constant).ravel() if self.equation.conserving else None
        core = (start @ right.start.T).reshape(operator.shape)
        return LocalEquation(operator, core, pushes, rest, invariant)

    def _solve(self, local: LocalEquation) -> Path | None:
        if self.method is None:
            return local.flow(self.span, self.inner)
        guess = None
        if self._guess is not None and len(self.sites) == 3:
            guess = np.zeros((len(self._guess), *local.start.shape))
            guess[tuple(map(slice, self._guess.shape))] = self._guess
        path = local.collocated(self.method, self.span, self.inner, guess)
        self._guess = path and path.states
        return path

    def _lacking(self, image: Image) -> float:
        """The error that a factor leaves. It notes the directions that would lower it most."""
        factor = image.site.factor
        if factor.whole:
            return 0.0
        outside = self.span * image.outside()
        damped = factor.damped(outside)
        error = max(length(damped), length(outside) / _MOST_DAMPING)
        most = _NEW + factor.vectors.shape[1] // 2
        needed = math.log(max(error / self.allowed, 1.0), _GAIN_PER_FUNCTION)
        least = min(most, math.ceil(needed))
        factor.want(damped, self.inner * length(damped) / (error or 1.0), least, most)
        return error

    def _next_basis(self, local: LocalEquation, left: Side, site: Site, states: Array) -> Array:
        """A basis before the next site: the states' span, and some directions of their slope."""
        a, m, b = local.start.shape
        columns = [local.start.reshape(-1, b), *states.reshape(len(states), -1, b)]
        if local.source is not None:
            columns += [*(self.span * local.source.reshape(-1, a * m, b))]
        basis = self._spanning(left.joined(site)[2], np.hstack(columns))
        sizes = np.linalg.norm(local.operator.right[-1], axis=(1, 2)) / math.sqrt(b)
        slopes = local.operator.opened(states[-1]) * (self.span * sizes)[:, None]
        return beside(basis, slopes.reshape(a * m, -1), self.inner, _NEW // 2 + basis.shape[1] // 4)

    def _sweep(self, sides: list[Side], solving: bool) -> Round | None:
        """Pass over the inner sites. `sides` lie ahead of them, and become those behind."""
        first, *inner, last = self.sites
        first.factor.enrich()
        left, cores = self.outermost[0].over_end(first), [first.factor.vectors[None]]
        spreads, slopes, errors, worst, stride = {}, {}, [], 0.0, 0.0
        for i, site in enumerate(inner):
            site.factor.enrich()
            far = last.mirrored() if site is inner[-1] else None
            if far is not None:
                last.factor.enrich()
            right = sides[i] if far is None else self.outermost[1].over_end(far)
            local, sides[i] = self._local(left, site, right), left
            path = self._solve(local) if solving else Path(local.start[None], 0.0)
            if path is None:
                return None
            norms = np.linalg.norm(path.states.reshape(len(path.states), -1), axis=1)
            if not np.isfinite(norms).all():
                return None
            size, count = norms[-1] or 1.0, len(norms)
            stages = range(solving, solving + count) if self.method else [0] * count
            legs = (
                Leg(left, None if i else first, self.outermost[0]),
                Leg(right, far, self.outermost[1]),
            )
            for image in residual.images(legs, site, path.states, stages, local.rest, self.rng):
                errors.append(self._lacking(image) / size)
                slopes[image.site.factor] = Image(image.site, image.parts / size, image.rest / size)
            if solving:
                shapes = (
                    path.states / np.maximum(norms, 1e-3 * norms.max() or 1.0)[:, None, None, None]
                )
                for k, end in enumerate((legs[0].end, site, far), 1):
                    if end is not None:
                        chosen = shapes, shapes[(count - 1) // 2][None], shapes[-1:]
                        vectors = end.factor.vectors
                        spreads[end.factor] = [vectors @ _narrowed(_unfolded(s, k)) for s in chosen]
                stride = max(stride, stride_of(local.start, shapes))
                worst = max(
                    worst,
                    (
                        (path.slow_error if self.rough else path.error) / PESSIMISM
                        + _INNER * self.inner
                    )
                    / size,
                )
            core = path.states[-1]
            if far is None:
                basis = self._next_basis(local, left, site, path.states)
                left, core = left.over(site, basis), basis.reshape(*core.shape[:2], -1)
            cores.append(train.times_mode(site.factor.vectors, core))
        cores[-1] = cores[-1] * self.scale
        cores.append(last.factor.vectors.T[:, :, None])
        cores = unpadded(train.mirror(cores) if self.mirrored else cores, self.ndim)
        if len(inner) > 1:
            self._turn()
            sides.reverse()
        own = [self.factors[place] for place in places(self.ndim)]
        whole, middles, ends = ([spreads[f][i] for f in own if solving] for i in range(3))
        images = [slopes[f] for f in own]
        return Round(cores, math.hypot(*errors), worst, stride, whole, middles, ends, images, 0.0)

    def _opened(self) -> list[Side]:
        if len(self.sites) == 3:
            return [Side.outermost(1)]
        sides = self._opening_sides()[::-1]
        self._turn()
        return sides

    def rate(self) -> float:
        """The size of the slope at the start over the size of the start, without any source."""
        found = self._sweep(self._opened(), solving=False)
        return max(length(image.whole()) for image in found.slopes) if found else math.inf

    def created(self, found: Round, k: int) -> tuple[Array, Array]:
        """The wavenumbers above the band of axis k, and the squared relative slope in each."""
        (waves, squares), rest = found.slopes[k].beyond(), self.equation.nonlinear
        if rest is not None and len(waves) and (norm := train.norm(found.cores)):
            count = min(len(waves), rest.grid.shape[k] // 2 + 1)
            squares[:count] += rest.beyond(weigh(found.cores, rest.grid, -0.5), k, count) / norm**2
        if self.equation.source is not None and len(waves):
            squares += self.equation.source_beyond(k) / (train.norm(found.cores) or self.scale) ** 2
        return waves, squares

    def rounds(self) -> Iterator[Round]:
        """Ever better solutions. It ends if a local problem fails, as when the step is too long."""
        sides, before = self._opened(), None
        if self.ndim > 3 or not all(factor.whole for factor in self.factors):
            self._foresee(self._sweep(sides, solving=False))
        while (found := self._sweep(sides, solving=True)) is not None:
            error = found.space_error
            if before is not None and (self.ndim > 3 or error > self.allowed):
                gap = train.norm(train.add([found.cores, train.scale(before.cores, -1.0)]))
                error = gap / (train.norm(found.cores) or 1.0)
                error = error if self.ndim > 3 else min(error, found.space_error)
            elif self.ndim > 3:
                error = math.inf
            yield found._replace(space_error=error, noise=error)
            before = found
            self._foresee(found)

    def _foresee(self, found: Round | None) -> None:
        """Take the whole bases at once if the rounds still to come would nearly get there."""
        if found is None or self.ndim > 3:
            return
        rounds = math.log(max(found.space_error / self.allowed, 1.0), _GAIN_PER_ROUND)
        if rounds > 1:
            whole, sizes = np.array(
                [(f.vectors if f.wanted is None else f.wanted).shape for f in self.factors]
            ).T
            ahead = [
                np.minimum(sizes + j * (_NEW + sizes / 2), whole) for j in range(math.ceil(rounds))
            ]
            if _work(whole) < sum(map(_work, ahead)):
                for factor in self.factors:
                    factor.want_all()


def stride_of(start: Array, shapes: Array) -> float:
    size = length(start)
    states = np.concatenate([start[None] / size, shapes]) if size else shapes
    return float(np.linalg.norm(np.diff(states.reshape(len(states), -1), axis=0), axis=1).max())
