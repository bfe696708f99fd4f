"""The commands that only read: the catalogue, or a result."""

from __future__ import annotations

import json
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from coordflow import problems
from coordflow.cli.questions import named_axis, of_density
from coordflow.cli.reports import Report, describe
from coordflow.cli.suggestions import unknown
from coordflow.solvers import Solution
from coordflow.storage import export, load, read_metadata
from coordflow.storage.atomic import replacing, require_writable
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


def _output(arguments: Namespace, ending: str) -> Path:
    source = Path(arguments.file).expanduser()
    output = Path(arguments.output or source.with_name(source.stem + ending)).expanduser()
    require_writable(output)
    if output.exists() and output.samefile(source):
        raise ValueError(f"the output {output} is the input itself")
    if output.exists() and not arguments.overwrite:
        raise FileExistsError(
            f"{output} exists. Replace it with --overwrite, or choose another --output."
        )
    return output


def _view(arguments: Namespace, obj: Any) -> dict[str, Any]:
    """The options ``axes`` and ``time``, where given. Axes are named, so no origin is in doubt."""
    grid, options = state_of(obj, arguments.time).grid, {}
    if arguments.time is not None:
        options["time"] = arguments.time
    if arguments.axes:
        given = ",".join(arguments.axes).replace(",", " ").split()
        options["axes"] = [named_axis(grid, name) for name in given]
        if len(set(options["axes"])) < len(given):
            raise ValueError(f"--axes repeats an axis: {' '.join(given)}")
    return options


def export_table(arguments: Namespace) -> Report:
    """Write a history, moments, a marginal or the absorbed mass."""
    obj = load(arguments.file)
    output = _output(arguments, f"-{arguments.table}.csv")
    if arguments.table == "marginal" and not arguments.axes:
        names = " ".join(state_of(obj).grid.names[:2])
        raise ValueError(f"a marginal needs the axes to keep, as in --axes {names}")
    export(output, obj, arguments.table, **_view(arguments, obj))
    return {"output": str(output)}


def plot(arguments: Namespace) -> Report:
    """Write a picture. No window opens, so it works without a screen."""
    from matplotlib import pyplot
    from matplotlib.backend_bases import FigureCanvasBase

    from coordflow import plotting

    obj = load(arguments.file)
    output, options = _output(arguments, ".png"), _view(arguments, obj)
    formats, suffix = FigureCanvasBase.get_supported_filetypes(), output.suffix[1:].lower()
    if suffix not in formats:
        raise ValueError(f"{output}: {unknown('picture format', suffix, formats)}")
    if arguments.frame:
        options["coordinates"] = "frame"
    pyplot.switch_backend("agg")
    if arguments.kind == "overview":
        figure: Any = plotting.overview(obj, **options)
    else:
        figure = plotting.plot(obj, arguments.kind.replace("-", "_"), **options).figure
    try:
        with replacing(output) as temporary:
            figure.savefig(temporary, format=suffix, dpi=150)
    finally:
        pyplot.close(figure)
    return {"output": str(output)}
