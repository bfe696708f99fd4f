"""The references of the awkward everyday problems, against closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats
from scipy.integrate import quad, solve_ivp

from benchmarks.everyday import candidate, reference_for
from benchmarks.everyday.awkward import script, solving
from benchmarks.everyday.awkward.answers import product
from benchmarks.everyday.awkward.block import FREE, Block
from benchmarks.everyday.awkward.degenerate import cev_part, power
from benchmarks.everyday.awkward.linear import Linear, closed_form
from benchmarks.everyday.awkward.signals import draw_pulses
from benchmarks.everyday.awkward.solving import solved
from benchmarks.everyday.awkward.trains import Train
from benchmarks.everyday.awkward.units import Units, dense_answer
from benchmarks.everyday.awkward.wording import with_numpy
from benchmarks.everyday.case import Case, Law, Signal
from benchmarks.everyday.drafting import Draft
from benchmarks.everyday.reference import NoReference
from benchmarks.everyday.starts import Profile

R, A = "reflecting", "absorbing"
TOL = 1e-7
#: How close a reference has to be.
CLOSE = TOL / 10
SQUARE = Train(0.2, 7, ((0.05, 0.051),))
SMOOTH = Train(0.2, 7, ((0.07, 0.13),), "exp(-((t % 0.2 - 0.1)/0.005)**2)")


def line(drift, diffusion, text, bounds, walls=(None, None), periodic=False, **fields):
    start = Profile(text, (bounds,), (periodic,), (walls,), (80,))
    law = Law((drift,), ((diffusion,),), source=fields.pop("source", "0"))
    return Block(law=law, start=start, **{"extent": (bounds,)} | fields)


def error(found, exact):
    return found.error(lambda x: exact(x[:, 0]))


def gauss(low, high, count=100):
    unit, weights = special.roots_legendre(count)
    return low + (high - low) * (unit + 1) / 2, weights * (high - low) / 2


@pytest.mark.parametrize("shape", [0.2, 1.5, 5.3])
def test_a_square_root_process_has_a_noncentral_chi_square_density(shape):
    size, t = 0.04 / shape, 1.3
    bump, powers = "exp(-((x1 - 0.06)/0.006)**2/2)", (power(shape), 0.0)
    block = line("0.8*(0.05 - x1)", f"{size}*x1", bump, (0.0, 0.12), (R, None), powers=powers)
    found = solved(replace(block, judged=(1e-3, np.inf)), (t,), TOL, True, True)
    x0, weights = gauss(0.012, 0.108)
    weights = weights * stats.norm.pdf(x0, 0.06, 0.006)
    decay = np.exp(-0.8 * t)
    scale = size * (1 - decay) / 1.6
    law = stats.ncx2(2 * shape, x0 * decay / scale, scale=scale)
    assert error(found, lambda x: law.pdf(x[:, None]) @ weights) < CLOSE
    mean = law.mean() @ weights
    assert found.moment_error(mean, (law.var() + (law.mean() - mean) ** 2) @ weights) < CLOSE


@pytest.mark.parametrize(("a", "b"), [(0.2, 0.4), (7.5, 0.6)])
def test_wright_fisher_with_mutation_is_a_jacobi_series(a, b):
    drift, powers = f"{a / 2}*(1 - x1) - {b / 2}*x1", (power(a), power(b))
    block = line(drift, "x1*(1 - x1)/2", "1 + x1", (0.0, 1.0), (R, R), powers=powers)
    found = solved(replace(block, judged=(0.01, 0.99)), (0.3,), TOL, True)
    n, (x0, weights) = np.arange(30)[:, None], gauss(0, 1)
    z, measure = special.roots_jacobi(40, b - 1, a - 1)
    norms = special.eval_jacobi(n, b - 1, a - 1, z) ** 2 @ measure / measure.sum()
    amplitudes = special.eval_jacobi(n, b - 1, a - 1, 2 * x0 - 1) @ (weights * (1 + x0) / 1.5)
    amplitudes *= np.exp(-0.15 * n * (n - 1 + a + b)).ravel() / norms

    def exact(x):
        return stats.beta.pdf(x, a, b) * (
            amplitudes @ special.eval_jacobi(n, b - 1, a - 1, 2 * x - 1)
        )

    assert error(found, exact) < CLOSE


def test_wright_fisher_with_selection_settles_on_wrights_density():
    drift = "0.1 - 0.3*x1 + 2*x1*(1 - x1)"
    block = line(drift, "x1*(1 - x1)/2", "1", (0.0, 1.0), (R, R), powers=(-0.8, -0.6))
    found = solved(replace(block, judged=(0.01, 0.99)), (150.0,), TOL, True)
    mass = special.hyp1f1(0.2, 0.6, 4)
    assert error(found, lambda x: stats.beta.pdf(x, 0.2, 0.4) * np.exp(4 * x) / mass) < CLOSE


def test_neutral_wright_fisher_loses_its_mass_and_keeps_its_mean():
    block = line("0", "x1*(1 - x1)/2", "2*x1", (0.0, 1.0), (FREE, FREE))
    t = np.array([0.4, 0.8])
    found = solved(block, tuple(t), TOL, True)
    assert error(found, lambda x: np.exp(-0.8) + (2 * x - 1) * np.exp(-2.4)) < CLOSE
    fixed = 2 / 3 - np.exp(-t) / 2 - np.exp(-3 * t) / 6
    assert found.absorbed_error(np.stack([1 - np.exp(-t) - fixed, fixed], 1)[:, None]) < CLOSE


@pytest.mark.parametrize(("gamma", "rate"), [(0.3, 0.1), (0.7, -0.2)])
def test_cev_is_an_absorbed_bessel_process(gamma, rate):
    found = solved(cev_part(rate, 0.8, gamma, 1.0, 0.05).block, (2.0,), TOL, True, True)
    x0, weights = gauss(0.6, 1.4)
    weights, m = weights * stats.norm.pdf(x0, 1, 0.05), 2 - 2 * gamma
    clock, growth = (0.4 * m) ** 2 * -np.expm1(-2 * m * rate) / (m * rate), np.exp(2 * rate)

    def exact(x):
        y = (x[:, None] / growth) ** m / clock
        return stats.ncx2.pdf(x0**m / clock, 2 + 2 / m, y) * m * y / x[:, None] @ weights

    assert error(found, exact) < CLOSE
    lost = special.gammaincc(1 / m, x0**m / clock / 2) @ weights
    assert found.absorbed_error(np.array([[[lost, 0]]])) < CLOSE
    assert found.mean[0] == pytest.approx(growth / (1 - lost), rel=CLOSE)


def test_heston_has_its_characteristic_function():
    law = Law(("-x2/2", "2*(0.1 - x2)"), (("x2/2", "-0.12*x2"), ("-0.12*x2", "0.08*x2")))
    bounds, walls = ((-1.5, 1.5), (0.0, 0.6)), ((None, None), (R, None))
    start = Profile("exp(-x1**2/0.08 - 60*x2)*x2**4", bounds, (False,) * 2, walls, (48, 56))
    block = Block(law=law, start=start, extent=bounds, main=1, powers=(power(2.5), 0.0))
    found, k, s = solved(block, (0.5,), 1e-3, True), 3j, 5j

    def riccati(_, y):
        return [0.2 * y[1], (k * k - k) / 2 - (2 + 0.24 * k) * y[1] + 0.08 * y[1] ** 2]

    a, b = solve_ivp(riccati, (0, 0.5), [0, s], rtol=1e-10, atol=1e-10).y[:, -1]
    transform = found.weights * found.values @ np.exp(found.points @ [k, s])
    assert transform == pytest.approx(np.exp(a + 0.02 * k * k) / (1 - b / 60) ** 5, abs=1e-4)


def test_a_backward_equation_has_a_zero_slope_at_a_reflecting_wall():
    block = line("-x1", "1", "x1**3 - 3*x1", (-1.0, 1.0), (R, R), backward=True)
    assert error(solved(block, (0.4,), TOL, False), lambda x: np.exp(-1.2) * (x**3 - 3 * x)) < CLOSE


@pytest.mark.parametrize("n", [2, 4])
def test_a_ball_cools_as_a_bessel_series(n):
    block = line(f"{n - 1}/x1", "1", "1", (0.0, 1.0), (R, A), backward=True, powers=(n - 1, 0))
    order = n // 2 - 1
    k = special.jn_zeros(order, 20)
    amplitudes = 2 / (k * special.jv(order + 1, k)) * np.exp(-0.1 * k**2)
    found = solved(block, (0.1,), TOL, False)
    assert error(found, lambda r: special.jv(order, np.outer(r, k)) @ amplitudes / r**order) < CLOSE


@pytest.mark.parametrize(("wall", "sign"), [(R, 1), (FREE, -1)], ids=["no-flux", "neumann"])
def test_a_mode_under_a_constant_velocity(wall, sign):
    mode = f"exp(2*x1)*(pi*cos(pi*x1) + {2 * sign}*sin(pi*x1))"
    block = line("1.2", "0.3", mode, (0.0, 1.0), (wall, wall))
    found, decay = solved(block, (0.5,), TOL, False), np.exp(-0.15 * (np.pi**2 + 4))
    assert error(found, lambda x: decay * block.start.values([x])) < CLOSE


def relaxing(train, **pulsed):
    start = (1.0, np.array([0.5]), np.array([[0.25]]))
    return Linear(matrix=-np.eye(1), noise=0.3 * np.eye(1), start=start, train=train, **pulsed)


def test_square_pulses_move_and_widen_a_gaussian():
    found = closed_form(relaxing(SQUARE, push=150.0, heat=80.0), SQUARE.end, TOL)
    ages = 1.4 - 0.2 * np.arange(7) - 0.051
    mean = 0.5 * np.exp(-1.4) - 150 * np.expm1(-0.001) * np.exp(-ages).sum()
    variance = 0.3 - 0.05 * np.exp(-2.8) - 80 * np.expm1(-0.002) * np.exp(-2 * ages).sum()
    assert error(found, stats.norm(mean, variance**0.5).pdf) < CLOSE


@pytest.mark.parametrize("train", [SQUARE, SMOOTH], ids=["square", "smooth"])
@pytest.mark.parametrize("fed", [False, True], ids=["pushed and heated", "fed"])
def test_elements_and_gaussians_agree_on_pulses(train, fed):
    bump, fields = "exp(-2*(x1 - 0.5)**2)*sqrt(2/pi)", {"train": train}
    if fed:
        block = line("-x1", "0.3", bump, (-4.0, 5.0), source="30*g*exp(-(x1 + 1)**2)", **fields)
        model = relaxing(train, source=(30 * np.pi**0.5, -np.ones(1), np.eye(1) / 2))
    else:
        block = line("30*g - x1", "0.3 + 10*g", bump, (-4.0, 5.0), **fields)
        model = relaxing(train, push=30.0, heat=10.0)
    bumps = model.bumps(train.end, 8)
    mass, mean, variance = (np.ravel(column) for column in zip(*bumps))
    found = solved(block, (train.end,), TOL, False)
    assert error(found, lambda x: stats.norm.pdf(x[:, None], mean, variance**0.5) @ mass) < CLOSE


@pytest.mark.parametrize("seed", range(16))
def test_every_spelling_of_a_train_is_the_signal_of_its_reference(seed):
    pulses = draw_pulses(Draft(np.random.default_rng(seed), 1))
    steps = list(pulses.train.steps(5, np.array([1e-4, 0.5, 1 - 1e-4])))
    times, signal = (np.concatenate(column) for column in list(zip(*steps))[1:])
    assert pulses.train.rule(5)[1].sum() == pytest.approx(pulses.duty * pulses.train.period, 0.03)
    for preamble, expression in [("", pulses.text), *pulses.spellings]:
        names = {"np": np, "math": math}
        exec(f"{preamble}def g(t): return {with_numpy(expression)}", names)
        typed = [float(names["g"](t + 2 * pulses.train.period)) for t in times]
        assert typed == pytest.approx(signal, abs=1e-10)


def test_a_uniform_start_spreads_as_error_functions():
    block = line("0.4", "0.3", "1", (0.2, 0.5), extent=((-1.0, 2.0),))
    spread = stats.norm(0.02, 0.03**0.5)
    found = solved(block, (0.05,), TOL, True)
    assert error(found, lambda x: (spread.cdf(x - 0.2) - spread.cdf(x - 0.5)) / 0.3) < CLOSE


def test_dry_friction_has_its_transition_density():
    # The jump lies within rounding of an edge of the first mesh.
    block = line("-sign(x1)", "0.5", "1", (0.2, 0.5), extent=((-3.0, 3 + 1e-15),), cuts=(0.0,))
    x0, weights = gauss(0.2, 0.5)
    t, found = 0.4, solved(block, (0.4,), TOL, True)

    def exact(x):
        x = x[:, None]
        direct = stats.norm.pdf(x, x0, t**0.5) * np.exp(x0 - abs(x) - t / 2)
        return (direct + np.exp(-2 * abs(x)) * stats.norm.sf(abs(x) + x0, t, t**0.5)) @ weights

    assert error(found, lambda x: exact(x) / 0.3) < CLOSE


def test_a_ratchet_settles_on_a_constant_current():
    drift = "where(x1 < 0.3, -2, 1.5)"
    block = line(drift, "0.5", "1", (0.0, 1.0), periodic=True, cuts=(0.3,))

    def potential(x):
        return 4 * np.minimum(x, 0.3) - 3 * np.maximum(x - 0.3, 0)

    def integral(x):
        rising = np.expm1(4 * np.minimum(x, 0.3)) / 4
        return rising - np.exp(1.2) * np.expm1(-3 * np.maximum(x - 0.3, 0)) / 3

    def density(x):
        ahead = integral(1.0) - integral(x) + np.exp(potential(1.0)) * integral(x)
        return np.exp(-potential(x)) * ahead

    mass = quad(density, 0, 1, points=[0.3])[0]
    assert error(solved(block, (5.0,), TOL, True), lambda x: density(x) / mass) < CLOSE


def test_a_product_puts_its_axes_in_order_and_measures_an_error():
    means, variances = np.array([1.0, -2.0, 0.5]), np.array([0.5, 0.9, 0.7])
    blocks = [
        line("0", f"{(v - 0.1) / 2}", f"exp(-(x1 - {m})**2/0.2)", (m - 3, m + 3))
        for m, v in zip(means, variances)
    ]
    order = [2, 0, 1]
    found = product([solved(block, (1.0,), TOL, True, True) for block in blocks], order)
    exact = stats.multivariate_normal(means[order], variances[order]).pdf
    assert found.error(exact) < CLOSE
    assert found.moment_error(means[order], variances[order]) < CLOSE
    shifted = found.error(lambda x: exact(x + np.array([0.01, 0, 0])))
    assert shifted == pytest.approx(0.01 / (2 * 0.7) ** 0.5, rel=0.05)


def test_a_linear_chain_in_thirty_dimensions():
    d, noise = 30, np.linspace(0.2, 0.5, 30)
    matrix, start = np.eye(d, k=1) / 3 - np.eye(d), (1.0, np.ones(d), np.eye(d) / 2)
    found = closed_form(Linear(matrix=matrix, noise=np.diag(noise), start=start), 2.0, TOL)

    def rates(_, y):
        pull = matrix @ y[d:].reshape(d, d)
        return np.append(matrix @ y[:d], pull + pull.T + 2 * np.diag(noise))

    y = solve_ivp(rates, (0, 2), np.append(*start[1:]), "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    exact = stats.multivariate_normal(y[:d], y[d:].reshape(d, d)).pdf
    assert found.error(exact) < CLOSE
    squared_norm = np.linalg.det(4 * np.pi * y[d:].reshape(d, d)) ** -0.5
    assert found.weights @ found.values**2 == pytest.approx(squared_norm, rel=0.1)


def test_a_law_in_other_units_has_the_rescaled_solution():
    signal = Signal("sin(3*t)", varies=(0, np.inf))
    law = Law(("g - x1",), (("0.2 + 0.1*x1",),), "0.5", "exp(-x1)", "-0.7*u**2", signal)
    start = Profile("x1*(2 - x1)", ((0.0, 2.0),), (False,), ((R, A),), (24,))
    case = Case(law=law, start=start, t_end=0.6, tol=1e-5, extent=start.bounds)
    units, bounds = Units(np.array([4.0]), 0.02, 300.0), ((0.0, 8.0),)
    scaled, text = units.law(law), units.formula(start.text, units.height)
    scaled = replace(scaled, signal=replace(scaled.signal, varies=signal.varies))
    start = replace(start, text=text, bounds=bounds)
    direct = dense_answer(replace(case, law=scaled, start=start, t_end=0.012, extent=bounds))
    found = dense_answer(case).rescaled(units.lengths, units.height)
    assert found.points == pytest.approx(direct.points)
    assert found.error(lambda _: direct.values) < case.tol
    assert found.absorbed_error(direct.absorbed) < case.tol


def test_solves_that_disagree_give_no_reference(monkeypatch):
    monkeypatch.setattr(solving, "WORK", 2e6)
    # The elements are not told of the power at the walls.
    block = line("0.1 - 0.3*x1", "x1*(1 - x1)/2", "1", (0.0, 1.0), (R, R), judged=(0.01, 0.99))
    with pytest.raises(NoReference):
        solved(block, (1.0,), TOL, True)


@pytest.mark.parametrize("seed", range(30, 40))
def test_a_reference_needs_no_coordflow_and_survives_its_file(seed, tmp_path, monkeypatch):
    monkeypatch.setenv("COORDFLOW_EVERYDAY_CACHE", str(tmp_path))
    monkeypatch.setattr(script, "cf", None)
    case = candidate(seed, 0, "awkward")
    fresh = case.compute()
    kept = reference_for(replace(case, compute=lambda: fresh))
    assert kept.disagreement < case.tol / 3
    assert kept.error(lambda _: 1.01 * fresh.unit * fresh.values) == pytest.approx(0.01)
    assert kept.absorbed_error(fresh.absorbed) == 0
