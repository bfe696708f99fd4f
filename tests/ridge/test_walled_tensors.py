"""Fields and ridge tensors on grids with walls and names, against dense quadrature."""

import numpy as np
import pytest
from scipy import stats

import coordflow as cf
from tests.ridge import walled
from tests.ridge.shapes import error


def rule(lower, upper, count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return lower + (nodes + 1) * (upper - lower) / 2, weights * (upper - lower) / 2


def mesh(rules):
    points = np.stack(np.meshgrid(*(r[0] for r in rules), indexing="ij"), -1)
    weights = np.prod(np.meshgrid(*(r[1] for r in rules), indexing="ij"), axis=0)
    return points.reshape(-1, len(rules)), weights.ravel()


def line(text, lower=0.0, upper=1.0, size=24, walls="reflecting", name="a"):
    grid = cf.Grid([(lower, upper)], size, names=[name], walls={0: walls})
    return cf.FTTField.from_expression(text, grid)


@pytest.fixture(scope="module")
def dense():
    """Physical points and masses of the sheared tensor."""
    own, weights = mesh([rule(-8, 8, 48), rule(0, 1, 8), rule(-7, 8, 40), rule(0, 5, 20)])
    return own @ walled.SHEAR.T + walled.SHIFT, weights * walled.bump(own)


def test_moments_and_expectations(dense):
    (x, masses), u = dense, walled.sheared()[0]
    assert u.mass() == pytest.approx(masses.sum() * abs(np.linalg.det(walled.SHEAR)), 1e-7)
    assert np.allclose(u.mean(), np.average(x, 0, masses), atol=1e-6)
    assert np.allclose(u.covariance(), np.cov(x.T, aweights=masses, ddof=0), atol=1e-6)
    y, a, z, v = x.T
    for text, values in {
        "exp(a)*v": np.exp(a) * v,
        "cos(y/2 + a)": np.cos(y / 2 + a),
        "a*z**2": a * z**2,
        "a*y*z*v": a * y * z * v,
    }.items():
        assert u.expect(text) == pytest.approx(np.average(values, 0, masses), abs=2e-6), text


def test_an_expectation_with_a_jump_between_walls():
    u = cf.RidgeTensor(line("1 + a"), [[2.0]], [1.0])
    assert u.expect("sign(a - 2)", 1e-5) == pytest.approx(1 / 6, abs=1e-4)


@pytest.mark.parametrize(
    "kept",
    [
        "a",
        "z",
        ["z", "a"],
        ["v", "y"],
        ["y", "z"],
        pytest.param(["v", "z", "a"], marks=pytest.mark.slow),
    ],
)
def test_marginals_keep_walls_and_names(kept):
    u, f, points = walled.sheared()
    axes = [walled.NAMES.index(name) for name in kept]
    marginal, rest = u.marginal(kept), [k for k in range(4) if k not in axes]
    assert marginal.grid.names == tuple(kept)
    assert marginal.grid.walls == tuple(u.grid.walls[k] for k in axes)
    rules = [rule(-10, 10, 90), rule(-1, 1, 10), rule(-11, 11, 70), rule(0.3, 3.3, 24)]
    others, weights = mesh([rules[k] for k in rest])
    for point in points[:3]:
        everywhere = np.tile(point, (len(weights), 1))
        everywhere[:, rest] = others
        assert marginal(point[axes]) == pytest.approx(weights @ f(everywhere), 1e-6)


def test_a_marginal_of_two_walled_axes_and_a_turned_one_among_many():
    grid = cf.Grid(
        [(0, 1), (-8, 8), (0, 2), (-8, 8), (-8, 8)],
        (6, 40, 7, 42, 40),
        walls={0: "absorbing", 2: "reflecting"},
    )
    field = cf.FTTField.from_expression("(1 + x1*x3)*exp(-(x2**2 + x4**2 + x5**2)/2)", grid)
    gamma = np.eye(5)
    gamma[1], gamma[2, 2] = [1.5, 0.6, -1, 0.8, 0], 2
    a, z, b = points = np.random.default_rng(0).uniform(0, 1, (3, 20))
    exact = (1 + a * b / 2) * np.exp(-((z - 1.5 * a + b / 2) ** 2) / 2) * 2 * np.pi * 0.6
    marginal = cf.RidgeTensor(field, gamma).marginal([2, 1, 0])
    assert np.allclose(marginal(points.T[:, ::-1]), exact, 1e-7)


@pytest.mark.parametrize(
    "fixed", [{"a": 1.0, "v": 0.5}, {"y": 0.3, "v": 1.0}, {"y": 0, "z": 1}, {"a": -1, 0: 0, 2: 1}]
)
def test_slices_keep_walls_and_names(fixed):
    u, f, points = walled.sheared()
    places = [walled.NAMES.index(k) if isinstance(k, str) else k for k in fixed]
    free, cut = [k for k in range(4) if k not in places], u.slice(fixed)
    points[:, places] = list(fixed.values())
    assert cut.grid.names == tuple(walled.NAMES[k] for k in free)
    assert cut.grid.walls == tuple(u.grid.walls[k] for k in free)
    assert np.allclose(cut(points[:, free]), f(points), atol=1e-6)


def test_a_slice_beyond_a_wall_is_zero():
    assert walled.sheared()[0].slice({"a": 1.2, "v": 1}).norm() == 0


def test_samples_stay_between_the_walls():
    u = walled.sheared()[0]
    x = u.sample(10_000)
    assert np.abs(x[:, 1]).max() <= 1
    assert x[:, 3].min() >= 0.3
    assert np.allclose(x.mean(axis=0), u.mean(), atol=0.05)
    layer = cf.RidgeTensor(line("exp(-2000*a)", size=200)).sample(5000)[:, 0]
    assert stats.kstest(2000 * layer, "expon").pvalue > 0.01


def test_tensors_on_different_grids_are_joined():
    short = cf.RidgeTensor(line("exp(-4*a**2)", 0, 3, 36, ("absorbing", None)))
    long = cf.RidgeTensor(line("exp(-a)", 0, 15, 30, ("absorbing", None)), [[2.0]])
    x = np.linspace(0, 12, 200)
    for total in (short + long, long + short):
        assert np.allclose(total(x), np.exp(-4 * x**2) + np.exp(-x / 2), atol=1e-8)
        assert total.grid.walls == (("absorbing", None),)
    assert np.allclose((short * long)(x), np.exp(-4 * x**2 - x / 2), atol=1e-8)
    coarse, fine = (cf.RidgeTensor(line(t, size=n)) for t, n in (("1 + a", 5), ("cos(9*a)", 24)))
    assert np.allclose((coarse - fine)(x / 12), 1 + x / 12 - np.cos(0.75 * x), atol=1e-9)


@pytest.mark.slow
def test_a_sum_of_a_sheared_and_a_plain_tensor():
    u, f, points = walled.sheared()
    plain = u.transform(np.linalg.inv(walled.SHEAR), tol=1e-7)
    assert error(plain + u, lambda x: 2 * f(x), points) < 1e-6


def test_what_cannot_be_joined_is_refused():
    u = cf.RidgeTensor(line("1 + a"))
    with pytest.raises(ValueError, match="axis 'a' has its reflecting lower wall at 0 and"):
        u + line("1 + a", walls="absorbing")
    with pytest.raises(ValueError, match="upper wall at 2 in the other"):
        u * cf.RidgeTensor(u.field, [[2.0]])
    with pytest.raises(ValueError, match="no wall in the other"):
        u + cf.RidgeTensor.gaussian(0.0)
    for first in (u, u.field):
        with pytest.raises(ValueError, match="different names: a and b"):
            first + line("b", name="b")
    half = ("reflecting", None)
    with pytest.raises(cf.CoordflowError, match="open face of axis 'a'"):
        cf.RidgeTensor(line("exp(-a)", 0, 2, walls=half)) + line("exp(-a)", 0, 30, 40, half)


def test_resampling_refining_and_leaving_the_frame():
    u, f, points = walled.sheared()
    assert u.refine(1.5).grid.shape[1::2] == (21, 54)
    assert error(u.refine(1.5), f, points) < 1e-7
    bounds = [(-9, 10), (-1, 1), (-11, 11), (0.3, 3.3)]
    field = u.to_field(cf.Grid(bounds, (72, 20, 72, 36), walls={1: "absorbing", 3: "absorbing"}))
    assert field.grid.names == walled.NAMES
    assert error(field, f, points) < 1e-5


@pytest.mark.parametrize(("upper", "size"), [(1, 6), (0.8, 30), (1.5, 60)])
def test_a_grid_that_cannot_hold_a_walled_field_is_named(upper, size):
    with pytest.warns(cf.AccuracyWarning, match="axis 'a' of the new grid"):
        line("2 + cos(9*a)").resample(cf.Grid([(0, upper)], size, walls="reflecting"))


@pytest.mark.parametrize("text", ["cos(60*a)", "exp(-2000*(a - 0.4)**2)", "1 + exp(-3000*a)"])
def test_construction_judges_walled_axes(text):
    with pytest.raises(cf.CoordflowError, match="axis 'a' does not resolve"):
        line(text, size=16)


def test_a_ridge_tensor_from_a_function_keeps_its_walls():
    def f(x):
        return np.exp(-((x[:, 0] - 0.5) ** 2) * 4 - (x[:, 1] - x[:, 0]) ** 2)

    grid = cf.Grid([(0, 1), (-7, 7)], (20, 48), names=["a", "z"], walls={"a": "reflecting"})
    u = cf.RidgeTensor.from_function(f, grid)
    assert u.grid.walls == grid.walls
    assert u([[1.1, 1.0]]) == 0
    assert error(u, f, walled.inside()[:, 1:3]) < 1e-5
    assert np.log(u.marginal("a").diff("a")(0.25)) == pytest.approx(
        np.log(2 * np.pi**0.5) - 0.25, 1e-4
    )


def test_every_result_keeps_the_names():
    grid = cf.Grid([(-9, 9), (-8, 8)], (64, 56), names=["p", "q"])
    field = cf.FTTField.from_expression("exp(-(p - q/2)**2 - q**2/2)", grid)
    bare = cf.FTTField(field.cores, cf.Grid(grid.bounds, grid.shape))
    u = cf.RidgeTensor(field)
    turned = u.transform([[1, 0.5], [0.1, 1]])
    results = [
        *(bare + field, bare * field, cf.FTTField.sum([bare, field]), field.resample(bare.grid)),
        *(turned, turned.round(), turned.refine(), turned.to_field(bare.grid), turned + u),
        *(cf.RidgeTensor(bare) + turned, cf.reduce_rank(field).ridge, turned.marginal([0, 1])),
        *(u.transform([[1, 0.5], [0, 1]], method, 1e-3) for method in ("flow", "cross")),
        cf.RidgeTensor.from_function(lambda x: np.exp(-(x**2).sum(axis=1)), grid),
    ]
    assert {result.grid.names for result in results} == {("p", "q")}
    assert field.marginal(["q", "p"]).grid.names == ("q", "p")
    assert field.slice({"p": 0}).grid.names == turned.marginal("q").grid.names == ("q",)
    with pytest.raises(ValueError, match="no axis is named 'r'"):
        turned.marginal("r")
