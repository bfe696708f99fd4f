"""coordflow, a dense solver and sample paths at equal error, as the chain of wells grows."""

from functools import cache

import pytest

from benchmarks import paths
from benchmarks.crossover import chain, compressed, dense, stored, tune
from benchmarks.crossover.dense import Plan
from benchmarks.crossover.stored import CONTESTS, Contest
from benchmarks.rows import Side, speedup
from benchmarks.timing import CAP, SIZE, fastest, own, sized
from coordflow.problems import get

SECTION = "Crossover"
#: The updates of one coordinate in a timed batch of paths.
PATH_EFFORT = sized(1e6, 1e8, 1e8)
# The stored settings sit near their bound, and rounding may move them a little.
SLACK = 1.1
RUN = sized(
    [Contest(1, 1e-3), Contest(4, 1e-4)],
    [each for each in CONTESTS if each.d <= 6 and each.error >= 1e-4],
    CONTESTS,
)

tiny = pytest.mark.skipif(SIZE != "tiny", reason="tests of the suite run at the tiny size")


@cache
def our_side(d, tol):
    problem = chain.problem(d)
    timing = fastest(lambda: chain.solve(problem, tol))
    error = stored.error_of(d, timing.result)
    return Side("coordflow", timing.seconds, error, settings=f"tol = {tol:g}")


def dense_side(contest, plan):
    problem = chain.problem(contest.d)
    timing = fastest(lambda: dense.solve(problem, plan), CAP)
    error = None if timing.stopped else stored.error_of(contest.d, timing.result)
    assert timing.stopped or error <= SLACK * contest.error, "run benchmarks.crossover.tune dense"
    return Side("dense spectral", timing.seconds, error, timing.stopped, repr(plan))


def paths_side(contest):
    d, error = contest
    side, batch = paths.at_error(chain.problem(d), chain.moments(d), error, PATH_EFFORT)
    misses = abs(batch.estimates - stored.reference(d)[0])
    assert (misses <= 5 * batch.standard_errors + 2 * error).all()
    return side


@pytest.mark.parametrize("contest", RUN, ids=lambda contest: contest.key)
def test_crossover(benchmark, report, contest):
    ours = own(benchmark, lambda: our_side(contest.d, stored.tolerance(contest)), long=True).result
    assert ours.error <= SLACK * contest.error, "run benchmarks.crossover.tune coordflow"
    rivals = [paths_side(contest)]
    if plan := stored.dense_plan(contest):
        rivals.append(dense_side(contest, plan))
    for rival in rivals:
        report(speedup(SECTION, contest.key, ours, rival, None))


@pytest.mark.parametrize(
    "contest", sized(*[stored.LONG_CHAINS[:1]] * 2, stored.LONG_CHAINS), ids=lambda c: c.key
)
def test_compressed(benchmark, report, contest):
    ours = own(benchmark, lambda: our_side(contest.d, stored.tolerance(contest)), long=True).result
    problem, (plan, rank) = chain.problem(contest.d), stored.compressed_plan(contest)
    timing = fastest(lambda: compressed.solve(problem, plan, rank))
    error = stored.error_of(contest.d, timing.result)
    assert max(error, ours.error) <= SLACK * contest.error, "run benchmarks.crossover.tune"
    rival = Side("splitting into pairs", timing.seconds, error, settings=f"{plan!r}, rank {rank}")
    report(speedup(SECTION, f"well-chain, d = {contest.d}", ours, rival, None))


@tiny
def test_references_are_finer_than_the_errors():
    for d, error in CONTESTS:
        assert stored.reference(d)[1] <= error / 2, (d, error)


@tiny
@pytest.mark.parametrize("d", [4, 8, 32, 100])
def test_references_agree_with_the_catalogue(d):
    problem = get("well-chain", d=d)
    moments, change = stored.reference(d)
    for key, value in zip(problem.observables, moments, strict=True):
        assert abs(value - problem.figures[key]) <= 3 * problem.uncertainties[key] + change, key


@tiny
@pytest.mark.parametrize("d", [4, 5])
def test_an_untruncated_train_equals_the_full_grid(d):
    problem, plan = chain.problem(d), Plan(5, 1.6, (2, 3))
    assert compressed.solve(problem, plan, 25) == pytest.approx(dense.solve(problem, plan))


@tiny
def test_tuning():
    contest = Contest(2, 1e-3)
    problem = chain.problem(2)
    assert tune.reference(2)["moments"] == pytest.approx(stored.reference(2)[0], abs=1e-8)
    assert stored.error_of(2, dense.solve(problem, tune.cheapest_plan(contest))) <= contest.error
    assert stored.error_of(2, chain.solve(problem, tune.loosest(contest))) <= contest.error
    assert tune.cheapest_plan(Contest(16, 1e-3)) is None
