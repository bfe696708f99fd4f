"""Probe how fast an equation amplifies fainter and stronger copies of its solution."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form, Term
from coordflow.errors import CoordflowError, held_doubts
from coordflow.fields import expressions as ex
from coordflow.kernels.cores import entries
from coordflow.kernels.linalg import Array, Indices
from coordflow.ridge.lazy import Piece
from coordflow.ridge.statistics import likely_nodes
from coordflow.solvers.explicit.stepping import Plan, Stepper

# A copy this faint stands for the tails: its nonlinear terms hardly count.
_SMALL = 1e-4
# The sizes at which to look for a term that stops the growth, each a hundred times the last.
_LARGER = (1e2, 1e4, 1e6, 1e8, 1e10)
# A rate that rises by this factor from each size to the next rises as a power of the size.
_SPEEDUP = 10


def _is_linear(plan: Plan) -> bool:
    lowered = plan.slope.lowered
    operands = [*lowered.differentials, *(piece.operand for piece in lowered.pieces)]
    own = all(operand is plan.slope.operand for operand in operands)
    return own and not any(piece.partner for piece in lowered.pieces)


def _rate(plan: Plan, stepper: Stepper, factor: float) -> float:
    """The growth rate of the norm of `factor` times the solution, without any source."""
    copy = plan.field.scaled(factor)
    with held_doubts():
        probe = stepper.probe(copy, plan.frame, plan.time, _SMALL)
    terms = probe.lowered._replace(source=ex.ZERO).terms(probe.space)
    slope = copy.with_cores(stepper.round("growth", copy, terms, _SMALL).cores)
    norm = copy.norm()
    return slope.dot(copy.scaled(1 / norm)) / norm


def _compression(plan: Plan, pieces: list[Piece], nodes: Indices) -> Array:
    """How fast the pieces squeeze the solution together at these nodes."""
    grid, frame = plan.field.grid, plan.frame
    linear: dict[Term, float] = defaultdict(float)
    for piece in pieces:
        directions = tuple(tuple(frame.gamma @ along) for along in piece.inner)
        linear[Term((), piece.weight, directions)] += piece.scale
    at = Coefficients.at_nodes(Form(linear, {}, ex.ZERO), grid, frame, nodes)
    return at.compression(grid, frame)


def _distant_gain(plan: Plan) -> float:
    """By how much a coefficient of u itself is higher in the tails than under the solution.

    A tail that only grows by being squeezed gains no mass, and takes over nothing.
    """
    field, slope = plan.field, plan.slope
    linear = [p for p in slope.lowered.pieces if not (p.outer or p.partner)]
    linear = [p for p in linear if p.operand is slope.operand]
    if not (pieces := [p for p in linear if not p.inner]):
        return 0.0
    own = likely_nodes(field, 200, 1.0)[0]
    anywhere = np.random.default_rng(0).integers(field.shape, size=(4000, field.ndim))
    nodes = np.concatenate([own, anywhere])
    rates = [p.scale * entries(slope.space.table(p.weight), nodes)[:, 0] for p in pieces]
    gains: Array = np.sum(rates, axis=0) - _compression(plan, linear, nodes)
    values = np.abs(entries(field.own_cores, nodes)[:, 0])
    highest = np.max(gains, where=values < _SMALL * values.max(), initial=0.0)
    return float(highest - max(float(gains[: len(own)].mean()), 0.0))


def tail_growth(plan: Plan, stepper: Stepper) -> float:
    """The rate at which the solution's far tails outgrow it, or zero.

    A reaction such as ``u - u³`` saturates the solution while tiny values around it keep growing,
    and a coefficient may favour a distant place. Such tails decide where the solution will be, so
    they have to be kept more accurately than `tol`.
    """
    field = plan.field
    if all(profile.nodes.min() >= _SMALL**2 * profile.nodes.max() for profile in field.profiles):
        return 0.0
    reaction = 0.0 if _is_linear(plan) else _rate(plan, stepper, _SMALL)
    return max(reaction, _distant_gain(plan), 0.0)


def runs_away(plan: Plan, stepper: Stepper) -> bool:
    """Whether the solution would grow faster at every larger size, so that nothing stops it."""
    if _is_linear(plan):
        return False
    rate = _rate(plan, stepper, 1.0)
    for factor in _LARGER:
        try:
            rate, before = _rate(plan, stepper, factor), rate
        except (ValueError, CoordflowError):
            # The right-hand side overflows, as exp(u) does.
            return rate > 0
        if not rate > _SPEEDUP * before > 0:
            return False
    return True
