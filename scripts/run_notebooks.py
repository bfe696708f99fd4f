"""Run the notebooks and store their outputs: ``python scripts/run_notebooks.py [NOTEBOOK ...]``.

Without arguments it refreshes all of notebooks/, which needs the ``notebooks`` extra and ttpy.
An error or an accuracy warning leaves that notebook's file as it was.
"""

from __future__ import annotations

import argparse
import base64
import io
import os
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
STRICT = "import warnings, coordflow; warnings.simplefilter('error', coordflow.AccuracyWarning)"
WIDGET = "application/vnd.jupyter.widget-view+json"
BAR = re.compile(r"\d+%\|[^\r\n]*")


def with_palette(png: str) -> str:
    """A base64 picture in 256 colours, which takes about a third of the space."""
    picture = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    buffer = io.BytesIO()
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(buffer, "png", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def is_live(output: NotebookNode) -> bool:
    """Whether an output is a widget, a progress bar or a film, which only a live run needs."""
    if output.get("name") == "stderr":
        return not BAR.sub("", output.text).strip()
    data = output.get("data", {})
    return WIDGET in data or "<script" in data.get("text/html", "")


def executed(path: Path) -> NotebookNode:
    """The notebook at `path` with fresh outputs, and nothing that depends on when it ran."""
    notebook = nbformat.read(path, as_version=4)
    metadata = nbformat.from_dict(notebook.metadata)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(STRICT))
    client = NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True)
    # With another back end the kernel would not show its figures.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as scratch:
        client.execute(cwd=scratch, env=environment)
    del notebook.cells[0]
    notebook.metadata = metadata

    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for count, cell in enumerate(code, 1):
        cell.execution_count = count
        cell.outputs = [output for output in cell.outputs if not is_live(output)]
        for output in cell.outputs:
            if output.get("name") == "stderr":
                raise RuntimeError(f"{path.name} wrote to standard error:\n{output.text}")
            if "execution_count" in output:
                output.execution_count = count
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = with_palette(output.data["image/png"])
    return notebook


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all")
    arguments = parser.parse_args()
    for path in arguments.notebooks or sorted(FOLDER.glob("*.ipynb")):
        nbformat.write(executed(path), path)
        print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB", flush=True)


if __name__ == "__main__":
    main()
