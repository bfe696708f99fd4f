"""What a solve returns, and the state from which it can go on."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coordflow.fields.checks import frozen
from coordflow.fields.display import Displayed, brief
from coordflow.history import History, StopReason
from coordflow.kernels.linalg import Array
from coordflow.ridge.tensor import RidgeTensor
from coordflow.run.state import RunState

# A function's value at a face, over its peak, is about so many times its share beyond the face.
_AT_FACE = 3
_UNKNOWN = frozen(np.zeros((0, 2)))


class SolverStep(NamedTuple):
    """The state after one step. The first record is the initial state."""

    time: float
    dt: float
    #: The d + 1 ranks at the solver's ``tol``.
    ranks: tuple[int, ...]
    #: The ranks that the solver carries. It works more finely than ``tol`` unless ``dt`` is given.
    stored_ranks: tuple[int, ...]
    #: The ranks of the right-hand side if ``dt`` is given or they are watched, else zeros.
    rhs_ranks: tuple[int, ...]
    shape: tuple[int, ...]
    gamma: Array
    shift: Array
    #: The frame's condition number, without the scales of its axes.
    condition: float
    #: Whether a reducer ran before this step.
    reduced: bool
    norm: float
    mass: float
    #: The relative change of mass that has been corrected so far, if the equation conserves it.
    mass_drift: float
    #: The lowest value at the nodes if the equation conserves mass, else NaN.
    minimum: float
    #: The largest value at a face of the box, over the peak.
    face: float
    #: The largest share of the norm in an axis's highest modes.
    tail: float
    #: The share of the norm that this step's last truncation discarded.
    discarded: float
    #: The step's estimated relative error, or NaN if ``dt`` is given.
    error: float
    #: ``(d, 2)``: the mass that has left through each axis's lower and upper face so far.
    absorbed: Array = _UNKNOWN


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Displayed):
    """The states at the saved times. A run that stopped early ends with its last state."""

    times: Array
    states: tuple[RidgeTensor, ...]
    stop_reason: StopReason
    history: History[SolverStep]
    #: The accuracy warnings that the run gave.
    warnings: tuple[str, ...] = ()
    run_state: RunState | None = None
    #: ``(times, 2, d, 2)``: `absorbed` and `flux`, if any face counts those.
    crossings: Array | None = None

    @property
    def final(self) -> RidgeTensor:
        """The last state."""
        return self.states[-1]

    def _crossed(self, row: int) -> Array:
        if self.crossings is None:
            return np.zeros((len(self.times), self.final.ndim, 2))
        return self.crossings[:, row]

    @property
    def absorbed(self) -> Array:
        """``(times, d, 2)``: the mass that has left by each saved time, through each axis's lower
        and upper face. It is zero but at absorbing walls and at a `Wall`.
        """
        return self._crossed(0)

    @property
    def flux(self) -> Array:
        """``(times, d, 2)``: the rate of `absorbed`, which is the density of the exit times."""
        return self._crossed(1)

    @property
    def error_estimate(self) -> float:
        """About the relative L² error of `final`, or NaN if ``dt`` was given.

        It adds up what the steps, the rounding, the grid and the box have lost. It is no bound.
        """
        history, state = self.history, self.run_state
        error = float(np.hypot(history.error[1:], history.discarded[1:]).sum())
        if state is not None:
            error += state.output.rounded + state.guards.cut + state.guards.doubt
            if state.walls.grace:
                # What a grid misses of a start's layers dies out within their grace.
                grown = min(state.walls.grace_from + state.walls.grace, self.times[-1])
                history = history[int(np.searchsorted(history.time, grown)) :]
        # Detail beyond tol that has faded again would have been a doubt, had it done harm.
        passed = min(history.tail.max(), self.final.unbent.field.solved_to or math.inf)
        return error + float(max(passed, history.tail[-1]) + history.face.max() / _AT_FACE)

    def at(self, time: float) -> RidgeTensor:
        """The state saved at `time`."""
        nearest = int(np.abs(self.times - time).argmin())
        if not math.isclose(self.times[nearest], time, rel_tol=1e-9):
            raise ValueError(
                f"no state was saved at t = {time}; the times are {self.times.tolist()}"
            )
        return self.states[nearest]

    def _facts(self) -> dict[str, str]:
        facts = {"times": brief(self.times.tolist(), ".6g"), "steps": str(len(self.history) - 1)}
        facts |= {**self.final._facts(), "stop_reason": str(self.stop_reason)}
        return facts | ({"warnings": " ".join(self.warnings)} if self.warnings else {})
