"""The dense spectral baseline for advection.

On grids this small a derivative is faster as one matrix product than as a pair of FFTs, and a
linear equation admits Taylor steps of any order. Diffusion goes to `Problem.solve_dense`.
"""

import math

import numpy as np

from coordflow.problems import DenseField, Problem
from coordflow.problems.arrays import Array
from coordflow.problems.references.spectral import mesh


def derivative_matrix(length: float, n: int) -> Array:
    """The Fourier derivative on `n` points of a period."""
    waves = 2j * np.pi * np.fft.rfftfreq(n, length / n)
    return np.fft.irfft(waves[:, None] * np.fft.rfft(np.eye(n), axis=0), n, axis=0)


def advect(problem: Problem, dt: float, order: int) -> DenseField:
    """Solve on the problem's grid in equal steps of at most `dt`. Order 4 is classical RK4."""
    shape, points = problem.shape, mesh(problem.bounds, problem.shape)
    steps = math.ceil(problem.t_end / dt - 1e-9)
    moves = np.ascontiguousarray(-problem.t_end / steps * problem.model.velocity(points).T)
    matrices = [derivative_matrix(b - a, n) for (a, b), n in zip(problem.bounds, shape)]
    u = problem.function(points)
    term, following, slope = (np.empty_like(u) for _ in range(3))
    for _ in range(steps):
        term[:] = u
        for power in range(1, order + 1):
            for axis, (matrix, n) in enumerate(zip(matrices, shape)):
                out = slope if axis else following
                if axis == len(shape) - 1:
                    np.matmul(term.reshape(-1, n), matrix.T / power, out=out.reshape(-1, n))
                else:
                    blocks = (math.prod(shape[:axis]), n, -1)
                    np.matmul(matrix / power, term.reshape(blocks), out=out.reshape(blocks))
                out *= moves[axis]
                if axis:
                    following += slope
            term, following = following, term
            u += term
    return DenseField(u.reshape(shape), problem.bounds)
