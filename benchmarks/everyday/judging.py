"""Run `cf.solve` on a case with its default settings, and say how it went."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import coordflow as cf
from benchmarks.deadline import TimeUp, deadline
from benchmarks.everyday.awkward.answers import Answer
from benchmarks.everyday.awkward.script import Script
from benchmarks.everyday.case import Case
from benchmarks.everyday.exits.query import Query, truth
from benchmarks.everyday.generator import reference_for

#: A result is right if its relative L² error, that of the mass that its walls have absorbed, and
#: that of its moments where they are judged, are at most this many times ``tol``.
ALLOWED = 10
#: The share of the cases that must be ok.
REQUIRED = 0.99
SECONDS = 120.0


class Outcome(StrEnum):
    OK = "ok"
    WARNED = "warned"
    FAILED = "failed"
    TIMED_OUT = "timed out"
    SILENTLY_WRONG = "SILENTLY WRONG"


@dataclass(frozen=True)
class Verdict:
    outcome: Outcome
    seconds: float
    #: The relative L² error over ``tol``, if the run reached its end.
    error_over_tol: float = math.nan
    steps: int = 0
    #: The warnings, or why the run failed.
    message: str = ""
    #: The solution's own estimate of its error over ``tol``.
    estimate_over_tol: float = math.nan
    #: The largest error of ``solution.absorbed``, relative to the mass, over ``tol``.
    absorbed_over_tol: float = 0.0
    #: The largest error of a mean in standard deviations, or of a variance, over ``tol``.
    moments_over_tol: float = 0.0
    #: How far the reference's own two resolutions differ, over ``tol``.
    doubt_over_tol: float = 0.0


def _attempt(job: Callable[[], Any], seconds: float | None) -> tuple[Any, float, list[str]]:
    """A job's result, or a verdict if it has none, its seconds and its warnings."""
    began = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            with deadline(seconds):
                result = job()
        except TimeUp:
            result = Verdict(Outcome.TIMED_OUT, time.perf_counter() - began)
        except Exception as error:
            message = f"{type(error).__name__}: {error}"
            result = Verdict(Outcome.FAILED, time.perf_counter() - began, message=message)
    return result, time.perf_counter() - began, [str(warning.message) for warning in caught or ()]


def _judge_query(query: Query, seconds: float | None) -> Verdict:
    exact = truth(query)
    found, taken, said = _attempt(lambda: (result := query.run(), query.read(result)), seconds)
    if isinstance(found, Verdict):
        return found
    ratio, estimate = exact.error(found[1]) / query.tol, found[0].error_estimate / query.tol
    right = Outcome.OK if ratio <= ALLOWED else Outcome.SILENTLY_WRONG
    steps = len(getattr(found[0], "history", [0])) - 1
    return Verdict(Outcome.WARNED if said else right, taken, ratio, steps, " ".join(said), estimate)


def judge(case: Case | Script | Query, seconds: float | None = SECONDS) -> Verdict:
    """Building the equation and the start is part of the run. Any warning counts as one."""
    if isinstance(case, Query):
        return _judge_query(case, seconds)
    exact, saved = reference_for(case), {"save_at": case.save_at} if case.save_at else {}

    def job() -> tuple[cf.Solution, float]:
        solution = cf.solve(case.pde, case.initial(), case.t_end, tol=case.tol, **saved)
        if not (isinstance(exact, Answer) and exact.mean.size):
            return solution, 0.0
        mean, covariance = solution.final.mean(), solution.final.covariance()
        return solution, exact.moment_error(mean, covariance.diagonal()) / case.tol

    found, taken, caught = _attempt(job, seconds)
    if isinstance(found, Verdict):
        return found
    (solution, moments), steps = found, len(found[0].history) - 1
    if not math.isclose(solution.times[-1], case.t_end):
        message = f"{solution.stop_reason} at t = {solution.times[-1]:g}"
        return Verdict(Outcome.FAILED, taken, steps=steps, message=message)
    ratio = exact.error(solution.final) / case.tol
    estimate = solution.error_estimate / case.tol
    left = exact.absorbed_error(solution.absorbed) / case.tol if case.has_walls else 0.0
    if said := [*caught, *solution.warnings]:
        message = " ".join(dict.fromkeys(said))
        return Verdict(Outcome.WARNED, taken, ratio, steps, message, estimate, left, moments)
    right = all(error <= ALLOWED for error in (ratio, left, moments))
    outcome = Outcome.OK if right else Outcome.SILENTLY_WRONG
    return Verdict(
        outcome, taken, ratio, steps, "", estimate, left, moments, exact.disagreement / case.tol
    )


def passes(verdicts: Sequence[Verdict]) -> bool:
    outcomes = [verdict.outcome for verdict in verdicts]
    enough = outcomes.count(Outcome.OK) >= REQUIRED * len(outcomes)
    return enough and Outcome.SILENTLY_WRONG not in outcomes
