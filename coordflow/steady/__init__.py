"""Direct solves of a linear equation that stands still: where it settles, and how fast."""

from coordflow.steady.density import SteadyState, stationary, steady_state
from coordflow.steady.spectrum import DecayModes, decay_modes, decay_rates

__all__ = [
    "DecayModes",
    "SteadyState",
    "decay_modes",
    "decay_rates",
    "stationary",
    "steady_state",
]
