"""The fixed-frame and dense baselines, at the cheapest settings found: see `benchmarks.tune`."""

from dataclasses import dataclass, field, replace

from scipy.linalg import expm

import coordflow as cf
from benchmarks.dense import advect
from coordflow.problems import DenseField, Problem, get
from coordflow.problems.arrays import Array, Bounds
from coordflow.problems.models import Linear, Transport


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
    """FixedFrameSolver on a grid along the axes of `frame`. With no `dt` it picks its steps."""

    dt: float | None
    scheme: str
    tol: float
    #: None for Cartesian coordinates.
    frame: Array | None = field(default=None, repr=False, compare=False)

    def start(self, problem: Problem) -> cf.FTTField | cf.RidgeTensor:
        problem, frame = self.on_grid(problem), self.frame
        if frame is None:
            return problem.initial(self.tol)
        values = cf.FTTField.from_function(
            lambda y: problem.function(y @ frame.T), problem.grid(), self.tol
        )
        return cf.RidgeTensor(values, frame)

    def solve(self, problem: Problem) -> cf.RidgeTensor:
        solver = cf.FixedFrameSolver(problem.pde, dt=self.dt, tol=self.tol, scheme=self.scheme)
        return solver.solve(self.start(problem), problem.t_end).final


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


def _framed(name: str, bounds: Bounds, shape: tuple[int, ...]) -> Fixed:
    """The Cartesian stepping in the problem's known frame, or half way along its linear flow."""
    problem = get(name)
    frame = problem.frame
    if frame is None:
        assert isinstance(problem.model, Transport) and isinstance(problem.model.velocity, Linear)
        frame = expm(problem.t_end / 2 * problem.model.velocity.matrix)
    return replace(FIXED[name], bounds=bounds, shape=shape, frame=frame)


#: The best fixed frames that are known. E3 has none but the Cartesian one.
#: The grids are those of a dense solver tuned in that frame, and for E7 from its closed form.
FRAMED = {
    "E4": _framed("E4", ((-6.39, 6.09), (-7.05, 5.85)), (42, 86)),
    "E5": _framed("E5", ((-9.17, 9.17), (-15.0, 15.0)), (44, 56)),
    "E6": _framed("E6", ((-5.74, 6.26), (-1.68, 1.68), (-6.26, 6.26)), (38, 22, 38)),
    "E7": _framed(
        "E7",
        ((-4.2, 3.1), (-5.6, 3.4), (-5.4, 2.5), (-4.6, 6.8), (-3.7, 2.8)),
        (20, 30, 22, 20, 18),
    ),
}
