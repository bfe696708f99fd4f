"""Find a frame for a function from its values alone: its peaks, and its curvature near them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coordflow.errors import CoordflowError, held_doubts, warn_accuracy
from coordflow.fields import FTTField
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction, require_finite
from coordflow.fields.grid import Grid, evaluate, nearest_nodes
from coordflow.fields.resampling import named_like
from coordflow.fields.resolution import weighted_schmidt
from coordflow.fields.summits import summits
from coordflow.kernels.cross import cross
from coordflow.kernels.linalg import Array
from coordflow.kernels.peaks import find_peaks, points_at, survey
from coordflow.ridge import box
from coordflow.ridge.curvature import diagonalising_frames
from coordflow.ridge.frame import Frame

Logarithm = Callable[[Array], Array]

_ATTEMPTS = 6


class Peak(NamedTuple):
    """A bump that looks like ``exp(height - |z|² / 2)`` at ``centre + axes @ z``."""

    centre: Array
    axes: Array
    height: float


def _differences(log: Logarithm, centre: Array, axes: Array) -> tuple[Array, Array]:
    """The gradient and Hessian along the columns of `axes`, by central differences of that size."""
    d, (i, j) = len(centre), np.triu_indices(len(centre), 1)
    moves = np.vstack([axes.T, axes.T[i] + axes.T[j]])
    values = log(centre + np.vstack([moves, -moves, np.zeros(d)]))
    ahead, behind = values[:-1].reshape(2, -1) - values[-1]
    bend = ahead + behind
    hessian = np.diag(bend[:d])
    hessian[i, j] = hessian[j, i] = (bend[d:] - bend[i] - bend[j]) / 2
    return (ahead - behind)[:d] / 2, hessian


def _hessian(log: Logarithm, centre: Array, axes: Array) -> Array:
    """The Hessian along `axes` to sixth order, by Richardson extrapolation."""
    fine, middle, coarse = (
        _differences(log, centre, h * axes)[1] / h**2 for h in (0.02, 0.04, 0.08)
    )
    return (64 * fine - 20 * middle + coarse) / 45


def _climb(log: Logarithm, centre: Array, axes: Array, known: list[Peak]) -> Peak | None:
    """Newton's method, with differences as wide as the bump so that a flat top does no harm."""
    fractions = np.array([0.0, 1.0, 0.5, 0.2, 0.05])[:, None]
    for _ in range(60):
        if any(np.abs(np.linalg.solve(p.axes, centre - p.centre)).max() < 0.3 for p in known):
            return None
        gradient, hessian = _differences(log, centre, axes / 2)
        values, vectors = np.linalg.eigh(-4 * hessian)
        values = np.clip(np.abs(values), 0.1, 100.0)
        move = vectors @ (vectors.T @ (2 * gradient) / values)
        tried = centre + fractions * (axes @ move)
        heights = log(tried)
        centre = tried[heights.argmax()]
        axes = axes @ (vectors * values**-0.35) @ vectors.T
        if np.abs(np.log(values)).max() < 0.1 and heights.max() - heights[0] < 1e-3:
            break
    return Peak(centre, axes, float(heights.max()))


def _grid_around(peaks: list[Peak], gamma: Array, tol: float) -> Grid:
    """A grid in this frame that would hold the peaks if they were Gaussians."""
    reach, inverse = math.sqrt(2 * math.log(3 / tol)), np.linalg.inv(gamma)
    centres = np.array([inverse @ (p.centre - peaks[0].centre) for p in peaks])
    widths = reach * np.array([np.linalg.norm(inverse @ p.axes, axis=1) for p in peaks])
    bands = reach * np.array(
        [np.linalg.norm(np.linalg.solve(p.axes, gamma), axis=0) for p in peaks]
    )
    triples = zip((centres - widths).min(0), (centres + widths).max(0), bands.max(0), strict=True)
    return Grid.of([box.axis_for(*triple) for triple in triples])


def _trial_cost(f: UserFunction, peaks: list[Peak], frame: Frame) -> float:
    """The rank sum of a rough and cheap approximation in this frame."""
    grid = _grid_around(peaks, frame.gamma, 1e-4)
    anchors = nearest_nodes(grid, frame.inverse(np.array([p.centre for p in peaks])))
    cap = len(peaks) + (24 if grid.ndim <= 4 else 6)
    nodes = [axis.nodes for axis in grid.axes]
    result = cross(lambda y: f(frame(y))[:, None], nodes, 1e-3, cap, anchors=anchors)
    ranks = weighted_schmidt(result.components[0], grid).ranks(1e-4)
    return sum(ranks[1:-1]) * max(1.0, min(result.error, 1.0) / 1e-3)


def _candidates(log: Logarithm, peaks: list[Peak], rng: np.random.Generator) -> list[Array]:
    """Frames that diagonalise the curvature around the peaks, each axis scaled to the first."""
    d, hessians = len(peaks[0].centre), []
    unit = np.linalg.norm(peaks[0].axes, axis=1)
    for i in range(36):
        peak = peaks[i % len(peaks)]
        distance = 0.0 if i < len(peaks) else rng.uniform(0.5, 1.0 + 6 / math.sqrt(d))
        if i >= 24 and distance:
            # Only far out does one of two overlapping bumps drown the other to all digits.
            distance = rng.uniform(10.0, 25.0) / math.sqrt(d)
        point = peak.centre + distance * peak.axes @ rng.standard_normal(d)
        inverse = np.linalg.inv(peak.axes) * unit
        hessians.append(inverse.T @ _hessian(log, point, peak.axes) @ inverse)
    frames = [unit[:, None] * f for f in diagonalising_frames(np.array(hessians), 3, [np.eye(d)])]
    return [f / np.linalg.norm(np.linalg.solve(peaks[0].axes, f), axis=0) for f in frames]


def _add_peaks(log: Logarithm, starts: Array, lengths: Array, peaks: list[Peak]) -> bool:
    """Climb from each start. False if the function does not decay around its highest peak."""
    for start in starts:
        peak = _climb(log, start, np.diag(lengths / 100), peaks)
        if peak is None or peak.height < -690:
            continue
        if (np.linalg.norm(peak.axes, axis=1) <= 10 * lengths).all():
            peaks.append(peak)
        elif not peaks:
            return False
    peaks.sort(key=lambda p: -p.height)
    return bool(peaks)


def _significant(peaks: list[Peak], tol: float) -> list[Peak]:
    """The peaks that matter by their height, their norm or their mass."""
    heights = np.array([p.height for p in peaks])
    volumes = np.array([np.linalg.slogdet(p.axes)[1] for p in peaks])
    sizes = heights + np.outer([0.0, 0.5, 1.0], volumes)
    keep = (sizes - sizes.max(axis=1, keepdims=True)).max(axis=0) > math.log(tol / 10)
    return [peak for peak, kept in zip(peaks, keep, strict=True) if kept]


def _approximate(
    f: UserFunction, log: Logarithm, peaks: list[Peak], tol: float, rng: np.random.Generator
) -> tuple[FTTField, Frame] | None:
    """The function around these peaks, in the best of the frames that their curvature suggests."""
    best, lowest = None, math.inf
    for gamma in _candidates(log, peaks, rng):
        frame = Frame.of(gamma, peaks[0].centre)
        if (cost := _trial_cost(f, peaks, frame)) < lowest:
            best, lowest = frame, cost
        if lowest <= (len(gamma) - 1) * len(peaks):
            break
    assert best is not None
    node, grid = Node("user", (f, 0, None)), _grid_around(peaks, best.gamma, tol / 10)
    anchors = best.inverse(np.array([p.centre for p in peaks]))
    field = box.tabulate_fitted(node, best, grid, tol / 10, anchors)
    return None if field is None else (field, best)


def _search(
    given: UserFunction, node: Node, grid: Grid, tol: float, seed: int
) -> tuple[FTTField, Frame] | None:
    lower, upper = np.array(grid.bounds).T

    def extended(points: Array) -> Array:
        # Beyond the user's box the function may be undefined, as a logarithm is.
        values = given(points, finite=False)
        outside = ((points < lower) | (points > upper)).any(axis=-1)
        return require_finite(np.where(outside & np.isnan(values), 0.0, values), points, given.name)

    def log(points: Array) -> Array:
        return np.log(np.clip(np.nan_to_num(np.abs(given(points, finite=False))), 1e-300, 1e300))

    f, rng = UserFunction(extended), np.random.default_rng(seed)
    nodes = [np.linspace(axis.lower, axis.upper, max(axis.size, 64)) for axis in grid.axes]
    starts = points_at(nodes, find_peaks(lambda x: np.abs(f(x)), nodes, rng))
    starts = np.vstack([summits(node, lower, upper), starts])
    peaks: list[Peak] = []
    seen = starts
    for _ in range(_ATTEMPTS):
        count = len(peaks)
        if not _add_peaks(log, starts, upper - lower, peaks) or len(peaks) == count:
            break
        if (found := _approximate(f, log, _significant(peaks, tol), tol, rng)) is None:
            break
        field, frame = found
        tops, scattered = (points_at(nodes, i) for i in survey(lambda x: np.abs(f(x)), nodes, rng))
        tried = np.concatenate([seen, tops, scattered])
        misfit = np.abs(evaluate(field.own_cores, field.grid, frame.inverse(tried)) - f(tried))
        missed = np.flatnonzero(misfit > max(10 * tol, 1e-10) * math.exp(peaks[0].height))
        if not len(missed):
            return FTTField.of(field.round(tol).own_cores, named_like(field.grid, grid)), frame
        starts = tried[[misfit.argmax(), *missed[:64]]]
        seen = np.concatenate([seen, starts])
    return None


def discover(
    f: UserFunction, node: Node, grid: Grid, tol: float, seed: int
) -> tuple[FTTField, Frame] | None:
    """The function in a frame that suits it, checked at many points of the box. `node` is its tree.

    None if it has no decaying peak there, or if its peaks do not account for it.
    """
    with held_doubts() as doubts:
        try:
            found = _search(f, node, grid, tol, seed)
        except (ValueError, ArithmeticError, CoordflowError):
            # A fault that is not confined to points beyond the box recurs on the user's grid.
            return None
    for doubt in doubts[-1:] if found else ():
        warn_accuracy(doubt)
    return found
