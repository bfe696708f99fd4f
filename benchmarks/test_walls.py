"""Walls, stationary densities and rates of escape."""

import numpy as np
import pde
import pytest

import coordflow as cf
from benchmarks import pypde, race, race_paths
from benchmarks.deadline import deadline
from benchmarks.default_path import loosest_tolerance
from benchmarks.everyday.walled.elements import interpolated
from benchmarks.rows import Row, Side, speedup
from benchmarks.timing import CAP, SIZE, fastest, own, sized
from coordflow.problems import get

WALLS, STATIONARY = "Walls", "Stationary densities and rates of escape"
# A run of ours that outlasts these seconds fails its benchmark.
PATIENCE = 300
#: The dimension, the error and the seconds.
RACES = sized([(2, 1e-3, 20)], [(3, 1e-5, 2)], [(3, 1e-5, 2), (10, 1e-3, 30)])
CHAINS = sized([(4, 1e-3, 20)], [(32, 1e-4, 10)], [(32, 1e-4, 10), (100, 1e-4, 60)])
PATHS = sized(20_000, 200_000, 1_000_000)
#: The error, and the cells an axis with which py-pde just reaches it.
PY_PDE_ERROR, CELLS = sized((1e-2, 24), (1e-4, 234), (1e-4, 234))


def each(demands):
    return pytest.mark.parametrize(
        ("d", "bound", "seconds"), demands, ids=[f"{d}d" for d, *_ in demands]
    )


def at_error(benchmark, name, job, error_of, bound):
    """Time `job` at the loosest tolerance that reaches the error. Returns its result too."""

    def trial(tol):
        with deadline(PATIENCE):
            return error_of(job(tol))

    tol = loosest_tolerance(name, bound, trial)
    timing = own(benchmark, lambda: job(tol))
    error = float(error_of(timing.result))
    assert error <= bound
    return Side("coordflow", timing.seconds, error, settings=f"tol = {tol:g}"), timing.result


def solver_of(problem):
    return lambda tol: cf.solve(problem.pde, problem.initial(tol), problem.t_end, tol)


def resting(problem):
    return lambda tol: cf.stationary(problem.pde, problem.initial(tol), tol=tol)


@each(RACES)
def test_race(benchmark, report, d, bound, seconds):
    problem, work = get("race", d=d), f"race, d = {d}"
    listed = np.array(list(problem.figures.values()))
    ours, solution = at_error(
        benchmark, work, solver_of(problem), lambda s: abs(race.shares(s) - listed).max(), bound
    )

    race_paths.shares(problem, 1)
    timing = fastest(lambda: race_paths.shares(problem, PATHS, seed=1))
    found, errors = timing.result
    assert (abs(found - race.shares(solution)) <= 4 * errors + bound).all()
    report(Row(WALLS, work, ours, None, ours.seconds, "s", seconds, "≤"))
    if bound >= race_paths.BIAS:
        needed = timing.seconds * (errors.max() / bound) ** 2
        rival = Side("sample paths, extrapolated", needed, bound, settings=f"{PATHS} paths timed")
        report(speedup(WALLS, work, ours, rival, None))


def test_py_pde(benchmark, report):
    problem = get("race", d=2)
    exact = race.dense(problem, 1e-6)
    points, job = pypde.prepared(problem, CELLS, compiled=SIZE != "tiny")
    wanted = interpolated(exact.mesh, exact.values, [np.unique(x) for x in points.T]).ravel()

    def error_of(values):
        return float(abs(values - wanted).max() / wanted.max())

    timing = fastest(job, CAP)
    error = None if timing.stopped else error_of(timing.result)
    # More cells than it needs would flatter us.
    assert timing.stopped or 0.9 * PY_PDE_ERROR <= error <= PY_PDE_ERROR
    name, settings = f"py-pde {pde.__version__}", f"{CELLS} cells an axis"
    ours, _ = at_error(
        benchmark, "race", solver_of(problem), lambda s: error_of(s.final(points)), PY_PDE_ERROR
    )
    rival = Side(name, timing.seconds, error, timing.stopped, settings)
    report(speedup(WALLS, "race, d = 2", ours, rival, 10))


@each(CHAINS)
def test_stationary_moments(benchmark, report, d, bound, seconds):
    problem, m, work = get("well-chain", d=d), d // 2, f"well-chain, d = {d}, moments"
    listed = [problem.stationary[key] for key in (f"E[x{m}^2]", f"E[x{m} x{m + 1}]")]

    def error_of(rest):
        mean = rest.mean()
        products = (rest.covariance() + np.outer(mean, mean))[m - 1, m - 1 : m + 1]
        return max(abs(mean).max(), abs(products - listed).max())

    ours, _ = at_error(benchmark, work, resting(problem), error_of, bound)
    report(Row(STATIONARY, work, ours, None, ours.seconds, "s", seconds, "≤"))


def test_rare_region(benchmark, report):
    d = sized(2, 8, 32)
    problem, region = get("well-chain", d=d), f"x{d // 2} > 2"
    exact, work = problem.stationary[f"P({region})"], f"well-chain, d = {d}, P({region})"
    ours, _ = at_error(
        benchmark,
        work,
        lambda tol: resting(problem)(tol).probability(region),
        lambda found: abs(found / exact - 1),
        1e-2,
    )
    report(Row(STATIONARY, work, ours, None, 100 * ours.error, "%", 1, "≤"))


def test_small_rate(benchmark, report):
    problem, work = get("kramers-escape", diffusion=0.03), "kramers-escape, D = 0.03, slowest rate"
    ours, _ = at_error(
        benchmark,
        work,
        lambda tol: cf.decay_rates(problem.pde, problem.initial(), count=1, tol=tol),
        lambda rates: abs(rates[0] / problem.figures["rates"][0] - 1),
        1e-3,
    )
    report(Row(STATIONARY, work, ours, None, 100 * ours.error, "%", 0.1, "≤"))
