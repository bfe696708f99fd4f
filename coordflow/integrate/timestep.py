"""One time step as sweeps, in bases that change until they hold the whole step.

Every basis is offered a few directions more than the path was seen to need. How much the solution
leans on those shows the first sweep's error, and later ones go by their change.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from coordflow.discretize import outflow
from coordflow.discretize.weak import Discretised
from coordflow.integrate.balance import imbalance
from coordflow.integrate.environment import Environment, Site, Source, sources_of, stacked
from coordflow.integrate.evolution import Evolving, Opening, Sloping
from coordflow.integrate.operators import Meter
from coordflow.integrate.path import STOPS, Iterate, Outflow, Path, Task, shapes_of
from coordflow.integrate.sweep import Sweep
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, left_singular, length, unfolded
from coordflow.kernels.rounding import schmidt

# The tails of an axis are in doubt below this share of a site's part of the error, of the most that
# a solve has changed the last one's result, and of the weight of functions that an axis may lack.
_NOISE = 0.3
# A sweep is trusted to lower the error as much as the last one did, but by no more than this.
_LEAST_RATIO = 0.1
# After so many sweeps, one that keeps this share of the last one's change has stalled.
_FILLING, _STALLED = 2, 0.9
# A scalar product gives a distance quickly, and to a tenth of this.
_BY_PRODUCT = 1e-6


class SweepStep:
    """Solves a task on its discretised `equation`. See `Evolving` for `driven`."""

    def __init__(self, equation: Discretised, task: Task, meter: Meter, driven: bool) -> None:
        self.equation, self.task, self._driven = equation, task, driven
        form, source, count = schmidt(task.start), equation.source, len(task.stages)
        # Between its pulses, a source may be far below the least float.
        pushed = train.norm([np.eye(count)[None], *source]) if source else 0.0
        source, pushed = source if pushed > 1e-305 else None, task.span * pushed / count**0.5
        self._scale = max(form.norm, 1e-3 * pushed) or 1.0
        start = guess = train.scale(form.right, 1 / self._scale)
        sources: list[Source | None] = [None] * len(start)
        if source:
            sources = [*sources_of(train.scale(source, 1 / self._scale))]
            # With unlike weights, the stages of a source that changes its sign do not cancel.
            weights = np.arange(1, count + 1) ** 2 * task.span / count**3 / self._scale
            gained = [train.times_left(weights[None], source[0]), *source[1:]]
            guess = schmidt(train.add([start, gained])).right
        sites = []
        for k, axes in enumerate(zip(*equation.axes, strict=True)):
            factors, cores = stacked([a.matrices for a in axes]), stacked([a.core for a in axes])
            sites.append(Site(k, factors, cores, start[k], sources[k], axes[0].basis.space))
        empty = Environment.empty(sorted({count // 2, count - 1}), bool(equation.nonlinear))
        self._sweep, self._given = Sweep(sites, guess, empty), (equation, task, self._scale, meter)

    @cached_property
    def _sloping(self) -> Sloping:
        self._sweep.run(Opening(*self._given))
        self._sweep.run(solver := Sloping(*self._given))
        return solver

    def rate(self) -> float:
        """About the size of the slope at the start over the size of the start, without a source."""
        return self._sloping.rate

    def _unseen(self, path: Path) -> float:
        """About how far a path strays from the span of its stops, which is all that inner bonds
        hold. Collocation knows only of its nodes.
        """
        if len(path.shares) <= len(STOPS) or self.task.grid.ndim < 3:
            return 0.0
        values = left_singular(unfolded(shapes_of(path.states), 0))[1]
        return float(values[-1]) if len(values) == len(path.shares) else 0.0

    def _created(self, solver: Evolving, end: Cores, k: int) -> tuple[Array, Array]:
        equation, axis, norm = self.equation, self.equation.axes[-1][k], train.norm
        waves, squares = axis.basis.beyond(axis.fluxes(solver.visits[k].operands))
        if equation.nonlinear is not None and len(waves) and (size := norm(end)):
            squares += equation.nonlinear.beyond(end, k, len(waves), size)
        if equation.fine_source is not None and len(waves):
            squares += equation.source_beyond(k, norm(end) or self._scale)
        return waves, squares

    def _iterate(self, solver: Evolving) -> Iterate:
        """The result of the sweep that has just been made, with what it has lost as its error."""
        sweep, task, equation = self._sweep, self.task, self.equation
        path, falling, fall, unit = solver.path, solver.falling, solver.fall, solver.unit
        functions, others, mirrored = sweep.sites[0].functions, sweep.cores()[1:], sweep.mirrored
        visits = [solver.visits[k] for k in range(task.grid.ndim)]

        def cores_of(state: Array, share: float = 0.0) -> Cores:
            size = self._scale * math.exp(-fall * share)
            cores = [size * functions @ state.swapaxes(0, 2), *others]
            return train.mirror(cores) if mirrored else cores

        def passed(path: Path) -> list[tuple[int, float, Cores]]:
            nodes = path.quadrature(task.method, task.span)
            return [(stage % len(task.stages), w, cores_of(state)) for stage, w, state in nodes]

        def absorbed() -> Array:
            return np.sum(
                [w * outflow.rates(equation, s, c) for s, w, c in passed(falling)], axis=0
            )

        def flux(i: int) -> Array:
            cores = cores_of(path.states[i], path.shares[i])
            return outflow.rates(equation, i % len(path.shares), cores)

        def balance(brief: float) -> float:
            # The slope in the layers of a rough start is large, and says nothing of the end.
            if equation.nonlinear is not None or (task.rough and equation.walled):
                return 0.0
            level = cores_of(path.states[-1])
            return imbalance(equation, task.start, level, passed(path), brief, fall)

        end, size = cores_of(path.states[-1], 1.0), length(path.states[-1]) or 1.0
        capped = [lost for lost in sweep.lost if lost > solver.bond_tol]
        lacking = [each.newest for each in visits if each.newest > unit]
        return Iterate(
            path,
            cores_of,
            end,
            math.hypot(*sweep.lost, *solver.errors, *lacking),
            max(path.error / size, self._unseen(path)),
            max(each.stride for each in visits),
            [each.spread for each in visits],
            [each.middle for each in visits],
            [each.end for each in visits],
            partial(self._created, solver, end),
            Outflow(absorbed, flux, fall) if equation.absorbing else None,
            _NOISE * max(unit, *capped, *lacking, *(each.change for each in visits)),
            math.hypot(*capped),
            imbalance=balance,
            rise=task.rescaled * (math.log(size) - fall),
        )

    def _is_untried(self) -> bool:
        """Whether this first step joins axes with walls to others, which have only the start's
        functions. Inner bonds may then lack a whole direction, which one sweep cannot see.
        """
        kinds = {axis.polynomial for axis in self.task.grid.axes}
        return not self.task.number and self.task.grid.ndim > 2 and len(kinds) > 1

    def _gap(self, now: Cores, before: Cores) -> float:
        size, other = (train.norm(cores) or 1.0 for cores in (now, before))
        ratio = 1.0 if self.task.rescaled else other / size
        if self._sloping.unit > _BY_PRODUCT:
            cosine = train.dot(train.scale(now, 1 / size), train.scale(before, 1 / other))
            return math.sqrt(max(1 + ratio**2 - 2 * ratio * cosine, 0.0))
        return train.norm(train.add([now, train.scale(before, -ratio * size / other)])) / size

    def iterates(self) -> Iterator[Iterate]:
        """Ever better solutions. They end if they stall."""
        solver, sweep, before, last = Evolving(self._sloping, self._driven), self._sweep, None, 0.0
        for number in itertools.count(1):
            solver.errors.clear()
            sweep.run(solver)
            found = self._iterate(solver)
            if before is None:
                newest = (min(each.newest, solver.unit) for each in solver.visits.values())
                gap, doubt = found.stride, math.hypot(*newest, sweep.leaning(sweep.block[-1]))
                doubt = max(doubt, gap) if self._is_untried() else doubt
            else:
                gap = self._gap(found.cores, before.cores)
                doubt = gap * (max(gap / last, _LEAST_RATIO) if gap < last else 1.0)
            error = math.hypot(found.rank_error, doubt)
            # A sweep that is trusted this far has no excuse for a crowded grid.
            noise = min(found.noise, _NOISE * max(error, solver.unit)) if error else 0.0
            yield found._replace(rank_error=error, noise=noise)
            # The first gaps show how the bases fill. Later, one that does not shrink is a floor.
            if number > _FILLING and gap > _STALLED * last:
                return
            before, last = found, gap
