"""Short forms for problems on one axis named x."""

import numpy as np

import coordflow as cf

FP, PDE, SDE = cf.FokkerPlanck, cf.PDE, cf.FokkerPlanck.from_sde
G = cf.RidgeTensor.gaussian
R, A = "reflecting", "absorbing"


def on(text, bounds, walls=None, size=32, **options):
    grid = cf.Grid([bounds], size, names=["x"], walls=walls and {0: walls}, **options)
    return cf.FTTField.from_expression(text, grid, 1e-10)


def unit(field):
    return field / field.integrate()


def normal(mean, deviation, bounds, walls, size=96):
    return unit(on(f"exp(-(x - {mean})**2/(2*{deviation}**2))", bounds, walls, size))


def gap(found, exact):
    """The largest error, over the largest exact value."""
    return np.abs(np.subtract(found, exact)).max() / np.abs(exact).max()
