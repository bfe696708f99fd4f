"""An equation given as text."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from coordflow.equations.standard import Equation
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.parser import bind, parse
from coordflow.fields.vocabulary import negation
from coordflow.kernels.linalg import Array
from coordflow.ridge.calculus import Parameters
from coordflow.ridge.tensor import RidgeTensor


class PDE(Equation):
    """``u_t =`` an expression in ``u``, ``x1 ... xd`` or the axes' names, and ``t``.

    ``laplace(f)`` is the Laplacian, and ``diff(f, x1, x2, ...)`` a partial derivative.
    """

    def __init__(self, text: str, *, parameters: Parameters = None) -> None:
        self.text, self.parameters = text, dict(parameters or {})
        self._read()

    def _read(self) -> None:
        self._node = parse(self.text, self.parameters, equation=True)

    def rhs(self, u: RidgeTensor, t: float) -> RidgeTensor:
        return _value(bind(self._node, u.grid), u, t)

    def __repr__(self) -> str:
        return f"PDE({self.text!r})"


@dataclass(frozen=True)
class _WithNumbers:
    """A function of several arguments, of which all but the one that is None are fixed."""

    name: str
    numbers: tuple[float | None, ...]

    def __call__(self, values: Array) -> Array:
        return ex.CALLS[self.name](*(values if n is None else n for n in self.numbers))


def _call(name: str, arguments: Sequence[Node], u: RidgeTensor, t: float) -> RidgeTensor:
    """A tensor takes functions of one argument only, so the others are written with those."""
    if name in ex.FUNCTIONS:
        return _value(arguments[0], u, t).apply(ex.FUNCTIONS[name])
    varying = [node for node in arguments if node.op != "const"]
    if len(varying) == 1:
        numbers = tuple(node.args[0] if node.op == "const" else None for node in arguments)
        return _value(varying[0], u, t).apply(_WithNumbers(name, numbers))
    if name == "where":
        holds = ex.call("where", arguments[0], ex.ONE, ex.ZERO)
        return _value(
            ex.add(ex.mul(holds, arguments[1]), ex.mul(negation(holds), arguments[2])), u, t
        )
    if name == "atan2":
        raise ValueError("atan2 of the solution takes a number as its other argument; or use atan")
    return _value(ex.add(arguments[1], ex.call(name, ex.minus(*arguments), ex.ZERO)), u, t)


def _value(node: Node, u: RidgeTensor, t: float) -> RidgeTensor:
    op, args = node
    if not any(ex.uses(node, kind) for kind in ("u", "diff", "laplace")):
        return u.coefficient(node, t)
    if op == "u":
        return u
    if op in ("add", "mul"):
        return reduce(getattr(operator, op), [_value(arg, u, t) for arg in args])
    if op == "call":
        return _call(args[0], args[1:], u, t)
    operand = _value(args[0], u, t)
    if op == "pow":
        return operand ** (args[1].args[0] if args[1].op == "const" else _value(args[1], u, t))
    return operand.diff(args[1]) if op == "diff" else operand.laplacian()
