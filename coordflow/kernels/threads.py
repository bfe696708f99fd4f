"""Keep BLAS on one thread during small-matrix work, where more threads only spin."""

from __future__ import annotations

import threading
from contextlib import ContextDecorator, ExitStack
from typing import Any


class _SingleThread(ContextDecorator):
    """The first Python thread to enter sets the limit, and lifts it when it leaves.

    The limit is global to the process, and threadpoolctl lets only the thread that set it change
    it. Others therefore share it while it lasts, which affects their speed and nothing else.
    """

    def __init__(self) -> None:
        self._owned = threading.Lock()
        self._local = threading.local()
        self._blas: Any = None

    def __enter__(self) -> None:
        depth = getattr(self._local, "depth", 0)
        if depth == 0:
            self._local.limit = self._limit()
        self._local.depth = depth + 1

    def _limit(self) -> ExitStack | None:
        if self._blas is None:
            # SciPy loads its own BLAS on first use, and only loaded ones can be limited.
            import scipy.linalg  # noqa: F401
            from threadpoolctl import ThreadpoolController

            self._blas = ThreadpoolController().select(user_api="blas")
        if all(library.get_num_threads() == 1 for library in self._blas.lib_controllers):
            return None
        if not self._owned.acquire(blocking=False):
            return None
        with ExitStack() as stack:
            stack.callback(self._owned.release)
            stack.enter_context(self._blas.limit(limits=1))
            return stack.pop_all()

    def __exit__(self, *exception: object) -> None:
        self._local.depth -= 1
        if self._local.depth == 0 and self._local.limit is not None:
            self._local.limit.close()


single_thread = _SingleThread()
