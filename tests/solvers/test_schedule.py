"""Jumps and pulses in time are found, in expressions and in Python functions."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import coordflow as cf

TOL, END = 1e-6, 2.0
MEAN, COVARIANCE = np.array([0.3, -0.2]), np.array([[0.5, 0.2], [0.2, 0.8]])
NOISE, HEADING = np.array([0.1, 0.05]), np.array([1.0, -0.5])
U0 = cf.RidgeTensor.gaussian(MEAN, COVARIANCE)
POINTS = np.stack(np.meshgrid(np.linspace(-5, 7, 37), np.linspace(-6, 5, 31)), -1).reshape(-1, 2)
SPREAD = COVARIANCE + 2 * END * np.diag(NOISE)

# A signal as text and as code, and its integral from 0 to END.
SIGNALS = {
    "jump": ("1 + sign(t - 1.234)", lambda t: 2.0 * (t > 1.234), 2 * (END - 1.234)),
    "early jump": ("50*(1 - sign(t - 0.01))", lambda t: 100.0 * (t < 0.01), 1),
    "late jump": ("50*(1 + sign(t - 1.99))", lambda t: 100.0 * (t > 1.99), 1),
    "box": ("25*(sign(t - 0.77) - sign(t - 0.79))", lambda t: 50.0 * (0.77 < t < 0.79), 1),
    "bell": (
        "50*exp(-((t - 1.37)/0.01)**2)",
        lambda t: 50 * math.exp(-(((t - 1.37) / 0.01) ** 2)),
        math.sqrt(math.pi) / 2,
    ),
    "kink": ("abs(t - 0.7)", lambda t: abs(t - 0.7), (0.7**2 + 1.3**2) / 2),
    "square wave": ("sign(sin(10*t))", lambda t: np.sign(math.sin(10 * t)), END - 0.6 * math.pi),
    "jump on a slope": ("t + 0.01*sign(t - 0.6)", lambda t: t + 0.01 * np.sign(t - 0.6), 2.008),
}


def normal(mean, covariance):
    return stats.multivariate_normal(mean, covariance).pdf(POINTS)


def check(u, exact):
    assert np.linalg.norm(u(POINTS) - exact) < 10 * TOL * np.linalg.norm(exact)


def pushed(text):
    return cf.FokkerPlanck([text, f"-0.5*({text})"], NOISE)


@pytest.mark.parametrize("name", SIGNALS)
@pytest.mark.parametrize("form", ["text", "function", "rhs"])
def test_a_drift_that_varies_in_time(name, form):
    text, signal, integral = SIGNALS[name]

    class Pushed(cf.Equation):
        def rhs(self, u, t):
            return u.diffusion(NOISE) - float(signal(t)) * (u.diff(0) - 0.5 * u.diff(1))

    pde = {
        "text": pushed(text),
        "function": cf.FokkerPlanck(lambda x, t: signal(t) * HEADING + 0 * x, NOISE),
        "rhs": Pushed(),
    }[form]
    check(cf.solve(pde, U0, END).final, normal(MEAN + integral * HEADING, SPREAD))


@pytest.mark.parametrize(
    ("text", "integral"),
    [
        ("5e4*(sign(t - 0.777) - sign(t - 0.77701))", 1),
        ("5e4*exp(-((t - 1.3701)/1e-5)**2)", math.sqrt(math.pi) / 2),
    ],
)
def test_a_formula_shows_a_pulse_however_short(text, integral):
    check(cf.solve(pushed(text), U0, END).final, normal(MEAN + integral * HEADING, SPREAD))


@pytest.mark.parametrize("name", ["box", "bell"])
@pytest.mark.parametrize("term", ["diffusion", "decay", "source"])
def test_a_pulse_in_another_term(name, term):
    text, _, integral = SIGNALS[name]
    factor, exact = {
        "diffusion": (
            "0.2*diff(u, x2, x2)",
            normal(MEAN, COVARIANCE + np.diag([0, 0.4 * integral])),
        ),
        "decay": ("(-u)", normal(MEAN, COVARIANCE) * np.exp(-integral)),
        "source": (
            "exp(-(x1 - 2)**2 - x2**2/2) / (pi*sqrt(2))",
            normal(MEAN, COVARIANCE) + integral * normal([2, 0], [0.5, 1]),
        ),
    }[term]
    check(cf.solve(cf.PDE(f"({text}) * {factor}"), U0, END).final, exact)


@pytest.mark.parametrize(
    "velocity",
    [
        ["x2*(1 - sign(t - 0.7))/2", "-x1*(1 + sign(t - 0.7))/4"],
        lambda x, t: x[:, ::-1] * ([1, 0] if t < 0.7 else [0, -0.5]),
    ],
    ids=["text", "function"],
)
def test_a_switch_between_shears_that_do_not_commute(velocity):
    flow = expm(1.3 * np.array([[0, 0], [-0.5, 0]])) @ expm(0.7 * np.array([[0, 1], [0, 0]]))
    solution = cf.solve(cf.Advection(velocity), U0, END)
    check(solution.final, normal(flow @ MEAN, flow @ COVARIANCE @ flow.T))
    assert np.abs(solution.history.time - 0.7).min() < 1e-9


def test_states_saved_at_the_jumps_of_a_run_that_starts_late():
    pde = pushed("10*(sign(t - 100.5) - sign(t - 100.55))")
    solution = cf.solve(pde, U0, 102, save_at=[100.5, 100.525, 100.55], t_start=100)
    for time, u, moved in zip(solution.times, solution.states, [0, 0.5, 1, 1], strict=True):
        check(u, normal(MEAN + moved * HEADING, COVARIANCE + 2 * (time - 100) * np.diag(NOISE)))


def test_an_extended_run_finds_a_pulse_beyond_its_first_end():
    solver = cf.PerStepSolver(pushed(SIGNALS["box"][0]))
    check(solver.resume(solver.solve(U0, 0.5), END).final, normal(MEAN + HEADING, SPREAD))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["text", "function"])
def test_a_source_that_travels_out_of_the_first_box(form):
    def spot(x, t):
        return np.exp(-4 * ((x[:, 0] - 1.5 * t) ** 2 + (x[:, 1] - np.sin(t)) ** 2))

    class Heated(cf.Equation):
        def rhs(self, u, t):
            return u.diffusion(0.2) + u.coefficient(lambda x: spot(x, t))

    text = cf.PDE("0.2*laplace(u) + exp(-4*((x1 - 1.5*t)**2 + (x2 - sin(t))**2))")
    u0 = cf.FTTField.from_expression("0", cf.Grid([(-3, 3), (-2.5, 2.5)], (24, 20)))
    final = cf.solve(text if form == "text" else Heated(), u0, 4, tol=1e-4).final
    x = np.random.default_rng(0).uniform([-3, -3], [9, 3], (1000, 2))
    nodes, weights = np.polynomial.legendre.leggauss(60)
    spots = [
        stats.multivariate_normal([1.5 * s, np.sin(s)], 0.125 + 0.4 * (4 - s)).pdf(x)
        for s in 2 * nodes + 2
    ]
    exact = np.pi / 2 * weights @ spots
    assert np.linalg.norm(final(x) - exact) < 1e-3 * np.linalg.norm(exact)
