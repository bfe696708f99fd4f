"""Fokker-Planck equations."""

from functools import partial
from typing import Any

import numpy as np

from coordflow.problems.arrays import Array, Function, cube
from coordflow.problems.catalogue.parts import check_dimension, coupling, density, hidden_rotation
from coordflow.problems.models import DriftDiffusion, Linear
from coordflow.problems.problem import Problem
from coordflow.problems.references.closed_forms import LinearFlow
from coordflow.problems.references.gaussians import GaussianMixture
from coordflow.problems.references.monte_carlo import Simulation
from coordflow.problems.references.wells import HiddenWells

_COUPLED_FIGURES: dict[int, dict[str, float]] = {
    10: {"mean_1": -0.0521823, "C_11": 0.4406149, "C_12": 0.0125470, "middle_rank": 313},
    20: {"mean_1": -0.1294547, "C_11": 0.4532537, "C_12": 0.0084145, "middle_rank": 12_800},
    50: {"mean_1": -0.3087786, "C_11": 0.4621167, "C_12": 0.0051177},
}
_WELL_MOMENTS = ((0.2063261, 0.8306822), (-0.1599920, 0.8270265), (-0.3638068, 0.8506099))


def _linear(
    start: GaussianMixture, drift: Array, diffusion: float | Array, **fields: Any
) -> Problem:
    """Gaussians under a linear drift, which stay Gaussians."""
    model = DriftDiffusion(Linear(drift), diffusion)
    reference = LinearFlow(start, drift, model.diffusion_matrix(len(drift)))
    return Problem(function=start, model=model, reference=reference, **fields)


def _ornstein_uhlenbeck(rates: Array) -> Problem:
    d = len(rates)
    start, text = density(np.zeros(d), np.ones(d))
    return _linear(
        start,
        -rates,
        0.5,
        name=f"ou-{d}d",
        label="E8",
        summary=f"The Ornstein-Uhlenbeck process in {d}D that fpcross demonstrates",
        bounds=cube(8, d),
        shape=(64,) * d,
        expression=text,
        t_end=5.0,
    )


def ou_3d() -> Problem:
    return _ornstein_uhlenbeck(np.array([[1.5, 0, 0], [0, 1, 0], [0.5, 0.3, 1]]))


def ou_5d() -> Problem:
    rates = np.diag([1.5, 1, 1, 1, 1])
    rates[4] = 0.5, 0.3, 0.2, 0, 1
    return _ornstein_uhlenbeck(rates)


def _spring(x: Array) -> Array:
    return x * (1 - 3.2 * np.exp(-2 * np.sum(x * x, axis=1, keepdims=True)))


def _dumbbell_drift(x: Array) -> Array:
    return x[:, 1:2] * [1, 0, 0] - _spring(x) / 2


def _shear_stress(x: Array) -> Array:
    return x[:, 0] * _spring(x)[:, 1]


def _normal_stress(x: Array) -> Array:
    return (x * _spring(x)) @ [1, -1, 0]


def dumbbell() -> Problem:
    start, text = density(np.zeros(3), np.ones(3))
    stiffness = "(1 - 3.2*exp(-2*(x1**2 + x2**2 + x3**2)))/2"
    drift = (f"x2 - x1*{stiffness}", f"-x2*{stiffness}", f"-x3*{stiffness}")
    return Problem(
        name="dumbbell",
        label="E8",
        summary="A polymer dumbbell in shear flow (Dolgov, Khoromskij and Oseledets 2012)",
        bounds=((-14.0, 14.0), (-8.0, 8.0), (-8.0, 8.0)),
        shape=(112, 64, 64),
        function=start,
        expression=text,
        model=DriftDiffusion(_dumbbell_drift, 0.5, drift),
        t_end=10.0,
        observables={"E[x1 g2]": _shear_stress, "E[x1 g1 - x2 g2]": _normal_stress},
        figures={"E[x1 g2]": 1.03294, "E[x1 g1 - x2 g2]": 2.07258, "final_ranks": (21, 7)},
        published={"E[x1 g2]": 1.03281, "E[x1 g1 - x2 g2]": 2.07114},
    )


def _coupled(means: Array, **fields: Any) -> Problem:
    count, d = means.shape
    covariance = np.diag((0.5 + 0.5 * np.arange(1, d + 1) / d) ** 2)
    start = GaussianMixture(np.full(count, 1 / count), means, np.array([covariance] * count))
    return _linear(
        start,
        -np.eye(d) - coupling(d) / np.sqrt(d),
        0.5,
        label="E9",
        bounds=cube(10, d),
        shape=(80,) * d,
        t_end=1.0,
        construction="gaussians",
        **fields,
    )


def coupled_ou(d: int = 10) -> Problem:
    check_dimension(d)
    return _coupled(
        np.cos(np.arange(1, d + 1))[None],
        name="coupled-ou",
        summary="A Gaussian under a linear drift that couples every pair of axes",
        figures={**_COUPLED_FIGURES.get(d, {}), "best_ranks": (1,) * (d - 1)},
    )


def coupled_ou_mixture(d: int = 10) -> Problem:
    check_dimension(d)
    i = np.arange(1, d + 1)
    return _coupled(
        np.array([np.cos(i), -np.cos(i), 2 * np.sin(i)]),
        name="coupled-ou-mixture",
        summary="Three Gaussians under a linear drift that couples every pair of axes",
        figures={"best_ranks": (3,) * (d - 1)},
    )


def _projected_power(direction: Array, power: int, x: Array) -> Array:
    return (x @ direction) ** power


def hidden_wells(d: int = 4) -> Problem:
    check_dimension(d)
    frame = hidden_rotation(d)
    wells = HiddenWells(frame, 0.5 * np.cos(np.arange(1, d + 1)))
    observables: dict[str, Function] = {}
    figures: dict[str, Any] = {"best_ranks": (1,) * (d - 1)}
    for i, (direction, moments) in enumerate(zip(frame.T, _WELL_MOMENTS), 1):
        for power, key in enumerate((f"E[z{i}]", f"E[z{i}^2]"), 1):
            observables[key] = partial(_projected_power, direction, power)
            figures[key] = moments[power - 1]
    return Problem(
        name="hidden-wells",
        label="E10",
        summary="Independent double wells behind a rotation that the solver is not told",
        # The tails fall as exp(−Σ z⁴/2), which reaches furthest along a diagonal of z.
        bounds=cube(np.ceil(3.5 * d**0.25), d),
        shape=(96,) * d,
        function=wells.start,
        model=DriftDiffusion(wells.drift, 0.5),
        t_end=1.0,
        reference=wells,
        frame=frame,
        construction="search",
        observables=observables,
        figures=figures,
    )


def shear_diffusion() -> Problem:
    start, text = density([0, 0], [1, 1])
    return _linear(
        start,
        np.array([[0.0, 1.0], [0.0, 0.0]]),
        0.05,
        name="shear-diffusion",
        summary="A Gaussian drawn out by a shear while it diffuses",
        bounds=((-40.0, 40.0), (-9.0, 9.0)),
        shape=(192, 96),
        expression=text,
        t_end=5.0,
        figures={"best_ranks": (1,)},
    )


def kramers() -> Problem:
    start, text = density([2, 0], [0.25, 0.5])
    return _linear(
        start,
        np.array([[0.0, 1.0], [-1.0, -0.5]]),
        np.diag([0.0, 0.5]),
        name="kramers",
        summary="Kramers' equation for a damped oscillator, with noise on the velocity alone",
        bounds=cube(9, 2),
        shape=(96, 96),
        expression=text,
        t_end=3.0,
        figures={"best_ranks": (1,)},
    )


def _chain_drift(x: Array) -> Array:
    pull, drift = np.sin(x) / 4, -x
    drift[:, 1:] += pull[:, :-1]
    drift[:, :-1] += pull[:, 1:]
    return drift


def nonlinear_chain(d: int = 6) -> Problem:
    check_dimension(d, 2)
    start, text = density(np.cos(np.arange(1, d + 1)), np.full(d, 0.5))
    drift = tuple(
        f"-x{i}" + "".join(f" + sin(x{j})/4" for j in (i - 1, i + 1) if 1 <= j <= d)
        for i in range(1, d + 1)
    )
    return Problem(
        name="nonlinear-chain",
        summary="A chain with weak sine coupling between neighbours, which no frame separates",
        bounds=cube(6, d),
        shape=(40,) * d,
        function=start,
        expression=text,
        model=DriftDiffusion(_chain_drift, 0.5, drift),
        t_end=0.5,
        reference=Simulation(start, _chain_drift, 0.5),
    )
