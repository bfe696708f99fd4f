"""Write the expansion of a black box as expression trees."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coordflow.equations.structure.anova import Expansion, Flags, Monomial, Wave
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.functions import require_finite
from coordflow.kernels.linalg import Array

# A sum over more axes than this is one `linear` node, which keeps the number of terms low.
_SPELLED_OUT = 4
# A coefficient within this share of a number of so many digits is that number. Then fits at other
# points give the same trees, and what cancels in the function cancels in them.
_SNAP, _DIGITS = 1e-12, 8


class Coordinates(NamedTuple):
    """An expansion's variables are ``rows @ x``, and the function is `mixing` times its values."""

    rows: Array
    mixing: Array


class Restricted:
    """A black box that sees only the `free` variables of an expansion, and the anchor for others.

    It stands in a ``user`` node. `reads` holds the variables of each component that is in use.
    """

    timed = False

    def __init__(self, expansion: Expansion, rows: Array | None, name: str) -> None:
        self._function, self._anchor, self._rows = expansion.function, expansion.anchor, rows
        self.name, self.free = name, np.zeros(len(self._anchor), bool)
        self.reads: dict[int, tuple[Node, ...]] = {}
        #: The variables that must stay at the anchor.
        self.held = self.free.copy()

    def __call__(self, points: Array, time: float | None = None, finite: bool = True) -> Array:
        variables = points if self._rows is None else points @ self._rows.T
        values = self._function(np.where(self.free, variables, self._anchor))
        if finite:
            require_finite(values[:, list(self.reads)], points, self.name)
        return values


def _snapped(value: float) -> Node:
    short = float(f"{value:.{_DIGITS}g}")
    return ex.const(short if abs(short - value) <= _SNAP * abs(value) else value)


class _Writer:
    def __init__(self, expansion: Expansion, rows: Array | None, periodic: bool) -> None:
        self.expansion, self.rows, d = expansion, rows, len(expansion.anchor)
        #: A sum over periodic axes has no table of its own.
        self.most = d if periodic else _SPELLED_OUT
        self.plain = [Node("x", (k,)) if rows is None else ex.linear(rows[k]) for k in range(d)]
        self.shifted = [ex.add(x, ex.const(-o)) for x, o in zip(self.plain, expansion.origin)]

    def monomial(self, monomial: Monomial) -> Node:
        axes = dict.fromkeys(monomial)
        return ex.mul(*(ex.power(self.shifted[k], ex.const(monomial.count(k))) for k in axes))

    def product(self, waves: tuple[Wave, ...]) -> Node:
        return ex.mul(*(ex.call(name, ex.mul(ex.const(n), self.plain[k])) for k, name, n in waves))

    def sum(self, row: Array) -> list[Node]:
        """The summands of ``row @ (variables - origin)``."""
        if np.count_nonzero(row) <= self.most:
            return [ex.mul(_snapped(row[k]), self.shifted[k]) for k in np.flatnonzero(row)]
        physical = row if self.rows is None else row @ self.rows
        return [ex.add(ex.linear(physical), ex.const(-float(row @ self.expansion.origin)))]

    def products(self, matrix: Array) -> Iterator[Node]:
        """The summands of a quadratic form, given its triangle, in few products."""
        matrix = matrix + np.triu(matrix, 1).T
        while (counts := np.count_nonzero(matrix, axis=1)).max() > self.most:
            k = int(counts.argmax())
            yield ex.mul(self.shifted[k], *self.sum(matrix[k]))
            matrix[k] = matrix[:, k] = 0.0
        for i, j in np.argwhere(np.triu(matrix)).tolist():
            yield ex.mul(_snapped(matrix[i, j]), self.monomial((i, j)))

    def boxes(self, name: str) -> Iterator[tuple[Node, int, float]]:
        """Each black box, its component and its factor. Boxes share a call where they can."""
        expansion, d = self.expansion, len(self.plain)
        reads: Flags = np.zeros((len(expansion.active[0,]), d), bool)
        for axes, flags in expansion.active.items():
            reads[:, axes] |= flags[:, None]
        calls: list[Restricted] = []
        for axes, factors in expansion.boxes.items():
            free = np.isin(np.arange(d), axes)
            for component in np.flatnonzero(factors).tolist():
                held = reads[component] & ~free
                for call in calls:
                    clash = (call.free & held).any() or (call.held & free).any()
                    if not (clash or component in call.reads):
                        break
                else:
                    calls.append(call := Restricted(expansion, self.rows, name))
                call.free, call.held = call.free | free, call.held | held
                call.reads[component] = tuple(self.plain[k] for k in axes)
                yield Node("user", (call, component, None)), component, factors[component]


def trees(
    expansion: Expansion, coordinates: Coordinates | None, periodic: bool, name: str
) -> list[Node]:
    """The components of the function that is called `name`. Some axis may be `periodic`."""
    rows, mixing = coordinates or (None, None)
    writer, d = _Writer(expansion, rows, periodic), len(expansion.anchor)
    count = len(expansion.active[0,])
    slopes, parts = np.zeros((count, d)), [list[Node]() for _ in range(count)]
    squares: dict[int, Array] = {}
    for monomial, row in expansion.polynomial.items():
        row = row if mixing is None else mixing @ row
        if len(monomial) == 1:
            slopes[:, monomial[0]] = row
            continue
        node = writer.monomial(monomial)
        for i in np.flatnonzero(row).tolist():
            if len(monomial) != 2:
                parts[i].append(ex.mul(_snapped(row[i]), node))
                continue
            if i not in squares:
                squares[i] = np.zeros((d, d))
            squares[i][monomial] = row[i]
    for waves, row in expansion.waves.items():
        node, row = writer.product(waves), row if mixing is None else mixing @ row
        for i in np.flatnonzero(row).tolist():
            parts[i].append(ex.mul(_snapped(row[i]), node))
    for i, matrix in squares.items():
        parts[i] += writer.products(matrix)
    for node, component, factor in list(writer.boxes(name)):
        shares = {component: 1.0} if mixing is None else dict(enumerate(mixing[:, component]))
        for i, share in shares.items():
            parts[i].append(ex.mul(ex.const(factor * share), node))
    return [ex.add(*writer.sum(row), *rest) for row, rest in zip(slopes, parts, strict=True)]
