"""Reaction and diffusion."""

import numpy as np

from coordflow.problems.arrays import cube, plane_rotation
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
