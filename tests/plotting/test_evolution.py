"""Marginals and means over time, and logarithmic scales, against closed forms."""

import numpy as np
import pytest
from matplotlib.colors import LogNorm
from scipy.special import i0, i1
from scipy.stats import norm

import coordflow as cf


def marginal(x, t):
    """That of x1 for the fixture `sheared`."""
    return np.pi / np.sqrt(2) * norm.pdf(x, t, np.sqrt(0.5 + t**2 / 4))


def band(ax, k, times):
    corners = ax.collections[k].get_paths()[0].vertices
    heights = [corners[corners[:, 0] == t, 1] for t in times]
    return np.array([(y.min(), y.max()) for y in heights]).T


def test_a_curve_for_each_time(sheared):
    for line, t in zip(sheared.plot("evolution").lines, [0, 1, 2], strict=True):
        x, values = line.get_data()
        np.testing.assert_allclose(values, marginal(x, t), atol=1e-4)
        assert x[0] < -2
        assert x[-1] > 6


def test_an_image_over_time(sheared, image):
    points, values = image(sheared.plot("evolution", image=True))
    np.testing.assert_allclose(values, marginal(points[:, 1], points[:, 0]), atol=1e-4)


def test_means_and_their_spread(sheared):
    ax, t = sheared.plot("means"), np.arange(3)
    exact = [(t, np.sqrt(0.5 + t**2 / 4)), (np.ones(3), 0.5)]
    for k, (mean, spread) in enumerate(exact):
        np.testing.assert_allclose(ax.lines[k].get_ydata(), mean, atol=1e-4)
        np.testing.assert_allclose(band(ax, k, t), [mean - spread, mean + spread], atol=2e-4)


def test_a_mean_passes_through_the_seam():
    grid = cf.Grid([(0, 2 * np.pi)], 32, periodic=True)
    start = cf.FTTField.from_expression("exp(4*cos(x1 - 5))", grid)
    solution = cf.solve(cf.FokkerPlanck([2], 0), start, 1.5, tol=1e-5, save_every=0.5)
    ax, mean = solution.plot("means"), 5 + np.arange(4)
    spread = np.sqrt(-2 * np.log(i1(4) / i0(4)))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), mean, atol=1e-4)
    np.testing.assert_allclose(band(ax, 0, solution.times)[1], mean + spread, atol=1e-3)


def test_a_uniform_start_has_no_mean_and_spoils_no_other():
    start = cf.FTTField.from_expression("1", cf.Grid([(0, 2 * np.pi)], 24, periodic=True))
    solution = cf.solve(cf.FokkerPlanck(["-sin(x1 - 2)"], 1), start, 0.5, tol=1e-4, save_at=[0])
    np.testing.assert_allclose(solution.plot("means").lines[0].get_ydata(), [np.nan, 2], atol=1e-3)


def test_a_logarithmic_curve_shows_the_tails_and_no_noise(sheared):
    ax = sheared.plot(axes=0, log=True, window=(-12, 16))
    x, values = ax.lines[0].get_data()
    shown = np.isfinite(values)
    assert ax.get_yscale() == "log"
    assert values[shown].min() < 2e-4
    np.testing.assert_allclose(values[shown], marginal(x[shown], 2), rtol=0.3)


def test_a_logarithmic_image(sheared, image):
    ax = sheared.plot(log=True, resolution=40)
    points, values = image(ax)
    (x1, x2), values = points[np.isfinite(values)].T, values[np.isfinite(values)]
    assert isinstance(ax.collections[0].norm, LogNorm)
    assert values.min() < 2e-4
    np.testing.assert_allclose(np.log(values), -((x1 - 2 * x2) ** 2) - 2 * (x2 - 1) ** 2, atol=0.3)


def test_refusals(sheared):
    wave = cf.FTTField.from_expression("x1*exp(-x1**2)", cf.Grid([(-6, 6)], 48))
    with pytest.raises(ValueError, match="cannot show negative values"):
        wave.plot(log=True)
    with pytest.raises(TypeError, match="needs a Solution"):
        wave.plot("means")
    with pytest.raises(ValueError, match="one axis over time"):
        sheared.plot("evolution", axes=(0, 1))
    with pytest.raises(ValueError, match="save_every"):
        cf.solve(cf.PDE("laplace(u)"), wave, 0).plot("evolution")
