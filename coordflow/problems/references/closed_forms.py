"""Solutions that can be written down."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from coordflow.problems.arrays import Array, Function
from coordflow.problems.references.base import Moments, Reference
from coordflow.problems.references.gaussians import GaussianMixture


@dataclass(frozen=True, eq=False)
class LinearFlow(Reference):
    """Gaussians under the drift ``A x`` and the diffusion ``D``: ``C' = AC + CAᵀ + 2D``.

    With ``D = 0`` and a traceless ``A`` this is also advection with the velocity ``A x``.
    """

    start: GaussianMixture
    drift: Array
    diffusion: Array
    pointwise = True

    @classmethod
    def at_rest(cls, start: GaussianMixture) -> "LinearFlow":
        zero = np.zeros_like(start.covariances[0])
        return cls(start, zero, zero)

    def mixture(self, t: float) -> GaussianMixture:
        flow, noise = self._transition(t)
        covariances = flow @ self.start.covariances @ flow.T + noise
        covariances = (covariances + covariances.transpose(0, 2, 1)) / 2
        return GaussianMixture(self.start.weights, self.start.means @ flow.T, covariances)

    def values(self, points: Array, t: float) -> Array:
        return self.mixture(t)(points)

    def cover(self, t: float) -> GaussianMixture:
        return self.mixture(t)

    def moments(self, t: float) -> Moments:
        mixture = self.mixture(t)
        return Moments.exact(mixture.mean(), mixture.covariance())

    def _transition(self, t: float) -> tuple[Array, Array]:
        """``exp(tA)``, and the covariance that diffusion has added by then."""
        a, d = self.drift, len(self.drift)
        # Van Loan's block holds exp(−tA), which swamps the answer at long times. So take a short
        # step and double it.
        doublings = int(np.log2(1 + abs(t) * np.linalg.norm(a, 1)))
        block = expm(t / 2**doublings * np.block([[a, 2 * self.diffusion], [0 * a, -a.T]]))
        flow = block[:d, :d]
        noise = block[:d, d:] @ flow.T
        for _ in range(doublings):
            flow, noise = flow @ flow, noise + flow @ noise @ flow.T
        return flow, noise


@dataclass(frozen=True, eq=False)
class FreeStreaming(Reference):
    """``u0(x1 − t x2, x2)``, for a ``u0`` of period 2π in ``x1`` and unit width in ``x2``."""

    start: Function
    pointwise = True

    def values(self, points: Array, t: float) -> Array:
        return self.start(points - t * points[:, ::-1] * [1, 0])

    def cover(self, t: float) -> GaussianMixture:
        return GaussianMixture.normal([0, 0], np.diag([np.pi**2, 1]))
