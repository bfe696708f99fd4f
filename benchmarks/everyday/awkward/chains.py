"""Draw a linear model in any dimension, and write it as a law."""

import numpy as np

from benchmarks.everyday.awkward.linear import Linear
from benchmarks.everyday.case import Law
from benchmarks.everyday.drafting import Draft
from benchmarks.everyday.formulas import combination, short, times, total
from benchmarks.everyday.starts import Gaussians
from coordflow.problems import GaussianMixture
from coordflow.problems.arrays import Array


def numbers(draft: Draft, low: float, high: float, unit: float = 1.0) -> Array:
    """One for each axis, of the three digits that a formula keeps."""
    return np.array([short(unit * draft.between(low, high)) for _ in range(draft.ndim)])


def chain(draft: Draft, free: bool = False) -> Linear:
    """Each axis relaxes and is pulled by its neighbours, unless all diffuse freely."""
    rate = 0.0 if free else 1 / draft.time
    matrix = np.diag(numbers(draft, -1.8, -0.9, rate))
    for offset in (-1, 1):
        matrix += np.diag(numbers(draft, -0.4, 0.4, rate)[1:], offset)
    noise = np.diag(numbers(draft, 0.15, 0.5, 1 / draft.time))
    start = (1.0, numbers(draft, -1, 1), np.diag(numbers(draft, 0.1, 0.8)))
    return Linear(matrix=matrix, noise=noise, start=start)


def law_of(model: Linear) -> Law:
    d = len(model.matrix)
    names, source = [f"x{k + 1}" for k in range(d)], "0"
    push, heat = model.push + np.zeros(d), np.diag(model.heat + np.zeros(d))
    drift = [combination([*row, size], [*names, "g"]) for row, size in zip(model.matrix, push)]
    diffusion = tuple(
        tuple(combination(pair, ["1", "g"]) for pair in zip(*rows))
        for rows in zip(model.noise, heat)
    )
    if model.source:
        mass, centre, spread = model.source
        squares = [
            f"({total(x, times(-c))})**2/{2 * v}"
            for x, c, v in zip(names, centre, spread.diagonal())
        ]
        height = mass / np.sqrt(np.linalg.det(2 * np.pi * spread))
        source = f"{height:.14g}*exp(-({' + '.join(squares)}))*g"
    return Law(tuple(drift), diffusion, source=source)


def start_of(model: Linear) -> Gaussians:
    return Gaussians(GaussianMixture.normal(*model.start[1:]))
