"""The frame, the first grid and the first guess of a direct solve."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from coordflow.adapt.grid import survey as sources
from coordflow.adapt.grid.extents import Extent
from coordflow.discretize import quadratic, waves
from coordflow.equations.form import Form
from coordflow.equations.structure.axes import Footprint, own_axes
from coordflow.fields.axes import Axis
from coordflow.fields.grid import Grid
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, length, lyapunov
from coordflow.ridge import points
from coordflow.ridge.frame import FEW_AXES, Frame
from coordflow.steady import sizing
from coordflow.steady.problem import Problem
from coordflow.steady.scouting import Survey
from coordflow.steady.system import field_of

# The first box reaches this many widths beyond the paths, with this many radians to a width.
_MARGIN, _BAND = 2.0, 7.0
# A well is narrow below this share of the paths' range. It gets an element, so many widths each
# way.
_NARROW, _WELL = 1 / 64, 6
# A well that paths leave freely is at least this share of their spread wide.
_NARROWEST = 0.1
# A well that seems narrower than this share has no noise of its own.
_FLAT = 1e-6
# A few axes are mixed if the correlations leave a direction less than this share of its variance.
_THIN = 0.1
# Another order of the axes must bring the operator's rank below this share.
_WORTHWHILE = 0.8
# An operator of more than this rank couples too many axes for the solution's rank to stay low.
_CROWDED = 8
# The start counts as far as this share of its norm.
_START_LEVEL = 1e-4


class Outset(NamedTuple):
    """A first guess of rank one, as weighted cores, and the equation's usual rate."""

    frame: Frame
    grid: Grid
    cores: Cores
    rate: float
    #: Whether the flow is near detailed balance.
    balanced: bool


def is_affine(terms: Form, ndim: int) -> bool:
    """Whether the drift is affine and the diffusion constant."""
    rows = [quadratic.factors(term, ndim) for term in terms.linear]
    return all(row is not None and len(row) < 2 for row in rows)


def _gaussian(found: Survey, free: list[int]) -> tuple[Array, Array] | None:
    """The mean and a root of the covariance that the nearest affine drift gives these axes."""
    block = np.ix_(free, free)
    slope, mean = found.drift[:, :-1], found.cloud.mean(axis=0)
    if not np.linalg.eigvals(slope[block]).real.max() < 0:
        return None
    centre = mean[free] - np.linalg.solve(slope[block], (found.drift @ [*mean, 1.0])[free])
    covariance = lyapunov(slope[block], -2 * found.diffusion[block])
    try:
        return centre, np.linalg.cholesky(covariance).astype(float)
    except np.linalg.LinAlgError:
        return None


def _embedded(gamma: Array, shift: Array, free: list[int], ndim: int) -> Frame:
    matrix = np.eye(ndim, ndim + 1)
    matrix[np.ix_(free, [*free, ndim])] = np.column_stack([gamma, shift])
    return Frame(matrix)


def _frame(terms: Form, found: Survey, free: list[int]) -> tuple[Frame, Array]:
    """The frame, in which only the `free` axes mix, and the cloud at its best."""
    cloud, d = found.cloud, found.cloud.shape[1]
    if not free or found.collapsed:
        return Frame.identity(d), cloud
    mean, root = (
        cloud[:, free].mean(axis=0),
        np.linalg.cholesky(np.atleast_2d(np.cov(cloud[:, free].T))),
    )
    if is_affine(terms, d) and (gaussian := _gaussian(found, free)) is not None:
        cloud, (centre, exact) = cloud.copy(), gaussian
        cloud[:, free] = centre + np.linalg.solve(root, (cloud[:, free] - mean).T).T @ exact.T
        exact = exact * (np.abs(exact) > 1e-12 * np.linalg.norm(exact, axis=1, keepdims=True))
        return _embedded(exact, centre, free, d), cloud
    frame = (own_axes(terms, d) if len(free) == d else None) or Frame.identity(d)
    if d <= FEW_AXES:
        unit = root / np.linalg.norm(root, axis=1, keepdims=True)
        thin = np.linalg.svd(unit, compute_uv=False)[-1] ** 2 < _THIN
        return _embedded(root, mean, free, d) if thin and frame.is_identity else frame, cloud
    if len(free) < d:
        return frame, cloud
    there = Footprint(terms, frame)
    if there.rank(order := there.best_order()) < _WORTHWHILE * there.rank():
        frame = Frame.of(frame.gamma[:, order])
    crowded = min(there.rank(order), there.rank()) > _CROWDED or not there.few
    if crowded and not found.sticky and waves.split(terms, d) is not None:
        frame = Frame.of((_gaussian(found, free) or (mean, root))[1], mean)
    return frame, cloud


def _physical(axis: Axis, frame: Frame, k: int) -> Axis:
    return axis.mapped(frame.gamma[k, k], frame.shift[k]) if axis.polynomial else axis


def _bumps(axis: Axis, places: Array, width: float) -> Array:
    gaps = axis.nodes[:, None] - places
    if axis.periodic:
        gaps = (gaps + axis.length / 2) % axis.length - axis.length / 2
    values = np.exp(-((gaps / max(width / 2, 2 / axis.bandwidth)) ** 2) / 2).sum(axis=1)
    values = (values + 1e-300) * axis.weights / np.sqrt(axis.metric)
    return (values / length(values))[None, :, None]


def _widths(found: Survey, inverse: Array, spreads: Array) -> Array:
    """``(features, d)``: the widths of the solution's features along the axes of a frame."""
    if not found.wells:
        # A ridge, as along a cycle, is as wide as diffusion keeps it against the strain.
        spreading = (inverse @ found.diffusion @ inverse.T).diagonal()
        shares = np.nan_to_num(np.sqrt(spreading / found.strain) / spreads, nan=0.0, posinf=1.0)
        share = min(shares[shares > 0].min(initial=1.0), 1.0)
        return np.outer([share, max(share, 1 / 2)], spreads)
    wells = np.sqrt(np.abs([(inverse @ well @ inverse.T).diagonal() for _, well in found.wells]))
    # A well with a flat bottom or without noise of its own is misjudged by its slope.
    wells = np.where(wells > _FLAT * spreads, np.minimum(wells, spreads), spreads)
    # So is one with a kink, where the paths' spread is no sign of other wells.
    return wells if found.sticky else np.maximum(wells, _NARROWEST * spreads)


def _narrow_wells(found: Survey) -> dict[int, set[float]]:
    """For each physical axis with any, the places on either side of its narrow wells."""
    places: dict[int, set[float]] = defaultdict(set)
    ranges = np.ptp(found.cloud, axis=0)
    for centre, covariance in found.wells if found.sticky else ():
        widths = np.sqrt(np.abs(covariance.diagonal()))
        for k in np.flatnonzero((widths < _NARROW * ranges) & (widths > _FLAT * ranges)).tolist():
            places[k] |= {centre[k] - _WELL * widths[k], centre[k] + _WELL * widths[k]}
    return places


def _laid_out(
    problem: Problem, found: Survey, frame: Frame, cloud: Array, least: list[Extent] | None
) -> Outset:
    """A grid and a guess that cover the cloud, and the `least` extents if there are any."""
    places, inverse, axes = frame.inverse(cloud), frame.inverse.gamma, []
    spreads, spreading = places.std(axis=0), (inverse @ found.diffusion @ inverse.T).diagonal()
    wells, unit = _widths(found, inverse, spreads), np.eye(problem.ndim, problem.ndim + 1)
    cuts = {k: at for k, at in _narrow_wells(found).items() if (frame.matrix[k] == unit[k]).all()}
    for k, like in enumerate(problem.grid.axes):
        like = points.plain(like if frame == problem.frame else _physical(like, problem.frame, k))
        spare, narrowest = _MARGIN * wells[:, k].max(), wells[:, k].min() or like.length / like.size
        narrowest = max(narrowest, _NARROWEST * np.ptp(places[:, k]) * (k in cuts))
        extent = Extent(places[:, k].min() - spare, places[:, k].max() + spare, _BAND / narrowest)
        extent = extent if least is None else extent.covering(least[k])
        axes.append(sizing.axis_for(extent, like))
    grid = problem.laid_out(sizing.confined(problem, frame, Grid.of(axes), places), frame, cuts)
    cores = [_bumps(a, places[:, k], wells[:, k].min()) for k, a in enumerate(grid.axes)]
    spreading = spreading / spreads.clip(1e-100) ** 2
    turning = np.abs(np.linalg.eigvals(found.drift[:, :-1]))
    moving = np.abs(inverse @ (found.drift @ [*cloud.mean(axis=0), 1.0])) / [a.length for a in axes]
    rates = max(np.median(spreading), np.median(turning)), spreading.max(), moving.max()
    rate = next((float(rate) for rate in rates if rate > 0), 1.0)
    return Outset(frame, grid, cores, rate, found.balanced)


def cartesian(problem: Problem, found: Survey) -> Outset:
    """The outset in physical coordinates."""
    return _laid_out(problem, found, Frame.identity(problem.ndim), found.cloud, None)


def fitted_terms(problem: Problem, found: Survey) -> Form:
    """The terms, with fits for the user's functions that hold around the paths."""
    plain = cartesian(problem, found)
    return problem.fitted(field_of(plain.cores, plain.grid, np.ones(1)), plain.frame)


def unforced(problem: Problem, found: Survey) -> Outset:
    """The outset for a stationary density or for modes, which owe nothing to the start."""
    broken = problem.broken(found.cloud) | set(_narrow_wells(found))
    free = [k for k, axis in enumerate(problem.grid.axes) if not (axis.periodic or any(axis.walls))]
    free = [k for k in free if k not in broken]
    frame, cloud = _frame(fitted_terms(problem, found), found, free)
    return _laid_out(problem, found, frame, cloud, None)


def forced(problem: Problem, found: Survey, by_start: bool) -> Outset:
    """The outset for an equation with sources, or with the start as one, in the start's frame."""
    grid, frame, field = problem.grid, problem.frame, problem.start.field
    least = [Extent(axis.lower, axis.upper, 0.0) for axis in grid.axes]
    if by_start and field.schmidt.norm:
        least = [Extent(*profile.support(_START_LEVEL), 0.0) for profile in field.profiles]
    for source in () if by_start else problem.terms.forcing:
        demand = sources.locate(source, grid, frame, problem.tol / 100)
        least = [one.covering(Extent(*two)) for one, *two in zip(least, *demand, strict=True)]
    if found.loose or found.collapsed:
        # The paths live for ever, so they say nothing of a solution that decays on the way.
        found = found._replace(cloud=problem.under[:, :], wells=[])
    return _laid_out(problem, found, frame, np.vstack([found.cloud, problem.under]), least)
