"""The probability of a region, with an estimate of its error."""

from coordflow.ridge.probability.estimate import Probability, of_region, probability

__all__ = ["Probability", "of_region", "probability"]
