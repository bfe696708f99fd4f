"""What the time loop and the solvers' hooks ask of a method that takes steps."""

from __future__ import annotations

from abc import ABC, abstractmethod

from coordflow.run.guards import Guard
from coordflow.run.settings import Settings, Taken
from coordflow.run.state import RunState


class Lost(Exception):
    """The frame holds the solution no longer. The message says why. It never reaches a user."""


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
