"""One run of a solver: the time loop, and what is saved on the way."""

from __future__ import annotations

import logging
import math
import time as clock
import traceback
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from coordflow.adapt.moments import compact
from coordflow.errors import AccuracyWarning, CoordflowError, warn_accuracy
from coordflow.fields import FTTField
from coordflow.fields.checks import frozen
from coordflow.fields.grid import absorbing_faces, named
from coordflow.history import History, StopReason
from coordflow.kernels.linalg import Array, length
from coordflow.ridge import scaling
from coordflow.ridge.curved import CurvedTensor, in_chart
from coordflow.ridge.curved.flow import Flow
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run import walls
from coordflow.run.equation import RunEquation, boundary_of
from coordflow.run.guards import Guard
from coordflow.run.settings import FINEST, Settings, Taken
from coordflow.run.solution import Solution, SolverStep
from coordflow.run.state import RunState
from coordflow.solvers.choice import recorded
from coordflow.solvers.engine import Engine, Lost
from coordflow.solvers.trackers import Progress, Tracker

logger = logging.getLogger("coordflow")

# Roundoff must not leave a sliver, so a step this share short of a time to save has reached it.
_ARRIVAL = 1e-6
# Slight steps are measured in full once in this many, so that the guards are never far behind.
_MEASURE_EVERY = 8
# The first record follows no step.
_NO_STEP = Taken(0.0, math.nan, 0.0, 0.0)


class Saved(NamedTuple):
    """What a run keeps of one time. `crossings` are a row of those of its solution."""

    time: float
    state: RidgeTensor
    crossings: Array


class Run:
    """A solver's progress. A solution is made from a copy of `state` after the last whole step.

    `adapt` is called before each step, and returns whether a reducer ran. It may change the frame
    through `engine`, or change the state's kind of step and call `renew`. `rescue` is called with
    the cause if the engine's frame is lost, and puts the state into another.
    """

    def __init__(
        self,
        settings: Settings,
        state: RunState,
        engine: Callable[[Run], Engine],
        adapt: Callable[[Run], bool],
        rescue: Callable[[Run, str], None],
        earlier: Solution | None = None,
    ) -> None:
        self.settings, self.state, self._adapt = settings, state, adapt
        warnings = list(earlier.warnings if earlier else ())
        self.guard = Guard(settings, warnings)
        self.guard.names = named(state.field.grid, settings.names).names
        self.records: list[SolverStep] = list(earlier.history if earlier else ())
        self.saved: list[Saved] = []
        if earlier:
            crossings = np.stack([earlier.absorbed, earlier.flux], axis=1)
            self.saved += map(Saved, earlier.times.tolist(), earlier.states, crossings)
        self._boundary = boundary_of(settings, state)
        #: The flux that the last step has shown at its end.
        self._flux: Array | None = self.saved[-1].crossings[1] if self.saved else None
        if self.saved and state.output.provisional:
            self.saved.pop()
            state.output.provisional = False
        #: The wall time of the last step.
        self.seconds = 0.0
        self._engine, self._rescue = engine, rescue
        #: The flow to the run's end, if the run follows its characteristics.
        self.flow: Flow | None = None
        self._mark_sound()

    @cached_property
    def engine(self) -> Engine:
        """What takes the steps. It is made for the state in which the first step is due."""
        return self._engine(self)

    @cached_property
    def equation(self) -> RunEquation | None:
        """The right-hand side as a formula, if it can be recorded."""
        return recorded(self.settings, self.state.linearised())

    def renew(self) -> None:
        """Drop the engine and the equation, after a change to the state that they cannot follow."""
        for name in ("engine", "equation"):
            vars(self).pop(name, None)

    def skip_to(self, time: float, u: RidgeTensor) -> None:
        """Take u for the solution at a later time, before which nothing has crossed a wall."""
        state, self._flux = self.state, np.zeros((u.ndim, 2))
        if state.pending[0] == state.time:
            crossings = np.zeros((2, u.ndim, 2))
            self.saved.append(Saved(state.pending.pop(0), self.now, crossings))
        state.time, state.field, state.frame = time, u.field, u.frame
        self.renew()

    @property
    def u(self) -> RidgeTensor:
        """The state's field in its frame."""
        field, names = self.state.field, self.settings.names
        return RidgeTensor.of(
            self._named(field) if names else self._judged(field), self.state.frame
        )

    def _physical(self, field: FTTField, state: RunState) -> RidgeTensor:
        """The solution that a field of this state stands for."""
        field = scaling.times_power(field, state.output.exponent)
        field, frame = self._boundary.placed(field, state.frame, state.time)
        field, frame = scaling.in_unit_volume(field, frame) if state.box.follows else (field, frame)
        field = (
            self._named(field).note_solved(self.settings.tol) if state.chart else self._named(field)
        )
        return in_chart(RidgeTensor.of(field, frame), state.chart)

    @property
    def now(self) -> RidgeTensor:
        """The solution at the state's time."""
        return self._physical(self.state.field, self.state)

    def rescale(self) -> None:
        """Keep the field's size moderate, if the equation is the same for every multiple."""
        state = self.state
        field, exponent = scaling.normalised(state.field)
        if exponent and self._is_homogeneous:
            state.output.exponent += exponent
            # Once both the norm and the mass underflow, the solution has died out.
            state.field = field if state.norm(1.0) or state.volume else field * 0.0
            state.past = [
                (time, scaling.times_power(slope, -exponent)) for time, slope in state.past
            ]

    @cached_property
    def _is_homogeneous(self) -> bool:
        unit = self.state.copy()
        unit.field = scaling.normalised(unit.field)[0]
        equation = recorded(self.settings, unit)
        terms = equation.samples() if equation and not equation.nonlocal_ else []
        return bool(terms) and all(form.homogeneous for form in terms)

    def _named(self, field: FTTField) -> FTTField:
        return self._judged(FTTField.of(field.own_cores, named(field.grid, self.settings.names)))

    def _judged(self, field: FTTField) -> FTTField:
        return field.note_solved(self.settings.tol) if self.state.box.follows else field

    def _loop(self, trackers: Sequence[Tracker]) -> None:
        if not self.records:
            self._record_start()
        if self.state.pending:
            with np.errstate(all="ignore"):
                self.guard.foresee(self.state, self.engine.amplification() * FINEST)
        due = [-math.inf] * len(trackers)
        while True:
            self._mark_sound()
            self._track(trackers, due)
            if not self.state.pending:
                return
            with np.errstate(all="ignore"):
                self._step()

    def _step(self) -> None:
        state = self.state
        reduced = self._adapt(self)
        began = clock.perf_counter()
        try:
            taken = self.engine.advance()
        except Lost as lost:
            self._rescue(self, str(lost))
            taken = self.engine.advance()
        self.seconds = clock.perf_counter() - began
        for field, frame, chart, absorbed, flux in taken.passed:
            inside = state.copy()
            inside.field, inside.frame, inside.chart = field, frame, chart or state.chart
            inside.time = state.pending.pop(0)
            if absorbed is not None and state.field.schmidt.norm:
                walls.book(inside, absorbed)
            self.guard.restore_mass(inside, math.inf)
            self.saved.append(self._kept(inside, flux))
        self._flux = taken.flux
        arrived = state.time + taken.step * (1 + _ARRIVAL) >= state.pending[0]
        state.time = state.pending[0] if arrived else state.time + taken.step
        state.steps += 1
        if taken.absorbed is not None:
            walls.book(state, taken.absorbed)
        self.engine.conserve()
        thorough = arrived or not taken.slight or state.steps % _MEASURE_EVERY == 0
        self._record(taken, reduced, thorough)
        if arrived:
            walls.check_remainder(state, self.guard)
        self._save()
        if abs(math.frexp(state.field.schmidt.norm if thorough else 1.0)[1]) > scaling.MODERATE:
            self.rescale()
        self.engine.settle()

    def _measured(self, record: SolverStep) -> SolverStep:
        """The record in physical coordinates."""
        if self._boundary.moves:
            volume = self._boundary.frame(record.time).volume
            record = record._replace(
                norm=record.norm / volume**0.5, minimum=record.minimum / volume
            )
        u = self.state.chart and self.now
        return record._replace(**u.measures()) if isinstance(u, CurvedTensor) else record

    def _record_start(self) -> None:
        self.records.append(
            self._measured(self.guard.record(self.state, _NO_STEP, None, False, True))
        )
        self.guard.note_mass(self.state, self.records[0])
        self._save()

    def _record(self, taken: Taken, reduced: bool, thorough: bool) -> None:
        """Add the step to the history, unless the guards find that the run has failed."""
        state, last = self.state, self.records[-1]
        record = self._measured(self.guard.record(state, taken, last, reduced, thorough))
        self.guard.check(state, record, last, taken.change, thorough)
        if self.guard.surges(state, record, last) and self.engine.runs_away():
            raise CoordflowError(
                f"the solution blows up soon after t = {state.time:.6g}: the larger it gets, "
                "the faster it grows. Stop earlier."
            )
        self.records.append(record)

    def _track(self, trackers: Sequence[Tracker], due: list[float]) -> None:
        """Update the trackers whose time has come, and set when each is next `due`."""
        if not trackers:
            return
        state = self.state
        progress = Progress(
            self.records[-1],
            self.now,
            state.t_end,
            lambda: self.solution(StopReason.RUNNING),
        )
        for i, tracker in enumerate(trackers):
            if due[i] == -math.inf:
                tracker.start(progress)
            if state.time >= due[i] or not state.pending:
                elapsed, every = state.time - state.t_start, tracker.interval
                due[i] = (
                    state.t_start + (math.floor(elapsed / every + 1e-9) + 1 - 1e-9) * every
                    if every
                    else state.time
                )
                tracker.update(progress)

    def _output(self, state: RunState) -> RidgeTensor:
        field = state.field if self.settings.dt or self.flow else compact(state, self.settings.tol)
        form = state.field.schmidt
        cut = [length(values[rank:]) for values, rank in zip(form.values, field.ranks[1:])]
        state.output.rounded = math.hypot(*cut) / (form.norm or 1.0)
        return self._physical(field, state)

    @np.errstate(all="ignore")
    def _kept(self, state: RunState, flux: Array | None) -> Saved:
        if flux is None:
            counts = absorbing_faces(state.field.grid)
            flux = walls.flux_of(self.equation if counts else None, state, self.settings.tol)
        crossings = np.array([state.walls.absorbed(state.field.ndim), flux])
        return Saved(state.time, self._output(state), crossings)

    def _save(self) -> None:
        if self.state.pending and self.state.time >= self.state.pending[0]:
            self.saved.append(
                self._kept(self.state, self._flux)._replace(time=self.state.pending.pop(0))
            )

    def _mark_sound(self) -> None:
        self._sound = self.state.copy(), len(self.records), len(self.saved), self._flux

    def solution(self, reason: StopReason) -> Solution:
        """The run up to its last whole step."""
        state, records, saved = (
            self._sound[0].copy(),
            self.records[: self._sound[1]],
            self.saved[: self._sound[2]],
        )
        if not saved or saved[-1][0] < state.time:
            saved.append(self._kept(state, self._sound[3]))
            state.output.provisional = True
        times, states, crossings = zip(*saved, strict=True)
        counted = frozen(np.array(crossings)) if absorbing_faces(state.field.grid) else None
        warnings = tuple(self.guard.warnings)
        return Solution(np.array(times), states, reason, History(records), warnings, state, counted)

    def _conclude(self, solution: Solution) -> None:
        self.guard.conclude()
        if solution.stop_reason == StopReason.INTERRUPTED:
            warn_accuracy(
                f"interrupted at t = {solution.times[-1]:.6g}, so this solution ends before "
                f"t_end = {self.state.t_end:g}. resume() goes on from there."
            )

    def complete(self, trackers: Sequence[Tracker], raise_interrupt: bool) -> Solution:
        """Run to the end. An error carries the solution so far as its `solution` attribute."""
        reason = StopReason.FINISHED
        failure: BaseException | None = None
        try:
            self._loop(trackers)
            estimate = np.fmax(self.solution(reason).error_estimate, self.state.guards.doubt)
            self.guard.refuse_if_far_off(float(estimate))
        except StopIteration as stop:
            # Only the user's code may stop a run. From ours it is a fault.
            *_, (frame, _) = traceback.walk_tb(stop.__traceback__)
            ours = frame.f_globals.get("__name__", "").startswith("coordflow.")
            reason, failure = (StopReason.FAILED, stop) if ours else (StopReason.STOPPED, None)
        except KeyboardInterrupt as interrupt:
            reason, failure = StopReason.INTERRUPTED, interrupt if raise_interrupt else None
        except Exception as error:
            reason, failure = StopReason.FAILED, error
        solution = self.solution(reason)
        logger.info(
            "%s at t = %.6g after %d steps", reason, solution.times[-1], self._sound[0].steps
        )
        for tracker in trackers:
            tracker.finish(solution)
        try:
            if failure is None:
                self._conclude(solution)
        except AccuracyWarning as doubt:
            failure = doubt
        if failure is not None:
            failure.solution = solution  # type: ignore[attr-defined]
            failure.add_note(
                f"The solution up to t = {solution.times[-1]:.6g} is this error's .solution"
            )
            raise failure
        return solution
