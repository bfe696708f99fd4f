"""``coordflow run``: carry out a job, with its output file as its checkpoint."""

from __future__ import annotations

import json
import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from coordflow.cli import backward, questions, resuming
from coordflow.cli.interruption import Interruption
from coordflow.cli.jobs import Job, Request, job_for
from coordflow.cli.reports import Report, describe
from coordflow.errors import CoordflowError
from coordflow.history import StopReason
from coordflow.reduction import QuasiNewtonReducer
from coordflow.solvers import Solution
from coordflow.steady import stationary
from coordflow.storage import Checkpoint, save
from coordflow.storage.atomic import holds_data, require_writable
from coordflow.storage.exports import state_of


def _output(job: Job, arguments: Namespace) -> Path:
    ending = "-stationary" if arguments.command == "stationary" else ""
    output = Path(arguments.output or f"{job.name}{ending}.h5").expanduser()
    require_writable(output)
    if output.suffix.lower() in (".toml", ".csv", ".npz"):
        raise ValueError(f"the output is an HDF5 file: end its name in .h5, not {output.suffix}")
    if holds_data(output):
        source = Path(arguments.problem).expanduser()
        if source.exists() and source.samefile(output):
            raise ValueError(f"the output {output} is the problem file itself")
        if not (arguments.resume or arguments.overwrite):
            unfinished = resuming.can_go_on(job, output)
            advice = "Go on from it with --resume, replace" if unfinished else "Replace"
            raise FileExistsError(
                f"{output} exists. {advice} it with --overwrite, or choose another --output."
            )
    elif arguments.resume:
        print(f"coordflow: there is no {output} yet; starting from the beginning", file=sys.stderr)
    return output


def _solve(
    job: Job, earlier: Solution | None, checkpoint: Checkpoint, quiet: bool
) -> tuple[Solution, str | None]:
    """The solution as far as it got, and the error that ended it, if any."""
    solver, failure = job.solver, None
    assert solver is not None
    options: dict[str, Any] = {
        "save_every": job.save_every,
        "progress": False if quiet else None,
        "on_interrupt": "return",
    }
    try:
        with Interruption(checkpoint) as tracker:
            if earlier is not None:
                solution = solver.resume(earlier, job.t_end, job.save_at, tracker, **options)
            else:
                solution = solver.solve(
                    job.initial(), job.t_end, job.save_at, tracker, t_start=job.t_start, **options
                )
    except (CoordflowError, ValueError, MemoryError) as error:
        partial = getattr(error, "solution", None)
        if partial is None or not checkpoint.writes:
            raise
        solution, failure = partial, str(error) or type(error).__name__
    if checkpoint.error is not None:
        raise CoordflowError(f"the result was not saved: {checkpoint.error}")
    if solution.stop_reason == StopReason.INTERRUPTED and not checkpoint.writes:
        raise KeyboardInterrupt
    return solution, failure


def _accuracy(job: Job) -> dict[str, Any]:
    """The keys of ``[solver]`` that a direct solve takes too."""
    return {"tol": job.tol, "max_rank": job.definition["solver"].get("max_rank")}


def _answers(job: Job) -> Report:
    if job.pde is None or not job.wanted.keys() & {"decay_rates", "mean_exit_time"}:
        return {}
    return questions.of_equation(job.wanted, job.pde, job.initial(), **_accuracy(job))


def _carry_out(job: Job, arguments: Namespace) -> Report:
    """Do a job that has an output file."""
    output, failure = _output(job, arguments), None
    resumed = arguments.resume and holds_data(output)
    result: Any = resuming.earlier_result(job, output) if resumed else None
    if isinstance(result, Solution) and (missed := resuming.missed_time(job, result)) is not None:
        print(
            f"coordflow: {output} has passed t = {missed:g} without keeping it; new times to save "
            f"apply after t = {result.times[-1]:g}",
            file=sys.stderr,
        )
    # These come first, so that the file holds them and a refusal costs no solve.
    answers = _answers(job)
    metadata = {"problem": job.name, "title": job.title, "definition": json.dumps(job.definition)}
    metadata |= {"computed": json.dumps(answers)} if answers else {}
    if job.solver is None and result is None:
        if job.function is not None:
            result = job.function(job.initial())
        elif job.pde is None:
            result = QuasiNewtonReducer(job.tol).reduce(job.initial())
        else:
            result = stationary(job.pde, job.initial(), **_accuracy(job))
        save(output, result, metadata=metadata, overwrite=arguments.overwrite)
    elif job.solver is not None and (result is None or not resuming.is_complete(job, result)):
        seconds, overwrite = arguments.checkpoint_every, arguments.overwrite
        checkpoint = Checkpoint(output, seconds=seconds, overwrite=overwrite, metadata=metadata)
        result, failure = _solve(job, result, checkpoint, arguments.no_progress)
    report = {"output": str(output), **describe(result), **answers}
    if report.get("stop_reason") in (StopReason.FAILED, StopReason.INTERRUPTED):
        kept = f"The solution up to t = {result.times[-1]:.6g} is in {output}"
        report["message"] = (
            f"{failure}\n{kept}." if failure else f"interrupted. {kept}; go on with --resume."
        )
        return report
    if job.function is not None:
        return report | (backward.values_at(result, job.points) if job.points else {})
    if job.error is not None:
        report["reference_error"] = job.error(state_of(result))
    return report | questions.of_density(job.wanted, state_of(result), job.definition["parameters"])


def run(arguments: Namespace) -> Report:
    """Do the job, and report on it. A ``message`` in the report says why it ended early."""
    asked: dict[str, dict[str, Any]] = {
        "stationary": {"stationary": True},
        "decay-rates": {"decay_rates": getattr(arguments, "count", 0)},
        "exit-time": {"mean_exit_time": True},
    }
    instead = asked.get(arguments.command, {})
    flags = {key: getattr(arguments, key, None) for key in ("t_end", "save_every")}
    times = {key: value for key, value in flags.items() if value is not None}
    job = job_for(arguments.problem, Request(arguments.tol, dict(arguments.set), instead, times))
    began = time.perf_counter()
    if job.pde is None or job.solver is not None or job.function or "stationary" in job.wanted:
        report = _carry_out(job, arguments)
    elif getattr(arguments, "output", None):
        raise ValueError(
            "without [time] or stationary = true there is no density to save: drop --output"
        )
    else:
        report = _answers(job)
    seconds = round(time.perf_counter() - began, 3)
    return {
        "problem": job.name,
        "title": job.title,
        **report,
        "tol": report.get("tol", job.tol),
        "seconds": seconds,
    }
