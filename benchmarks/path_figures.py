"""Recompute the catalogue's figures for a chain or a ring from sample paths, with standard errors.

Run it as in ``python -m benchmarks.path_figures well-chain 100 --paths 2e7``.
"""

import argparse
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from benchmarks.paths import BLOCK, Process, observe
from coordflow.problems import Problem, get
from coordflow.problems.arrays import Array
from coordflow.problems.observables import Moment

#: The sites that stand for a longer chain of wells, whose correlations reach only a few.
_WINDOW = 16
_ROUND = 8 * BLOCK
# On the results in n, 2n and 4n steps: the limit of a + b h² + c h⁴, less the first result.
_RICHARDSON = np.array([-44, -20, 64]) / 45
# The correction to the bias has a far smaller variance than the moments, so it needs few paths.
_CORRECTION_SHARE = 1 / 40
#: The steps of the estimates that are not extrapolated.
_STEPS = 60


def _average(rounds: Sequence[Array]) -> tuple[Array, Array]:
    return np.mean(rounds, axis=0), np.std(rounds, axis=0, ddof=1) / math.sqrt(len(rounds))


def _rounds(paths: float) -> range:
    return range(max(math.ceil(paths / _ROUND), 8))


def extrapolated(
    process: Process, moments: Sequence[Moment], paths: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Many paths in long steps, whose bias is removed by a few that are taken at three steps."""
    steps = 3 * process.coarse_steps // 2
    plain, corrections = [], []
    for _ in _rounds(paths):
        ends = process.ends(_ROUND // BLOCK, steps, False, rng)
        plain.append(observe(moments, ends).mean(axis=(1, 2)))
    for _ in _rounds(_CORRECTION_SHARE * paths):
        ends = process.coupled_ends(_ROUND, (steps, 2 * steps, 4 * steps), rng)
        corrections.append(observe(moments, ends).mean(axis=2) @ _RICHARDSON)
    (value, error), (correction, its_error) = _average(plain), _average(corrections)
    return value + correction, np.hypot(error, its_error)


def _driven(process: Process, normals: Array) -> Array:
    """The ends of the paths whose start and kicks come from (1 + steps, d, paths) normals."""
    steps = len(normals) - 1
    h, scales = process.t_end / steps, process.kick_scales(steps)[:, None]
    x = process.mean[:, None] + process.deviations[:, None] * normals[0]
    work = np.empty((4, *x.shape), np.float32)
    process.flow(x, h / 2, work)
    for taken in range(1, steps + 1):
        x += scales * normals[taken]
        process.flow(x, h if taken < steps else h / 2, work)
    return x.astype(float)


def nearly_gaussian(
    process: Process, paths: float, rng: np.random.Generator, steps: int = _STEPS
) -> tuple[Array, Array]:
    """The mean above the covariance, from antithetic pairs and linearised paths as controls."""
    d = len(process.mean)
    units = np.eye((steps + 1) * d, dtype=np.float32).reshape(steps + 1, d, -1)
    response = (_driven(process, units) - _driven(process, -units)) / 2
    centre, rounds = _driven(process, 0 * units[..., :1]), []
    for _ in _rounds(paths):
        normals = rng.standard_normal((steps + 1, d, _ROUND // 2), np.float32)
        x = np.hstack([_driven(process, normals), _driven(process, -normals)]) - centre
        linear = response.astype(np.float32) @ normals.reshape(-1, _ROUND // 2)
        second = (x @ x.T - 2 * linear @ linear.T) / _ROUND + response @ response.T
        rounds.append(np.vstack([x.mean(axis=1), second]))
    stack = np.array(rounds)
    stack[:, 1:] -= stack[:, 0, :, None] * stack[:, 0].mean(axis=0)
    stack[:, 0] += centre[:, 0]
    return _average(list(stack))


def against_shorter(
    problem: Problem, shorter: Problem, paths: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The figures of a shorter row, plus the change that more sites make under the same noise."""
    rounds = []
    for _ in _rounds(paths):
        normals = rng.standard_normal((_STEPS + 1, problem.ndim, _ROUND), np.float32)
        sides = []
        for each in (problem, shorter):
            ends = _driven(Process.of(each), normals[:, : each.ndim]).T
            sides.append([f(ends).mean() for f in each.observables.values()])
        rounds.append(np.subtract(sides[0], sides[1]))
    change, error = _average(rounds)
    known = [(shorter.figures[key], shorter.uncertainties[key]) for key in shorter.observables]
    values, uncertainties = np.transpose(known)
    return values + change, np.hypot(error, uncertainties)


def figures(problem: Problem, paths: float, seed: int = 0) -> dict[str, tuple[float, float]]:
    """Estimates and their standard errors. A long chain gives only the moments at its middle."""
    process, rng = Process.of(problem), np.random.default_rng(seed)
    if problem.name == "lorenz-96":
        values, errors = nearly_gaussian(process, paths, rng)
        places = {"E[x1]": (0, 0), "E[x2]": (0, 1), "E[x3]": (0, 2)}
        places |= {"C_11": (1, 0), "C_12": (1, 1), "C_33": (3, 2)}
        return {key: (values[place], errors[place]) for key, place in places.items()}
    if problem.name == "oscillators" and problem.ndim > 4:
        shorter = get("oscillators", d=4 if problem.ndim == 6 else 6)
        return dict(zip(problem.observables, zip(*against_shorter(problem, shorter, paths, rng))))
    moments = {key: f for key, f in problem.observables.items() if isinstance(f, Moment)}
    if problem.name == "well-chain" and problem.ndim > _WINDOW:
        first = problem.ndim // 2 - _WINDOW // 2
        sites = slice(first, first + _WINDOW)
        fields = ("mean", "deviations", "diffusion")
        process = replace(process, **{name: getattr(process, name)[sites] for name in fields})
        moments = {
            key: Moment(moment.directions[:, sites])
            for key, moment in moments.items()
            if moment.directions[:, sites].any()
        }
    return dict(zip(moments, zip(*extrapolated(process, list(moments.values()), paths, rng))))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.path_figures", description=__doc__)
    parser.add_argument("name", choices=["well-chain", "lorenz-96", "oscillators"])
    parser.add_argument("d", type=int)
    parser.add_argument("--paths", type=float, default=1e6)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    problem = get(options.name, d=options.d)
    if not problem.observables:
        parser.error(f"the catalogue lists no moments of {options.name} at d = {options.d}")
    for key, (value, error) in figures(problem, options.paths, options.seed).items():
        listed = problem.figures.get(key)
        print(
            f"{key:12}{value:10.6f} ± {error:.1e}", "" if listed is None else f" listed: {listed}"
        )


if __name__ == "__main__":
    main()
