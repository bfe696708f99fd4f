"""The words that act at the faces of axes with walls, and the mass that leaves through them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import TYPE_CHECKING

import numpy as np

from coordflow.discretize import faces
from coordflow.discretize.basis import AT_FACE, SPREAD, Basis
from coordflow.discretize.faces import Face, OnFace
from coordflow.discretize.operator import Letters, Word
from coordflow.discretize.tables import ONE, Piece, Table, Tables
from coordflow.equations.form import Form
from coordflow.fields import expressions as ex
from coordflow.fields.grid import Grid, weigh
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.walls import ABSORBING, Flux
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array

if TYPE_CHECKING:
    from coordflow.discretize.weak import Discretised, Stage


def _at_face(table: Table, basis: Basis, face: Face) -> Table:
    """A coefficient that is constant along the face's axis, times the delta function there, over
    the axis's powers.
    """
    fine = basis.fine
    assert isinstance(fine, PolynomialAxis)
    delta = fine.at_faces()[face.side] / fine.weights / face.axis.powers_at(fine.nodes)
    core, functions, _ = table.get(face.k, ONE)
    value = core[:, 0] if functions is None else functions[0] @ core
    return table | {face.k: Piece(value[:, None], delta[:, None])}


def _table(
    face: Face, terms: Form, points: Array, tables: Tables, basis: Basis, coefficient: OnFace
) -> Table:
    if face.is_even(terms, points.shape[1]):
        return _at_face(tables(ex.const(coefficient(terms, points[:1])[0])), basis, face)
    return _at_face(tables(faces.as_node(coefficient, terms)), basis, face)


def face_words(
    stages: Sequence[Stage], tables: Sequence[Tables], bases: Sequence[Basis]
) -> Iterator[tuple[Face | None, Word]]:
    """The terms at the faces that no diffusion crosses.

    What the flow carries into an absorbing wall leaves, and comes with its face. Elsewhere the
    solution has to vanish, and what noise would pile up is spread over the axis. Where a flow
    enters and keeps its flux, the value at the wall stays as it is.
    """
    grid, every = Grid.of([basis.axis for basis in bases]), [stage.form for stage in stages]
    none, units = np.zeros((0, grid.ndim)), np.eye(len(stages))
    for face in faces.faces(grid):
        basis, points = bases[face.k], faces.within(grid, stages[0].frame)
        if faces.is_settled(face, basis.held[face.side], every, points):
            continue
        inward, piling = face.inward * np.eye(grid.ndim)[[face.k]], 0.0
        for unit, terms, own in zip(units, every, tables, strict=True):
            table = partial(_table, face, terms, points, own, basis)
            if face.wall != ABSORBING:
                piling = max(piling, face.piles(terms, points))
            elif face.greatest(face.outflow, terms, points):
                yield face, Word(-unit, none, 0, table(face.outflow), (face.k, AT_FACE))
            if face.greatest(face.inflow, terms, points):
                yield None, Word(unit * face.width, inward, 0, table(face.inflow), None, Flux.NONE)
        if piling:
            table_ = _at_face({}, basis, face)
            yield None, Word(np.full(len(stages), -piling), none, 0, table_, (face.k, SPREAD))


def tested(matrices: Sequence[Array]) -> Array:
    """``(d, 2)``: a train's products with the `Basis.probes` of each face.

    For each axis, `matrices` hold the products with that axis's three probes: ``(3, r, r')``.
    """
    behind, result = [np.ones(1)], np.zeros((len(matrices), 2))
    for matrix in matrices[:0:-1]:
        behind.append(matrix[0] @ behind[-1])
    before = np.ones(1)
    for k, (matrix, after) in enumerate(zip(matrices, behind[::-1], strict=True)):
        result[k], before = before @ matrix[1:] @ after, before @ matrix[0]
    return result


def integral(matrices: Sequence[Array]) -> float:
    """The train's product with the first probe of every axis."""
    return reduce(np.matmul, [matrix[0] for matrix in matrices]).item()


def on_walls(cores: Sequence[Array], bases: Sequence[Basis]) -> Array:
    """``(d, 2)``: the mass that weighted cores lose when they are held at zero at the walls."""
    pairs = zip(cores, bases, strict=True)
    return tested([np.tensordot(basis.probes, core, (1, 1)) for core, basis in pairs])


def inside(cores: Sequence[Array], bases: Sequence[Basis]) -> Cores:
    """The nearest function that vanishes at the walls which hold it at zero."""
    pairs = zip(cores, bases, strict=True)
    return [c if b.inside is None else train.times_mode(b.inside, c) for c, b in pairs]


def _applied(
    letters: Sequence[Letters], stage: int, cores: Cores, bases: Sequence[Basis]
) -> list[Array]:
    """The operator times the cores, ready for `tested`."""
    result = []
    for k, (axis, core, basis) in enumerate(zip(letters, cores, bases, strict=True)):
        rows = [
            (basis.probed(outer)[:, None] * functions) @ basis.values(inner)
            for (outer, inner), functions, _ in axis.groups()
        ]
        products = np.tensordot(np.concatenate(rows, axis=1), core, (2, 1))
        own = axis.core if k else axis.core[[stage % len(axis.core)]]
        whole = np.tensordot(products, own, (1, 1)).transpose(0, 1, 3, 2, 4)
        result.append(whole.reshape(3, len(core) * len(own), -1))
    return result


def rates(equation: Discretised, stage: int, cores: Cores) -> Array:
    """``(d, 2)``: how fast the mass of weighted cores leaves through each face.

    At a wall that holds the solution at zero, this is what the equation would add there. So it
    balances the change of the mass exactly, and is more accurate than the slope at the wall.
    """
    bases, stage = equation.bases, stage % len(equation.stages)
    result = tested(_applied([axis.letters for axis in equation.axes[stage]], stage, cores, bases))
    if (source := equation.fine_source) is not None:
        head, first, *rest = source
        pairs = zip([train.times_left(head[:, stage], first), *rest], bases, strict=True)
        result += tested([np.tensordot(b.probed(0), core, (1, 1)) for core, b in pairs])
    if (terms := equation.nonlinear) is not None:
        values = terms.unheld(train.to_dense(weigh(cores, terms.grid, -0.5))[None], stage)[0]
        for k, side in np.argwhere([basis.held for basis in bases]).tolist():
            part = values
            for j, basis in enumerate(bases):
                part = np.tensordot(basis.probes[(1 + side) * (j == k)] * basis.roots, part, 1)
            result[k, side] += part
    for face, letters in equation.outflows:
        result[face.k, face.side] -= integral(_applied(letters, stage, cores, bases))
    return result
