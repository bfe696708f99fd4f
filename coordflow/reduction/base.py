"""What every reducer takes and returns."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from coordflow.fields import FTTField
from coordflow.fields.display import Displayed, brief
from coordflow.fields.grid import evaluate
from coordflow.history import History, StopReason
from coordflow.kernels import cores as train
from coordflow.kernels.peaks import points_at
from coordflow.ridge.statistics import likely_nodes
from coordflow.ridge.tensor import RidgeTensor


class ReductionStep(NamedTuple):
    """One iterate of a reducer: the paper's cost S, and the d + 1 ranks."""

    cost: float
    ranks: tuple[int, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Reduction(Displayed):
    """The result of a reducer."""

    #: The same function in the new frame.
    ridge: RidgeTensor
    stop_reason: StopReason = StopReason.CONVERGED
    #: `cost` and `ranks` from the input to the result.
    history: History[ReductionStep] = field(default_factory=History)
    #: An estimate of the relative L² error that the reduction added.
    error: float = 0.0

    def _facts(self) -> dict[str, str]:
        before = f"{brief(self.history[0].ranks)} -> " if len(self.history) else ""
        facts = {"ranks": before + brief(self.ridge.ranks), "error": f"{self.error:.1e}"}
        return {**self.ridge._facts(), **facts, "stop_reason": str(self.stop_reason)}


class RankReducer(ABC):
    """A strategy for finding a frame in which a function has a lower rank."""

    @abstractmethod
    def reduce(self, u: FTTField | RidgeTensor) -> Reduction:
        """The same function in a better frame."""


def distance(old: RidgeTensor, new: RidgeTensor, count: int = 300) -> float:
    """Estimate ``|new - old| / |old|`` by importance sampling at the nodes of `old`."""
    own, norm = old.field, old.field.schmidt.norm
    if norm == 0:
        return 0.0
    indices, chance = likely_nodes(own, count, max(0.25, 1 - 3 / own.ndim))
    points = new.frame.towards(old.frame)(points_at([a.nodes for a in own.grid.axes], indices))
    gap = (
        evaluate(new.field.own_cores, new.grid, points)
        - train.entries(own.own_cores, indices)[:, 0]
    )
    cells = points_at([axis.weights for axis in own.grid.axes], indices).prod(axis=1)
    return math.sqrt(np.mean((gap / norm) ** 2 * cells / chance))
