import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coordflow.kernels import backends
from coordflow.kernels import cores as train
from coordflow.kernels.rounding import round_cores, schmidt, tt_svd
from coordflow.kernels.terms import Train
from tests.kernels import trains
from tests.kernels.trains import SHAPES, dense, distance, random_cores, seeded, seeds, shapes


def rounded(cores, *options):
    return backends.combine([(1.0, Train(cores))], *options)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("tol", [0.2, 1e-3, 1e-8])
def test_decomposition_and_rounding_need_no_more_rank_than_the_unfoldings(backend, shape, tol):
    cores = random_cores(shape, 6, decay=0.1)
    values = dense(cores)
    for result in backends.decompose(values, tol), rounded(cores, tol):
        assert distance(dense(result.cores), values) <= tol
        assert (train.ranks(result.cores)[1:-1] <= trains.needed_ranks(values, tol)).all()
        assert result.norm == pytest.approx(np.linalg.norm(values), rel=tol)


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_a_rank_cap_gives_a_quasi_optimal_error(backend, shape):
    cores = random_cores(shape, 5, decay=0.6)
    values = dense(cores)
    bound = np.linalg.norm(np.concatenate([s[2:] for s in trains.spectra(values)]))
    for result in backends.decompose(values, 0.0, 2), rounded(cores, 0.0, 2):
        error = np.linalg.norm(dense(result.cores) - values)
        assert max(train.ranks(result.cores)) == 2
        assert error <= bound * (1 + 1e-10)
        assert result.error == pytest.approx(error)


def test_each_bond_may_have_its_own_cap(backend):
    result = rounded(random_cores((5, 6, 7, 4), 4), 0.0, [3, 1, 2])
    assert train.ranks(result.cores) == (1, 3, 1, 2, 1)


def test_an_absolute_tolerance_acts_like_the_relative_one(backend):
    cores = random_cores((9, 8, 7), 7, decay=0.1)
    result = rounded(cores, 0.0, None, 1e-3 * np.linalg.norm(dense(cores)))
    assert 1e-6 < distance(dense(result.cores), dense(cores)) <= 1e-3


@pytest.mark.parametrize("scale", [1e-250, 1e-40, 1e40, 1e250])
def test_rounding_does_not_depend_on_the_scale(backend, scale):
    cores = random_cores((9, 8, 7), 7, decay=0.1)
    expected = train.ranks(round_cores(cores, 1e-3).cores)
    for result in (
        rounded(train.scale(cores, scale), 1e-3),
        backends.decompose(scale * dense(cores), 1e-3),
    ):
        assert train.ranks(result.cores) == expected
        assert distance(dense(result.cores) / scale, dense(cores)) <= 1e-3


@pytest.mark.parametrize("shape", SHAPES)
def test_inner_product(backend, shape):
    a, b = random_cores(shape, 3), random_cores(shape, 4, 1)
    assert backends.dot(a, b) == pytest.approx(np.vdot(dense(a), dense(b)))


@seeded
@given(shapes, seeds, st.floats(0.05, 1.0), st.floats(-10, -0.3))
def test_the_error_is_within_the_bound_and_is_the_one_reported(shape, seed, decay, digits):
    cores, tol = random_cores(shape, 5, seed, decay), 10**digits
    values = dense(cores)
    for result in round_cores(cores, tol), tt_svd(values, tol):
        error = distance(dense(result.cores), values)
        assert error <= tol
        assert result.error / result.norm == pytest.approx(error, abs=1e-12)


def test_the_schmidt_form_has_each_unfoldings_singular_values():
    cores = random_cores((5, 6, 7, 4), 4, decay=0.3)
    values, form = dense(cores), schmidt(cores)
    for k, truth in enumerate(trains.spectra(values)):
        np.testing.assert_allclose(form.values[k], truth[:4])
        rebuilt = [*form.left[: k + 1], form.centre(k + 1), *form.right[k + 2 :]]
        assert distance(dense(rebuilt), values) < 1e-13
    assert form.ranks(0.05)[1:-1] == tuple(trains.needed_ranks(values, 0.05))
