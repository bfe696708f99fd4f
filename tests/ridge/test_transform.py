import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import coordflow as cf
from coordflow import problems
from coordflow.ridge.frame import Frame
from coordflow.ridge.mapping import carry
from tests.fields.samples import points_of, relative_error, table
from tests.kernels.trains import seeded, seeds
from tests.ridge import shapes
from tests.ridge.shapes import error, lump, lump_field, scatter, skew_map, skewed

R = cf.RidgeTensor
each_method = pytest.mark.parametrize("method", ["shear", "flow", "cross"])
MAPS = {
    "general": [[1.1, 0.5], [-0.3, 0.8]],
    "reflection": [[-1.0, 0.5], [0.3, 0.8]],
    "half turn": [[-1.0, 0.0], [0.0, -1.0]],
    "half turn with roundoff": expm([[0, -np.pi], [np.pi, 0]]),
    "no real logarithm": [[-1.0, 0.6], [0.0, -1.0]],
    "quarter turn": [[0, -1], [1, 0]],
    "eighth turn": expm([[0, -np.pi / 4], [np.pi / 4, 0]]),
    "other units": [[1.1e-6, 5e5], [-0.3e-6, 8e5]],
    "almost the identity": [[1.0, 1e-9], [0.0, 1.0]],
}


@each_method
@pytest.mark.parametrize("name", MAPS)
def test_any_invertible_map_in_the_plane(method, name):
    matrix = np.array(MAPS[name])
    u = R(lump_field(2)).transform(MAPS[name], method)
    assert np.array_equal(u.gamma, matrix)
    assert error(u.field, lambda y: lump(y @ matrix.T), scatter(2) @ np.linalg.inv(matrix).T) < 2e-6


@each_method
@pytest.mark.parametrize("d", [1, 3, 4])
def test_other_dimensions_never_form_a_dense_array(method, d, monkeypatch):
    (u, f), matrix = skewed(d), skew_map(d, 2, 0.15)[:, ::-1] * np.r_[-1, np.ones(d - 1)]
    tol = 1e-3 if d > 1 and method != "shear" else 1e-6
    monkeypatch.setattr(cf.limits, "dense_size", 5000)
    v = u.transform(matrix, method, tol)
    np.testing.assert_allclose(v.gamma, u.gamma @ matrix)
    assert error(v, f) < 3 * tol
    assert v.norm() == pytest.approx(u.norm(), rel=tol)


@pytest.mark.parametrize("method", ["shear", "cross", pytest.param("flow", marks=pytest.mark.slow)])
@pytest.mark.parametrize("tol", [1e-2, 1e-8])
def test_the_tolerance_is_met_in_the_mean_square(method, tol):
    matrix = skew_map(3, 5)
    v = R(lump_field(3)).transform(matrix, method, tol)
    assert relative_error(v.field, table(lambda y: lump(y @ matrix.T), v.grid)) < 1.2 * tol


@each_method
def test_maps_that_do_not_commute_compose(backend, method):
    (u, f), first, second = skewed(2), np.array([[1, 0.7], [0, 1]]), np.array([[1, 0], [-0.5, 1.2]])
    v = u.transform(first, method, 1e-5).transform(second, method, 1e-5)
    np.testing.assert_allclose(v.gamma, u.gamma @ first @ second)
    assert error(v, f) < 3e-5


@settings(seeded, max_examples=25)
@given(st.integers(2, 3), seeds, st.floats(0.01, 0.45))
def test_a_map_and_its_inverse_give_the_field_back(d, seed, strength):
    rng = np.random.default_rng(seed)
    matrix = rng.permutation(skew_map(d, seed, strength)) * rng.choice([-2, -1, 0.5], d)
    u = lump_field(d)
    back = R(u).transform(matrix).transform(np.linalg.inv(matrix))
    assert relative_error(back.field.resample(u.grid), table(lump, u.grid)) < 3e-6


@each_method
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_values_in_a_box_far_from_the_origin(method, scale):
    u = lump_field(2)
    far = cf.FTTField(u.cores, cf.Grid(np.array(u.grid.bounds) + 1000, u.shape)) * scale
    v = R(far).transform(MAPS["general"], method)
    assert error(v, lambda x: scale * lump(x - 1000), scatter(2) + 1000) < 2e-6


@each_method
def test_hermite_axes(method):
    grid = cf.Grid([cf.HermiteAxis(50, 0, 0.8), (-6, 7)], 48)
    u = R(cf.FTTField.from_function(lump, grid, 1e-9))
    assert error(u.transform(MAPS["reflection"], method), lump) < 2e-6


@each_method
def test_a_periodic_axis_is_sheared_and_stays_periodic(method):
    v = R(shapes.wave_field()).transform(shapes.WAVE_MAP, method)
    assert v.grid.periodic == (False, True, False) and v.grid.bounds[1] == (0, 2 * np.pi)
    assert error(v, shapes.wave, scatter(3) * [1, 20, 1]) < 2e-6


def test_a_periodic_axis_cannot_be_turned_or_scaled():
    for matrix in shapes.WAVE_MAP.T, np.diag([1, 2, 1]):
        with pytest.raises(ValueError, match="axis 1 is periodic"):
            R(shapes.wave_field()).transform(matrix)
        with pytest.raises(ValueError, match="axis 1 is periodic"):
            R(shapes.wave_field(), matrix)


def test_a_varying_generator_acts_from_the_right():
    (u, f), turn, shear = skewed(2), np.array([[0, -1], [1, 0]]), np.array([[0.1, 0.6], [0, 0]])

    def generator(epsilon):
        return expm(-epsilon * shear) @ turn @ expm(epsilon * shear) + shear

    v = u.flow(generator, length=1.2)
    np.testing.assert_allclose(v.gamma, u.gamma @ expm(1.2 * turn) @ expm(1.2 * shear), atol=1e-9)
    assert error(v, f) < 2e-6


@pytest.mark.parametrize("length", [0.0, -0.4])
def test_a_constant_generator(length):
    (u, f), generator = skewed(2), np.array([[0.2, -1], [0.5, 0]])
    v = u.flow(generator, length)
    np.testing.assert_allclose(v.gamma, u.gamma @ expm(length * generator), atol=1e-9)
    assert error(v, f) < 2e-6


@pytest.mark.parametrize("size", [1e-3, 0.1])
def test_carrying_a_field_keeps_its_grid(size):
    u, step = lump_field(3), Frame.of(skew_map(3, 0, size), size * np.array([1.0, -2.0, 0.5]))
    assert (
        relative_error(carry(u, step, u.grid, 1e-7), table(lambda y: lump(step(y)), u.grid)) < 3e-7
    )


@pytest.mark.parametrize("d", [1, 2, 3])
def test_back_to_a_cartesian_field(backend, d):
    (u, f), grid = skewed(d), cf.Grid([(-10, 11), cf.HermiteAxis(60, 0, 0.8), (-8, 8)][:d], 75)
    assert relative_error(u.to_field(grid), table(f, grid)) < 1.5e-6
    with pytest.warns(cf.AccuracyWarning, match="cuts off"):
        u.to_field(cf.Grid([(-1, 1)] * d, 30))


def test_the_rotated_gaussian_has_rank_one_in_its_own_frame():
    problem = problems.get("E1")
    u = R(problem.initial(tol=1e-8))
    assert u.transform(problem.frame).ranks == (1, 1, 1)


@pytest.mark.parametrize("method", ["shear", pytest.param("cross", marks=pytest.mark.slow)])
def test_a_truncated_mixture_at_full_size(method):
    problem, matrix = problems.get("E2"), [[1, 0.4, -0.3], [-0.5, 0.9, 0.6], [0.3, -0.7, 1.1]]
    assert error(R(problem.initial()).transform(matrix, method), problem.function) < 3e-6


def test_a_chain_of_shears_in_twenty_dimensions():
    matrix = np.eye(20) + 0.2 * np.eye(20, k=1) * (np.arange(20) % 2)
    u = R.gaussian(np.cos(np.arange(20)), 1.0)
    v = u.transform(matrix)
    assert error(v, u, u.mean() + scatter(20) / 3) < 1e-5


@each_method
def test_the_zero_field(method):
    v = R(0 * lump_field(3)).transform(skew_map(3), method)
    assert v.norm() == 0 and not v(scatter(3)).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2], [2, 4]],), "singular"),
        (([[1, 2], [0, 0]],), "singular"),
        (([[1, 1], [1, 1 + 1e-15]],), "singular"),
        ((np.eye(3),), r"shape \(2, 2\)"),
        (([[1, np.nan], [0, 1]],), "finite"),
        ((np.eye(2), "fast"), "'shear', 'flow', 'cross'"),
    ],
)
def test_bad_maps(arguments, message):
    with pytest.raises(ValueError, match=message):
        R(lump_field(2)).transform(*arguments)


@each_method
def test_an_axis_on_which_nothing_decays_may_be_scaled_but_not_mixed(method):
    def f(x):
        return x[..., 1] * np.exp(-(x[..., 0] ** 2) - x[..., 2] ** 2)

    grid = cf.Grid([(-6, 6), (0, 1), (-6, 6)], (48, 9, 50))
    u = R(cf.FTTField.from_function(f, grid))
    v = u.transform([[1, 0, 0.4], [0, -2, 0], [-0.2, 0, 1.1]], method)
    assert error(v, f, points_of(grid)[::3, :, ::3]) < 2e-6
    with pytest.raises(cf.CoordflowError, match="faces of axis 1"):
        u.transform(skew_map(3), method)
    with pytest.raises(cf.CoordflowError, match="faces of axis 1"):
        u.flow(skew_map(3))


@pytest.mark.parametrize(
    ("bounds", "size", "message"),
    [((-2.2, 3.6), 48, "faces of axis 1"), ((-6, 7), 22, "axis 1 does not resolve")],
)
def test_a_strained_grid_warns(bounds, size, message):
    grid = cf.Grid([(-8, 8), bounds], (55, size))
    with pytest.warns(cf.AccuracyWarning, match=message):
        R(cf.FTTField.from_dense(table(lump, grid), grid)).transform(MAPS["general"])


def test_a_frame_beyond_the_limits_is_refused(monkeypatch):
    with pytest.raises(cf.CoordflowError, match="points on one axis"):
        R(lump_field(2)).transform([[1, 1], [1, 1.0001]])
    monkeypatch.setattr(cf.limits, "rank", 8)
    with pytest.raises(cf.CoordflowError, match="rank above the limit of 8"):
        R(lump_field(2)).transform([[1, 1], [0, 1]])
