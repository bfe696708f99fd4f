"""Foresee how much more a density's tails will count in its variances than they do at the start.

A wide start may reach over a barrier. Its core then contracts while that tail lands far away, and
an error in the tail that did no harm when it was made comes to outweigh the core. So does an
error in what crosses a barrier, if the diffusion falls later or the well deepens.

The lever of a place is the share of a variance that a unit of mass there carries.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from coordflow.adapt.moments import Summary
from coordflow.adapt.valleys import Flow, carried
from coordflow.discretize import quadratic
from coordflow.equations.form import Form
from coordflow.kernels.covariance import propagated
from coordflow.kernels.linalg import Array, length
from coordflow.run.equation import RunEquation
from coordflow.run.state import RunState

# Each tail has so many probes. They have from the first share of the mass beyond them down to the
# second times tol.
_PROBES, _CORE, _FAINTEST = 8, 0.25, 1e-5
# The drift's slope is compared at so many pairs of places, about the second many deviations out.
_PAIRS, _OUT = 2, 3.0
# A smaller share of the slope is no change.
_UNCHANGED = 1e-6
# A direction needs no probes of its own if an axis has this share of its squared length.
_ALIGNED = 0.97
# A probe counts if the mass beyond it carries this share of tol of a variance.
_MATTERS = 0.01
# It strays if its lever is this many times that of a Gaussian's tail with the same mass.
_STRAY = 4
# The errors that a tol allows to the steps serve a lever up to this long.
_SERVED = 3
# A core that starts on a barrier seems to spread without end, so no fall counts for more than this.
_MOST_COOLING = 1e3
# The flow is read at up to so many of the times to save.
_MOST_SAVED = 6


def _bends(terms: Form, ndim: int) -> bool:
    """Whether the drift may be more than affine."""
    return not all(quadratic.is_affine(t, ndim) for t in terms.linear if len(t.directions) == 1)


def _places(summary: Summary, k: int, masses: Array) -> Array:
    """``(2, probes)``: where the two tails on axis k hold these masses."""
    axis = summary.grid.axes[k]
    shares = (summary.marginals[k] * axis.weights).clip(0)
    shares /= shares.sum()
    logs = (np.log((shares[::way].cumsum() - shares[::way] / 2).clip(1e-300)) for way in (1, -1))
    return np.array([np.interp(np.log(masses), x, axis.nodes[::w]) for x, w in zip(logs, (1, -1))])


def _normals(flow: Flow, summary: Summary, axes: list[int]) -> list[Array]:
    """Sets of unit rows across which a barrier may lie, in deviations on these axes: the axes
    themselves, the combinations in which the drift bends, and the one that it holds most weakly.
    """
    widths = np.sqrt(summary.covariance.diagonal())

    def slope(offset: Array) -> Array:
        matrix = flow.linearised(summary.mean + offset * widths)[1]
        return (matrix * widths / widths[:, None])[:, axes]

    offsets = np.random.default_rng(0).normal(0.0, _OUT, (_PAIRS, len(widths)))
    central = slope(0 * widths)
    changes = np.vstack([slope(offset) - central for offset in (*offsets, *-offsets)])
    _, sizes, rows = np.linalg.svd(changes, full_matrices=False)
    rates, modes = np.linalg.eig(central[axes].T)
    softest = modes[:, rates.real.argmax()].real
    askew = rows[sizes > _UNCHANGED * length(central)], softest[None] / length(softest)
    return [np.eye(len(axes)), *(each[(each**2).max(axis=1) < _ALIGNED] for each in askew)]


def _probes(summary: Summary, axes: list[int], normals: Array, masses: Array) -> Array:
    """``(normals, 2, probes, d)``: the likeliest places with these masses beyond them.

    Between the axes, a tail is taken to reach as many deviations as theirs do on average.
    """
    widths = np.sqrt(summary.covariance.diagonal())[axes]
    tails = np.array([_places(summary, k, masses) - summary.mean[k] for k in axes])
    tails, scaled = tails / widths[:, None, None], normals / widths
    reach = np.tensordot(normals.clip(0) ** 2, tails, 1)
    reach -= np.tensordot(normals.clip(None, 0) ** 2, tails[:, ::-1], 1)
    ways = scaled @ summary.covariance[axes]
    ways /= np.sqrt(np.abs((ways[:, axes] * scaled).sum(axis=1, keepdims=True)) + 1e-300)
    return summary.mean + reach[..., None] * ways[:, None, None]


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
    def of(cls, terms: Form, state: RunState, summary: Summary, tol: float) -> Forecast:
        """From probes in the tails, which the flow carries."""
        grid, time = summary.grid, state.t_end - state.time
        if not (axes := [k for k, axis in enumerate(grid.axes) if not axis.periodic]):
            return cls(np.empty(0), 1.0, np.empty(0))
        masses, flow = np.geomspace(_CORE, _FAINTEST * tol, _PROBES), Flow(terms, state.frame, grid)
        sets = _normals(flow, summary, axes)
        places = _probes(summary, axes, np.vstack(sets), masses)
        starts = np.vstack([summary.mean, places.reshape(-1, grid.ndim)])
        ends = carried(flow, starts, summary, time)
        squares = ((ends[1:] - ends[0]) ** 2).reshape(places.shape)[..., axes]
        gained = _gained(flow, ends[0], time)[axes] + 1e-300
        # Each set of normals gives its own idea of the variances.
        parts = np.split(np.einsum("awpk,p->ak", squares, masses), np.cumsum([*map(len, sets)]))
        levers = (squares / (np.max([part.sum(axis=0) for part in parts], axis=0) + gained)).max(-1)
        found = (levers * masses > _MATTERS * tol) & (levers > _STRAY * -2 * np.log(masses))
        longest = float(levers[found].max(initial=_SERVED))
        return cls(state.frame(places[found]), longest / _SERVED, gained)


def foresee(equation: RunEquation) -> None:
    """Note in the state what the tails will need, in the flows at some times of the run."""
    state, slack = equation.state, equation.schedule.slack
    saved = state.pending[:: math.ceil(len(state.pending) / _MOST_SAVED)]
    times = np.unique([*np.linspace(state.time, state.t_end, 3), *saved]) - slack
    times[0] += 2 * slack
    every = [equation.terms(time) for time in times.tolist()]
    distinct = [terms for k, terms in enumerate(every, 1) if terms not in every[k:]]
    if not any(_bends(terms, state.field.ndim) for terms in distinct):
        return
    if (summary := Summary.of(state.field)) is None:
        return
    found = [Forecast.of(terms, state, summary, equation.settings.tol) for terms in distinct]
    state.stiff.foreseen = max(each.strictness for each in found)
    with np.errstate(all="ignore"):
        gained = np.array([found[distinct.index(terms)].gained for terms in every])
        falls = np.maximum.accumulate(gained) / gained
    state.stiff.cooling = min(float(np.nanmax(falls, initial=1.0)), _MOST_COOLING)
