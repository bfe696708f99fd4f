"""No result depends on the units, or on the size of the values."""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import coordflow as cf
from tests.shorthand import FP, PDE, G, R, normal, on


@pytest.mark.parametrize(("d", "variance"), [(100, 1e6), (100, 1e-8), (35, 1e-18), (300, 1e-12)])
def test_the_statistics_of_a_gaussian(d, variance):
    u, width = G(np.full(d, variance**0.5), variance), variance**0.5
    assert (2 * u).mass() == pytest.approx(2)
    np.testing.assert_allclose(u.mean(), width, rtol=1e-9)
    np.testing.assert_allclose(u.marginal([0, 1]).covariance().diagonal(), variance, rtol=1e-9)
    assert u.expect("x2**2") == pytest.approx(2 * variance, rel=1e-9)
    assert u.probability(f"x3 > {2 * width}") == pytest.approx(stats.norm.sf(1), rel=1e-6)
    assert u.sample(300).std() == pytest.approx(width, rel=0.05)


def test_a_norm_beyond_float64_is_an_error():
    with pytest.raises(cf.CoordflowError, match="about 1e818, too large for float64"):
        G(np.zeros(300), 1e-12).norm()


@cache
def chain(d, rate=1.0, length=1.0, size=1.0):
    def drift(x):
        x = x / length
        springs = np.diff(np.diff(x, axis=1, prepend=x[:, :1], append=x[:, -1:]), axis=1)
        return rate * length * (x - x**3 + springs / 2)

    start = size * G(length * np.cos(np.arange(1, d + 1)) / 2, 0.16 * length**2)
    final = cf.solve(FP(drift, rate * length**2 / 2), start, 2 / rate, 1e-2).final
    return np.append(final.mean() / length, final.mass() / size)


@pytest.mark.parametrize(
    ("d", "units"),
    [
        (2, (1e18, 1.0, 1.0)),
        (2, (1e-25, 1.0, 1.0)),
        (2, (1.0, 1.0, 1e160)),
        (2, (1.0, 1e-9, 1e-290)),
        (6, (1e20, 1e-30, 1e100)),
        (6, (1e-20, 1e30, 1e-100)),
    ],
)
def test_a_chain_of_double_wells(d, units):
    np.testing.assert_allclose(chain(d, *units), chain(d), atol=2e-3)


@pytest.mark.slow
def test_a_wide_density_in_a_hundred_dimensions():
    pde, start = FP(lambda x: -(x**3) / 225, 225), G(np.zeros(100), 225)
    assert cf.solve(pde, start, 0.02, 3e-2).final.mass() == pytest.approx(1, rel=1e-2)


@pytest.mark.parametrize("width", [1e20, 1e-20])
def test_relaxation_on_many_axes(width):
    pde, start = FP(lambda x: -x, width**2), G(np.full(20, width), width**2 / 4)
    final, rest = cf.solve(pde, start, 1.0, 1e-3).final, cf.stationary(pde, start, 1e-3)
    assert (final.mass(), rest.mass()) == pytest.approx((1, 1), rel=1e-3)
    np.testing.assert_allclose(final.mean(), width / np.e, rtol=1e-3)
    np.testing.assert_allclose(rest.covariance().diagonal(), width**2, rtol=1e-3)


@pytest.mark.parametrize("size", [1e-170, 1e-15, 1e15, 1e170])
@pytest.mark.parametrize("term", ["u - u*(u/c)", "c*exp(-(x1 - 1)**2 - x2**2) - u"])
def test_reactions_and_sources(term, size):
    def mass(c):
        pde = PDE(f"0.1*laplace(u) + {term}", parameters={"c": c})
        return cf.solve(pde, c * G([0, 0], 0.5), 3.0, 1e-4).final.mass() / c

    assert mass(size) == pytest.approx(mass(1.0), rel=1e-5)


def test_a_linear_chain_with_each_axis_in_its_own_unit():
    rng, d = np.random.default_rng(3), 12
    units = 10.0 ** rng.integers(-9, 10, d)
    matrix = np.triu(np.tril(rng.normal(size=(d, d)) / 4, 1), -1) - np.eye(d)
    pde = FP(matrix * units[:, None] / units, list(units**2))
    final = cf.solve(pde, G(units, units**2 * rng.uniform(0.1, 2, d)), 0.3, 1e-5).final
    assert max(final.ranks) == 1
    np.testing.assert_allclose(final.mean() / units, expm(0.3 * matrix).sum(axis=1), atol=1e-5)


def test_a_faint_source_on_one_axis_between_walls():
    pde, start = PDE("diff(u,x,x) + 2e-46"), on("1e-46*x*(1 - x)", (0, 1), "absorbing")
    assert cf.solve(pde, start, 1.0).final([[0.5]])[0] == pytest.approx(0.25e-46, rel=1e-6, abs=0)


def test_one_axis_in_other_units():
    pde = FP(["-x1 + 1e6*x2", "-x2 - 1e-6*x1/3"], [1, 1e-12])
    covariance = cf.stationary(pde, G([0, 0], [1, 1e-12])).covariance()
    np.testing.assert_allclose(covariance, [[1.25, 0.25e-6], [0.25e-6, 11e-12 / 12]], rtol=1e-6)


def test_a_pole_at_a_wall_gives_no_warning():
    rest = cf.stationary(FP(["1/x - x"], 1), normal(1, 0.1, (0, 2), (R, None)))
    assert rest.mean()[0] == pytest.approx(np.sqrt(np.pi / 2), rel=1e-6)


@pytest.mark.parametrize("t_end", [73.0, 75.0, 75.3, 80.0])
def test_a_density_drains_through_the_least_floats_without_a_doubt(t_end):
    grid = cf.Grid([(0, 1)], 24, walls={0: "absorbing"})
    u0 = cf.FTTField.from_expression("sin(pi*x1)", grid, 1e-12)
    solution = cf.solve(cf.FokkerPlanck([0], 1.0), u0, t_end, save_at=[70.0, *np.arange(72, t_end)])
    assert solution.at(70.0)([[0.5]]) / np.exp(-70 * np.pi**2) == pytest.approx(1, rel=1e-5)
    assert solution.absorbed[-1, 0] == pytest.approx([1 / np.pi] * 2, rel=1e-6)
    assert not solution.warnings
