"""Draw one or two coupled axes of a problem, for the user and for the reference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks.everyday.awkward.block import Block
from benchmarks.everyday.case import Law
from benchmarks.everyday.drafting import Matrix
from benchmarks.everyday.formulas import times
from benchmarks.everyday.starts import Profile
from benchmarks.everyday.walled.drafting import REFLECTING, WalledDraft


@dataclass(frozen=True)
class Part:
    """The law and the start are as the user writes them, and the block as they are solved."""

    law: Law
    start: Profile
    block: Block
    #: The usual letter for the block's main axis.
    letter: str = "x"
    #: The noise of the law's SDE, if users write that.
    noise: Matrix = ()
    #: The right side, if it is not written in divergence form.
    terms: str = ""

    def solved_as(self, **fields: Any) -> "Part":
        return replace(self, block=replace(self.block, **fields))


class PartDraft(WalledDraft):
    """Its walls all reflect, until `wall` says otherwise."""

    def __init__(
        self, rng: np.random.Generator, time: float, main: str, others: Sequence[str] = ()
    ) -> None:
        """With `others`, it has a second axis of one of those kinds."""
        super().__init__(rng, 2 if others else 1)
        self.time, self.period = time, 2 * np.pi
        self.lay(main, *others)
        self.ends = [[end and REFLECTING for end in pair] for pair in self.ends]

    @property
    def variable(self) -> str:
        return f"x{self.main + 1}"

    def wall(self, *words: str | None) -> None:
        """Those of the main axis, from ``z = 0``. An open end stays open."""
        self.ends[self.main] = [end and word for end, word in zip(self.ends[self.main], words)]

    def pin(self, size: float) -> None:
        """Make the main axis ``size * z``, or give it this period."""
        k = self.main
        self.z[k] = f"({self.variable}/{size})"
        if self.periodic[k]:
            self.z[k], self.period, size = f"(2*pi*{self.z[k][1:]}", size, size / (2 * np.pi)
        self.frame[k, k], self.centre[k] = size, 0.0

    def span(self, axis: int, low: float, high: float) -> tuple[float, float]:
        pinned = axis == self.main and self.periodic[axis]
        return (0.0, self.period) if pinned else super().span(axis, low, high)

    def diagonal(self, sizes: Sequence[float], factors: Sequence[str] | None = None) -> Matrix:
        """In each axis's own unit, which `pin` may have changed."""
        units = self.frame.diagonal() ** 2 / self.time
        return tuple(
            tuple(times(units[i] * sizes[i] * (i == j), factor) for j in range(self.ndim))
            for i, factor in enumerate(factors or ["1"] * self.ndim)
        )

    def plain(self, main: str | None = None) -> Law:
        return Law(self.drift(self.forces(main)), self.diagonal(self.sizes()))

    def part(self, law: Law, **start: float) -> Part:
        posed = self.posed("", law, self.time, height=1.0, **start)
        block = Block(law=law, start=posed.start, extent=posed.extent, main=self.main)
        return Part(law, posed.start, block)


def with_main(law: Law, k: int, drift: str, diffusion: str | None = None) -> Law:
    """With these formulas on axis k."""
    matrix = np.array(law.diffusion, dtype=object)
    matrix[k, k] = diffusion or matrix[k, k]
    drifts = (*law.drift[:k], drift, *law.drift[k + 1 :])
    return replace(law, drift=drifts, diffusion=tuple(map(tuple, matrix)))
