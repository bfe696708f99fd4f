"""Bring two ridge tensors into one frame and onto one grid, for arithmetic between them."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from coordflow.errors import CoordflowError
from coordflow.fields import FTTField, resampling
from coordflow.fields import expressions as ex
from coordflow.fields.functions import UserFunction
from coordflow.fields.grid import Grid, given_names, polynomial_axes
from coordflow.fields.walls import SIDES
from coordflow.kernels.linalg import Array
from coordflow.ridge import box, mapping
from coordflow.ridge.lazy import Lazy, Space

#: The accuracy with which an operand is brought into another's frame, outside a solver.
JOINING_TOL = 1e-10
# An operand has to fit its own grid only to this tolerance, as a solver's result does at any tol.
_FITTING = 1e-5
# Walls that are this close, over the axis's length, are one wall after roundoff in two frames.
_SAME_WALL = 1e-12
# On a longer half-line the nodes lie elsewhere, and a function may need up to this many times more.
_GROWTH = (1.0, 1.3, 1.7, 2.2, 3.0)


class Operand(Protocol):
    """What joining needs of a ridge tensor."""

    lazy: Lazy

    @property
    def field(self) -> FTTField: ...

    @property
    def grid(self) -> Grid: ...

    def decaying(self) -> Operand: ...

    def __call__(self, points: Array) -> Array: ...


class TensorValues:
    """A tensor as a coefficient. Two are equal if they wrap the same cores in the same frame."""

    def __init__(self, tensor: Operand) -> None:
        self.tensor = tensor

    def __call__(self, points: Array) -> Array:
        return self.tensor(points)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, TensorValues):
            return False
        first, second = self.tensor.lazy, other.tensor.lazy
        if not (first.space.matches(second.space) and first.coefficient == second.coefficient):
            return False
        pairs = zip(self.tensor.field.own_cores, other.tensor.field.own_cores, strict=True)
        return all(a is b or np.array_equal(a, b) for a, b in pairs)


def beside(first: Operand, second: Operand) -> tuple[Lazy, Lazy]:
    """Both forms in one space: a solver's if there is one, else the first that holds a tensor."""
    mine, theirs = first.lazy.space, second.lazy.space
    if mine is theirs:
        return first.lazy, second.lazy
    # No frame turns a polynomial axis, so a tensor that has more of them keeps its own.
    firmer = (
        len(polynomial_axes(theirs.grid)) > len(polynomial_axes(mine.grid)) and second.lazy.pieces
    )
    if not mine.stepping and (theirs.stepping or firmer or not first.lazy.pieces):
        return _joined(second, first)[::-1]
    return _joined(first, second)


def _walls(tensor: Operand, k: int) -> dict[str, float]:
    """The physical place of each wall of axis k."""
    axis, frame = tensor.grid.axes[k], tensor.lazy.space.frame
    places = frame.gamma[k, k] * np.array([axis.lower, axis.upper]) + frame.shift[k]
    faces = zip(SIDES, axis.walls, places.tolist(), strict=True)
    return {f"{kind} {side} wall": place for side, kind, place in faces if kind}


def _require_same_walls(host: Operand, guest: Operand) -> None:
    frame = host.lazy.space.frame
    for k, axis in enumerate(host.grid.axes):
        mine, theirs = _walls(host, k), _walls(guest, k)
        slack = _SAME_WALL * (frame.gamma[k, k] * axis.length + abs(frame.shift[k]))
        if mine.keys() != theirs.keys() or any(abs(mine[w] - theirs[w]) > slack for w in mine):
            first, second = (
                " and ".join(f"its {w} at {x:.12g}" for w, x in walls.items()) or "no wall"
                for walls in (mine, theirs)
            )
            raise ValueError(
                f"the walls differ: {resampling.axis_label(host.grid, k)} has {first} in one "
                f"tensor, and {second} in the other. Bring both onto one grid with to_field(grid)."
            )


def _holding_both(first: FTTField, second: FTTField) -> Grid:
    """A grid for two fields in one frame, whose half-lines may end at different places."""
    axes = list(box.union(first.grid, second.grid).axes)
    for k, axis in enumerate(axes):
        ends = [f for f in (first, second) if f.grid.axes[k].length < (1 - 1e-9) * axis.length]
        if not (any(axis.walls) and ends):
            continue
        if (face := ends[0].profiles[k].face) > 1e-3:
            raise CoordflowError(
                f"one function is {face:.1e} of its peak at the open face of "
                f"{resampling.axis_label(first.grid, k)}, so it cannot be continued to the other's "
                "longer box. Widen its box on that side."
            )
        for growth in _GROWTH:
            axes[k] = box.walled_for(axis.lower, axis.upper, growth * axis.bandwidth, axis)
            lost = resampling.loss(ends[0].schmidt, k, ends[0].profiles[k], axes[k])
            if lost <= max(JOINING_TOL, face):
                break
    return resampling.named_like(Grid.of(axes), first.grid)


def _joined(host: Operand, guest: Operand) -> tuple[Lazy, Lazy]:
    """Both forms in the host's frame. A solver's grid is fixed; any other grows to hold both."""
    own, space, form = host.lazy, host.lazy.space, guest.lazy
    periods = [
        [(axis.lower, axis.upper) if axis.periodic else None for axis in tensor.grid.axes]
        for tensor in (host, guest)
    ]
    if periods[0] != periods[1]:
        raise ValueError(f"the axes or their periods differ: {host.grid!r} and {guest.grid!r}")
    resampling.require_same_names(host.grid, guest.grid)
    if space.symbolic and form.pieces:
        return own, Lazy(space, ex.Node("user", (UserFunction(TensorValues(guest)), 0, None)))
    if form.pieces:
        _require_same_walls(host, guest)
    if given_names(guest.grid) and not (given_names(host.grid) or space.stepping):
        space = Space(resampling.named_like(host.grid, guest.grid), space.frame)
        own = own._replace(space=space)
    space.forced |= bool(form.pieces)
    if space.matches(form.space) or not form.pieces:
        return own, form._replace(space=space)
    tol, step = space.tol if space.stepping else JOINING_TOL, form.space.frame.towards(space.frame)
    moved = mapping.checked_apply(guest.decaying().field, step, max(tol, _FITTING), tol, "shear")
    if not space.stepping and not box.holds(moved, space.grid, JOINING_TOL):
        field = host.decaying().field
        grid = resampling.named_like(_holding_both(field, moved), space.grid)
        changed = [k for k, axis in enumerate(grid.axes) if axis != space.grid.axes[k]]
        mapping.require_contained(field, changed, _FITTING)
        space = Space(grid, space.frame)
        own = Lazy.of(space, field.resampled(grid).own_cores)._replace(coefficient=own.coefficient)
    brought = Lazy.of(space, moved.resample(space.grid).own_cores)
    return own, brought._replace(coefficient=form.coefficient)
