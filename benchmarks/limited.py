"""Time a tensor-train solver at a given error, and stop each of its runs at a deadline."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product

import coordflow as cf
from benchmarks.default_path import OutOfReach, loosest_tolerance
from benchmarks.rows import Side
from benchmarks.setups import Fixed
from benchmarks.timing import fastest
from coordflow.problems import Problem

Measure = Callable[[cf.RidgeTensor], float]
# Factors on the stored step of a fixed frame, from the cheapest to the safest.
_STEP_FACTORS = (2, 1.4, 1, 0.7, 0.5, 0.35)


class _Stopped(Exception):
    """A run has reached its deadline."""


def _side(name: str, job: Callable[[], cf.RidgeTensor], measure: Measure, cap: float) -> Side:
    timing = fastest(job, cap)
    error = None if timing.stopped else measure(timing.result)
    return Side(name, timing.seconds, error, timing.stopped)


def by_tolerance(
    name: str, run: Callable[[float], cf.RidgeTensor], measure: Measure, bound: float, cap: float
) -> Side:
    """The run at the loosest tolerance that reaches `bound`, or the first that outlasts `cap`.

    A tighter tolerance would take longer still, so a stopped run ends the search.
    """
    sides = []

    def error_at(tol: float) -> float:
        side = _side(name, partial(run, tol), measure, cap)
        sides.append(replace(side, settings=f"tol = {tol:g}"))
        if side.error is None:
            raise _Stopped
        return side.error

    with suppress(_Stopped):
        loosest_tolerance(name, bound, error_at)
    return sides[-1]


def _by_step(setup: Fixed, problem: Problem, bound: float, cap: float) -> Side:
    """The run in the longest equal steps that reach `bound`, or the first that outlasts `cap`."""
    assert setup.dt is not None
    for factor in _STEP_FACTORS:
        # Each step is rounded, so shorter ones need a finer rounding.
        trial = replace(setup, dt=factor * setup.dt, tol=min(factor, 1) * setup.tol)
        with suppress(cf.CoordflowError):
            side = _side("", partial(trial.solve, problem), problem.error, cap)
            if side.error is None or side.error <= bound:
                return replace(side, settings=repr(trial))
    raise OutOfReach(f"no step takes {problem.name} to an error of {bound:.1e}")


def _by_own_steps(setup: Fixed, problem: Problem, bound: float, cap: float) -> Side:
    def run(tol: float) -> cf.RidgeTensor:
        # The search would count the warning that a tight box draws as a miss.
        with warnings.catch_warnings(action="ignore", category=cf.AccuracyWarning):
            solver = cf.FixedFrameSolver(problem.pde, tol=tol)
            return solver.solve(replace(setup, tol=tol).start(problem), problem.t_end).final

    return by_tolerance(problem.name, run, problem.error, bound, cap)


def best_fixed(setups: Iterable[Fixed], problem: Problem, bound: float, cap: float) -> Side:
    """The fastest FixedFrameSolver among the setups, each in given steps and in its own."""
    sides = []
    for setup, search in product(setups, (_by_step, _by_own_steps)):
        with (
            warnings.catch_warnings(action="ignore", category=cf.AccuracyWarning),
            suppress(OutOfReach, cf.CoordflowError),
        ):
            side = search(setup, problem, bound, cap)
            axes = "Cartesian" if setup.frame is None else "best frame"
            sides.append(replace(side, name=f"FixedFrameSolver, {axes}"))
            # Only a faster run can change the result.
            cap = min(cap, 2 * side.seconds)
    assert sides, f"no fixed frame takes {problem.name} to an error of {bound:.1e}"
    return min(sides, key=lambda side: (side.stopped, side.seconds))
