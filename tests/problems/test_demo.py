import re
import subprocess
import sys

import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from coordflow.problems import demo


@pytest.mark.slow
def test_demo_reports_and_draws(tmp_path):
    command = [sys.executable, "-W", "error::UserWarning", "-m", "coordflow.problems.demo"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "%|" not in run.stderr, "the progress bar must be quiet in a pipe"
    ranks = re.search(r"ranks at the end +\((\d+), (\d+)\)", run.stdout).groups()
    assert sum(map(int, ranks)) <= 46
    assert float(re.search(r"error +(\S+)", run.stdout)[1]) < 1e-5
    assert imread(tmp_path / "demo.png").std() > 0.05


@pytest.mark.slow
def test_it_prints_the_ranks_that_it_draws(tmp_path, capsys, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *rest, **more: figures.append(figure))
    demo.main([str(tmp_path / "demo.png")])
    printed = {
        line[:20].strip(): [tuple(map(int, pair)) for pair in re.findall(r"\((\d+), (\d+)\)", line)]
        for line in capsys.readouterr().out.splitlines()
    }
    (chart,) = (ax for ax in figures[0].axes if ax.get_ylabel() == "rank")
    *bonds, cartesian = (line.get_ydata() for line in chart.lines)
    for i, row in (0, "ranks at the start"), (-1, "ranks at the end"):
        assert printed[row][0] == tuple(bond[i] for bond in bonds)
        assert max(printed[row][1]) == cartesian[i]
    circles = [marks.get_offsets()[:, 1] for marks in chart.collections[:2]]
    assert printed["saved states"] == list(zip(*circles))


def test_a_missing_folder_is_refused_before_the_run(tmp_path, capsys):
    with pytest.raises(SystemExit):
        demo.main([str(tmp_path / "missing" / "demo.png")])
    output = capsys.readouterr()
    assert "there is no folder" in output.err and not output.out
