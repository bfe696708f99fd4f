"""The objects that can be drawn, and the matplotlib axes that they are drawn on."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes

from coordflow.fields import FTTField, checks
from coordflow.reduction import Reduction
from coordflow.ridge import RidgeTensor
from coordflow.solvers import Solution

Subject = FTTField | RidgeTensor | Reduction | Solution


def require_subject(obj: Any) -> None:
    """Refuse what cannot be drawn."""
    if not isinstance(obj, Subject):
        raise TypeError(
            f"expected an FTTField, a RidgeTensor, a Reduction or a Solution to draw, "
            f"got {type(obj).__name__}"
        )


def states(obj: Subject, time: float | None = None) -> list[RidgeTensor]:
    """The function that `obj` holds. For a solution, every state saved up to `time`."""
    if isinstance(obj, Solution):
        last = obj.final if time is None else obj.at(checks.real_number(time, "time"))
        return list(obj.states[: [state is last for state in obj.states].index(True) + 1])
    if time is not None:
        raise TypeError(f"time applies to a Solution, not to a {type(obj).__name__}")
    if isinstance(obj, Reduction):
        return [obj.ridge]
    return [RidgeTensor(obj) if isinstance(obj, FTTField) else obj]


def over_time(obj: Any, what: str) -> Solution:
    """`obj`, if it is a solution with several saved states for `what` to show."""
    if not isinstance(obj, Solution):
        raise TypeError(f"{what} needs a Solution, got {type(obj).__name__}")
    if len(obj.states) < 2:
        raise ValueError(
            f"{what} needs several saved states, and this solution has one: "
            "solve with save_every or save_at to keep more"
        )
    return obj


def target(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure. Call it last, so that an error leaves no empty figure."""
    if ax is None:
        # Only here, so that whoever brings their own axes never starts a GUI back end.
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {type(ax).__name__}")
    return ax
