"""What the terms of an equation amount to at given points: a velocity, a diffusion and a rate."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from coordflow.equations.form import Form
from coordflow.fields import derivatives
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid
from coordflow.fields.tabulate import wrap
from coordflow.kernels.linalg import Array, Indices, finite, length
from coordflow.ridge.frame import Frame

# A diffusion counts as negative below this share of its size, which is more than roundoff.
_NEGATIVE = 1e-10
# A value of u at which the nonlinear terms are as good as linear.
_FAINT = 1e-9
# A black box is differentiated over this share of the box.
_NUDGE = 1e-5


class Coefficients:
    """The terms at ``(m, d)`` physical points. Where one is not defined, it is NaN."""

    def __init__(self, terms: Form, points: Array) -> None:
        self.terms, self.points = terms, points
        self._memo: dict[Any, Any] = {}

    @classmethod
    def at_nodes(cls, terms: Form, grid: Grid, frame: Frame, nodes: Indices) -> Coefficients:
        """The terms at ``(m, d)`` nodes of a grid in a frame."""
        places = np.column_stack([a.nodes[i] for a, i in zip(grid.axes, nodes.T, strict=True)])
        return cls(terms, wrap(frame(places), grid))

    def fix_times(self, times: Array | float) -> None:
        """Let ``t`` in a formula have its own value at each point."""
        self._memo[Node("t")] = times

    def values(self, node: Node) -> Array:
        """A tree at each point."""
        values, count = self._evaluated(node), len(self.points)
        return np.asarray(values) if np.shape(values) == (count,) else np.full(count, values)

    def _evaluated(self, node: Node) -> Any:
        """The same, or one number."""
        if node.op != "const" and ex.uses(node, "user"):
            for function, _, time in (p.args for p in ex.walk(node) if p.op == "user"):
                if (function, time) not in self._memo:
                    found = function(self.points, time, finite=False)
                    self._memo[function, time] = found.reshape(len(self.points), -1)
        return ex.evaluate(node, self.points, self._memo)

    def of_order(self, order: int) -> tuple[Array, Array]:
        """The terms with so many derivatives, added up by directions: ``(m, sums)`` values, and
        those directions.
        """
        sums: dict[Any, Any] = {}
        for term, factor in self.terms.linear.items():
            if len(key := term.directions) == order:
                sums[key] = sums.get(key, 0.0) + factor * self._evaluated(term.weight)
        values = np.empty((len(sums), len(self.points)))
        for row, total in zip(values, sums.values(), strict=True):
            row[:] = total
        return values.T, np.array([*sums]).reshape(len(sums), order, self.points.shape[1])

    def velocity(self) -> Array:
        """``(m, d)``: how fast the terms with one derivative carry the solution."""
        values, directions = self.of_order(1)
        return values @ -directions[:, 0]

    def diffusion(self, symmetric: bool = True) -> Array:
        """``(m, d, d)``: the matrix of the terms with two derivatives. If that is the
        same at all points, m is 1.
        """
        values, directions = self.of_order(2)
        values = values[:1] if (values == values[:1]).all() else values
        matrices = (values[:, None] * directions[:, 0].T) @ directions[:, 1]
        return (matrices + matrices.transpose(0, 2, 1)) / 2 if symmetric else matrices

    def spreading(self) -> tuple[Array, Array]:
        """The diagonal of `diffusion` at each point, and the mean of the whole. NaN counts as 0."""
        values, directions = self.of_order(2)
        values, first, second = finite(values), *directions.swapaxes(0, 1)
        mean = first.T * values.mean(axis=0) @ second
        return values @ (first * second), (mean + mean.T) / 2

    def rate(self, size: float = 1.0) -> Array:
        """``(m,)``: how fast the terms without a derivative make values far below `size` grow."""
        level = _FAINT * size
        faint, zero = (self.symbol(self.terms.nonlinear, value, 0.0) for value in (level, 0.0))
        return self.of_order(0)[0].sum(axis=1) + (faint - zero) / level

    def compression(self, grid: Grid, frame: Frame) -> Array:
        """``(m,)``: by how much faster the terms raise the values than the mass, as where a flow
        converges; 0 where they do not. The points lie in this box.
        """
        step = _NUDGE * length(frame.gamma * [axis.length for axis in grid.axes])
        total = np.zeros(len(self.points))
        for term, factor in self.terms.linear.items():
            if term.inner and not term.outer:
                weight = term.weight
                for direction in term.inner:
                    weight = derivatives.derivative(weight, -np.array(direction), step)
                total -= factor * self.values(weight)
        return np.fmax(total, 0.0)

    def symbol(self, node: Node, u: float, slope: float) -> Array:
        """A tree with a number for u, and a product with `slope` for each derivative."""
        return self.values(_with_numbers(node, u, slope))

    def admissible(self, inside: int) -> NDArray[np.bool_]:
        """Where all is finite, no diffusion is negative, and no pole parts a point from the one
        with the index `inside`.
        """
        good = np.ones(len(self.points), bool)
        for weight in self.terms.weights:
            good &= np.isfinite(self.values(weight))
            for base in _denominators(weight):
                values = self.values(base)
                good &= values * values[inside] > 0
        diffusion = finite(self.diffusion())
        spectra = np.linalg.eigvalsh(diffusion)
        return good & (spectra[:, 0] >= -_NEGATIVE * spectra[:, -1])


def _with_numbers(node: Node, u: float, slope: float) -> Node:
    if not ex.uses(node, "u"):
        return node
    if node.op == "u":
        return Node("const", (np.float64(u),))
    args = tuple(_with_numbers(a, u, slope) if isinstance(a, Node) else a for a in node.args)
    return Node("mul", (ex.const(slope), args[0])) if node.op == "along" else Node(node.op, args)


def _denominators(node: Node) -> list[Node]:
    powers = [part.args for part in ex.walk(node) if part.op == "pow"]
    return [base for base, exponent in powers if exponent.op == "const" and exponent.args[0] < 0]


def may_have_limits(terms: Form) -> bool:
    """Whether there could be a place where the terms are not `Coefficients.admissible`."""
    if not terms.evenly_diffusing:
        return True
    partial = {"log", "log1p", "sqrt", "asin", "acos"}
    return any(
        part.op == "user"
        or (part.op == "pow" and not ex.whole_power(part))
        or (part.op == "call" and part.args[0] in partial)
        for weight in terms.weights
        for part in ex.walk(weight)
    )
