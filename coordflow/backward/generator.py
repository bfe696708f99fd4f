"""The generator of a density's equation: its adjoint, which acts on functions of the start.

Such a function v does not decay. So the unknown may be ``w = g v``, whose plain norm looks where
the process lives. The `Weight` g is level there, and falls off towards the faces of the box.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from coordflow.discretize import faces
from coordflow.equations.conditions import across, on_face
from coordflow.equations.form import FaceTerm, Form, Term, Trace, gathered
from coordflow.equations.pullback import Transport, in_flux_form, in_frame, is_second_order
from coordflow.errors import CoordflowError
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid
from coordflow.fields.walls import ABSORBING, NEUMANN, SIDES, Flux
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import Frame

# What is left of terms that cancel, as a share of the largest of their kind.
_CANCELLED = 1e-12


class Weight(NamedTuple):
    """A product of logistic steps. Each of the ``(d, 2)`` is halfway down at its place, and falls
    towards its face at its rate. One whose rate is 0 is left out.
    """

    places: Array
    rates: Array

    def _exponents(self, k: int) -> Iterator[tuple[float, Node]]:
        for place, rate in zip(self.places[k].tolist(), (self.rates[k] * [-1, 1]).tolist()):
            if rate:
                yield rate, ex.add(ex.mul(ex.const(rate), Node("x", (k,))), ex.const(-rate * place))

    def along(self, k: int, places: Array) -> Array:
        steps = expit((self.places[k] - places[:, None]) * self.rates[k] * [-1, 1])
        return np.asarray(np.where(self.rates[k], steps, 1.0).prod(axis=1))

    def __call__(self, points: Array) -> Array:
        return math.prod(
            (self.along(k, column) for k, column in enumerate(points.T)), start=np.ones(1)
        )

    def tree(self) -> Node:
        exponents = (z for k in range(len(self.places)) for _, z in self._exponents(k))
        return ex.mul(
            *(ex.power(ex.add(ex.ONE, ex.call("exp", z)), ex.MINUS_ONE) for z in exponents)
        )

    def slope(self, k: int) -> Node:
        """That of its logarithm."""
        halves = (
            (rate / 2, ex.call("tanh", ex.mul(ex.const(0.5), z))) for rate, z in self._exponents(k)
        )
        return ex.add(*(ex.mul(ex.const(-half), ex.add(ex.ONE, step)) for half, step in halves))


def _jumps(node: Node) -> bool:
    return any(part.op == "call" and part.args[0] in (*ex.STEPS, "where") for part in ex.walk(node))


def require_process(form: Form, grid: Grid, what: str) -> None:
    """Refuse a form that is not the equation of a diffusion's density."""
    if not form.is_linear or not is_second_order(form):
        raise CoordflowError(
            f"{what} needs the equation of a density, such as cf.FokkerPlanck: linear in u, and "
            "with at most two derivatives in a term"
        )
    if form.forcing:
        raise CoordflowError(
            "the equation or a wall brings in mass, so it describes no single process, which "
            f"{what} needs. Leave out the source, and any value, slope or flux other than zero."
        )
    for face in faces.faces(grid):
        place = f"the {SIDES[face.side]} wall of {grid.names[face.k]}"
        if face.is_ambiguous(form, faces.within(grid, Frame.identity(grid.ndim))):
            raise faces.ambiguity(face, grid.names)
        mixed = (
            a[face.k] != b[face.k]
            for t in form.linear
            if len(t.directions) == 2
            for a, b in [t.directions]
        )
        if face.wall == NEUMANN and any(mixed):
            raise CoordflowError(
                f"{what} cannot take a zero slope at {place} together with a mixed derivative "
                'across it. Use "no-flux".'
            )


def generator(form: Form, grid: Grid, step: float) -> Form:
    """The adjoint of a homogeneous form, for a grid whose other walls than absorbing ones are all
    "reflecting". What a wall lets through is a loss on its face. For `step`, see `split`.
    """
    # A diffusion that jumps has no slope, so it stays under both derivatives.
    whole = {
        term: factor
        for term, factor in form.linear.items()
        if len(term.outer) == 2 and term.outer[0] == term.outer[1] and _jumps(term.weight)
    }
    smooth = form._replace(linear={t: f for t, f in form.linear.items() if t not in whole})
    losses, spread = list(form.faces), in_flux_form(smooth, step)
    for face in faces.faces(grid):
        if face.wall not in (None, ABSORBING):
            loss = ex.mul(ex.MINUS_ONE, across(spread, face.k, face.side, face.wall)[1])
            term = FaceTerm(face.k, face.side, Trace.VALUE, loss, Trace.VALUE)
            losses += on_face([term], grid.bounds[face.k][face.side], grid.ndim)
    linear = Transport(smooth, step).form.linear
    stopping = gathered((t._replace(flux=Flux.DIVERGENCE), f) for t, f in (linear | whole).items())
    return Form(stopping, {}, ex.ZERO, faces=tuple(losses)).adjoint()


def along_axes(form: Form, frame: Frame) -> Form:
    """A generator in a frame's coordinates, with its second derivatives along single axes, so that
    a diffusion which the frame makes diagonal is so.
    """
    unit, terms, form = (
        [tuple(row) for row in np.eye(len(frame.shift)).tolist()],
        [],
        in_frame(form, frame),
    )
    for term, factor in form.linear.items():
        used = [np.flatnonzero(np.abs(a) > _CANCELLED).tolist() for a in term.directions]
        if len(used) == 1 and len(used[0]) > 1:
            terms.append((term, factor))
            continue
        for axes in itertools.product(*used):
            share = math.prod(a[k] for a, k in zip(term.directions, axes, strict=True))
            own, cut = tuple(unit[k] for k in axes), len(term.outer)
            terms.append((term._replace(outer=own[:cut], inner=own[cut:]), factor * share))
    sizes = gathered((term, abs(factor)) for term, factor in terms)
    return form._replace(
        linear={t: f for t, f in gathered(terms).items() if abs(f) > _CANCELLED * abs(sizes[t])}
    )


def _weighted_term(term: Term, slopes: list[Node]) -> Iterator[Term]:
    """``g term(w / g)``: each derivative of the weight's logarithm is taken off a derivative."""
    weight, flux = term.weight, term.flux
    lifts = [
        ex.add(*(ex.mul(ex.const(-x), s) for x, s in zip(a, slopes) if x)) for a in term.directions
    ]
    yield term
    if len(lifts) == 2:
        first, second = term.directions
        yield Term(
            (first,), ex.mul(weight, lifts[1]), (), Flux.DIFFUSIVE if first == second else flux
        )
        yield Term((), ex.mul(weight, lifts[0]), (second,), Flux.NONE)
    if lifts:
        yield Term((), ex.mul(weight, *lifts))


def _weighted_face(term: FaceTerm, weight: Weight, place: float) -> Iterator[FaceTerm]:
    at_face, at_reset = weight.along(term.k, np.array([place, term.place])).tolist()
    factor = (
        weight.tree()
        if term.trial is None
        else ex.const(at_face / at_reset if term.trial == Trace.RESET else 1.0)
    )
    term = term._replace(weight=ex.mul(term.weight, factor))
    outward = ex.mul(ex.const(2 * term.side - 1), weight.slope(term.k), term.weight)
    yield term
    if term.test == Trace.SLOPE:
        yield term._replace(test=Trace.VALUE, weight=outward)
    if term.trial == Trace.SLOPE:
        yield term._replace(trial=Trace.VALUE, weight=ex.mul(ex.MINUS_ONE, outward))


def weighted(form: Form, weight: Weight, grid: Grid) -> Form:
    """The equation for w, from one for v that is `along_axes`."""
    if not weight.rates.any():
        return form
    slopes, tree, on_faces = [*map(weight.slope, range(grid.ndim))], weight.tree(), []
    terms = ((part, f) for term, f in form.linear.items() for part in _weighted_term(term, slopes))
    for term in form.faces:
        place = grid.bounds[term.k][term.side]
        on_faces += on_face(_weighted_face(term, weight, place), place, grid.ndim)
    sources = {ex.mul(node, tree): factor for node, factor in form.sources.items()}
    return form._replace(linear=gathered(terms), sources=sources, faces=tuple(on_faces))


def rough_axes(form: Form, ndim: int) -> set[int]:
    """The axes along which a generator's diffusion jumps. They take no weight."""
    return {int(np.argmax(np.abs(term.inner[0]))) for term in form.linear if len(term.inner) == 2}
