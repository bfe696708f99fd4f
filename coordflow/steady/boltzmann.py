"""The stationary density of a flow in detailed balance, from its potential.

If the diffusion D is constant and ``D⁻¹ f`` is a gradient, the density is the exponential of its
integral. That weighs the wells exactly, also where no mass could be seen to cross between them.
"""

from __future__ import annotations

import numpy as np

from coordflow.adapt.grid.extents import Crowding
from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form
from coordflow.errors import limits
from coordflow.fields import FTTField, breaks
from coordflow.fields.grid import Grid, decompose
from coordflow.kernels.linalg import Array, length
from coordflow.ridge.frame import FEW_AXES, Frame, condition
from coordflow.steady import sizing
from coordflow.steady.problem import Problem

# The grid holds the density, and the integrals agree, to this share of tol.
_SHARE = 0.1
# The integrals are taken on these multiples of an axis's nodes, until two paths agree.
_FINER = (1.0, 2.0, 4.0, 8.0)
# The drift is read at so many points at once.
_CHUNK = 2**18


def applies(terms: Form, diffusion: Array) -> bool:
    """Whether the equation has the form, and the few axes, that this needs."""
    plain = all(len(term.directions) <= 2 for term in terms.linear)
    return (
        len(diffusion) <= FEW_AXES
        and plain
        and not terms.faces
        and terms.evenly_diffusing
        and condition(diffusion) < 1e8
    )


def _along(
    terms: Form, pull: Array, grid: Grid, order: list[int], finer: float, tol: float
) -> Array:
    """The integral of ``pull @ drift`` from the middle to every node, along the axes in this order.

    It is NaN if a turn around a periodic axis adds anything.
    """
    lines, total = [np.array([axis.middle]) for axis in grid.axes], np.zeros([1] * grid.ndim)
    for k in order:
        axis = grid.axes[k]
        rule = breaks.as_polynomial(axis)
        rule = rule.resized(finer * rule.size)
        lines[k] = rule.nodes
        points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        chunks = np.array_split(points.reshape(-1, grid.ndim), 1 + points[..., 0].size // _CHUNK)
        slopes = np.concatenate([Coefficients(terms, c).velocity() @ pull[k] for c in chunks])
        ends = rule.primitives(np.array([*axis.nodes, axis.upper, axis.middle]))
        matrix = (ends[:-1] - ends[-1]) @ rule.coefficients(np.eye(rule.size))
        slopes = np.moveaxis(slopes.reshape(points.shape[:-1]), k, -1)
        total = total + np.moveaxis(slopes @ matrix[:-1].T, -1, k)
        if axis.periodic and np.abs(slopes @ rule.weights).max() > _SHARE * tol:
            return total * np.nan
        lines[k] = axis.nodes
    return total


def potential(terms: Form, diffusion: Array, grid: Grid, tol: float) -> Array | None:
    """The density's logarithm at the nodes, with a peak of 0, if two paths and two quadratures give
    the same.
    """
    order, before, pull = list(range(grid.ndim)), None, np.linalg.inv(diffusion).astype(float)
    for finer in _FINER:
        found, order = _along(terms, pull, grid, order, finer, tol), order[::-1]
        values = np.exp(found - found.max())
        if before is not None and length(values - before) <= _SHARE * tol * length(values):
            return np.asarray(found - found.max())
        before = values
    return None


def density(problem: Problem, diffusion: Array, grid: Grid) -> FTTField | None:
    """A multiple of the density, on `grid` grown until it holds that. None if there is no
    potential, or no such grid.
    """
    level, frame = _SHARE * problem.tol, Frame.identity(grid.ndim)
    while np.prod(grid.shape) * _FINER[-1] <= limits.dense_size:
        if (found := potential(problem.terms, diffusion, grid, problem.tol)) is None:
            return None
        field = FTTField.of(decompose(grid, np.exp(found), level / 10).cores, grid)
        seen = field.profiles
        if (wider := sizing.relieved(seen, level, level / 3)) == grid:
            return field if max(max(Crowding.of(p)) for p in seen) <= level else None
        grid = problem.laid_out(wider, frame)
    return None
