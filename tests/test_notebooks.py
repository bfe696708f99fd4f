"""The notebooks show their pictures unrun, and run. Their own assertions check the results."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
LARGEST = 250_000
STATIC = {"image/png", "text/html", "text/plain"}


def test_there_are_notebooks():
    assert NOTEBOOKS


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_is_stored_with_clean_outputs(path):
    """`python scripts/run_notebooks.py` stores them in this form."""
    assert path.stat().st_size < LARGEST
    notebook = json.loads(path.read_text(encoding="utf-8"))
    assert "widgets" not in notebook["metadata"]
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert not any("execution" in cell["metadata"] for cell in cells)

    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        assert output["output_type"] != "error" and output.get("name") != "stderr"
        data = output.get("data", {})
        assert set(data) <= STATIC
        text = "".join([*output.get("text", []), *data.get("text/plain", [])])
        assert not re.search(r"%\||0x[0-9a-f]{6}|/\w+/\w+", text), "a bar, an address or a path"


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.ttpy] if "ttpy" in path.stem else [])
        for path in NOTEBOOKS
    ],
)
def test_notebook_runs(path, tmp_path):
    reason = 'the notebooks need their extra: pip install ".[notebooks]"'
    for name in ("nbclient", "nbformat", "ipykernel", "ipywidgets"):
        pytest.importorskip(name, reason=reason)
    copy = tmp_path / path.name
    copy.write_bytes(path.read_bytes())
    subprocess.run([sys.executable, ROOT / "scripts" / "run_notebooks.py", copy], check=True)
    test_notebook_is_stored_with_clean_outputs(copy)
