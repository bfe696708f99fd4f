"""Functions whose rank is to be reduced. They have no equation."""

import numpy as np

from coordflow.problems.arrays import cube, plane_rotation, random_rotation, space_rotation
from coordflow.problems.catalogue.parts import bumps, check_dimension
from coordflow.problems.problem import Problem
from coordflow.problems.references.closed_forms import LinearFlow


def rotated_gaussian(angle: float = np.pi / 4) -> Problem:
    rotation = plane_rotation(angle)
    start, text = bumps(1, ([1, 10], 0, rotation))
    return Problem(
        name="rotated-gaussian",
        label="E1",
        summary="A long Gaussian in the plane, whose rank depends on its angle",
        bounds=cube(15, 2),
        shape=(200, 200),
        function=start,
        expression=text,
        reference=LinearFlow.at_rest(start),
        frame=rotation.T,
        figures={
            "angles": tuple(k * np.pi / 12 for k in range(7)),
            "rank_by_angle": (1, 13, 19, 22, 19, 13, 1),
            "best_ranks": (1,),
        },
    )


def gaussian_mixture() -> Problem:
    pi = np.pi
    start, text = bumps(
        1 / 3,
        ([2, 1 / 3, 1 / 2], 0, space_rotation(pi / 4, pi / 3, pi / 5)),
        ([3, 4, 1 / 6], [-1, 1 / 2, -1 / 3], space_rotation(pi / 3, pi / 6, pi / 4)),
        ([1, 1 / 5, 5], [1 / 2, -1 / 4, 1], space_rotation(pi / 3, pi / 3, pi / 7)),
    )
    return Problem(
        name="gaussian-mixture",
        label="E2",
        summary="Three Gaussians in 3D, each turned its own way",
        bounds=cube(12, 3),
        shape=(200,) * 3,
        function=start,
        expression=text,
        reference=LinearFlow.at_rest(start),
        figures={
            "ranks": (32, 31),
            "norm": 1.02994,
            "cost": 3.75797,
            "gradient": ((0, -0.7218, 0.1937), (-0.0289, 0, -0.7076), (-0.2776, -0.1034, 0)),
            "best_ranks": (12, 13),
        },
        published={"scheme": "ab2", "step": 1e-3, "max_iter": 10_000, "rank_sum": 31},
    )


def two_gaussians(d: int = 3, seed: int = 0) -> Problem:
    check_dimension(d, 2)
    rng = np.random.default_rng(seed)
    start, text = bumps(
        1,
        *(
            (
                rng.permutation(np.geomspace(0.7, 3, d)) * rng.uniform(0.8, 1.25, d),
                rng.uniform(-1, 1, d),
                random_rotation(d, int(rng.integers(2**32))),
            )
            for _ in range(2)
        ),
    )
    # Whitening the first covariance and diagonalising the second separates both Gaussians.
    white = np.linalg.cholesky(start.covariances[0])
    second = np.linalg.solve(white, np.linalg.solve(white, start.covariances[1]).T)
    frame = white @ np.linalg.eigh(second)[1]
    frame[:, 0] *= np.sign(np.linalg.det(frame))
    return Problem(
        name="two-gaussians",
        summary="Two Gaussians with unrelated means and covariances, of rank 2 in a skew frame",
        bounds=cube(10, d),
        shape=(96,) * d,
        function=start,
        expression=text,
        reference=LinearFlow.at_rest(start),
        frame=frame / np.linalg.det(frame) ** (1 / d),
        figures={"best_ranks": (2,) * (d - 1)},
    )
