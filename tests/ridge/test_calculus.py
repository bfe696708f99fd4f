import numpy as np
import pytest

import coordflow as cf
from tests.ridge import shapes
from tests.ridge.shapes import error, lump, lump_field, scatter, skew_map, skewed

R = cf.RidgeTensor


def slope(f, k, h=4e-3):
    """The derivative by differences of fourth order."""

    def result(x):
        step = h * np.eye(x.shape[1])[k]
        return (8 * (f(x + step) - f(x - step)) - f(x + 2 * step) + f(x - 2 * step)) / (12 * h)

    return result


@pytest.mark.parametrize("d", [1, 2, 3])
def test_derivatives_are_physical(backend, d):
    u, f = skewed(d)
    assert error(u, f) < 1e-9
    assert error(u.diff(0), slope(f, 0)) < 1e-7
    assert error(u.diff(-1, 2).diff(0), slope(slope(slope(f, -1), -1), 0)) < 1e-6
    assert error(u.laplacian(), lambda x: sum(slope(slope(f, k), k)(x) for k in range(d))) < 1e-7


@pytest.mark.parametrize("d", [2, 3])
def test_a_users_right_hand_side(d):
    u, f = skewed(d)
    u = u.refine(1.5)
    result = (u.coordinate(1) * u).diff(1) - u.coordinate(0) ** 2 * u.diff(1) + u / 2 - u**3
    result = result + u * u.diff(0) - u / (2 + np.sin(u.coordinate(1))) + 2

    def truth(x):
        linear = slope(lambda z: z[:, 1] * f(z), 1)(x) - x[:, 0] ** 2 * slope(f, 1)(x) + f(x) / 2
        return linear - f(x) ** 3 + f(x) * slope(f, 0)(x) - f(x) / (2 + np.sin(x[:, 1])) + 2

    assert error(result, truth) < 1e-5


def swirl(x):
    return np.column_stack([np.sin(x[:, 1]), x[:, 0] * x[:, 2] + 1, np.cos(x[:, 2]) - x[:, 2]])


@pytest.mark.parametrize(
    ("given", "field"),
    [
        (["sin(x2)", "x1*x3 + 1", "cos(x3) - x3"], swirl),
        (swirl, swirl),
        (skew_map(3, 4), lambda x: x @ skew_map(3, 4).T),
        ([1, lambda x: x[:, 1], "t"], lambda x: x * [0, 1, 0] + [1, 0, 0.25]),
    ],
    ids=["text", "function", "matrix", "mixed"],
)
def test_advection_and_divergence(given, field):
    u, f = skewed(3)

    def advection(x):
        return sum(field(x)[:, k] * slope(f, k)(x) for k in range(3))

    def divergence(x):
        return sum(slope(lambda z, k=k: field(z)[:, k] * f(z), k)(x) for k in range(3))

    assert error(u.advection(given, t=0.25), advection) < 1e-6
    assert error(u.divergence(given, t=0.25), divergence) < 1e-6


def test_a_drift_for_single_points_that_has_the_right_shape_for_many():
    u = R(lump_field(2))
    result = u.advection(lambda x: x * (1 - np.exp(-np.sum(x**2) / 4)))
    truth = u.advection([f"x{k} * (1 - exp(-(x1**2 + x2**2)/4))" for k in (1, 2)])
    assert error(result, truth) < 1e-10


def varying(x):
    return np.array([[2 + np.sin(x[:, 0]), x[:, 1] / 9], [x[:, 1] / 9, 1 + x[:, 1] ** 2]]).T


@pytest.mark.parametrize(
    ("given", "matrix"),
    [
        (0.3, lambda x: 0.3 * np.eye(2)[None]),
        ([0, 2], lambda x: np.diag([0, 2])[None]),
        ([[2, 0.5], [0.5, 1]], lambda x: np.array([[[2, 0.5], [0.5, 1]]])),
        ([["2 + sin(x1)", "x2/9"], ["x2/9", "1 + x2**2"]], varying),
        (varying, varying),
        (lambda x: 1 + x**2, lambda x: (1 + x**2)[:, None] * np.eye(2)),
        (lambda x: 1 + x[:, 0] ** 2, lambda x: (1 + x[:, 0] ** 2)[:, None, None] * np.eye(2)),
    ],
)
def test_diffusion(given, matrix):
    u, f = skewed(2)

    def part(i, j):
        return slope(slope(lambda x: matrix(x)[:, i, j] * f(x), i), j)

    assert error(u.diffusion(given), lambda x: sum(part(*ij)(x) for ij in np.ndindex(2, 2))) < 1e-6


def test_a_linear_operator_in_twenty_dimensions_has_rank_linear_in_d():
    d, root = 20, skew_map(20, 1, 0.1)
    mean, covariance, drift = np.cos(np.arange(d)), root @ root.T, skew_map(d, 2)
    u, precision = R.gaussian(mean, covariance), np.linalg.inv(covariance)
    result = u.divergence(drift) + 0.5 * u.laplacian()

    def truth(x):
        score = (mean - x) @ precision
        transport = np.trace(drift) + (x @ drift.T * score).sum(1)
        return u(x) * (transport + 0.5 * ((score**2).sum(1) - np.trace(precision)))

    terms = result.lazy.lower().terms(result.lazy.space)
    assert sum(max(term.ranks) for _, term in terms) <= d + 2
    assert error(result, truth, mean + scatter(d) / 2) < 1e-8


@pytest.mark.parametrize("given", ["x1 * sin(x2)", lambda x: x[:, 0] * np.sin(x[:, 1])])
def test_coefficients_need_not_decay(given):
    u, far = skewed(2)[0], 30 * scatter(2)
    c = u.coefficient(given)
    assert error(c, lambda x: x[:, 0] * np.sin(x[:, 1]), far) < 1e-14
    assert error(c.diff(1), lambda x: x[:, 0] * np.cos(x[:, 1]), far) < 1e-9
    assert error(np.exp(c / 99), lambda x: np.exp(c(x) / 99), far) < 1e-14


def test_functions_of_a_tensor_keep_their_far_value():
    u, f = skewed(2)
    points = np.vstack([scatter(2), [[100, 0]]])
    for g in np.exp, lambda v: 1 / (2 + v), lambda v: 2**v, lambda v: (3 + v) ** 0.5:
        result = g(u.refine())
        for v in result, result.round(1e-8), result.transform(skew_map(2), tol=1e-8):
            assert error(v, lambda x, g=g: g(f(x)), points) < 1e-7


@pytest.mark.parametrize("d", [1, 2, 3])
def test_arithmetic_between_frames(backend, d):
    (u, f), v = skewed(d), R(lump_field(d), shift=np.full(d, 1.5))

    def g(x):
        return lump(x - 1.5)

    assert error(u + v, lambda x: f(x) + g(x)) < 1e-8
    assert error(lump_field(d) - 2 * u, lambda x: lump(x) - 2 * f(x)) < 1e-8
    if d < 3:
        assert error(v.refine() * u, lambda x: f(x) * g(x)) < 1e-8
    assert error(v.coordinate(0) * u, lambda x: x[:, 0] * f(x)) < 1e-8


def test_a_sum_grows_its_box_to_hold_a_distant_term():
    total = R.gaussian([0, 0], [[1, 0.5], [0.5, 1]]) + 2 * R.gaussian([30, -20], [0.3, 2])
    assert total.mass() == pytest.approx(3)
    np.testing.assert_allclose(total.mean(), [20, -40 / 3])


def test_norms_and_inner_products_are_physical():
    first, second = np.array([[2, 0.7], [0.7, 1]]), np.array([[0.5, -0.2], [-0.2, 3]])
    u, v, gap = R.gaussian([0, 1], first), R.gaussian([1, -1], second), np.array([1, -2])
    overlap = np.exp(-gap @ np.linalg.solve(first + second, gap) / 2)
    assert u.dot(v) == pytest.approx(overlap / (2 * np.pi * np.linalg.det(first + second) ** 0.5))
    assert u.norm() ** -2 == pytest.approx(4 * np.pi * np.linalg.det(first) ** 0.5)
    assert u.singular_values()[0] == pytest.approx([u.norm()])


def test_calculus_on_a_sheared_periodic_axis():
    u, f = R(shapes.wave_field()).transform(shapes.WAVE_MAP, tol=1e-9), shapes.wave
    result = (
        u.coordinate(0) * u.diff(1) + u.coefficient("cos(x2)") * u.diff(2) + shapes.wave_field()
    )

    def truth(x):
        return x[:, 0] * slope(f, 1)(x) + np.cos(x[:, 1]) * slope(f, 2)(x) + f(x)

    assert error(result, truth, scatter(3) * [1, 20, 1]) < 1e-6
    with pytest.raises(ValueError, match="periods differ"):
        u + lump_field(3)


def test_a_hand_written_time_loop_stays_small():
    u = R.gaussian([0, 0], [[1, 0.3], [0.3, 1]])
    for _ in range(40):
        u = u + 0.002 * u.laplacian()
        assert len(u.lazy.pieces) < 50
    np.testing.assert_allclose(u.covariance(), [[1.16, 0.3], [0.3, 1.16]], atol=1e-9)


@pytest.mark.parametrize(
    ("product", "exact"),
    [
        (lambda u: u**6, lambda g, x: g**6),
        (lambda u: u * u * u * u, lambda g, x: g**4),
        (lambda u: u * u.coefficient("cos(16.5*x1)"), lambda g, x: g * np.cos(16.5 * x)),
        (lambda u: np.tanh(40 * u), lambda g, x: np.tanh(40 * g)),
        (
            lambda u: u * u.coefficient("exp(-(x1 - 0.13)**2/0.02)"),
            lambda g, x: g * np.exp(-((x - 0.13) ** 2) / 0.02),
        ),
        (lambda u: u * u.coefficient("x1 > -0.2"), lambda g, x: g * (x > -0.2)),
    ],
)
def test_a_product_refines_the_grid_that_cannot_hold_it(product, exact):
    points = np.array([[0.1, 0.2], [-0.33, 1.0], [0.25, -0.6], [1.9, 0.4]])
    values = exact(np.exp(-(points**2).sum(axis=1) / 2) / (2 * np.pi), points[:, 0])
    found = product(R.gaussian([0.0, 0.0]))(points)
    np.testing.assert_allclose(found, values, atol=1e-5 * np.abs(values).max())


def test_a_product_with_a_slanted_jump_is_refused():
    u = R.gaussian([0.0, 0.0])
    with pytest.raises(cf.CoordflowError, match="more points do not help"):
        (u * u.coefficient("x1 > x2/3"))([[0.1, 0.2]])


@pytest.mark.parametrize("measure", [R.integrate, R.norm, R.mean, lambda v: v.marginal(0)])
def test_an_integral_of_what_does_not_decay_is_refused(measure):
    with pytest.raises(cf.CoordflowError, match="does not decay"):
        measure(R.gaussian([0.0, 0.0]) + 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u: u.coefficient("x1 * t"), "give t"),
        (lambda u: u.coefficient("x3"), "x1 to x2"),
        (lambda u: u.advection([1, 2, 3]), "3 components"),
        (lambda u: u.diffusion(-1), "semi-definite"),
        (lambda u: u.diffusion([[1, 2], [2, 1]]), "semi-definite"),
        (lambda u: u.diffusion([1, 2, 3]), "2 by 2"),
        (lambda u: u.diffusion(lambda x: np.ones((len(x), 5))), "must return shape"),
        (lambda u: (u * u.coefficient("log(x1)")).norm(), "not finite.* at x ="),
        (lambda u: u.refine(0.5), "at least 1"),
    ],
)
def test_bad_coefficients(call, message):
    with pytest.raises(ValueError, match=message):
        call(skewed(2)[0])
