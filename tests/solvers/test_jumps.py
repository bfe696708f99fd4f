"""Starts and coefficients that jump."""

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.linalg import expm

import coordflow as cf
from tests.shorthand import FP, SDE, A, G, R, on, unit

PLACES = np.array([0.01, 0.19, 0.21, 0.7, 0.999])


def field(text, bounds, shape):
    return cf.FTTField.from_expression(text, cf.Grid(bounds, shape))


def test_a_uniform_range_between_absorbing_walls():
    run = cf.solve(SDE([1.2], 1), unit(on("0.2 < x < 0.5", (0, 1), A)), 0.05)
    assert run.absorbed[-1, 0, 0] == pytest.approx(0.10008, abs=1e-5)


def test_a_uniform_range_on_an_open_axis():
    final = cf.solve(FP([0], 0.5), unit(on("0.2 < x < 0.5", (-1, 2))), 1.0).final
    exact = (stats.norm.cdf(PLACES - 0.2) - stats.norm.cdf(PLACES - 0.5)) / 0.3
    np.testing.assert_allclose(final(PLACES[:, None]), exact, rtol=5e-6)


@pytest.mark.parametrize(("d", "time", "tol"), [(2, 1.0, 1e-6), (2, 0.05, 1e-6), (3, 0.5, 1e-4)])
def test_a_uniform_ball(d, time, tol):
    text = " + ".join(f"(x{k + 1} - 0.1)**2" for k in range(d)) + " < 1"
    start, volume = field(text, [(-2, 2.5)] * d, range(30, 30 + d)), np.pi * (1, 4 / 3)[d - 2]
    assert start.integrate() == pytest.approx(volume, rel=1e-6)
    assert start.norm() ** 2 == pytest.approx(volume, rel=1e-6)
    values = cf.solve(FP([0] * d, 0.5), start, time, tol).final(0.1 + np.eye(2, d, -1))
    exact = stats.chi2.cdf(1 / time, d), stats.ncx2.cdf(1 / time, d, 1 / time)
    np.testing.assert_allclose(values, exact, atol=3 * tol)


@pytest.mark.parametrize(
    ("text", "centre"),
    [
        ("(0 < x1 < 2)*(0 < x2 < 1)", [1, 0.5]),
        ("(x1 > 0)*(x2 > 0)*(x1 + 2*x2 < 2)", [2 / 3, 1 / 3]),
    ],
)
def test_a_uniform_start_under_inertia(text, centre):
    start = field(text, [(-1, 3), (-1, 2)], (48, 40))
    mean = cf.solve(FP(["x2", "-x1 - x2"], [0, 0.5]), start, 1.0, 1e-4).final.mean()
    np.testing.assert_allclose(mean, expm([[0, 1], [-1, -1]]) @ centre, atol=1e-4)


def test_a_jump_that_nothing_smooths_is_refused():
    with pytest.raises(cf.CoordflowError, match="the start has a jump"):
        cf.solve(cf.Advection([1]), on("0.2 < x < 0.5", (-1, 2)), 1.0)


@pytest.mark.parametrize("solve", [cf.stationary, lambda pde, u: cf.solve(pde, u, 300.0).final])
def test_a_drift_that_jumps_at_the_seam(solve):
    def potential(x):
        turns, rest = divmod(x, 20)
        return turns * (61 - np.cos(20)) + 3 * rest + 1 - np.cos(rest)

    def shape(x):
        return integrate.quad(
            lambda y: np.exp(potential(x) - potential(y)), x, x + 20, points=[20]
        )[0]

    exact = shape(19.9) / integrate.quad(shape, 0, 20, limit=200)[0]
    found = solve(FP(["3 + sin(x)"], 1), on("0.05", (0, 20), periodic=True))
    assert found([[19.9]])[0] == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("solve", [cf.stationary, lambda pde, u: cf.solve(pde, u, 80.0).final])
def test_dry_friction(solve):
    found = solve(FP(["-sign(x1 - 0.2)"], 1), G([0], 1))
    np.testing.assert_allclose(found(PLACES[:, None]), np.exp(-abs(PLACES - 0.2)) / 2, rtol=1e-5)


def test_a_diffusion_that_jumps():
    final = cf.solve(FP([0], "1 + 2*(x > 0.5)"), on("1", (0, 1), R), 3.0).final
    np.testing.assert_allclose(final(PLACES[:, None]), 1.5 / (1 + 2 * (PLACES > 0.5)), rtol=1e-5)
