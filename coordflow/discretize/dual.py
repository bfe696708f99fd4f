"""Dual cores, whose product with a density's weighted cores is a linear functional of it.

Those of a function v are its integrals against the trial functions. So the adjoint of a discrete
equation is its transpose, whatever its walls are.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coordflow.discretize.weak import AxisOperator, Discretised
from coordflow.errors import Unsuited, held_doubts
from coordflow.fields import FTTField, breaks, construction
from coordflow.fields import expressions as ex
from coordflow.fields.axes import Axis
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.tabulate import Tabulator, wrap
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array
from coordflow.kernels.rounding import round_cores
from coordflow.kernels.terms import Applied, Train, diagonal
from coordflow.ridge.frame import Frame

# Points are added to a sum so many at a time, and its rank may rise to the second figure.
_BATCH, _MOST_RANK = 64, 128
# A rule is tried at so many sizes, until its highest modes hold at most so many times tol.
_REFINEMENTS, _TAIL = 3, 10
# Frames have the same axes if their other entries are below this share.
_ALIGNED = 1e-9


def _trial(axis: Axis, places: Array) -> Array:
    """``(places, n)``: the values of the trial functions."""
    return axis.interpolation_matrix(places) / np.sqrt(axis.metric)


def _test(axis: Axis, places: Array) -> Array:
    """The same for the functions that are dual to those."""
    cardinal = axis.cardinal if isinstance(axis, PolynomialAxis) else axis.interpolation_matrix
    return cardinal(places) * np.sqrt(axis.metric) / axis.weights


def _overlap(own: Axis, other: Axis) -> PolynomialAxis:
    """A rule for a function on each of two axes times one as fine as the second, where both are."""
    lower, upper = max(own.lower, other.lower), min(own.upper, other.upper)
    both = [breaks.as_polynomial(axis) for axis in (own, other, other)]
    edges = np.unique(np.clip([*both[0].edges, *both[1].edges], lower, upper))
    edges = edges[np.append(np.diff(edges) > _ALIGNED * (upper - lower), True)]
    counts = np.zeros(len(edges) - 1)
    for axis in both:
        owners = np.searchsorted(axis.edges[1:-1], (edges[1:] + edges[:-1]) / 2)
        shares = np.diff(edges) / np.diff(axis.edges)[owners]
        counts += np.take(axis.counts, owners) * np.sqrt(shares)
    whole = tuple((np.ceil(counts / 2).astype(int) + 4).tolist())
    return PolynomialAxis(tuple(edges.tolist()), whole, both[0].walls, own.periodic, both[0].powers)


def _resolved(node: Node, rule: Grid, tol: float) -> tuple[Grid, Cores]:
    """A rule at least as fine that resolves a tree, and its table. An askew jump is `Unsuited`."""
    rule = construction.cut_grid(node, rule, tol)
    for _ in range(_REFINEMENTS):
        with held_doubts() as doubts:
            table = Tabulator(rule, tol, warm={}, sparing=True)(node)
        if doubts:
            break
        coarse = [p.tail > max(_TAIL * tol, _ALIGNED) for p in FTTField.of(table, rule).profiles]
        if not any(coarse):
            return rule, table
        rule = Grid.of(
            [breaks.as_polynomial(a).resized((1 + c) * a.size) for a, c in zip(rule.axes, coarse)]
        )
    raise Unsuited


class Dual(NamedTuple):
    """The `cores` of a functional of a density times the volume of its `frame`."""

    cores: Cores
    grid: Grid
    frame: Frame

    @classmethod
    def of_mass(cls, grid: Grid, frame: Frame, factor: float = 1.0) -> Dual:
        cores = [(axis.weights / np.sqrt(axis.metric))[None, :, None] for axis in grid.axes]
        return cls(train.scale(cores, factor), grid, frame)

    def plus(self, cores: Cores) -> Dual:
        return self._replace(cores=train.add([self.cores, cores]))

    def plus_values(self, points: Array, weights: Array, tol: float) -> Dual:
        """With a weighted sum of the values at ``(m, d)`` physical points."""
        places, total = self.frame.inverse(wrap(points.copy(), self.grid)), self
        for first in range(0, len(places), _BATCH):
            part = slice(first, first + _BATCH)
            unit, pairs = np.eye(len(places[part]))[:, None], zip(self.grid.axes, places[part].T)
            cores = [unit * _trial(axis, column)[:, :, None] for axis, column in pairs]
            cores[0] = train.times_left(weights[None, part] / self.frame.volume, cores[0])
            cores[-1] = cores[-1].sum(axis=2, keepdims=True)
            total = total._replace(cores=round_cores(total.plus(cores).cores, tol).cores)
            if max(train.ranks(total.cores)) > _MOST_RANK:
                raise Unsuited
        return total

    def on(self, grid: Grid, frame: Frame, factor: Node = ex.ONE, tol: float = 0.0) -> Dual:
        """For a density on another grid, which is first multiplied by a `factor` in physical
        coordinates. Raises `Unsuited` unless the two frames have the same axes.
        """
        step = frame.towards(self.frame)
        scales, shifts = step.gamma.diagonal(), step.shift
        if (np.abs(step.gamma - np.diag(np.abs(scales))) > _ALIGNED * scales).any():
            raise Unsuited
        if (
            factor == ex.ONE
            and grid == self.grid
            and np.allclose([scales - 1, shifts], 0, 0, _ALIGNED)
        ):
            return self._replace(frame=frame)
        own = [axis.mapped(*pair) for axis, *pair in zip(self.grid.axes, scales, shifts)]
        rule, table = _resolved(
            frame.composed(factor), Grid.of([*map(_overlap, grid.axes, own)]), tol
        )
        values = [
            train.times_mode(_test(axis, (fine.nodes - shift) / scale), core)
            for core, axis, fine, scale, shift in zip(
                self.cores, self.grid.axes, rule.axes, scales, shifts
            )
        ]
        tests = (
            _trial(axis, fine.nodes).T * fine.weights for axis, fine in zip(grid.axes, rule.axes)
        )
        product = Applied(diagonal(table), Train(values)).form()
        return Dual([*map(train.times_mode, tests, product)], grid, frame)


def transposed(
    equation: Discretised, weights: Sequence[Array], source: Cores | None
) -> Discretised:
    """The equation of a dual times one weight for each node of each axis, with this `source`."""
    turned: dict[int, Array] = {}

    def turn(axis: AxisOperator, weight: Array) -> AxisOperator:
        if (key := id(axis.matrices)) not in turned:
            turned[key] = weight[:, None] * axis.matrices.swapaxes(1, 2) / weight
        axis = copy.copy(axis)
        axis.matrices = turned[key]
        return axis

    result = copy.copy(equation)
    result.axes = [[*map(turn, axes, weights)] for axes in equation.axes]
    result.absorbing = result.conserving = False
    result.source = source
    return result


def paired(equation: Discretised, dual: Cores, cores: Cores) -> Array:
    """For each stage of an equation in one frame, the dual's product with its slope."""
    side = np.ones((1, 1, 1))
    for k, axis in reversed([*enumerate(equation.axes[0])]):
        core = axis.core if k else np.vstack([axes[0].core for axes in equation.axes])
        part = np.tensordot(core, np.tensordot(side, cores[k], (2, 2)), 1)
        part = np.tensordot(part, axis.matrices, ((1, 4), (0, 2)))
        side = np.tensordot(part, dual[k], ((1, 3), (2, 1))).swapaxes(1, 2)
    return side.ravel()
