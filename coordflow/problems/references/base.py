"""What every reference solution offers."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from coordflow.problems.arrays import Array
from coordflow.problems.references.gaussians import GaussianMixture


class Cover(Protocol):
    """Distributions that lie where a solution ``u`` does, each roughly like ``u**power``."""

    def peaks(self) -> Array:
        """Points at or near the maxima."""

    def draw(self, m: int, power: float, rng: np.random.Generator) -> Array:
        """``m`` independent points."""

    def log_density(self, points: Array, power: float) -> Array:
        """The logarithm of the normalised density that :meth:`draw` follows."""


@dataclass(frozen=True, eq=False)
class Moments:
    """A mean and a covariance, with standard errors that are zero unless they were simulated."""

    mean: Array
    covariance: Array
    mean_error: Array
    covariance_error: Array

    @classmethod
    def exact(cls, mean: Array, covariance: Array) -> "Moments":
        return cls(mean, covariance, np.zeros_like(mean), np.zeros_like(covariance))


class Reference:
    """What is known of a solution. A subclass overrides the parts that it knows."""

    #: Whether :meth:`values` and :meth:`cover` are known.
    pointwise = False

    def values(self, points: Array, t: float) -> Array:
        raise ValueError("this problem has no pointwise reference: compare moments or figures")

    def cover(self, t: float) -> Cover:
        raise ValueError("this problem has no pointwise reference: compare moments or figures")

    def mixture(self, t: float) -> GaussianMixture:
        raise ValueError("this problem's solution is not a mixture of Gaussians")

    def moments(self, t: float) -> Moments:
        raise ValueError("this problem has no reference for its mean and covariance")
