"""A function without symmetry between walls, and frames that keep the walls."""

from functools import cache

import numpy as np

import coordflow as cf

NAMES = ("y", "a", "z", "v")
WALLS = {"a": ("reflecting", "absorbing"), "v": ("reflecting", None)}
#: Turns y and z, and lets both walled axes shear them.
SHEAR = np.array([[0.9, 0.7, -0.5, 0.1], [0, 2, 0, 0], [0.3, -0.4, -1.2, 0], [0, 0, 0, 0.5]])
SHIFT = np.array([0.2, -1.0, 0.4, 0.3])


def bump(x):
    y, a, z, v = np.moveaxis(x, -1, 0)
    return (1 + a + a * v) * np.exp(-((y - 0.6 * z) ** 2) - (z - 0.5 * a) ** 2 / 2 - v * v)


def grid(shape=(64, 14, 48, 36), reach=6.0, walls=None):
    bounds = [(-9, 9), (0, 1), (-8, 8), (0, reach)]
    return cf.Grid(bounds, shape, names=NAMES, walls=walls or WALLS)


@cache
def field():
    return cf.FTTField.from_function(bump, grid(), tol=1e-9)


def inside(count=200):
    return np.random.default_rng(3).uniform([-2, 0, -2, 0], [2, 1, 2, 2], (count, 4))


def sheared():
    """A ridge tensor in a frame that its walled axes shear, its function, and points inside."""
    inverse = np.linalg.inv(SHEAR)
    ridge = cf.RidgeTensor(field(), SHEAR, SHIFT)
    return ridge, lambda x: bump((x - SHIFT) @ inverse.T), inside() @ SHEAR.T + SHIFT
