"""Pulses in time and peaks in space, however narrow, in text and in Python functions."""

import math

import numpy as np
import pytest
from scipy import integrate
from scipy.interpolate import CubicSpline

import coordflow as cf
from tests.shorthand import FP, PDE, G

ROOT_PI = math.sqrt(math.pi)
LEVEL = CubicSpline([-20, 0, 20], [1, 1, 1])


@pytest.mark.parametrize(
    ("drift", "end", "push"),
    [
        (["exp(-(sin(pi*t)/0.002)**2)"], 6.0, 6 * 0.002 / ROOT_PI),
        (["exp(-((t%1 - 0.5)/0.002)**2)"], 6.0, 6 * 0.002 * ROOT_PI),
        pytest.param(["exp(-(sin(pi*t)/0.002)**2)"], 70.0, 0.14 / ROOT_PI, marks=pytest.mark.slow),
        pytest.param(
            ["exp(-((t%1 - 0.5)/0.002)**2)"], 100.0, 0.2 * ROOT_PI, marks=pytest.mark.slow
        ),
        ([lambda x, t: 10 * (30 < t < 30.05)], 100.0, 0.5),
        (lambda x, t: LEVEL(x) * 10 * (30 < t < 30.05), 100.0, 0.5),
        ([lambda t: math.exp(-(((t - 3) / 1e-4) ** 2))], 100.0, 1e-4 * ROOT_PI),
    ],
)
def test_no_pulse_is_stepped_over(drift, end, push):
    mean = cf.solve(FP(drift, 0.01), G([0], 1), end).final.mean()[0]
    assert mean == pytest.approx(push, abs=5e-6)


@pytest.mark.parametrize(
    ("push", "total"),
    [
        (lambda u, t: u.divergence(["1*(3 < t < 3.2)"]), 0.2),
        (lambda u, t: (10 if 3 < t < 3.002 else 0) * u.diff(0), 0.02),
    ],
)
def test_a_pulse_beside_a_nonlocal_term(push, total):
    class Pushed(cf.PerStepSolver):
        def rhs(self, u, t):
            return 0.01 * u.laplacian() - push(u, t) + 0 * u.mean()[0] * u

    assert Pushed().solve(G([0], 1), 10.0).final.mean()[0] == pytest.approx(total, abs=5e-6)


@pytest.mark.parametrize("cls", [cf.FTTField, cf.RidgeTensor])
def test_a_far_peak_of_a_python_function(cls):
    def peaks(x):
        return np.exp(-(x**2).sum(1)) + np.exp(-((x - 5) ** 2).sum(1) / 0.09)

    u = cls.from_function(peaks, cf.Grid([(-8, 8)] * 6, 129))
    np.testing.assert_allclose(u([[5.0] * 6, [0.0] * 6]), 1, rtol=1e-5)


@pytest.mark.parametrize("d", [1, 4])
def test_a_source_that_fades_below_the_least_float(d):
    squares = " + ".join(f"x{k + 1}**2" for k in range(d))
    pde = PDE(f"0.1*laplace(u) + exp(-707 - 20*t)*exp(-({squares}))")
    assert cf.solve(pde, G([0] * d, 1), 2.0, 1e-3).final.mass() == pytest.approx(1, rel=1e-3)


def test_a_black_box_of_the_time_on_a_periodic_axis():
    start = cf.FTTField.from_expression("exp(cos(x1))", cf.Grid([(0, 2 * np.pi)], 24, True))
    pde = FP([lambda x, t: LEVEL(np.cos(x[:, 0])) * (0.3 < t < 0.5)], 0.01)
    assert cf.solve(pde, start, 1.0).final.circular_mean(0) == pytest.approx(0.2, abs=1e-5)


def test_a_far_source():
    pde = PDE("laplace(u) + exp(-((x1 - 30)**2 + (x2 + x1 - 20)**2)/0.5)")
    mass = cf.solve(pde, G([0, 0], 1), 0.3, 1e-4).final.mass()
    assert mass == pytest.approx(1 + 0.15 * np.pi, rel=1e-3)


def test_a_narrow_well_far_away():
    def excess(y, x):
        well = 57 * np.exp(-50 * ((x - 8) ** 2 + (y + 6) ** 2))
        return np.exp(-(x * x + y * y) / 2) * np.expm1(well)

    far = integrate.dblquad(excess, 7.8, 8.2, -6.2, -5.8)[0]
    pull = "5700*exp(-50*((x1 - 8)**2 + (x2 + 6)**2))"
    rest = cf.stationary(FP([f"-x1 - (x1 - 8)*{pull}", f"-x2 - (x2 + 6)*{pull}"], 1), G([0, 0], 1))
    assert rest.probability("x1 > 7") == pytest.approx(far / (far + 2 * np.pi), rel=1e-5)
