"""Initial conditions, each of which coordflow and the reference build in their own way."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

import coordflow as cf
from benchmarks.everyday.box import Box
from benchmarks.everyday.formulas import columns, evaluate
from coordflow.problems import GaussianMixture
from coordflow.problems.arrays import Array, Bounds

# The start's own error must be no part of what is judged.
_START_TOL = 1e-10
_PROFILE_POINTS = 48

#: For each axis, what stands at its lower and its upper face.
Walls = tuple[tuple[str | None, str | None], ...]


@dataclass(frozen=True, eq=False)
class Gaussians:
    """A Gaussian or a mixture of them, on axes that are all unbounded."""

    mixture: GaussianMixture

    @property
    def periodic(self) -> tuple[bool, ...]:
        return (False,) * self.mixture.means.shape[1]

    def values(self, axes: Sequence[Array]) -> Array:
        nodes = np.stack(np.broadcast_arrays(*axes), axis=-1)
        return self.mixture(nodes.reshape(-1, len(axes))).reshape(nodes.shape[:-1])

    def scatter(self, count: int, widening: float, rng: np.random.Generator) -> Array:
        return self.mixture.draw(count, widening**-2, rng)

    def widths(self) -> Array:
        """The smallest standard deviation along each axis, with the others held fixed."""
        precisions = np.linalg.inv(self.mixture.covariances)
        return np.diagonal(precisions, axis1=1, axis2=2).max(axis=0) ** -0.5

    def build(self, as_function: bool) -> cf.RidgeTensor:
        name, arguments = self._call()
        return getattr(cf.RidgeTensor, name)(*arguments)

    def describe(self, as_function: bool) -> str:
        name, arguments = self._call()
        return f"cf.RidgeTensor.{name}({', '.join(map(str, arguments))})"

    def _call(self) -> tuple[str, list[list[float]]]:
        weights, means, covariances = (
            part.tolist()
            for part in (self.mixture.weights, self.mixture.means, self.mixture.covariances)
        )
        if weights == [1]:
            return "gaussian", [means[0], covariances[0]]
        return "gaussian_mixture", [weights, means, covariances]


@dataclass(frozen=True)
class Profile:
    """A formula on a grid. Periodic axes are ``[0, 2π)``; at an open side it has vanished."""

    text: str
    bounds: Bounds
    periodic: tuple[bool, ...]
    #: Empty if there is no wall.
    walls: Walls = ()
    #: The points on each axis, if they are not the usual number.
    shape: tuple[int, ...] = ()

    def values(self, axes: Sequence[Array]) -> Array:
        shape = np.broadcast_shapes(*(x.shape for x in axes))
        return evaluate(self.text, axes) + np.zeros(shape)

    def scatter(self, count: int, widening: float, rng: np.random.Generator) -> Array:
        box = Box(self.bounds, (_PROFILE_POINTS,) * len(self.bounds), self.periodic)
        chances = abs(self.values(box.axes())).ravel() ** widening**-2
        return rng.choice(box.points(), count, p=chances / chances.sum())

    def widths(self) -> Array:
        """A first guess at the size of the features, which the reference then refines."""
        return np.diff(self.bounds).ravel() / 15

    def build(self, as_function: bool) -> cf.FTTField:
        shape = self.shape or _PROFILE_POINTS
        grid = cf.Grid(list(self.bounds), shape, self.periodic, walls=self._walls() or None)
        if as_function:
            return cf.FTTField.from_function(
                lambda x: columns([self.text], x)[:, 0], grid, _START_TOL
            )
        return cf.FTTField.from_expression(self.text, grid, _START_TOL)

    def describe(self, as_function: bool) -> str:
        shape, walls = self.shape or _PROFILE_POINTS, f", walls={self._walls()}" * bool(self.walls)
        grid = f"cf.Grid({list(self.bounds)}, {shape}, {self.periodic}{walls})"
        if as_function:
            return f"cf.FTTField.from_function(lambda x: {self.text}, {grid}, {_START_TOL})"
        return f"cf.FTTField.from_expression({self.text!r}, {grid}, {_START_TOL})"

    def _walls(self) -> dict[int, tuple[str | None, str | None]]:
        return {k: pair for k, pair in enumerate(self.walls) if any(pair)}


Start = Gaussians | Profile
