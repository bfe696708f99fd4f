"""Expression trees for functions of x and t: building and evaluating them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from coordflow.kernels.linalg import Array


class Node(NamedTuple):
    """One of: ``const(value)``, ``x(axis)``, ``t()``, ``linear(*row)``,
    ``parameter(name, value)``, ``add(*nodes)``,
    ``mul(*nodes)``, ``pow(base, exponent)``, ``call(name, *nodes)``,
    ``user(function, component, time)``, ``slope(node, direction, step)``; and in an equation
    ``u()``, ``diff(node, axis)`` and ``laplace(node)``; and in a recorded right-hand side ``u()``,
    ``along(node, direction)``, which is a derivative, and ``map(function, node)``.
    Until a parsed tree is bound to a grid, an axis may be ``name(text)``, and text in a ``diff``.

    The function of a ``user`` node may have `reads`: for each component, the ``x`` or ``linear``
    nodes that it depends on.
    """

    op: str
    args: tuple[Any, ...] = ()


class Live(float):
    """The value of a parameter that stays a symbol, so that trees have a derivative by it."""


def _erf(values: Any) -> Any:
    from scipy.special import erf

    return erf(values)


def _sech(values: Any) -> Any:
    decay = np.exp(-np.abs(values))
    return 2 * decay / (1 + decay * decay)


def _where(condition: Any, chosen: Any, other: Any) -> Any:
    # An undefined condition chooses nothing, although NaN is not zero.
    return np.where(np.isnan(condition), np.nan, np.where(condition, chosen, other))[()]


FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "exp": np.exp, "log": np.log, "sqrt": np.sqrt,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "sech": _sech, "abs": np.abs,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "erf": _erf, "sign": np.sign,
    "expm1": np.expm1, "log1p": np.log1p, "floor": np.floor,
}  # fmt: skip
#: All that a ``call`` may name: those above, and the functions of several arguments.
CALLS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS, "heaviside": np.heaviside, "min": np.minimum, "max": np.maximum,
    "atan2": np.arctan2, "where": _where,
}  # fmt: skip
#: The functions that are constant between their jumps.
STEPS = ("sign", "heaviside", "floor")


def const(value: float) -> Node:
    """A number. Constants are folded as floats, so ``9**9**9`` ends here at once."""
    if not math.isfinite(value):
        raise ValueError(
            "a constant part of the expression is not a finite real number: "
            "it overflows, divides by zero or leaves a function's domain"
        )
    return Node("const", (float(value),))


ZERO, ONE, MINUS_ONE = const(0), const(1), const(-1)


def _fold(function: Callable[..., Any], *nodes: Node) -> Node:
    with np.errstate(all="ignore"):
        return const(function(*(np.float64(node.args[0]) for node in nodes)))


def _gather(op: str, nodes: tuple[Node, ...]) -> tuple[list[float], list[Node]]:
    flat = [part for node in nodes for part in (node.args if node.op == op else (node,))]
    return [n.args[0] for n in flat if n.op == "const"], [n for n in flat if n.op != "const"]


def add(*nodes: Node) -> Node:
    """The sum."""
    numbers, rest = _gather("add", nodes)
    if sum(numbers) or not rest:
        rest.insert(0, const(sum(numbers)))
    return rest[0] if len(rest) == 1 else Node("add", tuple(rest))


def mul(*nodes: Node) -> Node:
    """The product."""
    numbers, rest = _gather("mul", nodes)
    factor = const(math.prod(numbers))
    if factor == ZERO or not rest:
        return factor
    parts = rest if factor == ONE else [factor, *rest]
    return parts[0] if len(parts) == 1 else Node("mul", tuple(parts))


def power(base: Node, exponent: Node) -> Node:
    """``base ** exponent``."""
    if base.op == exponent.op == "const":
        return _fold(np.power, base, exponent)
    return {ZERO: ONE, ONE: base}.get(exponent) or Node("pow", (base, exponent))


def minus(first: Node, second: Node) -> Node:
    """The difference."""
    return add(first, mul(MINUS_ONE, second))


def call(name: str, *arguments: Node) -> Node:
    """One of `CALLS`."""
    if all(argument.op == "const" for argument in arguments):
        return _fold(CALLS[name], *arguments)
    if name == "where" and (arguments[0].op == "const" or arguments[1] == arguments[2]):
        return arguments[2 if arguments[0] == ZERO else 1]
    return Node("call", (name, *arguments))


def linear(row: Array) -> Node:
    """``row @ x``."""
    return Node("linear", tuple(row.tolist())) if row.any() else ZERO


def walk(node: Node) -> Iterator[Node]:
    """The node and all nodes below it."""
    yield node
    for child in node.args:
        if isinstance(child, Node):
            yield from walk(child)


def _reads(user: Node) -> tuple[Node, ...] | None:
    reads = getattr(user.args[0], "reads", None)
    return None if reads is None else reads[user.args[1]]


@lru_cache(maxsize=4096)
def _symbols(node: Node) -> frozenset[Any]:
    op, args = node
    found: set[Any] = {op}
    if op == "x":
        found.add(args[0])
    elif op == "linear":
        found.update(i for i, entry in enumerate(args) if entry)
    elif op == "user":
        reads = _reads(node)
        found.update(["all"] if reads is None else frozenset().union(*map(_symbols, reads)))
        if args[0].timed and args[2] is None:
            found.add("t")
    return frozenset(found.union(*(_symbols(arg) for arg in args if isinstance(arg, Node))))


def uses(node: Node, op: str) -> bool:
    """Whether the tree has a node of this kind. A function of time counts as using ``"t"``."""
    return op in _symbols(node)


def is_rough(node: Node) -> bool:
    """Whether the tree calls a function that has a jump or a kink."""
    rough = (*STEPS, "abs", "min", "max", "where")
    return any(part.op == "call" and part.args[0] in rough for part in walk(node))


def variables(node: Node, ndim: int) -> list[int]:
    """The axes on which the value may depend."""
    symbols = _symbols(node)
    return [i for i in range(ndim) if i in symbols or "all" in symbols]


def reads_all(node: Node) -> bool:
    """Whether the tree has a black box of unknown variables."""
    return "all" in _symbols(node)


def _rows(node: Node, ndim: int) -> Iterator[Array]:
    if (row := affine(node, ndim)) is not None:
        yield from [row[:-1]] if row[:-1].any() else []
    elif node.op == "user" and _reads(node) is None:
        yield from np.eye(ndim)
    else:
        for arg in _reads(node) or () if node.op == "user" else node.args:
            yield from _rows(arg, ndim) if isinstance(arg, Node) else ()


def arguments(node: Node, ndim: int) -> Array:
    """``(count, d)`` rows a such that the value depends on x only through the ``a @ x``."""
    return np.reshape(list(_rows(node, ndim)), (-1, ndim))


def rebuilt(op: str, args: Sequence[Any]) -> Node:
    """The node with these arguments, with its constants folded."""
    builders: dict[str, Callable[..., Node]] = {"add": add, "mul": mul, "pow": power, "call": call}
    return builders[op](*args) if op in builders else Node(op, tuple(args))


def at_time(node: Node, time: float) -> Node:
    """The tree with a number in place of t."""
    if not uses(node, "t"):
        return node
    if node.op == "t":
        return const(time)
    if node.op == "user":
        return Node("user", (*node.args[:2], time))
    if node.args[0] == "where" and (choice := at_time(node.args[1], time)).op == "const":
        # The other branch need not be defined at this time.
        return at_time(node.args[3 if choice == ZERO else 2], time)
    args = tuple(at_time(arg, time) if isinstance(arg, Node) else arg for arg in node.args)
    folded = rebuilt(node.op, args)
    # A term in u stays one, even at a time when its factor is zero.
    return folded if uses(folded, "u") == uses(node, "u") else Node(node.op, args)


def substituted(
    node: Node, trees: Sequence[Node], opaque: Callable[[Node], Node] | None = None
) -> Node:
    """The tree with `trees` in place of its axes. A black box is left to `opaque`."""
    op, args = node
    if op == "x":
        return trees[args[0]]
    if op == "linear":
        return add(*(mul(const(a), tree) for a, tree in zip(args, trees) if a))
    if op in ("user", "slope") and opaque is not None:
        return opaque(node)
    return rebuilt(op, [substituted(a, trees, opaque) if isinstance(a, Node) else a for a in args])


def with_values(node: Node) -> Node:
    """The tree with each `Live` parameter as a number."""
    if not uses(node, "parameter"):
        return node
    if node.op == "parameter":
        return const(node.args[1])
    return rebuilt(node.op, [with_values(a) if isinstance(a, Node) else a for a in node.args])


def without_time(node: Node) -> Node:
    """The tree where there is no time to give: a Python function does without, if it can."""
    if node.op == "user":
        return Node("user", (node.args[0].timeless(), *node.args[1:])) if uses(node, "t") else node
    if not uses(node, "user"):
        return node
    return Node(node.op, tuple(without_time(a) if isinstance(a, Node) else a for a in node.args))


def evaluate(node: Node, points: Array, memo: dict[Any, Any]) -> Any:
    """The values at ``(m, d)`` points, or one number. `memo` shares work between trees."""
    op, args = node
    if op == "const":
        return args[0]
    if op in ("x", "parameter"):
        return points[:, args[0]] if op == "x" else args[1]
    if node in memo:
        return memo[node]
    if op == "linear":
        value = points @ np.array(args)
    elif op in ("add", "mul"):
        combine = np.add if op == "add" else np.multiply
        value = reduce(combine, [evaluate(arg, points, memo) for arg in args])
    elif op == "pow":
        base, whole = evaluate(args[0], points, memo), whole_power(node)
        # NumPy's general power is many times slower than a few products.
        value = math.prod([base] * whole) if whole else base ** evaluate(args[1], points, memo)
    elif op == "call":
        value = CALLS[args[0]](*(evaluate(arg, points, memo) for arg in args[1:]))
    elif op == "map":
        value = args[0](np.broadcast_to(evaluate(args[1], points, memo), len(points)))
    elif op == "user":
        function, component, time = args
        if (function, time) not in memo:
            memo[function, time] = function(points, time).reshape(len(points), -1)
        value = memo[function, time][:, component]
    else:
        step = args[2] * np.array(args[1])
        pairs = ((45, 1), (-45, -1), (-9, 2), (9, -2), (1, 3), (-1, -3))
        value = sum(w * evaluate(args[0], points + j * step, {}) for w, j in pairs) / (60 * args[2])
    memo[node] = value
    return value


def columns(nodes: Sequence[Node], points: Array, time: float | None) -> Array:
    """The values of several trees as ``(m, len(nodes))``, with NaN outside a function's domain."""
    memo: dict[Any, Any] = {Node("t"): np.float64(np.nan if time is None else time)}
    for function, own in {node.args[::2] for node in nodes if node.op == "user"}:
        values = function(points, time if own is None else own, finite=False)
        memo[function, own] = values.reshape(len(points), -1)
    values = np.empty((len(points), len(nodes)))
    for k, node in enumerate(nodes):
        values[:, k] = evaluate(node, points, memo)
    return values


def whole_power(node: Node) -> int:
    """The exponent of a power if it is a small positive integer, else 0."""
    exponent = node.args[1].args[0] if node.op == "pow" and node.args[1].op == "const" else 0.0
    return int(exponent) if exponent.is_integer() and 0 < exponent <= 12 else 0


@lru_cache(maxsize=4096)
def affine(node: Node, ndim: int) -> Array | None:
    """``(a_1, ..., a_d, b)`` if the tree is ``a @ x + b``, else None."""
    op, args = node
    if op in ("const", "x"):
        row = np.zeros(ndim + 1)
        row[ndim if op == "const" else args[0]] = args[0] if op == "const" else 1.0
        return row
    if op == "linear":
        return np.array([*args, 0.0])
    if op == "mul" and len(args) == 2 and args[0].op == "const":
        inner = affine(args[1], ndim)
        return None if inner is None else args[0].args[0] * inner
    if op == "add":
        parts = [part for arg in args if (part := affine(arg, ndim)) is not None]
        return np.sum(parts, axis=0) if len(parts) == len(args) else None
    return None


@lru_cache(maxsize=4096)
def split_affine(node: Node, ndim: int) -> tuple[Node, Node]:
    """The affine summands of a tree, and the others."""
    if affine(node, ndim) is not None:
        return node, ZERO
    if node.op == "add":
        straight, curved = zip(*(split_affine(arg, ndim) for arg in node.args), strict=True)
        return add(*straight), add(*curved)
    if node.op == "mul" and len(node.args) == 2 and node.args[0].op == "const":
        first, second = split_affine(node.args[1], ndim)
        return mul(node.args[0], first), mul(node.args[0], second)
    return ZERO, node
