"""The balance of a step's moments, against the equations of a Gaussian's."""

import numpy as np
import pytest

import coordflow as cf
from coordflow.discretize.basis import Basis
from coordflow.discretize.tables import Tables
from coordflow.discretize.weak import Discretised
from coordflow.equations.form import Stage, split
from coordflow.equations.recording import record
from coordflow.fields.axes import FourierAxis
from coordflow.integrate.balance import imbalance
from coordflow.ridge.frame import Frame

BASES = [Basis(FourierAxis(-7, 8, n)) for n in (51, 55, 49, 53)]
RATES, VARIANCES = np.array([1.0, 0.5, 2.0, 1.5]), np.array([0.4, 0.6, 0.3, 0.5])
MEANS, NOISE, SPAN = np.array([0.5, -0.3, 0.2, 0.0]), 0.3, 1e-4
# Euler's step of the moments, which is right but for terms in the square of the span.
NEXT_MEANS = MEANS * (1 - SPAN * RATES)
NEXT_VARIANCES = VARIANCES + 2 * SPAN * (NOISE - RATES * VARIANCES)


def gaussian(means, variances):
    return [
        (np.exp(-((b.axis.nodes - m) ** 2) / (2 * v)) * np.sqrt(b.axis.weights / v))[None, :, None]
        for b, m, v in zip(BASES, means, variances)
    ]


def missed(end, coupling=0.0, fall=0.0):
    matrix, frame = -np.diag(RATES), Frame.identity(4)
    matrix[1, 3] = coupling
    grid = cf.Grid.of([basis.axis for basis in BASES])
    terms = split(record(cf.FokkerPlanck(matrix, NOISE).rhs, grid, frame, 0.0), 1e-3)
    equation = Discretised([Stage(terms, frame)], BASES, 1e-9, {frame: Tables(BASES, frame, 1e-9)})
    start = gaussian(MEANS, VARIANCES)
    return imbalance(equation, start, end, [(0, SPAN, start)], 0.0, fall)


def test_the_right_moments_balance_at_any_mass():
    first, *rest = gaussian(NEXT_MEANS, NEXT_VARIANCES)
    assert missed([1.3 * first, *rest]) < 10 * SPAN**2


def test_a_path_that_is_made_to_grow_balances_with_that_growth():
    # The growth adds the start once more, which halves the change of the moments.
    end = gaussian((MEANS + NEXT_MEANS) / 2, (VARIANCES + NEXT_VARIANCES) / 2)
    assert missed(end, fall=1.0) < 10 * SPAN**2
    assert missed(end) > SPAN / 2


def test_a_wrong_mean_and_a_wrong_variance_show_at_their_scale():
    off = np.array([0, 0, 1e-4, 0])
    moved = gaussian(NEXT_MEANS + off * VARIANCES**0.5, NEXT_VARIANCES)
    assert missed(moved) == pytest.approx(1e-4, rel=1e-2)
    assert missed(gaussian(NEXT_MEANS, NEXT_VARIANCES * (1 + off))) == pytest.approx(1e-4, rel=1e-2)


def test_a_covariance_that_is_missing_shows():
    gained = SPAN * 0.7 * VARIANCES[3] / np.sqrt(VARIANCES[1] * VARIANCES[3])
    assert missed(gaussian(NEXT_MEANS, NEXT_VARIANCES), 0.7) == pytest.approx(gained, rel=1e-2)
