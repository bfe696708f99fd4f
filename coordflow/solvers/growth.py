"""Probe how fast a nonlinear equation amplifies fainter and stronger copies of its solution."""

from __future__ import annotations

from coordflow.errors import CoordflowError, held_doubts
from coordflow.fields import expressions as ex
from coordflow.solvers.stepping import Plan, Stepper

_SMALL = 1e-4


def _is_linear(plan: Plan) -> bool:
    lowered = plan.slope.lowered
    operands = [*lowered.differentials, *(piece.operand for piece in lowered.pieces)]
    own = all(operand is plan.slope.operand for operand in operands)
    return own and not any(piece.partner for piece in lowered.pieces)


def _rate(plan: Plan, stepper: Stepper, factor: float) -> float:
    """The growth rate of the norm of `factor` times the solution, without any source."""
    copy = plan.field._scaled(factor)
    with held_doubts():
        probe = stepper.probe(copy, plan.frame, plan.time, _SMALL)
    terms = probe.lowered._replace(source=ex.ZERO).terms(probe.space)
    return copy._with(stepper.round("growth", copy, terms, _SMALL).cores).dot(copy) / copy.dot(copy)


def tail_growth(plan: Plan, stepper: Stepper) -> float:
    """The rate at which the solution's far tails outgrow it, or zero.

    A reaction such as ``u - u³`` saturates the solution while tiny values around it keep growing,
    and those decide where its front will be. They have to be kept more accurately than `tol`.
    """
    field = plan.field
    if _is_linear(plan) or field._schmidt.norm == 0:
        return 0.0
    if all(profile.nodes.min() > _SMALL**2 * profile.nodes.max() for profile in field._profiles):
        return 0.0
    return max(_rate(plan, stepper, _SMALL), 0.0)


def runs_away(plan: Plan, stepper: Stepper) -> bool:
    """Whether the solution would grow faster at every larger size, so that nothing stops it."""
    if _is_linear(plan):
        return False
    rate = _rate(plan, stepper, 1.0)
    for factor in (1e2, 1e4, 1e6, 1e8, 1e10):
        try:
            rate, before = _rate(plan, stepper, factor), rate
        except (ValueError, CoordflowError):
            # The right-hand side overflows, as exp(u) does.
            return rate > 0
        if not rate > 10 * before > 0:
            return False
    return True
