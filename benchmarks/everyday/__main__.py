"""Judge `cf.solve` on everyday problems. In each series 99% must be ok, and none silently wrong."""

import argparse
import sys
import textwrap
import time
from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.everyday import (
    SERIES,
    Case,
    Outcome,
    Script,
    Verdict,
    candidate,
    draw,
    judge,
    reference_for,
)
from benchmarks.everyday.judging import SECONDS, passes

_MESSAGE_WIDTH = 110
_FAMILIES = list(dict.fromkeys(name for families in SERIES.values() for name in families))


def _seeds(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.everyday", description=__doc__)
    add = parser.add_argument
    add("--series", choices=SERIES, help="only this series")
    add("--first", type=int, default=0, metavar="N", help="the first seed")
    add("--count", type=int, default=200, metavar="N", help="how many seeds, before any filter")
    add("--seeds", type=_seeds, metavar="1,2,3", help="these seeds instead")
    add("--family", choices=_FAMILIES, metavar="F", help=f"only one of {', '.join(_FAMILIES)}")
    add("--ndim", type=int, metavar="D", help="only this dimension")
    add("--references-only", action="store_true", help="fill the cache, and run no coordflow")
    add("--seconds", type=float, default=SECONDS, metavar="LIMIT", help="the limit for one solve")
    add("--verbose", action="store_true", help="show each call, and messages in full")
    return parser


def _heading(case: Case | Script) -> str:
    name = f"{case.family}: {case.name}{' (functions)' * case.as_functions}"
    length = case.t_end / case.relaxation
    return f"{case.seed:5} {case.ndim}D {name:55} T={length:<6.3g} tol={case.tol:.0e}"


def _reference_line(seed: int, series: str) -> tuple[Case | Script, str]:
    began = time.perf_counter()
    case = draw(seed, series)
    found, seconds = reference_for(case), time.perf_counter() - began
    shape = "x".join(map(str, found.shape))
    replaced = "  replaced" * (case.describe() != candidate(seed, 0, series).describe())
    agreement = found.disagreement / case.tol
    return case, f"{shape:12} within {agreement:7.1e} tol {seconds:6.2f} s{replaced}"


def _verdict_line(verdict: Verdict, verbose: bool) -> str:
    figures = f"{verdict.error_over_tol:8.2g} tol {verdict.seconds:7.2f} s {verdict.steps:5} steps"
    if verdict.absorbed_over_tol:
        figures += f", absorbed {verdict.absorbed_over_tol:.2g} tol"
    if verdict.moments_over_tol:
        figures += f", moments {verdict.moments_over_tol:.2g} tol"
    message = verdict.message if verbose else verdict.message[:_MESSAGE_WIDTH]
    return f"{verdict.outcome:14} {figures}  {' '.join(message.split())}".rstrip()


def _summary(verdicts: dict[int, Verdict], series: str) -> str:
    lines = [""]
    for outcome in Outcome:
        if seeds := [seed for seed, verdict in verdicts.items() if verdict.outcome == outcome]:
            options = f"  --series {series} --seeds {','.join(map(str, seeds))}"
            listed = "" if outcome == Outcome.OK else options
            lines.append(f"{outcome:14} {len(seeds):4} {len(seeds) / len(verdicts):7.1%}{listed}")
    if good := [verdict for verdict in verdicts.values() if verdict.outcome == Outcome.OK]:
        for field in (
            "error_over_tol",
            *["absorbed_over_tol"] * (series in ("walls", "awkward")),
            *["moments_over_tol"] * (series in ("awkward", "thin")),
            "seconds",
            "steps",
        ):
            values = [getattr(verdict, field) for verdict in good]
            middle, most = np.median(values), max(values)
            lines.append(
                f"ok runs, {field.replace('_', ' ')}: median {middle:.3g}, most {most:.4g}"
            )
    # An error within the reference's own doubt says nothing of the estimate.
    if known := [verdict for verdict in good if verdict.error_over_tol > verdict.doubt_over_tol]:
        ratios = np.array([verdict.estimate_over_tol / verdict.error_over_tol for verdict in known])
        lines.append(
            f"{len(known)} ok runs with a known error, estimate over error: median "
            f"{np.median(ratios):.3g}, least {ratios.min():.2g}, {(ratios < 1 / 3).sum()} below 1/3"
        )
    return "\n".join(lines)


def _run(series: str, seeds: list[int], options: argparse.Namespace) -> bool:
    print(f"series: {series}")
    verdicts: dict[int, Verdict] = {}
    for seed in seeds:
        with threadpool_limits(1):
            case, line = _reference_line(seed, series)
            if not options.references_only:
                verdicts[seed] = judge(case, options.seconds)
                line = _verdict_line(verdicts[seed], options.verbose)
        call = textwrap.indent(f"\n{case.describe()}", " " * 6) * options.verbose
        print(_heading(case), line + call, flush=True)
    print(_summary(verdicts, series), end="\n\n")
    return passes(list(verdicts.values()))


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    seeds = options.seeds or range(options.first, options.first + options.count)
    if min(seeds, default=0) < 0 or not 0 < options.seconds < 1e8:
        parser.error("seeds must be at least 0, and --seconds must lie between 0 and 1e8")
    chosen = {
        series: [
            case.seed
            for case in (candidate(seed, 0, series) for seed in seeds)
            if options.family in (None, case.family) and options.ndim in (None, case.ndim)
        ]
        for series in SERIES
        if options.series in (None, series)
    }
    if not any(chosen.values()):
        parser.error("none of these seeds has that family and dimension")
    passed = [_run(series, own, options) for series, own in chosen.items() if own]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
