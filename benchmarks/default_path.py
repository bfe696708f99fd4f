"""Our side of a comparison: `cf.solve`, with no option but its tolerance."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import coordflow as cf
from benchmarks import accuracy
from benchmarks.deadline import deadline
from benchmarks.rows import Side
from benchmarks.timing import CAP, SIZE, own
from coordflow.problems import Problem, get
from coordflow.problems.models import DriftDiffusion

_TOLERANCES = [float(f"{digit}e-{power}") for power in range(3, 10) for digit in (10, 3)]
TINY_SHARE = 0.004
# A run of ours that outlasts both these seconds and the cap fails its benchmark.
_PATIENCE = 300


def problem_at_size(name: str, **parameters: Any) -> Problem:
    """A problem of the catalogue. A tiny run covers only the start of it."""
    problem = get(name, **parameters)
    return accuracy.shortened(problem, TINY_SHARE * problem.t_end) if SIZE == "tiny" else problem


def with_function_drift(problem: Problem) -> Problem:
    """The same Fokker-Planck problem, with its drift given to the library as a plain function."""
    model = problem.model
    assert isinstance(model, DriftDiffusion)
    # The wrapper hides that a linear drift has a matrix.
    return replace(problem, model=DriftDiffusion(partial(model.drift), model.diffusion))


def solve(problem: Problem, tol: float) -> cf.Solution:
    """The whole job. E6's initial condition has a high Cartesian rank, so its frame is searched."""
    u0: cf.FTTField | cf.RidgeTensor
    if problem.label == "E6":
        u0 = cf.RidgeTensor.from_function(problem.function, problem.grid(), tol)
    else:
        u0 = problem.initial(tol)
    return cf.solve(problem.pde, u0, problem.t_end, tol)


class OutOfReach(AssertionError):
    """No setting that was tried reaches the error."""


def loosest_tolerance(name: str, bound: float, error_at: Callable[[float], float]) -> float:
    """Go down 1e-2, 3e-3, 1e-3, ... to a run with an error within `bound`, and no warning."""
    ceiling = 100 * bound
    for tol in _TOLERANCES:
        if tol > ceiling:
            continue
        with warnings.catch_warnings(action="error", category=cf.AccuracyWarning):
            try:
                error = error_at(tol)
            except cf.AccuracyWarning:
                continue
        if error <= bound:
            return tol
        # The error falls about as fast as the tolerance, so a wide miss rules out the next few.
        ceiling = 5 * tol * bound / error
    raise OutOfReach(f"no tolerance takes {name} to an error of {bound:.1e}")


def at_error(benchmark: Any, problem: Problem, bound: float) -> Side:
    """Time the default path at the loosest tolerance that reaches the error `bound`."""

    def run(tol: float) -> cf.RidgeTensor:
        with deadline(max(CAP, _PATIENCE)):
            return solve(problem, tol).final

    tol = loosest_tolerance(problem.name, bound, lambda tol: accuracy.error(problem, run(tol)))
    timing = own(benchmark, lambda: run(tol), long=problem.name == "dumbbell")
    error = accuracy.error(problem, timing.result)
    assert error <= bound
    return Side("coordflow", timing.seconds, error, settings=f"tol = {tol:g}")
