"""Whether a step is taken by sweeps or on the full array, by a count of their operations."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial

import numpy as np

from coordflow.adapt.estimate import Estimate
from coordflow.adapt.grid.extents import Levels
from coordflow.discretize import leaks
from coordflow.discretize.discretizer import COEFFICIENTS, Discretizer, quadrature_points
from coordflow.discretize.nodal.aliasing import is_curved
from coordflow.discretize.nodal.equation import DECAY
from coordflow.discretize.nonlinear import MOST_AXES
from coordflow.discretize.weak import Discretised
from coordflow.equations.form import Stage
from coordflow.errors import Unsuited, limits
from coordflow.fields.axes import FourierAxis
from coordflow.fields.grid import Grid
from coordflow.integrate import local
from coordflow.integrate.array import costs
from coordflow.integrate.array.step import ArrayStep, Surroundings
from coordflow.integrate.carried import CarriedStep
from coordflow.integrate.operators import Meter
from coordflow.integrate.path import Iterate, Task
from coordflow.integrate.timestep import SweepStep
from coordflow.kernels.linalg import leading, unfolded
from coordflow.run.forms import stretch_of
from coordflow.run.state import RunState

Step = SweepStep | ArrayStep | CarriedStep

# What it costs to assemble an operator and to find bases, in operations, and what the table of a
# curved coefficient adds for each node of the grid.
_ASSEMBLY, _TABLE = 5e8, 2e4
# Sweeps are expected to have an operator of this rank. Their bases start with the state's own
# functions, and gain the first of these times as many and the second more.
_OPERATOR_RANK, _GAINED = 5, (0.3, 6)
# All their solves cost about so many times one in those bases.
_SOLVES = 3
# A step on the array holds about so many copies of it for each stage.
_COPIES = 80


def may_be_driven(task: Task, around: Surroundings) -> bool:
    """Whether only a linear equation changes, and its flow outruns the diffusion on some axis."""
    plain = all(stage.form.is_linear for stage in task.stages) and task.grid.ndim > 1
    if not (plain and task.method) or task.moving or any(a.polynomial for a in task.grid.axes):
        return False
    return bool((around.speed > around.diffusion * [a.bandwidth for a in task.grid.axes]).any())


class Kinds:
    """Makes the steps of one run."""

    def __init__(self, state: RunState, tol: float) -> None:
        self._state, self._discretizer = state, Discretizer(tol)
        #: The first step in which the array may be tried again, after its nodes missed too much.
        self._retry = 0
        #: The last step in which the array goes first, after sweeps have cost more than it.
        self._preferred = -1
        #: Whether the equation has a nodal form.
        self.arrays = True
        self.inversion = costs.Inversion()
        #: Counts the operations of the last sweeps.
        self.meter = Meter()

    def _points(self, task: Task) -> list[int]:
        return quadrature_points(self._state.field.grid, self._state.box.given_band)

    def discretising(self, task: Task) -> Callable[[Sequence[Stage]], Discretised]:
        """What gives the weak form of any stages, on the task's grid and to its accuracy."""
        stretch, points = cache(partial(stretch_of, self._state.field)), self._points(task)
        tol = COEFFICIENTS * task.allowed
        return lambda stages: self._discretizer.weak(stages, task.grid, points, tol, stretch)

    def _sweeps(self, task: Task, driven: bool = False, budget: float = math.inf) -> SweepStep:
        equation = self.discretising(task)(task.stages)
        task = task._replace(start=leaks.inside(task.start, equation.bases))
        self.meter = Meter(budget)
        return SweepStep(equation, task, self.meter, driven)

    def _array(self, task: Task, around: Surroundings) -> ArrayStep:
        equation = self._discretizer.nodal(task.stages, task.grid, self._points(task))
        self.meter = Meter()
        return ArrayStep(equation, task, around, self.inversion)

    def has_array(self, grid: Grid, stages: int = 1) -> bool:
        """Whether a step could be taken on the array. One axis is whole in a sweep anyway."""
        fourier = self.arrays and all(
            isinstance(axis, FourierAxis) and axis.size > 1 for axis in grid.axes
        )
        if not (1 < grid.ndim <= MOST_AXES and fourier and self._state.steps >= self._retry):
            return False
        nodes = math.prod(grid.shape)
        return _COPIES * stages * nodes <= limits.memory / 8 and nodes <= limits.dense_size

    def require_resolved(
        self, step: Step, found: Iterate, errors: Estimate, levels: Levels
    ) -> None:
        """Raise `Unsuited` if the array is too full and cannot grow, where collocation is unstable,
        or if its nodes miss more of the coefficients than the grid may of the solution. The array
        then rests for as many steps as have been taken.
        """
        if isinstance(step, ArrayStep):
            level = max(levels.top, *(each.top for each in errors.crowdings))
            full = any(each.overflows(levels) for each in errors.crowdings)
            if full or not step.aliased(found) <= level:
                self._retry = 2 * self._state.steps + 1
                raise Unsuited

    def rate(self, task: Task, around: Surroundings) -> float:
        """As `SweepStep.rate`."""
        if self.has_array(task.grid) and costs.product(task.grid.shape) < _ASSEMBLY / 10:
            try:
                return self._array(task, around).rate()
            except Unsuited:
                pass
        return self._sweeps(task).rate()

    def candidates(
        self, task: Task, around: Surroundings, carried: bool
    ) -> Iterator[Callable[[], Step]]:
        """Makers of steps, the most promising first. All but the last may prove `Unsuited`.

        The solution may be `carried` by its frame. Sweeps that were expected to win are given up
        once they have cost as much as the array.
        """
        if carried and task.stepper is None:
            self.meter = Meter()
            yield partial(CarriedStep, task)
        driven = may_be_driven(task, around) and task.stepper is None
        if self.has_array(task.grid, len(task.stages)) and task.stepper is None:
            count = _Count(
                task, self._state, around, self.inversion, partial(self._array, task, around)
            )
            # A frame moves to keep a Gaussian at rank 1, which the array's seams would spoil.
            if task.moving or not (self._state.steps <= self._preferred or count.array_wins()):
                yield partial(self._sweeps, task, driven, count.budget())
                self._preferred = 2 * self._state.steps + 1
            yield lambda: count.array
        if driven:
            yield partial(self._sweeps, task, driven)
        yield partial(self._sweeps, task)


class _Count:
    """The operations of one task on the array, and in sweeps."""

    def __init__(
        self,
        task: Task,
        state: RunState,
        around: Surroundings,
        inversion: costs.Inversion,
        make: Callable[[], ArrayStep],
    ) -> None:
        self._task, self._inversion, self._make = task, inversion, make
        weights, shape = {w for stage in task.stages for w in stage.form.weights}, task.grid.shape
        self._curved = sum(is_curved(weight, task.grid) for weight in weights)
        #: The products that collocation takes for each one of an exponential.
        self._stages = len(task.method.nodes) / 2 if task.method else 1.0
        bands = np.array([axis.bandwidth for axis in task.grid.axes])
        #: The products that the rates at the solution's centre would take.
        rate = float(bands @ (around.speed + around.diffusion * bands / DECAY))
        self._fewest = costs.products(task.span, rate)
        form = state.field.schmidt
        centres = (unfolded(form.centre(k), 1) for k in range(len(shape)))
        own = [leading(centre, task.allowed / 10 * form.norm)[0].shape[1] for centre in centres]
        self._sizes = np.minimum(np.array(own) * (1 + _GAINED[0]) + _GAINED[1], shape).tolist()

    @cached_property
    def array(self) -> ArrayStep:
        return self._make()

    def _on_array(self, products: float) -> float:
        shape, exact = self._task.grid.shape, self._task.method is None
        if exact and self._inversion.pays(shape, self._task.span, products):
            products = costs.INVERTED
        elif not exact and len(shape) == 2:
            products = min(products, 2 * costs.FACTORISED)
        beside = costs.beside(shape, self._curved > 0)
        return beside + self._stages * products * costs.product(shape, exact)

    def _in_sweeps(self, products: float) -> float:
        task, sizes, nodes = self._task, self._sizes, math.prod(self._task.grid.shape)
        size, inner = math.prod(sizes), _OPERATOR_RANK * sum(sizes[1:-1])
        product = 2.0 * _OPERATOR_RANK * size * (sum(sizes) + inner)
        if not task.stages[-1].form.is_linear:
            product += costs.product(task.grid.shape) / 2
        if task.method:
            products = self._stages * min(products, costs.FACTORISED)
        direct = task.method is None and self._inversion.promises(task.span)
        solves = _SOLVES * local.solve_cost(size, product, products, direct)
        return _ASSEMBLY + self._curved * _TABLE * nodes + solves

    def array_wins(self) -> bool:
        """It is not even built if it loses both with the fewest products and with very many.

        Sweeps feel the rates in the corners, which nothing slows, but only in part.
        """
        if all(
            self._on_array(count) >= self._in_sweeps(count) for count in (self._fewest, math.inf)
        ):
            return False
        try:
            own, unslowed = self.array.products, self.array.unslowed
        except Unsuited:
            return False
        return self._on_array(own) < self._in_sweeps(math.sqrt(own * unslowed))

    def budget(self) -> float:
        """What sweeps may spend."""
        products = self.array.products if "array" in vars(self) else self._fewest
        return _ASSEMBLY + self._on_array(products)
