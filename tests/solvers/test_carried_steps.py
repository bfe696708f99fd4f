"""Gaussians that a moving frame carries alone, and what must not pass for one."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import coordflow as cf
from coordflow.integrate import timestep
from tests.shorthand import FP, G, gap

SLOPE, DIFFUSION = np.array([[-0.3, 1.0], [-1.4, -6.0]]), np.array([[0.02, 0.01], [0.01, 0.3]])


def laws(slope, diffusion, mean, covariance, times, push=lambda t: 0.0):
    d = len(mean)

    def rate(t, y):
        pulled = slope @ y[d:].reshape(d, d)
        return np.append(slope @ y[:d] + push(t), pulled + pulled.T + 2 * diffusion)

    start = np.append(mean, covariance)
    ends = solve_ivp(rate, (0, times[-1]), start, "DOP853", times, rtol=1e-12, atol=1e-14).y.T
    return [multivariate_normal(y[:d], y[d:].reshape(d, d)) for y in ends]


@pytest.fixture
def no_sweeps(monkeypatch):
    monkeypatch.setattr(timestep.SweepStep, "iterates", lambda self: pytest.fail("a sweep"))


def test_a_contracting_gaussian_is_right_between_its_steps(no_sweeps):
    times, start = np.linspace(0.01, 1.5, 80), ([3.0, -1.0], np.array([[2.0, 0.5], [0.5, 9.0]]))
    pde = FP(["-0.3*x1 + x2", "-1.4*x1 - 6*x2 + sin(3*t)"], DIFFUSION)
    solution = cf.solve(pde, G(*start), 1.5, 1e-5, times)
    exact = laws(SLOPE, DIFFUSION, *start, times, lambda t: np.array([0, np.sin(3 * t)]))
    assert len(solution.history) < len(times)
    for u, law in zip(solution.states, exact, strict=True):
        points = law.rvs(50, 0)
        assert gap(u(points), law.pdf(points)) < 1e-5


def test_a_linear_chain_needs_no_operator(no_sweeps):
    d = 40
    slope = 0.7 * np.eye(d, k=1) + 0.2 * np.eye(d, k=-1) - 2 * np.eye(d)
    final = cf.solve(FP(slope, 0.5), G(np.ones(d), 0.3), 1.0, 1e-4).final
    (law,) = laws(slope, 0.5 * np.eye(d), np.ones(d), 0.3 * np.eye(d), [1.0])
    assert max(final.ranks) == 1
    assert final.mean() == pytest.approx(expm(slope).sum(axis=1), abs=1e-5)
    assert final.covariance() == pytest.approx(law.cov, abs=1e-5)


def test_a_faint_second_lump_is_not_carried_along():
    means, shares, covariance = [[0.0, 0.0], [0.8, 0.0]], [1.0, 1e-4], 0.25 * np.eye(2)
    text = "exp(-2*x1**2 - 2*x2**2) + 1e-4*exp(-2*(x1 - 0.8)**2 - 2*x2**2)"
    u0 = cf.FTTField.from_expression(text, cf.Grid([(-4, 4.5), (-4, 4)], (48, 42)), 1e-12)
    final = cf.solve(FP(SLOPE, DIFFUSION), u0, 2.0, 1e-7).final
    parts = [laws(SLOPE, DIFFUSION, mean, covariance, [2.0])[0] for mean in means]
    points = parts[0].rvs(200, 0)
    exact = np.pi / 2 * np.dot(shares, [law.pdf(points) for law in parts])
    assert gap(final(points), exact) < 3e-7
