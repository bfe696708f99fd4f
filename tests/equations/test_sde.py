"""Equations from SDEs, against coefficients and densities worked out by hand."""

import pickle

import numpy as np
import pytest
from scipy import stats

import coordflow as cf
from coordflow.equations.differences import derivative
from coordflow.equations.noise import Noise
from coordflow.fields import expressions as ex

GRID = cf.Grid([(-3, 4), (0, 5)], (8, 10), names=["s", "v"], walls={"v": ("reflecting", None)})
U = cf.RidgeTensor(cf.FTTField.from_dense(np.ones((8, 10)), GRID))
X = np.column_stack([np.linspace(-2, 3, 9), [0, 1e-9, 1e-5, 1e-3, 0.02, 0.3, 1, 2.5, 4]])


def coefficients(noise, points=X, t=0.7):
    """The Stratonovich drift (m, 2), the diffusion (m, 2, 2), and the trees of both."""
    drift, field = Noise(noise, True, None).coefficients([ex.ZERO] * 2, U, t)
    constant, varying = field.parts(GRID, points[0], t)
    matrix = np.tile(constant, (len(points), 1, 1))

    def values(node):
        return ex.evaluate(ex.at_time(node, t), points, {}) + np.zeros(len(points))

    for i, j, node in varying:
        matrix[:, i, j] += values(node)
    return np.column_stack([values(n) for n in drift]), matrix, [*drift, *(v[2] for v in varying)]


@pytest.mark.parametrize(
    ("text", "square", "slope"),
    [
        ("0.3*sqrt(v)", lambda v: 0.09 * v, lambda v: 0.09 + 0 * v),
        ("(2*v)^0.5", lambda v: 2 * v, lambda v: 2 + 0 * v),
        ("sqrt(v*(5 - v))", lambda v: v * (5 - v), lambda v: 5 - 2 * v),
        ("sqrt(v)*sqrt(5 - v)", lambda v: v * (5 - v), lambda v: 5 - 2 * v),
        ("v*sqrt(v)/2", lambda v: v**3 / 4, lambda v: 0.75 * v**2),
        ("sqrt(v^2)", lambda v: v**2, lambda v: 2 * v),
        ("sqrt(abs(v))", np.abs, np.sign),
        ("sqrt(-3*v)", lambda v: -3 * v, lambda v: -3 + 0 * v),
        ("sqrt(t*v)", lambda v: 0.7 * v, lambda v: 0.7 + 0 * v),
        ("sqrt(v) + v^1.5", lambda v: v * (1 + v) ** 2, lambda v: (1 + v) * (1 + 3 * v)),
    ],
)
def test_roots_cancel_on_both_sides_of_a_wall(text, square, slope):
    v = np.array([-2, -0.1, 0, 0.4, 3, 6])
    drift, matrix, _ = coefficients([0, text], np.column_stack([v + 1, v]))
    np.testing.assert_allclose(matrix[:, 1, 1], square(v) / 2, atol=1e-13)
    np.testing.assert_allclose(drift[:, 1], slope(v) / 4, atol=1e-13)


def test_a_square_root_gives_affine_coefficients():
    trees = coefficients([["sqrt(4*v)", 0], ["-0.2*sqrt(v)", "0.1*v^0.5"]])[2]
    assert all(ex.affine(tree, 2) is not None for tree in trees)


def sigma(x, t):
    s, v = x.T
    if (v < 0).any():
        raise AssertionError("called beyond the wall")
    rows = [[s * np.sqrt(v), t + 0 * s, np.sin(v)], [-0.5 * np.sqrt(v), 0 * s, np.cos(s)]]
    return np.transpose(rows, (2, 0, 1))


TEXT = [["s*sqrt(v)", "t", "sin(v)"], ["-0.5*sqrt(v)", 0, "cos(s)"]]
MIXED = [
    [lambda x: x[:, 0] * np.sqrt(x[:, 1]), "t", "sin(v)"],
    [*TEXT[1][:2], lambda x: np.cos(x[0])],
]


@pytest.mark.parametrize("noise", [TEXT, MIXED, sigma], ids=["text", "mixed", "function"])
def test_a_matrix_that_is_not_square(noise):
    (s, v), exact = X.T, sigma(X, 0.7)
    drift, matrix, _ = coefficients(noise)
    np.testing.assert_allclose(matrix, exact @ exact.transpose(0, 2, 1) / 2, atol=1e-13)
    twice = np.column_stack([s * v - s / 4 + np.cos(s) * np.cos(v), 1 / 8 - np.sin(v) * np.sin(s)])
    np.testing.assert_allclose(drift[:2], twice[:2] / 2, atol=2e-7)
    np.testing.assert_allclose(drift[2:], twice[2:] / 2, atol=1e-9)


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (lambda x: 0.3, 0.3),
        (lambda x: 1 + x[:, 1], "1 + v"),
        (lambda x, t: t * x, ["t*s", "t*v"]),
        (lambda x: x[:, :, None], [["s"], ["v"]]),
        (lambda x: [[x[1]], [2.0]], [["v"], [2]]),
        (lambda x: np.array([[1, 2, 3], [0, 4, 5]]), np.array([[1, 2, 3], [0, 4, 5]])),
    ],
)
def test_the_shape_of_a_function_is_found(function, text):
    for ours, theirs in zip(coefficients(function)[:2], coefficients(text)[:2], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-7)


@pytest.mark.parametrize(
    ("f", "slope", "tol"),
    [
        (np.sqrt, lambda x: 0.5 / np.sqrt(x), 1e-10),
        (lambda x: np.abs(x - 0.0101), lambda x: np.sign(x - 0.0101), 1e-10),
        (lambda x: np.sin(300 * x), lambda x: 300 * np.cos(300 * x), 1e-10),
        (lambda x: np.exp(x.astype(np.float32)).astype(float), np.exp, 1e-4),
    ],
)
def test_differences_find_their_own_step(f, slope, tol):
    x = np.geomspace(1e-6, 2, 200)[:, None]
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(derivative(f, x, 0, np.full(200, 1 / 16)), slope(x), rtol=tol)


@pytest.mark.parametrize(
    ("calculus", "rate", "noise"),
    [
        ("ito", 0.3 - 0.02, "b*s"),
        ("stratonovich", 0.3, "b*s"),
        pytest.param("stratonovich", 0.3, lambda x: 0.2 * x, marks=pytest.mark.slow),
    ],
)
def test_geometric_brownian_motion(calculus, rate, noise):
    grid = cf.Grid([(0.2, 5)], 128, names=["s"])
    u0 = cf.FTTField.from_expression("exp(-log(s)^2/0.08)/(s*sqrt(0.08*pi))", grid, 1e-9)
    pde = cf.FokkerPlanck.from_sde("0.3*s", noise, calculus, parameters={"b": 0.2})
    s = np.linspace(0.4, 3, 30)
    exact = stats.lognorm(np.sqrt(0.04 + 0.04 * 0.5), scale=np.exp(rate * 0.5)).pdf(s)
    np.testing.assert_allclose(cf.solve(pde, u0, 0.5, tol=1e-5).final(s), exact, atol=1e-4)


def test_three_sources_spread_two_axes():
    matrix = np.array([[0.5, 0.0, -0.3], [0.2, 0.7, 0.4]])
    pde = pickle.loads(pickle.dumps(cf.FokkerPlanck.from_sde([1, 0], matrix)))
    u = cf.solve(pde, cf.RidgeTensor.gaussian([0, 0], [0.3, 0.5]), 1.0, tol=1e-5).final
    np.testing.assert_allclose(u.covariance(), np.diag([0.3, 0.5]) + matrix @ matrix.T, atol=1e-4)


@pytest.mark.parametrize(
    ("noise", "calculus", "message"),
    [
        (1, "Milstein", "choose from 'ito', 'stratonovich'"),
        ([1, 2, 3], "ito", "noise has 3 entries, but there are 2 axes"),
        ([[1, 2]], "ito", "noise has 1 rows"),
        ([[1, 2], [3]], "ito", "differ in length"),
        ([1, [2, 3]], "ito", "differ in length"),
        ([], "ito", "empty"),
        ("sqrt(w)", "ito", "unknown name 'w'"),
        (lambda x: np.ones((len(x), 3, 2)), "ito", r"gave \(3, 2\) for each point"),
        ("2 + sign(s)", "stratonovich", "jump"),
    ],
)
def test_bad_noise(noise, calculus, message):
    with pytest.raises(ValueError, match=message):
        cf.FokkerPlanck.from_sde([0, 0], noise, calculus).rhs(U, 0.0)
