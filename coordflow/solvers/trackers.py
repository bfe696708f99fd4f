"""Observers of a run, each with its own schedule."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any

from coordflow.fields import checks
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.solution import Solution, SolverStep

#: Set while runs are part of something that reports its own progress.
QUIET: ContextVar[bool] = ContextVar("coordflow_quiet", default=False)
# A run that nobody asked to watch shows its bar after so many seconds.
_PATIENCE = 2.0


class Progress:
    """What a tracker sees: the latest `step` record, the `state`, and the run's `t_end`."""

    def __init__(
        self, step: SolverStep, state: RidgeTensor, t_end: float, snapshot: Callable[[], Solution]
    ) -> None:
        self.step, self.state, self.t_end, self._snapshot = step, state, t_end, snapshot

    @property
    def time(self) -> float:
        """The time reached."""
        return self.step.time

    def solution(self) -> Solution:
        """The solution so far, from which the run can be resumed."""
        return self._snapshot()


class Tracker:
    """Override `update`. It runs at the start, at the end, and after the first step to pass each
    multiple of `interval` (every step if that is None). Raise StopIteration in it to end the run.
    """

    interval: float | None = None
    #: Whether steps have to end on every time to save, so that the tracker sees the run there.
    sees_saves = True

    def __init__(self, interval: float | None = None) -> None:
        self.interval = None if interval is None else checks.positive(interval, "interval")

    def start(self, progress: Progress) -> None:
        """Called once, before the first `update`."""

    def update(self, progress: Progress) -> None:
        """Look at the run."""

    def finish(self, solution: Solution) -> None:
        """Called once, however the run ends."""


Trackers = Tracker | Callable[..., Any] | Iterable[Tracker | Callable[..., Any]] | None


class CallbackTracker(Tracker):
    """Calls ``function(u, t)``, and collects `times` and what it returns in `values`."""

    def __init__(
        self, function: Callable[[RidgeTensor, float], Any], interval: float | None = None
    ) -> None:
        super().__init__(interval)
        if not callable(function):
            raise TypeError(f"a tracker must be a Tracker or a function (u, t), got {function!r}")
        self.function = function
        self.times: list[float] = []
        self.values: list[Any] = []

    def update(self, progress: Progress) -> None:
        self.values.append(self.function(progress.state, progress.time))
        self.times.append(progress.time)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


class ProgressBar(Tracker):
    """A bar in a terminal or a notebook, once a run has lasted `delay` seconds.

    It is quiet where standard error is a pipe or a file.
    """

    sees_saves = False

    def __init__(self, delay: float = 0.0) -> None:
        super().__init__()
        self.delay = checks.positive(delay, "delay", zero=True)
        self._bar: Any = None

    def start(self, progress: Progress) -> None:
        from tqdm import tqdm

        self._origin = progress.time
        self._bar = tqdm(
            total=progress.t_end - progress.time,
            bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}",
            disable=not _is_watched(),
            delay=self.delay,
            # Steps differ in length by orders of magnitude, so any of them may redraw the bar.
            miniters=0,
        )

    def update(self, progress: Progress) -> None:
        if not self._bar.disable:
            text = f"t={progress.time:.4g}, rank={max(progress.step.ranks)}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(min(progress.time - self._origin, self._bar.total) - self._bar.n)

    def finish(self, solution: Solution) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def as_trackers(trackers: Trackers, progress: bool | None) -> list[Tracker]:
    """What was given, with a bar if `progress` asks for one or leaves it open."""
    given = list(trackers) if isinstance(trackers, Iterable) else [trackers] if trackers else []
    result = [t if isinstance(t, Tracker) else CallbackTracker(t) for t in given]
    if progress is None:
        wanted = _is_watched() and not QUIET.get()
        if wanted and not any(isinstance(tracker, ProgressBar) for tracker in result):
            result.append(ProgressBar(_PATIENCE))
    elif progress:
        result.append(ProgressBar())
    return result
