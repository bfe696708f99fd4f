"""Quantiles, against SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats

import coordflow as cf

SHARES = np.array([[1e-5, 0.05], [0.5, 0.999]])


def field(text, axis, size=None, **options):
    return cf.FTTField.from_expression(text, cf.Grid([axis], size, **options))


@pytest.mark.parametrize(
    ("make", "law"),
    [
        (lambda: field("3*exp(-(x1 - 1)**2/8)", (-16, 18), 50), stats.norm(1, 2)),
        (lambda: field("exp(-(x1 - 1)**2/8)", cf.HermiteAxis(10, 1, 2)), stats.norm(1, 2)),
        (lambda: field("x1*(1 - x1)**3", (0, 1), 7, walls="absorbing"), stats.beta(2, 4)),
        (lambda: field("x1*exp(-x1)", (0, 40), 50, walls={0: ("absorbing", None)}), stats.gamma(2)),
        (lambda: field("exp(cos(x1))", (-np.pi, np.pi), 28, periodic=True), stats.vonmises(1)),
    ],
)
def test_quantiles_on_every_kind_of_axis(make, law):
    assert np.allclose(make().quantile(SHARES), law.ppf(SHARES), rtol=0, atol=1e-8)


def test_quantiles_in_a_frame():
    u = cf.RidgeTensor.gaussian([1, -2], [[2, 1.2], [1.2, 1]])
    assert np.allclose(u.marginal("x2").quantile([0.05, 0.95]), stats.norm(-2).ppf([0.05, 0.95]))
    reflected = cf.RidgeTensor(field("exp(x1 - exp(x1))", (-30, 4), 256), [[-2.0]], [1.0])
    assert reflected.quantile(0.9) == pytest.approx(stats.gumbel_r(1, 2).ppf(0.9), 1e-7)
    between = cf.RidgeTensor(field("x1", (0, 1), 5, walls="absorbing"), [[2.0]], [1.0])
    assert between.quantile([0, 0.25, 1]) == pytest.approx([1, 2, 3])
    assert type(between.quantile(0.25)) is float


def test_a_quantile_in_the_noise_is_in_doubt():
    with pytest.warns(cf.AccuracyWarning, match="quantile at 1e-07 is in doubt"):
        field("exp(-x1**2/2)", (-5, 5), 40).quantile([0.5, 1e-7])


def test_bad_input():
    with pytest.raises(ValueError, match=r"u.marginal\('x1'\).quantile"):
        cf.RidgeTensor.gaussian([0, 0]).quantile(0.5)
    with pytest.raises(ValueError, match="between 0 and 1"):
        cf.RidgeTensor.gaussian(0).quantile([5, 95])
    with pytest.raises(cf.CoordflowError, match="not a density"):
        field("x1 - 0.2", (0, 1), 5, walls="absorbing").quantile(0.5)
