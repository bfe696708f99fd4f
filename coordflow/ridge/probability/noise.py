"""What a tensor shows of its own error: at its faces, in its highest modes and its last ranks."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from coordflow.fields import FTTField
from coordflow.fields.cumulative import mass_beyond
from coordflow.fields.grid import combine
from coordflow.fields.resampling import axis_label
from coordflow.kernels.terms import Train
from coordflow.ridge.statistics import marginal_values

# A spectrum that ends below this share of the norm is taken to have been cut off, not to end.
_CUT_OFF = 1e-4
# So is one that ends below this many times the density's lowest negative value, over its peak.
_OVER_DIP = 100.0
# Any that ends below this may have been, by a loose tolerance. Values below `_ZERO` do not count.
_MAYBE_CUT_OFF, _ZERO = 0.05, 1e-14
_ROUNDOFF = 1e-15


class Doubt(NamedTuple):
    """An error in a probability, and what would lower it."""

    size: float
    cure: str


def of_grid(density: FTTField, axes: Collection[int], share: float = 1.0) -> list[Doubt]:
    """The mass that the boxes cut off, that `axes` do not resolve, and that is negative.

    Of the first, only this `share` can matter.
    """
    grid, beyond, ringing, negative = density.grid, [], [], []
    for k, (p, values) in enumerate(zip(density.profiles, marginal_values(density))):
        masses = values * p.axis.weights
        beyond.append(mass_beyond(p.axis, values))
        # The highest modes spread over all nodes, and an integral keeps a cell or two of them.
        # Between walls they may instead begin the slow series of a root at a wall.
        kept = 1.0 if p.axis.polynomial else math.sqrt(masses @ masses / p.axis.size)
        ringing.append(2 * p.tail * kept * (k in axes))
        negative.append(-masses[masses < 0].sum())
    widest, coarsest = (axis_label(grid, int(np.argmax(sizes))) for sizes in (beyond, ringing))
    # Noise shows at the faces of every axis, and counts only once.
    noise = max(negative)
    outside = share * sum(max(mass - noise, 0.0) for mass in beyond)
    return [
        Doubt(outside, f"mass lies beyond the box of {widest}. Widen it, or give it walls"),
        Doubt(sum(ringing), f"{coarsest} barely resolves the density. Use more points"),
        Doubt(noise, "the density has negative noise. Compute it with a tighter tol"),
        Doubt(_ROUNDOFF * (10 + grid.ndim), "that is the roundoff of the density's integral"),
    ]


class Truncation:
    """The last ranks of a density, which are larger than those that rounding took from it.

    `dip` is the density's lowest negative value over its peak, and `tol` its accuracy if known.
    """

    def __init__(self, density: FTTField, dip: float, tol: float | None) -> None:
        form, self.density = density.schmidt, density
        self.spectra = [s[s > _ZERO * form.norm] / form.norm for s in form.values]
        cut = [s[-1] < max(_CUT_OFF, _OVER_DIP * dip) for s in self.spectra]
        surely = any(cut)
        cut = cut if surely else [s[-1] < _MAYBE_CUT_OFF for s in self.spectra]
        # A sum of rounded tensors has small singular values that lie below its noise.
        self.kept = [
            max(int(np.count_nonzero(s[:-1] > dip)), 1) if is_cut else None
            for s, is_cut in zip(self.spectra, cut, strict=True)
        ]
        #: The size of what is missing, at most, over that of the last ranks.
        self.missing = 1.0
        if any(cut) and not surely:
            # The ranks may well be exact. If not, the spectra go on as they end.
            ratios = [s[-1] / s[-2] for s, is_cut in zip(self.spectra, cut, strict=True) if is_cut]
            self.missing = min(max(ratios), (tol or 1.0) / self.size())

    def _caps(self, level: int) -> list[int]:
        pairs = zip(self.spectra, self.kept, strict=True)
        return [len(values) if kept is None else max(kept - level, 1) for values, kept in pairs]

    def size(self, level: int = 0) -> float:
        """The share of the norm that `rougher` lacks."""
        pairs = zip(self.spectra, self._caps(level), strict=True)
        return math.sqrt(sum(values[cap:] @ values[cap:] for values, cap in pairs))

    def rougher(self, level: int = 0) -> FTTField:
        """The density without its last ranks, and without `level` more."""
        terms = [(1.0, Train(self.density.own_cores))]
        cores = combine(self.density.grid, terms, 0.0, self._caps(level)).cores
        return self.density.with_cores(cores)
