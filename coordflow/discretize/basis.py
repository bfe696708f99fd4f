"""The trial functions of one axis, and the finer quadrature on which they are tested.

A function's coordinates are its values at the axis's nodes times the roots of their metric, so the
basis is orthonormal. It is tested with itself over the powers of the axis. Those tests hold the
constant, so every divergence conserves mass, until they are projected on the functions that vanish
at an absorbing wall.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from coordflow.equations.form import Trace
from coordflow.fields.axes import Axis, FourierAxis, HermiteAxis
from coordflow.fields.elements import PLAIN, Powers
from coordflow.fields.polynomial import BOTH, NEITHER, PolynomialAxis, Sides
from coordflow.kernels.linalg import Array

#: In place of the order of an outer derivative: test with functions of zero mean, so that what a
#: term takes away is spread evenly over the axis.
SPREAD = -1
#: In place of the outer order 0, for a loss at a face, which is no potential.
AT_FACE = -2

# Below this, in place of an order, stand the traces of the two faces.
_TRACES = -6
# A reset lies where two elements meet, and is read in both, at this share of the axis from there.
_ASIDE = 1e-13

_HERMITE_POINTS = 600
# The mean field of one axis may overstate how fast a residual dies out. Between walls the highest
# modes are thin layers, which truly die out that much faster.
_MOST_DAMPING, _MOST_DAMPING_AT_WALLS = 30.0, 1e4


@lru_cache(maxsize=48)
def _fourier_values(size: int, points: int, order: int, offset: float) -> Array:
    waves = np.arange(size // 2 + 1)[:, None]
    modes = np.exp(2j * math.pi * waves * (offset / points - np.arange(size) / size))
    return np.fft.irfft(modes * (1j * waves) ** order, points, axis=0) * math.sqrt(points / size)


def stopping(sides: Sides) -> int:
    """In place of the order 1: the derivative that drops the flux at these faces. The order 1
    itself drops it at both as an outer derivative, and at neither as an inner one.
    """
    return AT_FACE - 1 - sides[0] - 2 * sides[1]


_STOPPED = {stopping(sides): sides for sides in (NEITHER, (True, False), (False, True), BOTH)}


def tracing(side: int, trace: Trace) -> int:
    """In place of an order: the constant function that has the value of a trace at this face."""
    return _TRACES - 1 - side - 2 * trace


def derivatives(order: int) -> int:
    """How many derivatives an order, or what stands in its place, takes."""
    return 1 if order in _STOPPED else max(order, 0)


def _quadrature(axis: PolynomialAxis, points: int, orders: Powers) -> PolynomialAxis:
    """Twice the nodes, with the powers of the flux: those of the axis plus the `orders` with which
    the diffusion vanishes, less what is whole.
    """
    least = np.maximum(2 * np.array(axis.counts), points * np.diff(axis.edges) / axis.length)
    unit = 16 if axis.plain else 4
    counts = unit * np.ceil(least / unit - 1e-9).astype(int)
    sums = (round(p + order, 4) if order else p for p, order in zip(axis.powers, orders))
    lower, upper = (power - math.ceil(power) for power in sums)
    return replace(axis, counts=tuple(counts.tolist()), powers=(lower, upper))


def trial_axis(axis: Axis) -> Axis:
    """The axis without a Nyquist mode, which has no derivative and which diffusion cannot damp."""
    if isinstance(axis, FourierAxis) and axis.size % 2 == 0:
        return FourierAxis(axis.lower, axis.upper, axis.size + 1, axis.periodic)
    return axis


class Basis:
    """The basis of a `trial_axis`, with a quadrature of at least `points` nodes.

    Its functions vanish at the faces that are `held`, whose walls may have places of `resets`. For
    `orders`, see `_quadrature`.
    """

    def __init__(
        self,
        axis: Axis,
        points: int = 0,
        held: Sides = NEITHER,
        orders: Powers = PLAIN,
        resets: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        self.axis, self.size, self.held = axis, axis.size, held
        self.orders, self.resets = orders, resets
        self.roots = np.sqrt(axis.metric)
        #: Its product with a function is the integral.
        self.mass = axis.weights / self.roots
        #: The unit vector along that.
        self.constant = self.mass / np.linalg.norm(self.mass)
        #: The projection on the functions that vanish where they have to, if there is such a face.
        self.inside: Array | None = None
        #: The last two give the mass that `inside` takes from a function at each face. The first
        #: gives its integral but for half of that, so that two walls share the mass at their edge.
        self.probes = np.vstack([self.mass, np.zeros((2, axis.size))])
        if isinstance(axis, PolynomialAxis) and any(held):
            projection, masses = axis.holding(held)
            self.inside = self.roots[:, None] * projection / self.roots
            self.probes[1:] = masses / self.roots
            self.probes[0] -= self.probes[1:].sum(axis=0) / 2
            # No mass is conserved here, so the smoothest function stands in for the constant.
            gaps = np.abs(axis.nodes[:, None] - np.array([axis.lower, axis.upper])[list(held)])
            smooth = self.mass * gaps.prod(axis=1)
            self.constant = smooth / np.linalg.norm(smooth)
        #: Whether the box's two faces are glued together, though the coefficients differ there.
        self.seam = isinstance(axis, FourierAxis) and not axis.periodic
        #: How far its mean field is trusted to damp a residual.
        self.most_damping = _MOST_DAMPING_AT_WALLS if axis.polynomial else _MOST_DAMPING
        self._values: dict[int, Array] = {}
        self._probed: dict[int, Array] = {}
        self.fine: Axis = axis
        if isinstance(axis, HermiteAxis):
            self.fine = HermiteAxis(min(2 * axis.size, _HERMITE_POINTS), axis.center, axis.scale)
        elif isinstance(axis, PolynomialAxis):
            self.fine = _quadrature(axis, points, orders)
        elif isinstance(axis, FourierAxis) and axis.size > 1:
            count = 16 * math.ceil(max(2 * axis.size, points) / 16)
            shift = self.seam * axis.length / count / 2
            self.fine = FourierAxis(axis.lower + shift, axis.upper + shift, count, axis.periodic)

    @cached_property
    def space(self) -> Array | None:
        """Orthonormal columns that span what `inside` keeps."""
        if self.inside is None:
            return None
        values, vectors = np.linalg.eigh(self.inside)
        return vectors[:, values > 0.5]

    def values(self, order: int) -> Array:
        """That derivative of the basis at the quadrature's nodes, times their weights' roots."""
        if order not in self._values:
            axis, fine = self.axis, self.fine
            if isinstance(axis, PolynomialAxis):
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
        if self.axis.polynomial:
            return self._held(self._testing(order))
        return -self.values(order) if order > 0 and order % 2 else self.values(order)

    def probed(self, order: int) -> Array:
        """As `tests`, for the three `probes`, which need not vanish anywhere: ``(3, nodes)``."""
        if order not in self._probed:
            tests = self._testing(order) if self.axis.polynomial else self.tests(order)
            self._probed[order] = self.probes @ tests.T
        return self._probed[order]

    def _held(self, matrix: Array) -> Array:
        return matrix if self.inside is None else matrix @ self.inside

    def _on_quadrature(self, matrix: Array) -> Array:
        roots = np.sqrt(self.fine.weights)
        return roots[:, None] * matrix / roots

    def _stopping(self, sides: Sides) -> Array:
        assert isinstance(self.fine, PolynomialAxis)
        return self._on_quadrature(self.fine.stopping(sides))

    @cached_property
    def _weak(self) -> Array:
        assert isinstance(self.fine, PolynomialAxis)
        return self._on_quadrature(self.fine.weak_derivative())

    @cached_property
    def _sampled(self) -> tuple[Array, Array]:
        """The trial and the test functions at the quadrature's nodes."""
        axis, fine = self.axis, self.fine
        assert isinstance(axis, PolynomialAxis) and isinstance(fine, PolynomialAxis)
        cardinal = np.sqrt(fine.weights)[:, None] * axis.cardinal(fine.nodes)
        return axis.powers_at(fine.nodes)[:, None] * cardinal / (
            axis.shape * self.roots
        ), cardinal / self.mass

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """Their derivatives. On the finer quadrature, a jump between elements gives a spike that no
        slope within them can cancel, so diffusion closes it without a penalty.
        """
        (trial, test), axis = self._sampled, self.axis
        if isinstance(axis, PolynomialAxis) and axis.plain:
            slope = trial @ (self.roots[:, None] * axis.derivative_matrix() / self.roots)
            return slope, slope
        return self._on_quadrature(self.fine.derivative_matrix()) @ trial, -self._weak.T @ test

    @cached_property
    def _laplacian(self) -> Array:
        return -self._slopes[1].T @ self._slopes[0]

    def traces(self, order: int) -> tuple[Array, Array]:
        """What a face's `tracing` reads of the trial functions, and of the tests."""
        axis, (trace, side) = self.axis, divmod(_TRACES - 1 - order, 2)
        assert isinstance(axis, PolynomialAxis)
        trial = test = axis.at_faces()[side]
        if trace == Trace.SLOPE:
            test = axis.slopes_at(side)
            trial = test + trial * axis.powers[1 - side] / axis.length
        elif trace == Trace.RESET:
            places = self.resets[side] + _ASIDE * axis.length * np.array([-1, 1])
            test = axis.cardinal(places).mean(axis=0)
            trial = test * axis.powers_at(places).mean()
        return trial / (axis.shape * self.roots), test / self.mass

    def _level(self, row: Array) -> Array:
        return np.outer(np.sqrt(self.fine.weights / self.axis.length), row)

    def _between_walls(self, order: int) -> Array:
        """An inner derivative. Every second one drops the flux at the faces, so each Laplacian in a
        higher order meets the walls' condition. The last is taken at the quadrature's nodes, where
        it meets a coefficient's own value at the wall.
        """
        trial, slope = self._sampled[0], self._slopes[0]
        if order < _TRACES:
            return self._level(self.traces(order)[0])
        if order in _STOPPED:
            return slope + self._stopping(_STOPPED[order]) @ trial
        if order > 2:
            return self._held(self._between_walls(order - 2)) @ self._laplacian
        return (trial, slope)[order] if order < 2 else self._weak @ slope

    def _testing(self, order: int) -> Array:
        test, slope = self._sampled[1], self._slopes[1]
        if order < _TRACES:
            return self._level(self.traces(order)[1])
        if order in _STOPPED:
            lower, upper = _STOPPED[order]
            return -slope - self._stopping((not lower, not upper)).T @ test
        if order == SPREAD:
            return test - np.outer(test @ self.mass, self.mass / (self.mass @ self.mass))
        if order == 2 and any(self.orders):
            # The diffusion times the solution is not among the trial functions, even roughly.
            return -self._on_quadrature(self.fine.derivative_matrix()).T @ slope
        if order > 1:
            return self._held(self._testing(order - 2)) @ self._laplacian.T
        return -slope if order == 1 else test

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
