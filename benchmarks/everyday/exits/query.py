"""A call as a user would type it, with what is read of its result and what that should be."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

import coordflow as cf
from benchmarks.everyday.reference import NoReference
from coordflow.problems.arrays import Array

_DEGREES = 12, 17


@dataclass(frozen=True, eq=False, kw_only=True)
class Query:
    """It stands in for a `Case`."""

    call: str
    #: What is read of the result, and the same from a reference of some degree.
    read: Callable[[Any], list[Array]]
    truth: Callable[[int], list[Array]]
    tol: float
    ndim: int
    name: str
    seed: int = 0
    family: str = ""
    t_end: float = 0.0
    relaxation: float = 1.0
    as_functions: bool = False

    def run(self) -> Any:
        return eval(self.call, {"cf": cf, "np": np})

    def describe(self) -> str:
        return self.call


class Truth(NamedTuple):
    values: list[Array]
    disagreement: float

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(np.size(each) for each in self.values)

    def error(self, found: list[Array]) -> float:
        """The largest among the root mean square errors, each relative to its own quantity."""
        pairs = zip(found, self.values, strict=True)
        return float(np.max([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs]))


@cache
def truth(query: Query) -> Truth:
    rough, fine = map(query.truth, _DEGREES)
    if not (gap := Truth(fine, 0.0).error(rough)) < query.tol / 3:
        raise NoReference(f"two degrees differ by {gap:.1e}")
    return Truth(fine, gap)
