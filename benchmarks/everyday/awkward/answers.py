"""A reference as values at weighted points, with the figures that are judged beside them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from coordflow.problems.arrays import Array, Function

#: The share of ``tol`` by which two resolutions may differ. The finer one is kept.
AGREEMENT = 1 / 10
#: About four seconds of one core, in the units of `Budget`.
WORK = 1e8
_SAMPLES = 20_000
_nothing = partial(np.zeros, 0)


@dataclass(frozen=True, eq=False)
class Answer:
    """The solution at ``t_end``. A figure that is left empty is not judged."""

    #: (m, d) points, and the weights that make a quadrature rule of them.
    points: Array
    weights: Array
    #: In multiples of `unit`, because the square of a value may overflow.
    values: Array
    unit: float = 1.0
    #: Errors are relative to the norm of the values, or to this if it is larger.
    least_norm: float = 0.0
    #: (times, d, 2), and the mass that its errors are relative to.
    absorbed: Array = field(default_factory=_nothing)
    mass: float = 1.0
    #: For each axis, of the mass that is left.
    mean: Array = field(default_factory=_nothing)
    variance: Array = field(default_factory=_nothing)
    #: The largest of the errors below, for a coarser resolution.
    disagreement: float = math.nan

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def error(self, state: Function) -> float:
        """The relative L² error of a function of (m, d) points."""
        difference = state(self.points) / self.unit - self.values
        norm = max(math.sqrt(self.weights @ self.values**2), self.least_norm)
        return math.sqrt(self.weights @ difference**2) / norm

    def absorbed_error(self, absorbed: Array) -> float:
        """The largest error at any face and time."""
        if not self.absorbed.size:
            return 0.0
        if np.shape(absorbed) != self.absorbed.shape:
            return math.inf
        return float(abs(absorbed - self.absorbed).max() / self.mass)

    def moment_error(self, mean: Array, variance: Array) -> float:
        """The largest error of a mean in standard deviations, or of a variance over itself."""
        errors = [(mean - self.mean) / np.sqrt(self.variance), variance / self.variance - 1]
        return float(np.max(np.abs(errors)))

    def rescaled(self, lengths: Array, height: float) -> "Answer":
        """That of ``height * u(x / lengths)``, without the moments."""
        amount = height * lengths.prod()
        return replace(
            self,
            points=self.points * lengths,
            unit=self.unit * height,
            absorbed=self.absorbed * amount,
            mass=self.mass * amount,
            mean=_nothing(),
            variance=_nothing(),
        )


def _sample(factor: Answer, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Most points lie where the norm or the mass is, and some anywhere, to see what strays."""
    shares = [factor.weights * abs(factor.values) ** power for power in (2, 1, 0)]
    chances = np.average([share / share.sum() for share in shares], 0, [0.5, 0.4, 0.1])
    chosen = rng.choice(len(chances), _SAMPLES, p=chances)
    return factor.points[chosen], factor.weights[chosen] / chances[chosen], factor.values[chosen]


def product(factors: Sequence[Answer], order: Sequence[int]) -> Answer:
    """The answer for independent groups of axes. Its axis k is axis ``order[k]`` of them all.

    The absorbed masses are right for factors of unit mass, of which only one loses any.
    """
    if len(factors) == 1:
        points, weights, values = factors[0].points, factors[0].weights, factors[0].values
    else:
        rng = np.random.default_rng(0)
        places, shares, heights = zip(*(_sample(factor, rng) for factor in factors))
        points, values = np.hstack(places), np.prod(heights, axis=0)
        weights = np.prod(shares, axis=0) / _SAMPLES

    def joined(name: str, axis: int) -> Array:
        parts = [getattr(factor, name) for factor in factors]
        complete = all(part.size for part in parts)
        return np.concatenate(parts, axis).take(order, axis) if complete else _nothing()

    return Answer(
        points.take(order, 1),
        weights,
        values,
        absorbed=joined("absorbed", 1),
        mean=joined("mean", 0),
        variance=joined("variance", 0),
        disagreement=sum(factor.disagreement for factor in factors),
    )
