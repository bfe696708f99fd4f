"""The commands that only read: the catalogue, or a result."""

from __future__ import annotations

import json
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from coordflow import problems
from coordflow.backward import StartFunction
from coordflow.cli.backward import values_at
from coordflow.cli.questions import named_axis, of_density
from coordflow.cli.reports import Report, describe
from coordflow.cli.values import located, number
from coordflow.inference import Fit
from coordflow.solvers import Solution
from coordflow.storage import export, load, read_metadata
from coordflow.storage.atomic import holds_data, require_writable
from coordflow.storage.exports import state_of


def catalogue() -> list[Report]:
    """One entry a built-in problem. A problem that is only a function has no ``t_end``."""
    return [
        {
            "name": p.name,
            "label": p.label,
            "ndim": p.ndim,
            "t_end": None if p.model is None else p.t_end,
            "summary": p.summary,
        }
        for p in map(problems.get, problems.names())
    ]


def catalogue_text(entries: list[Report]) -> str:
    """The catalogue as a table."""
    rows = [("name", "label", "d", "t_end", "summary")]
    for entry in entries:
        end = "-" if entry["t_end"] is None else f"{entry['t_end']:g}"
        rows.append((entry["name"], entry["label"], str(entry["ndim"]), end, entry["summary"]))
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def info(arguments: Namespace) -> Report:
    """What a file holds, and its metadata."""
    report: Report = {"file": arguments.file, **describe(load(arguments.file))}
    metadata: dict[str, Any] = read_metadata(arguments.file)
    with suppress(KeyError, json.JSONDecodeError):
        metadata["definition"] = json.loads(metadata["definition"])
        metadata |= json.loads(metadata.pop("computed", "{}"))
    return report | {name: value for name, value in metadata.items() if name not in report}


def _ask(arguments: Namespace, wanted: dict[str, Any]) -> Report:
    """Answers about a result. The parameters of the problem that it came from may be used."""
    obj, parameters = load(arguments.file), {}
    with suppress(KeyError, TypeError, json.JSONDecodeError):
        parameters = json.loads(read_metadata(arguments.file)["definition"])["parameters"]
    u, report = state_of(obj, arguments.time), {"file": arguments.file}
    if isinstance(obj, Solution):
        report["time"] = float(obj.times[-1]) if arguments.time is None else arguments.time
    return report | {"mass": u.mass()} | of_density(wanted, u, parameters)


def probability(arguments: Namespace) -> Report:
    """The probability of each region, with its error."""
    return _ask(arguments, {"probabilities": arguments.regions})


def quantile(arguments: Namespace) -> Report:
    """Quantiles of one axis."""
    return _ask(arguments, {"quantiles": {arguments.axis: arguments.levels}})


def value(arguments: Namespace) -> Report:
    """A function of the start at points."""
    function = load(arguments.file)
    if not isinstance(function, StartFunction):
        raise ValueError(
            f"{arguments.file} holds no function of the start, as [expected], [exit_time] and "
            "[committor] give"
        )
    with located("a point"):
        rows = [[number(x, {}) for x in word.split(",")] for word in arguments.points]
    return {"file": arguments.file} | values_at(function, rows)


def output_for(arguments: Namespace, ending: str) -> Path:
    """Where to write: by default beside the input, with this `ending`."""
    source = Path(arguments.file).expanduser()
    output = Path(arguments.output or source.with_name(source.stem + ending)).expanduser()
    require_writable(output)
    if output.exists() and output.samefile(source):
        raise ValueError(f"the output {output} is the input itself")
    if holds_data(output) and not arguments.overwrite:
        raise FileExistsError(
            f"{output} exists. Replace it with --overwrite, or choose another --output."
        )
    return output


def view_of(arguments: Namespace, obj: Any) -> dict[str, Any]:
    """The options ``axes`` and ``time``, where given. Axes are named, so no origin is in doubt."""
    if isinstance(obj, Fit):
        return {}
    subject = obj if isinstance(obj, StartFunction) else state_of(obj, arguments.time)
    grid, options = subject.physical_grid, {}
    if arguments.time is not None:
        options["time"] = arguments.time
    if arguments.axes:
        given = ",".join(arguments.axes).replace(",", " ").split()
        options["axes"] = [named_axis(grid, name) for name in given]
        if len(set(options["axes"])) < len(given):
            raise ValueError(f"--axes repeats an axis: {' '.join(given)}")
    return options


def export_table(arguments: Namespace) -> Report:
    """Write a history, moments, marginals or the absorbed mass."""
    obj = load(arguments.file)
    output = output_for(arguments, f"-{arguments.table}.csv")
    if arguments.table == "marginal" and not arguments.axes:
        names = " ".join(state_of(obj).physical_grid.names[:2])
        raise ValueError(f"a marginal needs the axes to keep, as in --axes {names}")
    options = view_of(arguments, obj)
    if arguments.table == "evolution":
        options.setdefault("axes", 0)
    export(output, obj, arguments.table, **options)
    return {"output": str(output)}
