"""The fixed-frame and dense baselines, at the cheapest settings found: see `benchmarks.tune`."""

from dataclasses import dataclass, replace

import coordflow as cf
from benchmarks.dense import advect
from coordflow.problems import DenseField, Problem
from coordflow.problems.arrays import Bounds


@dataclass(frozen=True)
class Setup:
    """A grid and a way to step on it."""

    bounds: Bounds
    shape: tuple[int, ...]

    def on_grid(self, problem: Problem) -> Problem:
        return replace(problem, bounds=self.bounds, shape=self.shape)


@dataclass(frozen=True)
class Dense(Setup):
    """Taylor steps of this `order` for advection, or with no order the exponential RK4 scheme."""

    dt: float
    order: int | None = None

    def solve(self, problem: Problem) -> DenseField:
        if self.order is None:
            return self.on_grid(problem).solve_dense(self.dt)
        return advect(self.on_grid(problem), self.dt, self.order)


@dataclass(frozen=True)
class Fixed(Setup):
    """FixedFrameSolver in Cartesian coordinates. With no `dt` it picks its own steps."""

    dt: float | None
    scheme: str
    tol: float

    def solve(self, problem: Problem) -> cf.RidgeTensor:
        solver = cf.FixedFrameSolver(problem.pde, dt=self.dt, tol=self.tol, scheme=self.scheme)
        return solver.solve(self.on_grid(problem).initial(self.tol), problem.t_end).final


#: The error that both sides of a comparison with these baselines have to reach.
ERRORS = {"E3": 1e-5, "E4": 1e-5, "E5": 1e-5, "E6": 1e-5, "E7": 1e-3, "dumbbell": 1e-4}

DENSE = {
    "E3": Dense(((-2.45, 7.0), (-3.8, 6.55)), (42, 46), 1.4, 12),
    "E4": Dense(((-6.62, 5.26), (-6.62, 6.0)), (64, 68), 0.286, 16),
    "E5": Dense(((-15.0, 15.0), (-11.25, 10.72)), (64, 50), 0.13),
    "E6": Dense(((-4.03, 4.03), (-5.5, 5.5), (-4.77, 5.13)), (40, 48, 46), 0.324, 16),
    "dumbbell": Dense(((-11.8, 11.8), (-6, 6), (-5.4, 5.4)), (80, 36, 27), 0.029),
}

FIXED = {
    "E3": Fixed(((-2.45, 7.0), (-3.8, 6.55)), (40, 48), 0.971, "lawson5", 3.4e-6),
    "E4": Fixed(((-6.62, 5.26), (-6.62, 6.0)), (68, 66), 0.41, "lawson5", 3.3e-6),
    "E5": Fixed(((-15.0, 15.0), (-11.25, 10.72)), (56, 46), 0.166, "lawson5", 3.1e-7),
    "E6": Fixed(((-4.03, 4.03), (-5.5, 5.5), (-4.77, 5.13)), (42, 50, 48), 0.1, "lawson5", 2e-6),
    "E7": Fixed(
        ((-5.5, 4), (-4.8, 4.5), (-5, 2.5), (-5.5, 6.2), (-4.7, 2)),
        (24, 36, 28, 22, 20),
        0.04,
        "lawson4",
        2.5e-4,
    ),
}
