"""Reference problems, each with a solution or figures that were computed without coordflow.

::

    problem = coordflow.problems.get("advection-3d")
    solution = coordflow.solve(problem.pde, problem.initial(), problem.t_end)
    problem.error(solution.final)
"""

from coordflow.problems.arrays import random_rotation
from coordflow.problems.catalogue import get, names
from coordflow.problems.problem import Problem
from coordflow.problems.references.base import Moments
from coordflow.problems.references.gaussians import GaussianMixture
from coordflow.problems.references.spectral import DenseField

__all__ = ["DenseField", "GaussianMixture", "Moments", "Problem", "get", "names", "random_rotation"]
