"""What is asked of a ridge tensor as a density: moments, marginals, probabilities and samples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from coordflow.fields import FTTField, checks, resampling
from coordflow.fields import grid as grids
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.tabulate import wrap
from coordflow.kernels.linalg import Array
from coordflow.kernels.threads import single_thread
from coordflow.ridge import circular, expectation, mapping, marginals, statistics
from coordflow.ridge.calculus import Calculus, Parameters
from coordflow.ridge.frame import Frame
from coordflow.ridge.joining import JOINING_TOL
from coordflow.ridge.probability import Probability, probability


class Density(Calculus):
    """The statistics of a ridge tensor, all in physical coordinates."""

    @property
    def field(self) -> FTTField:
        raise NotImplementedError

    @property
    def frame(self) -> Frame:
        return self.lazy.space.frame

    def _whole(self, what: str) -> tuple[FTTField, Frame]:
        """The function `for_integrals`, with a warning if it does not decay, so that `what` is in
        doubt.
        """
        raise NotImplementedError

    @single_thread
    def expect(self, f: Any, tol: float = DEFAULT_TOL, *, parameters: Parameters = None) -> float:
        """``∫ f u / ∫ u`` for a number, an expression or a function of physical points.

        The quadrature is refined until it settles to `tol`. A function of one or two linear
        combinations of the axes may have jumps and kinks; any other should be smooth.
        """
        node = self.coefficient(f, parameters=parameters).lazy.coefficient
        tol = checks.tolerance(tol, zero=False)
        return expectation.expect(node, *self._whole("an expectation"), tol)

    def probability(
        self,
        region: Any,
        tol: float | None = None,
        *,
        parameters: Parameters = None,
    ) -> Probability:
        """The share of the mass that lies in a physical `region`: a float with an ``error``.

        `region` is text such as ``"0 < x1 < 1 or x2 + x3 > 2"``, or a predicate of ``(m, d)``
        points. There is a warning if the error is above a quarter of the value, or `tol` of it.
        """
        field, frame = self._whole("a probability")
        return probability(field, region, tol, parameters, frame)

    def _moments(self) -> tuple[Array, Array]:
        field, frame = self._whole("a moment")
        wraps, unit = np.flatnonzero(field.grid.periodic), np.eye(field.ndim, field.ndim + 1)
        if not np.array_equal(frame.matrix[wraps], unit[wraps]):
            # Sheared, a periodic coordinate wraps inside the box and is not affine in y.
            matrix = np.array(frame.matrix)
            matrix[wraps] = unit[wraps]
            step, frame = frame.towards(Frame(matrix)), Frame(matrix)
            field = mapping.checked_apply(field, step, JOINING_TOL, JOINING_TOL, "shear")
        statistics.require_mass(field)
        mean, covariance = statistics.moments(field, seams=(seams := circular.seams(field)))
        for k in seams:
            mean[k] = circular.wrapped(mean[k], field.grid.axes[k])
        return frame(mean), frame.gamma @ covariance @ frame.gamma.T

    def mean(self) -> Array:
        """The mean of the normalised density.

        A periodic axis counts as its interval. If the density lies across the seam, it is cut
        opposite the mean instead.
        """
        return self._moments()[0]

    def covariance(self) -> Array:
        """The covariance of the normalised density, with periodic axes as for `mean`."""
        return self._moments()[1]

    def _around(self, axis: int | str) -> FTTField:
        grid = self.lazy.space.grid
        if not grid.periodic[k := grids.axis_number(grid, axis)]:
            raise ValueError(f"{grid.names[k]} is not periodic: use mean() and covariance()")
        return self.marginal(k)

    def circular_mean(self, axis: int | str) -> float:
        """The mean direction on a periodic axis, wherever its seam is.

        It is NaN if the density favours no direction, as a uniform one does.
        """
        mean, grid = circular.mean_and_spread(self._around(axis))[0], self.lazy.space.grid
        # A frame that has moved along the axis gives the marginal another period of it.
        own = grid.axes[grids.axis_number(grid, axis)]
        return own.lower + (mean - own.lower) % own.length

    def circular_std(self, axis: int | str) -> float:
        """The spread on a periodic axis: ``sqrt(-2 log |E exp(iθ)|)``, in the axis's own units.

        For a wrapped normal density it is the standard deviation before wrapping.
        """
        return circular.mean_and_spread(self._around(axis))[1]

    @single_thread
    def marginal(self, axes: int | str | Sequence[int | str]) -> FTTField:
        """Integrate out all physical axes but one to three. The result has them in this order."""
        kept = grids.axis_numbers(self.lazy.space.grid, axes)
        return marginals.marginal(*self._whole("a marginal"), kept)

    @single_thread
    def slice(self, fixed: Mapping[Any, float]) -> FTTField:
        """The function of the other physical axes, with each axis in `fixed` held at its value."""
        positions = resampling.positions(self.lazy.space.grid, fixed)
        if self.frame.is_identity or len(positions) == self.field.ndim:
            return self.field.slice(positions)
        return marginals.cut(self.field, self.frame, positions)

    def quantile(self, q: ArrayLike) -> Any:
        """Where a normalised one-dimensional density has the share `q`, or shares, below it."""
        return (self.field if self.field.ndim > 1 else self.marginal(0)).quantile(q)

    @single_thread
    def sample(self, m: int, seed: int | np.random.Generator = 0) -> Array:
        """``(m, d)`` physical points drawn from the normalised density."""
        field, frame = self._whole("a sample")
        points = statistics.sample(field, checks.count(m, "m", 0), seed)
        return wrap(frame(points), self.lazy.space.grid)
