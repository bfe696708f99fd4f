"""Updates, conditionals and entropies, against Gaussian formulas and dense sums."""

import numpy as np
import pytest
from scipy import special, stats

import coordflow as cf
from tests.shorthand import FP, G, R, gap, on


def gaussian(d, seed=0):
    rng = np.random.default_rng(seed)
    root = np.eye(d) + 0.4 * rng.normal(size=(d, d)) / d**0.5
    return rng.normal(size=d), root @ root.T


@pytest.mark.parametrize(
    ("d", "noise", "widths"),
    [(1, 1e-8, 1), (1, 0.1, 4), (2, 1e-6, 0.5), (2, 1, -2), (3, 0.01, 2), (10, 0.05, 1.5)],
)
def test_a_linear_sensor_gives_kalmans_update(d, noise, widths):
    (mean, covariance), row = gaussian(d), np.cos(np.arange(d))
    spread = row @ covariance @ row + noise
    seen = row @ mean + widths * spread**0.5
    sensor = " + ".join(f"{a}*x{k + 1}" for k, a in enumerate(row))
    likelihood = f"exp(-({sensor} - ({seen}))**2/{2 * noise})"
    posterior, evidence = (3 * G(mean, covariance)).update(likelihood)
    gain = covariance @ row / spread
    after = covariance - np.outer(gain, gain) * spread
    assert evidence == pytest.approx((noise / spread) ** 0.5 * np.exp(-(widths**2) / 2), rel=1e-5)
    assert posterior.mean() == pytest.approx(mean + gain * (seen - row @ mean), abs=1e-5)
    assert gap(posterior.covariance(), after) < 1e-5
    assert row @ posterior.covariance() @ row == pytest.approx(row @ after @ row, rel=1e-4)


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda x1, x2: np.exp(-((x1**2 - 1) ** 2) / 0.02),
        lambda x1, x2: np.exp(-((np.hypot(x1 - 5, x2) - 4.5) ** 2) / 0.05),
        lambda x1, x2: 1 / (1 + (x1 + x2 - 1) ** 2 / 0.3) ** 2,
        lambda x1, x2: 1 / (1 + np.exp(-3 * x2)),
    ],
    ids=["two peaks", "range", "student", "logistic"],
)
def test_a_nonlinear_sensor_against_a_dense_sum(likelihood):
    (mean, covariance), line = gaussian(2), np.linspace(-8, 8, 641)
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    masses = stats.multivariate_normal(mean, covariance).pdf(points) * likelihood(*points.T) / 1600
    posterior, evidence = G(mean, covariance).update(likelihood, 1e-5)
    assert evidence == pytest.approx(masses.sum(), rel=1e-5)
    assert posterior.mean() == pytest.approx(masses @ points / masses.sum(), abs=3e-5)


def test_an_event_is_a_likelihood():
    posterior, evidence = G([0, 1], [1, 2]).update("x1 > 0.5")
    assert evidence == pytest.approx(stats.norm.sf(0.5), rel=1e-6)
    assert posterior.mean() == pytest.approx([stats.norm.pdf(0.5) / evidence, 1], rel=1e-5)


def test_between_walls_a_beta_density_stays_one():
    posterior, evidence = on("x*(1 - x)", (0, 1), R, 8).update("x**30*(1 - x)**10")
    assert posterior.mean() == pytest.approx([32 / 44])
    assert evidence == pytest.approx(6 * special.beta(32, 12))
    assert posterior.entropy() == pytest.approx(stats.beta(32, 12).entropy(), abs=1e-5)


def test_on_a_logarithmic_axis():
    grid = cf.Grid([(-6, 6)], 48, names=["z"], coordinates={"s": "exp(z)"})
    prior = cf.FTTField.from_expression("exp(-z**2)/s", grid)
    posterior, evidence = prior.update("exp(-(log(s) - 1)**2)")
    assert evidence == pytest.approx(np.exp(-0.5) / 2**0.5, rel=1e-6)
    assert posterior.entropy() == pytest.approx(stats.lognorm(0.5, scale=np.e**0.5).entropy())


@pytest.mark.parametrize("likelihood", ["exp(-(x1 - 7)**2/0.02)", "exp(-(x1 - 90)**2)", "x1 > 50"])
def test_noise_is_not_taken_for_a_posterior(likelihood):
    u = cf.solve(FP(["-x1 + x2/2", "-x2**3"], 0.5), G([0, 0], 0.5), 0.5, 1e-3).final
    with pytest.raises(cf.CoordflowError, match="far in the prior's tail"):
        u.update(likelihood)
    with pytest.raises(cf.CoordflowError, match="far in the tail"):
        u.conditional({0: 7})


@pytest.mark.parametrize(("d", "held"), [(2, [1]), (4, [0, 2]), (8, [3])])
def test_a_gaussians_conditional(d, held):
    (mean, covariance), free = gaussian(d), [k for k in range(d) if k not in held]
    given = G(mean, covariance).conditional({f"x{k + 1}": mean[k] + 1 for k in held})
    slope = np.linalg.solve(covariance[np.ix_(held, held)], covariance[np.ix_(held, free)]).T
    rest = covariance[np.ix_(free, free)] - slope @ covariance[np.ix_(held, free)]
    assert given.mass() == pytest.approx(1)
    assert given.mean() == pytest.approx(mean[free] + slope.sum(axis=1), abs=1e-5)
    assert gap(given.covariance(), rest) < 1e-5


@pytest.mark.parametrize("d", [1, 3, 7])
def test_gaussian_entropies(d):
    (mean, covariance), (centre, wide) = gaussian(d), gaussian(d, 1)
    u, centre, wide = G(mean, covariance), mean + centre / 3, 2 * wide
    entropy = stats.multivariate_normal(mean, covariance).entropy()
    assert (2 * u).entropy() == pytest.approx(entropy, abs=1e-5)
    cross = np.trace(np.linalg.solve(wide, covariance)) / 2
    cross -= stats.multivariate_normal(centre, wide).logpdf(mean)
    assert u.relative_entropy(5 * G(centre, wide)) == pytest.approx(cross - entropy, abs=1e-4)


def test_a_divergence_from_a_density_that_is_elsewhere_is_refused():
    with pytest.raises(cf.CoordflowError, match="lost in its error"):
        G([0], 1).relative_entropy(G([0], 0.001))


@pytest.mark.parametrize("noise", [0, 1e-4], ids=["characteristics", "spine"])
@pytest.mark.slow
def test_a_banana_is_updated_and_carried_on_in_its_curved_frame(noise):
    """Where x1 stays as it is, x2 - t x1² is a Gaussian of its own."""
    pde, x = FP([0, "x1**2"], [0, noise]), np.linspace(-6, 6, 4001)
    u = cf.solve(pde, G([0, 0], [1, 0.01]), 1, 1e-4, frame="curved").final
    posterior, evidence = u.update("exp(-(x1 + x2 - 1)**2/0.5)")
    spread = 0.26 + 2 * noise
    masses = stats.norm.pdf(x) * np.exp(-((x + x**2 - 1) ** 2) / (2 * spread)) * 0.003
    rest = (1 - x - x**2) * (1 - 0.25 / spread)
    assert evidence == pytest.approx(masses.sum() * (0.25 / spread) ** 0.5, rel=1e-4)
    assert posterior.mean() == pytest.approx(np.average([x, x**2 + rest], 1, masses), abs=2e-4)
    later = cf.solve(pde, posterior, 0.5, 1e-3).final
    assert later.mean() == pytest.approx(np.average([x, 1.5 * x**2 + rest], 1, masses), abs=2e-3)
    assert u.entropy() == pytest.approx(
        np.log(2 * np.pi * np.e * (0.01 + 2 * noise) ** 0.5), abs=1e-3
    )
