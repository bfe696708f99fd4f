"""The solver whose frame changes with every step, and the function that runs it."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from coordflow.equations import Equation
from coordflow.fields import FTTField, checks
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.grid import has_conditions
from coordflow.integrate.schemes import RungeKutta, Scheme, Stepper
from coordflow.reduction import RankReducer
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.solution import Solution
from coordflow.solvers import charts, choice
from coordflow.solvers.base import CoordinateAdaptiveSolver
from coordflow.solvers.explicit.engine import ExplicitEngine
from coordflow.solvers.explicit.searching import revisit
from coordflow.solvers.explicit.steering import steer
from coordflow.solvers.explicit.stepping import Plan
from coordflow.solvers.loop import Run
from coordflow.solvers.published import reduce_frame
from coordflow.solvers.trackers import Trackers

# Steering looks no closer than this many times the truncation, so that it does not follow noise.
_ABOVE_NOISE = 20


class PerStepSolver(CoordinateAdaptiveSolver):
    """The default solver.

    With no `reducer`, it reduces the initial condition, moves the frame inside each step while that
    pays, and keeps the box and the points fitted to the solution. It takes long, stiffly stable
    steps, or explicit ones where those do better or `dt` or `scheme` is given.

    With a `reducer`, it is Algorithm 4: the reducer runs before every explicit step, so give it few
    iterations.

    `frame` is ``"auto"``, which bends the frame or follows characteristics where that pays, or
    ``"linear"`` or ``"curved"``.
    """

    def __init__(
        self,
        pde: Equation | None = None,
        reducer: RankReducer | None = None,
        dt: float | None = None,
        tol: float = DEFAULT_TOL,
        scheme: str | Scheme | Stepper | None = None,
        *,
        max_rank: int | None = None,
        frame: str = charts.AUTO,
    ) -> None:
        super().__init__(pde, reducer, dt, tol, scheme, max_rank=max_rank)
        self._frame = checks.one_of(frame, charts.FRAMES, "frame")
        if frame == charts.CURVED and not self._freedom.bends:
            raise ValueError("a curved frame takes long steps: leave out dt, scheme and reducer")

    def _fits_box(self) -> bool:
        return self.reducer is None

    def _adapt(self, run: Run) -> bool:
        if self.reducer is not None:
            reduce_frame(run, self.reducer)
            return True
        engine, multistep = run.engine, not isinstance(self.scheme, RungeKutta)
        if not isinstance(engine, ExplicitEngine):
            free = self._long is None and not (
                run.state.chart or has_conditions(run.state.field.grid)
            )
            if free and choice.too_thin(run.state):
                run.state.long.active = False
                run.renew()
            return False
        if self._chooses_steps() and choice.turns_long(run.equation, run.state):
            run.state.long.active = True
            run.renew()
            return False
        if multistep and run.state.step:
            # A multistep history needs a smooth generator, so here the frame moves between steps.
            engine.drift(lambda plan: self._choose(engine, plan, holding=False))
        return self.dt is None and revisit(run, engine)

    def _steer(self, engine: ExplicitEngine, plan: Plan) -> None:
        if self.reducer is None and isinstance(self.scheme, RungeKutta):
            holding = self.dt is not None or self.scheme.estimate is not None
            self._choose(engine, plan, holding)

    def _choose(self, engine: ExplicitEngine, plan: Plan, holding: bool) -> None:
        truncation = engine.truncation()
        tol = max(self.tol, _ABOVE_NOISE * truncation)
        steer(plan, engine.state, engine.stepper, tol, truncation, holding)


def solve(
    pde: Equation,
    u0: FTTField | RidgeTensor,
    t_end: float,
    tol: float = DEFAULT_TOL,
    save_at: ArrayLike | None = None,
    trackers: Trackers = None,
    *,
    t_start: float = 0.0,
    save_every: float | None = None,
    progress: bool | None = None,
    on_interrupt: str = "raise",
    **options: Any,
) -> Solution:
    """Solve `pde` from `u0` to `t_end`, with a relative L² error of about `tol`.

    This runs a `PerStepSolver`, which takes any further `options`. Among them,
    ``scheme="lawson5"`` forces explicit steps, and ``scheme="long"`` long ones. The other arguments
    are those of `CoordinateAdaptiveSolver.solve`.
    """
    solver = PerStepSolver(pde, tol=tol, **options)
    return solver.solve(
        u0,
        t_end,
        save_at,
        trackers,
        t_start=t_start,
        save_every=save_every,
        progress=progress,
        on_interrupt=on_interrupt,
    )
