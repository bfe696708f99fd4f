"""``list``, ``info``, ``plot``, ``export``, and mistakes on the command line."""

import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import image

import coordflow as cf
from coordflow import problems


@pytest.fixture
def result(cli, problem):
    assert cli("run drift.toml").status == 0


def test_list(cli):
    rows = [line.split()[:4] for line in cli("list").out.splitlines()[1:]]
    assert [row[0] for row in rows] == problems.names()
    assert ["allen-cahn", "E5", "2", "5"] in rows
    entries = {entry["name"]: entry for entry in cli("list --json").json}
    assert (entries["advection-5d"]["ndim"], entries["gaussian-mixture"]["t_end"]) == (5, None)


def test_info(cli, result):
    report = cli("info drift.h5 --json").json
    assert (report["kind"], report["title"], report["times"]) == ("solution", "Drift", [0.25, 0.5])
    assert report["mass"] == pytest.approx(math.pi / math.sqrt(2), rel=1e-5)
    assert report["definition"]["parameters"] == {"speed": -2, "D": 0.1}
    assert ["stop_reason", "finished"] in map(str.split, cli("info drift.h5").out.splitlines())


def test_info_on_a_field_from_python(cli):
    field = cf.FTTField([np.ones((1, 3, 1)), np.ones((1, 4, 1))], cf.Grid([(0, 2), (0, 8)], (3, 4)))
    cf.save("a.h5", field, metadata={"by": "me", "kind": "mine", "definition": "none"})
    assert cli("info a.h5 --json").json == {
        "file": "a.h5", "kind": "field", "ranks": [1, 1, 1], "shape": [3, 4],
        "norm": pytest.approx(4), "mass": pytest.approx(16), "by": "me", "definition": "none",
    }  # fmt: skip


def test_export(cli, result):
    assert cli("export drift.h5 moments --json").json == {"output": "drift-moments.csv"}
    rows = np.genfromtxt("drift-moments.csv", delimiter=",", names=True)
    np.testing.assert_allclose(rows["mean_x1"], [0.5, 0], atol=1e-4)
    assert cli("export drift.h5 marginal --axes x2 --time 1/4 -o m.npz").status == 0
    with np.load("m.npz") as arrays:
        exact = math.pi / math.sqrt(1.2 * math.pi) * np.exp(-((arrays["x2"] + 15 / 32) ** 2) / 0.6)
        np.testing.assert_allclose(arrays["u"], exact, atol=2e-4)
    assert cli("export drift.h5 evolution").status == 0
    rows = np.genfromtxt("drift-evolution.csv", delimiter=",", names=True)
    t, x = rows["time"], rows["x1"]
    exact = np.exp(-((x - 1 + 2 * t) ** 2) / (1 + 0.4 * t)) * np.sqrt(np.pi / (2 + 0.8 * t))
    np.testing.assert_allclose(rows["u"], exact, atol=2e-4)
    assert cli("export drift.h5 history").status == 0
    assert Path("drift-history.csv").read_text().startswith("time,")


def test_plot(cli, result):
    assert cli("plot drift.h5").status == 0
    assert image.imread("drift.png").std() > 0.05
    assert cli("plot drift.h5 --kind marginal --axes x2 --time 0.25 -o a.svg").status == 0
    picture = Path("a.svg").read_text(encoding="utf-8")
    assert "x_{2}" in picture
    assert "x_{1}" not in picture
    assert "0.25" in picture


def test_refusals_leave_every_file_as_it_was(cli, result):
    for name in "drift.png", "drift-history.csv":
        Path(name).write_text("precious")
    Path("short.h5").write_bytes(Path("drift.h5").read_bytes()[:500])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for command, message in [
        ("plot drift.h5", "drift.png exists"),
        ("plot drift.h5 -o drift.h5 --overwrite", "the input itself"),
        ("plot drift.h5 -o a.pgn", "unknown picture format 'pgn'"),
        ("plot drift.h5 -o a.png --kind rank", "Did you mean 'ranks'?"),
        ("plot drift.h5 -o a.png --time 0.3", "the times are [0.25, 0.5]"),
        ("plot drift.h5 -o a.png --kind ranks --log", "--log goes with --kind overview"),
        ("plot drift.h5 -o a.png --kind means --time 0.5", "--time goes with"),
        ("plot drift.h5 -o a.png --fps 3", "--fps goes with a film"),
        ("plot drift.h5 -o a.html --time 0.5", "--time picks one state"),
        ("plot drift.h5 --tol 0.1", "--tol goes after one of these commands: run"),
        ("export drift.h5 evolution --time 0.5", "holds every saved time"),
        ("run kramers --t-end -1", "lies before the start"),
        ("run kramers --save-every 0", "argument --save-every"),
        ("run E1 --t-end 1", "it has no equation"),
        ("run drift.toml -o a.h5 --set speed=D", "--set speed: a parameter may use only those"),
        ("export drift.h5 history", "drift-history.csv exists"),
        ("export drift.h5 moment", "Did you mean 'moments'?"),
        ("export drift.h5 moments -o a.xlsx", ".csv or .npz"),
        ("export drift.h5 marginal", "--axes x1 x2"),
        ("export drift.h5 marginal --axes 1", "Choose from: x1, x2."),
        ("export drift.h5 marginal --axes x1,x1", "repeats an axis"),
        ("info short.h5", "short.h5 is truncated"),
        ("info drift.toml", "not a coordflow file"),
        ("info absent.h5", "absent.h5: No such file"),
        ("info", "required: file"),
        ("rnu kramers", "Did you mean 'run'?"),
        ("run kramer", "did you mean 'kramers'?"),
        ("run drift", "write drift.toml"),
        ("run absent.toml", "absent.toml: No such file"),
        ("run kramers --ouptut a.h5", "Did you mean '--output'?"),
        ("run kramers --tol 0", "tol must be positive"),
        ("run kramers --tol small", "argument --tol"),
        ("run kramers --set d", "NAME=VALUE"),
        ("run kramers --set d=3", "takes no parameters"),
        ("run kramers -o absent/a.h5", "there is no folder"),
        ("run kramers --resume --overwrite", "exclude each other"),
    ]:
        outcome = cli(f"{command} --json")
        assert outcome.status == 2, command
        assert message in outcome.err
        assert message in outcome.json["message"]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    assert cli("export drift.h5 history --overwrite").status == 0
    assert Path("drift-history.csv").read_text() != "precious"


def test_a_reader_that_leaves_early_causes_no_traceback():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "coordflow", "list"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
