"""Slopes of expectations and of log-likelihoods, against central differences of closed forms."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import coordflow as cf
from coordflow import Wall
from coordflow.errors import Unsuited
from coordflow.inference import adjoints
from tests.inference.references import Linear, decisions, slopes, wiener
from tests.shorthand import FP, SDE, A, G, R, on


@pytest.fixture
def by_adjoint(monkeypatch):
    """Fails if a slope is left to differences."""

    def checked(given):
        def function(*arguments):
            try:
                found = given(*arguments)
            except Unsuited:
                assert not arguments[-2]
                raise
            assert set(found[1]) == set(arguments[-2])
            return found

        return function

    for name in ("of_mean", "of_data"):
        monkeypatch.setattr(adjoints, name, checked(getattr(adjoints, name)))


def test_a_second_moment_with_a_parameter_in_the_payoff(by_adjoint):
    def exact(a, b, s, c):
        mean = b / a + (1 - b / a) * np.exp(-2 * a)
        return (mean - c) ** 2 + s**2 / (2 * a) + (0.1 - s**2 / (2 * a)) * np.exp(-4 * a)

    values = {"a": 1.3, "b": 0.4, "s": 0.6, "c": 0.1}
    pde = SDE(["b - a*x1"], "s", parameters=values)
    value, found = cf.sensitivity(pde, G([1], 0.1), 2, "(x1 - c)**2")
    assert value == pytest.approx(exact(**values), rel=1e-6)
    assert found == pytest.approx(slopes(exact, values), rel=1e-4)


def test_an_options_greeks_from_a_point():
    def exact(r, s):
        d = r / s + s / 2
        return np.exp(r) * stats.norm.cdf(d) - stats.norm.cdf(d - s)

    pde = SDE(["r*x1"], ["s*x1"], parameters={"r": 0.05, "s": 0.3})
    start = cf.point([1], cf.Grid([(0, 3)], 32, walls={0: (R, None)}))
    found = cf.sensitivity(pde, start, 1, "max(x1 - 1, 0)", 1e-4)[1]
    assert found == pytest.approx(slopes(exact, pde.parameters), rel=1e-3)


@pytest.mark.slow
def test_every_entry_of_a_drift_and_a_correlation_at_once(by_adjoint):
    def exact(c, **entries):
        drift, noise = (
            np.reshape([*entries.values()], (2, 2)),
            np.array([[0.6, 2 * c], [2 * c, 0.4]]),
        )
        block = expm(np.block([[-drift, noise], [0 * drift, drift.T]]))
        flow = block[2:, 2:].T
        return (flow @ (0.2 * flow.T + block[:2, 2:]))[0, 1] + np.prod(flow @ [1, -0.5])

    values = {"c": 0.1, "p": -1, "q": 0.8, "r": -0.3, "s": -0.5}
    pde = FP(["p*x1 + q*x2", "r*x1 + s*x2"], [[0.3, "c"], ["c", 0.2]], parameters=values)
    found = cf.sensitivity(pde, G([1, -0.5], 0.2), 1, "x1*x2", 1e-5)[1]
    assert found == pytest.approx(slopes(exact, values), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wall", [R, A, Wall(rate="k"), Wall(value=0, reset=0.2), "neumann"], ids=str
)
def test_at_walls_the_slopes_are_those_of_forward_solves(wall, by_adjoint):
    values, start = {"a": 0.7, "D": 0.3, "w": 2, "k": 1.5}, on("(1 - x**2)**4", (-1, 1), (R, wall))

    def pde(**values):
        return FP(["a*cos(w*t) - x"], "D*(1 + x**2/2)", parameters=values)

    def forward(name, step):
        u = cf.solve(pde(**values | {name: values[name] + step}), start, 0.6, 1e-6).final
        return u.expect("exp(x)") * u.integrate() / start.integrate()

    names = ["w", "D", "k"] if wall == Wall(rate="k") else ["a", "D"]
    exact = {name: (forward(name, 0.003) - forward(name, -0.003)) / 0.006 for name in names}
    found = cf.sensitivity(pde(**values), start, 0.6, "exp(x)", 1e-5, gradient=names)[1]
    assert found == pytest.approx(exact, abs=2e-4)


def test_a_subclass_that_reads_its_own_parameters():
    class Decay(cf.Equation):
        def __init__(self, k):
            self.parameters = {"k": k}

        def rhs(self, u, t):
            return u.laplacian() - float(self.parameters["k"]) ** 2 * u

    slope = cf.sensitivity(Decay(0.5), G([0], 1), 1, 1)[1]["k"]
    assert slope == pytest.approx(-np.exp(-0.25), rel=1e-4)


@pytest.mark.parametrize("d", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_track_has_the_slopes_of_kalmans_likelihood(d, by_adjoint):
    problem = Linear(d)
    value, found = cf.log_likelihood(
        problem.pde, problem.start, problem.track, gradient=problem.parameters
    )
    assert value == pytest.approx(problem.kalman()[0], abs=1e-4)
    assert found == pytest.approx(
        slopes(lambda **p: problem.kalman(**p)[0], problem.parameters), rel=1e-3
    )


def test_the_likelihood_is_smooth_enough_for_a_tiny_difference():
    problem = Linear(1)
    low, high = (
        cf.log_likelihood(problem.pde.with_parameters({"a": a}), problem.start, problem.track)
        for a in (0.2, 0.2 + 1.5e-8)
    )
    exact = slopes(lambda **p: problem.kalman(**p)[0], problem.parameters)["a"]
    assert (high - low) / 1.5e-8 == pytest.approx(exact, rel=1e-2)


def test_snapshots(by_adjoint):
    times, samples = [0.3, 1], np.random.default_rng(0).normal(0.5, 0.4, (2, 30, 1))

    def exact(a, D):
        decays = np.exp(-a * np.array(times))[:, None, None]
        return stats.norm.logpdf(samples, decays, (D / a + (0.1 - D / a) * decays**2) ** 0.5).sum()

    pde = FP(["-a*x1"], "D", parameters={"a": 1.2, "D": 0.3})
    value, found = cf.log_likelihood(
        pde, G([1], 0.1), cf.Snapshots(times, samples), 1e-6, gradient=["a", "D"]
    )
    assert value == pytest.approx(exact(1.2, 0.3), abs=1e-4)
    assert found == pytest.approx(slopes(exact, pde.parameters), rel=1e-3)
    long = cf.Snapshots(np.repeat(times, 30)[::-1], samples.reshape(60, 1)[::-1])
    assert cf.log_likelihood(pde, G([1], 0.1), long, 1e-6) == pytest.approx(value)


def test_exits_with_parameters_in_the_drift_the_walls_the_start_and_the_data(by_adjoint):
    (times, sides), values = (
        decisions(100, 1, 1),
        {"v": 0.8, "B": 1.1, "z": 0.1, "t0": 0.2, "p": 0.02},
    )

    def exact(v, B, z, t0, p):
        densities = wiener(times + 0.25 - t0, sides, v, B, z)
        return np.log((1 - p) * densities + p / 2 / (times.max() + 0.25)).sum()

    def start(values):
        walls = Wall(value=0, at="-B"), Wall(value=0, at="B")
        return cf.point([values["z"]], cf.Grid([(-1, 1)], 16, walls={0: walls}))

    data = cf.Exits(times + 0.25, sides, non_decision="t0", lapse="p")
    value, found = cf.log_likelihood(FP("v", 0.5, parameters=values), start, data, gradient=values)
    assert value == pytest.approx(exact(**values), abs=2e-3)
    assert found == pytest.approx(slopes(exact, values), rel=2e-3)


def test_parameters_in_very_different_units(by_adjoint):
    def exact(k, D, F):
        mean = F / k + (2e-6 - F / k) * np.exp(-k * 0.01)
        return mean**2 + D / k + (1e-13 - D / k) * np.exp(-k * 0.02)

    values = {"k": 80.0, "D": 4e-11, "F": 1e-4}
    found = cf.sensitivity(
        FP(["F - k*x1"], "D", parameters=values), G([2e-6], 1e-13), 0.01, "x1**2"
    )[1]
    for name, x in values.items():
        above, below = (exact(**values | {name: x * share}) for share in (1.0001, 0.9999))
        assert found[name] == pytest.approx((above - below) / (2e-4 * x), rel=1e-4, abs=0)


@pytest.mark.slow
def test_a_response_that_oscillates_while_the_density_rests(by_adjoint):
    pde = FP(["x2", "F - x1 - 0.1*x2"], [0, 0.1], parameters={"F": 0.0})
    exact = 1 - expm(8 * np.array([[0, 1], [-1, -0.1]]))[0, 0]
    assert cf.sensitivity(pde, G([0, 0], 1), 8, "x1", 1e-4)[1]["F"] == pytest.approx(
        exact, abs=3e-4
    )


@pytest.mark.slow
def test_a_pulse_whose_amplitude_is_zero():
    pde = FP(["F*exp(-(t - 0.53)**2/2e-4) - x1"], 0.5, parameters={"F": 0.0})
    exact = (2e-4 * np.pi) ** 0.5 * np.exp(-0.47 + 5e-5)
    assert cf.sensitivity(pde, G([0], 0.5), 1, "x1", 1e-4)[1]["F"] == pytest.approx(exact, rel=1e-2)


@pytest.mark.slow
def test_a_parameter_that_changes_the_power_at_a_wall():
    def exact(m):
        rate = 5 / (1 - np.exp(-2))
        return stats.ncx2(5 * m, rate * np.exp(-2), scale=1 / rate).logpdf([0.1, 2]).sum()

    start = cf.point([1], cf.Grid([(0, 4)], 32, walls={0: (R, None)}))
    pde, data = FP("m - x1", "0.4*x1", parameters={"m": 0.6}), cf.Snapshots([2], [[[0.1], [2]]])
    found = cf.log_likelihood(pde, start, data, gradient="m")[1]
    assert found == pytest.approx(slopes(exact, pde.parameters), rel=1e-2)


@pytest.mark.slow
def test_a_start_between_walls_that_has_a_parameter(by_adjoint):
    def start(values):
        return on(f"cos(pi*x/2) + ({values['b']})*sin(pi*x)", (-1, 1), (A, A))

    times, sides = np.array([0.1, 0.3, 0.4, 1.2]), np.array([0, 1, 1, 0])

    def exact(b, D):
        modes = (
            np.exp(-D * np.pi**2 * times / 4) / 2,
            (2 * sides - 1) * b * np.exp(-D * np.pi**2 * times),
        )
        return np.log(D * np.pi**2 / 4 * sum(modes)).sum()

    pde = FP(0, "D", parameters={"b": 0.3, "D": 0.6})
    found = cf.log_likelihood(pde, start, cf.Exits(times, sides), gradient=["b", "D"])[1]
    assert found == pytest.approx(slopes(exact, pde.parameters), rel=2e-3)


@pytest.mark.slow
def test_a_payoff_that_jumps_along_a_diagonal():
    def exact(D):
        return stats.norm.sf(0.8, 1.5 * np.exp(-1), (2 * D + (0.2 - 2 * D) * np.exp(-2)) ** 0.5)

    pde = FP(["-x1", "-x2"], "D", parameters={"D": 0.2})
    found = cf.sensitivity(pde, G([1, 0.5], 0.1), 1, "x1 + x2 > 0.8", 1e-4)[1]
    assert found == pytest.approx(slopes(exact, pde.parameters), rel=2e-3)


@pytest.mark.slow
def test_a_track_beside_a_wall_that_moves(by_adjoint):
    grid = cf.Grid([(-1, 1)], 32, walls={0: (R, Wall(value=0, at="1 - t/5"))})
    given = cf.point([0], grid), cf.Track([0.4, 0.9, 1.5], [0.2, 0.3, 0.1], "x1", 0.05)
    low, high = (cf.log_likelihood(FP(0.3, D), *given, 1e-5) for D in (0.198, 0.202))
    found = cf.log_likelihood(FP(0.3, "D", parameters={"D": 0.2}), *given, gradient="D")[1]
    assert found["D"] == pytest.approx((high - low) / 0.004, rel=2e-3)


def test_a_rate_of_loss_that_is_zero(by_adjoint):
    pde = cf.PDE("laplace(u) - k*u", parameters={"k": 0.0})
    assert cf.sensitivity(pde, G([1], 1), 2, "x1", 1e-4)[1]["k"] == pytest.approx(-2, rel=1e-3)


@pytest.mark.slow
def test_a_wall_that_does_not_move_yet():
    grid = cf.Grid([(-2, 1)], 16, walls={0: (None, Wall(value=0, at="1 - c*t"))})
    times = np.array([0.3, 0.8, 1.5])
    pde, data = FP(0.5, 0.5, parameters={"c": 0.0}), cf.Exits(times, [1, 1, 1])
    found = cf.log_likelihood(pde, cf.point([0], grid), data, gradient="c")[1]
    assert found["c"] == pytest.approx((1 - 0.5 * times).sum(), rel=2e-3)


def test_an_unknown_parameter_is_named():
    with pytest.raises(ValueError, match=r"'drift'.* not among the equation's parameters"):
        cf.sensitivity(FP("v", 1, parameters={"v": 1}), G([0], 1), 1, "x1", gradient=["drift"])
