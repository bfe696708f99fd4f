"""The step that a moving frame takes alone, since the solution stands still in it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from coordflow.integrate.path import Iterate, Path, Task
from coordflow.kernels.linalg import length, unfolded
from coordflow.kernels.rounding import schmidt


class CarriedStep:
    """Needs no operator. Its only error is that of the frame's path."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def iterates(self) -> Iterator[Iterate]:
        """The start, at every time."""
        start, method = self.task.start, self.task.method
        assert method is not None
        form, shares = schmidt(start), [0.0, *method.nodes.tolist()]
        centres = (unfolded(form.centre(k), 1) for k in range(len(start)))
        spreads = [centre / length(centre) for centre in centres]
        yield Iterate(
            Path(shares, np.ones((len(shares), 1))),
            cores_of=lambda state, share: start,
            cores=start,
            rank_error=0.0,
            time_error=0.0,
            stride=0.0,
            spreads=spreads,
            middles=spreads,
            ends=spreads,
            created=lambda k: (np.zeros(0), np.zeros(0)),
        )
