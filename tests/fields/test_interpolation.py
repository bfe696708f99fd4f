import tracemalloc

import numpy as np
import pytest

import coordflow as cf
from tests.fields.samples import relative_error, table

F = cf.FTTField
GRID = cf.Grid(
    [(-7, 8), cf.HermiteAxis(41, 0.2, 0.8), (1, 1 + 2 * np.pi)], (56, 0, 9), [False, False, True]
)
POINTS = np.random.default_rng(0).normal(0, [1, 1, 10], (200, 3))


def f(x):
    return np.exp(-(x[..., 0] ** 2) - (x[..., 1] - x[..., 0] / 3) ** 2) * (
        2 + np.sin(3 * x[..., 2])
    )


@pytest.fixture
def u(backend):
    return F.from_function(f, GRID, tol=1e-11)


def test_values_between_the_nodes(u):
    np.testing.assert_allclose(u(POINTS), f(POINTS), atol=1e-8)
    assert u(POINTS[0]).shape == () and u(POINTS[:0]).shape == (0,)
    assert np.array_equal(u(POINTS.reshape(20, 10, 3)), u(POINTS).reshape(20, 10))
    assert not u([[15.0, 0, 0], [0, 1e6, 0], [-1e300, 0, 0]]).any()


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_derivatives_match_finite_differences(u, axis):
    h = 1e-4 * np.eye(3)[axis]
    ahead, behind = f(POINTS + h), f(POINTS - h)
    np.testing.assert_allclose(u.diff(axis)(POINTS), (ahead - behind) / 2e-4, atol=1e-6)
    second = (ahead - 2 * f(POINTS) + behind) / 1e-8
    np.testing.assert_allclose(u.diff(axis, 2)(POINTS), second, atol=1e-5)


def test_slices(u):
    points = POINTS * [1, 0, 1] + [0, 0.37, 0]
    np.testing.assert_allclose(u.slice({1: 0.37})(points[:, ::2]), f(points), atol=1e-8)
    line = u.slice({-1: 9.0, 0: 0.2})
    assert line([0.1, 0.5]) == pytest.approx(f(np.array([[0.2, 0.1, 9], [0.2, 0.5, 9]])))


def test_resampling_between_kinds_of_axis_and_periods(u):
    grid = cf.Grid(
        [cf.HermiteAxis(50, 0, 0.7), (-8, 7), (-np.pi, np.pi)], (0, 61, 12), [False, False, True]
    )
    assert relative_error(u.resample(grid), table(f, grid)) < 1e-8


@pytest.mark.parametrize(
    ("k", "axis"),
    [
        (0, cf.FourierAxis(-1, 8, 56)),
        (0, cf.FourierAxis(-7, 8, 16)),
        (2, cf.FourierAxis(0, 2 * np.pi, 4, True)),
        (2, cf.FourierAxis(0, 9, 40, True)),
    ],
)
def test_resampling_that_loses_something_warns(u, k, axis):
    with pytest.warns(cf.AccuracyWarning, match=f"axis {k} of the new grid"):
        u.resample(cf.Grid([*GRID.axes[:k], axis, *GRID.axes[k + 1 :]]))


def test_the_highest_mode_survives_resampling(backend):
    coarse, fine = (cf.Grid([(0, 2 * np.pi)], n, periodic=True) for n in (8, 16))
    u = F.from_expression("cos(4*x1)", coarse)
    np.testing.assert_allclose(
        u.resample(fine).to_dense(), np.cos(4 * fine.axes[0].nodes), atol=1e-13
    )
    np.testing.assert_allclose(u.resample(fine).resample(coarse).to_dense(), [1, -1] * 4)


@pytest.mark.parametrize("text", ["x2 * exp(-x1**2)", "x2**2 * exp(-x1**2)"])
@pytest.mark.parametrize(
    "use",
    [
        lambda u: u([[0.0, 0.123]]),
        lambda u: u.diff(1),
        lambda u: u.slice({1: 0.123}),
        lambda u: u.resample(cf.Grid(u.grid.bounds, 301)),
        lambda u: (2 * cf.TTOperator.laplacian(u.grid)) @ u,
        lambda u: cf.RidgeTensor(u).laplacian().norm(),
    ],
)
def test_a_function_cut_off_by_its_box_warns_where_it_would_ring(text, use):
    u = F.from_expression(text, cf.Grid([(-6, 6), (-1, 1)], (40, 200)))
    assert u.diff(0)([[0.123, -1.0]]) != 0
    with pytest.raises((cf.AccuracyWarning, cf.CoordflowError), match="faces of axis 1"):
        use(u)


def test_a_derivative_that_is_mostly_ringing_is_refused():
    grid = cf.Grid([(-6, 6), (-1, 1)], (40, 200))
    with pytest.raises(cf.CoordflowError, match="derivative rings"):
        F.from_expression("x2 * exp(-x1**2)", grid).diff(1)
    with pytest.warns(cf.AccuracyWarning, match="between its nodes rings"):
        F.from_expression("x2**2 * exp(-x1**2)", grid)([[0.0, 0.123]])


def test_a_million_points_take_little_more_memory_than_themselves():
    u = cf.RidgeTensor.gaussian_mixture([1, 1], [[0, 0], [1, 2]], [[[2, 1], [1, 1]]] * 2)
    points = np.random.default_rng(0).normal(size=(10**6, 2))
    tracemalloc.start()
    try:
        values = u(points)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * points.nbytes
    np.testing.assert_allclose(values[-5:], u(points[-5:]))
