"""The paper's runs, each with its published algorithm and settings."""

import coordflow as cf
from coordflow.problems import Problem

DT = 1e-3
TOL = 1e-6
#: The steps, of a solver or of a descent, that a tiny run takes.
TINY_STEPS = 6

#: The runs of each experiment. "frame" is the fixed frame that is known in closed form.
RUNS = {
    "E1": ("angles",),
    "E2": ("descent",),
    "E3": ("cartesian", "threshold", "per-step"),
    "E4": ("cartesian", "frame"),
    "E5": ("cartesian", "frame"),
    "E6": ("cartesian", "frame", "threshold"),
    "E7": ("cartesian", "per-step"),
}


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


def solver(
    problem: Problem, run: str, tiny: bool = False, tol: float = TOL
) -> cf.CoordinateAdaptiveSolver:
    """The solver of one run. The scheme is AB2 wherever the paper names none."""
    published = problem.published
    stepping = {"dt": DT, "tol": tol, "scheme": published.get("scheme", "ab2")}
    if run == "per-step":
        reducer = cf.GradientDescentReducer(**published["per_step_reducer"], tol=tol)
        return cf.PerStepSolver(problem.pde, reducer, **stepping)
    if run == "threshold":
        trigger, reduction = dict(published["threshold"]), dict(published["threshold_reducer"])
        # The paper names the watched rank only for E3. On E6 this choice fires when theirs does.
        trigger["watch"] = "solution" if problem.label == "E3" else "max"
        if tiny:
            trigger["rank_threshold"], reduction["max_iter"] = 1, TINY_STEPS
        reducer = cf.GradientDescentReducer(**reduction, tol=tol)
        return cf.ThresholdSolver(problem.pde, reducer, **stepping, **trigger)
    return cf.FixedFrameSolver(problem.pde, **stepping)


def start(problem: Problem, run: str, tol: float = TOL) -> cf.FTTField | cf.RidgeTensor:
    """The initial condition on 200 points an axis, in the known frame if the run uses one."""
    frame = problem.frame
    if run == "cartesian" or frame is None:
        return problem.initial(tol)
    field = cf.FTTField.from_function(lambda y: problem.function(y @ frame.T), problem.grid(), tol)
    return cf.RidgeTensor(field, frame)
