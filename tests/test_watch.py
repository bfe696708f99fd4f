"""A slow call says so, with the cause, whatever it is doing."""

import threading
import time

import pytest

import coordflow as cf
from coordflow import watch
from coordflow.adapt import pilot
from coordflow.discretize.weak import Discretised
from coordflow.integrate.sweep import Sweep
from coordflow.problems import get
from coordflow.ridge.curved.flow import Flow
from coordflow.steady.scouting import Scout
from tests.shorthand import FP, G


class Heard(BaseException):
    pass


@pytest.fixture
def said(monkeypatch, caplog):
    """What a call says while a function of the package hangs, until it has said some words."""
    monkeypatch.setattr(watch, "_SILENCE", 0.1)

    def listen(owner, name, call, words):
        def stuck(*given, **options):
            for _ in range(6000):
                if words in caplog.text:
                    break
                time.sleep(0.01)
            raise Heard

        monkeypatch.setattr(owner, name, stuck)
        with pytest.raises(Heard):
            call()
        return caplog.text

    return listen


def chain():
    problem = get("well-chain", d=4)
    cf.solve(problem.pde, problem.initial(), 0.05, 1e-2)


def pendulum():
    cf.solve(cf.Advection(["x2", "-sin(x1)"]), G([1, 0], 0.1), 60.0, 1e-3)


@pytest.mark.parametrize(
    ("owner", "name", "call", "words"),
    [
        (Sweep, "run", chain, "t = 0 of 0.05, and is still in one step: its steps work on 4 axes"),
        (Discretised, "__init__", chain, "it is building the equation's operator"),
        (pilot, "paths", chain, "it is planning its box"),
        (Flow, "carried", pendulum, "it is following characteristics"),
    ],
)
def test_work_that_never_returns(said, owner, name, call, words):
    assert words in said(owner, name, call, words)


@pytest.mark.parametrize(
    ("owner", "name", "words"),
    [(Scout, "velocity", "finding where the solution lives"), (Sweep, "run", "solving its")],
)
def test_a_direct_solve(said, owner, name, words):
    pde = FP(["x2", "-x1**3 - x2 + x3", "-x3"], 0.5)
    text = said(owner, name, lambda: cf.decay_rates(pde, G([0, 0, 0], 0.3)), words)
    assert "cf.decay_rates has taken" in text and words in text


@pytest.mark.parametrize("scheme", [None, "lawson5"])
def test_short_steps_on_a_long_way(scheme, monkeypatch, caplog):
    def stop(u, t):
        if "its steps are only" in caplog.text:
            raise StopIteration

    monkeypatch.setattr(watch, "_SILENCE", 0.4)
    pde = FP(["-x1**3 + sin(40*t)"], 0.3)
    cf.solve(pde, G([0.6], 0.15), 2000, trackers=stop, scheme=scheme)
    assert "of 2000, and needs about" in caplog.text


def test_a_quick_call_is_silent_and_leaves_no_thread(caplog):
    chain()
    for thread in threading.enumerate():
        if thread.name == "coordflow":
            thread.join(10)
            assert not thread.is_alive()
    assert not caplog.records
