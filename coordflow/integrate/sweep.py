"""One step as sweeps of local problems, in bases that change until they hold the whole step.

Each local problem starts from the step's start and runs forward over the whole step, between the
new bases behind it and the last sweep's ahead of it. So there is no splitting error, nothing runs
backward in time. Every basis is offered a few directions more than the path was seen to need. How
much the solution leans on those shows the first sweep's error, and later ones go by their change.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from coordflow.discretize import leaks
from coordflow.discretize.weak import Discretised
from coordflow.integrate.balance import imbalance
from coordflow.integrate.enrichment import Place
from coordflow.integrate.environment import Push, Side, Site
from coordflow.integrate.local import LocalOperator, Path
from coordflow.integrate.solves import STOPS, Conditions, Solved, Solves, shapes_of
from coordflow.integrate.step import PESSIMISM, Round, stride_of
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, leading, left_singular, length, narrowed, unfolded
from coordflow.kernels.radau import Tableau
from coordflow.kernels.rounding import Schmidt, schmidt

# What a bond and the functions of an axis may each lose, as shares of one site's part of the
# allowed error. More functions cost less than more directions of a bond.
_BOND, _FUNCTIONS = 0.3, 0.05
# The tails of an axis are in doubt below this share of the same, of the most that a solve has
# changed the last one's result, and of the weight of functions that an axis may still lack.
_NOISE = 0.3
# A sweep is trusted to lower the error as much as the last one did, but by no more than this.
_LEAST_RATIO = 0.1
# After so many sweeps, one that keeps this share of the last one's change has stalled.
_FILLING, _STALLED = 2, 0.9
# An axis may lack further functions while its newest ones weigh over this share of a site's error.
# It is then enriched again, up to so many times in one sweep.
_NEW_WEIGHT, _VISITS = 1.0, 4
# Under a cap on the rank, a bond holds this many times as many directions, for the step's path.
_PATH = 2
# A scalar product gives a distance quickly, and to a tenth of this.
_BY_PRODUCT = 1e-6


class _Seen(NamedTuple):
    """What a solve at one site shows. The last four are as in `Round`."""

    lost: float
    time_error: float
    stride: float
    spread: Array
    middle: Array
    end: Array
    slope: Array


def _pushes(sources: dict[int, Schmidt], k: int, scale: float) -> dict[int, Push]:
    return {
        stage: Push(
            source.right[k] / (1.0 if k else scale),
            source.values[k - 1] / scale if k else np.ones(1),
            np.ones(source.right[k].shape[2]),
        )
        for stage, source in sources.items()
    }


class TrainStep:
    """As `Step`, for `stages` that are discretised one by one."""

    def __init__(
        self,
        stages: Sequence[Discretised],
        start: Sequence[Array],
        span: float,
        allowed: float,
        method: Tableau | None,
        seed: int,
        rough: bool,
        conditions: Conditions,
    ) -> None:
        self.stages, self.span, self.method, self.rough = stages, span, method, rough
        self.equation, self.start = stages[-1], start
        self.rng, self.conditions = np.random.default_rng(seed), conditions
        #: One site's part of the allowed error.
        self.unit = allowed / math.sqrt(len(start))
        form = schmidt(start)
        # Between its pulses, a source may be far below the least float.
        given = {s: each.source for s, each in enumerate(stages) if each.source}
        sources = {s: schmidt(cores) for s, cores in given.items() if train.norm(cores) > 1e-305}
        pushed = span * max((source.norm for source in sources.values()), default=0.0)
        self.scale = max(form.norm, 1e-3 * pushed) or 1.0
        own = train.scale(form.right, 1 / self.scale)
        if sources:
            shares = [train.scale(s.right, span / len(sources)) for s in sources.values()]
            form = schmidt(train.add([form.right, *shares]))
        self.sites = []
        for k, core in enumerate(own):
            vectors = leading(unfolded(form.centre(k), 1), _FUNCTIONS * self.unit * form.norm)[0]
            axes = [each.axes[k] for each in stages]
            self.sites.append(Site(axes, core, _pushes(sources, k, self.scale), vectors))
        self.solves = Solves(stages, span, self.unit, method, conditions)
        self._open(train.scale(form.right, 1 / self.scale))

    def _open(self, cores: Cores) -> None:
        """Pass over the sites with bases that hold these right-orthonormal cores."""
        self.sides: list[Side] = []
        self.mirrored, left, carry = False, Side.outermost(self.sites[0]), np.ones((1, 1))
        for site, whole in zip(self.sites, cores, strict=True):
            self.sides.append(left)
            site.basis = core = train.times_left(carry, train.times_mode(site.vectors.T, whole))
            if site is not self.sites[-1]:
                columns = core.reshape(-1, core.shape[2])
                basis = leading(columns, _FUNCTIONS * self.unit * length(core))[0]
                site.basis, carry = basis.reshape(*core.shape[:2], -1), basis.T @ columns
                left = left.over(site, basis, core)
        self._turn(core[None])

    def _turn(self, states: Array) -> None:
        """Face the other way, with the states of the last site."""
        for site in self.sites:
            site.turn()
        self.sites.reverse()
        self.sides.reverse()
        self.mirrored, self.states = not self.mirrored, states.transpose(0, 3, 2, 1)

    def _settle(self, place: Place, solved: Solved) -> tuple[Array, Array, _Seen]:
        """Keep only the functions that the path uses. Returns its states and all shapes in them."""
        site, path, shapes = place.site, solved.path, shapes_of(solved.states)
        stride = stride_of(solved.start, shapes[2::2] if len(shapes) > len(STOPS) else shapes[1:])
        slope = site.vectors @ place.acted_on(site.watched[-1], shapes[-1])
        slight, halfway = _FUNCTIONS * self.unit, len(shapes) // 2
        whole = narrowed(unfolded(shapes[1:], 2), slight / 10)
        first, middle, end = (
            narrowed(unfolded(shapes[i], 1), slight / 10) for i in (0, halfway, -1)
        )
        spreads = site.vectors @ whole, site.vectors @ middle, site.vectors @ end
        kept, lost = leading(np.hstack([first, whole]) / len(shapes) ** 0.5, slight)
        site.use(site.vectors @ kept)
        error = (path.slow_error if self.rough else path.error) / (length(path.states[-1]) or 1.0)
        seen = _Seen(lost, error / PESSIMISM, stride, *spreads, slope)
        return kept.T @ path.states, kept.T @ shapes, seen

    def _arrive(self, i: int, left: Side, states: Array) -> tuple[Place, Array]:
        """Carry the states to site i."""
        site, right, self.sides[i] = self.sites[i], self.sides[i], left
        if i:
            moved = states @ site.basis.reshape(len(site.basis), -1)
            states = moved.reshape(*states.shape[:2], *site.basis.shape[1:])
        states = self.solves.levelled(states)
        return Place(left, site, right, self.span, length(states[-1]) or 1.0, self.rng), states

    def _enriched(self, place: Place, states: Array) -> tuple[Array, float]:
        """Give the axis the functions that the states call for. Returns the states in those, and
        the error that the axis would have left without them.
        """
        vectors, error = place.functions(shapes_of(states), _FUNCTIONS * self.unit)
        (count, a, m, b), size = states.shape, vectors.shape[1]
        if size > m:
            place.site.use(vectors)
            states = np.concatenate([states, np.zeros((count, a, size - m, b))], axis=2)
        return states, error

    def _visit(self, place: Place, states: Array) -> tuple[Solved, float] | None:
        """Enrich the axis and solve, until the solution hardly uses what is new.

        Returns the last solve, and the weight of the last new functions.
        """
        solved, new = None, 0.0
        for _ in range(_VISITS):
            known, states = states.shape[2], self._enriched(place, states)[0]
            if solved and states.shape[2] == known:
                return solved, 0.0
            if (solved := self.solves(place, states, place.site is self.sites[-1])) is None:
                return None
            states = solved.path.states
            if (new := length(states[-1, :, known:]) / place.size) <= _NEW_WEIGHT * self.unit:
                break
        return solved and (solved, new)

    def _leave(
        self, place: Place, states: Array, shapes: Array
    ) -> tuple[Side, Array, float, float]:
        """Give the site its core of the new basis, which spans the shapes.

        Returns the side behind the next site, the states in that basis, and what was lost and what
        was passed over.
        """
        site, (count, a, m, b) = place.site, shapes.shape
        if site is self.sites[-1]:
            site.basis = states[-1]
            self._turn(states)
            return place.left, states, 0.0, 0.0
        columns = unfolded(shapes.reshape(count, a * m, b), 1) / count**0.5
        cap = self.conditions.max_rank
        basis, lost = leading(columns, _BOND * self.unit, cap and _PATH * cap)
        site.needed = basis.shape[1]
        basis, slight = place.bond(basis, shapes_of(states), _BOND * self.unit)
        site.basis = basis.reshape(a, m, -1)
        self.conditions.pulse(basis.shape[1])
        moved = basis.T @ states.reshape(len(states), a * m, b)
        return place.left.over(site, basis, states[-1]), moved, lost, slight

    def rate(self) -> float:
        """Sweep with the start's slope in place of a solve, which gives the bases their first new
        directions. Returns about the size of that slope over the size of the start. A change of
        the norm counts only where a density's grows.
        """
        left, states, rate = Side.outermost(self.sites[0]), self.states, 0.0
        for i in range(len(self.sites)):
            place, states = self._arrive(i, left, states)
            states, lacking = self._enriched(place, states)
            shape, middle = shapes_of(states)[0], place.site.middle(len(self.stages) - 1)
            before, after = (side.operators[-1][None] for side in (left, place.right))
            product = LocalOperator(before, middle, after).at(0)
            noise = self.rng.normal(size=shape.size)
            stiffness = length(product(noise)) / length(noise)
            self.solves.stiffness = max(self.solves.stiffness, stiffness)
            change = self.span * product(shape.ravel()).reshape(shape.shape)
            change -= (rise := np.vdot(change, shape)) * shape
            paces = length(change), lacking, self.conditions.rescaled * rise
            rate = max(rate, max(paces) / self.span)
            shapes = np.stack([shape, change / max(1.0, length(change))])
            left, states = self._leave(place, states, shapes)[:2]
        return rate

    def _leaning(self) -> float:
        """The share of a sweep's result in the directions that its bonds were only offered."""
        root, squares = np.ones((1, 1)), 0.0
        for site, following in itertools.pairwise(self.sites):
            root = narrowed(unfolded(train.times_left(root.T, site.basis), 2))
            squares += (length(root[following.needed :]) / (length(root) or 1.0)) ** 2
        return math.sqrt(squares)

    def _unseen(self, solved: Solved) -> float:
        """About how far the path strays from the span of its stops. Collocation has only those."""
        if self.method is not None and not self.conditions.driven:
            return 0.0
        shapes = shapes_of(solved.states)
        values = left_singular(unfolded(shapes, 0))[1]
        return float(values[-1]) if len(values) == len(shapes) else 0.0

    def _sweep(self) -> tuple[Round, float] | None:
        """Solve at each site in turn. `sides` lie ahead of them, and become those behind.

        Returns the result, and a further doubt for want of another sweep: its share in the
        functions that were the last to be added, and what its stops do not span.
        """
        left, states, mirrored = Side.outermost(self.sites[0]), self.states, self.mirrored
        seen, errors, capped, doubts, newest = [], [], [], [], []
        for i in range(len(self.sites)):
            place, guess = self._arrive(i, left, states)
            if (visited := self._visit(place, guess)) is None:
                return None
            solved, new = visited
            lacking = new * (new > _NEW_WEIGHT * self.unit)
            newest.append(new - lacking)
            change = solved.path.states[-1].copy()
            change[:, : guess.shape[2]] -= guess[-1]
            doubts += [lacking, length(change) / place.size * bool(i)]
            states, shapes, found = self._settle(place, solved)
            left, states, lost, slight = self._leave(place, states, shapes)
            seen.append(found)
            errors += [found.lost, lost, slight, lacking]
            capped.append(lost * (lost > _BOND * self.unit))
        last, *others = [train.times_mode(site.vectors, site.basis) for site in self.sites]
        unseen, fall = self._unseen(solved), self.solves.fall
        in_time = max(seen[-1].time_error, unseen)
        seen, (_, path, vectors, falling) = seen[::-1] if mirrored else seen, solved

        def cores(core: Array, size: float = self.scale) -> Cores:
            whole = [core * size, *others]
            return whole if mirrored else train.mirror(whole)

        def passed(path: Path) -> Iterator[tuple[Discretised, float, Cores]]:
            for stage, weight, state in path.quadrature(self.method, self.span):
                core = train.times_mode(vectors, state).transpose(2, 1, 0)
                yield self.stages[stage % len(self.stages)], weight, cores(core)

        result = Round(
            cores(last, self.scale * math.exp(-fall)),
            math.hypot(*errors),
            in_time,
            max(each.stride for each in seen),
            [each.spread for each in seen],
            [each.middle for each in seen],
            [each.end for each in seen],
            [each.slope for each in seen],
            lambda: np.sum([w * leaks.rates(stage, 0, c) for stage, w, c in passed(falling)], 0),
            _NOISE * max(self.unit, *capped, *doubts),
            math.hypot(*capped),
            imbalance=lambda brief: imbalance(
                self.start, cores(last), [*passed(path)], brief, fall
            ),
            rise=self.conditions.rescaled * (math.log(length(path.states[-1]) or 1.0) - fall),
        )
        return result, math.hypot(*newest, unseen)

    def created(self, found: Round, k: int) -> tuple[Array, Array]:
        """The wavenumbers above the band of axis k, and the squared relative slope in each."""
        last = self.stages[-1]
        waves, squares = last.axes[k].basis.beyond(last.axes[k].fluxes(found.slopes[k]))
        if last.source is not None and len(waves):
            squares += last.source_beyond(k, train.norm(found.cores) or self.scale)
        return waves, squares

    def _gap(self, now: Cores, before: Cores) -> float:
        size, other = (train.norm(cores) or 1.0 for cores in (now, before))
        ratio = 1.0 if self.conditions.rescaled else other / size
        if self.unit > _BY_PRODUCT:
            cosine = train.dot(train.scale(now, 1 / size), train.scale(before, 1 / other))
            return math.sqrt(max(1 + ratio**2 - 2 * ratio * cosine, 0.0))
        return train.norm(train.add([now, train.scale(before, -ratio * size / other)])) / size

    def rounds(self) -> Iterator[Round]:
        """Ever better solutions. They end if they stall or a solve fails, as in too long a step."""
        self.rate()
        before, last = None, 0.0
        for number in itertools.count(1):
            if (swept := self._sweep()) is None:
                return
            found, doubt = swept
            if before is None:
                doubts = doubt, self._leaning()
                gap, error = found.stride, math.hypot(found.space_error, *doubts)
            else:
                gap = self._gap(found.cores, before.cores)
                ratio = max(gap / last, _LEAST_RATIO) if gap < last else 1.0
                error = math.hypot(found.space_error, ratio * gap)
            # A sweep that is trusted this far has no excuse for a crowded grid.
            noise = min(found.noise, _NOISE * max(error, self.unit))
            yield found._replace(space_error=error, noise=noise)
            # The first gaps show how the bases fill. Later, one that does not shrink is a floor.
            if number > _FILLING and gap > _STALLED * last:
                return
            before, last = found, gap
