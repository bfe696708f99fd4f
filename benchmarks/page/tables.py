"""The parts of the page that are written from the records."""

import re
from collections.abc import Sequence

from benchmarks.crossover.stored import DIMENSIONS, ERRORS, Contest
from benchmarks.page.jobs import JOBS
from benchmarks.page.records import Comparison, Records, contest
from benchmarks.rows import Side

_SOLVERS = {"coordflow": "coordflow", "dense": "Dense", "sample": "Paths"}
_HEADER = ("Problem", "Rival", "Ours (s)", "Rival (s)", "Our error", "Its error", "Speed-up")


def power(error: float) -> str:
    """As in 1e-3."""
    return f"{error:.0e}".replace("e-0", "e-")


def _number(value: float) -> str:
    """Two significant digits, and no exponent."""
    return f"{float(f'{value:.2g}'):,.10f}".rstrip("0").rstrip(".")


def _seconds(side: Side) -> str:
    return "> " * side.stopped + _number(side.seconds)


def _table(lines: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines)]
    rule = ["=" * width for width in widths]
    rows = [rule, lines[0], rule, *lines[1:], rule]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _crossover(records: Records) -> str:
    lines = [["d", *(f"{name}, {power(e)}" for e in ERRORS for name in _SOLVERS.values())]]
    for d in DIMENSIONS:
        lines.append([str(d)])
        for error in ERRORS:
            sides = contest(records, Contest(d, error).key)
            cells = {key: _seconds(side) for key, side in sides.items()}
            best = min(sides, key=lambda key: (sides[key].stopped, sides[key].seconds))
            cells[best] = f"**{cells[best]}**"
            lines[-1] += [cells.get(key, "not run") for key in _SOLVERS]
    return _table(lines)


def _cells(comparison: Comparison) -> list[str]:
    work, ours, rival = comparison
    errors = ["none" if side.error is None else power(side.error) for side in (ours, rival)]
    ratio = "< " * ours.stopped + "> " * rival.stopped + _number(rival.seconds / ours.seconds)
    ratio = "unknown" if ours.stopped and rival.stopped else ratio
    return [work, rival.name, _seconds(ours), _seconds(rival), *errors, ratio]


def parts(records: Records) -> dict[str, str]:
    tables: dict[str, list[Sequence[str]]] = {}
    for job in JOBS:
        if job.table != "crossover":
            tables.setdefault(job.table, [_HEADER]).extend(
                map(_cells, records.comparisons[job.test])
            )
    written = {"machine": f"Measured on {records.machine}.", "crossover": _crossover(records)}
    return written | {name: _table(lines) for name, lines in tables.items()}


def filled(page: str, records: Records) -> str:
    """The page, with new text between the comments ``.. begin NAME`` and ``.. end NAME``."""
    for name, text in parts(records).items():
        found = re.search(rf"^\.\. begin {name}\n(.*?)^\.\. end {name}$", page, re.M | re.S)
        if found is None:
            raise ValueError(f"the page needs the lines '.. begin {name}' and '.. end {name}'")
        page = f"{page[: found.start(1)]}\n{text}\n\n{page[found.end(1) :]}"
    return page
