"""The terms that are nonlinear in u, evaluated at every node of a grid of up to three axes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from coordflow.discretize.faces import Held, is_second
from coordflow.errors import require_memory
from coordflow.fields import expressions as ex
from coordflow.fields.axes import FourierAxis, resample_core
from coordflow.fields.expressions import Node
from coordflow.fields.functions import require_finite
from coordflow.fields.grid import Grid, node_points, polynomial_axes, weigh
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.tabulate import wrap
from coordflow.fields.walls import Flux, stopped
from coordflow.kernels.cores import Cores, to_dense
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import Frame

#: The most axes on which nonlinear terms are evaluated at every node.
MOST_AXES = 3
# Arrays of the grid's size that the stages of a step hold at once.
_COPIES = 24


def along(matrix: Array, values: Array, k: int) -> Array:
    """A matrix applied to index k of an array."""
    shape = values.shape
    if k == len(shape) - 1:
        return (values.reshape(-1, shape[k]) @ matrix.T).reshape(*shape[:k], -1)
    moved = matrix @ values.reshape(math.prod(shape[:k]), shape[k], -1)
    return moved.reshape(*shape[:k], len(matrix), *shape[k + 1 :])


class Pointwise:
    """One tree for each stage of a step, on one grid in one frame."""

    def __init__(self, nodes: Sequence[Node], grid: Grid, frame: Frame, held: Held = ()) -> None:
        require_memory(_COPIES * int(np.prod(grid.shape)), "a nonlinear term on this grid")
        self.nodes, self.grid, self.frame = nodes, grid, frame
        self._coefficients: dict[Node, Array] = {}
        self._projections = {
            k: axis.holding(pair)[0]
            for k, (axis, pair) in enumerate(zip(grid.axes, held))
            if isinstance(axis, PolynomialAxis) and any(pair)
        }

    @cached_property
    def _points(self) -> Array:
        return wrap(self.frame(node_points(self.grid)), self.grid)

    @cached_property
    def roots(self) -> Array:
        """The factors that turn values at the nodes into the coordinates of a `Basis`."""
        return np.asarray(reduce(np.multiply.outer, [np.sqrt(a.metric) for a in self.grid.axes]))

    def __call__(self, values: Array, stage: int) -> Array:
        """The terms for a batch of states, ``(batch, *shape)``."""
        result = self.unheld(values, stage)
        for k, projection in self._projections.items():
            result = along(projection, result, k + 1)
        return result

    def unheld(self, values: Array, stage: int) -> Array:
        """The same, with what they would add at absorbing walls."""
        node = self.nodes[min(stage, len(self.nodes) - 1)]
        memo = {Node("u"): values}
        result = self._evaluate(node, memo)
        for k in polynomial_axes(self.grid):
            result = result + self._stopped(node, k, memo, every=True)
        return np.broadcast_to(result, values.shape)

    def beyond(self, cores: Cores, k: int, waves: int, norm: float) -> Array:
        """The squared norm of the last stage's terms in the first modes above the band of axis k.

        `cores` have the roots of the weights in them, and `norm` is the unit. Beyond twice the
        band, it gives zeros.
        """
        axes, own, field = list(self.grid.axes), self.grid.axes[k], weigh(cores, self.grid, -0.5)
        first = own.size // 2 + 1
        seen = min(waves, first)
        axes[k] = fine = FourierAxis(own.lower, own.upper, 2 * (first + seen), own.periodic)
        values = to_dense([*field[:k], resample_core(field[k], own, fine), *field[k + 1 :]])
        terms = Pointwise(self.nodes[-1:], Grid.of(axes), self.frame)(values[None], 0)[0]
        roots = reduce(np.multiply.outer, [np.sqrt(axis.weights) for axis in axes])
        rows = np.moveaxis(terms * roots / norm, k, 0).reshape(fine.size, -1)
        return np.pad(fine.mode_energy(rows)[first : first + seen] / fine.size, (0, waves - seen))

    def _coefficient(self, node: Node) -> Array:
        if node not in self._coefficients:
            values = np.broadcast_to(ex.evaluate(node, self._points, {}), len(self._points))
            checked = require_finite(values, self._points, "the expression")
            self._coefficients[node] = checked.reshape(self.grid.shape)
        return self._coefficients[node]

    def _flux(self, node: Node, k: int, memo: dict[Node, Array], every: bool) -> Any:
        """What the outermost derivatives along axis k act on, times their coefficients.

        A first derivative counts only with `every`, and never in a product of terms in u.
        """
        op, args = node
        if not ex.uses(node, "along"):
            return 0.0
        if op == "along":
            counts = args[1][k] and (every or is_second(node, k))
            return args[1][k] * self._operand(args[0], k, memo) if counts else 0.0
        if op == "add":
            return sum(self._flux(arg, k, memo, every) for arg in args)
        total = 0.0
        for i, arg in enumerate(args if op == "mul" else ()):
            others = ex.mul(*args[:i], *args[i + 1 :])
            flux = self._flux(arg, k, memo, every and not ex.uses(others, "u"))
            total = total + (flux * self._evaluate(others, memo) if np.ndim(flux) else 0.0)
        return total

    def _stopped(self, node: Node, k: int, memo: dict[Node, Array], every: bool) -> Any:
        """What the walls of axis k add to a tree by stopping its `_flux`."""
        axis = self.grid.axes[k]
        if not isinstance(axis, PolynomialAxis):
            return 0.0
        firsts = stopped(axis.walls, Flux.DIVERGENCE)
        total: Any = 0.0
        for counts in set(firsts):
            if np.ndim(flux := self._flux(node, k, memo, every and counts)):
                sides = firsts[0] == counts, firsts[1] == counts
                total = total + along(axis.stopping(sides), flux, k + 1)
        return total

    def _operand(self, node: Node, k: int, memo: dict[Node, Array]) -> Any:
        """A tree under a derivative along axis k. A Laplacian there meets the walls' condition."""
        values = self._evaluate(node, memo)
        if not np.ndim(lost := self._stopped(node, k, memo, every=False)):
            return values
        projection = self._projections.get(k)
        return values + lost if projection is None else along(projection, values + lost, k + 1)

    def _evaluate(self, node: Node, memo: dict[Node, Array]) -> Any:
        op, args = node
        if op == "const":
            return args[0]
        if node in memo:
            return memo[node]
        if not ex.uses(node, "u"):
            return self._coefficient(node)
        parts = [self._evaluate(arg, memo) for arg in args if isinstance(arg, Node)]
        value: Any
        if op == "along":
            slopes = self.frame.inverse.gamma @ args[1]
            value = sum(
                along(
                    slopes[k] * self.grid.axes[k].derivative_matrix(),
                    self._operand(args[0], k, memo),
                    k + 1,
                )
                for k in np.flatnonzero(slopes).tolist()
            )
        elif op == "pow":
            whole = ex.whole_power(node)
            value = reduce(np.multiply, parts[:1] * whole) if whole else parts[0] ** parts[1]
        elif op == "call":
            value = ex.FUNCTIONS[args[0]](parts[0])
        elif op == "map":
            value = np.reshape(args[0](parts[0].ravel()), parts[0].shape)
        else:
            value = reduce(np.add if op == "add" else np.multiply, parts)
        memo[node] = value
        return value
