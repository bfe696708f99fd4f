"""Derivatives of expression trees, along a direction or by a parameter."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from coordflow.fields.expressions import (
    MINUS_ONE,
    ONE,
    STEPS,
    ZERO,
    Node,
    add,
    affine,
    arguments,
    call,
    const,
    minus,
    mul,
    power,
    uses,
    walk,
)
from coordflow.kernels.linalg import Array


def _outer_derivative(name: str, z: Node) -> Node:
    square = mul(z, z)
    root = Node("pow", (add(ONE, mul(MINUS_ONE, square)), const(-0.5)))
    return {
        "sin": call("cos", z),
        "cos": mul(MINUS_ONE, call("sin", z)),
        "tan": power(call("cos", z), const(-2)),
        "exp": call("exp", z),
        "expm1": call("exp", z),
        "log": power(z, MINUS_ONE),
        "log1p": power(add(ONE, z), MINUS_ONE),
        "sqrt": mul(const(0.5), power(z, const(-0.5))),
        "sinh": call("cosh", z),
        "cosh": call("sinh", z),
        "tanh": power(call("sech", z), const(2)),
        "sech": mul(MINUS_ONE, call("sech", z), call("tanh", z)),
        "abs": call("sign", z),
        "asin": root,
        "acos": mul(MINUS_ONE, root),
        "atan": power(add(ONE, square), MINUS_ONE),
        "erf": mul(const(2 / math.sqrt(math.pi)), call("exp", mul(MINUS_ONE, square))),
    }[name]


def _chain_rule(name: str, inner: Sequence[Node], slopes: Sequence[Node]) -> Node:
    if name in STEPS:
        return ZERO
    if name == "where":
        return call("where", inner[0], *slopes[1:])
    if name in ("min", "max"):
        first_larger = call("heaviside", minus(*inner), ONE)
        return call("where", first_larger, *(slopes if name == "max" else slopes[::-1]))
    if name == "atan2":
        (y, x), (dy, dx) = inner, slopes
        return mul(minus(mul(x, dy), mul(y, dx)), power(add(mul(x, x), mul(y, y)), MINUS_ONE))
    return mul(_outer_derivative(name, inner[0]), slopes[0])


def _derivative(node: Node, of_leaf: Callable[[Node], Node | None]) -> Node:
    """By the chain rule, down to the parts whose derivative `of_leaf` gives."""
    if (known := of_leaf(node)) is not None:
        return known
    op, args = node
    if op == "pow" and args[1].op != "const":
        return mul(node, _derivative(mul(args[1], call("log", args[0])), of_leaf))
    slopes = [_derivative(arg, of_leaf) for arg in args if isinstance(arg, Node)]
    if op == "add":
        return add(*slopes)
    if op == "mul":
        return add(*(mul(*args[:i], slope, *args[i + 1 :]) for i, slope in enumerate(slopes)))
    if op == "pow":
        return mul(args[1], power(args[0], add(args[1], MINUS_ONE)), slopes[0])
    if op == "call":
        return _chain_rule(args[0], args[1:], slopes)
    if op in ("along", "slope"):
        return Node(op, (slopes[0], *args[1:]))
    raise ValueError("a Python function of a parameter has no derivative: write it as text")


def derivative(node: Node, direction: Array, step: float) -> Node:
    """The derivative along `direction`: exact, but by differences of `step` for a black box."""

    def of_leaf(part: Node) -> Node | None:
        if (row := affine(part, len(direction))) is not None:
            return const(float(row[:-1] @ direction))
        if part.op in ("add", "mul", "pow", "call"):
            return None
        still = part.op == "user" and not (arguments(part, len(direction)) @ direction).any()
        if still or part.op in ("t", "parameter"):
            return ZERO
        return Node("slope", (part, tuple(direction.tolist()), step))

    return _derivative(node, of_leaf)


def by_time(node: Node) -> Node:
    """The derivative of a formula by t."""
    return _derivative(
        node, lambda part: ONE if part.op == "t" else None if uses(part, "t") else ZERO
    )


def by_parameter(node: Node, name: str) -> Node:
    """The derivative by a `Live` parameter."""

    def of_leaf(part: Node) -> Node | None:
        if not any(leaf.op == "parameter" and leaf.args[0] == name for leaf in walk(part)):
            return ZERO
        return ONE if part.op == "parameter" else None

    return _derivative(node, of_leaf)
