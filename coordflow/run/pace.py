"""Tell the user early when a run will take long, and why. The clock changes no result."""

from __future__ import annotations

import logging
import math
import time as clock
from collections import deque

from coordflow.run.state import RunState

logger = logging.getLogger("coordflow")

# A run speaks up after so many seconds, and again whenever it has lasted so many times as long, as
# soon as it has more time ahead than behind it, at the pace of its last half.
_SILENCE, _AGAIN = 12.0, 4
# Steps are to blame from so many a second on, and else the rank if it is above the second figure.
_BRISK, _HIGH_RANK = 1.0, 15


class Pace:
    """Watches the wall time of one run."""

    def __init__(self, state: RunState) -> None:
        self._state, self._began = state, clock.perf_counter()
        self._due = _SILENCE
        #: The seconds, the time and the steps, at most once a second over the run's last half.
        self._marks = deque([(0.0, state.time, state.steps)])

    def _cause(self, rank: int, brisk: bool) -> str:
        state, points = self._state, max(self._state.field.shape)
        if brisk:
            return (
                f"its steps are only {state.step:.1e} long. Stop earlier or loosen tol, or use "
                "cf.stationary for a steady state"
            )
        if rank > _HIGH_RANK:
            return f"the rank has reached {rank}. Loosen tol, give max_rank, or stop earlier"
        return f"its steps work on {state.field.ndim} axes of up to {points} points. Loosen tol"

    def pulse(self, rank: int) -> None:
        """The run is alive, and works with this rank."""
        state, seconds = self._state, clock.perf_counter() - self._began
        if seconds >= (marks := self._marks)[-1][0] + 1:
            marks.append((seconds, state.time, state.steps))
        if seconds < self._due:
            return
        while len(marks) > 1 and marks[1][0] <= seconds / 2:
            marks.popleft()
        then, time, steps = marks[0]
        covered = state.time - time
        left = (state.t_end - state.time) / covered * (seconds - then) if covered else math.inf
        if left > seconds:
            self._due = _AGAIN * seconds
            needs = (
                f"needs about {math.ceil(left / 60)} min more"
                if covered
                else "is still in one step"
            )
            logger.warning(
                "after %.0f s the run is at t = %.6g of %g, and %s: %s. Ctrl-C keeps the solution "
                "so far.",
                *(seconds, state.time, state.t_end, needs),
                self._cause(
                    max(rank, *state.field.ranks), state.steps - steps > _BRISK * (seconds - then)
                ),
            )
