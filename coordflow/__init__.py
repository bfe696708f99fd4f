"""High-dimensional PDEs in tensor-train format, in coordinates that keep the rank low."""

from coordflow.backward import (
    Committor,
    StartFunction,
    committor,
    exit_time,
    expected,
    mean_exit_time,
)
from coordflow.equations import PDE, Advection, AllenCahn, Equation, FokkerPlanck
from coordflow.errors import AccuracyWarning, CoordflowError, OutOfReach, limits
from coordflow.fields import FourierAxis, FTTField, Grid, HermiteAxis, TTOperator
from coordflow.fields.walls import Wall
from coordflow.fitting import fit
from coordflow.history import History, StopReason
from coordflow.inference import (
    Assimilation,
    Condition,
    Exits,
    Fit,
    Snapshots,
    Track,
    assimilate,
    log_likelihood,
    sensitivity,
)
from coordflow.kernels.backends import backend
from coordflow.reduction import (
    CurvedReducer,
    GradientDescentReducer,
    QuasiNewtonReducer,
    RankReducer,
    Reduction,
    rank_cost,
    rank_gradient,
    reduce_rank,
)
from coordflow.ridge import RidgeTensor
from coordflow.ridge.curved import CurvedTensor
from coordflow.ridge.points import point
from coordflow.solvers import (
    SCHEMES,
    AdamsBashforth,
    CallbackTracker,
    CoordinateAdaptiveSolver,
    FixedFrameSolver,
    PerStepSolver,
    ProgressBar,
    RungeKutta,
    Solution,
    Stepper,
    ThresholdSolver,
    Tracker,
    solve,
)
from coordflow.steady import decay_modes, decay_rates, stationary
from coordflow.storage import Checkpoint, export, load, read_metadata, save
from coordflow.sweeps import Case, sweep

__version__ = "0.3.0"

__all__ = [
    "PDE",
    "SCHEMES",
    "AccuracyWarning",
    "AdamsBashforth",
    "Advection",
    "AllenCahn",
    "Assimilation",
    "CallbackTracker",
    "Case",
    "Checkpoint",
    "Committor",
    "Condition",
    "CoordflowError",
    "CoordinateAdaptiveSolver",
    "CurvedReducer",
    "CurvedTensor",
    "Equation",
    "Exits",
    "FTTField",
    "Fit",
    "FixedFrameSolver",
    "FokkerPlanck",
    "FourierAxis",
    "GradientDescentReducer",
    "Grid",
    "HermiteAxis",
    "History",
    "OutOfReach",
    "PerStepSolver",
    "ProgressBar",
    "QuasiNewtonReducer",
    "RankReducer",
    "Reduction",
    "RidgeTensor",
    "RungeKutta",
    "Snapshots",
    "Solution",
    "StartFunction",
    "Stepper",
    "StopReason",
    "TTOperator",
    "ThresholdSolver",
    "Track",
    "Tracker",
    "Wall",
    "assimilate",
    "backend",
    "committor",
    "decay_modes",
    "decay_rates",
    "exit_time",
    "expected",
    "export",
    "fit",
    "limits",
    "load",
    "log_likelihood",
    "mean_exit_time",
    "point",
    "rank_cost",
    "rank_gradient",
    "read_metadata",
    "reduce_rank",
    "save",
    "sensitivity",
    "solve",
    "stationary",
    "sweep",
]
