"""A filter's result, and the pass back through it that smooths it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from coordflow.errors import CoordflowError
from coordflow.fields import checks
from coordflow.fields import expressions as ex
from coordflow.fields.display import Displayed, brief
from coordflow.fields.expressions import Node
from coordflow.history import History, StopReason
from coordflow.inference.data import Track
from coordflow.inference.filtering import Filter
from coordflow.inference.later import before
from coordflow.inference.model import Model
from coordflow.kernels.linalg import Array
from coordflow.kernels.threads import single_thread
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.settings import checked_tol
from coordflow.run.solution import Solution

#: The default accuracy of all that takes data, whose own scatter is far larger.
DATA_TOL = 1e-4


def backwards(run: Filter) -> Iterator[RidgeTensor]:
    """From the last observation to the first: the density there given all of them."""
    later: Node = ex.ONE
    yield run.cycles[-1].state
    for index, cycle in reversed([*enumerate(run.cycles)][1:]):
        try:
            with np.errstate(all="ignore"):
                payoff = ex.mul(run.weighing(index), later)
                span = run.times[index], run.times[index + 1]
                # The filter's stricter cycles are those whose tails matter.
                accuracy = cycle.level, run.tol / cycle.level
                later, state = before(run.model.pde, run.before(index), span, payoff, *accuracy)
        except CoordflowError as error:
            raise CoordflowError(
                f"on the way back from the observation at index {index}: {error}"
            ) from error
        yield state


@dataclass(frozen=True, repr=False, eq=False)
class Assimilation(Displayed):
    """The density at each time of a track, given the observations up to then, or all once
    `smoothed`.
    """

    times: Array
    states: tuple[RidgeTensor, ...]
    #: For each observation, the logarithm of its density given those before it.
    log_evidences: Array
    #: ``(times, d)``: the observations of plain axes, and NaN for the others.
    observed: Array
    is_smoothed: bool = False
    _filter: Filter | None = field(default=None, compare=False)

    @property
    def log_likelihood(self) -> float:
        """That of all the observations."""
        return float(self.log_evidences.sum())

    @cached_property
    def means(self) -> Array:
        """``(times, d)``"""
        return checks.frozen(np.array([u.mean() for u in self.states]))

    @cached_property
    def covariances(self) -> Array:
        """``(times, d, d)``"""
        return checks.frozen(np.array([u.covariance() for u in self.states]))

    @single_thread
    def smoothed(self, progress: bool | None = None) -> Assimilation:
        """The densities given all observations, the later ones too. This takes a backward solve for
        each interval.
        """
        if self.is_smoothed:
            return self
        if self._filter is None:
            raise CoordflowError(
                "smoothing needs the equation, which no file holds. Smooth before you save."
            )
        with bar(len(self.times), "time", progress) as shown:
            states = [(state, shown.update())[0] for state in backwards(self._filter)]
        return replace(self, states=tuple(states[::-1]), is_smoothed=True, _filter=None)

    def as_solution(self) -> Solution:
        """The same states, for what takes a solution: its plots, films and exports."""
        return Solution(self.times, self.states, StopReason.FINISHED, History([]))

    def _facts(self) -> dict[str, str]:
        facts = {
            "times": brief(self.times.tolist(), ".6g"),
            "log_likelihood": f"{self.log_likelihood:.7g}",
        }
        return facts | {"smoothed": str(self.is_smoothed), **self.states[-1]._facts()}


def bar(total: int | None, unit: str, progress: bool | None) -> Any:
    """Unless asked for or declined, it shows after two seconds on a terminal or in a notebook."""
    from tqdm.auto import tqdm

    return tqdm(
        total=total,
        unit=unit,
        leave=False,
        delay=0 if progress else 2,
        disable=None if progress is None else not progress,
    )


def result_of(run: Filter) -> Assimilation:
    count, d = len(run.cycles), run.start.ndim
    observed = np.full((count, d), np.nan)
    for column, given in enumerate(run.track.observe):
        node = run.start.coefficient(given, 0.0, parameters=run.model.values).lazy.coefficient
        if node.op == "x":
            observed[:, node.args[0]] = run.track.values[:count, column]
    states, evidences = zip(
        *((cycle.state, cycle.log_evidence) for cycle in run.cycles), strict=True
    )
    return Assimilation(
        run.track.times[:count], states, checks.frozen(np.array(evidences)), observed, False, run
    )


@single_thread
def assimilate(
    pde: Any,
    u0: Any,
    track: Track,
    tol: float = DATA_TOL,
    *,
    progress: bool | None = None,
    **options: Any,
) -> Assimilation:
    """Filter a `track` of observations, from the density `u0` at t = 0.

    `tol` is the error of each density, and of each observation's log-likelihood. Further `options`
    go to `solve`. An error or Ctrl-C carries the result so far as its ``solution``.
    """
    if not isinstance(track, Track):
        raise TypeError(f"track must be a cf.Track, got {type(track).__name__}")
    run = Filter(Model.of(pde, u0), track, checked_tol(tol), False, **options)
    try:
        with bar(len(track), "time", progress) as shown:
            run.run(shown.update)
    except (CoordflowError, KeyboardInterrupt) as error:
        if run.cycles:
            error.solution = result_of(run)  # type: ignore[union-attr]
        raise
    return result_of(run)
