"""What the default solver is asked to do in many dimensions, and the run that does it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import coordflow as cf
from benchmarks.default_path import TINY_SHARE, OutOfReach
from benchmarks.isolated import solve_alone
from benchmarks.rows import Side
from benchmarks.timing import SIZE
from coordflow.problems import Problem, get
from coordflow.problems.observables import Moment
from coordflow.problems.references.monte_carlo import Simulation

#: A run is stopped at this multiple of the time that it may take.
PATIENCE = 1.5
_LADDER = [float(f"{digit}e-{power}") for power in range(2, 9) for digit in (10, 3)]
# The search for a tolerance runs from about the first to the second multiple of the error.
_LOOSEST, _TIGHTEST = 34, 0.09
# The paths that give a tiny run its reference, whose standard errors are at most 2e-3.
_TINY_PATHS = 50_000


@dataclass(frozen=True)
class Run:
    """Our side of a row. One that was stopped has no peak memory."""

    side: Side
    tol: float
    peak_bytes: int | None = None


@dataclass(frozen=True)
class Demand:
    """The `seconds` in which a problem's listed moments should come within `error`."""

    name: str
    d: int
    error: float
    seconds: float
    #: None for the loosest tolerance that reaches the error.
    tol: float | None = None
    #: The speed-up over sample paths that is asked for, if any.
    over_paths: float | None = None

    @property
    def key(self) -> str:
        return f"{self.name}-{self.d}d"

    @property
    def work(self) -> str:
        return f"{self.name}, d = {self.d}"

    @cached_property
    def problem(self) -> Problem:
        """With its listed moments as observables. A tiny run covers only the start of it."""
        problem = get(self.name, d=self.d)
        if SIZE != "tiny" and problem.observables:
            return problem
        if SIZE == "tiny":
            problem = replace(problem, t_end=TINY_SHARE * problem.t_end)
        if isinstance(problem.reference, Simulation):
            problem = replace(problem, reference=replace(problem.reference, paths=_TINY_PATHS))
        exact, axes = problem.moments(), np.eye(self.d)
        if self.name == "lorenz-96" or not problem.observables:
            listed = {f"C_1{j + 1}": Moment(axes[[0, j]], exact.mean[[0, j]]) for j in (0, 1)}
            problem = replace(problem, observables={"E[x1]": Moment(axes[[0]]), **listed})
        values = [each.expectation(exact.mean, exact.covariance) for each in listed_in(problem)]
        return replace(problem, figures=dict(zip(problem.observables, values)), uncertainties={})


def listed_in(problem: Problem) -> list[Moment]:
    return [each for each in problem.observables.values() if isinstance(each, Moment)]


def attempt(problem: Problem, tol: float, limit: float) -> Run:
    """One run in a process of its own, stopped after `limit` seconds."""
    outcome, settings = solve_alone(problem, tol, limit), f"tol = {tol:g}"
    if outcome is None:
        run = Run(Side("coordflow", limit, None, True, settings), tol)
    else:
        mean, covariance = outcome.moments.mean, outcome.moments.covariance
        values = [each.expectation(mean, covariance) for each in listed_in(problem)]
        error = abs(np.subtract(values, [problem.figures[key] for key in problem.observables]))
        settings += f", largest rank {outcome.largest_rank}"
        settings += "".join(f"; warned: {text}" for text in dict.fromkeys(outcome.warnings))
        side = Side("coordflow", outcome.seconds, float(error.max()), settings=settings)
        run = Run(side, tol, outcome.peak_bytes)
    print(f"{problem.name}, d = {problem.ndim}: {run.side}", flush=True)
    return run


def meet(demand: Demand) -> Run:
    """The run at the loosest tolerance that reaches the error, or the first that is stopped."""
    span = [tol for tol in _LADDER if _TIGHTEST <= tol / demand.error <= _LOOSEST]
    tolerances = span if demand.tol is None else [demand.tol]
    ceiling, misses = math.inf, []
    for tol in tolerances:
        if tol > max(ceiling, tolerances[-1]):
            continue
        try:
            run = attempt(demand.problem, tol, PATIENCE * demand.seconds)
        except cf.CoordflowError as failure:
            misses.append(f"{failure} at tol = {tol:g}")
            continue
        if run.side.error is None or run.side.error <= demand.error:
            return run
        misses.append(f"{run.side.error:.1e} at {run.side.settings}")
        # The error falls about as fast as the tolerance, so a wide miss rules out the next few.
        ceiling = 5 * tol * demand.error / run.side.error
    raise OutOfReach(f"{demand.work} misses an error of {demand.error:g}: {'; '.join(misses)}")
