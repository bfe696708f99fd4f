"""Propose frames from Hessians of log|f|.

For a product of one-axis functions these are diagonal everywhere in its own frame. For a sum of
such products they are so wherever one summand dominates.
"""

from __future__ import annotations

import numpy as np
import scipy

from coordflow.kernels.linalg import Array, Indices

# Off-diagonal parts below this are the error of the Hessians themselves.
_EXACT = 1e-7


def _misfit(frame: Array, hessians: Array) -> float:
    """Low if the frame diagonalises some Hessians exactly, or all of them roughly."""
    turned = np.abs(frame.T @ hessians @ frame)
    sizes = np.sqrt(np.einsum("mii->mi", turned))
    sizes = sizes + 1e-3 * np.median(sizes, axis=0) + 1e-100
    relative = turned / (sizes[:, :, None] * sizes[:, None, :]) * (1 - np.eye(len(frame)))
    return float(np.mean(np.log(np.linalg.norm(relative, axis=(1, 2)) + _EXACT)))


def nearest_columns(frame: Array) -> Indices:
    """The order in which the frame's columns lie as near the coordinate axes as they can."""
    merit, order = np.abs(frame) / np.linalg.norm(frame, axis=0), np.zeros(len(frame), np.intp)
    for _ in order:
        row, column = divmod(int(merit.argmax()), len(frame))
        order[row], merit[row], merit[:, column] = column, -1.0, -1.0
    return order


def nearest_order(frame: Array) -> Array:
    """The frame's unit columns in that order, each signed to point along its axis."""
    unit = (frame / np.linalg.norm(frame, axis=0))[:, nearest_columns(frame)]
    return unit * np.where(np.diag(unit) < 0, -1.0, 1.0)


def diagonalising_frames(hessians: Array, count: int, simple: list[Array]) -> list[Array]:
    """Up to `count` distinct frames that diagonalise the ``(m, d, d)`` Hessians, best first.

    Pairs of Hessians give the candidates. The `simple` frames compete too, and win ties.
    """
    hessians = hessians[np.isfinite(hessians).all(axis=(1, 2))]
    if not len(hessians):
        return simple[:count]
    spectra = np.linalg.eigvalsh(-hessians)
    definite = np.flatnonzero(spectra[:, 0] > 1e-9 * spectra[:, -1])
    rng, frames = np.random.default_rng(0), list(simple)
    frames += [np.linalg.eigh(hessians[i])[1] for i in definite[:3]]
    favoured = len(frames)
    for _ in range(3 * len(hessians) if len(definite) else 0):
        first, second = rng.choice(definite), rng.integers(len(hessians))
        frames.append(scipy.linalg.eigh(hessians[second], -hessians[first])[1])
    scores = [_misfit(f, hessians) - 0.1 * (i < favoured) + 1e-3 * i for i, f in enumerate(frames)]
    chosen: list[Array] = []
    for i in np.argsort(scores):
        frame = nearest_order(frames[i])
        if all(np.abs(frame - other).max() > 0.1 for other in chosen):
            chosen.append(frame)
            if len(chosen) == count:
                break
    return chosen
