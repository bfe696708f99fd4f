"""The factorisation behind a change of frame."""

import numpy as np
import pytest

import coordflow as cf
from coordflow.reduction.normal_equations import damped_cholesky


def test_a_definite_matrix_gets_only_the_damping_asked_for():
    factor = damped_cholesky(np.array([[2.0, 1], [1, 3]]), 0.5)
    np.testing.assert_allclose(factor.T @ factor, [[2.5, 1], [1, 3.5]], rtol=1e-14)


@pytest.mark.parametrize("lowest", [-1e-9, -1.0])
def test_an_indefinite_matrix_is_damped_until_it_is_positive(lowest):
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    matrix = turn * [4, 1, lowest] @ turn.T
    factor = damped_cholesky(matrix, 1e-13)
    np.testing.assert_allclose(factor.T @ factor, matrix - 2 * lowest * np.eye(3), atol=1e-13)


def test_a_zero_matrix_gets_a_factor_that_can_be_inverted():
    assert damped_cholesky(np.zeros((2, 2)), 0.0).diagonal().min() > 0


def test_overflow_is_refused():
    with pytest.raises(cf.CoordflowError, match="NaN or inf"):
        damped_cholesky(np.array([[1, np.nan], [np.nan, 1]]), 0.0)
