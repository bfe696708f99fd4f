"""One run of a solver: the time loop, its step control, and what is saved on the way."""

from __future__ import annotations

import copy
import logging
import math
import time as clock
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from coordflow.errors import CoordflowError, NotFiniteError
from coordflow.fields import FTTField
from coordflow.fields.access import cores_of, resampled, wrap
from coordflow.fields.grid import Grid
from coordflow.history import History, StopReason
from coordflow.ridge.access import ridge_of
from coordflow.ridge.frame import Frame
from coordflow.ridge.mapping import carry
from coordflow.ridge.statistics import extremes
from coordflow.ridge.tensor import RidgeTensor
from coordflow.solvers import following
from coordflow.solvers.control import FINEST, Control
from coordflow.solvers.growth import runs_away, tail_growth
from coordflow.solvers.guards import Guard
from coordflow.solvers.inspection import grid_for
from coordflow.solvers.schemes import RK4, AdamsBashforth, RungeKutta
from coordflow.solvers.solution import RunState, Solution, SolverStep
from coordflow.solvers.stepping import Attempt, Plan, Stepper
from coordflow.solvers.system import RightHandSide, System
from coordflow.solvers.trackers import Progress, Tracker

logger = logging.getLogger("coordflow")


class Settings(NamedTuple):
    """What a run needs to know of its solver."""

    rhs: RightHandSide
    scheme: RungeKutta | AdamsBashforth
    tol: float
    dt: float | None
    max_rank: int | None
    conserving: bool
    watch_rhs: bool
    #: Called before each step; it may change the frame. Returns whether a reducer ran.
    adapt: Callable[[Run], bool]
    #: Called with each step's plan; it may set the frame moving.
    steer: Callable[[Run, Plan], None]


class Run:
    """A solver's progress. `state` is replaced only by whole steps, so it is always sound."""

    def __init__(
        self, settings: Settings, state: RunState, earlier: Solution | None = None
    ) -> None:
        self.settings, self.state = settings, state
        self.control = Control(settings.tol, settings.dt, settings.max_rank, settings.watch_rhs)
        self.stepper = Stepper(System(settings.rhs, self.control.coefficient_tol))
        self.guard = Guard(
            settings.tol,
            settings.dt,
            settings.conserving,
            list(earlier.warnings if earlier else ()),
        )
        self.records: list[SolverStep] = list(earlier.history if earlier else ())
        self.saved = (
            list(zip(earlier.times.tolist(), earlier.states, strict=True)) if earlier else []
        )
        if self.saved and state.memory.pop("provisional", 0):
            self.saved.pop()
        self.seconds = 0.0
        self._sound = self._copy(), len(self.records), len(self.saved)

    @property
    def u(self) -> RidgeTensor:
        """The current state."""
        return ridge_of(self.state.field, self.state.frame)

    @property
    def follows(self) -> bool:
        """Whether the box follows the solution."""
        return following.is_on(self.state)

    def regrid(self, grid: Grid) -> None:
        """Move the state and a multistep history to another grid."""
        state = self.state
        if grid != state.field.grid:
            state.field = resampled(state.field, grid)
            state.past = [(time, resampled(slope, grid)) for time, slope in state.past]

    def reframe(self, frame: Frame, grid: Grid, field: FTTField | None = None) -> None:
        """Move the state, unless it is given, and a multistep history to another frame."""
        state, tol = self.state, self.control.truncation(self.state, self.state.step)
        step = state.frame.towards(frame)
        state.field, state.frame = (
            field or carry(state.field, step, grid, tol / 4).round(tol),
            frame,
        )
        state.past = [(time, carry(slope, step, grid, tol)) for time, slope in state.past]

    def plan(self) -> Plan:
        """The right-hand side at the current state, with the frame at rest."""
        state, d = self.state, self.state.field.ndim
        slope = self.stepper.system(
            state.field, state.frame, state.time, self.control.truncation(state, state.step)
        )
        return Plan(state.time, state.field, state.frame, slope, np.zeros((d, d + 1)))

    def gauge(self) -> None:
        """Before an adaptive run, measure how the equation amplifies errors."""
        if self.control.dt is None:
            self.state.memory["growth"] = tail_growth(self.plan(), self.stepper)

    def _attempt(self, plan: Plan, step: float) -> Attempt:
        scheme, state = self.settings.scheme, self.state
        accuracy, adaptive = self.control.accuracy(state, step), self.settings.dt is None
        if isinstance(scheme, AdamsBashforth):
            if state.past and not 0.3 < step / (state.time - state.past[0][0]) < 3:
                state.past = []
            if len(state.past) == scheme.order - 1:
                return self.stepper.multistep(plan, state.past, step, accuracy)
            scheme = RK4
        if adaptive and scheme.estimate is None:
            return self.stepper.doubled(scheme, plan, step, accuracy)
        return self.stepper.runge_kutta(scheme, plan, step, accuracy, adaptive)

    def _accepted(self) -> tuple[Attempt, float]:
        """Try steps until one is accurate and fits its grid."""
        state, control, scheme = self.state, self.control, self.settings.scheme
        plan, overflows, lost = None, 0, math.inf
        while True:
            if plan is None:
                plan = self.plan()
                state.step = state.step or control.first_step(state, plan, self.stepper)
                self.settings.steer(self, plan)
            step = control.next_step(state, plan, self.follows)
            try:
                attempt = self._attempt(plan, step)
            except NotFiniteError:
                if control.dt is not None:
                    raise self.guard.unstable(
                        state.time, "the solution is no longer finite"
                    ) from None
                state.step = step / 5
                continue
            excess = 0.0 if plan.held is None else attempt.discarded / control.loss(state, step)
            # Where the ranks plainly have to rise, the error says nothing of the step.
            rising = excess > 100 and attempt.discarded > max(attempt.error, 0.1 * attempt.change)
            if not rising and not control.accepts(state, attempt, step, scheme):
                continue
            if excess > 1:
                # What a rising rank loses falls only in proportion to the step.
                if not rising and attempt.discarded < lost / 4 and control.dt is None:
                    state.step, lost = step / 2, attempt.discarded
                else:
                    state.memory["hold_from"], plan = 2 * state.steps + 4, None
                continue
            if self.follows:
                attempt = attempt._replace(field=following.damp(attempt.field, state.pinned))
            grid = grid_for(state, attempt, step, self.stepper, self.guard)
            if grid == state.field.grid:
                return attempt, step
            if control.dt and (overflows > 8 or (attempt.change > 1.5 and not plan.slope.forced)):
                raise self.guard.unstable(state.time, "one step overflows any grid")
            self.regrid(grid)
            state.step, plan, overflows = control.dt or 0.7 * step, None, overflows + 1

    def _step(self) -> None:
        state, scheme = self.state, self.settings.scheme
        self.stepper.seed = 100 * state.steps
        reduced = self.settings.adapt(self)
        began = clock.perf_counter()
        attempt, step = self._accepted()
        forced = bool(state.memory.get("forced"))
        if isinstance(scheme, AdamsBashforth):
            state.past = [(state.time, attempt.slope), *state.past][: scheme.order - 1]
        arrived = state.time + step * (1 + 1e-6) >= state.pending[0]
        state.time = state.pending[0] if arrived else state.time + step
        state.field, state.frame, state.steps = attempt.field, attempt.frame, state.steps + 1
        self.seconds = clock.perf_counter() - began
        if self.follows and self.control.dt is None:
            error = math.hypot(attempt.error, attempt.discarded)
            following.allow_for(state, error, self.control.level(state))
        self.guard.conserve(state)
        # Short fixed steps change little, and measuring would cost as much as taking them.
        thorough = (
            arrived
            or self.follows
            or attempt.change > 0.01
            or self.control.dt is None
            or state.steps % 8 == 0
        )
        record = self.guard.record(state, step, attempt, self.records[-1], reduced, thorough)
        self.guard.check(
            state, record, self.records[-1], 0.0 if forced else attempt.change, thorough
        )
        if self.guard.surges(state, record, self.records[-1]) and runs_away(
            self.plan(), self.stepper
        ):
            raise CoordflowError(
                f"the solution blows up soon after t = {state.time:.6g}: the larger it gets, "
                "the faster it grows. Stop earlier."
            )
        self.records.append(record)
        self._save()
        if self.follows and state.pending:
            self.regrid(following.refitted(state.field, state, shrink=not forced))

    def _output(self, state: RunState) -> RidgeTensor:
        field = state.field if self.control.dt else state.field.round(self.settings.tol / 10)
        return ridge_of(wrap(cores_of(field), field.grid), state.frame)

    def _save(self) -> None:
        if self.state.pending and self.state.time >= self.state.pending[0]:
            self.saved.append((self.state.pending.pop(0), self._output(self.state)))

    def _copy(self) -> RunState:
        state = copy.copy(self.state)
        state.pending, state.memory = list(state.pending), dict(state.memory)
        return state

    def solution(self, reason: StopReason) -> Solution:
        """The run up to its last whole step."""
        state, records, saved = (
            copy.copy(self._sound[0]),
            self.records[: self._sound[1]],
            self.saved[: self._sound[2]],
        )
        if not saved or saved[-1][0] < state.time:
            saved.append((state.time, self._output(state)))
            state.memory = {**state.memory, "provisional": 1.0}
        times, states = zip(*saved, strict=True)
        return Solution(
            np.array(times), states, reason, History(records), tuple(self.guard.warnings), state
        )

    def _advance(self, trackers: Sequence[Tracker]) -> None:
        state = self.state
        if not self.records:
            self.records.append(self.guard.record(state, 0.0, None, None, False, True))
            first = self.records[0]
            # Where positive and negative parts cancel, a tiny error is a large share of the mass.
            if self.settings.conserving and first.minimum > -0.01 * extremes(state.field)[1]:
                state.memory["mass"] = first.mass
            self._save()
        self.guard.foresee(state, self.control.amplification(state) * FINEST)
        due = [-math.inf] * len(trackers)
        while True:
            self._sound = self._copy(), len(self.records), len(self.saved)
            if trackers:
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
            if not state.pending:
                return
            with np.errstate(all="ignore"):
                self._step()

    def complete(self, trackers: Sequence[Tracker]) -> Solution:
        """Run to the end. An error carries the solution so far as its `solution` attribute."""
        reason, failure = StopReason.FINISHED, None
        try:
            self._advance(trackers)
        except StopIteration:
            reason = StopReason.STOPPED
        except KeyboardInterrupt:
            reason = StopReason.INTERRUPTED
            logger.warning(
                "interrupted at t = %.6g; returning the solution so far", self._sound[0].time
            )
        except Exception as error:
            reason, failure = StopReason.FAILED, error
        solution = self.solution(reason)
        logger.info(
            "%s at t = %.6g after %d steps", reason, solution.times[-1], self._sound[0].steps
        )
        for tracker in trackers:
            tracker.finish(solution)
        if failure is not None:
            failure.solution = solution  # type: ignore[attr-defined]
            failure.add_note(
                f"The solution up to t = {solution.times[-1]:.6g} is this error's .solution"
            )
            raise failure
        return solution
