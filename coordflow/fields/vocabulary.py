"""The functions and comparisons that text may use, and the trees that they stand for."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

from coordflow.fields import expressions as ex
from coordflow.fields.expressions import MINUS_ONE, ONE, ZERO, Node

_HALF = ex.const(0.5)


class Function(NamedTuple):
    """What builds a call's tree, and how many arguments it takes."""

    build: Callable[..., Node]
    fewest: int = 1
    most: float = 1

    @property
    def arguments(self) -> str:
        if self.most == math.inf:
            return f"{self.fewest} or more arguments"
        if self.most > self.fewest:
            return f"{self.fewest} or {self.most} arguments"
        return "1 argument" if self.most == 1 else f"{self.most} arguments"


def _heaviside(argument: Node, at_zero: Node = _HALF) -> Node:
    if at_zero.op != "const" or not 0 <= at_zero.args[0] <= 1:
        raise ValueError("heaviside's second argument is its value at zero, a number from 0 to 1")
    return ex.call("heaviside", argument, at_zero)


def _extreme(name: str, *arguments: Node) -> Node:
    return reduce(partial(ex.call, name), arguments)


def _logarithm(base: float, argument: Node) -> Node:
    if argument.op == "const" and argument.args[0] > 0:
        # Whole powers of the base give whole numbers, which floor and exponents rely on.
        return ex.const({10: math.log10, 2: math.log2}[int(base)](argument.args[0]))
    return ex.mul(ex.const(1 / math.log(base)), ex.call("log", argument))


def _ceiling(argument: Node) -> Node:
    return ex.mul(MINUS_ONE, ex.call("floor", ex.mul(MINUS_ONE, argument)))


def remainder(number: Node, period: Node) -> Node:
    """``number % period``, with the sign of the period."""
    turns = ex.call("floor", ex.mul(number, ex.power(period, MINUS_ONE)))
    return ex.minus(number, ex.mul(period, turns))


def negation(condition: Node) -> Node:
    """1 where a condition is 0, and 0 where it is 1."""
    return ex.minus(ONE, condition)


def comparison(sign: str, left: Node, right: Node) -> Node:
    """1 where the comparison holds, and 0 elsewhere."""
    if sign in ("==", "!="):
        differs = ex.call("abs", ex.call("sign", ex.minus(left, right)))
        return differs if sign == "!=" else negation(differs)
    margin = ex.minus(left, right) if sign[0] == ">" else ex.minus(right, left)
    return _heaviside(margin, ONE if sign.endswith("=") else ZERO)


FUNCTIONS: dict[str, Function] = {
    **{name: Function(partial(ex.call, name)) for name in ex.FUNCTIONS},
    "log10": Function(partial(_logarithm, 10)),
    "log2": Function(partial(_logarithm, 2)),
    "ceil": Function(_ceiling),
    "heaviside": Function(_heaviside, 1, 2),
    "min": Function(partial(_extreme, "min"), 2, math.inf),
    "max": Function(partial(_extreme, "max"), 2, math.inf),
    "clip": Function(lambda z, low, high: _extreme("min", _extreme("max", z, low), high), 3, 3),
    "where": Function(partial(ex.call, "where"), 3, 3),
    "atan2": Function(partial(ex.call, "atan2"), 2, 2),
    "pow": Function(ex.power, 2, 2),
    "mod": Function(remainder, 2, 2),
}
#: Other spellings, most of them NumPy's.
ALIASES = {
    "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2", "ln": "log",
    "minimum": "min", "maximum": "max", "power": "pow", "fabs": "abs", "Heaviside": "heaviside",
}  # fmt: skip
#: What may stand before a function or a constant, with a dot.
MODULES = ("np", "numpy", "math")
