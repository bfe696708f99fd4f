"""Whether a run that leaves its steps open takes long, stable ones or explicit ones.

Long steps are the rule. Explicit steps steer the frame by the solution itself and round every
stage, so they win where that leaves a low rank and little to do.
"""

from __future__ import annotations

from typing import TypeGuard

import numpy as np

from coordflow.adapt.frame.aligning import is_cheap
from coordflow.adapt.frame.motion import Closure
from coordflow.discretize import quadratic
from coordflow.discretize.nonlinear import MOST_AXES
from coordflow.equations.form import Form
from coordflow.errors import CoordflowError
from coordflow.fields import expressions as ex
from coordflow.fields.grid import polynomial_axes
from coordflow.reduction.generators import Motion
from coordflow.reduction.geometry import Geometry, movable
from coordflow.ridge.frame import condition
from coordflow.ridge.mapping import mixed_axes
from coordflow.run.equation import RunEquation
from coordflow.run.settings import Settings
from coordflow.run.state import RunState
from coordflow.solvers.explicit.engine import ExplicitEngine

# Transport is left to a steered frame if that takes over all but this share of the motion.
_LEFT = 0.5
# The slope is needed only this roughly to tell.
_ROUGHLY = 1e-3
# Long steps move the frame in physical coordinates, whose roundoff grows with the square of the
# aspect of a slanted solution. Explicit steps lose only its first power.
_THINNEST = 1e4
# Explicit steps are reviewed after every so many, and given up if this many are still to come.
_TRIED, _STILL_TO_COME = 32, 1000


def is_recordable(equation: RunEquation | None) -> TypeGuard[RunEquation]:
    """Whether long steps can take the equation. What it computes from u must be mere numbers."""
    if equation is None or not _can_take(equation.fullest, equation.state.field.ndim):
        return False
    return not (equation.nonlocal_ and ex.uses(equation.tree(equation.state.time), "user"))


def recorded(settings: Settings, state: RunState) -> RunEquation | None:
    """The run's equation, unless its right-hand side ever fails on a symbol."""
    try:
        return RunEquation(settings, state)
    except Exception:
        # Explicit steps call it on values, and report what is wrong with it when they get there.
        return None


def not_long(settings: Settings, state: RunState, equation: RunEquation | None) -> CoordflowError:
    """Why an equation cannot take the long steps that were asked for."""
    cause = "what rhs computes from the values of u is more than numbers"
    if equation is None:
        try:
            RunEquation(settings, state)
        except Exception as error:
            cause = f"rhs cannot be recorded as a formula ({error!r})"
    elif not _can_take(equation.fullest, state.field.ndim):
        cause = f"they evaluate nonlinear terms at all nodes, on up to {MOST_AXES} axes"
    return CoordflowError(f"long steps do not serve this equation: {cause}. Leave the scheme out.")


def _can_take(terms: Form, ndim: int) -> bool:
    return terms.is_linear or ndim <= MOST_AXES


def has_parts(terms: Form, state: RunState, tol: float) -> bool:
    """Whether an affine drift on many axes carries a solution of several parts, such as a mixture.

    Long steps would follow the whole's covariance. Steering follows a part's, and keeps the rank.
    """
    field, d = state.field, state.field.ndim
    if d <= MOST_AXES or any(field.grid.periodic) or max(field.schmidt.ranks(tol)) == 1:
        return False
    return all(quadratic.is_affine(term, d) for term in terms.linear)


def too_thin(state: RunState) -> bool:
    """Whether the frame is drawn out so far that only explicit steps may move it."""
    return condition(state.frame.gamma) > _THINNEST


def _steering_explains(engine: ExplicitEngine) -> bool:
    field, plan = engine.state.field, engine.plan()
    slope = engine.stepper.round("rhs", field, plan.slope.terms(), _ROUGHLY).cores
    motion = Motion(Geometry(field), slope)
    return motion.fit(movable(field, engine.state.pinned)).residual < _LEFT * motion.rate


def starts_long(engine: ExplicitEngine, equation: RunEquation, steered: bool) -> bool:
    """Whether a prepared run starts with long steps. Its frame may move only if `steered`."""
    state, tol = engine.state, engine.settings.tol
    field, d, terms = state.field, state.field.ndim, equation.fullest
    if steered and too_thin(state):
        return False
    if equation.nonlocal_ and steered and d > 1:
        # Long steps would hold the frame at rest, where steering takes over most of the motion.
        affine = terms.homogeneous and all(quadratic.is_affine(term, d) for term in terms.linear)
        if terms.is_transport or (affine and not polynomial_axes(field.grid)):
            return False
    if not (steered and d > 1 and field.schmidt.norm) or terms.sources:
        return True
    if polynomial_axes(field.grid):
        return True
    # In many dimensions, a frame that mixes the axes gives most operators a high rank.
    cheap = d <= MOST_AXES or is_cheap(terms, state.frame, any(field.grid.periodic))
    if cheap and terms.diffuses:
        return bool(state.pinned) or not has_parts(terms, state, tol)
    affine = False
    if not (state.pinned or any(field.grid.periodic) or terms.nonlinear != ex.ZERO):
        pace = Closure(field, state.frame).pace(terms)
        affine = pace.bending <= tol * max(pace.change, 1 / (state.t_end - state.t_start))
    if affine:
        still = not terms.is_transport and max(field.schmidt.ranks(tol)) == 1
        return d <= MOST_AXES or still
    if terms.is_transport and _steering_explains(engine):
        return False
    return cheap or not mixed_axes(state.frame.gamma)


def turns_long(equation: RunEquation | None, state: RunState) -> bool:
    """Whether explicit steps have turned out so short that long ones should take over."""
    to_come = (state.t_end - state.time) / (state.step or np.inf)
    if state.steps % _TRIED or not (state.steps and to_come > _STILL_TO_COME):
        return False
    return not too_thin(state) and is_recordable(equation) and not equation.fullest.is_transport
