"""Runs on two and three axes, on the full array and in compressed bases, against dense solves."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import coordflow as cf
from coordflow.adapt import kinds
from coordflow.integrate.array import costs, marching, step
from coordflow.kernels import krylov
from coordflow.problems import get

G, FP = cf.RidgeTensor.gaussian, cf.FokkerPlanck
# The problems separate in the coordinates z = MAP x.
MAP = np.array([[0.9, 0.5], [-0.3, 1.1]])
Z1, Z2 = "(0.9*x1 + 0.5*x2)", "(-0.3*x1 + 1.1*x2)"
BACK, PERIODS = np.linalg.inv(MAP), [(0, 2 * np.pi)] * 2


@pytest.fixture(params=["array", "bases"])
def kind(request, monkeypatch):
    if request.param == "array":
        monkeypatch.setattr(kinds._Count, "array_wins", lambda *_: True)
    else:
        monkeypatch.setattr(kinds.Kinds, "has_array", lambda *_: False)


def line(half, n, drift, diffusion, end, mean, variance, potential=np.zeros_like):
    """A problem on one axis, by sinc collocation and a matrix exponential."""
    x, h = np.linspace(-half, half, n, retstep=True)
    gaps = np.subtract.outer(np.arange(n), np.arange(n))
    signs, safe = (-1.0) ** gaps, np.where(gaps, gaps, 1)
    first = np.where(gaps, signs / safe, 0) / h
    second = np.where(gaps, -2 * signs / safe**2, -(np.pi**2) / 3) / h**2
    matrix = -first * drift(x) + diffusion * second - np.diag(potential(x))
    return x, expm(end * matrix) @ stats.norm(mean, variance**0.5).pdf(x)


def error(u, first, second, back=BACK):
    points = np.stack(np.meshgrid(first[0], second[0], indexing="ij"), -1).reshape(-1, 2) @ back.T
    exact = np.outer(first[1], second[1]).ravel() / abs(np.linalg.det(back))
    return np.linalg.norm(u(points) - exact) / np.linalg.norm(exact)


def separable(first, second, diffusion, means, variance):
    drift = [f"{a}*({first}) + {b}*({second})" for a, b in BACK]
    return FP(drift, diffusion * BACK @ BACK.T), G(BACK @ means, variance * BACK @ BACK.T)


def wells(end):
    pde, u0 = separable(f"2*{Z1} - 2*{Z1}**3 + 0.1", f"-{Z2}", 0.25, [-1.0, 0.5], 0.05)
    first = line(2.6, 90, lambda z: 2 * z - 2 * z**3 + 0.1, 0.25, end, -1.0, 0.05)
    return pde, u0, first, line(4, 70, lambda z: -z, 0.25, end, 0.5, 0.05)


@pytest.mark.parametrize("tol", [1e-3, 1e-5])
def test_slanted_wells(kind, tol):
    pde, u0, *exact = wells(3.0)
    solution = cf.solve(pde, u0, 3.0, tol, save_at=[0.4, 1.7])
    assert solution.times.tolist() == [0.4, 1.7, 3.0]
    assert error(solution.final, *exact) < 2 * tol
    assert error(solution.states[1], *wells(1.7)[2:]) < 2 * tol
    assert np.abs(solution.history.mass_drift).max() < tol / 2


@pytest.mark.slow
@pytest.mark.parametrize("converges", [True, False])
def test_long_steps_by_shift_and_invert_or_else_in_products(monkeypatch, converges):
    tries, flow = [], krylov.preconditioned_flow
    monkeypatch.setattr(kinds._Count, "array_wins", lambda *_: True)
    monkeypatch.setattr(costs, "_WORTH_INVERTING", 300)
    monkeypatch.setattr(
        krylov,
        "preconditioned_flow",
        lambda *a: tries.append(1) or (flow(*a) if converges else None),
    )
    pde, u0, *exact = wells(25.0)
    assert error(cf.solve(pde, u0, 25.0, 1e-4).final, *exact) < 2e-4
    assert tries


def test_a_step_ends_where_its_grid_does(monkeypatch):
    shares, rounds = [], step.ArrayStep.iterates

    def noted(self):
        for found in rounds(self):
            shares.append(found.share)
            yield found

    monkeypatch.setattr(step.ArrayStep, "iterates", noted)
    monkeypatch.setattr(costs, "STEP", 0.0)
    pde, u0, *exact = wells(6.0)
    assert error(cf.solve(pde, u0, 6.0, 1e-5).final, *exact) < 2e-5
    assert min(shares) < 1


def test_a_ridge_between_the_first_nodes(kind):
    def drift(x):
        return -x + 3 * np.exp(-(((x - 0.7) / 0.08) ** 2))

    pde = FP(["-x1 + 3*exp(-((x1 - 0.7)/0.08)**2)", "-x2"], 0.5)
    exact = line(6, 500, drift, 0.5, 1.0, -1.0, 0.5), line(6, 40, lambda x: -x, 0.5, 1.0, 0.0, 0.5)
    assert error(cf.solve(pde, G([-1, 0], 0.5), 1.0, 1e-4).final, *exact, np.eye(2)) < 2e-4


@pytest.mark.parametrize(("scheme", "tol"), [(None, 1e-6), ("rk4", 1e-3)])
def test_a_drift_written_out_by_the_product_rule_draws_no_warning(scheme, tol):
    pde = cf.PDE("x1**3*diff(u, x1) + x2*diff(u, x2) + (3*x1**2 + 1)*u + 0.3*laplace(u)")
    first = line(4.5, 160, lambda x: -(x**3), 0.3, 2.0, 1.0, 0.2)
    second = line(5, 60, lambda x: -x, 0.3, 2.0, 0.5, 0.3)
    found = cf.PerStepSolver(pde, tol=tol, scheme=scheme).solve(G([1, 0.5], [0.2, 0.3]), 2.0).final
    assert error(found, first, second, np.eye(2)) < 2 * tol


def test_the_frame_rests_in_a_potential():
    pde = cf.PDE("0.5*laplace(u) - ((x1**2 - 2)**2 + 0.5*x2**4)*u")
    first = line(5, 90, np.zeros_like, 0.5, 6.0, 1.0, 0.3, lambda x: (x * x - 2) ** 2)
    second = line(5, 70, np.zeros_like, 0.5, 6.0, 0.5, 0.3, lambda x: 0.5 * x**4)
    solution = cf.solve(pde, G([1, 0.5], 0.3), 6.0)
    assert error(solution.final, first, second, np.eye(2)) < 2e-6
    assert np.array_equal(solution.history.gamma[1], solution.history.gamma[-1])


def periodic_error(pde, start, shape, end, rate, tol):
    """Against FFTs on the given grid. `rate` takes the nodes, the values and their Laplacian."""
    u0 = cf.FTTField.from_expression(start, cf.Grid(PERIODS, shape=shape, periodic=True), tol=1e-12)
    x, y = np.meshgrid(*(axis.nodes for axis in u0.grid.axes), indexing="ij")
    waves = np.add.outer(*(np.fft.fftfreq(n, 1 / n) ** 2 for n in shape))

    def slope(t, values):
        u = values.reshape(shape)
        return rate(t, x, y, u, np.fft.ifft2(-waves * np.fft.fft2(u)).real).ravel()

    exact = solve_ivp(slope, (0, end), u0.to_dense().ravel(), "DOP853", rtol=1e-9, atol=1e-12).y[
        :, -1
    ]
    final = cf.solve(cf.PDE(pde), u0, end, tol).final
    assert final.field.shape == shape
    return np.linalg.norm(final(np.column_stack([x.ravel(), y.ravel()])) - exact) / np.linalg.norm(
        exact
    )


@pytest.mark.slow
def test_fronts_sharpen_on_periodic_axes_that_started_smooth(kind):
    def rate(t, x, y, u, laplacian):
        return 0.1 * laplacian + u - u**3

    start = "0.02*(sin(x1 + 0.3) + 0.7*cos(x1 - x2) + 0.2)"
    assert periodic_error("0.1*laplace(u) + u - u**3", start, (80, 72), 6.0, rate, 1e-4) < 2e-4


def test_fine_stripes_and_a_late_source_act_on_a_smooth_periodic_start(kind):
    def rate(t, x, y, u, laplacian):
        source = t**4 * np.exp(20 * (np.cos(x - 2) + np.cos(y - 4) - 2))
        return 0.02 * laplacian + np.cos(14 * x + y) * u - u**2 + source

    pde = (
        "0.02*laplace(u) + cos(14*x1 + x2)*u - u**2 + t**4*exp(20*(cos(x1 - 2) + cos(x2 - 4) - 2))"
    )
    assert periodic_error(pde, "0.3 + 0.1*cos(x2)", (128, 64), 1.0, rate, 1e-4) < 2e-4


def test_a_fourth_order_term_does_not_shorten_the_steps(kind):
    # Each wave decays alone, at a rate that grows in time.
    waves = np.array([[1, 0], [1, 1], [0, 2], [2, -1], [7, 9]])
    start = " + ".join(f"cos({a}*x1 + {b}*x2)" for a, b in waves)
    u0 = cf.FTTField.from_expression(start, cf.Grid(PERIODS, (30, 36), periodic=True), 1e-12)
    solution = cf.solve(cf.PDE("-0.05*(1 + t)*laplace(laplace(u))"), u0, 2, 1e-5)
    x = np.random.default_rng(0).uniform(0, 6, (50, 2))
    exact = np.cos(x @ waves.T) @ np.exp(-0.2 * (waves**2).sum(axis=1) ** 2)
    np.testing.assert_allclose(solution.final(x), exact, atol=1e-4)
    assert len(solution.history) < 25


def test_a_stiff_drift_under_slowly_falling_noise_takes_long_steps():
    # So slow a change leaves the density at Boltzmann's, but for a lag of about 1e-4.
    pde = FP(["-300*(x1**3 + x1 - 0.5*x2)", "-300*(x2 - 0.5*x1)"], "200/(1 + 0.1*t)")
    solution = cf.solve(pde, G([0, 0], [0.4, 0.7]), 10, 1e-4)
    x = np.random.default_rng(0).normal(0, 0.6, (50, 2))
    energy = x[:, 0] ** 4 / 4 + (x**2).sum(axis=1) / 2 - x.prod(axis=1) / 2
    shape = solution.final(x) / solution.final(np.zeros((1, 2)))
    np.testing.assert_allclose(shape, np.exp(-3 * energy), atol=1e-3)
    assert len(solution.history) < 25


@pytest.mark.parametrize("tol", [1e-3, 1e-7])
def test_a_pulsing_shear_in_three_dimensions_is_marched(monkeypatch, tol):
    monkeypatch.setattr(kinds._Count, "array_wins", lambda *_: True)
    spans, march = [], marching.march
    monkeypatch.setattr(marching, "march", lambda *a: spans.append(a[3]) or march(*a))
    pde = cf.PDE(
        "0.2*diff(u, x3, x3) - (1 + cos(3*t))*sin(x2)*diff(u, x1) - t*diff(u, x3) + sin(t)*cos(x2)"
    )
    grid = cf.Grid([(0, 2 * np.pi)] * 3, (10, 32, 8), periodic=True)
    final = cf.solve(pde, cf.FTTField.from_expression("sin(x1 + 2*x3)", grid, 1e-12), 2, tol).final
    x1, x2, x3 = (x := np.random.default_rng(0).uniform(0, 6, (50, 3))).T
    wave = np.exp(-1.6) * np.sin(x1 - (2 + np.sin(6) / 3) * np.sin(x2) + 2 * (x3 - 2))
    np.testing.assert_allclose(final(x), wave + (1 - np.cos(2)) * np.cos(x2), atol=3 * tol)
    assert sum(spans) >= 2 - 1e-9


def test_a_faint_short_wave_that_grows_keeps_its_points():
    grid = cf.Grid(PERIODS, shape=(40, 12), periodic=True)
    u0 = cf.FTTField.from_expression("(1 + 0.5*cos(x2))*(1 + 1e-6*cos(10*x1))", grid, tol=1e-12)
    pde = cf.PDE("-0.02*diff(diff(u, x1), x1) - 1e-4*diff(diff(diff(diff(u, x1), x1), x1), x1)")
    x = np.column_stack([np.linspace(0, 6, 50), np.ones(50)])
    exact = (1 + 0.5 * np.cos(1)) * (1 + 1e-6 * np.exp(12.0) * np.cos(10 * x[:, 0]))
    assert np.abs(cf.solve(pde, u0, 12.0, 1e-3).final(x) - exact).max() < 1e-2


@pytest.mark.slow
def test_squeezed_tails_of_a_limit_cycle_do_not_run_away():
    pde = FP(["x2", "0.25*(1 - x1**2)*x2 - x1"], 0.55)
    solution = cf.solve(pde, G([0.5, 0.0], 0.3), 8.0, 1e-3)
    x = np.random.default_rng(0).normal([[0.5], [0.0]], 0.3**0.5, (2, 100_000))
    rng, dt = np.random.default_rng(1), 0.02

    def drift(x):
        return np.array([x[1], 0.25 * (1 - x[0] ** 2) * x[1] - x[0]])

    for _ in range(400):
        kicked, slope = x + (1.1 * dt) ** 0.5 * rng.normal(size=x.shape), drift(x)
        x = kicked + dt / 2 * (slope + drift(kicked + dt * slope))
    assert solution.final.covariance() == pytest.approx(np.cov(x), abs=0.06)
    assert max(solution.final.field.shape) < 120
    strict = cf.solve(pde, G([0.5, 0.0], 0.3), 8.0, 1e-5).final
    assert solution.final.covariance().diagonal() == pytest.approx(
        strict.covariance().diagonal(), rel=5e-3
    )


@pytest.mark.slow
def test_lorenz_63_at_nearly_full_rank():
    problem = get("lorenz-63")
    final = cf.solve(problem.pde, problem.initial(), problem.t_end, 1e-2).final
    mean, listed = final.mean(), np.array([*problem.figures.values()])
    assert mean == pytest.approx(listed[:3], abs=0.02)
    assert final.covariance().diagonal() + mean**2 == pytest.approx(listed[3:], rel=2e-3)


def test_a_density_at_rest_costs_no_more_for_a_longer_run(monkeypatch):
    cycles, cycle = [], krylov.cycle
    monkeypatch.setattr(kinds._Count, "array_wins", lambda self: True)
    monkeypatch.setattr(costs.Inversion, "pays", lambda *given: False)
    monkeypatch.setattr(krylov, "cycle", lambda *given: cycles.append(0) or cycle(*given))
    pde = FP(["x2", "-x1 - x1**3/3 - x2"], [0, 0.5])
    final = cf.solve(pde, G([0.5, 0], 0.3), 1e4, 1e-3).final
    x = np.linspace(-5, 5, 401)
    variance = np.average(x**2, weights=np.exp(-(x**2) - x**4 / 6))
    assert final.covariance() == pytest.approx(np.diag([variance, 0.5]), abs=1e-3)
    assert len(cycles) < 3000
