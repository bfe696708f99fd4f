"""A problem together with what is known of its solution."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from coordflow.fields import FTTField, Grid
from coordflow.problems import measures
from coordflow.problems.arrays import Array, Bounds, Function
from coordflow.problems.models import DriftDiffusion, Model, VaryingDiffusion
from coordflow.problems.motion import Motion, MovedReference, MovedScalar
from coordflow.problems.references.base import Moments, Reference
from coordflow.problems.references.gaussians import GaussianMixture
from coordflow.problems.references.spectral import DenseField, solve_dense
from coordflow.ridge import RidgeTensor

Shape = int | Sequence[int] | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Problem:
    """An initial condition, perhaps an equation, and a reference that uses no tensor train.

    Wherever a method takes a time ``t``, it defaults to ``t_end``.
    """

    name: str
    #: A label such as "E6" for the numbered problems, otherwise empty.
    label: str = ""
    summary: str
    #: A box that holds the solution until ``t_end``.
    bounds: Bounds
    shape: tuple[int, ...]
    #: One flag an axis.
    periodic: tuple[bool, ...] = ()
    #: For each axis that has walls, what stands at its lower and its upper face.
    walls: Mapping[int, tuple[str | None, str | None]] = field(default_factory=dict)
    #: The initial condition, from (m, d) points to (m,) values.
    function: Function
    #: The initial condition as text.
    expression: str | None = None
    model: Model | None = None
    t_end: float = 0.0
    reference: Reference = field(default_factory=Reference)
    #: A frame ``gamma`` that is known to be good, with ``x = gamma y``.
    frame: Array | None = None
    #: How :meth:`initial` works: on the grid, from Gaussians, or by searching for a frame.
    construction: Literal["grid", "gaussians", "search"] = "grid"
    #: Reference values at ``t_end``, by point.
    point_values: Mapping[tuple[float, ...], float] = field(default_factory=dict)
    #: Other reference figures. Ranks are interior ranks after rounding to 1e-6.
    figures: Mapping[str, Any] = field(default_factory=dict)
    #: Settings and results from the literature. Times are in seconds on the authors' machine.
    published: Mapping[str, Any] = field(default_factory=dict)
    #: Functions whose expectations at ``t_end`` are in ``figures``, under the same keys.
    observables: Mapping[str, Function] = field(default_factory=dict)
    #: The uncertainties of the figures, where they are recorded.
    uncertainties: Mapping[str, float] = field(default_factory=dict)
    #: Moments and probabilities of the stationary density.
    stationary: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.periodic:
            object.__setattr__(self, "periodic", (False,) * self.ndim)
        if self.frame is not None:
            # The catalogue hands the same problem to every caller.
            self.frame.setflags(write=False)

    def __repr__(self) -> str:
        return f"<Problem {self.name}: d = {self.ndim}, t_end = {self.t_end:g}>"

    @property
    def ndim(self) -> int:
        return len(self.bounds)

    @property
    def pde(self) -> Any:
        """A new coordflow equation, or None if the problem is only a function."""
        return None if self.model is None else self.model.equation()

    @property
    def has_exact(self) -> bool:
        """Whether :meth:`exact`, :meth:`error` and :meth:`l2_error` are available."""
        return self.reference.pointwise

    def grid(self, shape: Shape = None) -> Grid:
        return Grid(
            list(self.bounds), shape=self._shape(shape), periodic=self.periodic, walls=self.walls
        )

    def initial(self, tol: float = 1e-6, shape: Shape = None) -> FTTField | RidgeTensor:
        """The initial condition. Gaussian constructions are exact and choose their own grid."""
        if self.construction == "gaussians":
            start = self.mixture(0.0)
            if len(start.weights) == 1:
                return RidgeTensor.gaussian(start.means[0], start.covariances[0])
            return RidgeTensor.gaussian_mixture(start.weights, start.means, start.covariances)
        if self.construction == "search":
            return RidgeTensor.from_function(self.function, self.grid(shape), tol=tol)
        if self.expression is not None:
            return FTTField.from_expression(self.expression, self.grid(shape), tol=tol)
        return FTTField.from_function(self.function, self.grid(shape), tol=tol)

    def exact(self, points: ArrayLike, t: float | None = None) -> Array:
        """The reference solution at (m, d) points, to about 1e-9 of its peak."""
        points = np.asarray(points, dtype=float)
        if points.ndim != 2 or points.shape[1] != self.ndim:
            raise ValueError(f"points must have shape (m, {self.ndim}), not {points.shape}")
        return self.reference.values(points, self._time(t))

    def moments(self, t: float | None = None) -> Moments:
        """The reference mean and covariance."""
        return self.reference.moments(self._time(t))

    def mixture(self, t: float | None = None) -> GaussianMixture:
        """The solution as a sum of Gaussians, where it is one. This gives exact marginals."""
        return self.reference.mixture(self._time(t))

    def error(self, state: Function, t: float | None = None) -> float:
        """The largest difference from the reference, over the reference's peak."""
        points, exact = _scattered(self, self._time(t))
        return float(abs(_evaluate(state, points) - exact).max() / abs(exact).max())

    def l2_error(self, state: Function, t: float | None = None) -> float:
        """The relative L² error: by quadrature in 2D, otherwise by importance sampling."""
        points, weights, exact = _weighted(self, self._time(t))
        # Densities in many dimensions are too large or too small to be squared as they are.
        scale = np.sqrt(weights) / abs(exact).max()
        difference = _evaluate(state, points) - exact
        return float(np.linalg.norm(scale * difference) / np.linalg.norm(scale * exact))

    def solve_dense(self, dt: float, shape: Shape = None, t: float | None = None) -> DenseField:
        """Solve on the full grid with the dense Fourier solver, as a baseline."""
        shape = self._shape(shape)
        if self.model is None:
            raise ValueError(f"{self.name} has no equation to solve")
        if self.walls:
            raise ValueError(f"{self.name} has walls, which the dense Fourier solver cannot hold")
        if np.prod(shape, dtype=float) > 1e8:
            raise ValueError(f"a dense grid of shape {shape} has more than 1e8 points")
        return solve_dense(self.model, self.function, self.bounds, shape, self._time(t), dt)

    def moved(
        self,
        rotation: ArrayLike | None = None,
        shift: ArrayLike = 0.0,
        length: float = 1.0,
        time: float = 1.0,
    ) -> "Problem":
        """The same problem in ``x' = length (rotation @ x + shift)`` and ``t' = time t``.

        The initial condition and the coefficients become black-box functions. A Fokker-Planck
        density keeps its mass, and any other solution keeps its values. Of the figures, only
        the point values and the expectations of the observables carry over.
        """
        motion = Motion.checked(self.ndim, rotation, shift, length, time)
        if not np.allclose(motion.rotation.diagonal()[list(self.periodic)], 1, rtol=0, atol=1e-14):
            raise ValueError(f"a periodic axis of {self.name} cannot be rotated")
        if not np.allclose(motion.rotation.diagonal()[list(self.walls)], 1, rtol=0, atol=1e-14):
            raise ValueError(f"an axis of {self.name} that has a wall cannot be rotated")
        is_density = isinstance(self.model, DriftDiffusion | VaryingDiffusion)
        amplitude = motion.length**-self.ndim if is_density else 1.0
        bounds, shape = motion.box(self.bounds, self.shape)
        return replace(
            self,
            bounds=bounds,
            shape=shape,
            function=MovedScalar(self.function, motion, amplitude),
            expression=None,
            model=None if self.model is None else motion.model(self.model),
            t_end=motion.time * self.t_end,
            reference=MovedReference(self.reference, motion, amplitude),
            frame=None if self.frame is None else motion.rotation @ self.frame,
            point_values={
                tuple(motion.forward(np.array(point)).tolist()): amplitude * value
                for point, value in self.point_values.items()
            },
            figures={key: self.figures[key] for key in self.observables},
            published={},
            stationary={},
            uncertainties={k: v for k, v in self.uncertainties.items() if k in self.observables},
            observables={key: MovedScalar(f, motion) for key, f in self.observables.items()},
        )

    def _time(self, t: float | None) -> float:
        if t is not None and not 0 <= t < np.inf:
            raise ValueError(f"t must be finite and at least 0, not {t}")
        return float(self.t_end if t is None else t)

    def _shape(self, shape: Shape) -> tuple[int, ...]:
        if shape is None:
            return self.shape
        sizes = tuple(np.ravel(shape).tolist())
        if np.ndim(shape) and len(sizes) != self.ndim:
            raise ValueError(f"shape must be one number or {self.ndim} of them, not {shape}")
        return sizes if np.ndim(shape) else sizes * self.ndim


def _evaluate(state: Function, points: Array) -> Array:
    # The copy keeps the cached points safe from a state that works in place.
    values = np.asarray(state(points.copy()))
    if values.shape != (len(points),):
        raise ValueError(f"the state must return shape {(len(points),)}, not {values.shape}")
    return values


@lru_cache(maxsize=64)
def _scattered(problem: Problem, t: float) -> tuple[Array, Array]:
    points = measures.scatter(problem.reference.cover(t), problem.bounds)
    low, high = np.transpose(problem.bounds)
    points = np.where(problem.periodic, low + (points - low) % (high - low), points)
    return points, problem.exact(points, t)


@lru_cache(maxsize=16)
def _weighted(problem: Problem, t: float) -> tuple[Array, Array, Array]:
    if problem.ndim == 2:
        points, weights = measures.lattice(problem.bounds)
    else:
        points, weights = measures.importance_sample(problem.reference.cover(t))
    return points, weights, problem.exact(points, t)
