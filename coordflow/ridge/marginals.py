"""Marginals and slices along physical axes, without going back to Cartesian coordinates."""

from __future__ import annotations

import math

import numpy as np

from coordflow.errors import CoordflowError, require_memory
from coordflow.fields import FTTField
from coordflow.fields.axes import Axis
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction
from coordflow.fields.grid import Grid, decompose, evaluate
from coordflow.kernels import cores as train
from coordflow.kernels.linalg import Array
from coordflow.ridge import box
from coordflow.ridge.frame import Frame

_LEVEL = 1e-11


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


def _transform(field: FTTField, waves: Array) -> Array:
    """The Fourier transform of the field at ``(m, d)`` wave vectors within its bandwidth."""
    result = np.empty(len(waves), complex)
    for start in range(0, len(waves), 2048):
        block = waves[start : start + 2048]
        rows = np.ones((len(block), 1), complex)
        for k, (core, axis) in enumerate(zip(field._cores, field.grid.axes, strict=True)):
            phases = np.empty((axis.size, len(block)), complex)
            phases[0] = axis.weights[0] * np.exp(-1j * block[:, k] * axis.lower)
            phases[1:] = np.exp(-1j * block[:, k] * axis.weights[0])
            table = core.transpose(0, 2, 1).reshape(-1, axis.size)
            slices = (table @ np.cumprod(phases, axis=0, out=phases).view(float)).view(complex)
            rows = np.einsum("mr,rsm->ms", rows, slices.reshape(len(core), -1, len(block)))
        result[start : start + 2048] = rows[:, 0]
    return result


def _through_fourier(field: FTTField, frame: Frame, kept: list[int], boxes: Array) -> FTTField:
    """The marginal on these boxes: its transform is that of the field along ``gamma[kept].T @ k``."""
    band, rows = np.array([axis.bandwidth for axis in field.grid.axes]), frame.gamma[kept]
    reach = _range(rows.T, -band, band)
    assert reach is not None
    wraps = [field.grid.periodic[j] for j in kept]
    grid = Grid.of(
        [box.axis_for(*b, k, w) for b, k, w in zip(boxes, reach[:, 1], wraps, strict=True)]
    )
    require_memory(math.prod(grid.shape) * (field.ndim + 8), "this marginal")
    numbers = [np.fft.fftfreq(axis.size, axis.length / axis.size) for axis in grid.axes]
    numbers[-1] = np.abs(numbers[-1][: grid.shape[-1] // 2 + 1])
    waves = 2 * math.pi * np.stack(np.meshgrid(*numbers, indexing="ij"), axis=-1)
    inside = (np.abs(waves @ rows) < band * (1 - 1e-9)).all(axis=-1)
    spectrum = np.zeros(inside.shape, complex)
    shift = np.exp(1j * waves[inside] @ (boxes[:, 0] - frame.shift[kept]))
    spectrum[inside] = _transform(field, waves[inside] @ rows) * shift
    values = np.fft.irfftn(spectrum, grid.shape, range(grid.ndim))
    cell = math.prod(axis.weights[0] for axis in grid.axes)
    return FTTField._of(decompose(grid, values * (frame.volume / cell), _LEVEL).cores, grid)


def marginal(field: FTTField, frame: Frame, kept: list[int]) -> FTTField:
    """Integrate out all physical axes but `kept`."""
    rows = frame.gamma[kept]
    if (np.count_nonzero(rows, axis=1) == 1).all() and (rows >= 0).all():
        own, scales = field.marginal(rows.argmax(axis=1).tolist()), rows.max(axis=1)
        triples = zip(own.grid.axes, scales, frame.shift[kept], strict=True)
        grid = Grid.of([axis.mapped(scale, shift) for axis, scale, shift in triples])
        return FTTField._of(train.scale(own._cores, frame.volume / scales.prod()), grid)
    if len(kept) > 3:
        raise ValueError(f"a marginal in a rotated frame keeps at most 3 axes, not {len(kept)}")
    field = box.fit(field, _LEVEL, 1.05, box.open_axes(field, _LEVEL))
    lower, upper = np.array(field.grid.bounds).T
    middle, reach = frame((lower + upper) / 2), np.abs(frame.gamma) @ (upper - lower) / 2
    boxes = np.column_stack([middle - reach, middle + reach])
    boxes[list(field.grid.periodic)] = np.array(field.grid.bounds)[list(field.grid.periodic)]
    if len(kept) > 1 and field.ndim > 3:
        # The corners of a high-dimensional box project far beyond the function.
        mean, spread = np.array([profile.moments() for profile in field._profiles]).T
        least = 9 * np.sqrt(frame.gamma**2 @ spread**2)
        for j in kept:
            line = _through_fourier(field, frame, [j], boxes[[j]])._profiles[0]
            if not line.axis.periodic:
                (low, high), centre = line.support(1e-10), frame(mean)[j]
                boxes[j] = np.clip(
                    [min(low, centre - least[j]), max(high, centre + least[j])], *boxes[j]
                )
    return _through_fourier(field, frame, kept, boxes[kept])


def cut(field: FTTField, frame: Frame, fixed: dict[int, float]) -> FTTField:
    """The function of the physical axes that are not in `fixed`."""
    free, grid = [k for k in range(field.ndim) if k not in fixed], field.grid
    origin = np.zeros(field.ndim)
    origin[list(fixed)] = list(fixed.values())
    origin, matrix = frame.inverse(origin), frame.inverse.gamma[:, free]
    lower, upper, band = np.array([box.extent(p, _LEVEL) for p in field._profiles]).T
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
    axes: list[Axis] = []
    for k, bounds, waves in zip(free, boxes, np.abs(matrix.T) * band, strict=True):
        axes.append(
            box.axis_for(*bounds, min(waves.sum(), 2 * np.linalg.norm(waves)), grid.periodic[k])
        )
    if len(free) > 3 or math.prod(axis.size for axis in axes) > 2**24:
        raise CoordflowError("this slice is too large in a rotated frame: fix more axes")

    def values(points: Array) -> Array:
        return evaluate(field._cores, grid, points @ matrix.T + origin)

    node = Node("user", (UserFunction(values), 0, None))
    return FTTField._from_node(node, Grid.of(axes), 1e-9 if len(free) < 3 else 1e-7, None, 0)
