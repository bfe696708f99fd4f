"""A row as the terminal shows it after a run, with its target."""

from benchmarks.rows import Row, Side


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _time_and_error(side: Side) -> list[str]:
    time = f"{_number(side.seconds)} s" if side.seconds >= 1 else f"{1e3 * side.seconds:.3g} ms"
    error = "" if side.error is None else f"{side.error:.1e}"
    return [f"stopped after {time}" if side.stopped else time, error]


def cells(row: Row) -> list[str]:
    """The work, each side's time and error, the measured value and the target."""
    other = [row.baseline.name, *_time_and_error(row.baseline)] if row.baseline else [""] * 3
    value = f"{'> ' * row.lower_bound}{_number(row.value)} {row.unit}".strip()
    target = "" if row.target is None else f"{row.sense} {row.target:g}: {row.outcome}"
    return [row.work, *_time_and_error(row.ours), *other, value, target]
