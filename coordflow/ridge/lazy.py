"""Arithmetic on ridge tensors, recorded so that a whole right-hand side is rounded once.

A `Lazy` is a coefficient plus terms, all in one `Space`. Lowering it gathers every term of at most
second order with an affine coefficient into one operator of rank O(d).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from coordflow.fields import checks, derivatives, tracing
from coordflow.fields import expressions as ex
from coordflow.fields.axes import resample_core
from coordflow.fields.differential import Differential, directional, on_axis
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid, combine, within
from coordflow.fields.pointwise import ARITHMETIC_TOL
from coordflow.fields.polynomial import BOTH, PolynomialAxis, Sides
from coordflow.fields.tabulate import Tabulator
from coordflow.fields.walls import NEUMANN, Flux, stopped
from coordflow.kernels.cores import Cores
from coordflow.kernels.cross import Pivots
from coordflow.kernels.linalg import Array
from coordflow.kernels.terms import Applied, OperatorCore, Sum, Term, Train, diagonal
from coordflow.ridge.frame import Frame


class Space:
    """A grid in a frame, with the accuracy and the time at which expressions are evaluated there.

    A solver passes `warm`, which carries the pivots of coefficients from stage to stage.
    """

    #: Whether the solution is the symbol ``u`` in a coefficient, and has no values.
    symbolic = False
    #: Whether a coefficient was a Python function, which may change with what it reads.
    calls_code = False

    def __init__(
        self,
        grid: Grid,
        frame: Frame,
        tol: float = ARITHMETIC_TOL,
        warm: dict[Any, Pivots] | None = None,
    ) -> None:
        self.grid, self.frame, self.tol = grid, frame, tol
        self.stepping = warm is not None
        self.time: float | None = None
        #: The axes whose walls bind a right-hand side, and the projections on the functions that
        #: vanish at those which absorb. Outside a solver there are none.
        axes = enumerate(grid.axes) if self.stepping else ()
        self.walls = {k: axis for k, axis in axes if isinstance(axis, PolynomialAxis)}
        self.projections: dict[int, Array] = {}
        # Whether a term that does not come from the solution entered a right-hand side.
        self.forced = False
        accuracy = max(tol, 1e-13) if self.stepping else 1e-11
        self.table = Tabulator(
            grid, accuracy, frame.gamma, frame.shift, warm=warm, whole=self.stepping
        )

    def bound(self, node: Node, time: float | None) -> Node:
        """A coefficient of t at `time`, or else at the space's own."""
        if time is None and self.time is None:
            raise ValueError("this coefficient depends on time: give t")
        return ex.at_time(node, checks.real_number(self.time if time is None else time, "t"))

    def traced(self, nodes: Sequence[Node], time: float | None) -> list[Node]:
        """The trees with the formulas of their Python functions."""

        def place(shares: Array) -> Array:
            return self.table.physical(within(self.grid, shares))

        self.calls_code |= any(ex.uses(node, "user") for node in nodes)
        return tracing.traced(nodes, place, self.grid.ndim, self.time if time is None else time)

    def values(self, form: Lazy) -> Cores:
        """A form of this space, rounded to its accuracy."""
        terms = form.lower().terms(self)
        if len(terms) == 1 and isinstance(terms[0][1], Train):
            first, *rest = terms[0][1].cores
            return [first * terms[0][0], *rest]
        return combine(self.grid, terms, self.tol, tight=not self.stepping).cores

    def held(self, terms: Sum) -> list[tuple[float, Term]]:
        """The terms, projected so that they vanish at the absorbing walls."""
        if not self.projections:
            return list(terms)
        one, d = np.ones((1, 1, 1, 1)), self.grid.ndim
        cores = [OperatorCore(one, (self.projections.get(k),)) for k in range(d)]
        return [(factor, Applied(cores, term)) for factor, term in terms]

    def second(self, k: int) -> Array:
        """A second derivative's outer half, which meets the conditions of the walls of axis k."""
        matrix = self.walls[k].weak_derivative()
        return self.projections[k] @ matrix if k in self.projections else matrix

    def matches(self, other: Space) -> bool:
        return self is other or (self.grid == other.grid and self.frame == other.frame)

    def affine(self, node: Node) -> Array | None:
        """``(a, b)`` if the node is ``a @ y + b``. A periodic coordinate wraps, so it is not."""
        row = ex.affine(node, self.grid.ndim)
        if row is None or (node.op != "const" and row[:-1] @ row[:-1] and self._wraps(row)):
            return None
        result = row[:-1] @ self.frame.matrix
        result[-1] += row[-1]
        return result

    def _wraps(self, row: Array) -> bool:
        return any(
            axis.periodic and entry for axis, entry in zip(self.grid.axes, row, strict=False)
        )


class Piece(NamedTuple):
    """``scale * D_outer(weight * partner * D_inner(operand))``, with directions given in y."""

    scale: float
    operand: Train
    inner: tuple[Array, ...] = ()
    weight: Node = ex.ONE
    partner: Train | None = None
    outer: tuple[Array, ...] = ()
    #: How the outermost derivative was written.
    written: Flux = Flux.DIVERGENCE

    def order(self, k: int) -> int:
        """The number of its derivatives that act along axis k."""
        return sum(bool(direction[k]) for direction in self.inner + self.outer)

    def term(self, space: Space) -> Term:
        """The piece without its scale. A Laplacian under further derivatives meets the walls."""
        taken = dict.fromkeys(space.walls, 0)

        def derived(term: Term, directions: tuple[Array, ...]) -> Term:
            for direction in directions:
                taken.update({k: count + bool(direction[k]) for k, count in taken.items()})
                seconds = [k for k, n in taken.items() if n and n % 2 == 0 and n < self.order(k)]
                own = {k: space.second(k) for k in seconds}
                term = Applied(directional(space.grid, direction, own), term)
            return term

        term = derived(self.operand, self.inner)
        if self.weight != ex.ONE:
            term = Applied(diagonal(space.table(self.weight)), term)
        if self.partner is not None:
            term = Applied(diagonal(self.partner.cores), term)
        return derived(term, self.outer)

    def flux(self, k: int) -> Piece:
        """What the outermost derivative along axis k acts on."""
        scale = self.scale * (self.inner + self.outer)[-1][k]
        if self.outer:
            return self._replace(scale=scale, outer=self.outer[:-1])
        return self._replace(scale=scale, inner=self.inner[:-1])


class Lowered(NamedTuple):
    """A form as terms for the kernels: a `Differential` for each operand, and the other pieces."""

    differentials: dict[Train, Differential]
    pieces: list[Piece]
    source: Node
    #: The fluxes that some walls of an axis stop.
    fluxes: tuple[tuple[int, Sides, Piece], ...] = ()

    def other_terms(self, space: Space) -> list[tuple[float, Term]]:
        terms = [(piece.scale, piece.term(space)) for piece in self.pieces]
        for k, sides, flux in self.fluxes:
            stopping = on_axis(space.grid.ndim, k, space.walls[k].stopping(sides))
            terms.append((flux.scale, Applied(stopping, flux.term(space))))
        if self.source != ex.ZERO:
            terms.append((1.0, Train(space.table(self.source))))
        return terms

    def terms(self, space: Space) -> list[tuple[float, Term]]:
        terms = self.other_terms(space)
        for operand, operator in self.differentials.items():
            if operator.drift.any() or operator.diffusion.any() or operator.potential[:-1].any():
                terms.append((1.0, Applied(operator.cores(space.grid), operand)))
            else:
                terms.append((operator.potential[-1], operand))
        return terms or [(1.0, Train(space.table(ex.ZERO)))]


class Lazy(NamedTuple):
    """A coefficient plus pieces."""

    space: Space
    coefficient: Node = ex.ZERO
    pieces: tuple[Piece, ...] = ()
    #: Whether it is the solution or a derivative of it, without any factor.
    plain: bool = False

    @classmethod
    def of(cls, space: Space, cores: Cores) -> Lazy:
        return cls(space, ex.ZERO, (Piece(1.0, Train(cores)),))

    @property
    def multiplies(self) -> bool:
        """Whether it holds a product that may need a finer grid, outside a solver."""
        curved = (p.partner or self.space.affine(p.weight) is None for p in self.pieces)
        return not self.space.stepping and any(curved)

    def on(self, grid: Grid) -> Lazy:
        """The same form on another grid."""
        trains = {train for p in self.pieces for train in (p.operand, p.partner) if train}
        moved = {
            t: Train([*map(resample_core, t.cores, self.space.grid.axes, grid.axes)])
            for t in trains
        }
        pieces = (
            p._replace(operand=moved[p.operand], partner=p.partner and moved[p.partner])
            for p in self.pieces
        )
        return Lazy(Space(grid, self.space.frame), self.coefficient, tuple(pieces))

    def plus(self, other: Lazy) -> Lazy:
        return Lazy(
            self.space, ex.add(self.coefficient, other.coefficient), self.pieces + other.pieces
        )

    def scaled(self, factor: float) -> Lazy:
        pieces = tuple(Piece(p.scale * factor, *p[1:]) for p in self.pieces)
        return Lazy(self.space, ex.mul(ex.const(factor), self.coefficient), pieces)

    def _weighted(self, weight: Node) -> list[Piece]:
        """The pieces times a coefficient. Its affine part stays apart, to join the operator."""
        if weight == ex.ZERO or not self.pieces:
            return []
        if weight.op == "const":
            return list(self.scaled(weight.args[0]).pieces)
        pieces = self._collapsed().pieces if any(p.outer for p in self.pieces) else self.pieces
        pieces = tuple(
            p._replace(written=Flux.ADVECTIVE) if p.written == Flux.EITHER else p for p in pieces
        )
        parts = [part for part in ex.split_affine(weight, self.space.grid.ndim) if part != ex.ZERO]
        return [p._replace(weight=ex.mul(part, p.weight)) for p in pieces for part in parts]

    def _collapsed(self) -> Lazy:
        """The pieces alone, rounded into one train."""
        return Lazy.of(self.space, Lazy(self.space, ex.ZERO, self.pieces).cores())

    def _single(self) -> Piece:
        """The pieces as a multiple of one train."""
        first = self.pieces[0]
        plain = not (first.inner or first.outer or first.partner) and first.weight == ex.ONE
        return first if plain and len(self.pieces) == 1 else self._collapsed().pieces[0]

    def times(self, other: Lazy) -> Lazy:
        pieces = self._weighted(other.coefficient) + other._weighted(self.coefficient)
        if self.pieces and other.pieces:
            # Products go two at a time, so that no term has the cube of a rank.
            first, second = self._single(), other._single()
            pieces.append(Piece(first.scale * second.scale, first.operand, partner=second.operand))
        return Lazy(self.space, ex.mul(self.coefficient, other.coefficient), tuple(pieces))

    def power(self, exponent: int) -> Lazy:
        if exponent <= 1:
            return self if exponent else Lazy(self.space, ex.ONE)
        half = self.power(exponent // 2)
        if half.pieces:
            half = half._replace(pieces=(half._single(),))
        return half.times(half).times(self) if exponent % 2 else half.times(half)

    def derivative(self, direction: Array) -> Lazy:
        """The derivative along a physical direction."""
        space, written = self.space, Flux.EITHER if self.plain else Flux.DIVERGENCE
        if space.symbolic and ex.uses(self.coefficient, "u"):
            node = Node("along", (self.coefficient, tuple(direction.tolist()), written))
            return Lazy(space, node, plain=self.plain)
        along, pieces = space.frame.inverse.gamma @ direction, []
        step = 0.05 / (float(np.abs(along) @ [axis.bandwidth for axis in space.grid.axes]) or 1.0)
        # A zero slope concerns only one of the two terms that the product rule gives.
        level = any(direction[k] and NEUMANN in axis.walls for k, axis in space.walls.items())
        for piece in (piece._replace(written=written) for piece in self.pieces):
            row = space.affine(piece.weight)
            # Elsewhere that rule would hide which flux a wall has to stop.
            kept = row is None or (space.walls and piece.weight.op != "const")
            if piece.partner or piece.outer or (kept and not level):
                pieces.append(piece._replace(outer=(*piece.outer, along)))
                continue
            pieces.append(piece._replace(inner=(*piece.inner, along)))
            if (slope := derivatives.derivative(piece.weight, direction, step)) != ex.ZERO:
                rest = Piece(piece.scale, piece.operand, piece.inner, slope, written=Flux.NONE)
                pieces.append(_without_factor(rest))
        constant = self.coefficient.op == "const" or not along.any()
        slope = ex.ZERO if constant else derivatives.derivative(self.coefficient, direction, step)
        return Lazy(space, slope, tuple(pieces), self.plain)

    def _fluxes(self, whole: bool) -> tuple[tuple[int, Sides, Piece], ...]:
        """What walls stop: the flux of a second derivative, and in a `whole` right-hand side that
        of a first one too.
        """
        return tuple(
            (k, sides, _without_factor(piece.flux(k)))
            for k, axis in self.space.walls.items()
            for piece in self.pieces
            if piece.order(k) and (piece.inner + piece.outer)[-1][k]
            if whole or piece.order(k) % 2 == 0
            if any(sides := stopped(axis.walls, piece.written) if piece.order(k) % 2 else BOTH)
        )

    def lower(self, whole: bool = False) -> Lowered:
        differentials: dict[Train, Differential] = {}
        others, ndim = [], self.space.grid.ndim
        for piece in self.pieces:
            row = None if piece.partner or piece.outer else self.space.affine(piece.weight)
            if row is None or len(piece.inner) > (2 if piece.weight.op == "const" else 1):
                others.append(_without_factor(piece))
                continue
            if piece.operand not in differentials:
                differentials[piece.operand] = Differential.zero(ndim)
            operator, row = differentials[piece.operand], piece.scale * row
            if not piece.inner:
                operator.potential += row
            elif len(piece.inner) == 1:
                operator.drift += piece.inner[0][:, None] * row
            else:
                operator.diffusion += row[-1] * piece.inner[0][:, None] * piece.inner[1]
        return Lowered(differentials, others, self.coefficient, self._fluxes(whole))

    def cores(self) -> Cores:
        """The form's values, rounded to the space's accuracy."""
        return self.space.values(self)


def _without_factor(piece: Piece) -> Piece:
    """Move a number out of the weight, so that multiples of a coefficient share one table."""
    weight = piece.weight
    factors: Sequence[Node] = weight.args if weight.op == "mul" else (weight,)
    if factors[0].op != "const":
        return piece
    return piece._replace(scale=piece.scale * factors[0].args[0], weight=ex.mul(*factors[1:]))
