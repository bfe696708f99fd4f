"""The terms that are nonlinear in u, evaluated at every node of a grid of up to three axes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from coordflow.errors import require_memory
from coordflow.fields import expressions as ex
from coordflow.fields.axes import FourierAxis, resample_core
from coordflow.fields.expressions import Node
from coordflow.fields.functions import require_finite
from coordflow.fields.grid import Grid, node_points
from coordflow.fields.tabulate import wrap
from coordflow.fields.walls import WalledAxis
from coordflow.galerkin.faces import Held, is_weak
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
    moved = matrix @ values.reshape(int(np.prod(shape[:k])), shape[k], -1)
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
            if isinstance(axis, WalledAxis) and any(pair)
        }

    @cached_property
    def _points(self) -> Array:
        return wrap(self.frame(node_points(self.grid)), self.grid)

    def __call__(self, values: Array, stage: int) -> Array:
        """The terms for a batch of states, ``(batch, *shape)``."""
        result = self.unheld(values, stage)
        for k, projection in self._projections.items():
            result = along(projection, result, k + 1)
        return result

    def unheld(self, values: Array, stage: int) -> Array:
        """The same, with what they would add at absorbing walls."""
        node = self.nodes[min(stage, len(self.nodes) - 1)]
        outermost = any(axis.walled for axis in self.grid.axes)
        return np.broadcast_to(self._evaluate(node, {Node("u"): values}, outermost), values.shape)

    def beyond(self, field: Cores, k: int, waves: int) -> Array:
        """The squared norm of the last stage's terms in the first modes above the band of axis k.

        `field` holds values at the nodes.
        """
        axes, own = list(self.grid.axes), self.grid.axes[k]
        first = own.size // 2 + 1
        axes[k] = fine = FourierAxis(own.lower, own.upper, 2 * (first + waves), own.periodic)
        values = to_dense([*field[:k], resample_core(field[k], own, fine), *field[k + 1 :]])
        terms = Pointwise(self.nodes[-1:], Grid.of(axes), self.frame)(values[None], 0)[0]
        roots = reduce(np.multiply.outer, [np.sqrt(axis.weights) for axis in axes])
        rows = np.moveaxis(terms * roots, k, 0).reshape(fine.size, -1)
        return fine.mode_energy(rows)[first : first + waves] / fine.size

    def _coefficient(self, node: Node) -> Array:
        if node not in self._coefficients:
            values = np.broadcast_to(ex.evaluate(node, self._points, {}), len(self._points))
            checked = require_finite(values, self._points, "the expression")
            self._coefficients[node] = checked.reshape(self.grid.shape)
        return self._coefficients[node]

    def _derivative(self, node: Node, k: int, outermost: bool) -> Array:
        axis = self.grid.axes[k]
        if isinstance(axis, WalledAxis) and is_weak(node, k, outermost):
            return axis.weak_derivative()
        return axis.derivative_matrix()

    def _evaluate(self, node: Node, memo: dict[Node, Array], outermost: bool) -> Any:
        """`outermost` says that there are walls, and only sums and coefficients around the node."""
        op, args = node
        if op == "const":
            return args[0]
        if node in memo and (op == "u" or not outermost):
            return memo[node]
        if not ex.uses(node, "u"):
            return self._coefficient(node)
        still = outermost and (
            op == "add" or (op == "mul" and sum(ex.uses(arg, "u") for arg in args) == 1)
        )
        parts = [self._evaluate(arg, memo, still) for arg in args if isinstance(arg, Node)]
        value: Any
        if op == "along":
            slopes = self.frame.inverse.gamma @ args[1]
            value = sum(
                along(slopes[k] * self._derivative(node, k, outermost), parts[0], k + 1)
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
        if not outermost:
            memo[node] = value
        return value
