"""The terms of a run's equation at any time, with formulas fitted to its Python functions."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from coordflow.discretize import quadratic
from coordflow.discretize.waves import DEVIATIONS
from coordflow.equations.form import Form, Stage, reweighted
from coordflow.equations.structure import axes, samples
from coordflow.equations.structure.fitting import Call, Fits, substituted
from coordflow.equations.structure.samples import Sample
from coordflow.errors import NotFiniteError
from coordflow.fields import FTTField
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid, polynomial_axes
from coordflow.fields.tabulate import wrap
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import Frame
from coordflow.ridge.statistics import likely_nodes, moments
from coordflow.run import passage, schedule
from coordflow.run.schedule import Schedule, Span
from coordflow.run.settings import Settings
from coordflow.run.state import RunState

# An equation stands still only if it does at this many points in the step's own box.
_COMPARED = 500
# A black box is differentiated over this share of the shortest wave that the grid holds.
_DIFFERENCE = 0.05
# A fit to a function is checked at this many fresh points at each step. In a new box it is at about
# as many as a table of the function would take.
_CHECKED, _CHECKED_ANEW = 512, 8192
# A moving frame's way is taken for so many straight legs, whose boxes overlap with its own.
_LEGS = 16
# What a step overlooks between its stages may be this many times the error of a coefficient, which
# makes it about the step's own.
_OVERLOOKED = 30


class Unforeseen(NotFiniteError):
    """A step would meet what its terms do not show. A shorter one may pass, with new fits."""


def points_under(field: FTTField, frame: Frame, count: int, temper: float = 1.0) -> Array:
    """Physical points drawn with the weight of the squared field. The draw never varies."""
    nodes = likely_nodes(field, count, temper)[0]
    points = np.column_stack([axis.nodes[i] for axis, i in zip(field.grid.axes, nodes.T)])
    return wrap(frame(points), field.grid)


def points_within(grid: Grid, frame: Frame, count: int) -> Array:
    """Physical points anywhere in the box. The draw never varies."""
    lower, upper = np.array(grid.bounds).T
    return wrap(frame(np.random.default_rng(0).uniform(lower, upper, (count, grid.ndim))), grid)


def stretch_of(field: FTTField) -> float:
    """How many times as far as its box suggests a field reaches in any direction."""
    try:
        mean, covariance = moments(field)
    except ValueError:
        return math.sqrt(field.ndim)
    middle, spread = np.array([(a.middle, a.length / 2 / DEVIATIONS) for a in field.grid.axes]).T
    second = (covariance + np.outer(mean - middle, mean - middle)) / np.outer(spread, spread)
    return math.sqrt(np.clip(np.linalg.eigvalsh(second)[-1], 1.0, field.ndim * DEVIATIONS**2))


def _kinds(form: Form) -> tuple[bool, bool, int]:
    return form.nonlinear != ex.ZERO, bool(form.forcing), len(form.linear)


class RunForms(ABC):
    """Keeps what it has built for as long as that holds. It stands still until given a `plan`."""

    #: Whether the terms hold frozen numbers that depend on the solution, and hold only for that.
    nonlocal_ = False
    #: Whether two walls close in during the run.
    closing = False
    #: The terms at a time when they are of the most kinds, since a factor may start at zero.
    fullest: Form

    def __init__(self, settings: Settings, state: RunState) -> None:
        self.settings, self.state, self.schedule = settings, state, Schedule([], 0.0)
        #: The field that nonlocal numbers are taken from, if not the state's.
        self._values: FTTField | None = None
        self._fits = Fits(state.field.grid, settings.tol)
        self._sample: tuple[tuple[int, Grid, Frame], Sample] | None = None
        #: The fits that hold on that sample, and the terms that were last made of any.
        self._held: dict[tuple[Call, ...], dict[Call, list[Node]]] = {}
        self._structured: tuple[Form, dict[Call, list[Node]], Form] | None = None
        #: The nodes of the attempt that is under way, and its terms as given with their fits.
        self._attempt: tuple[list[float], list[tuple[Form, dict[Call, list[Node]]]]] | None = None

    @abstractmethod
    def given(self, time: float) -> Form:
        """The terms with the user's functions as they are."""

    def moved(self, time: float) -> Frame:
        """From the coordinates of the terms to physical ones, which differ where walls move."""
        return Frame.identity(self.state.field.ndim)

    def plan(self, schedule: Schedule) -> None:
        """Take note of when the equation changes, from the run's start to its end."""
        self.schedule, times = schedule, schedule.phases(self.state.time, self.state.t_end)
        self.fullest = max(map(self.form, times), key=_kinds)

    def samples(self) -> list[Form]:
        """The terms at the schedule's phases, and halfway and at the end if they change."""
        state, slack = self.state, self.schedule.slack
        times = self.schedule.phases(state.time, state.t_end)
        times += [(state.time + state.t_end) / 2, state.t_end - slack] * bool(self.schedule.signals)
        return [self.given(time) for time in dict.fromkeys(times)]

    def difference(self) -> float:
        """The distance over which a black box is differentiated."""
        state = self.state
        bands = [axis.bandwidth for axis in state.field.grid.axes]
        return float(_DIFFERENCE / (np.abs(state.frame.inverse.gamma).T @ bands).max())

    def _fitted(self, given: Form) -> dict[Call, list[Node]]:
        """The fits to the functions in these terms, checked where the solution is now."""
        state = self.state
        if not (calls := tuple(call for call, _ in self._fits.wanted(given))):
            return {}
        key = state.steps, state.field.grid, state.frame
        if self._sample is None or self._sample[0] != key:
            known = self._sample is not None and self._sample[0][1:] == key[1:]
            # At a new time the function is a new one, which earlier samples say nothing of.
            few = known and not self.schedule.signals
            self._sample, self._held = (key, self._drawn([state.frame], few)), {}
        if calls not in self._held:
            self._held[calls] = self._fits.trees(given, self._sample[1])
        return self._held[calls]

    def _drawn(self, path: Sequence[Frame], few: bool) -> Sample:
        field = self.state.field
        count = _CHECKED if few else _CHECKED_ANEW
        return samples.draw(field, path, count, [self.state.steps, len(path)])

    def form(self, time: float) -> Form:
        """The terms at `time`: with fits for functions, and along any axes of their own."""
        return self._with_structure(self.given(time))

    def _with_structure(self, given: Form) -> Form:
        fits, d = self._fitted(given), self.state.field.ndim
        if self._structured is None or self._structured[:2] != (given, fits):
            form = reweighted(given, lambda node: substituted(node, fits)) if fits else given
            grid = self.state.field.grid
            mixes = d > 1 and not (any(grid.periodic) or polynomial_axes(grid))
            if mixes and not quadratic.fits(form, d):
                form = axes.simplified(form, d)
            self._structured = given, fits, form
        return self._structured[2]

    def require_foreseen(self, stages: Sequence[Stage], tol: float) -> None:
        """Raise `Unforeseen` unless the stages show the equation all along the frame's way, and
        the attempt's fits hold there and on its grid.
        """
        if self._attempt is None:
            return
        (nodes, attempted), self._attempt = self._attempt, None
        field, path = self.state.field, [stages[0].frame]
        if any(stage.frame != path[0] for stage in stages):
            given = self.given if self.schedule.signals else attempted[0][0]
            if passage.overlooked(stages, nodes, field, given) > _OVERLOOKED * tol:
                raise Unforeseen("a coefficient has detail between the stages of the step")
            path = passage.way(stages, nodes, _LEGS)
        if self._sample is None or not any(fits for _, fits in attempted):
            return
        if self._sample[0][1:] != (field.grid, *path):
            sample = self._drawn(path, few=False)
            if [(each, self._fits.trees(each, sample)) for each, _ in attempted] != attempted:
                self._held = {}
                raise Unforeseen("a coefficient changes its form along the step")

    def over(self, span: Span, fields: Sequence[FTTField] = ()) -> list[Form]:
        """The terms at each of a step's nodes, or once if they stand still. Any nonlocal numbers
        are those of the `fields` at the nodes, or else of the state.

        The schedule has seen what mixes x and t only at its own points, which that may have left.
        """
        times, given = span.nodes if self.schedule.signals or fields else span.nodes[:1], {}
        for time, self._values in zip_longest(times, fields):
            given[time] = self.given(time)
        self._values = None
        self._attempt = span.nodes, [(given[time], self._fitted(given[time])) for time in times]
        every, state = [self._with_structure(given[time]) for time in times], self.state
        if fields or not self.schedule.signals:
            return every
        middle = every[len(every) // 2]
        if not span.steady or all(form == middle for form in every):
            return [middle] if span.steady else every
        points = points_within(state.field.grid, state.frame, _COMPARED)
        signals = schedule.recorded_signals(given.__getitem__, points)
        still = all(schedule.stands_still(signal(np.array(span.nodes))) for signal in signals)
        return [middle] if still else every
