"""The first moments of a run from a point, in which its density is a Gaussian.

The mean and the covariance follow the equation, averaged over that Gaussian. What is left out is
its skewness, and diffusion smooths that away with the power 3/2 of the time. So the run takes over
at the latest time at which the rest of it would not notice.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from coordflow.equations.process import Process, root
from coordflow.equations.pullback import is_second_order
from coordflow.errors import CoordflowError
from coordflow.fields import FTTField
from coordflow.fields import expressions as ex
from coordflow.fields.axes import Axis, FourierAxis
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.tabulate import Tabulator
from coordflow.fields.walls import ABSORBING, SIDES
from coordflow.kernels.covariance import propagated
from coordflow.kernels.linalg import Array
from coordflow.ridge import box, points
from coordflow.ridge.frame import Frame, condition
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.equation import RunEquation

# The Gaussian may cost this share of tol, and its grid and the walls that it ignores the second.
_SHARE, _FAINT = 0.3, 0.03
# The equation has shown its own scales once it changes by this much across the Gaussian, or once a
# wall is within so many widths.
_CHANGED, _NEAR = 0.3, 2.0
# The time is halved at most so often. The drift is differentiated over this share of the box.
_HALVINGS, _NUDGE = 60, 1e-6
# Beyond so many nodes, elements around the Gaussian are cheaper. Each is this many times the last.
_MOST_NODES, _GRADING = 160, 6.0
# A correlation matrix with a higher condition number is taken to be singular.
_SINGULAR = 1e10

Coefficients = Callable[[float], Process]


def _bounds(grid: Grid) -> Array:
    """``(2, d)``: the walls' places, which are infinite where there is none."""
    return np.where(np.array(grid.walls, bool), grid.bounds, [-np.inf, np.inf]).T


def _linearised(
    process: Process, place: Array, span: float, nudges: Array
) -> tuple[Array, Array, float]:
    """Roughly the mean and the covariance after this span, and how far the flow has strained."""
    drifts, diffusion, _ = process(np.vstack([place + np.diag(nudges), place]))
    slope = np.nan_to_num((drifts[:-1] - drifts[-1]).T / nudges)
    strain = float(np.abs(np.linalg.eigvals(slope)).max() * span)
    return place + span * drifts[-1], propagated(0 * slope, slope, diffusion[-1], span), strain


def _changes(
    process: Process, mean: Array, factor: Array, span: float, reach: float, bounds: Array
) -> tuple[float, float]:
    """By how much the drift's bending and the diffusion's change deform the Gaussian, and the
    change of the rate of growth. They are read out to `reach` widths, per width.
    """
    d, inverse = len(mean), np.linalg.inv(factor)
    offsets = reach * np.vstack([factor.T, -factor.T, np.zeros(d)])
    places = (mean + offsets).clip(*bounds)
    drifts, diffusions, rates = process(places)
    gaps = np.column_stack([(places - mean) @ inverse.T, np.ones(len(places))])
    bent = drifts - drifts[-1]
    # A line through each pair of opposite points would hide an odd term, so those halfway count
    # too.
    nearer = process((places + mean) / 2)[0] - drifts[-1]
    bent = np.vstack([bent - 2 * nearer, bent - gaps @ np.linalg.lstsq(gaps, bent, rcond=None)[0]])
    spread = inverse @ (diffusions - diffusions[-1]) @ inverse.T
    shape = np.abs(bent @ inverse.T).max() / reach**2 + np.abs(spread).max() / reach
    return float(shape * span), float(np.ptp(rates) * span / reach)


def _span(
    at: Coefficients, grid: Grid, place: Array, longest: float, tol: float, rough: bool
) -> tuple[float, Array]:
    """For how long the Gaussian serves, and about its widths then."""
    bounds, reach = _bounds(grid), math.sqrt(-2 * math.log(_FAINT * tol))
    touching, own = place == bounds, 0.0
    nudges = _NUDGE * np.ptp(grid.bounds, axis=1) * np.where(touching[1], -1, 1)
    for span in (longest * 0.5**j for j in range(_HALVINGS)):
        process = at(span / 2)
        mean, covariance, strain = _linearised(process, place, span, nudges)
        widths = np.sqrt(covariance.diagonal())
        if strain > 1 or not np.isfinite(covariance).all():
            continue
        if not widths.all() or condition(covariance) > _SINGULAR:
            raise CoordflowError(
                "from this point, the noise does not spread the mass in every direction, so there "
                "is no density. Start from a narrow Gaussian, or leave out the axes without noise."
            )
        gaps = np.minimum(np.abs(place - bounds), (mean - bounds) * [[1], [-1]])
        clear = float((np.where(touching, np.inf, gaps) / widths).min())
        if clear < _NEAR:
            continue
        shape, growth = _changes(process, mean.clip(*bounds), root(covariance), span, reach, bounds)
        # On a wall the Gaussian stays where it is, which is right only for the noise.
        pushed = float((np.abs(mean - place) / widths * touching).max())
        if not own and max(shape, growth, pushed) < _CHANGED:
            own = span
        faded = span / own if own else math.inf
        error = shape * faded ** (0.5 if rough else 1.5) + growth * faded**0.5 + pushed * faded
        if span < longest and clear > reach and error < _SHARE * tol:
            return span, widths
    raise CoordflowError(
        "the density is no Gaussian however soon after the start, as on a wall where the diffusion "
        "vanishes. Move the point a little, or start from a smooth density."
    )


def moments(
    at: Coefficients, place: Array, span: float, widths: Array, grid: Grid, tol: float
) -> tuple[Array, Array, float]:
    """The mean, the covariance and the logarithm of the mass, in Gaussian closure."""
    from scipy.integrate import solve_ivp

    bounds = _bounds(grid)
    d, free = len(place), ~(place == bounds).any(axis=0)
    # These points give the averages of all cubics, and of each coordinate's fourth power.
    units = np.vstack([np.eye(d), -np.eye(d), np.zeros(d)]) * 3**0.5
    weights = np.append(np.full(2 * d, 1 / 6), 1 - d / 3)

    def slopes(share: float, state: Array) -> Array:
        gaps = units @ root(state[d:-1].reshape(d, d)).T
        drifts, diffusions, rates = at(share * span)(
            (place + (state[:d] + gaps) * widths).clip(*bounds)
        )
        carried = (gaps.T * weights) @ (drifts / widths)
        spread = np.tensordot(weights, np.broadcast_to(diffusions, (len(weights), d, d)), 1)
        widening = carried + carried.T + 2 * spread / np.outer(widths, widths)
        return span * np.concatenate(
            [weights @ drifts / widths * free, widening.ravel(), [weights @ rates]]
        )

    level = max(_FAINT * tol, 1e-13)
    end = solve_ivp(
        slopes, (0, 1), np.zeros(d * (d + 1) + 1), "DOP853", first_step=1.0, rtol=level, atol=level
    ).y[:, -1]
    return place + end[:d] * widths, end[d:-1].reshape(d, d) * np.outer(widths, widths), end[-1]


def _axis(given: Axis, centre: float, reach: float, band: float) -> Axis:
    """An axis with a period or a wall, for a Gaussian that has this reach and this bandwidth."""
    lower, upper = (
        face if wall or given.periodic else centre + way * reach
        for face, wall, way in zip((given.lower, given.upper), given.walls, (-1, 1), strict=True)
    )
    if isinstance(given, PolynomialAxis) and given.resets:
        lower, upper = min(lower, given.lower), max(upper, given.upper)
    if given.periodic and (count := (upper - lower) * band / math.pi) < 2 * _MOST_NODES:
        return FourierAxis(lower, upper, max(math.ceil(count), 8) | 1, True)
    edges, counts = [lower, upper], [(upper - lower) * band / 2]
    if counts[0] > _MOST_NODES:
        steps = reach * _GRADING ** np.arange(math.log((upper - lower) / reach, _GRADING) - 0.5)
        places = centre + np.append(-steps, steps)
        places = lower + (places - lower) % (upper - lower) if given.periodic else places
        clear = np.minimum(places - lower, upper - places) > np.tile(steps, 2) / _GRADING
        edges = [lower, *np.unique(places[clear]).tolist(), upper]
        counts = (np.minimum(np.diff(edges), 2 * reach) * band / 2).tolist()
    whole = tuple(math.ceil(count) + 8 for count in counts)
    return PolynomialAxis(
        tuple(edges), whole, given.walls, given.periodic, conditions=given.conditions
    )


def _gaussian(grid: Grid, mean: Array, covariance: Array, tol: float) -> RidgeTensor:
    """A unit of mass between the grid's walls. The open axes are whitened."""
    bound = np.array([axis.periodic or any(axis.walls) for axis in grid.axes])
    widths, reach = np.sqrt(covariance.diagonal()), math.sqrt(-2 * math.log(_FAINT**2 * tol))
    covariance = covariance * (np.abs(covariance) > _FAINT**2 * tol * np.outer(widths, widths))
    if not bound.any():
        return RidgeTensor.gaussian(mean, covariance)
    gamma, free = np.eye(grid.ndim), np.ix_(~bound, ~bound)
    gamma[free] = np.linalg.cholesky(covariance[free])
    frame, whitening = Frame.of(gamma, mean * ~bound), np.linalg.inv(np.linalg.cholesky(covariance))
    bands, axes, gaps = reach * np.linalg.norm(whitening @ gamma, axis=0), [], []
    for k, axis in enumerate(grid.axes):
        axes.append(
            _axis(axis, mean[k], reach * widths[k], bands[k])
            if bound[k]
            else box.axis_for(-reach, reach, bands[k])
        )
        gap = ex.add(Node("x", (k,)), ex.const(-mean[k]))
        turns = ex.call("floor", ex.add(ex.const(0.5), ex.mul(ex.const(1 / axis.length), gap)))
        gaps.append(ex.add(gap, ex.mul(ex.const(-axis.length * axis.periodic), turns)))
    rows = (ex.add(*map(ex.mul, map(ex.const, row), gaps)) for row in np.tril(whitening))
    node = ex.call("exp", ex.mul(ex.const(-0.5), ex.add(*(ex.mul(row, row) for row in rows))))
    own = Grid.of(axes)
    cores = Tabulator(own, _FAINT**2 * tol, gamma, frame.shift, anchors=frame.inverse(mean[None]))(
        node
    )
    field = FTTField.of(cores, own)
    return RidgeTensor.of(field / (field.integrate() * frame.volume), frame)


def released(equation: RunEquation, place: Array) -> tuple[float, RidgeTensor]:
    """When a run takes over from a unit of mass at this place, and the density then."""
    state, tol, forms = equation.state, equation.settings.tol, equation.samples()
    grid = Grid.of([*map(points.plain, state.field.grid.axes)])
    if equation.nonlocal_ or not all(form.homogeneous and is_second_order(form) for form in forms):
        raise ValueError(
            "a point starts only a linear equation of second order that has no source. Start from "
            "a narrow Gaussian."
        )
    for side, k in np.argwhere(place == _bounds(grid)).tolist():
        if grid.walls[k][side] == ABSORBING or grid.axes[k].conditions[side]:
            raise ValueError(
                f"the point lies on the {SIDES[side]} wall of axis {k}, which does not just "
                "reflect. Move it inside."
            )
    start, schedule = state.time + equation.schedule.slack, equation.schedule

    @cache
    def at(lapse: float) -> Process:
        if lapse and not schedule.signals:
            return at(0.0)
        return Process(equation.given(start + lapse), grid, equation.difference())

    first = min(
        next(time for time in state.pending if time > state.time), schedule.next_jump(start)
    )
    rough = any(ex.is_rough(node) for form in forms for node in form.weights)
    span, widths = _span(at, grid, place, first - state.time, tol, rough)
    mean, covariance, growth = moments(at, place, span, widths, grid, tol)
    return state.time + span, _gaussian(grid, mean, covariance, tol) * math.exp(growth)
