"""Every scheme shows its declared order, also when the frame changes on the way."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import coordflow as cf

GRID = cf.Grid([(-8, 8), (-8.5, 8)], (50, 53))
POINTS = np.random.default_rng(0).normal(size=(200, 2))
PDE = cf.Advection(["0.3*sin(x2/2)*(1 + t)", "0.3*cos(x1/2)"])
END = 0.8


def start(x):
    return np.exp(-(x[:, 0] ** 2 + x[:, 1] ** 2 + 0.3 * x[:, 0] * x[:, 1]) / 2)


@pytest.fixture(scope="module")
def exact():
    def velocity(t, flat):
        x1, x2 = flat.reshape(2, -1)
        return np.concatenate([0.3 * np.sin(x2 / 2) * (1 + t), 0.3 * np.cos(x1 / 2)])

    feet = solve_ivp(velocity, (END, 0), POINTS.T.ravel(), "DOP853", rtol=1e-13, atol=1e-13)
    return start(feet.y[:, -1].reshape(2, -1).T)


class Nudge(cf.RankReducer):
    """Turns the frame to and fro, whatever that does to the rank."""

    def reduce(self, u):
        sign = 1 if u.gamma[0, 1] <= 0 else -1
        return cf.Reduction(u.transform(expm(sign * np.array([[0, 0.03], [-0.01, 0]])), tol=1e-12))


def order(make, steps, exact):
    u0 = cf.FTTField.from_function(start, GRID, tol=1e-13)
    runs = [make(END / count).solve(u0, END) for count in (steps, 2 * steps)]
    errors = [np.abs(run.final(POINTS) - exact).max() for run in runs]
    return np.log2(errors[0] / errors[1]), runs[1]


STEPS = {"euler": 16, "ab2": 16, "ab3": 16, "rk4": 4, "lawson4": 4, "lawson5": 2}


@pytest.mark.parametrize("name", cf.SCHEMES)
def test_in_a_fixed_frame(name, exact):
    found, _ = order(lambda dt: cf.FixedFrameSolver(PDE, None, dt, 1e-13, name), STEPS[name], exact)
    assert found == pytest.approx(cf.SCHEMES[name].order, abs=0.3)


@pytest.mark.parametrize("name", cf.SCHEMES)
def test_when_a_reducer_changes_the_frame(name, exact):
    found, run = order(
        lambda dt: cf.PerStepSolver(PDE, Nudge(), dt, 1e-13, name), STEPS[name], exact
    )
    assert np.abs(np.diff(run.history.gamma, axis=0)).max(axis=(1, 2)).min() > 0.02
    assert found == pytest.approx(cf.SCHEMES[name].order, abs=0.3)


class Drifting(cf.PerStepSolver):
    """Moves its frame along one path. The default's path, and so its error, varies with dt."""

    def _choose(self, engine, plan, holding):
        plan.generator = np.array([[0.05, 0.1, 0.1], [-0.05, 0.0, 0.2]])


@pytest.mark.parametrize("name", cf.SCHEMES)
def test_in_a_moving_frame(name, exact):
    found, run = order(lambda dt: Drifting(PDE, None, dt, 1e-13, name), STEPS[name], exact)
    assert np.ptp(run.history.gamma[:, 0, 1]) > 0.05
    assert found == pytest.approx(cf.SCHEMES[name].order, abs=0.3)


@pytest.mark.parametrize("name", ["ab3", "lawson4"])
def test_in_the_default_frame(name, exact):
    found, run = order(lambda dt: cf.PerStepSolver(PDE, None, dt, 1e-13, name), 8, exact)
    assert abs(run.final.gamma[0, 1]) > 0.01
    assert found > cf.SCHEMES[name].order - 0.3


def test_a_scheme_of_ones_own(exact):
    heun = cf.RungeKutta("heun", 2, ((1,), (0.5, 0.5)))
    found, _ = order(lambda dt: cf.FixedFrameSolver(PDE, None, dt, 1e-13, heun), 8, exact)
    assert found == pytest.approx(2, abs=0.3)


def test_steps_are_controlled_without_an_embedded_estimate(exact):
    u0 = cf.FTTField.from_function(start, GRID, tol=1e-10)
    final = cf.solve(PDE, u0, END, scheme="rk4").final
    assert np.abs(final(POINTS) - exact).max() < 3e-6


def test_diffusion_does_not_limit_the_step():
    grid = cf.Grid([(-12, 12)] * 2, (400, 300))
    u0 = cf.FTTField.from_expression("exp(-x1^2 - x2^2)", grid)
    solution = cf.FixedFrameSolver(cf.PDE("laplace(u)")).solve(u0, 1.0)
    assert len(solution.history) < 30
    exact = np.exp(-(POINTS**2).sum(axis=1) / 5) / 5
    np.testing.assert_allclose(solution.final(POINTS), exact, atol=1e-7)


def test_bad_schemes():
    with pytest.raises(ValueError, match="needs a fixed step"):
        cf.FixedFrameSolver(PDE, scheme="ab2")
    with pytest.raises(ValueError, match="rk4"):
        cf.FixedFrameSolver(PDE, scheme="rk44")
    with pytest.raises(ValueError, match="sum to 1"):
        cf.RungeKutta("wrong", 1, ((0.5,),))
