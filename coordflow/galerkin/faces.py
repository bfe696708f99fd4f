"""What an equation does at the faces of an axis with walls.

Every term's outermost derivative is integrated by parts, and the flux at the faces is dropped. That
is all that a reflecting wall needs. An absorbing wall holds the solution at zero if the equation
diffuses across it. If not, it lets out what the flow carries there, and lets nothing in.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction
from coordflow.fields.grid import Grid, walled_axes
from coordflow.fields.tabulate import wrap
from coordflow.fields.walls import ABSORBING
from coordflow.galerkin.coefficients import Coefficients
from coordflow.galerkin.terms import Terms
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import Frame

#: For each axis, whether the solution is held at zero at its lower and its upper face.
Held = tuple[tuple[bool, bool], ...]

# A face is looked at in this many points.
_POINTS = 64
# At a face, a diffusion or a velocity below this share of its size in the box is roundoff.
_NOTHING = 1e-9
# A coefficient's slope at a face is read inward, over this share of the axis.
_NUDGE = 1e-5


@cache
def _places(ndim: int) -> Array:
    shares = np.tile((np.arange(_POINTS) + 0.5) / _POINTS, (ndim, 1))
    return np.random.default_rng(0).permuted(shares, axis=1).T


def _within(grid: Grid, frame: Frame) -> Array:
    lower, upper = np.array(grid.bounds).T
    return wrap(frame(lower + _places(grid.ndim) * (upper - lower)), grid)


class Face(NamedTuple):
    """One end of axis k, which lies at `place` in physical coordinates. `side` is 0 or 1."""

    k: int
    side: int
    place: float
    #: A short step along the axis, into the box.
    inward: float

    @classmethod
    def of(cls, grid: Grid, k: int, side: int) -> Face:
        return cls(k, side, grid.bounds[k][side], (1 - 2 * side) * _NUDGE * grid.axes[k].length)

    def _at(self, terms: Terms, points: Array, steps: int = 0) -> Coefficients:
        moved = np.array(points)
        moved[:, self.k] = self.place + steps * self.inward
        return Coefficients(terms, moved)

    def diffuses(self, terms: Terms, points: Array) -> bool:
        """Whether anything but a flow carries the solution across the face."""
        k, across = self.k, _crossing(terms, self.k)
        if _depth(terms.nonlinear, k) > 1 or any(len(t.directions) > 2 for t in across.linear):
            return True
        there, inside = self._at(across, points), Coefficients(across, points)
        usual = np.nan_to_num(np.abs(inside.diffusion()[:, k, k])).max()
        return not (np.abs(there.diffusion()[:, k, k]) <= _NOTHING * usual).all()

    def outflow(self, terms: Terms, points: Array) -> Array:
        """How fast the flow leaves, beside each of the points, or 0 where it enters.

        The slope of a diffusion that stands under both derivatives is a flow too.
        """
        k, across = self.k, _crossing(terms, self.k)
        at = [self._at(across, points, steps) for steps in range(3)]
        speed = at[0].velocity()[:, k]
        for term, factor in across.linear.items():
            if len(term.outer) == 2:
                first, second, third = (each.values(term.weight) for each in at)
                slope = (4 * second - 3 * first - third) / (2 * self.inward)
                speed = speed - factor * term.outer[0][k] * term.outer[1][k] * slope
        return np.maximum(np.nan_to_num((2 * self.side - 1) * speed, posinf=0.0), 0.0)

    def fastest(self, terms: Terms, grid: Grid, frame: Frame) -> float:
        """The greatest `outflow`, or 0 if that is roundoff."""
        points = _within(grid, frame)
        usual = np.abs(Coefficients(_crossing(terms, self.k), points).velocity()[:, self.k])
        most = float(self.outflow(terms, points).max())
        return most * (most > _NOTHING * float(np.nan_to_num(usual).max()))

    def outflow_node(self, terms: Terms) -> Node:
        """`outflow` as a coefficient, which does not vary along the face's own axis."""
        return Node("user", (UserFunction(lambda points: self.outflow(terms, points)), 0, None))


def _crossing(terms: Terms, k: int) -> Terms:
    linear = terms.linear.items()
    return terms._replace(linear={t: f for t, f in linear if any(a[k] for a in t.directions)})


def _depth(node: Node, k: int) -> int:
    """The most derivatives along axis k that act one on the other."""
    below = max((_depth(arg, k) for arg in node.args if isinstance(arg, Node)), default=0)
    return below + (node.op == "along" and bool(node.args[1][k]))


def is_second(node: Node, k: int) -> bool:
    """Whether a derivative is the second, or the fourth, along axis k."""
    return _depth(node, k) % 2 == 0


def faces(grid: Grid) -> Iterator[tuple[Face, str | None]]:
    """Both faces of each axis with a wall, and what stands there."""
    for k in walled_axes(grid):
        for side, wall in enumerate(grid.axes[k].walls):
            yield Face.of(grid, k, side), wall


def diffusing(face: Face, stages: Sequence[Terms], grid: Grid, frame: Frame) -> bool:
    """Whether the equation diffuses across a face at any stage."""
    return any(face.diffuses(terms, _within(grid, frame)) for terms in stages)


def held_at_zero(stages: Sequence[Terms] | None, grid: Grid, frame: Frame) -> Held:
    """The absorbing walls across which the equation diffuses: all, if its terms are not known."""
    held = [[False, False] for _ in grid.axes]
    for face, wall in faces(grid):
        held[face.k][face.side] = wall == ABSORBING and (
            stages is None or diffusing(face, stages, grid, frame)
        )
    return tuple((lower, upper) for lower, upper in held)


def odd_order(terms: Terms, k: int) -> int:
    """An odd order above 1 of a derivative along axis k, or 0. No pair of walls suits that."""
    orders = [sum(bool(a[k]) for a in term.directions) for term in terms.linear]
    return max((n for n in (*orders, _depth(terms.nonlinear, k)) if n > 1 and n % 2), default=0)
