"""A problem as the Python that a user would type, and the file that keeps its answer."""

import math
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

import coordflow as cf
from benchmarks.everyday.awkward.answers import Answer
from benchmarks.everyday.reference import NoReference, cache_path


@dataclass(frozen=True, eq=False, kw_only=True)
class Script:
    """It stands in for a `Case`. The source may use ``cf``, ``np`` and ``math``."""

    equation: str
    start: str
    #: Statements that define what the equation refers to.
    preamble: str = ""
    t_end: float
    tol: float
    save_at: tuple[float, ...] = ()
    #: Computes the reference without coordflow, or raises `NoReference`.
    compute: Callable[[], Answer]
    ndim: int
    has_walls: bool = False
    seed: int = 0
    family: str = ""
    name: str = ""
    as_functions: bool = False
    relaxation: float = 1.0

    def _run(self, expression: str) -> Any:
        names = {"cf": cf, "np": np, "math": math}
        exec(self.preamble, names)
        return eval(expression, names)

    @property
    def pde(self) -> cf.Equation:
        """A new coordflow equation."""
        return self._run(self.equation)

    def initial(self) -> cf.RidgeTensor | cf.FTTField:
        return self._run(self.start)

    def describe(self) -> str:
        """The call, which runs as it is."""
        saved = f", save_at={list(self.save_at)}" * bool(self.save_at)
        arguments = f"{self.equation}, {self.start}, {self.t_end!r}, tol={self.tol:g}{saved}"
        return f"{self.preamble}cf.solve({arguments})"


def answer(script: Script) -> Answer:
    """The script's reference, which is computed only once. A `NoReference` is remembered too."""
    if not (path := cache_path(script)).exists():
        try:
            fields = asdict(script.compute())
        except NoReference as reason:
            fields = {"failure": str(reason)}
        path.parent.mkdir(parents=True, exist_ok=True)
        # Another process may be reading the same folder.
        partial = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(partial, **fields)
        partial.replace(path)
    with np.load(path) as file:
        fields = {name: value[()] for name, value in file.items()}
    if "failure" in fields:
        raise NoReference(fields["failure"])
    return Answer(**fields)
