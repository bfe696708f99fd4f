"""The two-dimensional race in py-pde, which has second-order finite differences.

Euler steps at their limit of stability, with a compiled right-hand side, were the fastest way:
`pde.PDE` took 2.4 times as long, adaptive Runge-Kutta steps 7 times and SciPy's 12 times.
"""

import math
from collections.abc import Callable

import numpy as np
import pde

from coordflow.problems import Problem
from coordflow.problems.arrays import Array

# The share of the longest stable step that is taken.
_SAFETY = 0.99


class _Race(pde.PDEBase):
    """``u_t = D Δu − f·∇u + 2u``, as the drift's divergence is −2."""

    def __init__(self, problem: Problem, grid: pde.CartesianGrid) -> None:
        super().__init__()
        drift, self.diffusion = problem.model.drift, problem.model.diffusion
        self.drift = drift(grid.cell_coords.reshape(-1, 2)).T.reshape(2, *grid.shape).copy()
        self.walls = {}
        for k, name in enumerate(grid.axes):
            floor = np.take(grid.cell_coords, 0, axis=k) * (np.arange(2) != k)
            # No flux: the outward slope is −f u / D.
            ratio = drift(floor)[:, k] / self.diffusion
            self.walls[f"{name}-"] = {"type": "mixed", "value": ratio, "const": 0}
            self.walls[f"{name}+"] = {"value": 0}
        self.conditions = grid.get_boundary_conditions(self.walls)

    def evolution_rate(self, state: pde.ScalarField, t: float = 0) -> pde.ScalarField:
        slopes = state.gradient(self.conditions, backend="scipy").data
        spread = self.diffusion * state.laplace(self.conditions, backend="scipy")
        return spread + (2 * state.data - np.sum(self.drift * slopes, axis=0))

    def make_evolution_rate(self, state: pde.ScalarField, backend: object) -> Callable:
        laplace = state.grid.make_operator("laplace", self.walls, backend=backend)
        gradient = state.grid.make_operator("gradient", self.walls, backend=backend)
        f, diffusion, cells = self.drift, self.diffusion, len(state.data)

        def rate(u: Array, t: float) -> Array:
            out, slopes = laplace(u), gradient(u)
            for i in range(cells):
                for j in range(cells):
                    carried = f[0, i, j] * slopes[0, i, j] + f[1, i, j] * slopes[1, i, j]
                    out[i, j] = diffusion * out[i, j] - carried + 2 * u[i, j]
            return out

        return rate


def prepared(problem: Problem, cells: int, compiled: bool) -> tuple[Array, Callable[[], Array]]:
    """The centres of the cells, and a job that gives the final values there and only steps."""
    grid = pde.CartesianGrid(problem.bounds, cells)
    points = grid.cell_coords.reshape(-1, 2)
    start = pde.ScalarField(grid, problem.function(points).reshape(grid.shape))
    equation = _Race(problem, grid)
    dt = problem.t_end / math.ceil(problem.t_end * 4 * equation.diffusion * cells**2 / _SAFETY)
    solver = pde.EulerSolver(equation, backend="numba" if compiled else "numpy", adaptive=False)
    stepper = solver.make_stepper(start, dt)
    stepper(start.copy(), 0.0, dt)

    def job() -> Array:
        state = start.copy()
        stepper(state, 0.0, problem.t_end)
        return state.data.ravel()

    return points, job
