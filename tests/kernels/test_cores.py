import itertools

import numpy as np
import pytest
from hypothesis import given

import coordflow as cf
from coordflow.kernels import cores as train
from tests.kernels.trains import SHAPES, dense, distance, random_cores, seeded, seeds, shapes


@seeded
@given(shapes, seeds)
def test_exact_algebra_matches_dense_arrays(shape, seed):
    a, b = random_cores(shape, 3, seed), random_cores(shape, 2, seed + 1)
    first, second = dense(a), dense(b)
    np.testing.assert_allclose(train.to_dense(a), first, atol=1e-11)
    total = train.add([a, train.scale(b, -2.5), train.constant(4.0, shape)])
    np.testing.assert_allclose(dense(total), first - 2.5 * second + 4, atol=1e-11)
    np.testing.assert_allclose(dense(train.mirror(a)), first.T, atol=1e-11)
    assert train.dot(a, b) == pytest.approx(np.vdot(first, second), abs=1e-9)
    assert train.norm(a) == pytest.approx(np.linalg.norm(first), rel=1e-11)


@pytest.mark.parametrize("shape", SHAPES)
def test_entries(shape):
    cores = random_cores(shape, 3)
    indices = np.array(list(np.ndindex(shape)))
    np.testing.assert_allclose(train.entries(cores, indices)[:, 0], dense(cores).ravel())


def test_contractions():
    cores, v, w = random_cores((4, 7, 6, 5), 3), np.arange(4.0), np.cos(np.arange(6))
    rest = train.contract_axes(cores, {0: v, 2: w})
    np.testing.assert_allclose(dense(rest), np.einsum("ijkl,i,k", dense(cores), v, w))
    whole = train.contract(cores, [v, np.ones(7), w, np.ones(5)])
    assert whole == pytest.approx(dense(rest).sum())


def test_a_difference_that_nearly_cancels_keeps_its_digits():
    a, b = random_cores((4, 7, 6), 3), random_cores((4, 7, 6), 2, 1)
    gap = train.add([a, train.scale(b, 1e-11), train.scale(a, -1.0)])
    assert train.norm(gap) / 1e-11 == pytest.approx(np.linalg.norm(dense(b)), rel=1e-3)


@pytest.mark.parametrize("order", list(itertools.permutations(range(4)))[::3])
def test_permute_whichever_core_carries_a_terms_size(order):
    a, b = random_cores((3, 6, 5, 4), 2), random_cores((3, 6, 5, 4), 2, 1)
    lopsided = [b[0] * 1e-20, b[1], b[2], b[3] * 1e20]
    result = train.permute(train.add([a, lopsided]), order)
    assert distance(dense(result), (dense(a) + dense(b)).transpose(order)) < 1e-13


def test_long_trains_overflow_only_if_the_result_does():
    ones = train.constant(1.0, [10] * 400)
    assert train.norm(ones) == pytest.approx(1e200)
    assert train.dot(ones, [core / 10 for core in ones]) == pytest.approx(1.0)
    with pytest.raises(cf.CoordflowError, match="1e400"):
        train.dot(ones, ones)
