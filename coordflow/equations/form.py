"""Split a recorded right-hand side into linear terms, a source and a nonlinear rest."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from coordflow.fields import derivatives
from coordflow.fields import expressions as ex
from coordflow.fields.axes import Walls
from coordflow.fields.expressions import Node
from coordflow.fields.walls import NEUMANN, Flux
from coordflow.ridge.frame import Frame

Direction = tuple[float, ...]


class Term(NamedTuple):
    """``D_outer(weight * D_inner(u))``, with physical directions."""

    outer: tuple[Direction, ...] = ()
    weight: Node = ex.ONE
    inner: tuple[Direction, ...] = ()
    #: Whether what the outermost derivative acts on is a flux.
    flux: Flux = Flux.DIVERGENCE

    @property
    def directions(self) -> tuple[Direction, ...]:
        return self.outer + self.inner


class Trace(IntEnum):
    """What a face reads of a function. The slope is the outward one."""

    VALUE = 0
    SLOPE = 1
    #: The value at the place to which the face's wall resets.
    RESET = 2


class FaceTerm(NamedTuple):
    """The integral over a face of `weight` times a trace of the test function and one of u.

    With no `trial` it is a source. With no `test` it only counts towards the flux.
    """

    k: int
    side: int
    test: Trace | None
    weight: Node
    trial: Trace | None
    #: Whether it is multiplied by Nitsche's penalty, which depends on the grid.
    penalty: bool = False
    #: The place of a `Trace.RESET`.
    place: float = 0.0


class Form(NamedTuple):
    """A right-hand side at one time. Terms and sources come with their numerical factors."""

    linear: dict[Term, float]
    sources: dict[Node, float]
    nonlinear: Node
    #: Whether a wall lets the flux of a divergence through.
    leaky: bool = False
    #: What walls add in weak form.
    faces: tuple[FaceTerm, ...] = ()

    @property
    def is_linear(self) -> bool:
        return self.nonlinear == ex.ZERO

    @property
    def homogeneous(self) -> bool:
        """Whether it is linear and has no source."""
        return self.is_linear and not self.forcing

    @property
    def forcing(self) -> list[Node]:
        """The sources, with those on the faces."""
        return [*self.sources, *(term.weight for term in self.faces if term.trial is None)]

    def unforced(self) -> Form:
        return self._replace(sources={}, faces=tuple(t for t in self.faces if t.trial is not None))

    def fixes(self, k: int, side: int) -> bool:
        """Whether terms on this face give u its value there."""
        return any(term.penalty and term[:2] == (k, side) for term in self.faces)

    @property
    def is_transport(self) -> bool:
        """Whether no term has more than one derivative, and no nonlinear one has any."""
        first_order = all(len(term.directions) < 2 for term in self.linear)
        return first_order and not ex.uses(self.nonlinear, "along")

    @property
    def diffuses(self) -> bool:
        """Whether it is homogeneous, and more than transport."""
        return self.homogeneous and not self.is_transport

    @property
    def conserving(self) -> bool:
        """Whether it is a divergence, so that only walls change the integral of u."""
        divergences = all(part.op == "along" for _, part in summands(self.nonlinear))
        closed = not (self.forcing or self.leaky)
        return divergences and closed and all(term.outer for term in self.linear)

    def adjoint(self) -> Form:
        """The adjoint of the linear terms. That of a density's equation is its generator."""
        linear = {}
        for (outer, weight, inner, flux), factor in self.linear.items():
            # Where a first derivative had its flux stopped at a wall, the adjoint has none to stop.
            first_order = len(outer + inner) == 1
            stops = Flux.ADVECTIVE if flux == Flux.DIVERGENCE else Flux.DIVERGENCE
            term = Term(inner[::-1], weight, outer[::-1], stops if first_order else flux)
            linear[term] = factor * (-1) ** len(outer + inner)
        acting = (term for term in self.faces if None not in (term.test, term.trial))
        faces = tuple(term._replace(test=term.trial, trial=term.test) for term in acting)
        return Form(linear, {}, ex.ZERO, faces=faces)

    @property
    def evenly_diffusing(self) -> bool:
        """Whether the terms with two derivatives are the same everywhere."""
        return all(term.weight == ex.ONE for term in self.linear if len(term.directions) == 2)

    @property
    def weights(self) -> list[Node]:
        """The coefficients of the linear terms that vary in space, and the sources."""
        return [*(term.weight for term in self.linear if term.weight != ex.ONE), *self.sources]

    @property
    def coefficients(self) -> list[Node]:
        """The `weights`, and the nonlinear terms with any that they hold."""
        return [*self.weights, self.nonlinear]


class Stage(NamedTuple):
    """The equation at one time, and the frame then."""

    form: Form
    frame: Frame


def summands(node: Node, factor: float = 1.0) -> Iterator[tuple[float, Node]]:
    """The tree as a sum of multiples of trees that have no numerical factor."""
    if node.op == "add":
        for part in node.args:
            yield from summands(part, factor)
    elif node.op == "mul" and node.args[0].op == "const":
        rest = node.args[1] if len(node.args) == 2 else ex.mul(*node.args[1:])
        yield from summands(rest, factor * node.args[0].args[0])
    elif node.op != "const":
        yield factor, node
    elif node.args[0]:
        yield factor * node.args[0], ex.ONE


def _weighted(term: Term, weight: Node, step: float) -> Iterator[Term]:
    """The term times a coefficient, which goes inside its outer derivatives."""
    if term.weight.op == "const" or not term.outer:
        flux = Flux.ADVECTIVE if term.flux == Flux.EITHER else term.flux
        yield Term((), ex.mul(weight, term.weight), term.directions, flux)
        return
    first, rest = term.outer[0], term._replace(outer=term.outer[1:])
    for part in _weighted(rest, weight, step):
        yield part._replace(outer=(first, *part.outer), flux=term.flux)
    slope = derivatives.derivative(weight, np.array(first), step)
    yield from _weighted(rest._replace(flux=Flux.NONE), ex.mul(ex.MINUS_ONE, slope), step)


def _split(node: Node, step: float) -> tuple[list[Term], Node, Node]:
    if not ex.uses(node, "u"):
        return [], node, ex.ZERO
    op, args = node
    if op == "u":
        return [Term()], ex.ZERO, ex.ZERO
    if op == "add":
        linear, sources, rests = zip(*(_split(arg, step) for arg in args), strict=True)
        return [term for terms in linear for term in terms], ex.add(*sources), ex.add(*rests)
    if op == "along":
        terms, source, rest = _split(args[0], step)
        return (
            [term._replace(outer=(args[1], *term.outer), flux=args[2]) for term in terms],
            derivatives.derivative(source, np.array(args[1]), step),
            rest if rest == ex.ZERO else Node(op, (rest, *args[1:])),
        )
    carriers = [arg for arg in args if ex.uses(arg, "u")] if op == "mul" else []
    if len(carriers) != 1:
        return [], ex.ZERO, node
    weight = ex.mul(*(arg for arg in args if arg is not carriers[0]))
    terms, source, rest = _split(carriers[0], step)
    if weight.op == "const":
        terms = [term._replace(weight=ex.mul(weight, term.weight)) for term in terms]
    else:
        terms = [part for term in terms for part in _weighted(term, weight, step)]
    return terms, ex.mul(weight, source), ex.mul(weight, rest)


def gathered(terms: Iterable[tuple[Term, float]]) -> dict[Term, float]:
    """The terms with one summand in each weight, and with their factors added up."""
    linear: dict[Term, float] = defaultdict(float)
    for term, outside in terms:
        # Only a derivative that is not repeated leaves a choice at a wall.
        lone = term.directions[:1] and term.directions.count(term.directions[0]) % 2
        flux = term.flux if lone else Flux.DIVERGENCE
        for factor, weight in summands(term.weight, outside):
            # Derivatives commute with a constant; shared out evenly, they give a symmetric form.
            cut = (len(term.directions) + 1) // 2 if weight == ex.ONE else len(term.outer)
            linear[Term(term.directions[:cut], weight, term.directions[cut:], flux)] += factor
    return {term: factor for term, factor in linear.items() if factor}


def combined(parts: Sequence[tuple[float, Form]]) -> Form:
    """A weighted sum of the linear terms and the faces' terms of some forms."""
    linear = gathered((term, c * f) for c, form in parts for term, f in form.linear.items())
    faces = (
        t._replace(weight=ex.mul(ex.const(c), t.weight)) for c, form in parts for t in form.faces
    )
    return Form(linear, {}, ex.ZERO, faces=tuple(faces))


def reweighted(terms: Form, change: Callable[[Node], Node]) -> Form:
    """The terms with each coefficient of a linear one changed."""
    changed = ((t._replace(weight=change(t.weight)), f) for t, f in terms.linear.items())
    return terms._replace(linear=gathered(changed))


def _with_slopes_apart(term: Term, axes: list[int], step: float) -> list[Term]:
    """``∂²(p u)`` along one of the `axes` as ``∂(p ∂u) + ∂(p' u)``, whose fluxes a wall can treat
    differently.
    """
    if (
        term.inner
        or len(term.outer) != 2
        or not any(a[k] * b[k] for a, b in [term.outer] for k in axes)
    ):
        return [term]
    first, second = term.outer
    slope = derivatives.derivative(term.weight, np.array(second), step)
    return [Term((first,), term.weight, (second,)), Term((first,), slope)]


def split(node: Node, step: float, walls: Sequence[Walls] = ()) -> Form:
    """The terms of a tree without ``t``, between these `walls`. A black box is differentiated
    by differences of `step`.
    """
    terms, source, rest = _split(node, step)
    level = [k for k, pair in enumerate(walls) if NEUMANN in pair]
    terms = [part for term in terms for part in _with_slopes_apart(term, level, step)]
    lone = (a for term in terms for a in term.outer[:1] if term.directions.count(a) % 2)
    leaky = bool(level) and (rest != ex.ZERO or any(a[k] for a in lone for k in level))
    sources: dict[Node, float] = defaultdict(float)
    for factor, part in summands(source):
        sources[part] += factor
    return Form(
        gathered((term, 1.0) for term in terms),
        {part: factor for part, factor in sources.items() if factor},
        rest,
        leaky,
    )
