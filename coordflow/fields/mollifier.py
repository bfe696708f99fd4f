"""Smooth the jumps and kinks of a formula, and keep its moments.

This serves where no element can end at a jump: it lies askew to the axes, or a flow moves it.

A step H(g) becomes the integral of a kernel up to g/ε. The kernel is a Gaussian times a polynomial,
with no moments of the orders 1 to 7, so integrals against smooth functions change by O(ε⁸) only.
Diffusion for a short time then makes the result that of the sharp formula.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from coordflow.fields import bounds, breaks
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid

#: A step with the width σ has nothing above the wavenumber that is this over σ, to 1e-8.
BAND = 7.2
# The surface of a jump is found from so many points, in so many steps of Newton's method.
_POINTS, _NEWTON = 256, 12
# The maximum over the modes of what the kernel takes from one, times what diffusion leaves of it.
_WORST = 0.2


def is_askew(node: Node, ndim: int) -> bool:
    """Whether the formula has a jump or a kink that lies across several axes."""
    return None in breaks.switches(node, ndim)


def error_after(width: float, spread: float, order: int) -> float:
    """The largest change of a mode, once diffusion has added the variance `spread`."""
    return _WORST * (width**2 / spread) ** (order / 2) if width**2 < spread else 1.0


def width_for(error: float, spread: float, order: int) -> float:
    """The inverse of `error_after`."""
    return float(math.sqrt(spread) * (error / _WORST) ** (1 / order))


@np.errstate(all="ignore")
def _slope(g: Node, grid: Grid) -> float:
    """A typical slope of g where it is zero, in units of the axes' lengths. 0 if it is nowhere
    inside the box.
    """
    (lower, upper), d = np.transpose(grid.bounds), grid.ndim
    places, nudge = np.random.default_rng(0).random((_POINTS, d)), 1e-7
    for _ in range(_NEWTON):
        around = lower + (upper - lower) * (places[:, None] + nudge * np.eye(d + 1, d))
        values = ex.columns([g], around.reshape(-1, d), None).reshape(_POINTS, d + 1)
        slopes = (values[:, :-1] - values[:, -1:]) / nudge
        sizes = np.linalg.norm(slopes, axis=1)
        places = (places - np.nan_to_num(slopes * (values[:, -1] / sizes**2)[:, None])).clip(0, 1)
    inside = (np.abs(places - 0.5) < 0.5 - nudge).all(axis=1)
    found = sizes[inside & (np.abs(values[:, -1]) < 1e-4 * sizes)]
    return float(np.quantile(found, 0.2)) if len(found) else 0.0


def _step(g: Node, width: float, grid: Grid) -> Node:
    if not (slope := _slope(g, grid)):
        middle = np.mean(grid.bounds, axis=1)[None]
        return ex.const(float(ex.columns([g], middle, None)[0, 0] > 0))
    return smooth_step(g, width * slope)


def smooth_step(g: Node, width: float) -> Node:
    """The step at g = 0, spread over this width of g."""
    z = ex.mul(ex.const(1 / width), g)
    factors = {1: 57, 3: -16, 5: 1}
    odd = ex.add(*(ex.mul(ex.const(c), ex.power(z, ex.const(n))) for n, c in factors.items()))
    bell = ex.call("exp", ex.mul(ex.const(-0.5), z, z))
    rise = ex.mul(ex.const(0.5), ex.call("erf", ex.mul(ex.const(0.5**0.5), z)))
    return ex.add(ex.const(0.5), rise, ex.mul(ex.const(1 / (48 * math.tau**0.5)), odd, bell))


def _margin(part: Node) -> Node | None:
    """The g by whose sign this part switches."""
    step = bounds.switch(part)
    return None if step is None or step.args[0] == "floor" else step.args[1]


def margins(node: Node) -> list[Node]:
    """Each g of the formula that has no switch of its own."""
    found = dict.fromkeys(filter(None, map(_margin, bounds.curved_parts(node))))
    return [g for g in found if not margins(g)]


def _branch(node: Node, g: Node, positive: bool) -> Node:
    """The formula on one side of g = 0, continued to the other."""
    if g not in margins(node):
        return node
    if _margin(node) != g:
        args = [_branch(arg, g, positive) if isinstance(arg, Node) else arg for arg in node.args]
        return ex.rebuilt(node.op, args)
    name, sign = node.args[0], ex.const(1 if positive else -1)
    if name in ("min", "max"):
        return node.args[1 if positive == (name == "max") else 2]
    return {"heaviside": ex.const(positive), "sign": sign, "abs": ex.mul(sign, g)}[name]


def blended(node: Node, step: Callable[[Node], Node]) -> Node:
    """The formula with the smooth `step` of each g by whose sign it switches.

    Its two branches are blended, and not the step itself, which a function may act on.
    """
    if not (found := margins(node)):
        return node
    if node.op == "add" or (
        node.op == "mul" and sum(len(margins(arg)) for arg in node.args) == len(found)
    ):
        return ex.rebuilt(node.op, [blended(arg, step) for arg in node.args])
    above, below = (blended(_branch(node, found[0], s), step) for s in (True, False))
    return ex.add(below, ex.mul(step(found[0]), ex.minus(above, below)))


def mollified(node: Node, width: float, grid: Grid) -> Node:
    """The formula with its steps spread over this share of the box."""
    return blended(node, lambda g: _step(g, width, grid))
