"""The equation on one grid, in the norm in which it is solved.

Functions are divided by the root of the product of their profiles. For independent axes in
detailed balance the operator is then symmetric, and else nearer to it, so that its projections stay
stable. This norm also looks at the barriers and the tails, on which rates and statistics depend.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy

from coordflow.fields import FTTField
from coordflow.fields.access import wrap
from coordflow.fields.axes import Axis
from coordflow.fields.grid import Grid, weigh
from coordflow.fields.resolution import Profile
from coordflow.galerkin.discrete import Discretised, places, unpadded
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, length, narrowed, unfolded
from coordflow.kernels.rounding import schmidt
from coordflow.steady.sweeps import Site

# A profile counts as no lower than this share of its peak, or the grid's ringing would be fitted.
_FLOOR = 1e-4


@lru_cache(maxsize=256)
def _gauss(count: int) -> tuple[Array, Array]:
    return scipy.special.roots_legendre(count)


def _projection(old: Axis, new: Axis) -> Array:
    """The L² projection, between values times the roots of their weights."""
    lower, upper = max(old.lower, new.lower), min(old.upper, new.upper)
    nodes, weights = _gauss(32 * ((old.size + new.size) // 32 + 2))
    points = (lower + upper + nodes * (upper - lower)) / 2
    one, two = (axis.interpolation_matrix(points) / np.sqrt(axis.weights) for axis in (old, new))
    return two.T * (weights * max(upper - lower, 0.0) / 2) @ one


def projected(cores: Sequence[Array], old: Grid, new: Grid) -> Cores:
    """Weighted cores on another grid."""
    triples = zip(cores, old.axes, new.axes, strict=True)
    return [c if a == b else train.times_mode(_projection(a, b), c) for c, a, b in triples]


def profiles(block: Cores, grid: Grid) -> list[Profile]:
    """How a block's functions, taken together, are spread along each axis."""
    cores = train.orthogonalize_left([np.eye(len(block[0]))[None], *block])[0]
    form = schmidt(cores)
    return [Profile(axis, form.centre(k + 1)) for k, axis in enumerate(grid.axes)]


def field_of(block: Cores, grid: Grid, weights: Array) -> FTTField:
    """A combination of a block's functions."""
    return wrap(weigh([train.times_left(weights[None], block[0]), *block[1:]], grid, -0.5), grid)


class System:
    """An `operator` with any further `source`, weighed by the profiles of a `block`."""

    def __init__(self, operator: Discretised, source: Cores | None, block: Cores) -> None:
        d, bases = len(block), operator.bases
        self.grid = Grid.of([basis.axis for basis in bases])
        self.axes = [operator.axes[k] for k in places(d)]
        if source is None and operator.source is not None:
            source = unpadded(operator.source, d)
        self.source = source
        #: For each axis, the maps into the solver's coordinates and back, and onto its functions.
        self._into, self._back, self._inside = [], [], []
        for basis, profile in zip(bases, profiles(block, self.grid), strict=True):
            density = np.sqrt(profile.nodes / basis.axis.weights)
            scales = np.sqrt(density / (density.max() or 1.0) + _FLOOR)
            # With unit norm for the profile itself, no size grows with the dimension.
            scales *= length(np.sqrt(profile.nodes) / scales) or 1.0
            inside, projector = np.eye(basis.size), basis.inside
            if projector is not None:
                values, vectors = np.linalg.eigh(projector)
                inside = vectors[:, values > 0.5]
            factor = np.linalg.qr(inside / scales[:, None], mode="r")
            self._into.append(factor @ inside.T)
            self._back.append(inside @ np.linalg.inv(factor))
            self._inside.append(inside)

    def into(self, cores: Sequence[Array]) -> Cores:
        return [*map(train.times_mode, self._into, cores)]

    def back(self, cores: Sequence[Array]) -> Cores:
        return [*map(train.times_mode, self._back, cores)]

    def sites(self) -> list[Site]:
        if self.source is None:
            pushes = [np.zeros((1, len(into), 1)) for into in self._into]
        else:
            pushes = schmidt(self.into(self.source)).right
        parts = zip(self.axes, self._into, self._back, pushes, strict=True)
        return [Site(into @ a.matrices @ back, a.core, push) for a, into, back, push in parts]

    def residual(self, cores: Cores) -> float:
        """The norm of a function's slope over its own."""
        size = train.norm(cores)
        cores, carry = schmidt(train.scale(cores, 1 / size)).right, np.ones((1, 2))
        source = self.source or [np.zeros((1, n, 1)) for n in self.grid.shape]
        source = train.scale(source, 1 / size)
        for core, axis, push, inside in zip(cores, self.axes, source, self._inside, strict=True):
            own = carry[:, : -len(push)].reshape(len(carry), len(axis.core), -1)
            acted = np.tensordot(np.tensordot(own, core, 1), axis.core, (1, 0))
            image = np.tensordot(acted, inside.T @ axis.matrices, ((1, 3), (2, 0)))
            image = image.transpose(0, 3, 2, 1).reshape(len(carry), inside.shape[1], -1)
            pushed = train.times_left(carry[:, -len(push) :], train.times_mode(inside.T, push))
            carry = narrowed(unfolded(np.concatenate([image, pushed], axis=2), 2)).T
        return length(carry.sum(axis=1))
