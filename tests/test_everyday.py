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
from benchmarks.everyday import Case, Outcome, Verdict, candidate, draw, judge, reference
from benchmarks.everyday.case import Law
from benchmarks.everyday.judging import passes
from benchmarks.everyday.starts import Gaussians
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


def test_a_seed_always_draws_the_same_case():
    calls = [candidate(seed).describe() for seed in range(20)]
    assert calls == [candidate(seed).describe() for seed in range(20)]
    assert len(set(calls)) == len(calls)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_a_sample_is_solved_with_the_default_settings(seed):
    case = draw(seed)
    verdict = judge(case)
    assert verdict.outcome == Outcome.OK, f"{verdict}\n{case.describe()}"
    assert verdict.error_over_tol < 10 * verdict.estimate_over_tol < 30
