"""One step on the full array."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coordflow.discretize.nodal import aliasing
from coordflow.discretize.nodal.equation import NodalEquation
from coordflow.errors import Unsuited
from coordflow.integrate.array import costs, marching, stencil, symbol
from coordflow.integrate.array.slowing import Slowing
from coordflow.integrate.path import PESSIMISM, STOPS, Iterate, Path, Task, shapes_of, stride_of
from coordflow.kernels import cores as train
from coordflow.kernels import krylov, radau
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, length, narrowed, unfolded
from coordflow.kernels.radau import Tableau
from coordflow.kernels.rounding import tt_svd

# What the solve, and the slowing, may each add, as shares of the step's allowed error.
_INNER, _SLOWED = 0.1, 0.5
# The solution spreads while a limit holds, so that aims at this share of its error.
_AHEAD = 0.3
# Differences are a rough guide to a fast flow, so a solve may take this many products.
_ITERATIONS = 200


class Surroundings(NamedTuple):
    """What a step has to know of its run."""

    #: Along each axis, where the solution is.
    speed: Array
    diffusion: Array
    #: Whether the grid holds a state with these `Iterate.ends`.
    holds: Callable[[list[Array]], bool]


class ArrayStep:
    """Solves a task without bases to find. Its only error in space is that of slowing."""

    def __init__(
        self, equation: NodalEquation, task: Task, around: Surroundings, inversion: costs.Inversion
    ) -> None:
        self.equation, self.around, self.inversion = equation, around, inversion
        self.span, self.allowed, self.method = span, _, _ = task.span, task.allowed, task.method
        self.rough, self.shape = task.rough, equation.grid.shape
        values, pushes = train.to_dense(task.start).ravel(), aliasing.source(equation)
        pushed = 0.0 if pushes is None else span * length(pushes)
        self.scale = max(length(values), 1e-3 * pushed) or 1.0
        self.start, self.pushes = values / self.scale, np.zeros((1, 1))
        if pushes is not None:
            self.pushes = pushes.reshape(len(pushes), -1) / self.scale
        self.slowing = Slowing(equation.rates)
        #: The limit on the rates that is in force.
        self.limit = self._lowest(self.start)
        #: About how many products the step takes, and would take if nothing were slowed.
        self.products, self.unslowed = costs.products(span, self.slowing.limits[[self.limit, 0]])

    def _lowest(self, state: Array) -> int:
        if self.equation.nonlinear is not None:
            return 0
        return self.slowing.lowest(state, _AHEAD * _SLOWED * self.allowed * length(state))

    def _raise_limit(self, states: Array) -> None:
        self.limit = max(min(self.limit - 1, *map(self._lowest, states)), 0)

    def _linear(self, stages: int | slice | Array, kind: Any = np.float64) -> krylov.Product:
        """The slowed product. What the seams take of the mass is spread over the box."""
        product, conserving = self.equation.product(stages, kind), self.equation.conserving
        factors = self.slowing.factors(self.limit).astype(kind) if self.limit else None
        shape = (-1, *self.shape) if isinstance(stages, slice) else self.shape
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

    def _moved(self, state: Array, changes: Array) -> Array:
        """The state after each change, with none of the mass that roundoff has put into those."""
        if self.equation.conserving:
            changes = changes - changes.mean(axis=1, dtype=float, keepdims=True)
        return state + changes

    def _spreads(self, state: Array) -> list[Array]:
        rows = (unfolded(state, k) for k in range(state.ndim))
        return [narrowed(each, _INNER * self.allowed) for each in rows]

    def rate(self) -> float:
        """As `SweepStep.rate`."""
        slope = self._linear(0)(self.start) + self._rest(self.start, 0)
        return length(slope) / (length(self.start) or 1.0)

    def _cycles(self) -> Iterator[tuple[Array, float]]:
        """The state at each exit, and the error that slowing has made by then.

        Under a divergence, no interval changes the state more than an earlier one of that length.
        So once the later half of the time so far has changed it little enough, it is at rest.
        """
        now, reach, state, slowed, ahead, made_for = 0.0, 1.0, self.start, 0.0, STOPS, None
        scales = self.span, *(axis.length for axis in self.equation.grid.axes)
        single = self.allowed > krylov.SINGLE and krylov.fits_single(*scales)
        kind, atol = np.float32 if single else np.float64, _INNER * self.allowed
        then, earlier = now, state
        while now < 1:
            if now > 2 * then:
                resting = length(state - earlier) * (1 - now) < atol * (now - then)
                if resting and self.equation.conserving:
                    yield from [(state, slowed + atol)] * len(ahead)
                    return
                then, earlier = now, state
            if made_for != self.limit:
                made_for, exact, quick = self.limit, self._linear(0), self._linear(0, kind)
            slope = (exact(state) + self.pushes[0]).astype(kind, copy=False)
            cycle = krylov.cycle(quick, slope, self.span, now, ahead, atol, reach)
            states = self._moved(state, cycle.changes())
            error = self.slowing.error(self.limit, states - state)
            if error > _SLOWED * self.allowed * max(length(state), length(states[-1])):
                self._raise_limit(states)
                continue
            slowed, reach, now = max(slowed, error), cycle.reached - now, cycle.reached
            *passed, state = states
            yield from ((each, slowed) for each in passed)
            ahead, self.limit = ahead[len(passed) :], self._lowest(state)

    def _path(self, states: Sequence[Array] | Array) -> Path:
        """The start and these states, which are evenly spaced."""
        return Path(np.linspace(0, 1, len(states) + 1).tolist(), np.array([self.start, *states]))

    def _in_cycles(self) -> Iterator[Iterate]:
        """The step, or as much of it as the grid holds."""
        states: list[Array] = []
        error = 0.0
        looking = self.products * costs.product(self.shape) > costs.STEP
        for state, slowed in self._cycles():
            if looking and not self.around.holds(ahead := self._spreads(state.reshape(self.shape))):
                if states:
                    found = self._iterate(self._path(states), error)
                    # What did not fit shows best what the next step needs.
                    yield found._replace(ends=ahead, share=STOPS[len(states) - 1])
                    return
                # If the grid cannot grow, the step goes on after this.
                yield self._iterate(self._path([state]), math.inf)
                looking = False
            states, error = [*states, state], slowed
        yield self._iterate(self._path(states), error)

    def _inverted(self) -> Path | None:
        """A step that would take too many products, by shift and invert if that converges."""
        roughly = partial(stencil.resolvent, self.equation, self.slowing.factors(self.limit))
        task = self.start, self.pushes[0], self.span, STOPS, _INNER * self.allowed
        states = krylov.preconditioned_flow(self._linear(0), roughly, *task, False, _ITERATIONS)
        return None if states is None else self._path(self._moved(self.start, states - self.start))

    def _mixed(self, weights: Array, state: Array) -> Array:
        """The slope under a weighted sum of the stages."""
        slope = self._linear(weights)(state)
        return slope + weights @ self.pushes if self.pushes.size > 1 else slope

    def _collocated(self, method: Tableau, guess: Array | None) -> Path | None:
        equation, start, pushes = self.equation, self.start, self.pushes
        linear, waves = self._linear(slice(1, None)), partial(symbol.resolvents, equation)
        sparse = partial(stencil.resolvents, equation, self.slowing.factors(self.limit))
        flat, stiff = len(self.shape) == 2, self.products / 2 > costs.FACTORISED
        massive = equation.conserving and start.sum() ** 2 > 1e-6 * (start @ start) * len(start)
        system = radau.System(
            lambda states: linear(states) + pushes[-len(states) :] + self._rest(states, 1),
            self._linear(0)(start) + pushes[0] + self._rest(start, 0),
            sparse if flat and stiff else waves,
            linear if equation.nonlinear is None else None,
            np.ones(len(start)) if massive else None,
            sparse if flat and not stiff else None,
        )
        found = radau.collocate(method, system, start, self.span, _INNER * self.allowed, guess)
        if found is None:
            return None
        error = (found.slow_error if self.rough else found.error) / PESSIMISM
        return Path([0.0, *method.nodes.tolist()], np.vstack([start, found.states]), error)

    def _solved(self, guess: Array | None) -> Path | None:
        method, equation = self.method, self.equation
        if method is None:
            return self._inverted()
        if len(self.shape) > 2 and equation.viscosities and equation.nonlinear is None:
            return marching.march(self._mixed, method, self.start, self.span, _INNER * self.allowed)
        return self._collocated(method, guess)

    def _at_once(self) -> Iterator[Iterate]:
        """The whole step under one limit, and again under a higher one."""
        guess = None
        while path := self._solved(guess):
            guess = path.states[1:]
            yield self._iterate(path, self.slowing.error(self.limit, guess - self.start))
            self._raise_limit(guess)

    def iterates(self) -> Iterator[Iterate]:
        """As `SweepStep.iterates`."""
        if self.method is not None:
            yield from self._at_once()
            return
        if self.inversion.pays(self.shape, self.span, self.products):
            yield from self._at_once()
            self.inversion.failed_at = self.span
            if self.products > costs.MOST_PRODUCTS:
                raise Unsuited
        yield from self._in_cycles()

    def _cores_of(self, state: Array, share: float = 1.0) -> Cores:
        return train.scale(
            tt_svd(state.reshape(self.shape), _INNER * self.allowed).cores, self.scale
        )

    def _iterate(self, path: Path, slowed: float) -> Iterate:
        if not np.isfinite(path.states).all():
            raise Unsuited
        states = path.states.reshape(-1, *self.shape)
        shapes, size = shapes_of(states), length(states[-1]) or 1.0
        last, middle = len(states) - 1, len(states) // 2
        seen = range(last, 0, -1 if self.method else -2)
        spreads = {i: self._spreads(shapes[i]) for i in {*seen, middle}}
        checked = {0: states[1:].mean(axis=0)}
        if len(self.equation.stages) > 1:
            checked = {i: states[i] for i in (middle, last)}
        factors = self.slowing.factors(self.limit).reshape(self.shape)
        self._aliasing = aliasing.Aliasing(self.equation, checked, factors / size)
        end = self._cores_of(states[-1])
        return Iterate(
            path,
            self._cores_of,
            end,
            slowed / size + _INNER * self.allowed,
            path.error / size,
            stride_of(shapes),
            [np.hstack(each) for each in zip(*(spreads[i] for i in seen), strict=True)],
            spreads[middle],
            spreads[last],
            partial(self._created, end),
        )

    def aliased(self, found: Iterate) -> float:
        """The relative error that the last iterate owes to seeing coefficients only at nodes."""
        return self._aliasing.error(found.share * self.span, *self.around[:2])

    def _created(self, end: Cores, k: int) -> tuple[Array, Array]:
        norm, rest = train.norm(end) or self.scale, self.equation.nonlinear
        waves, squares = self._aliasing.beyond(k, norm)
        if rest is not None:
            squares += rest.beyond(end, k, len(waves), norm)
        return waves, squares
