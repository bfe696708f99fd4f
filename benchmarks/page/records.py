"""The measurements from which the page is written, and the file that keeps them."""

import json
import platform
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from benchmarks.rows import Side

PATH = Path(__file__).with_name("records.json")


class Comparison(NamedTuple):
    work: str
    ours: Side
    rival: Side


@dataclass(frozen=True)
class Records:
    machine: str
    #: By the name of the benchmark.
    comparisons: dict[str, list[Comparison]]


def this_machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    packages = ", ".join(f"{name} {version(name)}" for name in ("NumPy", "SciPy", "numba"))
    processor = models[0] if models else platform.machine()
    return f"{processor}, with Python {platform.python_version()}, {packages}"


def _entry(side: Side) -> dict[str, object]:
    error = None if side.error is None else float(f"{side.error:.3g}")
    return asdict(side) | {"seconds": float(f"{side.seconds:.4g}"), "error": error}


def save(records: Records, path: Path) -> None:
    """One benchmark a line."""
    lines = [f'"machine": {json.dumps(records.machine)}']
    for test, comparisons in records.comparisons.items():
        entries = [(work, _entry(ours), _entry(rival)) for work, ours, rival in comparisons]
        lines.append(f'"{test}": {json.dumps(entries)}')
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def load(path: Path) -> Records:
    data = json.loads(path.read_text())
    machine = data.pop("machine")
    comparisons = {
        test: [Comparison(work, Side(**ours), Side(**rival)) for work, ours, rival in entries]
        for test, entries in data.items()
    }
    return Records(machine, comparisons)


def contest(records: Records, key: str) -> dict[str, Side]:
    """The sides of one contest of the crossover: coordflow, sample, and dense if it was run."""
    comparisons = records.comparisons[f"test_crossover[{key}]"]
    sides = [comparisons[0].ours, *(each.rival for each in comparisons)]
    return {side.name.split()[0]: side for side in sides}
