"""The axis of piecewise polynomials, which carries walls, jumps and fractional powers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from coordflow.fields import checks
from coordflow.fields.axes import OPEN, Axis, Walls
from coordflow.fields.elements import PLAIN, Element, Powers, element, weight
from coordflow.fields.walls import Conditions
from coordflow.kernels.linalg import Array

#: A truth value for the lower and for the upper face.
Sides = tuple[bool, bool]
NEITHER: Sides = (False, False)
BOTH: Sides = (True, True)

#: The fewest nodes of an element.
FEWEST = 4
# An end element is at least this share of the axis, unless a wall ends it. A sliver would be stiff.
_SHORTEST_END = 0.05


@dataclass(frozen=True)
class PolynomialAxis(Axis):
    """Elements between `edges`, each with its count of Gauss's nodes.

    A function is a polynomial on each element, times the distance from each face to its entry of
    `powers`. It may jump between elements, and is zero outside unless the axis is `periodic`. The
    walls bind only a solver. At a face without one the function must vanish.

    `lumped` is zero, or the share of the axis below which an end element is kept. That is so short
    that only its mass has to be right.
    """

    edges: tuple[float, ...]
    counts: tuple[int, ...]
    walls: Walls = OPEN
    periodic: bool = False
    powers: Powers = PLAIN
    lumped: tuple[float, float] = (0.0, 0.0)
    conditions: Conditions = (None, None)

    polynomial = True

    def __post_init__(self) -> None:
        edges = tuple(checks.real_number(edge, "a bound") for edge in self.edges)
        counts = tuple(checks.count(n, "the number of points", FEWEST) for n in self.counts)
        if not all(0 < b - a < math.inf for a, b in itertools.pairwise(edges)):
            raise ValueError(f"an axis needs lower < upper, got {edges}")
        if len(edges) != len(counts) + 1 or not all(-1 < power < 1 for power in self.powers):
            raise ValueError("an axis needs a count for each element, and powers between -1 and 1")
        vars(self).update(
            edges=edges, counts=counts, lower=edges[0], upper=edges[-1], size=sum(counts)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return PolynomialAxis, tuple(getattr(self, each.name) for each in fields(self))

    @property
    def plain(self) -> bool:
        """Whether its functions are just the polynomials of one degree, between two faces."""
        return len(self.counts) == 1 and self.powers == PLAIN and not self.periodic

    def _places(self, points: Array) -> Array:
        places = (points - self.lower) / self.length
        return places % 1.0 if self.periodic else places.clip(0, 1)

    @cached_property
    def elements(self) -> list[Element]:
        """On the unit interval."""
        ends = [(edge - self.lower) / self.length for edge in self.edges]
        pieces = zip(itertools.pairwise(ends), self.counts, strict=True)
        return [element(start, end, count, self.powers) for (start, end), count in pieces]

    @cached_property
    def parts(self) -> list[slice]:
        """Each element's nodes, or modes, among all."""
        return [slice(*pair) for pair in itertools.pairwise(np.cumsum([0, *self.counts]).tolist())]

    @cached_property
    def nodes(self) -> Array:
        return checks.frozen(
            self.lower + self.length * np.concatenate([e.nodes for e in self.elements])
        )

    @cached_property
    def shape(self) -> Array:
        """`powers_at` the nodes."""
        return self.powers_at(self.nodes)

    @cached_property
    def weights(self) -> Array:
        masses = np.concatenate([each.masses for each in self.elements])
        return checks.frozen(self.length * masses / self.shape)

    @cached_property
    def metric(self) -> Array:
        """The inner product is ``∫ u v / shape``, which is finite also where u² has no integral."""
        return checks.frozen(self.weights / self.shape)

    @property
    def bandwidth(self) -> float:
        return 2 * self.size / self.length

    def contains(self, points: Array) -> NDArray[np.bool_]:
        """Which points lie between the faces, or on one."""
        return self.periodic | (np.abs(points - self.middle) <= (0.5 + 1e-12) * self.length)

    def polynomials(self, points: Array) -> Array:
        """The `basis` without the powers."""
        places, table = self._places(points), np.zeros((len(points), self.size))
        owners = np.searchsorted([each.start for each in self.elements[1:]], places, "right")
        for i in np.unique(owners).tolist():
            table[owners == i, self.parts[i]] = self.elements[i].polynomials(places[owners == i])
        return table * self.contains(points)[:, None]

    def powers_at(self, points: Array) -> Array:
        """The product of the distances from the faces, as shares of the length, to their powers."""
        return weight(self._places(points), self.powers)

    def basis(self, points: Array) -> Array:
        return self.polynomials(points) * self.powers_at(points)[:, None]

    def coefficients(self, values: Array) -> Array:
        values, pieces = values / self.shape[:, None], zip(self.elements, self.parts, strict=True)
        return np.concatenate([each.analysis @ values[part] for each, part in pieces])

    def cardinal(self, points: Array) -> Array:
        """``(m, n)``: the polynomials that are 1 at one node and 0 at all others."""
        return self.polynomials(points) @ self.coefficients(np.diag(self.shape))

    def primitives(self, points: Array) -> Array:
        """The integrals of the basis functions from the lower face to `points`, ``(m, modes)``."""
        places = (points - self.lower) / self.length
        return self.length * np.hstack([each.primitives(places) for each in self.elements])

    @property
    def resolving(self) -> list[int]:
        """The elements that are not lumped."""
        return list(range(self.lumped[0] > 0, len(self.counts) - (self.lumped[1] > 0)))

    def mode_energy(self, values: Array) -> Array:
        """The elements' spectra are added, each stretched to end in the highest mode."""
        squares, most = np.sum(self.coefficients(values) ** 2, axis=1), max(self.counts)
        places = np.zeros(self.size, int)
        for i in self.resolving:
            # The top two stay together, since a symmetric function has every other mode only.
            count = self.counts[i]
            places[self.parts[i]] = [*np.linspace(0, most - 2, count - 1).round(), most - 1]
        return np.bincount(places, squares, most).astype(float)

    def mapped(self, scale: float, offset: float) -> PolynomialAxis:
        return replace(self, edges=tuple(scale * edge + offset for edge in self.edges))

    def with_counts(self, counts: Sequence[float] | Array) -> PolynomialAxis:
        """The same elements with at least so many nodes. A lumped one keeps its own."""
        whole = list(self.counts)
        for i in self.resolving:
            whole[i] = max(math.ceil(counts[i] - 1e-6), FEWEST)
        return replace(self, counts=tuple(whole))

    def resized(self, size: float) -> PolynomialAxis:
        """The same elements, with about `size` nodes in all."""
        return self.with_counts(np.multiply(self.counts, size / self.size))

    @property
    def resets(self) -> bool:
        """Whether a wall puts mass back on the axis. Its open face then never moves in."""
        return any(wall and wall.reset is not None for wall in self.conditions)

    def spanning(self, lower: float, upper: float) -> PolynomialAxis:
        """The axis with its open faces moved. An element that grows gets nodes in proportion, and
        one that shrinks keeps its degree.
        """
        if self.periodic:
            return self
        if self.resets:
            lower, upper = min(lower, self.lower), max(upper, self.upper)
        lower, upper = np.where(
            np.array(self.walls, bool), (self.lower, self.upper), (lower, upper)
        )
        if (further := self._continued(lower, upper)) is not None:
            return further.spanning(lower, upper)
        kept = [i for i, edge in enumerate(self.edges[1:-1], 1) if lower < edge < upper]
        first = kept[0] - 1 if kept else int(np.searchsorted(self.edges[1:-1], lower, "right"))
        counts = np.array(self.counts[first : first + len(kept) + 1], float)
        inner, shortest = [self.edges[i] for i in kept], _SHORTEST_END * (upper - lower)
        if inner:
            lower = lower if self.walls[0] else min(lower, inner[0] - shortest)
            upper = upper if self.walls[1] else max(upper, inner[-1] + shortest)
        edges = lower, *inner, upper
        counts *= np.maximum(np.diff(edges) / np.diff(self.edges[first : first + len(edges)]), 1.0)
        return replace(self, edges=edges, counts=tuple(np.ceil(counts - 1e-6).astype(int).tolist()))

    def _continued(self, lower: float, upper: float) -> PolynomialAxis | None:
        """The axis with one more element, if it grows far away from a lumped end, or with one less
        at that end. Its elements then keep their geometric steps, which suit a tail as they do a
        root.
        """
        edges, counts, width = self.edges, self.counts, upper - lower
        if self.lumped[0] and upper > self.upper + width / 10 and edges[-2] < lower + width / 8:
            return replace(self, edges=(*edges, upper), counts=(*counts, counts[-2]))
        if self.lumped[1] and lower < self.lower - width / 10 and edges[1] > upper - width / 8:
            return replace(self, edges=(lower, *edges), counts=(counts[1], *counts))
        if len(counts) > 2 and edges[2] - lower < self.lumped[0] * width:
            return replace(self, edges=(edges[0], *edges[2:]), counts=(counts[0], *counts[2:]))
        if len(counts) > 2 and upper - edges[-3] < self.lumped[1] * width:
            return replace(self, edges=(*edges[:-2], edges[-1]), counts=(*counts[:-2], counts[-1]))
        return None

    def at_faces(self) -> Array:
        """``(2, n)``: takes a polynomial's values at the nodes to those at the two faces."""
        rows = np.zeros((2, self.size))
        rows[0, self.parts[0]], rows[1, self.parts[-1]] = (
            self.elements[0].traces[0],
            self.elements[-1].traces[1],
        )
        return rows

    def slopes_at(self, side: int) -> Array:
        """``(n,)``: takes a polynomial's values at the nodes to its outward slope at a face."""
        row, end = np.zeros(self.size), self.elements[-side]
        row[self.parts[-side]] = end.traces[side] @ end.derivative
        return row * (2 * side - 1) / self.length

    def weak_derivative(self, flux: bool = True) -> Array:
        """The derivative of a function that is taken to be zero at both faces.

        Where two elements meet, it has the mean of their values. But a lumped element knows only
        its own mass, so its neighbour alone gives a `flux`, and it gives any other function. The
        neighbour then has a boundary value to meet, and feels nothing of the element's shape.
        """
        unit = self.mapped(1 / self.length, -self.lower / self.length)
        return _unit_derivative(unit, flux) / self.length

    def taking(self, side: int) -> Array:
        """Gives the delta function at a face, times the value there, without the powers."""
        row = self.at_faces()[side]
        return np.outer(row / self.weights, row / self.shape)

    def stopping(self, sides: Sides = BOTH) -> Array:
        """What the derivative of a flux gains if that is taken to be zero at these faces. Under a
        power it is zero there anyway.
        """
        signs = np.array([1, -1]) * sides * (np.array(self.powers) == 0) * (not self.periodic)
        return signs[0] * self.taking(0) + signs[1] * self.taking(1)

    def derivative_matrix(self, order: int = 1) -> Array:
        return np.linalg.matrix_power(self.weak_derivative(False) - self.stopping(), order)

    def holding(self, held: Sides) -> tuple[Array, Array]:
        """The projection on the functions that vanish at the `held` faces, and ``(2, n)`` weights
        that give the mass which it takes away at each face.
        """
        ends, masses = self.at_faces()[list(held)], np.zeros((2, self.size))
        values = ends / self.shape
        masses[list(held)] = np.linalg.solve(values / self.weights @ ends.T, values)
        return np.eye(self.size) - (ends / self.weights).T @ masses[list(held)], masses

    def transfer_from(self, old: Axis) -> Array:
        return super().transfer_from(old) if self.plain else projection(old, self)


@lru_cache(maxsize=64)
def _unit_derivative(axis: PolynomialAxis, flux: bool) -> Array:
    """`weak_derivative` is minus the adjoint of the gradient of the polynomials that test it."""
    gradient = scipy.linalg.block_diag(*(each.derivative for each in axis.elements))
    count = len(axis.counts)
    for i in range(0 if axis.periodic else 1, count):
        below, above = np.zeros((2, axis.size))
        below[axis.parts[i - 1]] = axis.elements[i - 1].traces[1]
        above[axis.parts[i]] = axis.elements[i].traces[0]
        own = 0.5 + ((i == 1 and axis.lumped[0] > 0) - (i == count - 1 and axis.lumped[1] > 0)) * (
            flux - 0.5
        )
        mean = (
            (own * above + (1 - own) * below)
            * weight(np.array(axis.edges[i]), axis.powers)
            / axis.shape
        )
        gradient += np.outer(mean / axis.weights, above - below)
    return -gradient.T * axis.weights / axis.weights[:, None]


@lru_cache(maxsize=32)
def projection(old: Axis, new: PolynomialAxis) -> Array:
    """Takes values on `old` to those of the function on `new` that has the same integral against
    each of its polynomials. So mass and moments survive, whatever jumps or poles the function has.
    """
    edges, powers = (old.lower, old.upper), PLAIN
    if isinstance(old, PolynomialAxis):
        edges, powers = old.edges, old.powers  # type: ignore[assignment]
    lower, upper = (new.lower, new.upper) if old.periodic else (edges[0], edges[-1])
    cuts = np.unique(np.clip([*edges, *new.edges], lower, upper))
    cuts = cuts[np.append(True, np.diff(cuts) > 1e-13 * (upper - lower))]
    owners = np.searchsorted(new.edges[1:-1], (cuts[1:] + cuts[:-1]) / 2)
    needed = np.full(len(owners), 2 * old.size)
    if isinstance(old, PolynomialAxis):
        needed = np.take(old.counts, np.searchsorted(edges[1:-1], (cuts[1:] + cuts[:-1]) / 2))
    counts = 16 * ((needed + np.take(new.counts, owners)) // 32 + 2)
    rule = PolynomialAxis(tuple(cuts), tuple(counts.tolist()), powers=powers)
    tested = new.cardinal(rule.nodes).T * rule.weights
    return tested @ old.interpolation_matrix(rule.nodes) / new.weights[:, None]
