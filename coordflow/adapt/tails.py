"""The room and the accuracy that a density's tails need for the sake of its variances.

A tail that is nothing in the L² norm may still carry much of a variance, as when a little mass
crosses a barrier or falls behind. The marginals show such a tail, and average much noise away.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from coordflow.adapt import barriers, valleys
from coordflow.adapt.forecast import Forecast
from coordflow.adapt.grid.extents import OWN_SHARE, Extent
from coordflow.adapt.moments import Summary, tighten
from coordflow.adapt.rates import Rates
from coordflow.equations.form import Form
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import FEW_AXES
from coordflow.run.engine import FINEST
from coordflow.run.state import RunState

# A tail is read at these distances from a face, over windows of this width. The unit is a share of
# the face's distance from the mean, and at least one cell.
_PLACES, _WINDOW, _UNIT = np.array([0.5, 2.0])[:, None, None], 0.9, 0.1
# A tail that no longer falls is taken to go on for so many windows, since sweeps lose a faint one
# in their noise. On few axes, while the density contracts, or where a flow draws everything in
# against an even diffusion, it is only noise, which counts for little more than what is seen of it.
_FLATTEST, _FLATTEST_NOISE = 40, 2
# A slack flow lets a tail drain through the face, and the outer window is emptier by this factor.
_DRAINED = 3
# A flow is slack if it crosses the density less than the first many times as fast as diffusion.
# Above the second on all axes, the density is far from the balance that a valley presumes.
_SLACK_FLOW, _CALM = 5, 25
# A tail is real where it is this many times as high as the marginal is negative anywhere.
_CLEAR = 2
# The shares of tol that may lie beyond a face, and that a smaller box may cut off.
_BEYOND, _CUT = 1.5, 0.1
# What lands beyond a barrier gets room for the first many deviations, once it has not the second.
_LANDED, _CRAMPED = 4, 3
# A place lies on an axis if that has this share of its squared distance.
_ALIGNED = 0.99
# A step is taken again up to so many times, with a face this many times as far from the mean, and
# with an error this many times smaller.
_TRIES, _FURTHER, _STRICTER = 3, 1.3, 3.0
# A step may err by the first many times the faintest stream over a barrier that matters. It is
# taken again if it was allowed the second many times that.
_OF_STREAM, _SLACK = 3.0, 3.0
# Nothing is gained once a step's error is this many times below the noise that it inherits.
_FUTILE = 10


def _beyond(outer: Array, inner: Array, flattest: float = _FLATTEST_NOISE) -> Array:
    """What lies past two windows, if a tail goes on falling as it does between them."""
    return outer**2 / np.maximum(inner - outer, outer / flattest + 1e-300)


class _Marginal:
    """The marginal on axis k, and what its tails hold of the variance."""

    def __init__(self, summary: Summary, k: int) -> None:
        self.axis, self.mean = summary.grid.axes[k], float(summary.mean[k])
        self.values = values = summary.marginals[k]
        gaps, self.cell = self.axis.nodes - self.mean, self.axis.length / self.axis.size
        #: These turn values into shares of the variance.
        self.levers = self.axis.weights * gaps**2 / summary.covariance[k, k]
        self.noise = -_CLEAR / 4 * (values[:-2] + 2 * values[1:-1] + values[2:]).min(initial=0.0)

    def _windows(self, faces: Array) -> Array:
        """``(2, 2, nodes)``: the outer and the inner window, within each of two faces."""
        units = np.maximum(_UNIT * np.abs(faces - self.mean), self.cell)
        gaps = np.abs(self.axis.nodes - faces[:, None]) / units[:, None]
        return np.exp(-(((gaps - _PLACES) / _WINDOW) ** 2))

    def wider(self, share: float, flattest: float, slack: bool) -> tuple[Array, bool]:
        """The faces that the tails ask for if over this `share` may lie beyond the axis's own, and
        whether that much is in plain sight.
        """
        axis, faces = self.axis, np.array([self.axis.lower, self.axis.upper])
        windows = self._windows(faces)
        ends = np.array([not (wall or axis.periodic) for wall in axis.walls])
        outer, inner = np.abs(windows @ (self.values * self.levers)) * ends
        seen, drained = _beyond(outer, inner, flattest), slack * _beyond(_DRAINED * outer, inner)
        if not max(seen.max(), drained.max()) > share:
            return faces, False
        # What leaves through one face comes in at the other, so the fuller side is the one to grow.
        heights = (windows @ self.values / windows.sum(axis=2)).mean(axis=0) * ends
        grows = heights > max(self.noise, OWN_SHARE * heights.max())
        further = self.mean + _FURTHER * (faces - self.mean)
        return np.where(grows, further, faces), bool(seen.max() > share)

    def cuts(self, share: float, heavy: float, flattest: float) -> Array:
        """Where each tail holds this `share`, less the cell that a fitted box has to spare.

        A face just past a small far peak would seem to cut off a `heavy` share, so it stays back.
        """
        real, nodes = ((self.values - self.noise) * self.levers).clip(0), self.axis.nodes
        ends = np.array([nodes[::way][np.argmax(real[::way].cumsum() > share)] for way in (1, -1)])
        outer, inner = self._windows(ends) @ real
        back = (_beyond(outer, inner, flattest) > heavy) * (_FURTHER - 1) * (ends - self.mean)
        return (ends + back).clip(nodes[0], nodes[-1]) + self.cell * np.array([1, -1])


class Tails(NamedTuple):
    """What the two tails on one axis ask for."""

    #: Whether too much of the variance seems to lie beyond a face, if only by noise.
    heavy: bool
    #: Whether mass drains through a face, or will land beyond one.
    cramped: bool
    #: What the step should have covered then, and what a smaller box has to.
    widened: Extent
    kept: Extent

    @classmethod
    def of(
        cls, summary: Summary, k: int, landings: Array, slack: bool, flattest: float, tol: float
    ) -> Tails:
        """Over a barrier, mass gets as far as the `landings`. The flow may be `slack`."""
        marginal, own = _Marginal(summary, k), Extent.of(summary.grid.axes[k])
        landed, least = (_past(summary, k, landings, room) for room in (_LANDED, _CRAMPED))
        wider, heavy = marginal.wider(_BEYOND * tol, flattest, slack)
        widened = _hull(np.append(wider, landed))
        kept = _hull(np.append(marginal.cuts(_CUT * tol, _BEYOND * tol, flattest), landed))
        cramped = not own.holds(_hull(np.append(wider, least)))
        return cls(heavy, cramped, widened, kept)


def _past(summary: Summary, k: int, landings: Array, deviations: float) -> Array:
    """The places on axis k that lie so much further from the mean than the landings."""
    ways = np.sign(landings - summary.mean[k])
    return (landings + deviations * summary.covariance[k, k] ** 0.5 * ways)[ways != 0]


def _reach(strays: Array, flow: valleys.Flow, summary: Summary, span: float) -> Array:
    """``(d, 2)``: between which places the flow leaves these physical points after a step."""
    ends = valleys.carried(flow, flow.frame.inverse(strays), summary, span)
    return np.column_stack([ends.min(axis=0), ends.max(axis=0)])


def _hull(places: Array) -> Extent:
    return Extent(float(places.min()), float(places.max()), 0.0)


class TailWatch:
    """Looks at the tails after each try at a step."""

    def __init__(self, state: RunState, tol: float) -> None:
        self._state, self._tol, self._tries = state, tol, 0
        #: For each axis after the last try, unless the solution is no density.
        self.tails: list[Tails] = []
        self._scouts, self._strays = valleys.Scouts(), np.empty(0)
        self._start: Summary | None = None

    def begin(self, terms: Form) -> None:
        """A step begins."""
        state, self._tries, self._strays = self._state, 0, np.empty(0)
        stiff = state.stiff
        # What crosses a barrier before a cooling will be left far from a narrow core.
        expected = stiff.foreseen > 1 or (stiff.cooling > 1 and stiff.most_error is not None)
        if expected and (summary := Summary.of(state.field)) is not None:
            found = Forecast.of(terms, state, summary, self._tol)
            self._strays, stiff.foreseen = found.strays, max(stiff.foreseen, found.strictness)
            self._start = summary

    def room_ahead(self, terms: Form, span: float) -> list[Extent] | None:
        """What a step this long has to cover in the present frame, if any tail strays."""
        if (start := self._start) is None or not len(self._strays):
            return None
        flow = valleys.Flow(terms, self._state.frame, start.grid)
        return [
            _hull(np.append(_past(start, k, ends, _LANDED), start.mean[k]))
            for k, ends in enumerate(_reach(self._strays, flow, start, span))
        ]

    def look(
        self,
        summary: Summary | None,
        flow: valleys.Flow,
        rates: Rates,
        elapsed: float,
        contracted: bool,
    ) -> None:
        """The try has ended with this density in this flow, so long after the run's start."""
        self.tails, state = [], self._state
        state.stiff.most_error = None
        if summary is None:
            return
        whole = state.t_end - state.t_start
        # The next steps last about as long again as the run has.
        share = _BEYOND * self._tol / state.stiff.cooling
        watch = barriers.Watch(min(2 * elapsed, whole), whole, share)
        mixes, far = rates.leaking * whole > 1, barriers.Escapes.none(summary)
        # A flow that forgets errors contracts all around the box, and so has no barrier.
        waits = math.isinf(rates.memory)
        if waits and not np.array_equal(flow.frame.matrix, state.frame.matrix):
            # A density in flight waits at none.
            moves = flow.drifts(summary.mean) * elapsed
            waits = mixes and bool((moves**2 < summary.covariance.diagonal()).all())
        if waits:
            far = barriers.along_axes(summary, flow, rates.diffusion, watch)
        stirring = rates.speed * summary.covariance.diagonal() ** 0.5
        calm = waits and mixes and (stirring < _CALM * rates.diffusion).any()
        if calm and len(places := self._askew(summary, flow, rates.diffusion, whole)):
            far = far.joined(barriers.along_valleys(summary, flow, places, watch))
        if len(self._strays):
            span = elapsed - (state.time - state.t_start)
            far = far.joined(barriers.Escapes(_reach(self._strays, flow, summary, span)))
        drawn_in = contracted or (not math.isinf(rates.memory) and flow.terms.evenly_diffusing)
        flattest = _FLATTEST_NOISE if drawn_in or len(far.ends) <= FEW_AXES else _FLATTEST
        slack = stirring < _SLACK_FLOW * rates.diffusion
        self.tails = [
            Tails.of(summary, k, ends, slack[k], flattest, self._tol)
            for k, ends in enumerate(far.ends)
        ]
        if far.faintest < math.inf:
            state.stiff.most_error = max(_OF_STREAM * far.faintest, FINEST)

    def _askew(self, summary: Summary, flow: valleys.Flow, noisy: Array, time: float) -> Array:
        """The far places that scouts get to, but for those on an axis that is `noisy` itself."""
        free = np.array([not axis.closed for axis in summary.grid.axes])
        if len(free) == 1 or not free.any():
            return np.empty(0)
        places = self._scouts.places(flow, summary, time, self._state.steps)
        squares = (places - summary.mean) ** 2 / summary.covariance.diagonal()
        askew = (squares * (noisy > 0)).max(axis=1) < _ALIGNED * squares.sum(axis=1)
        return places[askew & ((squares * free).max(axis=1) > _LANDED**2)]

    def _too_rough(self, allowed: float) -> bool:
        return allowed > _SLACK * (self._state.stiff.most_error or math.inf)

    def objects(self, allowed: float) -> bool:
        """Whether a try with this error has served a tail badly, and the step has tries left."""
        self._tries += 1
        crowded = any(each.heavy or each.cramped for each in self.tails)
        return self._tries <= _TRIES and (crowded or self._too_rough(allowed))

    def tightens(self, allowed: float) -> bool:
        """Whether the next try is stricter, as steps with this error may spoil a tail. Noise may
        look like a heavy one, so the run stays stricter only for one that outlasts a second try.
        """
        state = self._state
        if self._too_rough(allowed):
            return True
        useful = any(each.heavy for each in self.tails) and allowed > state.box.noise / _FUTILE
        if not (useful and tighten(state, _STRICTER, self._tol)):
            return False
        if self._tries > 1:
            state.stiff.least_strictness = state.stiff.strictness
        return True
