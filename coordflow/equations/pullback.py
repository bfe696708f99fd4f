"""Write a linear equation in the coordinates y of a map, for the density ``v = u |det J|``.

With K the inverse of the Jacobian J, and ``x'`` the velocity of the map's own points, ::

    u_t = ∇·(D ∇u) - ∇·(b u) + c u
    v_t = ∇·(K D Kᵀ (∇v - v ∇log|det J|)) - ∇·(K (b - x') v) + c v
"""

from __future__ import annotations

import copy
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Direction, Form, Term, gathered, split
from coordflow.equations.recording import NeedsValues, U, evaluated, recording
from coordflow.errors import CoordflowError
from coordflow.fields import derivatives
from coordflow.fields import expressions as ex
from coordflow.fields.coordinates import Coordinates
from coordflow.fields.expressions import Node
from coordflow.fields.grid import physical_grid
from coordflow.fields.walls import Flux
from coordflow.kernels.linalg import Array
from coordflow.kernels.sparsity import cleaned_product
from coordflow.ridge.curved.spine import Spine
from coordflow.ridge.frame import Frame
from coordflow.ridge.lazy import Lazy
from coordflow.ridge.tensor import RidgeTensor, RightHandSide

# A black box is differentiated over this share of the domain.
_DIFFERENCE = 1e-3


def is_second_order(form: Form) -> bool:
    """Whether no linear term has more than two derivatives."""
    return all(len(term.directions) <= 2 for term in form.linear)


def _around(term: Term, step: float) -> Iterator[Term]:
    """A term of two derivatives with one on each side of its coefficient, and what that leaves."""
    first, second = term.directions
    yield Term((first,), term.weight, (second,))
    if len(term.outer) == 2:
        yield Term((first,), derivatives.derivative(term.weight, np.array(second), step))
    elif not term.outer:
        slope = derivatives.derivative(term.weight, -np.array(second), step)
        yield Term((), slope, (first,), Flux.NONE)


def in_flux_form(form: Form, step: float) -> Form:
    """The form with each second derivative as ``∂(w ∂u)``. For `step`, see `split`."""
    parts = (
        (part, factor)
        for term, factor in form.linear.items()
        for part in (_around(term, step) if len(term.directions) == 2 else [term])
    )
    return form._replace(linear=gathered(parts))


def _in_frame(node: Node, frame: Frame) -> Node:
    """A tree in u as one in the density and the frame's coordinates."""
    if not ex.uses(node, "u"):
        return frame.composed(node)
    if node.op == "u":
        return ex.mul(ex.const(1 / frame.volume), U)
    args: list[Any] = [_in_frame(arg, frame) if isinstance(arg, Node) else arg for arg in node.args]
    if node.op == "along":
        args[1] = tuple((frame.inverse.gamma @ args[1]).tolist())
    return ex.rebuilt(node.op, args)


def in_frame(form: Form, frame: Frame) -> Form:
    """The form in a linear frame's coordinates. It must keep the axes of any face terms."""
    terms = []
    for term, factor in form.linear.items():
        rows = cleaned_product(
            np.reshape(term.directions, (-1, len(frame.shift))), frame.inverse.gamma.T
        )
        # With a largest entry of 1, a direction along an axis is the same term in any such frame.
        sizes = rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)]
        directions, cut = tuple(map(tuple, (rows / sizes[:, None]).tolist())), len(term.outer)
        own = Term(directions[:cut], frame.composed(term.weight), directions[cut:], term.flux)
        terms.append((own, factor * float(sizes.prod())))
    sources: dict[Node, float] = defaultdict(float)
    for node, factor in form.sources.items():
        sources[frame.composed(node)] += factor * frame.volume
    rest = ex.mul(ex.const(frame.volume), _in_frame(form.nonlinear, frame))
    faces = tuple(term._replace(weight=frame.composed(term.weight)) for term in form.faces)
    return Form(gathered(terms), dict(sources), rest, form.leaky, faces)


def _in_coordinates(form: Form, chart: Coordinates) -> Iterator[Node]:
    """The linear terms of a form in flux form, as trees in the density and the named axes."""
    unit, sums = [tuple(row) for row in np.eye(len(chart.own)).tolist()], defaultdict(list)

    def along(direction: Direction) -> list[tuple[Direction, Node]]:
        rows = (ex.add(*map(ex.mul, map(ex.const, direction), row)) for row in chart.inverse)
        return [pair for pair in zip(unit, rows, strict=True) if pair[1] != ex.ZERO]

    for (outer, weight, inner, flux), factor in form.linear.items():
        firsts = [((a,), k) for a, k in along(outer[0])] if outer else [((), ex.ONE)]
        seconds: list[tuple[tuple[Direction, ...], Node, Flux]]
        seconds = [((b,), k, flux) for b, k in along(inner[0])] if inner else [((), ex.ONE, flux)]
        if inner:
            growth = ex.add(*(ex.mul(k, chart.growth[unit.index(b)]) for b, k in along(inner[0])))
            seconds.append(((), ex.mul(ex.MINUS_ONE, growth), Flux.DIFFUSIVE))
        for (a, first), (b, second, own) in itertools.product(firsts, seconds):
            sums[Term(a, weight, b, own)].append(ex.mul(ex.const(factor), first, second))
    for (outer, weight, inner, flux), parts in sums.items():
        node = Node("along", (U, inner[0], flux)) if inner else U
        weight = chart.composed(weight)
        factors = weight.args if weight.op == "mul" else [weight]
        # The map may cancel a coefficient, as a logarithm does a noise in proportion to its axis.
        opaque = [
            f for f in factors if any(ex.uses(f, op) for op in ("t", "user")) or ex.is_rough(f)
        ]
        plain = ex.mul(chart.tidied(ex.add(*parts)), *(f for f in factors if f not in opaque))
        if (node := ex.mul(chart.tidied(plain), *opaque, node)) != ex.ZERO:
            yield Node("along", (node, outer[0], flux)) if outer else node


def _nonlinear(node: Node, chart: Coordinates, conserved: bool) -> Node:
    """A tree in u as one in the density and the named axes. If `conserved`, it is multiplied by the
    volume, and its divergences stay such.
    """
    (op, args), volume = node, chart.volume if conserved else ex.ONE
    if not ex.uses(node, "u"):
        return ex.mul(volume, chart.composed(node))
    if op == "u":
        return U if conserved else ex.mul(U, ex.power(chart.volume, ex.MINUS_ONE))
    if op == "add" or (op == "mul" and len(args) == 2 and args[0].op == "const"):
        each = (
            a if op == "mul" and a.op == "const" else _nonlinear(a, chart, conserved) for a in args
        )
        return ex.rebuilt(op, list(each))
    if op == "along":
        inside, parts = _nonlinear(args[0], chart, conserved), []
        for unit, row in zip(np.eye(len(chart.own)).tolist(), chart.inverse, strict=True):
            if (k := ex.add(*map(ex.mul, map(ex.const, args[1]), row))) != ex.ZERO:
                slope = Node(
                    "along", (ex.mul(k, inside) if conserved else inside, tuple(unit), args[2])
                )
                parts.append(slope if conserved else ex.mul(k, slope))
        return ex.add(*parts)
    own = [_nonlinear(a, chart, False) if isinstance(a, Node) else a for a in args]
    return ex.mul(volume, ex.rebuilt(op, own))


@lru_cache(maxsize=16)
def _pulled_back(tree: Node, chart: Coordinates) -> Node:
    step = _DIFFERENCE * np.ptp(chart.reach, axis=1).min()
    if not is_second_order(form := split(tree, step)):
        raise ValueError(
            "on a grid with coordinates, an equation may have at most two derivatives in a term"
        )
    sources = (ex.mul(ex.const(factor), node) for node, factor in form.sources.items())
    rest = _nonlinear(ex.add(*sources, form.nonlinear), chart, conserved=True)
    return ex.add(*_in_coordinates(in_flux_form(form, step), chart), rest)


def in_coordinates(rhs: RightHandSide, chart: Coordinates, v: RidgeTensor, t: Any) -> RidgeTensor:
    """The slope of the density `v` in named coordinates, for a physical right-hand side."""
    space, grid = v.lazy.space, physical_grid(chart)
    try:
        found = recording(rhs, grid, Frame.identity(grid.ndim), t)
    except NeedsValues:
        raise CoordflowError(
            "on a grid with coordinates, rhs cannot use the values of u, as for a mean or an "
            "integral"
        ) from None
    space.calls_code |= found.traced
    tree = _pulled_back(found.tree, chart)
    return v.like(Lazy(space, tree) if space.symbolic else evaluated(ex.at_time(tree, t), v.lazy))


class Transport:
    """The D, b and c of a homogeneous form of at most second order. For `step`, see `split`."""

    def __init__(self, form: Form, step: float) -> None:
        terms = []
        for term, factor in in_flux_form(form, step).linear.items():
            if term.inner and not term.outer:
                slope = derivatives.derivative(term.weight, np.array(term.inner[0]), step)
                terms += [(Term(term.inner, term.weight), factor), (Term((), slope), -factor)]
            else:
                terms.append((term, factor))
        self.form, self._time = Form(gathered(terms), {}, ex.ZERO), math.nan

    def at(self, time: float) -> Transport:
        """The same, with this value for any ``t`` in its formulas."""
        (other := copy.copy(self))._time = time
        return other

    def __call__(self, points: Array) -> tuple[Array, Array, Array]:
        """At ``(m, d)`` points. A diffusion that is the same at all has 1 in place of m."""
        (at := Coefficients(self.form, points)).fix_times(np.float64(self._time))
        return at.diffusion(symmetric=False), at.velocity(), at.of_order(0)[0].sum(axis=1)

    def pulled_back(self, spine: Spine, rates: Spine, points: Array) -> Array:
        """``(m, d + 1, d + 1)``: the matrix M of ``v_t = (∇, 1)·M (∇v, v)`` at these y, while the
        spine changes at those `rates`.
        """
        (diffusion, drift, rate), inverse = self(spine(points)), spine.inverse_jacobian(points)
        d = points.shape[1]
        result = np.zeros((len(points), d + 1, d + 1))
        result[:, :d, :d] = inverse @ diffusion @ inverse.transpose(0, 2, 1)
        result[:, :d, d] = np.einsum("mad,md->ma", inverse, spine.velocity(rates, points) - drift)
        result[:, :d, d] -= np.einsum(
            "mab,mb->ma", result[:, :d, :d], spine.swelling(points, inverse)
        )
        result[:, d, d] = rate
        return result
