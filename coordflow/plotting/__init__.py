"""Pictures of fields, ridge tensors, reductions and solutions, drawn with matplotlib."""

from coordflow.plotting.animation import animate
from coordflow.plotting.kinds import overview, plot

__all__ = ["animate", "overview", "plot"]
