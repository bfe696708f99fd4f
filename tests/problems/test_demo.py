import re
import subprocess
import sys

import pytest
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


def test_a_missing_folder_is_refused_before_the_run(tmp_path, capsys):
    with pytest.raises(SystemExit):
        demo.main([str(tmp_path / "missing" / "demo.png")])
    output = capsys.readouterr()
    assert "there is no folder" in output.err and not output.out
