"""The published reducer."""

import numpy as np
import pytest

import coordflow as cf
from coordflow.problems import get

GRID = cf.Grid([(-9, 10), (-11, 10)], (70, 81))
POINTS = np.random.default_rng(0).normal(size=(400, 2)) * 1.5


def ridge(x):
    return np.exp(-((x[:, 0] + 0.6 * x[:, 1]) ** 2) - (x[:, 1] - 0.1 * x[:, 0]) ** 2 / 3)


@pytest.fixture(scope="module")
def field():
    return cf.FTTField.from_function(ridge, GRID, tol=1e-8)


def test_descent_lowers_the_cost_and_keeps_the_function(field, backend):
    result = cf.GradientDescentReducer(step=2e-3, eta=0.05).reduce(field)
    assert result.stop_reason == "converged"
    assert (np.diff(result.history.cost[:-1]) < 0).all()
    assert result.history.cost[-1] == pytest.approx(field.norm(), rel=0.01)
    assert max(result.ridge.ranks) <= 4 < max(field.ranks)
    assert np.abs(result.ridge(POINTS) - ridge(POINTS)).max() < 1e-4
    assert np.linalg.det(result.ridge.gamma) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("ab2", 2)])
def test_descent_schemes_have_their_order(field, scheme, order):
    errors = []
    for steps in (40, 80):
        reducer = cf.GradientDescentReducer(0.04 / steps, 0.0, steps, scheme=scheme, tol=1e-11)
        result = reducer.reduce(field)
        assert result.stop_reason == "max_iter"
        errors.append(np.abs(result.ridge(POINTS) - ridge(POINTS)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


def test_rotations_only(field):
    result = cf.GradientDescentReducer(2e-3, max_iter=150, rotations_only=True).reduce(field)
    gamma = result.ridge.gamma
    np.testing.assert_allclose(gamma.T @ gamma, np.eye(2), atol=1e-5)
    assert abs(gamma[0, 1]) > 0.05
    assert result.history.cost[-1] < result.history.cost[0]


def test_the_condition_number_is_bounded(field):
    free = cf.GradientDescentReducer(2e-3, max_iter=150).reduce(field)
    bound = cf.GradientDescentReducer(2e-3, max_iter=150, max_condition=1.2).reduce(field)
    assert np.linalg.cond(bound.ridge.gamma) <= 1.2 < np.linalg.cond(free.ridge.gamma)
    assert np.abs(bound.ridge(POINTS) - ridge(POINTS)).max() < 1e-4


def test_descent_continues_from_a_frame(field):
    start = cf.RidgeTensor(field).transform([[1.0, 0.2], [-0.1, 0.9]])
    result = cf.GradientDescentReducer(2e-3, max_iter=60).reduce(start)
    assert cf.rank_cost(result.ridge) < cf.rank_cost(start)
    assert np.abs(result.ridge(POINTS) - ridge(POINTS)).max() < 1e-4


def test_a_step_that_is_too_long_is_reported(field):
    with pytest.raises((cf.CoordflowError, cf.AccuracyWarning), match="step"):
        cf.GradientDescentReducer(step=0.3).reduce(field)


@pytest.mark.slow
def test_a_shortened_descent_on_the_mixture():
    problem = get("E2")
    result = cf.GradientDescentReducer(1e-3, max_iter=600).reduce(problem.initial(shape=160))
    assert sum(result.ridge.ranks[1:-1]) <= 50
    assert problem.error(result.ridge) < 1e-3


@pytest.mark.parametrize(
    "options", [{"step": 0}, {"max_iter": -1}, {"scheme": "rk4"}, {"max_condition": 0.5}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        cf.GradientDescentReducer(**options)
