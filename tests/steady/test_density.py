"""Stationary densities and steady states, against closed forms and the transfer matrix."""

import pickle

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import coordflow as cf
from coordflow.problems import get

gaussian, formula = cf.RidgeTensor.gaussian, cf.FTTField.from_expression


def distance(rest, exact, points):
    """The largest error at the points, over the peak there. Both are scaled to unit mass."""
    wanted = exact(*np.transpose(points))
    return np.abs(rest(points) / rest.integrate() - wanted).max() / wanted.max()


def chain_error(rest, d):
    m, listed, mean = d // 2, get("well-chain", d=d).stationary, rest.mean()
    wanted = [listed[f"E[x{m}^2]"], listed[f"E[x{m} x{m + 1}]"]]
    return max(np.abs(mean).max(), np.abs(rest.covariance()[m - 1, m - 1 : m + 1] - wanted).max())


@pytest.mark.parametrize(
    ("d", "tol", "bound"),
    [
        (4, 1e-4, 1e-4),
        pytest.param(8, 1e-6, 1e-6, marks=pytest.mark.slow),
        pytest.param(32, 5e-3, 1e-4, marks=pytest.mark.slow),
        pytest.param(100, 3e-3, 1e-3, marks=pytest.mark.slow),
    ],
)
def test_a_chain_of_wells(d, tol, bound):
    problem, region = get("well-chain", d=d), f"x{d // 2} > 2"
    rest = cf.stationary(problem.pde, problem.initial(), tol=tol)
    assert chain_error(rest, d) < bound
    assert rest.probability(region) == pytest.approx(problem.stationary[f"P({region})"], rel=1e-2)


@pytest.mark.slow
def test_oscillators_need_no_detailed_balance():
    problem, chain = get("oscillators", d=4), get("well-chain", d=2).stationary
    rest = cf.stationary(problem.pde, problem.initial(), tol=1e-4)
    own, shared = chain["E[x1^2]"], chain["E[x1 x2]"]
    wanted = [[own, 0, shared, 0], [0, 0.5, 0, 0], [shared, 0, own, 0], [0, 0, 0, 0.5]]
    np.testing.assert_allclose(rest.covariance(), wanted, rtol=0, atol=1e-4)
    np.testing.assert_allclose(rest.mean(), 0, atol=1e-4)


@pytest.mark.parametrize("d", [3, pytest.param(10, marks=pytest.mark.slow)])
def test_a_linear_drift_has_rank_one_in_its_frame(d):
    problem, (i, j) = get("coupled-ou", d=d), np.ogrid[1 : d + 1, 1 : d + 1]
    pull = np.eye(d) + np.sin(i * j + i) / 2 / np.sqrt(d)
    rest = cf.stationary(problem.pde, problem.initial())
    assert max(rest.ranks) == 1
    wanted = linalg.solve_continuous_lyapunov(pull, np.eye(d))
    np.testing.assert_allclose(rest.covariance(), wanted, rtol=0, atol=1e-6)


def test_diffusion_that_vanishes_at_a_wall():
    problem = get("square-root")
    rest = cf.stationary(problem.pde, problem.initial())
    assert distance(rest, stats.gamma(9, scale=0.01).pdf, np.linspace(0, 0.3, 31)[:, None]) < 2e-6


def test_walls_names_and_mass_are_kept():
    grid = cf.Grid([(0, 2), (-3, 5)], (10, 33), names=["a", "z"], walls={"a": "reflecting"})
    start = formula("3*exp(-(z - 1)**2)", grid)
    rest = cf.stationary(cf.FokkerPlanck([-0.6, "4 - 2*z"], [0.3, 0.5]), start)
    assert rest.grid.names == grid.names
    assert rest.grid.axes[0].walls == ("reflecting", "reflecting")
    assert rest.integrate() == pytest.approx(start.integrate(), rel=1e-12)
    points = np.random.default_rng(1).uniform([0, 0], [2, 4], (50, 2))

    def exact(a, z):
        return stats.truncexpon(4, scale=0.5).pdf(a) * stats.norm(2, 0.5).pdf(z)

    assert distance(rest, exact, points) < 2e-6


def test_a_current_around_a_periodic_axis():
    def potential(x):
        return (-1.2 * x - np.cos(x)) / 0.4

    def unscaled(x):
        return integrate.quad(lambda y: np.exp(potential(y) - potential(x)), x, x + 2 * np.pi)[0]

    mass = integrate.quad(unscaled, 0, 2 * np.pi)[0]
    start = formula("1", cf.Grid([(0, 2 * np.pi)], 8, periodic=True))
    rest = cf.stationary(cf.FokkerPlanck(["1.2 - sin(x1)"], 0.4), start)
    exact = np.vectorize(lambda x: unscaled(x) / mass)
    assert distance(rest, exact, np.linspace(0, 6, 13)[:, None]) < 2e-6


@pytest.mark.slow
def test_a_pendulum_with_noise_on_its_velocity_only():
    grid = cf.Grid([(0, 2 * np.pi), (-4, 4)], (8, 25), periodic=[True, False])
    pde = cf.FokkerPlanck(["x2", "-sin(x1) - 0.7*x2"], [0, 0.35])
    rest = cf.stationary(pde, formula("exp(-x2**2)", grid))

    def exact(q, p):
        return np.exp(2 * np.cos(q) - p**2) / (2 * np.pi**1.5 * special.i0(2))

    assert distance(rest, exact, np.random.default_rng(1).uniform([0, -2], [6, 2], (50, 2))) < 3e-6


def test_a_well_far_from_the_start_gets_its_weight():
    x = np.linspace(-3, 3, 601)
    weights = np.exp((x**2 / 2 - x**4 / 4 + 0.03 * x) / 0.04)
    rest = cf.stationary(cf.FokkerPlanck(["x1 - x1**3 + 0.03"], 0.04), gaussian([-1], [0.01]))
    assert rest.mean()[0] == pytest.approx(weights @ x / weights.sum(), abs=1e-6)


@pytest.mark.slow
def test_a_source_between_absorbing_walls():
    grid = cf.Grid([(0, 1), (0, 2)], (9, 12), walls="absorbing")
    pde = cf.PDE("laplace(u) - u + x1*(1 - x1)*x2*(2 - x2) + 2*x1*(1 - x1) + 2*x2*(2 - x2)")
    rest = cf.stationary(pde, formula("0", grid))
    a, b = np.random.default_rng(1).uniform([0, 0], [1, 2], (20, 2)).T
    np.testing.assert_allclose(rest(np.column_stack([a, b])), a * (1 - a) * b * (2 - b), atol=1e-6)


def test_a_source_on_an_open_axis():
    pde = cf.PDE("laplace(u) - 4*u + (6 - 4*(x1 - 1)**2)*exp(-(x1 - 1)**2)")
    rest, x = cf.stationary(pde, gaussian([0], [1])), np.linspace(-1, 3, 9)
    np.testing.assert_allclose(rest(x[:, None]), np.exp(-((x - 1) ** 2)), atol=1e-6)


@pytest.mark.parametrize("max_rank", [pytest.param(2, marks=pytest.mark.slow), 4])
def test_the_residual_is_that_of_the_result(max_rank):
    pde = cf.FokkerPlanck(["-x1**3 + 0.5*x2", "-x2 - 0.2*x1**3"], [0.5, 0.3])
    with pytest.warns(cf.AccuracyWarning, match="Raise max_rank"):
        rest = cf.stationary(pde, gaussian([0, 0], [0.5, 0.3]), max_rank=max_rank)
    assert max(rest.ranks) == max_rank
    assert rest.residual == pytest.approx(pde.rhs(rest, 0.0).norm() / rest.norm(), rel=0.05)


def test_the_residual_belongs_to_the_result_alone():
    rest = cf.stationary(cf.FokkerPlanck(["1 - x1**3"], 0.5), gaussian([0], [1]), tol=1e-8)
    assert 0 < rest.residual < 1e-6
    assert pickle.loads(pickle.dumps(rest)).residual == rest.residual
    assert not hasattr(2 * rest, "residual")


@pytest.mark.slow
def test_a_noisy_limit_cycle_keeps_its_energy():
    pde = cf.FokkerPlanck(["x2", "-x1 + (1 - x1**2)*x2"], [0, 0.1])
    rest = cf.stationary(pde, gaussian([1, 0], 0.3))
    assert rest.expect("(x1**2 - 1)*x2**2") == pytest.approx(0.1, abs=1e-5)


def test_arithmetic_on_a_steady_state_gives_a_plain_tensor():
    rest = cf.stationary(cf.FokkerPlanck(["-x1"], 0.5), cf.RidgeTensor.gaussian([0.0]))
    assert type(2 * rest) is cf.RidgeTensor
    assert (2 * rest).mass() == pytest.approx(2)
