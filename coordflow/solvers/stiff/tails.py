"""The room and the accuracy that a density's tails need for the sake of its variances.

A tail that is nothing in the L² norm may still carry much of a variance, as when a little mass
crosses a barrier or falls behind. The marginals show such a tail, and average much noise away.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from coordflow.galerkin.discrete import FEW_AXES
from coordflow.galerkin.terms import Terms
from coordflow.kernels.linalg import Array
from coordflow.solvers.state import RunState
from coordflow.solvers.stiff import barriers
from coordflow.solvers.stiff.outlook import Outlook
from coordflow.solvers.stiff.room import OWN_SHARE, Extent
from coordflow.solvers.stiff.statistics import Summary, tighten

# A tail is read at these distances from a face, over windows of this width. The unit is a share of
# the face's distance from the mean, and at least one cell.
_PLACES, _WINDOW, _UNIT = np.array([0.5, 2.0])[:, None, None], 0.9, 0.1
# A tail that no longer falls is taken to go on for so many windows, since sweeps lose a faint one
# in their noise. On few axes it is ringing, which counts for little more than what is seen of it.
_FLATTEST, _FLATTEST_OF_FEW = 40, 2
# A tail is real where it is this many times as high as the marginal is negative anywhere.
_CLEAR = 2
# The shares of tol that may lie beyond a face, and that a smaller box may cut off.
_BEYOND, _CUT = 1.5, 0.1
# What lands beyond a barrier gets room for so many deviations.
_LANDED = 4
# A step is taken again up to so many times, with a face this many times as far from the mean, and
# with an error this many times smaller.
_TRIES, _FURTHER, _STRICTER = 3, 1.3, 3.0
# Nothing is gained once a step's error is this many times below the noise that it inherits.
_FUTILE = 10


class _Marginal:
    """The marginal on axis k, and what its tails hold of the variance."""

    def __init__(self, summary: Summary, k: int) -> None:
        self.axis, self.mean = summary.grid.axes[k], float(summary.mean[k])
        self.values = values = summary.marginals[k]
        gaps, self.cell = self.axis.nodes - self.mean, self.axis.length / self.axis.size
        self.flattest = _FLATTEST if summary.grid.ndim > FEW_AXES else _FLATTEST_OF_FEW
        #: These turn values into shares of the variance.
        self.levers = self.axis.weights * gaps**2 / summary.covariance[k, k]
        self.noise = -_CLEAR / 4 * (values[:-2] + 2 * values[1:-1] + values[2:]).min(initial=0.0)

    def wider(self, share: float) -> Array | None:
        """The faces that the tails ask for, if over this `share` lies beyond the axis's own."""
        axis, faces = self.axis, np.array([self.axis.lower, self.axis.upper])
        units = np.maximum(_UNIT * np.abs(faces - self.mean), self.cell)
        gaps = np.abs(axis.nodes - faces[:, None]) / units[:, None]
        windows = np.exp(-(((gaps - _PLACES) / _WINDOW) ** 2))
        ends = np.array([not (wall or axis.periodic) for wall in axis.walls])
        outer, inner = np.abs(windows @ (self.values * self.levers)) * ends
        # Beyond a face, the tail is taken to go on falling as it does towards it.
        if not (outer**2 > share * np.maximum(inner - outer, outer / self.flattest)).any():
            return None
        # What leaves through one face comes in at the other, so the fuller side is the one to grow.
        heights = (windows @ self.values / windows.sum(axis=2)).mean(axis=0) * ends
        grows = heights > max(self.noise, OWN_SHARE * heights.max())
        return np.where(grows, self.mean + _FURTHER * (faces - self.mean), faces)

    def cuts(self, share: float) -> Array:
        """Where each tail holds this `share`, less the cell that a fitted box has to spare."""
        real, nodes = ((self.values - self.noise) * self.levers).clip(0), self.axis.nodes
        ends = [nodes[::way][np.argmax(real[::way].cumsum() > share)] for way in (1, -1)]
        return np.add(ends, [self.cell, -self.cell])


class Tails(NamedTuple):
    """What the two tails on one axis ask for."""

    #: Whether too much of the variance seems to lie beyond a face, if only by noise.
    heavy: bool
    #: What the step should have covered then, and what a smaller box has to.
    widened: Extent
    kept: Extent

    @classmethod
    def of(cls, summary: Summary, k: int, landings: Array, tol: float) -> Tails:
        """Over a barrier, mass gets as far as the `landings`."""
        marginal, own = _Marginal(summary, k), Extent.of(summary.grid.axes[k])
        ways = np.sign(landings - marginal.mean)
        landed = (landings + _LANDED * summary.covariance[k, k] ** 0.5 * ways)[ways != 0]
        wider = marginal.wider(_BEYOND * tol)
        widened = _hull(np.append(own[:2] if wider is None else wider, landed))
        kept = _hull(np.append(marginal.cuts(_CUT * tol), landed))
        return cls(wider is not None or not own.holds(widened), widened, kept)


def _hull(places: Array) -> Extent:
    return Extent(float(places.min()), float(places.max()), 0.0)


class TailWatch:
    """Looks at the tails after each try at a step."""

    def __init__(self, state: RunState, tol: float) -> None:
        self._state, self._tol, self._tries = state, tol, 0
        #: For each axis after the last try, unless the solution is no density.
        self.tails: list[Tails] = []

    def begin(self) -> None:
        """A step begins."""
        self._tries = 0

    def look(
        self, summary: Summary | None, terms: Terms | None, outlook: Outlook, elapsed: float
    ) -> None:
        """The try has ended with this density, so long after the run's start. There are no `terms`
        if the frame has moved: a density in flight waits at no barrier.
        """
        self.tails, state, tol = [], self._state, self._tol
        if summary is None:
            return
        far = np.column_stack([summary.mean] * 2)
        # A flow that forgets errors contracts all around the box, and so has no barrier.
        if terms is not None and math.isinf(outlook.memory):
            # The next steps last about as long again as the run has.
            time, noise = min(2 * elapsed, state.t_end - state.t_start), outlook.diffusion
            far = barriers.landings(summary, terms, state.frame, noise, time, _BEYOND * tol)
        self.tails = [Tails.of(summary, k, ends, tol) for k, ends in enumerate(far)]

    def objects(self) -> bool:
        """Whether the try has left a heavy tail, and the step has tries left."""
        self._tries += 1
        return self._tries <= _TRIES and any(each.heavy for each in self.tails)

    def tightens(self, allowed: float) -> bool:
        """Make the run stricter for good, if steps with this error may spoil the tail."""
        state = self._state
        if not (allowed > state.box.noise / _FUTILE and tighten(state, _STRICTER, self._tol)):
            return False
        state.stiff.least_strictness = state.stiff.strictness
        return True
