"""Render the rows that the benchmarks have saved as reST tables."""

import argparse
import re
from collections.abc import Iterable, Sequence
from itertools import groupby
from pathlib import Path

from benchmarks import rows
from benchmarks.rows import Row, Side

START, END = ".. results start", ".. results end"
_HEADER = ("Work", "Time", "Error", "Compared with", "Time", "Error", "Measured", "Target")


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _time_and_error(side: Side) -> list[str]:
    time = f"{_number(side.seconds)} s" if side.seconds >= 1 else f"{1e3 * side.seconds:.3g} ms"
    error = "" if side.error is None else f"{side.error:.1e}"
    return [f"stopped after {time}" if side.stopped else time, error]


def cells(row: Row) -> list[str]:
    """A row's entries under the table's header."""
    other = [row.baseline.name, *_time_and_error(row.baseline)] if row.baseline else [""] * 3
    value = f"{'> ' * row.lower_bound}{_number(row.value)} {row.unit}".strip()
    outcome = "**missed**" if row.outcome == "missed" else row.outcome
    target = "" if row.target is None else f"{row.sense} {row.target:g}: {outcome}"
    return [row.work, *_time_and_error(row.ours), *other, value, target]


def _position(row: Row) -> list[int | str]:
    """Alphabetical, with numbers in their own order."""
    parts = re.split(r"(\d+)", f"{row.section}\0{row.work}\0{row.baseline and row.baseline.name}")
    return [int(part) if part.isdigit() else part for part in parts]


def render(measured: Iterable[Row]) -> str:
    """One table for each section."""
    lines = []
    for section, members in groupby(sorted(measured, key=_position), lambda row: row.section):
        lines += [f".. list-table:: {section}", "   :header-rows: 1", ""]
        for first, *rest in [_HEADER, *map(cells, members)]:
            lines += [f"   * - {first}", *(f"     - {cell}".rstrip() for cell in rest)]
        lines.append("")
    return "\n".join(lines)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.table", description=__doc__)
    parser.add_argument("--size", choices=rows.SIZES, default="full")
    parser.add_argument("--into", type=Path, help=f"a page: replace from '{START}' to '{END}'")
    options = parser.parse_args(arguments)
    folder = rows.folder(options.size)
    text = render(rows.load(path) for path in folder.glob("*.json"))
    if not text:
        parser.error(f"there are no rows in {folder}: run the benchmarks at that size first")
    if options.into is None:
        print(text)
        return
    before, _, rest = options.into.read_text(encoding="utf-8").partition(START)
    _, found, after = rest.partition(END)
    if not found:
        parser.error(f"{options.into} needs the lines '{START}' and '{END}'")
    options.into.write_text(f"{before}{START}\n\n{text}\n{END}{after}", encoding="utf-8")


if __name__ == "__main__":
    main()
