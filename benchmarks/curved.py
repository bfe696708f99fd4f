"""Time curved frames on thin densities, and print the tables that docs/benchmarks.rst shows."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from scipy.stats import multivariate_normal, norm, qmc
from threadpoolctl import threadpool_limits

import coordflow as cf
from coordflow.problems import get
from coordflow.problems.arrays import Array

SPEED, NOISE, WIDTH = 1.5**0.5, 1e-7, 0.002
#: An object on the track, 2.5 deviations ahead of the mean after one period, and its radius.
TARGET, RADIUS = np.array([0.7689, 0.2237]), 1e-4


class Thin(NamedTuple):
    """``dx = drift dt + √(2 diffusion) dW`` from a Gaussian of one `variance`."""

    name: str
    drift: list[str]
    diffusion: list[float]
    mean: list[float]
    variance: float
    t_end: float
    tol: float

    def solve(self, **options: Any) -> cf.Solution:
        start = cf.RidgeTensor.gaussian(self.mean, self.variance)
        pde = cf.FokkerPlanck(self.drift, self.diffusion)
        return cf.solve(pde, start, self.t_end, self.tol, **options)

    def paths(self, count: int = 2**19, pace: int = 40) -> tuple[Array, Array]:
        """Starts and ends of paths from Sobol points, by Runge-Kutta steps between kicks."""
        d, rng, steps = len(self.mean), np.random.default_rng(0), pace * math.ceil(self.t_end + 1)
        first = self.mean + self.variance**0.5 * norm.ppf(qmc.Sobol(d, seed=0).random(count))
        code = compile(f"[{', '.join(self.drift)}]", "drift", "eval")
        x, h, kicks = first.T, self.t_end / steps, np.sqrt(self.diffusion)[:, None]

        def f(x: Array) -> Array:
            return np.array(eval(code, {f"x{k}": row for k, row in enumerate(x, 1)}))

        for step in range(steps + 1):
            share = 2 - (step in (0, steps))
            x = x + kicks * (share * h) ** 0.5 * rng.choice([-1.0, 1.0], x.shape)
            if step < steps:
                c = f(x + h / 2 * (b := f(x + h / 2 * (a := f(x)))))
                x = x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c))
        return first, x.T


def _orbit(name: str, velocity: list[float], periods: int, tol: float) -> Thin:
    n = len(velocity)
    pull = f"({' + '.join(f'x{k + 1}**2' for k in range(n))})**-1.5"
    drift = [*(f"x{n + k + 1}" for k in range(n)), *(f"-x{k + 1}*{pull}" for k in range(n))]
    mean = [0.8, *[0.0] * (n - 1), *velocity]
    return Thin(name, drift, [0.0] * n + [NOISE] * n, mean, WIDTH**2, 2 * math.pi * periods, tol)


_LORENZ = ["10*(x2 - x1)", "x1*(28 - x3) - x2", "x1*x2 - 8*x3/3"]
_RING = [
    f"(x{(k + 1) % 6 + 1} - x{(k - 2) % 6 + 1})*x{(k - 1) % 6 + 1} - x{k + 1} + 4" for k in range(6)
]
PROBLEMS = [
    _orbit("orbit, 4D, one period", [0, SPEED], 1, 1e-3),
    _orbit("orbit, 4D, three periods", [0, SPEED], 3, 3e-3),
    _orbit(
        "inclined orbit, 6D, three periods",
        [0, SPEED * math.cos(0.5), SPEED * math.sin(0.5)],
        3,
        3e-3,
    ),
    Thin("Lorenz-63, D = 0.02, to 0.3", _LORENZ, [0.02] * 3, [1, 1, 20], 0.09, 0.3, 1e-3),
    Thin("Lorenz-96, 6D, D = 0.001, to 0.5", _RING, [1e-3] * 6, [4.5, *[4] * 5], 0.04, 0.5, 3e-3),
    Thin("Lorenz-96, 6D, no noise, to 1.3", _RING, [0.0] * 6, [4.5, *[4] * 5], 0.04, 1.3, 1e-4),
]


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return job(), time.perf_counter() - began


def with_moments(problem: Thin) -> tuple[cf.RidgeTensor, Array, Array]:
    u = problem.solve().final
    return u, u.mean(), np.sqrt(u.covariance().diagonal())


def moment_error(problem: Thin, mean: Array, deviations: Array) -> float:
    """The largest error of a mean or a standard deviation, over the standard deviation."""
    ends = problem.paths()[1]
    gaps = np.abs([mean - ends.mean(axis=0), deviations - ends.std(axis=0)])
    return float((gaps / ends.std(axis=0)).max())


def solves() -> Iterator[str]:
    for problem in PROBLEMS:
        (u, *moments), seconds = timed(lambda problem=problem: with_moments(problem))
        error = f"{moment_error(problem, *moments):.0e}"
        if not any(problem.diffusion):
            first, ends = problem.paths(2**10, 2000)
            truth = multivariate_normal(problem.mean, problem.variance).pdf(first) * math.exp(
                6 * problem.t_end
            )
            error += f"; values {np.linalg.norm(u(ends) - truth) / np.linalg.norm(truth):.0e}"
        yield f'"{problem.name}", "{problem.tol:.0e}", "{seconds:.2g}", "{max(u.ranks)}", "{error}"'


@njit(fastmath=True, error_model="numpy")
def _hits(blocks: int, radius: float, rng: np.random.Generator) -> int:
    """How many of so many blocks of 256 paths end near the target, after 300 leapfrog steps."""
    h, hits = 2 * np.pi / 300, 0
    for _ in range(blocks):
        x, y, p, q = WIDTH * rng.standard_normal((4, 256))
        x, q = x + 0.8, q + SPEED
        for step in range(300):
            if step % 30 == 15:
                p += np.sqrt(60 * NOISE * h) * rng.standard_normal(256)
                q += np.sqrt(60 * NOISE * h) * rng.standard_normal(256)
            for k in range(256):
                a, b = x[k] + h / 2 * p[k], y[k] + h / 2 * q[k]
                pull = h / ((a * a + b * b) * np.sqrt(a * a + b * b))
                p[k], q[k] = p[k] - pull * a, q[k] - pull * b
                x[k], y[k] = a + h / 2 * p[k], b + h / 2 * q[k]
        hits += np.sum((x - TARGET[0]) ** 2 + (y - TARGET[1]) ** 2 < radius**2)
    return hits


def collision(blocks: int = 60_000) -> Iterator[str]:
    """Paths count hits on a disc that is ten times as wide, which checks our density there."""

    def chance(u: cf.RidgeTensor, radius: float) -> float:
        return u.probability(f"(x1 - {TARGET[0]})**2 + (x2 - {TARGET[1]})**2 < {radius**2}")

    def ours() -> tuple[cf.RidgeTensor, float]:
        return (u := PROBLEMS[0]._replace(tol=1e-4).solve().final), chance(u, RADIUS)

    (u, small), seconds = timed(ours)
    yield f"coordflow: {small:.3e} ± {small.error:.0e} in {seconds:.2g} s"
    _hits(1, RADIUS, rng := np.random.default_rng(0))
    hits, seconds = timed(lambda: _hits(blocks, 10 * RADIUS, rng))
    each = seconds / (count := 256 * blocks)
    counted = f"{hits / count:.3e} ± {hits**0.5 / count:.0e}"
    yield f"wider disc: {chance(u, 10 * RADIUS):.3e}, and by paths {counted}"
    yield f"paths, extrapolated: {each * 1e2 / small:.2g} s to 10%, and 100 times that to 1%"
    normal = multivariate_normal(u.mean()[:2], u.covariance()[:2, :2])
    yield f"a Gaussian with the same moments: {normal.pdf(TARGET) * math.pi * RADIUS**2:.3e}"


def transport() -> Iterator[str]:
    """E4 and E6 along their characteristics, with the values at as many points as a dense grid."""
    for label, count in (("E4", 64**2), ("E6", 32**3)):
        problem = get(label)
        start = problem.initial(1e-5)
        u, seconds = timed(
            lambda p=problem, s=start: cf.solve(p.pde, s, p.t_end, 1e-5, frame="curved").final
        )
        points = u.sample(count)
        values = timed(lambda u=u, points=points: u(points))[1]
        error = problem.l2_error(u)
        yield f"{label}: {seconds:.2g} s, and {values:.2g} s for {count} values, to {error:.0e}"


if __name__ == "__main__":
    with threadpool_limits(1):
        PROBLEMS[3].solve()
        for table in (solves, collision, transport):
            for line in table():
                print(line, flush=True)
