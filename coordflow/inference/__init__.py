"""From data to densities and parameters: filters, smoothers, likelihoods and their gradients."""

from coordflow.inference.data import Condition, Exits, Snapshots, Track
from coordflow.inference.fits import Fit
from coordflow.inference.gradients import log_likelihood, sensitivity
from coordflow.inference.smoothing import Assimilation, assimilate

__all__ = [
    "Assimilation",
    "Condition",
    "Exits",
    "Fit",
    "Snapshots",
    "Track",
    "assimilate",
    "log_likelihood",
    "sensitivity",
]
