"""Which kind of step to try: a sweep, rounds in compressed bases, or a step on the full array.

Work is counted in operations and never timed, so the same problem always takes the same steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from coordflow.adapt.grid.extents import Crowding, Levels
from coordflow.adapt.grid.periods import Periods
from coordflow.discretize import leaks
from coordflow.discretize.nodal.aliasing import is_curved
from coordflow.discretize.nodal.equation import DECAY
from coordflow.discretize.weak import Discretised, Stage
from coordflow.errors import Unsuited, limits
from coordflow.fields import expressions as ex
from coordflow.fields.access import cores_of, resampled, schmidt_of
from coordflow.fields.axes import FourierAxis
from coordflow.fields.grid import Grid, weigh
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.resolution import Profile
from coordflow.integrate import local
from coordflow.integrate.array import costs
from coordflow.integrate.array.step import NodalStep, Surroundings
from coordflow.integrate.solves import Conditions
from coordflow.integrate.step import Round, Step
from coordflow.integrate.sweep import TrainStep
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import leading, unfolded
from coordflow.kernels.radau import Tableau
from coordflow.ridge.frame import FEW_AXES
from coordflow.run.equation import COEFFICIENTS, RunEquation

AnyStep = Step | TrainStep | NodalStep
#: The operations of a step, for a number of products.
Cost = Callable[[float], float]

# What it costs to assemble an operator and to find bases, in operations.
_ASSEMBLY = 5e8
# What the table of a curved coefficient adds, on two axes and on three.
_TABLE = {2: 5e7, 3: 1e9}
# A first round is expected to have an operator of this rank. Its bases start with the state's own
# functions, and gain the first of these times as many and the second more.
_OPERATOR_RANK, _GAINED = 5, (0.3, 6)
# Bases grow from round to round, so all rounds cost this many times the first; or the second many,
# as do those that are left after any round, if the solution has settled.
_ROUNDS, _ROUNDS_LEFT = 3, 1.5
# A step on the array holds about so many copies of it for each stage.
_COPIES = 80


class Task(NamedTuple):
    """What every kind of step is given."""

    stages: Sequence[Stage]
    span: float
    allowed: float
    #: None if the step is exact in time.
    method: Tableau | None
    grid: Grid
    start: Cores
    rough: bool

    @property
    def curved(self) -> int:
        """How many of the coefficients and sources may have detail of their own."""
        weights = {weight for stage in self.stages for weight in stage.terms.weights}
        return sum(is_curved(weight, self.grid) for weight in weights)

    @property
    def moving(self) -> bool:
        return self.stages[0].frame != self.stages[-1].frame

    def work(self, products: float) -> float:
        """The products of the step, if that of an equation that stands still would take these."""
        return products if self.method is None else products * len(self.method.nodes) / 2

    def in_bases(self, size: float, cost: float, direct: bool) -> Cost:
        """What a local problem of this size costs, if one product has this `cost`."""
        if self.method is None:
            return partial(local.solve_cost, size, cost, direct=direct)
        most = self.work(2 * local.COLLOCATED) if direct else math.inf
        return lambda products: local.solve_cost(size, cost, min(products, most), False)


def _may_be_driven(task: Task, around: Surroundings) -> bool:
    """Whether only the equation changes, and its flow outruns the diffusion on some axis."""
    if task.method is None or task.moving or any(axis.polynomial for axis in task.grid.axes):
        return False
    return bool((around.speed > around.diffusion * [a.bandwidth for a in task.grid.axes]).any())


class Kinds:
    """Makes the steps of one run."""

    def __init__(
        self, equation: RunEquation, periods: Periods, pulse: Callable[[int], None]
    ) -> None:
        self.equation, self.state, self._pulse = equation, equation.state, pulse
        self._periods = periods
        #: The first step in which the array may be tried again, after its nodes missed too much.
        self._retry = 0
        self._settled, self._inversion = False, costs.Inversion()

    def note(self, settled: bool, exact: bool) -> None:
        """A step has been taken, after which the solution may have `settled`."""
        self._settled = settled
        if settled and exact:
            self._inversion.failed_at = 0.0

    def task(self, stages: Sequence[Stage], span: float, allowed: float, method: Tableau) -> Task:
        """After `RunEquation.over`, this may raise `Unforeseen`."""
        state, field = self.state, self.state.field
        self.equation.require_foreseen(stages, COEFFICIENTS * allowed)
        grid = self._periods.trial(field.grid)
        start = weigh(cores_of(field if grid == field.grid else resampled(field, grid)), grid)
        exact = len(stages) == 1 and stages[0].terms.nonlinear == ex.ZERO
        rough = not state.steps or self.equation.schedule.jumps_at(state.time)
        # Each change of a grid leaves small jumps between its elements.
        rough |= any(isinstance(a, PolynomialAxis) and len(a.counts) > 1 for a in grid.axes)
        return Task(stages, span, allowed, None if exact else method, grid, start, rough)

    def compressed(
        self, task: Task, toll: local.Toll = local.free, driven: bool = False
    ) -> Step | TrainStep:
        state = self.state
        parts: list[Discretised] = self.equation.discretised(
            task.stages, task.grid, COEFFICIENTS * task.allowed
        )
        start = leaks.inside(task.start, parts[0].bases)
        given = start, task.span, task.allowed, task.method, state.steps, task.rough
        if task.grid.ndim <= FEW_AXES:
            return Step(parts[0], *given, toll)
        cap, rescaled = self.equation.settings.max_rank, bool(state.guards.mass)
        return TrainStep(parts, *given, Conditions(cap, rescaled, self._pulse, driven))

    def require_resolved(self, step: NodalStep, found: Round, levels: Levels) -> None:
        """Raise `Unsuited` if the grid is too full and cannot grow, where collocation is unstable,
        or if the nodes miss more of the coefficients than the grid may of the solution. The array
        then rests for as many steps as have been taken.
        """
        pairs = zip(step.equation.grid.axes, found.spreads, strict=True)
        zones = [Crowding.of(Profile(axis, spread[None])) for axis, spread in pairs]
        level = max(levels.top, *(each.top for each in zones))
        if any(each.overflows(levels) for each in zones) or not step.aliased(found) <= level:
            self._retry = 2 * self.state.steps + 1
            raise Unsuited

    def _has_array(self, task: Task) -> bool:
        """Whether the step could be taken on the array at all."""
        grid = task.grid
        fourier = all(isinstance(axis, FourierAxis) and axis.size > 1 for axis in grid.axes)
        if not (1 < grid.ndim <= FEW_AXES and fourier and self.state.steps >= self._retry):
            return False
        entries = _COPIES * len(task.stages) * math.prod(grid.shape)
        return entries <= limits.memory / 8 and math.prod(grid.shape) <= limits.dense_size

    def _on_array(self, task: Task, around: Surroundings) -> NodalStep:
        equation = self.equation.at_nodes(task.stages, task.grid)
        given = task.start, task.span, task.allowed, task.method, task.rough
        return NodalStep(equation, *given, around, self._inversion)

    def rate(self, task: Task, around: Surroundings) -> float:
        """As `Step.rate`."""
        if self._has_array(task) and costs.product(task.grid.shape) < _ASSEMBLY / 10:
            try:
                return self._on_array(task, around).rate()
            except Unsuited:
                pass
        return self.compressed(task).rate()

    def _expected(self, task: Task) -> Cost:
        """What compressed bases would cost."""
        form, shape = schmidt_of(self.state.field), task.grid.shape
        centres = (unfolded(form.centre(k), 1) for k in range(len(shape)))
        own = [leading(centre, task.allowed / 10 * form.norm)[0].shape[1] for centre in centres]
        sizes = np.minimum(np.array(own) * (1 + _GAINED[0]) + _GAINED[1], shape).tolist()
        per_entry = 2 * _OPERATOR_RANK * (sum(sizes) + (len(sizes) > 2) * _OPERATOR_RANK * sizes[1])
        size = math.prod(sizes)
        assembly = _ASSEMBLY + task.curved * _TABLE[len(shape)]
        rounds = _ROUNDS_LEFT if self._settled else _ROUNDS
        cost = task.in_bases(size, size * per_entry, self._inversion.promises(task.span))
        return lambda count: assembly + rounds * cost(count)

    def candidates(self, task: Task, around: Surroundings) -> Iterator[Callable[[], AnyStep]]:
        """Makers of steps, the most promising first. All but the last may prove `Unsuited`."""
        if self._has_array(task):
            race = _Race(task, around, self._inversion, lambda: self._on_array(task, around))
            # A frame moves to keep a Gaussian at rank 1, which the array's seams would spoil.
            if task.moving or not race.array_beats(self._expected(task)):
                yield lambda: self.compressed(task, race.toll)
            yield lambda: race.array
        if task.grid.ndim > FEW_AXES and _may_be_driven(task, around):
            yield lambda: self.compressed(task, driven=True)
        yield lambda: self.compressed(task)


class _Race:
    """The cost of one step on the array, against that in compressed bases."""

    def __init__(
        self,
        task: Task,
        around: Surroundings,
        inversion: costs.Inversion,
        make: Callable[[], NodalStep],
    ) -> None:
        self.task, self._inversion, self._make = task, inversion, make
        self._beside = costs.beside(task.grid.shape, task.curved > 0)
        bands = np.array([axis.bandwidth for axis in task.grid.axes])
        rate = float(bands @ (around.speed + around.diffusion * bands / DECAY))
        #: The products that the rates at the solution's centre would take.
        self._fewest = task.work(costs.products(task.span, rate))

    @cached_property
    def array(self) -> NodalStep:
        return self._make()

    def _array_cost(self, products: float) -> float:
        shape, exact = self.task.grid.shape, self.task.method is None
        if exact and self._inversion.pays(shape, self.task.span, products):
            products = costs.INVERTED
        elif not exact and len(shape) == 2:
            products = min(products, self.task.work(2 * costs.FACTORISED))
        return self._beside + products * costs.product(shape, exact)

    def array_beats(self, cost: Cost, whole: bool = False) -> bool:
        """It is not even built if it loses both with the fewest products and with very many.

        Bases feel the rates in the corners, which nothing slows, and `whole` ones in full.
        """
        if all(self._array_cost(count) >= cost(count) for count in (self._fewest, math.inf)):
            return False
        try:
            own, unslowed = map(self.task.work, (self.array.products, self.array.unslowed))
        except Unsuited:
            return False
        return self._array_cost(own) < cost(unslowed if whole else math.sqrt(own * unslowed))

    def toll(self, operator: local.Operator, direct: bool) -> None:
        """Give up the bases once the rounds to come would cost more than the array, or once
        collocation has failed in them.
        """
        if not direct:
            self._inversion.failed_at = self.task.span
            if self.task.method is not None:
                raise Unsuited
        cost = self.task.in_bases(
            operator.size, operator.cost, self._inversion.promises(self.task.span)
        )
        whole = operator.size == math.prod(self.task.grid.shape)
        if self.array_beats(lambda products: _ROUNDS_LEFT * cost(products), whole):
            raise Unsuited
