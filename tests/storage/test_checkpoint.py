"""Checkpoints: when they are written, and that a run goes on from one as if it had not stopped."""

import itertools
import re
import runpy
import subprocess
import sys

import h5py
import numpy as np
import pytest

import coordflow as cf
from coordflow.storage import checkpoint

SCRIPT = """
import sys, time
import coordflow as cf

grid = cf.Grid([(-7, 9), (-9, 10)], shape=(56, 64))
u0 = cf.FTTField.from_expression("exp(-(x1 - 1)**2 - (x2 - x1/2)**2)", grid)
pde = cf.FokkerPlanck(["x2", "-sin(x1) - x2/2 + t/4"], [0.05, 0.1])
solver = cf.{solver}

def solve(*trackers):
    return solver.solve(u0, 0.6, [0.1, 0.5], trackers)

def wait(u, t):
    if t > 0.3:
        print("ready", flush=True)
        time.sleep(100)

if __name__ == "__main__":
    solve(wait, cf.Checkpoint(sys.argv[1], interval=0.08))
"""


@pytest.mark.parametrize(
    ("solver", "gap"),
    [
        ("PerStepSolver(pde, tol=1e-5)", 1e-8),
        ("PerStepSolver(pde, tol=1e-5, dt=0.01, scheme='ab3')", 1e-8),
        # A search for a frame amplifies roundoff, though to far less than tol.
        ("ThresholdSolver(pde, tol=1e-4, rank_threshold=4)", 1e-5),
    ],
)
def test_a_killed_run_resumes_to_the_same_result(solver, gap, tmp_path):
    script, path = tmp_path / "job.py", tmp_path / "run.h5"
    script.write_text(SCRIPT.format(solver=solver))
    with subprocess.Popen([sys.executable, script, path], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline().strip() == b"ready"
        finally:
            process.kill()
    job, partial = runpy.run_path(str(script)), cf.load(path)
    assert partial.stop_reason == "running"
    assert 0.08 <= partial.times[-1] <= 0.3
    resumed = job["solver"].resume(partial, trackers=cf.Checkpoint(path))
    whole, points = job["solve"](), np.random.default_rng(0).normal(size=(100, 2))
    for result in resumed, cf.load(path):
        assert (result.stop_reason, result.times.tolist()) == ("finished", [0.1, 0.5, 0.6])
        np.testing.assert_allclose(result.history.time, whole.history.time, rtol=1e-3)
        for ours, theirs in zip(result.states, whole.states, strict=True):
            np.testing.assert_allclose(ours(points), theirs(points), rtol=0, atol=gap)


@pytest.fixture
def run():
    """Ten steps of 0.1."""
    u0 = cf.FTTField.from_expression("sin(x1)", cf.Grid([(0, 2 * np.pi)], 8, periodic=True))
    solver = cf.FixedFrameSolver(cf.PDE("laplace(u)"), dt=0.1)
    return lambda *trackers: solver.solve(u0, 1.0, trackers=trackers)


def times_on_disk(run, tracker):
    watcher = cf.CallbackTracker(lambda u, t: round(cf.load(tracker.path).times[-1], 9))
    run(tracker, watcher)
    return sorted({*watcher.values, cf.load(tracker.path).times[-1]})


def test_by_simulated_time(run, tmp_path):
    assert times_on_disk(run, cf.Checkpoint(tmp_path / "a.h5", 0.25)) == [0, 0.3, 0.5, 0.8, 1]


@pytest.mark.parametrize(
    ("options", "times"),
    [
        ({}, [0, 0.3, 0.6, 0.9, 1]),
        ({"seconds": 100}, [0, 0.4, 0.8, 1]),
        ({"seconds": 100, "interval": 0.5}, [0, 0.4, 0.5, 0.9, 1]),
    ],
)
def test_by_real_time(run, tmp_path, monkeypatch, options, times):
    now, ticks = [0], itertools.count(0, 25)
    monkeypatch.setattr(checkpoint, "monotonic", lambda: now[-1])

    def slowly(*trackers):
        return run(lambda u, t: now.append(next(ticks)), *trackers)

    assert times_on_disk(slowly, cf.Checkpoint(tmp_path / "a.h5", **options)) == times


@pytest.mark.parametrize(
    ("error", "reason"),
    [(StopIteration, "stopped"), (KeyboardInterrupt, "interrupted"), (ZeroDivisionError, "failed")],
)
def test_it_writes_however_the_run_ends(run, tmp_path, stop_after, error, reason):
    trackers = stop_after(0.35, error), cf.Checkpoint(tmp_path / "a.h5", metadata={"a": "b"})
    if reason != "stopped":
        with pytest.raises(error):
            run(*trackers)
    else:
        run(*trackers)
    loaded = cf.load(tmp_path / "a.h5")
    assert (loaded.stop_reason, cf.read_metadata(tmp_path / "a.h5")) == (reason, {"a": "b"})
    assert loaded.final([1.0]) == pytest.approx([np.exp(-0.4) * np.sin(1)], rel=1e-5)


def test_running_a_script_again_does_not_wipe_its_checkpoint(run, tmp_path, stop_after):
    path = tmp_path / "a.h5"
    run(cf.Checkpoint(path))
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match=r"resume.*overwrite=True"):
        run(cf.Checkpoint(path))
    assert path.read_bytes() == before
    run(cf.Checkpoint(path, overwrite=True), stop_after(0.15))
    assert cf.load(path).times == pytest.approx([0.2])


def test_a_file_that_holds_no_run_is_named_for_what_it_is(run, u0, tmp_path):
    (tmp_path / "notes").write_text("not a result")
    cf.save(tmp_path / "field", u0)
    cf.save(tmp_path / "newer", u0)
    with h5py.File(tmp_path / "newer", "r+") as file:
        file.attrs["version"] = 99
    for name, cause in ("notes", "not in HDF5"), ("field", "FTTField"), ("newer", "99"):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(FileExistsError, match=cause) as caught:
            run(cf.Checkpoint(tmp_path / name))
        assert not re.search("overwrite|resume", str(caught.value))
        assert (tmp_path / name).read_bytes() == before


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_run_resumes_while_its_file_is_open_in_h5py(run, tmp_path, stop_after, mode):
    path = tmp_path / "a.h5"
    run(cf.Checkpoint(path), stop_after(0.35))
    solver = cf.FixedFrameSolver(cf.PDE("laplace(u)"), dt=0.1)
    with h5py.File(path, mode) as file:
        solver.resume(cf.load(path), trackers=cf.Checkpoint(path))
        assert file["times"][-1] == pytest.approx(0.4)
    assert cf.load(path).final([1.0]) == pytest.approx([np.exp(-1) * np.sin(1)], rel=1e-5)


def test_a_write_that_fails_does_not_end_the_run(run, tmp_path, caplog):
    folder = tmp_path / "scratch"
    folder.mkdir()

    def unmount(u, t):
        if t > 0.35 and folder.exists():
            folder.rename(tmp_path / "gone")

    tracker = cf.Checkpoint(folder / "a.h5", 0.3)
    assert run(tracker, unmount).stop_reason == "finished"
    assert isinstance(tracker.error, FileNotFoundError)
    assert "checkpoint at t = 1 was not saved" in caplog.text
    assert cf.load(tmp_path / "gone" / "a.h5").times == pytest.approx([0.3])


def test_bad_arguments_are_refused_before_any_run(tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        cf.Checkpoint(tmp_path / "absent" / "a.h5")
    with pytest.raises(ValueError, match="interval must be positive"):
        cf.Checkpoint(tmp_path / "a.h5", 0)
    with pytest.raises(ValueError, match="seconds must be at least 0"):
        cf.Checkpoint(tmp_path / "a.h5", seconds=-1)
