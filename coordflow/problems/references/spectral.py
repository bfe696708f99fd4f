"""A dense Fourier solver: the reference where no formula exists, and a baseline for timing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from coordflow.problems.arrays import Array, Bounds, Function, inside
from coordflow.problems.models import DriftDiffusion, Model, ReactionDiffusion, VaryingDiffusion
from coordflow.problems.references.base import Reference
from coordflow.problems.references.gaussians import GaussianMixture


def mesh(bounds: Bounds, shape: Sequence[int]) -> Array:
    """The nodes of a periodic grid, as (n1 ⋯ nd, d) points in C order."""
    axes = [np.linspace(a, b, n, endpoint=False) for (a, b), n in zip(bounds, shape)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


@dataclass(frozen=True, eq=False)
class DenseField:
    """Values on :func:`mesh`. Calling it interpolates; outside the box the result is zero."""

    values: Array
    bounds: Bounds

    def points(self) -> Array:
        return mesh(self.bounds, self.values.shape)

    def integrate(self, weight: Function | None = None) -> float:
        """The integral of the field, times ``weight`` if there is one."""
        values = self.values.ravel() * (1 if weight is None else weight(self.points()))
        return float(values.mean() * np.prod(np.diff(self.bounds)))

    def __call__(self, points: ArrayLike) -> Array:
        points = np.asarray(points, dtype=float)
        shape = self.values.shape
        modes = fft.rfftn(self.values, norm="forward")
        modes[..., 1 : (shape[-1] + 1) // 2] *= 2
        waves = _wavenumbers(self.bounds, shape)
        result = np.zeros(len(points))
        live = np.flatnonzero(inside(points, self.bounds))
        batch = max(1, 2**20 // max(modes[0].size, len(modes)))
        for first in range(0, len(live), batch):
            rows = live[first : first + batch]
            offsets = points[rows] - np.array(self.bounds)[:, 0]
            phases = [np.exp(1j * np.outer(x, k)) for x, k in zip(offsets.T, waves)]
            partial = phases[0] @ modes.reshape(len(modes), -1)
            for phase in phases[1:]:
                partial = (phase[:, None] @ partial.reshape(*phase.shape, -1))[:, 0]
            result[rows] = partial[:, 0].real
        return result


def solve_dense(
    model: Model, start: Function, bounds: Bounds, shape: Sequence[int], t_end: float, dt: float
) -> DenseField:
    """Solve on a periodic box, in equal steps of at most ``dt``.

    The scheme is the fourth-order exponential one of Cox and Matthews. Diffusion is integrated
    exactly, so only transport and reaction limit the step.
    """
    if t_end < 0 or dt <= 0:
        raise ValueError(f"t_end must be at least 0 and dt above 0, not {t_end} and {dt}")
    shape = tuple(shape)
    points = mesh(bounds, shape)
    symbol, rest = _split(model, points, _wavenumbers(bounds, shape), shape)
    steps = int(np.ceil(t_end / dt - 1e-9))
    h = t_end / max(steps, 1)
    half, full = np.exp(h / 2 * symbol), np.exp(h * symbol)
    stage = h / 2 * _phi(h / 2 * symbol)[0]
    phi1, phi2, phi3 = _phi(h * symbol)
    first, middle = h * (phi1 - 3 * phi2 + 4 * phi3), h * (2 * phi2 - 4 * phi3)
    last = h * (4 * phi3 - phi2)

    u = fft.rfftn(start(points).reshape(shape))
    limit = 1e6 * max(abs(u).max(), u.size)
    for step in range(steps):
        slope_u, decayed = rest(u), half * u
        a = decayed + stage * slope_u
        slope_a = rest(a)
        slope_b = rest(decayed + stage * slope_a)
        slope_c = rest(half * a + stage * (2 * slope_b - slope_u))
        u = full * u + first * slope_u + middle * (slope_a + slope_b) + last * slope_c
        if not abs(u).max() < limit:
            raise ValueError(f"dt = {dt} is unstable on this grid by t = {(step + 1) * h:.3g}")
    return DenseField(fft.irfftn(u, shape), bounds)


@dataclass(frozen=True, eq=False)
class DenseSolve(Reference):
    """A dense solution in the coordinates ``z = rotation @ x``, where it needs few points."""

    model: Model
    start: Function
    bounds: Bounds
    shape: tuple[int, ...]
    dt: float
    rotation: Array
    pointwise = True

    def field(self, t: float) -> DenseField:
        """The solution as a function of ``z``."""
        return _solved(self, t)

    def values(self, points: Array, t: float) -> Array:
        return self.field(t)(points @ self.rotation.T)

    def cover(self, t: float) -> GaussianMixture:
        field = self.field(t)
        points, weights = field.points() @ self.rotation, abs(field.values.ravel())
        mean = np.average(points, axis=0, weights=weights)
        return GaussianMixture.normal(mean, np.cov(points.T, aweights=weights, ddof=0))


@lru_cache(maxsize=16)
def _solved(dense: DenseSolve, t: float) -> DenseField:
    return solve_dense(dense.model, dense.start, dense.bounds, dense.shape, t, dense.dt)


def _wavenumbers(bounds: Bounds, shape: tuple[int, ...]) -> list[Array]:
    """One array an axis, shaped to broadcast against a real FFT."""
    frequencies = [fft.fftfreq] * (len(shape) - 1) + [fft.rfftfreq]
    axes = [2 * np.pi * f(n, (b - a) / n) for f, n, (a, b) in zip(frequencies, shape, bounds)]
    return list(np.meshgrid(*axes, indexing="ij", sparse=True))


def _split(
    model: Model, points: Array, waves: list[Array], shape: tuple[int, ...]
) -> tuple[Array, Callable[[Array], Array]]:
    """The right-hand side in Fourier space, as a diagonal symbol and the rest."""
    d = len(shape)
    if isinstance(model, VaryingDiffusion):
        raise TypeError("the dense Fourier solver needs a constant diffusion")
    if isinstance(model, ReactionDiffusion):

        def reaction(modes: Array) -> Array:
            u = fft.irfftn(modes, shape)
            return fft.rfftn(-model.rate * u * u * u)

        return np.asarray(model.rate - model.alpha * sum(k**2 for k in waves)), reaction

    # The highest mode of an even axis has no real derivative.
    slopes = [-1j * k * (np.arange(k.size) * 2 != n).reshape(k.shape) for k, n in zip(waves, shape)]
    field = model.drift if isinstance(model, DriftDiffusion) else model.velocity
    components = np.ascontiguousarray(field(points).T).reshape(d, *shape)

    def divergence(modes: Array) -> Array:
        u = fft.irfftn(modes, shape)
        return np.asarray(sum(s * fft.rfftn(f * u) for s, f in zip(slopes, components)))

    def advection(modes: Array) -> Array:
        return fft.rfftn(sum(f * fft.irfftn(s * modes, shape) for s, f in zip(slopes, components)))

    if isinstance(model, DriftDiffusion):
        diffusion = model.diffusion_matrix(d)
        symbol = -sum(diffusion[i, j] * waves[i] * waves[j] for i, j in np.ndindex(d, d))
        return np.asarray(symbol), divergence
    return np.zeros(1), advection


def _phi(z: Array) -> tuple[Array, Array, Array]:
    """``φ_k(z) = Σ_j z^j / (j + k)!`` for k = 1, 2, 3."""
    small = abs(z) < 1
    near, far = np.where(small, z, 0.0), np.where(small, 1.0, z)
    # The closed forms cancel near zero, where the series converges quickly.
    series = np.ones_like(near)
    for j in range(20, 3, -1):
        series = 1 + near * series / j
    near3 = series / 6
    near2 = 1 / 2 + near * near3
    far1 = np.expm1(far) / far
    far2 = (far1 - 1) / far
    return (
        np.where(small, 1 + near * near2, far1),
        np.where(small, near2, far2),
        np.where(small, near3, (far2 - 1 / 2) / far),
    )
