"""Time backward questions and collapsing bounds beside their rivals, for docs/benchmarks.rst."""

import logging
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numba import njit
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.stats import norm, qmc
from threadpoolctl import threadpool_limits

import coordflow as cf
from benchmarks.curved import timed
from coordflow.problems.arrays import Array

#: The terms ``A exp(a (x1 - p)² + b (x1 - p)(x2 - q) + c (x2 - q)²)`` of Müller and Brown.
TERMS = [
    (-200, -1, 0, -10, 1, 0),
    (-100, -1, 0, -10, 0, 0.5),
    (-170, -6.5, 11, -6.5, -0.5, 1.5),
    (15, 0.7, 0.6, 0.7, -1, 1),
]
WELLS, RADIUS, HEAT = np.array([[-0.558, 1.441], [0.623, 0.028]]), 0.1, 20.0
PROBES = np.array([[-0.822, 0.624], [-0.05, 0.467], [0.212, 0.293]])


def _terms(x1: Array, x2: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Each term, and the slopes of its exponent."""
    for size, a, b, c, p, q in TERMS:
        y, z = x1 - p, x2 - q
        yield size * np.exp(a * y**2 + b * y * z + c * z**2), 2 * a * y + b * z, b * y + 2 * c * z


def _force(x1: Array, x2: Array) -> list[Array]:
    return [-sum(term[0] * term[k] for term in _terms(x1, x2)) for k in (1, 2)]


def finite_volumes(count: int) -> tuple[Array, float]:
    """The committor at the probes, and the rate. A link into a disc ends at its edge."""
    from scipy.interpolate import RectBivariateSpline

    lines = np.linspace(-2.2, 1.4, count), np.linspace(-0.8, 2.8, count)
    nodes = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 2)
    index, step = np.arange(count**2).reshape(count, count), 3.6 / (count - 1)

    def density(points: Array) -> Array:
        return np.exp(-np.minimum(sum(term[0] for term in _terms(*points.T)), 500) / HEAT)

    first = np.append(index[:-1], index[:, :-1])
    second = np.append(index[1:], index[:, 1:])
    gaps = np.linalg.norm(nodes[:, None] - WELLS, axis=2) - RADIUS
    a, b = gaps.min(axis=1)[[first, second]]
    shares = np.where(a * b < 0, np.maximum(a, b) / np.maximum(np.abs(a - b), 1e-300), 1.0)
    links = density((nodes[first] + nodes[second]) / 2) / np.maximum(shares, 1e-6)
    graph = sparse.coo_array((links, (first, second)), shape=(count**2,) * 2)
    laplacian = sparse.csgraph.laplacian(graph + graph.T).tocsr()
    q, free = (gaps[:, 1] <= 0) * 1.0, gaps.min(axis=1) > 0
    q[free] = spsolve(laplacian[free][:, free], -(laplacian @ q)[free], "MMD_AT_PLUS_A")
    rate = HEAT * q @ (laplacian @ q) / (density(nodes).sum() * step**2)
    return RectBivariateSpline(*lines, q.reshape(count, count)).ev(*PROBES.T), rate


def mueller_brown() -> Iterator[str]:
    exact, rate = finite_volumes(700)
    discs = [f"(x1 - {p})**2 + (x2 - {q})**2 < {RADIUS**2}" for p, q in WELLS]
    pde, start = cf.FokkerPlanck(_force, HEAT), cf.RidgeTensor.gaussian(WELLS[0], 0.01)
    q, seconds = timed(lambda: cf.committor(pde, start, *discs, tol=1e-3))
    ours, more = timed(lambda: q.rate)
    yield f"Müller-Brown: {seconds:.2g} s to {np.abs(q(PROBES) - exact).max():.0e}"
    yield f"  the rate {rate:.5f}: {more:.2g} s more, to {abs(ours / rate - 1):.0e}"
    for count in (50, 100, 200):
        (values, theirs), seconds = timed(lambda count=count: finite_volumes(count))
        errors = f"{np.abs(values - exact).max():.0e}, the rate to {abs(theirs / rate - 1):.0e}"
        yield f"  finite volumes on {count}²: {seconds:.2g} s to {errors}"


@njit(fastmath=True)
def _arrivals(
    start: Array, normal: Array, level: float, count: int, rng: np.random.Generator
) -> float:
    """The share of Heun paths on which ``normal·x`` gets to `level` before its negative. A bridge
    finds the crossings between two steps.
    """
    d, h, hits = len(start), 0.02, 0
    variance, forces, y = h * (normal @ normal), np.empty((2, d)), np.empty(d)
    for _ in range(count):
        x, before, side = start.copy(), normal @ start, 0
        while not side:
            kick = np.sqrt(h) * rng.standard_normal(d)
            y[:] = x
            for stage in range(2):
                for k in range(d):
                    springs = y[max(k - 1, 0)] + y[min(k + 1, d - 1)] - 2 * y[k]
                    forces[stage, k] = y[k] - y[k] ** 3 + springs / 2
                for k in range(d):
                    y[k] = x[k] + kick[k] + h / 2 * (forces[0, k] + forces[stage, k])
            x[:] = y
            now = normal @ x
            way = 1 if now > 0 else -1
            if rng.random() < np.exp(-2 * (level - way * before) * (level - way * now) / variance):
                side = way
            before = now
        hits += side > 0
    return hits / count


def _chain(d: int, normal: Array, level: float, tol: float, count: int) -> str:
    springs = (f"(x{max(k - 1, 1)} + x{min(k + 1, d)})/2" for k in range(1, d + 1))
    pde = cf.FokkerPlanck([f"{each} - x{k}**3" for k, each in enumerate(springs, 1)], 0.5)
    start = cf.RidgeTensor.gaussian(0.5 * np.cos(np.arange(1, d + 1)), 0.16)
    along = " + ".join(f"{a}*x{k}" for k, a in enumerate(normal, 1) if a)
    regions = f"{along} <= {-level}", f"{along} >= {level}"
    q, seconds = timed(lambda: cf.committor(pde, start, *regions, tol=tol))
    rng = np.random.default_rng(0)
    points = rng.uniform(-0.9, 0.9, (10, d))
    _arrivals(points[0], normal, level, 1, rng)
    counted, theirs = timed(lambda: [_arrivals(x, normal, level, count, rng) for x in points])
    gap, odd = np.abs(q(points) - counted).max(), np.abs(q(points) + q(-points) - 1).max()
    return (
        f"d = {d}, tol = {tol:g}: {seconds:.2g} s, rank {max(q.ranks)}, odd to {odd:.0e}; paths "
        f"differ by {gap:.0e}, with a deviation of {0.5 / count**0.5:.0e}, in {theirs:.2g} s"
    )


def first_site() -> Iterator[str]:
    yield _chain(10, np.eye(10)[0], 1.0, 1e-3, 200_000)
    yield _chain(50, np.eye(50)[0], 1.0, 1e-2, 10_000)


def mean_of_sites() -> Iterator[str]:
    yield _chain(10, np.full(10, 0.1), 0.7, 1e-2, 10_000)


def basket(d: int = 10, rate: float = 0.05) -> Iterator[str]:
    """A call at the money on the mean of the assets, a year ahead, with correlations of 0.4."""
    scales = np.linspace(0.15, 0.35, d)
    values, vectors = np.linalg.eigh(np.outer(scales, scales) * (0.4 + 0.6 * np.eye(d)))
    root, names = (vectors * values**0.5)[:, ::-1], [f"x{k + 1}" for k in range(d)]
    noise = [[f"{entry}*{name}" for entry in row] for name, row in zip(names, root)]
    pde = cf.FokkerPlanck.from_sde([f"{rate}*{name}" for name in names], noise)
    payoff = f"max(({' + '.join(names)})/{d} - 1, 0)"
    start = cf.RidgeTensor.gaussian(np.ones(d), 0.05**2)
    spots = np.random.default_rng(0).normal(1, 0.05, (100, d))

    def sampled(power: int, seed: int) -> Array:
        draws = norm.ppf(qmc.Sobol(d, seed=seed).random(2**power))
        growth = np.exp(draws @ root.T + rate - scales**2 / 2)
        return np.exp(-rate) * np.maximum(growth @ spots.T / d - 1, 0).mean(axis=0)

    exact = sampled(19, 0)
    price, seconds = timed(lambda: cf.expected(pde, payoff, start, 1.0, rate, tol=1e-3))
    yield f"basket: {seconds:.2g} s to {np.abs(price(spots) - exact).max():.0e}"
    for power in (10, 12, 14):
        found, seconds = timed(lambda power=power: sampled(power, 1))
        yield f"  2^{power} Sobol points: {seconds:.2g} s to {np.abs(found - exact).max():.0e}"


def _first_passage(bound: Callable[[Array], Array], speed: float, count: int = 8000) -> Array:
    """The upper bound's density of exit times at each hundredth up to t = 2, for unit noise from 0
    between ±bound(t). It solves the integral equations of Buonocore and others.
    """
    t, h = np.linspace(0, 2, count + 1), 2 / count
    places = np.outer([1, -1], bound(t))
    slopes, signs = np.gradient(places, h, axis=1), np.array([1, -1])

    def kernel(k: int, starts: Array, lapses: Array) -> Array:
        gaps = places[:, k, None] - starts
        normal = np.exp(-((gaps - speed * lapses) ** 2) / (2 * lapses)) / np.sqrt(
            2 * np.pi * lapses
        )
        return normal * (slopes[:, k, None] - gaps / lapses)

    flux = np.zeros((2, count + 1))
    for k in range(1, count + 1):
        earlier = sum(kernel(k, places[j, :k], t[k] - t[:k]) @ flux[j, :k] for j in (0, 1))
        flux[:, k] = signs * (h * earlier - kernel(k, np.zeros(1), t[k : k + 1])[:, 0])
    return flux[0, count // 200 : -1 : count // 200]


def _decision(
    text: str, bound: Callable[[Array], Array], theirs: Any, steps: list[Any]
) -> Iterator[str]:
    import pyddm

    t, speed = np.arange(1, 200) / 100, 0.7
    exact = _first_passage(bound, speed)
    walls = cf.Wall(value=0, at=f"-({text})"), cf.Wall(value=0, at=text)
    start, pde = (
        cf.point([0], cf.Grid([(-1, 1)], 16, walls={0: walls})),
        cf.FokkerPlanck(speed, 0.5),
    )

    def line(name: str, found: Array, seconds: float) -> str:
        return f"{name}: {seconds:.2g} s to {np.abs(found - exact).max() / exact.max():.0e}"

    run, seconds = timed(lambda: cf.solve(pde, start, 2.0, 1e-4, save_at=t))
    yield line(f"bounds at ±({text})", run.flux[:-1, 0, 1], seconds)
    for dx, dt in steps:
        parts = pyddm.DriftConstant(drift=speed), pyddm.NoiseConstant(noise=1), theirs
        solved, seconds = timed(pyddm.Model(*parts, dx=dx, dt=dt, T_dur=2.0).solve)
        found = solved.pdf("correct")[np.rint(t / dt).astype(int)]
        yield line(f"  PyDDM, dx = {dx:g}, dt = {dt:g}", found, seconds)


def collapsing() -> Iterator[str]:
    """The error is of the upper bound's density of exit times, over its peak."""
    import pyddm

    pyddm.set_log_level(logging.ERROR)
    linear, curved = (
        pyddm.BoundCollapsingLinear(B=1, t=0.5),
        pyddm.BoundCollapsingExponential(B=1, tau=0.5),
    )
    yield from _decision("1 - t/2", lambda t: np.maximum(1 - t / 2, 1e-9), linear, [(0.005, 0.005)])
    steps = [(0.005, 1e-3), (0.002, 1e-4), (0.005, 2e-5), (0.002, 1e-5)]
    yield from _decision("exp(-t/2)", lambda t: np.exp(-t / 2), curved, steps)


if __name__ == "__main__":
    with threadpool_limits(1):
        cf.exit_time(
            cf.FokkerPlanck([0, 0], 1), cf.RidgeTensor.gaussian([0, 0], 0.1), "abs(x1) > 1"
        )
        for table in (mueller_brown, first_site, mean_of_sites, basket, collapsing):
            if table.__name__ in sys.argv or len(sys.argv) == 1:
                for text in table():
                    print(text, flush=True)
