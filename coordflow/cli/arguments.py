"""The commands and their options."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable, Sequence
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NoReturn

from coordflow.cli import values
from coordflow.cli.suggestions import unknown
from coordflow.storage.exports import TABLES

_PICTURES = (
    "overview", "marginal", "slice", "evolution", "means",
    "singular-values", "ranks", "cost", "accuracy", "absorbed", "flux", "current",
)  # fmt: skip


class _Parser(argparse.ArgumentParser):
    """Raises ValueError for bad usage, which is then reported like any other bad input."""

    def __init__(self, **options: Any) -> None:
        self.flags: list[str] = []
        super().__init__(allow_abbrev=False, **options)

    def add_argument(self, *names: str, **options: Any) -> argparse.Action:
        self.flags += [name for name in names if name.startswith("--")]
        return super().add_argument(*names, **options)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see `{self.prog} --help`)")


def _typed(read: values.Reader) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            return read(text, {})
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from error

    return convert


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, got {text!r}")
    return name.strip(), value


def _version() -> str:
    try:
        return version("coordflow")
    except PackageNotFoundError:
        return "(not installed)"


def _add_output(parser: _Parser, default: str) -> None:
    parser.add_argument("--output", "-o", metavar="PATH", help=f"where to write ({default})")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")


def _add_view(parser: _Parser) -> None:
    parser.add_argument("--axes", nargs="+", metavar="AXIS", help="the axes to keep, as in x1 x3")
    _add_time(parser)


def _add_time(parser: _Parser) -> None:
    parser.add_argument("--time", type=_typed(values.number), help="one of the saved times")


def _add_problem(
    parser: _Parser,
    what: str = "a name from `coordflow list`, or a .toml problem file",
    tol: str = "1e-6",
) -> None:
    number = _typed(values.number)
    parser.add_argument("problem", help=what)
    parser.add_argument("--tol", type=number, help=f"the relative tolerance (the file's, or {tol})")
    parser.add_argument(
        "--set",
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a named parameter; may be repeated",
    )


def _add_run(parser: _Parser) -> None:
    _add_output(parser, "NAME.h5 in the current folder")
    parser.add_argument(
        "--resume", action="store_true", help="go on from the output, also to a later --t-end"
    )
    parser.add_argument(
        "--t-end", type=_typed(values.number), metavar="T", help="when to stop (the problem's)"
    )
    parser.add_argument(
        "--save-every",
        type=_typed(values.positive),
        metavar="INTERVAL",
        help="keep the state at the start, and each time that t has grown by this much",
    )
    parser.add_argument("--no-progress", action="store_true", help="never show a progress bar")
    parser.add_argument(
        "--checkpoint-every",
        type=_typed(values.number),
        default=60.0,
        metavar="SECONDS",
        help="how often the output is brought up to date (60)",
    )


def _add_questions(commands: dict[str, _Parser]) -> None:
    _add_output(commands["stationary"], "NAME-stationary.h5 in the current folder")
    commands["stationary"].set_defaults(resume=False)
    count, level = _typed(values.count), _typed(values.level)
    commands["decay-rates"].add_argument("--count", type=count, default=1, help="how many (1)")
    probability, quantile = commands["probability"], commands["quantile"]
    probability.add_argument("regions", nargs="+", metavar="REGION", help='as in "x1 + x2 > 1"')
    quantile.add_argument("axis", help="the name of an axis")
    quantile.add_argument("levels", nargs="+", type=level, metavar="LEVEL", help="between 0 and 1")
    _add_time(probability)
    commands["value"].add_argument("points", nargs="+", metavar="POINT", help="as in 0.5,-1")
    _add_time(quantile)


def _add_inference(assimilate: _Parser, fit: _Parser) -> None:
    for parser, ending in (assimilate, "filtered"), (fit, "fit"):
        _add_problem(parser, "a .toml problem file that says what the data are", "1e-4")
        parser.add_argument("data", help="a CSV file with named columns")
        parser.add_argument("--no-progress", action="store_true", help="never show a progress bar")
        _add_output(parser, f"DATA-{ending}.h5 in the current folder")
    assimilate.add_argument("--smooth", action="store_true", help="use the later observations too")
    fit.add_argument("--free", nargs="+", metavar="NAME", help="the parameters to fit (the file's)")


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    top = _Parser(
        prog="coordflow",
        description="Solve PDEs in tensor-train format, in coordinates that keep the rank low.",
    )
    top.add_argument("--version", action="version", version=f"coordflow {_version()}")
    group = top.add_subparsers(dest="command", metavar="COMMAND")
    commands = {
        name: group.add_parser(name, help=text, description=text)
        for name, text in {
            "list": "list the built-in problems",
            "run": "solve a built-in problem or a problem file",
            "stationary": "find a problem's stationary density",
            "decay-rates": "find a problem's slowest rates of decay",
            "exit-time": "find the mean time until a problem's start reaches an absorbing wall",
            "assimilate": "filter a track of observations from a CSV file",
            "fit": "fit a problem's parameters to data from a CSV file",
            "info": "describe a result",
            "probability": "give the probability of regions under a result",
            "quantile": "give quantiles of one axis under a result",
            "value": "give a payoff's expectation, an exit time or a committor at points",
            "plot": "draw a result",
            "export": "write a history, moments, marginals, absorbed mass or flux as CSV or NumPy",
        }.items()
    }
    for name in ("run", "stationary", "decay-rates", "exit-time"):
        _add_problem(commands[name])
    _add_run(commands["run"])
    _add_inference(commands["assimilate"], commands["fit"])
    for name in ("info", "probability", "quantile", "value", "plot", "export"):
        commands[name].add_argument("file", help="a file from `coordflow run` or cf.save")
    _add_questions(commands)
    plot, export = commands["plot"], commands["export"]
    _add_output(plot, "the file's name with .png; .pdf and .svg work too, and .gif is a film")
    kind = _typed(values.choice("kind", _PICTURES))
    plot.add_argument("--kind", type=kind, help=", ".join(_PICTURES))
    plot.add_argument("--frame", action="store_true", help="draw in the frame's coordinates")
    plot.add_argument("--log", action="store_true", help="use a logarithmic scale for the values")
    plot.add_argument("--fps", type=_typed(values.positive), help="a film's frames a second (5)")
    _add_view(plot)
    export.add_argument(
        "table", type=_typed(values.choice("table", TABLES)), help=", ".join(TABLES)
    )
    _add_output(export, "the file's name with -TABLE.csv; end it in .npz for NumPy")
    _add_view(export)
    for parser in commands.values():
        parser.add_argument("--json", action="store_true", help="print the report as JSON")
    return top, commands


def parse_arguments(words: Sequence[str]) -> argparse.Namespace:
    """The options of one command. With no words, it prints the help and exits."""
    top, commands = _parsers()
    if words and not words[0].startswith("-") and words[0] not in commands:
        raise ValueError(unknown("command", words[0], commands))
    parser = commands.get(words[0], top) if words else top
    for word in words[: words.index("--")] if "--" in words else words:
        if re.match("--.", word) and word.partition("=")[0] not in parser.flags:
            flag = word.partition("=")[0]
            if owners := [name for name, other in commands.items() if flag in other.flags]:
                raise ValueError(f"{flag} goes after one of these commands: {', '.join(owners)}")
            raise ValueError(unknown("option", flag, parser.flags))
    # A point that begins with a minus would pass for an option, but for a blank before it.
    words = [f" {word}" if re.match(r"-[\d.].*,", word) else word for word in words]
    arguments = top.parse_args(words or ["--help"])
    if arguments.command is None:
        top.error("a command is missing")
    if getattr(arguments, "resume", False) and arguments.overwrite:
        parser.error("--resume and --overwrite exclude each other")
    return arguments
