"""One step on the full array."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from coordflow.fields.grid import weigh
from coordflow.galerkin import resolvents
from coordflow.galerkin.local import PRODUCT_OVERHEAD, Path
from coordflow.galerkin.nodal import aliasing
from coordflow.galerkin.nodal.equation import NodalEquation
from coordflow.galerkin.nodal.groups import Unsuited
from coordflow.galerkin.nodal.slowing import Slowing
from coordflow.galerkin.step import PESSIMISM, Round, stride_of
from coordflow.kernels import cores as train
from coordflow.kernels import krylov, radau
from coordflow.kernels.linalg import Array, length, narrowed, unfolded
from coordflow.kernels.radau import Tableau
from coordflow.kernels.rounding import tt_svd

# What the solve, and the slowing, may each add, as shares of the step's allowed error.
_INNER, _SLOWED = 0.1, 0.5
# The solution spreads while a limit holds, so that aims at this share of its error.
_AHEAD = 0.3
# A step that stands still in time may end at any of these shares of its length.
_STOPS = tuple(j / 8 for j in range(1, 9))
# It ends before the solution outgrows its grid if that saves more operations than a step costs.
_WORTH_ENDING = 3e8
# Products in float32 are twice as fast. They err by this share of the change that they add up to.
_SINGLE = 1e-6
# The products of a step: at least so many, and so many more for each radian of its fastest mode.
_LEAST_PRODUCTS, _PER_RADIAN = 15, 0.7


class Surroundings(NamedTuple):
    """What a step has to know of its run."""

    #: Along each axis, where the solution is.
    speed: Array
    diffusion: Array
    #: Whether the grid holds a state with these `Round.ends`.
    holds: Callable[[list[Array]], bool]


def products(span: float, rate: float) -> float:
    """About how many products a step takes, if its fastest mode changes at this rate."""
    return _LEAST_PRODUCTS + _PER_RADIAN * span * rate


def product_cost(shape: Sequence[int], exact: bool = True) -> float:
    """About the operations in a product on an array, and in its orthogonalisation. Unless the step
    is `exact`, a preconditioner takes as many again.
    """
    return math.prod(shape) * (5 * sum(shape) + 400) * (2 - exact) + 2 * PRODUCT_OVERHEAD


def _spreads(state: Array, size: float) -> list[Array]:
    return [narrowed(unfolded(state, k)) / size for k in range(state.ndim)]


class NodalStep:
    """As `Step`, without bases to find. It raises `Unsuited` if the nodes miss too much."""

    def __init__(
        self,
        equation: NodalEquation,
        start: Sequence[Array],
        span: float,
        allowed: float,
        method: Tableau | None,
        rough: bool,
        around: Surroundings,
    ) -> None:
        self.equation, self.span, self.allowed, self.method = equation, span, allowed, method
        self.rough, self.around, self.shape = rough, around, equation.grid.shape
        values, pushes = train.to_dense(start).ravel(), aliasing.source(equation)
        pushed = 0.0 if pushes is None else span * length(pushes)
        self.scale = max(length(values), 1e-3 * pushed) or 1.0
        self.start = values / self.scale
        self.pushes = (
            np.zeros((1, 1)) if pushes is None else pushes.reshape(len(pushes), -1) / self.scale
        )

    @cached_property
    def slowing(self) -> Slowing:
        return Slowing(self.equation.rates)

    def _limit(self, state: Array) -> int:
        if self.equation.nonlinear is not None:
            return 0
        return self.slowing.lowest(state, _AHEAD * _SLOWED * self.allowed * length(state))

    def products(self) -> tuple[float, float]:
        """About how many products the step takes, and would take if nothing were slowed."""
        limits = self.slowing.limits
        return products(self.span, limits[self._limit(self.start)]), products(self.span, limits[0])

    def _linear(self, stages: int | slice, limit: int, kind: Any = np.float64) -> krylov.Product:
        """The slowed product. What that and the seams take of the mass is spread over the box."""
        self._used = limit
        product, conserving = self.equation.product(stages, kind), self.equation.conserving
        factors = self.slowing.factors(limit).astype(kind) if limit else None
        shape = self.shape if isinstance(stages, int) else (-1, *self.shape)
        mean = np.full(len(self.start), 1 / len(self.start), kind)

        def slowed(state: Array) -> Array:
            moving = state if factors is None else factors * state
            slope = product(moving.reshape(shape)).reshape(state.shape)
            if conserving:
                slope -= (slope @ mean)[..., None]
            return slope

        return slowed

    def _rest(self, states: Array, first: int) -> Array | float:
        """The nonlinear terms of states at the stages from the `first` on."""
        if (rest := self.equation.nonlinear) is None:
            return 0.0
        unit = self.scale / self.equation.root
        values = unit * states.reshape(-1, *self.shape)
        if len(self.equation.stages) == 1:
            return rest(values, 0).reshape(states.shape) / unit
        each = [rest(state[None], stage) for stage, state in enumerate(values, first)]
        return np.reshape(each, states.shape) / unit

    def rate(self) -> float:
        """As `Step.rate`."""
        return length(self._linear(0, 0)(self.start) + self._rest(self.start, 0)) / (
            length(self.start) or 1.0
        )

    def _flow(self) -> Iterator[tuple[Array, float]]:
        """The state at each stop, and the error that slowing has made by then."""
        now, reach, state, slowed, limit = 0.0, 1.0, self.start, 0.0, None
        atol, passed, ceiling = _INNER * self.allowed, 0, math.inf
        kind = np.float32 if self.allowed > _SINGLE else np.float64
        while now < 1:
            wanted = int(min(self._limit(state), ceiling))
            if wanted != limit:
                limit, exact, pushes = wanted, self._linear(0, wanted), self.pushes[0]
                quick = exact if kind is np.float64 else self._linear(0, limit, kind)
            slope = (exact(state) + pushes).astype(kind, copy=False)
            cycle = krylov.cycle(quick, slope, self.span, now, _STOPS[passed:], atol, reach)
            changes = cycle.changes()
            if self.equation.conserving and kind is np.float32:
                changes = changes - changes.mean(axis=1, dtype=float, keepdims=True)
            states = state + changes
            error = max(self.slowing.error(limit, change) for change in changes)
            if error > _SLOWED * self.allowed * max(length(state), length(states[-1])):
                ceiling = min(limit - 1, *map(self._limit, states))
                continue
            for change in changes[:-1]:
                yield state + change, self.slowing.error(limit, change) + slowed
            passed, state, ceiling = passed + len(states) - 1, states[-1], math.inf
            slowed, reach, now = max(slowed, error), cycle.reached - now, cycle.reached

    def _exact(self) -> Iterator[Round]:
        """The step, or as much of it as the grid holds."""
        states, error = [self.start], 0.0
        looking = self.products()[0] * product_cost(self.shape) > _WORTH_ENDING
        for state, slowed in self._flow():
            if looking and not self.around.holds(ahead := _spreads(state.reshape(self.shape), 1.0)):
                if len(states) > 1:
                    # What did not fit shows best what the next step needs.
                    yield self._round(states, error, share=_STOPS[len(states) - 2])._replace(
                        ends=ahead
                    )
                    return
                # Unless the grid can grow, the step goes on.
                yield self._round([self.start, state], math.inf)
                looking = False
            states.append(state)
            error = slowed
        yield self._round(states, error)

    def _collocated(self, method: Tableau, limit: int, guess: Array | None) -> Path | None:
        equation, start, count = self.equation, self.start, len(method.nodes)
        linear, pushes = self._linear(slice(1, None), limit), self.pushes
        second = [
            d * a.derivative_matrix(2) for d, a in zip(equation.diffusions, equation.grid.axes)
        ]
        second += [np.zeros((1, 1))] * (3 - len(second))
        massive = (
            equation.conserving and abs(start.sum()) > 1e-3 * length(start) * len(start) ** 0.5
        )
        system = radau.System(
            lambda states: linear(states) + pushes[-count:] + self._rest(states, 1),
            self._linear(0, limit)(start) + pushes[0] + self._rest(start, 0),
            lambda factors: resolvents.symmetric(second, factors),
            linear if equation.nonlinear is None else None,
            np.ones(len(start)) if massive else None,
        )
        found = radau.collocate(method, system, start, self.span, _INNER * self.allowed, guess)
        return found and Path(*found)

    def _varying(self, method: Tableau) -> Iterator[Round]:
        limit, guess = self._limit(self.start), None
        while (path := self._collocated(method, limit, guess)) is not None:
            slowed = max(self.slowing.error(limit, state - self.start) for state in path.states)
            error = (path.slow_error if self.rough else path.error) / PESSIMISM
            yield self._round([self.start, *path.states], slowed, error)
            limit, guess = max(min(limit - 1, *map(self._limit, path.states)), 0), path.states

    def _round(
        self, path: Sequence[Array], slowed: float, in_time: float = 0.0, share: float = 1.0
    ) -> Round:
        """The round of the states from the start on, which reach this `share` of the step."""
        states = np.reshape(path[1:], (-1, *self.shape))
        norms = np.array([*map(length, states)])
        if not np.isfinite(norms).all():
            raise Unsuited
        size, last = norms[-1] or 1.0, len(states) - 1
        sizes, middle = np.maximum(norms, 1e-3 * norms.max() or 1.0), last // 2
        if self.method is None:
            seen, checked = range(last % 2, last + 1, 2), {0: states.mean(axis=0)}
        else:
            stages = len(self.equation.stages)
            seen, checked = range(last + 1), {(i + 1) % stages: states[i] for i in (middle, last)}
        spreads = {i: _spreads(states[i], sizes[i]) for i in {*seen, middle}}
        self._aliasing = aliasing.Aliasing(
            self.equation,
            {
                s: self.slowing.factors(self._used).reshape(self.shape) * u / size
                for s, u in checked.items()
            },
        )
        self._size, self._span = size, share * self.span
        shapes = np.array([states[i] / sizes[i] for i in seen])
        error = slowed / size
        return Round(
            train.scale(tt_svd(states[-1], _INNER * self.allowed).cores, self.scale),
            error,
            (in_time + _INNER**2 * self.allowed) / size,
            stride_of(self.start.reshape(self.shape), shapes),
            [np.hstack(each) for each in zip(*(spreads[i] for i in seen), strict=True)],
            spreads[middle],
            spreads[last],
            [],
            lambda: np.zeros((len(self.shape), 2)),
            share=share,
        )

    def rounds(self) -> Iterator[Round]:
        """As `Step.rounds`."""
        return self._exact() if self.method is None else self._varying(self.method)

    def aliased(self) -> float:
        return self._aliasing.error(self._span, self.around.speed, self.around.diffusion)

    def require_resolved(self, level: float) -> None:
        """Raise `Unsuited` if reading the coefficients at the nodes alone has cost the last round
        more than this relative error.
        """
        if not self.aliased() <= level:
            raise Unsuited

    def created(self, found: Round, k: int) -> tuple[Array, Array]:
        """As `Step.created`, for the last round."""
        norm, rest = self._size * self.scale, self.equation.nonlinear
        waves, squares = self._aliasing.beyond(k, norm)
        if rest is not None:
            count = min(len(waves), rest.grid.shape[k] // 2 + 1)
            squares[:count] += rest.beyond(weigh(found.cores, rest.grid, -0.5), k, count) / norm**2
        return waves, squares
