"""Expectations as functions of the start, against closed forms and forward solves."""

import numpy as np
import pytest
from scipy.integrate import quad, trapezoid
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import coordflow as cf
from coordflow import Wall
from tests.shorthand import FP, PDE, SDE, A, G, R, gap, on, unit

SPOTS, x = np.linspace(75, 125, 11), np.linspace(-1, 1, 11)
STOCK = SDE(["0.05*x1"], ["0.3*x1"])


def call(spot, strike, rate, volatility):
    """Black and Scholes's price a year before the end, and its delta."""
    d = (np.log(spot / strike) + rate) / volatility + volatility / 2
    return spot * ndtr(d) - strike * np.exp(-rate) * ndtr(d - volatility), ndtr(d)


def test_a_call_has_black_and_scholes_price_and_delta():
    price = cf.expected(STOCK, "max(x1 - 100, 0)", G([100], 100), 1, discount=0.05)
    exact, delta = call(SPOTS, 100, 0.05, 0.3)
    assert gap(price(SPOTS[:, None]), exact) < 1e-5
    assert gap(price.gradient(SPOTS[:, None])[:, 0], delta) < 1e-4
    with pytest.raises(cf.OutOfReach, match="not known at"):
        price([[1e5]])
    assert np.isnan(price.where_known([[100.0], [1e5]])).tolist() == [False, True]


def test_a_barrier_knocks_a_call_out():
    start, spots = on("exp(-(x - 100)**2/100)", (85, 160), (A, None), 64), SPOTS[3:]
    price = cf.expected(STOCK, "max(x - 100, 0)", start, 1, discount=0.05)
    image = (85 / spots) ** (0.1 / 0.09 - 1) * call(85**2 / spots, 100, 0.05, 0.3)[0]
    assert gap(price(spots[:, None]), call(spots, 100, 0.05, 0.3)[0] - image) < 1e-6
    assert price([[80.0]]) == 0


def test_margrabes_option_to_exchange():
    pde = SDE(["0.05*x1", "0.05*x2"], [["0.3*x1", 0], ["0.1*x2", "0.2*x2"]])
    price = cf.expected(pde, "max(x1 - x2, 0)", G([100, 90], 64), 1, discount=0.05, tol=1e-5)
    spots = np.random.default_rng(0).normal([100, 90], 8, (20, 2))
    assert gap(price(spots), call(*spots.T, 0, 0.08**0.5)[0]) < 3e-5
    assert gap(price.slice({"x2": 95})(spots[:, :1]), call(spots[:, 0], 95, 0, 0.08**0.5)[0]) < 3e-5


@pytest.mark.parametrize("payoff", ["x1 > 0.3", lambda x1: x1 > 0.3], ids=["text", "function"])
def test_a_jump_under_noise_that_grows(payoff):
    chance = cf.expected(FP(["-x1"], "0.2*(1 + t)"), payoff, G([0], 0.3), 1.5, t_start=0.25)
    variance = quad(lambda t: 0.4 * (1 + t) * np.exp(-2 * (1.5 - t)), 0.25, 1.5)[0]
    assert gap(chance(x[:, None]), ndtr((x * np.exp(-1.25) - 0.3) / variance**0.5)) < 1e-5


def test_a_running_cost_under_a_discount_that_grows():
    pde = FP(lambda x1: [-x1], 0.5)
    cost = cf.expected(pde, 0, G([0], 0.3), 2, running="x1**2", discount="0.3*t")

    def rate(t, start):
        return np.exp(-0.15 * t**2) * (0.5 + (start**2 - 0.5) * np.exp(-2 * t))

    assert gap(cost(x[:, None]), [quad(rate, 0, 2, (start,))[0] for start in x]) < 1e-5


def test_on_a_ring():
    mean = cf.expected(FP([1.5], 0.3), "cos(2*x)", on("1", (0, 2 * np.pi), periodic=True), 0.7)
    assert gap(mean(9 * x[:, None]), np.exp(-0.84) * np.cos(2 * (9 * x + 1.05))) < 1e-5


def test_in_named_coordinates():
    grid = cf.Grid([(-2, 2)], 48, names=["z"], coordinates={"s": "100*exp(z)"})
    start = cf.FTTField.from_expression("exp(-z**2/0.05)", grid)
    price = cf.expected(SDE(["0.05*s"], ["0.3*s"]), "max(s - 100, 0)", start, 1, discount=0.05)
    exact, delta = call(SPOTS, 100, 0.05, 0.3)
    assert gap(price(SPOTS[:, None]), exact) < 1e-5
    assert gap(price.gradient(SPOTS[:, None])[:, 0], delta) < 1e-4


@pytest.mark.slow
def test_a_basket_of_six_assets_against_quasi_random_draws():
    d, scales = 6, np.linspace(0.15, 0.35, 6)
    root = np.linalg.cholesky(np.outer(scales, scales) * (0.4 + 0.6 * np.eye(d)))
    noise = [[f"{entry}*x{i + 1}" for entry in row] for i, row in enumerate(root)]
    pde = SDE([f"0.05*x{i + 1}" for i in range(d)], noise)
    payoff = f"max(({'+'.join(f'x{i + 1}' for i in range(d))})/{d} - 1, 0)"
    price = cf.expected(pde, payoff, G(np.ones(d), 0.05**2), 1, discount=0.05, tol=1e-3)
    growth = np.exp(ndtri(qmc.Sobol(d, seed=0).random(2**17)) @ root.T + 0.05 - scales**2 / 2)
    spots = np.random.default_rng(0).normal(1, 0.05, (10, d))
    exact = np.exp(-0.05) * np.maximum(growth @ spots.T / d - 1, 0).mean(axis=0)
    assert price(spots) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    "wall",
    [
        R, A, "no-flux", "neumann", Wall(slope=0), Wall(flux=0), Wall(rate="1 + t"),
        Wall(value=0, reset=0.3), Wall(rate=2, reset=-0.2), Wall(value=0, at="1 - t/2"),
        Wall(flux=0, at="1 + sin(2*t)/4"), Wall(rate=1.5, at="1 + t/3"),
    ],
    ids=str,
)  # fmt: skip
def test_forward_and_backward_solves_agree(wall):
    pde, payoff = FP(["0.6 - x*(1 + t/2)"], "0.2 + x**2/10"), "1 + x + sin(3*x)"
    start = unit(on("(1 - x**2)**4*(2 + x)", (-1, 1), (R, wall)))
    u = cf.solve(pde, start, 0.8, tol=1e-5).final
    nodes, weights = (each[:, None] for each in np.polynomial.legendre.leggauss(60))
    backward = (cf.expected(pde, payoff, start, 0.8, tol=1e-5)(nodes) * start(nodes)) @ weights
    assert backward == pytest.approx([u.expect(payoff) * u.integrate()], rel=2e-5)


def test_they_agree_with_mixed_noise_and_a_rate_that_varies_along_its_wall():
    walls = {0: (R, Wall(rate="1 + x2")), 1: (R, A)}
    grid, pde = (
        cf.Grid([(0, 1), (0, 2)], 16, walls=walls),
        FP(["x2/2", "-x1"], [[0.4, 0.1], [0.1, 0.3]]),
    )
    start = unit(cf.FTTField.from_expression("(x1*(1 - x1)*x2*(2 - x2))**3", grid))
    u = cf.solve(pde, start, 0.5, tol=1e-4).final
    nodes, weights = np.polynomial.legendre.leggauss(30)
    points = np.stack(np.meshgrid((nodes + 1) / 2, nodes + 1), axis=-1)
    values = cf.expected(pde, "x1 + x2**2", start, 0.5, tol=1e-4)(points) * start(points)
    forward = u.expect("x1 + x2**2") * u.integrate()
    assert weights @ values @ weights / 2 == pytest.approx(forward, rel=2e-4)


def test_between_bounds_that_meet_only_the_running_cost_is_left():
    walls = Wall(value=0, at="t/2 - 1"), Wall(value=0, at="1 - t/2")
    start, pde = cf.point([0.1], cf.Grid([(-1, 1)], 16, walls={0: walls})), FP([0.7], 0.5)
    run = cf.solve(pde, start, 2, save_every=0.002, tol=1e-5)
    mean = trapezoid(1 - run.absorbed.sum((1, 2)), run.times)
    time = cf.expected(pde, 5, start, 2.5, running=1, tol=1e-4)
    assert time([[0.1]]) == pytest.approx([mean], rel=2e-4)


@pytest.mark.parametrize(
    ("pde", "walls", "t_end", "words"),
    [
        (PDE("laplace(u) - u**3"), R, 1, "linear in u"),
        (PDE("laplace(u) + 1"), R, 1, "brings in mass"),
        (FP([0], 1), Wall(value=1), 1, "brings in mass"),
        (FP([0], 1), R, 0, "must lie after the start"),
        (FP, R, 1, "pde must be an equation"),
    ],
)
def test_what_is_no_process_is_refused(pde, walls, t_end, words):
    with pytest.raises((ValueError, TypeError, cf.CoordflowError), match=words):
        cf.expected(pde, "x", on("1", (0, 1), walls), t_end)


def test_a_payoff_that_is_far_narrower_than_the_start():
    mean = cf.expected(FP([0], 1e-3), "exp(-(x1 - 0.3)**2/0.004)", G([0], 1), 1, tol=1e-4)
    assert gap(mean(0.3 + x[:, None] / 5), np.exp(-((x / 5) ** 2) / 0.008) / 2**0.5) < 1e-4
