"""Run a right-hand side on a symbol, so that it gives the equation as an expression."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from coordflow.fields import FTTField, derivatives, pointwise
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid
from coordflow.fields.symbols import Symbol
from coordflow.kernels.cores import Cores
from coordflow.ridge.frame import Frame
from coordflow.ridge.lazy import Lazy, Space
from coordflow.ridge.tensor import RightHandSide, evaluate_rhs

U = Node("u")
# Frozen numbers only show the form of an equation, so they need be no better than this.
_ROUGHLY = 1e-6


class NeedsValues(Exception):
    """The right-hand side asked for the solution's values, as for a mean or an integral."""


class _Now(float):
    """The time that a right-hand side is given. A coefficient that receives it keeps its ``t``."""


class _Recorder(Space):
    symbolic = True

    def __init__(self, grid: Grid, frame: Frame, time: float, state: FTTField | None) -> None:
        super().__init__(grid, frame, warm={})
        self.time: float = _Now(time)
        #: What the right-hand side is given as its time: that, or a symbol.
        self.now: Any = self.time
        self.asked, self._state = False, state

    def bound(self, node: Node, time: float | None) -> Node:
        return node if time is None or time is self.now else super().bound(node, time)

    def traced(self, nodes: Sequence[Node], time: float | None) -> list[Node]:
        return super().traced(nodes, None if time is self.now else time)

    def values(self, form: Lazy) -> Cores:
        self.asked = True
        if self._state is None:
            raise NeedsValues
        space = Space(self.grid, self.frame, warm={})
        space.time = self.time
        u = Lazy.of(space, self._state.own_cores)
        return evaluated(ex.at_time(form.coefficient, self.time), u).cores()


def evaluated(node: Node, u: Lazy) -> Lazy:
    """A recorded tree, for a solution that has values."""
    if not ex.uses(node, "u"):
        return Lazy(u.space, node)
    parts = [evaluated(arg, u) for arg in node.args if isinstance(arg, Node)]
    if node.op in ("u", "add", "mul"):
        return reduce(Lazy.times if node.op == "mul" else Lazy.plus, parts or [u])
    if node.op == "along":
        return parts[0].derivative(np.array(node.args[1]))
    function = {"map": node.args[0], "pow": np.power}.get(node.op) or ex.CALLS[node.args[0]]
    operands = [part.cores() for part in parts]
    return Lazy.of(u.space, pointwise.apply(u.space.grid, function, operands, _ROUGHLY))


class Recording(NamedTuple):
    """A right-hand side in ``u``, x and the ``t`` of its coefficients."""

    tree: Node
    #: Whether it used numbers that depend on the solution, such as its mean. They are frozen.
    nonlocal_: bool
    #: Whether it holds the formula of a Python function.
    traced: bool
    #: The tree with its `ex.Live` parameters as symbols.
    live: Node

    def derivative(self, parameter: str) -> Node:
        """The tree of the right-hand side's derivative by a live parameter.

        What walls do depends on the whole equation, so discretise it only together with `tree`.
        """
        return ex.with_values(derivatives.by_parameter(self.live, parameter))


def recording(
    rhs: RightHandSide, grid: Grid, frame: Frame, time: Any, state: FTTField | None = None
) -> Recording:
    """The right-hand side at `time`. It may ask for values only if a `state` gives them."""
    space = _Recorder(grid, frame, 0.0 if isinstance(time, Symbol) else time, state)
    space.now = time if isinstance(time, Symbol) else space.now
    result = evaluate_rhs(rhs, Lazy(space, U), space.now)
    if result.pieces or (space.asked and state is None):
        raise NeedsValues
    live = result.coefficient
    return Recording(ex.with_values(live), space.asked, space.calls_code, live)


def record(rhs: RightHandSide, grid: Grid, frame: Frame, time: float) -> Node:
    """The tree of a right-hand side that needs no values."""
    return recording(rhs, grid, frame, time).tree
