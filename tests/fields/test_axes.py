import numpy as np
import pytest

import coordflow as cf

AXES = [
    cf.FourierAxis(-7, 9, 64),
    cf.FourierAxis(-7, 9, 65),
    cf.FourierAxis(-7, 9, 351),
    cf.FourierAxis(-7, 9, 400),
    cf.HermiteAxis(40, 0.5, 0.8),
    cf.HermiteAxis(51, 1.0, 0.6),
    cf.HermiteAxis(600, 0.0, 0.5),
]


def bump(x):
    return np.exp(-((x - 0.7) ** 2))


@pytest.mark.parametrize("axis", AXES, ids=repr)
def test_quadrature_derivatives_and_interpolation(axis):
    values, z, x = bump(axis.nodes), axis.nodes - 0.7, np.linspace(-4, 5, 37)
    assert axis.weights @ values == pytest.approx(np.sqrt(np.pi), rel=1e-11)
    np.testing.assert_allclose(axis.derivative(values), -2 * z * values, atol=1e-9)
    np.testing.assert_allclose(axis.derivative(values, 2), (4 * z**2 - 2) * values, atol=1e-8)
    np.testing.assert_allclose(axis.derivative_matrix() @ values, -2 * z * values, atol=1e-9)
    np.testing.assert_allclose(axis.interpolate(values, x), bump(x), atol=1e-10)


@pytest.mark.parametrize("size", [1, 2, 7, 8])
def test_interpolation_passes_through_any_values(size):
    for axis in cf.FourierAxis(1, 3, size), cf.HermiteAxis(size + 1, 2.0, 3.0):
        matrix = axis.interpolation_matrix(axis.nodes)
        np.testing.assert_allclose(matrix, np.eye(axis.size), atol=1e-13)


def test_hermite_nodes_are_the_classical_ones():
    nodes, weights = np.polynomial.hermite.hermgauss(15)
    axis = cf.HermiteAxis(15, center=2.0, scale=3.0)
    np.testing.assert_allclose(axis.nodes, 2 + 3 * nodes, atol=1e-12)
    np.testing.assert_allclose(axis.weights, 3 * weights * np.exp(nodes**2))


def test_beyond_the_box_a_function_is_zero_unless_it_is_periodic():
    for periodic, expected in (True, 1.0), (False, 0.0):
        axis = cf.FourierAxis(-7, 9, 64, periodic)
        values = axis.interpolate(bump(axis.nodes), [16.7, -31.3])
        np.testing.assert_allclose(values, expected, atol=1e-10)


def test_a_grid_takes_one_value_or_one_an_axis():
    grid = cf.Grid(np.array([[0, 1], [2, 5]]), np.array([4, 7]), [False, True])
    assert (grid.ndim, grid.shape, grid.periodic) == (2, (4, 7), (False, True))
    assert grid == cf.Grid([cf.FourierAxis(0, 1, 4), (2.0, 5.0)], 7, True)
    assert grid != cf.Grid([(0, 1), (2, 5)], (4, 7))
    np.testing.assert_allclose(grid.axes[0].nodes, [0, 0.25, 0.5, 0.75])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([], 4), ValueError, "bounds must list"),
        (((0, 1), 4), ValueError, "such as"),
        (([(1, 0)], 4), ValueError, "lower < upper"),
        (([(0, np.inf)], 4), ValueError, "finite"),
        (([(-1e308, 1e308)], 4), ValueError, "lower < upper"),
        (([(0, 1)],), ValueError, "shape is missing"),
        (([(0, 1)], 0), ValueError, "at least 1"),
        (([(0, 1)], 4.5), TypeError, "integer"),
        (([(0, 1)], (4, 5)), ValueError, "one for each"),
        (([(0, 1)], 4, "no"), TypeError, "True or False"),
        (([(0, 1)], 10**12), cf.CoordflowError, "limit"),
    ],
)
def test_bad_grids(arguments, error, message):
    with pytest.raises(error, match=message):
        cf.Grid(*arguments)


def test_values_of_the_wrong_length_are_refused():
    axis = cf.FourierAxis(0, 1, 4)
    with pytest.raises(ValueError, match=r"shape \(4, \.\.\.\)"):
        axis.interpolate(np.ones(8), [0.3])
    with pytest.raises(ValueError, match=r"shape \(4, \.\.\.\)"):
        axis.derivative(np.ones(8))
