"""A problem as plain data, and as the call that a user would type."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

import coordflow as cf
from benchmarks.everyday.formulas import (
    columns,
    evaluate,
    grouped,
    is_number,
    mentions,
    tidy,
    total,
)
from benchmarks.everyday.starts import Profile, Start
from coordflow.problems.arrays import Array, Bounds


@dataclass(frozen=True)
class Signal:
    """A formula in ``t``, which coefficients refer to as ``g``."""

    text: str = "0"
    #: Times that a step of the reference must not cross.
    breaks: tuple[float, ...] = ()
    #: Outside this interval the signal is constant from one break to the next.
    varies: tuple[float, float] = (0.0, 0.0)

    def __call__(self, t: float) -> float:
        return float(evaluate(self.text, t=t))

    def pieces(self, begin: float, end: float) -> list[tuple[float, float, bool]]:
        """The interval cut at the breaks, and whether the signal is constant on each part."""
        cuts = [begin, *sorted(t for t in self.breaks if begin < t < end), end]
        low, high = self.varies
        return [(a, b, not low < (a + b) / 2 < high) for a, b in pairwise(cuts)]


@dataclass(frozen=True)
class Law:
    """``u_t = −∇·(drift u) + Σ ∂i ∂j (diffusion_ij u) + growth u + source + reaction``.

    Every entry is a formula in ``x1 ... xd`` that is affine in the signal ``g``. The reaction
    holds the terms that are nonlinear in ``u``, and no ``g``.
    """

    drift: tuple[str, ...]
    #: A symmetric matrix.
    diffusion: tuple[tuple[str, ...], ...]
    growth: str = "0"
    source: str = "0"
    reaction: str = "0"
    signal: Signal = Signal()

    @property
    def conserves_mass(self) -> bool:
        return self.growth == self.source == self.reaction == "0"

    def equation(self, as_functions: bool) -> cf.Equation:
        if not self.conserves_mass:
            return cf.PDE(self.right_side())
        form = self._function if as_functions else _typed
        return cf.FokkerPlanck(*map(form, self.coefficients()))

    def describe(self, as_functions: bool) -> str:
        if not self.conserves_mass:
            return f"cf.PDE({self.right_side()!r})"
        form = _function_text if as_functions else _typed_text
        return f"cf.FokkerPlanck({', '.join(map(form, self.coefficients()))})"

    def _timed(self, text: str) -> str:
        return tidy(re.sub(r"\bg\b", grouped(self.signal.text), text))

    def coefficients(self) -> tuple[Array, Array]:
        """The drift and the diffusion, which is one entry or a diagonal if it can be."""
        matrix = np.array([list(map(self._timed, row)) for row in self.diffusion])
        diffusion = matrix
        if (matrix[~np.eye(len(matrix), dtype=bool)] == "0").all():
            diagonal = matrix.diagonal()
            diffusion = np.array(diagonal[0]) if len(set(diagonal)) == 1 else diagonal
        return np.array(list(map(self._timed, self.drift))), diffusion

    def right_side(self) -> str:
        drift, diffusion = self.coefficients()
        if diffusion.ndim == 0 and is_number(str(diffusion)):
            terms = [f"{diffusion}*laplace(u)"]
        else:
            terms = [
                f"diff({grouped(entry)}*u, x{i}, x{j})"
                for i, row in enumerate(self.diffusion, 1)
                for j, entry in enumerate(row, 1)
                if entry != "0"
            ]
        terms += [f"-diff({grouped(f)}*u, x{i})" for i, f in enumerate(drift, 1) if f != "0"]
        if self.growth != "0":
            terms.append(f"{self.growth if is_number(self.growth) else grouped(self.growth)}*u")
        return self._timed(total(*terms, self.reaction, self.source))

    @staticmethod
    def _function(entries: Array) -> Callable[..., Array]:
        texts = entries.ravel().tolist()

        def timed(x: Array, t: float) -> Array:
            return columns(texts, x, t=t).reshape(len(x), *entries.shape)

        return timed if mentions(" ".join(texts), "t") else lambda x: timed(x, 0.0)


def _typed(entries: Array) -> Any:
    """Nested lists of numbers and expressions."""
    if entries.ndim:
        return [_typed(np.array(entry)) for entry in entries]
    return float(entries) if is_number(str(entries)) else str(entries)


def _typed_text(entries: Array) -> str:
    return repr(_typed(entries))


def _function_text(entries: Array) -> str:
    body = _typed_text(entries).replace("'", "")
    return f"lambda x{', t' * mentions(body, 't')}: {body}"


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    """The arguments of one call of `cf.solve`, and hints that the reference plans its boxes by."""

    law: Law
    start: Start
    t_end: float
    tol: float
    #: Times before `t_end` at which the absorbed mass is judged too.
    save_at: tuple[float, ...] = ()
    seed: int = 0
    family: str = ""
    #: Which of the family's models this is.
    name: str = ""
    #: Whether coordflow gets Python functions in place of expressions.
    as_functions: bool = False
    #: The time in which the solution relaxes, roughly.
    relaxation: float = 1.0
    #: Times at which a narrow start has outgrown its box.
    stages: tuple[float, ...] = ()
    #: The centre of each source.
    sources: tuple[tuple[float, ...], ...] = ()
    front_speed: float = 0.0
    #: With walls, a first guess at a box that holds the solution.
    extent: Bounds = ()

    @property
    def has_walls(self) -> bool:
        return isinstance(self.start, Profile) and bool(self.start.walls)

    @property
    def ndim(self) -> int:
        return len(self.law.drift)

    @property
    def pde(self) -> cf.Equation:
        """A new coordflow equation."""
        return self.law.equation(self.as_functions)

    def initial(self) -> cf.RidgeTensor | cf.FTTField:
        return self.start.build(self.as_functions)

    def describe(self) -> str:
        """The call. It runs as it is, unless it has functions: their bodies are shorthand."""
        parts = (part.describe(self.as_functions) for part in (self.law, self.start))
        saved = f", save_at={list(self.save_at)}" * bool(self.save_at)
        return f"cf.solve({', '.join(parts)}, {self.t_end!r}, tol={self.tol:g}{saved})"
