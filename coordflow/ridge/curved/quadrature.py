"""Moments and marginals of a density along a spine. With the bent coordinates held, the frame is
linear, so each is a quadrature over those of what a linear frame gives exactly.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from coordflow.errors import CoordflowError, limits
from coordflow.fields import FTTField
from coordflow.fields.grid import Grid, decompose, node_points
from coordflow.kernels import cores as train
from coordflow.kernels.linalg import Array, length
from coordflow.ridge import box, statistics
from coordflow.ridge.curved.spine import Spine
from coordflow.ridge.frame import Frame
from coordflow.ridge.marginals import wave_weights

# A marginal takes at most so many pairs of a section and a wave, and handles so many at a time.
_MOST_PAIRS, _CHUNK = 2e8, 4096
# Its first grid has so many points an axis, and an axis that is too coarse gets so many times more.
_FIRST_POINTS, _GROWTH = 24, 1.6


class Sections(NamedTuple):
    """The density at the nodes of its bent axes. There ``x = offsets + columns @ rest``, and the
    density times the node's weight is `rows` times the remaining cores.
    """

    rows: Array
    offsets: Array
    columns: Array

    @classmethod
    def of(cls, field: FTTField, spine: Spine) -> Sections:
        m, d = spine.shape.bent, field.ndim
        rows, bent = np.ones((1, 1)), Grid.of(field.grid.axes[:m])
        for core, axis in zip(field.own_cores, bent.axes):
            rows = train.times_left(rows, core * axis.weights[:, None]).reshape(-1, core.shape[2])
        points = np.pad(node_points(bent), ((0, 0), (0, d - m)))
        return cls(rows, spine(points), spine.jacobian(points)[:, :, m:])


def _rest_moments(field: FTTField, first: int) -> Array:
    """``(rank, 1 + n, 1 + n)``: the last n cores against the products of two of 1, y, y', ..."""
    result = np.ones((1, 1, 1))
    for core, axis in zip(field.own_cores[: first - 1 : -1], field.grid.axes[: first - 1 : -1]):
        plain, once, twice = (
            np.tensordot((axis.weights * axis.nodes**p) @ core, result, 1) for p in range(3)
        )
        others = [0, *range(2, 1 + result.shape[1])]
        result = np.zeros((len(core), len(others) + 1, len(others) + 1))
        result[np.ix_(range(len(core)), others, others)] = plain
        result[:, 1, others] = result[:, others, 1] = once[:, 0]
        result[:, 1, 1] = twice[:, 0, 0]
    return result


def moments(field: FTTField, spine: Spine) -> tuple[Array, Array]:
    """The physical mean and covariance."""
    (rows, offsets, columns), mass = Sections.of(field, spine), statistics.require_mass(field)
    own = np.tensordot(rows / mass, _rest_moments(field, spine.shape.bent), 1)
    affine = np.dstack([offsets - spine.centre, columns])
    mean = np.einsum("mdi,mi->d", affine, own[:, 0])
    second = np.einsum("mdi,mei->de", affine @ own, affine)
    return spine.centre + mean, second - np.outer(mean, mean)


def _transform(field: FTTField, sections: Sections, waves: Array) -> Array:
    """The Fourier transform at ``(count, d)`` physical wave vectors."""
    m = field.ndim - sections.columns.shape[2]
    cores, axes = field.own_cores[m:], field.grid.axes[m:]
    bands, result = np.array([axis.bandwidth for axis in axes]), np.zeros(len(waves), complex)
    for row, offset, columns in zip(*sections, strict=True):
        own = waves @ columns
        inside = np.flatnonzero((np.abs(own) < bands).all(axis=1))
        for block in np.array_split(inside, len(inside) // _CHUNK + 1):
            rows, first = np.ones((1, len(block))), train.times_left(row[None], cores[0])
            for core, axis, numbers in zip([first, *cores[1:]], axes, own[block].T, strict=True):
                table = core.transpose(0, 2, 1).reshape(-1, axis.size)
                slices = (table @ wave_weights(axis, numbers).view(float)).view(complex)
                rows = np.einsum("rm,rsm->sm", rows, slices.reshape(*core.shape[::2], len(block)))
            result[block] += rows[0] * np.exp(-1j * waves[block] @ offset)
    return result


def _weighty(field: FTTField, spine: Spine, level: float) -> Sections:
    """The sections that hold all but `level` of the function."""
    sections, rest = Sections.of(field, spine), field.schmidt.right[spine.shape.bent :]
    gram = np.ones((1, 1))
    for core in field.own_cores[: -len(rest) - 1 : -1]:
        gram = np.einsum("rns,snq->rq", core @ gram, core.T)
    sizes = np.sqrt(np.abs(np.einsum("mr,mr->m", sections.rows @ gram, sections.rows)))
    order = np.argsort(sizes)
    kept = order[np.searchsorted(np.cumsum(sizes[order]), level * sizes.sum()) :]
    return Sections(*(part[kept] for part in sections))


def _for_waves(field: FTTField, spine: Spine, rows: Array, bands: Array, level: float) -> FTTField:
    """The field on bent axes that integrate its products with waves up to these `bands` of the
    combinations `rows`.
    """
    ends = [np.linspace(*profile.support(level**0.5), 9) for profile in field.profiles]
    points = np.random.default_rng(0).permuted(np.tile(ends, 16), axis=1).T
    slopes = bands @ np.abs(rows @ spine.jacobian(points)).max(axis=0)
    axes = list(field.grid.axes)
    for k in range(spine.shape.bent):
        # The trapezoidal rule is exact for twice the band that it can represent.
        band = max(axes[k].bandwidth, (axes[k].bandwidth + slopes[k]) / 2)
        axes[k] = box.axis_for(axes[k].lower, axes[k].upper, band)
    return field.resampled(Grid.of(axes))


def joint(field: FTTField, spine: Spine, rows: Array, level: float) -> tuple[FTTField, Frame]:
    """The joint density of the combinations ``rows @ x``, to a relative error of about `level`, in
    a linear frame in which it is round.
    """
    mean, covariance = moments(field, spine)
    frame = Frame.of(np.asarray(np.linalg.cholesky(rows @ covariance @ rows.T), float), rows @ mean)
    rows, count = frame.inverse.gamma @ rows, len(rows)
    sections = _weighty(field, spine, level / 10)
    halves = np.array(
        [np.abs(p.support(level / 10)).max() for p in field.profiles[spine.shape.bent :]]
    )
    middles, reach = (
        (sections.offsets - mean) @ rows.T,
        np.linalg.norm(rows @ sections.columns * halves, axis=2),
    )
    bounds = np.column_stack([(middles - reach).min(axis=0), (middles + reach).max(axis=0)])
    sizes = np.full(count, _FIRST_POINTS + 1)
    while True:
        grid = Grid(bounds.tolist(), sizes.tolist())
        fine = _for_waves(field, spine, rows, np.array([a.bandwidth for a in grid.axes]), level)
        sections = _weighty(fine, spine, level / 10)
        if (
            sizes.max() > 4 * limits.axis_points
            or len(sections.rows) * math.prod(grid.shape) > _MOST_PAIRS
        ):
            raise CoordflowError(
                f"the density is too thin across these {count} directions for a grid of "
                f"{' by '.join(map(str, sizes))} points. Keep fewer axes, or use sample()."
            )
        numbers = [2 * math.pi * np.fft.fftfreq(a.size, a.length / a.size) for a in grid.axes]
        numbers[-1] = numbers[-1][: sizes[-1] // 2 + 1]
        waves = np.stack(np.meshgrid(*numbers, indexing="ij"), axis=-1)
        moved = sections._replace(offsets=sections.offsets - mean)
        spectrum = _transform(fine, moved, waves.reshape(-1, count) @ rows).reshape(
            waves.shape[:-1]
        )
        spectrum *= np.exp(1j * waves @ bounds[:, 0]) / math.prod(a.weights[0] for a in grid.axes)
        tops = [np.abs(waves[..., k]) > 0.9 * numbers[k].max() for k in range(count)]
        coarse = np.array([length(np.abs(spectrum[top])) for top in tops]) > level * length(
            np.abs(spectrum)
        )
        if not coarse.any():
            values = np.fft.irfftn(spectrum, grid.shape, range(count)) / frame.volume
            return FTTField.of(decompose(grid, values, level).cores, grid), frame
        sizes = np.where(coarse, 2 * np.ceil(sizes * _GROWTH / 2) + 1, sizes).astype(int)
