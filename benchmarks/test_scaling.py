"""How E6's cost grows with the points and with the steps, and what importing costs."""

import copy
import gc
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import coordflow as cf
from benchmarks.default_path import problem_at_size
from benchmarks.rows import Row, Side
from benchmarks.setups import FIXED
from benchmarks.timing import fastest, own, sized
from coordflow.problems import get

SECTION = "Scaling and start-up"


def side(name, timing, problem, bound):
    error = problem.error(timing.result)
    assert error <= bound
    return Side(name, timing.seconds, error)


def growth(work, large, small):
    return Row(SECTION, work, large, small, large.seconds / small.seconds, "× the time", 15, "≤")


def test_ten_times_the_points(benchmark, report):
    """In a fixed frame, because the default solver would choose the same grid both times."""
    dt, tol = 1e-3, sized(1e-2, 1e-5, 1e-5)
    problem = replace(get("E6"), t_end=dt * sized(1, 4, 10))
    coarse = replace(FIXED["E6"], dt=dt, scheme="rk4", tol=tol)
    fine = replace(coarse, shape=tuple(10 * n for n in coarse.shape))
    small = side(
        f"{coarse.shape} points", fastest(lambda: coarse.solve(problem)), problem, 30 * tol
    )
    large = side(
        "coordflow", own(benchmark, lambda: fine.solve(problem), long=True), problem, 30 * tol
    )
    report(growth("E6, ten times the points an axis", large, small))


def working_bytes(job):
    """The peak of the memory that `job` allocates, less the size of its solution's history."""
    gc.collect()
    tracemalloc.start()
    try:
        solution = job()
        before, peak = tracemalloc.get_traced_memory()
        history = copy.deepcopy(list(solution.history))
        size = tracemalloc.get_traced_memory()[0] - before
        del history
        return peak - size
    finally:
        tracemalloc.stop()


def test_ten_times_the_steps(benchmark, report):
    problem, steps, tol = problem_at_size("E6"), sized(1, 20, 20), 1e-6

    def run(count):
        u0 = cf.RidgeTensor.from_function(problem.function, problem.grid(), tol)
        return cf.solve(problem.pde, u0, problem.t_end, tol, dt=problem.t_end / count)

    small = side(f"{steps} steps", fastest(lambda: run(steps).final), problem, 1e-3)
    timing = own(benchmark, lambda: run(10 * steps).final, long=True)
    large = side("coordflow", timing, problem, 1e-3)
    report(growth("E6, ten times the steps", large, small))
    ratio = working_bytes(lambda: run(10 * steps)) / working_bytes(lambda: run(steps))
    work = "E6, ten times the steps, peak memory less the history"
    # The ranks and the grid differ a little between the runs, so no growth is not exactly 1.
    report(Row(SECTION, work, large, small, ratio, "× the memory", 1.1, "≤"))


def test_import(benchmark, report):
    """A fresh interpreter, from its start to its exit."""
    command = [sys.executable, "-c", "import coordflow; coordflow.solve"]
    timing = own(benchmark, lambda: subprocess.run(command, check=True))
    ours = Side("coordflow", timing.seconds, None)
    report(Row(SECTION, "import coordflow", ours, None, ours.seconds, "s", 0.5, "≤"))
