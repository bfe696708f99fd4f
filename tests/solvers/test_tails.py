"""Faint tails that carry much of a variance, against a dense solver on a wide box."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, expm

import coordflow as cf
from coordflow.adapt import kinds
from coordflow.adapt.step import StepPolicy

# The drift, the diffusion, the start's mean and variance, the time, and the reference's box.
PROBLEMS = {
    "a second well": ("x1 - x1**3", 0.04, -1, 0.02, 6, (-2.4, 2.4)),
    "a barrier beyond the box": ("-sin(2*x1) - 0.1*x1", 0.13, 0, 0.05, 10, (-9, 9)),
    "a washboard": ("0.5 - sin(x1)", 0.12, 0.5, 0.1, 8, (-8, 16)),
    "a cliff": ("-x1 + 3*(1 + tanh(4*(x1 - 1)))", 0.06, 0, 0.04, 2, (-2.5, 8.5)),
    "a bump that holds some back": ("6 - 3*exp(-4*(x1 - 9)**2)", 0.05, 0, 0.05, 2.5, (-2, 20)),
    "ringing": ("7*tanh(0.75*x1 - 1.45) - 1.77*x1 + 3.5", 0.027, 4.5, 0.6, 2.8, (-4, 10)),
    "a steep seam": ("0.92*x1 - 1.2*x1**3 - 0.14", 0.16, 0.53, 0.55, 5.4, (-4.8, 5.6)),
}


def fourier_derivative(x):
    waves = 2j * np.pi * np.fft.fftfreq(len(x), x[1] - x[0])
    return np.fft.ifft(waves[:, None] * np.fft.fft(np.eye(len(x)), axis=0), axis=0).real


def dense_moments(drift, diffusion, mean, variance, time, box, points=701):
    """A list of diffusions holds for equal shares of the time."""
    x = np.linspace(*box, points, endpoint=False)
    slope = fourier_derivative(x)
    velocity = eval(drift, vars(np) | {"x1": x})
    density = np.exp(-((x - mean) ** 2) / (2 * variance))
    for each in np.atleast_1d(diffusion):
        generator = slope @ (each * slope - np.diag(velocity))
        density = expm(time / np.size(diffusion) * generator) @ density
    mean = np.average(x, weights=density)
    return mean, np.average((x - mean) ** 2, weights=density)


def dense_variance_with_inertia(friction, diffusion, of_place, of_speed, time, modes=14):
    """In a double well, by Fourier modes of the place and Hermite functions of the velocity."""
    x, heat = np.linspace(-2.1, 2.1, 75, endpoint=False), diffusion / friction
    assert of_speed == heat
    slope = fourier_derivative(x)
    up = np.diag(np.sqrt(np.arange(1, modes)), -1)
    # Over the root of Boltzmann's density, transport is antisymmetric, and so stays stable.
    root = np.exp((x**2 / 2 - x**4 / 4) / (2 * heat))
    transport = heat**0.5 * np.kron(up, np.diag(x - x**3) / (2 * heat) - slope)
    generator = transport - transport.T - friction * np.kron(up @ up.T, np.eye(len(x)))
    start = np.exp(-((x + 1) ** 2) / (2 * of_place)) / root
    density = root * (expm(time * generator)[: len(x), : len(x)] @ start)
    return np.average((x - np.average(x, weights=density)) ** 2, weights=density)


@pytest.mark.parametrize(
    ("name", "d", "tol"),
    [
        ("a second well", 1, 1e-3),
        ("a second well", 4, 1e-3),
        ("a barrier beyond the box", 2, 3e-3),
        ("a barrier beyond the box", 5, 3e-3),
        ("a washboard", 1, 1e-3),
        ("a washboard", 4, 1e-3),
        ("ringing", 1, 1e-2),
        ("a steep seam", 1, 1e-3),
        ("a cliff", 4, 1e-2),
        ("a bump that holds some back", 4, 5e-4),
    ],
)
def test_the_variance_is_within_ten_tol(name, d, tol):
    drift, diffusion, start, spread, time, _ = PROBLEMS[name]
    pde = cf.FokkerPlanck([drift, *(f"-x{k}" for k in range(2, d + 1))], diffusion)
    final = cf.solve(pde, cf.RidgeTensor.gaussian([start] + [0] * (d - 1), spread), time, tol).final
    mean, variance = dense_moments(*PROBLEMS[name])
    assert final.mean()[0] == pytest.approx(mean, abs=10 * tol * variance**0.5)
    assert final.covariance()[0, 0] == pytest.approx(variance, rel=10 * tol)


@pytest.mark.parametrize(
    ("diffusion", "start", "spread", "time", "d", "tol"),
    [
        (0.0202, 5.53, 0.7, 2.87, 1, 5e-3),
        (0.029, 5.06, 0.572, 2.94, 4, 1.6e-3),
        (0.0271, 4.5, 0.6, 2.52, 6, 1.7e-3),
    ],
)
def test_a_wide_start_whose_tail_lies_over_a_barrier(diffusion, start, spread, time, d, tol):
    drift = PROBLEMS["ringing"][0]
    pde = cf.FokkerPlanck([drift, *(f"-x{k}" for k in range(2, d + 1))], diffusion)
    final = cf.solve(pde, cf.RidgeTensor.gaussian([start] + [0] * (d - 1), spread), time, tol).final
    variance = dense_moments(drift, diffusion, start, spread, time, (-6, 14))[1]
    assert final.covariance()[0, 0] == pytest.approx(variance, rel=4 * tol)


@pytest.mark.parametrize("d", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_a_wide_start_over_a_barrier_that_no_axis_meets(d):
    drift, tol = "3*x1/(1 + x1**2) - x1", 5e-4
    pde, _, along = turned(drift, 0.015, 1.52, 0.76, 0, d)
    final = cf.solve(pde, cf.RidgeTensor.gaussian(1.52 * along, 0.124), 4, tol).final
    variance = dense_moments(drift, 0.015, 1.52, 0.124, 4, (-3, 4.5))[1]
    assert along @ final.covariance() @ along == pytest.approx(variance, rel=3 * tol)


@pytest.mark.slow
def test_a_wide_start_from_which_two_wells_flip_only_together():
    drift = ["x1 - x1**3 + 1.25*(x2 - x1)", "x2 - x2**3 + 1.25*(x1 - x2)"]
    diffusion, spread, time, tol = 0.022, 0.12, 3.2, 2e-3
    x = np.linspace(-1.7, 2.9, 161, endpoint=False)
    slope = fourier_derivative(x)
    velocity = eval(drift[0], {"x1": x[:, None], "x2": x})

    def rate(t, values):
        # The density is symmetric in its two axes.
        density = values.reshape(velocity.shape)
        half = slope @ (diffusion * slope @ density - velocity * density)
        return (half + half.T).ravel()

    start = np.exp(-((x - 1) ** 2) / (2 * spread))
    end = solve_ivp(
        rate, (0, time), np.outer(start, start).ravel(), t_eval=[time], rtol=1e-7, atol=1e-11
    )
    marginal = end.y.reshape(velocity.shape).sum(axis=1)
    variance = np.average((x - np.average(x, weights=marginal)) ** 2, weights=marginal)
    u0 = cf.RidgeTensor.gaussian([1, 1], spread)
    final = cf.solve(cf.FokkerPlanck(drift, diffusion), u0, time, tol).final
    assert final.covariance()[0, 0] == pytest.approx(variance, rel=3 * tol)


@pytest.mark.parametrize(
    ("hot", "cold", "d", "tol"), [(0.025, 0.001, 1, 3e-3), (0.03, 0.002, 2, 1e-3)]
)
def test_what_crosses_a_barrier_before_the_noise_falls(hot, cold, d, tol):
    diffusion = f"{(hot + cold) / 2} + {(hot - cold) / 2}*sign(3 - t)"
    pde = cf.FokkerPlanck(["x1 - x1**3", "-x2"][:d], diffusion)
    solution = cf.solve(pde, cf.RidgeTensor.gaussian([1, 0][:d], hot / 2), 6, tol)
    variance = dense_moments("x1 - x1**3", [hot, cold], 1, hot / 2, 6, (-2, 2))[1]
    assert solution.final.covariance()[0, 0] == pytest.approx(variance, rel=3 * tol)


def two_peaks(d):
    peaks = "(exp(-270*(x1 - 1)**2) + 1e-5*exp(-270*(x1 + 1)**2))"
    grid = cf.Grid([(-1.6, 1.6)] + [(-1.3, 1.3)] * (d - 1), (151, 31, 31, 31)[:d])
    others = "".join(f"*exp(-17*x{k}**2)" for k in range(2, d + 1))
    return cf.FTTField.from_expression(peaks + others, grid)


@pytest.mark.parametrize("d", [1, 4])
def test_a_faint_far_peak_in_the_formula_of_the_start_is_kept(d):
    pde = cf.FokkerPlanck(["8*(x1 - x1**3)", "-x2", "-x3", "-x4"][:d], 0.03)
    final = cf.solve(pde, two_peaks(d), 0.3, 1e-3).final
    core = dense_moments("8*(x1 - x1**3)", 0.03, 1, 1 / 540, 0.3, (0, 2), 201)
    assert final.covariance()[0, 0] == pytest.approx(core[1] + 4e-5 * core[0] ** 2, rel=2e-3)


def test_a_box_does_not_shrink_to_just_past_a_small_far_peak(monkeypatch):
    repeats, repeat = [], StepPolicy.repeat
    monkeypatch.setattr(StepPolicy, "repeat", lambda *given: repeats.append(repeat(*given)))
    pde = cf.FokkerPlanck(["8*(x1 - x1**3)", "-x2", "-x3", "-x4"], "0.03*exp(-t/2)")
    final = cf.solve(pde, two_peaks(4), 2, 1e-3).final
    # The core has forgotten all but the last quarter of the run.
    noises = 0.03 * np.exp(-np.linspace(1.5, 2, 201)[1::2] / 2)
    core = dense_moments("8*(x1 - x1**3)", noises, 1, 1e-3, 0.5, (0.7, 1.3), 61)
    assert final.covariance()[0, 0] == pytest.approx(core[1] + 4e-5 * core[0] ** 2, rel=2e-3)
    assert len(repeats) < 6


def turned(model, diffusion, start, angle, tie, d):
    """The model along a direction at this angle, and across it a coordinate that follows."""
    turn = np.eye(d)
    turn[:2, :2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    along, across = (f"({a:.15f}*x1 + {b:.15f}*x2)" for a, b in turn[:2, :2])
    parts = f"({model.replace('x1', along)})", f"2*({tie}*{along} - {across})"
    drift = [f"{a:.15f}*{parts[0]} + {b:.15f}*{parts[1]}" for a, b in turn[:2, :2].T]
    pde = cf.FokkerPlanck(drift + [f"-x{k}" for k in range(3, d + 1)], diffusion)
    mean = turn.T @ np.pad([start, tie * start], (0, d - 2))
    return pde, cf.RidgeTensor.gaussian(mean, diffusion / 2), turn[0]


@pytest.mark.parametrize(
    ("model", "diffusion", "start", "box", "angle", "tie", "d", "tol"),
    [
        ("x1 - x1**3", 0.04, -1, (-2.4, 2.4), 0.7, 0, 2, 1e-3),
        ("x1 - x1**3", 0.04, -1, (-2.4, 2.4), 1.0, 0.8, 4, 2e-3),
        ("0.5 - sin(x1)", 0.1, 0.5, (-8, 16), 0.6, -0.4, 2, 3e-3),
        ("x1 - x1**3 + 0.088", 0.065, -1, (-2.4, 2.4), 0.94, 0, 4, 3e-3),
        (PROBLEMS["a cliff"][0], 0.02, 0, (-2.5, 8.5), 0.9, 0, 2, 3e-3),
    ],
)
def test_a_barrier_that_lies_askew(model, diffusion, start, box, angle, tie, d, tol):
    pde, u0, along = turned(model, diffusion, start, angle, tie, d)
    variance = dense_moments(model, diffusion, start, diffusion / 2, 6, box, 401)[1]
    covariance = cf.solve(pde, u0, 6, tol).final.covariance()
    assert along @ covariance @ along == pytest.approx(variance, rel=5 * tol)


@pytest.mark.parametrize(("gain", "angle", "d"), [(1.87, 0.74, 2), (1.77, 1.04, 4)])
def test_a_slack_flow_without_a_barrier(gain, angle, d):
    model = f"0.05 + {gain}*x1**2/(1 + x1**2) - x1"
    pde, u0, along = turned(model, 0.007, 0.06, angle, 0, d)
    variance = dense_moments(model, 0.007, 0.06, 0.0035, 10, (-0.8, 3), 301)[1]
    covariance = cf.solve(pde, u0, 10, 1e-3).final.covariance()
    assert along @ covariance @ along == pytest.approx(variance, rel=5e-3)


def test_independent_wells_at_a_tight_tol():
    # The way between a step's stops leaves the span of those, by far more than this tol.
    models, means = [f"{1 + k / 10}*x1 - x1**3" for k in range(4)], [0.5, 0.3, -0.2, -0.5]
    pde = cf.FokkerPlanck([m.replace("x1", f"x{k}") for k, m in enumerate(models, 1)], 0.5)
    final = cf.solve(pde, cf.RidgeTensor.gaussian(means, 0.16), 0.4, 2e-10).final
    truth = [dense_moments(m, 0.5, x, 0.16, 0.4, (-5, 5), 301)[1] for m, x in zip(models, means)]
    np.testing.assert_allclose(final.covariance().diagonal(), truth, rtol=1e-9)


def test_wells_that_are_sheared_in_pairs_get_their_own_axes():
    models, means = ["1.2*tanh(x1 - 0.7) - 1.4*x1", "x1 - 0.4*x1**3"] * 2, [0.5, 0.3, -0.2, -0.5]
    shear = np.eye(4) + np.diag([0.3, -0.2, 0.4], -1)
    own = [
        " + ".join(f"{c:.15f}*x{k}" for k, c in enumerate(row, 1) if abs(c) > 1e-12)
        for row in np.linalg.inv(shear)
    ]
    models[3] = "-x1"
    parts = [model.replace("x1", f"({text})") for model, text in zip(models, own)]
    drift = [" + ".join(f"{c}*({p})" for c, p in zip(row, parts) if c) for row in shear]
    pde = cf.FokkerPlanck(drift, 0.3 * shear @ shear.T)
    solution = cf.solve(pde, cf.RidgeTensor.gaussian(shear @ means, 0.2 * shear @ shear.T), 3, 1e-3)
    truth = [dense_moments(m, 0.3, x, 0.2, 3, (-6, 6), 201)[1] for m, x in zip(models, means)]
    np.testing.assert_allclose(solution.final.covariance(), shear * truth @ shear.T, atol=2e-3)
    assert max(solution.final.ranks) <= 3


def test_a_barrier_on_an_axis_without_noise():
    pde = cf.FokkerPlanck(["x2", "x1 - x1**3 - 2*x2"], [0, 0.08])
    u0 = cf.RidgeTensor.gaussian([-1, 0], [0.02, 0.04])
    variance = cf.solve(pde, u0, 12, 1e-3).final.covariance()[0, 0]
    assert variance == pytest.approx(dense_variance_with_inertia(2, 0.08, 0.02, 0.04, 12), 5e-3)


def test_what_crosses_early_and_lands_late():
    model = "2.69*(x1 - 0.331*x1**3) - 0.211", 0.139, 1.15, 0.0351, 19.2
    u0 = cf.RidgeTensor.gaussian([1.15], 0.0351)
    variance = cf.solve(cf.FokkerPlanck([model[0]], 0.139), u0, 19.2, 1e-2).final.covariance()
    assert variance[0, 0] == pytest.approx(dense_moments(*model, (-3.2, 3.2), 301)[1], rel=0.05)


def test_no_barrier_is_seen_beyond_a_wall():
    grid = cf.Grid([(0, 3), (-5, 3.5)], (16, 48), walls={0: "reflecting", 1: (None, "absorbing")})
    u0 = cf.FTTField.from_expression("exp(-(x2 - 1)**2)*(3.5 - x2)", grid)
    solution = cf.solve(cf.FokkerPlanck(["0*x1", "3 - 4*x2"], 5), u0, 1.3, 1e-5)
    assert solution.run_state.strays is None


def test_the_box_stays_small_where_nothing_can_cross():
    pde = cf.FokkerPlanck(["x1 - x1**3"], 0.008)
    final = cf.solve(pde, cf.RidgeTensor.gaussian([-1], 0.004), 10, 1e-3).final
    upper = final.gamma[0, 0] * final.field.grid.axes[0].upper + final.shift[0]
    assert upper < -0.3


def test_a_rough_first_sweep_does_not_excuse_a_crowded_grid():
    drift = "5.29*(0.628*x1 + 1.3 - 0.624*(0.628*x1 + 1.43)**3)"
    pde = cf.FokkerPlanck([drift, *(f"-x{k}/0.3" for k in (2, 3, 4))], [1.79, *[0.67] * 3])
    u0 = cf.RidgeTensor.gaussian([-1.04, 0, 0, 0], [1.84, 0.2, 0.2, 0.2])
    variance = dense_moments(drift, 1.79, -1.04, 1.84, 0.336, (-9, 8))[1]
    assert cf.solve(pde, u0, 0.336, 1e-2).final.covariance()[0, 0] == pytest.approx(variance, 0.03)


def test_the_variance_across_a_thin_ridge_that_lies_askew_in_the_frame():
    first, second = "(-0.276*x1 - 0.683*x2 - 0.884)", "(0.672*x1 - 0.271*x2 + 0.561)"
    wells, tie = f"(1.33*tanh(1.78*{first}) - {first} - 0.159)", f"(0.312*{first} - 0.99*{second})"
    drift = [f"-1.28*{wells} + 3.21*{tie}", f"-3.16*{wells} - 1.3*{tie}", "-2.5*x3", "-2.5*x4"]
    mean, noise = [-2.43, -0.629, 0, 0], [0.129, 0.129, 0.5, 0.5]
    covariance = block_diag([[0.111, -0.0119], [-0.0119, 0.0458]], 0.2, 0.2)

    def variance(d, tol):
        u0 = cf.RidgeTensor.gaussian(mean[:d], covariance[:d, :d])
        return cf.solve(cf.FokkerPlanck(drift[:d], noise[:d]), u0, 2, tol).final.covariance()[0, 0]

    # The idle axes change nothing, and two axes take steps of another kind.
    assert variance(4, 1e-2) == pytest.approx(variance(2, 1e-5), rel=0.05)


@pytest.mark.parametrize(
    ("d", "drift", "variance"),
    [(8, "-3*x1 - x1**3", 0.6), pytest.param(40, "-x1 - x1**3", 0.4, marks=pytest.mark.slow)],
)
def test_a_wide_start_that_a_steep_flow_draws_in(d, drift, variance, monkeypatch):
    made, make = [], kinds.Meter
    monkeypatch.setattr(kinds, "Meter", lambda *given: made.append(make(*given)) or made[-1])
    driven = [drift.replace("x1", f"x{k + 1}") + f" + 0.5*x{k}" for k in range(1, d)]
    pde, u0 = cf.FokkerPlanck([drift, *driven], 0.2), cf.RidgeTensor.gaussian([0.1] * d, variance)
    final = cf.solve(pde, u0, 1.0, 1e-3).final
    exact = dense_moments(drift, 0.2, 0.1, variance, 1.0, (-6, 6), 401)
    assert final.mean()[0] == pytest.approx(exact[0], abs=3e-4)
    assert final.covariance()[0, 0] == pytest.approx(exact[1], rel=1e-3)
    # Long steps, or a box that noise holds open, take several times these operations.
    assert sum(each.work for each in made) < 1e11


@pytest.mark.parametrize(
    ("model", "tol"),
    [
        (("2.038*x1 - 1.371*x1**3 - 0.225", 0.678, -0.046, 0.6742, 5.086), 1e-3),
        (("0.711*x1 - 0.466*x1**3 - 0.103", 0.2706, 1.479, 0.5865, 2.364), 1e-3),
        (("2.011*x1 - 0.777*x1**3 - 0.31", 0.552, -1.211, 0.0541, 0.508), 1e-4),
        (("1.588*x1 - 1.679*x1**3 + 0.079", 0.1076, 0.936, 0.019, 13.16), 1e-4),
    ],
)
def test_a_steep_flow_through_the_faces_moves_no_mass_between_wells(model, tol):
    drift, diffusion, start, spread, time = model
    u0 = cf.RidgeTensor.gaussian([start], spread)
    final = cf.solve(cf.FokkerPlanck([drift], diffusion), u0, time, tol).final
    mean, variance = dense_moments(*model, (-2.2 - 4.6 * spread**0.5, 2.4 + 5.4 * spread**0.5), 301)
    assert final.mean()[0] == pytest.approx(mean, abs=3 * tol * variance**0.5)
    assert final.covariance()[0, 0] == pytest.approx(variance, rel=3 * tol)


def test_ringing_does_not_widen_a_box_into_an_ever_faster_flow():
    model = "2.675*x1 - 0.98*x1**3 - 0.262", 0.5753, -0.138, 2.2304, 1.141
    pde = cf.FokkerPlanck([model[0], "-2.675*x2"], 0.5753)
    solution = cf.solve(pde, cf.RidgeTensor.gaussian([-0.138, 0], 2.2304), 1.141, 1e-3)
    variance = dense_moments(*model, (-9, 9), 401)[1]
    assert solution.final.covariance()[0, 0] == pytest.approx(variance, rel=3e-3)
    assert max(max(step.shape) for step in solution.history) < 120
