"""Runs between walls, against series, images, characteristics and exact nonlinear solutions."""

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.special import erf
from scipy.stats import multivariate_normal, norm

import coordflow as cf

X = np.linspace(0, 1, 41)
LEAKY = ("reflecting", "absorbing")


def field(text, bounds, shape, walls, **options):
    return cf.FTTField.from_expression(text, cf.Grid(bounds, shape, walls=walls, **options), 1e-10)


def along(u, x=X):
    return u(x[:, None])


def cooled(x, t, length=1.0):
    """The heat equation from 1, with no flux at 0 and zero at `length`, and the mass left."""
    k = (np.arange(200) + 0.5) * np.pi
    amplitudes = 2 * np.sin(k) / k * np.exp(-t * (k / length) ** 2)
    return np.cos(np.outer(x / length, k)) @ amplitudes, length * amplitudes @ (np.sin(k) / k)


def test_a_start_that_does_not_vanish_at_an_absorbing_wall_follows_its_series():
    u0 = field("1", [(0, 1)], 8, {0: LEAKY})
    solution = cf.solve(cf.FokkerPlanck([0], 0.5), u0, 2.0, 1e-6, save_at=[0.01, 0.3])
    assert solution.absorbed.shape == (3, 1, 2)
    for t, u, absorbed in zip(solution.times, solution.states, solution.absorbed, strict=True):
        exact, mass = cooled(X, t / 2)
        assert along(u) == pytest.approx(exact, abs=1e-5 * exact.max())
        assert absorbed[0] == pytest.approx([0, 1 - mass], abs=1e-6)


@pytest.mark.parametrize("d", [2, pytest.param(5, marks=pytest.mark.slow)])
def test_each_wall_of_a_box_gets_its_own_share(d):
    lengths, spread = 1 + 0.3 * np.arange(d), 0.1 + 0.05 * np.arange(d)[::-1]
    text = "*".join(f"cos(pi*x{k + 1}/{2 * size})" for k, size in enumerate(lengths))
    u0 = field(text, [(0, size) for size in lengths], 14, dict.fromkeys(range(d), LEAKY))
    solution = cf.solve(cf.FokkerPlanck([0] * d, spread), u0, 1.5, 1e-5)
    rates = spread * (np.pi / 2 / lengths) ** 2
    shares = rates / rates.sum() * (1 - np.exp(-1.5 * rates.sum()))
    assert solution.absorbed[-1, :, 1] / u0.integrate() == pytest.approx(shares, abs=1e-5)
    assert not solution.absorbed[-1, :, 0].any()


def test_a_half_line_follows_a_density_that_drifts_from_its_wall():
    u0 = field("exp(-(x1 - 1)**2/0.02)/sqrt(0.02*pi)", [(0, 2)], 64, {0: ("absorbing", None)})
    solution = cf.solve(cf.FokkerPlanck([0.5], 0.5), u0, 30.0, 1e-5)
    # By the method of images, paths from x ever reach the wall with the chance exp(-x).
    starts, weights = np.polynomial.hermite_e.hermegauss(20)
    starts, x = 1 + 0.1 * starts, np.linspace(0, 45, 91)[:, None]
    free, image = (norm.pdf(x, 15 + sign * starts, 30**0.5) for sign in (1, -1))
    exact = (free - np.exp(-starts) * image) @ weights / weights.sum()
    assert solution.final(x) == pytest.approx(exact, abs=1e-4 * exact.max())
    lost = norm.cdf(0, 15 + starts, 30**0.5) + np.exp(-starts) * norm.sf(0, 15 - starts, 30**0.5)
    assert solution.absorbed[-1, 0] == pytest.approx([lost @ weights / weights.sum(), 0], abs=1e-5)


def test_an_allele_is_fixed_with_the_chance_of_its_frequency():
    u0 = field("x1**3*(1 - x1)**5", [(0, 1)], 16, "absorbing")
    drift = cf.FokkerPlanck.from_sde([0], "sqrt(x1*(1 - x1))")
    absorbed = cf.solve(drift, u0 / u0.integrate(), 20.0, 1e-6).absorbed
    assert absorbed[-1, 0] == pytest.approx([0.6, 0.4], abs=1e-5)


def test_a_flow_carries_the_solution_out_and_nothing_in():
    u0 = field("exp(-(x1 - 0.4)**2/0.005)", [(0, 1)], 80, "absorbing")
    solution = cf.solve(cf.FokkerPlanck([1], 0), u0, 3.0, 1e-5, save_at=[0.62])
    assert along(solution.states[0]) == pytest.approx(np.exp(-((X - 1.02) ** 2) / 0.005), abs=1e-4)
    shares = solution.absorbed[:, 0] / u0.integrate()
    assert shares.ravel() == pytest.approx([0, norm.cdf(0.4), 0, 1], abs=1e-4)
    assert abs(along(solution.final)).max() < 1e-4


def test_the_open_axes_beside_a_wall_keep_their_moving_frame():
    slope, mean, spread = np.array([[-0.1, 2], [-0.5, -0.05]]), np.array([6.0, 0]), 0.002
    text = "cos(pi*a/2)*exp(-(y - 6)**2/0.5 - z**2/0.02)/(0.1*pi)"
    bounds, names = [(2, 10), (-0.8, 0.8), (0, 1)], ["y", "z", "a"]
    u0 = field(text, bounds, (48, 50, 14), {"a": LEAKY}, names=names)
    pde = cf.FokkerPlanck(["2*z - 0.1*y", "-0.5*y - 0.05*z", 0], [spread, spread, 0.1])
    solution = cf.solve(pde, u0, 2.0, 1e-5)
    flow, rest = expm(2 * slope), solve_continuous_lyapunov(slope, -2 * spread * np.eye(2))
    law = multivariate_normal(flow @ mean, rest + flow @ (np.diag([0.25, 0.01]) - rest) @ flow.T)
    points = np.column_stack([law.rvs(41, random_state=0), X])
    exact = law.pdf(points[:, :2]) * np.cos(np.pi * X / 2) * np.exp(-0.05 * np.pi**2)
    assert solution.final(points) == pytest.approx(exact, abs=1e-4 * exact.max())
    assert solution.final.ranks == (1, 1, 1, 1)
    assert solution.final.grid.bounds[2] == (0, 1)


def test_a_wall_beside_a_periodic_axis_with_a_source():
    u0 = field("0", [(0, 2 * np.pi), (0, 1)], (12, 10), {1: "absorbing"}, periodic=[True, False])
    pde = cf.PDE("laplace(u) + (2 + cos(x1))*x2*(1 - x2) + 4 + 2*cos(x1) - 2*x2*(1 - x2)")
    points = np.column_stack([7 * X[::-1], X])
    exact = (2 + np.cos(points[:, 0])) * X * (1 - X)
    assert cf.solve(pde, u0, 5.0, 1e-6).final(points) == pytest.approx(exact, abs=1e-5)


BURGERS = "0.1*laplace(u) - u*diff(u, x1)"


def burgers(x, t):
    fading = np.exp(-0.1 * np.pi**2 * t)
    return 0.2 * np.pi * fading * np.sin(np.pi * x) / (1.5 + fading * np.cos(np.pi * x))


def wave():
    return field("0.2*pi*sin(pi*x1)/(1.5 + cos(pi*x1))", [(0, 1)], 36, "absorbing")


@pytest.mark.parametrize(
    "solver",
    [
        lambda pde: cf.PerStepSolver(pde, tol=1e-6),
        lambda pde: cf.FixedFrameSolver(pde, tol=1e-6),
        lambda pde: cf.PerStepSolver(pde, tol=1e-6, scheme="lawson5"),
        pytest.param(lambda pde: cf.ThresholdSolver(pde, tol=1e-6), marks=pytest.mark.slow),
    ],
    ids=["default", "fixed frame", "explicit", "threshold"],
)
def test_every_solver_takes_a_nonlinear_equation_between_walls(solver):
    final = solver(cf.PDE(BURGERS)).solve(wave(), 0.3).final
    assert along(final) == pytest.approx(burgers(X, 0.3), abs=1e-5)


@pytest.mark.parametrize("scheme", ["rk4", "ab3"])
def test_given_steps_count_what_they_absorb(scheme):
    u0 = field("cos(pi*x1/2)", [(0, 1)], 12, {0: LEAKY})
    solution = cf.solve(cf.FokkerPlanck([0], 0.01), u0, 0.04, 1e-8, dt=1e-3, scheme=scheme)
    left = np.exp(-0.0004 * np.pi**2 / 4)
    assert along(solution.final) == pytest.approx(left * np.cos(np.pi * X / 2), abs=1e-6)
    assert solution.absorbed[-1, 0] == pytest.approx([0, 2 / np.pi * (1 - left)], abs=1e-7)


def test_an_rhs_that_needs_the_values_of_u_has_walls_too():
    class Logistic(cf.PerStepSolver):
        def rhs(self, u, t):
            return 0.1 * u.laplacian() + (1 - u.integrate()) * u

    final = Logistic(tol=1e-5).solve(field("3 + cos(pi*x1)", [(0, 1)], 14, "reflecting"), 1.0).final
    mass = 1 / (1 - 2 / 3 / np.e)
    exact = mass * (1 + np.cos(np.pi * X) / 3 * np.exp(-0.1 * np.pi**2))
    assert along(final) == pytest.approx(exact, abs=1e-4)


def test_a_python_coefficient_is_never_called_beyond_a_wall():
    def diffusion(x):
        assert (x >= 0).all() and (x <= 1).all()
        return 0.5 + x[:, 0]

    u0 = field("1", [(0, 1)], 8, "reflecting")
    final = cf.solve(cf.FokkerPlanck([0], diffusion), u0, 10.0, 1e-6).final
    assert along(final) == pytest.approx(1 / (0.5 + X) / np.log(3), abs=1e-5)


def test_a_resumed_run_goes_on_counting():
    def stop(u, t):
        if t > 0.1:
            raise StopIteration

    solver = cf.PerStepSolver(cf.FokkerPlanck([0], "0.5*(1 + t)"), tol=1e-6)
    part = solver.solve(field("1", [(0, 1)], 8, {0: LEAKY}), 1.0, save_at=[0.2], trackers=stop)
    assert part.times[-1] < 1
    absorbed = solver.resume(part).absorbed[-1, 0, 1]
    assert absorbed == pytest.approx(1 - cooled(X, 0.75)[1], abs=1e-6)


def test_a_half_line_that_reflects_settles_on_half_a_gaussian():
    u0 = field("exp(-(x1 + 1)**2/0.02)", [(-2, 0)], 64, {0: (None, "reflecting")})
    final = cf.solve(cf.FokkerPlanck(["-x1"], 2), u0 / u0.integrate(), 50.0, 1e-6).final
    assert final.probability("x1 > -1") == pytest.approx(erf(0.5), abs=1e-5)


@pytest.mark.parametrize(
    ("pde", "text", "walls", "error", "words"),
    [
        (cf.FokkerPlanck([1], 0), "sin(pi*x1)**8", "reflecting", cf.CoordflowError, "piles up"),
        (cf.PDE("-diff(u, x1, x1, x1)"), "1", "reflecting", ValueError, "order 3"),
        (cf.FokkerPlanck([0], 1), "1", {0: ("absorbing", None)}, ValueError, "open end"),
    ],
    ids=["piling", "dispersion", "cut off"],
)
@pytest.mark.filterwarnings("ignore::coordflow.AccuracyWarning")
def test_what_walls_cannot_do_is_refused_with_its_cause(pde, text, walls, error, words):
    with pytest.raises(error, match=words):
        cf.solve(pde, field(text, [(0, 1)], 32, walls), 1.0, 1e-4)


def test_a_box_that_drains_by_sixty_digits_keeps_its_slowest_mode():
    lengths, drift, spread = np.array([4.0, 4.8]), np.array([0.4, -0.3]), np.array([0.47, 0.6])
    tilts, text = drift / (2 * spread), "x1*(4 - x1)*x2*(4.8 - x2)*(1 + x1*x2)"
    bounds, walls = [(0, size) for size in lengths], dict.fromkeys([0, 1], "absorbing")
    u0 = field(f"exp({tilts[0]}*x1 + {tilts[1]}*x2)*{text}", bounds, (24, 28), walls)
    u = cf.solve(cf.FokkerPlanck(drift.tolist(), spread), u0, 200.0, 1e-7).final
    points = np.random.default_rng(0).uniform(0, lengths, (200, 2))
    rate = spread @ ((np.pi / lengths) ** 2 + tilts**2)
    amplitude = np.prod(8 * lengths**2 / np.pi**3) * (1 + lengths.prod() / 4) * np.exp(-200 * rate)
    exact = amplitude * np.exp(points @ tilts) * np.sin(np.pi * points / lengths).prod(axis=1)
    assert u(points) == pytest.approx(exact, rel=0, abs=1e-6 * exact.max())
