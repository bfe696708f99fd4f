"""A direct solve that takes long says how far it has got."""

from __future__ import annotations

import logging
import time

logger = logging.getLogger("coordflow")

# A solve speaks up after so many seconds, and again whenever its time has doubled.
_SILENCE = 12.0


class Progress:
    """The clock of one call of `what`."""

    def __init__(self, what: str) -> None:
        self.what, self._began, self._silence = what, time.perf_counter(), _SILENCE

    def pulse(self, level: float, points: int, rank: int) -> None:
        """The solve works at this level of truncation, with these sizes."""
        if (seconds := time.perf_counter() - self._began) > self._silence:
            self._silence = 2 * seconds
            logger.warning(
                "%s has taken %.0f s so far, and works at an accuracy of %.0e, with rank %d on up "
                "to %d points an axis. A looser tol, a max_rank or more diffusion is faster.",
                *(self.what, seconds, level, rank, points),
            )
