"""What explicit steps do at the faces of axes with walls."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from coordflow.discretize import faces, leaks
from coordflow.discretize.basis import Basis
from coordflow.discretize.faces import Face, Held
from coordflow.equations.form import Form
from coordflow.fields.axes import Axis
from coordflow.fields.differential import on_axis
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid
from coordflow.fields.walls import ABSORBING
from coordflow.kernels.linalg import Array
from coordflow.kernels.terms import Applied, Sum, Term, Train, diagonal
from coordflow.ridge.frame import Frame
from coordflow.ridge.lazy import Space

#: The recorded equation at any time.
Timed = Callable[[float], Form]


@lru_cache(maxsize=256)
def _probes(axis: Axis, held: tuple[bool, bool]) -> Array:
    basis = Basis(axis, held=held)
    return basis.probes * basis.roots


class Conditions(NamedTuple):
    """The faces that hold the solution at zero, and those that the flow runs into undiffused."""

    held: Held
    outflows: list[tuple[Face, Node]]
    #: The faces through which a flow enters that keeps its flux.
    inflows: list[tuple[Face, Node]]

    @classmethod
    def of(cls, terms: Form | None, grid: Grid, frame: Frame) -> Conditions:
        """Without the equation's `terms`, it is taken to diffuse across every face."""
        found = cls(faces.held_at_zero(terms and [terms], grid, frame), [], [])
        points = faces.within(grid, frame)
        for face in faces.faces(grid):
            if terms and not faces.is_settled(face, found.held[face.k][face.side], [terms], points):
                absorbs = face.wall == ABSORBING
                if (
                    face.greatest(face.outflow, terms, points)
                    if absorbs
                    else face.piles(terms, points)
                ):
                    found.outflows.append((face, faces.as_node(face.outflow, terms)))
                if face.greatest(face.inflow, terms, points):
                    found.inflows.append((face, faces.as_node(face.inflow, terms)))
        return found

    def losses(self, space: Space, operand: Train) -> list[tuple[float, Term]]:
        """What the flow takes out through each of the `outflows`, and then what keeps the value at
        each of the `inflows`.
        """

        def term(face: Face, node: Node, matrix: Array) -> Term:
            along = on_axis(space.grid.ndim, face.k, face.axis.taking(face.side) @ matrix)
            return Applied(along, Applied(diagonal(space.table(node)), operand))

        return [(-1.0, term(f, node, np.eye(f.axis.size))) for f, node in self.outflows] + [
            (f.inward * f.width, term(f, node, f.axis.derivative_matrix()))
            for f, node in self.inflows
        ]

    def leaking(self, space: Space, terms: Sum, losses: Sum) -> Array:
        """``(d, 2)``: how fast mass leaves, given the right-hand side and the `losses`."""
        grid = space.grid
        probes = [_probes(*pair) for pair in zip(grid.axes, self.held, strict=True)]

        def probed(term: Term) -> list[Array]:
            return [np.tensordot(p, core, (1, 1)) for p, core in zip(probes, term.form())]

        result = np.zeros((grid.ndim, 2))
        for factor, term in terms if np.any(self.held) else ():
            result += factor * leaks.tested(probed(term))
        for (face, _), (factor, term) in zip(self.outflows, losses):
            if grid.walls[face.k][face.side] == ABSORBING:
                result[face.k, face.side] -= factor * leaks.integral(probed(term))
        return result * space.frame.volume
