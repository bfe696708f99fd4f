"""Linear transport without steps: the state stays the start, and its frame is the flow itself."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from coordflow.equations.form import split
from coordflow.equations.pullback import Transport
from coordflow.fields import expressions as ex
from coordflow.kernels.linalg import Array, length, r_factor
from coordflow.ridge.curved.flow import Flow
from coordflow.ridge.curved.tensor import points_of
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.equation import RunEquation
from coordflow.run.guards import Guard
from coordflow.run.settings import Passed, Settings, Taken
from coordflow.run.state import RunState
from coordflow.solvers.engine import Engine

# So many characteristics try out a flow, at first to this share of the start's widths.
_TRIED, _ROUGHLY = 128, 1e-4
# Steps are made stricter by this factor at a time, down to the second figure.
_STRICTER, _STRICTEST = 30.0, 1e-15
# Unless a tracker sees every saved time, the history has at most so many records.
_RECORDS = 16
# Pulses are looked for at these shares of a piece of the run.
_SHARES = np.linspace(0, 1, 6)


def flow_of(equation: RunEquation, start: RidgeTensor) -> Flow | None:
    """The flow from the run's time to its end, if the equation is a formula in the time."""
    state, schedule, tree = equation.state, equation.schedule, equation.timed_tree()
    if tree is None:
        return None
    terms = Transport(split(tree, equation.difference()), equation.difference()).form.linear
    scaled = [(term.outer, ex.mul(ex.const(factor), term.weight)) for term, factor in terms.items()]
    velocity = (
        ex.add(*(ex.mul(ex.const(-outer[0][k]), node) for outer, node in scaled if outer))
        for k in range(start.ndim)
    )
    growth, times = ex.add(*(node for outer, node in scaled if not outer)), [state.time]
    while (left := state.t_end - times[-1]) > 10 * schedule.slack:
        times.append(times[-1] + schedule.span(times[-1], left, _SHARES, 1.0).length)
    widths = np.abs(1 / np.linalg.norm(np.linalg.inv(_root(points_of(start))), axis=0))
    flow = Flow(
        tuple(velocity), growth, (*times[:-1], state.t_end), tuple(widths.tolist()), _ROUGHLY
    )
    # Terms that cancel, as in an advection without divergence, are not worth integrating.
    terms_at = ex.columns(
        growth.args if growth.op == "add" else [growth], points_of(start), state.time
    )
    idle = not ex.uses(growth, "t") and length(terms_at.sum(axis=1)) <= 1e-13 * length(terms_at)
    return replace(flow, growth=ex.ZERO) if idle else flow


def _root(points: Array) -> Array:
    """A square root of the covariance."""
    return r_factor(points - points.mean(axis=0)).T / len(points) ** 0.5


def gain(flow: Flow, start: RidgeTensor) -> float:
    """As `Spine.gain`: how much more room a linear frame needs at the end than the flow does."""
    points = points_of(start, _TRIED + 8 * start.ndim)
    ends, volumes, _ = flow.carried(points, flow.divergence)
    if not np.isfinite(ends).all():
        return 0.0
    before, after = (np.linalg.slogdet(_root(each))[1] for each in (points, ends))
    return float(after - before - volumes.mean())


def calibrated(flow: Flow, start: RidgeTensor, tol: float) -> Flow:
    """The flow with steps that give values to a third of `tol` if any can, and with their error.

    Characteristics are followed there with stricter steps, and back as for any value.
    """
    points, tried = points_of(start, _TRIED), []
    values, flow = start(points), replace(flow, tol=tol / _STRICTER)
    while flow.tol > _STRICTEST:
        stricter, rate = (
            replace(flow, tol=flow.tol / _STRICTER),
            ex.minus(flow.growth, flow.divergence),
        )
        ends, there, _ = stricter.carried(points, rate)
        back, again, _ = flow.carried(ends, rate, back=True)
        found = start(np.nan_to_num(back, nan=1e300)) * np.exp(np.nan_to_num(again - there)[:, 0])
        tried.append(replace(flow, error=length(found - values) / length(values)))
        if tried[-1].error <= tol / 3:
            break
        flow = stricter
    return min(tried, key=lambda each: each.error)


class FlowEngine(Engine):
    """Each step only moves the end of the state's chart on, along the `flow` of the whole run."""

    def __init__(self, settings: Settings, state: RunState, guard: Guard, flow: Flow) -> None:
        super().__init__(settings, state, guard)
        self._flow = flow
        self._stride = 1 if settings.watched else math.ceil(len(state.pending) / _RECORDS)

    def advance(self) -> Taken:
        state, flow = self.state, self._flow
        *inside, end = state.pending[: self._stride]
        state.chart, step = flow.until(end), end - state.time
        passed = [Passed(state.field, state.frame, flow.until(time)) for time in inside]
        # Values that cannot be had are refused when they are asked for.
        error = flow.error if flow.error <= 10 * self.settings.tol else math.nan
        return Taken(step, error * step / (flow.times[-1] - flow.times[0]), 0.0, 0.0, passed=passed)

    def amplification(self) -> float:
        return 1.0

    def conserve(self) -> None:
        """Nothing is lost."""

    def runs_away(self) -> bool:
        return False

    def settle(self) -> None:
        """The grid is the start's."""
