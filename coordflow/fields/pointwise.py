"""Products, powers and functions of fields, rounded without forming the product of ranks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from coordflow.errors import judged, warn_accuracy
from coordflow.fields.grid import Grid, combine, decompose
from coordflow.fields.resolution import draw_nodes, unit_schmidt
from coordflow.fields.tabulate import is_exhaustive
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.cross import cross
from coordflow.kernels.linalg import Array, Indices
from coordflow.kernels.rounding import round_cores
from coordflow.kernels.terms import Applied, Train, diagonal

#: The accuracy of operators such as ``*``, which cannot be told one.
ARITHMETIC_TOL = 1e-12


def multiply(grid: Grid, first: Cores, second: Cores, tol: float, **options: Any) -> Cores:
    """The product, entry by entry."""
    return combine(grid, [(1.0, Applied(diagonal(first), Train(second)))], tol, **options).cores


def integer_power(grid: Grid, cores: Cores, exponent: int, tol: float, **options: Any) -> Cores:
    """A non-negative power, by repeated squaring."""
    if exponent <= 1:
        return cores if exponent else train.constant(1.0, grid.shape)
    half = integer_power(grid, cores, exponent // 2, tol, **options)
    square = multiply(grid, half, half, tol, **options)
    return multiply(grid, square, cores, tol, **options) if exponent % 2 else square


def apply(grid: Grid, function: Callable[..., Any], operands: Sequence[Cores], tol: float) -> Cores:
    """``function(*values)`` at every node, by cross approximation above two dimensions."""

    def mapped(values: Sequence[Array]) -> Array:
        with np.errstate(all="ignore"):
            result = np.asarray(function(*(v.copy() for v in values)))
        if result.dtype.kind == "c":
            raise TypeError("the function returns complex values, and coordflow is real only")
        if result.shape != values[0].shape:
            raise ValueError(f"the function must keep the shape {values[0].shape} of its argument")
        if not np.isfinite(result).all():
            where = ", ".join(f"{v[~np.isfinite(result)][0]:.6g}" for v in values)
            raise ValueError(f"the function of the field is not finite where the field is {where}")
        return result.astype(np.float64)

    if is_exhaustive(grid):
        return decompose(grid, mapped([train.to_dense(cores) for cores in operands]), tol).cores

    def sample(points: Array | Indices) -> Array:
        chunks = np.array_split(points.astype(np.intp), 1 + len(points) // 2048)
        values = [np.concatenate([train.entries(c, chunk) for chunk in chunks]) for c in operands]
        return mapped(values)

    # Far from its peaks a field is noise, which gives a search nothing to climb.
    seen = np.concatenate([draw_nodes(unit_schmidt(c, grid), 128, 0.7)[0] for c in operands])
    truth, anchors = sample(seen)[:, 0], seen[:: len(seen) // 8]
    for _ in range(5):
        result = cross(sample, [np.arange(float(n)) for n in grid.shape], tol, anchors=anchors)
        misfit = np.abs(train.entries(result.components[0], seen)[:, 0] - truth)
        misfit /= max(np.abs(truth).max(), 1e-300)
        missed = seen[misfit > max(1000 * tol, 1e-9)]
        if not len(missed) or not result.converged:
            break
        anchors = np.concatenate([anchors, missed[:32]])
    if (error := max(result.error, misfit.max() / 100)) > max(10 * tol, 1e-10):
        message = (
            f"a function of a field reached an error of {error:.1e}, not {tol:.1e}. "
            "It may not be smooth over the field's values: loosen tol."
        )
        warn_accuracy(judged(message, error, tol))
    return round_cores(result.components[0], tol).cores
