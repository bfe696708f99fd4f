"""Walls with values, slopes, fluxes, rates, resets and motion, against closed forms."""

import pickle

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import erfc, erfcx, j0, j1

import coordflow as cf
from coordflow import Wall
from tests.shorthand import FP, PDE, A, R, gap, on, unit

F, HEAT = cf.FTTField.from_expression, PDE("laplace(u)")
x = np.linspace(0, 1, 21)
X, N = x[:, None], np.arange(1, 400)[:, None]


def test_a_cold_rod_with_one_hot_end():
    run = cf.solve(HEAT, on("0", (0, 1), (Wall(value=1), A), 16), 0.1, save_at=[0.02, 0.05])
    modes = 2 / np.pi / N * np.sin(N * np.pi * x) * np.exp(-((N * np.pi) ** 2) * 0.1)
    assert gap(run.final(X), 1 - x - modes.sum(0)) < 1e-6
    assert gap(run.flux[:, 0, 0], -1 - 2 * np.exp(-((N * np.pi) ** 2) * run.times).sum(0)) < 1e-6
    assert run.absorbed[-1].sum() == pytest.approx(-run.final.integrate(), abs=1e-7)


def test_heat_enters_a_half_line():
    u = cf.solve(HEAT, on("0", (0, 1), (Wall(value=1), None), 16), 2).final
    assert gap(u(8 * X), erfc(8 * x / 8**0.5)) < 1e-6


def test_a_value_and_a_slope_that_swing():
    k = 2.5**0.5
    walls = Wall(value="cos(5*t)"), Wall(slope="k*exp(-k)*(sin(5*t - k) - cos(5*t - k))")
    start = on(f"exp(-{k}*x)*cos({k}*x)", (0, 1), walls, 16)
    u = cf.solve(PDE("laplace(u)", parameters={"k": k}), start, 3).final
    assert gap(u(X), np.exp(-k * x) * np.cos(15 - k * x)) < 1e-6


def test_a_given_flux_brings_in_its_mass():
    start = on("1", (0, 1), (Wall(flux="-sin(t)"), R), 16)
    run = cf.solve(FP([0.3], 0.5), start, 2, save_every=0.1)
    assert gap([u.integrate() for u in run.states], 2 - np.cos(run.times)) < 1e-6
    assert gap(run.flux[:, 0, 0], -np.sin(run.times)) < 1e-6
    assert gap(run.absorbed[:, 0, 0], np.cos(run.times) - 1) < 1e-6


def test_a_robin_wall_in_every_kind_of_solve():
    k, walls, pde = brentq(lambda k: k * np.tan(k) - 2, 0.1, 1.5), (R, Wall(rate=2)), FP([0], 1)
    run = cf.solve(pde, on(f"cos({k}*x)", (0, 1), walls), 2, save_every=0.01)
    assert gap(run.final(X), np.cos(k * x) * np.exp(-2 * k**2)) < 1e-6
    assert gap(run.flux[:, 0, 1], 2 * np.cos(k) * np.exp(-(k**2) * run.times)) < 1e-6
    even = on("1", (0, 1), walls)
    assert cf.decay_rates(pde, even) == pytest.approx([k**2], rel=1e-6)
    assert cf.mean_exit_time(pde, even) == pytest.approx(1 / 3 + 1 / 2, rel=1e-6)


def test_a_neuron_that_resets_fires_at_siegerts_rate():
    start = unit(on("exp(-x**2/0.05)", (-3, 1), (None, Wall(value=0, reset=0.2)), 96))
    pde, width = FP(["0.8 - x"], 0.1), 0.2**0.5
    run = cf.solve(pde, start, 20)
    interval = np.pi**0.5 * quad(lambda z: erfcx(-z), -0.6 / width, 0.2 / width)[0]
    assert run.flux[-1, 0, 1] == pytest.approx(1 / interval, rel=1e-6)
    assert run.final.integrate() == pytest.approx(1, abs=1e-6)
    assert gap(cf.stationary(pde, start)(X), run.final(X)) < 1e-5


def test_a_face_that_moves_in_a_line():
    grid = cf.Grid([(-3, 1)], 16, walls={0: (None, Wall(value=0, at="1 - t/2"))})
    run = cf.solve(FP([0.3], 0.5), cf.point([0], grid), 3, save_every=0.01)
    t, y = run.times[1:], -0.5 - 3 * x
    first_passage = np.exp(-((1 - 0.8 * t) ** 2) / (2 * t)) / np.sqrt(2 * np.pi * t**3)
    assert gap(run.flux[1:, 0, 1], first_passage) < 1e-6
    images = np.exp(-((y - 0.9) ** 2) / 6) - np.exp(1.6 - (y - 2.9) ** 2 / 6)
    assert gap(run.final(y[:, None]), images / np.sqrt(6 * np.pi)) < 1e-6


def test_bounds_that_meet_leave_nothing():
    walls = Wall(value=0, at="t/2 - 1"), Wall(value=0, at="1 - t/2")
    start = cf.point([0], cf.Grid([(-1, 1)], 16, walls={0: walls}))
    run = cf.solve(FP([0.7], 0.5), start, 2.5, save_every=0.01, tol=1e-4)
    t, m = run.times[1:200], np.arange(-200, 201)[:, None]
    far = 1 - t / 2 - 2 * m
    images = ((-1.0) ** m * far * np.exp(m**2 - far**2 / (2 * t))).sum(0)
    exact = np.exp(0.7 * (1 - t / 2) - 0.49 * t / 2) * images / np.sqrt(8 * np.pi * t**3)
    assert gap(run.flux[1:200, 0, 1], exact) < 1e-4
    assert run.absorbed[-1].sum() == pytest.approx(1, abs=1e-5)
    assert run.final.integrate() == 0


def test_a_plate_with_one_hot_side():
    grid = cf.Grid([(0, 1), (0, 2)], 16, walls={0: (Wall(value=1), A), 1: A})
    u, k, inner = cf.stationary(HEAT, F("0", grid), tol=1e-4), np.pi * (2 * N[:60] - 1), x[1:]
    modes = 4 / k * np.sin(0.35 * k) * np.sinh(k / 2 * (1 - inner)) / np.sinh(k / 2)
    assert gap(u(np.c_[inner, 0 * inner + 0.7]), modes.sum(0)) < 1e-4


def test_every_kind_of_wall_on_one_box():
    first = "exp(x1/2 - x2/3 + x3)"
    rate = 1 / 4 + 1 / 9 + 1 - 0.5 + 0.2
    exact = f"{first}*exp({rate}*t)"
    walls = {
        0: Wall(value=exact),
        1: (Wall(slope=f"{exact}/3"), Wall(value=exact)),
        2: (Wall(rate=1), Wall(flux=f"-{exact}")),
    }
    grid = cf.Grid([(0, 1), (0, 2), (-1, 0)], (8, 10, 9), walls=walls)
    u = cf.solve(PDE("laplace(u) - diff(u, x1) + 0.2*u"), F(first, grid), 0.5).final
    points = np.random.default_rng(0).random((50, 3)) * [1, 2, -1]
    assert gap(u(points), np.exp(points @ [1 / 2, -1 / 3, 1] + rate / 2)) < 1e-5


def test_a_front_of_burgers_equation_between_given_values():
    start = on("1 - tanh(x/0.2)", (-0.5, 1), Wall(value="1 - tanh((x - t)/0.2)"), 64)
    u = cf.solve(PDE("0.1*laplace(u) - diff(u**2/2, x)"), start, 0.8).final
    assert gap(u(X), 1 - np.tanh((x - 0.8) / 0.2)) < 1e-5


def test_a_flow_carries_in_the_value_of_its_wall():
    run = cf.solve(cf.Advection([1]), on("sin(-3*x)", (0, 1), (Wall(value="sin(3*t)"), A)), 2)
    assert gap(run.final(X), np.sin(3 * (2 - x))) < 1e-5
    assert run.flux[-1, 0] == pytest.approx([-np.sin(6), np.sin(3)], abs=1e-5)


def test_walls_of_named_coordinates():
    def polar(radii, walls):
        return cf.Grid(
            [radii, (0, 2 * np.pi)], 16, names=["r", "a"], periodic=[False, True],
            walls={"r": walls}, coordinates={"x": "r*cos(a)", "y": "r*sin(a)"},
        )  # fmt: skip

    k = brentq(lambda k: k * j1(2 * k) - 1.5 * j0(2 * k), 0.1, 1.2)
    disc = F("1", polar((0, 2), (R, Wall(rate=1.5))))
    assert cf.decay_rates(HEAT, disc) == pytest.approx([k**2], rel=1e-6)
    ring = F("1", polar((1, 2), (Wall(value="x*y"), Wall(slope="2*x*y/r"))))
    assert cf.stationary(HEAT, ring)([[1.2, 0.5]]) == pytest.approx([0.6], rel=1e-5)


def test_explicit_steps_give_the_flux_too():
    run = cf.solve(HEAT, on("sin(pi*x)", (0, 1), A, 12), 0.002, save_every=0.001, dt=4e-5)
    assert gap(run.flux[:, 0, 1], np.pi * np.exp(-(np.pi**2) * run.times)) < 1e-5


@pytest.mark.parametrize(
    "wall", [Wall(value=0, at="1 - t/4"), Wall(rate="1 + t"), Wall(value=0, reset=0.1)], ids=repr
)
def test_a_run_resumes_from_its_file_with_its_walls(wall, tmp_path):
    start, pde = cf.point([0.2], cf.Grid([(-1, 1)], 16, walls={0: (R, wall)})), FP(["1 - x1"], 0.3)
    start = pickle.loads(pickle.dumps(start))
    whole = cf.solve(pde, start, 1, save_at=[0.5])
    cf.save(tmp_path / "half.h5", cf.solve(pde, start, 0.5))
    half = cf.load(tmp_path / "half.h5")
    assert half.flux[-1] == pytest.approx(whole.flux[0], abs=1e-5)
    rest = cf.PerStepSolver(pde).resume(half, 1)
    assert gap(rest.final(X * 0.7), whole.final(X * 0.7)) < 1e-5
    assert rest.absorbed[-1] == pytest.approx(whole.absorbed[-1], abs=1e-5)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, "takes a value, or a slope"),
        ({"value": 1, "slope": 0}, "takes a value, or a slope"),
        ({"value": 1, "reset": 0.5}, "a reset goes with"),
        ({"value": np.nan}, "a wall's value"),
        ({"value": 0, "reset": 3}, "not inside the grid"),
        ({"value": 0, "at": "2 - t"}, "Give the grid that bound"),
        ({"value": 0, "at": "1 - heaviside(t - 0.1)/2"}, "jumps at t = 0.1"),
        ({"flux": 0, "at": "1 - 9*t"}, "neither absorbs"),
        ({"value": "speed*t"}, "speed"),
    ],
)
def test_a_wall_that_makes_no_sense_is_refused(given, words):
    with pytest.raises(ValueError, match=words):
        cf.solve(HEAT, on("1", (0, 1), (R, Wall(**given))), 0.2)


def test_bounds_that_only_approach_each_other_absorb_all():
    walls = Wall(value=0, at="-exp(-t)"), Wall(value=0, at="exp(-t)")
    start = cf.point([0], cf.Grid([(-1, 1)], 16, walls={0: walls}))
    run = cf.solve(FP([0], 0.5), start, 6, tol=1e-4)
    assert run.absorbed[-1, 0] == pytest.approx([0.5, 0.5], abs=1e-5)
