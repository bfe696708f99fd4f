"""Independent double wells behind a rotation: a product of one-dimensional solutions."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.linalg import expm

from coordflow.problems.arrays import Array
from coordflow.problems.references.base import Moments, Reference
from coordflow.problems.references.spectral import DenseField

# The stationary density exp(z² − z⁴/2) is below 1e-27 at the ends.
_HALF_WIDTH = 3.5
_NODES = np.linspace(-_HALF_WIDTH, _HALF_WIDTH, 161, endpoint=False)
_SPACING = _NODES[1] - _NODES[0]


def _profile(z: Array) -> Array:
    square = z * z
    return np.exp(-square * (square + 1))


_MASS = _profile(_NODES).sum() * _SPACING


@lru_cache(maxsize=16)
def _propagator(t: float) -> Array:
    """The matrix that advances ``p_t = −((z − z³) p)_z + p_zz / 2`` by ``t``."""
    n = len(_NODES)
    waves = 2j * np.pi * fft.fftfreq(n, _SPACING)
    derivative = fft.ifft(waves[:, None] * fft.fft(np.eye(n), axis=0), axis=0).real
    return expm(t * derivative @ (derivative / 2 - np.diag(_NODES - _NODES**3)))


@dataclass(frozen=True, eq=False)
class HiddenWells(Reference):
    """In ``z = frameᵀ x`` each axis has the drift ``z − z³`` and starts about its own centre."""

    frame: Array
    centres: Array
    pointwise = True

    def start(self, points: Array) -> Array:
        return np.prod(_profile(points @ self.frame - self.centres) / _MASS, axis=1)

    def drift(self, points: Array) -> Array:
        z = points @ self.frame
        return (z - z * z * z) @ self.frame.T

    def values(self, points: Array, t: float) -> Array:
        box = ((-_HALF_WIDTH, _HALF_WIDTH),)
        pairs = zip(self._factors(t), (points @ self.frame).T)
        return np.prod([DenseField(factor, box)(z[:, None]) for factor, z in pairs], axis=0)

    def cover(self, t: float) -> "_ProductCover":
        factors = self._factors(t)
        return _ProductCover(self.frame, np.maximum(factors / factors.max(axis=1)[:, None], 1e-16))

    def moments(self, t: float) -> Moments:
        masses = self._factors(t) * _SPACING
        mean = masses @ _NODES
        variance = masses @ _NODES**2 - mean**2
        return Moments.exact(self.frame @ mean, self.frame * variance @ self.frame.T)

    def _factors(self, t: float) -> Array:
        """Each axis's density at the nodes, (d, n)."""
        return _profile(_NODES - self.centres[:, None]) / _MASS @ _propagator(t).T


@dataclass(frozen=True, eq=False)
class _ProductCover:
    """A product of histograms. No Gaussian fits a density with two humps on each of many axes."""

    frame: Array
    factors: Array

    def peaks(self) -> Array:
        return _NODES[self.factors.argmax(axis=1)][None] @ self.frame.T

    def draw(self, m: int, power: float, rng: np.random.Generator) -> Array:
        z = np.array([rng.choice(_NODES, m, p=chances) for chances in self._chances(power)]).T
        return (z + _SPACING * rng.uniform(-0.5, 0.5, z.shape)) @ self.frame.T

    def log_density(self, points: Array, power: float) -> Array:
        cells = np.rint((points @ self.frame - _NODES[0]) / _SPACING).astype(int)
        chances = self._chances(power)[np.arange(len(self.frame)), cells.clip(0, len(_NODES) - 1)]
        return np.log(np.maximum(chances, 1e-300) / _SPACING).sum(axis=1)

    def _chances(self, power: float) -> Array:
        tempered = self.factors**power
        return tempered / tempered.sum(axis=1, keepdims=True)
