"""Probabilities and their error estimates, against closed forms and SciPy's distributions."""

import math
import pickle
import warnings
from functools import cache

import numpy as np
import pytest
from scipy import integrate, stats

import coordflow as cf
from tests.ridge.shapes import skew_map

normal = stats.norm
slow = pytest.mark.slow


def check(p, truth, most):
    """The estimate covers the true error, and is itself below `most` of the value."""
    assert abs(p - truth) <= p.error <= most * truth


@cache
def gaussian(d):
    root, mean = skew_map(d, 2, 1 / math.sqrt(d)), np.sin(np.arange(d) + 1.0) / 2
    return cf.RidgeTensor.gaussian(mean, root @ root.T), mean, root @ root.T


def standard(d, turned=False):
    u = cf.RidgeTensor.gaussian(np.zeros(d))
    return cf.RidgeTensor(u.field, np.linalg.qr(skew_map(d, 3, 1.0))[0]) if turned else u


def total(d, term="x{}", factors=None):
    factors = np.ones(d) if factors is None else factors
    return " + ".join(f"{a}*{term.format(k + 1)}" for k, a in enumerate(factors))


def uniform(d, lower=0.0, upper=1.0):
    return cf.FTTField.from_expression("1", cf.Grid([(lower, upper)] * d, 6, walls="reflecting"))


@cache
def decision():
    """2a on (0, 1), exp(-v) on the half-line, and a standard normal."""
    walls = {"a": ("absorbing", "reflecting"), "v": ("reflecting", None)}
    grid = cf.Grid([(0, 1), (0, 32), (-8, 8)], (6, 44, 48), names=["a", "v", "z"], walls=walls)
    return cf.FTTField.from_expression("7*a*exp(-v - z**2/2)", grid)


@pytest.mark.parametrize(
    ("region", "truth"),
    [
        ("a > 0.5", 0.75),
        ("x1 >= half and z < 0", 0.375),
        ("0.2 < a <= 0.5 < v", 0.21 * math.exp(-0.5)),
        ("a < 0.5 or z > 0 and v > 1", 0.25 + 0.375 / math.e),
        ("(a < 0.5 or z > 0) and v > 1", 0.625 / math.e),
        ("not a < 0.5 and not (z > 0 or (v + 1)*2 < 4)", 0.375 / math.e),
        ("(a < 0.5) & ~(z ≥ 0) | (1 > 2)", 0.125),
        ("abs(z - 1) < 1e-4", normal.cdf(1.0001) - normal.cdf(0.9999)),
        ("log(z) < 0", normal.cdf(1) - 0.5),
        ("sign(z) >= 1", 0.5),
        ("v > 13", math.exp(-13)),
        ("2 > 1", 1.0),
        ("a + z > 1", integrate.quad(lambda a: 2 * a * normal.sf(1 - a), 0, 1)[0]),
        ("a + z > 1 and a > 0.5", integrate.quad(lambda a: 2 * a * normal.sf(1 - a), 0.5, 1)[0]),
        ("v < a", 4 / math.e - 1),
        ("v > z**2", 1 / math.sqrt(3)),
        ("v > z**2 + a", (2 - 4 / math.e) / math.sqrt(3)),
    ],
)
def test_regions_beside_walls(region, truth):
    check(decision().probability(region, parameters={"half": 0.5}), truth, 1e-5)


def test_a_frame_in_which_a_walled_axis_shears():
    u = cf.RidgeTensor(decision(), [[2, 0, 0], [0, 1, 0], [1.5, 0, -0.7]], [1, 0, 0.2])
    truth = integrate.quad(lambda a: 2 * a * normal.sf(1, 1.5 * a + 0.2, 0.7), 0, 0.5)[0]
    check(u.probability("z > 1 and a < 2"), truth, 1e-5)
    check(u.probability("z > 1 and a < 2 and v > 1"), truth / math.e, 1e-5)


def test_beyond_a_wall_there_is_nothing_and_no_doubt():
    for region in ("a > 1", "v < 0 and z > 0", "a < 0.2 and a > 0.3"):
        p = decision().probability(region)
        assert (p, p.error) == (0, 0)
    with pytest.warns(cf.AccuracyWarning, match="uncertain"):
        assert decision().probability("v > 40") == 0


@pytest.mark.parametrize("d", [1, 2, 7, pytest.param(100, marks=slow)])
@pytest.mark.parametrize("rare", [0.3, 1e-6])
def test_half_spaces_in_any_frame(d, rare):
    u, mean, covariance = gaussian(d)
    a = np.cos(np.arange(d))
    level = normal.isf(rare, a @ mean, math.sqrt(a @ covariance @ a))
    check(u.probability(f"{total(d, factors=a)} > {level}"), rare, 1e-4)


@pytest.mark.parametrize(
    ("d", "count", "most"),
    [
        (2, 2, 1e-6),
        (3, 3, 1e-6),
        (6, 2, 1e-6),
        pytest.param(4, 4, 1e-4, marks=slow),
        pytest.param(8, 3, 1e-6, marks=slow),
        pytest.param(8, 6, 2e-2, marks=slow),
        pytest.param(100, 2, 1e-6, marks=slow),
    ],
)
def test_orthants_against_scipy(d, count, most):
    u, mean, covariance = gaussian(d)
    ends, accuracy = 1 - 0.2 * np.arange(count), 1e-7 if count < 6 else 1e-5
    p = u.probability(" and ".join(f"x{k + 1} < {end}" for k, end in enumerate(ends)))
    own = mean[:count], covariance[:count, :count]
    normal = type(stats.multivariate_normal)(seed=0)
    truth = normal.cdf(ends, *own, abseps=accuracy, releps=accuracy)
    assert abs(p - truth) < p.error + 3 * accuracy
    assert p.error < most * p


def test_a_rare_corner():
    u, mean, covariance = gaussian(5)
    deviations = np.sqrt(np.diag(covariance))
    r, ends = covariance[0, 3] / deviations[0] / deviations[3], mean + 2.5 * deviations

    def density(z):
        return normal.pdf(z) * normal.sf(2.5, r * z, math.sqrt(1 - r * r))

    truth = integrate.quad(density, 2.5, 12, epsabs=1e-18)[0]
    assert truth < 1e-4
    check(u.probability(f"x1 > {ends[0]} and x4 > {ends[3]}"), truth, 1e-2)


@pytest.mark.parametrize("d", [3, *(pytest.param(d, marks=slow) for d in (2, 10, 100))])
def test_balls_and_shells(d):
    u, squares, law = standard(d), total(d, "x{}**2"), stats.chi2(d)
    check(u.probability(f"sqrt({squares}) < {law.ppf(1e-5) ** 0.5}"), 1e-5, 1e-5)
    check(u.probability(f"{law.ppf(0.2)} < {squares} < {law.ppf(0.7)}"), 0.5, 1e-6)
    check(u.probability(f"{squares} > {law.isf(1e-6)}"), 1e-6, 1e-4)


def test_pieces_smaller_than_a_cell_are_found():
    disc = standard(4, turned=True).probability("(x1 - 0.51)**2 + (x3 - 0.013)**2 < 1e-5")
    check(disc, stats.ncx2.cdf(1e-5, 2, 0.51**2 + 0.013**2), 1e-3)
    check(uniform(2).probability("x1 > 0.31 and x2 > 0.4 and x1 + x2 < 0.7101"), 5e-9, 1e-4)


def test_sums_of_walled_axes():
    check(uniform(2).probability("x1 + x2 < 1"), 0.5, 1e-6)
    check(uniform(9).probability(f"{total(9)} < 1"), 1 / math.factorial(9), 1e-6)
    kinks = uniform(3, -1, 1.3).probability("abs(abs(x1) - 0.5) + abs(x2) + abs(x3) < 0.4")
    check(kinks, 8 / 3 * (0.4 / 2.3) ** 3, 1e-5)


def test_a_sum_with_steps_is_not_taken_for_smooth():
    check(uniform(3, -1, 3).probability(f"{total(3, 'sign(x{})')} > 1"), 0.75**3, 1e-2)


def test_a_union_along_every_axis():
    region = " or ".join(f"abs(x{k + 1}) > 5" for k in range(40))
    check(standard(40).probability(region), 1 - (1 - 2 * normal.sf(5)) ** 40, 1e-6)


@pytest.mark.parametrize("shear", [0.0, pytest.param(0.8, marks=slow)])
def test_a_periodic_axis_wraps(shear):
    grid = cf.Grid(
        [(0, 2 * np.pi), (-8, 8), (0, 1)], (9, 48, 5), [True, False, False], walls={2: "absorbing"}
    )
    field = cf.FTTField.from_expression("(1 + cos(x1)/2)*exp(-x2**2/2)*x3", grid)
    u = cf.RidgeTensor(field, [[1, shear, 0], [0, 1, 0], [0, 0, 1]], [0.3, 0, 0])

    def below(x):
        return (x + math.exp(-(shear**2) / 2) * (math.sin(x - 0.3) + math.sin(0.3)) / 2) / 2 / np.pi

    check(u.probability("x1 < 1 and x3 < 0.5"), below(1) / 4, 1e-8)
    check(u.probability("x1 > 6.2831"), 1 - below(6.2831), 1e-5)
    check(u.probability("sin(x1) > 0"), below(np.pi), 1e-8)


def test_a_hermite_axis():
    u = cf.FTTField.from_expression("exp(-(x1 - 1)**2/8)", cf.Grid([cf.HermiteAxis(12, 1, 2)]))
    check(u.probability("x1 > 10"), normal.sf(4.5), 1e-6)


@pytest.mark.parametrize(
    ("d", "truth", "most"),
    [(1, 1e-5, 1e-6), (2, 0.2, 1e-4), (4, 0.2, 5e-3), pytest.param(4, 1e-5, 0.1, marks=slow)],
)
def test_predicates(d, truth, most):
    u, mean, covariance = gaussian(d)
    level = normal.isf(truth, mean.sum(), math.sqrt(covariance.sum()))
    check(u.probability(lambda x: x.sum(axis=1) > level), truth, most)


@slow
def test_sampling_reaches_rare_regions_of_many_parts():
    squares = f"{total(6, 'x{}**2')} > {stats.chi2(6).isf(1e-6)}"
    check(standard(6, turned=True).probability(squares), 1e-6, 0.05)
    union = " or ".join(f"abs(x{k + 1}) > 5" for k in range(24))
    check(standard(24, turned=True).probability(union), 1 - (1 - 2 * normal.sf(5)) ** 24, 0.25)


@slow
def test_a_predicate_that_no_sample_meets_is_in_doubt():
    with pytest.warns(cf.AccuracyWarning, match="had to be sampled"):
        p = standard(40).probability(lambda x: x[:, 0] > 5)
    assert abs(p - normal.sf(5)) < p.error < 1e-3


@pytest.mark.parametrize(
    ("d", "tol", "size", "reach"),
    [
        (2, 1e-3, 64, 8),
        pytest.param(2, 1e-6, 64, 8, marks=slow),
        pytest.param(2, 1e-9, 28, 8, marks=slow),
        pytest.param(2, 1e-9, 48, 5, marks=slow),
        pytest.param(3, 1e-4, 56, 8, marks=slow),
        pytest.param(6, 1e-6, 48, 7, marks=slow),
    ],
)
def test_the_error_covers_rounding_coarse_grids_and_small_boxes(d, tol, size, reach):
    precision = 1.3 * np.eye(d) - 0.45 * (np.eye(d, k=1) + np.eye(d, k=-1))
    mean, grid = np.linspace(0.1, -0.2, d), cf.Grid([(-reach, reach)] * d, size)
    u = cf.FTTField.from_function(
        lambda x: np.exp(-((x - mean) @ precision * (x - mean)).sum(axis=1) / 2), grid, tol
    )
    u = cf.FTTField(u.cores, grid)  # As a solver's result, it does not know its tolerance.
    for a in (np.eye(d)[1], (-1.0) ** np.arange(d)):
        for truth in (0.2, 1e-4, 1e-9):
            level = normal.isf(truth, a @ mean, math.sqrt(a @ np.linalg.solve(precision, a)))
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                p = u.probability(f"{total(d, factors=a)} > {level}")
            assert abs(p - truth) <= p.error < 1e3 * max(tol, 1e-7)
            assert bool(caught) == (p.error > p / 4)


def test_a_missed_tolerance_is_a_warning_with_its_cause():
    grid = cf.Grid([(-5, 5)], 40, names=["z"])
    u = cf.FTTField.from_expression("exp(-z**2/2)", grid)
    check(u.probability("z > 1", 1e-3), normal.sf(1), 1e-3)
    with pytest.warns(cf.AccuracyWarning, match="beyond the box of axis 'z'"):
        u.probability("z > 1", tol=1e-8)


def test_the_result_is_a_float_that_pickles():
    p = decision().probability("z > 0")
    copy = pickle.loads(pickle.dumps(p))
    assert isinstance(p, float)
    assert (copy, copy.error, f"{p:.2f}", repr(p)) == (p, p.error, "0.50", repr(float(p)))


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ("a + z", "expected a comparison such as 'a > 0'"),
        ("a > 0 and", "found nothing"),
        ("a >", "each side"),
        ("a == 1", "no volume"),
        ("(a > 0", "parentheses"),
        ("b > 0", "unknown name 'b'"),
        ("x4 > 0", "x1 to x3"),
        ("a > t", "no time"),
        ("(" * 99 + "a > 0" + ")" * 99, "nested deeper"),
        (lambda x: x[:, 0], "True or False"),
    ],
)
def test_bad_regions(region, message):
    with pytest.raises(ValueError, match=message):
        decision().probability(region)


def test_other_bad_input():
    with pytest.raises(TypeError, match="a region is text"):
        decision().probability(0.5)
    with pytest.raises(ValueError, match="tol"):
        decision().probability("a > 0", 0.0)
    with pytest.raises(cf.CoordflowError, match="not a density"):
        (uniform(2) * -1).probability("x1 > 0")


def test_mass_beyond_the_box_does_not_swamp_a_small_region_inside_it():
    grid = cf.Grid([(-4.2, 4.2), (-7, 7)], (96, 64))
    u = cf.FTTField.from_expression("exp(-x1**2/2 - x2**2/2)", grid)
    found = u.probability("(x1 - 1)**2 + x2**2 < 0.01**2")
    assert abs(found - 0.5e-4 * np.exp(-0.5)) < found.error + 1e-9 < found / 10
    with pytest.warns(cf.AccuracyWarning, match="beyond the box"):
        u.probability("x1 > 4")
