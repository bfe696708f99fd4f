"""Bring a run's state to its first step, and pick the engine that takes it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coordflow.adapt import pilot
from coordflow.adapt.moments import strict_enough
from coordflow.discretize import layout
from coordflow.fields.grid import has_conditions, polynomial_axes
from coordflow.kernels.linalg import Array
from coordflow.ridge import points, scaling
from coordflow.ridge.curved import CurvedTensor, in_chart
from coordflow.ridge.curved.flow import Flow
from coordflow.ridge.curved.spine import Spine
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run import walls
from coordflow.run.equation import RunEquation
from coordflow.run.settings import FINEST
from coordflow.run.state import RunState
from coordflow.solvers import charts, choice, jumps, release
from coordflow.solvers.characteristics import FlowEngine
from coordflow.solvers.curved import CurvedEngine
from coordflow.solvers.engine import Engine
from coordflow.solvers.explicit.engine import ExplicitEngine
from coordflow.solvers.explicit.stepping import Plan
from coordflow.solvers.long import LongEngine
from coordflow.solvers.loop import Run
from coordflow.solvers.preparation import prepare


class Freedom(NamedTuple):
    """What a solver's settings leave to the run."""

    #: Whether it may choose the kind of its steps, and whether long ones were asked for.
    steps: bool
    long: bool
    #: Whether its box and its frame may follow the solution.
    box: bool
    #: One of `charts.FRAMES`.
    frame: str
    #: Sets the frame moving during an explicit step.
    steer: Callable[[ExplicitEngine, Plan], None]

    @property
    def bends(self) -> bool:
        return self.frame != charts.LINEAR and self.steps and self.box


@np.errstate(all="ignore")
def begin(free: Freedom, run: Run, u: RidgeTensor) -> None:
    """Prepare the state, which is u, for its first step."""
    place, idle = points.place_of(u), run.state.t_end == run.state.time
    if idle and (place is not None or isinstance(u, CurvedTensor)):
        return
    if place is not None:
        u = _released(free, run, u, place)
    if run.settings.coordinates is not None or has_conditions(u.unbent.grid):
        _require_long(free, run)
    elif free.bends and not idle and charts.leaves_linear(run, u, free.frame):
        return
    elif isinstance(u, CurvedTensor):
        u = charts.straighten(run, u, "the start is in a curved frame, which this run cannot keep")
    _begin_linear(free, run, u.unbent)


@np.errstate(all="ignore")
def rescue(free: Freedom, run: Run, cause: str) -> None:
    """Go on in a linear frame, since the curved one is lost for this `cause`."""
    u = run.now
    assert isinstance(u, CurvedTensor)
    _begin_linear(free, run, charts.straighten(run, u, cause))


def begins_anew(free: Freedom, state: RunState, extended: bool) -> bool:
    """Whether a run that resumes, perhaps to an `extended` end, has to be prepared again."""
    if isinstance(state.chart, Spine):
        return extended or not free.bends
    # A flow that no file could hold has left a state without a box.
    boxless = free.bends and state.chart is None and not state.box.follows
    return isinstance(state.chart, Flow) or boxless


def _released(free: Freedom, run: Run, u: RidgeTensor, place: Array) -> RidgeTensor:
    """Move a run that starts from a point on to where it has a density, and return that."""
    if not free.box or run.settings.dt is not None:
        raise ValueError(
            "a point needs a grid that follows the solution: use cf.solve or PerStepSolver, "
            "without dt and reducer"
        )
    state, equation = run.state, RunEquation(run.settings, run.state)
    equation.boundary.require_continuous(state.time, state.t_end)
    time, density = release.released(equation, place)
    run.skip_to(time, density * u.unbent.integrate())
    return in_chart(run.u, state.chart)


def _require_long(free: Freedom, run: Run) -> None:
    if not free.steps or free.frame == charts.CURVED:
        raise ValueError(
            "a grid with coordinates or a cf.Wall takes long steps in linear frames: leave out "
            "dt, scheme, reducer and frame"
        )
    # What is wrong with the equation shows here, where the run would only note that it is so.
    if not choice.is_recordable(equation := RunEquation(run.settings, run.state)):
        raise choice.not_long(run.settings, run.state, equation)


def _begin_linear(free: Freedom, run: Run, u: RidgeTensor) -> None:
    state = run.state
    state.long.inherited = bool(u.field.solved_to)
    if u.field.broken:
        jumps.prepare(run, free.box and run.settings.dt is None and u.frame.is_identity)
    if free.box:
        state.field, state.frame = scaling.on_unit_axes(state.field, state.frame)
    run.rescale()
    if state.t_end == state.time:
        return
    if polynomial_axes(state.field.grid):
        _between_walls(run)
    # The start's formula is known only as long as its field is the one given.
    _fit(free, run, u if state.field is u.field else run.u)
    if state.box.follows and polynomial_axes(state.field.grid) and (equation := run.equation):
        grid = layout.at_walls(state.field.grid, state.frame, equation.samples(), run.settings.tol)
        state.field = state.field.resampled(grid)


def _between_walls(run: Run) -> None:
    """Put the start in a frame that keeps the walls, if it and the equation suit them."""
    state, tol = run.state, run.settings.tol
    walled = polynomial_axes(state.field.grid)
    state.field, state.frame = walls.upright(state.field, state.frame, walled, tol / 100)
    walls.require_decay(state.field, run.guard.names)
    if (equation := run.equation) is not None:
        walls.require_even(equation.fullest, state.field, run.guard.names)
        walls.require_suited(equation)


def _fit(free: Freedom, run: Run, u: RidgeTensor) -> None:
    """Give the start its frame and its box, as accurately as its tails and its moments need."""
    state, tol = run.state, run.settings.tol
    state.box.note_given(u.grid, state.frame)

    def engine_at(tol: float) -> ExplicitEngine:
        tol = max(tol / state.long.foreseen, min(tol, FINEST))
        return ExplicitEngine(run.settings._replace(tol=tol), state, run.guard)

    if not free.box:
        engine_at(tol).gauge()
        return
    form = None
    if free.steps:
        if choice.is_recordable(equation := run.equation):
            pilot.plan(equation)
            form = equation.fullest
        tol = strict_enough(state, tol, lambda each: engine_at(each).level())
    prepare(engine_at(tol), u, form)


def engine(free: Freedom, run: Run) -> Engine:
    """The engine with which a prepared run starts or resumes."""
    state, fixed = run.state, run.settings.dt is not None
    if run.flow is not None:
        return FlowEngine(run.settings, state, run.guard, run.flow)
    if isinstance(state.chart, Spine):
        assert run.equation is not None
        return CurvedEngine(run.equation, state, run.guard)
    walled, conditioned = polynomial_axes(state.field.grid), has_conditions(state.field.grid)
    equation = run.equation if walled or not fixed else None
    explicit = ExplicitEngine(run.settings, state, run.guard, free.steer)
    if equation is not None:
        explicit.schedule = None if fixed else equation.schedule
        explicit.stepper.system.recorded = equation.form if walled else None
    if not (free.steps and choice.is_recordable(equation)):
        if conditioned:
            _require_long(free, run)
        if free.long:
            raise choice.not_long(run.settings, state, equation)
        state.long.active = False
        return explicit
    forced = bool(free.long or state.chart) or conditioned
    if forced or not state.steps:
        state.long.active = forced or choice.starts_long(explicit, equation, free.box)
    return LongEngine(equation, state, run.guard, free.box) if state.long.active else explicit
