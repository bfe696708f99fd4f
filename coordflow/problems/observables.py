"""Observables whose expectations follow from a mean and a covariance."""

from dataclasses import dataclass

import numpy as np

from coordflow.problems.arrays import Array


@dataclass(frozen=True, eq=False)
class Moment:
    """The product of ``direction·x − centre`` over one or two rows of ``directions``.

    With two directions and the means along them as centres, its expectation is a covariance.
    """

    directions: Array
    centres: Array | float = 0.0

    def __call__(self, points: Array) -> Array:
        return np.prod(points @ self.directions.T - self.centres, axis=1)

    def expectation(self, mean: Array, covariance: Array) -> float:
        """Its expectation under any density with this mean and covariance."""
        value = np.prod(self.directions @ mean - self.centres)
        if len(self.directions) == 2:
            value += self.directions[0] @ covariance @ self.directions[1]
        return float(value)
