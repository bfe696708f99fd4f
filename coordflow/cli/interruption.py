"""Make Ctrl-C, a scheduler's SIGTERM and a closed terminal all end a run with its work kept."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from typing import Any, Self

from coordflow.solvers import Solution, Tracker
from coordflow.solvers.trackers import Progress

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


class Interruption(Tracker):
    """Stands in for `checkpoint` among a run's trackers. While entered, it turns these signals
    into KeyboardInterrupt, but never during a write.
    """

    sees_saves = False

    def __init__(self, checkpoint: Tracker) -> None:
        super().__init__()
        self._checkpoint = checkpoint
        self._received = self._writing = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            # A signal that is ignored, as under nohup, stays so.
            heeded = [s for s in _SIGNALS if signal.getsignal(s) not in (signal.SIG_IGN, None)]
            self._previous = {s: signal.signal(s, self._handle) for s in heeded}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _handle(self, *arguments: object) -> None:
        first, self._received = not self._received, True
        if first and not self._writing:
            raise KeyboardInterrupt

    def _between_writes(self, action: Callable[[Progress], None], progress: Progress) -> None:
        # An exception raised inside h5py often lands in a finaliser, where Python drops it.
        self._writing = True
        action(progress)
        self._writing = False
        if self._received:
            raise KeyboardInterrupt

    def start(self, progress: Progress) -> None:
        self._between_writes(self._checkpoint.start, progress)

    def update(self, progress: Progress) -> None:
        self._between_writes(self._checkpoint.update, progress)

    def finish(self, solution: Solution) -> None:
        self._writing = True
        self._checkpoint.finish(solution)
