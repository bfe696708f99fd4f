"""Measure what docs/benchmarks.rst shows, then rewrite its records, tables and figures.

An interrupted or failed run resumes at the benchmarks that it has not finished.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks import rows
from benchmarks.page import figures, measuring, records, tables
from benchmarks.page.jobs import JOBS, Job

PAGE = measuring.ROOT / "docs" / "benchmarks.rst"


def _update(jobs: Sequence[Job], folder: Path, path: Path) -> None:
    """Replace the records of these jobs, once all of them have finished."""
    measuring.measure(jobs, folder)
    found = {job.test: measuring.saved(job, folder) for job in jobs}
    if missing := [test for test, comparisons in found.items() if not comparisons]:
        sys.exit(f"these failed or were skipped, and a new run tries only them: {missing}")
    if len(jobs) < len(JOBS):
        found = records.load(path).comparisons | found
    ordered = {job.test: found[job.test] for job in JOBS}
    records.save(records.Records(records.this_machine(), ordered), path)
    # The next run must measure afresh.
    for job in jobs:
        for row in (folder / job.size).glob(f"{rows.name_for(job.test)}.*.json"):
            row.unlink()


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.page", description=__doc__)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", default="", help="measure the benchmarks with this in their name")
    choice.add_argument("--write", action="store_true", help="measure nothing: use the records")
    parser.add_argument("--page", type=Path, default=PAGE, help="the figures go beside it")
    parser.add_argument("--records", type=Path, default=records.PATH)
    unfinished = measuring.ROOT / "build" / "bench-page"
    parser.add_argument("--rows", type=Path, default=unfinished, help="for an unfinished run")
    options = parser.parse_args(arguments)
    jobs = [job for job in JOBS if options.only in job.test]
    if not jobs:
        parser.error(f"no name contains {options.only!r}: {', '.join(job.test for job in JOBS)}")
    if not options.write:
        _update(jobs, options.rows, options.records)
    measured = records.load(options.records)
    text = tables.filled(options.page.read_text(encoding="utf-8"), measured)
    options.page.write_text(text, encoding="utf-8")
    figures.draw(measured, options.page.parent)


if __name__ == "__main__":
    main()
