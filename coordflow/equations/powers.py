"""Products of expressions in which powers of one base combine, so that roots cancel."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable

from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node

#: A number, times each base to its exponent.
_Monomial = tuple[float, dict[Node, float]]

# A product of sums grows exponentially when multiplied out. Past this many terms it stays as it is.
_MOST_TERMS = 256
# Exponents such as 1/3 and 2/3 add up to a whole number only to within their rounding.
_ROUNDING = 1e-14


def _times(monomials: Iterable[_Monomial]) -> _Monomial:
    factor, powers = 1.0, defaultdict[Node, float](float)
    for number, own in monomials:
        factor *= number
        for base, exponent in own.items():
            powers[base] += exponent
    return factor, powers


def _raised(node: Node, exponent: float) -> _Monomial:
    """``node ** exponent``, taken apart only in ways that hold whatever the signs of its parts."""
    op, args = node
    if abs(exponent - round(exponent)) > _ROUNDING:
        if op == "mul" and args[0].op == "const" and (size := abs(args[0].args[0])) != 1:
            sign = ex.const(math.copysign(1, args[0].args[0]))
            return size**exponent, {ex.mul(sign, *args[1:]): exponent}
        return 1.0, {node: exponent}
    whole = round(exponent)
    if op == "const":
        return args[0] ** whole, {}
    if op == "mul":
        return _times(_raised(arg, whole) for arg in args)
    if op == "pow" and args[1].op == "const":
        return _raised(args[0], args[1].args[0] * whole)
    if op == "call" and args[0] == "sqrt":
        return _raised(args[1], whole / 2)
    if op == "call" and args[0] == "abs" and whole % 2 == 0:
        return _raised(args[1], whole)
    return 1.0, {node: whole} if whole else {}


def _monomials(node: Node) -> list[_Monomial]:
    """The summands. A sum is opened only if it holds a root or a quotient, which might cancel."""
    if node.op == "add":
        terms = [term for arg in node.args for term in _monomials(arg)]
        if any(p < 0 or p % 1 for _, powers in terms for p in powers.values()):
            return terms
    elif node.op == "mul":
        factors = [_monomials(arg) for arg in node.args]
        if math.prod(map(len, factors)) <= _MOST_TERMS:
            return [_times(choice) for choice in itertools.product(*factors)]
    return [_raised(node, 1)]


def sum_of_products(pairs: Iterable[tuple[Node, Node]], scale: float) -> Node:
    """``scale * Σ a b``. It has the same values where all a and b have any, and may have more."""
    like: dict[frozenset[tuple[Node, float]], _Monomial] = {}
    for pair in pairs:
        for number, powers in _monomials(ex.mul(*pair)):
            factor, merged = _times(itertools.starmap(_raised, powers.items()))
            kept = {base: exponent for base, exponent in merged.items() if exponent}
            earlier, kept = like.get(frozenset(kept.items()), (0.0, kept))
            like[frozenset(kept.items())] = earlier + scale * number * factor, kept
    return ex.add(
        *(
            ex.mul(ex.const(number), *(ex.power(base, ex.const(p)) for base, p in powers.items()))
            for number, powers in like.values()
        )
    )
