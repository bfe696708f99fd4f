"""The default solver against fpcross, on that package's own problems and at its own settings."""

import warnings
from functools import cache

import fpcross
import pytest

from benchmarks import accuracy
from benchmarks.default_path import at_error, problem_at_size, with_function_drift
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


@cache
def fpcross_side(name):
    problem = problem_at_size(name)
    with warnings.catch_warnings(action="ignore"):
        timing = fastest(lambda: solve_with_fpcross(problem), CAP)
        error = None if timing.stopped else error_of(timing.result, problem)
    assert timing.stopped or error <= LARGEST_ERROR
    return Side(f"fpcross {fpcross.__version__}", timing.seconds, error, timing.stopped)


@pytest.mark.parametrize(
    ("name", "as_function", "target", "bound_if_stopped"),
    [
        pytest.param("ou-3d", False, 20, 1e-5, id="ou-3d"),
        pytest.param("ou-3d", True, 20, 1e-5, id="ou-3d-function"),
        pytest.param("ou-5d", False, 20, 1e-5, id="ou-5d"),
        pytest.param("ou-5d", True, 20, 1e-5, id="ou-5d-function"),
        pytest.param("dumbbell", False, 30, 1e-4, id="dumbbell"),
    ],
)
def test_fpcross(benchmark, report, name, as_function, target, bound_if_stopped):
    problem, work, baseline = problem_at_size(name), name, fpcross_side(name)
    if as_function:
        problem, work = with_function_drift(problem), f"{name}, with the drift as a function"
    bound = bound_if_stopped if baseline.stopped else baseline.error / 20
    ours = at_error(benchmark, problem, bound)
    report(speedup("Against fpcross, at a twentieth of its error", work, ours, baseline, target))
