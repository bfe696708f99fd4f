"""The size of a benchmark run, and how the sides of a comparison are timed."""

import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from benchmarks.deadline import TimeUp, deadline
from benchmarks.rows import SIZES

T = TypeVar("T")

SIZE = os.environ.get("COORDFLOW_BENCH", "quick")
if SIZE not in SIZES:
    raise ValueError(f"COORDFLOW_BENCH must be one of {', '.join(SIZES)}, not {SIZE!r}")


def sized(tiny: T, quick: T, full: T) -> T:
    """The value for this run's size."""
    return (tiny, quick, full)[SIZES.index(SIZE)]


#: The seconds after which a baseline is stopped.
CAP = float(os.environ.get("COORDFLOW_BENCH_CAP", sized(60, 20, 1800)))
if not 0 < CAP < 1e8:
    raise ValueError(f"COORDFLOW_BENCH_CAP must lie between 0 and 1e8 seconds, not {CAP:g}")

_ROUNDS = sized(1, 2, 3)
# A baseline is repeated only while its rounds so far have taken less than this many seconds.
_REPEAT_WITHIN = 10


class Timing(NamedTuple):
    """A job's result and its shortest wall time. A job that was stopped has no result."""

    result: Any
    seconds: float
    stopped: bool = False


def fastest(job: Callable[[], Any], cap: float | None = None) -> Timing:
    """Time a baseline: in a few rounds if it is short, and for at most `cap` seconds a round."""
    times: list[float] = []
    while not times or (len(times) < _ROUNDS and sum(times) < _REPEAT_WITHIN):
        began = time.perf_counter()
        try:
            with deadline(cap):
                result = job()
        except TimeUp:
            if times:
                break
            return Timing(None, time.perf_counter() - began, stopped=True)
        times.append(time.perf_counter() - began)
    return Timing(result, min(times))


def own(benchmark: Any, job: Callable[[], Any], long: bool = False) -> Timing:
    """Time our side under pytest-benchmark: in a few rounds, or in one if the job is `long`."""
    times: list[float] = []

    def timed() -> Any:
        began = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - began)
        return result

    return Timing(benchmark.pedantic(timed, rounds=1 if long else _ROUNDS), min(times))
