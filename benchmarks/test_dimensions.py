"""Time and memory in many dimensions, where the only rival is Monte Carlo."""

import math
import os
import re
from functools import cache

import numpy as np
import pytest

from benchmarks import paths, rows
from benchmarks.default_path import problem_at_size, with_function_drift
from benchmarks.demands import PATIENCE, Demand, Run, attempt, listed_in, meet
from benchmarks.isolated import solve_alone
from benchmarks.rows import Row, Side, slowdown, speedup
from benchmarks.timing import SIZE, own, sized

SECTION = "Many dimensions"
FUNCTIONS = "Many dimensions, with the drift as a function"
PATHS = "Many dimensions, against sample paths"

FULL = [
    Demand("well-chain", 8, 1e-4, 3, over_paths=100),
    Demand("well-chain", 32, 3e-4, 20),
    Demand("well-chain", 100, 1e-3, 90),
    Demand("turned-chain", 8, 1e-3, 30),
    Demand("lorenz-96", 6, 1e-4, 3),
    Demand("lorenz-96", 10, 1e-3, 15),
    Demand("lorenz-96", 20, 3e-3, 60),
    Demand("oscillators", 4, 1e-4, 2, over_paths=100),
    Demand("oscillators", 6, 1e-4, 6, over_paths=100),
    Demand("oscillators", 12, 1e-3, 60),
    Demand("coupled-ou", 20, 1e-4, 2, tol=1e-4),
    Demand("coupled-ou", 50, 1e-4, 15, tol=1e-4),
    Demand("coupled-ou", 100, 1e-4, 90, tol=1e-4),
]
TINY = [
    Demand("well-chain", 4, 1e-2, 20),
    Demand("well-chain", 8, 1e-2, 20),
    Demand("turned-chain", 4, 1e-2, 20, tol=1e-2),
    Demand("lorenz-96", 6, 1e-2, 20),
    Demand("oscillators", 4, 1e-2, 20),
    Demand("coupled-ou", 4, 1e-4, 20, tol=1e-4),
]
DEMANDS = sized(TINY, [demand for demand in FULL if demand.seconds <= 20], FULL)
GIGABYTES, POWER_OF_D, FUNCTION_SLOWDOWN = 2, 1.3, 2
#: The updates of one coordinate in a timed batch of paths.
PATH_EFFORT = sized(1e5, 1e8, 1e8)
#: Whether a comparison may take our side from the row that an earlier run of `test_time` saved.
REUSE = os.environ.get("COORDFLOW_BENCH_REUSE") == "1"

measured = cache(meet)


def each(demands):
    return pytest.mark.parametrize("demand", demands, ids=lambda demand: demand.key)


def once(benchmark, job):
    return own(benchmark, job, long=True).result


def our_run(demand):
    saved = rows.folder(SIZE) / f"{rows.name_for(f'test_time[{demand.key}]')}.0.json"
    if not (REUSE and saved.exists()):
        return measured(demand)
    side = rows.load(saved).ours
    return Run(side, float(re.match(r"tol = ([^,]+)", side.settings)[1]))


def finished_run(demand):
    run = our_run(demand)
    if run.side.stopped:
        pytest.skip(f"{demand.work} was stopped, so there is no time to compare with")
    return run


def time_and_memory(work, ours, seconds, peak_bytes, gigabytes):
    yield Row(SECTION, work, ours, None, ours.seconds, "s", seconds, "≤", ours.stopped)
    if peak_bytes is not None:
        yield Row(
            SECTION, f"{work}, peak memory", ours, None, peak_bytes / 1e9, "GB", gigabytes, "≤"
        )


@each(DEMANDS)
def test_time(benchmark, report, demand):
    run = once(benchmark, lambda: measured(demand))
    for row in time_and_memory(demand.work, run.side, demand.seconds, run.peak_bytes, GIGABYTES):
        report(row)


def test_power(benchmark, report):
    low, *_, high = (demand for demand in DEMANDS if demand.name == "well-chain")
    first, last = once(benchmark, lambda: (finished_run(low).side, our_run(high).side))
    power = math.log(last.seconds / first.seconds) / math.log(high.d / low.d)
    work = f"well-chain, power of d from {low.d} to {high.d}"
    baseline = Side(f"d = {low.d}", first.seconds, first.error, settings=first.settings)
    report(Row(SECTION, work, last, baseline, power, "", POWER_OF_D, "≤", last.stopped))


# The turned chain's drift is a function to begin with.
@each([demand for demand in DEMANDS if demand.name != "turned-chain"])
def test_function(benchmark, report, demand):
    written = finished_run(demand)
    limit = PATIENCE * FUNCTION_SLOWDOWN * written.side.seconds
    problem = with_function_drift(demand.problem)
    # A tiny run is too short for its own time to set a limit.
    run = once(benchmark, lambda: attempt(problem, written.tol, sized(30, limit, limit)))
    # The tolerance only just reaches the error with the other drift, so this one gets some slack.
    assert run.side.stopped or run.side.error <= 2 * demand.error
    name = "as expressions" if demand.problem.model.expressions else "as a matrix"
    baseline = Side(name, written.side.seconds, written.side.error, settings=written.side.settings)
    report(slowdown(FUNCTIONS, demand.work, run.side, baseline, FUNCTION_SLOWDOWN))


@each(DEMANDS)
def test_paths(benchmark, report, demand):
    ours, problem = finished_run(demand).side, demand.problem
    rival, batch = once(
        benchmark, lambda: paths.at_error(problem, listed_in(problem), demand.error, PATH_EFFORT)
    )
    misses = abs(batch.estimates - [problem.figures[key] for key in problem.observables])
    assert (misses <= 5 * batch.standard_errors + 2 * demand.error).all()
    report(speedup(PATHS, demand.work, ours, rival, demand.over_paths))


def moment_error(problem, moments):
    """Over all means and covariances, in the frame that separates the problem if it has one."""
    exact, frame = problem.moments(), problem.frame
    frame = np.eye(problem.ndim) if frame is None else frame
    mean, covariance = moments.mean - exact.mean, moments.covariance - exact.covariance
    return float(abs(np.vstack([mean, frame.T @ covariance]) @ frame).max())


@pytest.mark.parametrize(
    ("name", "d", "tol", "largest_rank"),
    [
        ("coupled-ou-mixture", sized(3, 10, 20), 1e-4, 10),
        ("hidden-wells", sized(3, 4, 12), 3e-5, 4),
    ],
    ids=["mixture", "wells"],
)
def test_many_dimensions(benchmark, report, name, d, tol, largest_rank):
    problem, target, limit = problem_at_size(name, d=d), sized(None, None, 300), 360
    outcome = once(benchmark, lambda: solve_alone(problem, tol, limit))
    ours, peak_bytes = Side("coordflow", limit, None, stopped=True), None
    if outcome is not None:
        error, peak_bytes = moment_error(problem, outcome.moments), outcome.peak_bytes
        assert not outcome.warnings
        assert error <= 1e-4
        assert outcome.largest_rank <= largest_rank
        settings = f"tol = {tol:g}, largest rank {outcome.largest_rank}"
        ours = Side("coordflow", outcome.seconds, error, settings=settings)
    for row in time_and_memory(f"{name}, d = {d}", ours, target, peak_bytes, None):
        report(row)
