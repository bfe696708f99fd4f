"""Problems with walls, and the escape from a well."""

from functools import partial
from numbers import Real

import numpy as np

from coordflow.problems.arrays import Array, cube
from coordflow.problems.catalogue.parts import check_dimension, density
from coordflow.problems.models import DriftDiffusion, VaryingDiffusion
from coordflow.problems.problem import Problem
from coordflow.problems.references.base import Moments, Reference
from coordflow.problems.references.equilibria import well_rates

#: The mass absorbed at the end of each axis and the mass left, and their largest uncertainty.
_RACE: dict[int, tuple[tuple[float, ...], float]] = {
    # Dense solvers.
    2: ((0.426701, 0.189601, 0.383698), 1e-6),
    3: ((0.355329, 0.149475, 0.051998, 0.443199), 1e-6),
    # 1e7 sample paths with steps of 0.01. The eight axes that are alike share their mean.
    10: ((0.12298, 0.03811, *[0.009668] * 8, 0.76156), 1.3e-4),
}
_INHIBITION = 0.3
# The reciprocal of the integral of x⁴ (1 − x)⁸.
_BETA = 6435.0
# The smallest rate is 1e-8 at the first of these, and is known to about 1e-13.
_DIFFUSIONS = (0.015, 2.0)


def _race_drift(inputs: Array, x: Array) -> Array:
    return inputs - x - _INHIBITION * (x.sum(axis=1, keepdims=True) - x)


def _race_start(x: Array) -> Array:
    return np.prod(_BETA * x**4 * (1 - x) ** 8, axis=1)


def race(d: int = 3) -> Problem:
    check_dimension(d, 2)
    inputs, x = [1.2, 0.9, *[0.6] * (d - 2)], [f"x{i}" for i in range(1, d + 1)]
    texts = tuple(
        f"{push} - {own} - {_INHIBITION}*({' + '.join(other for other in x if other != own)})"
        for push, own in zip(inputs, x)
    )
    figures, uncertainties = {}, {}
    if d in _RACE:
        masses, uncertainty = _RACE[d]
        keys = [*(f"absorbed at {own} = 1" for own in x), "mass left"]
        figures = dict(zip(keys, masses, strict=True))
        uncertainties = dict.fromkeys(figures, uncertainty)
    return Problem(
        name="race",
        label="E17",
        summary="Accumulators that inhibit each other, until the first reaches its threshold",
        bounds=((0.0, 1.0),) * d,
        shape=(16,) * d,
        walls=dict.fromkeys(range(d), ("reflecting", "absorbing")),
        function=_race_start,
        expression="*".join(f"({_BETA}*{own}**4*(1 - {own})**8)" for own in x),
        model=DriftDiffusion(partial(_race_drift, np.array(inputs)), 0.1, texts),
        t_end=1.0,
        figures=figures,
        uncertainties=uncertainties,
    )


def _well_force(x: Array) -> Array:
    return x - x**3


def kramers_escape(diffusion: float = 0.1) -> Problem:
    if not isinstance(diffusion, Real):
        raise TypeError(f"diffusion must be a number, not {diffusion!r}")
    low, high = _DIFFUSIONS
    if not low <= diffusion <= high:
        raise ValueError(f"the reference needs a diffusion from {low} to {high:g}, not {diffusion}")
    start, text = density([-1], [0.04])
    return Problem(
        name="kramers-escape",
        label="E18",
        summary="The rare escape from one side of a double well",
        bounds=cube(4, 1),
        shape=(192,),
        function=start,
        expression=text,
        model=DriftDiffusion(_well_force, float(diffusion), ("x1 - x1**3",)),
        t_end=30.0,
        figures={"rates": well_rates(float(diffusion))},
    )


def _reversion(x: Array) -> Array:
    return 2 * (0.09 - x)


def _proportional(x: Array) -> Array:
    return 0.02 * x[:, 0]


class _SquareRootMoments(Reference):
    def moments(self, t: float) -> Moments:
        return Moments.exact(np.array([0.09]), np.array([[9e-4 - 8e-4 * np.exp(-4 * t)]]))


def square_root() -> Problem:
    start, text = density([0.09], [1e-4])
    return Problem(
        name="square-root",
        label="E19",
        summary="The Cox-Ingersoll-Ross process, whose diffusion vanishes at its wall",
        bounds=((0.0, 0.4),),
        shape=(160,),
        walls={0: ("reflecting", None)},
        function=start,
        expression=text,
        model=VaryingDiffusion(_reversion, _proportional, ("2*(0.09 - x1)",), "0.02*x1"),
        t_end=1.0,
        reference=_SquareRootMoments(),
        stationary={"E[x1]": 0.09, "C_11": 9e-4},
    )
