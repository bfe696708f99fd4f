"""Fits against those of closed forms, and what they say when they cannot converge."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import coordflow as cf
from tests.inference.references import Linear, decisions, wiener
from tests.shorthand import FP, A, G, gap

START = cf.point([0], cf.Grid([(-1, 1)], 16, walls=A))
SPREAD = FP("v", "D", parameters={"v": 0.0, "D": 1.0, "idle": 1.0})


def drifting(seed=0, speed=0.5):
    return np.random.default_rng(seed).normal(speed, 0.7**0.5, (200, 1))


def test_a_gaussians_fit_is_its_moments_with_their_errors(tmp_path):
    samples = drifting()
    fit = cf.fit(SPREAD, G([0], 0.1), cf.Snapshots([1], [samples]), ["v", "D"], {"D": (0, None)})
    errors = {"v": samples.std() / 200**0.5, "D": samples.var() / 400**0.5}
    assert fit.converged
    assert fit.values == pytest.approx(
        {"v": samples.mean(), "D": (samples.var() - 0.1) / 2}, abs=3e-3
    )
    assert fit.errors == pytest.approx(errors, rel=0.15)
    cf.save(tmp_path / "fit.h5", fit)
    loaded = cf.load(tmp_path / "fit.h5")
    assert (loaded.values, loaded.errors, repr(loaded)) == (fit.values, fit.errors, repr(fit))
    x, y = loaded.plot(ax=Figure().subplots()).lines[0].get_data()
    assert gap(y, stats.norm.pdf(x, samples.mean(), samples.std())) < 0.01


@pytest.mark.slow
def test_a_decision_model_against_the_wiener_series():
    times, sides = decisions(500, 1, 1)

    def cost(p):
        return -np.log(wiener(times + 0.3 - p[2], sides, *p[:2]).clip(1e-99)).sum()

    exact = optimize.minimize(cost, [1, 1, 0.3], method="Nelder-Mead", options={"xatol": 1e-6})
    walls = cf.Wall(value=0, at="-B"), cf.Wall(value=0, at="B")
    start = cf.point([0], cf.Grid([(-1, 1)], 16, walls={0: walls}))
    pde = FP("v", 0.5, parameters={"v": 0.3, "B": 0.7, "t0": 0.1})
    fit = cf.fit(pde, start, cf.Exits(times + 0.3, sides, "t0"), pde.parameters, {"t0": (0, 1)})
    assert (np.abs([*fit.values.values()] - exact.x) < 0.1 * np.array([*fit.errors.values()])).all()
    assert fit.log_likelihood == pytest.approx(-exact.fun, abs=0.02)


@pytest.mark.slow
def test_a_datum_below_the_error_steers_nothing():
    (times, sides), pde = decisions(150, 1, 1), FP("v", 0.5, parameters={"v": 0.5})
    clean = cf.fit(pde, START, cf.Exits(times, sides), "v")
    dirty = cf.Exits([*times, 0.001, 60], [*sides, 0, 0])
    with pytest.warns(
        cf.AccuracyWarning, match="below its error at 2 of the data, first at index 150"
    ):
        fit = cf.fit(pde, START, dirty, "v")
    # The drift of greatest likelihood is the distance over the time.
    assert clean.values["v"] == pytest.approx((2 * sides - 1).sum() / times.sum(), abs=0.01)
    assert fit.values == pytest.approx(clean.values, abs=0.01)


def test_conditions_share_parameters_on_an_executor():
    pde, samples = (
        FP("v*c", 0.3, parameters={"v": 0.1, "c": 1}),
        [drifting(c, 0.5 * c) for c in (1, 2)],
    )
    data = [cf.Condition(cf.Snapshots([1], [each]), {"c": c}) for c, each in enumerate(samples, 1)]
    with ThreadPoolExecutor(2) as executor:
        fit = cf.fit(pde, G([0], 0.1), data, ["v"], executor=executor)
    assert fit.values["v"] == pytest.approx(
        (samples[0].mean() + 2 * samples[1].mean()) / 5, abs=2e-3
    )


@pytest.mark.slow
def test_a_track(tmp_path):
    problem = Linear(1, 12)
    exact = optimize.minimize_scalar(lambda x: -problem.kalman(R=x)[0], bounds=(0.01, 2))
    fit = cf.fit(problem.pde, problem.start, problem.track, ["R"], {"R": (0.01, 2)})
    assert fit.values["R"] == pytest.approx(exact.x, abs=0.1 * fit.errors["R"])
    assert fit.plot(ax=Figure().subplots()).lines[1].get_ydata() == pytest.approx(
        problem.values[:, 0], nan_ok=True
    )


def test_a_value_on_its_bound_has_no_error():
    fit = cf.fit(SPREAD, G([0], 0.1), cf.Snapshots([1], [drifting()]), ["v", "D"], {"v": (-1, 0.2)})
    assert fit.converged and np.isnan(fit.errors["v"])
    exact = {"v": 0.2, "D": (np.mean((drifting() - 0.2) ** 2) - 0.1) / 2}
    assert fit.values == pytest.approx(exact, abs=3e-3)


@pytest.mark.parametrize(
    ("pde", "options", "words"),
    [
        (SPREAD, {"free": ["v", "idle"]}, "cannot tell idle"),
        (
            FP("v + w", 0.3, parameters={"v": 0, "w": 1}),
            {"free": ["v", "w"]},
            "cannot tell v and w",
        ),
        (SPREAD, {"free": ["v", "D"], "max_iterations": 1}, "standard errors away"),
    ],
)
def test_a_search_that_does_not_converge_says_why(pde, options, words):
    with pytest.warns(cf.AccuracyWarning, match=words):
        fit = cf.fit(pde, G([0], 0.1), cf.Snapshots([1], [drifting()]), **options)
    assert not fit.converged and words in fit.message


@pytest.mark.slow
def test_the_intervals_cover_the_truth_as_often_as_they_should():
    pde, truth = SPREAD.with_parameters({"v": 0.4, "D": 0.35}), {"v": 0.5, "D": 0.3}
    fits = [
        cf.fit(pde, G([0], 0.1), cf.Snapshots([1], [drifting(k)]), truth, tol=1e-3)
        for k in range(100)
    ]
    for name, value in truth.items():
        assert 89 <= sum(abs(f.values[name] - value) < 1.96 * f.errors[name] for f in fits) <= 99


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda: cf.Exits([1, 2], [0, 2]), "side at index 1 is 2"),
        (lambda: cf.Exits([1, 2], [0]), "for each of 2 times"),
        (lambda: cf.fit(SPREAD, START, cf.Exits([1], [("y", 0)]), "v"), "face at index 0"),
        (lambda: cf.fit(SPREAD, G([0], 1), cf.Exits([1], [0]), "v"), "need an absorbing wall"),
        (lambda: cf.fit(SPREAD, START, cf.Exits([1], [0], lapse=2), "v"), "between 0 and 1"),
        (
            lambda: cf.fit(SPREAD, START, cf.Exits([1], [0]), "v", {"v": (1, 2)}),
            "not within its bounds",
        ),
        (lambda: cf.fit(SPREAD, START, cf.Exits([1], [0]), []), "at least one"),
        (lambda: cf.fit(SPREAD, START, cf.Snapshots([1], [np.ones((3, 2))]), "v"), "2 columns"),
        (lambda: cf.fit(SPREAD, START, [1, 2], "v"), "must be a cf.Track"),
    ],
)
def test_faulty_input_is_refused(ask, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ask()
