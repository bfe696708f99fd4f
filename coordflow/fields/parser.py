"""Read an expression's text into a tree. Only the names listed here exist, and nothing is run."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NoReturn

from coordflow.errors import limits
from coordflow.fields import checks
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|\S")
_NUMBER = re.compile(r"\.?[0-9]")
_AXIS = re.compile(r"x([1-9][0-9]{0,5})")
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
_CONSTANTS = {"pi": math.pi, "e": math.e}
_ALIASES = {"arcsin": "asin", "arccos": "acos", "arctan": "atan", "ln": "log"}
_OPERATORS = ("laplace", "diff")


class _Parser:
    """Recursive descent, with Python's precedence."""

    def __init__(self, text: str, parameters: Mapping[str, float], equation: bool) -> None:
        self.text, self.equation = text, equation
        self.names = {**_CONSTANTS, **parameters}
        plain = re.sub(f"[{_RAISED}]+", lambda run: f"**({run[0].translate(_LOWERED)})", text)
        self.tokens = [*_TOKEN.findall(plain.translate(_PASTED)), ""]
        self.position = self.depth = 0

    def fail(self, problem: str) -> NoReturn:
        shown = self.text if len(self.text) < 80 else self.text[:77] + "..."
        raise ValueError(f"in the expression {shown!r}: {problem}")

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
        if match := _AXIS.fullmatch(token):
            return Node("x", (int(match[1]) - 1,))
        if token == "t" or (token == "u" and self.equation):
            return Node(token)
        return self.call(_ALIASES.get(token, token))

    def call(self, name: str) -> Node:
        functions = [*ex.FUNCTIONS, *(_OPERATORS if self.equation else ())]
        if name not in functions:
            known = [*self.names, "x1", "t", *(["u"] if self.equation else []), *functions]
            near = difflib.get_close_matches(name[:50], known, 1, 0.5)
            hint = f"Did you mean {near[0]!r}? " if near else ""
            self.fail(f"unknown name {name[:30]!r}. {hint}Allowed: {', '.join(known)}, x2, ...")
        self.expect("(")
        node = self.sum()
        if name == "diff":
            self.expect(",")
            while True:
                axis = self.atom()
                if axis.op != "x":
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
        reserved = name in (*ex.FUNCTIONS, *_ALIASES, *_OPERATORS, "t", "u", "pi")
        if (
            not isinstance(name, str)
            or not name.isidentifier()
            or reserved
            or _AXIS.fullmatch(name)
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
    return node


def parse(text: str, parameters: Mapping[str, float] | None = None, equation: bool = False) -> Node:
    """The tree of `text`. In an `equation`, ``u``, ``diff`` and ``laplace`` exist too."""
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


@lru_cache(maxsize=4096)
def require_axes(node: Node, ndim: int) -> Node:
    """`node`, if it names no axis beyond the first `ndim`."""
    for part in ex.walk(node):
        if part.op in ("x", "diff") and part.args[-1] >= ndim:
            raise ValueError(
                f"the expression uses x{part.args[-1] + 1}, but the axes are x1 to x{ndim}"
            )
    return node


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
