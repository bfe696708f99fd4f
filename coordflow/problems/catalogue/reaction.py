"""Reaction and diffusion."""

import numpy as np

from coordflow.problems.arrays import Array, cube, plane_rotation
from coordflow.problems.catalogue.parts import bumps
from coordflow.problems.models import ReactionDiffusion
from coordflow.problems.problem import Problem
from coordflow.problems.references.spectral import DenseSolve


def allen_cahn() -> Problem:
    rotation = plane_rotation(np.pi / 3)
    start, text = bumps(1, ([1, 10], 0, rotation))
    upright, _ = bumps(1, ([1, 10], 0, np.eye(2)))
    model = ReactionDiffusion(0.2)
    return Problem(
        name="allen-cahn",
        label="E5",
        summary="Allen-Cahn fronts spreading from a tilted Gaussian",
        bounds=cube(15, 2),
        shape=(200, 200),
        function=start,
        expression=text,
        model=model,
        t_end=5.0,
        reference=DenseSolve(model, upright, ((-13, 13), (-20, 20)), (160, 128), 0.01, rotation),
        frame=rotation.T,
        point_values={(0, 0): 0.9991469, (0, 5): 0.4097843, (6, 4): 0.6971697},
        figures={"integral": 110.651203, "final_ranks": (24,), "final_ranks_in_frame": (10,)},
        published={"error": 5e-5, "seconds": {"cartesian": 279, "frame": 72}},
    )


def _ripple(x: Array) -> Array:
    # The floor keeps the exponential finite on the faces, where the ripple vanishes anyway.
    walls = np.exp(1 / np.maximum(abs(np.sin(x / 2)), 1 / 500)).sum(axis=1)
    return np.sin(x.sum(axis=1)) * np.exp(-(np.tan(x) ** 2)).sum(axis=1) / (1 + walls)


def _ripples(x: Array) -> Array:
    first, second, third = (_ripple(x * (1 + doubled)) for doubled in np.eye(3))
    return _ripple(x) - first + second - third


def allen_cahn_3d() -> Problem:
    """From Dektor, arXiv 2402.18721, 7.2. The energy is ``∫ 0.05 |∇u|² + (1 − u²)²/4``."""
    return Problem(
        name="allen-cahn-3d",
        label="E16",
        summary="Small ripples in a periodic cube that separate into two phases (Dektor 2024)",
        bounds=((0.0, 2 * np.pi),) * 3,
        shape=(64,) * 3,
        periodic=(True,) * 3,
        function=_ripples,
        model=ReactionDiffusion(0.1),
        t_end=10.0,
        figures={"energy": 36.171},
    )
