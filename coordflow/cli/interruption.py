"""Make Ctrl-C, a scheduler's SIGTERM and a closed terminal all end a run with its work kept."""

from __future__ import annotations

import signal
import threading
from typing import Any, Self

from coordflow.solvers import Solution, Tracker
from coordflow.solvers.trackers import Progress

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


class Interruption(Tracker):
    """While entered, turns these signals into KeyboardInterrupt, but never during the last write.

    List it before the checkpoint among a run's trackers.
    """

    def __init__(self) -> None:
        super().__init__()
        self._received = self._saving = False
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
        if not (self._received or self._saving):
            self._received = True
            raise KeyboardInterrupt

    def update(self, progress: Progress) -> None:
        # Python drops an exception that is raised in a finaliser, and h5py runs many.
        if self._received:
            raise KeyboardInterrupt

    def finish(self, solution: Solution) -> None:
        self._saving = True
