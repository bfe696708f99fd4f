"""Moments of a Fokker-Planck equation from paths of its stochastic differential equation."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from coordflow.problems.arrays import Array, Function
from coordflow.problems.references.base import Moments, Reference
from coordflow.problems.references.gaussians import GaussianMixture


@dataclass(frozen=True, eq=False)
class Simulation(Reference):
    """``dX = drift(X) dt + √(2 diffusion) dW``, with ``X(0)`` drawn from one Gaussian.

    Heun's scheme has weak order 2 for additive noise. At the default step its bias is far below
    the standard errors.
    """

    start: GaussianMixture
    drift: Function
    #: One coefficient, or one an axis.
    diffusion: float | Array
    paths: int = 200_000
    dt: float = 0.02
    seed: int = 0

    def mixture(self, t: float) -> GaussianMixture:
        return self.start if t == 0 else super().mixture(t)

    def moments(self, t: float) -> Moments:
        return _simulate(self, t)


@lru_cache(maxsize=16)
def _simulate(simulation: Simulation, t: float) -> Moments:
    rng = np.random.default_rng(simulation.seed)
    m, drift = simulation.paths, simulation.drift
    steps = int(np.ceil(t / simulation.dt - 1e-9))
    h = t / max(steps, 1)
    x = simulation.start.draw(m, 1.0, rng)
    for _ in range(steps):
        slope = drift(x)
        guess = x + h * slope + np.sqrt(2 * simulation.diffusion * h) * rng.standard_normal(x.shape)
        x = guess + h / 2 * (drift(guess) - slope)
    mean = x.mean(axis=0)
    x -= mean
    covariance = x.T @ x / (m - 1)
    fourth = (x * x).T @ (x * x) / m
    return Moments(
        mean, covariance, np.sqrt(np.diag(covariance) / m), np.sqrt((fourth - covariance**2) / m)
    )
