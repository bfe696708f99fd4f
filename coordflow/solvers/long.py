"""Try long, stiffly stable steps until one is accurate and fits its grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from coordflow.adapt import step as stepping
from coordflow.adapt.frame import motion
from coordflow.adapt.frame.shearing import needs_shear
from coordflow.adapt.frame.simplest import simplest
from coordflow.adapt.grid import extents, layers
from coordflow.adapt.grid.extents import Levels
from coordflow.adapt.grid.policy import GridPolicy
from coordflow.adapt.kinds import AnyStep, Kinds, Task
from coordflow.adapt.moments import Summary, harm, relax, tightens
from coordflow.adapt.rates import Rates, grown, rates_of
from coordflow.adapt.step import Accuracy, StepPolicy
from coordflow.adapt.tails import TailWatch
from coordflow.adapt.valleys import Flow
from coordflow.discretize import layout, leaks, quadratic
from coordflow.discretize.weak import Stage
from coordflow.equations.form import Form
from coordflow.errors import NotFiniteError, Unsuited
from coordflow.fields import expressions as ex
from coordflow.fields.access import cores_of, profiles_of, resampled, schmidt_of, wrap
from coordflow.fields.grid import Grid, polynomial_axes, weigh
from coordflow.fields.resolution import Profile
from coordflow.integrate.array.step import NodalStep, Surroundings
from coordflow.integrate.step import PESSIMISM, Round
from coordflow.integrate.sweep import TrainStep
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array
from coordflow.kernels.rounding import round_cores
from coordflow.ridge.frame import FEW_AXES
from coordflow.ridge.mapping import mixed_axes
from coordflow.run import walls
from coordflow.run.engine import FINEST, Engine, Taken
from coordflow.run.equation import RunEquation
from coordflow.run.guards import Guard
from coordflow.run.schedule import Span
from coordflow.solvers.explicit.engine import ExplicitEngine
from coordflow.solvers.forecast import Reach

# Rounding takes this share of what a step is allowed.
_ROUNDING = 0.3
# Two sweeps differ by up to this many times what a cap on the rank takes from each.
_CAPPED = 3
# What a flow leaves behind of a solution is no guide to the grid, once it is so many times smaller.
_FADED = 10
# A step that can end early gets room for so many halves of the last one, however long it is.
_LITTLE_AHEAD = 2.0
# The square of a smaller ratio underflows, so a solution that falls so far in a step has died out.
_EXTINCT = 1e-140
# A time is brief if it is this share of a step, and of the time that diffusion takes to cross.
_BRIEF = 0.25
# A frame that has made the steps shorter stands still for so many steps.
_REST = 4
# Noise gathers where the solution is not, and there reaches this many times the estimate of it.
_GATHERED = 3


class _Result(NamedTuple):
    """An accepted step, on its `grid`."""

    found: Round
    grid: Grid
    stage: Stage
    terms: Form
    span: float
    accuracy: Accuracy
    #: The error that it was held to, which a cap on the rank may raise, and its rounds.
    allowed: float
    rounds: int
    exact: bool
    #: The operations that a step over many axes took.
    work: float
    absorbed: Array | None
    #: Whether such a step ends by itself where the grid does, and so needs little room ahead.
    may_end: bool


class StiffEngine(Engine):
    """Long steps over the recorded right-hand side. The frame moves only if it `may_move`."""

    def __init__(self, equation: RunEquation, guard: Guard, may_move: bool) -> None:
        settings, state = equation.settings, equation.state
        super().__init__(settings, state, guard)
        self.equation, self.control = equation, StepPolicy(settings.tol, state)
        self.grids, self.may_move = GridPolicy(state, guard), may_move
        #: The Gaussian that the frame follows in this step, if any.
        self._following: motion.Closure | None = None
        self._last: _Result | None = None
        self.watch = TailWatch(state, settings.tol)
        self.reach = Reach(state, guard)
        self.kinds = Kinds(equation, self.grids.periods, self.reach.pulse)

    @property
    def _walled(self) -> list[int]:
        return polynomial_axes(self.state.field.grid)

    def amplification(self) -> float:
        state = self.state
        terms = self.equation.terms(state.time + self.equation.schedule.slack)
        ahead = 0.0 if terms.nonlinear == ex.ZERO else rates_of(terms, state).certain
        return grown(state.stiff.grown + ahead * (state.t_end - state.time))

    def advance(self) -> Taken:
        state, schedule = self.state, self.equation.schedule
        terms = self.equation.terms(state.time + schedule.slack)
        self._cut(self.equation.samples() if not state.steps else [])
        self._following = self._closure(terms)
        if not (state.step or self._walled) and self._may_turn() and self._following is None:
            tol = _ROUNDING * self.control.accuracy(0.0, rates_of(terms, state)).allowed
            state.field, state.frame = simplest(
                terms, state.field, state.frame, self.settings.tol, tol
            )
        self.regrid(self.grids.before([terms], checked=False))
        rates = rates_of(terms, state)
        self.guard.pace = rates.leaking
        if not state.step or schedule.jumps_at(state.time):
            self._start(terms, rates)
        self.reach.begin()
        self.watch.begin(terms)
        shortest = self._following.shortest(terms) if self._following else 0.0
        while True:
            if self._following is not None and state.step < shortest:
                self._following, state.stiff.resting = None, state.steps + _REST
            result = self._attempt(self.control.span(schedule), rates)
            if result is not None and (taken := self._take(result, rates)) is not None:
                return taken

    def _start(self, terms: Form, rates: Rates) -> None:
        """Choose a step and a grid with no last step to go by."""
        state = self.state
        allowed, levels = self.control.accuracy(0.0, rates)
        if self._walled:
            state.step = self.control.first_step(
                layers.pace(state.field, rates.speed, rates.diffusion)
            )
        else:
            stages, whole = [Stage(terms, state.frame)], state.t_end - state.time
            task = self.kinds.task(stages, whole, allowed, self.control.method)
            rate = self.kinds.rate(task, self._surroundings(levels, rates, task.grid))
            state.step = self.control.first_step(rate)
        if schmidt_of(state.field).norm:
            needs = [extents.needed(profile, levels) for profile in profiles_of(state.field)]
            # The start has no detail beyond its own grid, however full that is.
            bands = [axis.bandwidth for axis in state.field.grid.axes]
            self.regrid(self.grids.fitted(terms, [*map(extents.padded, needs)], min(levels), bands))
        if self._walled:
            self.regrid(layers.begin(state, rates, Accuracy(allowed, levels)))

    def _cut(self, stages: Sequence[Form]) -> bool:
        """Let elements end where the coefficients jump in the box. Returns whether any are new.

        Among many axes, it would cost far more rank to take an axis out of a frame that mixes it.
        """
        state, tol = self.state, self.settings.tol
        if not (stages and state.box.follows):
            return False
        places = layout.edges(state.field.grid, [state.frame], stages, tol)
        fixed = set(state.pinned) - set(self._walled)
        if state.field.ndim > FEW_AXES:
            fixed.update(mixed_axes(state.frame.gamma))
        if not (places := {k: at for k, at in places.items() if k not in fixed}):
            return False
        grid, axes = state.field.grid, sorted({*places, *self._walled})
        field, frame = walls.upright(state.field, state.frame, axes, tol / 100)
        if (cut := layout.cut(field.grid, places)) == field.grid:
            return False
        state.field, state.frame, self._following = resampled(field, cut), frame, None
        state.pinned = sorted({*state.pinned, *self._walled})
        return cut != grid

    def conserve(self) -> None:
        if self.state.field.ndim > FEW_AXES:
            # The change has been judged with the other statistics.
            self.guard.restore_mass(self.state, math.inf)
        else:
            self.guard.conserve(self.state)

    def runs_away(self) -> bool:
        return ExplicitEngine(self.settings, self.state, self.guard).runs_away()

    def settle(self) -> None:
        state = self.state
        if self._last is None or not (state.pending and schmidt_of(state.field).norm):
            return
        if self.guard.faded(state) > _FADED:
            return
        result, needs = self._last, []
        ratio = 2 * min(state.step, state.pending[0] - state.time) / result.span
        if result.may_end:
            ratio = min(ratio, _LITTLE_AHEAD)
        noise = _GATHERED * state.box.noise * (state.field.ndim > FEW_AXES)
        for axis, *spreads in zip(result.grid.axes, result.found.middles, result.found.ends):
            before, now = (Profile(axis, spread[None]) for spread in spreads)
            needs.append(extents.foreseen(before, now, result.accuracy.levels, ratio, noise))
        for k, tails in enumerate(self.watch.tails):
            needs[k] = needs[k].covering(tails.kept)
        self.regrid(self.grids.fitted(result.terms, needs, min(result.accuracy.levels)))

    def regrid(self, grid: Grid) -> None:
        if grid != self.state.field.grid:
            self.state.field = resampled(self.state.field, grid)

    def _surroundings(self, levels: Levels, rates: Rates, grid: Grid) -> Surroundings:
        holds = partial(self.grids.holds, grid, levels)
        return Surroundings(rates.speed, rates.diffusion, holds)

    def _may_turn(self) -> bool:
        state = self.state
        if not (self.may_move and len(self._walled) < state.field.ndim):
            return False
        free = set(state.pinned) <= set(self._walled) and not any(state.field.grid.periodic)
        return free and schmidt_of(state.field).norm > 0

    def _closure(self, terms: Form) -> motion.Closure | None:
        state, field = self.state, self.state.field
        plain = not terms.sources and terms.nonlinear == ex.ZERO and not self.grids.limited
        if not (plain and self._may_turn() and state.steps >= state.stiff.resting):
            return None
        d, tol = field.ndim, self.settings.tol
        needed = d > FEW_AXES and not self._walled and needs_shear(terms, state, tol)
        shears = d <= FEW_AXES or needed or quadratic.fits(terms, d)
        closure = motion.Closure(field, state.frame, shears)
        span = state.t_end - state.t_start
        pays = motion.pays(closure.pace(terms), d - len(self._walled), span, tol, needed)
        return closure if pays else None

    def _stages(
        self, terms: list[Form], span: Span, allowed: float, closure: motion.Closure | None
    ) -> list[Stage] | None:
        if closure is None or any(each.sources or each.nonlinear != ex.ZERO for each in terms):
            return [Stage(each, self.state.frame) for each in terms]
        every = terms * len(span.nodes) if len(terms) == 1 else terms
        stages = closure.stages(every, self.control.method, span.length, allowed)
        frames, grid = [stage.frame for stage in stages or ()], self.state.field.grid
        if (
            stages
            and grid.ndim <= FEW_AXES
            and set(layout.edges(grid, frames, terms, self.settings.tol)) - set(self._walled)
        ):
            # The box has to come to rest before it can have elements there.
            self._following = None
            return None
        return stages

    def _attempt(self, span: Span, rates: Rates) -> _Result | None:
        """One try at the step. If it fails, the step is shorter or the grid larger for the next."""
        terms = self.equation.over(span)
        self.regrid(self.grids.before(terms, checked=True))
        if self._cut(terms):
            self.regrid(layers.begin(self.state, rates, self.control.accuracy(0.0, rates)))
            return None
        if self._following is None and (needs := self.watch.room_ahead(terms[-1], span.length)):
            self.regrid(self.grids.covering(terms[-1], self.state.field.grid, needs))
        accuracy = self.control.accuracy(span.length, rates)
        try:
            if (stages := self._stages(terms, span, accuracy.allowed, self._following)) is not None:
                task = self.kinds.task(stages, span.length, accuracy.allowed, self.control.method)
                around = self._surroundings(accuracy.levels, rates, task.grid)
                for step in self.kinds.candidates(task, around):
                    with suppress(Unsuited):
                        return self._refine(step(), task, terms[-1], accuracy, rates)
        except NotFiniteError:
            pass
        self.control.fail(span.length, False)
        return None

    def _refine(
        self, step: AnyStep, task: Task, terms: Form, accuracy: Accuracy, rates: Rates
    ) -> _Result | None:
        """Take rounds until the bases hold the step, or until it is clear that it must change."""
        allowed, levels = accuracy
        grid, span, exact, work = task.grid, task.span, task.method is None, 0.0
        for count, found in enumerate(step.rounds(), 1):
            span = found.share * task.span
            self.reach.pulse(max(train.ranks(found.cores)))
            if isinstance(step, TrainStep):
                # The bases need not hold the slope at the start, which shows the frame's error.
                drifted = self._following.error / PESSIMISM if self._following else 0.0
                found = found._replace(time_error=max(found.time_error, drifted))
                work = step.solves.work
            allowed = max(accuracy.allowed, _CAPPED * found.capped)
            if self.control.too_long(found, allowed, exact):
                self.control.reject(span, found, allowed, exact)
                return None
            if self._walled:
                profiles = [Profile(a, spread[None]) for a, spread in zip(grid.axes, found.spreads)]
                walls.check_touched(terms, profiles, self.state, self.guard)
            seen = Levels(*(max(level * self._faded(step, found), found.noise) for level in levels))
            needed = self.grids.after(found, grid, terms, seen, self.state.time + span)
            if needed == grid and found.space_error <= allowed:
                needed = self.grids.sharpened(step, found, grid, levels.top, span, rates)
            if needed != grid:
                self.regrid(self.grids.periods.enlarged(self.state.field.grid, grid, needed))
                self.control.outgrown(span)
                return None
            if found.space_error <= allowed:
                if isinstance(step, NodalStep):
                    self.kinds.require_resolved(step, found, seen)
                effort = allowed, count, exact, work, self._absorbed(step, found, grid)
                may_end = exact and isinstance(step, NodalStep)
                return _Result(
                    found, grid, task.stages[-1], terms, span, accuracy, *effort, may_end
                )
            if count == stepping.MOST_ROUNDS:
                self.control.reject(span, None, allowed, exact)
                return None
        self.control.fail(span, exact)
        return None

    def _faded(self, step: AnyStep, found: Round) -> float:
        """As `Guard.faded`, at the end of a round."""
        if not step.equation.outflows:
            return 1.0
        walls.note_outflow(self.state)
        norm = self.state.norm(train.norm(found.cores))
        return max(self.state.walls.largest_norm / (norm or 1.0), 1.0)

    def _absorbed(self, step: AnyStep, found: Round, grid: Grid) -> Array | None:
        """What leaves through each face, with what the start had on the walls."""
        if not step.equation.absorbing:
            return None
        start = weigh(cores_of(resampled(self.state.field, grid)), grid)
        at_once = leaks.on_walls(start, step.equation.bases)
        return (at_once + found.absorbed()) * self.state.volume

    def _judge(self, result: _Result, kept: Cores, rates: Rates, free: bool) -> float:
        """Look at the tails of the `kept` cores, if they are `free` of a cap on the rank. Returns
        what a step over many axes does to the statistics.
        """
        state, found, grid = self.state, result.found, result.grid
        rounded, many = wrap(weigh(kept, grid, -0.5), grid), grid.ndim > FEW_AXES
        # On few axes, the L² norm serves a density well unless its tails can get away, or are heavy
        # from noise that grows with the distance.
        loose = math.isinf(rates.memory) or not result.terms.evenly_diffusing
        watched = many or (state.guards.mass and loose)
        summary = Summary.of(rounded) if watched else None
        flow = Flow(result.terms, result.stage.frame, grid)
        elapsed = state.time + result.span - state.t_start
        self.watch.look(summary if free else None, flow, rates, elapsed, found.rise > 0)
        if not many:
            return 0.0
        solved = wrap(weigh(found.cores, grid, -0.5), grid)
        mass = self.state.field.integrate() if result.terms.conserving else 0.0
        if mass and result.absorbed is not None:
            left, gone = solved.integrate(), result.absorbed.sum() / self.state.volume
            mass *= left / (left + gone or 1.0)
        # The solved field has the higher ranks, so its Schmidt form is spared.
        whole = Summary.of(solved, like=rounded)
        if whole is None:
            return 0.0
        # Diffusion makes up for what was missed once it has crossed the solution.
        crossings = max(1.0, rates.leaking * result.span)
        imbalance = found.imbalance(_BRIEF * result.span / crossings)
        # The mass adds up the errors of all axes. Where it is put back, it only stands in for the
        # other statistics, each of which feels those of a few.
        restored = state.guards.mass and result.absorbed is None
        of_mass = (FEW_AXES + 1) / grid.ndim if restored else 1.0
        missed = max(of_mass * abs(whole.mass / (mass or whole.mass) - 1), imbalance) / crossings
        return harm(whole, summary, result.stage.frame.gamma, missed, of_mass)

    def _mends_tails(self, result: _Result) -> bool:
        """Whether the step is to be taken again, in a wider box or more strictly."""
        if not self.watch.objects(result.allowed):
            return False
        grid, needs = result.grid, [each.widened for each in self.watch.tails]
        if (wider := self.grids.covering(result.terms, grid, needs)) != grid:
            self.regrid(self.grids.periods.enlarged(self.state.field.grid, grid, wider))
        return self.watch.tightens(result.allowed) or wider != grid

    def _take(self, result: _Result, rates: Rates) -> Taken | None:
        """Round the step's end and make it the state, unless that would harm its statistics."""
        state, found, frame = self.state, result.found, result.stage.frame
        rounding, cap = _ROUNDING * result.accuracy.allowed, self.settings.max_rank
        cores, lost, norm = round_cores(found.cores, rounding, cap)
        free, size = lost <= rounding * norm, schmidt_of(state.field).norm
        harmed = self._judge(result, cores, rates, free)
        if free and (tightens(state, harmed, self.settings.tol) or self._mends_tails(result)):
            self.control.repeat(result.span, result.rounds)
            return None
        self.control.accept(
            result.span, found, result.allowed, result.exact, result.rounds, result.work
        )
        self.kinds.note(stepping.has_settled(found), result.exact)
        cores = train.scale(
            cores, (norm > _EXTINCT * size) * 2 ** (state.frame.log_volume - frame.log_volume)
        )
        self._last, grid = result, state.field.grid
        state.field, state.frame = wrap(weigh(cores, result.grid, -0.5), result.grid), frame
        self.regrid(grid)
        walls.clear_if_gone(state, self.guard)
        error, lost = math.hypot(found.space_error, found.time_error), lost / (norm or 1.0)
        fading = grown((rates.growth - rates.mixing) * result.span)
        state.box.noise = math.hypot(state.box.noise * fading, found.space_error, lost)
        state.stiff.grown += rates.growth * result.span
        state.stiff.harm = state.stiff.harm * min(fading, 1.0) + harmed
        relax(state, harmed, self.settings.tol)
        self.guard.foresee(state, grown(state.stiff.grown) * FINEST)
        self.guard.check_statistics(state, capped=not free)
        if cap is None:
            self.reach.foresee(result.span, result.work, rounding)
        return Taken(result.span, error, lost, 0.0, absorbed=result.absorbed)
