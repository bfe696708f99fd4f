"""Compute the references, or search a side's cheapest settings, and store them in stored.json."""

import argparse
import itertools
from collections.abc import Sequence
from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.crossover import chain, compressed, dense, stored
from benchmarks.crossover.dense import Plan
from benchmarks.crossover.stored import Contest
from benchmarks.default_path import loosest_tolerance

#: The largest array that the dense solver may use. It holds two.
LARGEST_BYTES = 1e9
# Beyond this dimension the full grid is too slow for references and for hundreds of trials.
_FULL_GRID = 5
# Fewer points an axis never reach an error of 1e-2.
_FEWEST_POINTS = 4
# At this rank a train errs by far less than 1e-4.
_AMPLE_RANK = 12
_STEPS = sorted(
    {
        tuple(first + gap * run for run in range(runs))
        for first in (*range(1, 9), 10, 12)
        for gap in (1, 2, 4)
        for runs in (1, 2, 3, 4)
    },
    key=lambda steps: (sum(steps), steps),
)


def reference(d: int) -> dict[str, object]:
    """The finer of two solutions that differ in points, reach, steps and rank."""
    problem, short, long = chain.problem(d), (8, 12, 16, 20), (12, 18, 24, 30)
    if d < _FULL_GRID:
        plans = Plan(18, 2.7, long), Plan(20, 2.85, (16, 24, 32, 40))
        coarse, fine = (dense.solve(problem, plan) for plan in plans)
    elif d == _FULL_GRID:
        plans = Plan(12, 2.2, short), Plan(14, 2.4, long)
        coarse, fine = (dense.solve(problem, plan) for plan in plans)
    elif d in stored.SWEEPS:
        coarse = compressed.solve(problem, Plan(14, 2.4, short), 32)
        fine = compressed.solve(problem, Plan(15, 2.5, long), 40)
    else:
        coarse = compressed.solve(problem, Plan(11, 2.1, (6, 9, 12, 15)), 16)
        fine = compressed.solve(problem, Plan(13, 2.3, short), 22)
    return {"moments": fine.round(9).tolist(), "change": float(f"{abs(fine - coarse).max():.1e}")}


@cache
def _dense_error(d: int, plan: Plan) -> float:
    """Long chains are tried on a tensor train. The benchmark checks the plan on the full grid."""
    problem = chain.problem(d)
    found = dense.solve(problem, plan) if d <= _FULL_GRID else compressed.solve(problem, plan, 16)
    return stored.error_of(d, found)


def cheapest_plan(contest: Contest) -> Plan | None:
    """The least work among the two smallest grids that reach the error, each at its best reach."""
    d, error = contest
    dtype, fine = ("float32", (4, 6, 8, 10)) if error >= 1e-4 else ("float64", (12, 16, 20, 24))
    found: list[Plan] = []

    def work(plan: Plan) -> int:
        return plan.points ** (d + 1) * sum(plan.steps)

    for n in range(_FEWEST_POINTS, 25):
        if len(found) == 2 or n**d * np.dtype(dtype).itemsize > LARGEST_BYTES:
            break
        reaches = [round(1.05 + 0.1 * n + 0.05 * shift, 2) for shift in range(-3, 3)]
        best = min((Plan(n, r, fine, dtype) for r in reaches), key=lambda p: _dense_error(d, p))
        if _dense_error(d, best) > error:
            continue
        for steps in _STEPS:
            plan = best._replace(steps=steps)
            # A plan that is no cheaper than the first ends the search, and is never chosen.
            if (found and work(plan) >= work(found[0])) or _dense_error(d, plan) <= 0.95 * error:
                found.append(plan)
                break
    return min(found, key=work, default=None)


def cheapest_train(contest: Contest) -> tuple[Plan, int]:
    """The fewest points at their best reach, then the fewest steps, then the lowest rank."""
    (d, error), problem = contest, chain.problem(contest.d)

    def miss(plan: Plan, rank: int = _AMPLE_RANK) -> float:
        return stored.error_of(d, compressed.solve(problem, plan, rank)) / (0.95 * error)

    for n in itertools.count(_FEWEST_POINTS + 3):
        reaches = [round(1.05 + 0.1 * n + 0.05 * shift, 2) for shift in range(-2, 2)]
        if miss(best := min((Plan(n, reach, (4, 6, 8)) for reach in reaches), key=miss)) <= 1:
            break
    plans = (best._replace(steps=steps) for steps in _STEPS if len(steps) > 1)
    plan = next(plan for plan in plans if miss(plan) <= 1)
    return plan, next(rank for rank in itertools.count(4) if miss(plan, rank) <= 1)


@cache
def _our_error(d: int, tol: float) -> float:
    return stored.error_of(d, chain.solve(chain.problem(d), tol))


def loosest(contest: Contest) -> float:
    return loosest_tolerance(contest.key, contest.error, lambda tol: _our_error(contest.d, tol))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.crossover.tune", description=__doc__)
    parser.add_argument("part", choices=["reference", "dense", "compressed", "coordflow"])
    parser.add_argument("--d", type=int, nargs="+", choices=stored.DIMENSIONS, help="default: all")
    options = parser.parse_args(arguments)
    search = {"dense": cheapest_plan, "compressed": cheapest_train}.get(options.part, loosest)
    contests = stored.LONG_CHAINS if options.part == "compressed" else stored.CONTESTS
    with threadpool_limits(1):
        for d in options.d or stored.DIMENSIONS:
            if options.part == "reference":
                entries = {str(d): reference(d)}
            else:
                entries = {each.key: search(each) for each in contests if each.d == d}
            for key, value in entries.items():
                stored.store(options.part, key, value)
                print(key, value, flush=True)


if __name__ == "__main__":
    main()
