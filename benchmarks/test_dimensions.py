"""Time and memory in many dimensions, where no baseline can run."""

import math

import numpy as np
import pytest

from benchmarks.default_path import problem_at_size
from benchmarks.isolated import solve_alone
from benchmarks.rows import Row, Side
from benchmarks.timing import own, sized

SECTION = "Many dimensions"
#: The seconds that a problem may take in a dimension.
TARGETS = {
    ("coupled-ou", 20): 60,
    ("coupled-ou", 50): 600,
    ("coupled-ou-mixture", 20): 300,
    ("hidden-wells", 12): 300,
}
#: For each problem: the tolerance, the largest error of the moments, and the largest rank.
DEMANDS = {
    "coupled-ou": (1e-5, 1e-5, 3),
    "coupled-ou-mixture": (1e-4, 1e-4, 10),
    "hidden-wells": (3e-5, 1e-4, 4),
}


def moment_error(problem, u):
    """In the frame that separates the problem, if it has one."""
    exact, frame = problem.moments(), np.eye(u.ndim) if problem.frame is None else problem.frame
    mean, covariance = u.mean() - exact.mean, u.covariance() - exact.covariance
    return float(abs(np.vstack([mean, frame.T @ covariance]) @ frame).max())


def measure(name, d):
    """The rows of one run: its time, and its memory if it finished."""
    tol, largest_error, largest_rank = DEMANDS[name]
    target, work = TARGETS.get((name, d)), f"{name}, d = {d}"
    # The process needs a moment to start, which is not the job's time.
    limit = 1.2 * (target or 300)
    outcome = solve_alone(name, d, tol, limit + 15)
    if outcome is None:
        ours = Side("coordflow", limit, None, stopped=True)
        return [Row(SECTION, work, ours, None, limit, "s", target, "≤", lower_bound=True)]
    error = moment_error(problem_at_size(name, d=d), outcome.final)
    assert error <= largest_error
    assert outcome.largest_rank <= largest_rank
    settings = f"tol = {tol:g}, largest rank {outcome.largest_rank}"
    ours = Side("coordflow", outcome.seconds, error, settings=settings)
    memory, most = outcome.peak_bytes / 1e9, 2 if d == 50 else None
    return [
        Row(SECTION, work, ours, None, ours.seconds, "s", target, "≤"),
        Row(SECTION, f"{work}, peak memory", ours, None, memory, "GB", most, "≤"),
    ]


def test_coupled_ou(benchmark, report):
    dimensions, sides = sized((2, 4), (10, 20), (10, 20, 50)), []

    def run_each():
        for d in dimensions:
            rows = measure("coupled-ou", d)
            sides.append(rows[0].ours)
            for row in rows:
                report(row)

    own(benchmark, run_each, long=True)
    (first, *_, last), (low, *_, high) = sides, dimensions
    assert not first.stopped
    power = math.log(last.seconds / first.seconds) / math.log(high / low)
    work = f"coupled-ou, power of d from {low} to {high}"
    baseline = Side(f"d = {low}", first.seconds, first.error)
    report(Row(SECTION, work, last, baseline, power, "", 3, "≤", lower_bound=last.stopped))


@pytest.mark.parametrize(
    ("name", "d"),
    [("coupled-ou-mixture", sized(3, 10, 20)), ("hidden-wells", sized(3, 4, 12))],
    ids=["mixture", "wells"],
)
def test_many_dimensions(benchmark, report, name, d):
    for row in own(benchmark, lambda: measure(name, d), long=True).result:
        report(row)
