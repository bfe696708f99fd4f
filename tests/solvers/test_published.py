"""The published solvers on shortened runs of the paper's problems."""

import numpy as np
import pytest

import coordflow as cf
from coordflow.problems import get

# The end, the points an axis, and the paper's error.
RUNS = {
    "E3": (0.06, 160, 8e-4),
    "E4": (0.06, 80, 8e-4),
    "E5": (0.06, 128, 5e-5),
    "E6": (0.02, 200, 8e-4),
    "E7": (0.01, 96, 6e-4),
}


def solver(kind, pde):
    options = {"dt": 1e-3, "scheme": "ab2"}
    if kind == "fixed":
        return cf.FixedFrameSolver(pde, **options)
    if kind == "per step":
        return cf.PerStepSolver(pde, cf.GradientDescentReducer(1e-4, max_iter=1), **options)
    reducer = cf.GradientDescentReducer(1e-4, eta=0.1, max_iter=10)
    return cf.ThresholdSolver(pde, reducer, rank_threshold=1, rank_increment=2, **options)


@pytest.mark.parametrize("kind", ["fixed", "threshold", "per step"])
@pytest.mark.parametrize(
    "name", ["E3", "E4", "E5", pytest.param("E6", marks=pytest.mark.slow), "E7"]
)
def test_shortened_runs(name, kind):
    problem, (end, shape, bound) = get(name), RUNS[name]
    if name == "E6":
        # As in the paper, it starts in the frame of its initial condition.
        field = cf.FTTField.from_function(
            lambda y: problem.function(y @ problem.frame.T), problem.grid()
        )
        u0 = cf.RidgeTensor(field, problem.frame)
    else:
        u0 = cf.RidgeTensor(problem.initial(shape=shape))
    solution = solver(kind, problem.pde).solve(u0, end)
    assert problem.error(solution.final, end) < bound < problem.error(u0, end) / 2
    assert solution.history.reduced.any() == (kind != "fixed")
    assert np.array_equal(solution.final.gamma, u0.gamma) == (kind == "fixed")


@pytest.mark.parametrize("kind", ["fixed", "threshold", "per step"])
def test_from_a_given_frame(kind, backend):
    problem = get("E5")
    u0 = cf.RidgeTensor(problem.initial(1e-9, 128)).transform(problem.frame)
    assert u0.ranks == (1, 1, 1)
    solution = solver(kind, problem.pde).solve(u0, 0.04)
    assert problem.error(solution.final, 0.04) < 5e-5
    assert solution.history.ranks.max() <= 5


def test_a_run_goes_on_from_the_descent_and_not_from_its_own_noise():
    # What the steps have truncated is small, but of a high rank in any other frame.
    problem, kept = get("E3"), []

    class Descent(cf.GradientDescentReducer):
        def reduce(self, u):
            kept.append(super().reduce(u))
            return kept[-1]

    options = {"dt": 0.1, "scheme": "rk4", "rank_threshold": 6, "rank_increment": 100}
    solver = cf.ThresholdSolver(problem.pde, Descent(1e-3, max_iter=150), **options)
    solution = solver.solve(problem.initial(), 3.0)
    (reduction,), history = kept, solution.history
    assert history.ranks[history.reduced].max() <= max(reduction.ridge.ranks) + 1
    assert problem.error(solution.final, 3.0) < 2e-4


class Idle(cf.RankReducer):
    def reduce(self, u):
        return cf.Reduction(u)


def triggered(**options):
    problem = get("E4")
    solver = cf.ThresholdSolver(problem.pde, Idle(), dt=0.02, scheme="ab2", **options)
    return solver.solve(problem.initial(shape=80), 0.4).history


@pytest.mark.parametrize("watch", ["solution", "rhs", "max"])
def test_rank_triggers(watch):
    history = triggered(rank_threshold=2, rank_increment=1, watch=watch)
    own, rhs = history.ranks.max(axis=1), history.rhs_ranks.max(axis=1)
    threshold, expected = 2, [False]
    for rank in {"solution": own, "rhs": rhs, "max": np.maximum(own, rhs)}[watch][:-1]:
        expected.append(rank > threshold)
        threshold += expected[-1]
    assert 1 < sum(expected) < 19
    assert history.reduced.tolist() == expected


def test_time_triggers():
    assert triggered(rank_threshold=None, time_threshold=0).reduced[2:].all()
    assert triggered(rank_threshold=None, time_threshold=0, time_increment=1e6).reduced.sum() == 1
    assert not triggered(rank_threshold=None, time_threshold=1e6).reduced.any()


@pytest.mark.parametrize("options", [{}, {"dt": 0.01, "scheme": "rk4", "tol": 1e-7}])
def test_the_default_reducer_at_a_threshold(options):
    matrix = np.array([[0.0, 1.0], [0.0, 0.0]])
    u0 = cf.FTTField.from_expression("exp(-x1^2 - x2^2)", cf.Grid([(-9, 9), (-5, 5)], (64, 50)))
    solution = cf.ThresholdSolver(cf.Advection(matrix), rank_threshold=7, **options).solve(u0, 1.0)
    assert solution.history.reduced.sum() >= 2
    assert solution.history.ranks.max() <= 9
    x = np.random.default_rng(0).normal(size=(100, 2))
    exact = np.exp(-((x[:, 0] - x[:, 1]) ** 2) - x[:, 1] ** 2)
    np.testing.assert_allclose(solution.final(x), exact, atol=1e-5)
