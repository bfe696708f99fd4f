import re
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

from benchmarks.crossover import stored

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.rst").read_text(encoding="utf-8")


@pytest.mark.slow
def test_first_example(tmp_path):
    block = re.search(r"\.\. code:: python\n((?:\n|    .*\n)+)", README)[1]
    command = [sys.executable, "-W", "error::UserWarning", "-c", textwrap.dedent(block)]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    mean = np.array(re.search(r"\[(.*)\]", run.stdout, re.S)[1].split(), float)
    np.testing.assert_allclose(mean[[0, 7]], stored.reference(16)[0][:2], atol=1e-3)
    assert (tmp_path / "marginal.png").is_file()


def test_table_lists_every_page():
    pages = {path.stem for path in (ROOT / "docs").glob("*.rst")} - {"index", "changelog"}
    assert pages and pages <= set(re.findall(r"<docs/([\w-]+)\.rst>", README))
    assert "<CHANGELOG.rst>" in README


def test_is_plain_restructured_text():
    core = pytest.importorskip("docutils.core")
    page = core.publish_doctree(README, settings_overrides={"halt_level": 2})
    assert page["title"] == "coordflow"
