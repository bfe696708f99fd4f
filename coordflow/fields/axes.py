"""One dimension of a grid: its nodes, quadrature, derivative and interpolation."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from coordflow.errors import require_memory
from coordflow.fields import checks
from coordflow.kernels.cores import times_mode
from coordflow.kernels.linalg import Array
from coordflow.kernels.terms import Action, act

# Beyond this size the FFT beats a matrix product.
_MATRIX_SIZE = 320

#: What stands at an axis's lower and upper face: a kind of wall, or None.
Walls = tuple[str | None, str | None]
OPEN: Walls = (None, None)


class Axis(ABC):
    """A spectral discretisation of one coordinate. Functions are zero beyond a non-periodic one."""

    size: int
    lower: float
    upper: float
    periodic: bool
    walls: Walls = OPEN
    #: The `Wall` at each face that has more than a word.
    conditions: tuple[Any, Any] = (None, None)
    #: Whether it is a `PolynomialAxis`. No frame turns such an axis.
    polynomial = False

    @property
    @abstractmethod
    def nodes(self) -> Array:
        """The points at which values are stored."""

    @property
    @abstractmethod
    def weights(self) -> Array:
        """The quadrature weights for dx."""

    @property
    @abstractmethod
    def bandwidth(self) -> float:
        """The highest wavenumber that the axis resolves."""

    @abstractmethod
    def derivative_matrix(self, order: int = 1) -> Array:
        """The matrix that takes values at the nodes to values of their derivative."""

    @abstractmethod
    def basis(self, points: Array) -> Array:
        """The basis functions at `points`, ``(m, modes)``."""

    @abstractmethod
    def coefficients(self, values: Array) -> Array:
        """The basis coefficients of ``(n, k)`` values, ``(modes, k)``."""

    @abstractmethod
    def mode_energy(self, values: Array) -> Array:
        """The squared size of ``(n, k)`` values in each mode, from the lowest to the highest."""

    @abstractmethod
    def mapped(self, scale: float, offset: float) -> Axis:
        """The axis whose nodes are ``scale * nodes + offset``, for a positive scale."""

    def __getstate__(self) -> dict[str, Any]:
        # Unpickled, the cached arrays would be writable.
        return {k: v for k, v in vars(self).items() if k not in ("nodes", "weights")}

    @property
    def length(self) -> float:
        """The width of the box."""
        return self.upper - self.lower

    @property
    def metric(self) -> Array:
        """The weights of the inner product in which errors are measured."""
        return self.weights

    @property
    def closed(self) -> bool:
        """Whether the box is all of the axis: a period, or an interval between walls."""
        return self.periodic or all(self.walls)

    @property
    def middle(self) -> float:
        """The centre of the box."""
        return (self.upper + self.lower) / 2

    def derivative_action(self, order: int = 1) -> Action:
        """The derivative in the form that is fastest to apply."""
        return self.derivative_matrix(order)

    def derivative(self, values: ArrayLike, order: int = 1) -> Array:
        """The derivative of values given at the nodes, along their first index."""
        return act(self.derivative_action(checks.count(order, "order")), self._at_nodes(values))

    def _at_nodes(self, values: ArrayLike) -> Array:
        array = checks.real_array(values, "values")
        if array.shape[:1] != (self.size,):
            raise ValueError(f"values must have shape ({self.size}, ...), got {array.shape}")
        return array

    def interpolation_matrix(self, points: ArrayLike) -> Array:
        """The ``(m, n)`` matrix that takes values at the nodes to values at `points`."""
        return self.interpolate(np.eye(self.size), points)

    def transfer_from(self, old: Axis) -> Array:
        """The matrix that takes a function's values on `old` to its values here."""
        return old.interpolation_matrix(self.nodes)

    def interpolate(self, values: ArrayLike, points: ArrayLike) -> Array:
        """Values given at the nodes along their first index, evaluated at ``(m,)`` points."""
        array, where = self._at_nodes(values), checks.real_array(points, "points")
        result = self.basis(where.ravel()) @ self.coefficients(array.reshape(self.size, -1))
        return result.reshape(where.size, *array.shape[1:])


def geometric(
    first: ArrayLike, ratio: NDArray[np.complex128], count: int
) -> NDArray[np.complex128]:
    """``first * ratio**j`` for j below `count`, ``(count, m)``: far cheaper than exponentials."""
    table = np.empty((count, len(ratio)), complex)
    table[0], done = first, 1
    while done < count:
        np.multiply(table[: min(done, count - done)], ratio, out=table[done : 2 * done])
        ratio, done = ratio * ratio, 2 * done
    return table


def _fourier_derivative(values: Array, order: int, unit: float) -> Array:
    n = len(values)
    symbol = (1j * unit * np.arange(n // 2 + 1)) ** order
    return np.fft.irfft(symbol[:, None] * np.fft.rfft(values, axis=0), n, axis=0)


@lru_cache(maxsize=128)
def _unit_derivative(size: int, order: int) -> Array:
    require_memory(size * size, "a derivative matrix")
    return _fourier_derivative(np.eye(size), order, 1.0)


@dataclass(frozen=True)
class FourierAxis(Axis):
    """`size` equally spaced nodes on ``[lower, upper)``.

    Unless `periodic`, the box stands in for the whole line: the function must vanish at its
    faces, and is zero outside.
    """

    lower: float
    upper: float
    size: int
    periodic: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "lower", checks.real_number(self.lower, "a lower bound"))
        object.__setattr__(self, "upper", checks.real_number(self.upper, "an upper bound"))
        object.__setattr__(self, "size", checks.count(self.size, "the number of points"))
        if not isinstance(self.periodic, bool | np.bool_):
            raise TypeError(f"periodic must be True or False, got {self.periodic!r}")
        object.__setattr__(self, "periodic", bool(self.periodic))
        if not 0 < self.length < math.inf:
            raise ValueError(f"an axis needs lower < upper, got ({self.lower}, {self.upper})")
        require_memory(self.size, "an axis")

    @cached_property
    def nodes(self) -> Array:
        return checks.frozen(self.lower + self.length / self.size * np.arange(self.size))

    @cached_property
    def weights(self) -> Array:
        return checks.frozen(np.full(self.size, self.length / self.size))

    @property
    def bandwidth(self) -> float:
        return math.pi * self.size / self.length

    def derivative_matrix(self, order: int = 1) -> Array:
        return _unit_derivative(self.size, order) * (2 * math.pi / self.length) ** order

    def derivative_action(self, order: int = 1) -> Action:
        if self.size <= _MATRIX_SIZE:
            return self.derivative_matrix(order)
        return partial(_fourier_derivative, order=order, unit=2 * math.pi / self.length)

    def basis(self, points: Array) -> Array:
        phase = (points - self.lower) / self.length
        first = 1.0 if self.periodic else self.contains(points)
        waves = geometric(first, np.exp(-2j * math.pi * (phase % 1.0)), self.size // 2 + 1)
        return np.ascontiguousarray(waves.T).view(np.float64)

    def contains(self, points: Array) -> NDArray[np.bool_]:
        """Which points lie in the box, its faces included."""
        return np.abs(points - self.middle) <= (0.5 + 1e-12) * self.length

    def _multiplicity(self) -> Array:
        """How many complex modes each real one stands for: the mean and Nyquist modes only one."""
        return np.where(2 * np.arange(self.size // 2 + 1) % self.size, 2.0, 1.0)

    def coefficients(self, values: Array) -> Array:
        modes = np.fft.rfft(values, axis=0) * (self._multiplicity() / self.size)[:, None]
        return np.stack([modes.real, modes.imag], axis=1).reshape(-1, values.shape[1])

    def mode_energy(self, values: Array) -> Array:
        modes = np.ascontiguousarray(np.fft.rfft(values, axis=0)).view(np.float64)
        return np.einsum("ij,ij->i", modes, modes) * self._multiplicity()

    def mapped(self, scale: float, offset: float) -> FourierAxis:
        lower, upper = scale * self.lower + offset, scale * self.upper + offset
        return FourierAxis(lower, upper, self.size, self.periodic)


def _hermite_functions(points: Array, count: int) -> Array:
    """The first `count` orthonormal Hermite functions, ``(m, count)``."""
    points = np.clip(points, -100.0, 100.0)
    table = np.zeros((count + 1, len(points)))
    table[0] = math.pi**-0.25 * np.exp(-(points**2) / 2)
    for j in range(1, count):
        table[j] = math.sqrt(2 / j) * points * table[j - 1] - math.sqrt(1 - 1 / j) * table[j - 2]
    return table[:count].T


@lru_cache(maxsize=32)
def _hermite_rule(size: int) -> tuple[Array, Array, Array]:
    """Nodes, weights for dx, and the matrix from values to coefficients."""
    ladder = np.diag(np.sqrt(np.arange(1, size) / 2), 1)
    nodes = np.linalg.eigvalsh(ladder + ladder.T)
    table = _hermite_functions(nodes, size)
    weights = 1 / np.sum(table**2, axis=1)
    return nodes, weights, table.T * weights


@dataclass(frozen=True)
class HermiteAxis(Axis):
    """`size` Gauss-Hermite nodes on the whole line.

    The basis is the Hermite functions of ``(x - center) / scale``, so the axis suits functions
    that decay like ``exp(-(x - center)**2 / (2 * scale**2))``. The weights integrate dx.
    """

    size: int
    center: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", checks.count(self.size, "the number of points", 2))
        object.__setattr__(self, "center", checks.real_number(self.center, "center"))
        object.__setattr__(self, "scale", checks.positive(self.scale, "scale"))
        if self.size > 600:
            raise ValueError(f"a Hermite axis underflows beyond 600 points, got {self.size}")
        reach = self.scale * math.sqrt(2 * self.size + 1)
        object.__setattr__(self, "lower", self.center - reach)
        object.__setattr__(self, "upper", self.center + reach)
        object.__setattr__(self, "periodic", False)

    @cached_property
    def nodes(self) -> Array:
        return checks.frozen(self.center + self.scale * _hermite_rule(self.size)[0])

    @cached_property
    def weights(self) -> Array:
        return checks.frozen(self.scale * _hermite_rule(self.size)[1])

    @property
    def bandwidth(self) -> float:
        return math.sqrt(2 * self.size + 1) / self.scale

    def derivative_matrix(self, order: int = 1) -> Array:
        nodes, _, analysis = _hermite_rule(self.size)
        modes = self.size + order
        ladder = np.diag(np.sqrt(np.arange(1, modes) / 2), 1)
        power = np.linalg.matrix_power((ladder - ladder.T) / self.scale, order)
        return _hermite_functions(nodes, modes) @ power[:, : self.size] @ analysis

    def basis(self, points: Array) -> Array:
        return _hermite_functions((points - self.center) / self.scale, self.size)

    def coefficients(self, values: Array) -> Array:
        return _hermite_rule(self.size)[2] @ values

    def mode_energy(self, values: Array) -> Array:
        return np.sum(self.coefficients(values) ** 2, axis=1)

    def mapped(self, scale: float, offset: float) -> HermiteAxis:
        return HermiteAxis(self.size, scale * self.center + offset, scale * self.scale)


def resample_core(core: Array, old: Axis, new: Axis, sign: float = 1.0) -> Array:
    """A core on `old` evaluated at `sign` times the nodes of `new`."""
    if old == new and sign == 1.0:
        return core
    if new.polynomial:
        return times_mode(new.transfer_from(old), core)
    r, n, s = core.shape
    values, basis = core.transpose(1, 0, 2).reshape(n, r * s), old.basis(sign * new.nodes)
    if r * s > n:
        moved = (basis @ old.coefficients(np.eye(n))) @ values
    else:
        moved = basis @ old.coefficients(values)
    return np.ascontiguousarray(moved.reshape(-1, r, s).transpose(1, 0, 2))
