"""Find the peaks and the steep places of a formula, however narrow, by branch and bound."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from coordflow.fields import expressions as ex
from coordflow.fields.bounds import curved_parts, enclose, switch
from coordflow.fields.expressions import MINUS_ONE, Node
from coordflow.kernels.linalg import Array

# A box is cut into this many parts along one axis at a time, at most so often along each axis,
# which reaches roundoff.
_PARTS, _CUTS = 8, 17
# So many boxes with the highest bounds are kept, and as many with the highest values.
_KEPT = 96
# A search ends once the logarithm of a value is this near to the highest bound.
_NEAR = 0.05
_MOST_SUMMITS = 8


def _logarithm(node: Node) -> Node:
    """That of the tree's size, in a form that does not underflow."""
    if node.op == "mul":
        return ex.add(*(_logarithm(arg) for arg in node.args if arg.op != "const"))
    if node.op == "pow" and node.args[1].op == "const":
        return ex.mul(node.args[1], _logarithm(node.args[0]))
    if node.op == "call" and node.args[0] == "exp":
        return node.args[1]
    if node.op == "call" and node.args[0] in ("cosh", "sech"):
        return ex.mul(ex.const(1 if node.args[0] == "cosh" else -1), ex.call("abs", node.args[1]))
    return ex.call("log", ex.call("abs", node))


def _is_peaked(node: Node) -> bool:
    """Whether a part of a formula can be negligible nearly everywhere."""
    if node.op == "pow":
        rising = node.args[1].op == "const" and node.args[1].args[0] > 0
        return not rising or _is_peaked(node.args[0])
    return node.op == "call" and node.args[0] in ("exp", "sech", "heaviside", "max", "where")


def objectives(node: Node, smooth: bool = False) -> Iterator[Node]:
    """Trees that are highest where a part of the formula peaks, or is steepest: with `smooth`, only
    a part that has no jump or kink.
    """
    for part in curved_parts(node):
        if smooth and any(switch(inner) for inner in curved_parts(part)):
            continue
        if part.op == "call" and part.args[0] in ("tanh", "erf", "atan"):
            yield ex.mul(MINUS_ONE, ex.call("abs", part.args[1]))
        elif _is_peaked(part):
            yield _logarithm(part)
    for part in (part for part in ex.walk(node) if part.op == "mul" and not smooth):
        factors = [arg for arg in part.args if _is_peaked(arg) and not ex.uses(arg, "user")]
        if len(factors) > 1:
            yield _logarithm(ex.mul(*factors))


def _values(objective: Node, points: Array) -> Array:
    values = ex.evaluate(objective, points, {}) + np.zeros(len(points))
    return np.where(np.isnan(values), -np.inf, values)


def _distinct(objective: Node, points: Array, values: Array) -> Array:
    """The highest point, and others that a valley parts from all higher ones."""
    found: list[Array] = []
    while len(points) and len(found) < _MOST_SUMMITS and values.max() > -np.inf:
        found.append(points[values.argmax()])
        apart = _values(objective, (points + found[-1]) / 2) < values - 1
        points, values = points[apart], values[apart]
    return np.reshape(found, (-1, points.shape[1]))


@np.errstate(all="ignore")
def highest(objective: Node, lower: Array, upper: Array) -> Array:
    """``(m, d)``: the places in a box where a tree is highest.

    If each variable occurs once, the box of the top always has the highest bound, so it is found.
    Otherwise bounds are loose, and the boxes with the highest values are kept too.
    """
    axes, low, high = ex.variables(objective, len(lower)), lower[None], upper[None]
    for k in axes * _CUTS:
        cuts = np.linspace(low[:, k], high[:, k], _PARTS + 1, axis=1)
        low, high = np.repeat(low, _PARTS, axis=0), np.repeat(high, _PARTS, axis=0)
        low[:, k], high[:, k] = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        values = _values(objective, (low + high) / 2)
        tops = np.nan_to_num(enclose(objective, low, high, {})[1], nan=np.inf, neginf=-np.inf)
        kept = np.union1d(np.lexsort((values, tops))[-_KEPT:], np.argsort(values)[-_KEPT:])
        low, high, values = low[kept], high[kept], values[kept]
        if not tops.max() > values.max() + _NEAR:
            break
    return _distinct(objective, (low + high) / 2, values) if axes else low[:0]


@np.errstate(all="ignore")
def widths(objective: Node, point: Array, reach: float) -> Array:
    """Along each axis, the least distance within `reach` at which the tree has fallen by 1."""
    found, distances = np.full(len(point), np.inf), reach * 2 ** -np.arange(0, 50, 0.5)
    for k in ex.variables(objective, len(point)):
        line = np.tile(point, (2 * len(distances) + 1, 1))
        line[1:, k] += np.append(distances, -distances)
        values = _values(objective, line)
        fallen = (values[1:] < values[0] - 1).reshape(2, -1).all(axis=0)
        found[k] = distances[fallen].min(initial=np.inf)
    return found


def summits(node: Node, lower: Array, upper: Array) -> Array:
    """``(m, d)``: the places in a box at which the parts of a formula peak or are steepest."""
    found = (highest(each, lower, upper) for each in dict.fromkeys(objectives(node)))
    return np.vstack([np.zeros((0, len(lower))), *found])
