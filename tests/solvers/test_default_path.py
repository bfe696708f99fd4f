"""cf.solve with defaults only, on the catalogue and on moved copies of it."""

from dataclasses import replace

import numpy as np
import pytest

import coordflow as cf
from coordflow.problems import get, random_rotation

slow = pytest.mark.slow

# The largest rank, the largest rank sum, and the error.
TARGETS = {
    "E3": (12, 12, 1e-5),
    "E4": (23, 23, 1e-5),
    "E5": (11, 11, 1e-5),
    "E6": (46, 46, 1e-5),
    "E7": (2, 8, 1e-6),
    "E11": (1, 1, 1e-6),
    "pendulum": (20, 20, 1e-5),
    "duffing": (12, 12, 1e-5),
    "shear-diffusion": (6, 6, 1e-5),
    "kramers": (6, 6, 1e-5),
}


def check(name, problem):
    solution = cf.solve(problem.pde, problem.initial(), problem.t_end)
    ranks, (largest, total, error) = solution.history.ranks[:, 1:-1], TARGETS[name]
    assert solution.stop_reason == "finished"
    assert ranks.max() <= largest
    assert ranks.sum(axis=1).max() <= total
    assert problem.error(solution.final) <= error


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
def test_targets(name):
    check(name, get(name))


@slow
@pytest.mark.parametrize(
    ("seed", "length", "time"), [(1, 1e3, 1e-3), (2, 1e-3, 1e3), (3, 1e3, 1e3)]
)
@pytest.mark.parametrize("name", TARGETS)
def test_rotated_shifted_and_rescaled(name, seed, length, time):
    problem = get(name)
    rotation = None if any(problem.periodic) else random_rotation(problem.ndim, seed)
    shift = np.random.default_rng(seed).uniform(-2, 2, problem.ndim)
    problem = problem.moved(rotation, shift, length, time)
    # Rotated, a function of five variables has no Cartesian tensor train that fits.
    check(name, replace(problem, construction="search") if problem.ndim > 3 else problem)


@pytest.mark.parametrize(
    "tol", [1e-3, *(pytest.param(t, marks=slow) for t in (1e-4, 1e-5, 1e-6, 1e-7))]
)
@pytest.mark.parametrize("name", ["E3", "E4", "E5", "E6", "E7"])
def test_the_error_follows_tol(name, tol):
    problem = get(name)
    solution = cf.solve(problem.pde, problem.initial(tol), problem.t_end, tol=tol)
    assert problem.l2_error(solution.final) <= 10 * tol


def test_on_both_back_ends(backend):
    problem = get("ou-3d")
    solution = cf.solve(problem.pde, problem.initial(), 0.2, tol=1e-5)
    assert problem.error(solution.final, 0.2) < 1e-5


def test_a_subclass_that_overrides_only_rhs():
    class Logistic(cf.PerStepSolver):
        def rhs(self, u, t):
            return -u.coordinate(1) * u.diff(0) + 2 * t * (u - u**2)

    grid = cf.Grid([(-6, 6), (-6.5, 6)], (60, 65))
    u0 = cf.FTTField.from_expression("0.5*exp(-x1^2 - x2^2)", grid)
    solution = Logistic().solve(u0, 1.0)
    x = np.random.default_rng(0).normal(size=(200, 2))
    carried = 0.5 * np.exp(-((x[:, 0] - x[:, 1]) ** 2) - x[:, 1] ** 2)
    exact = np.e * carried / (1 + (np.e - 1) * carried)
    np.testing.assert_allclose(solution.final(x), exact, atol=3e-6)
    assert 2 * max(solution.history[-1].ranks) < max(solution.final.to_field(grid).ranks)


def test_a_function_of_the_solution_in_three_dimensions():
    grid = cf.Grid([(-5, 5), (-5.5, 5), (-5, 6)], (40, 43, 46))
    u0 = cf.FTTField.from_expression("exp(-(x1 + x2/3)^2 - x2^2 - x3^2)", grid)
    final = cf.solve(cf.PDE("1 - exp(u)"), u0, 0.5, tol=1e-5).final
    x = np.random.default_rng(0).normal(size=(200, 3)) * 0.7
    start = np.exp(-((x[:, 0] + x[:, 1] / 3) ** 2) - x[:, 1] ** 2 - x[:, 2] ** 2)
    np.testing.assert_allclose(final(x), -np.log1p(np.expm1(-start) * np.exp(-0.5)), atol=3e-5)


def test_the_box_follows_the_solution_far_beyond_the_users_grid():
    u0 = cf.FTTField.from_expression("exp(-x1^2 - x2^2)", cf.Grid([(-5, 5)] * 2, (300, 280)))
    solution = cf.solve(cf.PDE("laplace(u) - 40*diff(u, x1)"), u0, 10.0)
    x = np.random.default_rng(0).normal(size=(200, 2)) * 5
    exact = np.exp(-(x**2).sum(axis=1) / 41) / 41
    np.testing.assert_allclose(solution.final(x + np.array([400, 0])), exact, atol=3e-8)
    assert solution.history.shape.max() <= 48


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("centre", [0.0, 6.0])
def test_a_source(start, centre):
    grid = cf.Grid([(-12, 12), (-6, 6)], (100, 50))
    u0 = cf.FTTField.from_expression(f"{start}*exp(-x1^2 - x2^2)", grid)
    final = cf.solve(cf.PDE(f"t*exp(-(x1 - {centre})^2 - x2^2) - u"), u0, 2.0).final
    x = np.random.default_rng(0).uniform([-3, -2], [9, 2], (300, 2))
    exact = start * np.exp(-2 - (x**2).sum(axis=1))
    exact += (1 + np.exp(-2)) * np.exp(-((x - [centre, 0]) ** 2).sum(axis=1))
    np.testing.assert_allclose(final(x), exact, atol=3e-6)


def test_growing_tails_are_kept():
    u0 = cf.FTTField.from_expression("0.5*exp(-x1^2)", cf.Grid([(-6, 6)], 64), tol=1e-12)
    final = cf.solve(cf.PDE("u - u^2"), u0, 12.0, tol=1e-5).final
    x = np.linspace(-6, 6, 200)[:, None]
    grown = 0.5 * np.exp(12 - x[:, 0] ** 2)
    np.testing.assert_allclose(final(x), grown / (1 + grown * (1 - np.exp(-12))), atol=1e-4)


@pytest.mark.parametrize("solver", [cf.PerStepSolver, cf.FixedFrameSolver])
def test_hermite_axes(solver):
    grid = cf.Grid([cf.HermiteAxis(40), cf.HermiteAxis(45)])
    u0 = cf.FTTField.from_expression("exp(-(x1 - 0.5)^2/2 - x2^2/2)", grid)
    final = solver(cf.Advection(["-x2", "x1"])).solve(u0, 1.0).final
    x = np.random.default_rng(0).normal(size=(100, 2))
    centre = 0.5 * np.array([np.cos(1), np.sin(1)])
    np.testing.assert_allclose(final(x), np.exp(-((x - centre) ** 2).sum(axis=1) / 2), atol=3e-6)


def test_a_source_that_switches_on_where_the_box_no_longer_is():
    class Late(cf.PerStepSolver):
        def rhs(self, u, t):
            if t <= 1:
                return -u
            return (t - 1) ** 3 * u.coefficient("exp(-(x1 - 20)^2 - x2^2)") - u

    grid = cf.Grid([(-8, 28), (-6, 6)], (150, 50))
    final = Late().solve(cf.FTTField.from_expression("exp(-x1^2 - x2^2)", grid), 2.0).final
    np.testing.assert_allclose(final([[0, 0], [20, 0]]), [np.exp(-2), 6 / np.e - 2], atol=3e-6)


def test_a_coefficient_that_favours_a_distant_tail():
    u0 = cf.FTTField.from_expression("exp(-x1^2)", cf.Grid([(-9, 9)], 128), tol=1e-12)
    final = cf.solve(cf.PDE("8*exp(-(x1 - 4)^2/4)*u"), u0, 2.0, tol=1e-4).final
    x = np.linspace(-3, 7, 200)
    exact = np.exp(16 * np.exp(-((x - 4) ** 2) / 4) - x**2)
    np.testing.assert_allclose(final(x[:, None]), exact, atol=1e-4 * exact.max())
