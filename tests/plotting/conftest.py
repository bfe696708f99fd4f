import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import coordflow as cf

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def image():
    """Read back an image as ``(m, 2)`` points, horizontal then vertical, and their values."""

    def read(ax):
        (mesh,) = ax.collections
        corners = np.asarray(mesh.get_coordinates())
        centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
        return centres.reshape(-1, 2), np.asarray(mesh.get_array()).ravel()

    return read


@pytest.fixture(scope="session")
def sheared():
    """A solution whose exact value is ``exp(-(x1 - t x2)**2 - 2 (x2 - 1)**2)``."""
    u0 = cf.FTTField.from_expression("exp(-x1**2 - 2*(x2 - 1)**2)", cf.Grid([(-7, 7)] * 2, 80))
    return cf.solve(cf.Advection(["x2", "0"]), u0, 2.0, tol=1e-5, save_at=[0, 1])


@pytest.fixture(scope="session")
def reduction():
    grid = cf.Grid([(-9, 9)] * 2, 64)
    return cf.reduce_rank(cf.FTTField.from_expression("exp(-(x1 + x2)**2/2 - x2**2/2)", grid))
