"""Each reference solves the equation that the library is given."""

from dataclasses import replace

import numpy as np
import pytest

from coordflow.problems import get, names, random_rotation
from coordflow.problems.measures import scatter
from coordflow.problems.models import ReactionDiffusion, Transport
from coordflow.problems.references.monte_carlo import Simulation
from coordflow.problems.references.spectral import DenseField, mesh

EXACT = [name for name in names() if get(name).has_exact]
EVOLVING = [name for name in EXACT if get(name).model is not None]


def evaluate(text, points):
    scope = {name: getattr(np, name) for name in ("sin", "cos", "exp", "sinh", "cosh")}
    scope.update({f"x{i}": column for i, column in enumerate(points.T, 1)})
    return eval(text, scope) + np.zeros(len(points))


def residual(problem, t, h, dt):
    """The equation's residual over the size of ``u_t``, by central differences."""
    model, d, u = problem.model, problem.ndim, problem.exact
    x = problem.reference.cover(t).draw(12, 2.0, np.random.default_rng(0))
    steps = h * np.eye(d)

    def diff(f, i):
        return lambda x: (f(x + steps[i]) - f(x - steps[i])) / (2 * h)

    def now(x):
        return u(x, t)

    if isinstance(model, Transport):
        rhs = -sum(model.velocity(x)[:, i] * diff(now, i)(x) for i in range(d))
    elif isinstance(model, ReactionDiffusion):
        laplacian = sum(diff(diff(now, i), i)(x) for i in range(d))
        rhs = model.alpha * laplacian + model.rate * (now(x) - now(x) ** 3)
    else:
        diffusion = model.diffusion_matrix(d)
        rhs = sum(diffusion[i, j] * diff(diff(now, i), j)(x) for i, j in np.argwhere(diffusion))
        rhs -= sum(diff(lambda x, i=i: model.drift(x)[:, i] * now(x), i)(x) for i in range(d))
    rate = (u(x, t + dt) - u(x, t - dt)) / (2 * dt)
    return abs(rate - rhs).max() / abs(rate).max()


@pytest.mark.parametrize("name", EVOLVING)
def test_the_reference_solves_the_equation(name):
    assert residual(get(name), 0.3, 1e-4, 1e-4) < 1e-5


@pytest.mark.parametrize(("length", "time"), [(1e-3, 1e3), (1e3, 1e-3)])
@pytest.mark.parametrize("name", EVOLVING)
def test_the_moved_reference_solves_the_moved_equation(name, length, time):
    problem = get(name)
    rotation = None if any(problem.periodic) else random_rotation(problem.ndim, 3)
    moved = problem.moved(rotation, np.arange(problem.ndim) + 1.0, length, time)
    assert moved.error(moved.function, 0) < 1e-9
    assert residual(moved, 0.3 * time, 1e-4 * length, 1e-4 * time) < 1e-5


@pytest.mark.parametrize("name", EXACT)
def test_the_reference_starts_from_the_initial_condition(name):
    assert get(name).error(get(name).function, 0) < 1e-9


@pytest.mark.parametrize("name", names())
def test_expressions_equal_functions(name):
    problem = get(name)
    points = np.random.default_rng(0).standard_normal((50, problem.ndim))
    values = problem.function(points)
    assert values.shape == (50,)
    if problem.expression is not None:
        assert evaluate(problem.expression, points) == pytest.approx(values, rel=1e-11, abs=0)
    model = problem.model
    if getattr(model, "expressions", None):
        field = model.velocity if isinstance(model, Transport) else model.drift
        written = np.transpose([evaluate(text, points) for text in model.expressions])
        assert written == pytest.approx(field(points), abs=1e-13)


@pytest.mark.parametrize("name", EXACT)
def test_the_box_holds_the_solution(name):
    problem = get(name)
    for t in (0.0, problem.t_end):
        points = scatter(problem.reference.cover(t), problem.bounds)[::8]
        peak = problem.exact(points, t).max()
        for axis in np.flatnonzero(np.logical_not(problem.periodic)):
            faces = np.repeat(points, 2, axis=0)
            faces[:, axis] = np.tile(problem.bounds[axis], len(points))
            assert abs(problem.exact(faces, t)).max() < 5e-7 * peak


@pytest.mark.parametrize(("name", "dt"), [("pendulum", 2e-3), ("kramers", 2e-3), ("E5", 0.01)])
def test_the_dense_solver_agrees_with_the_other_references(name, dt):
    problem = get(name)
    assert problem.error(problem.solve_dense(dt, t=0.2), 0.2) < 1e-7


def test_the_dense_solver_has_order_four():
    problem = get("E5")
    fields = [problem.solve_dense(dt, shape=96, t=1).values for dt in (0.1, 0.05, 0.025)]
    coarse, fine = (abs(a - b).max() for a, b in (fields[:2], fields[1:]))
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)


def test_the_dense_solver_refuses_an_unstable_step():
    with pytest.raises(ValueError, match="unstable"):
        get("pendulum").solve_dense(dt=0.1)


@pytest.mark.slow
def test_the_allen_cahn_reference_has_converged():
    problem = get("E5")
    finer = replace(problem.reference, bounds=((-15, 15), (-23, 23)), shape=(240, 192), dt=0.005)
    assert problem.error(lambda x: finer.values(x, problem.t_end)) < 1e-9


@pytest.mark.parametrize("shape", [(9,), (8, 7), (7, 8, 10)])
def test_dense_fields_interpolate_and_vanish_outside(shape):
    bounds = ((-np.pi, np.pi),) * len(shape)

    def wave(x):
        return 1 + np.sin(2 * x.sum(axis=1) + 0.3)

    field = DenseField(wave(mesh(bounds, shape)).reshape(shape), bounds)
    points = np.random.default_rng(0).uniform(-3, 3, (20, len(shape)))
    assert field(points) == pytest.approx(wave(points), abs=1e-12)
    assert not field(points + 7).any()


def test_a_linear_process_reaches_its_stationary_covariance():
    assert get("kramers").moments(200).covariance == pytest.approx(np.eye(2), abs=1e-12)


def test_simulated_moments_match_the_lyapunov_equation():
    problem = get("coupled-ou", d=4)
    exact = problem.moments(0.5)
    simulated = Simulation(problem.function, problem.model.drift, 0.5, paths=50_000).moments(0.5)
    assert np.all(abs(simulated.mean - exact.mean) < 4 * simulated.mean_error)
    assert np.all(abs(simulated.covariance - exact.covariance) < 4 * simulated.covariance_error)
    variances = np.diag(exact.covariance)
    spread = np.sqrt((np.outer(variances, variances) + exact.covariance**2) / 50_000)
    assert simulated.covariance_error == pytest.approx(spread, rel=0.05)


def test_a_short_simulated_chain_matches_the_dense_solver():
    problem = get("nonlinear-chain", d=2)
    field, simulated = problem.solve_dense(dt=0.005), problem.moments()
    points, masses = field.points(), field.values.ravel() / field.values.sum()
    mean = masses @ points
    covariance = (points - mean).T * masses @ (points - mean)
    assert np.all(abs(simulated.mean - mean) < 4 * simulated.mean_error)
    assert np.all(abs(simulated.covariance - covariance) < 4 * simulated.covariance_error)
