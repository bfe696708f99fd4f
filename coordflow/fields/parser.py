"""Read an expression's text into a tree. Only the names listed here exist, and nothing is run."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NoReturn, Protocol

from coordflow.errors import limits
from coordflow.fields import checks, hints, vocabulary
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction
from coordflow.fields.names import CONSTANTS, COUNTED, NUMBERED, OPERATORS, RESERVED, objection

_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>=!]=|\S")
_NUMBER = re.compile(r"\.?[0-9]")
# What word processors and PDF files put in place of the ASCII characters.
_PASTED = str.maketrans(
    {
        "\u2212": "-", "\u2013": "-", "\u2010": "-", "\u2011": "-", "\u00d7": "*", "\u00b7": "*",
        "\u22c5": "*", "\u2217": "*", "\u00f7": "/", "^": "**", "\u03c0": " pi ",
        "\ufeff": " ", "\u200b": " ", "\u2264": "<=", "\u2265": ">=", "\u2260": "!=",
        **{chr(0x2080 + digit): str(digit) for digit in range(10)},
    }
)  # fmt: skip
_RAISED = "\u207b\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
_LOWERED = str.maketrans(_RAISED, "-0123456789")
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_LAPLACE = vocabulary.Function(lambda operand: Node("laplace", (operand,)))


class _Unbound(Node):
    """The root of a tree whose text has names that only a grid can settle.

    It keeps what the folding of constants loses, for `bind` to check.
    """

    text: str
    #: The words that only axes can be, the parameters in use, and all constants.
    free: tuple[str, ...]
    parameters: tuple[str, ...]
    known: tuple[str, ...]


class _Parser:
    """Recursive descent, with Python's precedence, but that & and | are ``and`` and ``or``."""

    def __init__(
        self, text: str, parameters: Mapping[str, float], live: frozenset[str], equation: bool
    ) -> None:
        self.live = live
        self.text, self.equation = text, equation
        self.names = {**CONSTANTS, **parameters}
        self.functions = [*vocabulary.FUNCTIONS, *(OPERATORS if equation else ())]
        self.free: list[str] = []
        self.conditions: set[Node] = set()
        plain = re.sub(f"[{_RAISED}]+", lambda run: f"**({run[0].translate(_LOWERED)})", text)
        self.tokens = [*_TOKEN.findall(plain.translate(_PASTED)), ""]
        self.position = self.depth = 0

    def fail(self, problem: str) -> NoReturn:
        hints.fail(self.text, problem)

    def accept(self, *options: str) -> str:
        token = self.tokens[self.position]
        if token not in options:
            return ""
        self.position += 1
        return token

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.tokens[self.position]
        self.fail(f"expected {wanted}, found {repr(token[:30]) if token else 'the end'}")

    def close(self, closing: str) -> None:
        """Take the `closing` token: a parenthesis, or "" for the end."""
        token = self.tokens[self.position]
        if token != closing:
            if not token:
                self.unexpected(repr(closing))
            self.fail(hints.stray(self.text, self.tokens[self.position - 1], token))
        self.position += 1

    def is_large(self, *nodes: Node) -> bool:
        return sum(1 for node in nodes for _ in ex.walk(node)) > limits.expression_length

    def build(self, builder: Any, *args: Any) -> Node:
        # A remainder repeats its operand, so nested ones would grow exponentially.
        if builder is vocabulary.remainder and self.is_large(*args):
            self.fail("its remainders are nested too deeply; pass a Python function instead")
        try:
            return builder(*args)
        except ValueError as error:
            self.fail(str(error))

    def condition(self, node: Node) -> Node:
        self.conditions.add(node)
        return node

    def truth(self, node: Node) -> Node:
        if node not in self.conditions:
            self.fail("and, or and not apply to comparisons, as in x1 > 0 and x2 > 0")
        return node

    def either(self) -> Node:
        node = self.both()
        while self.accept("or", "|"):
            node = self.condition(ex.call("max", self.truth(node), self.truth(self.both())))
        return node

    def both(self) -> Node:
        node = self.compared()
        while self.accept("and", "&"):
            node = self.condition(ex.mul(self.truth(node), self.truth(self.compared())))
        return node

    def compared(self) -> Node:
        denials = 0
        while self.tokens[self.position] not in self.names and self.accept("not", "~"):
            denials += 1
        node, links = self.sum(), []
        while sign := self.accept(*_COMPARISONS):
            left, node = node, self.sum()
            links.append(self.build(vocabulary.comparison, sign, left, node))
        node = self.condition(ex.mul(*links)) if links else node
        return self.condition(vocabulary.negation(self.truth(node))) if denials % 2 else node

    def sum(self) -> Node:
        terms = [self.product()]
        while sign := self.accept("+", "-"):
            terms.append(self.product() if sign == "+" else ex.mul(ex.MINUS_ONE, self.product()))
        return self.build(ex.add, *terms)

    def product(self) -> Node:
        factors = [self.signed()]
        while sign := self.accept("*", "/", "%"):
            factor = self.signed()
            if sign == "%":
                factors = [self.build(vocabulary.remainder, self.build(ex.mul, *factors), factor)]
            else:
                factors.append(
                    factor if sign == "*" else self.build(ex.power, factor, ex.MINUS_ONE)
                )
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
            node = self.either()
            self.close(")")
            return node
        token = self.tokens[self.position]
        if not (_NUMBER.match(token) or token.isidentifier()):
            self.unexpected("a number, a name or '('")
        self.position += 1
        if _NUMBER.match(token):
            return self.build(ex.const, float(token))
        if token in vocabulary.MODULES and self.accept("."):
            return self.member(token)
        called, name = self.tokens[self.position] == "(", vocabulary.ALIASES.get(token, token)
        if called and name in self.functions:
            return self.call(name)
        if token in self.names:
            value = self.names[token]
            return Node("parameter", (token, value)) if token in self.live else ex.const(value)
        if match := COUNTED.fullmatch(token):
            return Node("x", (int(match[1]) - 1,))
        if token == "t" or (token == "u" and self.equation):
            return Node(token)
        if token == "u":
            self.fail("unknown name 'u'. The solution exists only in the text of a PDE")
        if called or (token in OPERATORS and not self.equation):
            self.fail(hints.unknown_function(token, self.functions))
        if token in RESERVED:
            self.unexpected(f"'(' after {token}")
        if objection(token):
            self.fail(f"unknown name {token[:30]!r}: {objection(token)}")
        self.free.append(token)
        return Node("name", (token,))

    def member(self, module: str) -> Node:
        """What follows ``np.``."""
        if constant := self.accept(*CONSTANTS):
            return ex.const(CONSTANTS[constant])
        token = self.tokens[self.position]
        if not token.isidentifier():
            self.unexpected(f"a function after '{module}.'")
        name, self.position = vocabulary.ALIASES.get(token, token), self.position + 1
        if name not in vocabulary.FUNCTIONS:
            known = ", ".join(vocabulary.FUNCTIONS)
            self.fail(f"unknown name '{module}.{token[:30]}'. The functions are {known}.")
        return self.call(name)

    def call(self, name: str) -> Node:
        if not self.accept("("):
            self.unexpected(f"'(' after {name}")
        start, arguments = self.position, [self.either()]
        scaled = "*" in self.tokens[start : self.position]
        while self.accept(","):
            arguments.append(self.either())
        self.close(")")
        if name == "diff":
            if scaled and arguments[0].op == "u":
                # A factor makes it a flux, also if that is a parameter whose value is 1.
                arguments[0] = Node("mul", (ex.ONE, arguments[0]))
            return self.derivative(*arguments)
        function = _LAPLACE if name == "laplace" else vocabulary.FUNCTIONS[name]
        if not function.fewest <= len(arguments) <= function.most:
            comma = hints.decimal_comma(self.text) if len(arguments) > function.most else ""
            self.fail(f"{name} takes {function.arguments}, not {len(arguments)}{comma}")
        if len(arguments) > limits.expression_depth:
            self.fail(f"{name} has more arguments than the limit of {limits.expression_depth}")
        return self.build(function.build, *arguments)

    def derivative(self, node: Node, *axes: Node) -> Node:
        if not axes or any(axis.op not in ("x", "name") for axis in axes):
            self.fail("diff takes axes after its operand, as in diff(u, x1, x2)")
        if len(axes) + sum(p.op == "diff" for p in ex.walk(node)) > limits.expression_depth:
            self.fail(f"it is nested deeper than the limit of {limits.expression_depth}")
        for axis in axes:
            node = Node("diff", (node, axis.args[0]))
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
    text: str,
    parameters: tuple[tuple[str, float], ...],
    live: frozenset[str],
    equation: bool,
    depth: int,
) -> Node:
    """The depth limit is an argument so that a tree cached under another limit is not used."""
    parser = _Parser(text, dict(parameters), live, equation)
    try:
        node = parser.either()
    except RecursionError:
        parser.fail(f"it is nested deeper than Python allows, although the limit is {depth}")
    parser.close("")
    used = tuple(name for name, _ in parameters if name in parser.tokens)
    if not (parser.free or used):
        return node
    root = _Unbound(*node)
    root.text, root.free, root.parameters = text, tuple(parser.free), used
    root.known = tuple(parser.names)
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
    values = tuple(named_parameters(parameters).items())
    live = frozenset(k for k, value in (parameters or {}).items() if isinstance(value, ex.Live))
    return _parse(text, values, live, equation, limits.expression_depth)


def require_names(node: Node, names: Sequence[str] = ()) -> None:
    """Refuse a parsed text that has unknown words beside `names`, or uses one as a parameter."""
    if not isinstance(node, _Unbound):
        return
    for name in node.free:
        if name not in names:
            hints.fail(node.text, hints.unknown_value(name, names, node.known))
    for name in node.parameters:
        if name in names:
            hints.fail(node.text, f"{name!r} is both a parameter and an axis: rename one of them")


@lru_cache(maxsize=4096)
def _numbered(node: Node, ndim: int, names: tuple[str, ...]) -> Node:
    op, args = node
    if op == "user":
        return Node(op, (args[0].named(names), *args[1:]))
    if op in ("name", "x", "diff"):
        axis = args[-1]
        if isinstance(axis, str):
            if axis not in names:
                raise ValueError(f"in an expression: {hints.unknown_value(axis, names)}")
            axis = names.index(axis)
        if axis >= ndim:
            raise ValueError(f"the expression uses x{axis + 1}, but the axes are x1 to x{ndim}")
        op, args = "x" if op == "name" else op, (*args[:-1], axis)
    return Node(op, tuple(_numbered(a, ndim, names) if isinstance(a, Node) else a for a in args))


def require_axes(node: Node, ndim: int, names: Sequence[str] | None = None) -> Node:
    """`node` with its axes numbered, if it has none but the first `ndim`, which have `names`."""
    require_names(node, names or ())
    return _numbered(node, ndim, tuple(names or ()))


class Axes(Protocol):
    """What expressions need to know of a grid."""

    @property
    def ndim(self) -> int: ...

    @property
    def labels(self) -> tuple[str, ...] | None: ...


def bind(node: Node, grid: Axes) -> Node:
    """`node` with its axes numbered, if it has none but those of `grid`. Use what it returns."""
    return require_axes(node, grid.ndim, grid.labels)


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
