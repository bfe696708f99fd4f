"""The mass that leaves through the walls."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from coordflow.discretize.basis import Basis
from coordflow.discretize.leaks import integral, tested, total
from coordflow.discretize.operator import Letters
from coordflow.discretize.weak import Discretised
from coordflow.fields.grid import weigh
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array
from coordflow.kernels.rounding import round_cores

_EXACT = 1e-14


def _rows(letters: Sequence[Letters], stage: int, bases: Sequence[Basis]) -> list[Array]:
    """For each axis, its three probes times the operator: ``(3, R, n, R')``."""
    result = []
    for k, (axis, basis) in enumerate(zip(letters, bases, strict=True)):
        rows = [
            (basis.probed(outer)[:, None] * functions) @ basis.values(inner)
            for (outer, inner), functions, _ in axis.groups()
        ]
        own = axis.core if k else axis.core[[stage % len(axis.core)]]
        result.append(np.concatenate(rows, axis=1).swapaxes(1, 2)[:, None] @ own)
    return result


def _applied(
    letters: Sequence[Letters], stage: int, cores: Cores, bases: Sequence[Basis]
) -> list[Array]:
    """The operator times the cores, ready for `tested`."""
    pairs = zip(_rows(letters, stage, bases), cores, strict=True)
    products = (np.tensordot(rows, core, (2, 1)).swapaxes(2, 3) for rows, core in pairs)
    return [each.reshape(3, each.shape[1] * each.shape[2], -1) for each in products]


def functional(equation: Discretised, weights: Array) -> Cores:
    """The dual cores of the `rates` of a homogeneous equation without `outflows`, summed with
    ``(stages, d, 2)`` weights. Their first bond counts the stages.
    """
    bases, trains, still = equation.bases, [], len(equation.stages) == 1
    for stage, own in enumerate(
        [weights] if still else np.eye(len(weights))[..., None, None] * weights
    ):
        rows = _rows([axis.letters for axis in equation.axes[stage]], stage, bases)
        for k, side in np.argwhere(own.any(axis=0) & np.array([b.held for b in bases])).tolist():
            cores = (each[(1 + side) * (j == k)] for j, each in enumerate(rows))
            trains.append([own[None, :, k, side, None], *cores])
        for (k, side), letters in equation.faces.counted:
            cores = (each[0] + each[1:].mean(axis=0) for each in _rows(letters, stage, bases))
            trains.append([-own[None, :, k, side, None], *cores])
    head, first, *rest = round_cores(train.add(trains), _EXACT).cores
    return [train.times_left(head[0], first), *rest]


def rates(equation: Discretised, stage: int, cores: Cores) -> Array:
    """``(d, 2)``: how fast the mass of weighted cores leaves through each face.

    At a wall that holds the solution at zero, this is what the equation would add there. So it
    balances the change of the mass exactly, and is more accurate than the slope at the wall.
    """
    bases, stage = equation.bases, stage % len(equation.stages)
    result = tested(_applied([axis.letters for axis in equation.axes[stage]], stage, cores, bases))
    if (source := equation.fine_source) is not None:
        head, first, *rest = source
        pairs = zip([train.times_left(head[:, stage], first), *rest], bases, strict=True)
        result += tested([np.tensordot(b.probed(0), core, (1, 1)) for core, b in pairs])
    if (terms := equation.nonlinear) is not None:
        values = terms.unheld(train.to_dense(weigh(cores, terms.grid, -0.5))[None], stage)[0]
        for k, side in np.argwhere([basis.held for basis in bases]).tolist():
            part = values
            for j, basis in enumerate(bases):
                part = np.tensordot(basis.probes[(1 + side) * (j == k)] * basis.roots, part, 1)
            result[k, side] += part
    for face, letters in equation.outflows:
        result[face.k, face.side] -= integral(_applied(letters, stage, cores, bases))
    for place, letters in equation.faces.counted:
        result[place] -= total(_applied(letters, stage, cores, bases))
    return result + equation.faces.given[stage]
