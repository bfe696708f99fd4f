"""What a wall means for terms that are, and are not, in divergence form."""

import numpy as np
import pytest

import coordflow as cf
from tests.shorthand import FP, PDE, A, R, on

POINTS = np.array([[0.1], [0.5], [0.95]])


@pytest.mark.parametrize("options", [{}, {"scheme": "rk4", "tol": 1e-8}])
@pytest.mark.parametrize(
    ("text", "bounds"),
    [("-x*diff(u,x) + diff(u,x,x)", (-1, 1)), ("diff(u,x,x) + 2/(x + 1)*diff(u,x)", (0, 1))],
)
def test_a_generator_keeps_constants(text, bounds, options):
    final = cf.solve(PDE(text), on("1", bounds, R, 10), 0.2, **options).final
    np.testing.assert_allclose(final(POINTS), 1, atol=1e-6)


def test_a_generator_gives_a_conditional_mean():
    # Between these walls, sin x is a mode of the generator with the rate 2.
    pde, half = PDE("diff(u,x,x) - tan(x)*diff(u,x)"), np.pi / 2
    final = cf.solve(pde, on("1 + sin(x)", (-half, half), R), 0.4).final
    np.testing.assert_allclose(final(POINTS), 1 + np.exp(-0.8) * np.sin(POINTS[:, 0]), atol=3e-6)


def test_a_ball_cools_from_its_surface():
    final = cf.solve(PDE("diff(u,x,x) + 2/x*diff(u,x)"), on("1", (0, 1), (R, A)), 0.1).final
    waves = np.pi * np.arange(1, 30)
    modes = -2 * np.cos(waves) * np.exp(-0.1 * waves**2) * np.sinc(POINTS * waves / np.pi)
    np.testing.assert_allclose(final(POINTS), modes.sum(axis=1), atol=5e-6)


@pytest.mark.parametrize(("word", "value"), [("neumann", 1 / np.e), ("no-flux", 1.0)])
def test_the_two_words_for_a_constant_drift(word, value):
    pde, start = PDE("diff(u,x) + diff(u,x,x) + 1"), on("1", (0, 1), (word, A))
    assert cf.stationary(pde, start)([[0.0]])[0] == pytest.approx(value, rel=1e-6)
    assert cf.solve(pde, start, 20.0).final([[0.0]])[0] == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("solve", [cf.stationary, lambda pde, u: cf.solve(pde, u, 1.0)])
def test_reflecting_is_refused_where_it_could_mean_either(solve):
    with pytest.raises(ValueError, match=r'ambiguous.*"no-flux".*"neumann"'):
        solve(PDE("diff(u,x) + diff(u,x,x) + 1"), on("1", (0, 1), (R, A)))


@pytest.mark.parametrize("pde", [FP([-2], 1), PDE("diff(2*u + diff(u,x), x)")])
def test_a_divergence_has_no_flux(pde):
    final = cf.solve(pde, on("1", (0, 1), R), 3.0).final
    exact = 2 * np.exp(-2 * POINTS[:, 0]) / (1 - np.exp(-2))
    np.testing.assert_allclose(final(POINTS), exact, rtol=1e-5)


def test_explicit_steps_with_a_zero_slope_under_a_drift():
    # exp(-x/2) (cos πx + sin(πx) / 2π) has no slope at either wall.
    mode = "exp(-x/2)*(cos(pi*x) + sin(pi*x)/(2*pi))"
    start = on(mode, (0, 1), "neumann", 14)
    final = cf.solve(PDE("diff(u,x) + diff(u,x,x)"), start, 0.05, scheme="rk4").final
    exact = start(POINTS) * np.exp(-0.05 * (np.pi**2 + 0.25))
    np.testing.assert_allclose(final(POINTS), exact, atol=5e-6)


def test_errors_do_not_outlast_a_density_that_a_strong_drift_carries_out():
    # The true remainder has a norm of 3e-11.
    start = on("41.2*exp(-11300*(x + 0.0566)**2)", (-0.10993, 0), (None, A), 72)
    run = cf.solve(FP([0.039751], 7.74e-6), start, 3.06, 1e-5, save_at=[1.53])
    assert run.final.norm() < 1e-10
    assert run.absorbed[-1].sum() == pytest.approx(start.integrate(), rel=1e-6)
