"""Whether a frame of many axes may shear with the flow, going by the whole cost of a step.

Shearing takes the solution's correlations out of its ranks, but makes every term of the operator
span all the axes. That is cheap for a drift of low degree, dearer for ridges, and hopeless else.
"""

from __future__ import annotations

import math

import numpy as np
import scipy

from coordflow.adapt.frame.motion import Closure
from coordflow.discretize import quadratic, waves
from coordflow.equations.form import Form
from coordflow.kernels.covariance import propagated
from coordflow.kernels.linalg import Array, length
from coordflow.run.state import RunState

# Up to this rank, correlations cost less than even the simplest operator of a sheared frame.
_BEARABLE = 30
# A rank is counted at this share of tol, as a step holds it.
_HELD = 0.1
# Shearing helps only if the axes act on each other this many times as strongly as the flow bends.
_COUPLING = 1.5
# The coefficients must be smooth over this many times the foreseen widths.
_ROOM = 1.5
# Two forecasts must agree, each of up to so many fits of the flow, trusted for so many of its own
# times. The first shows where an unstable slope leads, and the second where a slope saturates.
_FORECASTS = (1, 2.0), (8, 1.0)
# A variance below this share of the largest is roundoff.
_FLAT = 1e-14


def _exceeds(covariance: Array, level: float, most: int) -> bool:
    """Whether a Gaussian has a rank above `most` across the middle of its axes, at this level.

    Each canonical correlation gives a geometric series, and their products are its singular values.
    """
    try:
        precision, half = np.linalg.inv(covariance), len(covariance) // 2
        first, second = (np.linalg.cholesky(precision[s, s]) for s in (np.s_[:half], np.s_[half:]))
    except np.linalg.LinAlgError:
        return False
    between = np.linalg.solve(first, np.linalg.solve(second, precision[half:, :half]).T)
    values = np.ones(1)
    for rho in np.linalg.svd(between, compute_uv=False).clip(0, 1):
        series = (rho / (1 + math.sqrt(1 - rho**2))) ** np.arange(most + 1)
        values = np.sort(np.outer(values, series), axis=None)[: -most - 2 : -1]
    return bool(values[most] > level)


def _place(mean: Array, covariance: Array) -> Array:
    """The map from the standard Gaussian to this one."""
    squares, axes = np.linalg.eigh(covariance)
    return np.column_stack([axes * np.sqrt(squares.clip(_FLAT * squares[-1])) @ axes.T, mean])


def _foreseen(
    closure: Closure, form: Form, span: float, fits: int, trusted: float
) -> tuple[Array, Array] | None:
    """The mean and the covariance, in the closure's standard units, that the flow leads to."""
    d = len(closure.centre)
    mean, covariance = np.zeros(d), np.eye(d)
    for _ in range(fits):
        affine, diffusion, bending = closure.fit(form, _place(mean, covariance))
        if not np.isfinite(bending):
            return None
        slope, widths = affine[:, :-1], np.sqrt(covariance.diagonal())
        rate = length(slope * widths / widths[:, None]) / math.sqrt(d)
        part = span / max(1.0, span * rate / trusted)
        covariance = propagated(covariance, slope, diffusion, part)
        mean = scipy.linalg.expm(part * np.pad(affine, ((0, 1), (0, 0))))[:-1] @ np.append(mean, 1)
        if not (span := span - part):
            break
    return mean, covariance


def needs_shear(form: Form, state: RunState, tol: float) -> bool:
    """Whether the frame should shear, even where little else moves. Axes are given up only at the
    start, while the solution has not yet taken its shape from them.
    """
    field, frame, d = state.field, state.frame, state.field.ndim
    if (parts := waves.split(form, d)) is None:
        return False
    if parts.spread_out(frame) or (not parts.ridges and quadratic.pays(form, frame)):
        return True
    if state.steps or state.long.inherited:
        return False
    closure, span = Closure(field, frame), state.t_end - state.time
    forecasts = (_foreseen(closure, form, span, *each) for each in _FORECASTS)
    return all(each and _pays(closure, form, parts, *each, span, tol) for each in forecasts)


def _pays(
    closure: Closure,
    form: Form,
    parts: waves.Split,
    mean: Array,
    covariance: Array,
    span: float,
    tol: float,
) -> bool:
    """Whether shearing costs less than the ranks of this Gaussian would."""
    d = len(mean)
    level = _HELD * tol / math.sqrt(d)
    if not _exceeds(covariance, level, _BEARABLE):
        return False
    widths = np.sqrt(covariance.diagonal())
    # A sheared frame magnifies the thin directions, and how the flow bends across them.
    affine, _, bending = closure.fit(form, _place(mean, covariance), own=True)
    slope = affine[:, :-1] * widths / widths[:, None]
    # A Gaussian that is bent by its own size before the flow forgets that has a high rank anyway.
    if not bending < max(1 / span, -np.linalg.eigvals(np.nan_to_num(slope)).real.max()):
        return False
    # Axes that only turn into each other stay independent.
    strain = np.triu(slope + slope.T, 1)
    found = waves.of(parts, closure.base, _ROOM * widths, _HELD**2 * tol)
    if found is None or not length(strain) > _COUPLING * bending:
        return False
    # Each wave adds about one to the rank of the sheared operator.
    return _exceeds(covariance, level, max(len(found.numbers), _BEARABLE))
