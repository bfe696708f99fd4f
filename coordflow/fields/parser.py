"""Read an expression's text into a tree. Only the names listed here exist, and nothing is run."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NoReturn

from coordflow.errors import limits
from coordflow.fields import checks
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction
from coordflow.fields.grid import Grid, given_names
from coordflow.fields.names import ALIASES, CONSTANTS, NUMBERED, OPERATORS, RESERVED, objection

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|\S")
_NUMBER = re.compile(r"\.?[0-9]")
# What word processors and PDF files put in place of the ASCII characters.
_PASTED = str.maketrans(
    {
        "\u2212": "-", "\u2013": "-", "\u2010": "-", "\u2011": "-", "\u00d7": "*", "\u00b7": "*",
        "\u22c5": "*", "\u2217": "*", "\u00f7": "/", "^": "**", "\u03c0": " pi ",
        "\ufeff": " ", "\u200b": " ",
    }
)  # fmt: skip
_RAISED = "\u207b\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
_LOWERED = str.maketrans(_RAISED, "-0123456789")


class _Unbound(Node):
    """The root of a tree whose text has names that only a grid can settle.

    It keeps what the folding of constants loses, for `bind` to check.
    """

    text: str
    #: The words that only axes can be, the parameters in use, and all other words that would do.
    free: tuple[str, ...]
    parameters: tuple[str, ...]
    known: tuple[str, ...]


def _fail(text: str, problem: str) -> NoReturn:
    shown = text if len(text) < 80 else text[:77] + "..."
    raise ValueError(f"in the expression {shown!r}: {problem}")


def _unknown(name: str, known: Sequence[str]) -> str:
    near = difflib.get_close_matches(name[:50], known, 1, 0.5)
    hint = f"Did you mean {near[0]!r}? " if near else ""
    return f"unknown name {name[:30]!r}. {hint}Allowed: {', '.join(known)}, x2, ..."


class _Parser:
    """Recursive descent, with Python's precedence."""

    def __init__(self, text: str, parameters: Mapping[str, float], equation: bool) -> None:
        self.text, self.equation = text, equation
        self.names = {**CONSTANTS, **parameters}
        self.functions = [*ex.FUNCTIONS, *(OPERATORS if equation else ())]
        self.known = (*self.names, "t", *(["u"] if equation else []), *self.functions, "x1")
        self.free: list[str] = []
        plain = re.sub(f"[{_RAISED}]+", lambda run: f"**({run[0].translate(_LOWERED)})", text)
        self.tokens = [*_TOKEN.findall(plain.translate(_PASTED)), ""]
        self.position = self.depth = 0

    def fail(self, problem: str) -> NoReturn:
        _fail(self.text, problem)

    def accept(self, *options: str) -> str:
        token = self.tokens[self.position]
        if token not in options:
            return ""
        self.position += 1
        return token

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.tokens[self.position]
        self.fail(f"expected {wanted}, found {repr(token[:30]) if token else 'the end'}")

    def expect(self, token: str) -> None:
        if not self.accept(token):
            self.unexpected(repr(token))

    def build(self, builder: Any, *args: Any) -> Node:
        try:
            return builder(*args)
        except ValueError as error:
            self.fail(str(error))

    def sum(self) -> Node:
        terms = [self.product()]
        while sign := self.accept("+", "-"):
            terms.append(self.product() if sign == "+" else ex.mul(ex.MINUS_ONE, self.product()))
        return self.build(ex.add, *terms)

    def product(self) -> Node:
        factors = [self.signed()]
        while sign := self.accept("*", "/"):
            factor = self.signed()
            factors.append(factor if sign == "*" else self.build(ex.power, factor, ex.MINUS_ONE))
        return self.build(ex.mul, *factors)

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > limits.expression_depth:
            self.fail(f"it is nested deeper than the limit of {limits.expression_depth}")
        if sign := self.accept("+", "-"):
            node = self.signed() if sign == "+" else ex.mul(ex.MINUS_ONE, self.signed())
        else:
            node = self.atom()
            if self.accept("**"):
                node = self.build(ex.power, node, self.signed())
        self.depth -= 1
        return node

    def atom(self) -> Node:
        if self.accept("("):
            node = self.sum()
            self.expect(")")
            return node
        token = self.tokens[self.position]
        if not (_NUMBER.match(token) or token.isidentifier()):
            self.unexpected("a number, a name or '('")
        self.position += 1
        if _NUMBER.match(token):
            return self.build(ex.const, float(token))
        if token in self.names:
            return ex.const(self.names[token])
        if match := NUMBERED.fullmatch(token):
            return Node("x", (int(match[1]) - 1,))
        if token == "t" or (token == "u" and self.equation):
            return Node(token)
        if self.tokens[self.position] != "(" and not objection(token):
            self.free.append(token)
            return Node("name", (token,))
        return self.call(ALIASES.get(token, token))

    def call(self, name: str) -> Node:
        if name not in self.functions:
            product = "" if objection(name) else f" If it is an axis, write {name[:30]}*(...)."
            self.fail(_unknown(name, self.known) + product)
        self.expect("(")
        node = self.sum()
        if name == "diff":
            self.expect(",")
            while True:
                axis = self.atom()
                if axis.op not in ("x", "name"):
                    self.fail("diff takes axes after its operand, as in diff(u, x1, x2)")
                node = Node("diff", (node, axis.args[0]))
                if sum(part.op == "diff" for part in ex.walk(node)) > limits.expression_depth:
                    self.fail(f"it is nested deeper than the limit of {limits.expression_depth}")
                if not self.accept(","):
                    break
        elif name == "laplace":
            node = Node("laplace", (node,))
        else:
            node = self.build(ex.call, name, node)
        self.expect(")")
        return node


def named_parameters(parameters: Mapping[str, float] | None) -> dict[str, float]:
    """Checked names and values for use in expressions."""
    if parameters is not None and not isinstance(parameters, Mapping):
        raise TypeError(f"parameters must map names to numbers, got {parameters!r}")
    for name in parameters or {}:
        if (
            not isinstance(name, str)
            or not name.isidentifier()
            or name in RESERVED
            or NUMBERED.fullmatch(name)
        ):
            raise ValueError(f"{name!r} cannot name a parameter: it is reserved or not a name")
    return {k: checks.real_number(v, f"the parameter {k}") for k, v in (parameters or {}).items()}


@lru_cache(maxsize=1024)
def _parse(
    text: str, parameters: tuple[tuple[str, float], ...], equation: bool, depth: int
) -> Node:
    """The depth limit is an argument so that a tree cached under another limit is not used."""
    parser = _Parser(text, dict(parameters), equation)
    try:
        node = parser.sum()
    except RecursionError:
        parser.fail(f"it is nested deeper than Python allows, although the limit is {depth}")
    if parser.tokens[parser.position]:
        parser.unexpected("an operator (write 2*x1, not 2x1)")
    used = tuple(name for name, _ in parameters if name in parser.tokens)
    if not (parser.free or used):
        return node
    root = _Unbound(*node)
    root.text, root.free, root.parameters, root.known = text, tuple(parser.free), used, parser.known
    return root


def parse(text: str, parameters: Mapping[str, float] | None = None, equation: bool = False) -> Node:
    """The tree of `text`. In an `equation`, ``u``, ``diff`` and ``laplace`` exist too.

    A word that could name an axis becomes a ``name`` node, which `bind` resolves or refuses.
    """
    if not isinstance(text, str):
        raise TypeError(f"an expression must be text, got {type(text).__name__}")
    if len(text) > limits.expression_length:
        raise ValueError(
            f"the expression has {len(text)} characters, over the limit of "
            f"{limits.expression_length}; pass a Python function instead"
        )
    return _parse(
        text, tuple(named_parameters(parameters).items()), equation, limits.expression_depth
    )


def require_names(node: Node, names: Sequence[str] = ()) -> None:
    """Refuse a parsed text that has unknown words beside `names`, or uses one as a parameter."""
    if not isinstance(node, _Unbound):
        return
    for name in node.free:
        if name not in names:
            _fail(node.text, _unknown(name, (*names, *node.known)))
    for name in node.parameters:
        if name in names:
            _fail(node.text, f"{name!r} is both a parameter and an axis: rename one of them")


@lru_cache(maxsize=4096)
def _numbered(node: Node, ndim: int, names: tuple[str, ...]) -> Node:
    op, args = node
    if op in ("name", "x", "diff"):
        axis = args[-1]
        if isinstance(axis, str):
            if axis not in names:
                raise ValueError(f"in an expression: {_unknown(axis, (*names, 'x1'))}")
            axis = names.index(axis)
        if axis >= ndim:
            raise ValueError(f"the expression uses x{axis + 1}, but the axes are x1 to x{ndim}")
        op, args = "x" if op == "name" else op, (*args[:-1], axis)
    return Node(op, tuple(_numbered(a, ndim, names) if isinstance(a, Node) else a for a in args))


def require_axes(node: Node, ndim: int, names: Sequence[str] | None = None) -> Node:
    """`node` with its axes numbered, if it has none but the first `ndim`, which have `names`."""
    require_names(node, names or ())
    return _numbered(node, ndim, tuple(names or ()))


def bind(node: Node, grid: Grid) -> Node:
    """`node` with its axes numbered, if it has none but those of `grid`. Use what it returns."""
    return require_axes(node, grid.ndim, given_names(grid))


def scalar_node(value: Any, parameters: Mapping[str, float] | None = None) -> Node:
    """The tree of a coefficient given as a number, an expression or a function."""
    if isinstance(value, Node):
        return value
    if isinstance(value, str):
        return parse(value, parameters)
    if callable(value):
        return Node("user", (UserFunction(value), 0, None))
    if checks.is_scalar(value):
        return ex.const(checks.real_number(value, "a coefficient"))
    raise TypeError(f"a coefficient must be a number, an expression or a function, got {value!r}")
