"""From the stages of a step and a grid to an operator. What is built is kept while it serves."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from coordflow.discretize import faces
from coordflow.discretize.basis import Basis
from coordflow.discretize.face_terms import resets
from coordflow.discretize.nodal.equation import NodalEquation
from coordflow.discretize.tables import Tables, affine_powers
from coordflow.discretize.weak import Discretised
from coordflow.equations.form import Stage
from coordflow.fields.grid import Grid
from coordflow.ridge.frame import Frame
from coordflow.watch import busy

#: The error of a coefficient takes this share of what a step is allowed. A table that falls short
#: of a strict step is no cause to warn while it is within the same share of tol.
COEFFICIENTS = 0.1
# A coefficient that is no polynomial may have detail that the solution lacks so far. It is sampled
# at no fewer points on an axis than this, in one, two and more dimensions.
_FEWEST_POINTS = (512, 128, 64)


def quadrature_points(grid: Grid, bandwidths: dict[int, float]) -> list[int]:
    """The fewest points at which to sample coefficients on each axis of a grid. The user's own grid
    had these `bandwidths`.
    """
    least = _FEWEST_POINTS[min(grid.ndim, len(_FEWEST_POINTS)) - 1]
    return [
        max(least, axis.size, int(min(bandwidths.get(k, 0.0) * axis.length / np.pi, 4 * axis.size)))
        for k, axis in enumerate(grid.axes)
    ]


class Discretizer:
    """For a result of accuracy `tol`. Its methods take the `quadrature_points` of their grid."""

    def __init__(self, tol: float) -> None:
        self._bearable = COEFFICIENTS * tol
        self._bases: list[Basis] = []
        #: Whether the bases were made for polynomial coefficients only.
        self._polynomial = False
        self._tables: dict[Frame, Tables] = {}
        self._weak: Discretised | None = None
        self._nodal: NodalEquation | None = None

    def _use_bases(self, stages: Sequence[Stage], grid: Grid, points: Sequence[int]) -> None:
        weights = {weight for stage in stages for weight in stage.form.weights}
        weights |= {term.weight for stage in stages for term in stage.form.faces}
        polynomial = all(affine_powers(weight, grid.ndim) for weight in weights)
        held = faces.held_at_zero([stage.form for stage in stages], grid, stages[0].frame)
        orders = faces.fractional_orders(stages[-1].form, grid, stages[0].frame)
        wanted = list(zip(grid.axes, held, orders, resets(stages[0].form, grid.ndim), strict=True))
        known = [(basis.axis, basis.held, basis.orders, basis.resets) for basis in self._bases]
        if known != wanted or self._polynomial > polynomial:
            self._polynomial, self._tables, self._weak, self._nodal = polynomial, {}, None, None
            self._bases = [
                Basis(axis, 0 if polynomial else count, ends, powers, places)
                for (axis, ends, powers, places), count in zip(wanted, points, strict=True)
            ]

    def nodal(self, stages: Sequence[Stage], grid: Grid, points: Sequence[int]) -> NodalEquation:
        """By collocation on a grid of Fourier trial axes."""
        self._use_bases(stages, grid, points)
        if self._nodal is None or list(self._nodal.stages) != list(stages):
            self._nodal = NodalEquation(stages, self._bases)
        return self._nodal

    @busy("building the equation's operator, which is dear if coefficients join many axes")
    def weak(
        self,
        stages: Sequence[Stage],
        grid: Grid,
        points: Sequence[int],
        tol: float,
        stretch: Callable[[], float] = lambda: 1.0,
    ) -> Discretised:
        """By Galerkin's method on a grid of trial axes, with coefficients to a relative error of
        `tol`. For `stretch`, see `waves.letters`.
        """
        self._use_bases(stages, grid, points)
        frames, known = {stage.frame for stage in stages}, self._weak
        self._tables = {f: t for f, t in self._tables.items() if f in frames and t.serves(tol)}
        same = known is not None and list(known.stages) == list(stages) and self._tables
        if known is None or not (same and known.serves(tol, stretch)):
            for frame in frames - self._tables.keys():
                self._tables[frame] = Tables(self._bases, frame, tol, self._bearable)
            known = self._weak = Discretised(stages, self._bases, tol, self._tables, stretch)
        return known
