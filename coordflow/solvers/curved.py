"""Long steps in a curved frame: the same sweeps, on the equation that is pulled back to it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from coordflow.adapt.frame import bending
from coordflow.adapt.rates import Rates, rates_of
from coordflow.discretize.discretizer import COEFFICIENTS
from coordflow.discretize.series import Fitter
from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form
from coordflow.errors import CoordflowError, NotFiniteError
from coordflow.integrate.path import cardinal, interpolation
from coordflow.kernels.linalg import Array, length
from coordflow.ridge.curved.spine import Spine
from coordflow.run.equation import RunEquation
from coordflow.run.forms import points_under
from coordflow.run.guards import Guard
from coordflow.run.schedule import Span
from coordflow.run.settings import Passed, Taken
from coordflow.run.state import RunState
from coordflow.solvers.engine import Lost
from coordflow.solvers.long import LongEngine, Solved

# Within a step, the frame is the polynomial through its numbers at these shares. That makes its
# velocity exact, however rough those numbers are.
_KNOTS = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2
# They are integrated to this share of tol, in the frame's widths, in at most so many evaluations.
_SMOOTH, _WORK = 1e-3, 500
# The stages are compared at so many points.
_POINTS = 32
# The first step is at most this share of the run.
_FIRST = 0.125
# A frame has lost its density once steps are this share of recent ones, or of the run at first.
_STUCK, _STUCK_AT_FIRST = 0.04, 1e-9
# A step counts as recent by this factor less after each further one.
_FADING = 0.9


def _slopes(shares: Array) -> Array:
    """``(shares, knots)``: the weights of the polynomial's derivative."""
    series = np.polynomial.legendre.legder(cardinal(_KNOTS))
    return 2 * np.polynomial.legendre.legvander(2 * shares - 1, len(series) - 1) @ series


class CurvedEngine(LongEngine):
    """The state's field is the density in the coordinates of its spine."""

    def __init__(self, equation: RunEquation, state: RunState, guard: Guard) -> None:
        super().__init__(equation, state, guard, may_move=False)
        assert isinstance(state.chart, Spine)
        self.grids.confined, self.kinds.arrays = False, False
        self._motion = bending.Motion(equation.transport, max(_SMOOTH * self.settings.tol, 1e-9))
        self._transport = equation.transport
        self._fitter = Fitter(state.field.ndim, state.chart.shape.bent)
        self._longest = self._error = 0.0
        self._knots: list[Spine] = []
        self._path_for: tuple[float, float] | None = None

    def amplification(self) -> float:
        return 1.0

    def runs_away(self) -> bool:
        return False

    def _forms(self, span: Span, count: int | None = None) -> list[Form]:
        """The equation in the frame at the span's nodes, or at the first `count` of them."""
        state, shares = self.state, np.append(0.0, self.steps.method.nodes)[:count]
        assert isinstance(state.chart, Spine)
        if self._path_for != (state.time, span.length):
            times = np.interp(_KNOTS, [0, 1], [span.nodes[0], span.nodes[-1]])
            self._knots = self._motion.path(
                bending.with_room(state.chart, self.settings.tol), times, _WORK
            )
            self._path_for = state.time, span.length
        tol = COEFFICIENTS * self.settings.tol / 3 / state.long.foreseen / span.length
        forms, bounds = [], np.array(state.field.grid.bounds)
        bounds[0] = bounds[0].clip(-self._knots[0].reach, self._knots[0].reach)
        for time, place, slope in zip(span.nodes, interpolation(_KNOTS, shares), _slopes(shares)):
            spine, rates = (Spine.mixed(self._knots, w) for w in (place, slope / span.length))
            matrices = partial(self._transport(time).pulled_back, spine, rates)
            forms.append(self._fitter(matrices, bounds, tol).form())
        return forms

    def _unresolved(self, forms: list[Form], span: float) -> float:
        """About the error of the step's quadrature of the frame's velocity. The solution hardly
        changes in a good frame, so its own path says nothing of that.
        """
        field, shares = self.state.field, np.append(0.0, self.steps.method.nodes)
        points, widths = (
            points_under(field, self.state.frame, _POINTS),
            [p.moments()[1] for p in field.profiles],
        )
        speeds = np.array([Coefficients(form, points).velocity().ravel() for form in forms])
        series = (cardinal(shares) @ speeds).reshape(len(shares), _POINTS, -1) / widths
        before, last = (length(series[i : i + 2 or None]) / _POINTS**0.5 for i in (-4, -2))
        # The method is exact to twice the degree, to which the series goes on falling.
        return span * last * min(last / (before or 1.0), 1.0) ** (len(shares) / 2 - 1)

    def _rates(self, form: Form) -> Rates:
        try:
            return rates_of(form, self.state)
        except CoordflowError:
            # If the equation itself is to blame, a linear frame says so.
            raise Lost("the diffusion is negative in the curved frame") from None

    def _frame_error(self) -> float:
        return self._error

    def advance(self) -> Taken:
        state, schedule = self.state, self.equation.schedule
        self.equation.state = state.linearised()
        assert isinstance(state.chart, Spine)
        until = np.inf if state.long.bent_until is None else state.long.bent_until
        if state.time >= until:
            raise Lost("the density has relaxed, or is about to fold or to cross a barrier")
        if cause := bending.why_lost(state.chart):
            raise Lost(cause)
        if max(np.abs(state.field.profiles[0].support(self.settings.tol / 10))) > state.chart.reach:
            raise Lost("the density's tails reach beyond the ends of its frame")
        fresh = not state.step or schedule.jumps_at(state.time)
        self._longest = 0.0 if fresh else self._longest
        least = _STUCK * self._longest or _STUCK_AT_FIRST * (state.t_end - state.t_start)
        state.step = state.step or _FIRST * (state.t_end - state.time)
        while state.step > least:
            state.step = min(state.step, max(until - state.time, 2 * least))
            span = self.steps.span(schedule, moving=False)
            try:
                forms = self._forms(span, 1 if fresh else None)
            except NotFiniteError as error:
                cause = str(error)
                self.steps.fail(span.length, exact=False)
                continue
            rates = self._rates(forms[0])
            self._error = 0.0 if fresh else self._unresolved(forms, span.length)
            if fresh:
                self._start(forms[0], rates)
                state.step, fresh = min(state.step, span.length), False
            elif self.steps.shortens_for(
                span.length, self._error, self.steps.accuracy(span.length, rates).allowed
            ):
                continue
            elif (solved := self._solve(forms, span, rates)) and (
                taken := self._take(solved, rates)
            ):
                state.chart, self._longest = (
                    self._knots[-1],
                    max(taken.step, _FADING * self._longest),
                )
                return taken
        raise Lost(cause or "the steps have become too short")

    def _saved(self, solved: Solved) -> Iterator[Passed]:
        for time, passed in zip(self._passed(solved.span), super()._saved(solved), strict=True):
            weights = interpolation(_KNOTS, [(time - self.state.time) / solved.span])[0]
            yield passed._replace(chart=Spine.mixed(self._knots, weights))
