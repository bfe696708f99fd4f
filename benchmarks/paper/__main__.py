"""Run the paper's experiments with its algorithms and settings, and draw their figures."""

import argparse
import multiprocessing
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from benchmarks.paper import page
from benchmarks.paper.figures import draw
from benchmarks.paper.runs import Record, recall_or_perform
from benchmarks.paper.settings import EXPERIMENTS, RUNS, TRIALS, Run


def summary(record: Record) -> str:
    """What a run reached, in one line and one more for each warning."""
    if "angles" in record:
        return f"ranks {record['ranks']}"
    where = f"t = {record['time'][-1]:g}" if "time" in record else f"ε = {record['epsilon'][-1]:g}"
    parts = [f"{record['status']} at {where}", f"ranks {record['ranks'][-1]}"]
    if "largest_ranks" in record:
        parts.append(f"at most {record['largest_ranks']}")
    parts.append(f"largest error {max(record['errors']):.1e}")
    if "marginal_errors" in record:
        parts.append(f"of the marginal {max(record['marginal_errors']):.1e}")
    if record.get("reductions"):
        parts.append(f"{len(record['reductions'])} reductions from t = {record['reductions'][0]:g}")
    notes = filter(None, [record.get("failure"), *record["warnings"]])
    return "\n    ".join([", ".join([*parts, f"{record['seconds']:.0f} s"]), *notes])


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("experiments", nargs="*", type=str.upper, help="of E1 to E7; default all")
    add("--cap", type=float, default=7200, help="seconds of time stepping a run (default 7200)")
    add("--tol", type=float, help="another truncation for every run")
    add("--dt", type=float, help="another time step for every run")
    add("--no-trials", action="store_true", help="leave out the runs that vary one setting")
    add("--workers", type=int, default=os.cpu_count(), help="runs at a time (default one a core)")
    add("--size", choices=("full", "tiny"), default="full")
    add("--output", type=Path, default=Path("build/paper"), help="folder (default build/paper)")
    add("--page", type=Path, help="rewrite the tables and figures of docs/paper.rst, or of a copy")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.experiments if name not in EXPERIMENTS]:
        parser.error(f"there is no experiment {unknown[0]}: choose from {', '.join(EXPERIMENTS)}")
    for name, most in {"cap": 1e8, "tol": 1, "dt": 1, "workers": 1000}.items():
        if (value := getattr(options, name)) is not None and not 0 < value < most:
            parser.error(f"--{name} must lie between 0 and {most:g}, not {value:g}")
    if options.page and (options.experiments or options.no_trials or options.tol or options.dt):
        parser.error("--page shows every run at its own settings, so it takes no choice of them")
    return options


def _chosen(options: argparse.Namespace) -> list[Run]:
    changes = {name: value for name in ("tol", "dt") if (value := getattr(options, name))}
    runs = RUNS if changes or options.no_trials else RUNS + TRIALS
    wanted = options.experiments or EXPERIMENTS
    return [run._replace(**changes) for run in runs if run.experiment in wanted]


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 1 if a run failed. A run that is stopped by the cap has not failed."""
    options = _options(arguments)
    folder, runs, tiny = options.output / options.size, _chosen(options), options.size == "tiny"
    folder.mkdir(parents=True, exist_ok=True)
    records: dict[Run, Record] = {}
    # The long runs start first, so that none is left to finish alone.
    order = sorted(runs, key=lambda run: (run.experiment, run.kind), reverse=True)
    job = partial(recall_or_perform, folder=folder, tiny=tiny, cap=options.cap)
    with multiprocessing.get_context("spawn").Pool(options.workers) as pool:
        for run, record in pool.imap_unordered(job, order):
            records[run] = record
            print(f"{run.name}: {summary(record)}", flush=True)
    for experiment in dict.fromkeys(run.experiment for run in runs):
        drawn: dict[str, Record] = {}
        for run in runs:
            if run.experiment == experiment and run.kind not in ("default", "plain"):
                drawn.setdefault(run.kind, records[run])
        draw(drawn).savefig(folder / f"{experiment}.png", dpi=80)
    if options.page:
        page.write(options.page, records, folder)
    print(f"records and figures are in {folder}")
    return int(any(record["status"] == "failed" for record in records.values()))


if __name__ == "__main__":
    raise SystemExit(main())
