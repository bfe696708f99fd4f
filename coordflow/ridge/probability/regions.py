"""Regions: comparisons of expressions, joined by and, or and not."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn

import numpy as np

from coordflow.errors import limits
from coordflow.fields import expressions as ex
from coordflow.fields.axes import Axis
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction
from coordflow.fields.grid import Grid, given_names
from coordflow.fields.parser import bind, parse
from coordflow.kernels.linalg import Array

_OR, _AND, _NOT = r"\bor\b|\|", r"\band\b|&", r"(not\b|~)"
_COMPARISON = "[<>]=?|[\u2264\u2265]"
# An entry of a product of matrices that is this small beside its terms is their roundoff.
_CANCELLED = 1e-13
# Margins stay within these sizes, so that they have a sign and their differences are finite.
_TINY, _HUGE = 1e-300, 1e150


class Logic(NamedTuple):
    """One of ``holds(number of a condition)``, ``not(part)``, ``and(*parts)``, ``or(*parts)``."""

    op: str
    parts: tuple[Any, ...] = ()

    def given(self, known: Mapping[int, bool]) -> Logic:
        """What is left to decide once some conditions are known."""
        if self.op == "holds":
            return self if self.parts[0] not in known else TRUE if known[self.parts[0]] else FALSE
        parts = [part.given(known) for part in self.parts]
        if self.op == "not":
            return {TRUE: FALSE, FALSE: TRUE}.get(parts[0]) or Logic("not", (parts[0],))
        idle, decisive = (TRUE, FALSE) if self.op == "and" else (FALSE, TRUE)
        left = tuple(dict.fromkeys(part for part in parts if part != idle))
        return decisive if decisive in left else left[0] if len(left) == 1 else Logic(self.op, left)

    def margin(self, margins: Array) -> Array:
        """Positive in the region, from the ``(conditions, m)`` margins of its conditions."""
        if self.op == "holds":
            return np.asarray(margins[self.parts[0]])
        parts = np.array([part.margin(margins) for part in self.parts])
        return -parts[0] if self.op == "not" else parts.min(0) if self.op == "and" else parts.max(0)


TRUE, FALSE = Logic("and"), Logic("or")


class Condition(NamedTuple):
    """``node > 0`` if `strict`, else ``node >= 0``. Where the node is undefined it is false."""

    node: Node
    strict: bool = True

    def margin(self, points: Array) -> Array:
        """Positive at the ``(m, d)`` points where the condition holds, and negative elsewhere."""
        if not len(points):
            return np.zeros(0)
        with np.errstate(all="ignore"):
            values = np.broadcast_to(ex.evaluate(self.node, points, {}), len(points))
        values = np.fmin(np.fmax(values, -_HUGE), _HUGE)
        return np.where(values == 0, -_TINY if self.strict else _TINY, values)


class Region(NamedTuple):
    """A set of points of `ndim` coordinates."""

    conditions: tuple[Condition, ...]
    logic: Logic
    ndim: int

    @property
    def graded(self) -> bool:
        """Whether margins say how near the boundary is. A predicate's do not."""
        return not any(ex.uses(c.node, "user") for c in self.conditions)

    def margins(self, points: Array) -> Array:
        """The margin of each condition at each point."""
        return np.array([condition.margin(points) for condition in self.conditions])

    def axes(self) -> list[int]:
        """The axes that matter."""
        return sorted({k for c in self.conditions for k in ex.variables(c.node, self.ndim)})

    def forms(self) -> Array:
        """Rows whose products with a point decide whether it lies in the region."""
        return np.vstack([ex.arguments(c.node, self.ndim) for c in self.conditions])

    def through(self, change: Callable[[Node], Node]) -> Region:
        """The region with each of its trees changed."""
        return self._replace(
            conditions=tuple(c._replace(node=change(c.node)) for c in self.conditions)
        )

    def seen(self, matrix: Array, shift: Array | None = None, grid: Grid | None = None) -> Region:
        """The points s for which ``matrix @ s + shift`` is inside, wrapped as on `grid`."""
        wraps = {k: axis for k, axis in enumerate(grid.axes if grid else ()) if axis.periodic}
        change = _Substitution(matrix, np.zeros(len(matrix)) if shift is None else shift, wraps)
        conditions = tuple(c._replace(node=change.tree(c.node)) for c in self.conditions)
        return Region(conditions, self.logic, matrix.shape[1])


class _Checked(NamedTuple):
    """A function of points whose results need no second check, as a ``user`` node takes it."""

    function: Callable[[Array], Array]
    timed: bool = False

    def __call__(self, points: Array, time: float | None = None, finite: bool = True) -> Array:
        return self.function(points)


def _wrapped(axis: Axis, values: Array) -> Array:
    return axis.lower + (values - axis.lower) % axis.length


class _Substitution(NamedTuple):
    """``x = matrix @ s + shift``, with the axes in `wraps` brought into their period."""

    matrix: Array
    shift: Array
    wraps: dict[int, Axis]

    def _points(self, function: Callable[[Array], Array], places: Array) -> Array:
        points = places @ self.matrix.T + self.shift
        for k, axis in self.wraps.items():
            points[:, k] = _wrapped(axis, points[:, k])
        return function(points)

    def _line(self, row: Array, constant: float) -> Node:
        slopes = row @ self.matrix
        slopes[np.abs(slopes) < _CANCELLED * (np.abs(row) @ np.abs(self.matrix))] = 0.0
        used = np.flatnonzero(slopes).tolist()
        alone = len(used) == 1 and ex.mul(ex.const(slopes[used[0]]), Node("x", (used[0],)))
        return ex.add(ex.const(constant + float(row @ self.shift)), alone or ex.linear(slopes))

    def tree(self, node: Node) -> Node:
        """The tree as a function of s, with the affine part of each sum gathered."""
        if node.op == "user":
            return Node("user", (_Checked(partial(self._points, node.args[0])), 0, None))
        ndim = len(self.matrix)
        straight, curved = ex.split_affine(node, ndim)
        if straight.op == "const" and curved != ex.ZERO:
            return Node(
                node.op, tuple(self.tree(a) if isinstance(a, Node) else a for a in node.args)
            )
        row = np.array(ex.affine(straight, ndim))
        parts = [] if curved == ex.ZERO else [self.tree(curved)]
        for k in (k for k in self.wraps if row[k]):
            own = Node("map", (partial(_wrapped, self.wraps[k]), self._line(np.eye(ndim)[k], 0.0)))
            parts.append(ex.mul(ex.const(row[k]), own))
            row[k] = 0.0
        return ex.add(self._line(row[:-1], row[-1]), *parts)


def _split(text: str, pattern: str) -> list[str]:
    """The pieces of `text`, and between them the matches of `pattern` outside any parentheses."""
    pieces, start, depth = [], 0, 0
    for match in re.finditer(f"[()]|{pattern}", text):
        if match[0] in "()":
            depth += 1 if match[0] == "(" else -1
        elif depth == 0:
            pieces += [text[start : match.start()], match[0]]
            start = match.end()
    return [*pieces, text[start:]]


class _Reader:
    """Takes a region's text apart, with Python's precedence, and collects its conditions."""

    def __init__(self, text: str, grid: Grid, parameters: Mapping[str, float] | None) -> None:
        self.text, self.grid, self.parameters = text, grid, parameters
        self.conditions: dict[Condition, int] = {}

    def fail(self, problem: str) -> NoReturn:
        shown = self.text if len(self.text) < 80 else self.text[:77] + "..."
        raise ValueError(f"in the region {shown!r}: {problem}")

    def whole(self) -> Region:
        if len(self.text) > limits.expression_length:
            self.fail(f"it is over the limit of {limits.expression_length} characters")
        if self.text.count("(") != self.text.count(")"):
            self.fail("its parentheses do not match")
        if re.search("(?<![<>])=", self.text):
            self.fail("compare with <, <=, > or >=. An equality has no volume")
        logic = self.logic(self.text, 0)
        return Region(tuple(self.conditions), logic, self.grid.ndim)

    def logic(self, text: str, depth: int) -> Logic:
        if depth > limits.expression_depth:
            self.fail(f"it is nested deeper than the limit of {limits.expression_depth}")
        text = text.strip()
        for op, pattern in (("or", _OR), ("and", _AND)):
            if len(pieces := _split(text, pattern)) > 1:
                return Logic(op, tuple(self.logic(piece, depth + 1) for piece in pieces[::2]))
        if match := re.match(_NOT, text):
            return Logic("not", (self.logic(text[match.end() :], depth + 1),))
        if len(pieces := _split(text, _COMPARISON)) > 1:
            sides = pairwise([self.side(piece.strip()) for piece in pieces[::2]])
            return Logic("and", tuple(map(self.comparison, pieces[1::2], sides)))
        if text.startswith("(") and text.endswith(")") and re.search(_COMPARISON, text):
            return self.logic(text[1:-1], depth + 1)
        found = repr(text[:30]) if text else "nothing"
        self.fail(f"expected a comparison such as '{self.grid.names[0]} > 0', found {found}")

    def side(self, text: str) -> Node:
        if not text:
            self.fail("a comparison needs an expression on each side")
        node = bind(parse(text, self.parameters), self.grid)
        if ex.uses(node, "t"):
            self.fail("a tensor has no time t: put the time in as a number or a parameter")
        return node

    def comparison(self, sign: str, sides: tuple[Node, Node]) -> Logic:
        small, large = sides if sign[0] in "<\u2264" else sides[::-1]
        condition = Condition(ex.minus(large, small), sign in ("<", ">"))
        return Logic("holds", (self.conditions.setdefault(condition, len(self.conditions)),))


def _answers(predicate: UserFunction, points: Array) -> Array:
    values = predicate(points)
    if len(others := values[(values != 0) & (values != 1)]):
        raise ValueError(
            f"{predicate.name} must say whether each point is in the region, with True or False, "
            f"but gave {others[0]:.6g}"
        )
    return values - 0.5


def read(region: Any, grid: Grid, parameters: Mapping[str, float] | None) -> Region:
    """The region that a user gives as text or as a predicate of ``(m, d)`` physical points."""
    if isinstance(region, str):
        return _Reader(region, grid, parameters).whole()
    if not callable(region):
        raise TypeError(
            f"a region is text, such as '{grid.names[0]} > 0', or a function that says which of "
            f"(m, d) points lie in it, got {type(region).__name__}"
        )
    if parameters is not None:
        raise ValueError("parameters are for a region given as text, and this one is a function")
    node = Node(
        "user",
        (_Checked(partial(_answers, UserFunction(region).named(given_names(grid)))), 0, None),
    )
    return Region((Condition(node),), Logic("holds", (0,)), grid.ndim)
