"""What a step's errors do to the statistics that users read.

The L² norm looks at the peak. In many dimensions the mass lies far from that, so a small L² error
does not by itself give accurate means, covariances or marginals.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from coordflow.fields import FTTField
from coordflow.kernels.linalg import Array
from coordflow.ridge.statistics import marginal_values, moments

# A function is no density if a marginal falls below zero by this share of its peak.
_NEGATIVE = 0.1


class Summary(NamedTuple):
    """The statistics of a density, in the coordinates of its frame."""

    mass: float
    mean: Array
    covariance: Array
    marginals: list[Array]

    @classmethod
    def of(cls, field: FTTField) -> Summary | None:
        """None if the field is no density."""
        try:
            mean, covariance = moments(field)
        except ValueError:
            return None
        marginals = marginal_values(field)
        if covariance.diagonal().min() <= 0 or any(
            m.min() < -_NEGATIVE * m.max() for m in marginals
        ):
            return None
        return cls(field.integrate(), mean, covariance, marginals)

    def gap(self, other: Summary) -> float:
        """The largest difference: of means over the deviations, of covariances over the products of
        those, and of marginals over their peaks.
        """
        widths, pairs = np.sqrt(self.covariance.diagonal()), zip(self.marginals, other.marginals)
        return max(
            np.abs((self.mean - other.mean) / widths).max(),
            np.abs((self.covariance - other.covariance) / np.outer(widths, widths)).max(),
            *(np.abs(one - two).max() / one.max() for one, two in pairs),
        )


def harm(solved: FTTField, kept: FTTField, mass: float, crossings: float) -> float:
    """By how much a step's truncations change the statistics of a density, or 0 for other functions.

    `kept` is the `solved` field after rounding, and should have this `mass`. What is missing lay
    where the L² norm does not look, so it counts in full, unless diffusion has made up for it in
    several `crossings` of the solution.
    """
    if (whole := Summary.of(solved)) is None or (rounded := Summary.of(kept)) is None:
        return 0.0
    lost = (
        abs(whole.mass / mass - 1) / crossings + abs(rounded.mass / whole.mass - 1) if mass else 0.0
    )
    return max(whole.gap(rounded), lost)
