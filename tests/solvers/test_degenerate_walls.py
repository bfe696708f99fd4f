"""Diffusion that vanishes at a wall, where densities are unbounded or fractional powers."""

import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import coordflow as cf
from tests.shorthand import FP, PDE, SDE, A, R, normal, on

PLACES = np.array([1e-9, 1e-4, 0.01, 0.3, 0.7, 0.999])
WRIGHT_FISHER, EVEN = FP(["0.1 - 0.3*x"], "x*(1 - x)/2"), on("1", (0, 1), R)


def assert_values(
    u,
    exact,
):
    np.testing.assert_allclose(u(PLACES[:, None]), exact(PLACES), rtol=1e-5)


@pytest.fixture(scope="module")
def rest():
    return cf.stationary(WRIGHT_FISHER, EVEN)


@pytest.mark.parametrize(("a", "b"), [(0.2, 0.4), (1.5, 2.5), (1.0, 0.3)])
def test_wright_and_fisher_settle_to_a_beta_density(a, b):
    pde = FP([f"{a / 2} - {(a + b) / 2}*x"], "x*(1 - x)/2")
    assert_values(cf.stationary(pde, EVEN), stats.beta(a, b).pdf)
    assert_values(cf.solve(pde, normal(0.3, 0.03, (0, 1), R), 80.0).final, stats.beta(a, b).pdf)


@pytest.mark.parametrize(("lower", "upper"), [(-1.0, 1.0), (1.97, 2.97)])
def test_a_diffusion_whose_summands_cancel_at_the_walls(lower, upper):
    (a, b), width = (0.4, 1.5), upper - lower
    drift = f"{(a * upper + b * lower) / 2} - {(a + b) / 2}*x"
    pde = FP([drift], f"{-lower * upper / 2} + {(lower + upper) / 2}*x - x**2/2")
    start, points = on("1", (lower, upper), R), lower + width * PLACES[1:]
    exact = stats.beta(a, b, lower, width).pdf(points)
    for u in (cf.stationary(pde, start), cf.solve(pde, start, 40.0).final):
        np.testing.assert_allclose(u(points[:, None]) / u.integrate(), exact, rtol=1e-5)


def test_their_rates_and_mean():
    np.testing.assert_allclose(cf.decay_rates(WRIGHT_FISHER, EVEN, 2), [0.3, 1.6], rtol=1e-6)
    mean = cf.solve(WRIGHT_FISHER, EVEN, 1.0).final.mean()[0]
    assert mean == pytest.approx(1 / 3 + np.exp(-0.3) / 6, rel=1e-6)


def test_the_statistics_of_an_unbounded_density(rest):
    exact, shares = stats.beta(0.2, 0.4), [0.01, 0.3, 0.9]
    assert rest.mean()[0] == pytest.approx(1 / 3, rel=1e-6)
    assert rest.covariance()[0, 0] == pytest.approx(exact.var(), rel=1e-6)
    assert rest.probability("x < 0.05") == pytest.approx(exact.cdf(0.05), rel=1e-5)
    assert rest.expect("exp(x)") == pytest.approx(exact.expect(np.exp), rel=1e-6)
    np.testing.assert_allclose(rest.marginal(0).quantile(shares), exact.ppf(shares), rtol=1e-4)
    assert stats.kstest(rest.sample(4000)[:, 0], exact.cdf).pvalue > 1e-3


def test_its_derivative_is_refused(rest):
    for derivative in (lambda: rest.field.diff(0), lambda: rest.diff(0)([[0.5]])):
        with pytest.raises(cf.CoordflowError, match="fractional power"):
            derivative()


def test_it_is_saved_and_pickled_whole(rest, tmp_path):
    cf.save(tmp_path / "rest.h5", rest)
    for copy in (cf.load(tmp_path / "rest.h5"), pickle.loads(pickle.dumps(rest))):
        assert_values(copy, stats.beta(0.2, 0.4).pdf)


def test_a_run_on_graded_elements_resumes_from_a_file(tmp_path):
    pde, start = SDE([0], "0.8*x**0.7"), normal(1, 0.05, (0, 2), (A, None))
    cf.save(tmp_path / "half.h5", cf.solve(pde, start, 1.0, 1e-4))
    whole = cf.PerStepSolver(pde, tol=1e-4).resume(cf.load(tmp_path / "half.h5"), 2.0)
    assert whole.absorbed[-1, 0, 0] == pytest.approx(0.044284, abs=2e-5)


def test_a_square_root_process_that_reaches_zero():
    drift = ["0.8*(0.05 - x)"]
    start = normal(0.06, 0.006, (0, 0.15), (R, None))
    mean = cf.solve(SDE(drift, "0.7*sqrt(x)"), start, 1.0).final.mean()[0]
    assert mean == pytest.approx(0.05 + 0.01 * np.exp(-0.8), rel=1e-5)
    time = cf.mean_exit_time(SDE(drift, "0.4*sqrt(x)"), normal(0.06, 0.006, (0, 0.15), (R, A)))
    assert time == pytest.approx(4.8387, abs=1e-4)


def test_a_flow_that_enters_through_walls_feigns_no_growth_among_three_axes():
    drift = [
        "0.15 - 0.3*y + 0.27*p",
        "1.31 - 3.17*p - 1.62*p*(1 - p)",
        "0.02 - 0.04*q - 0.6*q*(1 - q)",
    ]
    noise, names = [0.03, "0.16*p*(1 - p)", "0.1*q*(1 - q)"], ["y", "p", "q"]
    bumps = ["exp(-83*(y + 0.37)**2)", "exp(-178*(p - 0.17)**2)", "exp(-159*(q - 0.39)**2)"]
    walls = {"p": "reflecting", "q": "reflecting"}
    grid = cf.Grid([(-0.95, 0.21), (0, 1), (0, 1)], (48, 80, 80), names=names, walls=walls)
    u0 = cf.FTTField.from_expression("*".join(bumps), grid, 1e-10)
    solution = cf.solve(cf.FokkerPlanck(drift, noise), u0, 4, 1e-4)
    # The frequency p does not feel the other axes, and alone its axis is never compressed.
    line = cf.FTTField.from_expression(
        bumps[1], cf.Grid([(0, 1)], 80, names=["p"], walls="reflecting")
    )
    alone = cf.solve(cf.FokkerPlanck(drift[1:2], noise[1:2]), line, 4, 1e-6).final
    assert solution.final.mean()[1] == pytest.approx(alone.mean()[0], abs=2e-5)
    assert len(solution.history) < 15


def test_constant_elasticity_of_variance():
    # From x, the exit takes 8 (√x − x) on average.
    time = cf.mean_exit_time(SDE([0], "x**0.75"), normal(0.5, 0.05, (0, 1), A))
    exact = stats.norm(0.5, 0.05).expect(lambda x: 8 * (x**0.5 - x), lb=0, ub=1)
    assert time == pytest.approx(exact, rel=3e-6)
    run = cf.solve(SDE([0], "0.8*x**0.7"), normal(1, 0.05, (0, 2), (A, None)), 2.0)
    assert run.absorbed[-1, 0, 0] == pytest.approx(0.044284, abs=2e-6)


def test_the_variance_of_a_heavy_tail_with_constant_elasticity():
    # A power of x is a squared Bessel process, whose density is a noncentral chi-square.
    sigma, gap, end = 0.424, 1 - 0.83, 3.0
    run = cf.solve(SDE([0], "0.424*x**0.83"), normal(0.22, 0.026, (0, 0.44), (A, None)), end, 1e-5)
    offsets, weights = np.polynomial.hermite_e.hermegauss(12)
    starts = (0.22 + 0.026 * offsets) ** (2 * gap) / (sigma * gap) ** 2 / end
    ends = np.linspace(0, 600, 6001)[1:]
    density = stats.ncx2.pdf(starts, 2 + 1 / gap, ends[:, None]) @ weights
    x = (ends * end * (sigma * gap) ** 2) ** (0.5 / gap)
    variance = np.cov(x, aweights=density, ddof=0)
    assert run.final.covariance()[0, 0] == pytest.approx(variance, rel=1e-4)


@pytest.mark.parametrize(
    ("pde", "exact"),
    [
        (SDE(["x*(0.8 - x)"], "x"), stats.gamma(0.6, scale=0.5).pdf),
        (FP(["0.3/x - x"], 1), stats.chi(1.3).pdf),
    ],
)
def test_half_lines(pde, exact):
    assert_values(cf.stationary(pde, normal(1, 0.1, (0, 2), (R, None))), exact)


def test_the_time_to_fixation():
    time = cf.stationary(PDE("x*(1 - x)/2*diff(u,x,x) + 1"), on("1", (0, 1), A))
    exact = -2 * (PLACES * np.log(PLACES) + (1 - PLACES) * np.log(1 - PLACES))
    np.testing.assert_allclose(time(PLACES[2:5, None]), exact[2:5], atol=5e-6 * exact.max())


def test_hestons_model_below_fellers_condition():
    grid = cf.Grid([(-0.8, 0.8), (0, 0.1)], (56, 64), names=["x", "v"], walls={"v": (R, None)})
    start = cf.FTTField.from_expression("exp(-x**2/0.02 - (v - 0.04)**2/0.00008)", grid)
    noise = [["sqrt(v)", 0], ["-0.3*sqrt(v)", "0.4*sqrt(v)"]]
    final = cf.solve(SDE(["-v/2", "1.5*(0.04 - v)"], noise), start, 1.0, 1e-4).final
    np.testing.assert_allclose(final.mean(), [-0.02, 0.04], atol=1e-5)
    variance = 4e-5 * np.exp(-3) + 0.01 / 3 * (1 - np.exp(-3))
    assert final.covariance()[1, 1] == pytest.approx(variance, rel=5e-4)


@pytest.mark.parametrize("d", [2, 4])
def test_beside_open_axes(d):
    grid = cf.Grid([(0, 1)] + [(-6, 6)] * (d - 1), [12, *range(33, 32 + d)], walls={0: R})
    start = cf.FTTField.from_function(lambda x: np.exp(-(x[:, 1:] ** 2).sum(axis=1)), grid)
    matrix = np.diag([-0.3, -1.0, -1.5, -2.0][:d]) + np.eye(d, k=-1)
    rest, noises = -np.linalg.solve(matrix, 0.1 * np.eye(d)[0]), [0.5] * (d - 1)
    pde = FP(lambda x: (x - rest) @ matrix.T, ["x1*(1 - x1)/2", *noises])
    mean = rest + expm(matrix) @ (np.eye(d)[0] / 2 - rest)
    np.testing.assert_allclose(cf.solve(pde, start, 1.0, 1e-4).final.mean(), mean, atol=1e-4)
    np.testing.assert_allclose(cf.stationary(pde, start, 1e-4).mean(), rest, atol=1e-4)


@pytest.mark.parametrize("d", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_populations_with_migration_whose_powers_vary_along_the_walls(d):
    matrix = -0.5 * np.eye(d) + 0.2 * np.eye(d, k=1) + 0.1 * np.eye(d, k=-1)
    inflow = 0.1 + 0.03 * np.arange(d)
    noises = [f"x{k}*(1 - x{k})/2" for k in range(1, d + 1)]
    pde, rest = FP(lambda x: inflow + x @ matrix.T, noises), -np.linalg.solve(matrix, inflow)
    start = cf.FTTField.from_expression("1", cf.Grid([(0, 1)] * d, range(12, 12 + d), walls=R))
    mean = rest + expm(matrix) @ (0.5 - rest)
    np.testing.assert_allclose(cf.solve(pde, start, 1.0, 1e-3).final.mean(), mean, atol=1e-4)
    np.testing.assert_allclose(cf.stationary(pde, start, 1e-3).mean(), rest, atol=1e-4)
    if d == 2:
        slowest = -np.linalg.eigvals(matrix).max()
        assert cf.decay_rates(pde, start, tol=1e-3)[0] == pytest.approx(slowest, rel=1e-3)
