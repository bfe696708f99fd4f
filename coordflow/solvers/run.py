"""One run of a solver: the time loop, and what is saved on the way."""

from __future__ import annotations

import logging
import math
import time as clock
import traceback
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from coordflow.errors import AccuracyWarning, CoordflowError, warn_accuracy
from coordflow.fields import FTTField
from coordflow.fields.access import cores_of, schmidt_of, solved_to, wrap
from coordflow.fields.grid import named
from coordflow.galerkin.discrete import FEW_AXES
from coordflow.history import History, StopReason
from coordflow.kernels.linalg import length
from coordflow.ridge.access import ridge_of
from coordflow.ridge.tensor import RidgeTensor
from coordflow.solvers import walls
from coordflow.solvers.engine import FINEST, Engine, Settings, Taken
from coordflow.solvers.guards import Guard
from coordflow.solvers.solution import Solution, SolverStep
from coordflow.solvers.state import RunState
from coordflow.solvers.stiff.statistics import compact
from coordflow.solvers.trackers import Progress, Tracker

logger = logging.getLogger("coordflow")

# Roundoff must not leave a sliver, so a step this share short of a time to save has reached it.
_ARRIVAL = 1e-6
# Slight steps are measured in full once in this many, so that the guards are never far behind.
_MEASURE_EVERY = 8
# The first record follows no step.
_NO_STEP = Taken(0.0, math.nan, 0.0, 0.0)


class Run:
    """A solver's progress. A solution is made from a copy of `state` after the last whole step.

    `adapt` is called before each step, and returns whether a reducer ran. It may change the frame
    through `engine`, or change the state's kind of step and call `renew_engine`.
    """

    def __init__(
        self,
        settings: Settings,
        state: RunState,
        engine: Callable[[Settings, RunState, Guard], Engine],
        adapt: Callable[[Run], bool],
        earlier: Solution | None = None,
    ) -> None:
        self.settings, self.state, self._adapt = settings, state, adapt
        warnings = list(earlier.warnings if earlier else ())
        self.guard = Guard(settings.tol, settings.dt, settings.conserving, warnings)
        self.guard.names = named(state.field.grid, settings.names).names
        self.records: list[SolverStep] = list(earlier.history if earlier else ())
        self.saved = (
            list(zip(earlier.times.tolist(), earlier.states, strict=True)) if earlier else []
        )
        if self.saved and state.output.provisional:
            self.saved.pop()
            state.output.provisional = False
        #: The wall time of the last step.
        self.seconds = 0.0
        self._engine = engine
        self._mark_sound()

    @cached_property
    def engine(self) -> Engine:
        """What takes the steps. It is made for the state in which the first step is due."""
        return self._engine(self.settings, self.state, self.guard)

    def renew_engine(self) -> None:
        del self.engine

    @property
    def u(self) -> RidgeTensor:
        """The current state."""
        field, names = self.state.field, self.settings.names
        return ridge_of(self._named(field) if names else self._judged(field), self.state.frame)

    def _named(self, field: FTTField) -> FTTField:
        return self._judged(wrap(cores_of(field), named(field.grid, self.settings.names)))

    def _judged(self, field: FTTField) -> FTTField:
        return solved_to(field, self.settings.tol) if self.state.box.follows else field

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
        taken = self.engine.advance()
        self.seconds = clock.perf_counter() - began
        arrived = state.time + taken.step * (1 + _ARRIVAL) >= state.pending[0]
        state.time = state.pending[0] if arrived else state.time + taken.step
        state.steps += 1
        if taken.absorbed is not None:
            walls.book(state, taken.absorbed)
        self.engine.conserve()
        thorough = arrived or not taken.slight or state.steps % _MEASURE_EVERY == 0
        self._record(taken, reduced, thorough)
        self._save()
        self.engine.settle()

    def _record_start(self) -> None:
        self.records.append(self.guard.record(self.state, _NO_STEP, None, False, True))
        self.guard.note_mass(self.state, self.records[0])
        self._save()

    def _record(self, taken: Taken, reduced: bool, thorough: bool) -> None:
        """Add the step to the history, unless the guards find that the run has failed."""
        state, last = self.state, self.records[-1]
        record = self.guard.record(state, taken, last, reduced, thorough)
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
            self.records[-1], self.u, state.t_end, lambda: self.solution(StopReason.RUNNING)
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
        # Long steps over many axes have rounded as far as the statistics allow.
        final = self.settings.dt or (state.stiff.active and state.field.ndim > FEW_AXES)
        field = state.field if final else compact(state, self.settings.tol)
        form = schmidt_of(state.field)
        cut = [length(values[rank:]) for values, rank in zip(form.values, field.ranks[1:])]
        state.output.rounded = math.hypot(*cut) / (form.norm or 1.0)
        return ridge_of(self._named(field), state.frame)

    def _save(self) -> None:
        if self.state.pending and self.state.time >= self.state.pending[0]:
            self.saved.append((self.state.pending.pop(0), self._output(self.state)))

    def _mark_sound(self) -> None:
        self._sound = self.state.copy(), len(self.records), len(self.saved)

    def solution(self, reason: StopReason) -> Solution:
        """The run up to its last whole step."""
        state, records, saved = (
            self._sound[0].copy(),
            self.records[: self._sound[1]],
            self.saved[: self._sound[2]],
        )
        if not saved or saved[-1][0] < state.time:
            saved.append((state.time, self._output(state)))
            state.output.provisional = True
        times, states = zip(*saved, strict=True)
        return Solution(
            np.array(times), states, reason, History(records), tuple(self.guard.warnings), state
        )

    def complete(self, trackers: Sequence[Tracker], raise_interrupt: bool) -> Solution:
        """Run to the end. An error carries the solution so far as its `solution` attribute."""
        reason = StopReason.FINISHED
        failure: BaseException | None = None
        try:
            self._loop(trackers)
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
        if reason == StopReason.INTERRUPTED and failure is None:
            try:
                warn_accuracy(
                    f"interrupted at t = {solution.times[-1]:.6g}, so this solution ends before "
                    f"t_end = {self.state.t_end:g}. resume() goes on from there. To have Ctrl-C "
                    "end a whole loop of solves, pass on_interrupt='raise'."
                )
            except AccuracyWarning as promoted:
                failure = promoted
        if failure is not None:
            failure.solution = solution  # type: ignore[attr-defined]
            failure.add_note(
                f"The solution up to t = {solution.times[-1]:.6g} is this error's .solution"
            )
            raise failure
        return solution
