"""What every way to take a long step is given, and what it returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from coordflow.equations.form import Stage
from coordflow.fields.grid import Grid
from coordflow.integrate.schemes import Stepper
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, length
from coordflow.kernels.radau import Tableau

#: The shares of a step at which an exponential gives states. Tails may travel far between fewer.
STOPS = tuple(j / 8 for j in range(1, 9))
#: Earlier ones, for the layers in which a rough start adjusts to its walls.
EARLY = tuple(2.0**-j for j in (13, 11, 9, 7, 6, 5, 4))
#: Radau's embedded method has about half the order, so it overstates the error at least so often.
PESSIMISM = 20


class Task(NamedTuple):
    """A step of length `span` from the weighted cores `start`, to the relative error `allowed`."""

    #: The equation at the start and at the nodes of `method`, or once if it stands still.
    stages: Sequence[Stage]
    grid: Grid
    start: Cores
    span: float
    allowed: float
    #: None if the step is exact in time.
    method: Tableau | None
    #: Whether the equation has yet to act on the start, whose fast modes are then no error.
    rough: bool
    #: Whether the run restores the solution's mass, so that only the shape has to converge.
    rescaled: bool = False
    max_rank: int | None = None
    #: How many steps came before it.
    number: int = 0
    stepper: Stepper | None = None

    @property
    def moving(self) -> bool:
        return self.stages[0].frame != self.stages[-1].frame


def cardinal(shares: Sequence[float] | Array) -> Array:
    """The matrix from values at these shares of a step to their polynomial's Legendre series."""
    vander = legendre.legvander(2 * np.array(shares) - 1, len(shares) - 1)
    return np.asarray(np.linalg.inv(vander), float)


def interpolation(shares: Sequence[float] | Array, places: Sequence[float] | Array) -> Array:
    """``(places, shares)``: the weights of the polynomial through values at the `shares`."""
    return legendre.legvander(2 * np.array(places) - 1, len(shares) - 1) @ cardinal(shares)


class Path(NamedTuple):
    """A core, or an array, at the start and at later `shares` of a step."""

    shares: Sequence[float]
    states: Array
    #: The size of the method's error at the end.
    error: float = 0.0
    #: What the `quadrature` takes, if not the states: for an exact step, the mean over time.
    integrands: Array | None = None
    #: The states at the shares `EARLY`, if those were asked for.
    early: Array | None = None

    def quadrature(self, method: Tableau | None, span: float) -> list[tuple[int, float, Array]]:
        """Stages, weights and states that integrate a term of the equation over the step."""
        states = self.states[1:] if self.integrands is None else self.integrands
        pairs = enumerate([1.0]) if method is None else enumerate(method.matrix[-1], 1)
        return [(i, span * weight, state) for (i, weight), state in zip(pairs, states, strict=True)]

    def at(self, share: float) -> Array:
        """The polynomial through the states."""
        return np.tensordot(interpolation(self.shares, [share])[0], self.states, 1)

    def interpolation_error(self) -> float:
        """About how far `at` strays from the true path, over the smallest state."""
        rows = self.states.reshape(len(self.states), -1)
        *_, before, last = (length(row) for row in cardinal(self.shares)[-2:] @ rows)
        return last * min(last / (before or 1.0), 1.0) / (min(map(length, rows[1:])) or 1.0)


def shapes_of(states: Array) -> Array:
    """The states at unit norm, but for those that are as good as zero beside the last."""
    norms = np.linalg.norm(states.reshape(len(states), -1), axis=1)
    sizes = np.maximum(norms, 1e-3 * norms[-1] or 1.0)
    return np.asarray(states / sizes.reshape(-1, *[1] * (states.ndim - 1)))


def stride_of(shapes: Array) -> float:
    """The greatest distance between shapes that lie about a quarter of a step apart."""
    rows = shapes.reshape(len(shapes), -1)[:: 1 + (len(shapes) > len(STOPS))]
    return float(np.linalg.norm(np.diff(rows[not rows[0].any() :], axis=0), axis=1).max(initial=0))


class Outflow(NamedTuple):
    """Computes what crosses each face, ``(d, 2)``."""

    #: The mass in all of the step, and its rate at one of the path's states.
    mass: Callable[[], Array]
    flux: Callable[[int], Array]
    #: The logarithm of the factor by which the path has been made to grow.
    fall: float

    def within(self, path: Path, first: Array, span: float, shares: Array) -> tuple[Array, Array]:
        """The masses up to these shares of the step, and the fluxes there.

        The flux at the start is taken as the `first`, since rounding has left noise in that state.
        """
        fluxes = np.array([first, *map(self.flux, range(1, len(path.shares)))])
        level = fluxes * np.exp(self.fall * np.array(path.shares))[:, None, None]

        def at(places: Array) -> Array:
            weights = interpolation(path.shares, places) * np.exp(-self.fall * places)[:, None]
            return np.tensordot(weights, level, 1)

        nodes, weights = legendre.leggauss(len(fluxes) + math.ceil(abs(self.fall)))
        values = at(np.outer(shares, nodes + 1).ravel() / 2).reshape(-1, len(nodes), *first.shape)
        return np.tensordot(span * weights / 2, values, (0, 1)) * shares[:, None, None], at(shares)


class Iterate(NamedTuple):
    """One solution of a task. Errors are relative to its end."""

    path: Path
    #: Turns one of the path's states, at its share of the step, into weighted cores.
    cores_of: Callable[[Array, float], Cores]
    #: The end.
    cores: Cores
    #: The error that the bases leave, and that of the method in time.
    rank_error: float
    time_error: float
    stride: float
    #: For each axis, columns that share the squared norm among its nodes as all the states do, as
    #: the middle one does, and as the last does.
    spreads: list[Array]
    middles: list[Array]
    ends: list[Array]
    #: For an axis, the wavenumbers above its band and the squared relative slope in each.
    created: Callable[[int], tuple[Array, Array]]
    outflow: Outflow | None = None
    #: The share of the norm below which the spreads are in doubt.
    noise: float = 0.0
    #: The part of the error that a cap on the rank forces.
    capped: float = 0.0
    #: The share of the task's span that it covers.
    share: float = 1.0
    #: Computes `balance.imbalance` from a brief time.
    imbalance: Callable[[float], float] = lambda brief: 0.0
    #: For a density, the logarithm of the factor by which its norm has grown.
    rise: float = 0.0
