"""Marginals and slices along physical axes, without going back to Cartesian coordinates."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from coordflow.errors import held_doubts, require_memory
from coordflow.fields import FTTField, resampling
from coordflow.fields.axes import Axis, FourierAxis, geometric
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction
from coordflow.fields.grid import Grid, decompose, evaluate
from coordflow.kernels import cores as train
from coordflow.kernels.linalg import Array
from coordflow.kernels.peaks import points_at
from coordflow.ridge import box
from coordflow.ridge.frame import Frame
from coordflow.ridge.mapping import checked_apply, warn_if_strained
from coordflow.ridge.scaling import times_power
from coordflow.ridge.statistics import likely_nodes

_LEVEL = 1e-11
_CHUNK = 1024


def _range(matrix: Array, lower: Array, upper: Array) -> Array | None:
    """The least and greatest of each z_j for which ``lower <= matrix @ z <= upper``."""
    from scipy.optimize import linprog

    half = (upper - lower) / 2
    unit = 1 / np.abs(matrix / half[:, None]).max(axis=0)
    rows = matrix / half[:, None] * unit
    constraints = np.vstack([rows, -rows]), np.concatenate([upper / half, -lower / half])
    ends = np.empty((len(unit), 2))
    for j, direction in enumerate(np.eye(len(unit))):
        for side, sign in enumerate((1, -1)):
            result = linprog(sign * direction, *constraints, bounds=(None, None))
            if not result.success:
                return None
            ends[j, side] = result.x[j] * unit[j]
    return ends


def wave_weights(axis: Axis, waves: Array) -> NDArray[np.complex128]:
    """The weights times ``exp(-i wave node)``, ``(n, m)``."""
    if axis.polynomial:
        return axis.weights[:, None] * np.exp(-1j * np.outer(axis.nodes, waves))
    first, ratio = np.exp(-1j * np.outer([axis.lower, axis.weights[0]], waves))
    return geometric(axis.weights[0] * first, ratio, axis.size)


def _transform(field: FTTField, waves: Array, spared: Sequence[int] = ()) -> Array:
    """The Fourier transform of the field at ``(m, d)`` wave vectors within its bandwidth.

    The `spared` axes take their phase but are not integrated: the result is ``(m, their nodes)``.
    """
    result = np.empty((len(waves), math.prod(field.shape[k] for k in spared)), complex)
    chunk = max(_CHUNK // result.shape[1], 8)
    for start in range(0, len(waves), chunk):
        block = waves[start : start + chunk]
        rows: NDArray[np.complex128] = np.ones((1, 1, len(block)), complex)
        for k, (core, axis) in enumerate(zip(field.own_cores, field.grid.axes, strict=True)):
            phases = wave_weights(axis, block[:, k])
            if k in spared:
                rows = np.tensordot(core, rows, (0, 1)).transpose(2, 0, 1, 3)
                rows = rows * (phases / axis.weights[:, None])[:, None]
                rows = rows.reshape(-1, *rows.shape[2:])
                continue
            table = core.transpose(0, 2, 1).reshape(-1, axis.size)
            slices = (table @ phases.view(float)).view(complex).reshape(len(core), -1, len(block))
            rows = np.einsum("jrm,rsm->jsm", rows, slices)
        result[start : start + chunk] = rows[:, 0].T
    return result


def _alive(field: FTTField, waves: Array, inside: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Where on a three-dimensional lattice of wave vectors the transform is not negligible.

    That is a small part of the polytope `inside`. A random eighth of the lattice outlines it: a
    regular one could fall on the zeros that two distant peaks make.
    """
    from scipy.ndimage import maximum_filter

    tried, sizes = (
        inside & (np.random.default_rng(0).random(inside.shape) < 1 / 8),
        np.zeros(inside.shape),
    )
    tried[0, 0, 0] = True
    sizes[tried] = np.abs(_transform(field, waves[tried])[:, 0])
    return inside & maximum_filter(sizes > _LEVEL * sizes.max(), 7, mode=("wrap", "wrap", "mirror"))


def _through_fourier(field: FTTField, frame: Frame, kept: list[int], boxes: Array) -> FTTField:
    """The marginal on these boxes, whose transform is the field's along ``gamma[kept].T @ k``."""
    # Between walls a function has no bandwidth. Those axes are integrated, or keep their nodes.
    limited = np.array([not axis.polynomial for axis in field.grid.axes])
    order, spared = kept, sorted(k for k in kept if not limited[k])
    kept, boxes = [k for k in kept if limited[k]], boxes[limited[kept]]
    band, rows = np.array([axis.bandwidth for axis in field.grid.axes])[limited], frame.gamma[kept]
    reach = _range(rows.T[limited], -band, band)
    assert reach is not None
    wraps = [field.grid.periodic[j] for j in kept]
    triples = zip(boxes, reach[:, 1], wraps, strict=True)
    grid = Grid.of([box.axis_for(ends[0], ends[1], k, wrap) for ends, k, wrap in triples])
    require_memory(math.prod(grid.shape) * (field.ndim + 8), "this marginal")
    numbers = [np.fft.fftfreq(axis.size, axis.length / axis.size) for axis in grid.axes]
    numbers[-1] = np.abs(numbers[-1][: grid.shape[-1] // 2 + 1])
    waves = 2 * math.pi * np.stack(np.meshgrid(*numbers, indexing="ij"), axis=-1)
    own = waves @ rows
    inside = (np.abs(own[..., limited]) < band * (1 - 1e-9)).all(axis=-1)
    pairs = zip(field.grid.axes, np.abs(own[inside]).max(axis=0), strict=True)
    field = field.resampled(
        Grid.of([box.finer(a, k, _LEVEL) if a.polynomial else a for a, k in pairs])
    )
    between = [field.grid.axes[k].mapped(frame.gamma[k, k], frame.shift[k]) for k in spared]
    nodes = math.prod(axis.size for axis in between)
    require_memory(4 * math.prod(grid.shape) * nodes, "this marginal")
    if len(kept) == 3 and not any(wraps):
        inside = _alive(field, own, inside)
    spectrum = np.zeros((*inside.shape, nodes), complex)
    shift = np.exp(1j * waves[inside] @ (boxes[:, 0] - frame.shift[kept]))
    spectrum[inside] = _transform(field, own[inside], spared) * shift[:, None]
    values = np.fft.irfftn(spectrum, grid.shape, range(grid.ndim))
    cell = math.prod(axis.weights[0] for axis in grid.axes) * np.diag(frame.gamma)[spared].prod()
    axes, places = [*grid.axes, *between], [[*kept, *spared].index(k) for k in order]
    values = values.reshape([axis.size for axis in axes]).transpose(places)
    grid = Grid.of([axes[j] for j in places])
    return FTTField.of(decompose(grid, values * (frame.volume / cell), _LEVEL).cores, grid)


def _named(result: FTTField, grid: Grid, kept: list[int]) -> FTTField:
    return FTTField.of(result.own_cores, resampling.part(grid, kept, result.grid.axes))


def _unwalled(field: FTTField, axes: Sequence[int]) -> list[int]:
    return [k for k in axes if not field.grid.axes[k].polynomial]


def _warn_if_strained(field: FTTField, axes: Sequence[int]) -> None:
    warn_if_strained(field, _unwalled(field, axes), max(1e-4, 10 * field.solved_to))


def marginal(field: FTTField, frame: Frame, kept: list[int]) -> FTTField:
    """Integrate out all physical axes but `kept`."""
    return _named(_marginal(field, frame, kept), field.grid, kept)


def _marginal(field: FTTField, frame: Frame, kept: list[int]) -> FTTField:
    rows = frame.gamma[kept]
    if (np.count_nonzero(rows, axis=1) == 1).all() and (rows >= 0).all():
        own, scales = field.marginal(rows.argmax(axis=1).tolist()), rows.max(axis=1)
        triples = zip(own.grid.axes, scales, frame.shift[kept], strict=True)
        grid = Grid.of([axis.mapped(scale, shift) for axis, scale, shift in triples])
        return FTTField.of(train.scale(own.own_cores, frame.volume / scales.prod()), grid)
    if len(kept) >= 3 and field.ndim <= 4 and not _unwalled(field, box.cut_axes(field, 0.0)):
        # With so few axes the Cartesian tensor train is cheaper than a transform at every wave.
        cartesian = checked_apply(field, frame.inverse, DEFAULT_TOL, 1e-9, "shear")
        return times_power(cartesian.marginal(kept).round(1e-9), frame.exponent)
    if len(kept) > 3:
        raise ValueError(f"a marginal in a rotated frame keeps at most 3 axes, not {len(kept)}")
    if field.schmidt.norm == 0:
        axes = [(field.grid.axes[k], frame.gamma[k, k], frame.shift[k]) for k in kept]
        grid = Grid([a.mapped(scale, at) if a.polynomial else (-1, 1) for a, scale, at in axes], 8)
        return FTTField.of(train.constant(0.0, grid.shape), grid)
    _warn_if_strained(field, np.flatnonzero(rows.any(axis=0)).tolist())
    pinned = [k for k in box.open_axes(field, 0) if isinstance(field.grid.axes[k], FourierAxis)]
    field = box.fit(field, _LEVEL, 1.05, pinned)
    lower, upper = np.array(field.grid.bounds).T
    middle, reach = frame((lower + upper) / 2), np.abs(frame.gamma) @ (upper - lower) / 2
    boxes = np.column_stack([middle - reach, middle + reach])
    boxes[list(field.grid.periodic)] = np.array(field.grid.bounds)[list(field.grid.periodic)]
    if len(kept) > 1 and field.ndim > 3:
        # The corners of a high-dimensional box project far beyond the function.
        mean, spread = np.array([profile.moments() for profile in field.profiles]).T
        least = 9 * np.sqrt(frame.gamma**2 @ spread**2)
        for j in _unwalled(field, kept):
            line = _through_fourier(field, frame, [j], boxes[[j]]).profiles[0]
            if not line.axis.periodic:
                (low, high), centre = line.support(1e-10), frame(mean)[j]
                boxes[j] = np.clip(
                    [min(low, centre - least[j]), max(high, centre + least[j])], *boxes[j]
                )
    return _through_fourier(field, frame, kept, boxes[kept])


def cut(field: FTTField, frame: Frame, fixed: dict[int, float]) -> FTTField:
    """The function of the physical axes that are not in `fixed`."""
    free, grid = [k for k in range(field.ndim) if k not in fixed], field.grid
    if len(free) > 3:
        raise ValueError(f"a slice in a rotated frame leaves at most 3 axes, not {len(free)}")
    _warn_if_strained(field, range(field.ndim))
    origin = np.zeros(field.ndim)
    origin[list(fixed)] = list(fixed.values())
    origin, matrix = frame.inverse(origin), frame.inverse.gamma[:, free]
    lower, upper, band = np.array([box.extent(p, _LEVEL) for p in field.profiles]).T
    lines = [j for j, k in enumerate(free) if not grid.periodic[k]]
    bounded = ~np.array(grid.periodic)
    ends = (
        _range(matrix[bounded][:, lines], (lower - origin)[bounded], (upper - origin)[bounded])
        if lines
        else None
    )
    boxes = np.array(grid.bounds)[free]
    if ends is not None and (ends[:, 1] > ends[:, 0]).all():
        boxes[lines] = ends
    walled = {
        j: grid.axes[k].mapped(frame.gamma[k, k], frame.shift[k])
        for j, k in enumerate(free)
        if grid.axes[k].polynomial
    }
    waves, wraps = np.abs(matrix.T) * band, [grid.periodic[k] for k in free]
    # Independent axes add their bandwidths in squares. Only their plain sum is a bound.
    usual, most = np.linalg.norm(waves, axis=1), waves.sum(axis=1)
    tol = 1e-9 if len(free) < 3 else 1e-7
    for j, axis in walled.items():
        shear = np.delete(waves[j], free[j]).sum()
        usual[j] = most[j] = box.finer(axis, shear, tol).bandwidth

    def values(points: Array) -> Array:
        return evaluate(field.own_cores, grid, points @ matrix.T + origin)

    def sampled(bands: Array) -> FTTField:
        triples = zip(boxes, bands, wraps, strict=True)
        on = Grid.of(
            [
                box.walled_for(walled[j].lower, walled[j].upper, k, walled[j])
                if j in walled
                else box.axis_for(ends[0], ends[1], k, wrap)
                for j, (ends, k, wrap) in enumerate(triples)
            ]
        )
        return FTTField.from_node(Node("user", (UserFunction(values), 0, None)), on, tol, None, 0)

    # In high d the plane stays inside the box far beyond the function: a coarse look finds it.
    with held_doubts():
        coarse = sampled(usual / 3)
    for j, profile in enumerate(coarse.profiles):
        spare = profile.axis.weights[0] * np.array([-1.0, 1.0])
        boxes[j] = np.clip(profile.support(tol / 10) + spare, *boxes[j])
    bands = np.minimum(1.2 * usual, most)
    while True:
        result = sampled(bands)
        # The highest modes would not show a wave that has folded back onto the low ones.
        axes, indices = result.grid.axes, likely_nodes(result, 32, 0.5)[0]
        between = points_at([a.nodes + 0.382 * a.weights for a in axes], indices)
        truth = values(between)
        gap = np.abs(evaluate(result.own_cores, result.grid, between) - truth).max()
        noise = max(100 * tol, *(profile.face for profile in result.profiles))
        if gap <= noise * np.abs(truth).max() or (bands >= most).all():
            return _named(result, grid, free)
        bands = np.minimum(1.4 * bands, most)
