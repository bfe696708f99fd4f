"""Exports over time, on open, walled and periodic axes, against closed forms."""

import numpy as np
import pytest
from scipy.special import i0, i1
from scipy.stats import multivariate_normal, norm

import coordflow as cf


def exported(path, *arguments, **options):
    cf.export(path / "a.npz", *arguments, **options)
    with np.load(path / "a.npz") as arrays:
        return dict(arrays)


@pytest.mark.slow
def test_common_nodes_hold_a_peak_that_moves_and_spreads(tmp_path):
    start = cf.RidgeTensor.gaussian([0, 1], [0.01, 1])
    solution = cf.solve(cf.FokkerPlanck([10, 0], [0.5, 0]), start, 1, save_every=0.5)
    table = exported(tmp_path, solution, "evolution", axes="x1")
    t = table["time"][:, None]
    exact = norm.pdf(table["x1"], 10 * t, np.sqrt(0.01 + t))
    np.testing.assert_allclose(table["u"], exact, atol=2e-5)
    np.testing.assert_allclose(table["u"] @ table["weight"], [1, 1, 1], atol=1e-5)
    cf.export(tmp_path / "a.csv", solution, "evolution", axes=[1, 0])
    rows = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)
    rows = rows[rows["time"] == 0.5]
    exact = multivariate_normal([5, 1], [0.51, 1]).pdf(np.column_stack([rows["x1"], rows["x2"]]))
    np.testing.assert_allclose(rows["u"], exact, atol=1e-5)
    with pytest.raises(ValueError, match="no times"):
        exported(tmp_path, start, "evolution", axes=0)


def test_a_half_line_keeps_its_wall(tmp_path):
    grid = cf.Grid([(0, 4)], 32, names=["time"], walls={"time": ("reflecting", None)})
    start = cf.FTTField.from_expression("exp(-2*x1**2)", grid)
    solution = cf.solve(cf.FokkerPlanck(0, 1), start, 2, tol=1e-5, save_every=1)
    table = exported(tmp_path, solution, "evolution", axes=0)
    x, widening = table["time"], 1 + 8 * table["time_"][:, None]
    assert x.min() > 0
    np.testing.assert_allclose(table["u"], np.exp(-2 * x**2 / widening) / widening**0.5, atol=1e-4)
    np.testing.assert_allclose(table["u"] @ table["weight"], np.sqrt(np.pi / 8), rtol=1e-4)


def test_a_bump_that_crosses_the_seam(tmp_path):
    grid = cf.Grid([(0, 2 * np.pi), (-6, 6)], (48, 40), periodic=(True, False))
    start = cf.FTTField.from_expression("exp(9*(cos(x1 - 3) - 1) - x2**2)", grid)
    solution = cf.solve(cf.Advection([3.5, 1]), start, 1, save_at=[0])
    table = exported(tmp_path, solution, "evolution", axes=0)
    exact = np.sqrt(np.pi) * np.exp(9 * (np.cos(table["x1"] - [[3], [6.5]]) - 1))
    np.testing.assert_allclose(table["u"], exact, atol=1e-5)
    table = exported(tmp_path, solution, "moments")
    np.testing.assert_allclose(table["mean"][:, 0], [3, 6.5 - 2 * np.pi], atol=1e-5)
    means = [[3, np.nan], [6.5 - 2 * np.pi, np.nan]]
    np.testing.assert_allclose(table["circular_mean"], means, atol=1e-5)
    spread = np.sqrt(-2 * np.log(i1(9) / i0(9)))
    np.testing.assert_allclose(table["circular_std"], [[spread, np.nan]] * 2, atol=1e-5)
    np.testing.assert_allclose(table["mean"][:, 1], [0, 1], atol=1e-5)
