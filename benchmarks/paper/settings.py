"""The paper's runs, each with its published algorithm and settings."""

from typing import Any, NamedTuple

import coordflow as cf
from coordflow.problems import Problem

#: The only truncation that the paper names.
TOL = 1e-6
#: The steps, of a solver or of a descent, that a tiny run takes.
TINY_STEPS = 6


class Run(NamedTuple):
    """One row of the results."""

    experiment: str
    #: One of `KINDS`.
    kind: str
    dt: float = 1e-3
    tol: float = TOL
    scheme: str = "ab2"
    #: Whether `tol` is absolute, in the norm of the start.
    absolute: bool = False
    #: Whether the descent follows the gradient of the start scaled to a norm of 1.
    unit_norm: bool = False

    @property
    def name(self) -> str:
        """A file name that tells all the settings apart."""
        flags = "-absolute" * self.absolute + "-unit-norm" * self.unit_norm
        return f"{self.experiment}-{self.kind}-{self.scheme}-{self.dt:g}-{self.tol:g}{flags}"


KINDS = {
    "angles": "rotations",
    "descent": "Algorithm 1",
    "cartesian": "Cartesian",
    "frame": "known frame",
    "threshold": "Algorithm 3",
    "per-step": "Algorithm 4",
    "default": "``cf.solve``",
    "plain": "Cartesian, plain NumPy",
}


def _runs(experiment: str, kinds: str, **chosen: Any) -> list[Run]:
    return [Run(experiment, kind, **chosen) for kind in kinds.split()]


#: What the paper states is as it states it. docs/paper.rst gives the reasons for the rest.
RUNS = [
    Run("E1", "angles"),
    Run("E2", "descent"),
    *_runs("E3", "cartesian threshold per-step", dt=3e-2, scheme="ab3"),
    *_runs("E4", "cartesian frame", scheme="ab3"),
    *_runs("E5", "cartesian frame", tol=1e-7),
    *_runs("E6", "cartesian frame threshold"),
    *_runs("E7", "cartesian per-step", tol=1e-5),
    *(Run(experiment, "default") for experiment in ("E3", "E4", "E5", "E6", "E7")),
]
#: Runs that change one thing, to show what it decides.
TRIALS = [
    *(Run("E3", "threshold", dt=dt, scheme="ab3") for dt in (1e-3, 1e-2)),
    Run("E4", "plain", scheme="ab3"),
    *_runs("E4", "cartesian frame", scheme="ab3", absolute=True),
    *_runs("E5", "cartesian frame"),
    Run("E7", "per-step", tol=1e-5, unit_norm=True),
]
EXPERIMENTS = list(dict.fromkeys(run.experiment for run in RUNS))


def descent(
    problem: Problem, max_iter: int | None = None, tol: float = TOL
) -> cf.GradientDescentReducer:
    """Algorithm 1 as it is applied to E2."""
    published = problem.published
    return cf.GradientDescentReducer(
        step=published["step"],
        # The published descent has no stopping test. Only a steeply rising cost would end this one.
        eta=-1.0,
        max_iter=max_iter or published["max_iter"],
        scheme=published["scheme"],
        tol=tol,
    )


def solver(problem: Problem, run: Run, norm: float, tiny: bool) -> cf.CoordinateAdaptiveSolver:
    """The solver of one run, whose start has this `norm`."""
    if run.kind == "default":
        return cf.PerStepSolver(problem.pde)
    published, tol = problem.published, run.tol / norm if run.absolute else run.tol
    stepping = {"dt": run.dt, "tol": tol, "scheme": run.scheme}
    if run.kind == "per-step":
        # The gradient is proportional to the function, so a longer step does what scaling would.
        reduction = dict(published["per_step_reducer"])
        reduction["step"] /= norm if run.unit_norm else 1
        reducer = cf.GradientDescentReducer(**reduction, tol=tol)
        return cf.PerStepSolver(problem.pde, reducer, **stepping)
    if run.kind == "threshold":
        trigger, reduction = dict(published["threshold"]), dict(published["threshold_reducer"])
        # The paper names the watched rank only for E3. On E6 this choice fires when theirs does.
        trigger["watch"] = "solution" if problem.label == "E3" else "max"
        if tiny:
            trigger["rank_threshold"], reduction["max_iter"] = 1, TINY_STEPS
        reducer = cf.GradientDescentReducer(**reduction, tol=tol)
        return cf.ThresholdSolver(problem.pde, reducer, **stepping, **trigger)
    return cf.FixedFrameSolver(problem.pde, **stepping)


def start(problem: Problem, run: Run) -> cf.FTTField | cf.RidgeTensor:
    """The initial condition on 200 points an axis, in the known frame if the run uses one."""
    frame = problem.frame
    if run.kind in ("cartesian", "default") or frame is None:
        return problem.initial(run.tol)
    function, grid = problem.function, problem.grid()
    return cf.RidgeTensor(
        cf.FTTField.from_function(lambda y: function(y @ frame.T), grid, run.tol), frame
    )
