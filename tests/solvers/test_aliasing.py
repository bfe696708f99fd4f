"""Detail that falls between the nodes of a fitted grid, against a dense spectral solver."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import coordflow as cf

CIRCLE = (0, 2 * np.pi)


def dense(u0, rhs, end):
    axes = u0.grid.axes
    x = np.meshgrid(*(axis.nodes for axis in axes), indexing="ij")
    waves = [2j * np.pi * np.fft.fftfreq(a.size, a.length / a.size) for a in axes]
    waves = np.meshgrid(*waves, indexing="ij")

    def diff(u, k, order=1):
        return np.fft.ifft(waves[k] ** order * np.fft.fft(u, axis=k), axis=k).real

    def slope(t, flat):
        return rhs(flat.reshape(u0.shape), x, diff, t).ravel()

    run = solve_ivp(slope, (0, end), u0.to_dense().ravel(), "DOP853", [end], rtol=1e-9, atol=1e-11)
    return np.stack([part.ravel() for part in x], axis=1), run.y[:, -1]


CASES = {
    "narrow coefficient": (
        cf.Grid([(-6, 6)], 600),
        "exp(-x1^2)",
        "-exp(-((x1 - 0.17)/0.08)^2)*u",
        lambda u, x, diff, t: -np.exp(-(((x[0] - 0.17) / 0.08) ** 2)) * u,
    ),
    "fast coefficient": (
        cf.Grid([(-6, 6), (-5, 5.5)], (600, 40)),
        "exp(-x1^2 - x2^2)",
        "0.2*cos(21*x1)*u",
        lambda u, x, diff, t: 0.2 * np.cos(21 * x[0]) * u,
    ),
    "coefficient that vanishes at coarse nodes": (
        cf.Grid([CIRCLE], 128, periodic=True),
        "1",
        "0.01*laplace(u) + sin(8*x1)*u",
        lambda u, x, diff, t: 0.01 * diff(u, 0, 2) + np.sin(8 * x[0]) * u,
    ),
    "source that starts from zero": (
        cf.Grid([CIRCLE], 64, periodic=True),
        "sin(x1)",
        "t*cos(15*x1)",
        lambda u, x, diff, t: t * np.cos(15 * x[0]),
    ),
    "burgers": (
        cf.Grid([CIRCLE], 256, periodic=True),
        "sin(4*x1)/2",
        "0.05*laplace(u) - u*diff(u, x1)",
        lambda u, x, diff, t: 0.05 * diff(u, 0, 2) - u * diff(u, 0),
    ),
    "cellular flow": (
        cf.Grid([CIRCLE] * 2, (64, 60), periodic=True),
        "cos(x1) + sin(x2)/2",
        "cos(x1)*sin(x2)*diff(u, x2) - sin(x1)*cos(x2)*diff(u, x1)",
        lambda u, x, diff, t: (
            np.cos(x[0]) * np.sin(x[1]) * diff(u, 1) - np.sin(x[0]) * np.cos(x[1]) * diff(u, 0)
        ),
    ),
    "kinetic": (
        cf.Grid([CIRCLE, (-7, 7)], (40, 96), periodic=[True, False]),
        "(1 + 0.3*cos(x1))*exp(-x2^2/2)",
        "0.3*sin(x1)*diff(u, x2) - x2*diff(u, x1)",
        lambda u, x, diff, t: 0.3 * np.sin(x[0]) * diff(u, 1) - x[1] * diff(u, 0),
    ),
}


@pytest.mark.parametrize("coarse", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_default_solver_finds_the_detail(name, coarse):
    grid, start, text, rhs = CASES[name]
    u0 = cf.FTTField.from_expression(start, grid, tol=1e-10)
    points, exact = dense(u0, rhs, 1.0)
    if coarse:
        shape = [16 if axis.periodic else 48 for axis in grid.axes]
        u0 = cf.FTTField.from_expression(start, cf.Grid(grid.bounds, shape, grid.periodic))
    final = cf.solve(cf.PDE(text), u0, 1.0, tol=1e-5).final
    assert np.abs(final(points) - exact).max() < 1e-4 * np.abs(exact).max()


@pytest.mark.parametrize("options", [{}, {"dt": 0.05}])
def test_a_fixed_grid_is_refused(options):
    u0 = cf.FTTField.from_expression("1", cf.Grid([(0, 1), CIRCLE], (9, 16), periodic=True))
    with pytest.raises(cf.CoordflowError, match="axis 1 does not resolve the right-hand side"):
        cf.FixedFrameSolver(cf.PDE("sin(8*x2)*u"), **options).solve(u0, 1.0)
