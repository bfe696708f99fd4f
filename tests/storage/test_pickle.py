"""Everything that a worker process is sent, or sends back, can be pickled."""

import pickle

import numpy as np
import pytest

import coordflow as cf

POINTS = np.random.default_rng(0).normal(size=(50, 2))


def copied(obj):
    return pickle.loads(pickle.dumps(obj))


def swirl(x, t):
    return np.stack([x[:, 1], t - x[:, 0]], axis=1)


class Decay(cf.PerStepSolver):
    def rhs(self, u, t):
        return -2 * u


@pytest.mark.parametrize("name", ["mixed_field", "mixed_ridge", "solution", "unfinished"])
def test_values(name, request, same):
    obj = request.getfixturevalue(name)
    same(obj, copied(obj))


def test_a_reduction_of_a_lambda(u0, same):
    u = cf.FTTField.from_function(lambda x: np.exp(-(x**2).sum(axis=1) - x.prod(axis=1)), u0.grid)
    for obj in u, cf.reduce_rank(u):
        same(obj, copied(obj))


@pytest.mark.parametrize(
    "equation",
    [
        cf.Advection(swirl),
        cf.Advection([[0, 1], [-2, 0.5]]),
        cf.FokkerPlanck(["x2", "-a*sin(x1)"], [0.1, "0.2 + t"], parameters={"a": 2}),
        cf.AllenCahn(0.2),
        cf.PDE("laplace(u) - x2*diff(u, x1) + u**2"),
    ],
    ids=lambda equation: type(equation).__name__,
)
def test_equations_before_and_after_use(equation, u0):
    u, fresh = cf.RidgeTensor(u0, [[1, 0.3], [-0.2, 1.2]]), copied(equation)
    expected = equation.rhs(u, 0.5)(POINTS)
    for copy in fresh, copied(equation):
        np.testing.assert_allclose(copy.rhs(u, 0.5)(POINTS), expected, atol=1e-12)


def test_solvers_after_use(pde, u0, same):
    reducer = cf.GradientDescentReducer(max_iter=2)
    for solver in (
        Decay(tol=1e-4),
        cf.FixedFrameSolver(pde, dt=0.01, scheme="ab2", max_rank=30),
        cf.ThresholdSolver(pde, reducer, tol=1e-4, rank_threshold=3, rank_increment=9),
    ):
        first = solver.solve(u0, 0.05)
        same(first, copied(solver).solve(u0, 0.05))


def test_a_pickled_solution_resumes(pde, u0, stop_after):
    solver = cf.PerStepSolver(pde, tol=1e-4)
    resumed = solver.resume(copied(solver.solve(u0, 1.0, trackers=stop_after(0.3))))
    np.testing.assert_allclose(
        resumed.final(POINTS), solver.solve(u0, 1.0).final(POINTS), atol=1e-8
    )
