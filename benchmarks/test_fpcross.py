"""The default solver against fpcross, on that package's own problems and at its own settings."""

import warnings

import fpcross
import pytest

from benchmarks import accuracy
from benchmarks.default_path import at_error, problem_at_size
from benchmarks.rows import Side, speedup
from benchmarks.timing import CAP, fastest

# fpcross has an error of some 1e-3. Beyond this it has not solved the same problem.
LARGEST_ERROR = 3e-2


def solve_with_fpcross(problem):
    if problem.name == "dumbbell":
        equation = fpcross.EquationDum()
    else:
        equation = fpcross.EquationOUP(d=problem.ndim)
        equation.set_coef_rhs(-problem.model.drift.matrix)
    # At full length this changes nothing. A shortened problem keeps about the same step.
    equation.set_grid_time(max(1, round(problem.t_end / equation.h)), problem.t_end)
    equation.init()
    # Checking against the steady state is no part of the job.
    equation.with_rs = False
    solver = fpcross.FPCross(equation, with_log=False)
    solver.solve()
    return solver


def error_of(solver, problem):
    if problem.name == "dumbbell":
        return accuracy.expectation_error(problem, [*solver.eq.eta_list, *solver.eq.psi_list])
    return problem.error(solver.get)


@pytest.mark.parametrize(
    ("name", "target", "bound_if_stopped"),
    [("ou-3d", 20, 1e-5), ("ou-5d", 20, 1e-5), ("dumbbell", 30, 1e-4)],
    ids=["ou-3d", "ou-5d", "dumbbell"],
)
def test_fpcross(benchmark, report, name, target, bound_if_stopped):
    problem = problem_at_size(name)
    with warnings.catch_warnings(action="ignore"):
        timing = fastest(lambda: solve_with_fpcross(problem), CAP)
        error = None if timing.stopped else error_of(timing.result, problem)
    assert timing.stopped or error <= LARGEST_ERROR
    baseline = Side(f"fpcross {fpcross.__version__}", timing.seconds, error, timing.stopped)
    ours = at_error(benchmark, problem, bound_if_stopped if timing.stopped else error / 20)
    report(speedup("Against fpcross, at a twentieth of its error", name, ours, baseline, target))
