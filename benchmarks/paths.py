"""The Monte Carlo rival: compiled sample paths, and their time to a given error of some moments.

A step is a Strang splitting, of weak order 2: half the drift's flow, by the classical Runge-Kutta
scheme, then the noise, then the other half. At equal bias it needs about half as many steps as
Heun's scheme on the chains, and a thirtieth on Lorenz-96. Weak order 2 asks only five moments of
the normal law of the kicks, so they are four-point variables, which have seven and cost far less.
The start is exactly normal.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from benchmarks import path_kernels as kernels
from benchmarks.rows import Side
from coordflow.problems import Problem
from coordflow.problems.arrays import Array
from coordflow.problems.models import DriftDiffusion, Linear
from coordflow.problems.observables import Moment

#: For each problem: its compiled drift, and a step at which the bias already falls as its square.
_DRIFTS = {
    "well-chain": (kernels.WELLS, 0.1),
    "turned-chain": (kernels.TURNED_WELLS, 0.1),
    "lorenz-96": (kernels.LORENZ, 0.03),
    "oscillators": (kernels.OSCILLATORS, 0.125),
    "coupled-ou": (kernels.LINEAR, 0.1),
}
#: The paths that advance together: enough to fill the vector loops, and few enough for the cache.
BLOCK = 256


@dataclass(frozen=True, eq=False)
class Process:
    """A stochastic differential equation whose start and noise have independent axes."""

    kind: int
    matrix: Array
    mean: Array
    deviations: Array
    diffusion: Array
    t_end: float
    #: A number of steps from which the bias can be extrapolated.
    coarse_steps: int

    @classmethod
    def of(cls, problem: Problem) -> "Process":
        model, start, d = problem.model, problem.mixture(0), problem.ndim
        assert isinstance(model, DriftDiffusion)
        kind, h = _DRIFTS[problem.name]
        matrix = model.drift.matrix if isinstance(model.drift, Linear) else problem.frame
        return cls(
            kind,
            np.array(np.eye(d) if matrix is None else matrix, np.float32, order="C"),
            start.means[0].astype(np.float32),
            np.sqrt(start.covariances[0].diagonal()).astype(np.float32),
            model.diffusion_matrix(d).diagonal(),
            problem.t_end,
            math.ceil(problem.t_end / h - 1e-9),
        )

    def kick_scales(self, steps: int) -> Array:
        return np.sqrt(2 * self.diffusion * self.t_end / steps).astype(np.float32)

    def flow(self, x: Array, h: float, work: Array) -> None:
        kernels.flow(self.kind, self.matrix, x, h, work)

    def ends(self, blocks: int, steps: int, paired: bool, rng: np.random.Generator) -> Array:
        """The ends of ``blocks * BLOCK`` paths, as (blocks, d, BLOCK).

        If they are `paired`, the second half of a block is antithetic to the first.
        """
        drawn = BLOCK // 2 if paired else BLOCK
        x = rng.standard_normal((blocks, len(self.mean), drawn), np.float32)
        if paired:
            x = np.concatenate([x, -x], axis=2)
        x *= self.deviations[:, None]
        x += self.mean[:, None]
        state = rng.integers(1, 2**32, (4, drawn), np.uint32)
        h = self.t_end / steps
        kernels.march(self.kind, self.matrix, x, self.kick_scales(steps), h, steps, state)
        return x

    def coupled_ends(self, count: int, steps: Sequence[int], rng: np.random.Generator) -> Array:
        """The ends of the same Brownian paths in each number of `steps`, as (levels, d, count).

        Each number must divide the last.
        """
        shape, finest = (len(self.mean), count), steps[-1]
        start = self.deviations[:, None] * rng.standard_normal(shape, np.float32)
        levels = np.array([self.mean[:, None] + start] * len(steps))
        kicks, work = np.zeros_like(levels), np.empty((4, *shape), np.float32)
        noisy = np.flatnonzero(self.diffusion)
        scales, kick = self.kick_scales(finest)[noisy, None], np.zeros(shape, np.float32)
        for x, own in zip(levels, steps):
            self.flow(x, self.t_end / own / 2, work)
        for taken in range(1, finest + 1):
            kick[noisy] = scales * rng.standard_normal((len(noisy), count), np.float32)
            kicks += kick
            for x, pending, own in zip(levels, kicks, steps):
                if taken % (finest // own) == 0:
                    x += pending
                    pending[:] = 0
                    self.flow(x, self.t_end / own / (1 if taken < finest else 2), work)
        return levels


def observe(moments: Sequence[Moment], ends: Array) -> Array:
    """Each moment's function at the ends of (blocks, d, paths), as (moments, blocks, paths)."""
    values = []
    for moment in moments:
        factors = moment.directions.astype(ends.dtype) @ ends - np.reshape(moment.centres, (-1, 1))
        values.append(factors.prod(axis=1))
    return np.array(values)


def steps_for(process: Process, moments: Sequence[Moment], error: float, effort: float) -> int:
    """The fewest steps with a bias within `error`, from paths at a coarse step and at half of it.

    `effort` is the number of updates of one coordinate to spend on finding out.
    """
    coarse, rng = process.coarse_steps, np.random.default_rng(0)
    count = 4 * BLOCK
    rounds = math.ceil(effort / (3 * coarse * len(process.mean) * count))
    changes = []
    for _ in range(rounds):
        ends = process.coupled_ends(count, (coarse, 2 * coarse), rng)
        rough, fine = observe(moments, ends).mean(axis=2).T
        changes.append(rough - fine)
    bias = 4 / 3 * abs(np.mean(changes, axis=0)).max()
    # Much longer steps than the coarse one are unstable for the paths that stray furthest.
    return math.ceil(coarse * max(math.sqrt(bias / error), 0.5))


class Batch(NamedTuple):
    """Estimates of some moments from a timed number of paths."""

    paths: int
    paired: bool
    seconds: float
    estimates: Array
    standard_errors: Array

    def growth(self, error: float) -> float:
        """The factor on the paths that brings the largest standard error to `error`."""
        return float(self.standard_errors.max() / error) ** 2


def batch(
    process: Process, moments: Sequence[Moment], steps: int, paired: bool, effort: float
) -> Batch:
    """Time about `effort` updates of one coordinate, without the compilation."""
    rng, d = np.random.default_rng(1), len(process.mean)
    process.ends(1, 1, paired, rng)
    # Each round's ends stay in the cache until they are observed.
    blocks = math.ceil(512 / d)
    rounds = math.ceil(effort / (steps * d * blocks * BLOCK))
    sums, squares = np.zeros((2, len(moments)))
    began = time.perf_counter()
    for _ in range(rounds):
        values = observe(moments, process.ends(blocks, steps, paired, rng))
        if paired:
            values = (values[..., : BLOCK // 2] + values[..., BLOCK // 2 :]) / 2
        sums += values.sum(axis=(1, 2))
        squares += np.einsum("mbk,mbk->m", values, values)
    seconds = time.perf_counter() - began
    samples = rounds * values[0].size
    variances = np.maximum(squares / samples - (sums / samples) ** 2, 0)
    paths = rounds * blocks * BLOCK
    return Batch(paths, paired, seconds, sums / samples, np.sqrt(variances / samples))


def at_error(
    problem: Problem, moments: Sequence[Moment], error: float, effort: float
) -> tuple[Side, Batch]:
    """The time at which the bias and the largest standard error are each `error`, and its batch.

    The paths come in antithetic pairs if that is faster.
    """
    process = Process.of(problem)
    steps = steps_for(process, moments, error, effort / 2)
    batches = [batch(process, moments, steps, paired, effort) for paired in (False, True)]
    best = min(batches, key=lambda each: each.seconds * each.growth(error))
    growth = best.growth(error)
    settings = (
        f"{steps} steps{', antithetic pairs' * best.paired}; {best.paths:,} paths took "
        f"{best.seconds:.2g} s, extrapolated to the {growth * best.paths:.2g} paths at which "
        f"the standard error of the worst moment is {error:g}"
    )
    return Side("sample paths, extrapolated", growth * best.seconds, error, settings=settings), best
