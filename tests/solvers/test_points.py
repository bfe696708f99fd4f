"""Starts from a point, against closed forms and a dense solve."""

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import coordflow as cf
from tests.shorthand import FP, PDE, SDE, A, R, gap

N = np.arange(1, 400)[:, None]


def wiener(t, speed, start):
    """The density of the first passage through 0, with the other bound at 2 and unit noise."""
    modes = N * np.sin(N * np.pi * start / 2) * np.exp(-((N * np.pi) ** 2) * t / 8)
    return np.pi / 4 * np.exp(-speed * start - speed**2 * t / 2) * modes.sum(0)


def test_the_flux_of_a_drift_diffusion_model_is_the_wiener_series():
    start = cf.point([0.2], cf.Grid([(-1, 1)], 16, walls=A))
    run = cf.solve(FP([0.7], 0.5), start, 3, save_every=0.005)
    assert gap(run.flux[1:, 0, 0], wiener(run.times[1:], 0.7, 1.2)) < 1e-6
    assert gap(run.flux[1:, 0, 1], wiener(run.times[1:], -0.7, 0.8)) < 1e-6
    left = [u.integrate() for u in run.states[::100]]
    assert run.absorbed[::100].sum((1, 2)) + left == pytest.approx(1, abs=1e-7)


def test_a_price_from_one_spot_is_log_normal():
    start, y = cf.point([100], cf.Grid([(0, 300)], 32, walls={0: (R, None)})), np.linspace(50, 200)
    u = cf.solve(SDE(["0.05*x1"], ["0.3*x1"]), start, 1).final
    exact = np.exp(-((np.log(y / 100) - 0.005) ** 2) / 0.18) / (0.3 * y * np.sqrt(2 * np.pi))
    assert gap(u(y[:, None]), exact) < 1e-5


def test_noise_on_the_velocity_alone_spreads_a_point():
    start = cf.point([1, 0], cf.Grid([(-3, 3), (-4, 3)], (32, 24)))
    u = cf.solve(FP(["x2", "-x1 - x2/2"], [0, 0.3]), start, 2).final
    matrix = np.array([[0, 1], [-1, -0.5]])
    flow, settled = expm(2 * matrix), solve_continuous_lyapunov(matrix, -np.diag([0, 0.6]))
    assert gap(u.mean(), flow[:, 0]) < 1e-6
    assert gap(u.covariance(), settled - flow @ settled @ flow.T) < 1e-6


def test_a_point_beside_the_seam_of_a_ring():
    start = cf.point([0.01], cf.Grid([(0, 2 * np.pi)], 16, periodic=True))
    y, modes = np.arange(129) * 2 * np.pi / 129, np.arange(-64, 65)
    waves = np.exp(1j * np.outer(y, modes))
    slope = (waves * 1j * modes @ waves.conj().T).real / 129
    spike = np.cos(np.outer(y - 0.01, modes)).sum(1) / (2 * np.pi)
    exact = expm(0.3 * slope @ slope - slope * np.sin(y)) @ spike
    assert gap(cf.solve(FP(["sin(x1)"], 0.3), start, 1).final(y[:, None]), exact) < 1e-5


def test_a_point_in_a_reflecting_corner():
    start = cf.point([0, 0], cf.Grid([(0, 3), (0, 4)], 16, walls={0: (R, None), 1: (R, None)}))
    points = np.random.default_rng(0).random((20, 2))
    u = cf.solve(FP([0, 0], [0.2, 0.5]), start, 1, tol=1e-4).final
    assert gap(u(points), np.exp(-(points**2) @ [1 / 0.8, 1 / 2]) / (np.pi * 0.1**0.5)) < 1e-4


@pytest.mark.parametrize(
    ("pde", "place", "words"),
    [
        (FP([1, 0], [1, 0]), [0.5, 0], "does not spread the mass in every direction"),
        (PDE("laplace(u) + u**2"), [0.5, 0], "only a linear equation"),
        (FP([0, 0], 1), [1, 0], "lies on the upper wall"),
        (FP([0, 0], 1), [1.5, 0], "beyond a wall"),
    ],
)
def test_a_point_that_cannot_start_is_refused(pde, place, words):
    grid = cf.Grid([(0, 1), (-2, 2)], 16, walls={0: A})
    with pytest.raises((ValueError, cf.CoordflowError), match=words):
        cf.solve(pde, cf.point(place, grid), 1)
