"""Run a right-hand side on a symbol, so that it gives the equation as an expression."""

from __future__ import annotations

from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid
from coordflow.ridge.forms import Form, Space
from coordflow.ridge.frame import Frame
from coordflow.ridge.tensor import RightHandSide, evaluate_rhs

U = Node("u")


class NeedsValues(Exception):
    """The right-hand side asked for the solution's values, as for a mean or an integral."""


class _Now(float):
    """The time that a right-hand side is given. A coefficient that receives it keeps its ``t``."""


class _Recorder(Space):
    symbolic = True

    def __init__(self, grid: Grid, frame: Frame, time: float) -> None:
        super().__init__(grid, frame, warm={})
        self.time = self.now = _Now(time)
        self.asked = False

    def bound(self, node: Node, time: float | None) -> Node:
        return node if time is None or time is self.now else super().bound(node, time)

    def require_values(self) -> None:
        self.asked = True
        raise NeedsValues


def record(rhs: RightHandSide, grid: Grid, frame: Frame, time: float) -> Node:
    """The right-hand side at `time`, in ``u``, x and the ``t`` of its coefficients."""
    space = _Recorder(grid, frame, time)
    result = evaluate_rhs(rhs, Form(space, U), space.now)
    if space.asked or result.pieces:
        raise NeedsValues
    return result.coefficient
