"""Find the hidden coordinates of a function ``A x + b + Σ v_k φ_k(w_k · x)``.

Differences of its Jacobian are ``V diag(c) W``, with other c at each point. The eigenvectors of the
quotient of two of them give W roughly. Along the axes that W defines only one φ changes, so finite
differences there are exact, and Newton's method takes W to roundoff.
"""

from __future__ import annotations

import numpy as np

from coordflow.equations.structure.anova import BlackBox
from coordflow.equations.structure.trees import Coordinates
from coordflow.kernels.linalg import Array

# Jacobians are compared at this many points.
_PLACES = 12
# The steps of the differences, in units of the points' spread: short at first, where they must be
# derivatives, and then long, against roundoff.
_SHORT, _LONG = 1e-5, 1e-2
# What short differences give below this share of their size is their own error.
_ROUGH = 1e-7
# Newton's method gains about four digits a round. It has settled, or failed, at these corrections.
_ROUNDS, _SETTLED, _ASTRAY = 8, 1e-12, 0.3
# Smaller entries of a unit vector are the roundoff of a zero.
_ZERO = 1e-13


def _changes(function: BlackBox, places: Array, axes: Array, step: float) -> tuple[Array, float]:
    """The slopes along the columns of `axes`, less their mean, as ``(places, components, d)``,
    and the slopes' size.
    """
    moves = step * np.stack([axes.T, -axes.T])
    values = function((places[:, None, None] + moves).reshape(-1, len(axes)))
    values = values.reshape(len(places), 2, len(axes), -1)
    slopes = (values[:, 0] - values[:, 1]).transpose(0, 2, 1) / (2 * step)
    slopes = slopes[np.isfinite(slopes).all(axis=(1, 2))]
    if len(slopes) < _PLACES // 3:
        raise np.linalg.LinAlgError
    return slopes - slopes.mean(axis=0), float(np.linalg.norm(slopes))


def complement(rows: Array, rank: int) -> Array:
    """Orthonormal rows that are orthogonal to these, and that depend only on their span."""
    null = np.linalg.svd(rows)[2][rank:]
    chosen = np.linalg.qr(null @ np.random.default_rng(0).normal(size=null.shape[::-1]))
    return np.sign(chosen.R.diagonal())[:, None] * (chosen.Q.T @ null)


def completed(rows: Array) -> Array:
    """The rows, and below them their `complement`."""
    return np.vstack([rows, complement(rows, len(rows))])


def _unit_rows(rows: Array) -> Array:
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return np.where(np.abs(rows) > _ZERO, rows, 0.0)


def _rough_rows(changes: Array, size: float) -> Array | None:
    _, values, right = np.linalg.svd(np.vstack(list(changes)), full_matrices=False)
    left, others, _ = np.linalg.svd(np.hstack(list(changes)), full_matrices=False)
    count = int((values > _ROUGH * size).sum())
    if not count or count != (others > _ROUGH * size).sum():
        return None
    small = left[:, :count].T @ changes @ right[:count].T
    first, second = np.tensordot(np.random.default_rng(0).normal(size=(2, len(small))), small, 1)
    vectors = np.linalg.eig(np.linalg.solve(first, second).T).eigenvectors
    return None if np.iscomplexobj(vectors) else _unit_rows(vectors.T @ right[:count])


def _correction(changes: Array, count: int) -> tuple[Array, Array]:
    """The v as rows, and what to add to each w in the present coordinates."""
    columns = changes[:, :, :count].transpose(2, 0, 1)
    outputs = _unit_rows(np.linalg.svd(columns, full_matrices=False)[2][:, 0])
    seen = np.linalg.pinv(outputs.T) @ changes
    own = np.zeros((len(changes), changes.shape[2]))
    own[:, :count] = np.einsum("skk->sk", seen[:, :, :count])
    # Off the diagonal, seen[s, i, k] is own[s, i] times the error of w_i along k, plus own[s, k]
    # times that of v_k.
    gram = own.T @ own
    squares = np.where(gram.diagonal() > 0, gram.diagonal(), 1.0)
    by_row = np.einsum("sik,si->ik", seen, own[:, :count])
    by_column = np.einsum("sik,sk->ik", seen, own)
    determinants = np.outer(squares[:count], squares) - gram[:count] ** 2
    np.fill_diagonal(determinants, np.inf)
    return outputs, (by_row * squares - by_column * gram[:count]) / determinants


def hidden_coordinates(function: BlackBox, points: Array) -> Coordinates | None:
    """Coordinates in which each nonlinear term has one variable and one component, if the
    Jacobians among the `points` suggest any. The caller has to check them.
    """
    places, spread = points[:_PLACES], points.std(axis=0)
    try:
        rows = _rough_rows(*_changes(function, places, np.diag(spread), _SHORT))
        for _ in range(_ROUNDS):
            if rows is None:
                break
            whole = completed(rows)
            axes = spread[:, None] * np.linalg.inv(whole)
            outputs, error = _correction(_changes(function, places, axes, _LONG)[0], len(rows))
            size = np.abs(error).max()
            if size < _SETTLED:
                rows = _unit_rows(rows + error @ whole)
                axes = spread[:, None] * np.linalg.inv(completed(rows))
                outputs = _correction(_changes(function, places, axes, 1.0)[0], len(rows))[0]
                return Coordinates(completed(rows) / spread, completed(outputs).T)
            rows = _unit_rows(rows + error @ whole) if size < _ASTRAY else None
    except np.linalg.LinAlgError:
        pass
    return None
