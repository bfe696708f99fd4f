"""The series of thin, curved problems. Each is a linear process w, seen through a bent map.

The maps keep volumes, so the density is a Gaussian in w. Half of them are shears with polynomial
and periodic terms, and the others the action and the angle of a rotation.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.stats import multivariate_normal

from benchmarks.everyday.awkward.answers import Answer
from benchmarks.everyday.awkward.script import Script
from coordflow.problems.arrays import Array

FAMILIES = ("banana", "arc", "dry-banana", "dry-arc")
_SALT, _SAMPLES = 4, 4000


class Process(NamedTuple):
    """``dz = drift dt + noise ∘ dW`` as text in ``{z[k]}``, from a Gaussian with these widths."""

    drift: list[str]
    noise: list[list[str]]
    mean: Array
    widths: Array
    t_end: float
    #: Points with the weights of a quadrature, and the density there.
    final: Callable[[], tuple[Array, Array, Array]]
    #: The start's density as text, if it is no Gaussian.
    start: str = ""


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return _rounded(math.exp(rng.uniform(math.log(low), math.log(high))))


def _gaussian(
    slope: Array, push: Array, noise: Array, mean: Array, widths: Array, end: float
) -> tuple[Array, Array, Array]:
    """A rule for the law of ``dw = (slope w + push) dt + noise dW``: Gauss's in the first two
    coordinates, which the maps bend, and of degree 3 in the rest. Also the density at its points.
    """
    d = len(mean)

    def moments(_: float, state: Array) -> Array:
        spread = slope @ state[d:].reshape(d, d)
        return np.append(slope @ state[:d] + push, spread + spread.T + np.diag(noise**2))

    first = np.append(mean, np.diag(widths**2))
    last = solve_ivp(moments, (0, end), first, "DOP853", rtol=1e-12, atol=1e-18).y[:, -1]
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    rest = np.random.default_rng(0).standard_normal((8, d - 2))
    rest = np.vstack([rest, -rest])
    rest = rest @ np.linalg.inv(np.linalg.cholesky(rest.T @ rest / len(rest))).T
    i, j, k = np.indices((len(nodes), len(nodes), len(rest))).reshape(3, -1)
    normal = np.column_stack([nodes[i], nodes[j], rest[k]])
    root = np.linalg.cholesky(last[d:].reshape(d, d))
    density = multivariate_normal(np.zeros(d)).pdf(normal) / root.diagonal().prod()
    shares = weights[i] * weights[j] / weights.sum() ** 2 / len(rest)
    return last[:d] + normal @ root.T, shares / density, density


def _banana(rng: np.random.Generator, d: int, wet: bool) -> Process:
    """``z_k = w_k + b(t) h_k(w_1)``, where b rises from 0."""
    end, rates = _between(rng, 0.5, 4), -np.array([_between(rng, 0.05, 0.6) for _ in range(d)])
    widths = np.array([1.0, *(_between(rng, 0.02, 0.15) for _ in range(d - 1))])
    noise = wet * np.array([_between(rng, 0.1, 0.6) * width for width in widths])
    noise[0] *= 0.2 * rng.integers(2)
    mean, rates[0] = np.round(rng.normal(size=d) * widths, 3), rates[0] * rng.choice([0.3, -0.2])
    bend, rise = [("(t/{T})", "(1/{T})"), ("sin(t/{T})", "cos(t/{T})/{T}")][rng.integers(2)]
    bend, rise = (text.replace("{T}", str(end)) for text in (bend, rise))
    shapes = [("{0}**2", "2*{0}"), ("{0}**3/4", "0.75*{0}**2"), ("4*cos({0}/2)", "-2*sin({0}/2)")]
    picks = [shapes[rng.integers(3)] for _ in range(d - 1)]
    sizes = [_between(rng, 0.5, 4) * width for width in widths[1:]]
    drift, rows = [f"{rates[0]}*{{0}}"], [[str(noise[0]), *["0"] * (d - 1)]]
    for k, ((shape, slope), size) in enumerate(zip(picks, map(_rounded, sizes), strict=True), 1):
        own, turning = f"{size}*{shape}", f"{bend}*{size}*({slope})"
        drift.append(f"{rates[k]}*({{{k}}} - {bend}*{own}) + {rise}*{own} + {turning}*{drift[0]}")
        rows.append([f"{noise[0]}*{turning}", *(str(noise[k] * (j == k)) for j in range(1, d))])

    def final() -> tuple[Array, Array, Array]:
        w, weights, values = _gaussian(np.diag(rates), 0 * mean, noise, mean, widths, end)
        names = {"sin": np.sin, "cos": np.cos, "t": end, "s": w[:, 0]}
        for k, ((shape, _), size) in enumerate(zip(picks, map(_rounded, sizes), strict=True), 1):
            w[:, k] += size * eval(f"{bend}*{shape.format('s')}", names)
        return w, weights, values

    return Process(drift, rows, mean, widths, end, final)


def _arc(rng: np.random.Generator, d: int, wet: bool) -> Process:
    """``w_1 = r²/2`` relaxes to a half, and sets the rate at which the angle ``w_2`` turns."""
    end, width = _between(rng, 2, 12), _between(rng, 0.004, 0.03)
    relaxing, turning = _between(rng, 0.1, 1) / end, _between(rng, 0.3, 2)
    shear = _rounded(_between(rng, 0.08, 0.3) / width / end)
    widths = np.array([width, width, *(_between(rng, 0.1, 1) for _ in range(d - 2))])
    noise = wet * np.array([_between(rng, 0.1, 0.7) * each / end**0.5 for each in widths])
    slope, push = -relaxing * np.eye(d), np.zeros(d)
    slope[1], slope[2:, 0] = shear * np.eye(d)[0], np.round(rng.normal(size=d - 2), 2)
    push[0], push[1:] = relaxing / 2, np.eye(d)[1, 1:] * turning - slope[1:, 0] / 2
    square = "({0}**2 + {1}**2)"
    gap = f"({square} - 1)/2"
    out, around = f"(-{relaxing}*{gap}/{square})", f"({turning} + {shear}*{gap})"
    drift = [f"{out}*{{0}} - {around}*{{1}}", f"{out}*{{1}} + {around}*{{0}}"]
    drift += [f"{slope[k, 0]}*{gap} - {relaxing}*{{{k}}}" for k in range(2, d)]
    rows = [[str(noise[k] * (j == k)) for j in range(d)] for k in range(d)]
    rows[0][:2] = f"{noise[0]}*{{0}}/{square}", f"-{noise[1]}*{{1}}"
    rows[1][:2] = f"{noise[0]}*{{1}}/{square}", f"{noise[1]}*{{0}}"
    own = [gap, "atan2({1}, {0})", *(f"{{{k}}}" for k in range(2, d))]
    squares = " + ".join(f"({w}/{each})**2" for w, each in zip(own, widths, strict=True))
    start = f"exp(-({squares})/2)/{widths.prod() * (2 * math.pi) ** (d / 2)}"

    def final() -> tuple[Array, Array, Array]:
        w, weights, values = _gaussian(slope, push, noise, np.eye(d)[0] / 2, widths, end)
        # The far nodes of the rule weigh nothing, and may lie where the map ends or overlaps.
        inside = (w[:, 0] > 0) & (np.abs(w[:, 1] - turning * end) < math.pi)
        w[inside, :2] = (2 * w[inside, :1]) ** 0.5 * np.cos(w[inside, 1:2] - [0, math.pi / 2])
        return w[inside], weights[inside], values[inside]

    return Process(drift, rows, np.eye(d)[0], widths, end, final, start)


def thin_candidate(seed: int) -> Script:
    family, rng = FAMILIES[seed % len(FAMILIES)], np.random.default_rng([seed, _SALT])
    d, wet = int(rng.choice([2, 3, 4, 6], p=[0.35, 0.35, 0.2, 0.1])), "dry" not in family
    process = (_arc if "arc" in family else _banana)(rng, d, wet)
    # x = mixing @ z, in axes of unlike units. A start that is no Gaussian keeps its box.
    mixing = np.eye(d) + np.round(0.4 * rng.normal(size=(d, d)) / d**0.5, 2) * (not process.start)
    mixing *= np.array([_between(rng, 0.1, 10) for _ in range(d)])[:, None]
    z = [
        " + ".join(f"{a!r}*x{k}" for k, a in enumerate(row, 1) if a)
        for row in np.linalg.inv(mixing).tolist()
    ]
    z = [f"({text})" for text in z]

    def mixed(entries: list[str]) -> list[str]:
        pairs = ((zip(row, entries, strict=True)) for row in mixing.tolist())
        sums = (" + ".join(f"{a!r}*({e})" for a, e in row if a and e != "0") for row in pairs)
        return [(text or "0").format(*z) for text in sums]

    noise = [
        list(row)
        for row in zip(*map(mixed, map(list, zip(*process.noise, strict=True))), strict=True)
    ]
    equation = f"cf.FokkerPlanck({mixed(process.drift)}, 0)"
    if wet:
        equation = f"cf.FokkerPlanck.from_sde({mixed(process.drift)}, {noise}, 'stratonovich')"
    mean, root, volume = mixing @ process.mean, mixing * process.widths, abs(np.linalg.det(mixing))
    start = f"cf.RidgeTensor.gaussian({mean.tolist()}, {(root @ root.T).tolist()})"
    if process.start:
        box = (mean[:, None] + 9 * np.outer(root.diagonal(), [-1, 1])).tolist()
        text = f"{process.start.format(*z)}/{volume}"
        start = f"cf.FTTField.from_expression({text!r}, cf.Grid({box}, 56), 1e-9)"

    def compute() -> Answer:
        points, weights, values = process.final()
        points, masses = points @ mixing.T, weights * values
        mean = masses @ points
        moments = {"mean": mean, "variance": masses @ (points - mean) ** 2}
        chosen = np.random.default_rng(0).choice(len(masses), _SAMPLES, p=masses / masses.sum())
        rule = points[chosen], volume / values[chosen] / _SAMPLES, values[chosen] / volume
        # Without noise on many axes, moments are sampled and come with their own error.
        return Answer(*rule, **(moments if wet or d <= 3 else {}), disagreement=0.0)

    tol = float(rng.choice([1e-2, 1e-3, 1e-4] if d > 3 else [1e-3, 1e-4, 1e-5, 1e-6]))
    script = Script(
        equation=equation, start=start, t_end=process.t_end, tol=tol, compute=compute, ndim=d
    )
    return replace(script, seed=seed, family=family)
