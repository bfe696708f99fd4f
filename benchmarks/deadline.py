"""Stop a computation that runs for too long."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager


class TimeUp(BaseException):
    """The time has run out. It is no Exception, so that the interrupted code cannot swallow it."""


def _interrupt(*_: object) -> None:
    raise TimeUp


@contextmanager
def deadline(seconds: float | None) -> Iterator[None]:
    """Raise `TimeUp` in the main thread after `seconds` of wall time, or never if that is None."""
    previous = signal.signal(signal.SIGALRM, _interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds or 0)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
