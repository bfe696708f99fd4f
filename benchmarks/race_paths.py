"""Compiled sample paths of the race, which reflect at 0 and end at 1.

::

    python -m benchmarks.race_paths 10 --paths 1e7
"""

import argparse
from collections.abc import Sequence

import numpy as np
from numba import njit

from coordflow.problems import Problem, get
from coordflow.problems.arrays import Array

#: A step, and a bound on its bias from the dense figures in three dimensions.
STEP, BIAS = 0.02, 5e-4
# A Brownian bridge with less chance than exp(−this) of touching a wall is not tested.
_UNLIKELY = 20.0


@njit(fastmath=True, error_model="numpy")
def _winners(
    rng: np.random.Generator,
    inputs: Array,
    inhibition: float,
    spread: float,
    h: float,
    steps: int,
    paths: int,
) -> Array:
    """How many paths end on each axis. `spread` is the diffusion times the step `h`.

    A step has Heun's drift. The Brownian bridge between its ends gives the chance that it touched
    the threshold, and the lowest point, by whose depth the floor has pushed it up.
    """
    d, size = len(inputs), np.sqrt(2 * spread)
    counts, x, moves, guess = np.zeros(d), np.empty(d), np.empty(d), np.empty(d)
    for _ in range(paths):
        for i in range(d):
            x[i] = rng.beta(5.0, 9.0)
        for _ in range(steps):
            total, crossed, winner = x.sum(), 0, 0
            for i in range(d):
                slope = inputs[i] - x[i] - inhibition * (total - x[i])
                moves[i] = h * slope + size * rng.standard_normal()
                guess[i] = abs(x[i] + moves[i]) - x[i]
            change = guess.sum()
            for i in range(d):
                move = moves[i] - h / 2 * (guess[i] + inhibition * (change - guess[i]))
                end = x[i] + move
                if x[i] * end < _UNLIKELY * spread:
                    depth = np.sqrt(move**2 + 4 * spread * rng.standard_exponential())
                    end = max(end, (move + depth) / 2)
                gaps = (1 - x[i]) * (1 - end)
                if gaps < _UNLIKELY * spread and gaps < spread * rng.standard_exponential():
                    crossed += 1
                    if rng.random() * crossed < 1:
                        winner = i
                x[i] = end
            if crossed:
                counts[winner] += 1
                break
    return counts


def shares(problem: Problem, paths: int, step: float = STEP, seed: int = 0) -> tuple[Array, Array]:
    """The mass absorbed on each axis and then the mass left, and their standard errors."""
    model, steps = problem.model, max(1, round(problem.t_end / step))
    inputs, pushed = model.drift(np.eye(2, problem.ndim, -1))
    h, rng = problem.t_end / steps, np.random.default_rng(seed)
    counts = _winners(rng, inputs, inputs[1] - pushed[1], model.diffusion * h, h, steps, paths)
    found = np.append(counts, paths - counts.sum()) / paths
    return found, np.sqrt(found * (1 - found) / paths)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.race_paths")
    parser.add_argument("d", type=int)
    parser.add_argument("--paths", type=float, default=1e6)
    parser.add_argument("--step", type=float, default=STEP)
    options = parser.parse_args(arguments)
    if options.d < 2 or not 1 <= options.paths < 1e12 or not options.step > 0:
        parser.error("d must be at least 2, --paths from 1 to 1e12, and --step positive")
    found = shares(get("race", d=options.d), int(options.paths), options.step)
    names = [*(f"absorbed at x{i + 1} = 1" for i in range(options.d)), "mass left"]
    for name, value, error in zip(names, *found):
        print(f"{name:20} {value:.6f} ± {error:.1e}")


if __name__ == "__main__":
    main()
