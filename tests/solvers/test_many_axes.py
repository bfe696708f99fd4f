"""Long steps on more than three axes, against closed forms and dense solutions."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import gamma

import coordflow as cf
from coordflow.adapt.step import StepPolicy
from coordflow.kernels import krylov
from coordflow.problems import get
from coordflow.solvers import forecast

slow = pytest.mark.slow


def gaussian_moments(matrix, diffusion, mean, covariance, t_end, push=lambda t: 0.0):
    """The mean and covariance under the drift ``matrix(t) x + push(t)``."""
    d = len(mean)

    def slope(t, state):
        a, c = matrix(t), state[d:].reshape(d, d)
        return np.r_[a @ state[:d] + push(t), (a @ c + c @ a.T + 2 * diffusion).ravel()]

    end = solve_ivp(slope, (0, t_end), np.r_[mean, covariance.ravel()], rtol=1e-11, atol=1e-13).y
    return end[:d, -1], end[d:, -1].reshape(d, d)


def assert_moments(state, mean, covariance, within):
    widths = np.sqrt(covariance.diagonal())
    assert np.abs((state.mean() - mean) / widths).max() < within
    assert np.abs((state.covariance() - covariance) / np.outer(widths, widths)).max() < within


def product_start(means, variances, shape):
    text = " + ".join(
        f"(x{i + 1} - {m})**2/{2 * v}" for i, (m, v) in enumerate(zip(means, variances))
    )
    return cf.FTTField.from_expression(f"exp(-({text}))", cf.Grid([(-6, 6)] * len(means), shape))


def test_couplings_that_no_mean_field_shows():
    # Every axis starts at rest in its own mean field, and the partners are not neighbours.
    matrix = -np.eye(5)
    matrix[0, 3], matrix[4, 1] = 0.7, -0.5
    u0 = product_start(np.zeros(5), np.full(5, 0.5), (31, 33, 29, 35, 37))
    solver = cf.FixedFrameSolver(cf.FokkerPlanck(matrix, 0.5), tol=1e-3)
    solution = solver.solve(u0, 1.0)
    exact = gaussian_moments(lambda t: matrix, np.eye(5) / 2, np.zeros(5), np.eye(5) / 2, 1.0)
    assert abs(exact[1][0, 3]) > 0.1
    assert_moments(solution.final, *exact, 3e-3)


@pytest.mark.parametrize(("rate", "integral"), [("30", 30), ("30 + t", 30.5), ("-60 - t", -60.5)])
def test_a_solution_that_fades_or_grows_keeps_its_relative_accuracy(rate, integral):
    grid = cf.Grid([(0, 2 * np.pi)] * 4, (9, 11, 13, 9), periodic=True)
    text = "2 + {}*cos(x1 - x2) + {}*sin(2*x3 + x4)"
    u0 = cf.FTTField.from_expression(text.format(1, 1), grid)
    pde = cf.PDE(f"0.1*laplace(u) - ({rate})*u")
    final = cf.solve(pde, u0, 1.0, 1e-5).final
    exact = cf.FTTField.from_expression(text.format(np.exp(-0.2), np.exp(-0.5)), grid)
    points = np.random.default_rng(0).uniform(0, 2 * np.pi, (200, 4))
    assert np.abs(final(points) * np.exp(integral) - exact(points)).max() < 1e-4


def survival_modes(matrix, noise, n=18):
    """The rates and weights of the mass under the drift ``matrix x`` in an absorbing unit square,
    from ``sin³(πx) sin³(πy)``, by Chebyshev collocation.
    """
    cheb, nodes = np.polynomial.chebyshev, np.cos(np.pi * np.arange(n + 1) / n)
    modes, x = np.linalg.inv(cheb.chebvander(nodes, n)), (nodes[1:-1] + 1) / 2
    first, second = (cheb.chebval(nodes, cheb.chebder(modes, k, 2)).T[1:-1, 1:-1] for k in (1, 2))
    weights = cheb.chebval(1, cheb.chebint(modes, lbnd=-1))[1:-1] / 2
    one, drifts = np.eye(n - 1), matrix @ np.reshape(np.meshgrid(x, x, indexing="ij"), (2, -1))
    operator = noise * (np.kron(second, one) + np.kron(one, second))
    operator -= np.kron(first, one) * drifts[0] + np.kron(one, first) * drifts[1]
    rates, vectors = np.linalg.eig(operator)
    start = np.linalg.solve(vectors, np.kron(*[np.sin(np.pi * x) ** 3] * 2))
    return rates, np.kron(weights, weights) @ vectors * start


def test_a_long_survival_between_absorbing_walls_and_where_the_rest_went():
    outer, inner = np.array([[-0.3, 0.4], [0.1, -0.2]]), np.array([[0.2, -0.3], [0.3, -0.5]])
    matrix, t_end = np.zeros((4, 4)), 10.0
    matrix[np.ix_([0, 3], [0, 3])], matrix[1:3, 1:3] = outer, inner
    grid = cf.Grid([(0, 1)] * 4, (15, 16, 17, 18), walls="absorbing")
    u0 = cf.FTTField.from_expression("*".join(f"sin(pi*x{k})**3" for k in range(1, 5)), grid)
    solution = cf.solve(cf.FokkerPlanck(matrix, 0.1), u0, t_end, 1e-3)
    (a, first), (b, second) = survival_modes(outer, 0.1), survival_modes(inner, 0.1)
    rates, weights = np.add.outer(a, b), np.outer(first, second)
    left = (weights * np.exp(rates * t_end)).sum().real
    assert left < 1e-15
    assert solution.final.integrate() / left == pytest.approx(1, abs=1e-3)
    through_inner = (weights * -b * np.expm1(rates * t_end) / rates).sum().real
    assert solution.absorbed[-1, 1:3].sum() == pytest.approx(through_inner, rel=1e-3)


def test_a_density_that_spreads_over_many_axes_is_not_held_to_more_than_tol(monkeypatch):
    d, repeated = 60, []
    monkeypatch.setattr(StepPolicy, "repeat", lambda *arguments: repeated.append(arguments))
    matrix = -np.eye(d) + 0.5 * np.eye(d, k=1) + 0.2 * np.eye(d, k=-1)
    mean, covariance = 0.5 * np.cos(np.arange(d)), 0.1 * np.eye(d)
    solver = cf.FixedFrameSolver(cf.FokkerPlanck(matrix, 0.5), tol=3e-2)
    final = solver.solve(cf.RidgeTensor.gaussian(mean, covariance), 0.15).final
    exact = gaussian_moments(lambda t: matrix, np.eye(d) / 2, mean, covariance, 0.15)
    assert_moments(final, *exact, 3e-2)
    assert not repeated


def test_a_coupling_and_a_force_that_vary_in_time():
    drift = ["-x1 + sin(3*t)*x2/2", "-x2/2 + cos(t)", "-x3 - t*x2/3", "-2*x4 + x3/4"]
    mean, variances = np.array([0.5, -0.3, 0.2, 0.0]), np.array([0.3, 0.5, 0.4, 0.6])

    def matrix(t):
        result = np.diag([-1, -0.5, -1, -2])
        result[0, 1], result[2, 1], result[3, 2] = np.sin(3 * t) / 2, -t / 3, 0.25
        return result

    start = mean, np.diag(variances)
    exact = gaussian_moments(matrix, np.eye(4) * 0.4, *start, 1.0, lambda t: [0, np.cos(t), 0, 0])
    pde, u0 = cf.FokkerPlanck(drift, 0.4), product_start(mean, variances, (41, 37, 39, 45))
    assert_moments(cf.FixedFrameSolver(pde, tol=1e-3).solve(u0, 1.0).final, *exact, 1e-3)
    assert_moments(cf.solve(pde, u0, 1.0, 1e-4).final, *exact, 1e-4)


@pytest.mark.parametrize(("wave", "t_end", "steps"), [(0.05, 40.0, 20), (2.0, 2.0, 15)])
def test_forced_oscillators_with_noise_on_their_velocities_alone(wave, t_end, steps):
    def matrix(t):
        stiffness = 1.5 + 0.3 * np.cos(wave * t)
        return np.array([[0, 1, 0, 0], [-stiffness, -1, 0.2, 0], [0, 0, 0, 1], [0.1, 0, -1, -1.3]])

    force = f"-(1.5 + 0.3*cos({wave}*t))*x1 - x2 + 0.2*x3 + 0.4*sin({wave}*t)"
    noise = [0, 0.4, 0, 0.5]
    pde = cf.FokkerPlanck(["x2", force, "x4", "0.1*x1 - x3 - 1.3*x4"], noise)
    mean, variances = np.array([0.3, 0.0, -0.2, 0.1]), np.array([0.3, 0.4, 0.35, 0.4])
    u0 = product_start(mean, variances, (41, 37, 39, 35))
    solution = cf.FixedFrameSolver(pde, tol=1e-3).solve(u0, t_end)
    start, push = (mean, np.diag(variances)), lambda t: [0, 0.4 * np.sin(wave * t), 0, 0]
    exact = gaussian_moments(matrix, np.diag(noise), *start, t_end, push)
    assert_moments(solution.final, *exact, 1e-3)
    assert len(solution.history) < steps


@pytest.mark.parametrize("factor", ["1", "cos(2*t)"])
def test_a_source_fills_an_empty_torus(factor):
    grid = cf.Grid([(0, 2 * np.pi)] * 4, (9, 11, 13, 7), periodic=True)
    pde = cf.PDE(f"0.1*laplace(u) + {factor}*(sin(x1 + 2*x4) + cos(x2)*sin(3*x3))")
    final = cf.solve(pde, cf.FTTField.from_expression("0", grid), 1.0, 1e-5).final
    x, turn = np.random.default_rng(0).uniform(0, 6, (50, 4)), 0 if factor == "1" else 2j
    first, second = (((np.exp(turn) - np.exp(-k)) / (k + turn)).real for k in (0.5, 1.0))
    exact = first * np.sin(x[:, 0] + 2 * x[:, 3]) + second * np.cos(x[:, 1]) * np.sin(3 * x[:, 2])
    np.testing.assert_allclose(final(x), exact, atol=2e-5)


def test_rotors_against_a_dense_exponential():
    shape = (13, 15, 11, 13)
    x = np.meshgrid(*(np.arange(n) * 2 * np.pi / n for n in shape), indexing="ij")
    waves = np.meshgrid(*(1j * np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij")
    drift = [
        1 + np.sin(x[1] - x[0]) / 2,
        np.sin(x[2] - x[1]) / 3,
        -0.5 + np.sin(x[0] - x[2]) / 4,
        np.sin(x[2] - x[3]) / 2,
    ]

    def slope(_, flat):
        u = flat.reshape(shape)
        modes = [0.4 * k * np.fft.fftn(u) - np.fft.fftn(f * u) for k, f in zip(waves, drift)]
        return np.fft.ifftn(sum(k * m for k, m in zip(waves, modes))).real.ravel()

    start = np.exp(np.cos(x[0]) + np.sin(x[1]) / 2 - np.cos(x[3]) / 2)
    exact = solve_ivp(slope, (0, 0.7), start.ravel(), rtol=1e-6).y[:, -1]
    grid = cf.Grid([(0, 2 * np.pi)] * 4, 24, periodic=True)
    u0 = cf.FTTField.from_expression("exp(cos(x1) + sin(x2)/2 - cos(x4)/2)", grid)
    texts = ["1 + sin(x2 - x1)/2", "sin(x3 - x2)/3", "-0.5 + sin(x1 - x3)/4", "sin(x3 - x4)/2"]
    solution = cf.solve(cf.FokkerPlanck(texts, 0.4), u0, 0.7, 1e-3)
    values = solution.final(np.column_stack([axis.ravel() for axis in x]))
    error = np.linalg.norm(values - exact) / np.linalg.norm(exact)
    assert error < 1e-3
    assert error / 5 < solution.error_estimate < 5 * error


def test_a_quadratic_drift_in_a_frame_that_follows_it():
    # x1 and x2 stay Gaussian and drive the others, whose means then obey linear equations.
    drift = ["-x1 + 6", "-x2/2 + x1", "-x3 + x1*x2/4", "-x4 + x2**2/8 + x3", "-x5 - x4 + x1"]
    start, variances, t_end = np.array([-3.0, 2.0, 0.0, 1.0, -1.0]), np.full(5, 0.04), 0.5

    def slope(_, s):
        m1, m2, m3, m4, m5, c11, c12, c22 = s
        means = 6 - m1, m1 - m2 / 2, (m1 * m2 + c12) / 4 - m3, (m2**2 + c22) / 8 + m3 - m4
        return [*means, m1 - m4 - m5, 0.2 - 2 * c11, c11 - 1.5 * c12, 0.2 + 2 * c12 - c22]

    exact = solve_ivp(slope, (0, t_end), [*start, 0.04, 0, 0.04], rtol=1e-11, atol=1e-13).y[:, -1]
    u0 = cf.RidgeTensor.gaussian(start, variances)
    solution = cf.solve(cf.FokkerPlanck(drift, 0.1), u0, t_end, 1e-4)
    np.testing.assert_allclose(solution.final.mean(), exact[:5], atol=2e-5)
    np.testing.assert_allclose(
        solution.final.covariance()[[0, 0, 1], [0, 1, 1]], exact[5:], atol=1e-5
    )
    assert abs(solution.final.gamma[1, 0]) > 0.01


@pytest.mark.parametrize(
    ("d", "gain", "shears"), [(10, "2/(1 + {}**2)", False), (6, "2*sin({})", True)]
)
def test_a_cascade_shears_only_if_its_ranks_would_outweigh_the_waves(d, gain, shears):
    drift = ["1 - x1", *(f"{gain.format(f'x{k}')} - x{k + 1}" for k in range(1, d))]
    u0 = cf.RidgeTensor.gaussian(np.full(d, 0.1 if shears else 0.8), 0.01 if shears else 0.05)
    seen = []

    def first_step(u, t):
        if t:
            seen.append(u.gamma)
            raise StopIteration

    cf.solve(cf.FokkerPlanck(drift, 0.01 if shears else 0.05), u0, 2.0, 1e-3, trackers=first_step)
    assert (np.count_nonzero(seen[0]) > d) == shears


def test_a_cascade_that_outgrows_its_linear_range_keeps_its_axes():
    # The slope at the start foretells a Gaussian of high rank, but the noise soon fills a wave.
    drift = ["1 - x1", *(f"1.2*sin(1.5*x{k}) - x{k + 1}" for k in range(1, 8))]
    u0 = cf.RidgeTensor.gaussian(np.zeros(8), 0.15)

    def unsheared(u, t):
        assert np.count_nonzero(u.gamma) == 8

    final = cf.solve(cf.FokkerPlanck(drift, 0.15), u0, 3.0, 2.5e-3, trackers=unsheared).final
    assert final.mean()[0] == pytest.approx(1 - np.exp(-3), abs=2e-3)


def test_a_long_chain_of_cubic_springs_keeps_its_axes():
    pulls = [f"0.3*((x{k + 1} - x{k}) + (x{k + 1} - x{k})**3)" for k in range(1, 16)]
    pairs = enumerate(zip(["0", *pulls], [*pulls, "0"]), 1)
    pde = cf.FokkerPlanck([f"{ahead} - {behind} - x{k}/2" for k, (behind, ahead) in pairs], 0.3)

    def first_step(u, t):
        if t:
            raise StopIteration

    u0 = cf.RidgeTensor.gaussian(np.cos(np.arange(16)) / 2, 0.15)
    assert np.count_nonzero(cf.solve(pde, u0, 2.0, 1e-3, trackers=first_step).final.gamma) == 16


def test_a_hub_that_saturates_keeps_its_axes():
    # At the start the hub is unstable, and its slope alone foretells a thin ridge of high rank.
    leaves = [f"x{k}" for k in range(2, 8)]
    drift = [f"x1 - x1**3 + 0.1*({' + '.join(leaves)})"]
    drift += [f"-{x} - 0.3*{x}**3 + 0.5*x1" for x in leaves]
    u0 = cf.RidgeTensor.gaussian(np.full(7, 0.2), 0.1)
    final = cf.solve(cf.FokkerPlanck(drift, 0.25), u0, 3.0, 1e-3).final
    assert np.count_nonzero(final.gamma) == 7
    # From 400,000 sample paths in antithetic pairs.
    np.testing.assert_allclose(final.mean()[:2], [0.279, 0.123], atol=3e-3)


@pytest.mark.slow
def test_a_narrow_start_keeps_the_axes_of_a_cubic_chain():
    drift = ["-x1**3 + x2/4", "-x2**3 + x3/4", "-x3**3 + x4/4", "-x4 - x4**3"]
    u0 = cf.RidgeTensor.gaussian([0.3, -0.2, 0.1, 0.5], 1e-5)
    solution = cf.solve(cf.FokkerPlanck(drift, 0.3), u0, 0.3, 1e-3)
    gamma = solution.final.gamma
    np.testing.assert_allclose(gamma, np.diag(gamma.diagonal()), atol=1e-12)
    alone = cf.RidgeTensor.gaussian([0.5], 1e-5)
    alone = cf.solve(cf.FokkerPlanck(["-x1 - x1**3"], 0.3), alone, 0.3, 1e-6).final
    assert solution.final.mean()[3] == pytest.approx(alone.mean()[0], abs=3e-4)
    assert solution.final.covariance()[3, 3] == pytest.approx(alone.covariance()[0, 0], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "d", "tol", "within"),
    [
        ("well-chain", 8, 3e-3, 5e-4),
        ("lorenz-96", 6, 1e-2, 5e-4),
        ("oscillators", 4, 3e-3, 5e-4),
        pytest.param("well-chain", 32, 1e-2, 2e-3, marks=slow),
        pytest.param("lorenz-96", 10, 1e-2, 1e-3, marks=slow),
        pytest.param("oscillators", 6, 1e-3, 3e-4, marks=slow),
    ],
)
def test_the_catalogue(name, d, tol, within):
    problem = get(name, d=d)
    solution = cf.solve(problem.pde, problem.initial(), problem.t_end, tol)
    moments = solution.final.mean(), solution.final.covariance()
    for key, moment in problem.observables.items():
        assert moment.expectation(*moments) == pytest.approx(problem.figures[key], abs=within)
    assert solution.final.mass() == pytest.approx(1, abs=tol / 100)
    assert np.abs(solution.history.mass_drift).max() < 2 * tol


@pytest.mark.slow
@pytest.mark.parametrize("d", [3, 5])
def test_slow_cooling_takes_steps_of_many_relaxation_times(d):
    pde = cf.FokkerPlanck([f"-{k}*x{k}**3" for k in range(1, d + 1)], "1/(1 + 0.001*t)")
    solution = cf.solve(pde, cf.RidgeTensor.gaussian([0] * d, 0.4), 3000, 1e-3)
    # So slow a change leaves the density at Boltzmann's, but for a lag of about 1e-4.
    variances = gamma(3 / 4) / gamma(1 / 4) / np.sqrt(np.arange(1, d + 1))
    assert_moments(solution.final, np.zeros(d), np.diag(variances), 3e-3)
    assert len(solution.history) < 100


@pytest.mark.slow
def test_a_settled_chain_takes_few_products_over_a_very_long_time(monkeypatch):
    products, extend = [0], krylov.Arnoldi.extend

    def counted(space, size):
        products[0] += size - space.size
        extend(space, size)

    monkeypatch.setattr(krylov.Arnoldi, "extend", counted)
    springs = [
        " + ".join(f"(x{j} - x{i})/2" for j in (i - 1, i + 1) if 0 < j < 5) for i in (1, 2, 3, 4)
    ]
    pde = cf.FokkerPlanck([f"x{i} - x{i}**3 + {f}" for i, f in enumerate(springs, 1)], 0.5)
    final = cf.solve(pde, cf.RidgeTensor.gaussian([0] * 4, 0.5), 5000, 1e-3).final
    # Boltzmann's density, by a transfer matrix.
    x = np.linspace(-3.5, 3.5, 141)
    own, link = np.exp(x**2 - x**4 / 2), np.exp(-(np.subtract.outer(x, x) ** 2) / 2)
    end = own * (link @ (own * (link @ (own * (link @ own)))))
    assert final.covariance()[0, 0] == pytest.approx(np.average(x**2, weights=end), rel=2e-3)
    assert products[0] < 30_000


def test_a_wide_part_keeps_its_mass():
    # The wide part has half of the mass, and a thousandth of the norm.
    d, matrix = 8, -0.2 * np.eye(8) + 0.1 * np.eye(8, k=1)
    parts = [(np.zeros(d), 0.05 * np.eye(d)), (np.full(d, 0.5), 1.5 * np.eye(d))]
    u0 = cf.RidgeTensor.gaussian_mixture([0.5, 0.5], *zip(*parts))
    final = cf.solve(cf.FokkerPlanck(matrix, 0.02), u0, 0.3, 1e-2).final
    ends = [gaussian_moments(lambda t: matrix, 0.02 * np.eye(d), *part, 0.3) for part in parts]
    mean = (ends[0][0] + ends[1][0]) / 2
    covariance = sum(c + np.outer(m - mean, m - mean) for m, c in ends) / 2
    assert_moments(final, mean, covariance, 0.1)


@pytest.mark.slow
def test_a_cap_on_the_rank_finishes_and_reports_its_cost():
    problem = get("lorenz-96", d=6)
    with pytest.warns(cf.AccuracyWarning, match="max_rank"):
        solution = cf.solve(problem.pde, problem.initial(), problem.t_end, 1e-5, max_rank=4)
    assert solution.history.stored_ranks.max() == 4
    assert 1e-2 < solution.error_estimate < 0.5
    assert solution.final.mean()[0] == pytest.approx(1.19137, abs=1e-2)


def test_a_rank_that_is_out_of_reach_says_so_early(monkeypatch):
    monkeypatch.setattr(forecast, "_AFFORDABLE", 1e9)
    problem = get("lorenz-96", d=6)

    def stop_once_warned(u, t):
        if caught:
            raise StopIteration

    with pytest.warns(cf.AccuracyWarning, match="heading for about .* tol = 1e-0") as caught:
        solution = cf.solve(problem.pde, problem.initial(), 1.0, 1e-3, trackers=stop_once_warned)
    assert solution.times[-1] < 0.3


@pytest.mark.slow
def test_ridges_in_a_frame_that_mixes_the_axes():
    # The second moments of z = (x1 - x2/2, x2, ...) obey linear equations, but for those of z1.
    d, drift = 4, ["-tanh(x1 - x2/2) - x2/2", "-x2", "-x3 + x2", "-x4/2 - x3"]
    mix = np.eye(d)
    mix[0, 1] = 0.5
    covariance = 0.03 * 0.8 ** abs(np.subtract.outer(range(d), range(d)))
    mean, noise = np.array([0.6, 0.4, -0.3, 0.2]), np.diag([0.05, 0.04, 0.06, 0.03])
    u0 = cf.RidgeTensor.gaussian(mix @ mean, mix @ covariance @ mix.T)
    final = cf.solve(cf.FokkerPlanck(drift, mix @ noise @ mix.T), u0, 0.6, 1e-3).final
    back = np.linalg.inv(mix)
    means, spreads = back @ final.mean(), back @ final.covariance() @ back.T
    start = cf.RidgeTensor.gaussian(mean[:1], covariance[:1, :1])
    alone = cf.solve(cf.FokkerPlanck(["-tanh(x1)"], 0.05), start, 0.6, 1e-7).final
    assert means[0] == pytest.approx(alone.mean()[0], abs=2e-4)
    assert spreads[0, 0] == pytest.approx(alone.covariance()[0, 0], rel=3e-3)
    matrix = np.array([[-1, 0, 0], [1, -1, 0], [0, -1, -0.5]])
    exact = gaussian_moments(lambda t: matrix, noise[1:, 1:], mean[1:], covariance[1:, 1:], 0.6)
    np.testing.assert_allclose(means[1:], exact[0], atol=2e-4)
    np.testing.assert_allclose(spreads[1:, 1:], exact[1], atol=2e-4)
