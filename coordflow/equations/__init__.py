"""Right-hand sides, written in physical coordinates."""

from coordflow.equations.standard import Advection, AllenCahn, Equation, FokkerPlanck
from coordflow.equations.text import PDE

__all__ = ["PDE", "Advection", "AllenCahn", "Equation", "FokkerPlanck"]
