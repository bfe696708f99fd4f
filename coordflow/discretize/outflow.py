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


def _applied(
    letters: Sequence[Letters], stage: int, cores: Cores, bases: Sequence[Basis]
) -> list[Array]:
    """The operator times the cores, ready for `tested`."""
    result = []
    for k, (axis, core, basis) in enumerate(zip(letters, cores, bases, strict=True)):
        rows = [
            (basis.probed(outer)[:, None] * functions) @ basis.values(inner)
            for (outer, inner), functions, _ in axis.groups()
        ]
        products = np.tensordot(np.concatenate(rows, axis=1), core, (2, 1))
        own = axis.core if k else axis.core[[stage % len(axis.core)]]
        whole = np.tensordot(products, own, (1, 1)).transpose(0, 1, 3, 2, 4)
        result.append(whole.reshape(3, len(core) * len(own), -1))
    return result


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
