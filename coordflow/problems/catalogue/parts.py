"""Pieces that several problems are built from."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from coordflow.problems.arrays import Array
from coordflow.problems.references.gaussians import GaussianMixture

#: The arguments of :func:`bumps` for one term: widths, offsets and rotation.
Bump = tuple[ArrayLike, ArrayLike, Array]


def bumps(height: float, *terms: Bump) -> tuple[GaussianMixture, str]:
    """``height Σ exp(−Σ_j ((R x)_j + t_j)² / β_j)`` over terms ``(β, t, R)``, and its text."""
    means, covariances, texts = [], [], []
    for widths, offsets, rotation in terms:
        beta = np.asarray(widths, dtype=float)
        t = np.broadcast_to(np.asarray(offsets, dtype=float), beta.shape)
        means.append(-rotation.T @ t)
        covariances.append(rotation.T * (beta / 2) @ rotation)
        squares = [f"({linear_text(r, s)})**2/{b!r}" for r, s, b in zip(rotation, t, beta.tolist())]
        texts.append(f"exp(-{' - '.join(squares)})")
    text = " + ".join(texts)
    mixture = GaussianMixture.from_heights(height, means, covariances)
    return mixture, text if height == 1 else f"{float(height)!r}*({text})"


def density(mean: ArrayLike, variances: ArrayLike) -> tuple[GaussianMixture, str]:
    """A normal density with independent axes, and its text."""
    beta = 2 * np.asarray(variances, dtype=float)
    return bumps(np.prod(np.pi * beta) ** -0.5, (beta, -np.asarray(mean), np.eye(len(beta))))


def linear_text(row: Array, constant: float = 0.0) -> str:
    """``row·x + constant`` as an expression that loses no digits."""
    terms = [f"{c!r}*x{i}" if c != 1 else f"x{i}" for i, c in enumerate(row.tolist(), 1) if c]
    if constant or not terms:
        terms.append(repr(float(constant)))
    return " + ".join(terms).replace("+ -", "- ")


def coupling(d: int) -> Array:
    """A full matrix with no structure that a solver could use."""
    i = np.arange(1, d + 1)
    return np.sin(np.outer(i, i + 1)) / 2


def hidden_rotation(d: int) -> Array:
    """A rotation that mixes every pair of axes."""
    return expm(coupling(d) - coupling(d).T)


def check_dimension(d: int, least: int = 1) -> None:
    if not isinstance(d, Integral):
        raise TypeError(f"d must be an integer, not {d!r}")
    if d < least:
        raise ValueError(f"d must be at least {least}, not {d}")
