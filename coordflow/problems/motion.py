"""The same problem in other coordinates and units."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from coordflow.problems.arrays import Array, Bounds, Function
from coordflow.problems.models import (
    DriftDiffusion,
    Model,
    ReactionDiffusion,
    Transport,
    VaryingDiffusion,
)
from coordflow.problems.references.base import Cover, Moments, Reference
from coordflow.problems.references.gaussians import GaussianMixture


@dataclass(frozen=True, eq=False)
class Motion:
    """``x' = length (rotation @ x + shift)`` and ``t' = time t``."""

    rotation: Array
    shift: Array
    length: float
    time: float

    @classmethod
    def checked(
        cls, d: int, rotation: ArrayLike | None, shift: ArrayLike, length: float, time: float
    ) -> "Motion":
        rotation = np.eye(d) if rotation is None else np.array(rotation, dtype=float)
        if rotation.shape != (d, d) or not np.allclose(
            rotation @ rotation.T, np.eye(d), rtol=0, atol=1e-10
        ):
            raise ValueError(f"rotation must be an orthogonal matrix of shape {(d, d)}")
        shift = np.array(shift, dtype=float)
        if shift.shape not in ((), (d,)) or not np.isfinite(shift).all():
            raise ValueError(f"shift must be one finite number or {d} of them, not {shift}")
        if not (0 < length < np.inf and 0 < time < np.inf):
            raise ValueError(f"length and time must be positive and finite, not {length}, {time}")
        return cls(rotation, shift + np.zeros(d), float(length), float(time))

    def forward(self, points: Array) -> Array:
        return self.length * (points @ self.rotation.T + self.shift)

    def backward(self, points: Array) -> Array:
        return (np.asarray(points) / self.length - self.shift) @ self.rotation

    def spread(self, covariance: Array) -> Array:
        """A covariance, or a stack of them, in the new coordinates."""
        return self.length**2 * self.rotation @ covariance @ self.rotation.T

    def box(self, bounds: Bounds, shape: tuple[int, ...]) -> tuple[Bounds, tuple[int, ...]]:
        """The smallest box round the moved one, and a shape that keeps the grid's spacing."""
        low, high = np.transpose(bounds)
        centre = self.forward((low + high) / 2)
        widths = abs(self.rotation) @ (high - low)
        points = widths * np.sqrt(self.rotation**2 @ (np.array(shape) / (high - low)) ** 2)
        half = self.length * widths / 2
        return (
            tuple(zip((centre - half).tolist(), (centre + half).tolist())),
            tuple(int(n) for n in np.ceil(points - 1e-6)),
        )

    def model(self, model: Model) -> Model:
        if isinstance(model, Transport):
            return Transport(MovedVector(model.velocity, self))
        if isinstance(model, ReactionDiffusion):
            alpha = model.alpha * self.length**2 / self.time
            return ReactionDiffusion(alpha, model.rate / self.time)
        if isinstance(model, VaryingDiffusion):
            scaled = MovedScalar(model.diffusion, self, self.length**2 / self.time)
            return VaryingDiffusion(MovedVector(model.drift, self), scaled)
        diffusion = model.diffusion
        if isinstance(diffusion, np.ndarray):
            diffusion = self.spread(diffusion)
            diffusion = (diffusion + diffusion.T) / 2
        else:
            diffusion = diffusion * self.length**2
        return DriftDiffusion(MovedVector(model.drift, self), diffusion / self.time)


@dataclass(frozen=True, eq=False)
class MovedScalar:
    function: Function
    motion: Motion
    amplitude: float = 1.0

    def __call__(self, points: Array) -> Array:
        return self.amplitude * self.function(self.motion.backward(points))


@dataclass(frozen=True, eq=False)
class MovedVector:
    velocity: Function
    motion: Motion

    def __call__(self, points: Array) -> Array:
        motion = self.motion
        turned = self.velocity(motion.backward(points)) @ motion.rotation.T
        return turned * (motion.length / motion.time)


@dataclass(frozen=True, eq=False)
class _MovedCover:
    cover: Cover
    motion: Motion

    def peaks(self) -> Array:
        return self.motion.forward(self.cover.peaks())

    def draw(self, m: int, power: float, rng: np.random.Generator) -> Array:
        return self.motion.forward(self.cover.draw(m, power, rng))

    def log_density(self, points: Array, power: float) -> Array:
        log_volume = points.shape[1] * np.log(self.motion.length)
        return self.cover.log_density(self.motion.backward(points), power) - log_volume


class MovedReference(Reference):
    def __init__(self, original: Reference, motion: Motion, amplitude: float) -> None:
        self.original = original
        self.motion = motion
        self.amplitude = amplitude
        self.pointwise = original.pointwise

    def values(self, points: Array, t: float) -> Array:
        values = self.original.values(self.motion.backward(points), self._before(t))
        return self.amplitude * values

    def cover(self, t: float) -> Cover:
        return _MovedCover(self.original.cover(self._before(t)), self.motion)

    def mixture(self, t: float) -> GaussianMixture:
        old, motion = self.original.mixture(self._before(t)), self.motion
        weights = old.weights * (self.amplitude * motion.length ** len(motion.shift))
        return GaussianMixture(weights, motion.forward(old.means), motion.spread(old.covariances))

    def moments(self, t: float) -> Moments:
        """The standard errors are upper bounds, as the entries' correlations are not known."""
        old, motion = self.original.moments(self._before(t)), self.motion
        gain = motion.length * abs(motion.rotation)
        return Moments(
            motion.forward(old.mean),
            motion.spread(old.covariance),
            gain @ old.mean_error,
            gain @ old.covariance_error @ gain.T,
        )

    def _before(self, t: float) -> float:
        # Without the rounding, a time that went through the change of units would miss the
        # original's cache by its last digit.
        return float(f"{t / self.motion.time:.14g}")
