"""Which engine takes the steps of a run that leaves their length and their scheme open."""

from __future__ import annotations

from coordflow.fields import expressions as ex
from coordflow.fields.access import schmidt_of
from coordflow.galerkin.nonlinear import MOST_AXES
from coordflow.solvers.engine import Settings
from coordflow.solvers.state import RunState
from coordflow.solvers.stiff.equation import RunEquation


def suits_long_steps(settings: Settings, state: RunState) -> bool:
    try:
        terms = RunEquation(settings, state).terms(state.time)
    except Exception:
        return False
    if terms.nonlinear != ex.ZERO and state.field.ndim > MOST_AXES:
        return False
    return True
