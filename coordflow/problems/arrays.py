"""Array types, and the few matrices that the problems are written with."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

Array = NDArray[Any]
Bounds = tuple[tuple[float, float], ...]
#: A function of ``(m, d)`` points, with values of shape ``(m,)`` or ``(m, d)``.
Function = Callable[[Array], Array]


def cube(half_width: float, d: int) -> Bounds:
    return ((-float(half_width), float(half_width)),) * d


def inside(points: Array, bounds: Bounds) -> Array:
    """Which of the points lie in the box."""
    low, high = np.transpose(bounds)
    return np.all((points >= low) & (points <= high), axis=1)


def plane_rotation(angle: float) -> Array:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def space_rotation(a: float, b: float, c: float) -> Array:
    """The exponential of the skew matrix with ``a, b, c`` above its diagonal."""
    return expm(np.array([[0, a, b], [-a, 0, c], [-b, -c, 0]]))


def random_rotation(d: int, seed: int = 0) -> Array:
    """A uniformly distributed orthogonal matrix with determinant 1."""
    q, r = np.linalg.qr(np.random.default_rng(seed).standard_normal((d, d)))
    q *= np.sign(np.diag(r))
    q[:, 0] *= np.sign(np.linalg.det(q))
    return q
