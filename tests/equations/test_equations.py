"""Right-hand sides in a skew frame, against finite differences of closed forms."""

import numpy as np
import pytest

import coordflow as cf

GAMMA = np.array([[1.0, 0.3, -0.1], [-0.2, 0.8, 0.25], [0.15, 0.0, 1.2]])
SHIFT = np.array([0.3, -0.2, 0.1])
X = np.random.default_rng(0).normal(size=(40, 3)) * 0.7
MATRIX = np.array([[0.2, 1.0, 0.0], [-0.7, -0.3, 0.4], [0.1, 0.0, -1.0]])
DIFFUSION = np.array([[0.5, 0.2, 0.0], [0.2, 0.3, -0.1], [0.0, -0.1, 0.4]])
TEXT = ["x2*cos(t)", "-sin(x1) - x2/2", "x1*x3 + 1"]


def bump(x):
    y = np.linalg.solve(GAMMA, (x - SHIFT).T).T
    return np.exp(-(y**2).sum(axis=1) / 2) * (1 + 0.3 * y[:, 0] * y[:, 2])


def vector(x, t):
    x1, x2, x3 = x.T
    return np.stack([x2 * np.cos(t), -np.sin(x1) - x2 / 2, x1 * x3 + 1], axis=1)


def diff(f, *axes):
    if not axes:
        return f
    inner, h = diff(f, *axes[1:]), 1e-3 * np.eye(3)[axes[0]]
    return lambda x: (inner(x + h) - inner(x - h)) / 2e-3


def laplace(f):
    return sum(diff(f, k, k)(X) for k in range(3))


@pytest.fixture(scope="module")
def u():
    grid = cf.Grid([(-8, 8), (-8.5, 8), (-8, 9)], (60, 63, 66))
    field = cf.FTTField.from_expression("exp(-(x1^2 + x2^2 + x3^2)/2)*(1 + 0.3*x1*x3)", grid)
    return cf.RidgeTensor(field, GAMMA, SHIFT)


FIELDS = [(TEXT, vector), (vector, vector), (MATRIX, lambda x, t: x @ MATRIX.T)]


@pytest.mark.parametrize(("given", "velocity"), FIELDS)
def test_advection(u, given, velocity):
    exact = -sum(velocity(X, 0.7)[:, k] * diff(bump, k)(X) for k in range(3))
    np.testing.assert_allclose(cf.Advection(given).rhs(u, 0.7)(X), exact, atol=2e-5)


@pytest.mark.parametrize(("given", "drift"), FIELDS)
def test_drift(u, given, drift):
    exact = -sum(diff(lambda x, k=k: drift(x, 0.7)[:, k] * bump(x), k)(X) for k in range(3))
    np.testing.assert_allclose(cf.FokkerPlanck(given, 0).rhs(u, 0.7)(X), exact, atol=2e-5)


def varying(x):
    return DIFFUSION * (2 + np.sin(x[:, 0]))[:, None, None]


@pytest.mark.parametrize(
    ("given", "matrix"),
    [
        (0.3, lambda x: 0.3 * np.eye(3)[None]),
        ([0, 0.5, 0], lambda x: np.diag([0, 0.5, 0])[None]),
        (DIFFUSION, lambda x: DIFFUSION[None]),
        (varying, varying),
        ([[f"{entry}*(2 + sin(x1))" for entry in row] for row in DIFFUSION], varying),
    ],
)
def test_diffusion(u, given, matrix):
    exact = sum(
        diff(lambda x, i=i, j=j: matrix(x)[:, i, j] * bump(x), i, j)(X) for i, j in np.ndindex(3, 3)
    )
    np.testing.assert_allclose(cf.FokkerPlanck([0, 0, 0], given).rhs(u, 0.0)(X), exact, atol=2e-5)


@pytest.mark.parametrize("pde", [cf.AllenCahn(0.2), cf.PDE("0.2*laplace(u) + u - u**3")])
def test_allen_cahn(u, pde):
    exact = 0.2 * laplace(bump) + bump(X) - bump(X) ** 3
    np.testing.assert_allclose(pde.rhs(u, 0.0)(X), exact, atol=2e-5)


def test_text_with_every_kind_of_term(u):
    pde = cf.PDE("a*t*diff(x2*u^2, x1, x3) - u*diff(u, x2) + sin(u)", parameters={"a": 0.5})
    exact = 0.35 * diff(lambda x: x[:, 1] * bump(x) ** 2, 0, 2)(X)
    exact += np.sin(bump(X)) - bump(X) * diff(bump, 1)(X)
    np.testing.assert_allclose(pde.rhs(u, 0.7)(X), exact, atol=2e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cf.PDE("__import__('os').getcwd()"), None),
        (lambda: cf.PDE("laplce(u)"), "laplace"),
        (lambda: cf.PDE("x4*u"), "x4"),
        (lambda: cf.Advection(["x1", "x2"]), "3"),
        (lambda: cf.FokkerPlanck([0, 0, 0], -1), "diffusion"),
        (lambda: cf.AllenCahn(-1), "alpha"),
    ],
)
def test_bad_equations(u, make, message):
    with pytest.raises(ValueError, match=message):
        make().rhs(u, 0.0)
