"""Build a field's cores from what a user gives, and check them against it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coordflow.errors import held_doubts, judged, limits, warn_accuracy
from coordflow.fields import breaks, checks, mollifier
from coordflow.fields import expressions as ex
from coordflow.fields.axes import Axis, FourierAxis
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction, require_finite
from coordflow.fields.grid import (
    Grid,
    combine,
    decompose,
    evaluate,
    given_names,
    named,
    polynomial_axes,
    weigh,
)
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.resampling import axis_label
from coordflow.fields.resolution import draw_nodes, profiles, unit_schmidt
from coordflow.fields.summits import summits
from coordflow.fields.tabulate import Tabulator, is_exhaustive, wrap
from coordflow.kernels import cores as train
from coordflow.kernels import ttpy_bridge
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, Indices
from coordflow.kernels.peaks import points_at, survey
from coordflow.kernels.terms import Train

_ATTEMPTS = 5
# Fourier's nodes spread the error of a jump at a seam thinly, so it counts from this many times
# tol.
_SEAM = 100
# The error between the nodes, over the peak, beyond which a grid does not describe the function.
_UNRESOLVED = 1e-2
# The same beside a wall, where an error holds little mass, and a root of the distance has one.
_AT_WALLS = 1e-1
# The share of a cell by which to leave a node. At a half, the commonest alias would agree with the
# function again. From the outermost node between walls, this ends just short of the face.
_BETWEEN = 0.382
# A step is first spread over this share of the box, and then made so many times as sharp,
# and sampled on at most so many nodes.
_WIDEST_STEP, _SHARPER, _MOST_NODES = 1 / 24, 1.4, 2**23
# If its moments then still change by more than this, the smooth formula stands for nothing.
_UNSETTLED = 1e-4


def checked_cores(tensor: Any, grid: Grid, kind: str) -> Cores:
    """The cores of a ttpy ``"vector"`` or ``"matrix"`` or of a list, checked against the grid."""
    if ttpy_bridge.is_ttpy(tensor, kind):
        tensor = ttpy_bridge.from_ttpy(tensor)
    if not isinstance(tensor, list | tuple):
        hint = "; for a full array use FTTField.from_dense" if kind == "vector" else ""
        raise TypeError(
            f"expected a tt.{kind} or a list of cores, got {type(tensor).__name__}{hint}"
        )
    if len(tensor) != grid.ndim:
        raise ValueError(f"there are {len(tensor)} cores, but the grid has {grid.ndim} axes")
    cores = [checks.frozen(checks.real_array(c, f"core {k}")) for k, c in enumerate(tensor)]
    bond = 1
    for k, (core, n) in enumerate(zip(cores, grid.shape, strict=True)):
        last = 1 if k == grid.ndim - 1 or not core.ndim else max(core.shape[-1], 1)
        expected = (bond, n, last) if kind == "vector" else (bond, n, n, last)
        if core.shape != expected:
            raise ValueError(f"core {k} must have shape {expected}, got {core.shape}")
        bond = last
    return cores


def values_of(node: Node, points: Array) -> Array:
    """The finite values of a tree at ``(m, d)`` points."""
    with np.errstate(all="ignore"):
        values = ex.evaluate(node, points, {}) + np.zeros(len(points))
    return require_finite(values, points, "the expression")


def _entries(cores: Cores, indices: Indices) -> Array:
    chunks = np.array_split(indices, 1 + len(indices) * max(train.ranks(cores)) ** 2 // 2**20)
    return np.concatenate([train.entries(cores, chunk)[:, 0] for chunk in chunks])


def within_box(node: Node, grid: Grid, points: Array) -> Array:
    """A formula at ``(..., d)`` points. It is zero outside the box."""
    flat, (lower, upper) = (
        wrap(np.array(points).reshape(-1, grid.ndim), grid),
        np.transpose(grid.bounds),
    )
    inside = ((lower <= flat) & (flat <= upper)).all(axis=1)
    return (values_of(node, flat.clip(lower, upper)) * inside).reshape(points.shape[:-1])


def _agrees(f: Callable[[Array], Array], cores: Cores, grid: Grid, tol: float) -> bool:
    """Whether the cores have the function's values where they are large."""
    indices = draw_nodes(unit_schmidt(cores, grid), 32)[0]
    truth = f(points_at([axis.nodes for axis in grid.axes], indices))
    return (
        np.abs(_entries(cores, indices) - truth).max() <= max(10 * tol, 1e-12) * np.abs(truth).max()
    )


def tabulate_surely(node: Node, grid: Grid, tol: float, max_rank: int | None, seed: int) -> Cores:
    """The cores of `node`. Where they come from samples, a wider search looks for missed peaks.

    Cross approximation checks itself near what it has seen, so it cannot notice a distant peak.
    """
    f, nodes = partial(values_of, node), [axis.nodes for axis in grid.axes]
    rng, anchors = np.random.default_rng([seed, 1]), None
    if not is_exhaustive(grid) and not Tabulator(grid, tol).is_closed(node):
        tops = summits(node, *np.transpose(grid.bounds))
        anchors = tops if len(tops) else None
    for attempt in range(_ATTEMPTS):
        table = Tabulator(grid, tol, max_rank=max_rank, anchors=anchors, seed=seed + attempt)
        with held_doubts() as doubts:
            cores = table(node)
        if doubts or is_exhaustive(grid):
            break
        if node.op != "user" and not _agrees(f, cores, grid, tol):
            # Roundoff in a huge factor or summand can swamp the result. Values alone are safe.
            node = Node("user", (UserFunction(f), 0, None))
            with held_doubts() as doubts:
                cores = Tabulator(grid, tol, max_rank=max_rank, seed=seed)(node)
        if doubts or not (table.crosses or node.op == "user"):
            break
        peaks, scattered = survey(lambda x: np.abs(f(x)), nodes, rng)
        tried = np.concatenate([peaks, scattered])
        points = points_at(nodes, tried)
        truth = f(points)
        size = max(np.abs(truth).max(), 0.0 if anchors is None else np.abs(f(anchors)).max())
        misfit = np.abs(_entries(cores, tried) - truth) / max(size, 1e-300)
        missed = np.flatnonzero(misfit > max(100 * tol, 1e-10))
        if not len(missed):
            break
        known = (
            points[: len(peaks)]
            if anchors is None
            else np.vstack([anchors, points[: len(peaks) * (not attempt)]])
        )
        anchors = np.concatenate([known, points[missed[:48]], points[[misfit.argmax()]]])
        message = (
            f"the approximation misses the function by {misfit.max():.1e} of its peak near "
            f"x = {np.round(anchors[-1], 3).tolist()}, and may miss other peaks. Build each "
            "peak on its own and add the fields."
        )
        doubts.append(judged(message, 0.0 if max_rank else misfit.max(), tol))
    for doubt in doubts[:1]:
        warn_accuracy(doubt)
    return cores


def cut_grid(node: Node, grid: Grid, tol: float) -> Grid:
    """The grid with elements that end where the formula jumps or has a kink across an axis."""
    axes, box = [], grid.bounds
    for k, axis in enumerate(grid.axes):
        found = breaks.places([node], k, box, axis.periodic, _SEAM * tol)
        shown = found and breaks.shows_kinks(node, k, box, found, tol)
        axes.append(breaks.cut(axis, found) if shown else axis)
    return named(Grid.of(axes), given_names(grid))


def piecewise(node: Node, grid: Grid, tol: float) -> tuple[Cores, Grid]:
    """The formula on a `cut_grid`, whose elements get nodes for as long as those still help."""
    before = np.inf
    while True:
        cores = tabulate_surely(node, grid, max(tol / 10, 1e-14), None, 0)
        cores = combine(grid, [(1.0, Train(cores))], tol).cores
        found = [p for p in profiles(unit_schmidt(cores, grid), grid) if p.axis.polynomial]
        worst = max(p.tail for p in found)
        if not tol < worst < before / 2 or max(grid.shape) > limits.axis_points / 2:
            return cores, grid
        crowded = {id(p.axis): p.element_tops(0.0) > tol for p in found}
        axes = [
            a.with_counts(np.where(crowded[id(a)], 2, 1) * a.counts)
            if isinstance(a, PolynomialAxis)
            else a
            for a in grid.axes
        ]
        grid, before = named(Grid.of(axes), given_names(grid)), worst


class Blurred(NamedTuple):
    """A formula whose steps are `mollifier.mollified`, and the error of its moments."""

    cores: Cores
    grid: Grid
    width: float
    error: float


def _for_steps(grid: Grid, width: float) -> Grid:
    """The same box, with the points for steps that are spread over this share of it."""
    count = mollifier.BAND / (math.pi * width)
    axes = [
        axis.resized(max(axis.size, math.pi / 2 * count))
        if isinstance(axis, PolynomialAxis)
        else FourierAxis(axis.lower, axis.upper, max(axis.size, math.ceil(count)), axis.periodic)
        for axis in grid.axes
    ]
    return named(Grid.of(axes), given_names(grid))


def _sampled(node: Node, grid: Grid, tol: float) -> Cores:
    first, *others = (axis.nodes for axis in grid.axes)
    rest = np.stack(np.meshgrid(0.0, *others, indexing="ij"), axis=-1).reshape(-1, grid.ndim)
    rows = [values_of(node, rest + x * np.eye(grid.ndim)[0]) for x in first]
    return decompose(grid, np.reshape(rows, grid.shape), tol).cores


def _tilt(axis: Axis) -> Array:
    """A smooth function on the axis, with no symmetry."""
    places = (axis.nodes - axis.middle) / axis.length
    return np.exp(np.sin(math.tau * places + 1) if axis.periodic else 3 * places)


def blurred(node: Node, grid: Grid, tol: float, widest: float) -> Blurred | None:
    """The formula with its steps spread over at most the `widest` share of the box, and so little
    that its moments have settled to `tol`. None if that takes too many points.
    """
    found, width, before = None, _WIDEST_STEP, math.nan
    askew = mollifier.is_askew(node, grid.ndim)
    while found is None or found.error > tol or found.width > widest:
        fine, smooth = _for_steps(grid, width), mollifier.mollified(node, width, grid)
        if max(fine.shape) > limits.axis_points or askew * math.prod(fine.shape) > _MOST_NODES:
            break
        try:
            cores = (
                _sampled(smooth, fine, tol / 100) if askew else Tabulator(fine, tol / 100)(smooth)
            )
        except ValueError:
            return None  # A branch is not defined beyond its step.
        tilts = [_tilt(axis) for axis in fine.axes]
        tests = weigh([tilt[None, :, None] for tilt in tilts], fine, 1.0)
        moment = train.dot(cores, tests)
        error = abs(moment - before) / (abs(moment) or 1.0) if found else math.inf
        found, before, width = Blurred(cores, fine, width, error), moment, width / _SHARPER
    return found if found and found.error < max(tol, _UNSETTLED) and smooth != node else None


def warn_if_unresolved(node: Node, cores: Cores, grid: Grid, tol: float) -> None:
    """Warn if a function is far from its interpolant, on axes where it is not cut off."""
    form, f = unit_schmidt(cores, grid), partial(values_of, node)
    own = enumerate(profiles(form, grid))
    axes = [k for k, p in own if (p.face < 1e-3 and p.axis.size > 2) or p.axis.polynomial]
    if not axes or form.norm == 0:
        return
    indices = draw_nodes(form, max(4, min(32, 512 // grid.ndim)), 0.5)[0]
    walled = polynomial_axes(grid)
    points = points_at([axis.nodes for axis in grid.axes], indices)
    points = np.tile(points, (1 + len(axes) + len(walled), 1, 1))
    for row, k in enumerate(axes, 1):
        points[row, :, k] += _BETWEEN * grid.axes[k].weights[indices[:, k]]
    for row, k in enumerate(walled, 1 + len(axes)):
        # A thin layer at a wall may not reach the first node.
        ends = grid.axes[k].nodes[[0, -1]] + _BETWEEN * grid.axes[k].weights[0] * np.array([-1, 1])
        points[row, :, k] = np.resize(ends, len(indices))
    try:
        truth = f(points.reshape(-1, grid.ndim)).reshape(len(points), -1)
    except (ValueError, LookupError):
        return  # The function is defined at the nodes only.
    misfit = np.abs(evaluate(cores, grid, points) - truth).max(axis=1)
    misfit /= max(np.abs(truth).max(), 1e-300)
    allowed = np.repeat([_UNRESOLVED, _AT_WALLS], [1 + len(axes), len(walled)])
    row = int(np.argmax(misfit / allowed))
    if misfit[row] > max(allowed[row], 10 * misfit[0]):
        message = (
            f"{axis_label(grid, [*axes, *walled][row - 1])} does not resolve the function: "
            f"{'between its nodes' if row <= len(axes) else 'beside a face'} the error is "
            f"{misfit[row]:.1e} of the peak. Use more points or a smaller box."
        )
        warn_accuracy(judged(message, misfit[row], tol))
