"""The mean time until an absorbing wall.

The time that is spent at each place, ``w = ∫ u dt``, solves ``rhs(w) = -u0``, and its integral is
the mean time. The start enters in weak form, so it need not vanish at the walls.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from coordflow.backward.arrivals import exit_time
from coordflow.errors import CoordflowError
from coordflow.fields import FTTField
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.grid import weigh
from coordflow.kernels import cores as train
from coordflow.kernels.threads import single_thread
from coordflow.ridge.statistics import require_mass
from coordflow.ridge.tensor import RidgeTensor
from coordflow.steady import framing, scouting, verdicts
from coordflow.steady.problem import Problem
from coordflow.steady.progress import reporting
from coordflow.steady.refining import Refinement, State
from coordflow.steady.system import projected

_ENDLESS = "the mean exit time is infinite"
# The integral converges long before a grid resolves a narrow start, so each solve tries few grids.
_GRIDS = 2
# Two times that differ by more than this share say nothing.
_MEANINGLESS = 0.3


def _gap(before: State, now: State) -> float:
    return abs(before.field().integrate() / now.field().integrate() - 1)


@single_thread
@reporting("cf.mean_exit_time")
def mean_exit_time(
    pde: Any, u0: FTTField | RidgeTensor, tol: float = DEFAULT_TOL, max_rank: int | None = None
) -> float:
    """The mean time until an absorbing wall, from the density `u0`, to a relative error of `tol`.

    It is the integral over time of the share of the mass that is left, so a term of decay counts
    as an exit too.
    """
    problem = Problem(pde, u0, tol, max_rank, "cf.mean_exit_time")
    if not problem.absorbing:
        raise ValueError(
            "cf.mean_exit_time needs an absorbing wall, and the grid of u0 has none. Give it one, "
            "as in cf.Grid(bounds, shape, walls={0: ('reflecting', 'absorbing')})."
        )
    if problem.terms.forcing:
        raise CoordflowError("the equation has a source, so its mass never leaves. Remove that.")
    if problem.point is not None:
        times = exit_time(pde, u0, tol=tol, max_rank=max_rank)
        return float(times((problem.chart or np.asarray)(problem.point[None]))[0])
    field = problem.start.field
    start = train.scale(weigh(field.own_cores, field.grid), 1 / require_mass(field))
    with np.errstate(all="ignore"):
        found = scouting.survey(problem)
        if problem.terms.conserving and found.loose.keys() >= set(problem.absorbing):
            k = problem.absorbing[0]
            cause = (
                "the drift carries paths" if found.loose[k] else "no drift keeps paths from going"
            )
            raise CoordflowError(
                f"{_ENDLESS}: {cause} ever further from the wall along {problem.axis_name(k)}. "
                "Put a wall at the other face too."
            )
        outset = framing.forced(problem, found, by_start=True)
        search = Refinement(problem, outset, 0, partial(projected, start, field.grid))
        verdicts.require_held(problem, state := search.rough(), _ENDLESS)
        state, error = search.converge(state, _gap, _GRIDS)
        time = state.field().integrate()
        if not (error < _MEANINGLESS and time > 0):
            raise CoordflowError(
                f"{_ENDLESS}, or too long to be told from that in float64: some of the mass does "
                "not reach an absorbing wall, as when the diffusion vanishes or a high barrier is "
                "between."
            )
        error = max(error, verdicts.roundoff(state, found, 1 / time))
        doubt = verdicts.doubt(problem, state, error)
    return verdicts.delivered(problem, time, "the mean exit time", doubt)
