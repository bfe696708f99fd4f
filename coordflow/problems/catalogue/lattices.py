"""Nonlinear systems on a chain or a ring of any length, which no frame separates."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from coordflow.problems.arrays import Array, Function, cube
from coordflow.problems.catalogue import lattice_figures
from coordflow.problems.catalogue.lattice_figures import Figure
from coordflow.problems.catalogue.parts import check_dimension, hidden_rotation
from coordflow.problems.models import DriftDiffusion
from coordflow.problems.observables import Moment
from coordflow.problems.problem import Problem
from coordflow.problems.references.equilibria import chain_at_rest
from coordflow.problems.references.gaussians import GaussianMixture
from coordflow.problems.references.monte_carlo import Simulation


def _simulated(
    mean: Array, variances: Array, model: DriftDiffusion, dt: float, **fields: Any
) -> Problem:
    """A Gaussian start with independent axes, and sample paths in steps of ``dt``."""
    start = GaussianMixture.normal(mean, np.diag(variances))
    diffusion = model.diffusion_matrix(len(mean)).diagonal()
    return Problem(
        function=start,
        model=model,
        reference=Simulation(start, model.drift, diffusion, dt=dt),
        construction="gaussians",
        **fields,
    )


def _listed(moments: Mapping[str, Moment], figures: tuple[Figure, ...] | None) -> dict[str, Any]:
    """The fields of a problem that list these moments, in a dimension that has figures."""
    if figures is None:
        return {}
    values, uncertainties = zip(*figures)
    return {
        "observables": dict(moments),
        "figures": dict(zip(moments, values, strict=True)),
        "uncertainties": dict(zip(moments, uncertainties, strict=True)),
    }


def _well_force(x: Array) -> Array:
    force, pull = x - x * x * x, np.diff(x, axis=1) / 2
    force[:, :-1] += pull
    force[:, 1:] -= pull
    return force


def _well_texts(sites: list[str]) -> list[str]:
    return [
        f"{x} - {x}**3"
        + "".join(f" + 0.5*({sites[j]} - {x})" for j in (i - 1, i + 1) if 0 <= j < len(sites))
        for i, x in enumerate(sites)
    ]


def _well_centres(count: int) -> Array:
    return 0.5 * np.cos(np.arange(1, count + 1))


def _chain_moments(letter: str, frame: Array) -> dict[str, Moment]:
    """Four moments of the coordinates along the columns of ``frame``."""
    m, axes = len(frame) // 2, frame.T
    return {
        f"E[{letter}1]": Moment(axes[[0]]),
        f"E[{letter}{m}]": Moment(axes[[m - 1]]),
        f"E[{letter}{m}^2]": Moment(axes[[m - 1, m - 1]]),
        f"E[{letter}{m} {letter}{m + 1}]": Moment(axes[[m - 1, m]]),
    }


def well_chain(d: int = 8) -> Problem:
    check_dimension(d, 2)
    texts = _well_texts([f"x{i}" for i in range(1, d + 1)])
    return _simulated(
        _well_centres(d),
        np.full(d, 0.16),
        DriftDiffusion(_well_force, 0.5, tuple(texts)),
        0.02,
        name="well-chain",
        label="E12",
        summary="A chain of double wells, with springs between neighbours",
        bounds=cube(4, d),
        shape=(48,) * d,
        t_end=2.0,
        stationary=chain_at_rest(d, "x"),
        **_listed(_chain_moments("x", np.eye(d)), lattice_figures.WELL_CHAIN.get(d)),
    )


def _turned(drift: Function, frame: Array, x: Array) -> Array:
    return drift(x @ frame) @ frame.T


def turned_chain(d: int = 8) -> Problem:
    check_dimension(d, 2)
    frame = hidden_rotation(d)
    problem = _simulated(
        frame @ _well_centres(d),
        np.full(d, 0.16),
        DriftDiffusion(partial(_turned, _well_force, frame), 0.5),
        0.02,
        name="turned-chain",
        label="E12",
        summary="The chain of double wells behind a rotation that the solver is not told",
        bounds=cube(5, d),
        shape=(60,) * d,
        t_end=2.0,
        frame=frame,
        stationary=chain_at_rest(d, "z"),
        **_listed(_chain_moments("z", frame), lattice_figures.WELL_CHAIN.get(d)),
    )
    return replace(problem, construction="search")


def _lorenz_drift(x: Array) -> Array:
    return (np.roll(x, -1, axis=1) - np.roll(x, 2, axis=1)) * np.roll(x, 1, axis=1) - x + 8


def _lorenz_moments(d: int) -> dict[str, Moment]:
    axes, means = np.eye(d), np.array(lattice_figures.LORENZ_96_MEANS.get(d, (0.0,) * 3))
    moments = {f"E[x{i + 1}]": Moment(axes[[i]]) for i in (0, 2)}
    for i, j in ((0, 0), (0, 1), (2, 2)):
        moments[f"C_{i + 1}{j + 1}"] = Moment(axes[[i, j]], means[[i, j]])
    return moments


def lorenz_96(d: int = 6) -> Problem:
    check_dimension(d, 4)
    x = [f"x{i}" for i in range(1, d + 1)]
    texts = tuple(f"({x[(i + 1) % d]} - {x[i - 2]})*{x[i - 1]} - {x[i]} + 8" for i in range(d))
    return _simulated(
        2 + 3 * np.cos(2.4 * np.arange(1, d + 1)),
        np.full(d, 0.04),
        DriftDiffusion(_lorenz_drift, 0.05, texts),
        0.003,
        name="lorenz-96",
        label="E13",
        summary="A narrow Gaussian that the noisy Lorenz-96 ring carries and stretches",
        bounds=((-8.0, 14.0),) * d,
        shape=(256,) * d,
        t_end=0.3,
        **_listed(_lorenz_moments(d), lattice_figures.LORENZ_96.get(d)),
    )


def _oscillator_drift(x: Array) -> Array:
    q, p = x[:, ::2], x[:, 1::2]
    return np.stack([p, _well_force(q) - p], axis=2).reshape(x.shape)


def _oscillator_moments(d: int) -> dict[str, Moment]:
    factors = {"E[q1]": [0], "E[q1^2]": [0, 0], "E[p1^2]": [1, 1], "E[q1 q2]": [0, 2]}
    return {key: Moment(np.eye(d)[axes]) for key, axes in factors.items()}


def oscillators(d: int = 4) -> Problem:
    check_dimension(d, 4)
    if d % 2:
        raise ValueError(f"d must be even, for a position and a velocity at each site, not {d}")
    count = d // 2
    forces = _well_texts([f"x{i}" for i in range(1, d, 2)])
    texts = [text for i, f in enumerate(forces, 1) for text in (f"x{2 * i}", f"{f} - x{2 * i}")]
    return _simulated(
        np.kron(_well_centres(count), [1, 0]),
        np.tile([0.16, 0.25], count),
        DriftDiffusion(_oscillator_drift, np.diag([0.0, 0.5] * count), tuple(texts)),
        0.025,
        name="oscillators",
        label="E14",
        summary="Damped double-well oscillators in a row, with noise on the velocities alone",
        bounds=((-4.0, 4.0), (-6.0, 6.0)) * count,
        shape=(48,) * d,
        t_end=5.0,
        stationary={**chain_at_rest(count, "q"), "E[p1^2]": 0.5},
        **_listed(_oscillator_moments(d), lattice_figures.OSCILLATORS.get(d)),
    )
