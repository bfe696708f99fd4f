"""Any region of a plane: exact along the second axis, and adaptive along the first."""

from __future__ import annotations

import numpy as np
import scipy

from coordflow.fields import FTTField
from coordflow.fields.cumulative import primitives
from coordflow.kernels.linalg import Array
from coordflow.ridge.probability.lines import Estimate, dips, lowest, scan, segments
from coordflow.ridge.probability.regions import Region

# Cells in the scan of a line, for text and for a predicate, which shows nothing between them.
_SCAN, _BLIND_SCAN = 256, 2048
# Intervals of Clenshaw and Curtis's rule on a panel. Every other node gives a rule to compare.
_ORDER = 16
# A panel in doubt is cut into this many.
_PARTS = 4
_MOST_LINES = 30_000
_CHUNK = 2**18
# Panels and pieces of lines below this share of their axis are roundoff.
_THIN = 1e-13


def _weights(order: int) -> Array:
    """Those of Clenshaw and Curtis on [0, 1]."""
    moments = np.zeros(order + 1)
    moments[::2] = 1 / (1 - np.arange(0.0, order + 1, 2) ** 2)
    weights = scipy.fft.dct(moments, 1) / order
    weights[[0, -1]] /= 2
    return np.asarray(weights)


class _Lines:
    """Integrates a density over the part of each line along its second axis that is inside."""

    def __init__(self, density: FTTField, region: Region) -> None:
        (self.outer, self.inner), (first, second) = density.grid.axes, density.own_cores
        self.region, self.count = region, _SCAN if region.graded else _BLIND_SCAN
        self.first = self.outer.coefficients(first[0])
        self.second = self.inner.coefficients(second[:, :, 0].T)
        self.whole = second[:, :, 0] @ self.inner.weights
        self.codes = np.random.default_rng(0).random(len(region.conditions))
        #: The highest density met on the region's boundary.
        self.highest = 0.0

    def __call__(self, places: Array) -> Array:
        """For each line: the mass inside, its whole mass, and a code of the conditions it meets."""
        chunks = np.array_split(places, 1 + len(places) * self.count // _CHUNK)
        return np.concatenate([self._some(chunk) for chunk in chunks], axis=1)

    def _some(self, places: Array) -> Array:
        bases, inner = np.column_stack([places, places]), self.inner
        line, lower, upper, margins = segments(self.region.conditions, bases, 1, inner, self.count)
        rows = self.outer.basis(places) @ self.first
        integrals = (primitives(inner, upper) - primitives(inner, lower)) @ self.second
        masses = (rows[line] * integrals).sum(axis=1) * (self.region.logic.margin(margins) > 0)
        cuts = np.flatnonzero(np.diff(line) == 0)
        values = (rows[line[cuts]] * (inner.basis(upper[cuts]) @ self.second)).sum(axis=1)
        self.highest = max(self.highest, values.max(initial=0.0))
        seen = upper - lower > _THIN * inner.length
        turn = np.arange(seen.sum()) - np.searchsorted(line[seen], line[seen])
        codes = np.cos((1 + self.codes @ (margins[:, seen] > 0)) * np.sqrt(2.0 + turn))
        inside, code = np.bincount(line, masses), np.bincount(line[seen], codes)
        return np.array([inside, np.abs(rows @ self.whole), code])


def _islands(density: FTTField, region: Region) -> Array:
    """The first coordinate of a point in each piece of a condition that lines might all miss."""
    ticks = [scan(axis, _SCAN) for axis in density.grid.axes]
    points, found = np.stack(np.meshgrid(*ticks, indexing="ij"), -1), []
    for condition in region.conditions:
        margins = condition.margin(points.reshape(-1, 2)).reshape(points.shape[:2])
        i, j = dips(margins, [0, 1])
        boxes = [points[np.clip(i + s, 0, _SCAN), np.clip(j + s, 0, _SCAN)] for s in (-1, 1)]
        signs = np.sign(margins[i, j])
        best = lowest(condition.margin, signs, *boxes)
        found.append(best[signs * condition.margin(best) < 0, 0])
    return np.concatenate(found)


def in_plane(density: FTTField, region: Region, tol: float) -> Estimate:
    """The mass in the region.

    Where the lines of a panel meet the conditions in different orders, a corner, a tangent or a
    whole small piece lies between them. All of that panel's mass then counts as error.
    """
    lines, outer = _Lines(density, region), density.grid.axes[0]
    nodes = np.sin(np.linspace(0, np.pi / 2, _ORDER + 1)) ** 2
    fine, coarse = _weights(_ORDER), _weights(_ORDER // 2)
    edges = np.union1d(scan(outer, max(outer.size // 2, 16)), _islands(density, region))
    lower, upper = edges[:-1], edges[1:]
    # A row for each panel: its ends, its integral, its error, and whether its lines differ.
    panels, used = np.zeros((0, 5)), 0
    while len(lower):
        places = lower[:, None] + (upper - lower)[:, None] * nodes
        places[:, -1] = upper
        inside, whole, codes = lines(places.ravel()).reshape(3, *places.shape)
        mixed = np.ptp(codes, axis=1) > 1e-9
        gaps = np.where(mixed, whole.max(axis=1), np.abs(inside @ fine - inside[:, ::2] @ coarse))
        results = [lower, upper, inside @ fine * (upper - lower), gaps * (upper - lower), mixed]
        panels, used = np.vstack([panels, np.column_stack(results)]), used + places.size
        allowed, errors = max(tol * panels[:, 2].sum(), _THIN), panels[:, 3]
        if errors.sum() <= allowed:
            break
        wide = panels[:, 1] - panels[:, 0] > _THIN * outer.length
        worst = np.argsort(-errors * wide)[: max(_MOST_LINES - used, 0) // (_PARTS * _ORDER)]
        worst = worst[wide[worst] & (errors[worst] > allowed / len(panels))]
        cuts = np.linspace(panels[worst, 0], panels[worst, 1], _PARTS + 1, axis=1)
        lower, upper, panels = (
            cuts[:, :-1].ravel(),
            cuts[:, 1:].ravel(),
            np.delete(panels, worst, 0),
        )
    error, events = panels[:, 3].sum(), panels[:, 4].sum()
    if not region.graded:
        # Each corner may end within a cell of the scan, as may a region that was never met.
        cell = 4 * outer.length * lines.inner.length / _BLIND_SCAN**2
        if lines.highest or events:
            error += events * lines.highest * cell
        else:
            error += np.abs(density.to_dense()).max() * cell * _BLIND_SCAN / (len(edges) * _ORDER)
    return Estimate(float(panels[:, 2].sum()), float(error))
