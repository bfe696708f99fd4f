"""Exit times and committors, against scale functions, Siegert's formula and dense solves."""

import numpy as np
import pytest
from scipy.integrate import quad, trapezoid
from scipy.special import betainc, erfcx

import coordflow as cf
from coordflow import Wall
from tests.shorthand import FP, A, G, R, gap, on

x = np.linspace(-1, 1, 11)
X = x[:, None]


def test_siegerts_formula():
    time, width = cf.exit_time(FP(["0.8 - x1"], 0.1), G([0], 0.1), "x1 > 1.5"), 0.2**0.5
    exact = [quad(lambda z: erfcx(-z), (start - 0.8) / width, 0.7 / width)[0] for start in x]
    assert gap(time(X), np.pi**0.5 * np.array(exact)) < 1e-6
    assert time([[2.0]]) == 0


@pytest.mark.parametrize("target", ["abs(x1) > 1", lambda x1: x1**2 > 1], ids=["text", "function"])
def test_a_second_moment(target):
    time = cf.exit_time(FP([0], 0.5), G([0], 0.1), target, moment=2)
    assert gap(time(X), (5 - 6 * x**2 + x**4) / 3) < 1e-6


@pytest.mark.parametrize(
    ("walls", "exact"),
    [
        ((R, A), (4 - (x + 1) ** 2) / 2),
        ((R, Wall(rate=4)), (4 - (x + 1) ** 2) / 2 + 1 / 2),
        ((A, Wall(value=0, reset=0.5)), (1 - x**2) / 2 + 3 * (x + 1) / 4),
    ],
    ids=["absorbing", "robin", "reset"],
)
def test_the_time_to_a_wall(walls, exact):
    assert gap(cf.exit_time(FP([0], 1), on("1", (-1, 1), walls))(X), exact) < 1e-6


def test_the_time_to_leave_a_disc():
    points = np.c_[0.9 * x, 0.3 * x]
    time = cf.exit_time(FP([0, 0], 1), G([0, 0], 0.1), "x1**2 + x2**2 > 1")
    assert gap(time(points), (1 - (points**2).sum(axis=1)) / 4) < 3e-4


def test_a_slab_that_is_askew():
    pde = FP([0.3, -0.1, 0.2], [[0.5, 0.1, 0], [0.1, 0.3, 0], [0, 0, 0.2]])
    normal, points = np.array([1, 2, -1]), np.random.default_rng(0).normal(0, 0.1, (20, 3))
    q = cf.committor(pde, G(np.zeros(3), 0.02), "x1 + 2*x2 - x3 < -1", "x1 + 2*x2 - x3 > 2")
    slope = 0.1 / 2.3
    assert gap(q(points), np.expm1(slope * (points @ normal + 1)) / np.expm1(3 * slope)) < 1e-5


@pytest.mark.parametrize("diffusion", [0.2, 0.01])
def test_a_double_well_has_its_scale_function_and_its_rate(diffusion):
    q = cf.committor(FP(["x1 - x1**3"], diffusion), G([-1], 0.01), "x1 < -1", "x1 > 1")

    def boltzmann(y, sign):
        return np.exp(sign * (y**4 / 4 - y**2 / 2) / diffusion)

    scale = np.array([quad(boltzmann, -1, end, (1,), epsabs=0)[0] for end in x])
    rate = diffusion / scale[-1] / quad(boltzmann, -4, 4, (-1,), points=[-1, 1])[0]
    assert gap(q(X), scale / scale[-1]) < 1e-6
    assert q.rate == pytest.approx(rate, rel=1e-5)
    assert q.current([[0.1]])[0] == pytest.approx([rate], rel=1e-5)


def test_a_driven_ring_is_crossed_both_ways_round():
    q = cf.committor(
        FP([1], 0.5), on("1", (0, 6), periodic=True), "abs(x - 1) < 0.5", "abs(x - 4) < 0.5"
    )
    ahead, behind = 2.5 + x, 5.5 + x
    assert gap(q(ahead[:, None]), np.expm1(-2 * (ahead - 1.5)) / np.expm1(-4)) < 1e-5
    assert gap(q(behind[:, None]), 1 - np.expm1(-2 * (behind - 4.5)) / np.expm1(-4)) < 1e-5
    assert q.rate == pytest.approx(1 / np.tanh(2) / 6, rel=1e-5)
    forwards, backwards = -1 / np.expm1(-4) / 6, -1 / np.expm1(4) / 6
    assert q.current([[2.0], [5.0]])[:, 0] == pytest.approx([forwards, backwards], abs=1e-5)


@pytest.mark.slow
def test_out_of_balance_the_current_carries_the_rate_through_every_line():
    q = cf.committor(FP(["-x1 + 2*x2", "-x2 - x1"], 0.5), G([0, 0], 1.5), "x1 < -1", "x1 > 1", 1e-5)
    y = np.linspace(-3.3, 3.3, 301)
    for place in -0.5, 0.3:
        through = trapezoid(q.current(np.c_[0 * y + place, y])[:, 0], y)
        assert through == pytest.approx(q.rate, rel=3e-4)


def test_between_two_circles():
    regions, points = ("x1**2 + x2**2 < 1", "x1**2 + x2**2 > 4"), np.c_[1.4 + 0.4 * x, 0.3 * x]
    q = cf.committor(FP([0, 0], 1), G([1.5, 0], 0.05), *regions, tol=1e-3)
    assert gap(q(points), np.log2(np.hypot(*points.T))) < 2e-3


def test_the_time_to_the_rim_in_named_coordinates():
    disc = cf.Grid(
        [(0, 2), (0, 2 * np.pi)], 16, names=["r", "a"], periodic=[False, True],
        walls={"r": (R, A)}, coordinates={"x": "r*cos(a)", "y": "r*sin(a)"},
    )  # fmt: skip
    time, points = (
        cf.exit_time(FP([0, 0], 0.5), cf.FTTField.from_expression("1", disc)),
        np.c_[x, 0.3 - x],
    )
    assert gap(time(points), 2 - (points**2).sum(axis=1) / 2) < 1e-6


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda: cf.exit_time(FP(["-x1"], 1), G([0], 1)), "needs a target or an absorbing wall"),
        (lambda: cf.exit_time(FP([-1], 0.1), G([0], 0.1), "x1 > 2"), "infinite"),
        (lambda: cf.exit_time(FP([0], 1), G([0], 0.1), "x1 > 2"), "infinite"),
        (lambda: cf.exit_time(FP(["t"], 1), G([0], 0.1), "x1 > 2"), "time"),
        (lambda: cf.exit_time(FP([1], 1), G([0], 0.1), "x1 > 2", moment=0), "moment"),
        (lambda: cf.committor(FP(["-x1"], 1), G([0], 1), "x1 < 1", "x1 > 0"), "overlap|inside"),
        (lambda: cf.committor(FP(["-x1"], 1), G([0], 1), "y < 1", "x1 > 2"), "y"),
    ],
)
def test_a_question_with_no_answer_is_refused(ask, words):
    with pytest.raises((ValueError, cf.CoordflowError), match=words):
        ask()


def test_kimuras_chance_and_time_of_fixation():
    start, p = on("1", (0, 1), A), np.linspace(0.05, 0.95, 7)
    for s in (2, 0.5, 3, -2.1):
        q = cf.committor(FP([f"{s}*x*(1 - x)"], "x*(1 - x)/2"), start, "x <= 0", "x >= 1")
        assert gap(q(p[:, None]), np.expm1(-2 * s * p) / np.expm1(-2 * s)) < 1e-6
    time = cf.exit_time(FP([0], "x*(1 - x)/2"), start)
    assert gap(time(p[:, None]), -2 * (p * np.log(p) + (1 - p) * np.log(1 - p))) < 3e-6


def test_a_rare_exit_from_a_linear_process_on_two_axes():
    pde, start = FP(["-x1", "x1/2 - x2"], [0.25, 0.3]), G([0, 0], 0.1)
    exact = np.pi**0.5 * quad(lambda z: erfcx(-z), 0, 2 / 0.5**0.5)[0]
    assert cf.exit_time(pde, start, "x1 > 2", tol=1e-4)([[0, 0]]) == pytest.approx(
        [exact], rel=3e-4
    )


def test_the_chance_of_fixation_under_mutation():
    pde, p = FP(["0.1*(1 - x) - 0.15*x"], "x*(1 - x)/2"), np.linspace(0.05, 0.95, 7)
    q = cf.committor(pde, on("1", (0, 1), A), "x <= 0", "x >= 1")
    assert gap(q(p[:, None]), betainc(0.8, 0.7, p)) < 5e-6
