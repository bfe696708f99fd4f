"""The equation on one grid, in the norm in which it is solved.

Functions are divided by the root of the product of their profiles. For independent axes in
detailed balance the operator is then symmetric, and else nearer to it, so that its projections stay
stable. This norm also looks at the barriers and the tails, on which rates and statistics depend.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np
import scipy

from coordflow.discretize.weak import Discretised
from coordflow.fields import FTTField
from coordflow.fields.axes import Axis
from coordflow.fields.grid import Grid, weigh
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.resolution import Profile
from coordflow.integrate.environment import Site, sources_of
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, length, narrowed, unfolded
from coordflow.kernels.rounding import Schmidt, schmidt
from coordflow.steady import sponge

# A profile counts as no lower than this share of its peak, or the grid's ringing would be fitted.
_FLOOR = 1e-4
# In the norm, a function of one axis may grow at this share of the usual rate.
_GROWTH = 0.3


@lru_cache(maxsize=256)
def _gauss(count: int) -> tuple[Array, Array]:
    return scipy.special.roots_legendre(count)


def _projection(old: Axis, new: Axis) -> Array:
    """The L² projection, between values times the roots of their weights."""
    if any(isinstance(axis, PolynomialAxis) and not axis.plain for axis in (old, new)):
        return np.sqrt(new.metric)[:, None] * new.transfer_from(old) / np.sqrt(old.metric)
    lower, upper = max(old.lower, new.lower), min(old.upper, new.upper)
    nodes, weights = _gauss(32 * ((old.size + new.size) // 32 + 2))
    points = (lower + upper + nodes * (upper - lower)) / 2
    one, two = (axis.interpolation_matrix(points) / np.sqrt(axis.weights) for axis in (old, new))
    return two.T * (weights * max(upper - lower, 0.0) / 2) @ one


def projected(cores: Sequence[Array], old: Grid, new: Grid) -> Cores:
    """Weighted cores on another grid."""
    triples = zip(cores, old.axes, new.axes, strict=True)
    return [c if a == b else train.times_mode(_projection(a, b), c) for c, a, b in triples]


def _unit_form(block: Cores) -> Schmidt:
    return schmidt(train.orthogonalize_left([np.eye(len(block[0]))[None], *block])[0])


def _taming(matrix: Array, growth: float) -> Array:
    """The factor of a norm in which nothing outgrows the matrix's top mode by more than `growth`.

    To the plain squared norm it adds all that a function will gain by growing faster than that.
    """
    unit, (upper, turn) = np.eye(len(matrix)), scipy.linalg.schur(matrix)
    upper = upper - (upper.diagonal().max() + growth) * unit
    values, vectors = np.linalg.eigh(upper + upper.T)
    if values[-1] <= 0:
        return unit
    excess = (vectors * values.clip(0)) @ vectors.T
    gain, scale, _ = scipy.linalg.lapack.dtrsyl(upper, upper, -2 * excess, trana="T")
    values, vectors = np.linalg.eigh((gain + gain.T) / 2 / scale)
    vectors = turn @ vectors
    return (vectors * np.sqrt(1 + values.clip(0))) @ vectors.T


def profiles(block: Cores, grid: Grid) -> list[Profile]:
    """How a block's functions, taken together, are spread along each axis."""
    form = _unit_form(block)
    return [Profile(axis, form.centre(k + 1)) for k, axis in enumerate(grid.axes)]


def field_of(block: Cores, grid: Grid, weights: Array) -> FTTField:
    """A combination of a block's functions."""
    return FTTField.of(
        weigh([train.times_left(weights[None], block[0]), *block[1:]], grid, -0.5), grid
    )


class System:
    """An `operator` with any further `source`, weighed by the profiles of a `block`."""

    def __init__(
        self,
        operator: Discretised,
        source: Cores | None,
        block: Cores,
        weighed: bool,
        rate: float | None,
    ) -> None:
        self.bases = bases = operator.bases
        self.grid = Grid.of([basis.axis for basis in bases])
        self.axes, self.source = operator.axes[0], source or operator.source
        #: For each axis, the maps into the solver's coordinates and back, and onto its functions.
        self.intos, self.backs, self._inside = [], [], []
        for basis, profile in zip(bases, profiles(block, self.grid), strict=True):
            scales = np.sqrt(profile.sizes * weighed + _FLOOR)
            # With unit norm for the profile itself, no size grows with the dimension.
            scales *= length(np.sqrt(profile.nodes) / scales) or 1.0
            inside = np.eye(basis.size) if basis.space is None else basis.space
            factor: Any = np.linalg.qr(inside / scales[:, None], mode="r")
            self.intos.append(factor @ inside.T)
            self.backs.append(inside @ np.linalg.inv(factor))
            self._inside.append(inside)
        for k, field in enumerate(self.mean_fields(block) if rate else ()):
            factor = _taming(field, _GROWTH * (rate or 0.0))
            self.intos[k] = factor @ self.intos[k]
            self.backs[k] = self.backs[k] @ np.linalg.inv(factor)

    def mean_fields(self, block: Cores) -> list[Array]:
        """The operator on each axis, averaged over the others as if they were independent."""
        form, means = _unit_form(self.into(block)), []
        for k, (axis, into, back) in enumerate(zip(self.axes, self.intos, self.backs, strict=True)):
            root = narrowed(unfolded(form.centre(k + 1), 1)) / (form.norm or 1.0)
            own = np.tensordot(axis.matrices @ (back @ root), into.T @ root, 2)
            means.append(own @ axis.core)
        lefts = accumulate(means, np.matmul, initial=np.ones(1))
        rights = [*accumulate(means[:0:-1], lambda v, m: m @ v, initial=np.ones(1))][::-1]
        parts = zip(self.axes, self.intos, self.backs, lefts, rights)
        return [i @ np.tensordot(u @ (a.core @ v), a.matrices, 1) @ b for a, i, b, u, v in parts]

    def into(self, cores: Sequence[Array]) -> Cores:
        return [*map(train.times_mode, self.intos, cores)]

    def back(self, cores: Sequence[Array]) -> Cores:
        return [*map(train.times_mode, self.backs, cores)]

    def sites(self, losses: Sequence[Array] = ()) -> list[Site]:
        """The axes for a sweep, each with any rates of loss at its nodes."""
        d, result = len(self.axes), []
        sources = sources_of(self.into(self.source)) if self.source else [None] * d
        for k, (axis, into, back) in enumerate(zip(self.axes, self.intos, self.backs, strict=True)):
            factors, core = into @ axis.matrices @ back, axis.core
            if losses:
                factors, core = sponge.added(
                    factors, core, into * losses[k] @ back, k == 0, k == d - 1
                )
            result.append(Site(k, factors[None], core[None], None, sources[k]))
        return result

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
