"""Sums of Gaussians."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

from coordflow.problems.arrays import Array


@dataclass(frozen=True, eq=False)
class GaussianMixture:
    """``Σ weights[k] N(x; means[k], covariances[k])``, of shapes (K,), (K, d) and (K, d, d).

    It is also its own cover, in which the components count equally.
    """

    weights: Array
    means: Array
    covariances: Array

    @classmethod
    def normal(cls, mean: ArrayLike, covariance: ArrayLike) -> "GaussianMixture":
        """One Gaussian of unit mass."""
        return cls(np.ones(1), np.array([mean], dtype=float), np.array([covariance], dtype=float))

    @classmethod
    def from_heights(
        cls, heights: ArrayLike, means: ArrayLike, covariances: ArrayLike
    ) -> "GaussianMixture":
        """Gaussians given by their largest values."""
        covariances = np.array(covariances, dtype=float)
        weights = np.asarray(heights) * np.sqrt(np.linalg.det(2 * np.pi * covariances))
        return cls(weights, np.array(means, dtype=float), covariances)

    def __call__(self, points: ArrayLike) -> Array:
        return self.weights @ np.exp(self._logs(np.asarray(points, dtype=float), 1.0))

    def marginal(self, axes: Sequence[int]) -> "GaussianMixture":
        """The integral over all axes but ``axes``."""
        keep = list(axes)
        return GaussianMixture(
            self.weights, self.means[:, keep], self.covariances[:, keep][:, :, keep]
        )

    def mean(self) -> Array:
        return self.weights @ self.means / self.weights.sum()

    def covariance(self) -> Array:
        offsets = self.means - self.mean()
        second = self.covariances + offsets[:, :, None] * offsets[:, None, :]
        return np.tensordot(self.weights, second, 1) / self.weights.sum()

    def peaks(self) -> Array:
        return self.means

    def draw(self, m: int, power: float, rng: np.random.Generator) -> Array:
        component = rng.integers(len(self.weights), size=m)
        points = rng.standard_normal((m, self.means.shape[1]))
        for k, factor in enumerate(np.linalg.cholesky(self.covariances / power)):
            points[component == k] = self.means[k] + points[component == k] @ factor.T
        return points

    def log_density(self, points: Array, power: float) -> Array:
        return logsumexp(self._logs(points, power), axis=0) - np.log(len(self.weights))

    def _logs(self, points: Array, power: float) -> Array:
        """The components' log densities, (K, m), with covariances divided by ``power``."""
        logs = []
        for mean, factor in zip(self.means, np.linalg.cholesky(self.covariances / power)):
            white = solve_triangular(factor, (points - mean).T, lower=True, check_finite=False)
            log_volume = np.log(np.sqrt(2 * np.pi) * np.diag(factor)).sum()
            logs.append(-0.5 * np.einsum("im,im->m", white, white) - log_volume)
        return np.array(logs)
