"""The chains and the ring: their figures against sample paths, and their starts."""

from dataclasses import replace

import numpy as np
import pytest

from coordflow.problems import get, random_rotation
from coordflow.problems.observables import Moment


@pytest.mark.parametrize(
    ("name", "d", "paths", "dt"),
    [
        ("well-chain", 4, 20_000, 0.05),
        ("well-chain", 8, 10_000, 0.05),
        ("well-chain", 32, 4000, 0.05),
        ("well-chain", 100, 2000, 0.05),
        ("turned-chain", 8, 10_000, 0.05),
        ("lorenz-96", 6, 10_000, 0.005),
        ("lorenz-96", 10, 6000, 0.005),
        ("lorenz-96", 20, 4000, 0.005),
        ("oscillators", 4, 12_000, 0.1),
        ("oscillators", 6, 10_000, 0.1),
        ("oscillators", 12, 6000, 0.1),
    ],
)
def test_figures_agree_with_sample_paths(name, d, paths, dt):
    problem = get(name, d=d)
    simulated = replace(problem.reference, paths=paths, dt=dt).moments(problem.t_end)
    mean, covariance = simulated.mean, simulated.covariance
    assert problem.observables
    for key, moment in problem.observables.items():
        # The spread under a Gaussian with these moments is near enough to the true one.
        spread = moment(np.random.default_rng(0).multivariate_normal(mean, covariance, 2000)).std()
        miss = abs(moment.expectation(mean, covariance) - problem.figures[key])
        assert miss < 4 * spread / np.sqrt(paths), key
        assert 0 < problem.uncertainties[key] < 2e-4


@pytest.mark.parametrize("rows", [1, 2])
def test_a_moment_is_the_average_of_its_function(rows):
    rng = np.random.default_rng(0)
    points = rng.random((50, 3))
    moment = Moment(rng.standard_normal((rows, 3)), rng.standard_normal(rows))
    expectation = moment.expectation(points.mean(axis=0), np.cov(points.T, bias=True))
    assert expectation == pytest.approx(moment(points).mean())


def test_the_turned_chain_is_the_chain_in_other_coordinates():
    turned = get("turned-chain")
    expected = get("well-chain").moved(turned.frame)
    points = np.random.default_rng(0).standard_normal((20, 8)) / 2
    assert turned.model.expressions is None
    assert turned.model.drift(points) == pytest.approx(expected.model.drift(points))
    assert turned.function(points) == pytest.approx(expected.function(points), rel=1e-9, abs=0)
    for own, other in zip(turned.observables.values(), expected.observables.values(), strict=True):
        assert own(points) == pytest.approx(other(points))


@pytest.mark.parametrize("name", ["well-chain", "lorenz-96", "oscillators"])
def test_the_start_is_a_gaussian_of_rank_one(name):
    for problem in (get(name), get(name).moved(random_rotation(get(name).ndim), 1.0, 2.0)):
        u0 = problem.initial()
        points = u0.sample(10)
        assert max(u0.ranks) == 1
        assert u0(points) == pytest.approx(problem.function(points), rel=1e-5)


def test_a_dimension_without_figures_lists_no_moments():
    assert not get("well-chain", d=5).observables
    assert get("lorenz-96", d=5).moved(shift=1.0).figures == {}
