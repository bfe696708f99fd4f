"""The paper's step truncation for 2D advection on full matrices, without the library's solvers."""

from collections.abc import Iterator

import numpy as np

from benchmarks.dense import derivative_matrix
from coordflow.problems import DenseField, Problem
from coordflow.problems.arrays import Array
from coordflow.problems.references.spectral import mesh

# Adams-Bashforth weights, newest slope first. The first two steps are of a lower order.
_WEIGHTS = ([1], [3 / 2, -1 / 2], [23 / 12, -16 / 12, 5 / 12])


def _truncated(matrix: Array, tol: float) -> tuple[Array, int]:
    left, values, right = np.linalg.svd(matrix)
    tails = np.sqrt(np.cumsum(values[::-1] ** 2))[::-1]
    rank = int((tails > tol * tails[0]).sum())
    return left[:, :rank] * values[:rank] @ right[:rank], rank


def advect(
    problem: Problem, dt: float, tol: float, times: Array
) -> Iterator[tuple[DenseField, int]]:
    """The solution and its rank at `times`, by AB3 with a relative truncation after each step."""
    shape, points = problem.shape, mesh(problem.bounds, problem.shape)
    across, along = (derivative_matrix(b - a, n) for (a, b), n in zip(problem.bounds, shape))
    first, second = problem.model.velocity(points).T.reshape(2, *shape)
    u, rank = _truncated(problem.function(points).reshape(shape), tol)
    slopes: list[Array] = []
    for steps in np.diff(np.round(times / dt), prepend=0).astype(int):
        for _ in range(steps):
            slopes = [-first * (across @ u) - second * (u @ along.T), *slopes[:2]]
            u, rank = _truncated(u + dt * np.tensordot(_WEIGHTS[len(slopes) - 1], slopes, 1), tol)
        yield DenseField(u, problem.bounds), rank
