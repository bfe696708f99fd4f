"""Seeded points and weights at which a state is compared with a reference."""

import numpy as np
from scipy.special import logsumexp

from coordflow.problems.arrays import Array, Bounds
from coordflow.problems.references.base import Cover


def scatter(cover: Cover, bounds: Bounds) -> Array:
    """About 4,000 points on the peaks, flanks and tails of a solution, and across its box."""
    rng = np.random.default_rng(1)
    d = len(bounds)
    # A draw from u**power is typically exp(−d / 2 power) of the peak. In many dimensions draws
    # from u itself would therefore all be far down the tails.
    powers = [d / (2 * drop) for drop in (0.05, 0.5, 1.5, 3, 6, 12)] + [2.0, 1.0]
    low, high = np.transpose(bounds)
    clouds = [cover.draw(450, power, rng) for power in powers]
    return np.concatenate([cover.peaks(), *clouds, rng.uniform(low, high, (400, d))])


def lattice(bounds: Bounds) -> tuple[Array, Array]:
    """A Fibonacci lattice rule for a box in the plane, with relative weights.

    It converges spectrally for periodic or decaying functions, and unlike a product rule it
    cannot line up with the nodes of the state that it measures.
    """
    count, stride = 46368, 28657
    index = np.arange(count)
    unit = (np.stack([index, index * stride % count], axis=1) + 0.5) / count
    low, high = np.transpose(bounds)
    return low + unit * (high - low), np.ones(count)


def importance_sample(cover: Cover) -> tuple[Array, Array]:
    """Points and relative weights for integrals of ``u²`` and of errors that are wider than it."""
    rng = np.random.default_rng(2)
    powers = (2.0, 1.4, 1.0, 0.5, 0.2)
    points = np.concatenate([cover.draw(4000, power, rng) for power in powers])
    log_density = logsumexp([cover.log_density(points, power) for power in powers], axis=0)
    return points, np.exp(log_density.min() - log_density)
