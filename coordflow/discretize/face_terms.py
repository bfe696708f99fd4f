"""The terms that walls put on their faces, as words and as sources."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from coordflow.discretize.basis import Basis, tracing
from coordflow.discretize.faces import Face
from coordflow.discretize.leaks import tested, total
from coordflow.discretize.operator import Letters, Word, assemble
from coordflow.discretize.tables import ONE, Tables
from coordflow.equations.form import FaceTerm, Form, Trace, summands
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array

# Nitsche's penalty, in heights of the delta function at the face. One makes a single element
# stable, and the jumps to other elements take up to as much again. The rest is a margin.
_PENALTY = 4.0


def resets(form: Form, ndim: int) -> list[tuple[float, float]]:
    """For each axis, the places of the `Trace.RESET` of its two faces."""
    places = np.zeros((ndim, 2))
    for term in form.faces:
        if Trace.RESET in (term.test, term.trial):
            places[term[:2]] = term.place
    return [(lower, upper) for lower, upper in places.tolist()]


class FaceTerms:
    """Those of the `forms` of a step's stages, with the coefficients in these `tables`."""

    def __init__(
        self, forms: Sequence[Form], bases: Sequence[Basis], tables: Sequence[Tables]
    ) -> None:
        self._bases, self._count = bases, len(forms)
        self._factors: dict[tuple[FaceTerm, Tables], Array] = defaultdict(
            lambda: np.zeros(len(forms))
        )
        for stage, (form, own) in enumerate(zip(forms, tables, strict=True)):
            for term in form.faces:
                axis = bases[term.k].axis
                assert isinstance(axis, PolynomialAxis)
                size = _PENALTY / Face(term.k, term.side, axis).width if term.penalty else 1.0
                for factor, weight in summands(term.weight, size):
                    self._factors[term._replace(weight=weight, penalty=False), own][stage] += factor
        #: The operator's part, and the trains of the sources, after a core that counts the stages.
        self.words = [
            self._word(t, own) for t, own in self._factors if None not in (t.test, t.trial)
        ]
        self.sources = [self._source(t, own) for t, own in self._factors if t.trial is None]

    def _word(self, term: FaceTerm, tables: Tables) -> Word:
        test, trial = (tracing(term.side, t or Trace.VALUE) for t in (term.test, term.trial))
        table, d = tables(term.weight), len(self._bases)
        first, last = min([term.k, *table]), max([term.k, *table])
        table = {k: table.get(k, ONE) for k in range(first, last + 1)}
        return Word(
            self._factors[term, tables], np.zeros((0, d)), 0, table, (term.k, (test, trial))
        )

    def _source(self, term: FaceTerm, tables: Tables, probed: bool = False) -> Cores:
        cores = [self._factors[term, tables][None, :, None]]
        values = tables.values(term.weight)
        for k, (basis, core) in enumerate(zip(self._bases, values, strict=True)):
            order, roots = 0, np.sqrt(basis.fine.weights)
            if k == term.k:
                order, roots = (
                    tracing(term.side, term.test or Trace.VALUE),
                    roots / basis.axis.length**0.5,
                )
            tests = basis.probed(order) if probed else basis.tests(order).T
            cores.append(train.times_mode(tests * roots, core))
        return cores

    @cached_property
    def counted(self) -> list[tuple[tuple[int, int], list[Letters]]]:
        """For each face, the operator whose integral is the mass that comes in there."""
        words = defaultdict(list)
        for term, tables in self._factors:
            if term.trial is not None and term.test in (None, Trace.VALUE):
                words[term[:2]].append(self._word(term, tables))
        return [(face, assemble(own, self._bases, self._count, 0.0)) for face, own in words.items()]

    @cached_property
    def given(self) -> Array:
        """``(stages, d, 2)``: what the sources add to the outward flux, there and at held faces."""
        result = np.zeros((self._count, len(self._bases), 2))
        for term, tables in (key for key in self._factors if key[0].trial is None):
            head, *cores = self._source(term, tables, probed=True)
            fluxes = tested(matrices := [core.swapaxes(0, 1) for core in cores])
            fluxes[term.k, term.side] -= total(matrices) * (term.test == Trace.VALUE)
            result += head.reshape(-1, 1, 1) * fluxes
        return result
