"""Split a black box into terms of few variables each, and find their formulas where they are
polynomials or waves.

With all coordinates outside a set T held at an anchor, the function is ``f_T``. The term of a set S
is the alternating sum of the ``f_T`` over its subsets, and all terms add up to the function.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from numpy.typing import NDArray

from coordflow.fields.expressions import FUNCTIONS
from coordflow.kernels.linalg import Array

#: Takes ``(n, d)`` points to ``(n, components)`` values, which need not be finite.
BlackBox = Callable[[Array], Array]
Axes = tuple[int, ...]
#: The axis of each factor, in rising order.
Monomial = tuple[int, ...]
#: An axis, ``"sin"`` or ``"cos"``, and a wavenumber.
Wave = tuple[int, str, int]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]

# What is below this share of a component's size is the roundoff of the function or of the fit.
_NOISE = 2e-12
# A component's size is its largest value, but at most this many times its usual one.
_STEEPEST = 1e4
# Higher powers are nearly dependent at scattered points, and no cheaper than a table.
_HIGHEST_DEGREE = 7
# Waves are tried up to this wavenumber in terms of up to this many variables. In a term of one they
# may come with powers up to this degree; more would be nearly dependent on them.
_HIGHEST_WAVE, _WAVE_VARIABLES, _DEGREE_WITH_WAVES = 2, 2, 3
# Powers are taken about zero if that is within this many times the points' reach, as text has them.
_NEAR_ZERO = 4.0
# More terms than this, or more numbers in their values, cost more than cross approximation.
_MOST_TERMS, _MOST_VALUES = 2000, 2 * 10**7
# Pairs of axes are screened with about this many numbers, and at no fewer points than this.
_SCREENING, _FEWEST_SCREENED = 10**6, 3
# An axis may act only away from the anchor. It is tried from this many other points.
_OTHER_ANCHORS = 16


def _subsets(axes: Axes) -> Iterator[tuple[Axes, int]]:
    """Each subset, and its sign in the term."""
    for size in range(len(axes) + 1):
        for subset in itertools.combinations(axes, size):
            yield subset, (-1) ** (len(axes) - size)


@cache
def _exponents(count: int, degree: int) -> Indices:
    """Those of the monomials, up to a total degree, in which each of `count` variables occurs."""
    every = itertools.product(range(1, degree + 1), repeat=count)
    return np.array([p for p in every if sum(p) <= degree], np.intp).reshape(-1, count)


def _dictionaries(count: int) -> Iterator[tuple[int, int]]:
    """The degrees and wavenumbers to try for a term of `count` variables, simplest first."""
    yield from ((degree, 0) for degree in range(count, _DEGREE_WITH_WAVES + 2))
    if count <= _WAVE_VARIABLES:
        degrees = range(_DEGREE_WITH_WAVES + 1 if count == 1 else 1)
        yield from ((degree, n) for n in range(1, _HIGHEST_WAVE + 1) for degree in degrees)
    yield from ((degree, 0) for degree in range(_DEGREE_WITH_WAVES + 2, _HIGHEST_DEGREE + 1))


def _shifted(offset: float, unit: float, degree: int) -> Array:
    """Column j holds ``((s - offset) / unit) ** j`` in the powers of s."""
    powers = range(degree + 1)
    return np.array(
        [[math.comb(j, i) * (-offset) ** max(j - i, 0) / unit**j for j in powers] for i in powers]
    )


class Expansion:
    """The terms of a function at `points`, of which the first is the anchor.

    It is the sum of `polynomial`, in ``x - origin``, of `waves`, and of the ``f_T`` with the
    factors `boxes`. `usual` is the size of each component where it matters.
    """

    def __init__(self, function: BlackBox, points: Array, usual: Array) -> None:
        self.function, self.points, self.anchor = function, points, points[0]
        self._whole = function(points)
        largest = np.nan_to_num(np.abs(self._whole), posinf=0.0).max(axis=0)
        self._size = np.minimum(largest, _STEEPEST * np.where(usual > 0, usual, np.inf))
        self._unit = np.abs(points - self.anchor).max(axis=0)
        self.origin = np.where(np.abs(self.anchor) > _NEAR_ZERO * self._unit, self.anchor, 0.0)
        self._values: dict[Axes, Array] = {(): self._whole[:1]}
        count = self._whole.shape[1]
        self._polynomial: dict[Monomial, Array] = defaultdict(lambda: np.zeros(count))
        self._polynomial[()] += self._whole[0]
        self._waves: dict[tuple[Wave, ...], Array] = defaultdict(lambda: np.zeros(count))
        self.boxes: dict[Axes, Array] = defaultdict(lambda: np.zeros(count))
        #: For each set of axes, the components that have a term in it.
        self.active: dict[Axes, Flags] = {}
        self._rest = self._whole - self._whole[0]
        self._sizes = np.abs(self._whole) + self._size
        for k in range(points.shape[1]):
            self._add((k,))

    @property
    def complete(self) -> bool:
        """Whether the terms so far add up to the function at the points."""
        return not (np.abs(self._rest) > _NOISE * self._sizes).any()

    @property
    def polynomial(self) -> dict[Monomial, Array]:
        """The coefficients of each monomial, cleared of roundoff."""
        reach, result = np.abs(self.points - self.origin).max(axis=0), {}
        for monomial, row in self._polynomial.items():
            matters = np.abs(row) * reach[list(monomial)].prod() > _NOISE * self._size
            if matters.any():
                result[monomial] = row * matters
        return result

    @property
    def waves(self) -> dict[tuple[Wave, ...], Array]:
        """The coefficients of each product of waves, cleared of roundoff."""
        rows = {key: row * (np.abs(row) > _NOISE * self._size) for key, row in self._waves.items()}
        return {key: row for key, row in rows.items() if row.any()}

    def _held(self, axes: Axes) -> Array:
        if axes not in self._values:
            points = np.tile(self.anchor, (len(self.points), 1))
            points[:, axes] = self.points[:, axes]
            self._values[axes] = self.function(points)
        return self._values[axes]

    def _add(self, axes: Axes) -> None:
        parts = [sign * self._held(subset) for subset, sign in _subsets(axes)]
        term, sizes = sum(parts[1:], parts[0]), sum(map(np.abs, parts[1:]), np.abs(parts[0]))
        noise = _NOISE * (sizes + self._size)
        self.active[axes] = active = (np.abs(term) > noise).any(axis=0)
        left = np.flatnonzero(active)
        self._rest[:, left] -= term[:, left]
        self._sizes[:, left] += sizes[:, left]
        finite = np.isfinite(term[:, left]).all(axis=0)
        opaque, left = left[~finite], left[finite]
        for degree, highest in _dictionaries(len(axes)):
            if len(left):
                left = self._fit(axes, degree, highest, left, term[:, left], noise[:, left])
        if len(opaque := np.append(opaque, left)):
            for subset, sign in _subsets(axes):
                if subset:
                    self.boxes[subset][opaque] += sign
                else:
                    self._polynomial[()][opaque] += sign * self._whole[0, opaque]

    def _wave(self, wave: Wave) -> Array:
        """Its values at the points, of which the first is the anchor."""
        return FUNCTIONS[wave[1]](wave[2] * self.points[:, wave[0]])

    def _fit(
        self, axes: Axes, degree: int, highest: int, components: Indices, term: Array, noise: Array
    ) -> Indices:
        """Take up the components whose term is a sum of monomials and of products of waves, up to
        this degree and the `highest` wavenumber. Returns the others.
        """
        exponents = _exponents(len(axes), degree)
        matrix = np.ones((len(term), len(exponents)))
        for k, column in zip(axes, exponents.T, strict=True):
            scaled = (self.points[:, k] - self.anchor[k]) / self._unit[k]
            matrix *= np.vander(scaled, degree + 1, increasing=True)[:, column]
        kinds = list(itertools.product(("sin", "cos"), range(1, highest + 1)))
        products = list(itertools.product(*([(k, *kind) for kind in kinds] for k in axes)))
        columns = [math.prod(v - v[0] for v in map(self._wave, waves)) for waves in products]
        matrix = np.column_stack([matrix, *columns])
        found = np.asarray(np.linalg.lstsq(matrix, term, rcond=None)[0], np.float64)
        good = (np.abs(matrix @ found - term) <= noise).all(axis=0)
        if good.any():
            self._take_powers(axes, exponents, components[good], found[: len(exponents), good])
            for waves, row in zip(products, found[len(exponents) :, good], strict=True):
                self._take_waves(waves, components[good], row)
        return components[~good]

    def _take_powers(
        self, axes: Axes, exponents: Indices, components: Indices, rows: Array
    ) -> None:
        highest = int(exponents.max(initial=0))
        table = np.zeros((len(components), *[highest + 1] * len(axes)))
        table[(slice(None), *exponents.T)] = rows.T
        for k in axes:
            shift = _shifted(self.anchor[k] - self.origin[k], self._unit[k], highest)
            table = np.tensordot(table, shift, (1, 1))
        for powers in np.argwhere(table.any(axis=0)):
            monomial = tuple(np.repeat(axes, powers).tolist())
            self._polynomial[monomial][components] += table[(slice(None), *powers)]

    def _take_waves(self, waves: tuple[Wave, ...], components: Indices, row: Array) -> None:
        """Multiply out a product of waves, each less its value at the anchor."""
        for places, sign in _subsets(tuple(range(len(waves)))):
            held = math.prod(self._wave(w)[0] for i, w in enumerate(waves) if i not in places)
            kept = tuple(waves[i] for i in places)
            (self._waves[kept] if kept else self._polynomial[()])[components] += sign * held * row

    def _dependence(self) -> Flags:
        """``(d, components)``: whether a component varies along an axis."""
        d = len(self.anchor)
        result = np.array([self.active[k,] for k in range(d)])
        for point, value in zip(self.points[-_OTHER_ANCHORS:], self._whole[-_OTHER_ANCHORS:]):
            moved = self.function(np.where(np.eye(d, dtype=bool), self.anchor, point))
            result |= np.abs(moved - value) > _NOISE * (np.abs(value) + self._size)
        return result

    def pairs(self) -> list[Axes] | None:
        """The pairs of axes that have a term. None if there are too many to try."""
        reads, d = self._dependence().astype(float), len(self.anchor)
        first, second = np.nonzero(np.triu(reads @ reads.T, 1))
        if len(first) * len(self._size) > _MOST_VALUES:
            return None
        count = max(_SCREENING // max(len(first) * d, 1), _FEWEST_SCREENED)
        found = np.ones(len(first), bool)
        if count < len(self.points):
            rows, found = np.arange(len(first)), ~found
            for i in range(-count, 0):
                points = np.tile(self.anchor, (len(first), 1))
                points[rows, first] = self.points[i, first]
                points[rows, second] = self.points[i, second]
                both, singles = self.function(points), [self._values[k,][i] for k in range(d)]
                one, other = np.array(singles)[[first, second]]
                noise = _NOISE * (np.abs(both) + np.abs(one) + np.abs(other) + self._size)
                found |= (np.abs(both - one - other + self._whole[0]) > noise).any(axis=1)
        return list(zip(first[found].tolist(), second[found].tolist(), strict=True))

    def larger(self, size: int) -> list[Axes]:
        """The sets of this size in which some component has a term for every pair."""
        result: list[Axes] = []
        for axes, flags in self.active.items():
            if len(axes) == size - 1 and flags.any() and len(result) <= _MOST_TERMS:
                for k in range(axes[-1] + 1, len(self.anchor)):
                    others = [self.active.get((j, k)) for j in axes]
                    known = [each for each in others if each is not None]
                    if len(known) == len(axes) and np.all([flags, *known], axis=0).any():
                        result.append((*axes, k))
        return result

    def extend(self, sets: list[Axes]) -> bool:
        """Add the terms of these sets, unless there are none or too many."""
        count = len(self.active) + len(sets)
        if not sets or count > _MOST_TERMS or count * self._whole.size > _MOST_VALUES:
            return False
        for axes in sets:
            self._add(axes)
        return True
