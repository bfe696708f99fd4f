"""Writes that the system refuses. Each runs in a child, whose crash would show in its exit code."""

import errno
import json
import os
import subprocess
import sys

import numpy as np
import pytest

import coordflow as cf

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs resource limits")

PRELUDE = """
import gc, json, os, resource
from pathlib import Path
import h5py, numpy as np
import coordflow as cf

def allow(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))

def failure(call, *arguments):
    try:
        call(*arguments)
    except OSError as error:
        return error.errno, str(error)

ROOM = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
u0 = cf.FTTField.from_expression("sin(x1)", cf.Grid([(0, 2 * np.pi)], 8, periodic=True))
solver = cf.FixedFrameSolver(cf.PDE("laplace(u)"), dt=0.1)
"""

SAVES = """
solution = solver.solve(u0, 1.0, [0.2, 0.5])
cf.save("a.h5", solution)
size = os.path.getsize("a.h5")
cf.save("a.h5", u0)
before, errors = Path("a.h5").read_bytes(), []
for limit in [*range(0, size, size // 12), size - 1]:
    allow(limit)
    errors.append(failure(cf.save, "a.h5", solution))
    gc.collect()
fresh = failure(cf.save, "never.h5", solution)
allow(size)
cf.save("b.h5", solution)
print(json.dumps([errors, fresh, Path("a.h5").read_bytes() == before]))
"""

CHECKPOINTS = """
def squeeze(u, t):
    allow(3000 if 0.35 < t < until else ROOM)

report = []
for name, until in ("full.h5", 2), ("freed.h5", 0.75):
    tracker = cf.Checkpoint(name, 0.1)
    solution = solver.solve(u0, 1.0, trackers=[squeeze, tracker])
    report.append([solution.stop_reason, tracker.error and tracker.error.errno])
allow(3000)
report.append(failure(solver.solve, u0, 1.0, None, cf.Checkpoint("never.h5"))[0])
print(json.dumps(report))
"""

MEMORY = """
def peak():
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])

cf.save("a.h5", u0)
ranks = [1, *[100] * 14, 1]
cores = [np.ones((r, 100, s)) for r, s in zip(ranks, ranks[1:])]
field = cf.FTTField(cores, cf.Grid([(0, 1)] * 15, 100))
Path("/proc/self/clear_refs").write_text("5")
size, start = sum(core.nbytes for core in cores), peak()
cf.save("a.h5", field)
saved = peak()
allow(10**6)
assert failure(cf.save, "a.h5", field)
print(json.dumps([(saved - start) / size, (peak() - start) / size]))
"""


def child(script, folder):
    command = [sys.executable, "-B", "-c", PRELUDE + script]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


def test_a_save_that_fails_at_any_point_leaves_the_old_file(tmp_path):
    (errors, fresh, intact), stderr = child(SAVES, tmp_path)
    cause = os.strerror(errno.EFBIG)
    assert len(errors) > 12
    for number, message in errors:
        assert number == errno.EFBIG
        assert message.endswith(f"cannot write a.h5: {cause}. The earlier file is unchanged")
    assert fresh[1].endswith(f"cannot write never.h5: {cause}")
    assert (intact, stderr) == (True, "")
    assert sorted(os.listdir(tmp_path)) == ["a.h5", "b.h5"]
    assert cf.load(tmp_path / "b.h5").times.tolist() == [0.2, 0.5, 1]


def test_a_run_outlives_checkpoints_that_fail(tmp_path):
    report, stderr = child(CHECKPOINTS, tmp_path)
    assert report == [["finished", errno.EFBIG], ["finished", None], errno.EFBIG]
    assert all("was not saved: " in line for line in stderr.splitlines())
    assert len(stderr.splitlines()) == 7 + 4
    assert sorted(os.listdir(tmp_path)) == ["freed.h5", "full.h5"]
    for name, time in ("full.h5", 0.3), ("freed.h5", 1):
        exact = np.exp(-time) * np.sin(1)
        assert cf.load(tmp_path / name).final([1.0]) == pytest.approx([exact], rel=1e-5)


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/proc/self/clear_refs"), reason="needs Linux's counters")
def test_saving_makes_no_copy_of_the_object(tmp_path):
    shares, _ = child(MEMORY, tmp_path)
    assert max(shares) < 0.25
