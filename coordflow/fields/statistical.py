"""The statistics that a field offers. A slanted region needs a frame, so a higher layer answers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from coordflow.fields.checks import DEFAULT_TOL
from coordflow.kernels.linalg import Array


class Statistical:
    """Passes each question on to the field as a ridge tensor."""

    _density: ClassVar[Callable[[Any], Any]]

    _on_coordinates: ClassVar[Callable[[Any, Any], Any]]

    @classmethod
    def on_coordinates_with(cls, make: Callable[[Any, Any], Any]) -> None:
        """That layer also gives what makes a function of values and their coordinates."""
        cls._on_coordinates = make

    @classmethod
    def answer_with(cls, density: Callable[[Any], Any]) -> None:
        """The layer of ridge tensors gives the function that makes one of a field."""
        cls._density = density

    def probability(
        self,
        region: Any,
        tol: float | None = None,
        *,
        parameters: Mapping[str, float] | None = None,
    ) -> Any:
        """The share of the mass in `region`, as by `RidgeTensor.probability`."""
        return self._density().probability(region, tol, parameters=parameters)

    def mean(self) -> Array:
        """As `RidgeTensor.mean`."""
        return self._density().mean()

    def covariance(self) -> Array:
        """As `RidgeTensor.covariance`."""
        return self._density().covariance()

    def expect(
        self, f: Any, tol: float = DEFAULT_TOL, *, parameters: Mapping[str, float] | None = None
    ) -> float:
        """As `RidgeTensor.expect`."""
        return self._density().expect(f, tol, parameters=parameters)

    def circular_mean(self, axis: int | str) -> float:
        """As `RidgeTensor.circular_mean`."""
        return self._density().circular_mean(axis)

    def circular_std(self, axis: int | str) -> float:
        """As `RidgeTensor.circular_std`."""
        return self._density().circular_std(axis)

    def sample(self, m: int, seed: int | np.random.Generator = 0) -> Array:
        """As `RidgeTensor.sample`."""
        return self._density().sample(m, seed)

    def update(
        self,
        likelihood: Any,
        tol: float | None = None,
        *,
        parameters: Mapping[str, float] | None = None,
    ) -> tuple[Any, float]:
        """As `RidgeTensor.update`."""
        return self._density().update(likelihood, tol, parameters=parameters)

    def conditional(self, fixed: Mapping[Any, float], tol: float | None = None) -> Any:
        """As `RidgeTensor.conditional`."""
        return self._density().conditional(fixed, tol)

    def entropy(self, tol: float | None = None) -> float:
        """As `RidgeTensor.entropy`."""
        return self._density().entropy(tol)

    def relative_entropy(self, other: Any, tol: float | None = None) -> float:
        """As `RidgeTensor.relative_entropy`."""
        return self._density().relative_entropy(other, tol)
