"""The record of a run, and the reasons for which it stops."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Record = TypeVar("Record", bound=tuple[Any, ...])


class StopReason(StrEnum):
    """Why a reduction or a solve ended."""

    #: The solver reached ``t_end``.
    FINISHED = "finished"
    #: The run is still going. Trackers and checkpoints see this.
    RUNNING = "running"
    #: A tracker asked to stop.
    STOPPED = "stopped"
    #: Ctrl-C was pressed.
    INTERRUPTED = "interrupted"
    #: An error ended the run; it carries the solution so far as ``error.solution``.
    FAILED = "failed"
    #: The reducer's cost stopped falling.
    CONVERGED = "converged"
    #: The reducer used all its iterations; a larger ``max_iter`` may lower the rank further.
    MAX_ITER = "max_iter"
    #: The reducer found no better frame, and returned the one that it was given.
    NO_GAIN = "no_gain"


class History(Sequence[Record], Generic[Record]):
    """One record a step. ``history[i]`` is a record; ``history.name`` or ``history["name"]`` is
    that entry of every record, as an array.
    """

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self._records = tuple(records)

    def __len__(self) -> int:
        return len(self._records)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of a record's entries."""
        return getattr(self._records[0], "_fields", ()) if self._records else ()

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return History(self._records[key]) if isinstance(key, slice) else self._records[key]
        if key not in self.columns:
            raise KeyError(f"the history has no {key!r}; it has {', '.join(self.columns)}")
        return np.array([getattr(record, key) for record in self._records])

    def __getattr__(self, name: str) -> NDArray[Any]:
        if name.startswith("_") or name not in self.columns:
            raise AttributeError(f"the history has no {name!r}")
        return self[name]

    def __repr__(self) -> str:
        return f"<History of {len(self)} steps: {', '.join(self.columns)}>"
