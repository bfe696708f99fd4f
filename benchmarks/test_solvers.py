"""The default solver against a fixed frame and a dense grid."""

import warnings

import pytest

import coordflow as cf
from benchmarks import accuracy
from benchmarks.default_path import at_error, loosest_tolerance, problem_at_size
from benchmarks.rows import Row, Side, speedup
from benchmarks.setups import DENSE, ERRORS, FIXED
from benchmarks.timing import CAP, fastest, sized

# A tuned baseline sits right at its bound, and only at the final time, which a tiny run omits.
SLACK = sized(10, 1.25, 1.25)


def tuned(name, setup, problem, bound):
    """Time a tuned baseline. Its box is as tight as the error allows, which the guards dislike."""
    with warnings.catch_warnings(action="ignore", category=cf.AccuracyWarning):
        timing = fastest(lambda: setup.solve(problem), CAP)
        error = None if timing.stopped else accuracy.error(problem, timing.result)
    assert timing.stopped or error <= SLACK * bound, "too coarse: run benchmarks.tune"
    return Side(name, timing.seconds, error, timing.stopped, repr(setup))


@pytest.mark.parametrize("name", FIXED)
def test_fixed_frame(benchmark, report, name):
    problem, target = problem_at_size(name), {"E6": 3, "E7": 30}.get(name, 1)
    baseline = tuned("FixedFrameSolver", FIXED[name], problem, ERRORS[name])
    ours = at_error(benchmark, problem, ERRORS[name])
    report(speedup("Against a tuned fixed frame", name, ours, baseline, target))


@pytest.mark.parametrize("name", DENSE)
def test_dense(benchmark, report, name):
    problem = problem_at_size(name)
    baseline = tuned("dense spectral", DENSE[name], problem, ERRORS[name])
    ours = at_error(benchmark, problem, ERRORS[name])
    target = 10 if problem.ndim > 2 else None
    report(speedup("Against a tuned dense solver", name, ours, baseline, target))


def test_no_frame_helps(benchmark, report):
    """Both sides get the same grid and choose their own steps: this is the price of adapting."""
    problem, bound = problem_at_size("nonlinear-chain", d=3), 1e-5

    def fixed(tol):
        solver = cf.FixedFrameSolver(problem.pde, tol=tol)
        return solver.solve(problem.initial(tol), problem.t_end).final

    tol = loosest_tolerance(problem.name, bound, lambda tol: accuracy.error(problem, fixed(tol)))
    timing = fastest(lambda: fixed(tol))
    error = accuracy.error(problem, timing.result)
    baseline = Side("FixedFrameSolver", timing.seconds, error, settings=f"tol = {tol:g}")
    ours = at_error(benchmark, problem, bound)
    cost = ours.seconds / baseline.seconds
    section = "Where no frame helps"
    report(Row(section, "nonlinear-chain, d = 3", ours, baseline, cost, "× the time", 1.5, "≤"))
