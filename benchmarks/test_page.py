"""The benchmarks page shows its records, and its command measures, resumes and rewrites."""

import shutil

import pytest
from PIL import Image

from benchmarks import rows
from benchmarks.page import figures, measuring, records, tables
from benchmarks.page.__main__ import PAGE, main
from benchmarks.page.jobs import JOBS, Job
from benchmarks.rows import Side, speedup
from benchmarks.timing import SIZE

pytestmark = pytest.mark.skipif(SIZE != "tiny", reason="tests of the suite run at the tiny size")


def assert_shows(page, measured):
    text = page.read_text(encoding="utf-8")
    assert tables.filled(text, measured) == text, "run make bench-page ARGS=--write"
    for name in figures.FIGURES:
        with Image.open(page.with_name(name)) as image:
            assert image.info["Records"] == figures.digest(measured), name


@pytest.fixture
def copies(tmp_path):
    """The options that point the command at copies of the page and the records."""
    page, kept = (shutil.copy(path, tmp_path) for path in (PAGE, records.PATH))
    return ["--page", str(page), "--records", str(kept), "--rows", str(tmp_path)]


def test_the_page_shows_the_records():
    measured = records.load(records.PATH)
    assert list(measured.comparisons) == [job.test for job in JOBS]
    assert_shows(PAGE, measured)


def test_a_finished_benchmark_is_not_run_again(tmp_path, copies):
    test = "test_crossover[2d-1e-03]"
    ours, rival = Side("coordflow", 1234.0, 1e-4), Side("sample paths", 56.0, None, stopped=True)
    row = tmp_path / "full" / f"{rows.name_for(test)}.0.json"
    rows.save(speedup("", "", ours, rival, None), row)
    main(["--only", test, *copies])
    before, after = records.load(records.PATH), records.load(tmp_path / records.PATH.name)
    assert after.comparisons == before.comparisons | {test: [("", ours, rival)]}
    assert_shows(tmp_path / PAGE.name, after)
    lines = (tmp_path / PAGE.name).read_text(encoding="utf-8").splitlines()
    assert any(" ".join(line.split()).startswith("2 **1,200** not run > 56 ") for line in lines)
    assert not row.exists()


def test_a_failed_benchmark_changes_nothing(tmp_path, copies, monkeypatch):
    monkeypatch.setattr(measuring, "measure", lambda jobs, folder: None)
    with pytest.raises(SystemExit, match="test_py_pde"):
        main(["--only", "py_pde", *copies])
    assert (tmp_path / records.PATH.name).read_text() == records.PATH.read_text()


def test_measuring(tmp_path):
    job = Job("dense", "solvers", "test_dense[E4]", size="tiny")
    measuring.measure([job], tmp_path)
    assert [each.work for each in measuring.saved(job, tmp_path)] == ["E4"]
