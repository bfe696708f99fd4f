"""Write the tables and figures of docs/paper.rst from the records."""

import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

from benchmarks.paper.runs import Record
from benchmarks.paper.settings import KINDS, RUNS, TRIALS, Run

_PICTURED = ("E2", "E3", "E6", "E7")
_RESULTS = ("Ranks at the end", "Error", "Seconds", "Notes")


def _short(number: float, digits: int = 1) -> str:
    return re.sub(r"e-0", "e-", f"{number:.{digits}e}")


def _listed(values: Sequence[float]) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def _notes(run: Run, record: Record) -> list[str]:
    notes = [] if record["status"] == "finished" else [f"**{record['status']}** early"]
    if run.kind == "descent":
        notes.append(f"from ranks {_listed(record['ranks'][0])}")
    if run.kind == "threshold":
        fired = list(dict.fromkeys(float(f"{t:.3g}") for t in record["reductions"]))
        notes.append(f"fires at t = {_listed(fired)}" if fired else "never fires")
    if "marginal_errors" in record:
        notes.append(f"marginal {_short(max(record['marginal_errors']))}")
    return notes + ["warns"] * bool(record["warnings"])


def _results(run: Run, record: Record) -> list[str]:
    if run.kind == "angles":
        ranks = record["ranks"]
        return [_listed(ranks[:: max(1, len(ranks) // 6)]), "", "", "every 15° up to 90°"]
    seconds = f"{record['seconds']:.{int(record['seconds'] < 10)}f}"
    error = _short(max(record["errors"]))
    return [_listed(record["ranks"][-1]), error, seconds, "; ".join(_notes(run, record))]


def _settings(run: Run) -> str:
    parts = [f"dt = {_short(run.dt, 0)}", f"δ = {_short(run.tol, 0)}" + " absolute" * run.absolute]
    return ", ".join(parts + ["unit norm"] * run.unit_norm)


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [", ".join(f'"{cell}"' for cell in row) for row in (header, *rows)]
    return "\n".join([".. csv-table::", "   :header-rows: 1", "", *(f"   {x}" for x in lines)])


def write(page: Path, records: Mapping[Run, Record], folder: Path) -> None:
    """Replace the tables between the page's markers, and copy the figures in `folder` beside it."""
    ordered = sorted(RUNS, key=lambda run: run.experiment)
    results = [[r.experiment, KINDS[r.kind], *_results(r, records[r])] for r in ordered]
    trials = [[r.experiment, KINDS[r.kind], _settings(r), *_results(r, records[r])] for r in TRIALS]
    tables = {
        "results": _table(("Problem", "Run", *_RESULTS), results),
        "trials": _table(("Problem", "Run", "Settings", *_RESULTS), trials),
    }
    text = page.read_text(encoding="utf-8")
    for name, table in tables.items():
        start, end = f".. {name} start\n", f".. {name} end\n"
        before, _, rest = text.partition(start)
        _, found, after = rest.partition(end)
        if not found:
            raise ValueError(f"{page} needs the lines {start.strip()!r} and {end.strip()!r}")
        text = f"{before}{start}\n{table}\n\n{end}{after}"
    page.write_text(text, encoding="utf-8")
    for experiment in _PICTURED:
        shutil.copyfile(
            folder / f"{experiment}.png", page.with_name(f"paper-{experiment.lower()}.png")
        )
