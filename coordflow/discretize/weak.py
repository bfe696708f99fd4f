"""An equation on one grid, at the times of one step: its operator, its source and its rest."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np

from coordflow.discretize import leaks, quadratic, series, waves
from coordflow.discretize.basis import SPREAD, Basis
from coordflow.discretize.face_terms import FaceTerms
from coordflow.discretize.faces import Face
from coordflow.discretize.nonlinear import Pointwise
from coordflow.discretize.operator import Letters, Word, assemble, joined
from coordflow.discretize.tables import Piece, Tables
from coordflow.equations.form import Stage, Term
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array
from coordflow.kernels.rounding import round_cores, schmidt
from coordflow.ridge.frame import Frame

# A rounded operator is kept until the tolerance has tightened by this factor.
_SLACK = 1.5
# Pairs of points on opposite faces at which the velocity across a seam is compared.
_FACE_POINTS = 48


class AxisOperator:
    """One axis of the operator. `core` is ``(R, letters, R')``; `matrices` are the letters."""

    def __init__(self, basis: Basis, letters: Letters) -> None:
        self.basis, self.letters, self.core = basis, letters, letters.core
        self.matrices = np.concatenate(
            [
                (basis.tests(outer).T * functions[:, None]) @ basis.values(inner)
                for (outer, inner), functions, _ in letters.groups()
            ]
        )

    def at_stage(self, stage: int) -> AxisOperator:
        """The first axis for one of the stages that its outer bond counts."""
        result = copy.copy(self)
        result.core = self.core[[stage]]
        result.letters = self.letters._replace(core=result.core)
        return result

    def dissipative(self, weights: Array) -> Array:
        """A sum of the letters, with its potential lowered until it lets nothing grow."""
        matrix = np.tensordot(weights[: len(self.matrices)], self.matrices, 1)
        for orders, functions, place in self.letters.groups():
            if orders == (0, 0):
                matrix.flat[:: len(matrix) + 1] -= (weights[place] @ functions).max()
        return matrix

    def fluxes(self, parts: Array) -> dict[int, Array]:
        """The letters applied to ``(letters, n, columns)``, short of their outer derivatives."""
        result: dict[int, Array] = {}
        for (outer, inner), functions, place in self.letters.groups():
            if outer >= 0:
                flux = (functions[:, :, None] * (self.basis.values(inner) @ parts[place])).sum(0)
                result[outer] = result.get(outer, 0.0) + flux
        return result


@cache
def _face_places(ndim: int) -> Array:
    """Points of the unit cube in pairs on opposite faces: ``(d, 2, points, d)``."""
    count = _FACE_POINTS if ndim > 1 else 1
    shares = np.tile(np.linspace(0, 1, count), (ndim, 1))
    inside = np.random.default_rng(0).permuted(shares, axis=1).T
    result = np.tile(inside, (ndim, 2, 1, 1))
    for k in range(ndim):
        result[k, 0, :, k], result[k, 1, :, k] = 0.0, 1.0
    return result


def _seam_gains(stage: Stage, tables: Tables) -> Array:
    """For each axis, by how much more the flow runs into the box's seam than out of it."""
    grid, d = tables.grid, tables.grid.ndim
    lower, upper = np.array([axis.nodes[[0, -1]] for axis in grid.axes]).T
    points = tables.values.physical((lower + _face_places(d) * (upper - lower)).reshape(-1, d))
    gains, memo = np.zeros(_face_places(d)[:, 0, :, 0].shape), {}  # type: ignore[var-annotated]
    for term, factor in stage.form.linear.items():
        if len(term.directions) == 1 and term.weight != ex.ONE:
            values = np.broadcast_to(ex.evaluate(term.weight, points, memo), len(points))
            ends, slopes = values.reshape(d, 2, -1), stage.frame.inverse.gamma @ term.directions[0]
            sign = -1 if term.outer else 1
            gains += (sign * factor * slopes)[:, None] * (ends[:, 1] - ends[:, 0])
    return np.maximum(np.nan_to_num(gains).max(axis=1), 0.0)


def _seam_words(gains: Array, bases: Sequence[Basis]) -> list[Word]:
    """Take away what the flow would pile up at a seam, where the discretisation is unstable."""
    words = []
    for k, basis in enumerate(bases):
        if basis.seam and gains[:, k].any():
            spike = np.zeros((basis.fine.size, 1))
            spike[[0, -1]] = 0.5 / basis.fine.weights[0]
            table = {k: Piece(np.ones((1, 1, 1)), spike)}
            words.append(Word(-gains[:, k], np.zeros((0, len(bases))), 0, table, (k, (SPREAD, 0))))
    return words


def _merged(factors: dict[tuple[Term, Tables], Array]) -> list[tuple[tuple[Term, Tables], Array]]:
    """Add up terms that differ only in their size and in their first direction.

    Directions are added only in a frame that mixes the axes, or the sum would lengthen a word.
    """
    groups: dict[Any, tuple[Term, Tables, Array, Array]] = {}
    result = []
    for (term, tables), row in factors.items():
        if not (term.directions and tables.mixed):
            result.append(((term, tables), row))
            continue
        size = row[np.abs(row).argmax()]
        shape = (row / size).round(14).tobytes()
        key = term.weight, tables, len(term.outer), term.directions[1:], term.flux, shape
        total = groups.setdefault(key, (term, tables, row / size, np.zeros(tables.grid.ndim)))[3]
        total += size * np.array(term.directions[0])
    for term, tables, row, total in groups.values():
        directions, cut = (tuple(total.tolist()), *term.directions[1:]), len(term.outer)
        if total.any():
            merged = term._replace(outer=directions[:cut], inner=directions[cut:])
            result.append(((merged, tables), row))
    return result


def _at_stage(words: list[Word], stage: int) -> list[Word]:
    own = [word._replace(factors=word.factors[[stage]]) for word in words]
    return [word for word in own if word.factors.any()] or own[:1]


class Discretised:
    """The equation at the times of `stages`. A single stage stands for all times.

    `tables` holds the coefficients of each frame. For `stretch`, see `waves.letters`.
    Forms that are `bare` get no terms beyond their own, at a seam or where a flow meets a wall.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        bases: Sequence[Basis],
        tol: float,
        tables: dict[Frame, Tables],
        stretch: Callable[[], float] = lambda: 1.0,
        bare: bool = False,
    ) -> None:
        self.stages, self.bases, self.tol, self._stretch = stages, bases, tol, stretch
        #: The stretch for which waves were fitted, if any were.
        self._fitted_for: float | None = None
        self._tables = [tables[stage.frame] for stage in stages]
        self._bare = bare
        self._losses = [] if bare else list(leaks.face_words(stages, self._tables, bases))
        #: Whether no diffusion crosses some wall, which then has terms of its own.
        self.degenerate = bool(self._losses)
        self.faces = FaceTerms([stage.form for stage in stages], bases, self._tables)
        #: Whether mass crosses a wall, and whether the mass is constant.
        self.absorbing = any(any(b.held) for b in bases) or any(face for face, _ in self._losses)
        self.absorbing |= any(stage.form.faces for stage in stages)
        self.conserving = all(stage.form.conserving for stage in stages) and not self.absorbing
        self.walled = any(basis.axis.polynomial for basis in bases)
        #: Whether the operator was rounded for the solution's sake.
        self._local = False
        #: For each stage, its axes. Stages share those in which they agree.
        self.axes = self._axes()
        rests = [stage.form.nonlinear for stage in stages]
        grid = Grid.of([basis.axis for basis in bases])
        linear = all(rest == ex.ZERO for rest in rests)
        held = tuple(basis.held for basis in bases)
        self.nonlinear = None if linear else Pointwise(rests, grid, stages[0].frame, held)

    @cached_property
    def outflows(self) -> list[tuple[Face, list[Letters]]]:
        """The parts of the operator that let the flow out through a face."""
        count = len(self.stages)
        return [(f, assemble([word], self.bases, count, 0.0)) for f, word in self._losses if f]

    def varied(self, stages: Sequence[Stage]) -> Discretised:
        """Changes of the equation in one of its frames, each as a stage."""
        tables = dict(zip((stage.frame for stage in self.stages), self._tables, strict=True))
        return Discretised(stages, self.bases, 0.0, tables, bare=True)

    def serves(self, tol: float, stretch: Callable[[], float]) -> bool:
        """Whether an operator that was rounded for the solution's sake still suits it."""
        wide = self._fitted_for is not None and stretch() > _SLACK**0.5 * self._fitted_for
        return not self._local or (self.tol <= _SLACK * tol and not wide)

    def _in_dense_frame(self, stage: Stage) -> list[Letters] | None:
        """The train of a stage in a curved or a dense frame, if it can be written directly."""
        (form, frame), d = stage, len(self.bases)
        if (fitted := series.of_form(form)) is not None:
            seams = _seam_words(self._gains[:1], self.bases)
            return joined(
                fitted.letters(self.bases), assemble(seams, self.bases, 1, 0.0) if seams else []
            )
        if self._bare or self.walled or any(basis.axis.periodic for basis in self.bases):
            return None
        if quadratic.pays(form, frame):
            return quadratic.letters(form, frame, self.bases, self.tol)
        if (parts := waves.split(form, d)) and parts.spread_out(frame):
            self._fitted_for = self._stretch()
            return waves.letters(parts, frame, self.bases, self.tol, self._fitted_for)
        return None

    def _rounding(self, words: list[Word]) -> float:
        """The share of the operator's norm that may go. A coefficient that is huge at a face
        makes up that norm alone, and must not cost the other terms their accuracy.
        """
        pieces = {
            id(piece): piece for word in words if not word.loss for piece in word.table.values()
        }
        return self.tol * min([0.1, *(piece.middle_share for piece in pieces.values())])

    def _axes(self) -> list[list[AxisOperator]]:
        def axes(letters: list[Letters]) -> list[AxisOperator]:
            return [AxisOperator(*pair) for pair in zip(self.bases, letters, strict=True)]

        direct, count = [*map(self._in_dense_frame, self.stages)], len(self.stages)
        self._local, words = any(direct), [] if all(direct) else self._words()
        tol = 0.0 if all(table.exact for table in self._tables) else self._rounding(words)
        if not self._local and len({stage.frame for stage in self.stages}) == 1:
            first, *rest = axes(assemble(words, self.bases, count, tol))
            return [[first.at_stage(stage), *rest] for stage in range(count)]
        return [
            axes(letters or assemble(_at_stage(words, stage), self.bases, 1, tol))
            for stage, letters in enumerate(direct)
        ]

    @cached_property
    def _gains(self) -> Array:
        """Those of the seams. A gain that varied by stage would count as an error of the step."""
        gains = np.array([*map(_seam_gains, self.stages, self._tables)])
        return np.tile(gains.max(axis=0), (len(gains), 1))

    def _words(self) -> list[Word]:
        count, d = len(self.stages), len(self.bases)
        factors: dict[tuple[Term, Tables], Array] = defaultdict(lambda: np.zeros(count))
        for i, (stage, tables) in enumerate(zip(self.stages, self._tables, strict=True)):
            for term, factor in stage.form.linear.items():
                factors[term, tables][i] = factor
        words = []
        for (term, tables), row in _merged(factors):
            directions = tables.directions(term.directions)
            words.append(
                Word(row, directions, len(term.outer), tables(term.weight), None, term.flux)
            )
        words += [] if self._bare else _seam_words(self._gains, self.bases)
        words += [*(word for _, word in self._losses), *self.faces.words]
        return words or [Word(np.zeros(count), np.zeros((0, d)), 0, {})]

    @cached_property
    def fine_source(self) -> Cores | None:
        """The source at the quadrature's nodes, with their weights' roots, after a core that counts
        the stages.
        """
        count = len(self.stages)
        factors: dict[Node, Array] = defaultdict(lambda: np.zeros(count))
        for i, stage in enumerate(self.stages):
            for node, factor in stage.form.sources.items():
                factors[node][i] = factor
        tables, roots = self._tables[0], [np.sqrt(b.fine.weights)[:, None] for b in self.bases]
        trains = [
            [row[None, :, None], *map(np.multiply, tables.values(node), roots)]
            for node, row in factors.items()
        ]
        return round_cores(train.add(trains), self.tol / 2).cores if trains else None

    @cached_property
    def source(self) -> Cores | None:
        """The source as a right-orthonormal train whose first bond counts the stages."""
        trains = self.faces.sources
        if self.fine_source is not None:
            head, *fine = self.fine_source
            tested = map(train.times_mode, (basis.tests(0).T for basis in self.bases), fine)
            trains = [round_cores([head, *tested], self.tol / 2).cores, *trains]
        if not trains:
            return None
        # A penalty makes a face's source far larger than its effect, so the sum is kept whole.
        head, first, *rest = round_cores(train.add(trains), 0.0).cores
        return [train.times_left(head[0], first), *rest]

    def source_beyond(self, k: int, norm: float) -> Array:
        """The source's mean square in each mode above the band of axis k, in units of `norm`."""
        assert self.fine_source is not None
        # Between its pulses, a source may be far below the least float.
        cores, exponent = train.orthogonalize_left(self.fine_source)
        centre = np.ldexp(schmidt(cores).centre(k + 1).transpose(1, 0, 2), exponent) / norm
        return self.bases[k].beyond({0: centre.reshape(len(centre), -1)})[1] / len(self.stages)
