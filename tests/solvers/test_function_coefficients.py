"""Runs whose coefficients are Python functions, against one-dimensional finite differences."""

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse

import coordflow as cf
from tests.functions import opaque

# A function is traced if it can be, and fitted from samples if not.
pytestmark = pytest.mark.parametrize("given", [lambda f: f, opaque], ids=["traced", "opaque"])

SKEW = np.array(
    [[1, 0.4, -0.2, 0.3], [-0.3, 0.9, 0.5, 0.1], [0.2, -0.4, 1.2, 0.3], [0.1, 0.3, -0.5, 1]]
)
MEANS, VARIANCES = np.array([0.5, -0.2, 0.3, -0.6]), np.array([0.1, 0.2, 0.15, 0.25])


def line_moments(drift, diffusion, mean, variance, t_end, bounds=(-5, 5), size=1001):
    """The mean and the variance at `t_end`. `drift` takes x and t."""
    x, h = np.linspace(*bounds, size, retstep=True)

    def matrix(t, u=None):
        f, g = drift(x, t) / (2 * h), diffusion(x) / h**2
        return scipy.sparse.diags([(g + f)[:-1], -2 * g, (g - f)[1:]], [-1, 0, 1], format="csc")

    start = np.exp(-((x - mean) ** 2) / (2 * variance))
    u = scipy.integrate.solve_ivp(
        lambda t, u: matrix(t) @ u, (0, t_end), start, "Radau", jac=matrix, rtol=1e-6, atol=1e-8
    ).y[:, -1]
    centre = u @ x / u.sum()
    return centre, u @ (x - centre) ** 2 / u.sum()


def level(value):
    return lambda x: value + 0 * x


@pytest.mark.parametrize(
    "own", [lambda z, t: 0.3 + z - z**3, lambda z, t: np.sin(2 * t) - 2 * np.tanh(z) - z]
)
def test_wells_in_hidden_oblique_axes_keep_rank_one(own, given):
    inverse = np.linalg.inv(SKEW)
    pde = cf.FokkerPlanck(given(lambda x, t: own(x @ inverse.T, t) @ SKEW.T), 0.4 * SKEW @ SKEW.T)
    u0 = cf.RidgeTensor.gaussian(SKEW @ MEANS, SKEW * VARIANCES @ SKEW.T)
    u = cf.solve(pde, u0, 0.5, 1e-3).final
    truth = np.array([line_moments(own, level(0.4), *pair, 0.5) for pair in zip(MEANS, VARIANCES)])
    assert max(u.round(1e-3).ranks) == 1
    np.testing.assert_allclose(u.mean(), SKEW @ truth[:, 0], atol=2e-3)
    np.testing.assert_allclose(u.covariance(), SKEW * truth[:, 1] @ SKEW.T, atol=2e-3)


def test_a_run_in_hidden_axes_resumes(given):
    def own(z, t=0):
        return z - z**3

    inverse = np.linalg.inv(SKEW)
    pde = cf.FokkerPlanck(given(lambda x: own(x @ inverse.T) @ SKEW.T), 0.4 * SKEW @ SKEW.T)
    solver = cf.PerStepSolver(pde, tol=1e-3)
    u0 = cf.RidgeTensor.gaussian(SKEW @ MEANS, SKEW * VARIANCES @ SKEW.T)
    u = solver.resume(solver.solve(u0, 0.2), 0.5).final
    means = [line_moments(own, level(0.4), *pair, 0.5)[0] for pair in zip(MEANS, VARIANCES)]
    np.testing.assert_allclose(u.mean(), SKEW @ means, atol=2e-3)


def test_a_shuffled_chain_is_put_in_order(given):
    order = np.array([2, 4, 0, 3, 1])

    def chain(x):
        return x - x**3 + 0.5 * np.pad(x[:, 1:], ((0, 0), (0, 1)))

    pde = cf.FokkerPlanck(given(lambda x: chain(x[:, order])[:, np.argsort(order)]), 0.4)
    means = np.linspace(-0.5, 0.7, 5)
    u = cf.solve(pde, cf.RidgeTensor.gaussian(means, 0.2), 0.3, 1e-3).final
    assert np.abs(u.gamma).argmax(axis=0).tolist() in (order.tolist(), order[::-1].tolist())
    last = line_moments(lambda x, t: x - x**3, level(0.4), means[order[-1]], 0.2, 0.3)
    assert u.mean()[order[-1]] == pytest.approx(last[0], abs=2e-3)


def test_a_diffusion_function_is_fitted_too(given):
    def spread(x):
        return 0.2 + 0.05 * x**2

    pde = cf.FokkerPlanck(given(lambda x: -(x**3)), given(spread))
    u = cf.solve(pde, cf.RidgeTensor.gaussian(MEANS, VARIANCES), 0.3, 1e-3).final
    truth = [line_moments(lambda x, t: -(x**3), spread, *p, 0.3) for p in zip(MEANS, VARIANCES)]
    np.testing.assert_allclose(
        np.transpose([u.mean(), u.covariance().diagonal()]), truth, atol=2e-3
    )


FAR = {
    "kink": lambda x, t: 6 - 2 * np.maximum(x - 9, 0),
    "bump": lambda x, t: 6 - 3 * np.exp(-4 * (x - 9) ** 2),
    "late": lambda x, t: 6 - (t > 1.5) * np.tanh(x - 9),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAR)
def test_a_drift_that_is_affine_only_near_the_start(name, given):
    def drift(x, t):
        return np.column_stack([FAR[name](x[:, 0], t), -x[:, 1:]])

    pde = cf.FokkerPlanck(given(drift if name == "late" else lambda x: drift(x, 0)), 0.05)
    u = cf.solve(pde, cf.RidgeTensor.gaussian(np.zeros(3), 0.05), 2.5, 1e-3).final
    truth = line_moments(FAR[name], level(0.05), 0, 0.05, 2.5, (-2, 19), 4201)
    np.testing.assert_allclose([u.mean()[0], u.covariance()[0, 0]], truth, atol=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "drift",
    [
        ["6 - 3*exp(-4*(x1 - 137)**2)", "-x2"],
        lambda x: np.column_stack([6 - 3 * np.exp(-4 * (x[:, 0] - 137) ** 2), -x[:, 1:]]),
    ],
)
def test_a_moving_frame_does_not_leap_over_a_bump(drift, given):
    drift = given(drift) if callable(drift) else drift
    u0 = cf.RidgeTensor.gaussian(np.zeros(2), 0.05)
    u = cf.solve(cf.FokkerPlanck(drift, 5e-4), u0, 30, 1e-2).final
    delay = scipy.integrate.quad(lambda s: 1 / (6 - 3 * np.exp(-4 * s**2)) - 1 / 6, -5, 5)[0]
    assert u.mean()[0] == pytest.approx(6 * (30 - delay), abs=0.02)
