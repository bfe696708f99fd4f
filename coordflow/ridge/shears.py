"""Apply an affine map to a tensor train by Fourier shears of neighbouring cores.

One old coordinate at a time is exchanged for a new one, as in Gauss-Jordan elimination. That is a
shear of its axis by every other, so the axis travels through the train by swaps and is sheared by
each neighbour that it passes. A shear is exact for band-limited functions, and the two axes are
refitted after each, so the work follows the function and not the worst case. An axis with walls is
never sheared, but gains the points that it needs to shear others.
"""

from __future__ import annotations

import math

import numpy as np

from coordflow.errors import limits, rank_limit_error, require_memory
from coordflow.fields import FTTField
from coordflow.fields.axes import Axis, FourierAxis, resample_core
from coordflow.fields.grid import Grid, weigh
from coordflow.fields.resampling import named_like
from coordflow.fields.resolution import Profile
from coordflow.kernels.cores import mirror, times_left
from coordflow.kernels.linalg import Array, qr
from coordflow.kernels.low_rank import factorise
from coordflow.ridge import box
from coordflow.ridge.frame import Frame
from coordflow.ridge.statistics import square_covariance


def _moved(core: Array, old: Axis, new: Axis) -> Array:
    """Resample a weighted core."""
    if old.polynomial:
        roots = np.sqrt(old.metric)[:, None]
        return resample_core(core / roots, old, new) * np.sqrt(new.metric)[:, None]
    return resample_core(core, old, new) * math.sqrt(new.weights[0] / old.weights[0])


class _Chain:
    """Weighted cores in any order of the axes, orthonormal on both sides of `centre`."""

    def __init__(self, field: FTTField, level: float, keep: set[int], cap: int) -> None:
        self.cores = list(field.schmidt.right)
        self.labels = list(range(field.ndim))
        self.axes, self.given = list(field.grid.axes), field.shape
        self.centre, self.level, self.keep = 0, level, keep
        self.gain, self.cap = 1.0, cap

    def flip(self) -> None:
        self.cores, self.labels = mirror(self.cores), self.labels[::-1]
        self.centre = len(self.cores) - 1 - self.centre

    def focus(self, k: int) -> None:
        if k < self.centre:
            self.flip()
            self.focus(len(self.cores) - 1 - k)
            self.flip()
        while self.centre < k:
            core = self.cores[self.centre]
            q, r = qr(core.reshape(-1, core.shape[2]))
            self.cores[self.centre] = q.reshape(*core.shape[:2], -1)
            self.centre += 1
            self.cores[self.centre] = times_left(r, self.cores[self.centre])

    def _sheared_pair(self, k: int, slope: float) -> Array:
        """Cores k and k + 1 as one ``(r, n_j, n_i, s)``, with z_i + slope z_j in place of z_i."""
        i, j = self.labels[k : k + 2]
        first, second, own, other = self.cores[k], self.cores[k + 1], self.axes[i], self.axes[j]
        (r, n, bond), s = first.shape, second.shape[2]
        if slope == 0:
            require_memory(r * n * other.size * s, "swapping two axes")
            pair = first.reshape(r * n, bond) @ second.reshape(bond, -1)
            return pair.reshape(r, n, -1, s).swapaxes(1, 2)
        finer = box.finer(other, abs(slope) * own.bandwidth, self.level)
        second, self.axes[j] = _moved(second, other, finer), finer
        offsets = slope * finer.nodes
        if not own.periodic:
            cell, spread = own.length / n, abs(slope) * other.length
            n = _fast_size(n + math.ceil(spread / cell))
            lower = own.middle - slope * other.middle - n * cell / 2
            self.axes[i] = FourierAxis(lower, lower + n * cell, n)
            offsets = offsets + lower - own.lower
        require_memory(3 * r * n * finer.size * s, "shearing two axes")
        modes = np.fft.rfft(first, n, axis=1).transpose(0, 2, 1)
        modes = np.ascontiguousarray(modes).view(np.float64)
        pair = (second.reshape(bond, -1).T @ modes).view(complex).reshape(r, finer.size, s, -1)
        waves = 2j * math.pi / self.axes[i].length * np.arange(n // 2 + 1)
        pair *= np.exp(offsets[:, None] * waves)[:, None]
        return np.fft.irfft(pair, n).swapaxes(2, 3)

    def _refit(self, label: int, core: Array) -> Array:
        old = self.axes[label]
        if old.polynomial:
            band = max(Profile(old, core).band(self.level), 2 * self.given[label] / old.length)
            new: Axis = box.walled_for(old.lower, old.upper, band, old)
        else:
            new = old if label in self.keep else box.fitted_axis(Profile(old, core), self.level)
        if new.size >= old.size:
            return core
        self.axes[label] = new
        return _moved(core, old, new)

    def swap(self, k: int, slope: float = 0.0) -> None:
        """Move the axis at k past its right neighbour, sheared by it."""
        self.focus(k)
        pair = self._sheared_pair(k, slope)
        r, m, n, s = pair.shape
        guess = max(r, s, self.cores[k].shape[2])
        left, values, right = factorise(pair.reshape(r * m, n * s), self.level, guess, self.cap)
        if len(values) > self.cap:
            raise rank_limit_error("the change of frame")
        left, right = left.reshape(r, m, -1), right.reshape(-1, n, s)
        i, j = self.labels[k : k + 2]
        if slope:
            left = self._refit(j, left * values) / values
            right = self._refit(i, right)
        self.cores[k : k + 2], self.labels[k : k + 2], self.centre = [left, right], [j, i], k + 1

    def shear(self, label: int, slopes: Array) -> None:
        """Replace z_label by ``z_label + slopes @ z``."""
        pending = set(np.flatnonzero(slopes).tolist())
        flips = 0
        while pending:
            k = self.labels.index(label)
            places = [self.labels.index(j) for j in pending]
            behind, ahead = k - min(places), max(places) - k
            if ahead <= 0 or 0 < behind < ahead:
                self.flip()
                flips += 1
                continue
            neighbour = self.labels[k + 1]
            self.swap(k, slopes[neighbour] if neighbour in pending else 0.0)
            pending.discard(neighbour)
        if flips % 2:
            self.flip()

    def rescale(self, label: int, scale: float, offset: float) -> None:
        """Rename ``scale * z_label + offset`` as the coordinate of this axis."""
        axis, k = self.axes[label], self.labels.index(label)
        if axis.periodic:
            if offset:
                self.cores[k] = _moved(self.cores[k], axis.mapped(1.0, offset), axis)
            return
        if scale < 0:
            self.cores[k] = self.cores[k][:, ::-1]
            axis = FourierAxis(-axis.nodes[-1], axis.length - axis.nodes[-1], axis.size)
        self.axes[label] = axis.mapped(abs(scale), offset)
        self.gain *= math.sqrt(abs(scale))

    def arrange(self, order: list[int]) -> None:
        """Bring the labels into this order."""
        place = {label: k for k, label in enumerate(order)}
        last = len(order) - 1
        if 2 * _inversions([place[label] for label in self.labels]) > last * len(order) // 2:
            self.flip()
        for end in range(last, 0, -1):
            for k in range(end):
                if place[self.labels[k]] > place[self.labels[k + 1]]:
                    self.swap(k)


def _inversions(places: list[int]) -> int:
    return sum(a > b for k, a in enumerate(places) for b in places[k + 1 :])


def _fast_size(size: int) -> int:
    """The next even size with no prime factor above 7."""
    size += size % 2
    while 210**8 % size:
        size += 2
    return size


def _pivot(merit: Array) -> tuple[int, int]:
    """The new and the old coordinate to exchange next.

    `merit` is the factor by which an exchange shrinks the box around the function's second
    moments, so the best keeps the ranks on the way low. Taking them in order saves swaps.
    """
    i = int(np.flatnonzero(merit.max(axis=0) > 0.8 * merit.max())[0])
    return i if merit[i, i] > 0.8 * merit[:, i].max() else int(merit[:, i].argmax()), i


def apply_shears(field: FTTField, step: Frame, tol: float, cap: int | None = None) -> FTTField:
    """``field(step(y))`` on a tight grid, to a relative error of about `tol`.

    It gives up with a CoordflowError as soon as a rank exceeds `cap`.
    """
    d, periodic = field.ndim, np.array(field.grid.periodic)
    couplings = np.count_nonzero(step.gamma) - d
    level = max(tol / (2 * math.sqrt(d + couplings)), 1e-15)
    keep = set(box.open_axes(field, tol))
    field = box.fit(field, level, keep=keep)
    chain = _Chain(field, level, keep, min(cap or limits.rank, limits.rank))
    # Row m gives the new coordinate y_m in terms of the chain's current coordinates, and 1.
    rows, covariance = np.array(step.inverse.matrix), square_covariance(field)
    old, new = (
        np.sqrt(np.diag(covariance)),
        np.sqrt((rows[:, :d] @ covariance * rows[:, :d]).sum(1)),
    )
    # Periodic axes are exchanged among themselves, and one with walls only for itself.
    kinds = np.where([axis.polynomial for axis in field.grid.axes], 2 + np.arange(d), periodic)
    available, order = np.equal.outer(kinds, kinds), [0] * d
    for _ in range(d):
        m, i = _pivot(np.abs(rows[:, :d]) * old / new[:, None] * available)
        row, order[m], available[m], available[:, i] = rows[m].copy(), i, False, False
        reach = np.abs(row[:d]) * [axis.length for axis in chain.axes]
        slopes = np.where(reach > 1e-3 * level * reach[i], -row[:d] / row[i], 0.0)
        slopes[i] = slopes[periodic] = 0.0
        chain.shear(i, slopes)
        chain.rescale(i, row[i], row[d])
        column = rows[:, i] / row[i]
        rows -= np.outer(column, row)
        rows[:, i] = column
    chain.arrange(order)
    grid = named_like(Grid.of([chain.axes[label] for label in order]), field.grid)
    chain.cores[chain.centre] = chain.cores[chain.centre] * chain.gain
    return FTTField.of([np.ascontiguousarray(c) for c in weigh(chain.cores, grid, -0.5)], grid)
