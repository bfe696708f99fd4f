"""Nonlinear dynamical systems driven by noise."""

from functools import partial

import numpy as np

from coordflow.problems.arrays import Array, Function
from coordflow.problems.catalogue.parts import density
from coordflow.problems.models import DriftDiffusion
from coordflow.problems.problem import Problem
from coordflow.problems.references.monte_carlo import Simulation


def _power(axis: int, power: int, x: Array) -> Array:
    return x[:, axis] ** power


def _moments(d: int, *powers: int) -> dict[str, Function]:
    return {
        f"E[x{axis + 1}{f'^{power}' * (power > 1)}]": partial(_power, axis, power)
        for power in powers
        for axis in range(d)
    }


def _duffing_drift(x: Array) -> Array:
    q, p = x.T
    return np.stack([p, q - q**3 - 0.4 * p], axis=1)


def noisy_duffing() -> Problem:
    start, text = density([0, 0], [0.5, 0.5])
    return Problem(
        name="noisy-duffing",
        label="E14",
        summary="A damped oscillator in a double well, with noise on the velocity alone",
        # The start's far tail in x1 falls into the wells and reaches a high velocity on the way.
        bounds=((-4.5, 4.5), (-11.0, 11.0)),
        shape=(96, 128),
        function=start,
        expression=text,
        model=DriftDiffusion(_duffing_drift, np.diag([0.0, 0.4]), ("x2", "x1 - x1**3 - 0.4*x2")),
        t_end=20.0,
        observables=_moments(2, 2),
        figures={"E[x1^2]": 1.0417965, "E[x2^2]": 0.9999968},
    )


def _lorenz_drift(x: Array) -> Array:
    a, b, c = x.T
    return np.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 * c / 3], axis=1)


def lorenz_63() -> Problem:
    start, text = density([1, 1, 20], [1, 1, 1])
    drift = ("10*(x2 - x1)", "x1*(28 - x3) - x2", "x1*x2 - 8*x3/3")
    observables = _moments(3, 1, 2)
    return Problem(
        name="lorenz-63",
        label="E15",
        summary="A Gaussian that the noisy Lorenz system stretches over both of its wings",
        bounds=((-24.0, 24.0), (-32.0, 32.0), (-4.0, 56.0)),
        shape=(160, 160, 144),
        function=start,
        expression=text,
        model=DriftDiffusion(_lorenz_drift, 2.0, drift),
        t_end=0.5,
        reference=Simulation(start, _lorenz_drift, 2.0, dt=0.002),
        observables=observables,
        figures=dict(zip(observables, (9.927, 7.855, 30.998, 162.05, 171.35, 1079.03))),
    )
