"""The default reducer."""

import numpy as np
import pytest

import coordflow as cf
from coordflow.problems import get, random_rotation


def values_only(field):
    """The same tensor train, without the formula that it came from."""
    return cf.FTTField(field.cores, field.grid)


@pytest.mark.parametrize("formula", [True, False])
@pytest.mark.parametrize("twelfths", range(7))
def test_a_rotated_gaussian_reaches_rank_one(twelfths, formula):
    problem = get("E1", angle=twelfths * np.pi / 12)
    u = problem.initial()
    result = cf.reduce_rank(u if formula else values_only(u))
    assert result.ridge.ranks == (1, 1, 1)
    assert problem.error(result.ridge) < 3e-6


def test_on_both_back_ends(backend):
    problem = get("E1", angle=0.4)
    result = cf.reduce_rank(problem.initial())
    assert result.ridge.ranks == (1, 1, 1)
    assert problem.error(result.ridge) < 3e-6


@pytest.mark.parametrize("length", [1e-3, 1e3])
def test_units_do_not_matter(length):
    problem = get("E1", angle=0.3).moved(random_rotation(2, 5), [1.0, -2.0], length)
    result = cf.reduce_rank(problem.initial())
    assert result.ridge.ranks == (1, 1, 1)
    assert problem.error(result.ridge) < 3e-6


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["formula", "values", "moved"])
def test_the_mixture(variant):
    problem = get("E2")
    if variant == "moved":
        problem = problem.moved(random_rotation(3, 1), [0.5, -1.0, 1.0], 1e3)
    u = problem.initial()
    result = cf.reduce_rank(values_only(u) if variant == "values" else u)
    assert sum(result.ridge.ranks[1:-1]) <= 26
    assert problem.error(result.ridge) <= 1e-5
    assert result.error < 1e-5
    assert result.history[0].ranks == u.ranks
    assert result.history[-1].ranks == result.ridge.ranks


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("d", [3, 4])
def test_two_unrelated_gaussians(d, seed):
    problem = get("two-gaussians", d=d, seed=seed)
    result = cf.reduce_rank(problem.initial())
    assert max(result.ridge.ranks) <= 3
    assert problem.error(result.ridge) <= 1e-5


def test_the_order_of_the_axes_is_searched():
    # No linear map separates the pair, but it need not straddle the middle axis.
    grid = cf.Grid([(-7, 7), (-6, 6.5), (-7, 8)], (72, 40, 75))
    u = cf.FTTField.from_expression("exp(-x1^2 - (x3 - sin(2*x1)/2)^2 - x2^2)", grid)
    ranks = cf.reduce_rank(u).ridge.ranks
    assert min(u.ranks[1:-1]) > 5
    assert min(ranks[1:-1]) == 1


@pytest.mark.parametrize("text", ["exp(-(x1^2 + x2^2)^2/9)", "exp(-x1^2 - x2^2)*(1 + x1^2*x2^2)"])
def test_the_rank_never_rises_and_the_error_is_reported(text):
    grid = cf.Grid([(-6, 6), (-7, 6)], (70, 77))
    u = cf.FTTField.from_expression(text, grid, tol=1e-10)
    result = cf.reduce_rank(u, tol=1e-4)
    assert max(result.ridge.ranks) <= max(u.round(1e-4).ranks)
    gap = np.linalg.norm(result.ridge.to_field(grid, tol=1e-10).to_dense() - u.to_dense())
    gap /= np.linalg.norm(u.to_dense())
    assert gap < 1.5e-4
    assert result.error == pytest.approx(gap, rel=0.7, abs=1e-7)


@pytest.mark.parametrize("reducer", [cf.QuasiNewtonReducer(), cf.GradientDescentReducer()])
@pytest.mark.parametrize(("text", "d"), [("0", 3), ("exp(-x1^2)", 1)])
def test_nothing_to_reduce(reducer, text, d):
    u = cf.FTTField.from_expression(text, cf.Grid([(-6, 6)] * d, 40))
    result = reducer.reduce(u)
    np.testing.assert_allclose(result.ridge.field.to_dense(), u.to_dense(), atol=1e-14)
    assert result.error < 1e-12


@pytest.mark.parametrize("reducer", [cf.QuasiNewtonReducer(), cf.GradientDescentReducer()])
def test_an_axis_that_does_not_decay_is_not_rotated(reducer):
    grid = cf.Grid([(-2, 2), (-9, 9)], (48, 80))
    u = cf.FTTField.from_expression("exp(-(x2 - x1)^2)", grid)
    with pytest.warns(cf.AccuracyWarning, match="axis 0"):
        result = reducer.reduce(u)
    points = np.column_stack([grid.axes[0].nodes, np.linspace(-2, 2, 48)])
    np.testing.assert_allclose(result.ridge(points), u(points), atol=1e-5)


def test_a_periodic_axis_is_sheared_and_stays_periodic():
    grid = cf.Grid([(0, 2 * np.pi), (-7, 7)], (16, 90), periodic=[True, False])
    u = cf.FTTField.from_expression("exp(cos(x1 - 0.4*x2)/2 - x2^2/2)", grid)
    ridge = cf.reduce_rank(u).ridge
    assert ridge.ranks == (1, 1, 1)
    np.testing.assert_array_equal(ridge.gamma[:, 0], [1, 0])
    x = np.random.default_rng(0).normal(size=(50, 2)) * [20, 1]
    exact = np.exp(np.cos(x[:, 0] - 0.4 * x[:, 1]) / 2 - x[:, 1] ** 2 / 2)
    np.testing.assert_allclose(ridge(x), exact, atol=1e-5)


def test_bad_arguments():
    with pytest.raises(TypeError, match="FTTField"):
        cf.reduce_rank(np.ones((3, 3)))
    with pytest.raises(TypeError, match="RankReducer"):
        cf.reduce_rank(get("E1").initial(), reducer="fast")
