"""Radau IIA steps, against the known tableau, Padé approximants and SciPy's integrators."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from coordflow.kernels.radau import System, collocate, tableau

MATRIX = np.array([[-1.0, 2.0, 0.0], [-3.0, -0.5, 1.0], [0.5, 0.0, -2.0]])
START = np.array([1.0, -0.5, 0.3])


def step(f, jacobian, start, span, stages=3, *, atol=1e-13, linear=False, guess=None, **options):
    """One step of ``c' = f(t, c)`` from t = 0, preconditioned by the matrix `jacobian`."""
    method = tableau(stages)

    def slopes(states):
        return np.array([f(span * node, c) for node, c in zip(method.nodes, states)])

    def resolvents(factors):
        inverses = np.linalg.inv(np.eye(len(start)) - factors[:, None, None] * jacobian)
        return lambda rows: np.einsum("ijk,ik->ij", inverses, rows)

    derivative = (lambda change: slopes(change) - slopes(0 * change)) if linear else None
    system = System(slopes, f(0.0, start), resolvents, derivative, **options)
    return collocate(method, system, start, span, atol, guess)


def reference(f, start, times):
    return solve_ivp(f, (0, times[-1]), start, "DOP853", times, rtol=1e-13, atol=1e-14).y.T


def forced(t, c):
    return MATRIX @ c + np.sin(2 * t) * c[::-1] + [np.cos(t), 0, t]


def bent(t, c):
    return forced(t, c) - c * np.roll(c, 1)


def test_the_tableau_of_order_five():
    method, r = tableau(3), np.sqrt(6)
    known = [
        [(88 - 7 * r) / 360, (296 - 169 * r) / 1800, (-2 + 3 * r) / 225],
        [(296 + 169 * r) / 1800, (88 + 7 * r) / 360, (-2 - 3 * r) / 225],
        [(16 - r) / 36, (16 + r) / 36, 1 / 9],
    ]
    np.testing.assert_allclose(method.nodes, [(4 - r) / 10, (4 + r) / 10, 1], atol=1e-14)
    np.testing.assert_allclose(method.matrix, known, atol=1e-14)


@pytest.mark.parametrize("stages", [1, 3, 5, 7])
def test_a_tableau_is_exact_on_polynomials(stages):
    nodes, matrix, opening, values, split, join = tableau(stages)
    for k in range(1, stages + 1):
        np.testing.assert_allclose(matrix @ nodes ** (k - 1), nodes**k / k, atol=1e-13)
        assert opening @ nodes**k == pytest.approx(float(k == 1), abs=1e-11)
    for k in range(1, 2 * stages):
        assert matrix[-1] @ nodes ** (k - 1) == pytest.approx(1 / k, abs=1e-13)
    np.testing.assert_allclose((join * values @ split).real, matrix, atol=1e-11)


@pytest.mark.parametrize("span", [0.1, 3.0, 1e6])
@pytest.mark.parametrize("linear", [True, False])
def test_a_constant_matrix_gives_the_pade_approximant(span, linear):
    z, one = span * MATRIX, np.eye(3)
    above, below = one + 2 * z / 5 + z @ z / 20, one - 3 * z / 5 + 3 * z @ z / 20 - z @ z @ z / 60
    result = step(lambda t, c: MATRIX @ c, MATRIX, START, span, linear=linear)
    np.testing.assert_allclose(result.states[-1], np.linalg.solve(below, above @ START), atol=1e-11)


@pytest.mark.parametrize(("f", "linear"), [(forced, True), (bent, False)])
def test_the_orders_of_a_step_and_of_its_estimate(f, linear):
    spans = [0.04, 0.02]
    steps = [step(f, MATRIX, START, span, linear=linear) for span in spans]
    errors = [np.linalg.norm(s.states[-1] - reference(f, START, [h])) for s, h in zip(steps, spans)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(6, abs=0.3)
    assert np.log2(steps[0].error / steps[1].error) == pytest.approx(4, abs=0.3)
    assert errors[0] < steps[0].error < 1e-5


@pytest.mark.parametrize("jacobian", [MATRIX, 0 * MATRIX])
@pytest.mark.parametrize("guessed", [False, True])
def test_the_stages_depend_on_neither_preconditioner_nor_guess(jacobian, guessed):
    exact = reference(bent, START, 0.3 * tableau(7).nodes)
    result = step(bent, jacobian, START, 0.3, 7, guess=exact + 0.05 if guessed else None)
    np.testing.assert_allclose(result.states, exact, rtol=0, atol=1e-7)
    np.testing.assert_allclose(result.states[-1], exact[-1], rtol=0, atol=1e-12)


def test_a_stiff_step_forgets_a_rough_start():
    matrix = 1e8 * MATRIX

    def path(t):
        return np.array([np.cos(t), np.sin(2 * t), t])

    def f(t, c):
        return matrix @ (c - path(t)) + [-np.sin(t), 2 * np.cos(2 * t), 1]

    result = step(f, matrix, path(0) + START, 1.0, 5, atol=1e-10, linear=True)
    np.testing.assert_allclose(result.states[-1], path(1.0), rtol=0, atol=1e-6)
    assert result.slow_error < 1e-6 < 0.1 < result.error


def test_a_rough_solve_keeps_the_invariant():
    weights, rates = np.linspace(1, 2, 30), np.random.default_rng(0).uniform(size=(30, 30)) ** 8
    matrix, start = rates - np.diag(weights @ rates / weights), np.linspace(0, 1, 30) ** 4

    def f(t, c):
        return (1 + t) * matrix @ c

    diagonal = np.diag(np.diag(matrix))
    result = step(f, diagonal, start, 0.3, 5, atol=1e-3, linear=True, invariant=weights)
    np.testing.assert_allclose(result.states @ weights, start @ weights, rtol=1e-13)
    assert np.linalg.norm(result.states[-1] - reference(f, start, [0.3])) < 3e-3


def test_a_step_without_a_solution_is_refused():
    # Implicit Euler asks for c = 1 + c², which has no real root.
    assert step(lambda t, c: c**2, np.zeros((1, 1)), np.ones(1), 1.0, 1) is None
