"""How accurate a step has to be, and how long it may be."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from coordflow.adapt.grid.extents import Levels
from coordflow.adapt.rates import Rates
from coordflow.errors import CoordflowError
from coordflow.integrate.step import Round
from coordflow.kernels.radau import Tableau, tableau
from coordflow.ridge.frame import FEW_AXES
from coordflow.run.engine import FINEST
from coordflow.run.schedule import Schedule, Span
from coordflow.run.state import RunState

# Below this relative error, a step would be resolving roundoff.
_SMALLEST = 3e-14
# A step's share of tol follows its length, but is never above the first of these, nor below that of
# one step in the second and those taken so far, whose sum grows only as a logarithm.
_MOST_SHARE, _FEWEST_STEPS = 0.1, 10
# The share of tol that may lie in the top modes. Next to a face it is less by the second factor,
# since what a shrinking box cuts off carries mass, and collocation magnifies what lies at a seam.
_EDGE, _AT_FACE = 0.3, 3
# At any tol the faces stay below this, so that the result can be interpolated without ringing.
_MOST_FACE = 5e-5
# What leaks through a face or over a barrier adds up. So after this many times that diffusion takes
# to cross the solution, the levels fall in proportion to the time.
_MIXING_TIMES = 1.5
# The level at the faces stays this far above the steps' noise, so that the box does not chase it,
_NOISE_ROOM = 0.5
# but noise never raises it past this, where the box would cut into the solution.
_MOST_NOISE = 1e-3
# In a long train every factor of accuracy costs rank, and the truncations of the steps add up in
# squares. So a step there is allowed the first of these times as much. Points cost little, and
# moments are sensitive to them, so the levels are lower by the second.
_LONG_TRAIN_SHARE, _LONG_TRAIN_EDGE = 3, 10
# Errors may be magnified this much before the tolerance is tightened to make up for it.
_FREE_GAIN = 3
# From this tol on, seven stages take less time than five.
_HIGH_ORDER = 1e-5
# The states that a step shows may be this far apart, or it could pass through places unseen.
_MOST_STRIDE = 0.9
# The bases and the box hold a step's whole path, at a cost that rises steeply with the dimension.
# So beyond two axes, steps aim at a shorter stride.
_AIMED_STRIDE = 0.35
# A density that contracts on many axes has far more mass for its norm at a step's start than at the
# end, and so have errors. The logarithm of its norm may rise by the first of these in a step, which
# is not taken again below the second.
_AIMED_RISE, _MOST_RISE = 1.5, 4.0
# Once a sweep's products take this many operations for each axis, they outweigh all else in a step,
# and the smaller bases of half that stride pay.
_HEAVY = 1.5e9
# The first step, and the first after a jump, would change the solution so much at its first rate.
_FIRST_CHANGE = 1.0
# A step is at most this many times the last, so that its first state is no further than that was
# long; or the second many times, if the last hardly changed the solution's shape.
_MOST_FACTOR, _SETTLED_FACTOR, _SETTLED = 4, 30, 0.01
# A long train's ranks grow with the step, so there it is at most this many times the last.
_LONG_TRAIN_FACTOR = 2
#: A step that needs more rounds than this is cheaper in halves.
MOST_ROUNDS = 6
# One round to solve, and one to see its error.
_USUAL_ROUNDS = 2
# The most that the next step grows after one of 1, 2, 3, ... rounds.
_BY_ROUNDS = (math.inf, 3.0, 1.7, 1.1, 0.8, 0.6)
# Steps aim below their limits, so that few are rejected; and an estimate holds for this factor.
_SAFETY, _LEAST_FACTOR = 0.8, 0.2
# A step is not taken again for an error in time of up to this many times what it aimed at.
_EXCESS = 2
# After collocation has failed to converge, steps grow by only this factor.
_RECOVERY = 1.15
# A step may be stretched by this factor to reach a stop.
_STRETCH = 1.2
# A step below these shares of the run, or of the time, would never end it or be lost to roundoff.
_LEAST_OF_SPAN, _LEAST_OF_TIME = 1e-15, 1e-13


class Accuracy(NamedTuple):
    """The relative error allowed to one step, and the levels for its box."""

    allowed: float
    levels: Levels


def has_settled(found: Round) -> bool:
    """Whether a step hardly changed the solution's shape."""
    return found.stride < _SETTLED


class StepPolicy:
    """The choices of one run."""

    def __init__(self, tol: float, state: RunState) -> None:
        self.tol, self.state = tol, state
        d = state.field.ndim
        self._many, self._outgrown_in = d > FEW_AXES, -1
        self._stride = _MOST_STRIDE if d < 3 else _AIMED_STRIDE
        self._most = _LONG_TRAIN_FACTOR if self._many else _MOST_FACTOR
        # In a long train each stage has an operator of its own, so there are two fewer.
        self.method: Tableau = tableau((7 if tol <= _HIGH_ORDER else 5) - 2 * self._many)

    def accuracy(self, span: float, rates: Rates) -> Accuracy:
        state, many = self.state, self._many
        ahead = max(state.stiff.foreseen, rates.magnified / _FREE_GAIN)
        tol = self.tol / ahead / state.stiff.strictness
        tol = max(tol, min(self.tol, FINEST))
        share = max(span / (state.t_end - state.t_start or 1.0), 1 / (_FEWEST_STEPS + state.steps))
        lasting = min(state.time + span - state.t_start, rates.memory)
        edge = max(_EDGE * tol / max(rates.leaking * lasting / _MIXING_TIMES, 1), _SMALLEST * 10)
        allowed = min(tol * min(share, _MOST_SHARE), edge) * (_LONG_TRAIN_SHARE if many else 1)
        if allowed > (most := state.stiff.most_error or math.inf):
            allowed, edge = most, max(edge * most / allowed, _SMALLEST * 10)
        allowed = max(allowed, _SMALLEST)
        noise = min(_NOISE_ROOM * state.box.noise, _MOST_NOISE)
        face = max(edge / _AT_FACE, _SMALLEST * 10)
        if many:
            face = edge = max(edge / _LONG_TRAIN_EDGE, _SMALLEST * 10)
            noise = noise / state.field.ndim**0.5
        return Accuracy(allowed, Levels(max(min(face, _MOST_FACE), noise), max(edge, noise)))

    def first_step(self, rate: float) -> float:
        state = self.state
        return min(_FIRST_CHANGE / rate if rate else math.inf, state.t_end - state.t_start)

    def span(self, schedule: Schedule) -> Span:
        """The step to try. Equal steps reach the next stop, so that none is a sliver."""
        state = self.state
        least = _LEAST_OF_SPAN * (state.t_end - state.t_start), _LEAST_OF_TIME * abs(state.time)
        if not state.steps and 0 < state.step <= least[0]:
            raise CoordflowError(
                f"the run lasts over {1 / _LEAST_OF_SPAN:.0e} times as long as its first changes, "
                "which float64 cannot follow. Stop earlier, or use cf.stationary and "
                "cf.decay_rates."
            )
        if not state.step > max(least):
            raise CoordflowError(
                f"at t = {state.time:.9g} the step has shrunk to {state.step:.1e}: the solution "
                "blows up there, or the equation is ill-posed. Stop before that time."
            )
        left = min(state.pending[0], schedule.next_jump(state.time)) - state.time
        length = left / math.ceil(left / (_STRETCH * state.step))
        return schedule.span(state.time, length, np.append(0.0, self.method.nodes), self.tol)

    def _factor(self, found: Round, allowed: float, exact: bool) -> float:
        """How much longer the step could have been, by its error in time, stride and rise."""
        order = 1 if exact and not self._many else len(self.method.nodes) + 1
        by_error = (allowed / found.time_error) ** (1 / order) if found.time_error else math.inf
        by_stride = self._stride / found.stride if found.stride else math.inf
        by_rise = _AIMED_RISE / found.rise if found.rise > 0 else math.inf
        return max(_SAFETY * min(by_error, by_stride, by_rise), _LEAST_FACTOR)

    def too_long(self, found: Round, allowed: float, exact: bool) -> bool:
        """Whether a round shows that no further round can make the step good."""
        # Poor bases can feign an error in time, but not more states than a sweep has stops for.
        feigned = 0.0 if exact and self._many else found.space_error
        accurate = found.time_error <= max(_EXCESS * allowed, feigned)
        return found.stride > _MOST_STRIDE or found.rise > _MOST_RISE or not accurate

    def reject(self, span: float, found: Round | None, allowed: float, exact: bool) -> None:
        """Shorten the step, after a round that shows by how much or after too many rounds."""
        factor = 0.5 if found is None else self._factor(found, allowed, exact)
        self.state.step = float(span * min(factor, _SAFETY / _STRETCH))

    def repeat(self, span: float, rounds: int) -> None:
        """A sound step is taken again more strictly, so one that needed many rounds is shorter."""
        if rounds > _USUAL_ROUNDS:
            self.state.step = span / 2 ** (rounds - _USUAL_ROUNDS)

    def outgrown(self, span: float) -> None:
        """A try has outgrown its grid. In a long train, where tries are dear, a step that does so
        twice is shortened: only one that is taken shows where the solution is heading. But
        a step that ends within the grace would only meet thinner layers.
        """
        state = self.state
        if (
            self._outgrown_in == state.steps
            and self._many
            and state.walls.grown(state.time + span / 2) == 1
        ):
            self.state.step = span / 2
        self._outgrown_in = self.state.steps

    def fail(self, span: float, exact: bool) -> None:
        """Shorten the step after one that could not be solved, and the following ones too."""
        self.reject(span, None, 0.0, exact)
        if not exact:
            self.state.stiff.ceiling = self.state.step

    def accept(
        self, span: float, found: Round, allowed: float, exact: bool, rounds: int, work: float
    ) -> None:
        """Set the length of the next step, after one whose sweeps took this `work`."""
        if self._many:
            self._stride = _AIMED_STRIDE / (2 if work > _HEAVY * self.state.field.ndim else 1)
        settled = has_settled(found)
        most = _SETTLED_FACTOR if settled else self._most
        factor = min(self._factor(found, allowed, exact), _BY_ROUNDS[rounds - 1])
        stiff = self.state.stiff
        ceiling = stiff.ceiling = stiff.ceiling and stiff.ceiling * _RECOVERY
        # A step that a stop has cut short is no reason to shorten the next.
        longest = min(max(span * most, self.state.step), math.inf if exact else ceiling or math.inf)
        self.state.step = float(min(span * factor, longest))
