"""Run the paper's experiments with its algorithms and settings, and draw their figures."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

from benchmarks.paper.figures import draw
from benchmarks.paper.runs import Record, perform
from benchmarks.paper.settings import RUNS, TOL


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


def recall_or_perform(
    folder: Path, experiment: str, run: str, tiny: bool, tol: float, cap: float
) -> Record:
    """The kept record of a run, unless it failed or a longer cap would take it further."""
    path = folder / f"{experiment}-{run}.json"
    if path.exists():
        record = json.loads(path.read_text())
        if record["status"] == "finished" or (
            record["status"] == "stopped" and record["cap"] >= cap
        ):
            return record
    record = perform(experiment, run, tiny, tol, cap)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(record))
    partial.replace(path)
    return record


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 1 if a run failed. A run that is stopped by the cap has not failed."""
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument("experiments", nargs="*", type=str.upper, help="of E1 to E7; default all")
    parser.add_argument(
        "--cap", type=float, default=1800, help="seconds of time stepping a run (default 1800)"
    )
    parser.add_argument("--tol", type=float, default=TOL, help="the truncation (default 1e-6)")
    parser.add_argument("--size", choices=("full", "tiny"), default="full")
    parser.add_argument(
        "--output", type=Path, default=Path("build/paper"), help="folder (default build/paper)"
    )
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.experiments if name not in RUNS]:
        parser.error(f"there is no experiment {unknown[0]}: choose from {', '.join(RUNS)}")
    if not 0 < options.cap < 1e8:
        parser.error(f"--cap must lie between 0 and 1e8 seconds, not {options.cap:g}")
    if not 0 < options.tol < 1:
        parser.error(f"--tol must lie between 0 and 1, not {options.tol:g}")
    name = options.size if options.tol == TOL else f"{options.size}-{options.tol:g}"
    folder, tiny, failed = options.output / name, options.size == "tiny", False
    folder.mkdir(parents=True, exist_ok=True)
    for experiment in options.experiments or RUNS:
        records = {}
        for run in RUNS[experiment]:
            records[run] = recall_or_perform(
                folder, experiment, run, tiny, options.tol, options.cap
            )
            print(f"{experiment} {run}: {summary(records[run])}", flush=True)
            failed |= records[run]["status"] == "failed"
        draw(records).savefig(folder / f"{experiment}.png", dpi=90)
    print(f"records and figures are in {folder}")
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
