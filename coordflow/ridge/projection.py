"""The joint density of a few linear combinations of the physical axes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from coordflow.fields import FTTField
from coordflow.fields.grid import Grid
from coordflow.kernels.linalg import Array, r_factor
from coordflow.ridge.frame import Frame
from coordflow.ridge.marginals import marginal
from coordflow.ridge.statistics import square_covariance

# A combination that differs from those before it by less than this is one of them.
_DEPENDENT = 1e-12


class Projection(NamedTuple):
    """Coordinates ``s = (matrix @ x)[kept]``, where `matrix` keeps walls and periods in place."""

    matrix: Array
    kept: list[int]

    @classmethod
    def spanning(cls, rows: Array, grid: Grid, whole_turns: bool = False) -> Projection:
        """The fewest coordinates that settle ``rows @ x``, and are rows where they can be.

        With `whole_turns`, a row that involves a periodic axis is that axis, sheared and wrapped.
        """
        wraps = np.array(grid.periodic)
        free = ~wraps & ~np.array([axis.polynomial for axis in grid.axes])
        matrix, kept = np.eye(grid.ndim), set(np.flatnonzero(rows.any(axis=0) & wraps).tolist())
        if whole_turns:
            for k in kept:
                matrix[k] = rows[np.abs(rows[:, k]).argmax()]
            rows = rows[~rows[:, wraps].any(axis=1)]
        rows = np.where(wraps, 0.0, rows)
        rows = rows[np.argsort(np.count_nonzero(rows, axis=1), kind="stable")]
        left, sizes = rows.copy(), np.abs(rows)
        for i, row in enumerate(rows):
            rest = np.where(np.abs(left[i]) > _DEPENDENT * sizes[i], left[i], 0.0)
            if not rest[free].any():
                # A sum of walled axes alone has kinks in its density, so they stay apart.
                kept.update(np.flatnonzero(rest).tolist())
                continue
            k = int(np.abs(rest * free).argmax())
            matrix[k] = row / row[k] if row[k] else row
            kept.add(k)
            change = np.outer(left[:, k] / rest[k], rest)
            left, sizes = left - change, sizes + np.abs(change)
        return cls(matrix, sorted(kept))

    def whitened(self, field: FTTField, frame: Frame) -> Projection:
        """The same span, in which the density is round, so that a small grid holds it."""
        axes, matrix = field.grid.axes, self.matrix.copy()
        free = [k for k in self.kept if not (axes[k].polynomial or axes[k].periodic)]
        rows = matrix[free] @ frame.gamma
        if len(free) > 1:
            factor = np.linalg.cholesky(square_covariance(field))
            triangle = r_factor((rows @ factor).T).T
            matrix[free] = scipy.linalg.solve_triangular(triangle, matrix[free], lower=True)
        return self._replace(matrix=matrix)

    def density(self, field: FTTField, frame: Frame) -> FTTField:
        """The marginal in these coordinates, whose integral is the physical one."""
        own = Frame.of(self.matrix)
        return marginal(field, own @ frame, self.kept) / own.volume

    def lift(self) -> Array:
        """The ``(d, m)`` matrix that takes s to a physical point with those coordinates."""
        return Frame.of(self.matrix).inverse.gamma[:, self.kept]
