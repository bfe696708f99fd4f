"""Rank-adaptive cross approximation of a vector-valued function on a grid.

Each pass evaluates fibres through the pivots of the pass before and through some new random
columns, so a rank can double in one pass. All components share the cores; the last bond indexes
them. Fresh validation points after each pass decide when to stop, and the worst join the columns.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from coordflow.errors import limits, require_memory
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, Indices, chop, left_singular, length, maxvol
from coordflow.kernels.peaks import find_peaks, points_at
from coordflow.kernels.threads import single_thread

#: Takes ``(m, d)`` points and returns ``(m, components)`` values.
Sampler = Callable[[Array], Array]

_MAX_PASSES = 24
_MAX_EVALUATIONS = 60_000_000


class Pivots(NamedTuple):
    """Where a cross approximation stopped: the next pass's direction and columns."""

    mirrored: bool
    columns: list[Indices]


class Cross(NamedTuple):
    """A cross approximation of each component, and the pivots for a warm start."""

    components: list[Cores]
    error: float
    converged: bool
    pivots: Pivots
    evaluations: int


class _Sweeper:
    """Passes over the axes, which alternate in direction by mirroring all indices."""

    def __init__(self, f: Sampler, nodes: Sequence[Array], seed: int) -> None:
        self.f, self.nodes = f, list(nodes)
        self.rng = np.random.default_rng(seed)
        self.ndim, self.mirrored, self.evaluations = len(nodes), False, 0
        self.columns = [np.zeros((0, self.ndim - k - 1), np.intp) for k in range(self.ndim - 1)]
        self.rows: list[Indices] = []
        self.kicks = [3] * (self.ndim - 1)

    def evaluate(self, points: Array) -> Array:
        self.evaluations += len(points)
        return self.f(points[:, ::-1] if self.mirrored else points)

    def turn(self) -> None:
        self.columns = [rows[:, ::-1] for rows in reversed(self.rows)]
        self.nodes.reverse()
        self.kicks.reverse()
        self.mirrored = not self.mirrored

    def fibres(self, k: int, rows: Indices, columns: Indices) -> Array:
        """The values at rows x axis k x columns, as ``(rows * n, columns * components)``."""
        shape = len(rows), len(self.nodes[k]), len(columns), self.ndim
        require_memory(math.prod(shape), "cross approximation")
        points = np.empty(shape)
        points[..., k] = self.nodes[k][:, None]
        if k > 0:
            points[..., :k] = points_at(self.nodes[:k], rows)[:, None, None]
        if k < self.ndim - 1:
            points[..., k + 1 :] = points_at(self.nodes[k + 1 :], columns)
        return self.evaluate(points.reshape(-1, self.ndim)).reshape(shape[0] * shape[1], -1)

    def near(self, indices: Indices, count: int, first_axis: int = 0) -> Indices:
        """Random neighbours of `indices`, at all distances. A few axes move at a time."""
        shape = np.array([len(axis) for axis in self.nodes[first_axis:]])
        size = (count, len(shape))
        reach = shape * self.rng.uniform(0.1, 0.55, (count, 1)) ** 2
        moves = self.rng.standard_normal(size) * np.maximum(reach, 1.0)
        moves *= self.rng.random(size) < max(3 / len(shape), 0.3)
        start = indices[self.rng.integers(len(indices), size=count)]
        return (start + np.rint(moves).astype(np.intp)) % shape

    def uniform(self, count: int, first_axis: int = 0) -> Indices:
        shape = [len(axis) for axis in self.nodes[first_axis:]]
        return (self.rng.random((count, len(shape))) * shape).astype(np.intp)

    def sweep(self, anchors: Indices, tol: float, cap: int) -> tuple[Cores, bool]:
        """One pass. Also says whether some bond could have used more columns."""
        cores, starved, rows = [], False, np.zeros((1, 0), np.intp)
        self.rows = []
        for k in range(self.ndim - 1):
            known = np.concatenate([self.columns[k], anchors[:, k + 1 :]])
            fresh = [self.near(known, self.kicks[k], k + 1), self.uniform(2, k + 1)]
            columns = np.concatenate([known, *fresh])
            basis, values = left_singular(self.fibres(k, rows, columns))
            rank = chop(values, tol * length(values), cap)
            gained = rank - len(self.columns[k])
            hungry = gained > 0.4 * self.kicks[k] and rank < min(cap, len(basis))
            self.kicks[k] = max(6, rank) if hungry else max(3, rank // 3)
            starved |= hungry
            chosen, cardinal = maxvol(basis[:, :rank])
            n = len(self.nodes[k])
            cores.append(cardinal.reshape(len(rows), n, rank))
            rows = np.column_stack([rows[chosen // n], chosen % n])
            self.rows.append(rows)
        last = self.fibres(self.ndim - 1, rows, np.zeros((1, 0), np.intp))
        return [*cores, last.reshape(len(rows), len(self.nodes[-1]), -1)], starved

    def validate(self, cores: Cores, anchors: Indices, count: int) -> tuple[float, Indices]:
        """The largest error at unseen points over the largest value, and the worst points."""
        ends = self.rows[-1] if self.rows else np.zeros((1, 0), np.intp)
        pivots = np.column_stack([ends, np.abs(cores[-1]).max(axis=2).argmax(axis=1)])
        near = self.near(np.concatenate([anchors, pivots]), count)
        points = np.concatenate([anchors, near, self.uniform(count)])
        truth = self.evaluate(points_at(self.nodes, points))
        misfit = np.abs(train.entries(cores, points) - truth).max(axis=1)
        peak = max(float(np.abs(truth).max()), float(np.abs(cores[-1]).max()), 1e-300)
        return float(misfit.max()) / peak, points[np.argsort(-misfit)[:3]]

    def split(self, cores: Cores) -> list[Cores]:
        parts = [[*cores[:-1], cores[-1][:, :, i : i + 1]] for i in range(cores[-1].shape[2])]
        return [train.mirror(part) for part in parts] if self.mirrored else parts


def _change(new: list[Cores], old: list[Cores]) -> float:
    """The relative distance between two passes, which sees what sampled points may not."""
    size = math.hypot(*(train.norm(part) for part in new))
    gaps = (train.norm(train.add([a, train.scale(b, -1.0)])) for a, b in zip(new, old, strict=True))
    return math.hypot(*gaps) / size if size else 0.0


@single_thread
def cross(
    f: Sampler,
    nodes: Sequence[Array],
    tol: float,
    max_rank: int | None = None,
    *,
    anchors: Indices | None = None,
    pivots: Pivots | None = None,
    seed: int = 0,
) -> Cross:
    """Approximate `f` on the tensor grid of `nodes` to a relative error of about `tol`.

    `anchors` are multi-indices that the fibres must pass through; by default they are the peaks
    that a search finds. With the `pivots` of a similar function, one pass is often enough.
    """
    state = _Sweeper(f, nodes, seed)
    cap = limits.rank if max_rank is None else min(max_rank, limits.rank)
    if pivots is not None:
        state.mirrored, state.columns = pivots.mirrored, list(pivots.columns)
        if state.mirrored:
            state.nodes.reverse()
    elif anchors is None:
        anchors = find_peaks(lambda x: np.abs(state.evaluate(x)).max(axis=1), nodes, state.rng)[:24]
    if anchors is None or not len(anchors):
        anchors = state.uniform(1)
    worst, previous, history = anchors[:0], None, []
    cutoff = max(tol / (10 * math.sqrt(state.ndim)), 2e-15)
    while True:
        cores, starved = state.sweep(np.concatenate([anchors, worst]), cutoff, cap)
        error, worst = state.validate(cores, anchors, 500 if pivots is None else 60)
        parts = state.split(cores)
        if pivots is None and error <= tol:
            error = math.inf if previous is None else max(error, _change(parts, previous) / 3)
        history.append(error)
        stalled = not starved and len(history) > 5 and min(history[-3:]) > min(history[:-3]) / 2
        spent = len(history) == _MAX_PASSES or state.evaluations > _MAX_EVALUATIONS
        if error <= tol or stalled or spent:
            break
        if not starved and len(history) > 1:
            cutoff = max(cutoff / 4, 2e-15)
        previous, anchors, worst = parts, anchors[:, ::-1], worst[:, ::-1]
        state.turn()
    state.turn()
    return Cross(
        parts, error, error <= tol, Pivots(state.mirrored, state.columns), state.evaluations
    )
