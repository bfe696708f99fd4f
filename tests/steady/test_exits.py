"""Mean exit times, against closed forms and series."""

import numpy as np
import pytest
from scipy import integrate, special

import coordflow as cf

formula = cf.FTTField.from_expression


def test_a_start_need_not_vanish_at_the_walls():
    start = formula("5", cf.Grid([(1, 3)], 8, walls="absorbing"))
    time = cf.mean_exit_time(cf.PDE("0.3*laplace(u)"), start)
    assert time == pytest.approx(2**2 / 12 / 0.3, rel=1e-6)


def test_a_decision_with_drift():
    start = formula("exp(-(x1 - 0.4)**2/(2*0.05**2))", cf.Grid([(0, 1)], 80, walls="absorbing"))
    k = 2 * 0.4 / 0.6**2
    chance = (1 - np.exp(-k * 0.4 + (k * 0.05) ** 2 / 2)) / (1 - np.exp(-k))
    time = cf.mean_exit_time(cf.FokkerPlanck.from_sde([0.4], 0.6), start)
    assert time == pytest.approx((chance - 0.4) / 0.4, rel=1e-6)


def test_a_rectangle():
    start = formula("1", cf.Grid([(0, 1), (0, 2)], (8, 11), walls="absorbing"))
    odd = np.arange(1, 400, 2) * np.pi
    m, n = odd[:, None], odd
    series = (64 / (m * n) ** 2 / (m**2 + (n / 2) ** 2)).sum()
    assert cf.mean_exit_time(cf.PDE("laplace(u)"), start) == pytest.approx(series, rel=1e-6)


def test_a_half_line_against_the_drift():
    start = formula("exp(-x1**2/0.02)", cf.Grid([(-1, 1)], 80, walls={0: (None, "absorbing")}))

    def slope(y):
        """That of Siegert's formula, times the share of the start below y."""
        return np.sqrt(np.pi / 0.2) * special.erfcx(-y / np.sqrt(0.2)) * special.ndtr(y / 0.1)

    time = cf.mean_exit_time(cf.FokkerPlanck(["-x1"], 0.1), start)
    assert time == pytest.approx(integrate.quad(slope, -1, 1)[0], rel=1e-6)


def test_decay_counts_as_an_exit():
    start = formula("sin(x1)", cf.Grid([(0, np.pi)], 16, walls="absorbing"))
    assert cf.mean_exit_time(cf.PDE("laplace(u) - 3*u"), start) == pytest.approx(0.25, rel=1e-6)
