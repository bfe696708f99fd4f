"""An equation on one grid, at the times of one step: its operator, its source and its rest."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from coordflow.discretize import leaks, quadratic, waves
from coordflow.discretize.basis import ABSENT, SPREAD, Basis
from coordflow.discretize.faces import Face
from coordflow.discretize.nonlinear import Pointwise
from coordflow.discretize.operator import Letters, Word, assemble
from coordflow.discretize.tables import Piece, Tables
from coordflow.equations.form import Form, Term
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array
from coordflow.kernels.rounding import round_cores, schmidt
from coordflow.ridge.frame import FEW_AXES, Frame

# A rounded operator is kept until the tolerance has tightened by this factor.
_SLACK = 1.5
# Pairs of points on opposite faces at which the velocity across a seam is compared.
_FACE_POINTS = 48


class Stage(NamedTuple):
    """The equation at one time, and the frame then."""

    terms: Form
    frame: Frame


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

    @classmethod
    def passing(cls, rank: int) -> AxisOperator:
        """An absent axis, which hands a bond on."""
        return cls(ABSENT, Letters({(0, 0): np.ones((1, 1))}, np.eye(rank)[:, None]))

    def dissipative(self, weights: Array) -> Array:
        """A sum of the letters, with its potential lowered until it lets nothing grow."""
        matrix = np.tensordot(weights, self.matrices, 1)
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


def places(ndim: int) -> list[int]:
    """Where a problem's axes stand once it has at least three."""
    return {1: [1], 2: [0, 2]}.get(ndim) or list(range(ndim))


def padded(cores: Sequence[Array]) -> Cores:
    """A train with absent axes put in."""
    if len(cores) == 1:
        return [np.eye(len(cores[0]))[:, None], cores[0], np.ones((1, 1, 1))]
    if len(cores) == 2:
        return [cores[0], np.eye(len(cores[1]))[:, None], cores[1]]
    return list(cores)


def unpadded(cores: Sequence[Array], ndim: int) -> Cores:
    if ndim == 1:
        return [cores[1] * (cores[0].item() * cores[2].item())]
    if ndim == 2:
        return [cores[0], train.times_left(cores[1][:, 0], cores[2])]
    return list(cores)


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
    for term, factor in stage.terms.linear.items():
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
            words.append(Word(-gains[:, k], np.zeros((0, len(bases))), 0, table, (k, SPREAD)))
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


class Discretised:
    """The equation at the times of `stages`. A single stage stands for all times.

    `tables` holds the coefficients of each frame. For `stretch`, see `waves.letters`.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        bases: Sequence[Basis],
        tol: float,
        tables: dict[Frame, Tables],
        stretch: float = 1.0,
    ) -> None:
        self.stages, self.bases, self.tol, self.stretch = stages, bases, tol, stretch
        self._tables = [tables[stage.frame] for stage in stages]
        self._losses = list(leaks.face_words(stages, self._tables, bases))
        #: Whether mass leaves through a wall, and whether the mass is constant.
        self.absorbing = any(any(b.held) for b in bases) or any(face for face, _ in self._losses)
        self.conserving = all(stage.terms.conserving for stage in stages) and not self.absorbing
        self.walled = any(basis.axis.polynomial for basis in bases)
        self.letters = self._letters()
        axes = [AxisOperator(*pair) for pair in zip(bases, self.letters, strict=True)]
        if len(axes) == 1:
            axes = [AxisOperator.passing(len(stages)), axes[0], AxisOperator.passing(1)]
        elif len(axes) == 2:
            axes.insert(1, AxisOperator.passing(len(axes[1].core)))
        self.axes = axes
        rests = [stage.terms.nonlinear for stage in stages]
        grid = Grid.of([basis.axis for basis in bases])
        linear = all(rest == ex.ZERO for rest in rests)
        held = tuple(basis.held for basis in bases)
        self.nonlinear = None if linear else Pointwise(rests, grid, stages[0].frame, held)

    @cached_property
    def outflows(self) -> list[tuple[Face, list[Letters]]]:
        """The parts of the operator that let the flow out through a face."""
        count = len(self.stages)
        return [(f, assemble([word], self.bases, count, 0.0)) for f, word in self._losses if f]

    def serves(self, tol: float, stretch: float) -> bool:
        """Whether an operator that was rounded for the solution's sake still suits it."""
        return not self._local or (
            self.tol <= _SLACK * tol and stretch <= _SLACK**0.5 * self.stretch
        )

    def _letters(self) -> list[Letters]:
        (terms, frame), d = self.stages[0], len(self.bases)
        self._local = d > FEW_AXES and not (self.walled or any(b.axis.periodic for b in self.bases))
        if self._local and quadratic.pays(terms, frame):
            return quadratic.letters(terms, frame, self.bases, self.tol)
        parts = waves.split(terms, d) if self._local else None
        if parts and parts.spread_out(frame):
            found = waves.letters(parts, frame, self.bases, self.tol, self.stretch)
            if found is not None:
                return found
        self._local = False
        words = self._words()
        exact = all(table.exact for table in self._tables)
        return assemble(words, self.bases, len(self.stages), 0.0 if exact else self.tol / 10)

    def _words(self) -> list[Word]:
        count, d = len(self.stages), len(self.bases)
        factors: dict[tuple[Term, Tables], Array] = defaultdict(lambda: np.zeros(count))
        for i, (stage, tables) in enumerate(zip(self.stages, self._tables, strict=True)):
            for term, factor in stage.terms.linear.items():
                factors[term, tables][i] = factor
        words = []
        for (term, tables), row in _merged(factors):
            directions = tables.directions(term.directions)
            words.append(
                Word(row, directions, len(term.outer), tables(term.weight), None, term.flux)
            )
        gains = np.array([*map(_seam_gains, self.stages, self._tables)])
        # A gain that varied from stage to stage would count as an error of the step.
        words += _seam_words(np.tile(gains.max(axis=0), (count, 1)), self.bases)
        words += [word for _, word in self._losses]
        return words or [Word(np.zeros(count), np.zeros((0, d)), 0, {})]

    @cached_property
    def fine_source(self) -> Cores | None:
        """The source at the quadrature's nodes, with their weights' roots, after a core that counts
        the stages.
        """
        count = len(self.stages)
        factors: dict[Node, Array] = defaultdict(lambda: np.zeros(count))
        for i, stage in enumerate(self.stages):
            for node, factor in stage.terms.sources.items():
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
        if self.fine_source is None:
            return None
        head, *fine = self.fine_source
        tested = map(train.times_mode, (basis.tests(0).T for basis in self.bases), fine)
        head, first, *rest = round_cores([head, *tested], self.tol / 2).cores
        return padded([train.times_left(head[0], first), *rest])

    def source_beyond(self, k: int, norm: float) -> Array:
        """The source's mean square in each mode above the band of axis k, in units of `norm`."""
        assert self.fine_source is not None
        # Between its pulses, a source may be far below the least float.
        cores, exponent = train.orthogonalize_left(self.fine_source)
        centre = np.ldexp(schmidt(cores).centre(k + 1).transpose(1, 0, 2), exponent) / norm
        return self.bases[k].beyond({0: centre.reshape(len(centre), -1)})[1] / len(self.stages)
