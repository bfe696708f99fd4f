"""The paper's command, the time cap and the table, each at a tiny size."""

import json
import time
from pathlib import Path

import pytest

from benchmarks import table
from benchmarks.paper.__main__ import main as paper
from benchmarks.paper.settings import EXPERIMENTS, RUNS, TRIALS
from benchmarks.rows import Row, Side, speedup
from benchmarks.timing import SIZE, fastest

pytestmark = pytest.mark.skipif(SIZE != "tiny", reason="tests of the suite run at the tiny size")

OURS = Side("coordflow", 2.0, 1e-6)


def test_every_experiment_runs_and_a_rerun_skips_it(tmp_path):
    arguments, folder = ["--size", "tiny", "--output", str(tmp_path)], tmp_path / "tiny"
    assert paper(arguments) == 0
    assert sorted(path.stem for path in folder.glob("*.png")) == EXPERIMENTS
    written = {path: path.stat().st_mtime_ns for path in folder.glob("*.json")}
    assert len(written) == len(RUNS + TRIALS)
    for path in written:
        record = json.loads(path.read_text())
        assert record["status"] == "finished"
        assert max(record.get("errors", [0])) < 1e-3
        if "threshold" in path.name or "per-step" in path.name:
            assert record["reductions"]
    page = tmp_path / "paper.rst"
    page.write_text(Path("docs/paper.rst").read_text(encoding="utf-8"), encoding="utf-8")
    assert paper([*arguments, "--page", str(page)]) == 0
    assert page.read_text(encoding="utf-8").count('"E7", ') == sum(
        run.experiment == "E7" for run in RUNS + TRIALS
    )
    assert written == {path: path.stat().st_mtime_ns for path in written}


def test_a_capped_experiment_says_where_it_stopped(tmp_path, capsys):
    assert (
        paper(["E4", "--cap", "0.3", "--no-trials", "--workers", "1", "--output", str(tmp_path)])
        == 0
    )
    record = json.loads((tmp_path / "full" / "E4-cartesian-ab3-0.001-1e-06.json").read_text())
    assert record["time"][-1] == record["error_times"][-1] < 5
    assert f"stopped at t = {record['time'][-1]:g}" in capsys.readouterr().out


def test_a_stopped_baseline_gives_a_lower_bound():
    timing = fastest(lambda: time.sleep(30), cap=0.05)
    assert timing.stopped
    row = speedup("", "", OURS, Side("peer", 20.0, None, stopped=True), 5)
    assert table.cells(row)[-2:] == ["> 10 ×", "≥ 5: met"]


@pytest.mark.parametrize(
    ("sense", "lower_bound", "outcomes"),
    [
        ("≥", False, ["missed", "met"]),
        ("≥", True, ["open", "met"]),
        ("≤", False, ["met", "missed"]),
        ("≤", True, ["open", "missed"]),
    ],
)
def test_outcomes(sense, lower_bound, outcomes):
    measured = [Row("", "", OURS, None, value, "", 2, sense, lower_bound) for value in (1, 3)]
    assert [row.outcome for row in measured] == outcomes
