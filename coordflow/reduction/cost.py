"""Costs that stand in for the rank, and their gradients with respect to the frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coordflow.fields import FTTField
from coordflow.kernels.linalg import Array
from coordflow.kernels.threads import single_thread
from coordflow.reduction.geometry import Geometry, Mask, movable
from coordflow.reduction.normal_equations import NormalEquations
from coordflow.ridge.tensor import RidgeTensor, as_ridge


def rank_cost(u: FTTField | RidgeTensor) -> float:
    """S, the sum of the singular values at all bonds."""
    return float(sum(values.sum() for values in as_ridge(u).singular_values()))


@single_thread
def rank_gradient(u: FTTField | RidgeTensor) -> Array:
    """D, for which S changes by ``ε * sum(D * B)`` under ``u.transform(expm(ε * B))``.

    Its diagonal is zero, as scaling an axis changes no rank. So is the column of a periodic axis,
    and the row and column of one with walls.
    """
    ridge = as_ridge(u)
    return field_gradient(ridge.field) * ridge.frame.volume**0.5


def field_gradient(field: FTTField) -> Array:
    """D for a field in its own coordinates."""
    if field.schmidt.norm == 0:
        return np.zeros((field.ndim, field.ndim))
    geometry = Geometry(field)
    # Singular functions whose values are roundoff are arbitrary, and S has a kink there.
    scaled = geometry.gradient([(values > 1e-14).astype(float) for values in geometry.values])
    ratios = geometry.widths / geometry.widths[:, None]
    return geometry.norm * scaled * ratios * movable(field)[:, :-1]


class SmoothCost(NamedTuple):
    """``Σ log(1 + σ²/ε²) / 2`` if `sharp`, else the paper's S rounded off at ε. The norm is 1."""

    epsilon: float
    sharp: bool = True

    def value(self, field: FTTField) -> float:
        form = field.schmidt
        squares = np.concatenate([np.zeros(0), *form.values]) ** 2 / (form.norm * self.epsilon) ** 2
        if self.sharp:
            return float(np.log1p(squares).sum() / 2)
        return float(self.epsilon * (np.sqrt(1 + squares) - 1).sum())

    def _heights(self, values: Sequence[Array]) -> list[Array]:
        return [(v**2 + self.epsilon**2) ** (1.0 if self.sharp else 0.5) for v in values]

    def gradient(self, geometry: Geometry) -> Array:
        pairs = zip(geometry.values, self._heights(geometry.values), strict=True)
        return geometry.gradient([values / heights for values, heights in pairs])

    def equations(self, geometry: Geometry, mask: Mask, damping: float) -> NormalEquations:
        floor = self.epsilon ** (2 if self.sharp else 1)
        return NormalEquations(geometry, mask, damping, self._heights(geometry.values), floor)
