"""Feynman and Kac's formula: an expectation at a later time, as a function of the start."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from coordflow.adapt import pilot
from coordflow.adapt.pilot import COLD, Cloud
from coordflow.adapt.rates import Rates
from coordflow.backward import habitat
from coordflow.backward.functions import Answer, Space, StartFunction
from coordflow.backward.generator import (
    Weight,
    along_axes,
    generator,
    require_process,
    rough_axes,
    weighted,
)
from coordflow.backward.habitat import Habitat
from coordflow.backward.question import Question, delivered
from coordflow.backward.targets import gradient, onto, resolving
from coordflow.discretize import layout
from coordflow.equations.form import Form, Term, gathered, split
from coordflow.equations.process import Process, root
from coordflow.errors import CoordflowError, held_doubts, limits
from coordflow.fields import FTTField, breaks, checks, construction, mollifier
from coordflow.fields import expressions as ex
from coordflow.fields.axes import Axis
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.derivatives import derivative
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid, polynomial_axes
from coordflow.fields.tabulate import Tabulator
from coordflow.kernels.linalg import Array
from coordflow.kernels.threads import single_thread
from coordflow.ridge.frame import FEW_AXES, Frame
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run import schedule, walls
from coordflow.run.forms import RunForms
from coordflow.run.schedule import Sampled, Schedule
from coordflow.run.settings import Settings
from coordflow.run.state import RunState
from coordflow.solvers.long import LongEngine
from coordflow.solvers.loop import Run

# A payoff is held to this share of the accuracy, and the smoothing of its kinks may cost as much.
_PAYOFF = 0.3
# The order to which a smoothed step keeps its moments.
_ORDER = 8
# No noise crosses a kink if it spreads paths by less than this share of the cloud. The noise across
# it is uneven if it varies by the second share.
_DRY, _UNEVEN = 1e-3, 1.5
# Signals are read at so many of the paths.
_PROBES = 12


def _doubled(axis: Axis, wanted: bool) -> Axis:
    return breaks.as_polynomial(axis).resized(2 * axis.size) if wanted else axis


class _Backward(RunForms):
    """The forms of a run whose time counts back from the end of the `signals`."""

    def __init__(
        self, settings: Settings, state: RunState, forms: Callable[[float], Form], signals: Schedule
    ) -> None:
        super().__init__(settings, state)
        self._forms, self._ends = lru_cache(maxsize=16)(forms), state.t_start + state.t_end

        def mirrored(each: Sampled) -> Sampled:
            times = self._ends - each.times[each.times <= state.t_end][::-1]
            return Sampled(lambda times: each.signal(self._ends - times), times)

        self.plan(Schedule([*map(mirrored, signals.signals)], signals.slack))

    def given(self, time: float) -> Form:
        return self._forms(self._ends - (time if self.schedule.signals else self.state.t_end))


class _Engine(LongEngine):
    def _rates(self, form: Form) -> Rates:
        """What grows in the weight's tails is no error: the process seldom gets there."""
        return super()._rates(form)._replace(growth=0.0, magnified=1.0, certain=0.0)


class Expectation:
    def __init__(
        self,
        question: Question,
        payoff: Any,
        span: tuple[float, float],
        discount: Any,
        running: Any,
    ) -> None:
        self.question, (self.start, end), grid = question, span, question.grid
        self.payoff = ex.at_time(question.function(payoff, end), end)
        self.discount, self.running = (
            question.function(each, self.start) for each in (discount, running)
        )
        self.equation = equation = question.equation(self.start, end)
        forms, self.step = equation.samples(), equation.difference()
        for form in forms:
            require_process(form, grid, question.what)
        walls.require_suited(equation)
        self.end = equation.boundary.apart_until(self.start, end)
        self.payoff = (
            equation.boundary.frame(end).composed(self.payoff) if self.end == end else ex.ZERO
        )
        self.first = Cloud(self.start, question.cloud, 1.0)
        self.paths = habitat.within(self._process, grid, self.first, self.end, question.tol)
        slack, probes = equation.schedule.slack, self.paths[-1, :_PROBES]
        own = schedule.sampled(
            [self.discount, self.running], probes, self.start + slack, self.end - slack
        )
        self.signals = Schedule([*equation.schedule.signals, *own], slack)
        self.habitat = self._habitat(forms)

    def _process(self, time: float) -> Form:
        equation = self.equation
        if equation.schedule.signals or not hasattr(self, "_still"):
            form = equation.given(time + equation.schedule.slack)
            self._still = Process(form, self.question.grid, self.step).form._replace(
                faces=form.faces
            )
        return self._still

    def _habitat(self, forms: list[Form]) -> Habitat:
        grid, d = self.question.grid, self.question.grid.ndim
        bound, ends = habitat.bound_axes(forms, grid), self.paths[-1]
        kinks = [k for k in breaks.switches(self.payoff, d) if k is not None]
        process = self._process((self.start + self.end) / 2)
        noise = Process(process, grid, self.step)(ends[:COLD])[1].diagonal(axis1=1, axis2=2)
        # Elements end exactly at a kink, but need diffusion across it and few axes.
        self.smooths = mollifier.is_askew(self.payoff, d) or bool(
            kinks and (d > FEW_AXES or not noise.max(axis=0)[kinks].all())
        )
        slopes = None
        if self.smooths:
            edges = (
                gradient(g, onto(g, ends, self.step), self.step)
                for g in mollifier.margins(self.payoff)
            )
            slopes = np.vstack(
                [rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in edges]
            )
            one = self.first._replace(
                points=pilot.shrunk(self.first.points, self.first.points[:COLD].mean(axis=0))
            )
            self.from_one = habitat.within(self._process, grid, one, self.end, 1.0)[-1, :COLD]
        else:
            bound.update(kinks)
            slopes = self._bending(ends[:COLD]) if d > 2 else None
        slopes = slopes if slopes is not None and len(slopes) else None
        frame = habitat.frame_for(process, self.paths, bound, np.zeros((0, d)), slopes)
        level = {k for form in forms for k in rough_axes(generator(form, grid, self.step), d)}
        return Habitat(
            process, grid, frame, self.paths, self.question.tol, {}, np.zeros((0, d)), level
        )

    def _bending(self, ends: Array) -> Array | None:
        """How the slopes of a smooth payoff's logarithm vary, if it is a positive function of
        several axes that has no exact cores. Along their principal axes, a Gaussian has rank 1.
        """
        if Tabulator(self.question.grid, 1.0, sparing=True).is_closed(self.payoff):
            return None
        slopes = gradient(self.payoff, ends, self.step) / ex.columns([self.payoff], ends, None)
        if not (np.isfinite(slopes).all() and (ex.columns([self.payoff], ends, None) > 0).all()):
            return None
        fitted = np.linalg.lstsq(ends - ends.mean(axis=0), slopes - slopes.mean(axis=0), None)[0]
        return np.asarray(fitted) if fitted.any() else None

    def _form(self, grid: Grid, weight: Weight, time: float) -> Form:
        frame, moved = self.habitat.frame, self.equation.boundary.frame(time)
        form = along_axes(
            generator(self.equation.given(time), self.question.grid, self.step), frame
        )
        discount, running = (
            frame.composed(moved.composed(ex.at_time(n, time)))
            for n in (self.discount, self.running)
        )
        linear = gathered([*form.linear.items(), (Term((), discount), -1.0)])
        sources = split(running, self.step).sources
        return weighted(form._replace(linear=linear, sources=sources), weight, grid)

    def _smoothed(self, grid: Grid, level: float) -> tuple[Node, Grid]:
        """The payoff with its steps spread so little that diffusion hides it, and its grid."""
        axes, frame, cloud = list(grid.axes), self.habitat.frame, self.paths[-1]
        noise = root(np.atleast_2d(np.cov(self.from_one.T)))
        width = mollifier.width_for(_PAYOFF * level, 1.0, _ORDER)

        def step(g: Node) -> Node:
            places = onto(g, cloud, self.step)
            if not len(places):
                return ex.const(float(np.nanmedian(ex.columns([g], cloud, None)) > 0))
            slopes = gradient(g, places, self.step)
            sizes = np.linalg.norm(slopes @ noise, axis=1)
            if not (usual := float(np.median(sizes))) > _DRY * np.nanstd(
                ex.columns([g], cloud, None)
            ):
                raise CoordflowError(
                    "the payoff has a jump or a kink that no noise crosses, so the result has "
                    "one too. Smooth it."
                )
            # In units of the noise, the step is as wide all along its edge.
            squares = (ex.power(derivative(g, way, self.step), ex.const(2)) for way in noise.T)
            spread = (
                ex.add(ex.const((usual / 100) ** 2), *squares)
                if np.ptp(sizes) > usual * _UNEVEN
                else ex.const(usual**2)
            )
            own = slopes / np.sqrt(ex.columns([spread], places, None)) @ frame.gamma / width
            axes[:] = resolving(
                axes, frame.inverse(places), own, math.sqrt(-2 * math.log(level)) + 1
            )
            return mollifier.smooth_step(ex.mul(g, ex.power(spread, ex.const(-0.5))), width)

        return mollifier.blended(self.payoff, step), Grid.of(axes)

    def _last(self, grid: Grid, weight: Weight, level: float) -> FTTField:
        """The payoff times the weight."""
        node, grid = self._smoothed(grid, level) if self.smooths else (self.payoff, grid)
        node, tol = ex.mul(self.habitat.frame.composed(node), weight.tree()), _PAYOFF * level
        grid = Grid.of([*map(breaks.as_polynomial, grid.axes)])
        if self.smooths:
            anchors = self.habitat.frame.inverse(self.paths[-1, :COLD:8])
            return FTTField.of(Tabulator(grid, tol, warm={}, anchors=anchors)(node), grid).round(
                tol
            )
        grid = construction.cut_grid(node, grid, tol)
        while True:
            field = FTTField.of(*construction.piecewise(node, grid, tol))
            # Until a narrow payoff has shown its shape, more points seem not to help.
            coarse = [
                p.tail > 10 * tol and 2 * p.axis.size <= limits.axis_points for p in field.profiles
            ]
            if not any(coarse):
                return field
            grid = Grid.of([*map(_doubled, field.grid.axes, coarse)])

    def answer(self, number: int, level: float) -> Answer:
        """In the box of this round."""
        (grid, weight), span = self.habitat.laid_out(number), self.end - self.start
        unit, settings = Frame.identity(grid.ndim), Settings.of(level, self.question.max_rank)
        with held_doubts() as doubts:
            field = self._last(grid, weight, level)
            state = RunState(self.start, field, unit, self.start, self.end, [self.end])
            state.box.level, state.long.active, state.long.next_plan = level, True, -1
            state.pinned = polynomial_axes(field.grid)
            forms = _Backward(settings, state, partial(self._form, grid, weight), self.signals)
            state.field = field.resampled(layout.at_walls(field.grid, unit, forms.samples(), level))
            state.box.note_given(state.field.grid, unit)
            run = Run(
                settings,
                state,
                lambda run: _Engine(forms, state, run.guard, False),
                lambda run: False,
                lambda run, cause: None,
            )
            field = run.complete([], True).final.field if span else field
        return Answer(field, weight, (), str(doubts[0]) if doubts else "")


@single_thread
def expected(
    pde: Any,
    payoff: Any,
    u0: FTTField | RidgeTensor,
    t_end: float,
    discount: Any = 0.0,
    running: Any = 0.0,
    tol: float = DEFAULT_TOL,
    max_rank: int | None = None,
    *,
    t_start: float = 0.0,
) -> StartFunction:
    """The mean of the `payoff` at `t_end`, plus the integral of the `running` cost until then, both
    discounted at the rate `discount`, as a function of the start.

    `pde` is the equation of the process's density. A path that a wall absorbs gets nothing more.
    `u0` gives the axes and the walls, and says where the result has to be accurate.
    """
    start, end = checks.real_number(t_start, "t_start"), checks.real_number(t_end, "t_end")
    if not end > start:
        raise ValueError(f"t_end = {end:g} must lie after the start, t = {start:g}")
    question = Question(pde, u0, tol, max_rank, "cf.expected", start)
    with np.errstate(all="ignore"):
        own = Expectation(question, payoff, (start, end), discount, running)
        space = Space(question.grid, own.habitat.frame, question.chart)
        causes = (
            "it depends on tails that are too far out, or on a kink that is too sharp. Loosen tol."
        )
        found = question.verified(own.answer, space, (), own.first.points[:COLD], causes)
    return delivered(*found)  # type: ignore[no-any-return]
