"""The race as the everyday problems' dense solver takes it, and the figures of a solution."""

from functools import cache

import numpy as np

import coordflow as cf
from benchmarks.everyday.case import Case, Law
from benchmarks.everyday.starts import Profile
from benchmarks.everyday.walled.reference import WalledReference, compute
from coordflow.problems import Problem
from coordflow.problems.arrays import Array


@cache
def dense(problem: Problem, tol: float) -> WalledReference:
    """The solution by spectral elements, at two resolutions that agree within `tol`."""
    noise = problem.model.diffusion_matrix(problem.ndim)
    law = Law(problem.model.expressions, tuple(tuple(f"{x:g}" for x in row) for row in noise))
    walls = tuple(problem.walls.values())
    start = Profile(problem.expression, problem.bounds, problem.periodic, walls, problem.shape)
    return compute(Case(law=law, start=start, t_end=problem.t_end, tol=tol, extent=problem.bounds))


def shares(solution: cf.Solution) -> Array:
    """The mass absorbed at the end of each axis, and then the mass left."""
    return np.append(solution.absorbed[-1, :, 1], solution.final.mass())
