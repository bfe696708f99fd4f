"""The solver that all others extend."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from coordflow.equations import PDE, Advection, AllenCahn, Equation, FokkerPlanck
from coordflow.fields import FTTField, checks
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.coordinates import Coordinates
from coordflow.fields.grid import Grid, given_names
from coordflow.fields.maps import Map
from coordflow.fields.walls import NEUMANN
from coordflow.integrate.schemes import Scheme, Stepper, as_scheme, wants_long
from coordflow.kernels.threads import single_thread
from coordflow.reduction import RankReducer
from coordflow.ridge.curved import CurvedTensor
from coordflow.ridge.tensor import RidgeTensor, RightHandSide, as_ridge
from coordflow.run.pace import paced
from coordflow.run.settings import FINEST, Settings
from coordflow.run.solution import Solution
from coordflow.run.state import RunState
from coordflow.solvers import charts, starting
from coordflow.solvers.explicit.engine import ExplicitEngine
from coordflow.solvers.explicit.stepping import Plan
from coordflow.solvers.loop import Run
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
        with single_thread, paced(state):
            run = self._run(self._settings(own.grid, chart, watchers), state)
            starting.begin(self._freedom, run, u)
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
        with single_thread, paced(state):
            settings = self._settings(solution.final.unbent.grid, state.chart, watchers)
            run = self._run(settings, state, solution)
            if unprepared:
                starting.begin(self._freedom, run, run.now if state.chart else run.u)
            elif state.pending and starting.begins_anew(self._freedom, state, extended):
                starting.begin(self._freedom, run, run.now)
            return run.complete(watchers, raises)

    @property
    def _freedom(self) -> starting.Freedom:
        steps, box = self._chooses_steps(), self._fits_box()
        return starting.Freedom(steps, bool(self._long), box, self._frame, self._steer)

    def _run(self, settings: Settings, state: RunState, earlier: Solution | None = None) -> Run:
        engine = partial(starting.engine, self._freedom)
        return Run(settings, state, engine, self._adapt, self._rescue, earlier)

    def _rescue(self, run: Run, cause: str) -> None:
        starting.rescue(self._freedom, run, cause)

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

    def _chooses_steps(self) -> bool:
        """Whether the user has left the kind of step open."""
        return self.dt is None and self.reducer is None and self.scheme is self._default_scheme

    def _fits_box(self) -> bool:
        return False

    def _watches_rhs(self) -> bool:
        return False

    def _adapt(self, run: Run) -> bool:
        """Change the frame before a step, and say whether a reducer ran."""
        return False

    def _steer(self, engine: ExplicitEngine, plan: Plan) -> None:
        """Set the frame moving during an explicit step."""


class FixedFrameSolver(CoordinateAdaptiveSolver):
    """The baseline: it keeps the frame and the grid of the initial condition."""
