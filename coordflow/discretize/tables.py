"""A coefficient as a short train over a few functions of each axis that it involves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from coordflow.discretize.basis import Basis
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid
from coordflow.fields.tabulate import Tabulator
from coordflow.kernels.cores import times_left, times_right
from coordflow.kernels.linalg import Array, chop, left_singular, length, narrowed, unfolded
from coordflow.kernels.rounding import schmidt
from coordflow.kernels.sparsity import cleaned_product
from coordflow.ridge.frame import Frame

# A product of powers has the product of their ranks. Above this, rounding its table is better.
_PRODUCT_RANK = 24
# Coefficients that mix x and t leave new tables at every step. So many for each axis are kept.
_MOST_KEPT = 50
# Tables are kept until the tolerance has tightened by this factor.
_SLACK = 10


class Piece(NamedTuple):
    """A core ``(r, f, r')`` over `functions` ``(q, f)``, or over the powers of the position."""

    core: Array
    functions: Array | None = None
    #: Functions with the same span, each with its share of the coefficient's norm.
    weighed: Array | None = None

    @property
    def middle_share(self) -> float:
        """Its size on the middle half of the axis over that at a face, as beside a pole."""
        if self.functions is None:
            return 1.0
        sizes = np.linalg.norm(self.functions @ unfolded(self.core, 1), axis=1)
        middle, face = (
            sizes[len(sizes) // 4 : -(len(sizes) // 4) or None].max(),
            sizes[[0, -1]].max(),
        )
        return float(middle / face) if face > middle else 1.0


#: The pieces of a run of consecutive axes. The coefficient does not depend on the others.
Table = dict[int, Piece]

ONE = Piece(np.ones((1, 1, 1)))


def affine_powers(node: Node, ndim: int) -> list[tuple[Array, int]] | None:
    """The tree as a product of powers of affine functions ``(a_1, ..., a_d, b)``, if it is one."""
    if (row := ex.affine(node, ndim)) is not None:
        return [(row, 1)]
    if exponent := ex.whole_power(node):
        inner = affine_powers(node.args[0], ndim)
        return inner and [(row, power * exponent) for row, power in inner]
    parts = [affine_powers(arg, ndim) for arg in node.args] if node.op == "mul" else [None]
    return [pair for part in parts for pair in part or ()] if all(parts) else None


@cache
def _binomials(power: int) -> Array:
    """Takes the powers of a partial sum s to those of ``s + z``: ``(i, power of z, j)``."""
    table = np.zeros((power + 1,) * 3)
    for j in range(power + 1):
        for i in range(j + 1):
            table[i, j - i, j] = math.comb(j, i)
    return table


def _power_cores(row: Array, power: int) -> dict[int, Array]:
    involved = np.flatnonzero(row[:-1]).tolist() or [0]
    first, last, exponents = involved[0], involved[-1], np.arange(power + 1)
    cores = {k: _binomials(power) * (row[k] ** exponents)[:, None] for k in range(first, last + 1)}
    cores[first] = (row[-1] ** exponents @ cores[first].reshape(power + 1, -1)).reshape(
        1, power + 1, -1
    )
    cores[last] = cores[last][:, :, -1:]
    return cores


def _product(first: dict[int, Array], second: dict[int, Array]) -> dict[int, Array]:
    result = {}
    for k in range(min(*first, *second), max(*first, *second) + 1):
        a, b = first.get(k, ONE.core), second.get(k, ONE.core)
        core = np.zeros((len(a) * len(b), a.shape[1] + b.shape[1] - 1, a.shape[2] * b.shape[2]))
        for i in range(a.shape[1]):
            part = a[:, None, i, None, :, None] * b[None, :, :, None, :]
            core[:, i : i + b.shape[1]] += part.reshape(len(core), b.shape[1], -1)
        result[k] = core
    return result


class Tables:
    """The coefficients of one frame on the quadrature of `bases`, each computed once.

    For `bearable`, see `Tabulator`.
    """

    def __init__(
        self, bases: Sequence[Basis], frame: Frame, tol: float, bearable: float = 0.0
    ) -> None:
        self.frame, self.tol = frame, tol
        self.grid = Grid.of([basis.fine for basis in bases])
        self.values = Tabulator(
            self.grid, tol, frame.gamma, frame.shift, warm={}, sparing=True, bearable=bearable
        )
        #: Whether every table so far is exact.
        self.exact = True
        halves, middles = np.array([(b.axis.length / 2, b.axis.middle) for b in bases]).T
        self._scaled = frame @ Frame.of(np.diag(halves), middles)
        #: Whether a physical axis spans the whole train anyway.
        self.mixed = len(bases) < 3 or bool(frame.gamma[0, -1] and frame.gamma[-1, 0])
        self._done: dict[Node, Table] = {ex.ONE: {}}

    def serves(self, tol: float) -> bool:
        """Whether the tables are still true to `tol`, and few enough to be worth keeping."""
        fresh = len(self._done) < _MOST_KEPT * self.grid.ndim and not self.values.forget_stale()
        return fresh and (self.exact or self.tol <= _SLACK * tol)

    def directions(self, physical: Sequence[Sequence[float]]) -> Array:
        """``(count, d)``: directions in the frame, with zeros for the axes that they leave out."""
        return cleaned_product(
            np.reshape(physical, (-1, self.grid.ndim)), self.frame.inverse.gamma.T
        )

    def __call__(self, node: Node) -> Table:
        if node not in self._done:
            self._done[node] = self._polynomial(node) or self._tabulated(node)
        return self._done[node]

    def _polynomial(self, node: Node) -> Table | None:
        factors, wraps = affine_powers(node, self.grid.ndim), list(self.grid.periodic)
        if factors is None or any(row[:-1][wraps].any() for row, _ in factors):
            return None
        gamma, shift = self._scaled.gamma, self._scaled.shift
        rows = [(cleaned_product(a[:-1], gamma), a[:-1] @ shift + a[-1], p) for a, p in factors]
        mixed = [power + 1 for row, _, power in rows if np.count_nonzero(row) > 1]
        if math.prod(mixed) > _PRODUCT_RANK:
            return None
        parts = [_power_cores(np.append(row, b), power) for row, b, power in rows]
        return {k: Piece(core) for k, core in reduce(_product, parts).items()}

    def _tabulated(self, node: Node) -> Table:
        cores, axes = self.values(node), self.values.frame_axes(node) or [0]
        self.exact &= len(axes) == 1
        first, last, table = axes[0], axes[-1], {}
        before = reduce(np.matmul, [core[:, 0] for core in cores[:first]], np.ones((1, 1)))
        after = reduce(lambda a, b: b @ a, [c[:, 0] for c in cores[:last:-1]], np.ones((1, 1)))
        own = list(cores[first : last + 1])
        own[0] = times_left(before, own[0])
        own[-1] = times_right(own[-1], after)
        form = schmidt(own) if len(axes) > 2 else None
        for k, whole in enumerate(own, first):
            fibres = whole.transpose(1, 0, 2)
            flat = fibres.reshape(len(fibres), -1)
            sizes = np.linalg.norm(flat, axis=0)
            functions, values = left_singular(flat / np.where(sizes, sizes, 1.0))
            functions = functions[:, : chop(values, 1e-14 * length(values))]
            core = (functions.T @ flat).reshape(-1, *fibres.shape[1:]).transpose(1, 0, 2)
            weighed = None
            if form is not None and form.norm:
                weighed = narrowed(unfolded(form.centre(k - first), 1)) / form.norm
            table[k] = Piece(core, functions, weighed)
        return table
