"""The contests, and the file that keeps their references and each side's tuned settings."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.crossover.dense import Plan
from coordflow.problems.arrays import Array

PATH = Path(__file__).with_name("stored.json")
DIMENSIONS = (1, 2, 3, 4, 5, 6, 7, 8, 16, 32, 100)
#: The errors at which every dimension is run, and the dimensions that are run at more errors.
ERRORS = (1e-3, 1e-4)
SWEEPS = {4: (1e-2, *ERRORS, 1e-5, 1e-6), 8: (1e-2, *ERRORS, 1e-5)}


class Contest(NamedTuple):
    d: int
    error: float

    @property
    def key(self) -> str:
        return f"{self.d}d-{self.error:.0e}"


CONTESTS = [Contest(d, error) for d in DIMENSIONS for error in SWEEPS.get(d, ERRORS)]
#: Where the splitting on a tensor train is a rival.
LONG_CHAINS = [Contest(d, 1e-4) for d in (8, 32, 100)]


def load() -> dict[str, dict[str, Any]]:
    return json.loads(PATH.read_text())


def store(part: str, key: str, value: Any) -> None:
    """Set one entry, and write one entry a line."""
    parts = load()
    parts.setdefault(part, {})[key] = value
    blocks = []
    for name, entries in parts.items():
        lines = ",\n".join(f'  "{key}": {json.dumps(entry)}' for key, entry in entries.items())
        blocks.append(f' "{name}": {{\n{lines}\n }}')
    PATH.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def reference(d: int) -> tuple[Array, float]:
    """The moments, and their largest change from a coarser resolution."""
    entry = load()["reference"][str(d)]
    return np.array(entry["moments"]), entry["change"]


def error_of(d: int, moments: Array) -> float:
    return float(abs(moments - reference(d)[0]).max())


def tolerance(contest: Contest) -> float:
    return load()["coordflow"][contest.key]


def compressed_plan(contest: Contest) -> tuple[Plan, int]:
    """The plan and the rank."""
    plan, rank = load()["compressed"][contest.key]
    return Plan(*plan), rank


def dense_plan(contest: Contest) -> Plan | None:
    """None where no array within the limit on size reaches the error."""
    entry = load()["dense"][contest.key]
    return entry and Plan(*entry)
