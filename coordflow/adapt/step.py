"""How accurate a step has to be, and how long it may be."""

from __future__ import annotations

import math
from bisect import bisect_right
from typing import NamedTuple

import numpy as np

from coordflow.adapt.estimate import Estimate
from coordflow.adapt.grid.extents import Levels
from coordflow.adapt.rates import Rates
from coordflow.errors import CoordflowError
from coordflow.integrate.path import Iterate
from coordflow.kernels.radau import Tableau, tableau
from coordflow.run.schedule import Schedule, Span
from coordflow.run.settings import FINEST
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
# A polynomial's top modes hold roundoff of this size times the square of its degree, which more
# points only raise. Up to the second share of tol, that is left alone.
_ROUNDOFF, _HIDDEN = 1e-14, 0.01
# The more axes there are, the more rank each factor of accuracy costs, and the less points do, to
# which moments are sensitive. So with the root of their number, up to this, a step is allowed more
# and its grid less. The bases and the box hold its whole path, so it also aims at a shorter stride.
_MOST_AXES_FACTOR = 3.0
# Errors may be magnified this much before the tolerance is tightened to make up for it.
_FREE_GAIN = 3
# From this tol on, seven stages take less time than five.
_HIGH_ORDER = 1e-5
# The states that a step shows may be this far apart, or it could pass through places unseen.
_MOST_STRIDE = 0.9
# A density that contracts on many axes has far more mass for its norm at a step's start than at the
# end, and so have errors. The logarithm of its norm may rise by the first of these in a step, which
# is not taken again below the second.
_AIMED_RISE, _MOST_RISE = 1.5, 4.0
# Once a sweep's products take this many operations for each axis, they outweigh all else in a step,
# and the smaller bases of half the stride, and of half the growth of the step, pay.
_HEAVY = 1.5e9
# The first step, and the first after a jump, would change the solution so much at its first rate.
_FIRST_CHANGE = 1.0
# A step is at most this many times the last, so that its first state is no further than that was
# long; or the second many times, if the last hardly changed the solution's shape.
_MOST_FACTOR, _SETTLED_FACTOR = 4, 30
#: The stride of such a step.
SETTLED = 0.01
#: A step that needs more iterates than this is cheaper in halves.
MOST_ITERATES = 6
# A step passes times to save once so many are within its reach. Fewer are cheaper to end on.
# Steps that end on each have to be able to grow to that.
_PASSED = 3
# One iterate to solve, and one to see its error.
_USUAL_ITERATES = 2
# The most that the next step grows after one of 1, 2, 3, ... iterates.
_BY_ITERATES = (math.inf, 3.0, 1.7, 1.1, 0.8, 0.6)
# Steps aim below their limits, so that few are rejected; and an estimate holds for this factor.
_SAFETY, _LEAST_FACTOR = 0.8, 0.2
# A step is not taken again for an error in time of up to this many times what it aimed at.
_EXCESS = 2
# After collocation has failed to converge, steps grow by only this factor.
_RECOVERY = 1.15
# Steps that grow fourfold each leave a thirtieth of a fast mode, so the first is tol to this power.
_FLUX_POWER = 0.4
# A step may be stretched by this factor to reach a stop.
_STRETCH = 1.2
# A step below these shares of the run, or of the time, would never end it or be lost to roundoff.
_LEAST_OF_SPAN, _LEAST_OF_TIME = 1e-15, 1e-13


class Accuracy(NamedTuple):
    """The relative error allowed to one step, and the levels for its box."""

    allowed: float
    levels: Levels
    #: The rate at which what the top modes hold adds up to an error.
    leaking: float


class StepPolicy:
    """The choices of one run. If that is `watched`, steps end on every time to save."""

    def __init__(self, state: RunState, tol: float, watched: bool) -> None:
        self.state, self.tol, self._passes = state, tol, not watched
        self._axes_factor = min(state.field.ndim**0.5, _MOST_AXES_FACTOR)
        self._heavy, self._outgrown_in = False, -1
        #: The length of the last step.
        self._last = 0.0
        #: That of the span which was last asked for.
        self.method: Tableau = self._method(moving=False)

    def _method(self, moving: bool) -> Tableau:
        """In a moving frame each stage has an operator of its own, so there are two fewer."""
        return tableau((7 if self.tol <= _HIGH_ORDER else 5) - 2 * moving)

    def accuracy(self, span: float, rates: Rates) -> Accuracy:
        state, factor = self.state, self._axes_factor
        ahead = max(state.long.foreseen, rates.magnified / _FREE_GAIN)
        tol = max(self.tol / ahead / state.long.strictness, min(self.tol, FINEST))
        share = max(span / (state.t_end - state.t_start or 1.0), 1 / (_FEWEST_STEPS + state.steps))
        lasting = min(state.time + span - state.t_start, rates.memory)
        leaking = max(rates.leaking / _MIXING_TIMES, rates.seam / factor**2)
        edge = max(_EDGE * tol / max(leaking * lasting, 1), _SMALLEST * 10)
        allowed = max(min(tol * min(share, _MOST_SHARE), edge) * factor, _SMALLEST)
        noise = min(_NOISE_ROOM * state.box.noise, _MOST_NOISE) / state.field.ndim**0.5
        degree = max(max(getattr(axis, "counts", [0])) for axis in state.field.grid.axes)
        roundoff = min(_ROUNDOFF * degree**2, _HIDDEN * self.tol)
        levels = min(edge / _AT_FACE / factor, _MOST_FACE), max(edge / factor**2, roundoff)
        floor = max(noise, _SMALLEST * 10)
        return Accuracy(allowed, Levels(*(max(each, floor) for each in levels)), leaking)

    def leaked(self, span: float, errors: Estimate, leaking: float, memory: float) -> float:
        """About what the top modes let through a barrier in a step, which no later state shows.
        Beyond the step's share of tol they hold noise, which does not add up.
        """
        state, top = self.state, max(crowding.top for crowding in errors.crowdings)
        lasting = np.clip(memory - (state.time - state.t_start), 0, span)
        share = span / (state.t_end - state.t_start)
        return float(min(top * leaking * lasting, self.tol * share))

    def start(self, rate: float) -> None:
        """Choose a step with no last one to go by, for a solution that changes at this rate."""
        state, self._last = self.state, 0.0
        state.step = min(_FIRST_CHANGE / rate if rate else math.inf, state.t_end - state.t_start)

    def settle_flux(self) -> None:
        """Leave room for several steps before the next time to save. Collocation damps a rough
        start's fast modes only so much in each, and a flux magnifies them.
        """
        state = self.state
        state.step = min(state.step, (state.pending[0] - state.time) * self.tol**_FLUX_POWER)

    def _stop(self) -> float:
        """The time to save on which steps are to end.

        Only a path that is smooth from its start gives the states inside it, so a step that passes
        any grows from the last as usual.
        """
        state = self.state
        reach = state.time + min(_STRETCH * state.step, _MOST_FACTOR * self._last)
        count = bisect_right(state.pending, reach)
        return state.pending[count - 1 if count >= _PASSED and self._passes else 0]

    def span(self, schedule: Schedule, moving: bool) -> Span:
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
        self.method = self._method(moving)
        left = min(self._stop(), schedule.next_jump(state.time)) - state.time
        length = left / math.ceil(left / (_STRETCH * state.step))
        return schedule.span(state.time, length, np.append(0.0, self.method.nodes), self.tol)

    def _factor(self, found: Iterate, errors: Estimate, allowed: float) -> float:
        """How much longer the step could have been, by its error in time, stride and rise."""
        order, stride = len(found.path.shares), _MOST_STRIDE / self._axes_factor / (1 + self._heavy)
        by_error = (allowed / errors.time) ** (1 / order) if errors.time else math.inf
        by_stride = stride / found.stride if found.stride else math.inf
        by_rise = _AIMED_RISE / found.rise if found.rise > 0 else math.inf
        return max(_SAFETY * min(by_error, by_stride, by_rise), _LEAST_FACTOR)

    def shortens(
        self, span: float, found: Iterate, errors: Estimate, allowed: float, exact: bool
    ) -> bool:
        """Shorten the step if an iterate shows that no further one can make it good."""
        # Poor bases can feign an error in time, but not more states than a sweep has stops for.
        accurate = errors.time <= max(_EXCESS * allowed, 0.0 if exact else errors.rank)
        if accurate and found.stride <= _MOST_STRIDE and found.rise <= _MOST_RISE:
            return False
        self.state.step = float(
            span * min(self._factor(found, errors, allowed), _SAFETY / _STRETCH)
        )
        return True

    def shortens_for(self, span: float, error: float, allowed: float) -> bool:
        """Shorten the step if an error in time that is known before any solve is too large."""
        if error <= _EXCESS * allowed:
            return False
        factor = _SAFETY * (allowed / error) ** (1 / (len(self.method.nodes) + 1))
        self.state.step = span * min(max(factor, _LEAST_FACTOR), _SAFETY / _STRETCH)
        return True

    def repeat(self, span: float, iterates: int) -> None:
        """A sound step is taken again more strictly, so after many iterates it is shorter."""
        if iterates > _USUAL_ITERATES:
            self.state.step = span / 2 ** (iterates - _USUAL_ITERATES)

    def outgrown(self, span: float) -> None:
        """A try has outgrown its grid. A step that does so twice is shortened: only one that is
        taken shows where the solution is heading. But a step that ends within the grace would only
        meet thinner layers.
        """
        state = self.state
        if self._outgrown_in == state.steps and state.walls.grown(state.time + span / 2) == 1:
            state.step, self._outgrown_in = span / 2, -1
        else:
            self._outgrown_in = state.steps

    def fail(self, span: float, exact: bool) -> None:
        """Halve a step that could not be solved. Unless it was `exact`, later ones stay short."""
        self.state.step = span / 2
        if not exact:
            self.state.long.ceiling = self.state.step

    def accept(
        self,
        span: float,
        found: Iterate,
        errors: Estimate,
        allowed: float,
        exact: bool,
        iterates: int,
        work: float,
    ) -> bool:
        """Set the length of the next step, after one whose sweeps took this `work`. Returns whether
        it hardly changed the solution's shape.
        """
        state, settled = self.state, found.stride < SETTLED
        self._heavy, self._last = work > _HEAVY * state.field.ndim, span
        most = _SETTLED_FACTOR if settled else _MOST_FACTOR / (1 + self._heavy)
        factor = min(self._factor(found, errors, allowed), _BY_ITERATES[iterates - 1])
        ceiling = state.long.ceiling = state.long.ceiling and state.long.ceiling * _RECOVERY
        # A step that a stop has cut short is no reason to shorten the next.
        longest = min(max(span * most, state.step), math.inf if exact else ceiling or math.inf)
        state.step = float(min(span * factor, longest))
        return settled
