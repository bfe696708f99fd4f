"""Coordinates that the user names: each physical axis as a formula in the axes of a grid."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from coordflow.fields import derivatives
from coordflow.fields import expressions as ex
from coordflow.fields.axes import Axis
from coordflow.fields.expressions import Node
from coordflow.fields.maps import Map
from coordflow.fields.names import NUMBERED, checked_names
from coordflow.fields.parser import parse, require_axes
from coordflow.kernels.linalg import Array

# A map is looked at in about so many points of each group of axes that it mixes,
_POINTS = 4096
# and a group has at most so many axes, since its inverse is written out.
_MOST_MIXED = 6
# Values that differ by this share of their terms are the same but for roundoff.
_ROUNDOFF = 1e-11
# Newton's method takes at most so many steps, each halved at most so often.
_STEPS, _HALVINGS = 200, 60
# A place within this share of the box from a face is on it.
_ON_FACE = 1e-4


class Block(NamedTuple):
    """Physical axes, and as many of the grid's, that have to do with no others."""

    physical: list[int]
    own: list[int]


def _determinant(rows: Sequence[Sequence[Node]]) -> Node:
    if not rows:
        return ex.ONE
    return ex.add(
        *(ex.mul(e, _cofactor(rows, 0, j)) for j, e in enumerate(rows[0]) if e != ex.ZERO)
    )


def _cofactor(rows: Sequence[Sequence[Node]], i: int, j: int) -> Node:
    minor = [[*row[:j], *row[j + 1 :]] for row in (*rows[:i], *rows[i + 1 :])]
    return ex.mul(ex.const((-1) ** (i + j)), _determinant(minor))


@dataclass(frozen=True)
class Coordinates(Map):
    """The physical axes, with these `names`, are `trees` in a grid's `axes`, with `own` names."""

    names: tuple[str, ...]
    trees: tuple[Node, ...]
    own: tuple[str, ...]
    axes: tuple[Axis, ...]

    @classmethod
    def checked(cls, given: Any, own: Sequence[str] | None, axes: Sequence[Axis]) -> Coordinates:
        """From what a user gives to a grid."""
        if not isinstance(given, Mapping):
            raise TypeError(
                f"coordinates must map each physical axis to its formula, such as "
                f"{{'x': 'exp(s)'}}, got {given!r}"
            )
        if not own or any(map(NUMBERED.fullmatch, own)):
            raise ValueError(
                "a grid with coordinates needs names for its own axes, such as names=['r', 'a']: "
                "x1, x2, ... count the physical ones"
            )
        if len(given) != len(axes):
            raise ValueError(
                f"coordinates has {len(given)} entries, but there are {len(axes)} axes"
            )
        trees = tuple(require_axes(parse(text), len(axes), own) for text in given.values())
        if any(ex.uses(tree, "t") for tree in trees):
            raise ValueError("coordinates cannot depend on the time t")
        result = cls(checked_names(list(given), len(axes)), trees, tuple(own), tuple(axes))
        for name, tree in zip(result.names, trees, strict=True):
            if name in own and tree != Node("x", (own.index(name),)):
                raise ValueError(
                    f"{name!r} names both an axis of the grid and another physical one"
                )
        for block in result.blocks:
            result._require_regular(block)
            result._require_single(block)
        return result

    @cached_property
    def blocks(self) -> list[Block]:
        d = len(self.axes)
        blocks: list[Block] = []
        for i, tree in enumerate(self.trees):
            own = set(ex.variables(tree, d))
            met = [block for block in blocks if own & set(block.own)]
            physical = sorted({i}.union(*(block.physical for block in met)))
            joined = Block(physical, sorted(own.union(*(block.own for block in met))))
            blocks = [*(block for block in blocks if block not in met), joined]
        return blocks

    @cached_property
    def slopes(self) -> list[list[Node]]:
        """The entries of the Jacobian."""
        unit = np.eye(len(self.axes))
        return [[derivatives.derivative(tree, row, 0.0) for row in unit] for tree in self.trees]

    def _rows(self, block: Block) -> list[list[Node]]:
        return [[self.slopes[i][k] for k in block.own] for i in block.physical]

    @cached_property
    def _bounds(self) -> Array:
        return np.array([(axis.lower, axis.upper) for axis in self.axes])

    @cached_property
    def _probes(self) -> Array:
        return self._anywhere(33)

    def _anywhere(self, count: int) -> Array:
        lower, upper = self._bounds.T
        return np.random.default_rng(0).uniform(lower, upper, (count, len(lower)))

    def tidied(self, node: Node) -> Node:
        """A sum of the map's derivatives, without the axes on which it only seems to depend."""
        terms, probes = node.args if node.op == "add" else [node], self._probes
        parts = ex.columns(terms, probes, None)
        values, noise = parts.sum(axis=1), _ROUNDOFF * np.abs(parts).sum(axis=1)
        if (np.abs(values) <= noise).all():
            return ex.ZERO
        held = [Node("x", (k,)) for k in range(len(self.axes))]
        for k in ex.variables(node, len(held)):
            moved = np.where(np.arange(len(held)) == k, probes[0], probes)
            if (np.abs(ex.columns([node], moved, None)[:, 0] - values) <= noise).all():
                held[k] = ex.const(probes[0, k])
        return ex.substituted(node, held)

    @cached_property
    def _determinants(self) -> list[Node]:
        return [self.tidied(_determinant(self._rows(block))) for block in self.blocks]

    @cached_property
    def volume(self) -> Node:
        """The absolute value of the determinant, inside the box."""
        signs = np.sign(ex.columns(self._determinants, self._probes[:1], None))
        return ex.mul(ex.const(signs.prod()), *self._determinants)

    @cached_property
    def inverse(self) -> list[list[Node]]:
        """The derivative of each of the grid's axes by each physical one."""
        result = [[ex.ZERO] * len(self.axes) for _ in self.axes]
        for block, determinant in zip(self.blocks, self._determinants, strict=True):
            for i, physical in enumerate(block.physical):
                for j, own in enumerate(block.own):
                    cofactor = _cofactor(self._rows(block), i, j)
                    result[own][physical] = self.tidied(
                        ex.mul(cofactor, ex.power(determinant, ex.MINUS_ONE))
                    )
        return result

    @cached_property
    def growth(self) -> list[Node]:
        """The gradient of the logarithm of the `volume`."""
        return [
            self.tidied(
                ex.add(
                    *(
                        ex.mul(derivatives.derivative(each, row, 0.0), ex.power(each, ex.MINUS_ONE))
                        for each in self._determinants
                    )
                )
            )
            for row in np.eye(len(self.axes))
        ]

    def __call__(self, points: Array) -> Array:
        return ex.columns(self.trees, points, None)

    def jacobian(self, points: Array) -> Array:
        values = ex.columns([entry for row in self.slopes for entry in row], points, None)
        return values.reshape(len(points), len(self.axes), len(self.axes))

    def log_determinant(self, points: Array) -> Array:
        return np.log(np.abs(ex.columns(self._determinants, points, None))).sum(axis=1)

    def composed(self, node: Node) -> Node:
        return ex.substituted(node, self.trees, super().composed)

    def from_both(self, node: Node) -> Node:
        """As `composed`, for a tree in the physical axes and then the grid's."""
        return ex.substituted(node, [*self.trees, *(Node("x", (k,)) for k in range(len(self.own)))])

    def read(self, node: Node) -> Node:
        """A parsed tree with either set of names, or a function of physical points, as one in y."""
        d = len(self.own)
        if not any(part.op == "name" and part.args[0] in self.own for part in ex.walk(node)):
            return self.composed(require_axes(node, d, self.names))
        for part in (part for part in ex.walk(node) if part.op == "x"):
            require_axes(part, d)
        return self.from_both(require_axes(node, 2 * d, (*self.names, *self.own)))

    def part(self, i: int) -> Coordinates:
        """The map of one physical axis, which is a function of one of the grid's."""
        (k,) = ex.variables(self.trees[i], len(self.own))
        tree = ex.substituted(self.trees[i], [Node("x", (0,))] * len(self.own))
        return Coordinates((self.names[i],), (tree,), (self.own[k],), (self.axes[k],))

    @cached_property
    def reach(self) -> Array:
        """``(d, 2)``: about the least and the greatest of each physical axis in the box."""
        images = self(np.vstack([self._table(block) for block in self.blocks]))
        return np.column_stack([images.min(axis=0), images.max(axis=0)])

    def __str__(self) -> str:
        return f"{', '.join(self.names)} from {', '.join(self.own)}"

    def _table(self, block: Block) -> Array:
        """The middles of a lattice of cells on the block's axes."""
        count = max(round(_POINTS ** (1 / len(block.own))), 4)
        shares = (np.indices([count] * len(block.own)).reshape(len(block.own), -1).T + 0.5) / count
        points = np.tile(self._probes[0], (len(shares), 1))
        lower, upper = self._bounds[block.own].T
        points[:, block.own] = lower + shares * (upper - lower)
        return points

    def _place(self, block: Block, point: Array) -> str:
        return ", ".join(f"{self.own[k]} = {round(point[k], 7) + 0.0:.4g}" for k in block.own)

    def _require_regular(self, block: Block) -> None:
        from scipy.optimize import minimize

        names = ", ".join(self.names[i] for i in block.physical)
        if len(block.own) != len(block.physical):
            own = ", ".join(self.own[k] for k in block.own) or "none"
            raise ValueError(
                f"the coordinates are singular: {names} must depend on as many of the grid's "
                f"axes, and not on {own}"
            )
        if len(block.own) > _MOST_MIXED:
            raise ValueError(
                f"the coordinates mix {len(block.own)} axes, over the limit of {_MOST_MIXED}"
            )
        points, tree = self._table(block), _determinant(self._rows(block))
        with np.errstate(all="ignore"):
            values = ex.columns([tree, *(self.trees[i] for i in block.physical)], points, None)
        if not (finite := np.isfinite(values).all(axis=1)).all():
            raise ValueError(
                f"the coordinates {names} are not defined at "
                f"{self._place(block, points[finite.argmin()])}"
            )
        sizes, (lower, upper) = np.abs(values[:, 0]), self._bounds.T

        @np.errstate(all="ignore")
        def size(shares: Array, way: int) -> float:
            value = ex.columns([tree], (lower + shares * (upper - lower))[None], None)[0, 0]
            return float(np.nan_to_num(way * np.log(np.abs(value)), nan=-1e3, neginf=-1e3))

        folds = np.ptp(np.sign(values[:, 0])) > 0
        for way in (1, -1):
            first = (points[(way * sizes).argmin()] - lower) / (upper - lower)
            options = {"xatol": 1e-9, "fatol": math.inf, "maxfev": 400 * len(block.own)}
            bounds = [(0.0, 1.0) if k in block.own else (x, x) for k, x in enumerate(first)]
            found = minimize(size, first, (way,), "Nelder-Mead", bounds=bounds, options=options)
            # What rises again close by on both sides along some axis is no mere dip, or a face's.
            nudges = _ON_FACE * np.eye(len(first))[block.own]
            rises = [
                min(size(found.x + n, way), size(found.x - n, way)) - found.fun for n in nudges
            ]
            inside = [
                self.axes[k].periodic or _ON_FACE < found.x[k] < 1 - _ON_FACE for k in block.own
            ]
            if not sizes.any() or np.any((np.array(rises) > 1) & inside) or (folds and way < 0):
                at = (
                    points[sizes.argmin()]
                    if folds and way < 0
                    else lower + found.x * (upper - lower)
                )
                raise ValueError(
                    f"the coordinates {names} {'fold' if folds else 'are singular'} inside the "
                    f"box, at {self._place(block, at)}. End the box there, with a wall."
                )

    def _require_single(self, block: Block) -> None:
        points = self._table(block)[::7]
        images, lengths = self(points), np.ptp(self._bounds, axis=1)
        for k in (
            k for k in block.own if self.axes[k].periodic and self.period(block.physical[0]) is None
        ):
            if not np.allclose(
                self(points + lengths[k] * np.eye(len(lengths))[k]),
                images,
                0,
                1e-7 * np.abs(images).max(),
            ):
                raise ValueError(
                    f"the axis {self.own[k]} is periodic, but the coordinates do not repeat after "
                    f"{lengths[k]:.6g}"
                )
        moved = self._anywhere(len(points))
        gaps = (np.abs(self._solved(block, self(moved)) - moved) / lengths)[:, block.own]
        if (twice := gaps.max(axis=1) > _ON_FACE).any():
            place = self._place(block, moved[twice.argmax()])
            raise ValueError(
                f"the coordinates cover a place twice, at {place} and elsewhere in the box"
            )

    def period(self, i: int) -> Axis | None:
        """The grid's axis, if it is periodic and is also this physical one."""
        own = self.trees[i].args[0] if self.trees[i].op == "x" else None
        return self.axes[own] if own is not None and self.axes[own].periodic else None

    @np.errstate(all="ignore")
    def _solved(self, block: Block, points: Array) -> Array:
        """The block's part of the preimage, by Newton's method from a table's nearest point."""
        from scipy.spatial import cKDTree

        trees, rows = (
            [self.trees[i] for i in block.physical],
            [e for row in self._rows(block) for e in row],
        )
        table, own, count = self._table(block), block.own, len(block.own)
        units = np.ptp(images := ex.columns(trees, table, None), axis=0)
        wanted, lengths = points[:, block.physical], np.ptp(self._bounds, axis=1)[own]
        walls = np.array([[bool(wall) for wall in axis.walls] for axis in self.axes])
        lower, upper = np.where(walls, self._bounds, [-np.inf, np.inf])[own].T
        found = table[cKDTree(images / units).query((wanted / units).clip(-1e9, 1e9))[1]]
        active, solved = np.arange(len(found)), np.zeros(len(found), bool)
        for _ in range(_STEPS):
            y, gaps = (
                found[active],
                (wanted[active] - ex.columns(trees, found[active], None)) / units,
            )
            slopes = (
                np.nan_to_num(ex.columns(rows, y, None)).reshape(-1, count, count)
                * lengths
                / units[:, None]
            )
            steps = (np.linalg.pinv(slopes) @ gaps[..., None])[..., 0] * lengths
            sizes = np.abs(gaps).max(axis=1)
            solved[active] = sizes <= _ROUNDOFF * np.abs(slopes).max(axis=(1, 2))
            trying, better = (
                np.flatnonzero(sizes > 1e-3 * _ROUNDOFF * np.abs(slopes).max(axis=(1, 2))),
                np.zeros(len(y), bool),
            )
            for halvings in range(_HALVINGS):
                trial = y[trying]
                trial[:, own] = (trial[:, own] + steps[trying] / 2**halvings).clip(lower, upper)
                left = np.abs(
                    (wanted[active[trying]] - ex.columns(trees, trial, None)) / units
                ).max(axis=1)
                good = left < (1 - 1e-3 / 2**halvings) * sizes[trying]
                found[active[trying[good]]], better[trying[good]] = trial[good], True
                # A point that its step no longer moves lies beyond a wall.
                moves = (np.abs(trial - y[trying])[:, own] > _ROUNDOFF * lengths).any(axis=1)
                if not len(trying := trying[~good & moves]):
                    break
            if not len(active := active[better]):
                break
        for k in (k for k in own if self.axes[k].periodic):
            found[:, k] = (
                self.axes[k].lower + (found[:, k] - self.axes[k].lower) % self.axes[k].length
            )
        return np.where(solved[:, None], found, np.nan)

    def preimage(self, points: Array) -> Array:
        result = np.empty(points.shape)
        for block in self.blocks if len(points) else ():
            result[:, block.own] = self._solved(block, points)[:, block.own]
        return result
