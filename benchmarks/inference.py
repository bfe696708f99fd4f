"""Time filters, gradients and fits beside their rivals, for docs/benchmarks.rst."""

import logging
import sys
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numba import njit
from scipy.integrate import solve_ivp
from threadpoolctl import threadpool_limits

import coordflow as cf
from benchmarks.curved import timed
from coordflow.problems.arrays import Array

CYCLES, LAPSE, VARIANCE = 30, 0.1, 0.09
RANGE = "sqrt((x1 - 3)**2 + x2**2 + 1)"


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
        track = cf.Track(LAPSE * np.arange(1, CYCLES + 1), seen, RANGE, VARIANCE)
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


def _lorenz(x: Array) -> Array:
    return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 * x[2] / 3])


def _lorenz_particles(start: Array, seen: Array, noise: float, count: int = 20_000) -> Array:
    """The means of a bootstrap filter, with Runge-Kutta steps between half kicks."""
    rng, h, means = np.random.default_rng(1), 0.0125, []
    x = start[:, None] + 2**0.5 * rng.normal(size=(3, count))
    for row in seen:
        for _ in range(20):
            x = x + (noise * h) ** 0.5 * rng.normal(size=x.shape)
            b = _lorenz(x + h / 2 * (a := _lorenz(x)))
            x = x + h / 6 * (a + 2 * b + 2 * (c := _lorenz(x + h / 2 * b)) + _lorenz(x + h * c))
            x = x + (noise * h) ** 0.5 * rng.normal(size=x.shape)
        sums = np.cumsum(weights := np.exp(-((x.T - row) ** 2).sum(axis=1) / 4))
        means.append(x @ weights / sums[-1])
        x = x[:, np.searchsorted(sums, (np.arange(count) + rng.random()) * sums[-1] / count)]
    return np.array(means)


def _mean_error(gaps: Array) -> float:
    return float(np.sqrt(np.mean(gaps**2, axis=1)).mean())


def lorenz(noise: float = 3e-3) -> Iterator[str]:
    """Lorenz-63 without noise, seen 200 times. The filters add this diffusion."""
    rng, start, times = (
        np.random.default_rng(0),
        np.array([1.509, -1.531, 25.46]),
        np.arange(1, 201) / 4,
    )
    first = start + 2**0.5 * rng.normal(size=3)
    truth = solve_ivp(
        lambda t, x: _lorenz(x), (0, 50), first, t_eval=times, rtol=1e-10, atol=1e-10
    ).y.T
    seen = truth + 2**0.5 * rng.normal(size=truth.shape)
    pde = cf.FokkerPlanck(["10*(x2 - x1)", "x1*(28 - x3) - x2", "x1*x2 - 8*x3/3"], noise)
    given = pde, cf.RidgeTensor.gaussian(start, 2), cf.Track(times, seen, variance=2), 1e-2
    ours = timed(lambda: cf.assimilate(*given).means)
    theirs = timed(lambda: _lorenz_particles(start, seen, noise))
    for name, (means, seconds) in (("Lorenz-63", ours), ("  20,000 particles", theirs)):
        yield f"{name}: mean error {_mean_error(means - truth):.3f}, {seconds:.3g} s"
    yield f"  the two differ by {_mean_error(ours[0] - theirs[0]):.3f}"


def _slopes(name: str, function: Callable[..., object], names: list[str]) -> str:
    one, every = (
        min(timed(partial(function, gradient=each))[1] for _ in range(2)) for each in ([], names)
    )
    return f"{len(names)} slopes, {name}: {every:.2g} s, or {every / one:.2g} solves"


def gradients() -> Iterator[str]:
    """Ten parameters: in the chain's drift, and in a race's drift, noise, wall and start."""
    for d in (2, 3, 6):
        values = {f"a{k}": 0.0 if k >= 2 * d else 0.1 for k in range(10)}
        given, names = (_chain(d, **values), cf.RidgeTensor.gaussian(np.zeros(d), 0.25)), [*values]
        yield _slopes(
            f"a mean, d = {d}", partial(cf.sensitivity, *given, 1.0, "x1*x2", 1e-3), names
        )
        track = cf.Track(LAPSE * np.arange(1, 11), _ranges(d)[:10], RANGE, VARIANCE)
        yield _slopes(f"a track, d = {d}", partial(cf.log_likelihood, *given, track, 1e-3), names)
        if d <= 3:
            samples = np.random.default_rng(0).normal(0, 0.4, (2, 300, d))
            data = cf.Snapshots([0.3, 1], samples)
            yield _slopes(
                f"snapshots, d = {d}", partial(cf.log_likelihood, *given, data, 1e-3), names
            )
    times, axes = _race(np.array([1.2, 0.9]), 2000, np.random.default_rng(0))
    values = {f"{name}{k}": x for k in (1, 2) for name, x in zip("IkwD", (1.0, 1.0, 0.2, 0.1))}
    values |= {"z": 0.25, "B": 1.0}
    pde = cf.FokkerPlanck(
        ["I1 - k1*x1 - w1*x2", "I2 - k2*x2 - w2*x1"], ["D1", "D2"], parameters=values
    )
    walls = dict.fromkeys((0, 1), ("reflecting", cf.Wall(value=0, at="B")))
    grid, exits = cf.Grid([(0, 1)] * 2, 16, walls=walls), cf.Exits(times, [(k, 1) for k in axes])
    race = partial(cf.log_likelihood, pde, lambda given: cf.point([given["z"]] * 2, grid), exits)
    yield _slopes("exits, d = 2", race, [*values])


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
        for table in (filters, lorenz, gradients, races, one_accumulator):
            if table.__name__ in sys.argv or len(sys.argv) == 1:
                for text in table():
                    print(text, flush=True)
