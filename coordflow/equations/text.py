"""An equation given as text."""

from __future__ import annotations

import operator
from functools import reduce

from coordflow.equations.standard import Equation, Parameters
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.parser import bind, parse
from coordflow.ridge.tensor import RidgeTensor


class PDE(Equation):
    """``u_t =`` an expression in ``u``, ``x1 ... xd`` or the axes' names, and ``t``.

    ``laplace(f)`` is the Laplacian, and ``diff(f, x1, x2, ...)`` a partial derivative.
    """

    def __init__(self, text: str, *, parameters: Parameters = None) -> None:
        self._node = parse(text, parameters, equation=True)
        self.text = text

    def rhs(self, u: RidgeTensor, t: float) -> RidgeTensor:
        return _value(bind(self._node, u.grid), u, t)

    def __repr__(self) -> str:
        return f"PDE({self.text!r})"


def _value(node: Node, u: RidgeTensor, t: float) -> RidgeTensor:
    op, args = node
    if not any(ex.uses(node, kind) for kind in ("u", "diff", "laplace")):
        return u.coefficient(node, t)
    if op == "u":
        return u
    if op in ("add", "mul"):
        return reduce(getattr(operator, op), [_value(arg, u, t) for arg in args])
    if op == "call":
        return _value(args[1], u, t).apply(ex.FUNCTIONS[args[0]])
    operand = _value(args[0], u, t)
    if op == "pow":
        return operand ** (args[1].args[0] if args[1].op == "const" else _value(args[1], u, t))
    return operand.diff(args[1]) if op == "diff" else operand.laplacian()
