"""Flows that outrun their diffusion between walls, against closed forms and finite differences."""

import numpy as np
import pytest
from scipy.integrate import solve_bvp

import coordflow as cf
from tests.shorthand import FP, PDE, A, R, gap, normal, on


def test_a_sediment_lies_in_a_thin_layer():
    pde, start = FP([-1], 3e-4), normal(0.5, 0.07, (0, 1), R)
    heights = 3e-4 * np.array([[0.1], [1], [4]])
    for u in (cf.stationary(pde, start), cf.solve(pde, start, 2.0).final):
        assert gap(u(heights), np.exp(-heights[:, 0] / 3e-4) / 3e-4) < 1e-5


def test_the_time_to_drift_into_a_wall():
    pde, start = FP([-2], 2e-5), normal(0.5, 0.07, (0, 1), A)
    assert cf.mean_exit_time(pde, start) == pytest.approx(0.25, rel=5e-6)
    assert cf.exit_time(pde, start)([[0.4]]) == pytest.approx([0.2], rel=5e-6)


def test_a_population_that_a_river_sweeps_to_a_weir():
    def slopes(x, y):
        return np.array([(0.32 * y[0] - y[1]) / 0.027, 0.5 * y[0] * (1 - y[0])])

    x = np.linspace(0, 2, 400)
    guess = np.array([2 * np.exp(10 * (x - 2)), 0 * x])
    rest = solve_bvp(slopes, lambda a, b: [a[0], b[1]], x, guess, tol=1e-8, max_nodes=10**5)
    pde = PDE("0.027*laplace(u) - diff(0.32*u, x) + 0.5*u*(1 - u)")
    final = cf.solve(pde, on("exp(-2*(x - 0.5)**2)", (0, 2), (A, R)), 150.0, 1e-5).final
    assert rest.y[0, -1] > 1
    assert gap(final(x[:, None]), rest.sol(x)[0]) < 3e-5
