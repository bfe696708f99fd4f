"""The tracker that keeps a run on disk."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from pathlib import Path
from time import monotonic

from coordflow.fields import checks
from coordflow.solvers import Solution, Tracker
from coordflow.solvers.trackers import Progress
from coordflow.storage.atomic import PathLike, as_path, holds_data, require_writable
from coordflow.storage.files import checked_metadata, left_alone, load, save

logger = logging.getLogger("coordflow")


def _continues(solution: Solution, earlier: Solution) -> bool:
    """Whether `solution` has passed through the last step of `earlier`."""
    if not 0 < len(earlier.history) <= len(solution.history):
        return False
    theirs, ours = earlier.history[-1], solution.history[len(earlier.history) - 1]
    return (theirs.time, theirs.norm, theirs.shape) == (ours.time, ours.norm, ours.shape)


def _require_continued(solution: Solution, path: Path) -> None:
    """Refuse a file that holds anything but an earlier part of `solution`."""
    try:
        earlier = load(path)
    except ValueError as error:
        raise left_alone(error) from error
    if not isinstance(earlier, Solution):
        raise FileExistsError(
            f"{path} holds a saved {type(earlier).__name__}, not a run. Choose another path."
        )
    if not _continues(solution, earlier):
        resume = "Go on from it with solver.resume(cf.load(path)), or choose"
        raise FileExistsError(
            f"{path} holds a run that this one does not continue. "
            f"{'Choose' if earlier.run_state is None else resume} another path. "
            "To discard that run, pass overwrite=True."
        )


class Checkpoint(Tracker):
    """Keeps the solution so far in `path`, for ``solver.resume(cf.load(path))``.

    It writes at the start, after each `interval` of simulated time, after each `seconds` of real
    time, and however the run ends. With neither given, `seconds` is 60. Unless `overwrite`, it
    refuses to start on an existing file that the run does not continue.

    A write that fails after the start is logged and kept in `error`, and the run goes on.
    """

    sees_saves = False

    def __init__(
        self,
        path: PathLike,
        interval: float | None = None,
        *,
        seconds: float | None = None,
        overwrite: bool = False,
        metadata: Mapping[str, str] | None = None,
    ) -> None:
        # The clock has to be read at every step, so the solver is not given the interval.
        super().__init__()
        require_writable(path)
        if interval is None and seconds is None:
            seconds = 60.0
        self.path = as_path(path).absolute()
        #: How many times the file has been written.
        self.writes = 0
        #: Why the latest write failed, or None if it succeeded.
        self.error: Exception | None = None
        self._every = None if interval is None else checks.positive(interval, "interval")
        self._seconds = math.inf if seconds is None else checks.positive(seconds, "seconds", True)
        self._overwrite, self._metadata = overwrite, checked_metadata(metadata)
        self._started = False

    def start(self, progress: Progress) -> None:
        solution = progress.solution()
        if holds_data(self.path) and not self._overwrite:
            _require_continued(solution, self.path)
        self._save(solution)
        self._origin = solution.history[0].time
        self._written, self._clock, self._started = progress.time, monotonic(), True

    def _period(self, time: float) -> int:
        return math.floor((time - self._origin) / self._every + 1e-9) if self._every else 0

    def update(self, progress: Progress) -> None:
        due = (
            self._period(progress.time) > self._period(self._written)
            or monotonic() - self._clock >= self._seconds
        )
        if due and self._written < progress.time < progress.t_end:
            self._write(progress.solution())
            self._written, self._clock = progress.time, monotonic()

    def finish(self, solution: Solution) -> None:
        if self._started:
            self._started = False
            self._write(solution)

    def _save(self, solution: Solution) -> None:
        save(self.path, solution, metadata=self._metadata, overwrite=self._overwrite)
        self.writes, self.error = self.writes + 1, None

    def _write(self, solution: Solution) -> None:
        try:
            self._save(solution)
        except OSError as error:
            self.error = error
            logger.error("the checkpoint at t = %.6g was not saved: %s", solution.times[-1], error)
