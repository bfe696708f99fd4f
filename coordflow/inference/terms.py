"""Each datum's share of a log-likelihood, and its slope by differences.

A density below its own error is replaced by that error, which depends on the data alone. So such a
datum counts the same for all parameters nearby, and steers nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from coordflow.errors import CoordflowError
from coordflow.fields.grid import absorbing_faces
from coordflow.inference.data import Data, Exits, Snapshots, Track, number
from coordflow.inference.filtering import Filter
from coordflow.inference.model import Model
from coordflow.kernels.linalg import Array, Mask
from coordflow.run.solution import Solution

# A flux is saved so many times for each factor e of time, from this share of the median time on.
_KNOTS, _EARLIEST = 14, 1 / 40
# Its spline has this degree, and so many times less error than that through every other knot.
_DEGREE, _GAINED = 5, 30.0
# The quartiles of a Gaussian lie so many widths apart.
_QUARTILES = 1.349


class Terms(NamedTuple):
    """The logarithm of each datum's density, and which of those are lost in its error."""

    logs: Array
    lost: Mask
    #: Each logarithm's slope by its density.
    slopes: Array


def _floored(densities: Array, floor: float) -> Terms:
    sizes = np.hypot(densities.clip(0), floor)
    return Terms(np.log(sizes), densities < floor, densities.clip(0) / sizes**2)


def of_track(run: Filter) -> Terms:
    logs = np.array([cycle.log_evidence for cycle in run.cycles])
    return Terms(logs, np.zeros(len(logs), bool), np.exp(-logs))


def _usual_density(samples: Array) -> float:
    """That of a Gaussian as wide as these ``(m, d)`` samples, at one of its own."""
    widths = np.diff(np.quantile(samples, [0.25, 0.75], axis=0), axis=0)[0] / _QUARTILES
    widths = np.where(widths, widths, np.abs(samples).max(axis=0) + (samples == 0).all(axis=0))
    return float(1 / np.prod(widths * math.sqrt(math.tau * math.e)))


def of_snapshots(run: Solution, data: Snapshots, tol: float) -> Terms:
    if (columns := data.samples[0].shape[1]) != (d := run.final.ndim):
        raise ValueError(f"the samples have {columns} columns, but there are {d} axes")
    densities = [
        u(points) / u.integrate() for u, points in zip(run.states, data.samples, strict=True)
    ]
    return _floored(np.concatenate(densities), tol * _usual_density(np.vstack(data.samples)))


class Fluxes:
    """The densities of a model's exit times, through each face, up to the last of some `times`."""

    def __init__(self, model: Model, times: Array, tol: float, taped: bool = False) -> None:
        from scipy.interpolate import make_interp_spline

        self.model, self.tol = model, tol
        self.faces = absorbing_faces(model.start().unbent.grid)
        if not (self.faces and times.max() > 0):
            raise ValueError(
                "exits need an absorbing wall on the grid of u0, and a time above zero"
            )
        self._ends = math.log(_EARLIEST * np.median(times[times > 0])), math.log(times.max())
        logs = np.linspace(*self._ends, 2 * math.ceil(_KNOTS * np.ptp(self._ends) / 2) + 1)
        run, self.tape = (
            model.taped(np.exp(logs), tol) if taped else (model.solve(np.exp(logs), tol), [])
        )
        flux = run.flux
        self._spline = make_interp_spline(logs, flux, _DEGREE)
        rough = make_interp_spline(logs[::2], flux[::2], _DEGREE)(logs)
        self._smooth = np.abs(rough - flux).max() <= _GAINED * tol * np.abs(flux).max()
        # Before the first knot there is nothing to find, if nothing has left by then.
        self._early = np.abs(flux[0]).max() > tol * np.abs(flux).max()

    def __call__(self, times: Array) -> Array:
        """``(times, d, 2)``, with zeros up to the start."""
        logs = np.log(np.maximum(times, np.finfo(float).tiny))
        inside = (self._ends[0] <= logs) & (logs <= self._ends[1]) & self._smooth
        result = self._spline(logs.clip(*self._ends)) * inside[:, None, None]
        if (rest := ~inside & (times > 0) & (self._early | (logs >= self._ends[0]))).any():
            run = self.model.solve(times[rest], self.tol)
            result[rest] = run.flux[np.searchsorted(run.times, times[rest] * (1 - 1e-11))]
        return np.asarray(result)


def exit_densities(model: Model, data: Exits, fluxes: Fluxes, times: Array) -> Array:
    """``(times, d, 2)``: those of the observed times, with the delay and the lapses."""
    delay, lapse = (
        number(getattr(data, name), model.values, name) for name in ("non_decision", "lapse")
    )
    if not (delay >= 0 and 0 <= lapse <= 1):
        raise ValueError(
            f"non_decision = {delay:g} cannot be negative, and lapse = {lapse:g} must lie between "
            "0 and 1"
        )
    return (1 - lapse) * fluxes(times - delay) + lapse / len(fluxes.faces) / data.times.max()


def of_exits(model: Model, data: Exits, tol: float, fluxes: Fluxes) -> Terms:
    axes = data.axes(model.start().unbent.grid)
    for index, face in enumerate(zip(axes, data.sides.tolist(), strict=True)):
        if face not in fluxes.faces:
            raise ValueError(
                f"the trial at index {index} leaves through the face {face}, which does not absorb"
            )
    densities = exit_densities(model, data, fluxes, data.times)[
        np.arange(len(data)), axes, data.sides
    ]
    return _floored(densities, tol * _usual_density(data.times[:, None]))


class Likelihood:
    """The `Terms` of some data, for any values of a model's parameters."""

    def __init__(self, model: Model, data: Data, tol: float) -> None:
        self.model, self.data, self.tol = model, data, tol
        #: Those that only the data's own formulas use. They need no new flux.
        self.idle = model.idle()
        self._fluxes: dict[tuple[float, ...], Fluxes] = {}

    def fluxes(self, model: Model) -> Fluxes:
        key = tuple(value for name, value in model.values.items() if name not in self.idle)
        if key not in self._fluxes:
            self._fluxes[key] = Fluxes(model, self.data.times, self.tol)
        return self._fluxes[key]

    def __call__(self, values: dict[str, float]) -> Terms:
        model, data = self.model.at(values), self.data
        if isinstance(data, Track):
            return of_track(Filter(model, data, self.tol).run())
        if isinstance(data, Snapshots):
            return of_snapshots(model.solve(data.times, self.tol), data, self.tol)
        return of_exits(model, data, self.tol, self.fluxes(model))

    def slope(self, name: str) -> float:
        """That of their sum, by differences."""
        return float(
            central(lambda x: self({name: x}).logs, self.model.values[name], self.tol).sum()
        )


def usual_change(changes: Array) -> float:
    """The size of some changes, which a few outliers do not set."""
    sizes = np.abs(changes[changes != 0])
    return float(np.quantile(sizes, 0.8)) if len(sizes) else 0.0


def central(function: Callable[[float], Array], value: float, tol: float) -> Array:
    """The slopes of results of the size 1 and the error `tol`, by a difference that is wide enough
    to drown that error. Its own error is of the fourth order.
    """
    aim = tol**0.25 / 3
    step = aim * (abs(value) or 1.0)
    try:
        ends = function(value + step), function(value - step)
    except (CoordflowError, ValueError):
        # The parameter is at the end of its range.
        near, far = (function(value + share * step * aim) for share in (1, 2))
        return np.asarray((4 * near - far - 3 * function(value)) / (2 * step * aim))
    change = usual_change(ends[0] - ends[1]) / 2
    if change > 3 * aim or 0 < change < aim**2:
        wider = step * aim / change
        with suppress(CoordflowError, ValueError):
            ends, step = (function(value + wider), function(value - wider)), wider
    inner = function(value + step / 2) - function(value - step / 2)
    return np.asarray((8 * inner - (ends[0] - ends[1])) / (6 * step))
