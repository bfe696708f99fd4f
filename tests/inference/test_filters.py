"""Filters and smoothers, against Kalman's and against dense ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import coordflow as cf
from tests.inference.references import Linear, dense_filter
from tests.shorthand import FP, A, G, gap


@pytest.mark.parametrize("d", [1, 2, pytest.param(10, marks=pytest.mark.slow)])
def test_kalmans_filter_and_smoother(d):
    problem = Linear(d, 4 if d < 10 else 2)
    total, *moments = problem.kalman()
    run = cf.assimilate(problem.pde, problem.start, problem.track, tol := 1e-4 if d < 10 else 1e-3)
    smooth = run.smoothed()
    assert run.log_likelihood == pytest.approx(total, abs=tol)
    for found, exact in zip(
        (run.means, run.covariances, smooth.means, smooth.covariances), moments
    ):
        assert gap(found, exact) < tol


@pytest.mark.parametrize("outlier", [2.5, 4])
def test_an_observation_in_the_tail_is_weighed_right(outlier):
    problem = Linear(1, 6, outlier)
    total, means, _, smoothed, _ = problem.kalman()
    run = cf.assimilate(problem.pde, problem.start, problem.track)
    assert run.log_likelihood == pytest.approx(total, abs=3e-4)
    assert gap(run.means, means) < 3e-4
    assert gap(run.smoothed().means, smoothed) < 3e-4


@pytest.mark.parametrize("outlier", [12, 1e4])
def test_one_beyond_float64_is_refused_by_its_index(outlier):
    problem = Linear(1, 6, outlier)
    with pytest.raises(cf.CoordflowError, match=r"at index 4, .* far in the tail") as caught:
        cf.assimilate(problem.pde, problem.start, problem.track)
    assert gap(caught.value.solution.means, problem.kalman()[1][:4]) < 1e-4


@pytest.mark.parametrize("d", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["gaussian", "text", "function"])
def test_a_double_well_against_a_dense_filter(d, kind):
    def drift(x1, x2=None):
        return (
            [np.tanh(2 * x1) - x1] if x2 is None else [np.tanh(2 * x1) - x1 + x2 / 2, -x2 - x1 / 3]
        )

    def student(x, y):
        return stats.t.pdf((x + x**2 / 2 - y) / 0.6, 4) / 0.6

    values, times = [0.2, 1.1, 0.7, -0.3], 0.3 * np.arange(1, 5)
    given = {
        "gaussian": {"observe": "x1 + x1**2/2", "variance": 0.3},
        "text": {"likelihood": "0.625*(1 + (x1 + x1**2/2 - y1)**2/1.44)**-2.5"},
        "function": {"likelihood": lambda x, row: student(x[:, 0], row[0])},
    }[kind]
    weigh = (
        student if kind != "gaussian" else lambda x, y: stats.norm.pdf(x + x**2 / 2, y, 0.3**0.5)
    )
    factors = [lambda x1, *_, y=y: weigh(x1, y) for y in values]
    total, means, smoothed = dense_filter(
        drift, 0.2, lambda *x: np.exp(-2 * np.sum(np.square(x), axis=0)), times, factors, d, 96 // d
    )
    pde = FP(["tanh(2*x1) - x1 + x2/2", "-x2 - x1/3"] if d > 1 else ["tanh(2*x1) - x1"], 0.2)
    run = cf.assimilate(pde, G(np.zeros(d), 0.25), cf.Track(times, values, **given), 1e-3)
    assert run.log_likelihood == pytest.approx(total, abs=1e-3)
    assert gap(run.means, means) < 1e-3
    assert gap(run.smoothed().means, smoothed) < 1e-3


def test_a_path_that_is_seen_has_not_been_absorbed():
    start = cf.point([1], cf.Grid([(0, 3)], 16, walls={0: (A, None)}))
    run = cf.assimilate(FP([0], 0.5), start, cf.Track([0.5, 1], [np.nan, np.nan], variance=1))
    assert run.log_likelihood == pytest.approx(np.log(2 * stats.norm.cdf(1) - 1), abs=1e-5)


def test_data_frames_with_gaps_and_repeated_times():
    frame = pd.DataFrame(
        {"t": [0, 0, 0.0], "a": [1, None, 0], "b": [None, 2, None]}
    ).convert_dtypes()
    track = cf.Track(frame["t"], frame[["a", "b"]], variance=[1, 4])
    run = cf.assimilate(FP([0, 0], 1), G([0, 0], 1), track)
    assert run.means[-1] == pytest.approx([1 / 3, 2 / 5], abs=1e-5)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"times": [1, 0.5]}, "must not fall, but the one at index 1"),
        ({"times": [-1, 1]}, "before the start"),
        ({"times": [1, np.nan]}, "nan at index 1"),
        ({"times": pd.to_datetime(["2020", "2021"])}, "no dates"),
        ({"values": [1, np.inf]}, "inf at index 1"),
        ({"values": [1, 2, 3]}, "a row for each of 2 times"),
        ({"values": ["a", "b"]}, "array of numbers"),
        ({"observe": ["x1", "x1"]}, "1 columns, but observe has 2"),
        ({"observe": "z"}, "unknown name 'z'"),
        ({"variance": -1}, "must be positive"),
        ({"variance": None}, "either a variance"),
        ({"variance": None, "likelihood": "x1 - y1"}, "cannot be negative"),
    ],
)
def test_a_faulty_track_is_refused(given, words):
    with pytest.raises((TypeError, ValueError), match=words):
        track = cf.Track(**{"times": [0.5, 1], "values": [0, 1], "variance": 1} | given)
        cf.assimilate(FP([0], 1), G([0], 1), track)


@pytest.mark.slow
def test_a_constant_is_smoothed_to_its_last_estimate():
    track = cf.Track(np.arange(1, 9) / 2, [0.5, 0.7, 1.0, 0.9, 1.2, 1.1, 1.3, 1.1], variance=0.01)
    run = cf.assimilate(FP(["x2 - x1", 0], [0.045, 0]), G([0, 0], [0.1, 1]), track)
    assert run.smoothed().means[:, 1] == pytest.approx(run.means[-1, 1], abs=2e-4)


@pytest.mark.parametrize("time", [0, 0.5])
def test_a_start_that_is_uniform_on_an_interval(time):
    start = cf.FTTField.from_expression("abs(x1) < 1", cf.Grid([(-3, 3)], 32))
    run = cf.assimilate(FP([0], 0.2), start, cf.Track([time], [0.8], variance=0.1))
    ends = stats.norm.cdf([-1, 1], 0.8, (0.1 + 0.4 * time) ** 0.5)
    assert run.log_likelihood == pytest.approx(np.log(np.ptp(ends) / 2), abs=1e-4)


@pytest.mark.slow
def test_a_forecast_that_folds_around_a_saddle_against_particles():
    def drift(x):
        return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 * x[2] / 3])

    rng, mean, step = np.random.default_rng(0), np.array([1.509, -1.531, 25.46]), 0.025
    seen, logs = np.array([[-1.9, -1.6, 14.0], [-11.5, -17.4, 18.3]]), 0.0
    x = mean[:, None] + 2**0.5 * rng.normal(size=(3, 400_000))
    for row in seen:
        for _ in range(10):
            x = x + (0.003 * step) ** 0.5 * rng.normal(size=x.shape)
            b = drift(x + step / 2 * (a := drift(x)))
            x = x + step / 6 * (
                a + 2 * b + 2 * (c := drift(x + step / 2 * b)) + drift(x + step * c)
            )
            x = x + (0.003 * step) ** 0.5 * rng.normal(size=x.shape)
        logs = logs + stats.multivariate_normal(row, 2).logpdf(x.T)
    weights = np.exp(logs)
    pde = FP(["10*(x2 - x1)", "x1*(28 - x3) - x2", "x1*x2 - 8*x3/3"], 0.003)
    run = cf.assimilate(pde, G(mean, 2), cf.Track([0.25, 0.5], seen, variance=2), 1e-2)
    assert run.log_likelihood == pytest.approx(np.log(weights.mean()), abs=0.04)
    np.testing.assert_allclose(run.means[-1], x @ weights / weights.sum(), atol=0.04)
    np.testing.assert_allclose(run.covariances[-1], np.cov(x, aweights=weights), atol=0.06)
