"""Every way of writing a coefficient means what it says, or is refused with the cause."""

import math
from functools import partial

import numpy as np
import pytest
from scipy import integrate, stats

import coordflow as cf
from coordflow.fields.functions import UserFunction
from tests.functions import opaque

G = cf.RidgeTensor.gaussian
PLANE = cf.Grid([(-7, 7), (-6, 8)], (40, 44))
TIME = 0.7


def rows(x, t):
    return np.stack([x[:, 1], -x[:, 0] + np.sin(2 * t)], axis=1)


DRIFTS = {
    "default time": lambda x, t=0.0: rows(x, t),
    "time after a default": lambda x, k=2, time=None: rows(x, time * k / 2),
    "keyword time": lambda x, *, t: rows(x, t),
    "time first": lambda t, x: rows(x, t),
    "SciPy": lambda t, y: [y[1], -y[0] + np.sin(2 * t)],
    "SciPy, one point": lambda t, y: [float(y[1]), -y[0] + math.sin(2 * t)],
    "SciPy, with a norm": lambda t, y: (
        np.array([y[1], -y[0] + np.sin(2 * t)]) * np.linalg.norm(y) / np.hypot(*y)
    ),
    "list of columns": lambda x, t: [x[:, 1], -x[:, 0] + np.sin(2 * t)],
    "array of columns": lambda x, t: rows(x, t).T,
    "coordinates": lambda x, y, t: (y, -x + np.sin(2 * t)),
    "coordinates, time first": lambda t, q, p: np.array([p, -q + np.sin(2 * t)]),
    "coordinates, default time": lambda x1, x2, t=0: [x2, -x1 + np.sin(2 * t)],
    "coordinates alone": lambda x, y: [y, -x + np.sin(2 * TIME)],
    "coordinates by any name": lambda prey, hunter: [hunter, -prey + np.sin(2 * TIME)],
    "a default that is no time": lambda x, k=TIME: rows(x, k),
    "a time that is fixed": partial(lambda x, t: rows(x, t + TIME), t=0.0),
}


@pytest.mark.parametrize("name", DRIFTS)
def test_each_form_of_a_drift_has_the_same_values(name):
    function = UserFunction(DRIFTS[name], (2,))
    # As many points as axes, and a single one, are where a layout could be mistaken.
    for count in 50, 2, 3, 1:
        points = np.random.default_rng(count).normal(size=(count, 2))
        np.testing.assert_allclose(function(points, TIME), rows(points, TIME))


@pytest.mark.parametrize("name", ["default time", "SciPy", "coordinates"])
def test_a_drift_gets_the_time_in_a_run(name):
    final = cf.solve(cf.FokkerPlanck(DRIFTS[name], 0.1), G([1, 0], 0.2), 2.0, tol=1e-4).final
    path = integrate.solve_ivp(DRIFTS["SciPy"], (0, 2), [1, 0], rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(final.mean(), path.y[:, -1], atol=1e-3)


def test_a_default_time_serves_where_there_is_no_other():
    def bump(x, t=1.0):
        return np.exp(-(x**2).sum(axis=1) / t)

    for kind in cf.FTTField, cf.RidgeTensor:
        assert kind.from_function(bump, PLANE).integrate() == pytest.approx(np.pi, rel=1e-5)
    u = G([0.0, 0.0], 0.5)
    assert u.expect(bump) == pytest.approx(0.5)
    assert u.expect(lambda x, y: x**2 + y**4) == pytest.approx(1.25)
    assert u.coefficient(bump, 2.0)([1.0, 1.0]) == pytest.approx(np.exp(-1))


def test_a_second_argument_that_may_be_a_parameter_is_refused():
    with pytest.raises(ValueError, match=r"takes k.*call it t.*default.*partial"):
        cf.solve(cf.FokkerPlanck(lambda x, k: -k * x, 0.1), G([1.0, 2.0]), 1.0, 1e-4)


@pytest.mark.parametrize("wrap", [lambda f: f, opaque])
@pytest.mark.parametrize("listed", [False, True])
def test_a_function_of_the_time_alone(wrap, listed):
    push = wrap(lambda t: np.cos(t))
    final = cf.solve(cf.FokkerPlanck([push] if listed else push, 0.1), G([0.0]), 1.0).final
    assert final.mean() == pytest.approx([math.sin(1)], abs=1e-6)


def named_start():
    grid = cf.Grid([(-3, 4), (-3, 3)], (48, 40), names=["x", "v"])
    return cf.FTTField.from_expression("exp(-5*((x - 1)**2 + v**2))", grid)


@pytest.mark.parametrize("wrap", [lambda f: f, opaque])
@pytest.mark.parametrize(
    "drift",
    [
        lambda v, x: [v, -x],
        lambda t, v, x: [v, -x],
        lambda x2, x1: [x2, -x1],
        [lambda v: v, lambda x: -x],
        lambda x: x[:, ::-1] * [1, -1],
    ],
)
def test_arguments_are_matched_to_the_axes_by_name(wrap, drift):
    drift = wrap(drift) if callable(drift) else [*map(wrap, drift)]
    final = cf.solve(cf.FokkerPlanck(drift, 0.1), named_start(), 1.0, 1e-4).final
    np.testing.assert_allclose(final.mean(), [math.cos(1), -math.sin(1)], atol=1e-4)


def test_names_hold_for_starts_expectations_and_regions():
    grid = named_start().grid
    for kind in cf.FTTField, cf.RidgeTensor:
        u = kind.from_function(lambda v, x: np.exp(-5 * ((x - 1) ** 2 + v**2)), grid)
        assert u.expect(lambda v, x: x - 2 * v) == pytest.approx(1, abs=1e-5)
        assert u.probability(lambda v, x: x > 1) == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("drift", "diffusion", "message"),
    [
        (lambda v, y: [v, -y], 0.1, "takes v, which is an axis, and y, which is not"),
        ([0, 0], lambda x: 1 + x**2, "could be that axis or all the points"),
    ],
)
def test_a_signature_that_names_leave_open_is_refused(drift, diffusion, message):
    with pytest.raises(ValueError, match=message):
        cf.solve(cf.FokkerPlanck(drift, diffusion), named_start(), 0.1)


@pytest.mark.parametrize(
    "drift",
    [
        lambda x, t, k: -k * x,
        lambda t, x, k: -k * x,
        lambda x: [x[:, 0]] * 3,
        lambda x, y, z: [x, y],
    ],
)
def test_a_drift_that_cannot_be_read_is_told_the_forms(drift):
    with pytest.raises(ValueError, match=r"f\(x\) or f\(x, t\)"):
        cf.solve(cf.FokkerPlanck(drift, 0.1), G([1.0, 0.0]), 1.0)


def test_a_density_from_scipy():
    law = stats.multivariate_normal([0.5, 0, -0.2], np.diag([1, 0.7, 0.5]))
    points = law.rvs(20, random_state=0)
    for kind in cf.FTTField, cf.RidgeTensor:
        u = kind.from_function(law.pdf, cf.Grid([(-7, 7)] * 3, (40, 44, 48)))
        np.testing.assert_allclose(u(points), law.pdf(points), atol=1e-6)


def test_noise_as_lists_of_columns():
    u, points = G([0.2, 0.1]), np.random.default_rng(0).normal(size=(9, 2))
    text = cf.FokkerPlanck.from_sde([0, 0], [["1", "x2/9", "0"], ["0", "1", "x1/5"]])
    code = cf.FokkerPlanck.from_sde([0, 0], lambda x, y: [[1, y / 9, 0], [0, 1, x / 5]])
    np.testing.assert_allclose(code.rhs(u, 0)(points), text.rhs(u, 0)(points), atol=1e-6)


@pytest.mark.parametrize(
    "matrix",
    [[[1, 0.5], [0, 1]], [[1, "tanh(x1)/2"], [0, 1]], lambda x: np.array([[1, 0], [0.5, 1]])],
)
def test_a_diffusion_that_is_not_symmetric_may_be_a_noise(matrix):
    with pytest.warns(cf.AccuracyWarning, match=r"\(1, 2\) and \(2, 1\) differ.*from_sde"):
        cf.solve(cf.FokkerPlanck([0, 0], matrix), G([0.0, 0.0]), 0.01, tol=1e-2)


def test_a_diffusion_that_is_symmetric_in_other_words_is_accepted():
    matrix = [[1, "sin(x1)*cos(x1)"], ["sin(2*x1)/2", 1]]
    assert G([0.0, 0.0]).diffusion(matrix).integrate() == pytest.approx(0, abs=1e-6)


def test_parameters_serve_wherever_text_does():
    u, given, x = G([1.0], 0.5), {"parameters": {"a": 3}}, 1.5
    assert u.expect("a*x1", **given) == pytest.approx(3)
    value = stats.norm(1, 0.5**0.5).pdf(x)
    assert u.advection(["a"], **given)([x]) == pytest.approx(-3 * value, rel=1e-6)
    assert u.divergence(["a*x1"], **given)([x]) == pytest.approx(3 * (1 - x) * value, rel=1e-6)
    assert u.diffusion("a", **given)([x]) == pytest.approx(-3 * value, rel=1e-6)


def test_a_rank_cap_is_reported_as_the_user_gave_it():
    grid = cf.Grid([(-3, 3)] * 4, 30)
    with pytest.warns(cf.AccuracyWarning) as caught:
        cf.FTTField.from_function(lambda x: np.cos(x.prod(axis=1)), grid, max_rank=4)
    assert all("max_rank = 4" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("velocity", "end", "travelled"),
    [
        ("where(0.7 < t < 0.7001, 1e4, 0)", 2, 1),
        ("heaviside(t - 1)*min(t, 1.5)", 2, 1.375),
        ("floor(t)", 2.5, 2),
        ("100*(t % 1 < 1e-4)", 70, 0.7),
        ("10*(cos(t - 0.3) > cos(1e-3))", 40, 0.14),
    ],
)
def test_switches_in_time_are_found(velocity, end, travelled):
    final = cf.solve(cf.FokkerPlanck([velocity], 0.1), G([0.0]), end, tol=1e-4).final
    assert final.mean() == pytest.approx([travelled], abs=2e-3)


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("-min(u, 5)", lambda x, u: -min(u, 5)),
        ("max(sin(x1) - 2*u, -u)", lambda x, u: max(np.sin(x) - 2 * u, -u)),
        ("where(u > 9, 1, -u**2) + atan2(u, 2)", lambda x, u: -(u**2) + np.arctan2(u, 2)),
        ("where(t > 0.2, -u, sin(x1))", None),
    ],
)
@pytest.mark.parametrize("options", [{}, {"scheme": "lawson5"}])
def test_functions_of_several_arguments_take_the_solution(text, rate, options):
    u0 = cf.FTTField.from_expression("3 + cos(x1)", cf.Grid([(0, 2 * np.pi)], 32, periodic=True))
    final, x = cf.solve(cf.PDE(text), u0, 0.5, tol=1e-4, **options).final, 1.0
    start = 3 + np.cos(x)
    truth = (start + 0.2 * np.sin(x)) * np.exp(-0.3)
    if rate:
        truth = integrate.solve_ivp(lambda t, u: rate(x, u[0]), (0, 0.5), [start], rtol=1e-9).y[
            0, -1
        ]
    assert final([x]) == pytest.approx(truth, rel=1e-3)
