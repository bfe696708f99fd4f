"""``coordflow run``: its output file, resuming, signals and failures."""

import math
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import coordflow as cf
from coordflow.storage import checkpoint


def test_a_built_in_problem(cli):
    outcome = cli("run kramers --tol 1e-4 --output k.h5 --json")
    report = outcome.json
    assert (outcome.status, outcome.err) == (0, "")
    assert (report["stop_reason"], report["tol"], report["output"]) == ("finished", 1e-4, "k.h5")
    assert 0 < report["reference_error"] < 1e-3
    assert report["ranks"] == list(cf.load("k.h5").final.ranks)


def test_a_built_in_function_by_label_with_a_parameter(cli):
    report = cli("run E1 --set angle=pi/6 --json").json
    assert (report["initial_ranks"], report["ranks"]) == ([1, 19, 1], [1, 1, 1])
    assert cli("run E1 --set angle=pi/6 --resume").status == 0
    assert "angle was 0.52" in cli("run E1 --resume").err


@pytest.mark.parametrize("option", ["", "--resume"])
def test_an_empty_output_counts_as_none(cli, problem, option):
    Path("drift.h5").touch()
    Path("a.csv").touch()
    assert cli(f"run drift.toml {option}").status == 0
    assert cli("export drift.h5 moments -o a.csv").status == 0
    assert len(Path("a.csv").read_text().splitlines()) == 3


def test_a_result_without_times_replaces_another_file_only_on_request(cli):
    Path("a.h5").write_text("precious")
    assert cli("run E1 -o a.h5").status == 2
    assert Path("a.h5").read_text() == "precious"
    assert cli("run E1 -o a.h5 --overwrite").status == 0
    assert cf.load("a.h5").ridge.ranks == (1, 1, 1)


def test_an_existing_output_is_replaced_only_on_request(cli, problem):
    Path("drift.h5").write_text("precious")
    for option, message in ("", "--overwrite"), ("--resume", "not a coordflow file"):
        status, _, err = cli(f"run drift.toml {option}")
        assert status == 2
        assert message in err
    problem(("exp(", "log("))
    assert cli("run drift.toml --overwrite").status == 2
    assert Path("drift.h5").read_text() == "precious"
    text = problem()
    assert cli("run drift.toml --overwrite -o drift.toml").status == 2
    assert Path("drift.toml").read_text(encoding="utf-8") == text
    assert cli("run drift.toml --overwrite").status == 0
    assert cf.load("drift.h5").stop_reason == "finished"


def test_resuming_is_offered_only_where_it_goes_on(cli, problem):
    assert cli("run drift.toml").status == 0
    for options, offered in ("", False), ("--t-end 1", True), ("--t-end 1 --tol 1e-3", False):
        status, _, err = cli(f"run drift.toml {options}")
        assert (status, "--resume" in err) == (2, offered)


def assert_saved(times):
    solution = cf.load("drift.h5")
    assert solution.times.tolist() == times
    exact = [[1 - 2 * t, -0.5 + t**2 / 2] for t in times]
    np.testing.assert_allclose([u.mean() for u in solution.states], exact, atol=1e-4)


def test_a_later_end_extends_the_run(cli, problem):
    assert cli("run drift.toml --t-end 0.2").status == 0
    first = cf.load("drift.h5").history.time
    assert cli("run drift.toml --resume")[::2] == (0, "")
    assert_saved([0.2, 0.25, 0.5])
    problem(("t_end = 0.5", "t_end = 1\nsave_every = 0.4"))
    status, _, err = cli("run drift.toml --resume")
    assert status == 0
    assert "has passed t = 0 without keeping it" in err
    assert_saved([0.2, 0.25, 0.5, 0.8, 1])
    np.testing.assert_array_equal(cf.load("drift.h5").history.time[: len(first)], first)


def test_save_every(cli, problem):
    problem(("t_end = 0.5", "t_end = 0.5\nsave_every = 0.2"))
    assert cli("run drift.toml --save-every 0.3").status == 0
    assert_saved([0, 0.25, 0.3, 0.5])
    assert cli("run drift.toml --save-every 0.3 --t-end 0.7 --resume")[::2] == (0, "")
    assert_saved([0, 0.25, 0.3, 0.5, 0.6, 0.7])


@pytest.mark.slow
def test_a_built_in_problem_is_judged_at_the_time_that_it_reached(cli):
    for end, times in (0.1, [0, 0.1]), (0.2, [0, 0.1, 0.2]):
        report = cli(f"run kramers --tol 1e-4 --t-end {end} --save-every 0.1 --resume --json").json
        assert report["times"] == times
        assert report["reference_error"] < 1e-3


def test_the_bar_can_be_turned_off(cli, problem, monkeypatch):
    asked, solve = [], cf.PerStepSolver.solve

    def noting(*arguments, **options):
        asked.append(options["progress"])
        return solve(*arguments, **options)

    monkeypatch.setattr(cf.PerStepSolver, "solve", noting)
    for option in "", "--no-progress":
        assert cli(f"run drift.toml --t-end 0 --overwrite {option}").status == 0
    assert asked == [None, False]


def test_only_the_same_problem_is_resumed(cli, problem):
    assert "starting from the beginning" in cli("run drift.toml --resume").err
    before = Path("drift.h5").read_bytes()
    for command, edits, message in [
        ("drift.toml --tol 1e-4", [], "[solver] tol was 1e-05 and is now 0.0001"),
        ("drift.toml --set speed=2", [], "[parameters] speed was -2.0 and is now 2.0"),
        ("drift.toml", [('"t"]', '"-t"]')], "[equation] drift was"),
        ("drift.toml", [("+ 0.5", "+ 0.6")], "[initial] expression was"),
        ("drift.toml", [("t_end", "t_start = 0.1\nt_end")], "[time] t_start was"),
        ("drift.toml --t-end 0.4", [], "already reaches t = 0.5, beyond t_end = 0.4"),
        ("drift.toml", [("[48, 50]", "50")], "[box] shape was"),
        ("kramers -o drift.h5", [], "different problem"),
    ]:
        problem(*edits)
        status, _, err = cli(f"run {command} --resume")
        assert status == 2
        assert message in err
    problem(("Drift", "Another title"), ("1e-5", "0.00001  # the same"), ("\n", "\r\n"))
    assert cli("run drift.toml --resume --json").json["stop_reason"] == "finished"
    assert Path("drift.h5").read_bytes() == before
    cf.save("drift.h5", cf.load("drift.h5"))
    assert "did not write drift.h5" in cli("run drift.toml --resume").err


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(
    "name",
    ["SIGINT", *(pytest.param(name, marks=pytest.mark.slow) for name in ("SIGTERM", "SIGKILL"))],
)
def test_a_signal_keeps_the_work(cli, name):
    Path("a.toml").write_text(
        'box = {bounds = [[0, "2*pi"]], shape = 8, periodic = true}\n'
        'initial.expression = "1 + sin(x1)"\nequation = {type = "pde", rhs = "laplace(u)"}\n'
        'time.t_end = 1\nsolver = {type = "fixed-frame", dt = 0.002, scheme = "ab3"}'
    )
    with subprocess.Popen(
        [sys.executable, "-m", "coordflow", "run", "a.toml", "--checkpoint-every", "0"],
        stderr=subprocess.PIPE,
        text=True,
        # A shell starts a job in the background with Ctrl-C ignored.
        preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not (os.path.exists("a.h5") and cf.load("a.h5").times[-1]):
            time.sleep(0.01)
        process.send_signal(getattr(signal, name))
        err = process.communicate()[1]
    kept = cf.load("a.h5")
    assert 0 < kept.times[-1] < 1
    if name != "SIGKILL":
        assert (process.returncode, kept.stop_reason) == (130, "interrupted")
        assert "go on with --resume" in err
        assert "Traceback" not in err
        assert err.count("interrupted") == 1
        assert "with --resume" in cli("run a.toml").err
        assert sorted(os.listdir()) == ["a.h5", "a.toml"]
    assert cli("run a.toml --resume --json").json["steps"] == 500
    assert cf.load("a.h5").final([1.0]) == pytest.approx([1 + math.sin(1) / math.e], rel=1e-6)


def test_ctrl_c_does_not_abort_the_last_write(cli, problem, monkeypatch):
    def impatient(path, solution, **options):
        if solution.stop_reason == "finished":
            signal.raise_signal(signal.SIGINT)
        cf.save(path, solution, **options)

    handler = signal.getsignal(signal.SIGINT)
    monkeypatch.setattr(checkpoint, "save", impatient)
    assert cli("run drift.toml").status == 0
    assert cf.load("drift.h5").stop_reason == "finished"
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_result_that_cannot_be_written_is_a_failure(cli, problem, monkeypatch):
    def full(path, solution, **options):
        if solution.stop_reason == "finished":
            raise OSError("No space left on device")
        cf.save(path, solution, **options)

    monkeypatch.setattr(checkpoint, "save", full)
    status, _, err = cli("run drift.toml")
    assert status == 1
    assert "the result was not saved: No space left" in err


def test_a_blow_up_fails_and_keeps_the_solution_so_far(cli):
    Path("a.toml").write_text(
        "box = {bounds = [[0, 1]], shape = 4, periodic = true}\ninitial.expression = 1\n"
        'equation = {type = "pde", rhs = "u^2"}\n'
        "time = {t_end = 2, save_at = 0.5}\nsolver.dt = 0.05"
    )
    outcome = cli("run a.toml --json")
    assert (outcome.status, outcome.json["stop_reason"]) == (1, "failed")
    assert "blows up" in outcome.err
    assert "blows up" in outcome.json["message"]
    np.testing.assert_allclose(cf.load("a.h5").at(0.5)([0.3]), 2, rtol=1e-4)


def test_a_result_that_is_far_off_fails_and_is_kept(cli, problem):
    problem(("[-5, 7]", "[-2, 7]"), ("tol =", 'type = "fixed-frame"\ntol ='))
    for command in ("run drift.toml", "run drift.toml --resume"):
        outcome = cli(command)
        assert outcome.status == 1
        assert "the result is off by about" in outcome.err
        assert "faces of axis 0" in outcome.err
    assert cf.load("drift.h5").stop_reason == "failed"


def test_a_warning_is_one_line_and_is_in_the_report(cli, problem):
    problem(("[-5, 7]", "[-2.6, 7]"), ("tol =", 'type = "fixed-frame"\ntol ='))
    outcome = cli("run drift.toml --json")
    assert outcome.status == 0
    assert "axis 0" in outcome.json["warnings"][0]
    assert outcome.err.splitlines() == [
        f"coordflow: warning: {text}" for text in outcome.json["warnings"]
    ]
    assert outcome.json["warnings"][0] in cli("info drift.h5").out
