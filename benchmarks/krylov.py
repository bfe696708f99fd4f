"""The dense rival on stiff linear problems, and the search for its cheapest settings.

The solver is that of `benchmarks.everyday`: Fourier collocation in conservation form, with a
Krylov exponential wherever the equation is linear and does not depend on time.
"""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from benchmarks.everyday import Case, marching, reference
from benchmarks.everyday.box import Box
from benchmarks.everyday.discrete import Budget, OverBudget
from benchmarks.everyday.exponential import Unstable
from benchmarks.everyday.marching import Plan
from benchmarks.everyday.reference import cache_path, plan_from
from coordflow.problems.arrays import Array

Move = Callable[[Plan], Plan]
#: The error of values on a box.
Measure = Callable[[Box, Array], float]


def describe(plan: Plan) -> str:
    shapes = ", then ".join("×".join(map(str, box.shape)) for box in plan.boxes)
    return f"{shapes} points, tol = {plan.tol:.2g}"


def _trial(case: Case, measure: Measure, plan: Plan, allowed: float) -> tuple[float, float]:
    """The work and the error. Both are infinite if the run blows up or needs more work."""
    budget = Budget(allowed)
    try:
        with np.errstate(all="ignore"):
            values = marching.solve(case, plan, budget)
    except (OverBudget, Unstable):
        return math.inf, math.inf
    return budget.spent, measure(plan.boxes[-1], values)


def _every_box(change: Callable[[Box], Box]) -> Move:
    return lambda plan: replace(plan, boxes=tuple(map(change, plan.boxes)))


def _moves(ndim: int, share: float) -> Iterator[Move]:
    """Ways to make a plan cheaper: the time stepping, the speed limit, each spacing and face."""
    yield lambda plan: replace(plan, tol=min(plan.tol * (1 + 20 * share), 0.1))
    for stride in (0.5, 0.25, 0.125):
        yield partial(replace, stride=stride)
    yield _every_box(lambda box: box.faster(1 - 1.5 * share))
    for axis in range(ndim):
        for lower, upper, finer in ((0, 0, 1 - share), (-share / 2, 0, 1), (0, -share / 2, 1)):
            yield _every_box(partial(Box.changed, axis=axis, lower=lower, upper=upper, finer=finer))


def cheapest(
    case: Case, measure: Measure, plan: Plan, bound: float, shares: tuple[float, ...] = (0.12, 0.05)
) -> Plan:
    """From a plan within the error `bound`, make one move at a time while that saves work.

    Work is counted and not timed, so the result does not depend on the machine's load.
    """
    work, error = _trial(case, measure, plan, math.inf)
    if not error <= bound:
        raise ValueError(f"the first plan errs by {error:.1e}, which is more than {bound:.1e}")
    for share in shares:
        moves = list(_moves(case.ndim, share))
        while moves:
            move = moves.pop(0)
            if (candidate := move(plan)) == plan:
                continue
            spent, error = _trial(case, measure, candidate, work)
            if error <= bound and spent < work:
                plan, work = candidate, spent
                moves.append(move)
    return plan


def tuned(case: Case) -> Plan:
    """The cheapest plan found for a generated case at an error of its ``tol``. It is cached."""
    if not (path := cache_path(case).with_suffix(".rival.json")).exists():
        exact = reference(case)
        path.write_text(json.dumps(asdict(cheapest(case, exact.dense_error, exact.plan, case.tol))))
    return plan_from(json.loads(path.read_text()))
