"""A spine whose cross-sections tilt with it, so that it can follow a long arc."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from coordflow.kernels import hermite
from coordflow.kernels.linalg import Array
from coordflow.ridge.curved.spine import Shape, Spine

#: A tube reaches so many deviations beyond where its Gaussian falls to tol.
MARGIN = 1.6
# Newton's method starts from the nearest of so many points of the spine, and takes so many steps.
_POINTS, _STEPS = 53, 12
# It has converged once a step is this short, or once the gap is roundoff.
_CONVERGED, _ROUNDOFF = 1e-7, 1e-14


@lru_cache(maxsize=64)
def _matrices(degree: int, reach: float) -> tuple[Array, Array]:
    (nodes, weights), powers = hermite.gauss(1, degree + 1, reach), hermite.exponents(1, degree)
    basis, slopes = (hermite.products(nodes, powers, k, reach) for k in (None, 0))
    return basis.T * weights, slopes


class Tube(Spine):
    """The `table` of one bent coordinate is full: z is any curve, plus any linear frame along it.

    That is one-to-one only near the curve, so it serves only a thin density.
    """

    is_even = False

    def __str__(self) -> str:
        return f"a tube of degree {self.shape.degree}"

    @classmethod
    def of(cls, spine: Spine, degree: int, reach: float) -> Tube:
        """The same map as a spine's of one bent coordinate."""
        table = np.zeros((degree + 1, *spine.table.shape[1:]))
        empty = cls(Shape(1, degree), spine.centre, spine.axes, table, reach)
        beads = empty.beads[0]
        sections = np.dstack([spine.triangular(beads), spine.lower(beads)[:, :, 1:]])
        return empty.with_numbers(spine.centre, spine.axes, np.tensordot(empty.fit, sections, 1))

    @cached_property
    def beads(self) -> tuple[Array, Array]:
        """Gauss's nodes on the spine, which determine it, and their weights. Beyond its `reach`,
        a polynomial would only magnify its errors.
        """
        nodes, weights = hermite.gauss(1, self.shape.degree + 1, self.reach)
        return np.pad(nodes, ((0, 0), (0, len(self.centre) - 1))), weights

    @property
    def fit(self) -> Array:
        """The matrix from values at the beads to their series."""
        return _matrices(self.shape.degree, self.reach)[0]

    @property
    def slopes(self) -> Array:
        """That from a series to its derivative at the beads."""
        return _matrices(self.shape.degree, self.reach)[1]

    @cached_property
    def scales(self) -> Array:
        """Its thinnest width, for every coordinate: any of them may come to lie across that."""
        thinnest = np.linalg.svd(self.lower(np.zeros((1, len(self.centre))))[0], compute_uv=False)[
            -1
        ]
        return np.full(len(self.centre), thinnest)

    @cached_property
    def log_volume(self) -> float:
        """The mean of the `log_determinant` along the spine."""
        return float(self.beads[1] @ self.log_determinant(self.beads[0]))

    def misfit(self) -> float:
        inverse = np.linalg.inv(self.lower(self.beads[0]))
        return float(
            np.sqrt(
                self.beads[1] @ ((inverse @ np.hstack([*self.table[-2:]])) ** 2).sum(axis=2)
            ).max()
        )

    def log_determinant(self, points: Array) -> Array:
        return np.asarray(np.linalg.slogdet(self.jacobian(points))[1])

    def inverse_jacobian(self, points: Array) -> Array:
        return np.asarray(np.linalg.inv(self.jacobian(points)), float)

    def swelling(self, points: Array, inverse: Array) -> Array:
        along = self.with_numbers(
            self.centre, self.axes, np.tensordot(self.fit @ self.slopes, self.table, 1)
        )
        changes = inverse @ along.jacobian(points)
        return np.column_stack([np.trace(changes, axis1=1, axis2=2), changes[:, 0, 1:]])

    def preimage(self, points: Array) -> Array:
        z, table = (
            np.linalg.solve(self.axes, (points - self.centre).T).T,
            np.zeros((_POINTS, points.shape[1])),
        )
        table[:, 0] = np.linspace(-self.reach, self.reach, _POINTS)
        curve, active = self.triangular(table), np.arange(len(z))
        y = table[((curve**2).sum(axis=1) - 2 * z @ curve.T).argmin(axis=1)]
        for _ in range(_STEPS):
            gaps = z[active] - self.triangular(y[active])
            steps = np.linalg.solve(self.lower(y[active]), gaps[..., None])[..., 0]
            y[active] += steps
            far = ~(np.abs(y[active, 0]) < 2 * self.reach)
            y[active[far]] = np.nan
            exact = np.abs(gaps).max(axis=1) < _ROUNDOFF * np.abs(curve).max()
            active = active[~(far | exact) & (np.abs(steps).max(axis=1) > _CONVERGED)]
        y[active] = np.nan
        return y

    def overlaps(self) -> bool:
        """Whether it folds or meets itself, where its Gaussian is above about tol."""
        ways = np.random.default_rng(0).standard_normal((256, len(self.centre)))
        ways[:, 0] *= np.geomspace(0.3, 30, len(ways))
        points = (self.reach - MARGIN) * ways / np.linalg.norm(ways, axis=1, keepdims=True)
        return not np.abs(self.preimage(self(points)) - points).max() < 0.01
