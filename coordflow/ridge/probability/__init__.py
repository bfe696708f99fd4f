"""The probability of a region, with an estimate of its error."""

from coordflow.ridge.probability.estimate import Probability, probability

__all__ = ["Probability", "probability"]
