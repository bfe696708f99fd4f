"""The trial functions of one axis, and the finer quadrature on which they are tested.

A function's coordinates are its values at the axis's nodes times the roots of their weights, so the
basis is orthonormal. A Fourier basis holds the constant, so every divergence conserves mass.
So does a polynomial one, until it is projected on the functions that vanish at an absorbing wall.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import numpy as np

from coordflow.fields.axes import Axis, FourierAxis, HermiteAxis
from coordflow.fields.walls import WalledAxis
from coordflow.kernels.linalg import Array

#: In place of the order of an outer derivative: test with functions of zero mean, so that what a
#: term takes away is spread evenly over the axis.
SPREAD = -1
#: In place of the order 1 at a wall: the other kind of derivative. An inner one then drops the flux
#: at the faces, and an outer one keeps it.
ADJOINT = -2
#: In place of the outer order 0, for a loss at a face, which is no potential.
AT_FACE = -3

_HERMITE_POINTS = 600
# The mean field of one axis may overstate how fast a residual dies out. Between walls the highest
# modes are thin layers, which truly die out that much faster.
_MOST_DAMPING, _MOST_DAMPING_AT_WALLS = 30.0, 1e4


@lru_cache(maxsize=48)
def _fourier_values(size: int, points: int, order: int, offset: float) -> Array:
    waves = np.arange(size // 2 + 1)[:, None]
    modes = np.exp(2j * math.pi * waves * (offset / points - np.arange(size) / size))
    return np.fft.irfft(modes * (1j * waves) ** order, points, axis=0) * math.sqrt(points / size)


def derivatives(order: int) -> int:
    """How many derivatives an order, or what stands in its place, takes."""
    return 1 if order == ADJOINT else max(order, 0)


def trial_axis(axis: Axis) -> Axis:
    """The axis without a Nyquist mode, which has no derivative and which diffusion cannot damp."""
    if isinstance(axis, FourierAxis) and axis.size % 2 == 0:
        return FourierAxis(axis.lower, axis.upper, axis.size + 1, axis.periodic)
    return axis


class Basis:
    """The basis of a `trial_axis`, with a quadrature of at least `points` nodes.

    Its functions vanish at the faces that are `held`.
    """

    def __init__(
        self, axis: Axis, points: int = 0, held: tuple[bool, bool] = (False, False)
    ) -> None:
        self.axis, self.size, self.held = axis, axis.size, held
        self.roots = np.sqrt(axis.weights)
        #: The unit vector whose product with a function is proportional to its integral.
        self.constant = self.roots / np.linalg.norm(self.roots)
        #: The projection on the functions that vanish where they have to, if there is such a face.
        self.inside: Array | None = None
        #: The last two give the mass that `inside` takes from a function at each face. The first
        #: gives its integral but for half of that, so that two walls share the mass at their edge.
        self.probes = np.vstack([self.roots, np.zeros((2, axis.size))])
        if isinstance(axis, WalledAxis) and any(held):
            projection, masses = axis.holding(held)
            self.inside = self.roots[:, None] * projection / self.roots
            self.probes[1:] = masses / self.roots
            self.probes[0] -= self.probes[1:].sum(axis=0) / 2
            # No mass is conserved here, so the smoothest function stands in for the constant.
            gaps = np.abs(axis.nodes[:, None] - np.array([axis.lower, axis.upper])[list(held)])
            smooth = self.roots * gaps.prod(axis=1)
            self.constant = smooth / np.linalg.norm(smooth)
        #: Whether the box's two faces are glued together, though the coefficients differ there.
        self.seam = isinstance(axis, FourierAxis) and not axis.periodic
        #: How far its mean field is trusted to damp a residual.
        self.most_damping = _MOST_DAMPING_AT_WALLS if axis.walled else _MOST_DAMPING
        self._values: dict[int, Array] = {}
        self.fine: Axis = axis
        if isinstance(axis, HermiteAxis):
            self.fine = HermiteAxis(min(2 * axis.size, _HERMITE_POINTS), axis.center, axis.scale)
        elif isinstance(axis, WalledAxis):
            self.fine = axis.resized(16 * math.ceil(max(2 * axis.size, points) / 16))
        elif isinstance(axis, FourierAxis) and axis.size > 1:
            count = 16 * math.ceil(max(2 * axis.size, points) / 16)
            shift = self.seam * axis.length / count / 2
            self.fine = FourierAxis(axis.lower + shift, axis.upper + shift, count, axis.periodic)

    def values(self, order: int) -> Array:
        """That derivative of the basis at the quadrature's nodes, times their weights' roots."""
        if order not in self._values:
            axis, fine = self.axis, self.fine
            if isinstance(axis, WalledAxis):
                table = self._held(self._between_walls(order))
            elif order == SPREAD:
                table = self.values(0) - np.outer(self.values(0) @ self.constant, self.constant)
            elif isinstance(axis, FourierAxis):
                table = _fourier_values(axis.size, fine.size, order, self.seam / 2)
                table = table * (2 * math.pi / axis.length) ** order
            else:
                table = axis.interpolation_matrix(fine.nodes) / self.roots
                table = fine.derivative_matrix(order) @ table if order else table
                table = np.sqrt(fine.weights)[:, None] * table
            self._values[order] = table
        return self._values[order]

    def tests(self, order: int) -> Array:
        """The functions that test an outer derivative, after integration by parts."""
        if self.axis.walled:
            return self._sampled @ self._held(self._testing(order))
        return -self.values(order) if order > 0 and order % 2 else self.values(order)

    def probed(self, order: int) -> Array:
        """As `tests`, for the three `probes`, which need not vanish anywhere: ``(3, nodes)``."""
        if self.axis.walled:
            return self.probes @ self._testing(order).T @ self._sampled.T
        return self.probes @ self.tests(order).T

    @cached_property
    def _sampled(self) -> Array:
        table = self.axis.interpolation_matrix(self.fine.nodes) / self.roots
        return np.sqrt(self.fine.weights)[:, None] * table

    def _held(self, matrix: Array) -> Array:
        return matrix if self.inside is None else matrix @ self.inside

    def _chain(self, order: int) -> Array:
        """A derivative between walls. Every second one drops the flux at the faces, so each
        Laplacian in a higher order meets the walls' condition.
        """
        if order in (0, AT_FACE):
            return np.eye(self.size)
        if order == SPREAD:
            return np.eye(self.size) - np.outer(self.roots, self.roots) / self.axis.length
        first = self.roots[:, None] * self.axis.derivative_matrix() / self.roots
        if order in (1, ADJOINT):
            return first if order == 1 else -first.T
        second = -first.T @ first
        return second if order == 2 else self._held(self._chain(order - 2)) @ second

    def _between_walls(self, order: int) -> Array:
        """`_chain` at the quadrature's nodes. A last derivative that drops the flux is taken there,
        so that it meets a coefficient's own value at the wall.
        """
        if order != ADJOINT and (order % 2 or not order):
            return self._sampled @ self._chain(order)
        roots = np.sqrt(self.fine.weights)
        weak = -self.fine.derivative_matrix().T * roots / roots[:, None]
        return weak @ (self._sampled @ self._chain(derivatives(order) - 1))

    def _testing(self, order: int) -> Array:
        if derivatives(order) % 2:
            return -self._chain(order)
        return self._held(self._chain(order).T).T if order > 0 else self._chain(order)

    @cached_property
    def position(self) -> Array:
        """The quadrature's nodes, scaled to lie between -1 and 1."""
        return (self.fine.nodes - self.axis.middle) / (self.axis.length / 2)

    def beyond(self, fluxes: dict[int, Array]) -> tuple[Array, Array]:
        """The wavenumbers that only the quadrature resolves, and the squared size in each of
        ``Σ D^order fluxes[order]``, whose rows are weighted values at its nodes.
        """
        first = self.size // 2 + 1
        if not isinstance(self.axis, FourierAxis):
            return np.zeros(0), np.zeros(0)
        waves: Array = np.arange(first, self.fine.size // 2 + 1.0) * (
            2 * math.pi / self.axis.length
        )
        modes = np.zeros((len(waves), 1), complex)
        for order, flux in fluxes.items():
            modes = modes + np.fft.rfft(flux, axis=0)[first:] * ((1j * waves) ** order)[:, None]
        return waves, (np.abs(modes) ** 2).sum(axis=1) * (2 / self.fine.size)


#: Stands in for an axis that a problem lacks, so that every problem has at least three.
ABSENT = Basis(FourierAxis(0.0, 1.0, 1, periodic=True))
