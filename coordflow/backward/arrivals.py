"""When a process stops, and where: exit times and committors."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from coordflow.backward.functions import StartFunction
from coordflow.backward.question import Question, delivered
from coordflow.backward.stopping import Stopped
from coordflow.backward.targets import Target
from coordflow.backward.transitions import Committor, transitions
from coordflow.fields import FTTField, checks
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.kernels.threads import single_thread
from coordflow.ridge.tensor import RidgeTensor
from coordflow.steady.progress import reporting

# The usual tol beside a curved edge, on two axes and on more.
_CURVED_TOL = 1e-4, 1e-3


def _usual_tol(question: Question, regions: tuple[Target, ...]) -> float:
    d = question.grid.ndim
    return (
        DEFAULT_TOL if d == 1 or all(target.is_flat for target in regions) else _CURVED_TOL[d > 2]
    )


@single_thread
@reporting("cf.exit_time")
def exit_time(
    pde: Any,
    u0: FTTField | RidgeTensor,
    target: Any = None,
    moment: int = 1,
    tol: float | None = None,
    max_rank: int | None = None,
) -> StartFunction:
    """The mean of the time until an absorbing wall or the region `target`, or of the power `moment`
    of that time, as a function of the start.

    `pde` is the equation of the process's density, and must not depend on time. `u0` gives the axes
    and the walls, and the result is accurate where the process goes from there. `tol` is 1e-6 by
    default, but beside a curved edge 1e-4 on two axes and 1e-3 on more.
    """
    question = Question(pde, u0, DEFAULT_TOL if tol is None else tol, max_rank, "cf.exit_time")
    moment = checks.count(moment, "moment", 1)
    regions = () if target is None else (Target(question.region(target, "target"), 0.0),)
    with np.errstate(all="ignore"):
        question.tol = _usual_tol(question, regions) if tol is None else question.tol
        own = Stopped(question, regions, timed=True)
        causes = (
            "the time is infinite, as when nothing keeps paths from going ever further off, or too "
            "long for float64, as behind a high barrier." + own.remedy
        )
        found = question.verified(
            partial(own.times, moment), own.space, regions, own.places, causes
        )
    return delivered(*found)  # type: ignore[no-any-return]


@single_thread
@reporting("cf.committor")
def committor(
    pde: Any,
    u0: FTTField | RidgeTensor,
    source: Any,
    target: Any,
    tol: float | None = None,
    max_rank: int | None = None,
) -> Committor:
    """The chance of reaching the region `target` before the region `source` or an absorbing wall,
    as a function of the start.

    `pde` is the equation of the process's density, and must not depend on time. `u0` gives the axes
    and the walls, and a place to look from. The default of `tol` is as for `exit_time`.
    """
    question = Question(pde, u0, DEFAULT_TOL if tol is None else tol, max_rank, "cf.committor")
    regions = (
        Target(question.region(source, "source"), 0.0),
        Target(question.region(target, "target"), 1.0),
    )
    with np.errstate(all="ignore"):
        question.tol = _usual_tol(question, regions) if tol is None else question.tol
        own = Stopped(question, regions, timed=False)
        causes = "paths go too far off before they arrive." + own.remedy
        found, doubt = question.verified(own.chances, own.space, regions, own.places, causes)
    return delivered(Committor(found, partial(transitions, own, found)), doubt)  # type: ignore[no-any-return]
