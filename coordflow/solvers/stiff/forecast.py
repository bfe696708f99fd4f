"""Foresee how much more a density's tails will count in its variances than they do at the start.

A wide start may reach over a barrier. Its core then contracts while that tail lands far away, and
an error in the tail that did no harm when it was made comes to outweigh the core. So does an
error in what crosses a barrier, if the diffusion falls later or the well deepens.

The lever of a place is the share of a variance that a unit of mass there carries.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coordflow.galerkin import quadratic
from coordflow.galerkin.terms import Terms
from coordflow.kernels.covariance import propagated
from coordflow.kernels.linalg import Array
from coordflow.solvers.state import RunState
from coordflow.solvers.stiff.equation import RunEquation
from coordflow.solvers.stiff.statistics import Summary
from coordflow.solvers.stiff.valleys import Flow, carried

# Each tail has so many probes. They have from the first share of the mass beyond them down to the
# second times tol.
_PROBES, _CORE, _FAINTEST = 8, 0.25, 1e-5
# A probe counts if the mass beyond it carries this share of tol of a variance.
_MATTERS = 0.01
# It strays if its lever is this many times that of a Gaussian's tail with the same mass.
_STRAY = 4
# The errors that a tol allows to the steps serve a lever up to this long.
_SERVED = 3
# A core that starts on a barrier seems to spread without end, so no fall counts for more than this.
_MOST_COOLING = 1e3


def _bends(terms: Terms, ndim: int) -> bool:
    """Whether the drift may be more than affine."""
    return not all(quadratic.is_affine(t, ndim) for t in terms.linear if len(t.directions) == 1)


def _places(summary: Summary, k: int, masses: Array) -> Array:
    """``(2, probes)``: where the two tails on axis k hold these masses."""
    axis = summary.grid.axes[k]
    shares = (summary.marginals[k] * axis.weights).clip(0)
    shares /= shares.sum()
    logs = (np.log((shares[::way].cumsum() - shares[::way] / 2).clip(1e-300)) for way in (1, -1))
    return np.array([np.interp(np.log(masses), x, axis.nodes[::w]) for x, w in zip(logs, (1, -1))])


def _gained(flow: Flow, centre: Array, time: float) -> Array:
    """The variances that diffusion adds in this time, in the flow near the centre."""
    slope = flow.linearised(centre)[1]
    gained = propagated(0 * slope, slope, flow.diffusion(centre), time)
    return np.nan_to_num(gained.diagonal(), nan=np.inf)


class Forecast(NamedTuple):
    """What one flow would make of a density by the run's end."""

    #: ``(m, d)``: the physical places now of the tails that will stray far from the core.
    strays: Array
    #: The factor by which tol is to be tightened for their sake.
    strictness: float
    #: The variances that diffusion will have given to the core.
    gained: Array

    @classmethod
    def of(cls, terms: Terms, state: RunState, summary: Summary, tol: float) -> Forecast:
        """From probes in the tails of each marginal, which the flow carries."""
        grid, mean, time = summary.grid, summary.mean, state.t_end - state.time
        axes = [k for k, axis in enumerate(grid.axes) if not axis.periodic]
        masses, flow = np.geomspace(_CORE, _FAINTEST * tol, _PROBES), Flow(terms, state.frame, grid)
        gaps = np.reshape([_places(summary, k, masses) - mean[k] for k in axes], (-1, 2, _PROBES))
        places = mean + gaps[..., None] * np.eye(grid.ndim)[axes, None, None]
        ends = carried(flow, np.vstack([mean, places.reshape(-1, grid.ndim)]), summary, time)
        squares = ((ends[1:] - ends[0]) ** 2).reshape(places.shape)[..., axes]
        gained = _gained(flow, ends[0], time)[axes] + 1e-300
        levers = (squares / (np.einsum("awpk,p->k", squares, masses) + gained)).max(-1, initial=0.0)
        found = (levers * masses > _MATTERS * tol) & (levers > _STRAY * -2 * np.log(masses))
        longest = float(levers[found].max(initial=_SERVED))
        return cls(state.frame(places[found]), longest / _SERVED, gained)


def foresee(equation: RunEquation) -> None:
    """Note in the state what the tails will need, in the flows of the start, middle and end."""
    state, slack = equation.state, equation.schedule.slack
    times = np.linspace(state.time + slack, state.t_end - slack, 3)
    every = [equation.terms(time) for time in times.tolist()]
    distinct = [terms for k, terms in enumerate(every, 1) if terms not in every[k:]]
    if not any(_bends(terms, state.field.ndim) for terms in distinct):
        return
    if (summary := Summary.of(state.field)) is None:
        return
    found = [Forecast.of(terms, state, summary, equation.settings.tol) for terms in distinct]
    state.stiff.foreseen = max(each.strictness for each in found)
    with np.errstate(all="ignore"):
        falls = np.array([each.gained for each in found]) / found[-1].gained
    state.stiff.cooling = min(float(np.nanmax(falls, initial=1.0)), _MOST_COOLING)
