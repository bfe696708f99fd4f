"""The everyday problems: their references against closed forms, the judge, and a sample."""

import time
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm, solve_continuous_lyapunov

import coordflow as cf
from benchmarks.everyday import (
    Case,
    Outcome,
    Verdict,
    candidate,
    draw,
    judge,
    reference,
    reference_for,
)
from benchmarks.everyday.case import Law, Signal
from benchmarks.everyday.judging import passes
from benchmarks.everyday.starts import Gaussians, Profile
from coordflow.problems import GaussianMixture

normal = GaussianMixture.normal

RELAXING = Case(
    law=Law(("-x1",), (("1",),)), start=Gaussians(normal([1.0], [[1.0]])), t_end=1.0, tol=1e-4
)
RELAXED = normal([np.exp(-1)], [[1.0]])


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("COORDFLOW_EVERYDAY_CACHE", str(tmp_path))


@pytest.mark.parametrize("t_end", [0.7, 40.0], ids=["Arnoldi", "leaps"])
def test_the_reference_of_an_ornstein_uhlenbeck_process(own_cache, t_end):
    matrix, diffusion = np.array([[-1, 0.8], [-0.3, -1.5]]), np.array([[0.5, 0.1], [0.1, 0.3]])
    mean, covariance = np.array([1.0, -0.5]), np.diag([0.3, 0.2])
    law = Law(("-x1 + 0.8*x2", "-0.3*x1 - 1.5*x2"), (("0.5", "0.1"), ("0.1", "0.3")))
    case = Case(law=law, start=Gaussians(normal(mean, covariance)), t_end=t_end, tol=1e-6)
    flow, settled = expm(t_end * matrix), solve_continuous_lyapunov(matrix, -2 * diffusion)
    exact = normal(flow @ mean, settled + flow @ (covariance - settled) @ flow.T)
    assert reference(case).error(exact) < case.tol / 10


def test_the_reference_of_a_heat_equation_with_a_distant_source(own_cache):
    law = Law(("0",), (("0.1",),), source="exp(-(x1 - 12)**2)")
    start = Gaussians(normal([0.0], [[1.0]]))
    case = Case(law=law, start=start, t_end=2.0, tol=1e-6, sources=((12.0,),))

    def exact(x):
        fed = quad_vec(lambda age: normal([12.0], [[0.5 + 0.2 * age]])(x), 0, 2)[0]
        return normal([0.0], [[1.4]])(x) + np.sqrt(np.pi) * fed

    assert reference(case).error(exact) < case.tol / 10


def between_walls(law, text, *walls, t_end):
    bounds = ((0.0, 1.0), (0.0, 2.0), (0.0, 1.5))[: len(walls)]
    start = Profile(text, bounds, (False,) * len(walls), walls, (24,) * len(walls))
    return Case(law=law, start=start, t_end=t_end, tol=1e-6, extent=bounds, save_at=(t_end / 2,))


@pytest.mark.parametrize(
    ("d", "heated"), [(1, False), (1, True), (3, False)], ids=["Padé", "Radau", "Arnoldi"]
)
def test_the_reference_of_a_uniform_start_at_an_absorbing_wall(own_cache, d, heated):
    noise = np.where(np.eye(d), "0.2*(1 + g)", "0").tolist()
    law = Law(("0",) * d, noise, signal=Signal("t", varies=(0, 9)) if heated else Signal())
    walls = [("reflecting", "absorbing"), *[("reflecting",) * 2] * (d - 1)]
    found = reference_for(between_walls(law, "1", *walls, t_end=0.5))
    k, times = (np.arange(40) + 0.5) * np.pi, np.array([0.25, 0.5])
    amplitudes = 2 * np.sin(k) / k * np.exp(-0.2 * np.outer(times + heated * times**2 / 2, k**2))
    assert found.error(lambda x: np.cos(x[:, :1] * k) @ amplitudes[-1]) < 1e-6
    absorbed = np.zeros((2, d, 2))
    absorbed[:, 0, 1] = (1 - amplitudes @ (np.sin(k) / k)) * (3 if d == 3 else 1)
    assert found.absorbed_error(absorbed) < 1e-6


def test_the_reference_lets_no_flux_of_correlated_noise_through_a_wall(own_cache):
    # The drift is the diffusion times (1, -2), so exp(x1 - 2 x2) has no flux anywhere.
    law = Law(("0.1", "-0.4"), (("0.5", "0.2"), ("0.2", "0.3")))
    found = reference_for(between_walls(law, "1", *[("reflecting",) * 2] * 2, t_end=60.0))
    height = 4 / (np.e - 1) / (1 - np.exp(-4))
    assert found.error(lambda x: height * np.exp(x @ [1, -2])) < 1e-6


@pytest.mark.parametrize(
    "fault", [np.flip, lambda a: a + 2e-5, lambda a: a * np.nan, lambda a: a[-1]]
)
def test_the_judge_looks_at_the_absorbed_mass(own_cache, monkeypatch, fault):
    case = between_walls(Law(("0.3",), (("0.2",),)), "1", ("absorbing",) * 2, t_end=0.5)
    solution = cf.solve(case.pde, case.initial(), case.t_end, case.tol, save_at=case.save_at)
    for absorbed, outcome in [
        (solution.absorbed, Outcome.OK),
        (fault(solution.absorbed), Outcome.SILENTLY_WRONG),
    ]:
        faked = SimpleNamespace(**vars(result(solution.final, case.t_end)), absorbed=absorbed)
        monkeypatch.setattr(cf, "solve", lambda *_, faked=faked, **__: faked)
        assert judge(case).outcome == outcome


@pytest.mark.parametrize(
    ("shift", "widening", "outcome"),
    [
        (9, 9, Outcome.OK),
        (11, 0, Outcome.SILENTLY_WRONG),
        (0, 11, Outcome.SILENTLY_WRONG),
        (0, np.nan, Outcome.SILENTLY_WRONG),
    ],
)
def test_the_judge_looks_at_the_moments(own_cache, monkeypatch, shift, widening, outcome):
    case = replace(candidate(35, 0, "awkward"), equation="None", start="None")
    exact = reference_for(case)

    def final(_):
        return exact.values

    final.mean = lambda: exact.mean + shift * case.tol * exact.variance**0.5
    final.covariance = lambda: np.diag(exact.variance) * (1 + widening * case.tol)
    faked = SimpleNamespace(**vars(result(final, case.t_end)), absorbed=exact.absorbed)
    monkeypatch.setattr(cf, "solve", lambda *_, **__: faked)
    assert judge(case).outcome == outcome


def result(final=RELAXED, t_end=1.0, said=()):
    return SimpleNamespace(
        final=final,
        times=[0, t_end],
        history=[0, 1],
        warnings=said,
        stop_reason="stopped",
        error_estimate=1e-4,
    )


def warning():
    warnings.warn("the box is too small", cf.AccuracyWarning, stacklevel=1)
    return result()


@pytest.mark.parametrize(
    ("solve", "outcome", "message"),
    [
        (result, Outcome.OK, ""),
        (lambda: result(lambda x: 1.0009 * RELAXED(x)), Outcome.OK, ""),
        (lambda: result(lambda x: 1.0011 * RELAXED(x)), Outcome.SILENTLY_WRONG, ""),
        (lambda: result(lambda x: np.nan * RELAXED(x)), Outcome.SILENTLY_WRONG, ""),
        (warning, Outcome.WARNED, "the box is too small"),
        (lambda: result(said=["mass was lost"]), Outcome.WARNED, "mass was lost"),
        (lambda: result(t_end=0.5), Outcome.FAILED, "stopped at t = 0.5"),
        (lambda: 1 / 0, Outcome.FAILED, "ZeroDivisionError: division by zero"),
    ],
)
def test_the_judge_names_the_outcome(own_cache, monkeypatch, solve, outcome, message):
    monkeypatch.setattr(cf, "solve", lambda *_, **__: solve())
    verdict = judge(RELAXING)
    assert (verdict.outcome, verdict.message) == (outcome, message)


def test_the_judge_stops_a_long_solve(own_cache, monkeypatch):
    monkeypatch.setattr(cf, "solve", lambda *_, **__: time.sleep(30))
    assert judge(RELAXING, seconds=0.05).outcome == Outcome.TIMED_OUT


def test_the_judge_accepts_the_library_on_an_easy_case(own_cache):
    assert judge(replace(RELAXING, t_end=0.2)).outcome == Outcome.OK


def test_one_run_in_a_hundred_may_warn_but_none_may_be_silently_wrong():
    ok, warned = Verdict(Outcome.OK, 1.0), Verdict(Outcome.WARNED, 1.0)
    assert passes([ok] * 99 + [warned])
    assert not passes([ok] * 98 + [warned] * 2)
    assert not passes([ok] * 999 + [Verdict(Outcome.SILENTLY_WRONG, 1.0)])


@pytest.mark.parametrize("series", ["open", "walls", "awkward"])
def test_a_seed_always_draws_the_same_case(series):
    calls = [candidate(seed, 0, series).describe() for seed in range(20)]
    assert calls == [candidate(seed, 0, series).describe() for seed in range(20)]
    assert len(set(calls)) == len(calls)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_a_sample_is_solved_with_the_default_settings(seed):
    case = draw(seed)
    verdict = judge(case)
    assert verdict.outcome == Outcome.OK, f"{verdict}\n{case.describe()}"
    assert verdict.error_over_tol < 10 * verdict.estimate_over_tol < 30


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(20, 34), 12043, 16138])
def test_a_sample_with_walls_is_solved_with_the_default_settings(seed):
    case = draw(seed, "walls")
    verdict = judge(case)
    assert verdict.outcome == Outcome.OK, f"{verdict}\n{case.describe()}"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(15))
def test_an_awkward_sample_is_solved_with_the_default_settings(seed):
    case = draw(seed, "awkward")
    verdict = judge(case)
    assert verdict.outcome == Outcome.OK, f"{verdict}\n{case.describe()}"


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(7), 84, 138, 1143])
def test_a_sample_of_exits_is_solved_with_the_default_settings(seed):
    case = draw(seed, "exits")
    verdict = judge(case)
    assert verdict.outcome == Outcome.OK, f"{verdict}\n{case.describe()}"


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "series"), [(649, "walls"), (12036, "open")])
def test_the_estimate_sees_a_start_with_poor_bases_and_a_leak_over_a_barrier(seed, series):
    verdict = judge(draw(seed, series))
    assert verdict.error_over_tol < min(3 * verdict.estimate_over_tol, 2)


@pytest.mark.slow
def test_short_first_steps_between_walls_leave_no_lasting_error():
    case = draw(16138, "walls")
    rough, fine = (cf.solve(case.pde, case.initial(), 2.76, tol).final for tol in (1e-8, 1e-10))
    points = np.random.default_rng(0).uniform([-0.6, -3.3], [2.7, 0], (500, 2))
    assert np.linalg.norm(rough(points) - fine(points)) < 3e-8 * np.linalg.norm(fine(points))
