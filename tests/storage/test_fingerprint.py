"""Fingerprints differ for everything that differs, and for nothing else."""

import functools
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import coordflow as cf
from coordflow.storage.fingerprint import fingerprint

SOURCE = """
import dataclasses, functools, threading
import numpy as np
import coordflow as cf
import model
from numpy import sin

TOL = 1e-4
OPTIONS = {"lock": threading.Lock(), "sizes": np.arange(3), "names": {"a", "b", "c"}}

@dataclasses.dataclass
class Shape:
    width: float = 7.0

class Solver(cf.PerStepSolver):
    @property
    def rate(self):
        return 11
    def rhs(self, u, t):
        return -self.rate * u

@functools.cache
def helper(n):
    return 13 if n == 0 else helper(n - 1)

def job(a, b=17):
    import late
    values = [helper(i) + sin(19) for i in a]
    return Solver(tol=TOL), OPTIONS, Shape(), cf.solve, model.drift, values
"""


def test_distinct_values(u0):
    def scaled(factor):
        return lambda x: factor * x

    big = np.zeros(5000)
    values = [
        *(0, 0.0, -0.0, False, "0", b"0", None, [0], (0,), {0}, {0: 0}, [[0]], [], np.float32(0)),
        *(0.3, 0.1 + 0.2, ["a", "b"], ["a', 'b"], range(2), range(3)),
        *(big, big.reshape(50, 100), big.astype(int), np.where(np.arange(5000) == 2500, 1e-30, 0)),
        *(np.sin, np.cos, scaled(1), scaled(2), lambda x: x + 1, lambda x: x - 1),
        *(functools.partial(max, 1), functools.partial(max, 2), [1].count, [2].count),
        *(np.vectorize(scaled(1)), np.vectorize(scaled(2))),
        *(u0, 2 * u0, cf.RidgeTensor(u0), cf.RidgeTensor(u0, shift=[0, 1]), u0.norm, u0.integrate),
        *(cf.Grid([(0, 1)], 4), cf.Grid([(0, 1)], 4, True), cf.PDE("u"), cf.PDE("-u")),
        *(cf.PDE("a*u", parameters={"a": a}) for a in (2, 3)),
        *(cf.Advection(scaled(a)) for a in (2, 3)),
        *(cf.PerStepSolver, cf.FixedFrameSolver, cf.PerStepSolver(), cf.PerStepSolver(tol=1e-3)),
    ]
    assert len({fingerprint(value) for value in values}) == len(values)


def test_equal_values():
    matrix = np.arange(6.0).reshape(2, 3)
    assert fingerprint([np.float64(0.1), np.int64(2), matrix]) == fingerprint(
        [0.1, 2, np.asfortranarray(matrix)]
    )
    grid = cf.Grid([(-1, 2)], 5)
    before = fingerprint(grid)
    cf.FTTField.from_expression("x1", grid).norm()
    assert fingerprint(grid) == before


def test_what_cannot_be_told_apart_is_refused():
    with pytest.raises(TypeError, match="lock cannot be pickled"):
        fingerprint([threading.Lock()])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text("def drift(x):\n    return -x\n")
    (tmp_path / "late.py").write_text("A = 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    sys.modules.pop("model", None)


def of_job(source):
    scope = {"__name__": "__main__"}
    exec(source, scope)
    return fingerprint(scope["job"])


def test_a_function_counts_with_all_that_it_reaches(folder):
    edits = [("1e-4", "1e-5"), ("arange(3)", "arange(4)"), ("import sin", "import cos as sin")]
    edits += [(str(n), str(n + 1)) for n in (7.0, 11, 13, 17, 19)]
    prints = [of_job(SOURCE), *(of_job(SOURCE.replace(*edit)) for edit in edits)]
    assert of_job(f"# A comment.\nUNUSED = 1\n{SOURCE}") == prints[0]
    sys.modules["model"].drift = lambda x: x
    prints.append(of_job(SOURCE))
    (folder / "late.py").write_text("A = 2\n")
    prints.append(of_job(SOURCE))
    assert len(set(prints)) == len(prints)


CLASSES = {
    "dataclass": "@dataclasses.dataclass\nclass A:\n    x: float = 7\ndef job():\n    return A()",
    "named tuple": "class A(typing.NamedTuple):\n    x: float = 7\ndef job():\n    return A()",
    "local": "def job():\n    @dataclasses.dataclass\n    class A:\n        x: float = 7",
    "method": "def job():\n    class A:\n        def x(self):\n            return 7",
    # What the compiler adds by itself from Python 3.13 and 3.14, written out for earlier ones.
    "first line": "def job():\n    class A:\n        __firstlineno__ = LINE\n        x = 7",
    "annotator": "class A:\n    x = 7\n    __annotate_func__ = lambda _: LINE\njob = lambda: A",
}


@pytest.mark.parametrize("source", CLASSES.values(), ids=CLASSES)
def test_a_class_counts_by_its_content_and_not_by_its_line(source):
    def moved(text, lines):
        return of_job(
            "import dataclasses, typing" + "\n" * lines + text.replace("LINE", str(lines))
        )

    # A line's number may equal another constant, or be too large to fit into an instruction.
    assert len({moved(source, lines) for lines in (*range(1, 9), 300)}) == 1
    assert moved(source.replace("7", "8"), 1) != moved(source, 1)


def test_another_process_agrees(folder):
    code = f"{SOURCE}\nfrom {fingerprint.__module__} import fingerprint\nprint(fingerprint(job))"
    environment = {**os.environ, "PYTHONHASHSEED": "1"}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=environment)
    assert output.decode().strip() == of_job(SOURCE)
