"""The equation of one run, recorded from its right-hand side."""

from __future__ import annotations

from typing import Any

import numpy as np

from coordflow.equations.conditions import Boundary
from coordflow.equations.form import Form, split
from coordflow.equations.pullback import Transport
from coordflow.equations.recording import Recording, recording
from coordflow.fields import expressions as ex
from coordflow.fields import tracing
from coordflow.fields.expressions import Node
from coordflow.fields.grid import named
from coordflow.ridge.frame import Frame
from coordflow.ridge.tensor import RightHandSide
from coordflow.run import schedule
from coordflow.run.forms import RunForms, points_under, points_within
from coordflow.run.schedule import Sampled, Schedule
from coordflow.run.settings import Settings
from coordflow.run.state import RunState

# Signals are read at this many points under the solution, and as many anywhere in the box.
_PROBES = 6
# Times that differ by less than this share of their size are the same to a step.
_SLACK = 1e-13


def boundary_of(settings: Settings, state: RunState) -> Boundary:
    grid = named(state.field.grid, settings.names)
    return Boundary(grid, state.frame, settings.parameters, settings.coordinates)


class RunEquation(RunForms):
    """Records the right-hand side, and keeps what it has built for as long as that holds."""

    def __init__(self, settings: Settings, state: RunState) -> None:
        super().__init__(settings, state)
        self.boundary = boundary_of(settings, state)
        first = self._recording(state.time)
        self.nonlocal_, self._traced = first.nonlocal_, first.traced
        self._tree, self._recorded_in = first.tree, state.steps
        self._split: tuple[Node, Form] | None = None
        self._transport: Transport | None = None
        self._made_in = state.steps
        self.plan(self._scheduled())
        self.closing = self.boundary.closes_in(state.t_start, state.t_end)

    def _recording(self, time: Any, rhs: RightHandSide | None = None) -> Recording:
        field = self._values or self.state.field
        now = time if isinstance(time, float) else self.state.time
        field, frame = self.boundary.placed(field, self.state.frame, now)
        return recording(rhs or self.settings.rhs, field.grid, frame, time, field)

    def _recorded(self, time: float) -> Node:
        found = self._recording(time)
        self.nonlocal_ |= found.nonlocal_
        return found.tree

    def tree(self, time: float) -> Node:
        """The right-hand side at `time`."""
        if self.settings.code is not None:
            return ex.at_time(self._recorded(time), time)
        if self._traced and self._recorded_in != self.state.steps:
            self._tree, self._recorded_in = self._recorded(time), self.state.steps
        return ex.at_time(self._tree, time)

    def timed_tree(self) -> Node | None:
        """The right-hand side with its ``t``, unless the user's code does more with the time."""
        users = (part for part in ex.walk(self._tree) if part.op == "user")
        hidden = self.settings.code and self.schedule.signals
        return None if hidden or any(ex.uses(part, "t") for part in users) else self._tree

    def given(self, time: float) -> Form:
        tree = self.tree(time)
        if self._split is None or self._split[0] != tree:
            self._split = tree, split(tree, self.difference(), self.state.field.grid.walls)
        return self.boundary.applied(self._split[1], time)

    def moved(self, time: float) -> Frame:
        return self.boundary.frame(time)

    def transport(self, time: float) -> Transport:
        """The drift, the diffusion and the rate of a homogeneous equation of second order."""
        if self._transport is None or self._made_in != self.state.steps:
            tree, step, self._made_in = self.tree(time), self.difference(), self.state.steps
            timed = self.timed_tree() if self.schedule.signals else tree
            self._transport = timed and Transport(split(timed, step), step)
        return (self._transport or Transport(self.given(time), self.difference())).at(time)

    def _scheduled(self) -> Schedule:
        state, start, end = self.state, self.state.t_start, self.state.t_end
        slack = _SLACK * max(abs(start), abs(end))
        even = np.linspace(start + slack, end - slack, schedule.CODE_SAMPLES + 1)
        trees = {self._tree}
        if self.settings.code is not None:
            trees |= self._traced_in_time()
        varies = len(trees) > 1
        if self.settings.code is not None and not self.nonlocal_:
            varies = len({self._tree, *map(self._recorded, even.tolist())}) > 1 or varies
        trees.update(self.boundary.signals)
        if not (varies or any(ex.uses(tree, "t") for tree in trees)):
            return Schedule([], slack)
        points = np.vstack(
            [
                points_under(state.field, state.frame, _PROBES),
                points_within(state.field.grid, state.frame, _PROBES),
            ]
        )
        signals = schedule.sampled(list(trees), points, start + slack, end - slack)
        if varies and not self.nonlocal_:
            signals += [Sampled(s, even) for s in schedule.recorded_signals(self.given, points)]
        return Schedule(signals, slack)

    def _traced_in_time(self) -> set[Node]:
        """What the user's right-hand side does with the time, and its trees on every branch."""
        trees: set[Node] = set()

        def run(code: RightHandSide, time: Any) -> None:
            trees.add(self._recording(time, self.settings.as_run(code)).tree)

        assert self.settings.code is not None
        used = tracing.times_used(self.settings.code, run)
        return {node for node in (*used, *trees) if ex.uses(node, "t")}
