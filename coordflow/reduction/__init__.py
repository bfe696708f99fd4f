"""Find frames in which a function has a low rank, and generators that keep it low."""

from coordflow.reduction.base import RankReducer, Reduction, ReductionStep
from coordflow.reduction.cost import rank_cost, rank_gradient
from coordflow.reduction.curved import CurvedReducer
from coordflow.reduction.descent import GradientDescentReducer
from coordflow.reduction.newton import QuasiNewtonReducer, reduce_rank

__all__ = [
    "CurvedReducer",
    "GradientDescentReducer",
    "QuasiNewtonReducer",
    "RankReducer",
    "Reduction",
    "ReductionStep",
    "rank_cost",
    "rank_gradient",
    "reduce_rank",
]
