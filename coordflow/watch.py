"""Tell the user early when a call takes long, and why. The clock changes no result.

A thread looks at the call at intervals, so no loop has to report. Work that can be slow only names
itself, with `busy`.
"""

from __future__ import annotations

import logging
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

logger = logging.getLogger("coordflow")

# A call may speak after so many seconds, and again once it has lasted so many times as long.
_SILENCE, _AGAIN = 12.0, 4
# It is looked at so many times in its first silence.
_LOOKS = 24


class Watch:
    """What is known of one call. `report` words that, or gives None if there is no need.

    `progress` gives whatever the report wants to compare with an earlier look.
    """

    def __init__(self, report: Callable[[Watch], str | None], progress: Callable[[], Any]) -> None:
        self._report, self._progress = report, progress
        #: The time so far, the highest rank of a sweep, and the present work if it has a name.
        self.seconds, self.rank, self.work = 0.0, 1, ""
        #: The seconds, the work and the progress at each look in the later half of that time.
        self.looks = deque([(0.0, "", progress())])

    @property
    def usual_work(self) -> str:
        """That which most of the looks have found, and in a tie the latest."""
        return Counter(work for _, work, _ in reversed(self.looks)).most_common(1)[0][0]

    def follow(self, done: threading.Event) -> None:
        """Look and report until the call is `done`."""
        began, due = time.perf_counter(), _SILENCE
        while not done.wait(_SILENCE / _LOOKS):
            self.seconds = time.perf_counter() - began
            self.looks.append((self.seconds, self.work, self._progress()))
            while self.looks[1][0] <= self.seconds / 2:
                self.looks.popleft()
            if self.seconds >= due and (text := self._report(self)):
                due = _AGAIN * self.seconds
                logger.warning(text)


_active: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watching(
    report: Callable[[Watch], str | None], progress: Callable[[], Any] = lambda: None
) -> Iterator[None]:
    """Watch a call, unless it is part of one that is watched."""
    if _active.get() is not None:
        yield
        return
    watch, done = Watch(report, progress), threading.Event()
    thread = threading.Thread(target=watch.follow, args=(done,), name="coordflow", daemon=True)
    token = _active.set(watch)
    try:
        thread.start()
        yield
    finally:
        done.set()
        _active.reset(token)


@contextmanager
def busy(work: str) -> Iterator[None]:
    """Name the work of a block or a function, in words that can follow "it is"."""
    watch = _active.get() or Watch(lambda watch: None, lambda: None)
    before, watch.work = watch.work, work
    try:
        yield
    finally:
        watch.work = before


def note_rank(rank: int) -> None:
    """A sweep has come to this rank."""
    if (watch := _active.get()) is not None:
        watch.rank = max(watch.rank, rank)
