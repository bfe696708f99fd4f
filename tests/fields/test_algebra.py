import operator

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import coordflow as cf
from tests.fields.samples import SMALL, random_field, relative_error, weights_of
from tests.kernels.trains import needed_ranks, seeded, seeds, shapes, spectra

each_grid = pytest.mark.parametrize("grid", SMALL, ids=lambda grid: f"d{grid.ndim}")


@each_grid
def test_arithmetic(backend, grid):
    (u, a), (v, b) = random_field(grid), random_field(grid, 2, 1)
    assert relative_error(2 * u - v / 4 + 1, 2 * a - b / 4 + 1) < 1e-14
    assert relative_error(3 - u * -v, 3 + a * b) < 1e-11
    for power in 0, 1, 2, 5:
        assert relative_error(u**power, a**power) < 1e-10
    assert relative_error(cf.FTTField.sum([u, v, u], [1, -2, 3], tol=1e-9), 4 * a - 2 * b) < 1e-9
    assert relative_error(u.multiply(v, tol=0.1), a * b) <= 0.1
    assert relative_error((u * u + 1) ** -0.5, (a * a + 1) ** -0.5) < 1e-8
    assert relative_error(u.apply(np.tanh, tol=1e-9), np.tanh(a)) < 1e-8


@each_grid
def test_norms_and_integrals_are_weighted(backend, grid):
    (u, a), (v, b), weights = random_field(grid), random_field(grid, 2, 1), weights_of(grid)
    assert u.integrate() == pytest.approx(np.sum(weights * a))
    assert u.dot(v) == pytest.approx(np.sum(weights * a * b))
    assert u.norm() == pytest.approx(np.sqrt(np.sum(weights * a * a)))
    for values, truth in zip(u.singular_values(), spectra(np.sqrt(weights) * a), strict=True):
        np.testing.assert_allclose(values, truth[: len(values)])


@each_grid
@pytest.mark.parametrize("tol", [0.1, 1e-3])
def test_truncation_is_weighted(backend, grid, tol):
    u, a = random_field(grid, 5, decay=0.15)
    for result in u.round(tol), cf.FTTField.from_dense(a, grid, tol=tol):
        assert relative_error(result, a) <= tol
        assert (result.ranks[1:-1] <= needed_ranks(np.sqrt(weights_of(grid)) * a, tol)).all()


def test_a_cap_alone_gives_the_best_weighted_approximation(backend):
    u, a = random_field(SMALL[1], 5, decay=0.5)
    values = spectra(np.sqrt(weights_of(u.grid)) * a)[0]
    assert (u.round(max_rank=2) - u).norm() == pytest.approx(np.linalg.norm(values[2:]))
    assert random_field(SMALL[1], 2, decay=1e-9)[0].round(max_rank=2).ranks == (1, 2, 1)


@seeded
@given(shapes, seeds, st.floats(-5, 5))
def test_polynomials_of_fields_match_dense_arrays(shape, seed, factor):
    grid = cf.Grid([(0, k + 1) for k in range(len(shape))], shape)
    (u, a), (v, b) = random_field(grid, 3, seed), random_field(grid, 2, seed + 1)
    result = ((u + factor * v) * (u - v) + v**3).round(1e-10)
    assert relative_error(result, (a + factor * b) * (a - b) + b**3) < 1e-9


@pytest.mark.parametrize("axes", [[2], [0, 3], [3, 1], [2, 0, 3], [1, 3, 0, 2]])
def test_marginals_keep_the_order_given(axes):
    u, a = random_field(SMALL[3])
    result = u.marginal(axes)
    truth = np.einsum(a * weights_of(u.grid), range(4), axes) / weights_of(result.grid)
    assert result.grid.axes == tuple(u.grid.axes[k] for k in axes)
    assert relative_error(result, truth) < 1e-13


@pytest.mark.parametrize("length", [1, 10])
def test_four_hundred_dimensions_do_not_overflow(backend, length):
    ones = cf.FTTField([np.ones((1, 10, 1))] * 400, cf.Grid([(0, length)] * 400, 10))
    for result in (ones + ones).round(), 2 * ones * ones, cf.FTTField.sum([ones] * 20) / 10:
        assert set(result.ranks) == {1}
        assert result(np.full(400, 0.33)) == pytest.approx(2.0)
        assert result.norm() == pytest.approx(2.0 * length**200)


@each_grid
def test_the_zero_field_stays_zero(backend, grid):
    zero, (u, _) = cf.FTTField.from_dense(np.zeros(grid.shape), grid), random_field(grid)
    laplacian = cf.TTOperator.laplacian(grid)
    for result in (zero + zero).round(), zero * u, zero**3, laplacian @ zero, (0 * u).round():
        assert set(result.ranks) == {1}
        assert not result.to_dense().any()
    assert zero.norm() == zero.dot(u) == zero(np.ones((1, grid.ndim)))[0] == 0
    assert (u - u).round().norm() < 1e-13 * u.norm()


@pytest.mark.parametrize("op", [operator.add, operator.sub, operator.mul])
@pytest.mark.parametrize(
    "number", [3, np.int8(3), np.uint8(3), np.float32(3), np.float64(3), np.array(3), np.True_]
)
def test_numpy_scalars_work_on_either_side(op, number):
    u, a = random_field(SMALL[2])
    ridge = cf.RidgeTensor(u)
    for operand, field in (u, lambda v: v), (ridge, lambda v: v.field):
        assert relative_error(field(op(operand, number)), op(a, float(number))) < 1e-12
        assert relative_error(field(op(number, operand)), op(float(number), a)) < 1e-12


@pytest.mark.parametrize("op", [operator.add, operator.sub, operator.mul, cf.FTTField.dot])
def test_different_boxes_are_both_named(op):
    u, v = (random_field(cf.Grid([(0, upper)] * 2, 4))[0] for upper in (1.5, 2.5))
    with pytest.raises(ValueError, match=r"\(0, 1\.5\).*\(0, 2\.5\)"):
        op(u, v)


@pytest.mark.parametrize("op", [operator.add, operator.sub, operator.mul, operator.truediv])
def test_arrays_and_complex_numbers_are_not_operands(op):
    u, a = random_field(SMALL[2])
    for operand in u, cf.RidgeTensor(u):
        with pytest.raises(TypeError, match="complex"):
            op(operand, 1 + 2j)
        for pair in (operand, a), (a, operand), (operand, "2"):
            with pytest.raises(TypeError):
                op(*pair)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda u: u.round(tol=-1), ValueError, "tol"),
        (lambda u: u.round(tol=5), ValueError, "relative"),
        (lambda u: u.round(max_rank=0), ValueError, "max_rank"),
        (lambda u: u.diff(3), ValueError, "0 to 2"),
        (lambda u: u.diff(0.0), TypeError, "integer"),
        (lambda u: u.marginal([0, -3]), ValueError, "repeats"),
        (lambda u: u([[0.0, 1.0]]), ValueError, r"\(m, 3\)"),
        (lambda u: u([[0.0, np.nan, 1.0]]), ValueError, r"index \(0, 1\)"),
        (lambda u: u.slice([0]), TypeError, "positions by axis"),
        (lambda u: u.slice({0: 0, 1: 0, 2: 3}), ValueError, "leave an axis"),
        (lambda u: u * np.inf, ValueError, "finite"),
        (lambda u: u**0.5, ValueError, "not finite where the field is -"),
        (lambda u: u.apply(np.sum), ValueError, "keep the shape"),
        (lambda u: u.apply(lambda v: 1j * v), TypeError, "complex"),
        (lambda u: cf.FTTField.sum([1, u]), TypeError, "FTTField"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call(random_field(SMALL[2])[0])


@pytest.mark.parametrize("step", [lambda v: v * 1e300, lambda v: v * v, lambda v: v**4])
def test_overflow_is_an_error(backend, step):
    with pytest.raises(cf.CoordflowError, match="float64"), np.errstate(all="ignore"):
        step(1e200 * random_field(SMALL[2])[0]).round()


def test_size_limits_refuse_at_once(monkeypatch):
    with pytest.raises(cf.CoordflowError, match=r"200, 200.*dense_size"):
        cf.FTTField([np.ones((1, 200, 1))] * 6, cf.Grid([(0, 1)] * 6, 200)).to_dense()
    u, _ = random_field(SMALL[2], 30)
    monkeypatch.setattr(cf.limits, "memory", 100_000)
    with pytest.raises(cf.CoordflowError, match=r"cf\.limits\.memory"):
        u + u


def test_a_function_of_a_field_sees_every_peak():
    grid, centres = cf.Grid([(-3, 3)] * 10, 60), np.random.default_rng(0).uniform(-2, 2, (4, 10))
    parts = [
        cf.FTTField([np.exp(-20 * (grid.axes[0].nodes - c) ** 2)[None, :, None] for c in row], grid)
        for row in centres
    ]
    square = cf.FTTField.sum(parts).apply(np.square)
    assert square.integrate() / (4 * (np.pi / 40) ** 5) == pytest.approx(1, rel=1e-5)
