"""Grids with unequal axes of both kinds, and dense arrays on them."""

from functools import reduce

import numpy as np

import coordflow as cf
from tests.kernels.trains import dense, random_cores

SMALL = [
    cf.Grid([(0, 2)], 7, periodic=True),
    cf.Grid([(0, 2), cf.HermiteAxis(8, 1.0, 2.0)], 5, periodic=True),
    cf.Grid([(0, 2), (-1, 4), (3, 4)], (4, 7, 6), periodic=True),
    cf.Grid([cf.HermiteAxis(9), (0, 3), cf.HermiteAxis(4, 0, 0.3), (1, 2)], 5, periodic=True),
]


def points_of(grid):
    return np.stack(np.meshgrid(*(axis.nodes for axis in grid.axes), indexing="ij"), -1)


def table(f, grid):
    return f(points_of(grid).reshape(-1, grid.ndim)).reshape(grid.shape)


def weights_of(grid):
    return reduce(np.multiply.outer, [axis.weights for axis in grid.axes])


def random_field(grid, rank=3, seed=0, decay=1.0):
    """A field and its values."""
    cores = random_cores(grid.shape, rank, seed, decay)
    return cf.FTTField(cores, grid), dense(cores)


def relative_error(field, truth):
    weights = weights_of(field.grid)
    return np.sqrt(np.sum(weights * (field.to_dense() - truth) ** 2) / np.sum(weights * truth**2))
