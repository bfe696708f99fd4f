"""Keep BLAS on one thread during small-matrix work, where more threads only spin."""

from __future__ import annotations

import threading
from contextlib import ContextDecorator
from typing import Any


class _SingleThread(ContextDecorator):
    """BLAS threading is global to the process, so nested and concurrent users are counted."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._libraries: list[Any] | None = None
        self._saved: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._libraries is None:
                from threadpoolctl import ThreadpoolController

                self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            if self._users == 0:
                self._saved = [library.get_num_threads() for library in self._libraries]
                for library in self._libraries:
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                for library, count in zip(self._libraries or [], self._saved, strict=True):
                    library.set_num_threads(count)


single_thread = _SingleThread()
