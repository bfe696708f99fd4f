import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_lyapunov

from coordflow.kernels.covariance import propagated

SLOPE = np.array([[-1.0, 3.0, 0.2], [0.0, -40.0, 1.0], [-0.5, 0.3, -0.4]])
DIFFUSION = np.array([[0.3, 0.1, 0.0], [0.1, 0.2, 0.0], [0.0, 0.0, 0.0]])
START = np.array([[2.0, 0.0, -0.4], [0.0, 0.1, 0.1], [-0.4, 0.1, 1.0]])


@pytest.mark.parametrize("time", [1e-3, 0.7])
def test_against_the_differential_equation(time):
    def rate(t, entries):
        half = SLOPE @ entries.reshape(3, 3) + DIFFUSION
        return (half + half.T).ravel()

    exact = solve_ivp(rate, (0, time), START.ravel(), rtol=1e-11, atol=1e-13).y[:, -1]
    assert propagated(START, SLOPE, DIFFUSION, time).ravel() == pytest.approx(exact, abs=1e-9)


def test_a_long_time_gives_the_steady_covariance():
    steady = solve_continuous_lyapunov(SLOPE, -2 * DIFFUSION)
    assert propagated(START, SLOPE, DIFFUSION, 1e4) == pytest.approx(steady, abs=1e-12)
