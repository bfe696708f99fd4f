"""Long and stiff default runs, against closed forms and dense solves."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

import coordflow as cf
from coordflow.problems import get

G, FP, TOL = cf.RidgeTensor.gaussian, cf.FokkerPlanck, 1e-6
slow = pytest.mark.slow

DRIFT, NOISE = np.array([[-1.0, 2.0], [-0.5, -1.5]]), np.array([[0.3, 0.1], [0.1, 0.6]])
MEAN, COVARIANCE = np.array([2.0, -1.0]), np.array([[0.2, 0.05], [0.05, 0.4]])
DUFFING = FP(["x2", "-x1 - 0.2*x1**3 - x2"], [0, 0.5])


def mesh(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


PLANE = mesh(np.linspace(-5, 5, 41), np.linspace(-4.5, 4.5, 37))


def error(u, points, exact):
    """The relative L² error on evenly spaced points."""
    return np.linalg.norm(u(points.reshape(len(exact), -1)) - exact) / np.linalg.norm(exact)


def normal(x, mean, variance):
    return stats.multivariate_normal(mean, variance).pdf(x)


def sinc(half, n):
    """Points on a line, and dense first and second derivatives of what decays at its ends."""
    x, h = np.linspace(-half, half, n, retstep=True)
    k = np.subtract.outer(np.arange(n), np.arange(n))
    first = np.where(k, (-1.0) ** k / np.where(k, k, 1), 0)
    return x, first / h, np.where(k, -2 * first / np.where(k, k, 1), -(np.pi**2) / 3) / h**2


def averaged(density, mean, variance):
    """A transition density, averaged over a normal start."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    return weights @ [density(mean + math.sqrt(variance) * z) for z in nodes] / weights.sum()


def relaxed_covariance(t):
    steady, flow = solve_continuous_lyapunov(DRIFT, -2 * NOISE), expm(t * DRIFT)
    return steady + flow @ (COVARIANCE - steady) @ flow.T


@pytest.mark.parametrize(("mean", "variance", "end"), [(0, 1, 100), (2, 0.1, 40)])
def test_a_linear_well_settles(mean, variance, end):
    final, x = cf.solve(FP(["-x1"], 1), G([mean], variance), end).final, np.linspace(-8, 8, 161)
    assert error(final, x, normal(x, 0, 1)) < 10 * TOL
    assert final.covariance()[0, 0] == pytest.approx(1, abs=TOL)


def test_a_linear_well_settles_on_a_fixed_grid():
    grid, x = cf.Grid([(-9, 9)], 128), np.linspace(-8, 8, 161)
    u0 = cf.FTTField.from_expression("exp(-(x1 - 2)**2/0.2) / sqrt(0.2*pi)", grid)
    final = cf.FixedFrameSolver(FP(["-x1"], 1)).solve(u0, 100).final
    assert error(final, x, normal(x, 0, 1)) < 10 * TOL
    assert final.covariance()[0, 0] == pytest.approx(1, abs=10 * TOL)


@pytest.mark.parametrize(
    ("diffusion", "end", "tol"),
    [(0.1, 5, 1e-4), (0.03, 1e3, 1e-3), (0.03, 1e3, 1e-4), (0.02, 1e4, 1e-3), (0.015, 1e6, 1e-4)],
)
def test_a_double_well(diffusion, end, tol):
    x, first, second = sinc(2.8, 200)
    exact = expm(end * (diffusion * second - first * (x - x**3))) @ normal(x, -1, 0.05)
    final = cf.solve(FP(["x1 - x1**3"], diffusion), G([-1], 0.05), end, tol=tol).final
    assert error(final, x, exact) < 10 * tol
    crossed = final(x[x > 0, None]).sum()
    assert crossed == pytest.approx(exact[x > 0].sum(), abs=10 * tol * exact.sum())


@pytest.mark.parametrize(
    ("force", "rate", "diffusion", "end", "tol"),
    [
        (0.2, 1, 0.15, 5, 1e-6),
        (0.2, 1, 0.15, 20, 1e-6),
        (0.2, 1, 0.15, 20, 1e-4),
        (0.1, 1, 0.1, 5, 1e-4),
        (0.3, 0.5, 0.1, 20, 1e-4),
        (0.3, 2, 0.2, 5, 1e-6),
        (0.5, 1, 0.25, 20, 1e-3),
    ],
)
def test_a_forced_double_well(force, rate, diffusion, end, tol):
    x, first, second = sinc(3, 110)
    still = diffusion * second - first * (x - x**3)

    def matrix(t, u):
        return still - force * np.sin(rate * t) * first

    options = {"method": "LSODA", "jac": matrix, "rtol": 1e-9, "atol": 1e-10}
    exact = solve_ivp(lambda t, u: matrix(t, u) @ u, (0, end), normal(x, -1, 0.05), **options).y
    pde = FP([f"x1 - x1**3 + {force}*sin({rate}*t)"], diffusion)
    assert error(cf.solve(pde, G([-1], 0.05), end, tol=tol).final, x, exact[:, -1]) < 10 * tol


def test_a_source_outside_the_first_box():
    pde = cf.PDE("0.1*laplace(u) + exp(-(x1-12)**2 - x2**2)")
    final, x = (
        cf.solve(pde, G([0, 0]), 2).final,
        mesh(np.arange(-7, 18, 0.3), np.arange(-6, 6, 0.4)),
    )
    nodes, weights = np.polynomial.legendre.leggauss(20)
    fed = np.pi * weights @ [normal(x, [12, 0], 0.5 + 0.2 * age) for age in nodes + 1]
    assert error(final, x, normal(x, [0, 0], 1.4) + fed) < 10 * TOL
    assert final.integrate() == pytest.approx(1 + 2 * np.pi, rel=10 * TOL)


def test_a_well_that_leaks():
    x, first, second = sinc(70, 650)
    exact = expm(100 * (second + first * (6 * x * np.exp(-(x**2) / 2)))) @ normal(x, 1, 0.5)
    final = cf.solve(FP(["-6*x1*exp(-x1**2/2)"], 1), G([1], 0.5), 100, tol=1e-3).final
    assert error(final, x, exact) < 1e-2
    assert final.expect("x1**2") == pytest.approx(9.997, rel=1e-2)


@pytest.mark.parametrize("a", [0.1, 0.27, 0.45, 0.63, 0.8, 1.0, 1.17, 1.39, 1.62, 1.9])
def test_a_short_push(a):
    pde = FP(["10*(sign(t - a) - sign(t - a - 0.05))"], 0.1, parameters={"a": a})
    x = np.linspace(-7, 9, 161)
    assert error(cf.solve(pde, G([0]), 2).final, x, normal(x, 1, 1.4)) < 10 * TOL


def test_a_square_root_diffusion_with_no_wall_declared():
    final = cf.solve(FP(["2*(0.09 - x1)"], "0.02*x1"), G([0.09], 1e-4), 1).final
    x, scale = np.linspace(0.001, 0.4, 400), 200 / (1 - np.exp(-2))
    exact = averaged(
        lambda a: scale * stats.ncx2.pdf(scale * x, 18, scale * a / np.e**2), 0.09, 1e-4
    )
    assert error(final, x, exact) < 10 * TOL


@pytest.mark.parametrize("end", [0.5, 2, 4])
def test_geometric_brownian_motion(end):
    final = cf.solve(FP(["0.05*x1"], "0.045*x1**2"), G([100], 4), end, tol=1e-4).final
    x, width = np.linspace(1, 1500, 1500), 0.3 * math.sqrt(end)
    exact = averaged(lambda a: stats.lognorm.pdf(x, width, scale=a * np.exp(0.005 * end)), 100, 4)
    assert error(final, x, exact) < 1e-3
    assert final.mean()[0] == pytest.approx(100 * np.exp(0.05 * end), rel=1e-3)


@pytest.fixture(scope="module", params=["linear", "duffing"])
def settled(request):
    """Runs to t = 30 and t = 3000, and the steady density on PLANE."""
    if request.param == "linear":
        pde, exact = FP(DRIFT, NOISE), normal(PLANE, [0, 0], relaxed_covariance(100))
    else:
        x, v = PLANE.T
        pde, exact = DUFFING, np.exp(-(x**2) - 0.1 * x**4 - v**2)
        exact /= exact.sum() * 0.25**2
    return *(cf.solve(pde, G(MEAN, COVARIANCE), end, tol=1e-4) for end in (30, 3000)), exact


def test_a_settled_solution_costs_few_more_steps(settled):
    short, long, exact = settled
    assert error(short.final, PLANE, exact) < 1e-3
    assert error(long.final, PLANE, exact) < 1e-3
    assert len(long.history) - 1 <= 2 * (len(short.history) - 1)


def test_the_discretisation_conserves_mass(settled):
    for solution in settled[:2]:
        assert np.abs(solution.history.mass_drift).max() < 1e-4 / 10
        assert solution.final.mass() == pytest.approx(1, abs=1e-4 / 10)


@pytest.mark.parametrize("pde", [FP(DRIFT, NOISE), DUFFING], ids=["linear", "duffing"])
def test_the_box_and_the_frame_come_to_rest(pde):
    save_at = [60, 100, 300, 1000]
    first, *later = cf.solve(pde, G(MEAN, COVARIANCE), 3000, tol=1e-4, save_at=save_at).states
    for u in later:
        assert u.grid == first.grid
        np.testing.assert_allclose(u.gamma, first.gamma, rtol=0, atol=1e-8)
        np.testing.assert_allclose(u.shift, first.shift, rtol=0, atol=1e-8)


def circle(n):
    """Points on a circle, and the dense derivative. `n` is odd."""
    waves = 1j * np.fft.fftfreq(n, 1 / n)[:, None]
    return np.arange(n) * 2 * np.pi / n, np.fft.ifft(
        waves * np.fft.fft(np.eye(n), axis=0), axis=0
    ).real


@pytest.mark.parametrize(
    "extra",
    [
        lambda u, t: -0.1 * u,
        lambda u, t: (math.cos(2 * t) + (0.5 if t > 1.3 else -0.5)) * u,
        lambda u, t: u - u**3,
    ],
    ids=["linear", "timed", "nonlinear"],
)
def test_a_subclass_that_only_writes_rhs_takes_long_steps(extra):
    class Stiff(cf.PerStepSolver):
        def rhs(self, u, t):
            carried = u.coefficient("1 + sin(x1 + x2)") * u.diff(1)
            return 500 * u.diff(0, 2) + 0.5 * u.diff(1, 2) - carried + extra(u, t)

    (a, along), (b, across) = circle(11), circle(25)
    x, d1, d2 = mesh(a, b), np.kron(along, np.eye(25)), np.kron(np.eye(11), across)
    matrix = 500 * d1 @ d1 + 0.5 * d2 @ d2 - (1 + np.sin(x.sum(axis=1)))[:, None] * d2
    start = 0.5 + 0.3 * np.cos(x[:, 1]) + 0.2 * np.sin(x[:, 0] - x[:, 1])
    options = {"method": "BDF", "jac": matrix, "rtol": 1e-9, "atol": 1e-10}
    exact = solve_ivp(lambda t, u: matrix @ u + extra(u, t), (0, 3), start, **options).y[:, -1]
    grid = cf.Grid([(0, 2 * np.pi)] * 2, (16, 24), periodic=True)
    u0 = cf.FTTField.from_expression("0.5 + 0.3*cos(x2) + 0.2*sin(x1 - x2)", grid)
    solution = Stiff().solve(u0, 3)
    assert error(solution.final, x, exact) < 10 * TOL
    # The longest wave along x1 alone would hold an explicit method to some 500 steps.
    assert len(solution.history) < 60


def test_a_subclass_that_needs_the_solutions_mean():
    coupling = np.array([[0.5, -1.0], [0.8, 0.2]])

    class Flock(cf.PerStepSolver):
        def rhs(self, u, t):
            pull = (coupling @ u.mean()).tolist()
            return u.diffusion(NOISE) - u.divergence(DRIFT) - u.divergence(pull)

    final = Flock(tol=1e-4).solve(G(MEAN, COVARIANCE), 1).final
    exact = normal(PLANE, expm(DRIFT + coupling) @ MEAN, relaxed_covariance(1))
    assert error(final, PLANE, exact) < 1e-3


@pytest.mark.parametrize(
    ("pde", "u0"),
    [
        (FP(["x1 - x1**3 + 0.2*sin(t)"], 0.15), G([-1], 0.05)),
        (FP(DRIFT, NOISE), G(MEAN, COVARIANCE)),
        (DUFFING, G(MEAN, COVARIANCE)),
        (FP(["x1 - x1**3"], 0.025), G([-1], 0.02)),
    ],
    ids=["forced", "linear", "duffing", "rare escapes"],
)
def test_a_stopped_run_resumes_from_its_file(pde, u0, tmp_path):
    def stop(u, t):
        if t > 1:
            raise StopIteration

    solver, save_at, x = cf.PerStepSolver(pde, tol=1e-4), [0.5, 6], PLANE[:, : u0.ndim]
    cf.save(tmp_path / "run.h5", solver.solve(u0, 20, save_at, stop))
    partial = cf.load(tmp_path / "run.h5")
    assert partial.stop_reason == "stopped"
    assert partial.times[-1] < 6
    resumed, whole = solver.resume(partial), solver.solve(u0, 20, save_at)
    assert resumed.times.tolist() == [0.5, 6, 20]
    assert len(whole.history) < 100
    np.testing.assert_allclose(resumed.history.time, whole.history.time, rtol=1e-6)
    for u, expected in zip(resumed.states, whole.states):
        assert error(u, x, expected(x)) < 1e-8


@pytest.mark.parametrize("name", ["E3", "E5", "kramers", "ou-3d", "pendulum"])
def test_the_error_estimate_is_near_the_true_error(name):
    problem = get(name)
    solution = cf.solve(problem.pde, problem.initial(1e-5), problem.t_end, 1e-3)
    assert problem.l2_error(solution.final) / 10 < solution.error_estimate < 1e-3


def test_fixed_steps_have_no_error_estimate():
    pde, u0 = cf.FokkerPlanck(["-x1"], 0.5), cf.RidgeTensor.gaussian([1.0], 0.5)
    assert np.isnan(cf.solve(pde, u0, 0.02, dt=0.01).error_estimate)
