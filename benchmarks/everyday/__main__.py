"""Judge `cf.solve` on everyday problems. It passes if 99% are ok and none is silently wrong."""

import argparse
import sys
import time
from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.everyday import FAMILIES, Case, Outcome, Verdict, candidate, draw, judge, reference
from benchmarks.everyday.judging import SECONDS, passes

_MESSAGE_WIDTH = 110


def _seeds(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.everyday", description=__doc__)
    add = parser.add_argument
    add("--first", type=int, default=0, metavar="N", help="the first seed")
    add("--count", type=int, default=200, metavar="N", help="how many seeds, before any filter")
    add("--seeds", type=_seeds, metavar="1,2,3", help="these seeds instead")
    add("--family", choices=FAMILIES, metavar="F", help=f"only one of {', '.join(FAMILIES)}")
    add("--ndim", type=int, choices=(1, 2, 3), help="only this dimension")
    add("--references-only", action="store_true", help="fill the cache, and run no coordflow")
    add("--seconds", type=float, default=SECONDS, metavar="LIMIT", help="the limit for one solve")
    add("--verbose", action="store_true", help="show each call, and messages in full")
    return parser


def _heading(case: Case) -> str:
    name = f"{case.family}: {case.name}{' (functions)' * case.as_functions}"
    length = case.t_end / case.relaxation
    return f"{case.seed:5} {case.ndim}D {name:55} T={length:<6.3g} tol={case.tol:.0e}"


def _reference_line(seed: int) -> tuple[Case, str]:
    began = time.perf_counter()
    case = draw(seed)
    found, seconds = reference(case), time.perf_counter() - began
    shape = "x".join(map(str, found.box.shape))
    replaced = "  replaced" * (case.describe() != candidate(seed).describe())
    agreement = found.disagreement / case.tol
    return case, f"{shape:12} within {agreement:7.1e} tol {seconds:6.2f} s{replaced}"


def _verdict_line(verdict: Verdict, verbose: bool) -> str:
    figures = f"{verdict.error_over_tol:8.2g} tol {verdict.seconds:7.2f} s {verdict.steps:5} steps"
    message = verdict.message if verbose else verdict.message[:_MESSAGE_WIDTH]
    return f"{verdict.outcome:14} {figures}  {' '.join(message.split())}".rstrip()


def _summary(verdicts: dict[int, Verdict]) -> str:
    lines = [""]
    for outcome in Outcome:
        if seeds := [seed for seed, verdict in verdicts.items() if verdict.outcome == outcome]:
            listed = "" if outcome == Outcome.OK else f"  --seeds {','.join(map(str, seeds))}"
            lines.append(f"{outcome:14} {len(seeds):4} {len(seeds) / len(verdicts):7.1%}{listed}")
    if good := [verdict for verdict in verdicts.values() if verdict.outcome == Outcome.OK]:
        for field in ("error_over_tol", "seconds", "steps"):
            values = [getattr(verdict, field) for verdict in good]
            middle, most = np.median(values), max(values)
            lines.append(
                f"ok runs, {field.replace('_', ' ')}: median {middle:.3g}, most {most:.4g}"
            )
        ratios = [verdict.estimate_over_tol / verdict.error_over_tol for verdict in good]
        least, low, middle, high = np.percentile(ratios, [0, 10, 50, 90])
        lines.append(
            f"ok runs, estimate over error: median {middle:.3g}, least {least:.2g}, "
            f"{low:.2g} to {high:.2g} for four in five"
        )
    return "\n".join(lines)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    seeds = options.seeds or range(options.first, options.first + options.count)
    if min(seeds, default=0) < 0 or not 0 < options.seconds < 1e8:
        parser.error("seeds must be at least 0, and --seconds must lie between 0 and 1e8")
    chosen = [
        case.seed
        for case in map(candidate, seeds)
        if options.family in (None, case.family) and options.ndim in (None, case.ndim)
    ]
    if not chosen:
        parser.error("none of these seeds has that family and dimension")
    verdicts: dict[int, Verdict] = {}
    for seed in chosen:
        with threadpool_limits(1):
            case, line = _reference_line(seed)
            if not options.references_only:
                verdicts[seed] = judge(case, options.seconds)
                line = _verdict_line(verdicts[seed], options.verbose)
        print(_heading(case), line + f"\n      {case.describe()}" * options.verbose, flush=True)
    if options.references_only:
        return 0
    print(_summary(verdicts))
    return 0 if passes(list(verdicts.values())) else 1


if __name__ == "__main__":
    sys.exit(main())
