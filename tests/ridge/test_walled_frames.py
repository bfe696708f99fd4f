"""Changes of frame beside axes with walls."""

import numpy as np
import pytest

import coordflow as cf
from coordflow.reduction.search import from_source
from coordflow.ridge.frame import Frame
from coordflow.ridge.mapping import apply_map
from tests.ridge import walled
from tests.ridge.shapes import error

TURN = np.array([[0.9, 0, -0.5, 0], [0, 1, 0, 0], [0.3, 0, 1.2, 0], [0, 0, 0, 1]])


@pytest.mark.parametrize("method", ["shear", "flow", "cross"])
def test_turning_open_axes_leaves_walled_ones(method):
    u = cf.RidgeTensor(walled.field()).transform(TURN, method)
    assert u.grid.axes[1::2] == walled.grid().axes[1::2]
    assert u.grid.names == walled.NAMES
    assert error(u, walled.bump, walled.inside()) < 3e-6


def test_a_walled_axis_shears_the_others_and_back():
    u, f, points = walled.sheared()
    assert error(u, f, points) < 1e-7
    plain = apply_map(u.field, Frame.of(u.gamma, u.shift).inverse, 1e-7)
    assert plain.grid.walls == u.grid.walls
    assert np.allclose(plain.grid.bounds[1::2], [(-1, 1), (0.3, 3.3)])
    assert error(plain, f, points) < 1e-6


def test_a_steep_shear_adds_points_between_the_walls():
    grid = cf.Grid([(0, 1), (-7, 7)], (6, 48), walls={0: "reflecting"})
    u = cf.FTTField.from_expression("(1 + x1)*exp(-x2**2)", grid, 1e-10)
    steep = cf.RidgeTensor(u).transform([[1, 0], [12, 1]], tol=1e-8)
    assert steep.grid.shape[0] > 30
    assert error(steep, u, walled.inside()[:, 1:3]) < 1e-7


def test_a_walled_axis_shears_a_periodic_one():
    grid = cf.Grid([(0, 2 * np.pi), (-1, 2)], (9, 8), [True, False], walls={1: "absorbing"})
    u = cf.FTTField.from_expression("(2 + sin(x1) + cos(3*x1))*(1 + x2**2)", grid, 1e-10)
    moved = cf.RidgeTensor(u).transform([[1, 2.5], [0, 1]], tol=1e-9)
    assert error(moved, u, walled.inside()[:, :2]) < 1e-8


@pytest.mark.parametrize("row", [[0.1, 1, 0, 0], [0, -1, 0, 0], [0, 1, 0, 0.2]])
def test_a_map_that_turns_a_wall_is_refused(row):
    matrix = np.eye(4)
    matrix[1] = row
    with pytest.raises(ValueError, match="axis 'a' has a wall, so row 1 of gamma"):
        cf.RidgeTensor(walled.field(), matrix)
    with pytest.raises(ValueError, match="row 1 of A"):
        cf.RidgeTensor(walled.field()).transform(matrix)


def test_a_flow_beside_walls():
    generator = (walled.SHEAR - np.eye(4)) / 5
    u = cf.RidgeTensor(walled.field()).flow(generator, tol=1e-5)
    assert error(u, walled.bump, walled.inside()) < 3e-5


def tilted():
    grid = cf.Grid(
        [(-9, 9), (0, 1), (-8, 8)], (64, 10, 48), names=["p", "a", "q"], walls={1: "absorbing"}
    )
    return cf.FTTField.from_expression("(1 + x2)*exp(-(x1 - 0.6*x3)**2 - x3**2/2)", grid)


@pytest.mark.parametrize("reducer", [None, cf.GradientDescentReducer(5e-3, max_iter=10)])
def test_reducers_turn_the_open_axes_around_a_walled_one(reducer):
    u = tilted()
    ridge = cf.reduce_rank(u, reducer=reducer).ridge
    assert cf.rank_cost(ridge) < cf.rank_cost(u)
    assert reducer or max(ridge.ranks) == 1
    assert ridge.gamma[1].tolist() == ridge.gamma[:, 1].tolist() == [0, 1, 0]
    assert ridge.grid.axes[1] == u.grid.axes[1]
    assert ridge.grid.names == ("p", "a", "q")
    assert error(ridge, u, walled.inside()[:, :3]) < (3e-3 if reducer else 1e-5)


def test_the_formula_is_sampled_afresh_beside_a_wall():
    u, frame = tilted(), Frame.of(np.array([[1, 0, 0.6], [0, 1, 0], [0, 0, 1.0]]))
    fresh = from_source(cf.RidgeTensor(u), frame, apply_map(u, frame, 1e-6), 1e-9)
    assert max(fresh.ranks) == 1
    assert fresh.grid.axes[1] == u.grid.axes[1]


@pytest.mark.parametrize("walls", ["reflecting", {0: "reflecting"}])
def test_nothing_to_turn_is_no_gain(walls):
    grid = cf.Grid([(0, 1), (-6, 6)], (12, 48), walls=walls)
    u = cf.FTTField.from_expression("exp(-(x2 - x1)**2)", grid)
    assert np.array_equal(cf.reduce_rank(u).ridge.gamma, np.eye(2))
