"""A linear equation of second order as the diffusion process whose density it describes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form, Term, gathered
from coordflow.fields import derivatives
from coordflow.fields import expressions as ex
from coordflow.fields.grid import Grid
from coordflow.fields.tabulate import wrap
from coordflow.kernels.linalg import Array


def _outside(term: Term, step: float) -> Iterator[Term]:
    if not term.inner:
        yield term
        return
    first, rest = term.inner[0], term.inner[1:]
    yield from _outside(Term((*term.outer, first), term.weight, rest), step)
    if (slope := derivatives.derivative(term.weight, -np.array(first), step)) != ex.ZERO:
        yield from _outside(Term(term.outer, slope, rest), step)


class Process:
    """The f, D and c of ``u_t = -∇·(f u) + ∇∇:(D u) + c u``, from any `form` of that on a `grid`.

    For `step`, see `split`.
    """

    def __init__(self, form: Form, grid: Grid, step: float) -> None:
        terms = ((part, f) for term, f in form.linear.items() for part in _outside(term, step))
        self.form, self._grid = Form(gathered(terms), {}, ex.ZERO), grid

    def __call__(self, points: Array) -> tuple[Array, Array, Array]:
        """At ``(m, d)`` points. A diffusion that is the same at all has 1 in place of m."""
        at = Coefficients(self.form, wrap(np.array(points), self._grid))
        return at.velocity(), at.diffusion(), at.of_order(0)[0].sum(axis=1)


def root(matrices: Array) -> Array:
    """R with ``R Rᵀ`` equal to each symmetric matrix, whose rows may differ widely in size."""
    sizes = np.sqrt(np.abs(np.diagonal(matrices, 0, -2, -1)))[..., None] + 1e-150
    values, vectors = np.linalg.eigh(matrices / sizes / sizes.swapaxes(-1, -2))
    return np.asarray(sizes * vectors * np.sqrt(values.clip(0))[..., None, :])
