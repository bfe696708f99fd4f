"""The rows of the results table, and the files that keep them."""

import json
import os
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

SIZES = ("tiny", "quick", "full")


@dataclass(frozen=True)
class Side:
    """One side of a comparison. If it was `stopped`, the whole job takes more than `seconds`."""

    name: str
    seconds: float
    #: None if it was stopped with nothing to check.
    error: float | None
    stopped: bool = False
    settings: str = ""


@dataclass(frozen=True)
class Row:
    """A measured `value`, usually the baseline's time over ours, and the target for it."""

    section: str
    work: str
    ours: Side
    baseline: Side | None
    value: float
    unit: str = "×"
    target: float | None = None
    sense: Literal["≥", "≤"] = "≥"
    #: Whether the true value is larger, because a run was stopped.
    lower_bound: bool = False

    @property
    def outcome(self) -> str:
        if self.target is None:
            return "no target"
        if self.sense == "≥":
            return "met" if self.value >= self.target else "open" if self.lower_bound else "missed"
        return "missed" if self.value > self.target else "open" if self.lower_bound else "met"


def speedup(section: str, work: str, ours: Side, baseline: Side, target: float | None) -> Row:
    ratio = baseline.seconds / ours.seconds
    return Row(section, work, ours, baseline, ratio, target=target, lower_bound=baseline.stopped)


def slowdown(section: str, work: str, ours: Side, baseline: Side, target: float) -> Row:
    ratio = ours.seconds / baseline.seconds
    return Row(section, work, ours, baseline, ratio, "× the time", target, "≤", ours.stopped)


def folder(size: str) -> Path:
    return Path(os.environ.get("COORDFLOW_BENCH_OUTPUT", "build/benchmarks")) / size


def name_for(text: str) -> str:
    """A file name without its suffix."""
    return re.sub(r"\W+", "-", text).strip("-")


def save(row: Row, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({**asdict(row), "outcome": row.outcome}, indent=1))


def load(path: Path) -> Row:
    data = json.loads(path.read_text())
    del data["outcome"]
    sides = {key: data[key] and Side(**data[key]) for key in ("ours", "baseline")}
    return Row(**(data | sides))
