"""Solve a problem in a process of its own, so that the peak memory is that of the job alone."""

import multiprocessing
import resource
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import coordflow as cf
from benchmarks.default_path import problem_at_size, solve


class Outcome(NamedTuple):
    final: cf.RidgeTensor
    seconds: float
    largest_rank: int
    peak_bytes: int


def _peak_bytes() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux ru_maxrss would start from the parent's peak.
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def _solve(name: str, d: int, tol: float) -> Outcome:
    warnings.simplefilter("error", cf.AccuracyWarning)
    problem = problem_at_size(name, d=d)
    began = time.perf_counter()
    solution = solve(problem, tol)
    seconds = time.perf_counter() - began
    return Outcome(solution.final, seconds, int(solution.history.ranks.max()), _peak_bytes())


def solve_alone(name: str, d: int, tol: float, limit: float) -> Outcome | None:
    """None if the process is not done within `limit` seconds."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_solve, (name, d, tol)).get(limit)
        except multiprocessing.TimeoutError:
            return None
