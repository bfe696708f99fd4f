"""Sweeps of the heat equation from sin(k x), whose solution is exp(-alpha k² t) sin(k x)."""

import contextlib
import math
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest

import coordflow as cf
from coordflow.solvers.trackers import QUIET


def heat(alpha, k=1, trackers=None):
    if alpha == "die":
        os._exit(3)
    grid = cf.Grid([(0, 2 * np.pi)], 9, periodic=True)
    u0 = cf.FTTField.from_expression("sin(k*x1)", grid, parameters={"k": k})
    pde = cf.PDE("alpha*laplace(u)", parameters={"alpha": alpha})
    return cf.FixedFrameSolver(pde, dt=0.25).solve(u0, 1.0, trackers=trackers)


def assert_right(cases):
    assert cases
    for case in cases:
        assert case.ok, case.error
        alpha, k = case.parameters["alpha"], case.parameters.get("k", 1)
        expected = math.exp(-alpha * k**2) * math.sin(0.7 * k)
        assert case.result.final([0.7]) == pytest.approx([expected], rel=1e-5)


class Serial(Executor):
    """Works inside `submit`, and counts the calls."""

    calls = 0

    def submit(self, function, /, *args, **kwargs):
        self.calls += 1
        future = Future()
        future.set_result(function(*args, **kwargs))
        return future


def test_every_combination_in_order():
    with ThreadPoolExecutor(2) as pool:
        cases = cf.sweep(heat, {"alpha": np.array([0.1, 0.2]), "k": range(1, 4)}, executor=pool)
        assert pool.submit(int, "5").result() == 5
    assert [tuple(c.parameters.values()) for c in cases] == [
        (alpha, k) for alpha in (0.1, 0.2) for k in (1, 2, 3)
    ]
    assert_right(cases)
    assert repr(cases[1]) == "<Case alpha=0.1, k=2: finished>"


def test_local_processes_outlive_an_error_and_a_death(tmp_path, caplog):
    alphas = [0.1, "die", 0.2, math.nan, 0.3, 0.4]
    cases = cf.sweep(lambda alpha: heat(alpha), {"alpha": alphas}, tmp_path, workers=2)
    assert cases[1].error.startswith("a worker died")
    assert cases[3].error.startswith("ValueError: the parameter alpha must be finite")
    assert "in heat" in cases[3].error
    assert "alpha=die: a worker died" in caplog.text
    good = [cases[i] for i in (0, 2, 4, 5)]
    assert_right(good)
    assert set(tmp_path.iterdir()) == {case.path for case in good}


class Brittle:
    """Can be pickled, but not unpickled."""

    def __reduce__(self):
        return int, ("brittle",)


def make(value):
    made = {"lock": threading.Lock(), "brittle": Brittle()}
    return made.get(value, (os.getpid(), QUIET.get()))


def assert_pickling_fails_alone(**where):
    values = [threading.Lock(), Brittle(), "lock", "brittle", "sound"]
    *failed, sound = cf.sweep(make, {"value": values}, **where)
    assert [case.error.split(": ")[:2] for case in failed] == [
        ["the function or a parameter cannot be pickled", "TypeError"],
        ["the function or a parameter cannot be unpickled", "ValueError"],
        ["the result cannot be pickled", "TypeError"],
        ["the result cannot be unpickled", "ValueError"],
    ]
    process, quiet = sound.result
    assert process != os.getpid()
    assert quiet


def test_what_cannot_be_pickled_or_unpickled_fails_alone():
    assert_pickling_fails_alone(workers=1)


@pytest.mark.slow
def test_what_cannot_be_unpickled_does_not_break_a_users_pool():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert_pickling_fails_alone(executor=pool)


def test_a_result_of_a_local_class_returns_as_that_class():
    class Local:
        pass

    (case,) = cf.sweep(lambda: Local(), [{}], workers=1)
    assert type(case.result) is Local


def test_threads_pickle_nothing():
    lock = threading.Lock()
    with ThreadPoolExecutor(1) as pool:
        (case,) = cf.sweep(lambda a: a, [{"a": lock}], executor=pool)
    assert case.result is lock


def test_runs_are_quiet_only_within_their_case():
    cases = cf.sweep(lambda n: QUIET.get() / n, {"n": [1, 0]}, executor=Serial())
    assert [case.result for case in cases] == [1, None]
    assert not QUIET.get()
    with ThreadPoolExecutor(1) as pool:
        assert cf.sweep(QUIET.get, [{}], executor=pool)[0].result
        assert not pool.submit(QUIET.get).result()


@pytest.mark.slow
def test_a_users_pool_that_breaks_keeps_what_finished(tmp_path):
    grid = {"alpha": [0.1, "die", 0.2]}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        cases = cf.sweep(heat, grid, tmp_path, executor=pool)
    assert [case.ok for case in cases] == [True, False, False]
    again = cf.sweep(heat, {"alpha": [0.1, 0.2]}, tmp_path, executor=Serial())
    assert [case.reused for case in again] == [True, False]
    assert_right(again)


def test_a_rerun_runs_only_what_is_missing_or_damaged(tmp_path):
    folder, serial = tmp_path / "new" / "folder", Serial()
    first = cf.sweep(heat, {"alpha": [0.1, 0.2, 0.3, 0.4], "k": [2]}, folder, executor=Serial())
    first[1].path.write_bytes(first[1].path.read_bytes()[:-9])
    first[2].path.write_bytes(first[0].path.read_bytes())
    cases = [{"k": 2, "alpha": alpha} for alpha in (0.5, 0.4, 0.3, 0.2, np.float64(0.1))]
    again = cf.sweep(heat, cases, folder, executor=serial)
    assert [case.reused for case in again] == [False, True, False, False, True]
    assert serial.calls == 3
    assert_right(again)


def test_another_programs_file_is_left_and_a_damaged_one_replaced(tmp_path):
    cases = {"alpha": [0.1, 0.2, 0.3]}
    foreign, cut, empty = (case.path for case in cf.sweep(heat, cases, tmp_path, executor=Serial()))
    foreign.write_text("notes")
    cut.write_bytes(cut.read_bytes()[:100])
    empty.write_bytes(b"")
    first, *others = cf.sweep(heat, cases, tmp_path, executor=Serial())
    assert "not a coordflow file" in first.error
    assert (first.result.stop_reason, foreign.read_text()) == ("finished", "notes")
    assert [case.path for case in others] == [cut, empty]
    assert_right(others)


def test_another_function_or_value_is_not_taken_for_a_finished_case(tmp_path):
    def closure(k):
        return lambda alpha: heat(alpha, k)

    for k in 1, 2:
        for function in closure(k), partial(heat, k=k):
            for alpha in 0.3, 0.1 + 0.2:
                (case,) = cf.sweep(function, [{"alpha": alpha}], tmp_path, executor=Serial())
                assert not case.reused
                assert_right([cf.Case({"alpha": alpha, "k": k}, case.result)])
    assert cf.sweep(closure(2), [{"alpha": 0.3}], tmp_path, executor=Serial())[0].reused


def test_ctrl_c_in_a_solve_ends_the_sweep(tmp_path):
    def press(u, t):
        raise KeyboardInterrupt

    given = [{"alpha": 0.1}, {"alpha": 0.2, "trackers": press}, {"alpha": 0.3}]
    cases = cf.sweep(heat, given, tmp_path, executor=Serial())
    assert [case.ok for case in cases] == [True, False, False]
    assert "interrupted" in cases[2].error


def test_a_solve_that_ends_early_is_kept_but_is_not_finished(tmp_path):
    def trip(u, t):
        if t > 0.3:
            raise ZeroDivisionError

    (case,) = cf.sweep(heat, [{"alpha": 0.1, "trackers": trip}], tmp_path, executor=Serial())
    assert not case.ok
    assert case.result.times.tolist() == [0.5]
    assert not list(tmp_path.iterdir())


def test_a_result_that_cannot_be_saved_is_still_returned(tmp_path):
    (case,) = cf.sweep(lambda a: 2 * a, [{"a": 4}], tmp_path, executor=Serial())
    assert (case.result, case.path) == (8, None)
    assert "not saved: expected an FTTField" in case.error


def test_odd_parameters_stay_inside_the_folder(tmp_path):
    labels = ["../up", "a/b", "Γ", "x" * 999, ""]
    cases = cf.sweep(lambda label: heat(0.1), {"label": labels}, tmp_path, executor=Serial())
    assert sorted(case.path for case in cases) == sorted(tmp_path.iterdir())


SCRIPT = """
import time
import coordflow as cf

def job(n):
    if n == 2 and open("wait").read():
        print("waiting", flush=True)
        time.sleep(100)
    return n * cf.RidgeTensor.gaussian([0.0])

for case in cf.sweep(job, {"n": [1, 2, 3]}, "results", workers=1):
    print(case.error or round(case.result.mass()), case.reused)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_ctrl_c_in_a_plain_script_keeps_finished_cases_for_the_next_process(tmp_path):
    (tmp_path / "study.py").write_text(SCRIPT)
    (tmp_path / "wait").write_text("yes")
    command = [sys.executable, "study.py"]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell starts a job in the background with Ctrl-C ignored.
        preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert process.stdout.readline() == "waiting\n"
            os.killpg(process.pid, signal.SIGINT)
            lines = process.communicate(timeout=60)[0].splitlines()
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert lines == ["1 False", *["the sweep was interrupted False"] * 2]
    (tmp_path / "wait").write_text("")
    output = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert output.splitlines() == ["1 True", "2 False", "3 False"]


@pytest.mark.slow
def test_on_a_dask_cluster(tmp_path):
    dask = pytest.importorskip("dask", reason="needs the dask extra")
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    # With one worker and no second tries, Dask is sure to blame the cases behind the fatal one.
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path / "dask"),
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        run = partial(cf.sweep, heat, folder=tmp_path / "results")
        cases = run({"alpha": ["die", math.nan, 0.1, 0.2, 0.3]}, executor=client)
        again = run({"alpha": [0.3, 0.4]}, executor=client.get_executor())
        assert_pickling_fails_alone(executor=client)
        assert_pickling_fails_alone(executor=client.get_executor())
    assert cases[1].error.startswith("ValueError")
    assert cases[0].error.startswith("a worker died")
    assert_right([*cases[2:], *again])
    assert [case.reused for case in again] == [True, False]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"function": 3}, TypeError, "callable"),
        ({"cases": [0.1, 0.2]}, TypeError, "list of dicts"),
        ({"cases": {"alpha": 0.1}}, TypeError, r"as in \[0.1\]"),
        ({"cases": {"alpha": "x1"}}, TypeError, r"as in \['x1'\]"),
        ({"cases": {"alpha": [threading.Lock()]}}, TypeError, "could not recognise"),
        ({"workers": 0}, ValueError, "at least 1"),
        ({"executor": "dask"}, TypeError, "Executor or a Dask Client"),
        ({"executor": Serial(), "workers": 2}, ValueError, "give it or executor"),
    ],
)
def test_bad_arguments(tmp_path, arguments, error, message):
    with pytest.raises(error, match=message):
        cf.sweep(**{"function": heat, "cases": [], "folder": tmp_path / "a", **arguments})
    assert not list(tmp_path.iterdir())
