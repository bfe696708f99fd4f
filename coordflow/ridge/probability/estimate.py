"""A probability with all its errors: that of the method, and those of the tensor."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from coordflow.errors import warn_accuracy
from coordflow.fields import FTTField, checks
from coordflow.fields.axes import FourierAxis
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.cumulative import integrable
from coordflow.fields.grid import Grid
from coordflow.kernels.threads import single_thread
from coordflow.ridge.frame import FEW_AXES, Frame
from coordflow.ridge.probability import noise, regions
from coordflow.ridge.probability.boxes import in_boxes
from coordflow.ridge.probability.noise import Doubt
from coordflow.ridge.probability.regions import Region
from coordflow.ridge.probability.routes import by_quadrature, on_own_axes
from coordflow.ridge.probability.sampling import by_sampling
from coordflow.ridge.statistics import require_density

# What sampling aims at unless it is told, and how much more work it does if it is.
_SAMPLED_TOL, _EFFORT = 1e-3, 4
# It cannot improve on a quadrature whose error is below this.
_SAMPLED_FLOOR = 1e-7
# An error above this share of the value swamps it.
_SWAMPED = 0.25
# The change that the last ranks make is multiplied by this, to cover those that were cut off.
_SAFETY = 4.0
# Unless asked, a bound for that change is not measured more closely below this share of the value.
_FINE_ENOUGH = 1e-4
# How many of its lengths beyond an open face a region is looked for, and at how many points.
_FAR, _PROBES = 100.0, 4096


class Probability(float):
    """A probability. It is a float, with an estimate of its absolute `error`."""

    __slots__ = ("error",)
    error: float

    def __new__(cls, value: float, error: float = 0.0) -> Probability:
        self = super().__new__(cls, value)
        self.error = float(error)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Probability, (float(self), self.error)


def _is_walled_off(grid: Grid, region: Region) -> bool:
    """Whether walls and periods keep a region empty, however far the open sides reach."""
    axes = []
    for axis in grid.axes:
        lower, upper = (0.0 if wall or axis.periodic else _FAR * axis.length for wall in axis.walls)
        axes.append(FourierAxis(axis.lower - lower, axis.upper + upper, 2))
    everywhere = FTTField.of([np.full((1, 2, 1), 1 / axis.length) for axis in axes], Grid.of(axes))
    result = in_boxes(*on_own_axes(everywhere, region))
    return result == (0.0, 0.0)


def _reaches_out(grid: Grid, region: Region) -> bool:
    """Whether some of the region lies at a face of the box, or beyond."""
    rng, bounds = np.random.default_rng(0), np.array(grid.bounds)
    shares = rng.uniform(-1, 1, (_PROBES, grid.ndim))
    shares[np.arange(_PROBES), rng.integers(grid.ndim, size=_PROBES)] = rng.choice([-1, 1], _PROBES)
    shares *= _FAR ** (rng.random((_PROBES, 1)) ** 4)
    with np.errstate(all="ignore"):
        points = bounds.mean(axis=1) + shares * np.ptp(bounds, axis=1) / 2
        try:
            return not (region.logic.margin(region.margins(points)) < 0).all()
        except ValueError:
            return True


def _of_truncation(
    cut: noise.Truncation, region: Region, value: float, ignored: float, tol: float
) -> float:
    """How far the ranks that rounding took may have moved the value. Up to `ignored`, a bound."""
    if not (size := cut.size()):
        return 0.0
    rough = cut.rougher()
    # On many axes, a small share of the norm can hold a larger one of the mass.
    bound = _SAFETY * cut.missing * max(size, abs(rough.integrate() - 1))
    if bound <= ignored:
        return bound
    # The last rank alone may be odd where the region is even.
    results = [by_quadrature(f / f.integrate(), region, tol) for f in (rough, cut.rougher(1))]
    if results[0] is None or results[1] is None:
        return bound
    changes = abs(results[0].value - value), abs(results[1].value - results[0].value)
    change = _SAFETY * cut.missing * max(changes[0], changes[1] * size / cut.size(1), size * value)
    # In a tail that the last ranks decide, the next ones may matter more still.
    return max(change, bound) if change > _SWAMPED * value else change


@single_thread
def probability(
    field: FTTField,
    region: Any,
    tol: float | None,
    parameters: Mapping[str, float] | None,
    frame: Frame | None = None,
) -> Probability:
    """The share of a density's mass in a physical region, with a warning if it is in doubt."""
    frame, own = frame or Frame.identity(field.ndim), regions.read(region, field.grid, parameters)
    return of_region(field, own.seen(frame.gamma, frame.shift, field.grid), tol)


def of_region(field: FTTField, own: Region, tol: float | None) -> Probability:
    """The same for a region in the field's own coordinates."""
    told, accuracy = tol is not None, field.accuracy
    aim = DEFAULT_TOL if tol is None else checks.tolerance(tol, zero=False)
    if (plain := Grid.of([integrable(axis) for axis in field.grid.axes])) != field.grid:
        field = field.resampled(plain)
    dip = require_density(field)
    density = field / field.integrate()
    # Half of the error is left to the tensor.
    result = by_quadrature(density, own, aim / 2)
    if result == (0.0, 0.0) and _is_walled_off(field.grid, own):
        return Probability(0.0)
    cure = "the quadrature gets no closer. Only bounds on the frame's own axes are exact"
    ignored = (aim / 2 if told else _FINE_ENOUGH) * (result.value if result else np.inf)
    if result is None or result.error > max(_SAMPLED_TOL * result.value, _SAMPLED_FLOOR):
        effort = (aim / 2, _EFFORT) if told else (_SAMPLED_TOL, 1)
        sampled = by_sampling(*on_own_axes(density, own), *effort)
        if result is None or sampled.error < result.error:
            result, ignored = sampled, np.inf
            cure = (
                "the region had to be sampled. It is integrated if it is text in one or two "
                "linear combinations of the axes, or bounds the frame's own axes"
            )
    value = min(max(result.value, 0.0), 1.0)
    ranks = noise.Truncation(density, dip, accuracy)
    cut = _of_truncation(ranks, own, result.value, ignored, aim / 2)
    enclosed = value > 0 and field.ndim <= FEW_AXES and not _reaches_out(field.grid, own)
    doubts = [
        Doubt(result.error, cure),
        Doubt(cut, "it depends on the density's last ranks. Compute that with a tighter tol"),
        *noise.of_grid(density, own.axes(), value if enclosed else 1.0),
    ]
    error = min(sum(doubt.size for doubt in doubts), 1.0)
    if error > (min(aim, _SWAMPED) if told else _SWAMPED) * value:
        warn_accuracy(
            f"the probability {value:.3g} is uncertain by {error:.1e}: {max(doubts).cure}."
        )
    return Probability(value, error)
