"""Looking problems up, measuring errors and changing coordinates."""

import itertools
import pickle

import numpy as np
import pytest

from coordflow.problems import GaussianMixture, get, names, random_rotation
from coordflow.problems.arrays import inside


def test_names_and_labels_find_the_same_problem():
    assert [get(name).name for name in names()] == names()
    labels = [f"E{k}" for k in range(1, 20)]
    assert [get(label).label for label in labels] == labels
    assert get("e6") is get("advection-3d")
    assert get("E14") is get("oscillators")


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: get("vortx"), ValueError, "did you mean 'vortex'"),
        (lambda: get(""), ValueError, "choose from"),
        (lambda: get(6), TypeError, "must be text"),
        (lambda: get("E3", d=3), TypeError, "takes no parameters, not d"),
        (lambda: get("E9", d=0), ValueError, "at least 1"),
        (lambda: get("E9", d=2.5), TypeError, "integer"),
        (lambda: get("E13", d=3), ValueError, "at least 4"),
        (lambda: get("E14", d=5), ValueError, "must be even"),
        (lambda: get("E12").mixture(), ValueError, "not a mixture"),
        (lambda: get("E3").exact([1, 2]), ValueError, r"shape \(m, 2\)"),
        (lambda: get("E3").exact([[1, 2]], -1), ValueError, "at least 0"),
        (lambda: get("E1").error(lambda x: x[:, :1]), ValueError, "must return shape"),
        (lambda: get("dumbbell").exact([[0, 0, 0]]), ValueError, "no pointwise reference"),
        (lambda: get("E3").moments(), ValueError, "no reference for its mean"),
        (lambda: get("E3").mixture(), ValueError, "not a mixture"),
        (lambda: get("E1").solve_dense(0.1), ValueError, "no equation"),
        (lambda: get("E7").solve_dense(0.1), ValueError, "more than 1e8"),
        (lambda: get("E3").grid((8, 8, 8)), ValueError, "one number or 2"),
        (lambda: get("E3").moved(2 * np.eye(2)), ValueError, "orthogonal"),
        (lambda: get("E3").moved(shift=[1, 2, 3]), ValueError, "shift"),
        (lambda: get("E3").moved(length=0), ValueError, "positive"),
        (lambda: get("E11").moved(random_rotation(2)), ValueError, "periodic"),
        (lambda: get("E17").moved(random_rotation(3)), ValueError, "has a wall"),
        (lambda: get("E17").solve_dense(0.1), ValueError, "has walls"),
        (lambda: get("E18", diffusion=1e-3), ValueError, "from 0.015 to 2"),
        (lambda: get("E18", diffusion="weak"), TypeError, "must be a number"),
    ],
)
def test_bad_requests_are_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("name", names())
def test_problems_can_be_pickled(name):
    points = np.random.default_rng(0).standard_normal((5, get(name).ndim))
    for problem in (get(name), get(name).moved(shift=0.5, length=2)):
        copy = pickle.loads(pickle.dumps(problem))
        assert np.array_equal(copy.function(points), problem.function(points))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "parameters"), [("E1", {}), ("E6", {}), ("E9", {"d": 50}), ("E10", {"d": 12})]
)
def test_a_wrong_amplitude_is_the_error(name, parameters):
    problem = get(name, **parameters)
    assert problem.error(lambda x: 1.01 * problem.exact(x)) == pytest.approx(0.01)
    assert problem.l2_error(lambda x: 1.01 * problem.exact(x)) == pytest.approx(0.01)


@pytest.mark.parametrize("length", [1, 1e-3, 1e3])
@pytest.mark.parametrize("d", [2, 3, 10, 50])
def test_errors_of_a_displaced_gaussian_match_their_formulas(d, length):
    problem = get("E9", d=d).moved(random_rotation(d), 1.0, length)
    exact, distance = problem.mixture(), 1e-3
    offset = distance * np.linalg.cholesky(exact.covariances[0])[:, 0]
    state = GaussianMixture(exact.weights, exact.means + offset, exact.covariances)
    assert problem.l2_error(state) == pytest.approx(distance / np.sqrt(2), rel=0.03)
    # Random points seldom lie along the one direction of the displacement in many dimensions.
    assert (0.95 if d <= 3 else 0.3) < problem.error(state) / (distance * np.exp(-0.5)) < 1.001


def test_the_l2_error_of_a_product_matches_its_one_dimensional_value():
    def tilted(problem):
        return lambda x: problem.exact(x) * (1 + x @ problem.frame[:, 0])

    line, product = get("E10", d=1), get("E10", d=12)
    z = np.linspace(-3, 3, 200)
    expected = np.sqrt(np.average(z**2, weights=line.exact(z[:, None]) ** 2))
    assert product.l2_error(tilted(product)) == pytest.approx(expected, rel=0.02)


def test_a_tail_that_is_cut_off_counts_as_error():
    problem = get("E6")
    peak = problem.function(np.zeros((1, 3)))[0]

    def clipped(x):
        values = problem.exact(x)
        return np.where(values > 1e-6 * peak, values, 0)

    assert problem.error(clipped) == pytest.approx(1e-6, rel=0.2)


def test_a_moved_box_holds_the_old_one():
    problem, rotation, shift = get("dumbbell"), random_rotation(3, 1), np.array([5.0, -2, 1])
    moved = problem.moved(rotation, shift, 1e-3, 1e3)
    corners = 0.999 * np.array(list(itertools.product(*problem.bounds)))
    assert inside(1e-3 * (corners @ rotation.T + shift), moved.bounds).all()
    assert moved.t_end == pytest.approx(1e4)
    assert problem.moved(length=1e-3).shape == problem.shape


def test_a_moved_density_keeps_its_mass_and_moves_its_moments():
    rotation = random_rotation(10, 2)
    problem = get("coupled-ou-mixture")
    moved = problem.moved(rotation, 1.0, 3.0, 7.0)
    assert moved.mixture().weights.sum() == pytest.approx(1)
    assert moved.error(moved.mixture()) < 1e-12
    assert moved.moments().mean == pytest.approx(3 * (rotation @ problem.moments().mean + 1))
    assert moved.moments().covariance == pytest.approx(moved.mixture().covariance())


def test_point_values_move_with_the_problem():
    moved = get("E6").moved(random_rotation(3), 2.0, 1e3, 1e-3)
    points, values = zip(*moved.point_values.items())
    assert moved.exact(points) == pytest.approx(values, abs=1e-7)
