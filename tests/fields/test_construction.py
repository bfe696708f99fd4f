import math

import numpy as np
import pytest

import coordflow as cf
from coordflow import problems
from tests.fields.samples import SMALL, random_field, relative_error, table
from tests.functions import opaque

F = cf.FTTField
BOX = cf.Grid([(-6, 7), (-7, 6), (-6, 6)], (40, 45, 42))


def bump(x):
    return np.exp(-((x[..., 0] - x[..., 1] / 2) ** 2) - x[..., 1] ** 2 / 2 - (x[..., 2] - 0.3) ** 2)


@pytest.mark.parametrize(("k", "rank"), list(enumerate([1, 13, 19, 22, 19, 13, 1])))
def test_ranks_of_the_rotated_gaussian(backend, k, rank):
    problem = problems.get("E1", angle=k * np.pi / 12)
    grid = problem.grid()
    assert F.from_expression(problem.expression, grid).ranks == (1, rank, 1)
    assert F.from_dense(table(problem.function, grid), grid).ranks == (1, rank, 1)


def test_ranks_of_the_gaussian_mixture(backend):
    problem = problems.get("E2")
    u = F.from_function(problem.function, problem.grid())
    assert u.ranks == (1, 32, 31, 1)
    assert u.norm() == pytest.approx(1.02994, abs=1e-5)
    assert sum(map(np.sum, u.singular_values())) == pytest.approx(3.75797, abs=2e-5)


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
@pytest.mark.parametrize("middle", [BOX.axes[1], cf.HermiteAxis(35)])
def test_a_function_is_approximated_to_the_tolerance(backend, tol, middle):
    grid = cf.Grid([BOX.axes[0], middle, BOX.axes[2]])
    assert tol / 100 < relative_error(F.from_function(bump, grid, tol), table(bump, grid)) <= tol


@pytest.mark.ttpy
@pytest.mark.parametrize("order", ["C", "F"])
def test_values_keep_their_places_through_ttpy(backend, order):
    import tt

    grid = cf.Grid([(0, 4), (0, 5), (0, 6)], (4, 5, 6))
    values = np.array(table(lambda x: x @ [1, 10, 100], grid), order=order)
    u = F.from_dense(values, grid, tol=1e-12)
    assert isinstance(u.tt, tt.vector) and u.ranks == (1, 2, 2, 1)
    cores = [np.array(core, order=order) for core in u.cores]
    for result in (
        u.tt.full(),
        F(tt.vector(values, 1e-12), grid).to_dense(),
        F(cores, grid).tt.full(),
    ):
        np.testing.assert_allclose(result, values, atol=1e-10)


@pytest.mark.ttpy
@pytest.mark.parametrize("grid", SMALL, ids=lambda grid: f"d{grid.ndim}")
def test_a_ttpy_vector_is_a_copy_both_ways(grid):
    u, values = random_field(grid)
    vector = u.tt
    back = F(vector, grid)
    vector.core[:] = 0
    assert relative_error(u, values) < 1e-14 and relative_error(back, values) < 1e-14


def test_integers_and_lists_become_float64(backend):
    grid = cf.Grid([(0, 1)] * 2, (2, 3))
    values = [[100, 2, 3], [4, 5, 120]]
    for given in values, np.array(values, np.int8), np.array(values, np.float32):
        result = (F.from_dense(given, grid, tol=0) ** 2).to_dense()
        np.testing.assert_allclose(result, np.square(values), atol=1e-10)
    u = F([[[[1], [2]]], [[[1], [2], [3]]]], grid)
    assert u.cores[0].dtype == np.float64 and u([[0, 0]]) == pytest.approx([1.0])


def test_complex_values_are_refused():
    grid = cf.Grid([(0, 1)] * 3, 4)
    for build in (
        lambda: F.from_dense(np.ones(grid.shape, complex), grid),
        lambda: F([1j * np.ones((1, 4, 1))] * 3, grid),
        lambda: F.from_function(lambda x: np.exp(1j * x[:, 0]), grid),
        lambda: cf.RidgeTensor.from_function(lambda x: np.exp(1j * x[:, 0]), grid),
    ):
        with pytest.raises(TypeError, match="complex"):
            build()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("d", [2, 3])
def test_values_that_are_not_finite_are_located(bad, d):
    grid, values = cf.Grid([(0, 1)] * d, 4), np.ones([4] * d)
    values[..., 1, 2] = bad
    with pytest.raises(ValueError, match=rf"{bad} at index \(.*1, 2\)"):
        F.from_dense(values, grid)
    with pytest.raises(ValueError, match="masked"):
        F.from_dense(np.ma.masked_invalid(values), grid)
    for cls in F, cf.RidgeTensor:
        with pytest.raises(ValueError, match=rf"{bad} at x = \(0\.75"):
            cls.from_function(lambda x: np.where(x[:, 0] > 0.7, bad, 1.0), grid)
    with pytest.raises(ValueError, match=r"at x = \(0\.5"):
        F.from_expression("x2 / (x1 - 0.5)", grid)


@pytest.mark.parametrize(
    ("tensor", "error", "message"),
    [
        (np.ones((2, 3)), TypeError, "from_dense"),
        ([np.ones((1, 2, 1))], ValueError, "1 cores"),
        ([np.ones((1, 2, 2)), np.ones((3, 3, 1))], ValueError, r"core 1 must have shape \(2, 3, 1"),
        ([np.ones((1, 3, 1)), np.ones((1, 2, 1))], ValueError, r"core 0 must have shape \(1, 2, 1"),
    ],
)
def test_bad_cores(tensor, error, message):
    with pytest.raises(error, match=message):
        F(tensor, cf.Grid([(0, 1)] * 2, (2, 3)))


def test_noise_under_a_cap_warns(backend):
    rng, grid = np.random.default_rng(0), cf.Grid([(0, 1)] * 3, 20)
    with pytest.warns(cf.AccuracyWarning) as record:
        u = F.from_function(lambda x: rng.standard_normal(len(x)), grid, max_rank=5)
    assert max(u.ranks) <= 5
    assert any("max_rank" in str(w.message) for w in record)
    assert {w.filename for w in record} == {__file__}


def test_a_cap_that_costs_accuracy_warns():
    with pytest.warns(cf.AccuracyWarning, match="max_rank = 6 leaves"):
        assert F.from_function(bump, BOX, tol=1e-4, max_rank=6).ranks == (1, 6, 1, 1)


def test_noise_below_the_tolerance_costs_no_rank(backend):
    rng, grid = np.random.default_rng(0), cf.Grid([(0, 5)] * 3, (20, 21, 22))

    def f(x):
        return np.sin(x.sum(1)) + 1e-6 * rng.standard_normal(len(x))

    assert F.from_function(f, grid, tol=1e-3).ranks == (1, 2, 2, 1)
    assert F.from_dense(table(f, grid), grid, tol=1e-3).ranks == (1, 2, 2, 1)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x[0] * math.exp(-(x[0] ** 2) - x[1] ** 2),
        lambda x: x[0] * np.exp(-(x[0] ** 2) - x[1] ** 2),
        lambda x: x[0] * np.exp(-x @ x),
        lambda x: x[..., 0] * np.exp(-np.sum(x**2)),
        lambda x: x[:, :1] * np.exp(-np.sum(x**2, axis=1, keepdims=True)),
        lambda x: [a * math.exp(-a * a - b * b) for a, b in x],
        lambda x, scale=1.0: scale * x[:, 0] * np.exp(-np.square(x, out=x.copy()).sum(1)),
    ],
)
def test_functions_work_however_they_are_written(f):
    grid = cf.Grid([(-4, 4), (-4, 5)], (24, 27))
    truth = table(lambda x: x[:, 0] * np.exp(-(x**2).sum(1)), grid)
    assert relative_error(F.from_function(f, grid), truth) < 1e-12


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: x, r"return shape \(m,\)"),
        (lambda x: None, r"return shape \(m,\)"),
        (lambda x: x[:, 7], r"shape \(m, 3\)"),
        (lambda x1, x2: x1 + x2, "an argument for each axis|3 axes"),
        (lambda x, y, z, w: x, "takes 4 coordinates, but there are 3 axes"),
        (lambda x, a, b: x, "give any other argument a default"),
    ],
)
def test_a_wrong_shape_gives_the_expected_one(f, message):
    with pytest.raises(ValueError, match=message):
        F.from_function(f, BOX)


def test_a_narrow_peak_is_found():
    u = F.from_function(
        lambda x: np.exp(-50 * ((x - 1) ** 2).sum(1)), cf.Grid([(-np.pi, np.pi)] * 6, 80)
    )
    assert u.integrate() == pytest.approx(2.4805e-4, rel=1e-4)


@pytest.mark.parametrize("cls", [F, cf.RidgeTensor])
@pytest.mark.parametrize(("d", "count"), [(3, 20), (6, 12)])
def test_many_separated_peaks_are_all_found(cls, d, count):
    centres = np.random.default_rng(d).uniform(-2.2, 2.2, (count, d))

    def f(x):
        return sum(np.exp(-30 * ((x - centre) ** 2).sum(1)) for centre in centres)

    u = cls.from_function(f, cf.Grid([(-np.pi, np.pi)] * d, 64))
    assert u.integrate() == pytest.approx(count * (np.pi / 30) ** (d / 2), rel=1e-5)


@pytest.mark.parametrize("cls", [F, cf.RidgeTensor])
def test_a_peak_too_narrow_to_find_warns(cls):
    needle = opaque(lambda x: np.exp(-5e4 * ((x - 1) ** 2).sum(1)))
    with pytest.warns(cf.AccuracyWarning, match="may have been missed"):
        cls.from_function(needle, cf.Grid([(-3, 3)] * 6, 64))


@pytest.mark.parametrize(
    ("text", "periodic"),
    [
        ("exp(-x1**2 - 40*x2**2 - x3**2)", False),
        ("exp(-x1**2 - x2**2 - x3**2) * (2 + cos(2*pi*45/13*x2))", False),
        ("exp(-x1**2 - x3**2) * cos(2*pi*90/13*x2)", True),
    ],
)
def test_a_grid_that_does_not_resolve_the_function_is_refused(text, periodic):
    grid = cf.Grid(BOX.bounds, BOX.shape, [False, periodic, False])
    with pytest.raises(cf.CoordflowError, match="axis 1 does not resolve") as caught:
        F.from_expression(text, grid)
    assert caught.value.solution.grid == grid
