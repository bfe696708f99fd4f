"""A linear equation that stands still, as the direct solves take it from the user."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from coordflow.equations.coefficients import Coefficients
from coordflow.equations.conditions import Boundary
from coordflow.equations.form import Form, split
from coordflow.equations.pullback import in_coordinates
from coordflow.equations.recording import NeedsValues, record
from coordflow.errors import CoordflowError
from coordflow.fields import breaks
from coordflow.fields import expressions as ex
from coordflow.fields.grid import given_names
from coordflow.fields.walls import ABSORBING
from coordflow.kernels.linalg import Array
from coordflow.ridge import points, scaling
from coordflow.ridge.curved.named import NamedTensor
from coordflow.ridge.tensor import RidgeTensor, as_ridge
from coordflow.run import walls
from coordflow.run.forms import points_under, points_within
from coordflow.steady.posed import Posed

# Code may do anything with the time, so it is looked at over all scales, at no round numbers.
_TIMES = np.geomspace(1e-3 * np.e, 1e6 * np.pi, 24).tolist()
# It is compared at this many points under the start, and as many anywhere in its box.
_COMPARED = 16
# A black box is differentiated over this share of the start's finest cell.
_DIFFERENCE = 0.01
# The share of its box that a bump is wide.
_BUMP = 1 / 32


class Problem(Posed):
    """The checked arguments of a direct solve, which is called `what` in messages."""

    def __init__(self, pde: Any, u0: Any, tol: float, max_rank: int | None, what: str) -> None:
        if not callable(getattr(pde, "rhs", None)) or isinstance(pde, type):
            raise TypeError(f"pde must be an equation such as cf.PDE('laplace(u)'), got {pde!r}")
        self.given, self.what, self._rhs = as_ridge(u0, "u0"), what, pde.rhs
        #: The named coordinates of the start, if any. All else is then written in those.
        self.chart = self.given.chart if isinstance(self.given, NamedTensor) else None
        if self.chart is not None:
            self.given, self._rhs = self.given.unbent, partial(in_coordinates, pde.rhs, self.chart)
        #: Where the start is, if that is a point. A bump then stands in for it.
        self.point = points.place_of(self.given)
        if self.point is not None:
            self.given = points.blurred(self.given, self.point, _BUMP)
        #: A multiple of the start that is within the range of float64.
        field, frame = scaling.on_unit_axes(self.given.field, self.given.frame)
        field = field.piecewise if frame.is_identity else field
        self.start = RidgeTensor.of(scaling.normalised(field)[0], frame)
        self.grid, self.frame = self.start.grid, self.start.frame
        self.ndim, self.names = self.grid.ndim, given_names(self.grid)
        field = self.start.field
        #: Physical points under the start, or anywhere in its box if it is zero.
        self.under = points_within(self.grid, self.frame, 4 * _COMPARED)
        self._probes = self.under[:_COMPARED]
        if field.schmidt.norm:
            self.under = points_under(field, self.frame, 4 * _COMPARED)
        self._probes = np.vstack([self._probes, self.under[:_COMPARED]])
        self._parameters = getattr(pde, "parameters", None)
        super().__init__(
            self._checked_terms(), RidgeTensor.of(field, self.frame), tol, max_rank, what
        )
        #: The axes with a wall that takes mass for good, in proportion to the solution.
        losing, words = walls.losing(self.grid), self.grid.walls
        taking = {t.k for t in self.terms.faces if None not in (t.test, t.trial) and losing[t[:2]]}
        self.absorbing = [k for k in range(self.ndim) if k in taking or ABSORBING in words[k]]
        #: Whether the mass is kept by the equation's very form.
        self.conserving = self.terms.conserving and not self.absorbing

    def _checked_terms(self) -> Form:
        try:
            trees = {t: record(self._rhs, self.grid, self.frame, t) for t in [0.0, *_TIMES]}
        except NeedsValues:
            raise CoordflowError(self._nonlinear("needs the values of u, as for a mean")) from None
        waves = np.abs(self.frame.inverse.gamma).T @ [axis.bandwidth for axis in self.grid.axes]
        step = _DIFFERENCE / waves.max()
        terms = split(ex.at_time(trees[0.0], 0.0), step, self.grid.walls)
        timed = any(part.op == "t" for part in ex.walk(trees[0.0]))
        if not timed and (len(set(trees.values())) > 1 or ex.uses(trees[0.0], "t")):
            first, *later = (
                self._seen(split(ex.at_time(n, t), step, self.grid.walls)) for t, n in trees.items()
            )
            timed = not all(np.allclose(first, each, 1e-13, 0, equal_nan=True) for each in later)
        boundary = Boundary(self.grid, self.frame, self._parameters, self.chart)
        if timed or boundary.signals:
            raise CoordflowError(
                f"{'the equation' if timed else 'a wall'} depends on time, and {self.what} needs "
                "one that does not. Put a number in place of t, or follow it with cf.solve."
            )
        if terms.nonlinear != ex.ZERO:
            raise CoordflowError(self._nonlinear("is nonlinear in u"))
        boundary.require_continuous(0.0, 1.0)
        walls.require_met(terms := boundary.applied(terms, 0.0), self.grid, self.frame)
        return terms

    def _seen(self, terms: Form) -> Any:
        """What the terms amount to at the probes, for a wave of u."""
        at, wave = Coefficients(terms, self._probes), np.sqrt(np.arange(2.0, self.ndim + 2))
        total = at.symbol(terms.nonlinear, 0.7, 0.3) + 0j
        for term, factor in terms.linear.items():
            slopes = np.prod([1j * (wave @ direction) for direction in term.directions])
            total = total + factor * slopes * at.values(term.weight)
        return total + sum(factor * at.values(node) for node, factor in terms.sources.items())

    def _nonlinear(self, fault: str) -> str:
        return (
            f"the equation {fault}, and {self.what} needs a linear one. Run cf.solve until the "
            "solution settles."
        )

    def broken(self, cloud: Array) -> set[int]:
        """The axes that may need elements around these points, so that no frame must turn them."""
        found = {k for node in self.terms.weights for k in breaks.switches(node, self.ndim)}
        box = np.column_stack([cloud.min(axis=0), cloud.max(axis=0)]).tolist()
        found.update(breaks.around_features(self.terms.weights, box) if np.any(box) else ())
        return {k for k in found if k is not None}
