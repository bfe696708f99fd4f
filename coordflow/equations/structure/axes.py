"""The axes in which an equation's operator has a low rank, and its terms along those axes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from coordflow.equations.form import Form, Term
from coordflow.equations.structure.fitting import MOST_VARIABLES
from coordflow.equations.structure.ridges import complement, completed
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.kernels.linalg import Array
from coordflow.kernels.sparsity import cleaned_product
from coordflow.ridge.frame import Frame, condition

Flags = NDArray[np.bool_]

# Unit rows that differ by less than this are the same.
_SAME = 1e-10
# Axes that are more nearly dependent than this would magnify roundoff above the cleaning level.
_WORST_CONDITION = 1e3
# What a coefficient that is not affine adds to the rank of a bond inside it: a cubic adds four.
_CUT_COEFFICIENT = 4


def _curved(form: Form, ndim: int) -> dict[Term, float]:
    return {t: f for t, f in form.linear.items() if ex.affine(t.weight, ndim) is None}


def _ridges(form: Form, ndim: int) -> Array | None:
    """The distinct unit rows that the curved coefficients depend on, unless there are over d."""
    found = np.zeros((0, ndim))
    for weight in dict.fromkeys(term.weight for term in _curved(form, ndim)):
        for row in ex.arguments(weight, ndim):
            row = row / np.linalg.norm(row)
            if not (np.abs(np.sign(found @ row)[:, None] * found - row).max(axis=1) < _SAME).any():
                if len(found) == ndim:
                    return None
                found = np.vstack([found, row])
    return found


def _completions(form: Form, rows: Array) -> Iterator[Array]:
    """Further axes: the velocities of the ridges, as in mechanics, or axes that the curved terms
    do not move, or any others.
    """
    count, d = rows.shape
    slope, pushed = np.zeros((d, d)), defaultdict[Node, Array](lambda: np.zeros(d))
    for term, factor in form.linear.items():
        if len(term.directions) == 1:
            direction = factor * np.array(term.directions[0])
            if (row := ex.affine(term.weight, d)) is None:
                pushed[term.weight] += direction
            else:
                slope += np.outer(direction, row[:-1])
    if 2 * count == d:
        yield np.vstack([rows, rows @ slope])
    if pushed:
        yield np.vstack([rows, complement(np.array(list(pushed.values())), count)])
    yield completed(rows)


def own_axes(form: Form, ndim: int) -> Frame | None:
    """A frame, other than the physical one, in which each curved coefficient has few axes."""
    if (rows := _ridges(form, ndim)) is None:
        return None
    if np.count_nonzero(rows, axis=1).max(initial=0) < 2:
        return None
    for whole in [rows] if len(rows) == ndim else _completions(form, rows):
        # A column of roundoff would pass for an axis in small units.
        kept = np.abs(whole) > _SAME * np.abs(whole).max(axis=1, keepdims=True)
        if condition(whole * kept) < _WORST_CONDITION:
            return Frame.of(np.linalg.inv(whole / np.linalg.norm(whole, axis=1, keepdims=True)))
    return None


def along(form: Form, frame: Frame) -> Form:
    """The same terms, with each derivative along an axis of the frame and each affine coefficient
    split by those axes. What then cancels is gone.
    """
    d, inverse = len(frame.gamma), frame.inverse.gamma
    lift = scipy.linalg.block_diag(frame.gamma, 1.0)
    sums: dict[Any, Array] = {}
    linear: dict[Term, float] = defaultdict(float)
    for term, factor in form.linear.items():
        if len(term.directions) not in (1, 2):
            linear[term] += factor
            continue
        row = ex.affine(term.weight, d) if len(term.directions) == 1 else None
        first, *others = (np.array(direction) for direction in term.directions)
        second = row if row is not None else others[0] if others else np.ones(1)
        key = None if row is not None else term.weight, len(term.outer), len(term.directions)
        sums[key] = sums.get(key, 0.0) + factor * np.outer(first, second)
    columns = [tuple(column) for column in frame.gamma.T.tolist()]
    variables = [*map(ex.linear, inverse), ex.ONE]
    for (weight, outer, order), total in sums.items():
        right = lift if weight is None else inverse.T if order == 2 else np.ones((1, 1))
        matrix = cleaned_product(inverse, total, right)
        for i, j in np.argwhere(matrix).tolist():
            directions = tuple(columns[k] for k in (i, j)[:order])
            own = variables[j] if weight is None else weight
            cut = 1 if own == ex.ONE else outer
            linear[Term(directions[:cut], own, directions[cut:])] += float(matrix[i, j])
    return form._replace(linear=dict(linear))


class Footprint:
    """Which axes of a frame each linear term involves."""

    def __init__(self, form: Form, frame: Frame) -> None:
        d = len(frame.gamma)
        weights = {term.weight for term in form.linear}
        reads = {w: cleaned_product(ex.arguments(w, d), frame.gamma).any(axis=0) for w in weights}
        directions = {v for term in form.linear for v in term.directions}
        moves = {v: cleaned_product(frame.inverse.gamma, np.array(v)) != 0 for v in directions}
        # Terms with the same curved coefficient share their states in a train.
        spans: dict[Any, Flags] = {}
        for term in form.linear:
            key = term.weight if ex.affine(term.weight, d) is None else term
            own = [spans.get(key, reads[term.weight]), *(moves[v] for v in term.directions)]
            spans[key] = np.any(own, axis=0)
        #: For each affine term and each curved coefficient: its axes, and which of the two it is.
        self.spans = np.array(list(spans.values()), bool).reshape(-1, d)
        self.curved = np.array([isinstance(key, Node) for key in spans], bool)
        #: The axes on which each curved coefficient depends.
        self.reads = np.array([reads[key] for key in spans if key in weights], bool).reshape(-1, d)
        self._opaque = any(ex.reads_all(weight) for weight in weights)

    @property
    def few(self) -> bool:
        """Whether each curved coefficient involves few axes, and none is a whole black box."""
        counts = self.reads.sum(axis=1)
        return not self._opaque and counts.max(initial=0) <= MOST_VARIABLES

    def rank(self, order: NDArray[np.intp] | None = None) -> float:
        """An estimate of the operator's mean rank, with the axes in this order."""
        d = self.spans.shape[1]
        order = np.arange(d) if order is None else order

        def cut(flags: Flags) -> Array:
            before = np.cumsum(flags[:, order], axis=1)
            return ((before > 0) & (before < before[:, -1:]))[:, :-1].sum(axis=0)

        # Affine terms need at most a position and a derivative for each axis on the shorter side.
        bound = 2 * np.minimum(np.arange(1, d), np.arange(d - 1, 0, -1))
        straight = np.minimum(cut(self.spans[~self.curved]), bound)
        inside = (_CUT_COEFFICIENT - 1) * cut(self.reads)
        return float(np.mean(2 + straight + cut(self.spans[self.curved]) + inside))

    def best_order(self) -> NDArray[np.intp]:
        """An order in which coupled axes lie near each other: by breadth first, or by the slowest
        mode of the graph of the couplings.
        """
        spans = self.spans / np.sqrt(self.spans.sum(axis=1, keepdims=True).clip(1))
        graph = spans.T @ spans
        sparse = scipy.sparse.csr_array(graph)
        breadth = scipy.sparse.csgraph.reverse_cuthill_mckee(sparse, symmetric_mode=True)
        mode = np.linalg.eigh(np.diag(graph.sum(axis=1)) - graph)[1][:, 1]
        return min([breadth.astype(np.intp), np.argsort(mode, kind="stable")], key=self.rank)


def simplified(form: Form, ndim: int) -> Form:
    """The terms along their own axes, if they have any that lower the operator's rank."""
    if (own := own_axes(form, ndim)) is None:
        return form
    there = Footprint(turned := along(form, own), own)
    lower = there.rank(there.best_order()) < Footprint(form, Frame.identity(ndim)).rank()
    return turned if lower else form
