"""Products that are sorted by the indices that their terms act on, against Kronecker products."""

from functools import reduce

import numpy as np
import pytest

from coordflow.integrate.pairs import in_pairs

SHAPE = 5, 4, 7


def operator(acting, weights=None):
    """Terms that act on these indices, as a train in a random gauge and as a dense matrix."""
    rng, count = np.random.default_rng(3), len(acting)
    left, letters, right = (
        np.array([np.eye(n) + (k in each) * rng.normal(size=(n, n)) for each in acting])
        for k, n in enumerate(SHAPE)
    )
    left *= np.reshape(weights or 1.0, (-1, 1, 1))
    dense = sum(reduce(np.kron, term) for term in zip(left, letters, right))
    one, two = rng.normal(size=(2, count, count)) + 3 * np.eye(count)
    middle = np.einsum("jr,jxy,js->rxys", np.linalg.inv(one), letters, np.linalg.inv(two))
    return (np.tensordot(one, left, 1), middle, np.tensordot(two, right, 1)), dense


@pytest.mark.parametrize(
    ("acting", "counts"),
    [
        ([(0,), (1,), (2,)], [1, 0, 1, 1]),
        ([(0, 1), (0, 1), (1, 2), (2,)], [3, 2, 2, 2]),
        ([(0, 2), (0, 2), (0, 2), (1,), ()], [4, 0, 1, 4]),
        ([(0, 1), (1, 2), (1, 2), (0, 2), (0,)], [3, 1, 3, 4]),
    ],
)
@pytest.mark.parametrize(("single", "within"), [(False, 1e-11), (True, 1e-5)])
def test_the_product_has_the_fewest_terms(acting, counts, single, within):
    train, dense = operator(acting)
    pairs, core = in_pairs(*train, 0.0), np.random.default_rng(0).normal(size=len(dense))
    assert [len(stack) for stack in pairs] == counts
    kept = core.copy()
    error = pairs.product(single)(core) - dense @ kept
    assert np.linalg.norm(error) < within * np.linalg.norm(dense @ kept)
    assert np.array_equal(core, kept)


def test_a_term_on_all_indices_is_left_out_only_if_it_is_slight():
    train, _ = operator([(0, 1), (1,), (0, 1, 2)], [1, 1e4, 1e-5])
    assert in_pairs(*train, 1e-6) is None
    assert in_pairs(*train, 1e-3) is not None
