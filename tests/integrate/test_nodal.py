"""Collocation on the full array, against differences of closed forms and dense solves."""

import numpy as np
import pytest

import coordflow as cf
from coordflow.discretize.basis import Basis
from coordflow.discretize.nodal import aliasing
from coordflow.discretize.nodal.equation import NodalEquation
from coordflow.equations.form import Stage, split
from coordflow.equations.recording import record
from coordflow.errors import Unsuited
from coordflow.fields import expressions as ex
from coordflow.fields.axes import FourierAxis
from coordflow.fields.grid import Grid, node_points
from coordflow.integrate.array import stencil, symbol
from coordflow.integrate.array.slowing import Slowing
from coordflow.ridge.frame import Frame

GAMMA = np.array([[1.0, 0.4, -0.2], [-0.3, 0.8, 0.1], [0.2, 0.3, 1.2]])
TEXT = (
    "diff((x1**3 - t*x2)*u, x1) + sin(x1)*diff(u, x2) + diff(diff((2 + tanh(x2))*u, x1), x1)"
    " + 0.3*diff(diff(u, x1), x2) + diff((1 + t*x1**2)*diff(u, x2), x2) - x1*x2*u"
)


def equation(text, shape, times=(0.7,), half=7.5, points=0):
    d = len(shape)
    axes = [FourierAxis(-half - 0.1 * k, half, n) for k, n in enumerate(shape)]
    frame = Frame.of(GAMMA[:d, :d], np.arange(d) / 5)
    tree = record(cf.PDE(text).rhs, Grid.of(axes), frame, 0.0)
    stages = [Stage(split(ex.at_time(tree, t), 1e-3), frame) for t in times]
    return NodalEquation(stages, [Basis(axis, points) for axis in axes]), frame


def bump(frame):
    return lambda x: np.exp(-((frame.inverse(x) - 0.3) ** 2).sum(axis=1) / 2)


def derivative(f, k, h=1e-2):
    def slope(x):
        step = h * np.eye(x.shape[1])[k]
        return sum(w * (f(x + j * step) - f(x - j * step)) for j, w in ((1, 8), (2, -1))) / (12 * h)

    return slope


def slope_of(u, x, t):
    along = derivative(u, 1)
    return (
        derivative(lambda x: (x[:, 0] ** 3 - t * x[:, 1]) * u(x), 0)(x)
        + np.sin(x[:, 0]) * along(x)
        + derivative(derivative(lambda x: (2 + np.tanh(x[:, 1])) * u(x), 0), 0)(x)
        + 0.3 * derivative(along, 0)(x)
        + derivative(lambda x: (1 + t * x[:, 0] ** 2) * along(x), 1)(x)
        - x[:, 0] * x[:, 1] * u(x)
    )


@pytest.mark.parametrize("shape", [(75, 69), pytest.param((47, 53, 41), marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_products_at_one_stage_and_at_several(shape, kind):
    times = (0.0, 0.7, 2.0)
    nodal, frame = equation(TEXT, shape, times)
    x, u = frame(node_points(nodal.grid)), bump(frame)
    values = u(x).reshape(shape).astype(kind)
    several = nodal.product(slice(1, None), kind)(np.array([values, 2 * values]))
    found = [nodal.product(0, kind)(values), several[0], several[1] / 2]
    for slope, t in zip(found, times):
        exact = slope_of(u, x, t)
        assert slope.dtype == kind
        assert np.linalg.norm(slope.ravel() - exact) < 1e-4 * np.linalg.norm(exact)


@pytest.mark.parametrize("noise", ["0.3*laplace(u)", "0.5*diff(diff(u, x2), x2)"])
def test_no_mode_grows_on_a_grid_that_holds_the_density(noise):
    nodal = equation(f"diff((x1**3 + x1 + x2)*u, x2) - diff(x2*u, x1) + {noise}", (27, 25), half=4)[
        0
    ]
    matrix = nodal.product(slice(1))(np.eye(27 * 25).reshape(-1, 27, 25)).reshape(27 * 25, -1)
    assert np.linalg.eigvals(matrix - matrix.mean(axis=1, keepdims=True)).real.max() < 1e-8


def test_differences_invert_the_equation_roughly():
    errors = []
    for shape in ((41, 37), (81, 75)):
        nodal, frame = equation(TEXT, shape, half=4.5)
        y, x = node_points(nodal.grid), frame(node_points(nodal.grid))
        factors, u = 1 / (1 + 0.05 * y[:, 0] ** 2), bump(frame)(x)
        target = u - 0.05 * nodal.product(0)((factors * u).reshape(shape)).ravel()
        errors.append(np.linalg.norm(stencil.resolvent(nodal, factors, 0.05)(target) - u))
        errors[-1] /= np.linalg.norm(u)
    assert errors[1] < errors[0] / 2 < 0.01


def test_differences_invert_it_for_complex_shifts_too():
    nodal, frame = equation(TEXT, (81, 75), half=4.5)
    u, shifts = bump(frame)(frame(node_points(nodal.grid))), np.array([0.05, 0.03 + 0.04j])
    targets = u - np.outer(shifts, nodal.product(0)(u.reshape(81, 75)))
    found = stencil.resolvents(nodal, np.ones(len(u)), shifts)(targets)
    assert np.linalg.norm(found - u, axis=1).max() < 0.02 * np.linalg.norm(u)


@pytest.mark.parametrize("shape", [(9, 13), (7, 11, 9)])
def test_waves_invert_even_derivatives_exactly(shape):
    grid = Grid([(0, 3 + k) for k in range(len(shape))], shape, periodic=True)
    pde = cf.PDE("0.3*diff(u, x2, x2) - laplace(laplace(u))")
    frame = Frame.of(np.diag([1.0, 0.7, 1.3][: len(shape)]))
    terms = split(record(pde.rhs, grid, frame, 0.0), 1e-3)
    nodal = NodalEquation([Stage(terms, frame)], [Basis(axis) for axis in grid.axes])
    u, shifts = np.random.default_rng(0).normal(size=shape), np.array([0.05, 0.03 + 0.04j])
    targets = u.ravel() - np.outer(shifts, nodal.product(0)(u))
    np.testing.assert_allclose(
        symbol.resolvents(nodal, shifts)(targets), [u.ravel()] * 2, atol=1e-9
    )


@pytest.mark.parametrize(("width", "seen"), [(3.0, False), (0.05, True)])
def test_a_coefficient_between_the_nodes_shows_as_aliasing(width, seen):
    text = f"diff(exp(-((x1 - 0.33)/{width})**2)*u, x1)"
    nodal, frame = equation(text, (41, 39), points=512)
    u = bump(frame)(frame(node_points(nodal.grid))).reshape(41, 39)
    error = aliasing.Aliasing(nodal, {0: u / np.linalg.norm(u)}, np.ones(u.shape)).error(
        1.0, np.ones(2), np.ones(2)
    )
    assert error > 1e-3 if seen else error < 1e-8


def test_a_source_between_the_nodes_keeps_its_mass():
    nodal, frame = equation("exp(-(x1**2 + x2**2)/0.005)", (21, 19), points=512)
    mass = aliasing.source(nodal).sum() * nodal.root * frame.volume
    assert mass == pytest.approx(0.005 * np.pi, rel=1e-6)


def test_a_coefficient_that_is_not_finite_at_a_node_is_left_to_the_quadrature():
    with pytest.raises(Unsuited), np.errstate(all="ignore"):
        equation("sqrt(x1)*u", (9, 11))


def test_slowing_takes_the_lowest_limit_that_the_state_allows():
    x = np.linspace(-4, 4, 201)
    slowing, state = Slowing(1 + abs(x) ** 3), np.exp(-(x**4))
    limit = slowing.lowest(state, 1e-6)
    errors = [np.linalg.norm((1 - slowing.factors(j)) * state) for j in (limit, limit + 2)]
    assert errors[0] <= 1e-6 < errors[1]
    assert slowing.error(limit, state[None]) == pytest.approx(errors[0])
    assert (slowing.factors(limit) * slowing.rates).max() == pytest.approx(slowing.limits[limit])
    assert slowing.limits[limit] < slowing.rates.max() / 4
