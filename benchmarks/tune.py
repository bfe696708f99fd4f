"""Search for a baseline's cheapest settings: ``python -m benchmarks.tune dense E6``.

From the settings in `benchmarks.setups`, and for each scheme, it makes one setting cheaper at a
time for as long as the error holds. Copy the fastest result into that module.
"""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.fft import next_fast_len

import coordflow as cf
from benchmarks import accuracy
from benchmarks.setups import DENSE, ERRORS, FIXED, Dense, Fixed
from coordflow.problems import Problem, get

Baseline = Dense | Fixed


def trial(setup: Baseline, problem: Problem) -> tuple[float, float]:
    """The process time and the error, which is infinite if the run breaks down."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        began = time.process_time()
        try:
            result = setup.solve(problem)
        except (cf.CoordflowError, ValueError):
            return math.inf, math.inf
        seconds = time.process_time() - began
        return seconds, float(np.nan_to_num(accuracy.error(problem, result), nan=math.inf))


def _with_step(setup: Baseline, factor: float) -> Baseline:
    if setup.dt is None:
        return replace(setup, tol=float(f"{setup.tol * factor**3:.2g}"))
    return replace(setup, dt=float(f"{setup.dt * factor:.3g}"))


def _cheaper(setup: Baseline, move: int, share: float) -> Baseline:
    """Three moves an axis (each end of the box, the spacing), then the step, then `tol`."""
    axis, kind = divmod(move, 3)
    if axis == len(setup.shape):
        if kind == 0:
            return _with_step(setup, 1 + 1.5 * share)
        return replace(setup, tol=float(f"{setup.tol * (1 + 6 * share):.2g}"))
    shape, bounds = list(setup.shape), list(setup.bounds)
    n, (low, high) = shape[axis], bounds[axis]
    shape[axis] = n - 2 * math.ceil(share * n / (2 if kind == 2 else 4))
    if isinstance(setup, Dense) and setup.order is None:
        while next_fast_len(shape[axis]) != shape[axis]:
            shape[axis] -= 1
    cut = (high - low) * (1 - shape[axis] / n)
    bounds[axis] = (round(low + cut * (kind == 0), 2), round(high - cut * (kind == 1), 2))
    return replace(setup, shape=tuple(shape), bounds=tuple(bounds))


def descend(setup: Baseline, problem: Problem, bound: float, grid: bool) -> Baseline | None:
    """Shorten the step until the error is within `bound`, then spend what is left of the bound."""
    for _ in range(5):
        if trial(setup, problem)[1] <= bound:
            break
        setup = _with_step(setup, 0.7)
    else:
        return None
    first = 3 * len(setup.shape)
    stepping = [first, first + 1] if isinstance(setup, Fixed) and setup.dt else [first]
    for share in (0.2, 0.07):
        moves = [*range(first if grid else 0), *stepping]
        while moves:
            candidate = _cheaper(setup, moves[0], share)
            move, *moves = moves
            if trial(candidate, problem)[1] <= bound:
                setup = candidate
                print(f"    {setup}", file=sys.stderr)
                # A step that already spans the run cannot be lengthened.
                moves += [move] * ((setup.dt or 0) < problem.t_end)
    return setup


def schemes(setup: Baseline, bound: float) -> Iterator[Baseline]:
    """The setup under each other scheme, with a first guess at the step."""
    if isinstance(setup, Dense):
        for order in (4, 8, 12, 16, 24) if setup.order else ():
            if order != setup.order:
                yield replace(setup, order=order, dt=setup.dt * order / setup.order)
        return
    reach = {"ab3": 0.25, "rk4": 1.0, "lawson4": 1.0, "lawson5": 1.5}
    for scheme in reach:
        if setup.dt and scheme != setup.scheme:
            dt = setup.dt * reach[scheme] / reach[setup.scheme]
            yield replace(setup, scheme=scheme, dt=dt, tol=setup.tol / 30)
    for scheme in ("lawson4", "lawson5"):
        yield replace(setup, scheme=scheme, dt=None, tol=bound)


def _report(setup: Baseline | None, problem: Problem) -> None:
    if setup is not None:
        seconds, error = trial(setup, problem)
        print(f"{seconds:8.3f} s  error {error:.1e}  {setup}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.tune", description=__doc__)
    parser.add_argument("baseline", choices=("dense", "fixed"))
    parser.add_argument("problem", choices=ERRORS)
    parser.add_argument("--keep-grid", action="store_true", help="search schemes and steps only")
    options = parser.parse_args()
    setups = DENSE if options.baseline == "dense" else FIXED
    if options.problem not in setups:
        parser.error(f"the {options.baseline} baseline solves {', '.join(setups)}")
    problem, bound = get(options.problem), ERRORS[options.problem]
    best = descend(setups[options.problem], problem, bound, not options.keep_grid)
    if best is None:
        raise SystemExit(f"no step reaches {bound:g} on the starting grid: enlarge it in setups.py")
    _report(best, problem)
    for setup in schemes(best, bound):
        _report(descend(setup, problem, bound, grid=False), problem)


if __name__ == "__main__":
    main()
