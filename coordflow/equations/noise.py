"""The noise σ of an SDE, and the diffusion and the drift that it gives the density."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from coordflow.equations.differences import derivative
from coordflow.equations.powers import sum_of_products
from coordflow.fields import derivatives
from coordflow.fields import expressions as ex
from coordflow.fields.bounds import Line
from coordflow.fields.expressions import Node
from coordflow.fields.parser import scalar_node
from coordflow.kernels.linalg import Array
from coordflow.ridge.tensor import RidgeTensor
from coordflow.ridge.vectors import DiffusionField, components, is_list, probed

Matrix = tuple[tuple[Node, ...], ...]
Pairs = tuple[tuple[Node, Node], ...]

# The first difference, as a share of the box: about a cell, below which the grid sees no detail.
_FIRST_STEP = 1 / 64
# On a wall no central difference fits, so the point moves inwards by this share of the first step.
# That error and the rounding of so short a difference are then both about 1e-8.
_CLEARANCE = 2.0**-20


# Jumps in the noise are looked for this far out.
_ANYWHERE = 2.0**14


class _Reach(NamedTuple):
    """How far differences go along an axis: a first step, and (place, way in) of each wall."""

    step: float
    walls: tuple[tuple[float, int], ...]


def _reaches(u: RidgeTensor) -> tuple[_Reach, ...]:
    lengths, reaches = np.abs(u.gamma) @ np.ptp(u.grid.bounds, axis=1), []
    for k, (ends, words) in enumerate(zip(u.grid.bounds, u.grid.walls, strict=True)):
        places = (u.gamma[k, k] * np.array(ends) + u.shift[k]).tolist()
        walls = tuple((x, way) for x, way, word in zip(places, (1, -1), words) if word)
        # In powers of four, so that the equation stays the same object while the box drifts.
        reaches.append(_Reach(4.0 ** math.floor(math.log(_FIRST_STEP * lengths[k], 4)), walls))
    return tuple(reaches)


@dataclass(frozen=True)
class _Squares:
    """``Σ a b / 2`` for each list of pairs. As one black box it is smooth where a root is not."""

    entries: tuple[Pairs, ...]

    def __call__(self, points: Array, time: float | None) -> Array:
        factors = [node for pairs in self.entries for pair in pairs for node in pair]
        values = ex.columns(factors, points, time)
        starts = np.cumsum([0, *map(len, self.entries[:-1])])
        return np.add.reduceat(values[:, ::2] * values[:, 1::2], starts, axis=1) / 2


@dataclass(frozen=True)
class _Slopes:
    """``Σ σ_jk ∂_j σ_ik / 2`` over those σ_ik that are Python functions, for each i in `rows`."""

    sigma: Matrix
    rows: tuple[int, ...]
    reaches: tuple[_Reach, ...]

    def __call__(self, points: Array, time: float | None) -> Array:
        points, steps = np.array(points), np.empty(points.shape)
        for j, reach in enumerate(self.reaches):
            steps[:, j], gap = reach.step, _CLEARANCE * reach.step
            for place, way in reach.walls:
                points[np.abs(points[:, j] - place) < gap, j] = place + way * gap
                steps[:, j] = np.minimum(steps[:, j], np.abs(points[:, j] - place) / 2)
        result = np.zeros((len(points), len(self.rows)))
        for j, own in enumerate(self.sigma):
            terms = [
                (n, weight, entry)
                for n, i in enumerate(self.rows)
                for weight, entry in zip(own, self.sigma[i], strict=True)
                if entry.op == "user" and weight != ex.ZERO
            ]
            if terms:
                targets, weights, entries = zip(*terms, strict=True)
                slopes = derivative(partial(ex.columns, entries, time=time), points, j, steps[:, j])
                np.add.at(
                    result.T, list(targets), (ex.columns(weights, points, time) * slopes).T / 2
                )
        return result


@dataclass(frozen=True)
class _Timed:
    """One of the two above as a coefficient, under the name that messages give it."""

    function: _Squares | _Slopes
    __name__ = "for the noise"

    def __call__(self, points: Array, time: float | None) -> Array:
        return self.function(np.atleast_2d(points), time)


class _Steady(_Timed):
    def __call__(self, points: Array, time: float | None = None) -> Array:
        return super().__call__(points, time)


def _boxed(function: _Squares | _Slopes, count: int, sigma: Matrix) -> list[Node]:
    timed = any(ex.uses(node, "t") for row in sigma for node in row)
    return components((_Timed if timed else _Steady)(function), (count,))


@lru_cache(maxsize=64)
def _diffusion(sigma: Matrix) -> DiffusionField:
    """``σ σᵀ / 2``."""
    d = len(sigma)
    numbers = np.array([[n.args[0] if n.op == "const" else 0.0 for n in row] for row in sigma])
    varying = [{k for k, node in enumerate(row) if node.op != "const"} for row in sigma]
    matrix = [[ex.const(value) for value in row] for row in numbers @ numbers.T / 2]
    opaque: dict[Pairs, list[tuple[int, int]]] = {}
    for i, j in itertools.combinations_with_replacement(range(d), 2):
        pairs = [(sigma[i][k], sigma[j][k]) for k in sorted(varying[i] | varying[j])]
        pairs = [pair for pair in pairs if ex.ZERO not in pair]
        if any(node.op == "user" for pair in pairs for node in pair):
            opaque.setdefault(tuple(pairs), []).append((i, j))
        else:
            matrix[i][j] = matrix[j][i] = ex.add(matrix[i][j], sum_of_products(pairs, 0.5))
    boxes = _boxed(_Squares(tuple(opaque)), len(opaque), sigma)
    for node, places in zip(boxes, opaque.values(), strict=True):
        for i, j in places:
            matrix[i][j] = matrix[j][i] = ex.add(matrix[i][j], node)
    return DiffusionField(matrix)


def _jumps(entry: Node, step: Node, axis: int, ndim: int) -> bool:
    """Whether a formula jumps with one of its steps, which depends on this axis alone."""
    line = Line(np.linspace(0.3, 0.7, ndim), axis)
    places = line.jumps(step, -_ANYWHERE, _ANYWHERE)
    with np.errstate(all="ignore"):
        near, far = (
            np.abs(line.values(entry, places + gap) - line.values(entry, places - gap))
            for gap in (_ANYWHERE * 2.0**-47, _ANYWHERE * 2.0**-37)
        )
    return bool((near > far / 2).any())


def _slope(entry: Node, axis: int, ndim: int) -> Node:
    """The derivative of a formula, which must not jump along `axis`."""
    steps = (part for part in ex.walk(entry) if part.op == "call" and part.args[0] in ex.STEPS)
    for step in (step for step in steps if axis in ex.variables(step, ndim)):
        if (
            ex.variables(step, ndim) != [axis]
            or ex.uses(step, "t")
            or _jumps(entry, step, axis, ndim)
        ):
            raise ValueError(
                "Stratonovich noise cannot jump, as by sign() or a comparison, along an axis "
                "on which it acts, because that would give the drift a spike: smooth it with "
                "tanh, or write a kink with abs, min or max"
            )
    return derivatives.derivative(entry, np.eye(ndim)[axis], 0.0)


@lru_cache(maxsize=64)
def _correction(sigma: Matrix, reaches: tuple[_Reach, ...]) -> list[Node]:
    """``Σ σ_jk ∂_j σ_ik / 2`` for each i."""
    d, drift = len(sigma), []
    for row in sigma:
        pairs = [
            (sigma[j][k], _slope(entry, j, d))
            for k, entry in enumerate(row)
            if entry.op not in ("user", "const")
            for j in ex.variables(entry, d)
            if sigma[j][k] != ex.ZERO
        ]
        drift.append(sum_of_products(pairs, 0.5))
    rows = tuple(i for i, row in enumerate(sigma) if any(node.op == "user" for node in row))
    for i, node in zip(rows, _boxed(_Slopes(sigma, rows, reaches), len(rows), sigma), strict=True):
        drift[i] = ex.add(drift[i], node)
    return drift


class Noise:
    """One coefficient, a diagonal or a d by m matrix of them, or a function that returns these."""

    def __init__(
        self, value: Any, stratonovich: bool, parameters: Mapping[str, float] | None
    ) -> None:
        self._function, self._stratonovich = value if callable(value) else None, stratonovich
        self._entries: Any = None
        if not is_list(value):
            self._entries = None if callable(value) else scalar_node(value, parameters)
        elif len(value) and not any(map(is_list, value)):
            self._entries = [scalar_node(entry, parameters) for entry in value]
        elif len(value) and all(is_list(row) and 0 < len(row) == len(value[0]) for row in value):
            self._entries = [[scalar_node(entry, parameters) for entry in row] for row in value]
        else:
            raise ValueError(
                "noise must be one value, one an axis, or a matrix with a row for each axis and "
                "a column for each source of noise: its rows are empty or differ in length"
            )

    def _matrix(self, u: RidgeTensor, time: float) -> Matrix:
        d, rows = u.ndim, self._entries
        if self._function is not None:
            middle = u.gamma @ [axis.middle for axis in u.grid.axes] + u.shift
            rows = probed(self._function, u.grid, middle, time, "noise")
        rows = [rows] * d if isinstance(rows, Node) else rows
        if len(rows) != d:
            kind = "entries" if isinstance(rows[0], Node) else "rows"
            raise ValueError(f"noise has {len(rows)} {kind}, but there are {d} axes")
        if isinstance(rows[0], Node):
            rows = [[node if i == j else ex.ZERO for j in range(d)] for i, node in enumerate(rows)]
        flat = u.formulas([node for row in rows for node in row], time)
        return tuple(tuple(flat[i : i + len(rows[0])]) for i in range(0, len(flat), len(rows[0])))

    def coefficients(
        self, drift: list[Node], u: RidgeTensor, time: float
    ) -> tuple[list[Node], DiffusionField]:
        """The drift and the diffusion of the density `u`, for an SDE with this `drift`."""
        sigma = self._matrix(u, time)
        if self._stratonovich:
            drift = list(map(ex.add, drift, _correction(sigma, _reaches(u))))
        return drift, _diffusion(sigma)
