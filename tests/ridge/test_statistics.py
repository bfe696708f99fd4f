import math
import re

import numpy as np
import pytest
from scipy import integrate, stats

import coordflow as cf
from coordflow.ridge.statistics import extremes
from tests.fields.samples import table
from tests.ridge import shapes
from tests.ridge.shapes import error, lump_field, scatter, skew_map, skewed

R = cf.RidgeTensor


class Mixture:
    """Three Gaussians with two unrelated covariances, of total mass 2, and their closed forms."""

    def __init__(self, d):
        self.weights, index = np.array([0.5, 0.3, 0.2]), np.arange(d)
        self.means = np.array([np.cos(index), -np.cos(index), np.sin(index + 1)])
        roots = [skew_map(d, seed, 0.6 / d**0.5) for seed in (0, 1, 0)]
        self.covariances = np.array([root @ root.T for root in roots])
        self.u = R.gaussian_mixture(2 * self.weights, self.means, self.covariances)
        self.mean = self.weights @ self.means
        gaps = self.means - self.mean
        self.covariance = (
            np.tensordot(self.weights, self.covariances, 1) + gaps.T * self.weights @ gaps
        )

    def density(self, axes):
        pairs = zip(self.means[:, axes], self.covariances[:, axes][:, :, axes])
        parts = [stats.multivariate_normal(*pair) for pair in pairs]
        return lambda x: 2 * self.weights @ [part.pdf(x) for part in parts]

    def along(self, row):
        """The components' means and deviations of ``row @ x``."""
        return self.means @ row, np.sqrt(self.covariances @ row @ row)


@pytest.fixture(params=[1, 2, 3, 20], scope="module")
def mixture(request):
    return Mixture(request.param)


def test_values_and_moments(mixture):
    u, d = mixture.u, mixture.u.ndim
    assert max(u.ranks) <= 3
    assert error(u, mixture.density(list(range(d))), mixture.means[1] + scatter(d) / 2) < 1e-9
    assert u.mass() == pytest.approx(2, abs=1e-11)
    np.testing.assert_allclose(u.mean(), mixture.mean, atol=1e-10)
    np.testing.assert_allclose(u.covariance(), mixture.covariance, atol=1e-10)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_marginals(mixture, count):
    d = mixture.u.ndim
    axes = list(dict.fromkeys(k % d for k in (14, 0, 7)))[:count]
    assert error(mixture.u.marginal(axes), mixture.density(axes)) < 1e-8


@pytest.mark.parametrize(
    ("d", "free"), [(2, [1]), (3, [0, 2]), (20, [4]), (20, [3, 17]), (5, [0, 2, 3])]
)
def test_slices(d, free):
    mixture = Mixture(d)
    points = np.tile(mixture.means[0] + 0.2, (300, 1))
    points[:, free] = scatter(len(free))
    cut = mixture.u.slice({k: points[0, k] for k in range(d) if k not in free})
    truth = mixture.density(list(range(d)))(points)
    assert np.abs(cut(points[:, free]) - truth).max() < 1e-6 * truth.max()


def test_a_three_axis_marginal_of_two_distant_peaks():
    root, axes = skew_map(5, 3), [4, 0, 2]
    means, covariance = np.outer([-1, 1], [3, -1, 2, 0, 3]), root @ root.T
    marginal = R.gaussian_mixture([1, -1], means, [covariance] * 2).marginal(axes)
    first, second = (stats.multivariate_normal(m[axes], covariance[axes][:, axes]) for m in means)
    points = means[0, axes] + scatter(3)
    assert error(marginal, lambda x: first.pdf(x) - second.pdf(x), points) < 1e-8


def test_a_slice_resolves_waves_that_add_up_along_it():
    d, turn = 6, np.linalg.qr(np.c_[np.ones(6), skew_map(6)[:, 1:]])[0].T
    text = "cos(12*(x1+x2+x3+x4+x5+x6)) * exp(-(x1**2+x2**2+x3**2+x4**2+x5**2+x6**2)/2)"
    u = R(cf.FTTField.from_expression(text, cf.Grid([(-8, 8)] * d, 104)), turn)
    line = u.slice(dict.fromkeys(range(1, d), 0.0))
    assert error(line, lambda x: np.cos(12 * d**0.5 * x[:, 0]) * np.exp(-(x[:, 0] ** 2) / 2)) < 1e-7


def test_expectations_of_smooth_functions(mixture):
    u, d, weights = mixture.u, mixture.u.ndim, mixture.weights
    second = mixture.covariance + np.outer(mixture.mean, mixture.mean)
    assert u.expect(3) == pytest.approx(3)
    assert u.expect(f"2 + x1 * x{d}") == pytest.approx(2 + second[0, -1])
    assert u.expect(lambda x: (x**2).sum(1)) == pytest.approx(np.trace(second))
    row = np.cos(np.arange(d)) / d**0.5
    text, (means, spreads) = (
        "+".join(f"{a}*x{k + 1}" for k, a in enumerate(row)),
        mixture.along(row),
    )
    truth = weights @ (np.cos(means) * np.exp(-(spreads**2) / 2))
    assert u.expect(f"cos({text})") == pytest.approx(truth)
    assert u.expect(lambda x: np.exp(x @ row)) == pytest.approx(
        weights @ np.exp(means + spreads**2 / 2)
    )


def test_expectations_that_the_grid_does_not_resolve(mixture):
    u, (means, spreads) = mixture.u, mixture.along(np.eye(mixture.u.ndim)[0])
    chance = mixture.weights @ stats.norm.sf(1.5, means, spreads)
    assert u.expect(lambda x: x[:, 0] > 1.5) == pytest.approx(chance, rel=1e-4)
    folded = mixture.weights @ stats.foldnorm.mean(np.abs(means) / spreads, scale=spreads)
    assert u.expect("abs(x1)") == pytest.approx(folded)
    assert u.expect(f"cos({2 * u.grid.axes[0].bandwidth / u.gamma[0, 0]}*x1)") == pytest.approx(
        0, abs=1e-9
    )


def test_a_smooth_function_of_many_axes_is_integrated_on_finer_grids():
    u = R.gaussian([0.0, 0.0, 0.0, 0.0])
    assert u.expect("cos(16*x1) * cos(x2) * cos(x3) + x4**2") == pytest.approx(1, abs=1e-6)


def test_a_growing_function_of_many_axes_gets_the_tails_that_it_needs():
    result = R.gaussian(np.zeros(3)).expect("exp(3*x1) * cos(x2) * cos(x3)")
    assert result == pytest.approx(np.exp(3.5), rel=1e-5)


def test_a_high_moment_in_a_wide_box():
    grid = cf.Grid([(-30, 30)] * 3, (160, 165, 168))
    u = R(cf.FTTField.from_expression("exp(-(x1**2 + x2**2 + x3**2)/2)", grid))
    assert u.expect("(x1 + x2 - x3)**10") == pytest.approx(945 * 3**5, rel=1e-5)


@pytest.mark.parametrize(
    ("f", "truth"),
    [(lambda x: (x**2).sum(1) < 3, stats.chi2.cdf(3, 3)), ("exp(5*x1)", np.exp(12.5))],
)
def test_an_expectation_in_doubt_warns(f, truth):
    with pytest.warns(cf.AccuracyWarning, match="uncertain"):
        assert R.gaussian(np.zeros(3)).expect(f) == pytest.approx(truth, rel=2e-2)


def test_samples_follow_the_density_and_the_seed(mixture):
    u, count = mixture.u, 8000
    points = u.sample(count, seed=3)
    row = np.cos(np.arange(u.ndim) ** 2)
    means, spreads = mixture.along(row)
    test = stats.kstest(
        points @ row, lambda z: stats.norm.cdf(z[:, None], means, spreads) @ mixture.weights
    )
    assert test.pvalue > 1e-3
    assert np.abs(np.cov(points.T) - mixture.covariance).max() < 10 / count**0.5
    assert np.array_equal(u.sample(5), u.sample(5))
    assert not np.array_equal(u.sample(5), u.sample(5, seed=1))
    assert u.sample(0).shape == (0, u.ndim)


@pytest.mark.parametrize("gamma", [np.diag([2.0, 0.5]), [[0, -2], [3, 0]], skew_map(2)])
def test_statistics_on_hermite_axes(gamma):
    grid = cf.Grid([cf.HermiteAxis(40, 0.5), (-9, 9)], 61)
    u = R(cf.FTTField.from_expression("exp(-(x1**2 + x2**2)/2) / (2*pi)", grid), gamma, [1, -1])
    covariance, volume = np.dot(gamma, np.transpose(gamma)), abs(np.linalg.det(gamma))
    normal = stats.norm(-1, covariance[1, 1] ** 0.5)
    np.testing.assert_allclose(u.covariance(), covariance, atol=1e-9)
    assert error(u.marginal(1), lambda x: volume * normal.pdf(x[:, 0])) < 1e-8
    assert u.expect("cos(x2)") == pytest.approx(normal.expect(np.cos))
    assert stats.kstest(u.sample(2000)[:, 1], normal.cdf).pvalue > 1e-3


@pytest.mark.parametrize("sheared", [False, True])
def test_statistics_on_a_periodic_axis(sheared):
    u = R(shapes.wave_field())
    u = u.transform(shapes.WAVE_MAP, tol=1e-9) if sheared else u

    def profile(x):
        return (1 + 0.5 * np.cos(x - 1) + 0.2 * np.sin(2 * x)) / (2 * np.pi)

    first, second = (
        integrate.quad(lambda x, p=p: x**p * profile(x), 0, 2 * np.pi)[0] for p in (1, 2)
    )
    np.testing.assert_allclose(u.mean(), [0, first, 0.3], atol=1e-7)
    np.testing.assert_allclose(u.covariance(), np.diag([1, second - first**2, 0.5]), atol=1e-7)
    assert u.expect("x2") == pytest.approx(first)
    assert error(u.marginal(1), lambda x: u.mass() * profile(x[:, 0])) < 1e-7
    assert error(u.marginal([2, 1, 0]), lambda x: shapes.wave(x[:, ::-1])) < 1e-7
    assert error(u.slice({2: 0.4}), lambda x: shapes.wave(np.c_[x, np.full(len(x), 0.4)])) < 1e-7
    angles = u.sample(4000)[:, 1]
    assert angles.min() >= 0 and angles.max() < 2 * np.pi
    assert angles.mean() == pytest.approx(first, abs=0.12)


@pytest.mark.parametrize("centre", [1.0, 1.2, 3.9])
def test_a_bump_on_the_seam_has_circular_statistics(centre):
    grid = cf.Grid([(-7, 7), (1, 4)], (40, 48), periodic=[False, True], names=["q", "phase"])
    laps = " + ".join(f"exp(-(phase - {centre + 3 * k})**2/0.08)" for k in (-1, 0, 1))
    u = R(cf.FTTField.from_expression(f"exp(-q**2) * ({laps})", grid, tol=1e-10))
    assert (u.circular_mean("phase"), u.circular_std(1)) == pytest.approx((centre, 0.2))
    np.testing.assert_allclose(u.mean(), [0, centre], atol=1e-9)
    np.testing.assert_allclose(u.covariance(), np.diag([0.5, 0.04]), atol=1e-9)
    with pytest.raises(ValueError, match="q is not periodic"):
        u.circular_mean(0)


def test_a_flat_circle_has_no_mean_direction():
    u = R(cf.FTTField.from_expression("1", cf.Grid([(0, 1)], 8, periodic=True)))
    assert np.isnan(u.circular_mean(0)) and u.circular_std(0) == np.inf
    assert u.mean() == pytest.approx([0.5])


def test_an_expectation_says_by_how_much_it_is_uncertain():
    u = R.gaussian([0.0, 0.0], [[1.0, 0.3], [0.3, 2.0]])
    with pytest.warns(cf.AccuracyWarning, match="uncertain by") as caught:
        value = u.expect(lambda x: x[:, 0] > 3.5, tol=1e-10)
    doubt, shown = re.search(r"\u00b1(\S+), at a value of (\S+):", str(caught[0].message)).groups()
    assert float(shown) == pytest.approx(value, rel=1e-5)
    assert abs(value - math.erfc(3.5 / 2**0.5) / 2) < 3 * float(doubt) < value / 100


def test_a_uniform_density():
    u = R(cf.FTTField.from_expression("1", cf.Grid([(0, 1), (2, 5)], (8, 5))))
    np.testing.assert_allclose(u.mean(), [0.5, 3.5])
    np.testing.assert_allclose(u.covariance(), np.diag([1, 9]) / 12, atol=1e-13)
    assert u.expect("x1 * x2") == pytest.approx(1.75)


def test_what_is_not_a_density_is_refused():
    u = R.gaussian([0.3, 0.0], [[1, 0.4], [0.4, 1]])
    for zero in u.diff(0), u.diff(0) + 1e-9 * u, 0 * u:
        for measure in R.mean, R.covariance, lambda v: v.expect("x1"), lambda v: v.sample(3):
            with pytest.raises(ValueError, match="not a density"):
                measure(zero)
    with pytest.raises(cf.CoordflowError, match="not a density"):
        (u + u.diff(0)).sample(3)
    with pytest.warns(cf.AccuracyWarning, match="biases"):
        (u + 0.4 * u.diff(0)).sample(3)
    assert (0 * u).marginal([1]).norm() == 0


def test_too_many_free_axes_are_refused():
    u = Mixture(6).u
    with pytest.raises(ValueError, match="at most 3"):
        u.marginal([0, 1, 2, 3])
    with pytest.raises(ValueError, match="at most 3"):
        u.slice({0: 0.0})


def test_a_cut_off_function_in_a_skew_frame_warns():
    u = R(
        cf.FTTField.from_expression("exp(-x1**2 - x2**2)", cf.Grid([(-6, 6), (-1, 6)], 48)),
        skew_map(2),
    )
    for measure in lambda: u.marginal(0), lambda: u.slice({0: 0.1}):
        with pytest.warns(cf.AccuracyWarning, match="faces of axis 1"):
            measure()


@pytest.mark.parametrize("d", [2, 3])
def test_extremes(d):
    values = table(shapes.lump, lump_field(d).grid)
    assert extremes(skewed(d)[0].field) == pytest.approx((values.min(), values.max()))


def test_marginals_and_slices_have_statistics():
    covariance = np.array([[1.0, 0.6, 0.1], [0.6, 2.0, -0.3], [0.1, -0.3, 0.5]])
    u = cf.RidgeTensor.gaussian([1.0, -2.0, 0.3], covariance)
    assert u.marginal(1).mean()[0] == pytest.approx(-2, abs=1e-6)
    assert u.marginal(1).covariance()[0, 0] == pytest.approx(2, abs=1e-5)
    np.testing.assert_allclose(u.slice({0: 0.5}).mean(), [-2.3, 0.25], atol=1e-5)
