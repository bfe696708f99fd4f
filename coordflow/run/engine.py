"""What the time loop and the solvers' hooks ask of a method that takes steps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from coordflow.fields import FTTField
from coordflow.integrate.schemes import AdamsBashforth, RungeKutta, Stepper
from coordflow.kernels.linalg import Array
from coordflow.ridge.access import name_axes
from coordflow.ridge.frame import Frame
from coordflow.ridge.tensor import RidgeTensor, RightHandSide
from coordflow.run.state import RunState

if TYPE_CHECKING:
    from coordflow.run.guards import Guard

#: The finest accuracy that float64 leaves room for over a whole run.
FINEST = 1e-12


def with_names(rhs: RightHandSide, names: Sequence[str] | None, u: RidgeTensor, t: float) -> Any:
    """The right-hand side, for a tensor that gets these names for its axes."""
    if names:
        name_axes(u, names)
    return rhs(u, t)


class Settings(NamedTuple):
    """What a run and its engine need to know of their solver."""

    rhs: RightHandSide
    scheme: RungeKutta | AdamsBashforth
    tol: float
    dt: float | None
    max_rank: int | None
    conserving: bool
    watch_rhs: bool
    #: The user's own code behind `rhs`, which may compute with the time in ways that do not show.
    code: RightHandSide | None = None
    #: The names that the user has given the axes, if any.
    names: tuple[str, ...] | None = None
    #: The user's own integrator for long steps.
    stepper: Stepper | None = None


class Taken(NamedTuple):
    """An accepted step. All sizes are relative to the state."""

    step: float
    #: The estimated error, or NaN if there is no estimate.
    error: float
    #: What the last truncation discarded.
    discarded: float
    #: The step's length times the size of the slope, or 0 if that says nothing of stability.
    change: float
    #: The ranks of the right-hand side, if it was rounded to its lowest ranks.
    rhs_ranks: tuple[int, ...] | None = None
    #: Whether the step changed so little that the record may carry its costly measures over.
    slight: bool = False
    #: ``(d, 2)``: the mass that has left through each face, if there is an absorbing wall.
    absorbed: Array | None = None
    #: The states at the times to save that lay inside the step.
    passed: Sequence[tuple[FTTField, Frame]] = ()


class Engine(ABC):
    """Takes the steps of one run, by changing `state` in place.

    For each step the loop calls `advance`, moves ``state.time`` and ``state.steps`` on, calls
    `conserve`, records, checks and saves the state, and calls `settle`. At that point the state
    must hold all that a new engine needs to go on.
    """

    def __init__(self, settings: Settings, state: RunState, guard: Guard) -> None:
        self.settings, self.state, self.guard = settings, state, guard

    @abstractmethod
    def amplification(self) -> float:
        """How much the rest of the run magnifies an error in the solution's far tails."""

    @abstractmethod
    def advance(self) -> Taken:
        """Replace the field and the frame by those one step on, which gives a state for each time
        to save that it passes.
        """

    @abstractmethod
    def conserve(self) -> None:
        """Put back the mass that the step lost, if the equation conserves it."""

    @abstractmethod
    def runs_away(self) -> bool:
        """Whether a surging solution would grow faster at every larger size."""

    @abstractmethod
    def settle(self) -> None:
        """Once the step is on record, fit the grid for the next, if any time is pending."""
