"""The drawn data against closed forms, in frames and on axes that no symmetry relates."""

import itertools
import os
import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import LogNorm
from scipy.spatial import ConvexHull
from scipy.stats import multivariate_normal

import coordflow as cf
from coordflow.plotting import overview, plot


def skew(d):
    """A standard normal in y, seen through a random frame, and its exact density in x."""
    rng = np.random.default_rng(d)
    gamma = np.diag(rng.uniform(0.7, 2, d)) + rng.normal(size=(d, d)) * 0.5 / np.sqrt(d)
    shift, axis = rng.uniform(-3, 3, d), cf.FourierAxis(-8, 8, 36)
    core = np.exp(-(axis.nodes**2) / 2)[None, :, None] / np.sqrt(2 * np.pi)
    field = cf.FTTField([core] * d, cf.Grid([axis] * d)) / abs(np.linalg.det(gamma))
    return cf.RidgeTensor(field, gamma, shift), multivariate_normal(shift, gamma @ gamma.T)


def marginal(exact, axes):
    return multivariate_normal(exact.mean[list(axes)], exact.cov[np.ix_(axes, axes)]).pdf


def assert_close(values, expected, tol=1e-6):
    np.testing.assert_allclose(values, expected, rtol=0, atol=tol * np.abs(expected).max())


@pytest.mark.parametrize(
    ("d", "axes"), [(2, (0, 1)), (2, (1, 0)), (3, (0, 1)), (3, (2, 0)), (50, (41, 7))]
)
def test_marginal_image(image, d, axes):
    u, exact = skew(d)
    ax, density = u.plot(axes=axes), marginal(exact, axes)
    points, values = image(ax)
    assert_close(values, density(points))
    assert (ax.get_xlabel(), ax.get_ylabel()) == tuple(f"$x_{{{k + 1}}}$" for k in axes)
    spreads = np.sqrt(exact.cov.diagonal())
    for k, limits in zip(axes, (ax.get_xlim(), ax.get_ylim())):
        low, high = (np.array(limits) - exact.mean[k]) / spreads[k]
        assert -6.5 < low < -3 and 3 < high < 6.5


@pytest.mark.parametrize(("d", "axis"), [(1, 0), (2, 1), (50, 49)])
def test_marginal_curve(d, axis):
    u, exact = skew(d)
    (line,) = u.plot(axes=axis).lines
    assert_close(line.get_ydata(), marginal(exact, [axis])(line.get_xdata()))
    assert line.get_ydata().max() > 100 * line.get_ydata()[[0, -1]].max()


@pytest.mark.parametrize("axes", [(1, 3), (3, 1)])
def test_slice_image(image, axes):
    u, exact = skew(4)
    at = {2: exact.mean[2] - 0.5, 0: exact.mean[0] + 1}
    points, values = image(u.plot(axes=axes, at=at))
    full = np.empty((len(points), 4))
    full[:, list(axes)], full[:, list(at)] = points, list(at.values())
    assert_close(values, exact.pdf(full))


def test_slice_shows_the_axes_left_free_and_names_its_position():
    u, exact = skew(2)
    ax = u.plot(at={0: 0.25})
    x, values = ax.lines[0].get_data()
    assert_close(values, exact.pdf(np.column_stack([np.full(len(x), 0.25), x])))
    assert (ax.get_xlabel(), ax.get_title()) == ("$x_{2}$", "$x_{1}$ = 0.25")


def test_slice_finds_the_higher_of_two_distant_peaks(image):
    u = cf.RidgeTensor.gaussian_mixture([1, 2], [[0, 1, -6], [3, -2, 6]], [1.0, 1.0])
    points, values = image(u.plot("slice"))
    assert values.max() > 0.8 * 2 / (2 * np.pi) ** 1.5
    np.testing.assert_allclose(points[values.argmax()], [3, -2], atol=0.1)


def test_frame_coordinates_show_the_stored_field(image):
    field = cf.FTTField.from_expression("exp(-(x1 - 1)**2 - x2**2/3)", cf.Grid([(-9, 9)] * 2, 64))
    ax = cf.RidgeTensor(field, [[1, 2], [0, 3]], [5, 5]).plot(coordinates="frame")
    points, values = image(ax)
    assert_close(values, np.exp(-((points[:, 0] - 1) ** 2) - points[:, 1] ** 2 / 3))
    assert ax.get_xlabel() == "$y_{1}$"


def test_a_sheared_periodic_axis_shows_one_period(image):
    grid = cf.Grid([(0, 2 * np.pi), (-8, 8)], (16, 64), periodic=(True, False))
    field = cf.FTTField.from_expression("(1 + sin(x1))*exp(-x2**2/2)", grid)
    ax = cf.RidgeTensor(field, [[1, 5], [0, 1]]).plot(box=True)
    points, values = image(ax)
    x1, x2 = points.T
    assert_close(values, (1 + np.sin(x1 - 5 * x2)) * np.exp(-(x2**2) / 2))
    assert ax.get_xlim() == pytest.approx((0, 2 * np.pi))


def test_a_field_that_does_not_decay_is_drawn_at_its_nodes(image):
    ax = cf.FTTField.from_expression("x1 - 3*x2", cf.Grid([(0, 1), (0, 2)], (6, 9))).plot()
    points, values = image(ax)
    assert len(values) == 6 * 9
    assert_close(values, points @ [1, -3])
    assert ax.collections[0].get_clim() == pytest.approx((-16 / 3, 16 / 3))


def test_hermite_axes(image):
    grid = cf.Grid([cf.HermiteAxis(20), cf.HermiteAxis(24, center=1, scale=2)])
    points, values = image(
        cf.FTTField.from_expression("x1*exp(-x1**2/2 - (x2 - 1)**2/8)", grid).plot()
    )
    x1, x2 = points.T
    assert_close(values, x1 * np.exp(-(x1**2) / 2 - (x2 - 1) ** 2 / 8))


def test_zero_field(image):
    zero = cf.FTTField.from_expression("0", cf.Grid([(0, 1)] * 3, 8))
    for ax in (overview(zero).axes[0], zero.plot("slice")):
        ax.figure.canvas.draw()
        assert not image(ax)[1].any()


@pytest.mark.parametrize(("d", "axes"), [(2, (1, 0)), (3, (0, 1)), (7, (5, 2))])
def test_box_is_the_hull_of_the_corners(d, axes):
    u, _ = skew(d)
    ax = u.plot(axes=axes, box=True, resolution=20)
    corners = (np.array(list(itertools.product(*u.grid.bounds))) @ u.gamma.T + u.shift)[:, axes]
    drawn, hull = ax.patches[0].get_xy(), ConvexHull(corners)
    assert all(np.abs(drawn - corner).sum(axis=1).min() < 1e-9 for corner in corners[hull.vertices])
    # The same area shows that the corners are joined in the right order.
    area = np.sum(drawn[:-1, 0] * drawn[1:, 1] - drawn[1:, 0] * drawn[:-1, 1]) / 2
    assert abs(area) == pytest.approx(hull.volume)
    assert ax.get_xlim()[0] < corners[:, 0].min() and ax.get_ylim()[1] > corners[:, 1].max()


def test_box_on_a_curve():
    field = cf.FTTField.from_expression("exp(-x1**2)", cf.Grid([(-6, 7)], 64))
    ax = cf.RidgeTensor(field, [[-2]], [1]).plot(box=True)
    assert [line.get_xdata()[0] for line in ax.lines[1:]] == [-13, 13]


@pytest.mark.parametrize(("time", "t", "boxes"), [(None, 2, 3), (1, 1, 2)])
def test_solution_at_a_saved_time(image, sheared, time, t, boxes):
    ax = sheared.plot(time=time, box=True)
    points, values = image(ax)
    x1, x2 = points.T
    assert_close(values, np.exp(-((x1 - t * x2) ** 2) - 2 * (x2 - 1) ** 2), 1e-3)
    assert (ax.get_title(), len(ax.patches)) == (f"$t$ = {t}", boxes)


def test_reduction_shows_the_physical_function(image, reduction):
    points, values = image(reduction.plot())
    x1, x2 = points.T
    assert_close(values, np.exp(-((x1 + x2) ** 2) / 2 - x2**2 / 2), 1e-4)


def test_own_axes_window_and_style(image):
    figure, ax = pyplot.subplots()
    options = {"window": [(-1, 2), (0, 5)], "resolution": 11, "colorbar": False}
    assert skew(2)[0].plot(ax=ax, cmap="magma", norm=LogNorm(1e-9, 1), **options) is ax
    points, _ = image(ax)
    np.testing.assert_allclose(points[[0, -1]], [[-1, 0], [2, 5]], atol=1e-12)
    assert (len(points), ax.collections[0].get_cmap().name, ax.child_axes) == (121, "magma", [])
    assert pyplot.get_fignums() == [figure.number]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"kind": "rank"}, ValueError, "unknown kind 'rank'.*'ranks'"),
        ({"axes": (0, 1, 2)}, ValueError, "one or two axes"),
        ({"axes": (0, 3)}, ValueError, "axes are 0 to 2"),
        ({"axes": (0, 1), "at": {1: 0.0}}, ValueError, "axis 1 is in both"),
        ({"at": {0: 0, 1: 0, 2: 0}}, ValueError, "nothing is left"),
        ({"at": [0, 0, 0]}, TypeError, "must map axes"),
        ({"at": {2: "a"}}, TypeError, "position in at"),
        ({"kind": "marginal", "at": {2: 0}}, ValueError, "applies to a slice"),
        ({"coordinates": "y"}, ValueError, "'physical', 'frame'"),
        ({"window": (0, 1)}, ValueError, "each of the 2 axes"),
        ({"window": [(0, 1), (1, 0)]}, ValueError, "lower, upper"),
        ({"resolution": 1}, ValueError, "at least 2"),
        ({"time": 0.0}, TypeError, "applies to a Solution"),
        ({"ax": [None]}, TypeError, "one matplotlib Axes"),
        ({"kind": "ranks", "axes": 0}, TypeError, "axes applies to a marginal"),
        ({"kind": "accuracy"}, TypeError, "for a Solution, not a RidgeTensor"),
        ({"kind": "cost"}, TypeError, "for a Reduction"),
    ],
)
def test_bad_options_are_named_and_leave_no_figure(options, error, message):
    with pytest.raises(error, match=message):
        skew(3)[0].plot(**options)
    assert not pyplot.get_fignums()


def test_bad_subjects(sheared):
    with pytest.raises(TypeError, match="got ndarray"):
        plot(np.ones((3, 3)))
    with pytest.raises(ValueError, match=r"no state was saved at t = 0\.5"):
        sheared.plot(time=0.5)


def test_matplotlib_loads_late_and_needs_no_screen(tmp_path):
    script = (
        "import sys, coordflow as cf\n"
        "assert 'matplotlib' not in sys.modules\n"
        "cf.RidgeTensor.gaussian([0, 1]).plot().figure.savefig(sys.argv[1])"
    )
    hidden = ("DISPLAY", "WAYLAND_DISPLAY", "MPLBACKEND")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    subprocess.run([sys.executable, "-c", script, tmp_path / "u.png"], env=environment, check=True)
    assert pyplot.imread(tmp_path / "u.png").std() > 0.05
