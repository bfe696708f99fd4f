"""The default reducer against the published descent, on E2."""

import coordflow as cf
from benchmarks.paper import settings
from benchmarks.rows import Side, speedup
from benchmarks.timing import CAP, SIZE, fastest, own
from coordflow.problems import get


def side(name, timing, problem, largest_error, largest_sum):
    if timing.stopped:
        return Side(name, timing.seconds, None, stopped=True)
    ridge = timing.result.ridge
    error, ranks = problem.error(ridge), ridge.round(settings.TOL).ranks[1:-1]
    assert error <= largest_error
    assert sum(ranks) <= largest_sum
    return Side(name, timing.seconds, error, settings=f"ranks {ranks}")


def test_reduce_rank(benchmark, report):
    problem, tiny = get("E2"), SIZE == "tiny"
    descent = settings.descent(problem, settings.TINY_STEPS if tiny else None)
    timing = fastest(lambda: descent.reduce(problem.initial()), CAP)
    largest_sum = sum(problem.figures["ranks"]) if tiny else 33
    baseline = side("published descent", timing, problem, 1e-3, largest_sum)
    timing = own(benchmark, lambda: cf.reduce_rank(problem.initial()))
    ours = side("coordflow", timing, problem, 1e-5, 26)
    report(speedup("Rank reduction", "E2, reduce_rank", ours, baseline, 30))
