"""A box with equally spaced nodes, and the Fourier calculus of values on it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.linalg import circulant

from coordflow.problems.arrays import Array, Bounds

FEWEST_POINTS = 8


def along(matrix: Array, values: Array, axis: int) -> Array:
    """The matrix applied to one axis. On grids this small that is faster than a pair of FFTs."""
    shape = values.shape
    if axis == len(shape) - 1:
        product = values.reshape(-1, shape[axis]) @ matrix.T
    else:
        product = matrix @ values.reshape(math.prod(shape[:axis]), shape[axis], -1)
    return product.reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])


@dataclass(frozen=True)
class Box:
    """The nodes are the centres of the cells, so that both faces of an axis are treated alike."""

    bounds: Bounds
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    #: The greatest speed along each axis where there is anything to move. A faster drift, in the
    #: corners, would only shorten the steps, and is slowed to this.
    speeds: tuple[float, ...] | None = None

    @property
    def spacing(self) -> Array:
        return np.diff(self.bounds).ravel() / self.shape

    def nodes(self, axis: int) -> Array:
        return self.bounds[axis][0] + (np.arange(self.shape[axis]) + 0.5) * self.spacing[axis]

    def axes(self) -> list[Array]:
        """The nodes of each axis, shaped to broadcast against each other."""
        nodes = map(self.nodes, range(len(self.shape)))
        return list(np.meshgrid(*nodes, indexing="ij", sparse=True))

    def points(self) -> Array:
        return np.stack(np.broadcast_arrays(*self.axes()), axis=-1).reshape(-1, len(self.shape))

    def integral(self, values: Array) -> float:
        return float(values.sum() * self.spacing.prod())

    def waves(self, axis: int) -> Array:
        return 2 * np.pi * fft.rfftfreq(self.shape[axis], self.spacing[axis])

    def multiplier(self, axis: int, symbol: Array) -> Array:
        """The matrix that multiplies the modes of `waves` by `symbol`."""
        matrix = circulant(fft.irfft(symbol, self.shape[axis]))
        # `along` transposes the last axis's matrix, and BLAS is fastest if that leaves it in order.
        return np.asfortranarray(matrix) if axis == len(self.shape) - 1 else matrix

    def faster(self, factor: float) -> "Box":
        return replace(self, speeds=self.speeds and tuple(factor * s for s in self.speeds))

    def changed(self, axis: int, lower: float = 0, upper: float = 0, finer: float = 1) -> "Box":
        """With the faces moved out by shares of the width, and the spacing divided by `finer`."""
        if self.periodic[axis]:
            lower = upper = 0
        bounds, shape = list(self.bounds), list(self.shape)
        a, b = bounds[axis]
        bounds[axis] = (a - lower * (b - a), b + upper * (b - a))
        shape[axis] = max(FEWEST_POINTS, round(shape[axis] * (1 + lower + upper) * finer))
        return replace(self, bounds=tuple(bounds), shape=tuple(shape))

    def resampled(self, values: Array, target: "Box") -> Array:
        """The trigonometric interpolant at the nodes of `target`, and zero outside this box."""
        for axis, (n, (a, b)) in enumerate(zip(self.shape, self.bounds)):
            x = target.nodes(axis)
            counts = np.where(2 * np.arange(n // 2 + 1) % n, 2, 1)
            phases = np.exp(1j * np.outer(x - self.nodes(axis)[0], self.waves(axis)))
            matrix = (phases * counts @ fft.rfft(np.eye(n), axis=0)).real / n
            values = along(matrix * ((a <= x) & (x <= b))[:, None], values, axis)
        return values
