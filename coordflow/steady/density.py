"""The stationary density, or the steady state of an equation with sources."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from coordflow.adapt.moments import Summary
from coordflow.errors import CoordflowError
from coordflow.fields import FTTField
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.grid import named, weigh
from coordflow.fields.maps import Map
from coordflow.kernels import cores as train
from coordflow.kernels.rounding import round_cores
from coordflow.kernels.threads import single_thread
from coordflow.ridge import scaling
from coordflow.ridge.curved.named import NamedTensor
from coordflow.ridge.statistics import require_mass
from coordflow.ridge.tensor import RidgeTensor
from coordflow.steady import boltzmann, framing, scouting, spectrum, verdicts
from coordflow.steady.problem import Problem
from coordflow.steady.progress import reporting
from coordflow.steady.refining import Refinement, State
from coordflow.steady.system import System, projected

_NONE = "there is no stationary density"
# The modes of up to this many wells are solved for together, so that none of them is lost.
_MOST_WELLS = 4
# The result is rounded by this share of tol, or by less if that would harm its statistics.
_ROUNDING = 0.3


class SteadyState(RidgeTensor):
    """What `stationary` returns: a ridge tensor with a `residual`."""

    #: ``‖rhs(u)‖ / ‖u‖`` in L², in weak form on the tensor's grid: the share of itself by which u
    #: would begin to change in a unit of time.
    residual: float

    def like(self, form: Any) -> Any:
        return RidgeTensor.__new__(RidgeTensor).like(form)

    def __reduce__(self) -> tuple[Any, ...]:
        return steady_state, (self.field, self.gamma, self.shift, self.residual)


class _NamedState(NamedTensor):
    """The same on a grid with coordinates."""

    residual: float

    def with_unbent(self, unbent: RidgeTensor) -> Any:
        return NamedTensor(self.unbent, self.chart).with_unbent(unbent)

    def __reduce__(self) -> tuple[Any, ...]:
        return steady_state, (self.unbent.field, self.gamma, self.shift, self.residual, self.chart)


def steady_state(
    field: FTTField, gamma: Any, shift: Any, residual: float, chart: Map | None = None
) -> Any:
    """A result of `stationary`, from its parts."""
    result: Any = SteadyState(field, gamma, shift)
    if chart is not None:
        result = _NamedState(RidgeTensor.of(field, result.frame), chart)
    result.residual = residual
    return result


def _statistical_gap(one: FTTField, two: FTTField) -> float:
    first, second = Summary.of(one), Summary.of(two)
    return 0.0 if first is None or second is None else second.gap(first)


def _gap(before: State, now: State) -> float:
    """By how much two solutions differ: in L², or in their means and covariances."""
    old = projected([before.block[0][:1], *before.block[1:]], before.grid, now.grid)
    new = [now.block[0][:1], *now.block[1:]]
    sizes = train.norm(old) or 1.0, train.norm(new) or 1.0
    factor = 1 / sizes[1]
    if now.system.source is None:
        factor = math.copysign(1 / sizes[0], train.dot(old, new))
    gap = train.norm(train.add([train.scale(new, 1 / sizes[1]), train.scale(old, -factor)]))
    if len(now.matrix) > 1:
        # What truncation leaks from a well must be slight beside what crosses the barrier.
        leak, slowest = np.abs(spectrum.eigenvalues(now)[:2])
        gap = max(gap, min(leak / (slowest or 1e-300), 1.0))
    return max(gap, _statistical_gap(before.field(), now.field()))


def _rounded(state: State, problem: Problem) -> FTTField:
    """The first function at the lowest rank that keeps its statistics."""
    system, whole = state.system, state.field()
    cores = system.into([state.block[0][:1], *state.block[1:]])
    for share in _ROUNDING * 0.1 ** np.arange(4):
        kept = system.back(round_cores(cores, share * problem.tol, problem.max_rank).cores)
        field = FTTField.of(weigh(kept, state.grid, -0.5), state.grid)
        if _statistical_gap(field, whole) <= problem.tol:
            break
    return field


def _given(problem: Problem, field: FTTField, outset: framing.Outset) -> State:
    """The state of a solution that is known."""
    block = weigh(field.own_cores, field.grid)
    operator = problem.operator(field, outset.frame, problem.tol / 100, sources=False)
    system = System(operator, None, block, False, None)
    return State(block, np.zeros((1, 1)), system, outset.frame, outset.rate, 0.0)


def _density(problem: Problem) -> tuple[State, float]:
    if problem.absorbing and problem.terms.conserving:
        raise CoordflowError(
            f"{_NONE}: all the mass leaves through the absorbing wall of "
            f"{problem.axis_name(problem.absorbing[0])}. Use cf.decay_modes for the shape that it "
            "takes meanwhile and cf.mean_exit_time for how long it stays, or add a source."
        )
    require_mass(problem.start.field)
    found = scouting.survey(problem)
    if problem.conserving:
        verdicts.require_confined(problem, found, _NONE)
        if found.sticky and found.balanced and boltzmann.applies(problem.terms, found.diffusion):
            outset = framing.cartesian(problem, found)
            if (field := boltzmann.density(problem, found.diffusion, outset.grid)) is not None:
                return _given(problem, field, outset), 0.0
        modes = min(max(len(found.wells), 2), _MOST_WELLS) if found.sticky else 0
        search = Refinement(problem, framing.unforced(problem, found), modes * (problem.ndim > 1))
    else:
        search = Refinement(problem, spectrum.outset(problem, found), 1)
    verdicts.require_held(problem, state := search.rough(), _NONE)
    if problem.conserving:
        return search.converge(state, _gap)
    state, error = search.converge(state, lambda a, b: _gap(a, b._replace(matrix=b.matrix[:1, :1])))
    if not spectrum.has_zero(problem, state):
        growth = spectrum.eigenvalues(state)[0].real
        raise CoordflowError(
            f"{_NONE}: the equation does not keep the mass, and its solutions "
            f"{'grow' if growth > 0 else 'decay'} at the rate {abs(growth):.4g}. "
            "cf.decay_modes gives the shape of one that decays."
        )
    return state, error


def _steady_state(problem: Problem) -> tuple[State, float]:
    if problem.terms.unforced().conserving and not problem.absorbing:
        raise CoordflowError(
            "there is no steady state, or no unique one: the equation has a source, but nothing "
            "takes mass away. Add an absorbing wall or a term of decay, or use cf.solve."
        )
    found = scouting.survey(problem)
    search = Refinement(problem, framing.forced(problem, found, by_start=False), 0)
    verdicts.require_held(problem, state := search.rough(), "there is no steady state")
    return search.converge(state, _gap)


@single_thread
@reporting("cf.stationary")
def stationary(
    pde: Any, u0: FTTField | RidgeTensor, tol: float = DEFAULT_TOL, max_rank: int | None = None
) -> SteadyState:
    """The stationary density of a linear equation, with the mass of `u0`, by a direct solve.

    `u0` gives the axes, the walls and a place to look from. The box, the points, the frame and the
    ranks are found. With a source, the result is the steady state, whatever the mass of `u0`.
    """
    problem = Problem(pde, u0, tol, max_rank, "cf.stationary")
    with np.errstate(all="ignore"):
        forced = bool(problem.terms.forcing)
        state, error = _steady_state(problem) if forced else _density(problem)
        verdicts.require_held(problem, state, _NONE)
        field = _rounded(state, problem)
        doubt = verdicts.doubt(problem, state, error)
        residual = state.system.residual(weigh(field.own_cores, state.grid))
    frame = state.frame
    if not forced:
        field = field * (problem.given.integrate() / field.integrate())
        field = scaling.times_power(field, -frame.log_volume)
    field, frame = scaling.in_unit_volume(field, frame)
    field = FTTField.of(field.own_cores, named(field.grid, problem.names)).note_solved(problem.tol)
    result = steady_state(field, frame.gamma, frame.shift, residual, problem.chart)
    return verdicts.delivered(problem, result, "the stationary solution", doubt)
