"""Time-stepping schemes, as data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from coordflow.fields import checks
from coordflow.kernels.linalg import Array


@dataclass(frozen=True)
class Scheme:
    """A method of the declared `order`."""

    name: str
    order: int


@dataclass(frozen=True)
class RungeKutta(Scheme):
    """An explicit Runge-Kutta method.

    `rows` are the rows of the tableau below the first, then the weights. `estimate` weighs the
    stages, and the slope at the new point, into the local error of a method one order lower;
    without it, steps are controlled by doubling. If `exponential`, the part of the equation that
    acts on one axis at a time is integrated exactly (Lawson's method).
    """

    rows: tuple[tuple[float, ...], ...]
    estimate: tuple[float, ...] | None = None
    exponential: bool = False

    def __post_init__(self) -> None:
        if [len(row) for row in self.rows] != list(range(1, len(self.rows) + 1)) or not self.rows:
            raise ValueError("the rows of an explicit tableau have 1, 2, 3, ... entries")
        if self.nodes[-1] != 1:
            raise ValueError("the last row holds the weights, which must sum to 1")
        if self.estimate is not None and len(self.estimate) != len(self.rows) + 1:
            raise ValueError(f"estimate must have {len(self.rows) + 1} entries")
        if self.exponential and list(self.nodes) != sorted(self.nodes):
            raise ValueError("an exponential scheme cannot step back: its nodes must not decrease")

    @property
    def nodes(self) -> tuple[float, ...]:
        """The fraction of the step that each row reaches."""
        return tuple(round(sum(row), 14) for row in self.rows)


@dataclass(frozen=True)
class AdamsBashforth(Scheme):
    """The explicit multistep method of its order. RK4 steps start it."""

    @staticmethod
    def weights(times: Sequence[float], step: float) -> list[float]:
        """The weights of slopes at `times`, latest first, for a step from the latest."""
        powers = np.vander((np.array(times) - times[0]) / step, increasing=True)
        return np.linalg.solve(powers.T, 1 / np.arange(1, len(times) + 1)).tolist()


class Stepper(ABC):
    """Integrates the small problems of a long step. Pass one to a solver as its ``scheme``."""

    @abstractmethod
    def integrate(
        self, slope: Callable[[float, Array], Array], start: Array, times: Array, atol: float
    ) -> Array | None:
        """Solve ``c' = slope(t, c)`` from the vector `start` at t = 0, to the error `atol` in norm.

        Return one row for each of the rising `times`, or None to have the step shortened.
        """


#: The ``scheme`` that asks for long steps.
LONG = "long"

_CLASSICAL = ((1 / 2,), (0, 1 / 2), (0, 0, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6))
_THREE_EIGHTHS = ((1 / 3,), (-1 / 3, 1), (1, -1, 1), (1 / 8, 3 / 8, 3 / 8, 1 / 8))
_THREE_EIGHTHS_ERROR = (1 / 24, -1 / 8, 1 / 8, 1 / 8, -1 / 6)
_DORMAND_PRINCE = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_DORMAND_PRINCE_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)

RK4 = RungeKutta("rk4", 4, _CLASSICAL)

#: The built-in schemes by name.
SCHEMES = MappingProxyType(
    {
        scheme.name: scheme
        for scheme in (
            RungeKutta("euler", 1, ((1,),)),
            AdamsBashforth("ab2", 2),
            AdamsBashforth("ab3", 3),
            RK4,
            RungeKutta("lawson4", 4, _THREE_EIGHTHS, _THREE_EIGHTHS_ERROR, exponential=True),
            RungeKutta("lawson5", 5, _DORMAND_PRINCE, _DORMAND_PRINCE_ERROR, exponential=True),
        )
    }
)


def wants_long(scheme: Any) -> bool:
    """Whether a solver's ``scheme`` asks for long steps."""
    return isinstance(scheme, Stepper) or (isinstance(scheme, str) and scheme.lower() == LONG)


def as_scheme(value: Any, fixed_step: bool, damped: bool) -> RungeKutta | AdamsBashforth:
    """The explicit scheme with this name, or else the default.

    The fifth-order scheme slowly amplifies fast oscillations, so it is the default only where the
    faces and the highest modes are `damped`.
    """
    if value is None or wants_long(value):
        if value is not None and fixed_step:
            raise ValueError("long steps choose their own length: leave dt out")
        value = "lawson5" if damped and not fixed_step else "lawson4"
    if not isinstance(value, RungeKutta | AdamsBashforth):
        name = value.lower() if isinstance(value, str) else value
        value = SCHEMES[checks.one_of(name, [*SCHEMES, LONG], "scheme")]
    if isinstance(value, AdamsBashforth) and not fixed_step:
        raise ValueError(f"the multistep scheme {value.name!r} needs a fixed step: give dt")
    return value
