"""Transport along characteristics, against flows with closed forms."""

import pickle

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.stats import multivariate_normal

import coordflow as cf

# Each circle turns at the rate 1 + r², and all shrink at the rate 0.05.
TURN = "(1 + x1**2 + x2**2)"
SWIRL = [f"-{TURN}*x2 - 0.05*x1", f"{TURN}*x1 - 0.05*x2"]
LAW = multivariate_normal([1.0, 0.3], [[0.04, 0.01], [0.01, 0.02]])
U0 = cf.RidgeTensor.gaussian(LAW.mean, LAW.cov)


def carried(x, t):
    z = x[:, 0] + 1j * x[:, 1]
    z = z * np.exp(-0.05 * t + 1j * (t + np.abs(z) ** 2 * (1 - np.exp(-0.1 * t)) / 0.1))
    return np.column_stack([z.real, z.imag])


def expected(f, t):
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    x = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2) @ np.linalg.cholesky(LAW.cov).T
    return np.outer(weights, weights).ravel() @ f(carried(x + LAW.mean, t)) / weights.sum() ** 2


@pytest.fixture(scope="module")
def solution():
    return cf.solve(cf.FokkerPlanck(SWIRL, 0), U0, 8.0, save_every=0.1)


def test_values_follow_the_characteristics_at_every_saved_time(solution):
    x = LAW.rvs(100, random_state=0)
    assert isinstance(solution.final, cf.CurvedTensor) and len(solution.times) == 81
    for t, u in list(zip(solution.times, solution.states, strict=True))[::9]:
        assert np.allclose(u(carried(x, t)), LAW.pdf(x) * np.exp(0.1 * t), 0, 1e-5)
    assert solution.error_estimate < 1e-6
    assert solution.history[-1].norm == pytest.approx(U0.norm() * np.exp(0.4), 1e-3)


def test_statistics_state_their_error(solution):
    u = solution.final
    mean, wave = u.mean(), u.expect("cos(3*x1)")
    assert np.allclose(mean, expected(lambda x: x, 8), atol=2e-6) and mean.error.max() < 1e-6
    assert abs(wave - expected(lambda x: np.cos(3 * x[:, 0]), 8)) < max(3 * wave.error, 1e-6) < 1e-5
    share, inside = (
        u.probability("x1**2 + x2**2 < 0.5"),
        (carried(U0.sample(400_000), 8) ** 2).sum(1) < 0.5,
    )
    assert abs(share - inside.mean()) < share.error + 3e-3 < 1e-2
    assert np.allclose(u.sample(50, seed=3), carried(U0.sample(50, seed=3), 8), atol=1e-5)
    assert u.mass() == pytest.approx(1) and u.norm() == pytest.approx(U0.norm() * np.exp(0.4), 1e-5)


def test_advection_keeps_values_and_changes_the_mass():
    u, x = cf.solve(cf.Advection(SWIRL), U0, 8.0, 1e-4).final, LAW.rvs(100, random_state=0)
    assert np.allclose(u(carried(x, 8)), LAW.pdf(x), 0, 1e-3)
    assert u.integrate() == pytest.approx(np.exp(-0.8), 1e-4)


def test_a_rate_that_varies_weighs_the_statistics():
    pde = cf.PDE("-diff(u, x2) * x1**2 + 0.5*x1*u")
    u0 = cf.RidgeTensor.gaussian([0, 0], [1, 0.01])
    u = cf.solve(pde, u0, 2.0, 1e-5, frame="curved").final
    assert u.integrate() == pytest.approx(np.exp(0.5), 1e-4)
    assert np.allclose(u.mean(), [1, 4], atol=2e-3)
    assert np.allclose(u.sample(4000).mean(axis=0), [1, 4], atol=0.3)


def test_a_short_pulse_is_not_stepped_over():
    pde = cf.Advection(["0", "x1**2*exp(-(t - 7.3)**2/1e-4)/sqrt(pi*1e-4) + (t > 9)*x1"])
    u, x = cf.solve(pde, U0, 10.0, frame="curved").final, LAW.rvs(50, random_state=0)
    assert np.allclose(u(x + (x[:, :1] ** 2 + x[:, :1]) * [0, 1]), LAW.pdf(x), 0, 1e-5)


def test_many_axes_are_sampled_and_say_so():
    u0 = cf.RidgeTensor.gaussian(np.zeros(5), [1, 0.01, 0.02, 0.3, 0.1])
    u = cf.solve(cf.Advection(["0", "x1**2", "x1*x4", "0", "sin(2*x1)"]), u0, 1.0, 1e-4).final
    covariance = u.covariance()
    truth = [1, 2.01, 0.32, 0.3, 0.1 + (1 - np.exp(-8)) / 2]
    assert (np.abs(covariance.diagonal() - truth) < 2 * covariance.error.diagonal()).all()
    assert covariance.error.max() < 0.02
    with pytest.warns(cf.AccuracyWarning, match="weighted points"):
        marginal = u.marginal(1)
    assert marginal.integrate() == pytest.approx(1) and marginal.mean()[0] == pytest.approx(1, 0.02)


def test_trains_come_from_one_approximation_of_the_values():
    u = cf.solve(cf.FokkerPlanck(SWIRL, 0), U0, 1.0, 1e-4, frame="curved").final
    x = carried(LAW.rvs(100, random_state=0), 1)
    assert np.allclose(cf.RidgeTensor(u.field, u.gamma, u.shift)(x), u(x), 0, 1e-3)
    assert u.marginal(0).mean()[0] == pytest.approx(expected(lambda x: x[:, 0], 1), abs=1e-4)
    x[:, 1] = 0.7
    assert np.allclose(u.slice({1: 0.7})(x[:, :1]), u(x), 0, 1e-3)
    assert (u - u.straightened(1e-3)).norm() < 2e-3 * u.norm()
    assert (u * u.coordinate(0)).integrate() == pytest.approx(u.mean()[0], abs=1e-4)


def test_a_run_is_saved_resumed_and_continued(solution, tmp_path):
    pde, x = cf.FokkerPlanck(SWIRL, 0), LAW.rvs(50, random_state=0)
    cf.save(tmp_path / "run.h5", solution)
    resumed = cf.PerStepSolver(pde).resume(cf.load(tmp_path / "run.h5"), 12.0).final
    again = cf.solve(pde, pickle.loads(pickle.dumps(solution.final)), 4.0).final
    for u in (resumed, again):
        assert np.allclose(u(carried(x, 12)), LAW.pdf(x) * np.exp(1.2), 0, 3e-5)


def test_the_flow_of_a_black_box_is_saved_in_a_linear_frame(tmp_path):
    def velocity(x):
        return np.column_stack([np.zeros(len(x)), CubicSpline([0, 1, 2], [0, 1, 4])(x[:, 0])])

    pde, u0 = cf.Advection(velocity), cf.RidgeTensor.gaussian([0, 0], [1, 0.5])
    solution = cf.solve(pde, u0, 0.6, 1e-3, frame="curved")
    cf.save(tmp_path / "run.h5", solution)
    loaded, x = cf.load(tmp_path / "run.h5"), u0.sample(50)
    assert isinstance(solution.final, cf.CurvedTensor) and loaded.final.unbent is loaded.final
    for t, u in (
        (0.6, loaded.final),
        (0.7, cf.PerStepSolver(pde, tol=1e-3).resume(loaded, 0.7).final),
    ):
        assert np.allclose(u(x + t * velocity(x)), u0(x), 0, 1e-3)


def test_a_periodic_axis_wraps():
    grid = cf.Grid([(0, 2 * np.pi), (-4, 4)], (32, 48), [True, False])
    u0 = cf.FTTField.from_expression("exp(2*cos(x1) - 2*x2**2)", grid, 1e-10)
    u = cf.solve(cf.Advection(["x2**3 + 1", "0"]), u0, 30.0, frame="curved").final
    x = u.sample(50)
    assert ((x[:, 0] >= 0) & (x[:, 0] < 2 * np.pi)).all()
    assert np.allclose(u(x), u0(x - 30 * (x[:, 1:] ** 3 + 1) * [1, 0]), 0, 1e-5)


def test_values_that_float64_cannot_give_are_refused_and_the_statistics_stay():
    pde = cf.FokkerPlanck(["0", "-10*(x2 - sin(x1))"], 0)
    u = cf.solve(pde, cf.RidgeTensor.gaussian([0, 0], 1), 5.0).final
    assert u.covariance()[1, 1] == pytest.approx((1 - np.exp(-2)) / 2, 1e-5)
    with pytest.raises(cf.CoordflowError, match="float64"):
        u([[0.0, 0.0]])


def test_a_thin_start_on_a_long_way_takes_no_steps():
    law = multivariate_normal(LAW.mean, 1e-8 * LAW.cov)
    u0, points = cf.RidgeTensor.gaussian(law.mean, law.cov), law.rvs(20, 0)
    solution = cf.solve(cf.Advection(SWIRL), u0, 1.0, 1e-3)
    assert len(solution.history) == 2
    np.testing.assert_allclose(solution.final(carried(points, 1.0)), law.pdf(points), rtol=3e-3)
