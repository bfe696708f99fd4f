"""Decide how the default solver's frame moves in the coming step."""

from __future__ import annotations

import numpy as np

from coordflow.fields import FTTField
from coordflow.kernels.linalg import Array, length
from coordflow.reduction.generators import Fit, Motion, hold_rank, lower_rank
from coordflow.reduction.geometry import Geometry, Mask, movable
from coordflow.run.state import RunState
from coordflow.solvers.explicit.stepping import Plan, Stepper, size_of

# A frame at rest is reconsidered only every few steps, so that adapting costs little in vain.
_REST = 6
# Leaving a frame in which the coefficients have this many times lower ranks has to pay well.
_OPERATOR_PENALTY = 2.5
# Singular values that all lie this far above the truncation were not set by it.
_GAP = 100
# A trial frame is turned by this much, so that ranks which turning raises have risen.
_TRIAL_TURN = 0.3
# A turn that adds up to less than this share of tol over the whole run is not worth making.
_LEAST_TURN = 0.1
# A turn that leaves less than this share of the residual is worth any rise in coefficients' ranks.
_CLEAR_GAIN = 0.15
# Shifting and scaling must leave under this share of the rate; less if tables must then be redone.
_ALIGNED_GAIN, _ALIGNED_GAIN_TABLES = 0.9, 0.3
# Near a symmetry of v, keeping the rank to the letter would take a spin that no step follows.
_FASTEST_SPIN = 10


def _has_gap(field: FTTField, truncation: float) -> bool:
    """Whether the ranks are exact, rather than set by the truncation."""
    form = field.schmidt
    return all(values[-1] > _GAP * truncation * form.norm for values in form.values)


def _operator_suffers(plan: Plan, stepper: Stepper, geometry: Geometry, turn: Array) -> bool:
    """Whether the coefficients' ranks rise steeply once the frame has turned this way."""
    turned = plan.frame.moved(geometry.unscaled(_TRIAL_TURN * turn / np.linalg.norm(turn, 2)))
    now, then = (stepper.operator_rank(plan.field, f, plan.time) for f in (plan.frame, turned))
    return then > _OPERATOR_PENALTY * now


def steer(
    plan: Plan, state: RunState, stepper: Stepper, tol: float, truncation: float, holding: bool
) -> None:
    """Set the plan's generator. If `holding` is allowed, exact ranks are held through the step."""
    field, steering, d = plan.field, state.steering, plan.field.ndim
    mask = movable(field, state.pinned)
    if field.schmidt.norm == 0 or plan.slope.forced or state.box.forced or not mask.any():
        return
    if holding and d > 2 and state.steps >= steering.hold_from and _has_gap(field, truncation):
        plan.held = mask
    if state.steps < steering.rest_until:
        return
    geometry, span = Geometry(field), state.t_end - state.t_start
    noise = truncation * size_of(field) / (state.step or span / 100)
    slope = stepper.round("rhs", field, plan.slope.terms(), 0.0, noise).cores
    motion, oblique = Motion(geometry, slope), mask & ~np.eye(d, d + 1, dtype=bool)
    oblique[:, d] = False
    full, aligned = motion.fit(mask), motion.fit(mask & ~oblique)
    generator = full.generator.copy()
    if plan.held is not None:
        generator[:, :d] += hold_rank(
            geometry, plan.slope.terms(geometry.unscaled(generator)), mask
        )
    elif oblique.any():
        generator[:, :d] += _correction(geometry, slope, full, mask, state, tol)
    turn = (generator * oblique)[:, :d]
    tables = any(piece.weight.op != "const" for piece in plan.slope.lowered.pieces)
    turning = length(turn) * span > _LEAST_TURN * tol
    # In two dimensions a coefficient is a plain table, whose rank costs nothing.
    starting = turning and tables and d > 2 and not steering.turning
    doubtful = starting and full.residual > _CLEAR_GAIN * aligned.residual
    if doubtful and (steering.anchored or _operator_suffers(plan, stepper, geometry, turn)):
        turning, plan.held, steering.anchored = False, None, True
    steering.turning = bool(turning)
    if turning:
        plan.generator = geometry.unscaled(generator)
    elif aligned.residual < (_ALIGNED_GAIN_TABLES if tables else _ALIGNED_GAIN) * motion.rate:
        plan.generator = geometry.unscaled(aligned.generator)
    else:
        steering.rest_until = state.steps + _REST


def _correction(
    geometry: Geometry, slope: list[Array], fit: Fit, mask: Mask, state: RunState, tol: float
) -> Array:
    keep, lower = lower_rank(geometry, slope, fit, mask, min(max(5 * tol, 1e-8), 1e-3))
    # Faster than the steps would overshoot; much faster than the motion would shorten them.
    rate = min(1 / (state.step or np.inf), fit.residual / (length(lower) or 1.0))
    keep *= min(1.0, _FASTEST_SPIN * fit.residual / (length(keep) or 1.0))
    return keep + rate * lower
