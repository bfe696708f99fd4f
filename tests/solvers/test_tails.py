"""Faint tails that carry much of a variance, against a dense solver on a wide box."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import coordflow as cf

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


def dense_moments(drift, diffusion, mean, variance, time, box, points=701):
    x = np.linspace(*box, points, endpoint=False)
    waves = 2j * np.pi * np.fft.fftfreq(points, x[1] - x[0])
    slope = np.fft.ifft(waves[:, None] * np.fft.fft(np.eye(points), axis=0), axis=0).real
    velocity = eval(drift, vars(np) | {"x1": x})
    generator = slope @ (diffusion * slope - np.diag(velocity))
    density = expm(time * generator) @ np.exp(-((x - mean) ** 2) / (2 * variance))
    mean = np.average(x, weights=density)
    return mean, np.average((x - mean) ** 2, weights=density)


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
