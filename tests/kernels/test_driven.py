"""Exponentials that the change of an equation drives, against SciPy's integrators."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from coordflow.kernels import driven
from coordflow.kernels.radau import tableau

RNG = np.random.default_rng(3)
SKEW = RNG.normal(size=(60, 60))
# It turns by about 40 radians in a unit of time, and damps little.
FAST = 2 * (SKEW - SKEW.T) - np.diag(RNG.uniform(0, 1, 60)) + np.triu(SKEW) / 20
START, PUSH = RNG.normal(size=(2, 60))
STOPS = (0.25, 0.5, 1.0)


def step(matrix, source, span, stages=3, single=False, cycles=math.inf):
    """The states, their errors, and the size of the estimated one."""
    method = tableau(stages)
    times = span * np.append(0, method.nodes)

    def product(stage, rough):
        return matrix(times[stage]).astype(np.float32 if rough else float).__matmul__

    system = driven.Driven(product, np.array([source(t) for t in times]), single)
    found = driven.flow(method, system, START, span, STOPS, 1e-5 if single else 1e-10, None, cycles)
    if found is None:
        return None
    shown = span * np.array(driven.times(method, STOPS))
    exact = solve_ivp(
        lambda t, c: matrix(t) @ c + source(t),
        (0, span),
        START,
        "DOP853",
        shown,
        rtol=1e-13,
        atol=0,
    ).y.T
    return np.linalg.norm(found[0] - exact, axis=1), np.linalg.norm(found[1])


@pytest.mark.parametrize(("single", "within"), [(False, 1e-9), (True, 1e-4)])
def test_a_polynomial_source_is_exact_however_fast_the_flow(single, within):
    errors, _ = step(lambda t: FAST, lambda t: (1 - t + t**3) * PUSH, 2.0, single=single)
    assert errors.max() < within


@pytest.mark.parametrize(("stages", "within"), [(3, 1e-4), (5, 1e-6)])
def test_a_changing_matrix_stays_within_the_estimate(stages, within):
    errors, estimate = step(
        lambda t: FAST + np.sin(t) * np.tril(SKEW) / 10, lambda t: np.cos(t) * PUSH, 0.05, stages
    )
    assert errors[-1] < min(estimate, within)


def test_it_gives_up_on_a_great_change_and_on_too_many_cycles():
    assert step(lambda t: t * FAST, lambda t: 0 * PUSH, 1.0) is None
    assert step(lambda t: FAST, lambda t: PUSH, 50.0, cycles=3) is None


def test_the_integrands_give_the_change():
    method, span = tableau(3), 0.4
    rng, times = np.random.default_rng(5), span * np.append(0, method.nodes)
    fast, slow = rng.normal(size=(2, len(START), len(START))) / len(START) ** 0.5
    matrices = [20 * (fast - fast.T) + 0.1 * t * slow for t in times]
    sources = np.outer(np.cos(times), rng.normal(size=len(START)))
    system = driven.Driven(lambda stage, _: matrices[stage].__matmul__, sources, False)
    found = driven.flow(method, system, START, span, STOPS, 1e-8, None, math.inf, averaged=True)
    slopes = [matrix @ state for matrix, state in zip(matrices[1:], found.integrands)] + sources[1:]
    np.testing.assert_allclose(
        span * method.matrix[-1] @ slopes, found.states[-1] - START, atol=1e-7
    )
