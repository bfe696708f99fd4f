"""Time this tree and an earlier commit by turns, on `costs.py` and on generated problems."""

import argparse
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.deadline import TimeUp, deadline

ROOT = Path(__file__).resolve().parents[1]
_SERIES = "open", "walls"


def _use(folder: str) -> None:
    """Take coordflow from a folder, and pay for its first call."""
    sys.path.insert(0, folder)
    import coordflow as cf

    assert Path(cf.__file__).is_relative_to(folder)
    cf.solve(cf.FokkerPlanck(["-x1**3"], 1), cf.RidgeTensor.gaussian([0], 1), 1)


def _names() -> list[str]:
    from benchmarks.costs import JOBS

    return [*JOBS]


def _cost(name: str, limit: float) -> str:
    from benchmarks.costs import measure

    try:
        with deadline(limit), warnings.catch_warnings(action="ignore"):
            return "{:.2f} s, error {:.0e}".format(*measure(name))
    except TimeUp:
        return f"> {limit:g} s"
    except Exception as error:
        return type(error).__name__


def _generated(series: str, seed: int, limit: float) -> tuple[float, float]:
    """The seconds and the error in tol, or NaN unless the result is right and unwarned."""
    from threadpoolctl import threadpool_limits

    from benchmarks.everyday import Outcome, draw, judge

    with threadpool_limits(1):
        found = judge(draw(seed, series), limit)
    return (found.seconds, found.error_over_tol) if found.outcome == Outcome.OK else (np.nan,) * 2


def _compare(workers: list[ProcessPoolExecutor], options: argparse.Namespace) -> None:
    for name in workers[0].submit(_names).result() if options.costs else ():
        ours, theirs = (each.submit(_cost, name, options.seconds).result() for each in workers)
        print(f"{name:32} {ours:24} {theirs}", flush=True)
    for series in _SERIES if options.count else ():
        rows = [
            [each.submit(_generated, series, seed, options.seconds).result() for each in workers]
            for seed in range(options.first, options.first + options.count)
        ]
        both = np.array([row for row in rows if np.isfinite(row).all()])
        ratios, errors = both[:, 0, 0] / both[:, 1, 0], np.median(both[:, :, 1], axis=0)
        mean, sums = np.exp(np.log(ratios).mean()), np.divide(*both[..., 0].sum(axis=0))
        print(
            f"{series}: {len(both)} right in both. Our time over its: geometric mean "
            f"{mean:.2f}, of the sums {sums:.2f}"
            f", most {ratios.max():.1f}, {(ratios > 1.5).sum()} above 1.5. Median errors "
            f"{errors[0]:.2g} and {errors[1]:.2g} tol.",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.versions", description=__doc__)
    add = parser.add_argument
    add("commit", help="the earlier version")
    add("--no-costs", dest="costs", action="store_false", help="only the generated problems")
    add("--first", type=int, default=0, metavar="N", help="their first seed")
    add("--count", type=int, default=100, metavar="N", help="how many seeds in each series")
    add("--seconds", type=float, default=40, metavar="LIMIT", help="the limit for one job")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", options.commit, "coordflow"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with (
            ProcessPoolExecutor(1, get_context("spawn"), _use, (str(ROOT),)) as ours,
            ProcessPoolExecutor(1, get_context("spawn"), _use, (folder,)) as theirs,
        ):
            _compare([ours, theirs], options)


if __name__ == "__main__":
    main()
