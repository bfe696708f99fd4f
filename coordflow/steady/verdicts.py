"""Why there is no answer, or why it is in doubt."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeVar

import numpy as np
import scipy

from coordflow.adapt.grid.extents import Crowding
from coordflow.discretize import faces
from coordflow.equations.coefficients import Coefficients
from coordflow.errors import CoordflowError, judged, limits, warn_accuracy
from coordflow.ridge.statistics import marginal_values
from coordflow.steady import scouting, sizing
from coordflow.steady.problem import Problem
from coordflow.steady.refining import AGREEMENT, State
from coordflow.steady.scouting import Survey
from coordflow.steady.system import profiles

Result = TypeVar("Result")

# What does not converge spectrally has this many times as much beyond a grid as at its edge.
_BEYOND = 10
# Past this condition number, roundoff in a stiff operator takes all digits of a rate.
_SKEW = 1e8
# A solution with more than this share at a face or in the top modes is no solution at all.
_TOLERABLE = 1e-2
# Tails that fall off with no higher a power than this cannot be told from those without integral.
_INTEGRABLE = 1.05
# A tail is a power law if its power changes by less than this share over an octave.
_STEADY_POWER = 0.2
# Roundoff moves an eigenvalue by about this share of the usual rate, or of that within a well.
_ROUNDOFF = 3e-14


def require_confined(problem: Problem, found: Survey, lead: str) -> None:
    """Raise, after the words `lead`, if the paths show that a density has nowhere to settle."""
    if (weights := scouting.conserved(problem)) is not None:
        parts = [(w, problem.axis_name(k)) for k, w in enumerate(weights) if w]
        total = " + ".join(name if abs(w - 1) < 1e-6 else f"{w:.3g}*{name}" for w, name in parts)
        raise CoordflowError(
            f"the stationary density is not unique: neither drift nor diffusion changes {total}, "
            "so it keeps the distribution that it starts with. Remove that variable, or use "
            "cf.solve."
        )
    for k, carried in sorted(found.loose.items(), key=lambda pair: not pair[1]):
        cause = "the drift carries it off" if carried else "no drift holds it, and it spreads"
        raise CoordflowError(
            f"{lead}: {cause} without end along {problem.axis_name(k)}. Give that axis walls, or a "
            "drift that points inward far out."
        )
    still = not Coefficients(problem.terms, problem.under).diffusion().any()
    if found.collapsed:
        cause = "without diffusion" if still else "the diffusion does not reach every direction, so"
        raise CoordflowError(
            f"{lead}: {cause} the mass collapses onto a point or a set of lower dimension. Add "
            "diffusion there, or remove the variables that come to rest."
        )
    transport = all(len(term.directions) < 2 for term in problem.terms.linear)
    if transport and (problem.ndim > 1 or not problem.grid.periodic[0]):
        raise CoordflowError(
            f"{lead}: without diffusion the mass collapses onto the flow's attractors, or stays on "
            "the orbits where it starts. Add diffusion, or use cf.solve."
        )


def _tail(state: State, k: int, side: int) -> tuple[float, float]:
    """The power with which the marginal falls off, halfway to a face. Then, if that is a power
    law, the share that it puts beyond the face of the variance, or of the mass if it has none.
    """
    axis, values = state.grid.axes[k], np.abs(marginal_values(state.field())[k])
    peak, face = axis.nodes[values.argmax()], (axis.lower, axis.upper)[side]
    heights = np.interp(peak + np.array([0.125, 0.25, 0.5]) * (face - peak), axis.nodes, values)
    before, power = np.log2(heights[:-1] / heights[1:]).tolist()
    if not (power > _INTEGRABLE and abs(before / power - 1) < _STEADY_POWER):
        return power, 0.0
    order = 2 * (power > 2 + _INTEGRABLE)
    held = axis.weights @ (values * np.abs(axis.nodes - peak) ** order)
    beyond = heights[-1] / 2**power * abs(face - peak) ** (order + 1)
    return power, float(beyond / (power - order - 1) / held)


def _heavy(problem: Problem, state: State) -> Doubt:
    """What the tails on open axes that have no more points leave out."""
    found = [Doubt(0.0, "")]
    for k, axis in enumerate(state.grid.axes):
        sides = [side for side in (0, 1) if not (axis.periodic or axis.walls[side])]
        if sides and sizing.at_limit(axis):
            powers, shares = zip(*(_tail(state, k, side) for side in sides), strict=True)
            found.append(
                Doubt(sum(shares), _too_heavy(problem.axis_name(k, state.frame), min(powers)))
            )
    return max(found)


def _too_heavy(name: str, power: float) -> str:
    return (
        f"the solution has tails like |{name}|**-{power:.1f}, which are too heavy for "
        f"{limits.axis_points} points. If it is sound, raise cf.limits.axis_points. Or give that "
        "axis walls."
    )


def strain(problem: Problem, state: State) -> tuple[float, str, bool]:
    """The largest share that the grid fails to hold, its cause, and if the mass is infinite."""
    shares = np.array([Crowding.of(p) for p in profiles(state.block, state.grid)])
    k, zone = (int(i) for i in np.unravel_index(shares.argmax(), shares.shape))
    name, share = problem.axis_name(k, state.frame), float(shares.max())
    remedy = f"{limits.axis_points} points. If it is sound, raise cf.limits.axis_points."
    if zone == 2:
        detail = "has a kink, a pole or detail that is too fine"
        return share, f"along {name} the solution {detail} for {remedy}", False
    if not sizing.at_limit(state.grid.axes[k]) and sizing.may_have_limits(problem.terms):
        place = "a place beyond which a coefficient is not defined or the diffusion is negative"
        return share, f"along {name} the solution reaches {place}. Put a wall there.", False
    if (power := _tail(state, k, zone)[0]) > _INTEGRABLE:
        return share, _too_heavy(name, power), False
    tails = f"tails like |{name}|**{-power:.1f}, which are not integrable"
    return share, f"the solution has {tails}. Give that axis walls, or a stronger drift.", True


def require_held(problem: Problem, state: State, lead: str) -> None:
    """Raise if the grid is far from holding the solution. `lead` says that there is none."""
    seen = profiles(state.block, state.grid)
    names = [problem.axis_name(k) for k in range(problem.ndim)]
    for size, cause in faces.unsuited(problem.terms, seen, state.frame, names, problem.tol):
        if size > _TOLERABLE:
            raise CoordflowError(f"{lead}: {cause}")
    share, cause, endless = strain(problem, state)
    if share > _TOLERABLE or (endless and share > _TOLERABLE / 10):
        raise CoordflowError(f"{lead if endless else f'{problem.what} failed'}: {cause}")


def roundoff(state: State, found: Survey, rate: float) -> float:
    """The relative error that roundoff leaves in so slow a rate. Two answers may agree by luck."""
    return _ROUNDOFF * max(state.rate, found.strain) / abs(rate)


def _skewness(state: State) -> float:
    """The most by which the flow along one axis magnifies roundoff in its slow rates."""
    worst = 1.0
    for matrix in state.system.mean_fields(state.block):
        values, left, right = scipy.linalg.eig(matrix, left=True)
        slow = np.argsort(-values.real)[: len(state.matrix) + 1]
        worst = max(worst, 1 / np.abs((left.conj() * right).sum(axis=0))[slow].min())
    return worst


class Doubt(NamedTuple):
    """By about how much a result may be wrong, and why."""

    error: float
    cause: str


def doubt(problem: Problem, state: State, error: float, modes: bool = False) -> Doubt | None:
    """The doubt, unless the last two answers differ by a tolerable `error`."""
    share, cause, _ = strain(problem, state)
    if full := any(map(sizing.at_limit, state.grid.axes)):
        # Two answers on the largest grid share its error.
        error = max(error, _BEYOND * share)
        if not modes and (heavy := _heavy(problem, state)).error > error:
            error, cause = heavy
    if state.capped > problem.tol:
        error = max(error, state.capped)
    elif error <= AGREEMENT * problem.tol and not state.abandoned:
        return None
    if state.capped:
        cap = "max_rank" if problem.max_rank else "cf.limits.rank"
        cause = f"the rank is capped. Raise {cap}, or loosen tol."
    elif modes and _skewness(state) > _SKEW:
        error, cause = (
            math.inf if error > _TOLERABLE else error,
            (
                "the drift outruns the diffusion so far that the modes are nearly parallel, and "
                "roundoff moves their rates. Add diffusion, or shorten the axis."
            ),
        )
    elif state.abandoned:
        cause = (
            "the search for modes does not settle, as in a strong flow with little diffusion. "
            "Loosen tol, ask for fewer modes, or add diffusion."
        )
    elif share < 1e-11 or not (full or share > problem.tol):
        cause = (
            "some part of the density relaxes too slowly to be told from roundoff, or not at all, "
            "as behind a high barrier. Raise the diffusion, or treat each well alone between walls."
        )
    return Doubt(error, cause)


def delivered(problem: Problem, result: Result, subject: str, found: Doubt | None) -> Result:
    """The result, with a warning of any doubt. If it is far off, an error carries it instead."""
    if found is None:
        return result
    size = f"by about {found.error:.0e}" if found.error < 0.1 else "altogether"
    message = f"{subject} may be wrong {size}, against tol = {problem.tol:g}: {found.cause}"
    warn_accuracy(judged(message, 0.0 if problem.max_rank else found.error, problem.tol), result)
    return result
