"""Whether an existing output is an earlier part of a job."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from coordflow.cli.jobs import Job
from coordflow.history import StopReason
from coordflow.solvers import Solution
from coordflow.storage import load, read_metadata

# These say how far to go and what to keep, and leave the problem as it is.
_FREE = ("[time] t_end", "[time] save_at", "[time] save_every")
_AFRESH = "Choose another --output, or start afresh with --overwrite in place of --resume."


def _flat(definition: Any) -> dict[str, Any]:
    flat = {f"[{name}] {k}": v for name, keys in definition.items() for k, v in keys.items()}
    return {key: value for key, value in flat.items() if key not in _FREE}


def _slack(job: Job) -> float:
    return 1e-12 * max(abs(job.t_start), abs(job.t_end))


def earlier_result(job: Job, output: Path) -> Any:
    """What `output` holds, if a run of the same problem wrote it and has not passed the end."""
    try:
        theirs = _flat(json.loads(read_metadata(output)["definition"]))
    except (KeyError, AttributeError, json.JSONDecodeError):
        raise ValueError(f"`coordflow run` did not write {output}. {_AFRESH}") from None
    ours = _flat(job.definition)
    changes = [
        f"{key} was {theirs.get(key, 'not given')} and is now {ours.get(key, 'not given')}"
        for key in {**theirs, **ours}
        if theirs.get(key) != ours.get(key)
    ]
    if changes:
        raise ValueError(f"{output} is of a different problem: {'; '.join(changes[:3])}. {_AFRESH}")
    result = load(output)
    if isinstance(result, Solution) and result.times[-1] > job.t_end + _slack(job):
        raise ValueError(
            f"{output} already reaches t = {result.times[-1]:.12g}, beyond t_end = {job.t_end:g}. "
            f"A later --t-end extends it. {_AFRESH}"
        )
    return result


def is_complete(job: Job, result: Any) -> bool:
    """Whether an earlier result leaves nothing to do."""
    if not isinstance(result, Solution):
        return True
    return result.stop_reason == StopReason.FINISHED and result.times[-1] >= job.t_end - _slack(job)


def missed_time(job: Job, solution: Solution) -> float | None:
    """The first time that the job saves, and that `solution` has passed without keeping it."""
    kept, wanted = solution.times, np.ravel([] if job.save_at is None else job.save_at)
    if job.save_every:
        # Of one more than are kept, one is missing.
        count = math.ceil(min((kept[-1] - job.t_start) / job.save_every, len(kept) + 1))
        wanted = np.append(wanted, job.t_start + job.save_every * np.arange(count))
    missed = (t for t in np.sort(wanted) if t < kept[-1] and abs(kept - t).min() > _slack(job))
    return next(map(float, missed), None)


def can_go_on(job: Job, output: Path) -> bool:
    """Whether ``--resume`` would take the job further."""
    try:
        return not is_complete(job, earlier_result(job, output))
    except (ValueError, OSError):
        return False
