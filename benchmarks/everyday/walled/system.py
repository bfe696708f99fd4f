"""A law between walls as a sparse system of ordinary differential equations."""

import math
from functools import partial, reduce

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from benchmarks.everyday.box import along
from benchmarks.everyday.case import Case
from benchmarks.everyday.formulas import evaluate
from benchmarks.everyday.walled.elements import Mesh, coordinates, volumes
from coordflow.problems.arrays import Array

# The start is integrated by a Gauss rule of this many points, on panels of this many of its nodes.
_RULE, _PANEL = 14, 10
# A reaction is a polynomial of low degree in values of about 1, so this gives its slope to 1e-10.
_NUDGE = 1e-5


class System:
    """The weak form, in which a face that does not absorb lets no flux through.

    A state holds the values off the absorbing walls, then the mass that has left through each
    face, then a constant that carries the source. All are scaled to the L² norm of the values.
    What the weak form would add to a node on an absorbing wall has left through that wall.
    """

    def __init__(self, case: Case, mesh: Mesh) -> None:
        self.law, self.mesh = case.law, mesh
        self._axes, cells = coordinates(mesh), volumes(mesh)
        self.shape, self._root_volume = cells.shape, math.sqrt(cells.sum())
        on_face = np.zeros((len(mesh), 2, *self.shape))
        for k, pair in enumerate(case.start.walls):
            for side, wall in enumerate(pair):
                np.moveaxis(on_face[k, side], k, 0)[-side] = wall == "absorbing"
        on_face = on_face.reshape(-1, cells.size)
        sharing = on_face.sum(axis=0)
        leaving = on_face / np.maximum(sharing, 1) * cells.ravel() / self._root_volume
        inner, roots = sparse.eye(cells.size, format="csr")[sharing == 0], np.sqrt(cells).ravel()
        self.count = inner.shape[0]
        parts = [inner @ sparse.diags(roots), leaving, np.zeros((1, cells.size))]
        self._gather = sparse.vstack([sparse.csr_array(part) for part in parts], "csr")
        rest = sparse.csr_array((len(leaving) + 1, cells.size))
        self._spread = sparse.vstack([inner @ sparse.diags(1 / roots), rest]).T.tocsr()
        self.start = self._gather @ self._projected(case).ravel()
        self.start[-1] = np.linalg.norm(self.start)

    def _projected(self, case: Case) -> Array:
        """Its integral against each basis function, so a narrow start need not be resolved."""
        unit, weights = legendre.leggauss(_RULE)
        points, matrices = [], []
        for axis, (a, b), size in zip(self.mesh, case.start.bounds, case.start.shape):
            inside = [edge for edge in axis.edges if a < edge < b]
            edges = np.union1d(np.linspace(a, b, math.ceil(size / _PANEL) + 1), inside)
            halves = np.diff(edges) / 2
            points.append((edges[:-1, None] + np.outer(halves, unit + 1)).ravel())
            tests = axis.interpolation(points[-1]) / axis.weights
            matrices.append(tests.T * np.outer(halves, weights).ravel())
        values = case.start.values(np.meshgrid(*points, indexing="ij", sparse=True))
        for k, matrix in enumerate(matrices):
            values = along(matrix, values, k)
        return values

    def _at_nodes(self, text: str, g: float) -> Array:
        return (evaluate(text, self._axes, g=g) + np.zeros(self.shape)).ravel()

    def _term(self, text: str, g: float, orders: dict[int, tuple[int, int]]) -> sparse.csr_array:
        """A formula times ``u``, under the forms of these `orders` on their axes."""
        factors = [
            axis.form(*orders[k]) if k in orders else sparse.eye(axis.size)
            for k, axis in enumerate(self.mesh)
        ]
        product = reduce(partial(sparse.kron, format="csr"), factors)
        return product @ sparse.diags(self._at_nodes(text, g))

    def _rates(self, g: float) -> sparse.csr_array:
        """The linear terms, as a map between values at all the nodes."""
        law = self.law
        rates = self._term(law.growth, g, {})
        for i, (drift, row) in enumerate(zip(law.drift, law.diffusion)):
            rates = rates + self._term(drift, g, {i: (1, 0)})
            for j, entry in enumerate(row):
                if entry != "0":
                    orders = {i: (1, 1)} if i == j else {i: (1, 0), j: (0, 1)}
                    rates = rates - self._term(entry, g, orders)
        return rates

    def matrix(self, g: float) -> sparse.csr_array:
        """All but the reaction, at a value of the signal."""
        rates = self._rates(g)
        source = sparse.csr_array(self._at_nodes(self.law.source, g)[:, None] / self.start[-1])
        constant = sparse.eye(1, len(self.start), len(self.start) - 1)
        return sparse.csr_array(self._gather @ (rates @ self._spread + source @ constant))

    def reaction(self, state: Array) -> Array:
        u = self._spread @ state
        return self._gather @ (evaluate(self.law.reaction, u=u) + np.zeros_like(u))

    def reaction_slope(self, state: Array) -> sparse.csr_array:
        u = self._spread @ state
        above, below = (evaluate(self.law.reaction, u=u + nudge) for nudge in (_NUDGE, -_NUDGE))
        slope = (above - below) / (2 * _NUDGE) + np.zeros_like(u)
        return self._gather @ sparse.diags(slope) @ self._spread

    def values(self, state: Array) -> Array:
        return (self._spread @ state).reshape(self.shape)

    def absorbed(self, state: Array) -> Array:
        return state[self.count : -1].reshape(-1, 2) * self._root_volume
