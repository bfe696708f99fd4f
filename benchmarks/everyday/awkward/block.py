"""One or two coupled axes of a problem, as the reference solves them."""

import math
from dataclasses import dataclass

from benchmarks.everyday.awkward.trains import Train
from benchmarks.everyday.case import Law
from benchmarks.everyday.starts import Profile
from coordflow.problems.arrays import Bounds

#: A wall that lets through what the drift carries, at a zero slope or a vanishing diffusion.
FREE = "free"


@dataclass(frozen=True, kw_only=True)
class Block:
    """The start is zero beyond its bounds. Its walls are reflecting, absorbing or `FREE`."""

    law: Law
    start: Profile
    #: A first guess at a box that holds the solution.
    extent: Bounds
    #: The equation is the law's adjoint, ``drift·∇u + Σ diffusion_ij ∂i ∂j u + ...``. A
    #: reflecting wall then means a zero slope.
    backward: bool = False
    #: What ``g`` stands for in the law.
    train: Train | None = None
    #: The axis that the remaining fields are about.
    main: int = 0
    #: A density is a smooth function times these powers of the distances to the two walls.
    powers: tuple[float, float] = (0.0, 0.0)
    #: Places where an element must end.
    cuts: tuple[float, ...] = ()
    #: The block's coordinate is this power of the problem's.
    exponent: float = 1.0
    #: The range of the problem's coordinate in which values are judged.
    judged: tuple[float, float] = (-math.inf, math.inf)
