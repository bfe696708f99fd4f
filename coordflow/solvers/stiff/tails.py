"""The room and the accuracy that a density's tails need for the sake of its variances.

A tail that is nothing in the L² norm may still carry much of a variance, as when a little mass
crosses a barrier or falls behind. The marginals show such a tail, and average much noise away.
"""

from __future__ import annotations

import math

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
# A tail that no longer falls is taken to go on for so many windows.
_FLATTEST = 40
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


class Tails:
    """The two tails of the marginal on axis k. Over a barrier, mass gets as far as `landings`."""

    def __init__(self, summary: Summary, k: int, landings: Array, tol: float) -> None:
        axis, marginal, mean = summary.grid.axes[k], summary.marginals[k], float(summary.mean[k])
        variance, faces = summary.covariance[k, k], np.array([axis.lower, axis.upper])
        # These turn the marginal into the shares of the variance at the nodes.
        levers = axis.weights * (axis.nodes - mean) ** 2 / variance
        noise = -_CLEAR / 4 * (marginal[:-2] + 2 * marginal[1:-1] + marginal[2:]).min(initial=0.0)
        cell = axis.length / axis.size
        units = np.maximum(_UNIT * np.abs(faces - mean), cell)
        gaps = np.abs(axis.nodes - faces[:, None]) / units[:, None]
        windows = np.exp(-(((gaps - _PLACES) / _WINDOW) ** 2))
        windows *= np.array([not (wall or axis.periodic) for wall in axis.walls])[:, None]
        outer, inner = np.abs(windows @ (marginal * levers))
        # Beyond a face, the tail is taken to go on falling as it does towards it.
        heavy = outer**2 > _BEYOND * tol * np.maximum(inner - outer, outer / _FLATTEST)
        # Sweeps lose a faint tail in their noise. On few axes the box follows it by its L² norm.
        heavy &= summary.grid.ndim > FEW_AXES
        # What leaves through one face comes in at the other, so the fuller side is the one to grow.
        heights = (windows @ marginal / windows.sum(axis=2).clip(1e-300)).mean(axis=0)
        grows = heavy.any() & (heights > noise) & (heights > OWN_SHARE * heights.max())
        wider = mean + (faces - mean) * np.where(grows, _FURTHER, 1.0)
        landed = landings + _LANDED * variance**0.5 * np.sign(landings - mean)
        outside = (landings != mean) & (np.abs(landed - axis.middle) > axis.length / 2)
        real = ((marginal - noise) * levers).clip(0)
        # A fitted box has a cell to spare at each face.
        cut = [
            axis.nodes[::way][np.argmax(real[::way].cumsum() > _CUT * tol)] + way * cell
            for way in (1, -1)
        ]
        #: Whether too much of the variance seems to lie beyond a face, if only by noise.
        self.heavy = bool(heavy.any() or outside.any())
        #: What the step should have covered then, and what a smaller box has to.
        self.widened, self.kept = (_hull(np.append(ends, landed)) for ends in (wider, cut))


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
        self.tails = [Tails(summary, k, ends, tol) for k, ends in enumerate(far)]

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
