"""Questions about a diffusion whose answer is a function of where it starts."""

from coordflow.backward.arrivals import committor, exit_time
from coordflow.backward.expectation import expected
from coordflow.backward.functions import StartFunction
from coordflow.backward.mean_time import mean_exit_time
from coordflow.backward.transitions import Committor

__all__ = ["Committor", "StartFunction", "committor", "exit_time", "expected", "mean_exit_time"]
