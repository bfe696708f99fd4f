"""Find where a function on a grid is large, so that cross approximation looks there."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from coordflow.kernels.linalg import Array, Indices


def points_at(nodes: Sequence[Array], indices: Indices) -> Array:
    """The ``(m, d)`` coordinates of ``(m, d)`` multi-indices."""
    return np.stack([axis[index] for axis, index in zip(nodes, indices.T, strict=True)], axis=1)


def _scatter(shape: Array, count: int, rng: np.random.Generator) -> Indices:
    """Half of the points fill the box. The rest crowd its centre, which those miss in high d."""
    spread = np.where(np.arange(count) % 2, 1.0, rng.uniform(0.05, 1.0, count))[:, None]
    unit = 0.5 + spread * rng.uniform(-0.5, 0.5, (count, len(shape)))
    return (unit * shape).astype(np.intp)


def find_peaks(
    size: Callable[[Array], Array],
    nodes: Sequence[Array],
    rng: np.random.Generator,
    climbs: int = 48,
) -> Indices:
    """Distinct multi-indices at which `size` (non-negative) has a local maximum, largest first.

    The result is empty if the function was zero wherever it was tried.
    """
    shape = np.array([len(axis) for axis in nodes])
    for count in (4_000, 40_000, 400_000):
        tried = _scatter(shape, count, rng)
        values = size(points_at(nodes, tried))
        alive = np.flatnonzero(values)
        if len(alive) >= climbs:
            break
    if not len(alive):
        return tried[:0]
    best = alive[np.argsort(-values[alive])[:16]]
    climbers = tried[np.concatenate([best, alive[: climbs - len(best)]])]
    for _ in range(4):
        before = climbers = np.unique(climbers, axis=0)
        climbers = climbers.copy()
        for k, axis in enumerate(nodes):
            fibres = np.repeat(points_at(nodes, climbers)[:, None], len(axis), axis=1)
            fibres[:, :, k] = axis
            along = size(fibres.reshape(-1, len(nodes))).reshape(len(climbers), -1)
            climbers[:, k] = _uphill(along, climbers[:, k])
        if np.array_equal(before, climbers):
            break
    climbers = np.unique(climbers, axis=0)
    return climbers[np.argsort(-size(points_at(nodes, climbers)), kind="stable")]


def survey(
    size: Callable[[Array], Array], nodes: Sequence[Array], rng: np.random.Generator
) -> tuple[Indices, Indices]:
    """Multi-indices at which to check an approximation: many peaks, and scattered points."""
    shape = np.array([len(axis) for axis in nodes])
    return find_peaks(size, nodes, rng, 256), _scatter(shape, 30_000, rng)


def _uphill(along: Array, position: Indices) -> Indices:
    """The local maximum of each row that `position` climbs to. The global one would lose peaks."""
    rows, last = np.arange(len(along)), along.shape[1] - 1
    while True:
        options = np.stack([position, np.maximum(position - 1, 0), np.minimum(position + 1, last)])
        moved = options[along[rows, options].argmax(axis=0), rows]
        if np.array_equal(moved, position):
            return moved
        position = moved
