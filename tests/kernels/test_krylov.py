"""Krylov flows and GMRES, against dense exponentials and solves."""

import numpy as np
import pytest
from scipy.linalg import expm

from coordflow.errors import NotFiniteError
from coordflow.kernels.krylov import gmres, polynomial_flow, preconditioned_flow, rational_flow

STOPS = [0.125, 0.375, 0.75, 1.0]


def ring(n, diffusion, speed):
    """Uneven hops round a ring, more often forwards. The columns sum to zero."""
    rng, forwards = np.random.default_rng(n), np.roll(np.eye(n), 1, axis=0)
    rates = (diffusion + speed) * forwards + diffusion * forwards.T
    rates *= rng.uniform(0.7, 1.3, n)
    return rates - np.diag(rates.sum(axis=0))


def vectors(n):
    return np.random.default_rng(0).normal(size=(2, n))


def exact(matrix, start, source, span):
    whole = np.zeros((len(start) + 1,) * 2)
    whole[:-1, :-1], whole[:-1, -1] = matrix, source
    return np.array([(expm(span * stop * whole) @ [*start, 1])[:-1] for stop in STOPS])


def polynomial(matrix, *arguments, **options):
    return polynomial_flow(matrix.dot, *arguments, **options)


both = pytest.mark.parametrize("flow", [polynomial, rational_flow])


@both
@pytest.mark.parametrize("atol", [1e-4, 1e-9])
@pytest.mark.parametrize("span", [1e-3, 0.7, 30.0])
@pytest.mark.parametrize("n", [3, 150])
def test_a_flow_with_a_source(flow, n, span, atol):
    matrix, (start, source) = ring(n, 20, 2), vectors(n)
    states = flow(matrix, start, source, span, STOPS, atol)
    errors = np.linalg.norm(states - exact(matrix, start, source, span), axis=1)
    assert errors[-1] < 3 * atol
    assert errors.max() < 10 * atol


@both
def test_a_rough_flow_keeps_a_linear_invariant(flow):
    matrix, start = ring(150, 20, 2), vectors(150)[0]
    states = flow(matrix, start, 0.0, 5.0, STOPS, 1e-2)
    assert np.linalg.norm(states[-1] - exact(matrix, start, 0.0, 5.0)[-1]) < 3e-2
    np.testing.assert_allclose(states.sum(axis=1), start.sum(), rtol=0, atol=1e-10)


@both
@pytest.mark.parametrize("size", [0.0, 1.0])
def test_a_steady_state_stays(flow, size):
    matrix, start = ring(40, 20, 2), size * vectors(40)[0]
    states = flow(matrix, start, -(matrix @ start), 1e6, STOPS, 1e-3)
    np.testing.assert_allclose(states, [start] * len(STOPS), rtol=0, atol=1e-12)


@both
def test_a_growing_matrix_without_a_basis_of_eigenvectors(flow):
    matrix, (start, source) = 0.5 * np.eye(9) + 2 * np.eye(9, k=1), vectors(9)
    states = flow(matrix, start, source, 2.0, STOPS, 1e-9)
    np.testing.assert_allclose(states, exact(matrix, start, source, 2.0), rtol=0, atol=1e-8)


def test_the_rational_flow_takes_any_stiffness():
    matrix, (start, source) = ring(150, 20, 2) - np.diag(np.logspace(-2, 8, 150)), vectors(150)
    end = rational_flow(matrix, start, source, 3.0, STOPS, 1e-6)[-1]
    assert np.linalg.norm(end - exact(matrix, start, source, 3.0)[-1]) < 3e-6


def test_far_travel_is_followed_or_refused():
    forwards, start = np.roll(np.eye(301), 1, axis=0), vectors(301)[0]
    matrix = forwards - forwards.T
    end = polynomial(matrix, start, 0.0, 200.0, STOPS, 1e-7)[-1]
    assert np.linalg.norm(end - expm(200 * matrix) @ start) < 3e-7
    assert polynomial(matrix, start, 0.0, 200.0, STOPS, 1e-7, cycles=2) is None
    assert rational_flow(matrix, start, 0.0, 200.0, STOPS, 1e-7) is None


@both
def test_a_state_that_is_not_finite(flow):
    with pytest.raises(NotFiniteError):
        flow(ring(3, 1, 1), np.array([1.0, np.nan, 0.0]), 0.0, 1.0, STOPS, 1e-6)


@pytest.mark.parametrize("n", [1, 4, 150])
def test_gmres_solves(n):
    matrix, target = np.eye(n) - ring(n, 1, 2), vectors(n)[0]
    x, residual = gmres(matrix.dot, target, 1e-10, 100)
    assert residual <= 1e-10
    np.testing.assert_allclose(x, np.linalg.solve(matrix, target), rtol=0, atol=1e-9)


@pytest.mark.parametrize("most", [1, 2, 5])
def test_gmres_cut_short_gives_the_least_residual(most):
    matrix, target = np.eye(60) - ring(60, 1, 2), vectors(60)[0]
    powers = np.column_stack([np.linalg.matrix_power(matrix, k) @ target for k in range(most)])
    best = powers @ np.linalg.lstsq(matrix @ powers, target, rcond=None)[0]
    x, residual = gmres(matrix.dot, target, 0.0, most)
    np.testing.assert_allclose(x, best, rtol=0, atol=1e-9)
    assert residual == pytest.approx(np.linalg.norm(matrix @ best - target), rel=1e-9)


def test_gmres_of_zero():
    x, residual = gmres(ring(5, 1, 2).dot, np.zeros(5), 1e-10, 10)
    assert x.tolist() == [0] * 5
    assert residual == 0


def test_gmres_reports_the_residual_of_a_singular_system():
    matrix, target = np.array([[1.0, 2.0], [0.0, 0.0]]), np.array([1.0, 1.0])
    x, residual = gmres(matrix.dot, target, 1e-10, 10)
    assert residual == pytest.approx(np.linalg.norm(matrix @ x - target))


@pytest.mark.parametrize("kind", ["polynomial", "rational", "preconditioned"])
def test_a_flow_gives_its_mean_over_the_span(kind):
    matrix, (start, source) = ring(40, 30.0, 2.0) - 0.2 * np.eye(40), vectors(40)
    rough, rest = ring(40, 25.0, 0.0), (start, source, 1.5, STOPS, 1e-10)
    if kind == "polynomial":
        found = polynomial_flow(matrix.dot, *rest, averaged=True)
    elif kind == "rational":
        found = rational_flow(matrix, *rest, averaged=True)
    else:
        found = preconditioned_flow(
            matrix.dot, lambda z: np.linalg.inv(np.eye(40) - z * rough).dot, *rest, averaged=True
        )
    states = exact(matrix, start, source, 1.5)
    mean = np.linalg.solve(matrix, (states[-1] - start) / 1.5 - source)
    assert found == pytest.approx(np.array([*states, mean]), abs=1e-8)


@pytest.mark.parametrize("span", [0.7, 30.0])
def test_a_space_in_single_precision_errs_by_a_share_of_the_change_alone(span):
    matrix, (change, _) = ring(60, 3.0, 5.0), vectors(60)
    start = exact(matrix, np.ones(60), 0.0, 1e4)[-1] + 1e-4 * change
    single = matrix.astype(np.float32).dot
    found = polynomial(matrix, start, 0.0, span, STOPS, 1e-12, single=single)
    assert np.abs(found - exact(matrix, start, 0.0, span)).max() < 1e-9
