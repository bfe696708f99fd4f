"""Default runs that the first release saved still open, and resume.

That release wrote both files from ``cf.solve(PDE, cf.RidgeTensor.gaussian(MEAN, COVARIANCE), 2.0,
save_at=[0.25, 1.0])``. A tracker stopped the unfinished run after t = 0.5. Do not write them anew.
"""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm, solve_continuous_lyapunov

import coordflow as cf

DATA = Path(__file__).parent / "data"
PDE = cf.FokkerPlanck(["x2", "-2*x1 - x2/2"], [0.05, 0.1])
MEAN, COVARIANCE = np.array([1.0, -0.5]), np.array([[0.3, 0.1], [0.1, 0.5]])
POINTS = np.stack(np.meshgrid(np.linspace(-4, 4, 41), np.linspace(-5, 5, 47)), -1).reshape(-1, 2)


def check(solution, times):
    """The saved states are the exact normal densities, to ten times the default tol."""
    drift = np.array([[0, 1], [-2, -0.5]])
    steady = solve_continuous_lyapunov(drift, -2 * np.diag([0.05, 0.1]))
    np.testing.assert_allclose(solution.times, times, rtol=1e-14)
    for time, u in zip(times, solution.states, strict=True):
        flow = expm(time * drift)
        covariance = steady + flow @ (COVARIANCE - steady) @ flow.T
        exact = stats.multivariate_normal(flow @ MEAN, covariance).pdf(POINTS)
        assert np.linalg.norm(u(POINTS) - exact) < 1e-5 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("name", "reason", "times", "records"),
    [
        ("finished", "finished", [0.25, 1, 2], 48),
        ("unfinished", "stopped", [0.25, 0.5402476780185758], 16),
    ],
)
def test_a_file_opens_whole(name, reason, times, records):
    path = DATA / f"default-{name}-v1.h5"
    solution = cf.load(path)
    check(solution, times)
    assert (solution.stop_reason, solution.warnings) == (reason, ())
    assert len(solution.history) == records
    with h5py.File(path) as file:
        assert len(file["history"]) == 18
        for column, values in file["history"].items():
            np.testing.assert_array_equal(solution.history[column], values[()])


@pytest.mark.parametrize(
    ("name", "end", "times"),
    [("unfinished", None, [0.25, 1, 2]), ("finished", 3, [0.25, 1, 2, 3])],
)
def test_a_run_goes_on_from_its_file(name, end, times):
    loaded = cf.load(DATA / f"default-{name}-v1.h5")
    resumed = cf.PerStepSolver(PDE).resume(loaded, end)
    assert resumed.stop_reason == "finished"
    check(resumed, times)
    np.testing.assert_array_equal(resumed.history.time[: len(loaded.history)], loaded.history.time)
