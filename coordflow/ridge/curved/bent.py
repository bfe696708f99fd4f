"""A function in a frame that bends along a spine."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from coordflow.fields import FTTField, checks, resampling
from coordflow.fields import expressions as ex
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.grid import axis_numbers
from coordflow.kernels.linalg import Array
from coordflow.kernels.threads import single_thread
from coordflow.ridge import expectation
from coordflow.ridge.calculus import Parameters
from coordflow.ridge.curved import quadrature
from coordflow.ridge.curved.spine import Spine
from coordflow.ridge.curved.tensor import CurvedTensor
from coordflow.ridge.frame import Frame, condition
from coordflow.ridge.probability import Probability, of_region, regions
from coordflow.ridge.tensor import RidgeTensor


class BentTensor(CurvedTensor):
    """Its `unbent` is a field on Fourier axes, with no frame of its own."""

    chart: Spine

    def _moments(self) -> tuple[Array, Array]:
        return quadrature.moments(self.unbent.field, self.chart)

    def dot(self, other: RidgeTensor | FTTField) -> float:
        if isinstance(other, BentTensor) and other.chart == self.chart and self.chart.is_even:
            return self.unbent.dot(other.unbent) * math.exp(-self.chart.log_volume)
        return super().dot(other)

    def _joint(self, rows: Array) -> RidgeTensor:
        """The density of ``rows @ x``."""
        field, frame = quadrature.joint(self.unbent.field, self.chart, rows, self.accuracy / 10)
        return RidgeTensor.of(field.note_solved(self.accuracy), frame)

    @single_thread
    def marginal(self, axes: int | str | Sequence[int | str]) -> FTTField:
        kept = axis_numbers(self.physical_grid, axes)
        if len(kept) == self.ndim:
            return self.straightened().marginal(kept)
        if len(kept) > 3:
            raise ValueError(f"a marginal in a curved frame keeps at most 3 axes, not {len(kept)}")
        found = self._joint(np.eye(self.ndim)[kept]).marginal(range(len(kept)))
        grid = resampling.part(self.physical_grid, kept, found.grid.axes)
        return FTTField.of(found.round(self.accuracy / 10).own_cores, grid).note_solved(
            self.accuracy
        )

    def _seen_by(self, rows: Array) -> tuple[RidgeTensor, Array] | None:
        """If the rows span one or two directions: the density of those, and the matrix that takes
        them to a physical point.
        """
        units = np.linalg.norm(self.chart.tangent.gamma, axis=1)
        rows = (rows := rows * units)[rows.any(axis=1)]
        basis = (
            scipy.linalg.orth(rows.T / np.linalg.norm(rows, axis=1), 1e-12) if len(rows) else rows.T
        )
        if not 0 < basis.shape[1] <= 2:
            return None
        return self._joint(basis.T / units), basis * units[:, None]

    @single_thread
    def expect(self, f: Any, tol: float = DEFAULT_TOL, *, parameters: Parameters = None) -> float:
        node = self.coefficient(f, parameters=parameters).lazy.coefficient
        tol = checks.tolerance(tol, zero=False)
        if (row := ex.affine(node, self.ndim)) is not None:
            return float(row[:-1] @ self.mean() + row[-1])
        if ex.is_rough(node) and (seen := self._seen_by(ex.arguments(node, self.ndim))):
            lifted = ex.substituted(node, [*map(ex.linear, seen[1])], Frame.of(seen[1]).composed)
            return seen[0].expect(lifted, tol)
        field, tol = self.unbent.field, max(tol, self.accuracy / 100)
        return expectation.expect_smooth(self.chart.composed(node), field, tol)

    @single_thread
    def probability(
        self, region: Any, tol: float | None = None, *, parameters: Parameters = None
    ) -> Probability:
        own = regions.read(region, self.physical_grid, parameters)
        if own.graded and (seen := self._seen_by(own.forms())):
            joint, lift = seen
            return of_region(joint.field, own.seen(lift @ joint.gamma, lift @ joint.shift), tol)
        return of_region(self.unbent.field, own.through(self.chart.composed), tol)

    def measures(self) -> dict[str, Any]:
        frame = self.chart.tangent
        own = {"gamma": frame.gamma, "shift": frame.shift, "condition": condition(frame.gamma)}
        # The determinant hardly varies across a spine.
        along = self.unbent.field.profiles[0]
        sizes = self.chart.log_determinant(np.outer(along.axis.nodes, np.eye(self.ndim)[0]))
        return own | {"norm": self.unbent.norm() * float(along.nodes @ np.exp(-sizes)) ** 0.5}
