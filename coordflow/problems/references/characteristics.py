"""Advection, solved along its characteristics."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import DOP853

from coordflow.problems.arrays import Array, Bounds, Function, inside
from coordflow.problems.references.base import Reference
from coordflow.problems.references.gaussians import GaussianMixture

# The integrator bounds the root mean square error of a batch, so a single path may be off by
# the tolerance times the root of the batch's size.
_BATCH = 4096
_TOLERANCE = 1e-12


def follow(velocity: Function, points: Array, t: float) -> Array:
    """Where the flow of ``velocity`` takes the points in the time ``t``, which may be negative."""
    moved = np.array(points, dtype=float)
    if t == 0:
        return moved
    d = moved.shape[1]

    def slope(_: float, flat: Array) -> Array:
        return velocity(flat.reshape(-1, d)).ravel()

    for first in range(0, len(moved), _BATCH):
        batch = moved[first : first + _BATCH]
        stepper = DOP853(slope, 0.0, batch.flatten(), t, rtol=_TOLERANCE, atol=_TOLERANCE)
        while stepper.status == "running":
            message = stepper.step()
            if stepper.status == "failed":
                raise ValueError(f"a characteristic cannot be followed to t = {t}: {message}")
        batch[:] = stepper.y.reshape(-1, d)
    return moved


@dataclass(frozen=True, eq=False)
class Characteristics(Reference):
    """The solution of ``u_t + velocity·∇u = 0``.

    ``walls`` is a box that the flow never leaves. The solution is zero outside it, where paths
    may escape to infinity and are not followed.
    """

    start: GaussianMixture
    velocity: Function
    walls: Bounds | None = None
    pointwise = True

    def values(self, points: Array, t: float) -> Array:
        live = slice(None) if self.walls is None else inside(points, self.walls)
        values = np.zeros(len(points))
        values[live] = self.start(follow(self.velocity, points[live], -t))
        return values

    def cover(self, t: float) -> GaussianMixture:
        """For each Gaussian of ``u0``, its carried peak and the carried spread about it."""
        rng = np.random.default_rng(0)
        peaks = follow(self.velocity, self.start.means, t)
        spreads = []
        for mean, covariance, peak in zip(self.start.means, self.start.covariances, peaks):
            cloud = GaussianMixture.normal(mean, covariance).draw(500, 1.0, rng)
            offsets = follow(self.velocity, cloud, t) - peak
            spreads.append(offsets.T @ offsets / len(offsets))
        return GaussianMixture(self.start.weights, peaks, np.array(spreads))
