import re
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.rst").read_text(encoding="utf-8")


@pytest.mark.slow
def test_first_example(tmp_path):
    block = re.search(r"\.\. code:: python\n((?:\n|    .*\n)+)", README)[1]
    command = [sys.executable, "-W", "error::UserWarning", "-c", textwrap.dedent(block)]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    mean = np.array(re.search(r"\[(.*)\]", run.stdout)[1].split(), float)
    # The drift of x1 and x2 is linear, so their means obey the same ODE.
    np.testing.assert_allclose(mean[:2], expm(np.array([[0, 1], [-1, -0.5]]))[:, 0], atol=1e-4)
    assert (tmp_path / "marginal.png").is_file()


def test_table_lists_every_page():
    pages = {path.stem for path in (ROOT / "docs").glob("*.rst")} - {"index"}
    assert pages and pages <= set(re.findall(r"<docs/([\w-]+)\.rst>", README))


def test_is_plain_restructured_text():
    core = pytest.importorskip("docutils.core")
    page = core.publish_doctree(README, settings_overrides={"halt_level": 2})
    assert page["title"] == "coordflow"
