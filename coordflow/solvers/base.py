"""The solver that all others extend."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from coordflow.adapt import pilot
from coordflow.adapt.moments import strict_enough
from coordflow.discretize import layout
from coordflow.equations import PDE, Advection, AllenCahn, Equation, FokkerPlanck
from coordflow.fields import FTTField, checks
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.coordinates import Coordinates
from coordflow.fields.grid import Grid, given_names, has_conditions, polynomial_axes
from coordflow.fields.maps import Map
from coordflow.fields.walls import NEUMANN
from coordflow.integrate.schemes import Scheme, Stepper, as_scheme, wants_long
from coordflow.kernels.linalg import Array
from coordflow.kernels.threads import single_thread
from coordflow.reduction import RankReducer
from coordflow.ridge import points, scaling
from coordflow.ridge.curved import CurvedTensor, in_chart
from coordflow.ridge.curved.flow import Flow
from coordflow.ridge.curved.spine import Spine
from coordflow.ridge.frame import FEW_AXES
from coordflow.ridge.tensor import RidgeTensor, RightHandSide, as_ridge
from coordflow.run import walls
from coordflow.run.equation import RunEquation
from coordflow.run.settings import FINEST, Settings
from coordflow.run.solution import Solution
from coordflow.run.state import RunState
from coordflow.solvers import charts, choice, jumps, release
from coordflow.solvers.characteristics import FlowEngine
from coordflow.solvers.curved import CurvedEngine
from coordflow.solvers.engine import Engine
from coordflow.solvers.explicit.engine import ExplicitEngine
from coordflow.solvers.explicit.stepping import Plan
from coordflow.solvers.long import LongEngine
from coordflow.solvers.loop import Run
from coordflow.solvers.preparation import prepare_long
from coordflow.solvers.trackers import Tracker, Trackers, as_trackers

# These pass the time to their coefficients and do nothing else with it.
_BUILT_IN = tuple(kind.rhs for kind in (PDE, Advection, AllenCahn, FokkerPlanck))
# More states than this do not fit in memory, so the interval is a mistake.
_MOST_SAVED = 10**6


def own_code(rhs: RightHandSide) -> RightHandSide | None:
    """A right-hand side, if it is the user's own."""
    return None if getattr(rhs, "__func__", None) in _BUILT_IN else rhs


def _save_times(
    save_at: ArrayLike | None, start: float, end: float, regular: Sequence[float] = ()
) -> list[float]:
    if end < start:
        raise ValueError(f"t_end = {end:g} lies before the start, t = {start:g}")
    times = checks.real_array([] if save_at is None else save_at, "save_at").ravel()
    slack = 1e-12 * max(abs(start), abs(end))
    if ((times < start - slack) | (times > end + slack)).any():
        raise ValueError(
            f"save_at must lie between {start:g} and t_end = {end:g}, got {times.tolist()}"
        )
    times = np.append(np.unique(np.clip([*times, *regular], start, end)), end)
    return times[np.append(np.diff(times) > slack, True)].tolist()


def _regular_times(save_every: float | None, start: float, end: float) -> list[float]:
    if save_every is None:
        return []
    interval = checks.positive(save_every, "save_every")
    if (count := (end - start) / interval) > _MOST_SAVED:
        raise ValueError(
            f"save_every = {interval:g} would keep {count:.3g} states: it is a time, and the run "
            f"lasts {end - start:g}"
        )
    # Fifteen digits make 3 * 0.1 the 0.3 that a user asks for afterwards.
    return [start, *(float(f"{start + k * interval:.15g}") for k in range(1, int(count) + 1))]


def _raises(on_interrupt: str) -> bool:
    return checks.one_of(on_interrupt, ("return", "raise"), "on_interrupt") == "raise"


class CoordinateAdaptiveSolver:
    """The time loop. Give it an equation `pde`, or override `rhs`.

    With `dt`, steps are fixed and `tol` is each step's truncation. Without it, steps and inner
    tolerances are chosen so that the final relative L² error is about `tol`. `scheme` names one
    of ``cf.SCHEMES``, or is ``"long"`` or a `Stepper` for long steps. Subclasses decide when the
    frame changes; this class never changes it.
    """

    #: Set this in a subclass whose `rhs` conserves the integral of u.
    conserves_mass = False
    _frame = charts.LINEAR

    def __init__(
        self,
        pde: Equation | None = None,
        reducer: RankReducer | None = None,
        dt: float | None = None,
        tol: float = DEFAULT_TOL,
        scheme: str | Scheme | Stepper | None = None,
        *,
        max_rank: int | None = None,
    ) -> None:
        if pde is not None and not callable(getattr(pde, "rhs", None)):
            raise TypeError(f"pde must be an equation such as cf.PDE('laplace(u)'), got {pde!r}")
        if reducer is not None and not isinstance(reducer, RankReducer):
            raise TypeError(f"reducer must be a RankReducer, got {reducer!r}")
        self.pde, self.reducer = pde, reducer
        self.dt = None if dt is None else checks.positive(dt, "dt")
        self.tol = checks.tolerance(tol, zero=False)
        if dt is None and self.tol < FINEST:
            raise ValueError(f"tol = {tol:g} is beyond float64 for a whole run; the least is 1e-12")
        self.scheme = as_scheme(scheme, dt is not None, self._fits_box())
        self._long = scheme if wants_long(scheme) else None
        if self._long and reducer is not None:
            raise ValueError("a reducer works between explicit steps: leave it out, or the scheme")
        self._default_scheme = self.scheme if scheme is None or self._long else None
        self.max_rank = checks.rank_cap(max_rank)

    def _require_settings(self) -> None:
        if not hasattr(self, "_default_scheme"):
            raise TypeError(
                f"{type(self).__name__}.__init__ must call super().__init__(), which sets tol and "
                "the other settings. Take **settings beside your own parameters, and pass them on."
            )

    def rhs(self, u: RidgeTensor, t: float) -> RidgeTensor:
        """The time derivative of `u`, written in physical coordinates."""
        if self.pde is None:
            raise TypeError(f"{type(self).__name__} needs an equation: pass pde, or override rhs")
        return self.pde.rhs(u, t)

    def solve(
        self,
        u0: FTTField | RidgeTensor,
        t_end: float,
        save_at: ArrayLike | None = None,
        trackers: Trackers = None,
        *,
        t_start: float = 0.0,
        save_every: float | None = None,
        progress: bool | None = None,
        on_interrupt: str = "raise",
    ) -> Solution:
        """Integrate from `u0` at `t_start` to `t_end`, keeping the states at `save_at`, and at the
        start and every `save_every` after it.

        A run of over two seconds shows a bar on a terminal or in a notebook. With `progress` True
        it shows at once, and with False never.

        An error carries the solution so far as ``error.solution``. So does the
        KeyboardInterrupt of Ctrl-C. With ``on_interrupt="return"`` it is returned, with a warning.
        """
        self._require_settings()
        u = as_ridge(u0, "u0")
        start, end = checks.real_number(t_start, "t_start"), checks.real_number(t_end, "t_end")
        times = _save_times(save_at, start, end, _regular_times(save_every, start, end))
        own, chart = u.unbent, u.chart if isinstance(u, CurvedTensor) else None
        state = RunState(start, own.field, own.frame, start, end, times, chart=chart)
        watchers, raises = as_trackers(trackers, progress), _raises(on_interrupt)
        with single_thread:
            run = Run(
                self._settings(own.grid, chart, watchers),
                state,
                self._engine,
                self._adapt,
                self._rescue,
            )
            self._begin(run, u)
            return run.complete(watchers, raises)

    def resume(
        self,
        solution: Solution,
        t_end: float | None = None,
        save_at: ArrayLike | None = None,
        trackers: Trackers = None,
        *,
        save_every: float | None = None,
        progress: bool | None = None,
        on_interrupt: str = "raise",
    ) -> Solution:
        """Go on from where `solution` stopped: to its own end, or to a new `t_end`.

        The result includes the earlier states and history. Use the settings of the first run.
        `save_every` counts from the start of the first run.
        """
        if not isinstance(solution, Solution) or solution.run_state is None:
            raise TypeError(
                f"resume needs a Solution that a solver made, got {type(solution).__name__}"
            )
        self._require_settings()
        state = solution.run_state.copy()
        unprepared = state.t_end == state.t_start
        end = state.t_end if t_end is None else checks.real_number(t_end, "t_end")
        wanted = [t for t in state.pending[:-1] if t < end] if save_at is None else save_at
        regular = _regular_times(save_every, state.t_start, end)
        times = _save_times(wanted, min(state.t_start, state.time), end, regular)
        watchers, raises = as_trackers(trackers, progress), _raises(on_interrupt)
        _save_times(None, state.time, end)
        extended = end != state.t_end
        state.long.next_plan *= not extended
        state.t_end, state.pending = end, [t for t in times if t > state.time]
        with single_thread:
            settings = self._settings(solution.final.unbent.grid, state.chart, watchers)
            run = Run(settings, state, self._engine, self._adapt, self._rescue, solution)
            if unprepared:
                self._begin(run, run.now if state.chart else run.u)
            elif state.pending and self._plans_anew(state, extended):
                self._begin(run, run.now)
            return run.complete(watchers, raises)

    @np.errstate(all="ignore")
    def _begin(self, run: Run, u: RidgeTensor) -> None:
        """Prepare the state, which is u, for its first step."""
        if run.state.t_end == run.state.time and isinstance(u, CurvedTensor):
            return
        if (place := points.place_of(u)) is not None:
            if run.state.t_end == run.state.time:
                return
            u = self._released(run, u, place)
        frame = self._frame if self._bends() and run.state.t_end > run.state.time else charts.LINEAR
        if run.settings.coordinates is not None or has_conditions(u.unbent.grid):
            self._require_long(run)
        elif charts.leaves_linear(run, u, frame):
            return
        elif isinstance(u, CurvedTensor):
            u = charts.straighten(
                run, u, "the start is in a curved frame, which this run cannot keep"
            )
        self._begin_linear(run, u.unbent)

    def _released(self, run: Run, u: RidgeTensor, place: Array) -> RidgeTensor:
        """Move a run that starts from a point on to where it has a density, and return that."""
        if not self._fits_box() or self.dt is not None:
            raise ValueError(
                "a point needs a grid that follows the solution: use cf.solve or PerStepSolver, "
                "without dt and reducer"
            )
        state, equation = run.state, RunEquation(run.settings, run.state)
        equation.boundary.require_continuous(state.time, state.t_end)
        time, density = release.released(equation, place)
        run.skip_to(time, density * u.unbent.integrate())
        return in_chart(run.u, state.chart)

    def _plans_anew(self, state: RunState, extended: bool) -> bool:
        """Whether a run that resumes has to be prepared again."""
        if isinstance(state.chart, Spine):
            return extended or not self._bends()
        # A flow that no file could hold has left a state without a box.
        boxless = self._bends() and state.chart is None and not state.box.follows
        return isinstance(state.chart, Flow) or boxless

    def _require_long(self, run: Run) -> None:
        if not self._chooses_steps() or self._frame == charts.CURVED:
            raise ValueError(
                "a grid with coordinates or a cf.Wall takes long steps in linear frames: leave out "
                "dt, scheme, reducer and frame"
            )
        # What is wrong with the equation shows here, where the run would only note that it is so.
        if not choice.is_recordable(equation := RunEquation(run.settings, run.state)):
            raise choice.not_long(run.settings, run.state, equation)

    @np.errstate(all="ignore")
    def _rescue(self, run: Run, cause: str) -> None:
        u = run.now
        assert isinstance(u, CurvedTensor)
        self._begin_linear(run, charts.straighten(run, u, cause))

    def _bends(self) -> bool:
        return self._frame != charts.LINEAR and self._chooses_steps() and self._fits_box()

    def _begin_linear(self, run: Run, u: RidgeTensor) -> None:
        run.state.long.inherited = bool(u.field.solved_to)
        if u.field.broken:
            jumps.prepare(run, self._fits_box() and self.dt is None and u.frame.is_identity)
            u = run.u
        u = self._scaled(run, u)
        if run.state.t_end > run.state.time:
            u = self._between_walls(run, u) if polynomial_axes(u.grid) else u
            run.state.box.note_given(u.grid, run.state.frame)
            free = self._chooses_steps() and self._fits_box()
            equation = run.equation if free else None
            form = equation.fullest if choice.is_recordable(equation) else None
            if equation and form:
                pilot.plan(equation)

            def engine_at(tol: float) -> ExplicitEngine:
                tol = max(tol / run.state.long.foreseen, min(tol, FINEST))
                return ExplicitEngine(run.settings._replace(tol=tol), run.state, run.guard)

            engine = engine_at(self.tol)
            if free and u.ndim > FEW_AXES:
                engine = engine_at(
                    strict_enough(run.state, self.tol, lambda t: engine_at(t).level())
                )
            if not (form and form.diffuses and prepare_long(engine, u, form)):
                engine.gauge()
                self._prepare(engine, u)
            if run.state.box.follows and polynomial_axes(u.grid):
                self._suit_walls(run)

    def _scaled(self, run: Run, u: RidgeTensor) -> RidgeTensor:
        """The start, or a multiple of it that stays within the range of float64."""
        state = run.state
        if self._fits_box():
            state.field, state.frame = scaling.on_unit_axes(state.field, state.frame)
        run.rescale()
        return u if state.field is u.field else run.u

    def _suit_walls(self, run: Run) -> None:
        state = run.state
        if (equation := run.equation) is not None:
            grid = layout.at_walls(state.field.grid, state.frame, equation.samples(), self.tol)
            state.field = state.field.resampled(grid)

    def _between_walls(self, run: Run, u: RidgeTensor) -> RidgeTensor:
        """The start in a frame that keeps the walls, once it and the equation suit them."""
        state = run.state
        walled = polynomial_axes(u.grid)
        state.field, state.frame = walls.upright(u.field, state.frame, walled, self.tol / 100)
        walls.require_decay(state.field, run.guard.names)
        if (equation := run.equation) is not None:
            walls.require_even(equation.fullest, state.field, run.guard.names)
            walls.require_suited(equation)
        return u if state.field is u.field else run.u

    def _settings(self, grid: Grid, chart: Map | None, trackers: Sequence[Tracker]) -> Settings:
        names = given_names(grid)

        inherited = type(self).rhs is CoordinateAdaptiveSolver.rhs
        conserving = self.conserves_mass or (
            inherited and getattr(self.pde, "conserves_mass", False)
        )
        given_flux = any(wall and wall.flux for axis in grid.axes for wall in axis.conditions)
        conserving = conserving and not (given_flux or any(NEUMANN in w for w in grid.walls))
        watch = self._watches_rhs()
        code = self.pde.rhs if inherited and self.pde is not None else self.rhs
        stepper = self._long if isinstance(self._long, Stepper) else None
        given = self.rhs, self.scheme, self.tol, self.dt, self.max_rank
        watched = any(tracker.sees_saves for tracker in trackers)
        coordinates = chart if isinstance(chart, Coordinates) else None
        settings = Settings(
            *given, conserving, watch, own_code(code), names, stepper, watched, coordinates
        )
        parameters = getattr(self.pde, "parameters", None)
        return settings._replace(rhs=settings.as_run(self.rhs), parameters=parameters)

    def _engine(self, run: Run) -> Engine:
        """The engine with which a prepared run starts or resumes."""
        state, walled = run.state, bool(polynomial_axes(run.state.field.grid))
        if run.flow is not None:
            return FlowEngine(run.settings, state, run.guard, run.flow)
        if isinstance(state.chart, Spine):
            assert run.equation is not None
            return CurvedEngine(run.equation, state, run.guard)
        equation = run.equation if self.dt is None or walled else None
        explicit = ExplicitEngine(run.settings, state, run.guard, self._steer)
        if equation is not None:
            explicit.schedule = equation.schedule if self.dt is None else None
            explicit.stepper.system.recorded = equation.form if walled else None
        if not (self._chooses_steps() and choice.is_recordable(equation)):
            if has_conditions(state.field.grid):
                self._require_long(run)
            if self._long:
                raise choice.not_long(run.settings, state, equation)
            state.long.active = False
            return explicit
        forced = bool(self._long or state.chart) or has_conditions(state.field.grid)
        if forced or not state.steps:
            state.long.active = forced or choice.starts_long(explicit, equation, self._fits_box())
        if not state.long.active:
            return explicit
        return LongEngine(equation, state, run.guard, self._fits_box())

    def _chooses_steps(self) -> bool:
        """Whether the user has left the kind of step open."""
        return self.dt is None and self.reducer is None and self.scheme is self._default_scheme

    def _fits_box(self) -> bool:
        return False

    def _watches_rhs(self) -> bool:
        return False

    def _prepare(self, engine: ExplicitEngine, u: RidgeTensor) -> None:
        """Set up the initial state."""

    def _adapt(self, run: Run) -> bool:
        """Change the frame before a step, and say whether a reducer ran."""
        return False

    def _steer(self, engine: ExplicitEngine, plan: Plan) -> None:
        """Set the frame moving during an explicit step."""


class FixedFrameSolver(CoordinateAdaptiveSolver):
    """The baseline: it keeps the frame and the grid of the initial condition."""
