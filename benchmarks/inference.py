"""Time filters, gradients and fits beside their rivals, for docs/benchmarks.rst."""

import logging
import sys
from collections.abc import Iterator

import numpy as np
from numba import njit
from threadpoolctl import threadpool_limits

import coordflow as cf
from benchmarks.curved import timed
from coordflow.problems.arrays import Array

CYCLES, LAPSE, VARIANCE = 30, 0.1, 0.09


@njit(fastmath=True)
def _advance(x: Array, rng: np.random.Generator, steps: int = 5) -> None:
    """One lapse of Heun's steps along the chain of wells, for each row."""
    d, h = x.shape[1], LAPSE / steps
    forces, kick, y = np.empty((2, d)), np.empty(d), np.empty(d)
    for row in x:
        for _ in range(steps):
            for k in range(d):
                kick[k], y[k] = np.sqrt(h) * rng.standard_normal(), row[k]
            for stage in range(2):
                for k in range(d):
                    forces[stage, k] = (y[max(k - 1, 0)] + y[min(k + 1, d - 1)]) / 2 - y[k] ** 3
                for k in range(d):
                    y[k] = row[k] + kick[k] + h / 2 * (forces[0, k] + forces[stage, k])
            row[:] = y


def _range(x: Array) -> Array:
    return np.sqrt((x[:, 0] - 3) ** 2 + x[:, 1] ** 2 + 1)


def _ranges(d: int) -> Array:
    rng, seen = np.random.default_rng(0), []
    x = rng.normal(0, 0.5, (1, d))
    for _ in range(CYCLES):
        _advance(x, rng, 50)
        seen.append(rng.normal(_range(x)[0], VARIANCE**0.5))
    return np.array(seen)


def particles(d: int, seen: Array, count: int, seed: int) -> float:
    """The log-likelihood from a bootstrap filter with systematic resampling."""
    rng, total = np.random.default_rng(seed), 0.0
    x = rng.normal(0, 0.5, (count, d))
    for value in seen:
        _advance(x, rng)
        sums = np.cumsum(np.exp(-((_range(x) - value) ** 2) / (2 * VARIANCE)))
        total += np.log(sums[-1] / count / np.sqrt(2 * np.pi * VARIANCE))
        x = x[np.searchsorted(sums, (np.arange(count) + rng.random()) * sums[-1] / count)]
    return total


def _chain(d: int, **parameters: float) -> cf.FokkerPlanck:
    pulls = [f" + {name}*x{k % d + 1}**{k // d}" for k, name in enumerate(parameters)]
    drift = [
        f"(x{max(k, 1)} + x{min(k + 2, d)})/2 - x{k + 1}**3" + "".join(pulls[k::d])
        for k in range(d)
    ]
    return cf.FokkerPlanck(drift, 0.5, parameters=parameters)


def filters() -> Iterator[str]:
    for d in (3, 6, 20):
        seen, start = _ranges(d), cf.RidgeTensor.gaussian(np.zeros(d), 0.25)
        track = cf.Track(
            LAPSE * np.arange(1, CYCLES + 1), seen, "sqrt((x1 - 3)**2 + x2**2 + 1)", VARIANCE
        )
        run, seconds = timed(
            lambda d=d, start=start, track=track: cf.assimilate(_chain(d), start, track, 1e-3)
        )
        logs, theirs = timed(
            lambda d=d, seen=seen: [particles(d, seen, 10_000, k) for k in range(16)]
        )
        line = (
            f"d = {d}: {seconds / CYCLES:.2g} s a cycle, rank {max(run.states[-1].ranks)}, "
            f"{run.log_likelihood:.4f}"
        )
        if d == 3:
            exact = cf.log_likelihood(_chain(d), start, track, 1e-5)
            line += f", {abs(run.log_likelihood - exact):.0e} from tol = 1e-5"
        needed = theirs / len(logs) * np.var(logs, ddof=1) / 1e-3**2
        line += f"; particles {np.mean(logs):.3f} ± {np.std(logs) / 4:.3f}"
        yield f"{line}, and {needed:.2g} s to 1e-3"


def gradients() -> Iterator[str]:
    """Ten parameters in the drift of the chain."""
    for d in (2, 3, 6):
        pde, start = (
            _chain(d, **{f"a{k}": 0.0 if k >= 2 * d else 0.1 for k in range(10)}),
            cf.RidgeTensor.gaussian(np.zeros(d), 0.25),
        )
        one = timed(
            lambda pde=pde, start=start: cf.solve(pde, start, 1.0, 1e-3).final.expect("x1*x2")
        )[1]
        every = timed(lambda pde=pde, start=start: cf.sensitivity(pde, start, 1.0, "x1*x2", 1e-3))[
            1
        ]
        yield f"ten slopes, d = {d}: {every:.2g} s, or {every / one:.2g} solves"


@njit(fastmath=True)
def _race(inputs: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Exit times and axes by Euler's steps, with a bridge at the thresholds."""
    times, axes, h, noise = np.zeros(count), np.full(count, -1), 2e-4, 0.2
    for trial in range(count):
        x = np.full(len(inputs), 0.25)
        while axes[trial] < 0:
            y = np.abs(
                x
                + h * (inputs - 0.7 * x - 0.3 * x.sum())
                + np.sqrt(noise * h) * rng.standard_normal(len(x))
            )
            for k in range(len(x)):
                if rng.random() < np.exp(-2 * (1 - x[k]) * (1 - y[k]) / (noise * h)):
                    axes[trial] = k
            x, times[trial] = y, times[trial] + h
    return times, axes


def races() -> Iterator[str]:
    for d in (2, 3):
        inputs, total = np.array([1.2, 0.9, 0.6][:d]), " + ".join(f"x{k + 1}" for k in range(d))
        times, axes = _race(inputs, 2000, np.random.default_rng(0))
        values = {f"I{k + 1}": 1.0 for k in range(d)} | {"w": 0.2, "D": 0.12}
        drift = [f"I{k + 1} - x{k + 1} - w*({total} - x{k + 1})" for k in range(d)]
        grid = cf.Grid([(0, 1)] * d, 16, walls=dict.fromkeys(range(d), ("reflecting", "absorbing")))
        given = (
            cf.FokkerPlanck(drift, "D", parameters=values),
            cf.point([0.25] * d, grid),
            cf.Exits(times, [(k, 1) for k in axes]),
        )
        fit, seconds = timed(
            lambda given=given, values=values: cf.fit(*given, values, {"D": (0.01, None)})
        )
        yield f"race, d = {d}: {seconds:.2g} s, {fit.evaluations} solves, {fit}"


def one_accumulator() -> Iterator[str]:
    """A leaky one, with its input, its leak and the non-decision time free."""
    import pyddm

    pyddm.set_log_level(logging.ERROR)

    def model(step: float, **values: object) -> pyddm.Model:
        return pyddm.gddm(
            lambda x, v, k: v - k * x,
            nondecision="t0",
            mixture_coef=0,
            parameters=values,
            dx=step,
            dt=step,
            T_dur=12,
        )

    sample = model(0.001, v=1.0, k=0.5, t0=0.3).solve().sample(2000, seed=0)
    times = np.append(sample.choice_lower, sample.choice_upper)
    data = cf.Exits(times, np.arange(len(times)) >= len(sample.choice_lower), "t0")
    start = cf.point([0], cf.Grid([(-1, 1)], 16, walls="absorbing"))
    pde = cf.FokkerPlanck("v - k*x1", 0.5, parameters={"v": 0.5, "k": 0.2, "t0": 0.2})
    fit, seconds = timed(lambda: cf.fit(pde, start, data, pde.parameters, {"t0": (0, 1)}))
    yield f"one accumulator: {seconds:.2g} s, {fit}"
    for step in (0.005, 0.002):
        ranges = {"v": (-3, 3, 0.5), "k": (-2, 2, 0.2), "t0": (0, 1, 0.2)}
        theirs = model(
            step,
            **{
                name: pyddm.Fittable(minval=a, maxval=b, default=x)
                for name, (a, b, x) in ranges.items()
            },
        )
        seconds = timed(
            lambda theirs=theirs: theirs.fit(sample, fitting_method="simplex", verbose=False)
        )[1]
        found = dict(
            zip(
                theirs.get_model_parameter_names(),
                np.round(theirs.get_model_parameters(), 3).tolist(),
            )
        )
        yield f"  PyDDM's simplex, dx = dt = {step}: {seconds:.2g} s, {found}"


if __name__ == "__main__":
    with threadpool_limits(1):
        particles(2, np.ones(1), 10, 0)
        cf.solve(_chain(2), cf.RidgeTensor.gaussian([0, 0], 0.25), 0.1, 1e-3)
        for table in (filters, gradients, races, one_accumulator):
            if table.__name__ in sys.argv or len(sys.argv) == 1:
                for text in table():
                    print(text, flush=True)
