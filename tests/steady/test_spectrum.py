"""Rates of decay and their modes, against series and closed forms."""

import numpy as np
import pytest
from scipy import sparse

import coordflow as cf
from coordflow.problems import get
from coordflow.problems.references.equilibria import well_rates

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


@pytest.mark.slow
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


def test_the_rates_of_an_oscillator_are_sums():
    pde = cf.FokkerPlanck(["x2", "3 - x1 - 0.5*x2"], [0, 0.1])
    found, turning = cf.decay_modes(pde, gaussian([2, 0], [0.25, 0.5]), 5), np.sqrt(15) / 4
    np.testing.assert_allclose(found.rates, [0.25, 0.25, 0.5, 0.5, 0.5], rtol=1e-12)
    np.testing.assert_allclose(found.frequencies / turning, [1, -1, 0, 2, -2], atol=1e-12)
    points = np.random.default_rng(1).normal([3, 0], 0.5, (20, 2))
    real, a, b = (mode(points) for mode in found.modes[2:])
    slopes = [pde.rhs(mode, 0.0)(points) for mode in found.modes[2:4]]
    np.testing.assert_allclose(slopes, [-0.5 * real, -0.5 * a - 2 * turning * b], atol=1e-4)


def test_a_linear_drift_of_six_axes():
    matrix = 0.8 * np.eye(6, k=1) - 0.5 * np.eye(6, k=-1) - np.diag([0.6, 0.9, 1.3, 1.7, 2, 2.4])
    rates = cf.decay_rates(cf.FokkerPlanck(linear(matrix), 0.5), gaussian([0] * 6), count=3)
    np.testing.assert_allclose(rates, np.sort(-np.linalg.eigvals(matrix).real)[:3], rtol=1e-12)


def test_eigenvectors_that_coincide():
    # The characteristic polynomial is (s + 1)^4.
    pde = cf.FokkerPlanck(["x2", "x3", "x4", "-x1 - 4*x2 - 6*x3 - 4*x4"], 0.5)
    with pytest.warns(cf.AccuracyWarning, match="eigenvectors of the drift coincide"):
        assert cf.decay_rates(pde, gaussian([0] * 4))[0] == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_the_search_needs_no_detailed_balance():
    # These walls are too far out to be felt, but rule out the closed form.
    grid = cf.Grid([(-7, 7), (-4, 4)], (16, 17), walls={0: "reflecting"})
    pde = cf.FokkerPlanck(linear([[-0.3, 2], [-0.5, -0.5]]), [0.1, 0.1])
    found = cf.decay_modes(pde, formula("exp(-x2**2)", grid), tol=1e-2)
    np.testing.assert_allclose(found.rates, [0.4, 0.4], rtol=1e-2)
    (a, b), points = found.modes, np.random.default_rng(1).normal(0, 0.5, (20, 2))
    wanted = -0.4 * a(points) - np.sqrt(0.99) * b(points)
    np.testing.assert_allclose(pde.rhs(a, 0.0)(points), wanted, atol=0.02)


@pytest.mark.slow
def test_a_slow_mode_that_turns_fast():
    waves = np.arange(-20, 21)
    sine = (np.eye(41, k=-1) - np.eye(41, k=1)) / 2j
    ring = np.linalg.eigvals(-np.diag(0.2 * waves**2 + 30j * waves) - 1j * waves[:, None] * sine)
    grid = cf.Grid([(0, 2 * np.pi), (-5, 5)], (8, 32), periodic=[True, False])
    pde = cf.FokkerPlanck(["30 + sin(x1)", "1 - x2"], [0.2, 0.3])
    rates = cf.decay_rates(pde, formula("exp(-x2**2)", grid))
    np.testing.assert_allclose(rates, np.sort(-ring.real)[1], rtol=1e-6)


def duffing_rates(count, friction=0.4, sizes=(60, 50), width=0.35):
    """At unit temperature, in Hermite functions of the position and the velocity."""
    (n, m), lowering = sizes, np.diag(np.sqrt(np.arange(1, max(sizes) + 4)), 1)
    x = width * (lowering + lowering.T)
    slope, force = ((lowering - lowering.T) / 2 / width)[:n, :n], ((x @ x @ x - x) / 2)[:n, :n]
    a = lowering[:m, :m]
    parts = [(force - slope, a), (-force - slope, a.T), (np.eye(n), -friction * a.T @ a)]
    matrix = sum(sparse.kron(*part, format="csc") for part in parts)
    values = sparse.linalg.eigs(matrix, 40, sigma=1, v0=np.ones(n * m))[0]
    return np.sort(-values.real)[1 : count + 1]


@pytest.mark.slow
def test_no_mode_comes_from_the_faces_of_the_box():
    pde = cf.FokkerPlanck(["x2", "x1 - x1**3 - 0.4*x2"], [0, 0.4])
    rates = cf.decay_rates(pde, gaussian([2, 0], [0.25, 0.5]), count=3, tol=1e-5)
    np.testing.assert_allclose(rates, duffing_rates(3), rtol=1e-5)


@pytest.mark.slow
def test_a_flow_of_three_axes():
    # The last axis does not act on the others, and its own rates are above 0.9.
    drift = [*linear([[-0.3, 2], [-0.5, -0.5]]), "0.2*x1 - x3 - x3**3"]
    pde = cf.FokkerPlanck(drift, [0.2, 0.4, 0.3])
    rates = cf.decay_rates(pde, gaussian([1, 0, 0], 0.5), count=2, tol=1e-3)
    np.testing.assert_allclose(rates, [0.4, 0.4], rtol=1e-3)


@pytest.mark.slow
def test_each_of_several_wells_has_its_rate():
    diffusions = [0.2, 0.15, 0.3, 0.12, 0.25]
    pde = cf.FokkerPlanck([f"x{i} - x{i}**3" for i in range(1, 6)], diffusions)
    rates = cf.decay_rates(pde, gaussian([1] * 5, 0.1), count=3, tol=1e-4)
    first, second = well_rates(0.12)[0], well_rates(0.15)[0]
    np.testing.assert_allclose(rates, [first, second, first + second], rtol=1e-4)
