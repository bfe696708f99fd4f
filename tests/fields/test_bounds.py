"""Interval bounds hold every value, and find every jump and peak."""

import numpy as np
import pytest

import coordflow as cf
from coordflow.fields import bounds, summits
from coordflow.fields import expressions as ex
from coordflow.fields.field import bind, parse


def tree(text, ndim=2):
    return bind(parse(text, None), cf.Grid([(0, 1)] * ndim, 4))


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(x1*x2 - 0.3)" for name in ex.FUNCTIONS),
        "x1**2 - x2**3/(1 + x1**4)",
        "1/(x1 - x2)",
        "abs(x1)**x2",
        "atan2(x1, x2)",
        "where(x1 < x2, x1 % 0.7, max(x1, x2**2))",
    ],
)
def test_bounds_hold_every_value(text):
    node, rng = tree(text), np.random.default_rng(1)
    lower = rng.uniform(-3, 3, (300, 2))
    upper = lower + 10 ** rng.uniform(-3, 0.5, (300, 2))
    with np.errstate(all="ignore"):
        least, most = bounds.enclose(node, lower, upper, {})
        values = np.array([ex.evaluate(node, rng.uniform(lower, upper), {}) for _ in range(40)])
    slack = 1e-12 * np.abs(values)
    assert not ((values < least - slack) | (values > most + slack)).any()
    assert (np.isfinite(most) & np.isfinite(least)).mean() > 0.1


def test_every_jump_is_found():
    (step,) = filter(None, map(bounds.switch, bounds.curved_parts(tree("sin(x1) > 0.999999", 1))))
    near = np.arccos(0.999999)
    exact = np.add.outer(np.pi / 2 + 2 * np.pi * np.arange(3), [-near, near]).ravel()
    np.testing.assert_allclose(bounds.Line(np.zeros(1), 0).jumps(step, 0, 15), exact, atol=1e-10)


def test_a_needle_is_found():
    node = tree("exp(-x1**2) + 1/cosh(1e5*(x1 - 31.4))*exp(-1e8*(x2 + 7)**2)")
    found = summits.summits(node, np.full(2, -100.0), np.full(2, 100.0))
    assert np.abs(found - [31.4, -7]).max(axis=1).min() < 1e-4
