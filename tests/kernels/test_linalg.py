import numpy as np
import pytest
from scipy.linalg import lapack

import coordflow as cf
from coordflow.kernels import linalg
from coordflow.kernels.linalg import leading, narrowed
from coordflow.kernels.low_rank import factorise

SIZES = [(1, 1), (9, 4), (4, 9), (2000, 21), (21, 2000), (180, 170)]


def with_spectrum(shape, values, seed=0):
    rng = np.random.default_rng(seed)
    u, v = (np.linalg.qr(rng.standard_normal((n, len(values))))[0] for n in shape)
    return u * values @ v.T


@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e20, 1e150])
@pytest.mark.parametrize("shape", SIZES)
def test_qr_at_any_scale(shape, scale):
    matrix = np.random.default_rng(1).standard_normal(shape)
    given = scale * matrix
    q, r = linalg.qr(given)
    assert np.array_equal(given, scale * matrix)
    assert np.abs(q.T @ q - np.eye(min(shape))).max() < 1e-13
    assert np.abs(q @ r / scale - matrix).max() < 1e-12
    assert not np.tril(r, -1).any()
    assert np.abs(np.abs(linalg.r_factor(given)) - np.abs(r)).max() < 1e-11 * scale


@pytest.mark.parametrize("shape", SIZES)
def test_left_singular_keeps_small_values(shape):
    truth = np.geomspace(1, 1e-10, min(shape))
    matrix = with_spectrum(shape, truth)
    basis, values = linalg.left_singular(matrix)
    np.testing.assert_allclose(values, truth, atol=1e-14)
    np.testing.assert_allclose(np.linalg.norm(basis.T @ matrix, axis=1), truth, atol=1e-14)


def failing(matrix, **options):
    return None, None, None, 1


def test_a_failed_svd_is_repeated_with_the_other_driver(monkeypatch):
    values = np.random.default_rng(0).standard_normal((4, 5, 6))
    grid = cf.Grid([(0, 1)] * 3, values.shape)
    expected, failures = cf.FTTField.from_dense(values, grid, tol=0.4), []
    monkeypatch.setattr(lapack, "dgesdd", lambda m, **_: failures.append(m) or failing(m))
    result = cf.FTTField.from_dense(values, grid, tol=0.4)
    assert failures
    np.testing.assert_allclose(result.to_dense(), expected.to_dense(), atol=1e-12)
    monkeypatch.setattr(lapack, "dgesvd", failing)
    with pytest.raises(cf.CoordflowError, match="neither LAPACK driver"):
        cf.FTTField.from_dense(values, grid)


def test_svd_refuses_overflowed_values():
    with pytest.raises(cf.CoordflowError, match="NaN or inf"):
        linalg.svd(np.array([[1.0, np.inf]]))


@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_chop_counts_the_whole_tail(scale):
    values = scale * np.array([10.0, 4.0, 3.0])
    assert [linalg.chop(values, scale * a) for a in (2.9, 3.1, 4.9, 5.1, 99)] == [3, 2, 2, 1, 1]
    assert linalg.chop(values, 0.0, max_rank=2) == 2
    assert linalg.length(values) == pytest.approx(scale * 125**0.5, rel=1e-14, abs=0)


def test_maxvol_interpolates_with_small_weights():
    basis = np.linalg.qr(np.vander(np.linspace(0, 1, 300), 12))[0]
    rows, cardinal = linalg.maxvol(basis)
    np.testing.assert_allclose(cardinal @ basis[rows], basis, atol=1e-12)
    assert np.abs(cardinal).max() < 2


@pytest.mark.parametrize("shape", [(30, 50), (300, 420), (3000, 150), (150, 3000)])
@pytest.mark.parametrize("tol", [1e-2, 1e-7, 1e-13])
@pytest.mark.parametrize("kind", ["geometric", "slow", "cliff"])
def test_factorise_meets_its_tolerance_at_nearly_the_best_rank(shape, tol, kind):
    j = np.arange(min(shape))
    truth = {"geometric": 0.75**j, "slow": (1.0 + j) ** -2, "cliff": 1.0 * (j < 23)}[kind]
    matrix, size = with_spectrum(shape, truth), np.linalg.norm(truth)
    basis, values, rows = factorise(matrix, tol, 5, 500)
    assert np.linalg.norm(basis @ rows - matrix) <= 1.1 * tol * size
    assert len(values) <= np.count_nonzero(np.cumsum(truth[::-1] ** 2) > (tol * size / 2) ** 2)
    assert np.abs(basis.T @ basis - np.eye(len(values))).max() < 1e-6
    np.testing.assert_allclose(values, truth[: len(values)], atol=tol * size)


def test_factorise_gives_up_far_above_its_cap():
    with pytest.raises(cf.CoordflowError, match="rank above the limit"):
        factorise(np.random.default_rng(0).standard_normal((300, 300)), 1e-6, 5, 20)


def graded(rows, columns):
    rng, size = np.random.default_rng(0), min(rows, columns)
    left, right = (np.linalg.qr(rng.normal(size=(n, size)))[0] for n in (rows, columns))
    values = 0.7 ** np.arange(size)
    return left * values @ right.T, values


@pytest.mark.parametrize("shape", [(20, 35), (35, 20), (90, 300), (300, 90)])
@pytest.mark.parametrize("allowed", [10.0, 1e-2, 1e-5, 1e-9])
def test_leading_directions_are_few_and_leave_what_they_say(shape, allowed):
    matrix, values = graded(*shape)
    basis, left = leading(matrix, allowed)
    fewest = max(np.count_nonzero(np.sqrt(np.cumsum(values[::-1] ** 2)) > allowed), 1)
    assert fewest <= basis.shape[1] <= fewest + 1
    assert basis.T @ basis == pytest.approx(np.eye(basis.shape[1]), abs=1e-12)
    true = np.linalg.norm(matrix - basis @ (basis.T @ matrix))
    assert true <= allowed
    assert left == pytest.approx(true, rel=0.05, abs=1e-14)


def test_leading_directions_obey_a_cap():
    matrix, values = graded(90, 300)
    basis, left = leading(matrix, 1e-5, 7)
    assert basis.shape[1] == 7
    assert left == pytest.approx(np.linalg.norm(values[7:]), rel=1e-6)


@pytest.mark.parametrize("tol", [0.0, 1e-7])
def test_narrowed_columns_keep_the_size_in_every_direction(tol):
    matrix = graded(90, 400)[0]
    found, directions = narrowed(matrix, tol), np.linalg.svd(matrix)[0].T
    sizes = [np.linalg.norm(directions @ each, axis=1) for each in (found, matrix)]
    assert found.shape == (90, 90)
    assert np.abs(sizes[0] - sizes[1]).max() < max(tol, 1e-14)
