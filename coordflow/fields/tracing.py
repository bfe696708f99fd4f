"""The formula of a Python function, from calls with symbols: one for each way through its branches.

A formula can be bounded, differentiated and split, so it shows pulses, peaks and structure that no
samples would. It stands in for the function only if the two agree at some points. It is made anew
each time, since a function may read a variable that changes.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from coordflow.fields import expressions as ex
from coordflow.fields import symbols
from coordflow.fields.bounds import TIME
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction
from coordflow.fields.symbols import Path, Symbol, Untraceable
from coordflow.kernels.linalg import Array

# Code is run along at most so many of its paths.
_MOST_PATHS = 128
# A formula adds in another order than its function, which may cost this share of the largest value.
_AGREEMENT = 1e-11
_CHECKED = 8


def _on_symbols(function: Callable[..., Any]) -> Callable[..., Any]:
    name = function.__name__

    def either(*operands: Any) -> Any:
        if any(isinstance(operand, Symbol) for operand in operands):
            return symbols.apply(name, *operands)
        return function(*operands)

    return either


def _substitutes() -> dict[Any, Any]:
    """What would turn a symbol into a float, and what stands in for it."""
    found = {f: _on_symbols(f) for name, f in vars(math).items() if name in symbols.OPERATIONS}
    found |= {f: partial(_converted, f) for f in (np.array, np.asarray)}
    found |= {
        f: partial(_filled, f, fill) for f, fill in ((np.zeros, 0), (np.empty, 0), (np.ones, 1))
    }
    return found


def _converted(convert: Callable[..., Any], value: Any, dtype: Any = None, **options: Any) -> Any:
    array = convert(symbols.plain(value), **options)
    if array.dtype == object and dtype in (None, float):
        return symbols.marked(array)
    return convert(value, dtype, **options)


def _filled(make: Callable[..., Any], fill: float, shape: Any, dtype: Any = float) -> Any:
    return symbols.marked(np.full(shape, fill, object)) if dtype is float else make(shape, dtype)


class _Module:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _substitute(getattr(self._module, name))


def _substitute(value: Any) -> Any:
    return next((new for old, new in _SUBSTITUTES.items() if old is value), value)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()


def with_symbols(value: Any, seen: dict[int, Any], home: Any = None) -> Any:
    """A copy of a function, and of those of its module that it names, in which ``math`` and NumPy's
    makers of arrays pass symbols on. Nothing that the original sees is changed.
    """
    if value is math or value is np:
        return _Module(value)
    if isinstance(value, MethodType):
        return MethodType(with_symbols(value.__func__, seen, home), value.__self__)
    if isinstance(value, partial):
        return partial(with_symbols(value.func, seen, home), *value.args, **value.keywords)
    if not isinstance(value, FunctionType) or home not in (None, value.__module__):
        return _substitute(value)
    if id(value) not in seen:
        scope, cells = dict(value.__globals__), [type(c)() for c in value.__closure__ or ()]
        copy = FunctionType(value.__code__, scope, None, value.__defaults__, tuple(cells))
        copy.__kwdefaults__, seen[id(value)] = value.__kwdefaults__, copy
        for name in scope.keys() & set(_names(value.__code__)):
            scope[name] = with_symbols(scope[name], seen, value.__module__)
        for cell, old in zip(cells, value.__closure__ or (), strict=True):
            cell.cell_contents = with_symbols(old.cell_contents, seen, value.__module__)
    return seen[id(value)]


_SUBSTITUTES = _substitutes()


def _run(code: Callable[[], Any], way: Path) -> Any:
    token = symbols.path.set(way)
    try:
        with np.errstate(all="ignore"):
            return code()
    finally:
        symbols.path.reset(token)


def _branches(code: Callable[[], list[Node]], ndim: int) -> list[Node]:
    """The trees that the code returns, joined over all its paths."""
    budget = iter(range(_MOST_PATHS))

    def joined(given: list[bool]) -> list[Node]:
        if next(budget, None) is None:
            raise Untraceable("there are too many branches")
        nodes = _run(code, way := Path(ndim, given, lenient=False))
        conditions, answers = list(way.answers), list(way.answers.values())
        for i in reversed(range(len(given), len(answers))):
            others = joined([*answers[:i], False])
            nodes = [ex.call("where", conditions[i], a, b) for a, b in zip(nodes, others)]
        return nodes

    return joined([])


def formula(function: UserFunction, points: Array, time: float | None) -> list[Node] | None:
    """The trees of the function's components, if it has any that agree with it at the `points`."""
    ndim = points.shape[1]
    if not function.traceable:
        return None

    def code() -> list[Node]:
        x = symbols.marked(np.array([[Symbol.of(Node("x", (k,))) for k in range(ndim)]], object))
        entries = function.entries(with_symbols(function.function, {}), x, Symbol.of(TIME))
        return [Symbol.of(entry).node for entry in entries]

    # Whatever goes wrong leaves a black box, which reports its faults where it is used.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        values = function(points, time, finite=False).reshape(len(points), -1)
        traced = ex.columns(nodes := _branches(code, ndim), points, time)
        slack = _AGREEMENT * np.abs(values[np.isfinite(values)]).max(initial=0.0)
        if np.allclose(traced, values, 0.0, slack, equal_nan=True):
            return nodes
    function.traceable = False
    return None


def traced(
    nodes: Sequence[Node], place: Callable[[Array], Array], ndim: int, time: float | None
) -> list[Node]:
    """The trees with formulas in place of the functions that have any. `place` takes points of the
    unit cube to where the functions are defined.
    """
    formulas: dict[UserFunction, list[Node] | None] = {}

    def substituted(node: Node) -> Node:
        if not ex.uses(node, "user"):
            return node
        if node.op != "user":
            return ex.rebuilt(
                node.op, [substituted(a) if isinstance(a, Node) else a for a in node.args]
            )
        function, component, fixed = node.args
        if function not in formulas:
            shares = np.random.default_rng(0).uniform(0.25, 0.75, (_CHECKED, ndim))
            formulas[function] = formula(function, place(shares), time if fixed is None else fixed)
        if (found := formulas[function]) is None:
            return node
        return found[component] if fixed is None else ex.at_time(found[component], fixed)

    return [substituted(node) for node in nodes]


def times_used(function: Callable[..., Any], call: Callable[[Any, Any], Any]) -> list[Node]:
    """The formulas in t alone that code uses or branches on, also if it has no formula as a whole.

    `call` runs a function with a time. Paths that differ from the first in one answer come first.
    """
    found: dict[Node, None] = {}
    waiting: list[list[bool]] = [[]]
    for given in (waiting[i] for i in range(_MOST_PATHS) if i < len(waiting)):
        way = Path(0, given, lenient=True)
        with contextlib.suppress(Exception):
            _run(lambda: call(with_symbols(function, {}), Symbol.of(TIME)), way)
        answers, known = list(way.answers.values()), len(found)
        found |= dict.fromkeys([*way.answers, *way.spent])
        if len(found) > known:
            waiting += [[*answers[:i], False] for i in range(len(given), len(answers))]
    return list(found)


def times_in(function: UserFunction, points: Array) -> list[Node]:
    """`times_used` by a function that has been called."""

    def call(code: Callable[..., Any], time: Symbol) -> None:
        for entry in function.entries(code, points[:1], time):
            float(entry)

    return times_used(function.function, call)
