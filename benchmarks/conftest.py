"""Threads, optional peers, and the saving and showing of rows."""

import importlib
import importlib.util
import os
import warnings

import pytest
from threadpoolctl import threadpool_limits

from benchmarks import rows, table
from benchmarks.timing import SIZE

_ROWS = pytest.StashKey[list[rows.Row]]()


@pytest.fixture(autouse=True)
def one_thread(monkeypatch):
    """The variables reach child processes, and any BLAS that a peer has yet to load."""
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.setenv(variable, "1")
    with threadpool_limits(1):
        yield


@pytest.fixture
def tt(one_thread):
    """The ttpy module."""
    if importlib.util.find_spec("tt") is None:
        missing = "ttpy is not installed: `make ttpy` builds and installs it"
        if os.environ.get("COORDFLOW_REQUIRE_TTPY") == "1":
            pytest.fail(missing, pytrace=False)
        pytest.skip(missing)
    with warnings.catch_warnings(action="ignore"):
        return importlib.import_module("tt")


@pytest.fixture
def report(request):
    """Call it with each row once its errors are checked. A failed benchmark leaves no old row."""
    folder, stem = rows.folder(SIZE), rows.name_for(request.node.name)
    for stale in folder.glob(f"{stem}.*.json"):
        stale.unlink()
    own = []

    def save(row):
        rows.save(row, folder / f"{stem}.{len(own)}.json")
        own.append(row)
        request.config.stash.setdefault(_ROWS, []).append(row)

    return save


def pytest_terminal_summary(terminalreporter, config):
    if measured := config.stash.get(_ROWS, []):
        terminalreporter.section(f"rows at size {SIZE}, saved in {rows.folder(SIZE)}")
        for row in measured:
            terminalreporter.line(" | ".join(table.cells(row)))
