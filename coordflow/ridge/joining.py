"""Bring two ridge tensors into one frame and onto one grid, for arithmetic between them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from coordflow.fields import expressions as ex
from coordflow.fields.functions import UserFunction
from coordflow.kernels.linalg import Array
from coordflow.ridge import box, mapping
from coordflow.ridge.forms import Form, Space

if TYPE_CHECKING:
    from coordflow.ridge.tensor import RidgeTensor

#: The accuracy with which an operand is brought into another's frame, outside a solver.
JOINING_TOL = 1e-10
# An operand has to fit its own grid only to this tolerance, as a solver's result does at any tol.
_FITTING = 1e-5


class TensorValues:
    """A tensor as a coefficient. Two are equal if they wrap the same cores in the same frame."""

    def __init__(self, tensor: RidgeTensor) -> None:
        self.tensor = tensor

    def __call__(self, points: Array) -> Array:
        return self.tensor(points)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, TensorValues):
            return False
        first, second = self.tensor._form, other.tensor._form
        if not (first.space.matches(second.space) and first.coefficient == second.coefficient):
            return False
        pairs = zip(self.tensor.field._cores, other.tensor.field._cores, strict=True)
        return all(a is b or np.array_equal(a, b) for a, b in pairs)


def beside(first: RidgeTensor, second: RidgeTensor) -> tuple[Form, Form]:
    """Both forms in one space: a solver's if there is one, else the first that holds a tensor."""
    mine, theirs = first._form.space, second._form.space
    if mine is theirs:
        return first._form, second._form
    if not mine.stepping and (theirs.stepping or not first._form.pieces):
        return _joined(second, first)[::-1]
    return _joined(first, second)


def _joined(host: RidgeTensor, guest: RidgeTensor) -> tuple[Form, Form]:
    """Both forms in the host's frame. A solver's grid is fixed; any other grows to hold both."""
    own, space, form = host._form, host._form.space, guest._form
    periods = [
        [(axis.lower, axis.upper) if axis.periodic else None for axis in tensor.grid.axes]
        for tensor in (host, guest)
    ]
    if periods[0] != periods[1]:
        raise ValueError(f"the axes or their periods differ: {host.grid!r} and {guest.grid!r}")
    if space.symbolic and form.pieces:
        return own, Form(space, ex.Node("user", (UserFunction(TensorValues(guest)), 0, None)))
    space.forced |= bool(form.pieces)
    if space.matches(form.space) or not form.pieces:
        return own, form._replace(space=space)
    tol, step = space.tol if space.stepping else JOINING_TOL, form.space.frame.towards(space.frame)
    moved = mapping.checked_apply(guest._decaying().field, step, max(tol, _FITTING), tol, "shear")
    if not space.stepping and not box.holds(moved, space.grid, JOINING_TOL):
        field, grid = host._decaying().field, box.union(space.grid, moved.grid)
        changed = [k for k, axis in enumerate(grid.axes) if axis != space.grid.axes[k]]
        mapping.require_contained(field, changed, _FITTING)
        space = Space(grid, space.frame)
        own = Form.of(space, field._resampled(grid)._cores)._replace(coefficient=own.coefficient)
    brought = Form.of(space, moved.resample(space.grid)._cores)
    return own, brought._replace(coefficient=form.coefficient)
