"""Find out whether an equation amplifies the far tails of its solution.

A reaction such as ``u - u³`` saturates the solution while tiny values around it keep growing, and
those values decide where its front will be. They have to be kept more accurately than `tol`.
"""

from __future__ import annotations

from coordflow.fields import expressions as ex
from coordflow.solvers.stepping import Plan, Stepper

_SMALL = 1e-4


def tail_growth(plan: Plan, stepper: Stepper) -> float:
    """The rate at which a faint copy of the solution grows, if that matters; else zero."""
    field, slope = plan.field, plan.slope
    operands = [*slope.lowered.differentials, *(piece.operand for piece in slope.lowered.pieces)]
    linear = all(operand is slope.operand for operand in operands) and not any(
        piece.partner for piece in slope.lowered.pieces
    )
    if linear or field._schmidt.norm == 0:
        return 0.0
    if all(profile.nodes.min() > _SMALL**2 * profile.nodes.max() for profile in field._profiles):
        return 0.0
    faint = field._scaled(_SMALL)
    probe = stepper.probe(faint, plan.frame, plan.time, _SMALL)
    terms = probe.lowered._replace(source=ex.ZERO).terms(probe.space)
    rate = faint._with(stepper.round("growth", faint, terms, _SMALL).cores).dot(faint)
    return max(rate / faint.dot(faint), 0.0)
