"""Run one command, and turn whatever happens into a report and an exit status."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from coordflow.cli import commands, pictures
from coordflow.cli.arguments import parse_arguments
from coordflow.cli.inference import infer
from coordflow.cli.reports import Report, as_json, as_text
from coordflow.cli.run import run
from coordflow.errors import AccuracyWarning, CoordflowError
from coordflow.history import StopReason

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

_COMMANDS = {
    **dict.fromkeys(("run", "stationary", "decay-rates", "exit-time"), run),
    "probability": commands.probability,
    "quantile": commands.quantile,
    **dict.fromkeys(("assimilate", "fit"), infer),
    "value": commands.value,
    "info": commands.info,
    "plot": pictures.plot,
    "export": commands.export_table,
}


def _failure(error: BaseException, solving: bool) -> tuple[str, int]:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", INTERRUPTED
    if isinstance(error, MemoryError):
        hint = ". A looser --tol needs less, and so does a smaller shape." if solving else ""
        return f"out of memory{hint}", FAILED
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}", BAD_INPUT
    return str(error), FAILED if isinstance(error, CoordflowError) else BAD_INPUT


def _carry_out(words: Sequence[str]) -> tuple[Report | list[Report], int]:
    try:
        arguments = parse_arguments(words)
        if arguments.command == "list":
            return commands.catalogue(), 0
        report = _COMMANDS[arguments.command](arguments)
    except (
        CoordflowError, KeyboardInterrupt, MemoryError, OSError, TypeError, ValueError
    ) as error:  # fmt: skip
        message, status = _failure(error, bool(words) and _COMMANDS.get(words[0]) is run)
        print(f"coordflow: {message}", file=sys.stderr)
        return {"message": message}, status
    if arguments.command == "fit" and not report["converged"]:
        print(as_text(report), file=sys.stderr)
        return report, FAILED
    if arguments.command != "run" or "message" not in report:
        return report, 0
    print(f"coordflow: {report['message']}", file=sys.stderr)
    return report, INTERRUPTED if report["stop_reason"] == StopReason.INTERRUPTED else FAILED


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, or in ``sys.argv``, and return its exit status."""
    words, doubts = list(sys.argv[1:] if argv is None else argv), []
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")

    def show(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        print(f"coordflow: warning: {message}", file=sys.stderr)
        if issubclass(category, AccuracyWarning):
            doubts.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("default", AccuracyWarning)
        # What one library has deprecated for another is nothing that a command's user can mend.
        warnings.simplefilter("ignore", DeprecationWarning)
        # The report of an interrupted run says so itself, and how to go on.
        warnings.filterwarnings("ignore", "interrupted at t =", AccuracyWarning)
        warnings.showwarning = show
        report, status = _carry_out(words)
    if isinstance(report, dict) and doubts:
        report["warnings"] = list(dict.fromkeys([*report.get("warnings", ()), *doubts]))
    try:
        if "--json" in words:
            print(as_json(report))
        elif isinstance(report, list):
            print(commands.catalogue_text(report))
        elif not status:
            print(as_text(report))
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would try again at exit, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return status
