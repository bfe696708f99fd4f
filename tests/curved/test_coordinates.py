"""Coordinates that the user names, against the eigenfunctions of discs, balls and triangles."""

import pickle

import numpy as np
import pytest
from scipy.special import i0, i1, j0, j1, jn_zeros, jnp_zeros, jv

import coordflow as cf

POLAR = {"x": "r*cos(a)", "y": "r*sin(a)"}
HEAT = cf.PDE("laplace(u)")
POINTS = np.vstack([[0, 0], [1e-5, 0], np.random.default_rng(0).uniform(-0.7, 0.7, (200, 2))])


def disc(wall, shape=(28, 24)):
    box, walls = [(0, 1), (0, 2 * np.pi)], {"r": ("reflecting", wall)}
    return cf.Grid(box, shape, [False, True], names=["r", "a"], walls=walls, coordinates=POLAR)


def bessel(points, t, zeros=jn_zeros):
    r, a = np.hypot(*points.T), np.arctan2(points[:, 1], points[:, 0])
    modes = ((c, m, zeros(m, n)[-1]) for c, m, n in ((1, 0, 1), (0.3, 1, 1), (0.05, 2, 2)))
    return sum(c * jv(m, k * r) * np.cos(m * a + 0.3) * np.exp(-(k**2) * t) for c, m, k in modes)


@pytest.fixture(scope="module")
def solution():
    u0 = cf.FTTField.from_function(lambda x: bessel(x, 0), disc("absorbing"), 1e-10)
    return cf.solve(HEAT, u0, 0.05, save_at=[0])


def test_a_disc_follows_its_bessel_series(solution):
    first, u = solution.states
    assert np.allclose(u(POINTS), bessel(POINTS, 0.05), 0, 1e-6)
    assert not u([[0.8, 0.8], [-5, 0]]).any()
    k = jn_zeros(0, 1)[0]
    mass = 2 * np.pi * j1(k) / k * np.cos(0.3)
    assert u.integrate() == pytest.approx(mass * np.exp(-0.05 * k**2), 1e-6)
    assert solution.absorbed[-1, 0, 1] == pytest.approx(first.integrate() - u.integrate(), 1e-6)
    assert solution.history[-1].norm == pytest.approx(u.norm())


def test_a_start_that_is_no_sum_of_few_modes():
    u0 = cf.FTTField.from_expression("1", disc("absorbing"))
    u, k = cf.solve(HEAT, u0, 0.05, 1e-5).final, jn_zeros(0, 40)
    truth = 2 * j0(np.hypot(*POINTS.T)[:, None] * k) @ (np.exp(-0.05 * k**2) / k / j1(k))
    assert np.allclose(u(POINTS), truth, 0, 5e-5)


@pytest.mark.parametrize("wall", ["reflecting", "neumann"])
def test_an_insulated_disc(wall):
    u0 = cf.FTTField.from_function(lambda x: bessel(x, 0, jnp_zeros), disc(wall), 1e-10)
    u = cf.solve(HEAT, u0, 0.05).final
    assert np.allclose(u(POINTS), bessel(POINTS, 0.05, jnp_zeros), 0, 1e-6)


def test_a_drift_across_a_disc_settles_to_its_boltzmann_law():
    pde = cf.FokkerPlanck([1.2, -0.5], 1.0)
    u0 = cf.FTTField.from_expression("exp(-5*((x - 0.2)**2 + y**2))", disc("reflecting"))
    truth = np.exp(POINTS @ [1.2, -0.5]) * 1.3 / (2 * np.pi * i1(1.3)) * u0.integrate()
    steady = cf.stationary(pde, u0)
    for u in (cf.solve(pde, u0, 6.0).final, steady):
        assert np.allclose(u(POINTS), truth, 0, 5e-6)
        length = i0(1.3) / i1(1.3) - 2 / 1.3
        assert np.allclose(u.mean(), np.array([1.2, -0.5]) / 1.3 * length, atol=1e-6)
    assert pickle.loads(pickle.dumps(steady)).residual == steady.residual < 1e-2


def test_rates_modes_and_exit_times_of_a_disc():
    u0 = cf.FTTField.from_expression("1 - r**2", disc("absorbing"))
    found = cf.decay_modes(HEAT, u0, 2, 1e-5)
    assert np.allclose(
        found.rates, [jn_zeros(m, 1)[0] ** 2 for m in (0, 1, 1)][: len(found.rates)], 1e-5
    )
    assert found.modes[0]([0, 0]) == pytest.approx(1 / j1(jn_zeros(0, 1)[0]) / np.pi**0.5, 1e-4)
    assert cf.mean_exit_time(HEAT, u0) == pytest.approx(1 / 6, 1e-6)


def test_a_nonlinear_equation_with_a_source_that_varies_in_time():
    exact = "(1 - x**2 - y**2)*(1 + x*t)"
    slope = "(-2*x*(1 + x*t) + t*(1 - x**2 - y**2))"
    source = f"x*(1 - x**2 - y**2) + 4 + 8*x*t + ({exact})**2 + {exact}*{slope}"
    pde = cf.PDE(f"laplace(u) - u**2 - diff(u**2/2, x) + {source}")
    u = cf.solve(pde, cf.FTTField.from_expression("1 - r**2", disc("absorbing")), 0.5, 1e-5).final
    assert np.allclose(u(POINTS), (1 - (POINTS**2).sum(1)) * (1 + POINTS[:, 0] / 2), 0, 3e-5)


def test_a_subclass_never_sees_the_coordinates():
    class Cooling(cf.PerStepSolver):
        def rhs(self, u, t):
            return 2 * t * (u.diff("x", 2) + u.diff("y", 2)) - u

    u0 = cf.FTTField.from_function(lambda x: bessel(x, 0), disc("absorbing"), 1e-10)
    u = Cooling().solve(u0, 0.2).final
    errors = u(POINTS) - np.exp(-0.2) * bessel(POINTS, 0.04)
    assert np.linalg.norm(errors) < 1e-6 * np.linalg.norm(u(POINTS)) + 1e-5 * abs(u([0, 0]))


def test_a_triangle():
    maps = {"x": "p", "y": "(1 - p)*q"}
    grid = cf.Grid([(0, 1)] * 2, (24, 20), names=["p", "q"], walls="absorbing", coordinates=maps)
    u0 = cf.FTTField.from_expression("sin(pi*x)*sin(2*pi*y) + sin(2*pi*x)*sin(pi*y)", grid, 1e-10)
    x, y = np.abs(POINTS.T) * 0.7
    truth = np.sin(np.pi * x) * np.sin(2 * np.pi * y) + np.sin(2 * np.pi * x) * np.sin(np.pi * y)
    u = cf.solve(HEAT, u0, 0.02).final
    assert np.allclose(u(np.column_stack([x, y])), truth * np.exp(-0.1 * np.pi**2), 0, 1e-6)


def test_a_ball():
    maps = {"x": "r*sin(b)*cos(a)", "y": "r*sin(b)*sin(a)", "z": "r*cos(b)"}
    box, walls = (
        [(0, 1), (0, np.pi), (0, 2 * np.pi)],
        {"r": ("reflecting", "absorbing"), "b": "reflecting"},
    )
    grid = cf.Grid(
        box,
        (20, 18, 12),
        [False, False, True],
        names=["r", "b", "a"],
        walls=walls,
        coordinates=maps,
    )
    k, x = 4.493409457909064, np.random.default_rng(0).uniform(-0.5, 0.5, (100, 3))
    u0 = cf.FTTField.from_expression(
        "(sin(k*r)/(k*r) - cos(k*r))*(x + z/2)/r**2", grid, 1e-10, parameters={"k": k}
    )
    r = np.linalg.norm(x, axis=1)
    truth = (np.sin(k * r) / (k * r) - np.cos(k * r)) * (x @ [1, 0, 0.5]) / r**2
    assert np.allclose(cf.solve(HEAT, u0, 0.05).final(x), truth * np.exp(-0.05 * k**2), 0, 1e-6)


def pareto(index):
    grid = cf.Grid(
        [(0, 4)], 48, names=["s"], walls={"s": ("reflecting", None)}, coordinates={"x": "exp(s)"}
    )
    u0 = cf.FTTField.from_expression("exp(-10*(s - 1)**2)/x", grid)
    pde = cf.FokkerPlanck.from_sde([f"{(1 - index) / 8}*x"], ["0.5*x"])
    return cf.solve(pde, u0 / u0.integrate(), 2000 / index**2).final


def test_reflected_geometric_brownian_motion_has_a_pareto_law():
    u, x = pareto(3), np.array([[1.0], [2], [10], [100]])
    assert np.allclose(u(x), 3 * x[:, 0] ** -4, 1e-3) and not u([[0.5], [-1]]).any()
    assert u.mean()[0] == pytest.approx(1.5, 1e-5)
    assert u.quantile(0.5) == pytest.approx(2 ** (1 / 3), 1e-6)
    assert u.probability("x > 10") == pytest.approx(1e-3, 1e-4)
    assert np.allclose(u.marginal("x")(x[:3]), 3 * x[:3, 0] ** -4, 1e-4)


def test_a_moment_that_a_heavy_tail_lacks_is_refused():
    with pytest.raises(cf.CoordflowError, match="uncertain"):
        pareto(1.5).covariance()


def test_correlated_assets_on_logarithmic_axes():
    maps = {"p": "exp(a)", "q": "exp(b)"}
    grid = cf.Grid([(-1.5, 1.5), (-1, 2)], (48, 56), names=["a", "b"], coordinates=maps)
    u0 = cf.FTTField.from_expression("exp(-20*a**2 - 25*(b - 0.5)**2)/p/q", grid, 1e-9)
    pde = cf.FokkerPlanck.from_sde(["0.1*p", "-0.2*q"], [["0.4*p", 0], ["0.2*q", "0.3*q"]])
    u = cf.solve(pde, u0, 2.0, 1e-5).final
    mean = np.exp([0.0125 + 0.2, 0.5 + 0.01 - 0.4])
    assert np.allclose(u.mean(), mean, 1e-4)
    assert u.covariance()[0, 1] == pytest.approx(mean.prod() * np.expm1(0.16), 1e-3)
    assert u.slice({"p": 1.3})([[0.9]]) == pytest.approx(u([[1.3, 0.9]]), 1e-4)


def test_questions_take_either_set_of_names():
    u = cf.FTTField.from_expression("(1 - r**2)*(1 + x/2)", disc("absorbing"))
    assert u.integrate() == pytest.approx(np.pi / 2) and u.norm() ** 2 == pytest.approx(
        np.pi * (1 / 3 + 1 / 96)
    )
    assert np.allclose(u.mean(), [1 / 12, 0]) and u.expect("r**2 - y**2") == pytest.approx(1 / 6)
    assert u.probability("r < 0.5") == pytest.approx(7 / 16)
    assert u.probability("x > 0") == pytest.approx(0.5 + 4 / (15 * np.pi), 1e-4)
    assert u.marginal("r")([[0.5]]) == pytest.approx(2 * np.pi * 0.375)
    assert u.slice({"r": 0.5})([[0.0]]) == pytest.approx(0.75 * 1.25)
    with pytest.warns(cf.AccuracyWarning, match="weighted points"):
        assert u.marginal("y")([[0.6]]) == pytest.approx(4 / 3 * 0.8**3, abs=1e-3)
    assert np.allclose(u.sample(20_000).mean(axis=0), [1 / 12, 0], atol=0.01)
    assert ((u * u.coordinate("y") - 2 * u) + 1)([0.4, 0.2]) == pytest.approx(1 - 1.8 * 0.96)
    with pytest.raises(ValueError, match="no box"):
        u.slice({"x": 0.5})
    with pytest.raises(cf.CoordflowError, match="no linear frame"):
        u.diff(0)


def test_a_run_is_saved_and_resumed(solution, tmp_path):
    cf.save(tmp_path / "run.h5", solution)
    loaded = cf.load(tmp_path / "run.h5")
    assert np.allclose(loaded.final(POINTS), solution.final(POINTS), 0, 1e-12)
    for later in (cf.PerStepSolver(HEAT).resume(loaded, 0.1), cf.solve(HEAT, loaded.final, 0.05)):
        assert np.allclose(later.final(POINTS), bessel(POINTS, 0.1), 0, 1e-6)


@pytest.mark.parametrize(
    ("box", "maps", "cause"),
    [
        ([(-1, 1), (0, 6)], POLAR, "fold inside the box, at r = 0"),
        ([(1, 2), (0, 9)], POLAR, "cover a place twice"),
        ([(-1, 2), (0, 1)], {"x": "(r - 0.3)**3", "y": "a"}, "singular inside the box, at r = 0.3"),
        ([(-1, 2), (0, 1)], {"x": "1/r", "y": "a"}, "singular inside the box, at r = 0"),
        ([(-1, 2), (0, 1)], {"x": "log(r)", "y": "a"}, "not defined at r = -0.9"),
        ([(0, 2), (0, 1)], {"x": "r", "y": "r"}, "singular"),
        ([(0, 2), (0, 1)], {"x": "r"}, "1 entries"),
        ([(0, 2), (0, 1)], {"x": "r*t", "y": "a"}, "time"),
        ([(0, 2), (0, 1)], {"a": "r", "y": "a"}, "names both"),
        ([(0, 2), (0, 1)], {"x": "rho", "y": "a"}, "rho"),
    ],
)
def test_a_bad_map_is_refused_with_the_place(box, maps, cause):
    with pytest.raises(ValueError, match=cause):
        cf.Grid(box, 16, names=["r", "a"], coordinates=maps)


def test_what_named_coordinates_cannot_do_is_refused():
    grid = disc("absorbing")
    u0 = cf.FTTField.from_expression("1 - r**2", grid)
    with pytest.raises(ValueError, match="long steps"):
        cf.solve(HEAT, u0, 1.0, dt=0.1)
    with pytest.raises(ValueError, match="two derivatives"):
        cf.solve(cf.PDE("-laplace(laplace(u))"), u0, 1.0)
    with pytest.raises(ValueError, match="physical axes"):
        cf.TTOperator.laplacian(grid)
    with pytest.raises(ValueError, match="do not repeat"):
        cf.Grid([(1, 2), (0, 3)], 16, [False, True], names=["r", "a"], coordinates=POLAR)


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_the_pole_of_a_disc_does_not_drown_the_drift(tol):
    """A Gaussian that stays far from the rim keeps the moments of its linear process."""
    grid = cf.Grid(
        [(0, 4), (0, 2 * np.pi)], 48, names=["r", "a"], periodic=[False, True],
        walls={"r": "reflecting"}, coordinates={"x": "r*cos(a)", "y": "r*sin(a)"},
    )  # fmt: skip
    start = cf.FTTField.from_expression("exp(-3*((x + 0.2)**2 + (y - 0.3)**2))", grid)
    u = cf.solve(cf.FokkerPlanck([1, "-y"], 0.2), start, 0.5, tol).final
    np.testing.assert_allclose(u.mean(), [0.3, 0.3 * np.exp(-0.5)], atol=tol)
