"""The last resort: the share of points that fall in the region, with a statistical error.

Points come from standard normal ones through the density's conditionals. A rare region is reached
by widening those normals, or in many dimensions through a chain of ever rarer regions.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from coordflow.fields import FTTField
from coordflow.kernels.linalg import Array
from coordflow.ridge.probability.lines import Estimate
from coordflow.ridge.probability.regions import Region
from coordflow.ridge.statistics import Conditionals

# Three standard errors of this many independent repeats hold the truth 99 times in 100.
_REPEATS, _DEVIATIONS = 16, 3.0
# A region that no point met may still hold the mass of this many, at the same odds.
_UNMET = 5.0
_PILOT = 2**12
_WIDTHS = (1.0, 1.3, 1.7, 2.3, 3.0)
# With fewer points of equal weight in the region, their scatter says little of the error.
_ENOUGH = 100
# Products in the sweeps of all points. Finding a point on an axis costs as much as this many.
_WORK, _SEARCH = 2**33, 2000
_MOST_POINTS = 2**20
# Each region of a chain holds this share of the one before. Its points then move this many times,
# by steps of which this share is accepted.
_SHARE, _MOVES, _ACCEPTED = 0.2, 4, 0.4
# A chain ends here, below the noise of any tensor.
_RAREST = 1e-14


class _Count(NamedTuple):
    """An estimate, and the number of points of equal weight in the region that it is worth."""

    estimate: Estimate
    hits: float


def _from_repeats(values: Array, unmet: float) -> Estimate:
    error = _DEVIATIONS * values.std(ddof=1) / math.sqrt(len(values))
    return Estimate(float(values.mean()), float(error + unmet))


class _Sampler:
    def __init__(self, density: FTTField, region: Region) -> None:
        self.points, self.region = Conditionals(density), region
        self.rng, ranks = np.random.default_rng(0), density.ranks
        cost = sum(_SEARCH + n * (20 + r * s) for n, r, s in zip(density.shape, ranks, ranks[1:]))
        #: The number of points to afford.
        self.budget = min(max(_WORK // cost, 4 * _PILOT), _MOST_POINTS)

    def margins(self, normals: Array) -> Array:
        return self.region.margins(self.points(scipy.special.ndtr(normals)))

    def count(self, width: float, most: int, tol: float) -> _Count:
        """Scrambled Sobol points from normals of this width, doubled until `tol` or `most`."""
        from scipy.stats import qmc

        ndim = self.region.ndim
        engines = [qmc.Sobol(ndim, seed=self.rng) for _ in range(_REPEATS)]
        sums, squares, done, more = np.zeros(_REPEATS), 0.0, 0, _PILOT // _REPEATS
        while True:
            for _ in range(max(more // _PILOT, 1)):
                shares = np.concatenate([e.random(min(more, _PILOT)) for e in engines])
                normals = width * scipy.special.ndtri(shares + 0.5 ** (engines[0].bits + 1))
                logs = ndim * math.log(width) - (normals**2).sum(axis=1) * (1 - width**-2) / 2
                weights = np.exp(logs) * (self.region.logic.margin(self.margins(normals)) > 0)
                sums += weights.reshape(_REPEATS, -1).sum(axis=1)
                squares += weights @ weights
            done = more = done + more
            typical = squares / sums.sum() if squares else 1.0
            result = _from_repeats(sums / done, _UNMET * typical / (_REPEATS * done))
            if result.error <= tol * result.value or 2 * done * _REPEATS > most:
                return _Count(result, sums.sum() / typical)

    def chain(self, size: int) -> Estimate:
        """Subset simulation, with `size` points in each of the repeats."""
        rng, logic = self.rng, self.region.logic
        normals = rng.standard_normal((_REPEATS * size, self.region.ndim))
        margins = self.margins(normals)
        units = np.diff(np.quantile(margins, [0.25, 0.75], axis=1), axis=0).T
        units[units == 0] = 1.0
        heights, masses, step = logic.margin(margins / units), np.ones(_REPEATS), 0.6
        while True:
            level = min(np.quantile(heights, 1 - _SHARE), 0.0)
            above = (heights > level).reshape(_REPEATS, size)
            if level == 0:
                return _from_repeats(masses * above.mean(axis=1), 0.0)
            if not above.any(axis=1).all() or masses.max() < _RAREST:
                # The region lies within the last one reached.
                return Estimate(0.0, sum(_from_repeats(masses, 0.0)))
            masses = masses * above.mean(axis=1)
            own = [
                i * size + np.resize(rng.permutation(np.flatnonzero(a)), size)
                for i, a in enumerate(above)
            ]
            normals, heights = normals[np.concatenate(own)], heights[np.concatenate(own)]
            for _ in range(_MOVES):
                tried = math.sqrt(1 - step**2) * normals + step * rng.standard_normal(normals.shape)
                reached = logic.margin(self.margins(tried) / units)
                moved = reached > level
                normals[moved], heights[moved] = tried[moved], reached[moved]
                step = min(step * math.exp(moved.mean() - _ACCEPTED), 1.0)


def by_sampling(density: FTTField, region: Region, tol: float, effort: int = 1) -> Estimate:
    """The mass in the region to `tol`, or as near as `effort` times the usual work allows."""
    sampler = _Sampler(density, region)
    budget, pilots = effort * sampler.budget, {}
    for width in _WIDTHS:
        pilots[width] = sampler.count(width, _PILOT, tol).hits
        if pilots[width] > _ENOUGH:
            break
    width = max(pilots, key=lambda w: pilots[w])
    # A lone point counts as one whatever its weight, so without several a chain is the better bet.
    if width > 1 and (pilots[width] > _UNMET or not region.graded):
        wide = sampler.count(width, budget, tol)
        if wide.hits > _ENOUGH:
            return wide.estimate
    if pilots[1.0] * budget / _PILOT > _ENOUGH or not region.graded:
        return sampler.count(1.0, budget, tol).estimate
    return sampler.chain(max(budget // (_REPEATS * _MOVES * 4), 256))
