"""Turn an expression into cores on a grid whose coordinates y give ``x = gamma @ y + shift``.

Sums and products of one-axis factors, and exponentials and sines of linear forms, have exact
cores. Everything else goes through cross approximation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from coordflow.errors import CoordflowError, judged, limits, warn_accuracy
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction, require_finite
from coordflow.fields.grid import Grid, decompose, nearest_nodes, node_points
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.cross import Pivots, cross
from coordflow.kernels.linalg import Array
from coordflow.kernels.low_rank import factorise
from coordflow.kernels.rounding import round_cores
from coordflow.kernels.sketch import SMALL_MATRIX, round_sum
from coordflow.kernels.sparsity import cleaned_product
from coordflow.kernels.terms import Applied, Train, diagonal

# In one and two dimensions, sampling this many nodes is cheap and cannot miss anything.
_EXHAUSTIVE = 2**22
_EXACT_TOL = 1e-14
# An axis that moves an argument by less than this share of what another does is a frame's roundoff.
_NEGLIGIBLE = 1e-13
_WAVES = ("sin", "cos", "sinh", "cosh")


def is_exhaustive(grid: Grid) -> bool:
    """Whether functions on this grid are sampled at every node."""
    return grid.ndim == 1 or (grid.ndim == 2 and math.prod(grid.shape) <= _EXHAUSTIVE)


def wrap(points: Array, grid: Grid) -> Array:
    """Bring the periodic coordinates of `points` into their period, in place."""
    for k, axis in enumerate(grid.axes):
        if axis.periodic:
            points[:, k] -= axis.length * np.floor((points[:, k] - axis.lower) / axis.length)
    return points


def _refuse(message: str) -> None:
    raise CoordflowError(message)


def is_polynomial(node: Node) -> bool:
    plain = ("const", "x", "linear", "add", "mul")
    return all(part.op in plain or ex.whole_power(part) for part in ex.walk(node))


def _degree(node: Node) -> int:
    """The total degree of a polynomial."""
    if node.op in ("add", "mul"):
        degrees = [_degree(arg) for arg in node.args]
        return max(degrees) if node.op == "add" else sum(degrees)
    if node.op == "pow":
        return ex.whole_power(node) * _degree(node.args[0])
    return int(node.op != "const")


class Tabulator:
    """Cores of expressions on one grid in one frame, each computed once.

    `warm` carries pivots from one tabulator to the next. If `whole`, a small two-dimensional table
    is not compressed. If `sparing`, it is sampled only where it has no exact cores, and only along
    the axes that it depends on. `anchors` are
    points y that cross approximation must visit. If `strict`, a result in doubt is a CoordflowError
    instead of a warning. An error that is `bearable` raises no doubt, however far it is from `tol`.
    """

    def __init__(
        self,
        grid: Grid,
        tol: float,
        gamma: Array | None = None,
        shift: Array | None = None,
        *,
        max_rank: int | None = None,
        warm: dict[Any, Pivots] | None = None,
        whole: bool = False,
        sparing: bool = False,
        anchors: Array | None = None,
        strict: bool = False,
        bearable: float = 0.0,
        seed: int = 0,
    ) -> None:
        self._doubt, self._bearable = _refuse if strict else warn_accuracy, bearable
        self.grid, self.tol, self.max_rank, self.seed = grid, tol, max_rank, seed
        self.gamma = np.eye(grid.ndim) if gamma is None else gamma
        self.shift = np.zeros(grid.ndim) if shift is None else shift
        self.warm, self.whole, self.anchors = warm, whole, anchors
        self.sparing = sparing
        self._done: dict[Node, Cores] = {}
        self._memo: dict[Any, Any] = {}
        self._witness: dict[Any, Array] = {}
        self.crosses = 0

    def physical(self, points: Array) -> Array:
        """The x of ``(m, d)`` points y."""
        return wrap((self.gamma @ points.T).T + self.shift, self.grid)

    def _values(self, node: Node, points: Array, memo: dict[Any, Any]) -> Array:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(ex.evaluate(node, points, memo), len(points))
        return require_finite(values, points, "the expression")

    @cached_property
    def _all_points(self) -> Array:
        return self.physical(node_points(self.grid))

    @cached_property
    def _probes(self) -> Array:
        places = np.modf(np.outer(np.arange(1, 9), np.sqrt(np.arange(self.grid.ndim) + 2.1)))[0]
        lower, upper = np.array(self.grid.bounds).T
        places = 0.5 + (places - 0.5) * np.linspace(0.05, 1, 8)[:, None]
        return self.physical(lower + places * (upper - lower))

    def forget_stale(self) -> bool:
        """Drop the tables if a user's function now gives other values, or if they pile up.

        Returns whether it did.
        """
        stale = any(
            not np.array_equal(function(self._probes, time), values)
            for (function, time), values in self._witness.items()
        )
        if (
            stale
            or len(self._done) > 50 * self.grid.ndim
            or len(self._witness) > 4 * self.grid.ndim
        ):
            self._done, self._memo, self._witness, self.crosses = {}, {}, {}, 0
            return True
        return False

    def __call__(self, node: Node) -> Cores:
        if node not in self._done:
            if self.warm is not None and ex.uses(node, "user"):
                for function, _, time in (p.args for p in ex.walk(node) if p.op == "user"):
                    if (function, time) not in self._witness:
                        self._witness[function, time] = function(self._probes, time)
            self._done[node] = self._build(node)
        return self._done[node]

    def _build(self, node: Node) -> Cores:
        if is_exhaustive(self.grid) and not (self.sparing and self.is_closed(node)):
            table = self._values(node, self._all_points, self._memo).reshape(self.grid.shape)
            if not (self.whole or self.sparing) or self.grid.ndim == 1:
                return decompose(self.grid, table, self.tol).cores
            if self.sparing:
                left, _, right = factorise(table, max(self.tol, 1e-14), 4, len(table))
                return [left[None], right[:, :, None]]
            cores = [np.eye(len(table))[None], table[:, :, None]]
            if self.whole and table.size <= SMALL_MATRIX:
                return cores
            return round_sum([(1.0, Train(cores))], self.tol, guess=(1, 12, 1)).cores
        axes = self.frame_axes(node)
        if len(axes) <= 1:
            return self._univariate(node, axes[0] if axes else 0)
        with np.errstate(all="ignore"):
            exact = self._from_parts(node) or self._closed_form(node)
        if exact is not None and all(np.isfinite(core).all() for core in exact):
            return exact
        if self.sparing and len(axes) < self.grid.ndim:
            return self._on_axes(node, axes)
        return self._cross(node)

    def frame_axes(self, node: Node) -> list[int]:
        """The axes of the frame on which the value may depend."""
        # Nothing cancels against a coordinate that wraps, or surely in a very thin frame.
        if not self.sparing or any(self.grid.periodic) or ex.reads_all(node):
            rows = self.gamma[ex.variables(node, self.grid.ndim)]
        else:
            rows = cleaned_product(ex.arguments(node, self.grid.ndim), self.gamma)
            reach = np.abs(rows) * [axis.length for axis in self.grid.axes]
            rows = reach > _NEGLIGIBLE * reach.max(axis=1, keepdims=True)
        return np.flatnonzero(rows.any(axis=0)).tolist()

    def _on_axes(self, node: Node, axes: list[int]) -> Cores:
        """Sample only along the axes that the node depends on."""
        middle = np.array([axis.middle for axis in self.grid.axes])

        def sample(places: Array) -> Array:
            points = np.tile(middle, (len(places), 1))
            points[:, axes] = places
            return self._values(node, self.physical(points), {})

        own = Grid.of([self.grid.axes[k] for k in axes])
        inner = Tabulator(own, self.tol, max_rank=self.max_rank, warm={}, sparing=True)
        found = dict(zip(axes, inner(Node("user", (UserFunction(sample), 0, None))), strict=True))
        cores: Cores = []
        for k, size in enumerate(self.grid.shape):
            rank = cores[-1].shape[2] if cores else 1
            cores.append(found[k] if k in found else np.eye(rank)[:, None].repeat(size, axis=1))
        return cores

    def _univariate(self, node: Node, k: int) -> Cores:
        points = np.tile([axis.middle for axis in self.grid.axes], (self.grid.shape[k], 1))
        points[:, k] = self.grid.axes[k].nodes
        cores = train.constant(1.0, self.grid.shape)
        cores[k] = self._values(node, self.physical(points), {})[None, :, None].copy()
        return cores

    def is_closed(self, node: Node) -> bool:
        """Whether the node has exact cores."""
        if len(self.frame_axes(node)) <= 1:
            return True
        if node.op in ("add", "mul") or ex.whole_power(node):
            return all(self.is_closed(arg) for arg in node.args)
        return self._closed_form(node) is not None

    def _from_parts(self, node: Node) -> Cores | None:
        if node.op == "add" and self._phases(node) is None:
            return self._tidy(train.add([self(arg) for arg in node.args]))
        if node.op != "mul" and not ex.whole_power(node):
            return None
        factors = node.args if node.op == "mul" else node.args[:1] * ex.whole_power(node)
        # A factor's relative error survives a product only if the others do not vary wildly.
        if not self.is_closed(node) and sum(not is_polynomial(f) for f in factors) > 1:
            return None
        mixed = [f for f in factors if is_polynomial(f) and len(self.frame_axes(f)) > 1]
        if not is_polynomial(node) and sum(map(_degree, mixed)) > 4:
            return None
        return reduce(self._product, [self(factor) for factor in factors])

    def _tidy(self, cores: Cores) -> Cores:
        if max(train.ranks(cores)) <= 2 or not all(np.isfinite(core).all() for core in cores):
            return cores
        return round_cores(cores, _EXACT_TOL).cores

    def _product(self, first: Cores, second: Cores) -> Cores:
        product = Applied(diagonal(first), Train(second))
        if 1 in (max(train.ranks(first)), max(train.ranks(second))):
            return product.form()
        return round_sum([(1.0, product)], _EXACT_TOL).cores

    def _phases(self, node: Node) -> list[Array] | None:
        """Vectors on each axis whose sum is the node, if it is affine."""
        row = ex.affine(node, self.grid.ndim)
        if row is None or row[:-1][list(self.grid.periodic)].any():
            return None
        slopes, axes = row[:-1] @ self.gamma, self.grid.axes
        phases = [s * (axis.nodes - axis.middle) for s, axis in zip(slopes, axes, strict=True)]
        phases[0] += row[-1] + row[:-1] @ self.shift + slopes @ [axis.middle for axis in axes]
        return phases

    def _closed_form(self, node: Node) -> Cores | None:
        if (phases := self._phases(node)) is not None:
            return _chain([[[np.ones_like(p), p], [0 * p, np.ones_like(p)]] for p in phases], 1)
        if node.op != "call":
            return None
        name, argument = node.args[:2]
        if name == "exp":
            return self._exponential(argument)
        if name not in _WAVES or (phases := self._phases(argument)) is None:
            return None
        if name in ("sinh", "cosh"):
            rising, falling = ([np.exp(s * p)[None, :, None] for p in phases] for s in (1, -1))
            half = 0.5 if name == "cosh" else -0.5
            return train.add([train.scale(rising, 0.5), train.scale(falling, half)])
        turns = [[[np.cos(p), np.sin(p)], [-np.sin(p), np.cos(p)]] for p in phases]
        return _chain(turns, int(name == "sin"))

    def _exponential(self, argument: Node) -> Cores | None:
        """Rank one, if the argument is a sum of functions of one axis each."""
        phases = [np.zeros(n) for n in self.grid.shape]
        pending = [(1.0, argument)]
        while pending:
            factor, part = pending.pop()
            if (more := self._phases(part)) is not None:
                phases = [p + factor * q for p, q in zip(phases, more, strict=True)]
            elif len(axes := self.frame_axes(part)) == 1:
                phases[axes[0]] += factor * self._univariate(part, axes[0])[axes[0]].ravel()
            elif part.op == "add":
                pending += [(factor, arg) for arg in part.args]
            elif part.op == "mul" and len(part.args) == 2 and part.args[0].op == "const":
                pending.append((factor * part.args[0].args[0], part.args[1]))
            else:
                return None
        level = sum(p.max() for p in phases) / len(phases)
        return [np.exp(p - p.max() + level)[None, :, None] for p in phases]

    def _cross(self, node: Node) -> Cores:
        group, whole = [node], node.op == "user" and ex.reads_all(node)
        if whole:
            function, _, time = node.args
            group = [Node("user", (function, i, time)) for i in range(math.prod(function.shape))]

        def sample(points: Array) -> Array:
            where = self.physical(points)
            if whole:
                return function(where, time).reshape(len(where), -1)
            return self._values(node, where, {})[:, None]

        key, self.crosses = (self.crosses, self.grid.shape), self.crosses + 1
        nodes = [axis.nodes for axis in self.grid.axes]
        pivots = None if self.warm is None else self.warm.get(key)
        anchors = None if self.anchors is None else nearest_nodes(self.grid, self.anchors)
        # Interpolation at the cap itself would be much worse than truncation down to it.
        room = self.max_rank and 2 * self.max_rank + 2
        result = cross(
            sample, nodes, self.tol, room, anchors=anchors, pivots=pivots, seed=self.seed
        )
        if self.warm is not None:
            self.warm[key] = result.pivots
        elif not any(part[-1].any() and part[0].any() for part in result.components):
            self._doubt(
                f"the function was zero at all {result.evaluations} points tried, so a narrow peak "
                "may have been missed. If it has one, use a box around it."
            )
        if result.error > max(10 * self.tol, 1e-11, self._bearable):
            limit, remedy = f"rank {(rank := max(train.ranks(result.components[0])))}", ""
            if room and rank >= room:
                limit, remedy = f"max_rank = {self.max_rank}", " or raise max_rank"
            elif rank >= limits.rank:
                limit, remedy = f"the limit of {limits.rank} on ranks", " or raise cf.limits.rank"
            message = (
                f"cross approximation reached an error of only {result.error:.1e}, with {limit}. "
                f"The function may be noisy or not smooth: loosen tol{remedy}."
            )
            self._doubt(judged(message, 0.0 if self.max_rank else result.error, self.tol))
        for member, cores in zip(group, result.components, strict=True):
            self._done[member] = round_cores(cores, self.tol / 10).cores
        return self._done[node]


def _chain(blocks: Sequence[Any], column: int) -> Cores:
    """The entry (0, `column`) of a product of 2 x 2 matrices of vectors."""
    cores = [np.array(block).transpose(0, 2, 1) for block in blocks]
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][:, :, column : column + 1]
    return cores
