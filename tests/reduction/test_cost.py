"""The cost S and its gradient D, against dense SVDs and finite differences."""

import numpy as np
import pytest
from scipy.linalg import expm

import coordflow as cf
from coordflow.problems import get


def lopsided(x):
    d = x.shape[1]
    mixing = np.eye(d) + 0.25 * np.sin(np.outer(np.arange(1, d + 1), np.arange(2, d + 2)) + 0.3)
    z = x @ mixing.T
    return np.exp(-(z**2).sum(axis=1) / 2) * (1 + 0.4 * z[:, 0] + 0.2 * z[:, -1] ** 2)


def nodes(grid):
    mesh = np.meshgrid(*(axis.nodes for axis in grid.axes), indexing="ij")
    return np.stack(mesh, axis=-1).reshape(-1, grid.ndim)


def dense_cost(grid, gamma):
    values = lopsided(nodes(grid) @ gamma.T).reshape(grid.shape)
    cell = np.prod([axis.weights[0] for axis in grid.axes]) * abs(np.linalg.det(gamma))
    unfoldings = [values.reshape(np.prod(grid.shape[:k]), -1) for k in range(1, grid.ndim)]
    return sum(np.linalg.svd(m, compute_uv=False).sum() for m in unfoldings) * np.sqrt(cell)


@pytest.mark.parametrize("d", [2, 3, pytest.param(4, marks=pytest.mark.slow)])
def test_gradient_matches_finite_differences_in_a_skew_frame(d):
    rng = np.random.default_rng(d)
    grid = cf.Grid([(-9 - k / 3, 9) for k in range(d)], [39 + k for k in range(d)])
    gamma = 1.1 * expm(0.08 * rng.normal(size=(d, d)))
    values = lopsided(nodes(grid) @ gamma.T).reshape(grid.shape)
    u = cf.RidgeTensor(cf.FTTField.from_dense(values, grid, tol=1e-10), gamma)
    assert cf.rank_cost(u) == pytest.approx(dense_cost(grid, gamma), rel=1e-7)
    gradient = cf.rank_gradient(u)
    assert not gradient.diagonal().any()
    for _ in range(2 if d < 4 else 1):
        direction = rng.normal(size=(d, d))
        up, down = (dense_cost(grid, gamma @ expm(h * direction)) for h in (1e-5, -1e-5))
        assert np.vdot(gradient, direction) == pytest.approx((up - down) / 2e-5, rel=2e-3)


def test_the_mixture_has_its_reference_ranks_cost_and_gradient():
    u = get("E2").initial(1e-9)
    assert u.round(1e-6).ranks == (1, 32, 31, 1)
    assert cf.rank_cost(u) == pytest.approx(3.75797, abs=2e-5)
    expected = [[0, -0.7218, 0.1937], [-0.0289, 0, -0.7076], [-0.2776, -0.1034, 0]]
    np.testing.assert_allclose(cf.rank_gradient(u), expected, atol=2e-4)
