"""Solve a problem in a process of its own, so that the peak memory is that of the job alone."""

import multiprocessing
import resource
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import coordflow as cf
from benchmarks.deadline import TimeUp, deadline
from benchmarks.default_path import solve
from coordflow.problems import Moments, Problem

# The seconds that a process gets beyond its limit, to start and to take the moments.
_GRACE = 20


class Outcome(NamedTuple):
    seconds: float
    peak_bytes: int
    moments: Moments
    largest_rank: int
    #: The text of each `AccuracyWarning`.
    warnings: list[str]


def _peak_bytes() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux ru_maxrss would start from the parent's peak.
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def _solve(problem: Problem, tol: float, limit: float) -> Outcome | None:
    with warnings.catch_warnings(record=True, action="always") as caught:
        began = time.perf_counter()
        try:
            with deadline(limit):
                solution = solve(problem, tol)
        except TimeUp:
            return None
        seconds = time.perf_counter() - began
        moments = Moments.exact(solution.final.mean(), solution.final.covariance())
    texts = [str(each.message) for each in caught if issubclass(each.category, cf.AccuracyWarning)]
    return Outcome(seconds, _peak_bytes(), moments, int(solution.history.ranks.max()), texts)


def solve_alone(problem: Problem, tol: float, limit: float) -> Outcome | None:
    """The whole job, set-up included, or None if it is not done within `limit` seconds."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_solve, (problem, tol, limit)).get(limit + _GRACE)
        except multiprocessing.TimeoutError:
            return None
