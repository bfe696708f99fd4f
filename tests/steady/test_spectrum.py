"""Rates of decay and their modes, against series and closed forms."""

import numpy as np
import pytest

import coordflow as cf
from coordflow.problems import get

gaussian, formula = cf.RidgeTensor.gaussian, cf.FTTField.from_expression


def linear(matrix):
    return [" + ".join(f"({a})*x{j + 1}" for j, a in enumerate(row)) for row in matrix]


@pytest.mark.parametrize(
    ("diffusion", "wanted"), [(0.1, [0.033545, 0.92737]), (0.03, [1.0270e-4, 0.8788])]
)
def test_escape_from_a_well(diffusion, wanted):
    problem = get("kramers-escape", diffusion=diffusion)
    rates = cf.decay_rates(problem.pde, problem.initial(), count=2)
    np.testing.assert_allclose(rates, wanted, rtol=1e-4)
    np.testing.assert_allclose(rates, problem.figures["rates"], rtol=1e-6)


@pytest.mark.parametrize(
    ("walls", "waves"),
    [
        ("absorbing", [1, 2, 3]),
        ("reflecting", [1, 2, 3]),
        (("reflecting", "absorbing"), [0.5, 1.5, 2.5]),
    ],
)
def test_an_interval(walls, waves):
    start = formula("1", cf.Grid([(1, 3)], 8, walls={0: walls}))
    rates = cf.decay_rates(cf.PDE("0.3*laplace(u)"), start, count=3)
    np.testing.assert_allclose(rates, 0.3 * (np.array(waves) * np.pi / 2) ** 2, rtol=1e-6)


def test_a_box_with_drift():
    lengths, drift = np.array([1, 1.5, 2.5]), np.array([0.5, -0.3, 0.2])
    grid = cf.Grid([(0, length) for length in lengths], (8, 9, 10), walls="absorbing")
    rates = cf.decay_rates(cf.FokkerPlanck(list(drift), 0.2), formula("1", grid), 2, tol=1e-4)
    waves = np.array([[1, 1, 1], [1, 1, 2]]) * np.pi / lengths
    np.testing.assert_allclose(rates, (0.2 * waves**2 + drift**2 / 0.8).sum(axis=1), rtol=1e-4)


def test_real_modes_have_unit_norm_and_the_names():
    start = formula("1", cf.Grid([(0, 2)], 8, names=["depth"], walls="absorbing"))
    found = cf.decay_modes(cf.PDE("laplace(u) - 0.5*u + 1"), start, count=2)
    np.testing.assert_allclose(found.rates, 0.5 + (np.pi * np.array([0.5, 1])) ** 2, rtol=1e-6)
    assert found.frequencies.tolist() == [0, 0]
    x = np.linspace(0, 2, 9)
    first, second = (mode(x[:, None]) for mode in found.modes)
    np.testing.assert_allclose(first, np.sin(np.pi * x / 2), atol=2e-6)
    np.testing.assert_allclose(second * np.sign(second[1]), np.sin(np.pi * x), atol=2e-6)
    assert found.modes[0].grid.names == start.grid.names


def test_a_complex_pair_is_not_split_and_turns_as_documented():
    pde = cf.FokkerPlanck(linear([[-0.3, 2], [-0.5, -0.5]]), [0.2, 0.4])
    found, turning = cf.decay_modes(pde, gaussian([1, 0], [1, 0.5])), np.sqrt(0.99)
    np.testing.assert_allclose(found.rates, [0.4, 0.4], rtol=1e-6)
    np.testing.assert_allclose(found.frequencies, [turning, -turning], rtol=1e-6)
    a, b = found.modes
    assert np.hypot(a.norm(), b.norm()) == pytest.approx(1, abs=1e-5)
    points = np.random.default_rng(1).normal(size=(20, 2))
    slope = pde.rhs(a, 0.0)(points)
    np.testing.assert_allclose(slope, -0.4 * a(points) - turning * b(points), atol=1e-4)


def test_a_periodic_axis_with_a_current():
    start = formula("1", cf.Grid([(0, 2 * np.pi)], 8, periodic=True))
    found = cf.decay_modes(cf.FokkerPlanck([3.0], 0.2), start, count=4)
    np.testing.assert_allclose(found.rates, [0.2, 0.2, 0.8, 0.8], rtol=1e-6)
    np.testing.assert_allclose(found.frequencies, [3, -3, 6, -6], rtol=1e-6)


def test_modes_that_only_a_loss_confines():
    rates = cf.decay_rates(cf.PDE("laplace(u) - 4*(x1 - 1)**2*u"), gaussian([0], [1]), count=3)
    np.testing.assert_allclose(rates, [2, 6, 10], rtol=1e-6)
