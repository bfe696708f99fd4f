"""One step on up to three axes, as rounds of a local problem in bases that grow until they hold it.

Each round starts from the step's start and runs forward over the whole step, so there is no
splitting error. Every basis holds the constant function, so a divergence conserves mass exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from coordflow.discretize import leaks
from coordflow.discretize.weak import Discretised, padded, places, unpadded
from coordflow.integrate import residual
from coordflow.integrate.local import LocalEquation, LocalOperator, LocalRest, Path, Toll, free
from coordflow.integrate.residual import Image, Leg
from coordflow.integrate.sites import Factor, Side, Site, beside
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, length, narrowed, r_factor, unfolded
from coordflow.kernels.radau import Tableau
from coordflow.kernels.rounding import schmidt

# What bases and inner solves may each add, as a share of the step's allowed error.
_INNER = 0.1
# A round adds at most this many functions to a basis, and one for every two that it has.
_NEW = 6
# A round lowers the error by about the first factor, and one more function by at most the second.
_GAIN_PER_ROUND, _GAIN_PER_FUNCTION = 100, 3
# What the interpreter adds to a product, in the units of `_work`.
_OVERHEAD = 1e5
#: The embedded method has about half the order, so it overstates the error at least so many times.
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
    #: Computes the mass that leaves through each face during the step, ``(d, 2)``.
    absorbed: Callable[[], Array]
    #: The share of the norm below which the spreads are in doubt.
    noise: float = 0.0
    #: The part of the error that a cap on the rank forces.
    capped: float = 0.0
    #: The share of the step that it covers.
    share: float = 1.0
    #: For a sweep, computes `balance.imbalance` from a brief time.
    imbalance: Callable[[float], float] = lambda brief: 0.0
    #: For a sweep of a density, the logarithm of the factor by which its norm has grown.
    rise: float = 0.0


def _work(sizes: Array) -> float:
    """The cost of a round. Larger bases also make the local problem stiffer."""
    return float(sizes.prod() * sizes.sum() + _OVERHEAD) * float(sizes.max())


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
        toll: Toll = free,
    ) -> None:
        self.rough, self._toll = rough, toll
        self.equation, self.span, self.allowed, self.method = equation, span, allowed, method
        self.rng, self.ndim = np.random.default_rng(seed), len(start)
        form, source = schmidt(start), equation.source
        pushed = (
            0.0 if source is None else span * train.norm([np.eye(len(source[0]))[None], *source])
        )
        self.scale = max(form.norm, 1e-3 * pushed) or 1.0
        self.inner = _INNER * allowed / math.sqrt(self.ndim)
        first, *others = form.right
        cores = padded([first / self.scale, *others])
        sources: Sequence[Array | None] = [None] * len(cores)
        if source is not None:
            sources = [source[0] / self.scale, *source[1:]]
        spreads = [np.ones((1, 1))] * len(cores)
        for k, place in enumerate(places(self.ndim)):
            spreads[place] = narrowed(unfolded(form.centre(k), 1)) / self.scale
        self.factors = self._factors(spreads, sources)
        parts = zip(self.factors, cores, sources, strict=True)
        self.sites = [Site(f, f.axis.core, core, push) for f, core, push in parts]
        self.outermost = Side.outermost(len(equation.stages)), Side.outermost(1)
        self._guess: Array | None = None

    def _factors(self, spreads: Sequence[Array], sources: Sequence[Array | None]) -> list[Factor]:
        factors, carry = [], self.span * np.eye(len(self.equation.stages))
        for axis, spread, source in zip(self.equation.axes, spreads, sources, strict=True):
            columns = spread
            if source is not None:
                core = train.times_left(carry, source)
                columns = np.hstack([spread, unfolded(core, 1)])
                carry = r_factor(core.reshape(-1, core.shape[2]))
            vectors = np.eye(axis.basis.size)
            if self.ndim > 1:
                vectors = beside(axis.basis.constant[:, None], columns, self.inner)
            factors.append(Factor(axis, vectors))
        if not all(factor.whole for factor in factors):
            self._set_damping(factors, spreads)
        if self.equation.walled:
            # Layers at a wall pass through many shapes, which residuals would find one by one.
            for factor, spread in zip(factors, spreads, strict=True):
                factor.foresee(spread, self.inner)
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
        walls = self.equation.walled, self.equation.absorbing
        return LocalEquation(operator, core, pushes, rest, invariant, *walls, self._toll)

    def _solve(self, local: LocalEquation) -> Path | None:
        if self.method is None:
            return local.flow(self.span, self.inner)
        guess = None
        if self._guess is not None:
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
        error = max(length(damped), length(outside) / factor.axis.basis.most_damping)
        most = _NEW + factor.vectors.shape[1] // 2
        needed = math.log(max(error / self.allowed, 1.0), _GAIN_PER_FUNCTION)
        least = min(most, math.ceil(needed))
        factor.want(damped, self.inner * length(damped) / (error or 1.0), least, most)
        return error

    def _round(self, solving: bool) -> Round | None:
        """Solve in the factors, with the directions that they last asked for, or only look at the
        start's slope.
        """
        for factor in self.factors:
            factor.enrich()
        first, site, last = self.sites
        legs = Leg(first, self.outermost[0]), Leg(last.mirrored(), self.outermost[1])
        left, right = (leg.outermost.over_end(leg.end) for leg in legs)
        local = self._local(left, site, right)
        path = self._solve(local) if solving else Path(local.start[None], 0.0)
        if path is None:
            return None
        norms = np.linalg.norm(path.states.reshape(len(path.states), -1), axis=1)
        if not np.isfinite(norms).all():
            return None
        size, count, slopes, errors = norms[-1] or 1.0, len(norms), {}, []
        stages = range(solving, solving + count) if self.method else [0] * count
        for image in residual.images(legs, site, path.states, stages, local.rest, self.rng):
            errors.append(self._lacking(image) / size)
            image.site.factor.lacking = errors[-1] > self.inner
            slopes[image.site.factor] = Image(image.site, image.parts / size, image.rest / size)
        own = [(k + 1, self.factors[k]) for k in places(self.ndim)]
        shapes = path.states / np.maximum(norms, 1e-3 * norms.max() or 1.0)[:, None, None, None]
        whole, middles, ends = (
            [factor.vectors @ narrowed(unfolded(chosen, k)) for k, factor in own if solving]
            for chosen in (shapes, shapes[(count - 1) // 2][None], shapes[-1:])
        )
        outer, middle, other = (factor.vectors for factor in self.factors)

        def cores(state: Array) -> Cores:
            core = train.times_mode(middle, state) * self.scale
            return unpadded([outer[None], core, other.T[:, :, None]], self.ndim)

        def absorbed() -> Array:
            passed = path.quadrature(self.method, self.span)
            return np.sum([w * leaks.rates(self.equation, s, cores(c)) for s, w, c in passed], 0)

        in_time = (path.slow_error if self.rough else path.error) / PESSIMISM + _INNER * self.inner
        return Round(
            cores(path.states[-1]),
            math.hypot(*errors),
            in_time / size,
            stride_of(local.start, shapes) if solving else 0.0,
            whole,
            middles,
            ends,
            [slopes[factor] for _, factor in own],
            absorbed,
        )

    def rate(self) -> float:
        """The size of the slope at the start over the size of the start, without any source."""
        found = self._round(solving=False)
        return max(length(image.whole()) for image in found.slopes) if found else math.inf

    def created(self, found: Round, k: int) -> tuple[Array, Array]:
        """The wavenumbers above the band of axis k, and the squared relative slope in each."""
        (waves, squares), rest = found.slopes[k].beyond(), self.equation.nonlinear
        if rest is not None and len(waves) and (norm := train.norm(found.cores)):
            squares += rest.beyond(found.cores, k, len(waves), norm)
        if self.equation.source is not None and len(waves):
            squares += self.equation.source_beyond(k, train.norm(found.cores) or self.scale)
        return waves, squares

    def rounds(self) -> Iterator[Round]:
        """Ever better solutions. It ends if a local problem fails, as when the step is too long."""
        before = None
        if not all(factor.whole for factor in self.factors):
            self._foresee(self._round(solving=False))
        while (found := self._round(solving=True)) is not None:
            error = found.space_error
            if before is not None and error > self.allowed:
                gap = train.norm(train.add([found.cores, train.scale(before.cores, -1.0)]))
                error = min(gap / (train.norm(found.cores) or 1.0), error)
            yield found._replace(space_error=error, noise=error)
            before = found
            self._foresee(found)

    def _foresee(self, found: Round | None) -> None:
        """Take the whole bases at once if the rounds still to come would nearly get there."""
        if found is None:
            return
        rounds = math.log(max(found.space_error / self.allowed, 1.0), _GAIN_PER_ROUND)
        if rounds > 1:
            points, sizes = np.array(
                [(f.vectors if f.wanted is None else f.wanted).shape for f in self.factors]
            ).T
            whole = sizes + (points - sizes) * [bool(factor.lacking) for factor in self.factors]
            ahead = [
                np.minimum(sizes + j * (_NEW + sizes / 2), whole) for j in range(math.ceil(rounds))
            ]
            if _work(whole) < sum(map(_work, ahead)):
                for factor in (factor for factor in self.factors if factor.lacking):
                    factor.want_all()


def stride_of(start: Array, shapes: Array) -> float:
    """The greatest distance between consecutive shapes, from that of the start on."""
    size = length(start)
    states = np.concatenate([start[None] / size, shapes]) if size else shapes
    return float(np.linalg.norm(np.diff(states.reshape(len(states), -1), axis=0), axis=1).max())
