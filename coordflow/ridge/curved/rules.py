"""Statistics from weighted points, where a map leaves no structure to use.

A rule is several independent sets of points, whose scatter gives its error: lattices that are
shifted at random on few axes, and scrambled Sobol points on more.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from coordflow.errors import warn_accuracy
from coordflow.fields import FTTField
from coordflow.fields.axes import FourierAxis, geometric
from coordflow.fields.cumulative import quadrature
from coordflow.fields.grid import Grid, decompose
from coordflow.kernels import cores as train
from coordflow.kernels.linalg import Array
from coordflow.ridge import box, statistics
from coordflow.ridge.frame import FEW_AXES

# Three standard errors of so many sets hold the truth 49 times in 50.
_SETS, _DEVIATIONS = 8, 3.0
# A set has between so many Sobol points, or at most so many of a lattice.
_FEWEST, _MOST, _MOST_IN_LATTICE = 2**8, 2**14, 2**16
# A map bends an axis along which the function hardly varies, so a lattice has so many nodes there.
_FEWEST_NODES = 24
# A sampled marginal has at most so many points an axis, in one, two and three dimensions.
_MOST_MODES = (129, 65, 25)
# Its box is wider than its points by this share on each side.
_SPARE = 0.1


class Estimate(float):
    """A float, with an estimate of its absolute `error`."""

    error: float

    def __new__(cls, value: float, error: float = 0.0) -> Estimate:
        self = super().__new__(cls, value)
        self.error = float(error)
        return self


class Estimates(np.ndarray):  # type: ignore[type-arg]
    """An array with an estimate of each entry's absolute `error`, which arithmetic drops."""

    error: Array

    @classmethod
    def of(cls, values: Array, error: Array) -> Estimates:
        self = np.array(values).view(cls)
        self.error = error
        return self

    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]


class Points(NamedTuple):
    """``(m, d)`` points, and weights whose products with a function add up to its integral."""

    points: Array
    weights: Array


Rule = list[Points]


def _lattice(field: FTTField, factor: float, level: float, rng: np.random.Generator) -> Points:
    lines, cores = [], []
    for axis, core in zip(field.grid.axes, field.own_cores, strict=True):
        nodes, weights = quadrature(
            axis, int(factor * max(axis.size, _FEWEST_NODES) + rng.integers(4))
        )
        if isinstance(axis, FourierAxis):
            nodes = nodes + weights * rng.uniform(-0.5, 0.5)
        lines.append(nodes)
        cores.append(train.times_mode(axis.interpolation_matrix(nodes) * weights[:, None], core))
    masses = train.to_dense(cores)
    order = np.argsort(sizes := np.abs(masses).ravel())
    kept = order[np.searchsorted(np.cumsum(sizes[order]), level * sizes.sum()) :]
    indices = np.unravel_index(kept, masses.shape)
    return Points(np.column_stack([*map(np.take, lines, indices)]), masses.ravel()[kept])


def rules(field: FTTField, level: float) -> Iterator[Rule]:
    """Ever finer rules for a field, which leave out the share `level` of it."""
    rng, d = np.random.default_rng(0), field.ndim
    if d <= FEW_AXES:
        field = box.fit(field, level, keep=box.open_axes(field, level))
        for power in itertools.count():
            yield (rule := [_lattice(field, 3 ** (power / d), level, rng) for _ in range(_SETS)])
            if 3 * len(rule[0].weights) > _MOST_IN_LATTICE:
                return
    from scipy.stats import qmc

    statistics.require_density(field)
    draw, mass, count = statistics.Conditionals(field), field.integrate(), _FEWEST
    while count <= _MOST:
        shares = (qmc.Sobol(d, seed=rng).random(count) for _ in range(_SETS))
        yield [Points(draw(each), np.full(count, mass / count)) for each in shares]
        count *= 4


def estimated(
    every: Iterator[Rule], statistic: Callable[[Points], tuple[Any, Any]], tol: float
) -> tuple[Array, Array]:
    """A statistic and its error, from the first rule on which that is `tol` of its scale, or else
    from the last. The statistic returns its value and that scale.
    """
    for rule in every:
        values, scales = (np.array(each) for each in zip(*map(statistic, rule), strict=True))
        error = _DEVIATIONS * values.std(axis=0, ddof=1) / math.sqrt(len(rule))
        if np.all(error < tol * scales.mean(axis=0)):
            break
    return values.mean(axis=0), error


def moments(every: Iterator[Rule], tol: float) -> tuple[Estimates, Estimates]:
    """The mean and the covariance."""

    def both(own: Points) -> tuple[Array, Array]:
        weights = own.weights / own.weights.sum()
        gaps = own.points - (mean := weights @ own.points)
        covariance = gaps.T * weights @ gaps
        widths = np.sqrt(np.abs(covariance.diagonal()))
        return np.vstack([mean, covariance]), np.outer(np.append(1.0, widths), widths)

    found, error = estimated(every, both, tol)
    return Estimates.of(found[0], error[0]), Estimates.of(found[1:], error[1:])


def _spectrum(own: Points, grid: Grid) -> Array:
    shares = ((own.points - np.array(grid.bounds)[:, 0]) / np.ptp(grid.bounds, axis=1)).T
    ratios, size = np.exp(-2j * math.pi * shares), grid.shape[0]
    *first, last = (geometric(ratio ** -(size // 2), ratio, size).T for ratio in ratios)
    rows = own.weights[:, None].astype(complex)
    for phases in first:
        rows = (rows[:, :, None] * phases[:, None]).reshape(len(rows), -1)
    return np.fft.ifftshift((rows.T @ last).reshape(grid.shape))


def marginal(every: Iterator[Rule], like: Grid, tol: float) -> FTTField:
    """The density of the points, as the Fourier modes that stand out of their scatter. Its axes
    have the periods of those `like` them. It warns unless its error is about `tol`.
    """
    for rule in every:
        points = np.vstack([own.points for own in rule])
        lower, upper, most = points.min(axis=0), points.max(axis=0), _MOST_MODES[like.ndim - 1]
        ends = np.column_stack([lower, upper]) + np.outer(upper - lower, [-_SPARE, _SPARE])
        bounds = np.where(np.array(like.periodic)[:, None], like.bounds, ends)
        grid = Grid(bounds.tolist(), most, like.periodic, names=like.labels)
        spectra = np.array([_spectrum(own, grid) for own in rule])
        mean, noise = spectra.mean(axis=0), spectra.var(axis=0, ddof=1) / len(rule)
        sizes = np.abs(np.meshgrid(*[np.fft.fftfreq(most, 1 / most)] * like.ndim, indexing="ij"))
        shells = np.linalg.norm(sizes, axis=0).round().astype(int)
        power, scatter = (
            np.bincount(shells.ravel(), x.ravel()) for x in (np.abs(mean) ** 2, noise)
        )
        # The shells up to the best one gain their power, and cost twice their scatter.
        best = min(int(np.cumsum(power - 2 * scatter).argmax()), most // 2)
        missing = max((power - scatter)[best + 1 :].sum(), power[best])
        if (error := math.sqrt((scatter[: best + 1].sum() + missing) / power.sum())) < tol:
            break
    values = np.fft.ifftn(mean * (shells <= best)).real / math.prod(a.weights[0] for a in grid.axes)
    for k in (k for k, axis in enumerate(grid.axes) if not axis.periodic):
        # Beyond the points there is only ringing.
        inside = (
            np.minimum(np.arange(most), most - np.arange(most)) / most * (1 + 2 * _SPARE) / _SPARE
        )
        values = np.moveaxis(
            np.moveaxis(values, k, -1) * np.sin(inside.clip(0, 1) * math.pi / 2) ** 2, -1, k
        )
    field = FTTField.of(decompose(grid, values, error / 10).cores, grid)
    if abs((mass := mean.flat[0].real) - (found := field.integrate())) < error * abs(mass):
        field = field * (mass / found)
    if error > 10 * tol:
        warn_accuracy(
            f"this marginal comes from weighted points, and is uncertain by {error:.0e} of its "
            "norm. Moments and probabilities are more exact."
        )
    return field.note_solved(error)
