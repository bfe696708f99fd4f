"""Numbers and arrays that hold formulas, so that NumPy code which is given them returns its own."""

from __future__ import annotations

import math
import numbers
from collections import defaultdict
from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property, partial
from typing import Any

import numpy as np

from coordflow.fields import expressions as ex
from coordflow.fields import vocabulary
from coordflow.fields.expressions import MINUS_ONE, ONE, Node

# Every use of a tree walks it, so one with more nodes than this is slower than the function.
_LARGEST = 5000
# A sum of more coordinates than this is cheaper as one product with a row.
_FEW_AXES = 4


class Untraceable(TypeError):
    """The code does something that no formula expresses."""


class Path:
    """One run of traced code. It answers each ``if`` as `given`, and after those with True.

    If it is `lenient`, a symbol may also turn into a meaningless number, and the run goes on.
    """

    def __init__(self, ndim: int, given: list[bool], lenient: bool) -> None:
        self.ndim, self._given, self.lenient = ndim, given, lenient
        self.answers: dict[Node, bool] = {}
        #: The formulas that were turned into numbers.
        self.spent: list[Node] = []

    def decide(self, condition: Node) -> bool:
        count = len(self.answers)
        if count > math.isqrt(_LARGEST):
            raise Untraceable("a loop depends on the arguments")
        return self.answers.setdefault(condition, count >= len(self._given) or self._given[count])


path: ContextVar[Path] = ContextVar("coordflow_path")


class Symbol:
    """A sum of multiples of trees, with about `size` nodes. A comparison's is `logical`."""

    __hash__ = None  # type: ignore[assignment]
    shape, ndim = (), 0

    def __init__(self, terms: dict[Node, float], size: int, logical: bool = False) -> None:
        if size > _LARGEST:
            raise Untraceable("the formula is too long")
        self.terms, self.size, self.logical = terms, size, logical

    @classmethod
    def of(cls, value: Any, size: int = 1, logical: bool = False) -> Symbol:
        """A symbol from one, from a tree or from a number."""
        if isinstance(value, Symbol):
            return value
        node = value if isinstance(value, Node) else ex.const(float(value))
        return cls({ONE: node.args[0]} if node.op == "const" else {node: 1.0}, size, logical)

    @cached_property
    def node(self) -> Node:
        terms = {node: factor for node, factor in self.terms.items() if factor}
        if len(axes := [node for node in terms if node.op == "x"]) > _FEW_AXES:
            row = np.zeros(path.get().ndim)
            row[[node.args[0] for node in axes]] = [terms.pop(node) for node in axes]
            terms[ex.linear(row)] = 1.0
        return ex.add(*(ex.mul(ex.const(factor), node) for node, factor in terms.items()))

    def __bool__(self) -> bool:
        return bool(self.node.args[0]) if self.node.op == "const" else path.get().decide(self.node)

    def __float__(self) -> float:
        if self.node.op == "const":
            return self.node.args[0]
        if not path.get().lenient:
            raise Untraceable("a formula is no number")
        path.get().spent.append(self.node)
        return 1.0

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        array = np.empty((), object)
        array[()] = self
        return np.array(float(self)) if path.get().lenient or dtype not in (None, object) else array

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _function(function, args, options)


numbers.Real.register(Symbol)


def _sum(first: Symbol, second: Symbol) -> Symbol:
    if first.logical and second.logical and not ex.uses(first.node, "t"):
        raise Untraceable("NumPy adds truth values as `or`, and Python as numbers")
    terms = defaultdict(float, first.terms)
    for node, factor in second.terms.items():
        terms[node] += factor
    coordinates = all(node.op == "x" for node in second.terms)
    return Symbol(terms, first.size + (0 if coordinates else second.size))


def _product(first: Symbol, second: Symbol) -> Symbol:
    for number, other in ((first, second), (second, first)):
        if number.terms.keys() == {ONE}:
            scaled = {node: factor * number.terms[ONE] for node, factor in other.terms.items()}
            return Symbol(scaled, other.size) if number.terms[ONE] else number
    return _built(ex.mul, first, second, logical=first.logical and second.logical)


def _built(build: Callable[..., Node], *operands: Symbol, logical: bool = False) -> Symbol:
    size = 1 + sum(operand.size for operand in operands)
    return Symbol.of(build(*(operand.node for operand in operands)), size, logical)


def _truth(node: Node) -> Node:
    return ex.call("where", node, ONE, ex.ZERO)


def _logical(build: Callable[..., Node]) -> Callable[..., Symbol]:
    def operation(*operands: Symbol) -> Symbol:
        truths = (s if s.logical else _built(_truth, s) for s in operands)
        return _built(build, *truths, logical=True)

    return operation


def _quotient(first: Symbol, second: Symbol) -> Symbol:
    return _product(first, _built(lambda node: ex.power(node, MINUS_ONE), second))


_TWO, _HALF = ex.const(2), ex.const(0.5)
_TREES: dict[str, Callable[..., Node]] = {
    **{name: function.build for name, function in vocabulary.FUNCTIONS.items()},
    **{alias: vocabulary.FUNCTIONS[name].build for alias, name in vocabulary.ALIASES.items()},
    "absolute": partial(ex.call, "abs"),
    "remainder": vocabulary.remainder,
    "float_power": ex.power,
    "square": lambda a: ex.power(a, _TWO),
    "reciprocal": lambda a: ex.power(a, MINUS_ONE),
    "hypot": lambda a, b: ex.call("sqrt", ex.add(ex.power(a, _TWO), ex.power(b, _TWO))),
    "rint": lambda a: ex.call("floor", ex.add(a, _HALF)),
    "expit": lambda a: ex.add(_HALF, ex.mul(_HALF, ex.call("tanh", ex.mul(_HALF, a)))),
}
_COMPARISONS = {
    "less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "==",
    "not_equal": "!=",
}  # fmt: skip
#: What NumPy's functions, and those of ``math``, do to symbols, by their names.
OPERATIONS: dict[str, Callable[..., Symbol]] = {
    **{name: partial(_built, build) for name, build in _TREES.items()},
    **{
        name: partial(_built, partial(vocabulary.comparison, sign), logical=True)
        for name, sign in _COMPARISONS.items()
    },
    "add": _sum,
    "multiply": _product,
    "divide": _quotient,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "negative": lambda a: _product(a, Symbol.of(-1)),
    "subtract": lambda a, b: _sum(a, _product(b, Symbol.of(-1))),
    "floor_divide": lambda a, b: OPERATIONS["floor"](_quotient(a, b)),
    **dict.fromkeys(("logical_and", "bitwise_and"), _logical(ex.mul)),
    **dict.fromkeys(("logical_or", "bitwise_or"), _logical(partial(ex.call, "max"))),
    **dict.fromkeys(("logical_not", "invert"), _logical(vocabulary.negation)),
}


def apply(name: str, *operands: Any) -> Symbol:
    """One of the `OPERATIONS`, on symbols and numbers."""
    return OPERATIONS[name](*map(Symbol.of, operands))


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        if not all(isinstance(operand, numbers.Real | np.bool_) for operand in operands):
            return NotImplemented
        return apply(name, *operands[:: -1 if reflected else 1])

    return method


_OPERATORS = {
    "add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power",
    "mod": "remainder", "floordiv": "floor_divide", "and": "bitwise_and", "or": "bitwise_or",
    "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal",
    "ne": "not_equal", "neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert",
    "floor": "floor", "ceil": "ceil",
}  # fmt: skip
for _method, _name in _OPERATORS.items():
    setattr(Symbol, f"__{_method}__", _operator(_name))
    setattr(Symbol, f"__r{_method}__", _operator(_name, reflected=True))
# On a plain array of objects, NumPy looks for each function among the entries' methods.
for _name in _TREES.keys() - {"min", "max"}:
    setattr(Symbol, _name, _operator(_name))


class Symbols(np.ndarray):
    """An array of symbols and numbers."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _function(function, args, options)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        if np.dtype(dtype) != float and not all(Symbol.of(s).logical for s in self.flat):
            raise Untraceable("a conversion rounds")
        return self * 1.0

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(_decided(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(_decided(key), plain(value))


def _decided(key: Any) -> Any:
    """An index, with each mask of symbols settled for this path."""
    if isinstance(key, tuple):
        return tuple(map(_decided, key))
    return np.reshape([*map(bool, key.flat)], key.shape) if isinstance(key, Symbols) else key


def plain(value: Any) -> Any:
    """Nested lists of arrays that NumPy treats as any others."""
    if isinstance(value, list | tuple):
        return type(value)(map(plain, value))
    if isinstance(value, Symbol):
        array = np.empty((), object)
        array[()] = value
        return array
    return value.view(np.ndarray) if isinstance(value, Symbols) else value


def marked(value: Any) -> Any:
    """The reverse of `plain`."""
    if isinstance(value, list | tuple):
        return type(value)(map(marked, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Symbols) if value.ndim else value[()]
    return value


def _ufunc(ufunc: np.ufunc, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    inputs, (out, *_) = plain(inputs), options.pop("out", None) or (None,)
    if ufunc is np.matmul:
        result = np.matmul(*inputs)
    elif ufunc.__name__ in OPERATIONS and options.pop("where", True) is True:
        options.pop("dtype", None)
        each = np.frompyfunc(partial(apply, ufunc.__name__), ufunc.nin, 1, identity=None)
        result = getattr(each, method)(*inputs, **options)
    else:
        return NotImplemented
    if out is None:
        return marked(result)
    out[...] = result
    return out


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord not in (None, 2) or (ord and axis is None and np.ndim(x) > 1):
        raise Untraceable("only the Euclidean norm has a formula")
    return np.sqrt(np.sum(marked(x) ** 2, axis, keepdims=keepdims))


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: np.frompyfunc(partial(apply, "where"), 3, 1),
    np.clip: lambda x, low, high: np.minimum(np.maximum(marked(x), low), high),
    np.round: lambda x: np.rint(marked(x)),
    np.linalg.norm: _norm,
    np.any: lambda x, axis=None: np.logical_or.reduce(marked(x), axis),
    np.all: lambda x, axis=None: np.logical_and.reduce(marked(x), axis),
    np.max: lambda x, axis=None, **options: np.maximum.reduce(marked(x), axis, **options),
    np.min: lambda x, axis=None, **options: np.minimum.reduce(marked(x), axis, **options),
}


def _function(function: Any, args: Any, options: dict[str, Any]) -> Any:
    options = {name: plain(value) for name, value in options.items()}
    return marked(_FUNCTIONS.get(function, function)(*plain(args), **options))
