"""What a run knows of its solver, and what it learns of each step."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from coordflow.equations.pullback import in_coordinates
from coordflow.fields import FTTField, checks
from coordflow.fields.coordinates import Coordinates
from coordflow.fields.maps import Map
from coordflow.integrate.schemes import AdamsBashforth, RungeKutta, Stepper, as_scheme
from coordflow.kernels.linalg import Array
from coordflow.ridge.calculus import Parameters
from coordflow.ridge.frame import Frame
from coordflow.ridge.tensor import RidgeTensor, RightHandSide
from coordflow.run.tape import Taped

#: The finest accuracy that float64 leaves room for over a whole run.
FINEST = 1e-12


def checked_tol(tol: float) -> float:
    """The accuracy of a whole solve."""
    if checks.tolerance(tol, zero=False) < FINEST:
        raise ValueError(f"tol = {tol:g} is beyond float64; the least is {FINEST:g}")
    return float(tol)


def _with_names(rhs: RightHandSide, names: Sequence[str] | None, u: RidgeTensor, t: float) -> Any:
    """The right-hand side, for a tensor that gets these names for its axes."""
    if names:
        u.name_axes(names)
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
    #: Whether a tracker has to see the run at every time to save.
    watched: bool = False
    #: The named coordinates in which `rhs` is written, if any.
    coordinates: Coordinates | None = None
    #: The equation's parameters, which walls may use.
    parameters: Parameters = None
    #: Where long steps are to be kept, if anywhere.
    tape: list[Taped] | None = None

    @classmethod
    def of(cls, tol: float, max_rank: int | None = None) -> Settings:
        """For long steps over forms that come from elsewhere than a right-hand side."""
        return cls(lambda u, t: u, as_scheme(None, False, True), tol, None, max_rank, False, False)

    def as_run(self, rhs: RightHandSide) -> RightHandSide:
        """A user's right-hand side as the run calls it."""
        if self.coordinates is not None:
            return partial(in_coordinates, rhs, self.coordinates)
        return partial(_with_names, rhs, self.names)


class Passed(NamedTuple):
    """The state at a time inside a step."""

    field: FTTField
    frame: Frame
    #: If it differs from that of the step's end.
    chart: Map | None = None
    #: As in `Taken`, from the step's start to this time.
    absorbed: Array | None = None
    flux: Array | None = None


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
    passed: Sequence[Passed] = ()
    #: The rate of `absorbed` at the step's end, if the step shows that.
    flux: Array | None = None
