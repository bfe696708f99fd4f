"""The filter: a forecast to each observation, and Bayes' rule there.

An update magnifies the forecast's error by a known gain. Where that grows past tol, the last cycles
are taken again more strictly, and ever more of them, until two results agree.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from coordflow.errors import CoordflowError, held_doubts, warn_accuracy
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.inference.data import Track, Values
from coordflow.inference.model import Model, taped
from coordflow.inference.splitting import Forecast
from coordflow.ridge import points
from coordflow.ridge.information import noise_of
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.settings import FINEST
from coordflow.run.tape import Taped

# A cycle may leave an error of so many times tol, and the next keeps this share of it.
_ALLOWED, _KEPT = 3.0, 0.5
# No run minds a face that is below this share of the peak.
_FAINT = 1e-3
# Cycles that are taken again are stricter by a factor between these.
_STRICTER = 10.0, 1e3


class Cycle(NamedTuple):
    """From one observation to the next."""

    state: RidgeTensor
    log_evidence: float
    #: The tolerance that it was solved to, and the estimated error of its `state`.
    level: float
    error: float
    #: Its steps, if the filter keeps those.
    tape: list[Taped]
    doubts: list[str]


def reading(u: RidgeTensor, time: float) -> Callable[[Any, Values], Node]:
    """What gives the tree of a sensor's formula or function, in physical coordinates."""
    return lambda given, values: u.coefficient(given, time, parameters=values).lazy.coefficient


class Filter:
    """If it is `taped`, all its cycles keep their steps, and no update turns the frame."""

    def __init__(
        self, model: Model, track: Track, tol: float, taped: bool = False, **options: Any
    ) -> None:
        self._taped = taped
        self.model, self.track, self.tol, self.options = model, track, tol, options
        self.start, self.times = model.start(), [0.0, *track.times.tolist()]
        if points.place_of(self.start) is not None and not self.times[1]:
            raise ValueError("an observation at t = 0 says nothing about a point. Leave it out.")
        self.cycles: list[Cycle] = []

    def sensor(self, index: int, values: Values | None = None) -> tuple[Node, float] | None:
        read = reading(self.start, self.times[index + 1])
        return self.track.sensor(index, values or self.model.values, read)

    def weighing(self, index: int, values: Values | None = None) -> Node:
        """An observation's likelihood, over its evidence."""
        node, log_factor = self.sensor(index, values) or (ex.ONE, 0.0)
        return ex.mul(ex.const(math.exp(log_factor - self.cycles[index].log_evidence)), node)

    def before(self, index: int) -> RidgeTensor:
        return self.cycles[index - 1].state if index else self.start

    def _cycle(self, index: int, level: float) -> Cycle:
        u, (start, end) = self.before(index), self.times[index : index + 2]
        tape: list[Taped] = []
        node, log_factor = self.sensor(index) or (ex.ONE, 0.0)
        forecast = Forecast(self.model.pde, (start, end), node, level, self.options)
        with held_doubts() as doubts:
            if start == end:
                found = forecast.weighed(u, turns=not self._taped)
            elif self._taped:
                run, tape = taped(self.model.pde, u, start, [end], level)
                found = forecast.weighed(run.final, noise_of(run.final.field), turns=False)
            else:
                found = forecast(u)
        if index:
            known = _KEPT * self.cycles[index - 1].error
        else:
            known = noise_of(u.unbent.field.piecewise) * (points.place_of(u) is None)
        log_evidence = math.log(found.mass) + log_factor if found.mass else -math.inf
        error = found.error + found.gain * known if found.mass else math.inf
        return Cycle(found.state, log_evidence, level, error, tape, doubts)

    def _is_cut(self, cycle: Cycle) -> bool:
        """Whether a posterior reaches a face of its forecast's box, though the start reached none.
        The next run would take that face for the user's own, and keep it where it is.
        """
        now, first = (
            max(p.face for p in u.unbent.field.profiles) for u in (cycle.state, self.start)
        )
        return now > self.tol >= first and now > _FAINT

    def _agree(self, first: list[Cycle], second: list[Cycle]) -> bool:
        """Whether two ways to the same observation give the same evidence and the same mean."""
        gap = sum(each.log_evidence for each in first) - sum(each.log_evidence for each in second)
        if not abs(gap) <= _ALLOWED * self.tol:
            return False
        u, other = first[-1].state, second[-1].state
        shifts = np.abs(u.mean() - other.mean()) / np.sqrt(np.abs(u.covariance().diagonal()))
        return bool((shifts <= _ALLOWED * self.tol).all())

    def _again(self, index: int) -> None:
        """Take the last cycles again, until the one of this observation is sound."""
        cycles, depth, level = self.cycles, 2, self.cycles[index].level
        while True:
            last = cycles[index]
            level /= float(np.clip(last.error / self.tol, *_STRICTER))
            if not (level >= FINEST and (math.isfinite(last.error) or depth == 2)):
                raise CoordflowError(
                    "it lies so far in the tail of its forecast that float64, or the grid of u0, "
                    "cannot weigh it. If it is an outlier, make it NaN or give the track a "
                    "likelihood with heavy tails. Otherwise the model needs more noise."
                )
            first, before = max(index + 1 - depth, 0), list(cycles)
            for k in range(first, index + 1):
                # What a stricter solve doubts lies below tol, or shows in the comparison.
                stricter = self._cycle(k, min(level, cycles[k].level))
                cycles[k] = stricter._replace(doubts=cycles[k].doubts * (k < index))
            whole = not self._is_cut(cycles[index])
            if whole and cycles[index].error <= _ALLOWED * self.tol:
                return
            if whole and first and self._agree(before[first:], cycles[first:]):
                cycles[index] = cycles[index]._replace(error=_ALLOWED * self.tol)
                return
            depth *= 2

    def run(self, advanced: Callable[[], Any] = lambda: None) -> Filter:
        for index, time in enumerate(self.times[1:]):
            try:
                self.cycles.append(self._cycle(index, self.tol))
                if self._is_cut(last := self.cycles[-1]) or not last.error <= _ALLOWED * self.tol:
                    self._again(index)
            except CoordflowError as error:
                del self.cycles[index:]
                raise CoordflowError(
                    f"the observation at index {index}, t = {time:g}: {error}"
                ) from error
            advanced()
        for index, cycle in enumerate(self.cycles):
            for doubt in cycle.doubts:
                warn_accuracy(type(doubt)(f"up to the observation at index {index}: {doubt}"))
        return self
