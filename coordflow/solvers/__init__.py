"""Time integration in frames that follow the solution."""

from coordflow.integrate.schemes import SCHEMES, AdamsBashforth, RungeKutta, Scheme, Stepper
from coordflow.run.solution import Solution, SolverStep
from coordflow.solvers.base import CoordinateAdaptiveSolver, FixedFrameSolver
from coordflow.solvers.per_step import PerStepSolver, solve
from coordflow.solvers.published import ThresholdSolver
from coordflow.solvers.trackers import CallbackTracker, Progress, ProgressBar, Tracker

__all__ = [
    "SCHEMES",
    "AdamsBashforth",
    "CallbackTracker",
    "CoordinateAdaptiveSolver",
    "FixedFrameSolver",
    "PerStepSolver",
    "Progress",
    "ProgressBar",
    "RungeKutta",
    "Scheme",
    "Solution",
    "SolverStep",
    "Stepper",
    "ThresholdSolver",
    "Tracker",
    "solve",
]
