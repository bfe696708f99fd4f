"""What a run says once it has more time ahead than behind it, at the pace of its later half."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager
from functools import partial

from coordflow.run.state import RunState
from coordflow.watch import Watch, watching

# Steps are to blame from so many a second on, and else the rank if it is above the second figure.
_BRISK, _HIGH_RANK = 1.0, 15


def _cause(state: RunState, watch: Watch, brisk: bool) -> str:
    field = state.field
    if brisk:
        return (
            f"its steps are only {state.step:.1e} long. Stop earlier or loosen tol, or use "
            "cf.stationary for a steady state"
        )
    if watch.usual_work:
        return f"it is {watch.usual_work}"
    if (rank := max(watch.rank, *field.ranks)) > _HIGH_RANK:
        return f"the rank has reached {rank}. Loosen tol, give max_rank, or stop earlier"
    return f"its steps work on {field.ndim} axes of up to {max(field.shape)} points. Loosen tol"


def _report(state: RunState, watch: Watch) -> str | None:
    (then, _, (time, steps)), seconds = watch.looks[0], watch.seconds
    covered = state.time - time
    left = (state.t_end - state.time) / covered * (seconds - then) if covered else math.inf
    if left <= seconds or state.time >= state.t_end:
        return None
    needs = f"needs about {math.ceil(left / 60)} min more" if covered else "is still in one step"
    cause = _cause(state, watch, state.steps - steps > _BRISK * (seconds - then))
    return (
        f"after {seconds:.0f} s the run is at t = {state.time:.6g} of {state.t_end:g}, and "
        f"{needs}: {cause}. Ctrl-C keeps the solution so far."
    )


def paced(state: RunState) -> AbstractContextManager[None]:
    """Watch the run that has this state."""
    return watching(partial(_report, state), lambda: (state.time, state.steps))
