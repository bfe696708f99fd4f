"""The default solver on stiff and everyday problems, and the price of its moving frame."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import coordflow as cf
from benchmarks import krylov
from benchmarks.default_path import TINY_SHARE, OutOfReach, problem_at_size, solve
from benchmarks.everyday import candidate, draw, marching, reference
from benchmarks.limited import best_fixed, by_tolerance
from benchmarks.rows import Side, slowdown
from benchmarks.setups import ERRORS, FIXED, FRAMED
from benchmarks.stiff import CONTESTS
from benchmarks.timing import CAP, SIZE, fastest, own, sized
from coordflow.problems import get

DENSE = "Stiff problems against a tuned dense solver"
# A tuned baseline sits right at its bound, and rounding may move it a little.
SLACK = 1.1
# A single generated problem is stopped after this many seconds.
CASE_CAP = min(CAP, 30)


def default(problem, measure, bound):
    """Our side: `cf.solve` at the loosest tolerance that reaches `bound`."""
    return by_tolerance("coordflow", lambda tol: solve(problem, tol).final, measure, bound, CAP)


def once(benchmark, job):
    """The job times its own runs, so pytest-benchmark sees it whole, with its searches."""
    return own(benchmark, job, long=True).result


@pytest.mark.parametrize(
    ("name", "target", "quick_share"),
    [
        pytest.param(name, target, share, id=name)
        for name, target, share in [
            ("noisy-duffing", 1, 1),
            ("dumbbell", 1, 1),
            ("dumbbell-stresses", 1, 1),
            ("lorenz-63", 3, 0.6),
            ("allen-cahn-3d", 3, 1),
        ]
    ],
)
def test_dense_rival(benchmark, report, name, target, quick_share):
    contest = CONTESTS[name]
    contest = contest.until(sized(TINY_SHARE, quick_share, 1) * contest.problem.t_end)
    timing = fastest(contest.solve_rival)
    error = contest.rival_error(timing.result)
    # The rival is tuned for the final time, which a tiny run omits.
    assert SIZE == "tiny" or error <= SLACK * contest.bound, "too coarse: run benchmarks.stiff"
    baseline = Side(contest.rival_name, timing.seconds, error, settings=contest.settings)
    bound = max(contest.bound, error)
    ours = once(benchmark, lambda: default(contest.problem, contest.error, bound))
    work = f"{name}, to t = {contest.problem.t_end:g}"
    report(slowdown(DENSE, work, ours, baseline, target))


def everyday_row(case):
    """Both sides at an error of the case's ``tol``. A run of ours that fails takes for ever."""
    exact = reference(case)
    plan = exact.plan if SIZE == "tiny" else krylov.tuned(case)
    timing = fastest(partial(marching.solve, case, plan))
    error = exact.dense_error(plan.boxes[-1], timing.result)
    assert error <= SLACK * case.tol
    baseline = Side("dense spectral", timing.seconds, error, settings=krylov.describe(plan))

    def run(tol):
        return cf.solve(case.pde, case.initial(), case.t_end, tol).final

    try:
        ours = by_tolerance("coordflow", run, exact.error, case.tol, CASE_CAP)
    except (OutOfReach, cf.CoordflowError) as failure:
        ours = Side("coordflow", math.inf, None, settings=str(failure))
    row = slowdown(DENSE, f"seed {case.seed}", ours, baseline, 2)
    print(f"{row.work}, {case.family}: {row.value:.3g} {row.unit}, {ours}, {baseline}")
    return row


def test_everyday_median(benchmark, report):
    seeds = [seed for seed in sized([21], range(20), range(200)) if candidate(seed).ndim == 2]
    rows = once(benchmark, lambda: [everyday_row(draw(seed)) for seed in seeds])
    rows.sort(key=lambda row: row.value)
    # Of an even number the worse middle one is taken, so that the row is that of a real case.
    middle = len(rows) // 2
    failed = sum(math.isinf(row.value) for row in rows)
    work = f"median of {len(rows)} generated, 2D" + f" ({failed} failed)" * bool(failed)
    open_ended = any(row.lower_bound for row in rows[: middle + 1])
    report(replace(rows[middle], work=work, lower_bound=open_ended))


def duffing_at_rest(x):
    """The stationary density, whose temperature is the diffusion over the damping: 1."""

    def boltzmann(q):
        return np.exp(q**2 / 2 - q**4 / 4)

    q, spacing = np.linspace(-6, 6, 200, retstep=True)
    mass = boltzmann(q).sum() * spacing * np.sqrt(2 * np.pi)
    return boltzmann(x[:, 0]) * np.exp(-(x[:, 1] ** 2) / 2) / mass


def settled_error(problem, u):
    if problem.has_exact:
        # The solution no longer changes by then, and its closed form would overflow much later.
        return problem.error(u, min(problem.t_end, 50))
    points = np.random.default_rng(0).uniform((-4, -6), (4, 6), (4000, 2))
    exact = duffing_at_rest(points)
    return float(abs(u(points) - exact).max() / exact.max())


# By these times each solution is within 1e-7 of its stationary state. A tiny run stops long before.
SETTLED = {"ou-3d": 20, "noisy-duffing": 60}


@pytest.mark.parametrize("name", sized(["ou-3d"], SETTLED, SETTLED))
def test_settled(benchmark, report, name):
    def until(t_end):
        problem = replace(get(name), t_end=t_end)
        return default(problem, partial(settled_error, problem), 1e-5)

    t_end = sized(2e-4, SETTLED[name], SETTLED[name])
    short, long = once(benchmark, lambda: (until(t_end), until(100 * t_end)))
    assert not short.stopped, "the shorter run has reached the cap"
    baseline = replace(short, name=f"to t = {t_end:g}")
    report(slowdown("A settled solution", f"{name}, to t = {100 * t_end:g}", long, baseline, 2))


@pytest.mark.parametrize("name", FIXED)
def test_better_fixed_frame(benchmark, report, name):
    problem = problem_at_size(name)
    ours = once(benchmark, lambda: default(problem, problem.error, ERRORS[name]))
    setups = [setups[name] for setups in (FRAMED, FIXED) if name in setups]
    # The grids are tuned for the final time, and a baseline far slower than ours decides nothing.
    bound, cap = sized(10, 1.25, 1.25) * ERRORS[name], min(CAP, 1 + 3 * ours.seconds)
    baseline = best_fixed(setups, problem, bound, cap)
    report(slowdown("Against the better of two fixed frames", name, ours, baseline, 1.5))
