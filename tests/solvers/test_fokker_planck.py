"""Fokker-Planck equations, up to dimensions that no Cartesian tensor train can hold."""

import numpy as np
import pytest

import coordflow as cf
from coordflow.problems import get

slow = pytest.mark.slow


def solve(problem, **options):
    return cf.solve(problem.pde, problem.initial(), problem.t_end, **options)


def moment_error(problem, state):
    exact = problem.moments()
    gaps = state.mean() - exact.mean, state.covariance() - exact.covariance
    return max(np.abs(gap).max() for gap in gaps)


@pytest.mark.parametrize("name", ["ou-3d", "ou-5d"])
def test_ornstein_uhlenbeck(name):
    problem = get(name)
    solution = solve(problem)
    assert problem.error(solution.final) <= 1e-5
    np.testing.assert_allclose(solution.history.mass, 1, atol=1e-6)
    assert solution.final.mass() == pytest.approx(1, abs=1e-6)
    assert np.abs(solution.history.mass_drift).max() < 1e-6
    assert (solution.history.minimum > -1e-6).all()


def test_the_history_reports_negative_values():
    u0 = cf.FTTField.from_expression("x1*exp(-x1^2/2)", cf.Grid([(-8, 8)], 64))
    history = cf.solve(cf.FokkerPlanck(["-x1"], 1.0), u0, 1.0).history
    np.testing.assert_allclose(history.minimum, -np.exp(-0.5 - history.time), rtol=0.1)


@slow
def test_dumbbell():
    problem = get("dumbbell")
    final = solve(problem).final
    for key, observable in problem.observables.items():
        assert final.expect(observable) == pytest.approx(problem.figures[key], abs=1e-4)


@pytest.mark.parametrize("d", [10, pytest.param(20, marks=slow), pytest.param(50, marks=slow)])
def test_a_coupled_gaussian(d):
    problem = get("coupled-ou", d=d)
    solution = solve(problem)
    assert solution.history.stored_ranks.max() <= 3
    assert moment_error(problem, solution.final) <= 1e-5


@slow
@pytest.mark.parametrize("d", [10, 20])
def test_a_coupled_mixture(d):
    problem = get("coupled-ou-mixture", d=d)
    solution = solve(problem)
    assert solution.history.stored_ranks.max() <= 10
    assert moment_error(problem, solution.final) <= 1e-4
    points = np.random.default_rng(0).normal(size=(300, 2))
    exact = problem.mixture().marginal([1, 6])(points)
    assert np.abs(solution.final.marginal([1, 6])(points) - exact).max() <= 1e-4 * exact.max()


@pytest.mark.parametrize("d", [4, pytest.param(8, marks=slow), pytest.param(12, marks=slow)])
def test_hidden_wells(d):
    problem = get("hidden-wells", d=d)
    solution = solve(problem)
    assert solution.history.stored_ranks.max() <= 4
    for key, observable in problem.observables.items():
        assert solution.final.expect(observable) == pytest.approx(problem.figures[key], abs=1e-4)


@slow
def test_a_nonlinear_chain_agrees_with_monte_carlo():
    problem = get("nonlinear-chain")
    solution, sampled = solve(problem, tol=1e-5), problem.moments()
    assert solution.history.ranks[-1].max() > 3
    assert (np.abs(solution.final.mean() - sampled.mean) < 4 * sampled.mean_error).all()
    gap = np.abs(solution.final.covariance() - sampled.covariance)
    assert (gap < 4 * sampled.covariance_error).all()


def test_diffusion_that_depends_on_x():
    # For this diffusion the moments obey m' = -m and s' = -1.98 s + 0.6, with s = E[x²].
    u0 = cf.RidgeTensor.gaussian([1.0, 0.0], [0.3, 0.5])
    pde = cf.FokkerPlanck(["-x1", "-x2"], ["0.3 + 0.01*x1^2", 0.5])
    final = cf.solve(pde, u0, 1.0, tol=1e-5).final
    second = 0.6 / 1.98 + (1.3 - 0.6 / 1.98) * np.exp(-1.98)
    np.testing.assert_allclose(final.mean(), [np.exp(-1), 0], atol=2e-5)
    np.testing.assert_allclose(final.covariance().diagonal(), [second - np.exp(-2), 0.5], atol=5e-5)
