"""Expression trees in place of a user's functions, for as long as they agree with them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form
from coordflow.equations.structure.anova import BlackBox, Expansion
from coordflow.equations.structure.ridges import hidden_coordinates
from coordflow.equations.structure.samples import Sample
from coordflow.equations.structure.trees import Coordinates, trees
from coordflow.fields import derivatives
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction
from coordflow.fields.grid import Grid
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import FEW_AXES

#: A function, and the time that it is given.
Call = tuple[UserFunction, float | None]

#: A term has at most this many variables.
MOST_VARIABLES = 4
# On fewer axes a function is sampled at every node, which misses nothing and costs no more.
_FEWEST_AXES = 3
# A fit is made at this many points of each kind, which is about three for each unknown of a term.
_DESIGN = 32
# A fit that fails is made again, with so many of its worst points, and so often.
_WORST, _TRIES = 4, 3
# So many points at which fits have failed stay in all later checks.
_MOST_WITNESSES = 32
# Fits are kept for this many times, which covers the nodes of a step.
_KEPT_TIMES = 16
# A fit must agree to this share of tol, but within these bounds: roundoff, and an error that
# cannot add up to anything in a long run.
_SHARE_OF_TOL, _AGREEMENT = 1e-2, (1e-11, 1e-9)
# If more than this share of all pairs of axes interact, the function may have axes of its own.
_DENSE = 0.5


def calls_in(nodes: Sequence[Node]) -> list[Call]:
    """The functions in the trees, in the order in which they occur."""
    found = (p.args for n in nodes if ex.uses(n, "user") for p in ex.walk(n) if p.op == "user")
    return list(dict.fromkeys((function, time) for function, _, time in found))


def _black_box(call: Call) -> BlackBox:
    function, time = call
    return lambda points: function(points, time, finite=False).reshape(len(points), -1)


def _usual(values: Array) -> Array:
    return np.nan_to_num(np.abs(values), posinf=0.0).mean(axis=0)


class _Check:
    """A function's values at the points of a sample, and at the `witnesses`."""

    def __init__(self, call: Call, sample: Sample, witnesses: Array, agreement: float) -> None:
        self.points = np.vstack([sample.points, witnesses])
        self.values = _black_box(call)(self.points)
        usual = _usual(self.values[: len(sample.under)])
        self.allowed = agreement * (np.abs(self.values) + usual) + np.finfo(float).tiny

    def failures(self, nodes: Sequence[Node]) -> Array:
        """The worst points at which the trees differ from the function, if there are any."""
        at = Coefficients(Form({}, {}, ex.ZERO), self.points)
        fitted = np.array([at.values(node) for node in nodes]).T
        defined, written = (np.isfinite(v).all(axis=1) for v in (self.values, fitted))
        excess = (np.abs(fitted - self.values) / self.allowed).max(axis=1)
        excess = np.where(defined & written, excess, np.where(defined == written, 0.0, np.inf))
        bad = np.flatnonzero(excess > 1)
        return self.points[bad[np.argsort(-excess[bad])[:_WORST]]]


class _Slot:
    """The fits to the function at one place in the equation. It may be another at each time."""

    def __init__(self, grid: Grid, agreement: float) -> None:
        self.ndim, self.periodic, self.agreement = grid.ndim, any(grid.periodic), agreement
        self.fits: dict[Call, list[Node]] = {}
        self.witnesses = np.zeros((0, grid.ndim))
        self.coordinates: Coordinates | None = None
        self.given_up = False

    def _note(self, failures: Array) -> None:
        self.witnesses = np.vstack([self.witnesses, failures])[-_MOST_WITNESSES:]

    def _turned(self, function: BlackBox, points: Array) -> Expansion:
        assert self.coordinates is not None
        rows, (back, unmixing) = self.coordinates.rows, map(np.linalg.inv, self.coordinates)

        def turned(variables: Array) -> Array:
            return function(variables @ back.T) @ unmixing.T

        variables = points @ rows.T
        return Expansion(turned, variables, _usual(turned(variables[:_DESIGN])))

    def _in_own_axes(self, function: BlackBox, points: Array) -> Iterator[Expansion]:
        if self.ndim > FEW_AXES and not self.periodic:
            self.coordinates = hidden_coordinates(function, points[_DESIGN:])
            if self.coordinates is not None:
                yield self._turned(function, points)
            self.coordinates = None

    def _expansions(self, function: BlackBox, points: Array) -> Iterator[Expansion]:
        """Ever richer ones. Each is in the `coordinates` that hold while it is looked at."""
        if self.coordinates is not None:
            yield self._turned(function, points)
            self.coordinates = None
        yield (plain := Expansion(function, points, _usual(function(points[:_DESIGN]))))
        sets = plain.pairs()
        dense = sets is None or len(sets) > _DENSE * self.ndim * (self.ndim - 1) / 2
        if dense:
            yield from self._in_own_axes(function, points)
        for size in range(2, MOST_VARIABLES + 1):
            if sets is None or not plain.extend(sets if size == 2 else plain.larger(size)):
                break
            yield plain
        if not dense:
            yield from self._in_own_axes(function, points)

    def _fitted(self, call: Call, sample: Sample) -> list[Node] | None:
        function = _black_box(call)
        points = np.vstack([*(part[:_DESIGN] for part in sample), self.witnesses])
        # The anchor is the first point, so the function must be defined there.
        anchor = int(np.isfinite(function(points[:_DESIGN])).all(axis=1).argmax())
        points[[0, anchor]] = points[[anchor, 0]]
        found = next((e for e in self._expansions(function, points) if e.complete), None)
        if found is None:
            return None
        # A table over all the axes is no cheaper than the function's own.
        if any(len(axes) == self.ndim and row.any() for axes, row in found.boxes.items()):
            return None
        return trees(found, self.coordinates, self.periodic, call[0].name)

    def _checked(self, call: Call, sample: Sample) -> list[Node] | None:
        check = _Check(call, sample, self.witnesses, self.agreement)
        if self.fits:
            nodes = self.fits.get(call) or next(reversed(self.fits.values()))
            if not len(failures := check.failures(nodes)):
                return nodes
            if call in self.fits:
                self._note(failures)
        for _ in range(_TRIES):
            if (fresh := self._fitted(call, sample)) is None:
                break
            if not len(failures := check.failures(fresh)):
                return fresh
            self._note(failures)
        return None

    def trees(self, call: Call, sample: Sample) -> list[Node] | None:
        """Trees that agree with the function on the sample, or None from now on."""
        if self.given_up:
            return None
        try:
            with np.errstate(all="ignore"):
                nodes = self._checked(call, sample)
        except Exception:
            # The function may refuse points that the run never needs. If not, the run reports it.
            nodes = None
        self.given_up = nodes is None
        if nodes is not None:
            self.fits = dict([*self.fits.items(), (call, nodes)][-_KEPT_TIMES:])
        return nodes


class Fits:
    """The fits to all the functions in the linear terms of one run."""

    def __init__(self, grid: Grid, tol: float) -> None:
        self._grid, self._agreement = grid, float(np.clip(_SHARE_OF_TOL * tol, *_AGREEMENT))
        self._slots: dict[Any, _Slot] = {}

    def wanted(self, form: Form) -> list[tuple[Call, _Slot]]:
        """The functions that are still worth a fit. A source is none: it may lie far away."""
        if self._grid.ndim < _FEWEST_AXES:
            return []
        sources, result = calls_in(list(form.sources)), []
        for place, call in enumerate(calls_in([term.weight for term in form.linear])):
            key = place, call[0].shape
            if key not in self._slots:
                self._slots[key] = _Slot(self._grid, self._agreement)
            if call not in sources and not self._slots[key].given_up:
                result.append((call, self._slots[key]))
        return result

    def trees(self, form: Form, sample: Sample) -> dict[Call, list[Node]]:
        """The components of each function that has a fit which holds on the sample."""
        found = ((call, slot.trees(call, sample)) for call, slot in self.wanted(form))
        return {call: nodes for call, nodes in found if nodes is not None}


def substituted(node: Node, fits: dict[Call, list[Node]]) -> Node:
    """The tree with the fits in place of their functions."""
    if not ex.uses(node, "user"):
        return node
    if node.op == "user":
        function, component, time = node.args
        return fits[function, time][component] if (function, time) in fits else node
    args = [substituted(arg, fits) if isinstance(arg, Node) else arg for arg in node.args]
    if node.op == "slope":
        return derivatives.derivative(args[0], np.array(node.args[1]), node.args[2])
    return ex.rebuilt(node.op, args)
