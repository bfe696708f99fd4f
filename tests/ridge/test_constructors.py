import numpy as np
import pytest
from scipy import special, stats

import coordflow as cf
from coordflow import problems
from tests.ridge import shapes
from tests.ridge.shapes import error, scatter, skew_map

R = cf.RidgeTensor


def squares(x):
    return (x**2).sum(1)


def test_a_narrow_off_centre_peak_is_found_from_a_coarse_grid():
    u = R.from_function(lambda x: np.exp(-50 * squares(x - 1)), cf.Grid([(-np.pi, np.pi)] * 6, 16))
    assert set(u.ranks) == {1}
    assert u.integrate() == pytest.approx(2.4805e-4, rel=1e-5)


@pytest.mark.parametrize("d", [4, 8, 12])
def test_hidden_wells_separate(d):
    problem = problems.get("E10", d=d)
    u = R.from_function(problem.function, problem.grid())
    assert set(u.ranks) == {1}
    assert u.mass() == pytest.approx(1)
    assert error(u, problem.function, u.sample(300)) < 1e-5


def test_two_unrelated_gaussians_get_the_frame_that_separates_both():
    problem = problems.get("two-gaussians", d=4)
    u = R.from_function(problem.function, problem.grid())
    assert max(u.ranks) == 2 and error(u, problem.function) < 1e-6


SKEW = np.array([[1, 0.5, 0], [0, 1, 0.3], [0, 0, 1]])
FUNCTIONS = {
    "one axis": (1, lambda x: np.exp(-squares(x)), np.pi**0.5),
    "both signs": (3, lambda x: -(1 + 3 * x[:, 0]) * np.exp(-squares(x @ SKEW)), -(np.pi**1.5)),
    "tiny": (3, lambda x: 1e-200 * np.exp(-squares(x)), 1e-200 * np.pi**1.5),
    "ripples": (3, lambda x: (1 + np.cos(8 * x[:, 0])) * np.exp(-squares(x)), np.pi**1.5),
    "beyond the box": (3, lambda x: 1 / np.cosh(x @ SKEW).prod(1), np.pi**3),
    "flat top": (2, lambda x: np.exp(-(squares(x) ** 3)), np.pi * special.gamma(4 / 3)),
    "ring": (2, lambda x: np.exp(-((squares(x) - 4) ** 2)), np.pi**1.5),
    "banana": (
        2,
        lambda x: np.exp(-(x[:, 0] ** 2) / 2 - 2 * (x[:, 1] - x[:, 0] ** 2 / 2) ** 2),
        np.pi,
    ),
    "two widths": (
        3,
        lambda x: np.exp(-squares(x)) + np.exp(-25 * squares(x - 2.5)),
        np.pi**1.5 * (1 + 1 / 125),
    ),
    "undefined outside": (
        2,
        lambda x: np.exp((20 * np.log(4 * (x + 6.1)) - 4 * (x + 6.1)).sum(1)),
        (special.gamma(21) / 4) ** 2,
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_that_are_not_gaussian(name):
    d, f, integral = FUNCTIONS[name]
    u = R.from_function(f, cf.Grid([(-6, 6)] * d, 32))
    assert u.integrate() / integral == pytest.approx(1, rel=5e-6)
    assert error(u, f) < 1e-5


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_search_does_not_depend_on_units(unit):
    scale = np.array([unit, 1.0, 1 / unit])
    grid = cf.Grid(np.outer(scale, [-6, 7]), 32)
    u = R.from_function(lambda x: np.exp(-squares(x / scale @ SKEW - 1)), grid)
    assert set(u.ranks) == {1} and u.integrate() == pytest.approx(np.pi**1.5)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: 1 / (1 + squares(x)) ** 2, "counts as zero beyond"),
        (lambda x: 1 + np.exp(-squares(x)), "counts as zero beyond"),
    ],
)
def test_heavy_tails_warn(f, message):
    with pytest.warns(cf.AccuracyWarning, match=message):
        R.from_function(f, cf.Grid([(-8, 8)] * 2, 64))


def test_askew_kinks_keep_their_values_and_integrals():
    def f(x):
        return np.exp(-2 * np.abs(x @ [[1, 0.3], [-0.4, 1]]).sum(1))

    u, points = R.from_function(f, cf.Grid([(-10, 10)] * 2, 64)), np.array([[0, 0], [0.4, 1.0]])
    np.testing.assert_allclose(u(points), f(points), rtol=1e-12)
    assert u.integrate() == pytest.approx(1 / 1.12, rel=1e-6)
    assert u.norm() ** 2 == pytest.approx(0.25 / 1.12, rel=1e-5)


def test_a_periodic_grid_is_kept():
    u = R.from_function(shapes.wave, shapes.wave_field().grid)
    assert u.grid == shapes.wave_field().grid and error(u, shapes.wave) < 1e-6


@pytest.mark.parametrize(
    ("mean", "covariance", "matrix"),
    [
        (2, 3, [[3]]),
        ([1, 2], 3, np.diag([3, 3])),
        ([1, 2], [3, 4], np.diag([3, 4])),
        ([0, 1e9], [[1e-12, 0.9], [0.9, 1e12]], None),
        ([0, 1], [[1, 1 - 1e-9], [1 - 1e-9, 1]], None),
        (np.ones(100), skew_map(100, 0, 0.05) @ skew_map(100, 0, 0.05).T, None),
    ],
)
def test_gaussians(mean, covariance, matrix):
    u = R.gaussian(mean, covariance)
    truth = np.array(covariance if matrix is None else matrix)
    spread = np.sqrt(np.diag(truth))
    assert set(u.ranks) == {1} and u.mass() == pytest.approx(1)
    assert np.abs((u.mean() - mean) / spread).max() < 1e-9
    assert np.abs((u.covariance() - truth) / np.outer(spread, spread)).max() < 1e-10


def test_three_unrelated_covariances_are_approximated(backend):
    weights, means = [0.5, -0.2, 0.7], np.eye(3)
    covariances = [skew_map(3, seed) @ skew_map(3, seed).T for seed in range(3)]
    parts = [stats.multivariate_normal(*pair) for pair in zip(means, covariances)]
    u = R.gaussian_mixture(weights, means, covariances)
    assert error(u, lambda x: np.dot(weights, [part.pdf(x) for part in parts])) < 1e-7


def test_a_wide_component_keeps_its_mass_in_high_dimensions():
    with pytest.warns(cf.AccuracyWarning, match="wide component"):
        u = R.gaussian_mixture([0.5, 0.5], np.zeros((2, 30)), [1, 100])
    assert u.mass() == pytest.approx(1)
    assert u.covariance()[3, 3] == pytest.approx(50.5)


def test_many_components_are_compressed():
    means = scatter(2, 100)
    u = R.gaussian_mixture(np.full(100, 0.01), means, [1.0] * 100)
    assert max(u.ranks) < 30
    np.testing.assert_allclose(u.mean(), means.mean(0), atol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: R.gaussian([0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: R.gaussian([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: R.gaussian([0, 0], [1, 2, 3]), r"shape \(2, 2\)"),
        (lambda: R.gaussian_mixture([1, 1], [0, 1], [1, 1]), r"\(components, d\)"),
        (lambda: R.gaussian_mixture([1], [[0], [1]], [1, 1]), "weights"),
        (lambda: R.gaussian_mixture([1, 1], [[0], [1]], [1]), "one for each"),
        (lambda: R(shapes.lump_field(2), shift=[1, 2, 3]), "shift"),
        (lambda: R(shapes.lump_field(2), np.ones((2, 2))), "singular"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
