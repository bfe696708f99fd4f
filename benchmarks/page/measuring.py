"""Run the page's benchmarks, leaving out those that an interrupted run has finished."""

import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks import rows
from benchmarks.page.jobs import Job
from benchmarks.page.records import Comparison

ROOT = Path(__file__).resolve().parents[2]


def saved(job: Job, folder: Path) -> list[Comparison]:
    paths = sorted((folder / job.size).glob(f"{rows.name_for(job.test)}.*.json"))
    found = map(rows.load, paths)
    return [Comparison(row.work, row.ours, row.baseline) for row in found if row.baseline]


def measure(jobs: Sequence[Job], folder: Path) -> None:
    """Jobs of one size and cap share a process, so that the sample paths are compiled once."""
    groups: dict[tuple[str, float], list[str]] = {}
    for job in jobs:
        if not saved(job, folder):
            test = f"benchmarks/test_{job.module}.py::{job.test}"
            groups.setdefault((job.size, job.cap), []).append(test)
    for (size, cap), tests in groups.items():
        variables = {
            "COORDFLOW_BENCH": size,
            "COORDFLOW_BENCH_CAP": str(cap),
            "COORDFLOW_BENCH_OUTPUT": str(folder.resolve()),
        }
        command = [sys.executable, "-m", "pytest", "-v", "--benchmark-disable", *tests]
        subprocess.run(command, cwd=ROOT, env=os.environ | variables)
