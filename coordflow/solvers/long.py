"""Long steps: try one, estimate its error by source, and let the policy for that source answer."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coordflow.adapt import moments, pilot
from coordflow.adapt.estimate import Estimate
from coordflow.adapt.frame.policy import FramePolicy
from coordflow.adapt.grid import elements, layers
from coordflow.adapt.grid.extents import Extent, Levels
from coordflow.adapt.grid.policy import GridPolicy
from coordflow.adapt.kinds import Kinds, Step, may_be_driven
from coordflow.adapt.rates import Rates, grown, pace, rates_of, seam_rate
from coordflow.adapt.step import MOST_ITERATES, SETTLED, Accuracy, StepPolicy
from coordflow.discretize import leaks
from coordflow.discretize.discretizer import COEFFICIENTS
from coordflow.equations.form import Form, Stage
from coordflow.errors import NotFiniteError, Unsuited
from coordflow.fields import FTTField
from coordflow.fields.grid import absorbing_faces, polynomial_axes, weigh
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.integrate.array.step import Surroundings
from coordflow.integrate.path import Iterate, Task, interpolation
from coordflow.integrate.timestep import SweepStep
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array
from coordflow.kernels.rounding import round_cores
from coordflow.ridge.frame import Frame
from coordflow.run import walls
from coordflow.run.forms import RunForms
from coordflow.run.guards import Guard
from coordflow.run.schedule import Span
from coordflow.run.settings import FINEST, Passed, Taken
from coordflow.run.state import RunState
from coordflow.run.tape import Taped
from coordflow.solvers.engine import Engine
from coordflow.solvers.explicit.engine import ExplicitEngine
from coordflow.solvers.forecast import RankForecast
from coordflow.solvers.taping import taped

# Rounding takes this share of what a step is allowed.
_ROUNDING = 0.3
# Two sweeps differ by up to this many times what a cap on the rank takes from each.
_CAPPED = 3
# The square of a smaller ratio underflows, so a solution that falls so far in a step has died out.
_EXTINCT = 1e-140
# Numbers that depend on the solution are updated at most so often in one step.
_UPDATES = 6
# Soon is this share of the way to the next stop.
_SOON = 0.25
# The box grows up to so many times in a step, while this share of tol of a variance is at a face.
_WIDENINGS, _AT_FACE = 3, 0.5


class Solved(NamedTuple):
    """A step that is accurate and fits its grid."""

    task: Task
    step: Step
    found: Iterate
    errors: Estimate
    accuracy: Accuracy
    #: How many iterates it took.
    iterates: int

    @property
    def span(self) -> float:
        return self.found.share * self.task.span


class LongEngine(Engine):
    """Long steps over the recorded right-hand side. The frame moves only if it `may_move`."""

    def __init__(self, equation: RunForms, state: RunState, guard: Guard, may_move: bool) -> None:
        settings = equation.settings
        super().__init__(settings, state, guard)
        self.equation = equation
        self.steps = StepPolicy(state, settings.tol, settings.watched)
        self.grids = GridPolicy(state, guard)
        self.frames = FramePolicy(state, settings.tol, may_move)
        self.kinds = Kinds(state, settings.tol)
        self.forecast = RankForecast(state, guard)
        self._last: Solved | None = None
        self._widened = 0
        #: Through each face, at the end of the last step.
        self._flux = np.zeros((state.field.ndim, 2))

    def _rates(self, form: Form) -> Rates:
        return rates_of(form, self.state)

    def amplification(self) -> float:
        state = self.state
        form = self.equation.form(state.time + self.equation.schedule.slack)
        ahead = 0.0 if form.is_linear else self._rates(form).certain
        return grown(state.long.grown + ahead * (state.t_end - state.time))

    def conserve(self) -> None:
        self.guard.conserve(self.state, judged=True)

    def runs_away(self) -> bool:
        return ExplicitEngine(self.settings, self.state, self.guard).runs_away()

    def advance(self) -> Taken:
        state, equation, schedule = self.state, self.equation, self.equation.schedule
        form = equation.form(state.time + schedule.slack)
        elements.cut(state, [] if state.steps else equation.samples(), self.settings.tol)
        pilot.plan(equation)
        self._widened = 0
        if self.grids.limited:
            self.frames.pause()
        self.grids.limited = False
        self.frames.begin(form, held=equation.nonlocal_)
        if not state.step:
            allowed = self.steps.accuracy(0.0, self._rates(form)).allowed
            self.frames.simplify(form, _ROUNDING * allowed)
        self.state.regrid(self.grids.before([form], checked=False))
        rates = self._rates(form)
        self.guard.pace = rates.leaking
        if not state.step or schedule.jumps_at(state.time):
            self._start(form, rates)
        while True:
            self.frames.review()
            solved = self._attempt(self.steps.span(schedule, self.frames.moving), rates)
            if solved is not None and (taken := self._take(solved, rates)) is not None:
                return taken

    def settle(self) -> None:
        state, last = self.state, self._last
        if last is not None and state.pending and state.field.schmidt.norm:
            ahead = min(state.step, state.t_end - state.time)
            strays = self._strays(ahead)
            given = last.task, last.found, last.accuracy.levels, ahead / last.span, strays
            self.state.regrid(self.grids.next(*given, self.kinds.has_array(last.task.grid)))

    def _strays(self, span: float) -> list[Extent] | None:
        return None if self.frames.moving else pilot.strays(self.state, span)

    def _start(self, form: Form, rates: Rates) -> None:
        """Choose a step and a grid with no last step to go by."""
        state, accuracy = self.state, self.steps.accuracy(0.0, rates)
        if walled := polynomial_axes(state.field.grid):
            rates = self._soon(rates)
            rate = pace(state.field, rates.speed, rates.diffusion)
        else:
            task = self._task([Stage(form, state.frame)], state.t_end - state.time, accuracy)
            rate = self.kinds.rate(task, self._surroundings(task, accuracy, rates))
        self.steps.start(rate)
        if absorbing_faces(state.field.grid) and (
            self.equation.schedule.signals or not form.is_linear
        ):
            self.steps.settle_flux()
        dear = self.kinds.has_array(state.field.grid)
        self.state.regrid(self.grids.first(form, accuracy.levels, dear))
        if walled:
            self.state.regrid(layers.begin(state, rates, accuracy))

    def _soon(self, rates: Rates) -> Rates:
        """The rates, with a rising diffusion as it soon will be: layers follow that."""
        state, schedule = self.state, self.equation.schedule
        if not schedule.signals:
            return rates
        left = min(state.pending[0], schedule.next_jump(state.time)) - state.time
        later = self._rates(self.equation.form(state.time + _SOON * left))
        return rates._replace(diffusion=np.maximum(rates.diffusion, _SOON * later.diffusion))

    def _surroundings(self, task: Task, accuracy: Accuracy, rates: Rates) -> Surroundings:
        holds = partial(self.grids.holds, task.grid, accuracy.levels)
        return Surroundings(rates.speed, rates.diffusion, holds)

    def _task(self, stages: list[Stage], span: float, accuracy: Accuracy) -> Task:
        state, settings = self.state, self.settings
        self.equation.require_foreseen(stages, COEFFICIENTS * accuracy.allowed)
        grid, method = self.grids.periods.trial(state.field.grid), self.steps.method
        field = state.field if grid == state.field.grid else state.field.resampled(grid)
        exact = len(stages) == 1 and stages[0].form.is_linear and settings.stepper is None
        rough = not state.steps or self.equation.schedule.jumps_at(state.time)
        # Each change of a grid leaves small jumps between its elements.
        rough |= any(isinstance(a, PolynomialAxis) and len(a.counts) > 1 for a in grid.axes)
        given = stages, grid, weigh(field.own_cores, grid), span, accuracy.allowed
        conditions = bool(state.guards.mass), settings.max_rank, state.steps, settings.stepper
        return Task(*given, None if exact else method, rough, *conditions)

    def _attempt(self, span: Span, rates: Rates) -> Solved | None:
        """One try at the step. If it fails, the step is shorter or the grid larger for the next."""
        state, forms = self.state, self.equation.over(span)
        self.state.regrid(self.grids.before(forms, checked=True))
        if elements.cut(state, forms, self.settings.tol):
            self.frames.rest()
            self.state.regrid(layers.begin(state, rates, self.steps.accuracy(0.0, rates)))
            return None
        if strays := self._strays(span.length):
            self.state.regrid(self.grids.covering(forms[-1], strays))
        if not self.frames.moving:
            rates = rates._replace(seam=seam_rate(forms[-1], state))
        solved = self._solve(forms, span, rates)
        return self._updated(solved, span, rates) if self.equation.nonlocal_ else solved

    def _updated(self, solved: Solved | None, span: Span, rates: Rates) -> Solved | None:
        """Solve again with the nonlocal numbers of the last path, until that changes no more."""
        before = 0.0
        for _ in range(_UPDATES):
            if solved is None:
                return None
            if solved.found.share < 1:
                break
            last, shares = solved, self.steps.method.nodes
            fields = [self.state.field, *(self._inside(last, share)[0] for share in shares)]
            if (solved := self._solve(self.equation.over(span, fields), span, rates)) is not None:
                ends = solved.found.cores, train.scale(last.found.cores, -1.0)
                gap = train.norm(train.add(ends)) / (train.norm(ends[0]) or 1.0)
                if gap * min(gap / (before or gap or 1.0), 1.0) <= solved.accuracy.allowed:
                    return solved
                before = gap
        self.steps.fail(span.length, exact=False)
        return None

    def _solve(self, forms: list[Form], span: Span, rates: Rates) -> Solved | None:
        accuracy = self.steps.accuracy(span.length, rates)
        with suppress(NotFiniteError):
            if stages := self.frames.stages(
                forms, self.steps.method, span.length, accuracy.allowed
            ):
                task = self._task(stages, span.length, accuracy)
                around = self._surroundings(task, accuracy, rates)
                carried = self.frames.carries(forms, accuracy.allowed)
                for step in self.kinds.candidates(task, around, carried):
                    with suppress(Unsuited):
                        return self._refine(step(), task, forms[-1], accuracy, rates)
        self.steps.fail(span.length, exact=False)
        return None

    def _refine(
        self, step: Step, task: Task, form: Form, accuracy: Accuracy, rates: Rates
    ) -> Solved | None:
        """Iterate until the bases hold the step, or until it is clear that it must change."""
        state, grid, exact = self.state, task.grid, task.method is None
        sweeps = isinstance(step, SweepStep)
        drains = isinstance(step, SweepStep) and bool(step.equation.outflows)
        for count, found in enumerate(step.iterates(), 1):
            span, allowed = found.share * task.span, max(task.allowed, _CAPPED * found.capped)
            errors = Estimate.of(found, grid, self._frame_error(), self._interpolates(span))
            if self.steps.shortens(span, found, errors, allowed, exact):
                return None
            if polynomial_axes(grid):
                walls.check_touched(form, errors.profiles, state, self.guard)
            faded = walls.faded(state, found.cores) if drains else 1.0
            seen = Levels(*(max(level * faded, found.noise) for level in accuracy.levels))
            needed = self.grids.after(found, errors, task, form, seen, state.time + span)
            if needed == grid and errors.rank <= allowed:
                needed = self.grids.sharpened(found, errors, grid, accuracy.levels.top, span, rates)
            if needed != grid and count == 1 and found.stride < SETTLED and sweeps:
                # So little change may be the first bases' own, and a larger grid would stay.
                continue
            if needed != grid:
                self.state.regrid(self.grids.periods.enlarged(state.field.grid, grid, needed))
                self.steps.outgrown(span)
                return None
            if errors.rank <= allowed:
                self.kinds.require_resolved(step, found, errors, seen)
                return Solved(task, step, found, errors, accuracy._replace(allowed=allowed), count)
            if count == MOST_ITERATES:
                break
        self.steps.fail(task.span, exact)
        return None

    def _frame_error(self) -> float:
        """That of the frame's path. A curved frame has its own."""
        return self.frames.error

    def _passed(self, span: float) -> list[float]:
        """The times to save that lie inside a step."""
        state = self.state
        return state.pending[: np.searchsorted(state.pending, state.time + span * (1 - 1e-6))]

    def _interpolates(self, span: float) -> bool:
        return self.settings.tape is not None or bool(self._passed(span))

    def _taped(self, solved: Solved, rates: Rates) -> Taped:
        task, step = solved.task, solved.step
        kept = step.equation if len(task.stages) == 1 and isinstance(step, SweepStep) else None
        weak = self.kinds.discretising(task) if kept is None else lambda stages: kept
        driven = may_be_driven(task, self._surroundings(task, solved.accuracy, rates))
        return taped(self.equation, task, solved.found, weak, self.frames.shears, driven)

    def _field(self, solved: Solved, cores: Cores, frame: Frame) -> FTTField:
        """The field on the state's grid for cores of the step, which carry the frame's volume."""
        grid, own = solved.task.grid, self.state.field.grid
        cores = train.scale(cores, 2 ** (solved.task.stages[0].frame.log_volume - frame.log_volume))
        field = FTTField.of(weigh(cores, grid, -0.5), grid)
        return field if grid == own else field.resampled(own)

    def _inside(self, solved: Solved, share: float) -> tuple[FTTField, Frame]:
        """The state at this share of a step."""
        task, found, frame = solved.task, solved.found, solved.task.stages[0].frame
        if task.moving and task.method:
            weights = interpolation([0.0, *task.method.nodes], [share])[0]
            matrix = np.tensordot(weights, [stage.frame.matrix for stage in task.stages], 1)
            frame = Frame(matrix, frame.exponent)
        cores = found.cores_of(found.path.at(share), share)
        rounded = round_cores(cores, _ROUNDING * task.allowed, task.max_rank).cores
        return self._field(solved, rounded, frame), frame

    def _saved(self, solved: Solved) -> Iterator[Passed]:
        shares = (np.array(self._passed(solved.span)) - self.state.time) / solved.span
        books: Any = [[None] * len(shares)] * 2
        if (outflow := solved.found.outflow) is not None and len(shares):
            volume = self.state.volume
            found = outflow.within(solved.found.path, self._flux / volume, solved.span, shares)
            books = (each * volume for each in found)
        for share, absorbed, flux in zip(shares.tolist(), *books, strict=True):
            yield Passed(*self._inside(solved, share), None, absorbed, flux)

    def _absorbed(self, solved: Solved) -> Array | None:
        """What leaves the field through each face, with what the start had on the walls."""
        if solved.found.outflow is None or not isinstance(solved.step, SweepStep):
            return None
        at_once = leaks.on_walls(solved.task.start, solved.step.equation.bases)
        return at_once + solved.found.outflow.mass()

    def _widens(self, task: Task, summary: moments.Summary | None) -> bool:
        """Whether a density has so much of a variance at a face that the box has now grown."""
        state, grid = self.state, self.state.field.grid
        if summary is None or task.moving or self._widened >= _WIDENINGS:
            return False
        if (faces := summary.at_faces() > _AT_FACE * self.settings.tol).any():
            pilot.add_strays(state, summary, faces)
            self.state.regrid(
                self.grids.covering(task.stages[-1].form, pilot.strays(state, 0.0) or [])
            )
            self._widened += 1
        return state.field.grid != grid

    def _take(self, solved: Solved, rates: Rates) -> Taken | None:
        """Round the step's end and make it the state, unless that would harm its moments."""
        state, tol, span = self.state, self.settings.tol, solved.span
        task, _, found, errors, accuracy, iterates = solved
        rounding, frame = _ROUNDING * task.allowed, task.stages[-1].frame
        cores, lost, norm = round_cores(found.cores, rounding, task.max_rank)
        free, work, left = lost <= rounding * norm, self.kinds.meter.work, self._absorbed(solved)
        gone = None if left is None else left * walls.losing(task.grid)
        absorbed = None if left is None else left * state.volume
        harm, summary = moments.of_step(state, task, found, cores, gone, rates.leaking * span)
        if free and (moments.tightens(state, harm, tol) or self._widens(task, summary)):
            self.steps.repeat(span, iterates)
            return None
        exact = task.method is None
        if (
            self.steps.accept(span, found, errors, accuracy.allowed, exact, iterates, work)
            and exact
        ):
            self.kinds.inversion.failed_at = 0.0
        if self.settings.tape is not None:
            self.settings.tape.append(self._taped(solved, rates))
        passed, error = [*self._saved(solved)], errors.error
        flux = self._flux = (
            found.outflow.flux(-1) * state.volume if found.outflow else 0 * self._flux
        )
        state.guards.cut += self.steps.leaked(span, errors, accuracy.leaking, rates.memory)
        if not state.steps or self.equation.schedule.jumps_at(state.time):
            error = math.hypot(error, layers.error(state.field, accuracy))
        cores = train.scale(cores, float(norm > _EXTINCT * state.field.schmidt.norm))
        self._last, state.field, state.frame = solved, self._field(solved, cores, frame), frame
        walls.clear_if_gone(
            state, self.guard, self.equation.closing and self.equation.fullest.homogeneous
        )
        lost, fading = lost / (norm or 1.0), grown((rates.growth - rates.mixing) * span)
        state.box.noise = math.hypot(state.box.noise * fading, errors.rank, lost)
        state.long.grown += min(rates.growth * span, max(rates.most - state.long.grown, 0.0))
        state.long.harm = float(state.long.harm * min(fading, 1.0) + harm)
        moments.relax(state, harm, tol)
        self.guard.foresee(state, grown(state.long.grown) * FINEST)
        self.guard.check_statistics(state, capped=not free)
        if task.max_rank is None:
            self.forecast.follow(span, work, rounding)
        return Taken(span, float(error), lost, 0.0, absorbed=absorbed, passed=passed, flux=flux)
