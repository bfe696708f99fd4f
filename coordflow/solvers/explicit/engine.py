"""Try explicit steps until one is accurate, keeps its ranks and fits its grid."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from coordflow.errors import NotFiniteError
from coordflow.fields import FTTField
from coordflow.fields.grid import Grid, polynomial_axes
from coordflow.fields.walls import ABSORBING
from coordflow.integrate.schemes import RK4, AdamsBashforth
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import Frame
from coordflow.ridge.mapping import carry
from coordflow.run import walls
from coordflow.run.guards import UNSTABLE_CHANGE, Guard
from coordflow.run.schedule import Schedule
from coordflow.run.settings import Settings, Taken
from coordflow.run.state import RunState
from coordflow.solvers.engine import Engine
from coordflow.solvers.explicit import following, growth
from coordflow.solvers.explicit.control import Control
from coordflow.solvers.explicit.inspection import grid_for
from coordflow.solvers.explicit.stepping import Attempt, Plan, Stepper, size_of
from coordflow.solvers.explicit.system import System

# Each step has its own block of seeds, so that its sketches do not depend on earlier retries.
_SEEDS_PER_STEP = 100
# Outside these ratios to the last step, a multistep scheme extrapolates badly and starts anew.
_SHORTEST_RATIO, _LONGEST_RATIO = 0.3, 3
# A result that is not finite has no error estimate to go by, so the step is divided by this.
_NOT_FINITE_CUT = 5
# Held ranks plainly have to rise if a step loses this many times what it may,
_RISING_EXCESS = 100
# and if that loss is also this share of all that the step changes.
_RISING_SHARE = 0.1
# What a rising rank loses falls only in proportion to the step, so halving must divide it by this.
_HALVING_GAIN = 4
# Ranks that were let go stay free for as many steps again and these, so that failures are rare.
_FREE_STEPS = 4
# A fixed step that still overflows after this many larger grids is taken to be unstable.
_MOST_OVERFLOWS = 8
# A step that overflowed its grid is shortened by this, so that it spreads less on the next.
_OVERFLOW_CUT = 0.7
# A fixed step that changes less than this would cost as much to measure as to take.
_SLIGHT_CHANGE = 0.01
# A start that touches a wall has this share of the time to the first saved one to adjust to it.
_GRACE = 0.1
# Carrying the earlier slopes to a new frame may add this share of a step's truncation.
_PAST_SHARE = 0.03
# The schemes read the equation at about these shares of a step.
_NODES = np.linspace(0, 1, 6)


@dataclass
class _Retries:
    """What the failed attempts at one step leave for the next."""

    #: None when the step has to be planned anew.
    plan: Plan | None = None
    overflows: int = 0
    #: What held ranks discarded before the step was last halved.
    lost: float = math.inf


class ExplicitEngine(Engine):
    """Steps of the solver's scheme. `steer` gets each step's plan, and may set the frame moving."""

    def __init__(
        self,
        settings: Settings,
        state: RunState,
        guard: Guard,
        steer: Callable[[ExplicitEngine, Plan], None] | None = None,
    ) -> None:
        super().__init__(settings, state, guard)
        self.control = Control(settings.tol, settings.dt, settings.max_rank, settings.watch_rhs)
        self.stepper = Stepper(System(settings.rhs, self.control.coefficient_tol))
        #: When the equation changes, if that is known. Steps of a chosen length follow it.
        self.schedule: Schedule | None = None
        self._steer = steer
        self._seeded_step: int | None = None
        self._last_error = 0.0

    def plan(self) -> Plan:
        """The right-hand side at the current state, with the frame at rest."""
        state, d = self.state, self.state.field.ndim
        slope = self.stepper.system(state.field, state.frame, state.time, self.truncation())
        return Plan(state.time, state.field, state.frame, slope, np.zeros((d, d + 1)))

    def drift(self, steer: Callable[[Plan], None]) -> None:
        """Between steps, move the frame as far as `steer` would have it move during the next."""
        self._seed()
        plan = self.plan()
        steer(plan)
        if plan.generator.any():
            self.reframe(plan.frame.moved(plan.generator, self.state.step), plan.field.grid)

    def gauge(self) -> None:
        """Before a new run is prepared, measure how the equation amplifies errors."""
        if self.settings.dt is None:
            self.state.control.growth = growth.tail_growth(self.plan(), self.stepper)

    def amplification(self) -> float:
        return self.control.amplification(self.state)

    def advance(self) -> Taken:
        state, scheme = self.state, self.settings.scheme
        self._seed()
        at_once = self._meet_walls() if polynomial_axes(state.field.grid) else 0.0
        attempt, step = self._accepted()
        if isinstance(scheme, AdamsBashforth):
            state.past = [(state.time, attempt.slope), *state.past][: scheme.order - 1]
        state.field, state.frame = attempt.field, attempt.frame
        self._last_error = math.hypot(attempt.error, attempt.discarded)
        if (recorded := self.stepper.system.recorded) is not None:
            walls.check_touched(recorded(state.time), state.field.profiles, state, self.guard)
            walls.clear_if_gone(state, self.guard)
        fixed = self.settings.dt is not None and not state.box.follows
        return Taken(
            step,
            attempt.error,
            attempt.discarded,
            0.0 if state.box.forced else attempt.change,
            attempt.slope.ranks if attempt.tight_slope else None,
            slight=fixed and not attempt.change > _SLIGHT_CHANGE,
            absorbed=None
            if attempt.absorbed is None
            else at_once + np.ldexp(attempt.absorbed, state.output.exponent),
        )

    def _meet_walls(self) -> Array:
        """Let the state vanish where the walls hold it at zero. Returns the mass that it loses."""
        state = self.state
        at = self.stepper.system.conditions(state.field.grid, state.frame, state.time)
        if not state.steps:
            sizes = (max(state.field.profiles[k].faces) for k in polynomial_axes(state.field.grid))
            grace = _GRACE * (state.pending[0] - state.time) * (max(sizes) > self.settings.tol)
            state.walls.grace_from, state.walls.grace = state.time, grace
        if any(state.field.grid.walls[face.k][face.side] == ABSORBING for face, _ in at.outflows):
            walls.note_outflow(state)
        state.field, taken = walls.held(state.field, at.held)
        return taken * state.volume

    def conserve(self) -> None:
        self.guard.conserve(self.state)

    def runs_away(self) -> bool:
        return growth.runs_away(self.plan(), self.stepper)

    def settle(self) -> None:
        state = self.state
        if state.box.follows and self.settings.dt is None:
            following.allow_for(state, self._last_error, self.level())
        if state.box.follows and state.pending:
            self.state.regrid(self.refitted(state.field, shrink=not state.box.forced))

    def truncation(self) -> float:
        """The relative error to which the state may be rounded between steps."""
        return self.control.truncation(self.state, self.state.step)

    def level(self) -> float:
        """The share of the norm that the tolerance allows outside a moving box."""
        return self.control.level(self.state)

    def follow(self, given: FTTField) -> None:
        """Let the box follow from now on, but for axes on which `given` does not vanish."""
        following.begin(self.state, self.level(), given)

    def refitted(self, field: FTTField, shrink: bool = True) -> Grid:
        """The grid on which a box that follows would keep `field`."""
        grid = following.refitted(field, self.state, shrink)
        return following.within_limit(grid, field.grid, self.state.time, self.settings.dt)

    def reframe(self, frame: Frame, grid: Grid, field: FTTField | None = None) -> None:
        """Move the state to another frame and grid. `field` is the result, if that is known."""
        state, tol = self.state, self.truncation()
        step = state.frame.towards(frame)
        # An earlier slope counts only through what it adds to the state in one step.
        allowed = _PAST_SHARE * tol * size_of(state.field) if state.past else 0.0
        for k, (time, slope) in enumerate(past := list(state.past)):
            share = allowed / (state.step * size_of(slope) or math.inf)
            past[k] = time, carry(slope, step, grid, min(max(tol, share), _PAST_SHARE))
        state.field = field or carry(state.field, step, grid, tol / 4).round(tol)
        state.frame, state.past = frame, past

    def _seed(self) -> None:
        if self._seeded_step != self.state.steps:
            self._seeded_step = self.state.steps
            self.stepper.seed = _SEEDS_PER_STEP * self.state.steps

    def _accepted(self) -> tuple[Attempt, float]:
        """Each of the five checks, if it fails, sets up the next attempt."""
        state, retries = self.state, _Retries()
        while True:
            plan = retries.plan = retries.plan or self._steered_plan()
            step = self.control.next_step(state, plan, state.box.follows)
            if self.schedule is not None:
                step = self.schedule.span(state.time, step, _NODES, self.settings.tol).length
            attempt = self._finite_attempt(plan, step)
            if attempt is None or not self._is_accurate(plan, attempt, step):
                continue
            if not self._holds_ranks(plan, attempt, step, retries):
                continue
            if not self._keeps_faces_quiet(attempt, step):
                continue
            damped = 0.0
            if state.box.follows:
                damped = following.damped_share(attempt.field, state.pinned)
                attempt = attempt._replace(field=following.damp(attempt.field, state.pinned))
            if self._fits_grid(plan, attempt, step, retries):
                state.guards.cut = math.hypot(state.guards.cut, damped)
                return attempt, step

    def _steered_plan(self) -> Plan:
        state, plan = self.state, self.plan()
        state.step = state.step or self.control.first_step(state, plan, self.stepper)
        if self._steer is not None:
            self._steer(self, plan)
        return plan

    def _attempt(self, plan: Plan, step: float) -> Attempt:
        scheme, state = self.settings.scheme, self.state
        accuracy, adaptive = self.control.accuracy(state, step), self.settings.dt is None
        if isinstance(scheme, AdamsBashforth):
            ratio = step / (state.time - state.past[0][0]) if state.past else 1.0
            if not _SHORTEST_RATIO < ratio < _LONGEST_RATIO:
                state.past = []
            if len(state.past) == scheme.order - 1:
                return self.stepper.multistep(plan, state.past, step, accuracy)
            scheme = RK4
        if adaptive and scheme.estimate is None:
            return self.stepper.doubled(scheme, plan, step, accuracy)
        return self.stepper.runge_kutta(scheme, plan, step, accuracy, adaptive)

    def _finite_attempt(self, plan: Plan, step: float) -> Attempt | None:
        """None if the result is not finite. Then the step is shortened, unless it is fixed."""
        try:
            return self._attempt(plan, step)
        except NotFiniteError:
            if self.settings.dt is not None:
                sign = "the solution is no longer finite"
                raise self.guard.unstable(self.state.time, sign) from None
            self.state.step = step / _NOT_FINITE_CUT
            return None

    def _excess(self, plan: Plan, attempt: Attempt, step: float) -> float:
        """What holding the ranks has discarded, over what it may."""
        return 0.0 if plan.held is None else attempt.discarded / self.control.loss(self.state, step)

    def _ranks_must_rise(self, plan: Plan, attempt: Attempt, step: float) -> bool:
        dominant = attempt.discarded > max(attempt.error, _RISING_SHARE * attempt.change)
        return dominant and self._excess(plan, attempt, step) > _RISING_EXCESS

    def _is_accurate(self, plan: Plan, attempt: Attempt, step: float) -> bool:
        """Judge the error, and set the length of the next attempt by it."""
        # Where the ranks plainly have to rise, the error says nothing of the step.
        return self._ranks_must_rise(plan, attempt, step) or self.control.accepts(
            self.state, attempt, step, self.settings.scheme
        )

    def _holds_ranks(self, plan: Plan, attempt: Attempt, step: float, retries: _Retries) -> bool:
        """If held ranks lose too much, halve the step while that helps, and then let them go."""
        if not self._excess(plan, attempt, step) > 1:
            return True
        state = self.state
        helps = self.settings.dt is None and attempt.discarded < retries.lost / _HALVING_GAIN
        if helps and not self._ranks_must_rise(plan, attempt, step):
            state.step, retries.lost = step / 2, attempt.discarded
        else:
            state.steering.hold_from, retries.plan = 2 * state.steps + _FREE_STEPS, None
        return False

    def _keeps_faces_quiet(self, attempt: Attempt, step: float) -> bool:
        """Halve a step that magnifies the noise at the faces, which no error estimate sees in an
        exact exponential. A box that made room for that noise would magnify it faster.
        """
        state = self.state
        if self.settings.dt or state.box.forced or not state.box.follows:
            return True
        level = max(state.box.outside, attempt.error + attempt.discarded)
        noisy = partial(following.has_noisy_face, level=level, pinned=state.pinned)
        if not noisy(attempt.field) or noisy(state.field):
            return True
        state.step = step / 2
        return False

    def _fits_grid(self, plan: Plan, attempt: Attempt, step: float, retries: _Retries) -> bool:
        """If the step needed another grid, move the state there."""
        state, dt = self.state, self.settings.dt
        grid = grid_for(state, attempt, step, self.stepper, self.guard)
        if grid == state.field.grid:
            return True
        violent = attempt.change > UNSTABLE_CHANGE and not plan.slope.forced
        if dt and (retries.overflows > _MOST_OVERFLOWS or violent):
            raise self.guard.unstable(state.time, "one step overflows any grid")
        self.state.regrid(grid)
        state.step = dt or _OVERFLOW_CUT * step
        retries.plan, retries.overflows = None, retries.overflows + 1
        return False
