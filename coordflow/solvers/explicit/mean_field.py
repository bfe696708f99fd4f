"""The part of a right-hand side that acts on one axis at a time, and its exponential.

Each linear term is averaged over all other axes with the weight of the squared solution. The
result is a sum of one-axis matrices, so its exponential has rank one. Subtracting any operator is
exact; this one takes all of a separable equation and the stiffness of most others.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np
import scipy

from coordflow.discretize.faces import Face
from coordflow.fields import FTTField
from coordflow.fields.differential import Differential
from coordflow.fields.expressions import Node
from coordflow.kernels.cores import Cores, times_mode
from coordflow.kernels.linalg import Array
from coordflow.kernels.terms import Train
from coordflow.ridge.lazy import Lowered, Space

# On longer axes an exponential costs more than it saves, unless there is diffusion.
_LONG_AXIS = 320


def _averages(cores: Cores, shares: Sequence[Array]) -> list[Array]:
    """A coefficient along each axis, averaged over the others."""
    means = [share @ core for share, core in zip(shares, cores, strict=True)]
    rights = [np.ones(1)]
    for mean in means[:0:-1]:
        rights.append(mean @ rights[-1])
    left, result = np.ones(1), []
    for core, mean, right in zip(cores, means, reversed(rights), strict=True):
        result.append(left @ (core @ right))
        left = left @ mean
    return result


def _between_walls(part: dict[tuple[int, int], Array], k: int, space: Space) -> Array:
    """The matrix of an axis with walls, from its coefficients between derivatives."""
    axis = space.walls[k]
    first, total = axis.derivative_matrix(), np.zeros((axis.size, axis.size))
    for (outer, inner), values in part.items():
        flux = block = np.eye(axis.size)
        for count in range(outer + inner + 1):
            if count:
                inside = count % 2 == 0 and count < outer + inner
                flux, block = block, (space.second(k) if inside else first) @ block
            if count == inner:
                flux, block = values[:, None] * flux, values[:, None] * block
        total += block + axis.stopping() @ flux if outer + inner else block
    projection = space.projections.get(k)
    return total if projection is None else projection @ total @ projection


def mean_field(
    field: FTTField,
    operand: Train,
    lowered: Lowered,
    generator: Array,
    space: Space,
    outflows: Sequence[tuple[Face, Node]] = (),
) -> list[Array]:
    """One matrix an axis for the right-hand side plus the frame's motion, or none at all."""
    d, axes = field.ndim, field.grid.axes
    shares = [profile.nodes for profile in field.profiles]
    centre = np.array(
        [*(share @ axis.nodes for share, axis in zip(shares, axes, strict=True)), 1.0]
    )
    operator = lowered.differentials.get(operand) or Differential.zero(d)
    drift = operator.drift + generator
    # The coefficient between `outer` and `inner` derivatives, for each axis.
    parts: list[dict[tuple[int, int], Array]] = [defaultdict(float) for _ in axes]  # type: ignore[arg-type]
    for k, axis in enumerate(axes):
        parts[k][0, 0] = operator.potential[k] * axis.nodes + operator.potential[d] / d
        parts[k][0, 1] = drift[k] @ centre + drift[k, k] * (axis.nodes - centre[k])
        parts[k][0, 2] = np.full(axis.size, operator.diffusion[k, k])
    for piece in lowered.pieces:
        if piece.operand is operand and piece.partner is None:
            factors = np.prod([np.full(d, piece.scale), *piece.inner, *piece.outer], axis=0)
            averages = _averages(space.table(piece.weight), shares)
            if not (piece.inner or piece.outer):
                averages = [a - shares[0] @ averages[0] * (1 - 1 / d) for a in averages]
            for k in np.flatnonzero(factors).tolist():
                parts[k][len(piece.outer), len(piece.inner)] += factors[k] * averages[k]
    stiff = any(sum(orders) > 1 and np.any(v) for part in parts for orders, v in part.items())
    if not stiff and max(field.shape) > _LONG_AXIS:
        return []
    matrices = []
    for k, (axis, part) in enumerate(zip(axes, parts, strict=True)):
        if k in space.walls:
            matrices.append(_between_walls(part, k, space))
            continue
        total = np.zeros((axis.size, axis.size))
        for (outer, inner), values in part.items():
            if values.any():
                block = (
                    values[:, None] * axis.derivative_matrix(inner) if inner else np.diag(values)
                )
                total += axis.derivative_matrix(outer) @ block if outer else block
        matrices.append(total)
    for face, speed in outflows:
        taken = _averages(space.table(speed), shares)[face.k][0] * space.walls[face.k].taking(
            face.side
        )
        inside = space.projections.get(face.k)
        matrices[face.k] -= taken if inside is None else inside @ taken @ inside
    return matrices


@lru_cache(maxsize=64)
def _multiples(gaps: tuple[float, ...]) -> tuple[int, list[int]] | None:
    """The gaps as whole multiples of one small fraction, if they are."""
    fractions = [Fraction(gap).limit_denominator(200) for gap in gaps]
    unit = math.lcm(*(fraction.denominator for fraction in fractions))
    if unit > 200 or any(abs(f - gap) > 1e-13 for f, gap in zip(fractions, gaps, strict=True)):
        return None
    return unit, [int(fraction * unit) for fraction in fractions]


def _power(known: dict[int, Array], exponent: int) -> Array:
    if exponent not in known:
        part = max(
            (p for p in known if p < exponent and exponent - p in known), default=exponent // 2
        )
        known[exponent] = _power(known, part) @ _power(known, exponent - part)
    return known[exponent]


def propagators(
    matrices: Sequence[Array], step: float, gaps: Sequence[float]
) -> list[list[Array] | None]:
    """For each gap between stages, ``expm(gap * step * matrix)`` on every axis; None if it is 0."""
    multiples = _multiples(tuple(gaps))
    if multiples is None:
        return [
            [scipy.linalg.expm(gap * step * m) for m in matrices] if gap else None for gap in gaps
        ]
    powers = [{1: scipy.linalg.expm(step / multiples[0] * matrix)} for matrix in matrices]
    return [[_power(known, count) for known in powers] if count else None for count in multiples[1]]


def propagate(matrices: Sequence[Array], term: Train) -> Train:
    """Apply one matrix along each axis."""
    return Train(
        [times_mode(matrix, core) for matrix, core in zip(matrices, term.cores, strict=True)]
    )
