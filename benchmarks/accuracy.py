"""The error of a result, by whichever reference its problem has."""

from dataclasses import replace
from functools import cache

import numpy as np

from coordflow.problems import DenseField, Problem
from coordflow.problems.arrays import Array, Function

_REFERENCE_STEP = 0.01


def shortened(problem: Problem, t_end: float) -> Problem:
    """The problem up to an earlier time. A dense solve supplies its expectations there."""
    problem = replace(problem, t_end=t_end, point_values={}, figures={})
    if problem.has_exact or not problem.observables:
        return problem
    dense = problem.solve_dense(_REFERENCE_STEP)
    figures = {name: dense.integrate(f) for name, f in problem.observables.items()}
    return replace(problem, figures=figures)


def expectation_error(problem: Problem, expectations: list[float]) -> float:
    """The largest absolute error among the expectations of the problem's observables."""
    reference = [problem.figures[name] for name in problem.observables]
    return float(np.abs(np.subtract(expectations, reference)).max())


@cache
def _dense_samples(problem: Problem) -> tuple[Array, Array]:
    dense = problem.solve_dense(_REFERENCE_STEP, [3 * n // 2 for n in problem.shape])
    values = dense.values.ravel()
    weights = np.sqrt(abs(values))
    chosen = np.random.default_rng(0).choice(len(values), 4000, p=weights / weights.sum())
    return dense.points()[chosen], values[chosen]


def error(problem: Problem, u: Function) -> float:
    """The largest error over the peak, or of the expectations where only they are known."""
    if problem.has_exact:
        return problem.error(u)
    if problem.observables:
        expect = u.integrate if isinstance(u, DenseField) else u.expect
        return expectation_error(problem, [expect(f) for f in problem.observables.values()])
    points, exact = _dense_samples(problem)
    return float(abs(u(points) - exact).max() / abs(exact).max())
