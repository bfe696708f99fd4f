"""A direct solve that takes long says how far it has got."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from coordflow.watch import Watch, watching

Function = TypeVar("Function", bound=Callable[..., Any])


def reporting(what: str) -> Callable[[Function], Function]:
    """Watch the calls of a function, which users know as `what`."""

    def report(watch: Watch) -> str:
        rank = f", and has reached rank {watch.rank}" * (watch.rank > 1)
        work = watch.usual_work or "finding where the solution lives"
        return f"{what} has taken {watch.seconds:.0f} s so far{rank}. It is {work}."

    return watching(report)
