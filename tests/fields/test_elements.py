"""Axes of several elements, with powers at their faces."""

import numpy as np
import pytest
from scipy import special

import coordflow as cf
from coordflow.fields.polynomial import PolynomialAxis

AXES = [
    PolynomialAxis((0.0, 2.0), (9,), powers=(-0.8, 0.5)),
    PolynomialAxis((0.0, 0.01, 0.3, 2.0), (6, 7, 11), powers=(-0.8, 0.5)),
    PolynomialAxis((0.0, 1.3, 2.0), (5, 8)),
]


def moment(powers, order):
    return 2 ** (order + 1) * special.beta(powers[0] + order + 1, powers[1] + 1)


@pytest.mark.parametrize("axis", AXES)
def test_the_weights_integrate_the_powers_times_polynomials(axis):
    for order in range(8):
        found = axis.weights @ (axis.shape * axis.nodes**order)
        assert found == pytest.approx(moment(axis.powers, order), rel=1e-11)


@pytest.mark.parametrize("axis", AXES)
def test_values_between_the_nodes(axis):
    def f(x):
        return (x / 2) ** axis.powers[0] * (1 - x / 2) ** axis.powers[1] * (1 + x - x**4)

    points = np.array([1e-12, 0.005, 0.3, 1.4, 1.99])
    np.testing.assert_allclose(axis.interpolate(f(axis.nodes), points), f(points), rtol=1e-9)


@pytest.mark.parametrize("old", AXES)
@pytest.mark.parametrize("new", AXES)
def test_a_transfer_keeps_the_moments(old, new):
    values = new.transfer_from(old) @ old.shape
    for order in range(4):
        found = new.weights @ (values * new.nodes**order)
        assert found == pytest.approx(moment(old.powers, order), rel=1e-9)


def test_a_kink_that_the_formula_flattens_gets_no_elements():
    grid = cf.Grid([(-3, 3), (-2, 2)], (96, 32), periodic=[True, False])
    flat = cf.FTTField.from_expression(
        "exp(-2/max(abs(sin(pi*x1/6)), 0.002) - 4*x2**2)", grid, 1e-3
    )
    sharp = cf.FTTField.from_expression("max(abs(sin(pi*x1/6)), 0.2)*exp(-4*x2**2)", grid, 1e-3)
    assert (flat.broken, sharp.broken) == (False, True)
