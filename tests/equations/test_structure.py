"""Fits to functions, judged against the functions themselves at points that they have not seen."""

import numpy as np
import pytest

import coordflow as cf
from coordflow.discretize import quadratic
from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form, Term, reweighted
from coordflow.equations.structure import axes, samples
from coordflow.equations.structure.fitting import Fits, substituted
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction
from coordflow.fields.grid import node_points
from coordflow.fields.tabulate import Tabulator
from coordflow.kernels.cores import to_dense
from coordflow.ridge.frame import Frame

D = 6
RNG = np.random.default_rng(3)
MATRIX, TENSOR = RNG.normal(size=(D, D)), RNG.normal(size=(D, D, D))
SKEW = np.eye(D) + 0.25 * MATRIX
SHUFFLE = np.eye(D)[[3, 0, 5, 2, 4, 1]]
POINTS = RNG.uniform(-2, 2, (200, D))


def start(d=D, centre=0.0):
    return cf.RidgeTensor.gaussian(centre + np.cos(np.arange(d)), np.linspace(0.1, 0.3, d))


def sample_of(u, seed=0):
    return samples.draw(u.field, [u.frame], 2048, [seed])


def terms_of(drift, d=D):
    function = UserFunction(drift, (d,))
    linear = {Term((tuple(np.eye(d)[i]),), Node("user", (function, i, None))): -1 for i in range(d)}
    return Form(linear, {}, ex.ZERO)


def fitted(given, u, fits=None):
    found = (fits or Fits(u.grid, 1e-6)).trees(given, sample_of(u))
    return reweighted(given, lambda node: substituted(node, found))


def assert_same(terms, drift, points=POINTS):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(Coefficients(terms, points).velocity(), drift(points), atol=1e-8)


def chain(x, own=lambda x: x - x**3, coupling=lambda s: 0.5 * s):
    result, pull = own(x), coupling(np.diff(x, axis=1))
    result[:, :-1] += pull
    result[:, 1:] -= 0.7 * pull
    return result


def oscillators(x):
    q, p = x[:, ::2], x[:, 1::2]
    return np.stack([p, chain(q) - p], axis=2).reshape(len(x), -1)


def mapped(drift, matrix):
    return lambda x: drift(x @ np.linalg.inv(matrix).T) @ matrix.T


@pytest.mark.parametrize(
    "drift",
    [
        lambda x: x @ MATRIX.T + 2,
        lambda x: np.einsum("ijk,mj,mk->mi", TENSOR, x, x) - x,
        lambda x: (np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 8,
    ],
)
@pytest.mark.parametrize("centre", [0.0, 100.0])
def test_low_degrees_give_an_operator_for_any_frame(drift, centre):
    terms = fitted(terms_of(drift), start(centre=centre))
    assert quadratic.fits(terms, D)
    points = POINTS + centre
    np.testing.assert_allclose(Coefficients(terms, points).velocity(), drift(points), 1e-9, 1e-8)


@pytest.mark.parametrize(
    ("drift", "widest", "formula"),
    [
        (chain, 1, True),
        (lambda x: chain(x, coupling=lambda s: s**3), 2, True),
        (lambda x: chain(x, coupling=lambda s: np.sin(s + 0.3)), 2, True),
        (lambda x: x * np.roll(x, 1, 1) * np.roll(x, 2, 1), 3, True),
        (lambda x: chain(x, own=np.tanh), 1, False),
        (lambda x: chain(x, own=lambda x: np.clip(x, -1.5, 3)), 1, False),
        (lambda x: chain(x, coupling=lambda s: np.maximum(s - 1, 0)), 2, False),
        (lambda x: np.tanh(x) @ MATRIX.T, 1, False),
    ],
)
def test_terms_report_only_their_own_variables(drift, widest, formula):
    terms = fitted(terms_of(drift), start())
    assert_same(terms, drift)
    assert max(len(ex.variables(weight, D)) for weight in terms.weights) == widest
    assert formula != any(ex.uses(weight, "user") for weight in terms.weights)


def test_a_long_chain_has_the_terms_of_its_text():
    terms = fitted(terms_of(chain, 100), start(100))
    assert len(terms.linear) == 2 * 100 + 2 * 99
    assert_same(terms, chain, np.random.default_rng(0).uniform(-2, 2, (20, 100)))


def test_a_fit_is_undefined_where_the_function_is():
    def drift(x):
        return np.where(x > -1, -x, np.nan)

    terms = fitted(terms_of(drift), start())
    assert not any(map(ex.reads_all, terms.weights))
    assert np.array_equal(Coefficients(terms, POINTS).admissible(0), (POINTS > -1).all(axis=1))


def refusing(x):
    if np.abs(x).max() > 5:
        raise ValueError("out of range")
    return -x


@pytest.mark.parametrize(
    "drift",
    [
        lambda x: x * np.exp(-(x**2).sum(axis=1, keepdims=True)),
        lambda x: 1e-3 * np.exp(-((x - 0.5) ** 2).sum(axis=1, keepdims=True) / 0.2) - x,
        lambda x: -x.astype(np.float32) @ MATRIX.astype(np.float32),
        refusing,
    ],
)
def test_a_function_without_structure_stays_as_it_is(drift):
    given = terms_of(drift)
    assert fitted(given, start()) == given


def test_a_fit_is_renewed_where_it_stops_holding():
    def drift(x):
        return np.minimum(x, 30.0)

    given, fits = terms_of(drift), Fits(start().grid, 1e-6)
    assert quadratic.fits(fitted(given, start(), fits), D)
    assert_same(fitted(given, start(centre=29.0), fits), drift, POINTS + 30)


def test_a_source_is_not_fitted():
    source = Node("user", (UserFunction(lambda x: 1.0 * (x[:, 0] > 50)), 0, None))
    given = Form({Term((), source): 1.0}, {source: 1.0}, ex.ZERO)
    assert fitted(given, start()) == given


@pytest.mark.parametrize(
    ("drift", "matrix"),
    [
        (chain, SKEW),
        (lambda x: chain(x, own=lambda x: 1 - np.tanh(2 * x) - np.abs(x)), SKEW),
        (oscillators, SKEW),
        (chain, SHUFFLE),
    ],
)
def test_hidden_axes_and_their_order_are_found(drift, matrix):
    plain = axes.Footprint(fitted(terms_of(drift), start()), Frame.identity(D))
    terms = fitted(terms_of(mapped(drift, matrix)), start())
    own = axes.own_axes(terms, D) or Frame.identity(D)
    along = axes.along(terms, own)
    assert_same(along, mapped(drift, matrix))
    assert np.count_nonzero(np.abs(np.linalg.solve(matrix, own.gamma)) > 1e-10) <= 2 * D
    found = axes.Footprint(along, own)
    assert found.few
    assert found.rank(found.best_order()) <= 1.3 * plain.rank()


def test_springs_between_masses_give_no_singular_frame():
    def springs(x):
        forces = np.diff(np.pad(np.diff(x[:, ::2]) ** 3, ((0, 0), (1, 1))))
        return np.stack([x[:, 1::2], forces - x[:, ::2] - x[:, 1::2]], axis=2).reshape(x.shape)

    own = axes.own_axes(fitted(terms_of(springs, 6), start(6)), 6)
    assert np.linalg.cond(own.gamma) < 1e3


def test_a_chain_with_a_mean_field_keeps_its_axes():
    d = 24
    terms = fitted(terms_of(lambda x: chain(x, own=np.negative), d), start(d))
    mean_field = Term(((1.0,) * d,), ex.power(ex.linear(np.arange(1.0, d + 1)), ex.const(3)))
    terms = terms._replace(linear=terms.linear | {mean_field: 1.0})
    assert axes.simplified(terms, d) == terms


def test_a_coefficient_of_two_axes_is_tabulated_along_them():
    grid = cf.Grid([(-1, 2), (0, 1), (-2, 1), (0, 3)], shape=(8, 10, 12, 14))
    node = ex.call("tanh", ex.linear(np.array([1.0, 0.0, -2.0, 0.0])))
    x = node_points(grid)
    table = to_dense(Tabulator(grid, 1e-12, sparing=True)(node))
    np.testing.assert_allclose(table.ravel(), np.tanh(x[:, 0] - 2 * x[:, 2]), atol=1e-10)
