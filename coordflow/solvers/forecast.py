"""Warn early when the rank is growing out of reach."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from coordflow.run.guards import Guard
from coordflow.run.state import RunState

# A step of more operations than this takes minutes on one core.
_AFFORDABLE = 2e12
# The work of a step rises with this power of the rank.
_POWER = 3
# Ranks level off as a solution settles, so a trend is followed for this many times its own age.
_HORIZON = 3
# Ranks are whole numbers, so a trend is read over a time in which the run's age grew so many times.
_BASE = 2
# The trend of a lower rank than this says little.
_TELLING = 8


class _Point(NamedTuple):
    elapsed: float
    rank: int


class RankForecast:
    """Watches the steps of one run."""

    def __init__(self, state: RunState, guard: Guard) -> None:
        self.state, self.guard = state, guard
        self._points: list[_Point] = []

    def follow(self, span: float, work: float, rounding: float) -> None:
        """Follow the rank's trend after a step of `work` operations, and of this relative
        `rounding`. The state has the new field, but still the old time.
        """
        state, points = self.state, self._points
        points.append(now := _Point(state.time + span - state.t_start, max(state.field.ranks)))
        while len(points) > 2 and _BASE * points[1].elapsed <= now.elapsed:
            del points[0]
        if (before := points[0]) is now or now.rank < _TELLING:
            return
        power = max(math.log(now.rank / before.rank) / math.log(now.elapsed / before.elapsed), 0)
        ahead = min(_HORIZON * now.elapsed, state.t_end - state.t_start)
        growth = (ahead / now.elapsed) ** min(power, _POWER)
        excess = work * growth**_POWER / _AFFORDABLE
        if excess > 1 and ahead > now.elapsed:
            form = state.field.schmidt
            values = max(form.values, key=len) / form.norm
            kept = min(int(now.rank / excess ** (1 / _POWER)), len(values) - 1)
            lost = float(np.linalg.norm(values[kept:])) * math.sqrt(state.field.ndim)
            tol = 10 ** math.ceil(math.log10(self.guard.tol * max(lost / rounding, 2.0)))
            remedy = f"tol = {tol:.0e} would be affordable" if tol < 1 else "No tol is affordable"
            self.guard.warn(
                state,
                "rank",
                f"the rank is {now.rank} and heading for about {now.rank * growth:.0f} by "
                f"t = {state.t_start + ahead:.3g}, where a step takes minutes or more. {remedy}. "
                "With max_rank the run finishes, and reports what the cap has cost.",
            )
