"""The words that act at the faces of axes with walls."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial, reduce

import numpy as np

from coordflow.discretize import faces
from coordflow.discretize.basis import AT_FACE, SPREAD, Basis
from coordflow.discretize.faces import Face, OnFace
from coordflow.discretize.operator import Word
from coordflow.discretize.tables import ONE, Piece, Table, Tables
from coordflow.equations.form import Form, Stage
from coordflow.fields import expressions as ex
from coordflow.fields.grid import Grid
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.walls import ABSORBING, Flux
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array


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
    face: Face, form: Form, points: Array, tables: Tables, basis: Basis, coefficient: OnFace
) -> Table:
    if face.is_even(form, points.shape[1]):
        return _at_face(tables(ex.const(coefficient(form, points[:1])[0])), basis, face)
    return _at_face(tables(faces.as_node(coefficient, form)), basis, face)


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
        for unit, form, own in zip(units, every, tables, strict=True):
            table = partial(_table, face, form, points, own, basis)
            if face.wall != ABSORBING:
                piling = max(piling, face.piles(form, points))
            elif face.greatest(face.outflow, form, points):
                yield face, Word(-unit, none, 0, table(face.outflow), (face.k, (AT_FACE, 0)))
            if face.greatest(face.inflow, form, points):
                yield None, Word(unit * face.width, inward, 0, table(face.inflow), None, Flux.NONE)
        if piling:
            table_ = _at_face({}, basis, face)
            yield None, Word(np.full(len(stages), -piling), none, 0, table_, (face.k, (SPREAD, 0)))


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


def total(matrices: Sequence[Array]) -> float:
    """Its product with the constant."""
    return integral([matrix[:1] + matrix[1:].sum(axis=0) / 2 for matrix in matrices])


def on_walls(cores: Sequence[Array], bases: Sequence[Basis]) -> Array:
    """``(d, 2)``: the mass that weighted cores lose when they are held at zero at the walls."""
    pairs = zip(cores, bases, strict=True)
    return tested([np.tensordot(basis.probes, core, (1, 1)) for core, basis in pairs])


def inside(cores: Sequence[Array], bases: Sequence[Basis]) -> Cores:
    """The nearest function that vanishes at the walls which hold it at zero."""
    pairs = zip(cores, bases, strict=True)
    return [c if b.inside is None else train.times_mode(b.inside, c) for c, b in pairs]
