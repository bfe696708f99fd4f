"""What a step's errors do to the statistics that users read.

The L² norm looks at the peak. In many dimensions the mass lies far from that, so a small L² error
does not by itself give accurate means, covariances or marginals.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coordflow.fields import FTTField, Grid
from coordflow.fields.grid import weigh
from coordflow.integrate.path import Iterate, Task
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array
from coordflow.ridge import box
from coordflow.ridge.box import MARGIN
from coordflow.ridge.statistics import marginal_values, moments
from coordflow.run.settings import FINEST
from coordflow.run.state import RunState

# A function is no density if a marginal falls below zero by this share of its peak.
_NEGATIVE = 0.1
# What harms the statistics by over the first of these times tol is done again, more strictly, but
# by no more than the second factor.
_MOST_HARM, _STRICTEST = 1.0, 1e4
# A step whose harm is the first of these times below tol is followed by one that is less strict by
# the second factor.
_HARMLESS, _RELAXED = 10, 2
# A saved state is rounded at a share of tol, which falls by this factor at a time.
_OUTPUT = 10
# A time is brief if it is this share of a step, and of the time that diffusion takes to cross.
_BRIEF = 0.25
# A moment feels the errors of about so many axes.
_FELT = 4
# Next to a face is within this share of its distance from the mean.
_OUTER = 0.1
# Noise is up to this many times as high as a marginal is negative anywhere.
_CLEAR = 2


class Summary(NamedTuple):
    """The statistics of a density, in the coordinates of its frame."""

    grid: Grid
    mass: float
    mean: Array
    covariance: Array
    marginals: list[Array]

    @classmethod
    def of(cls, field: FTTField, like: FTTField | None = None) -> Summary | None:
        """None if the field is no density. For `like`, see `moments`."""
        try:
            mean, covariance = moments(field, like)
        except ValueError:
            return None
        marginals = marginal_values(field)
        if covariance.diagonal().min() <= 0 or any(
            m.min() < -_NEGATIVE * m.max() for m in marginals
        ):
            return None
        return cls(field.grid, field.integrate(), mean, covariance, marginals)

    def at_faces(self) -> Array:
        """``(d, 2)``: the share of each variance that lies next to an open face, clear of noise.
        What the box loses is of that order.
        """
        shares = np.zeros((self.grid.ndim, 2))
        for k, (axis, marginal) in enumerate(zip(self.grid.axes, self.marginals, strict=True)):
            gaps, clear = axis.nodes - self.mean[k], marginal + _CLEAR * marginal.min(initial=0.0)
            parts = clear * axis.weights * gaps**2 / self.covariance[k, k]
            for side, face in enumerate((axis.lower, axis.upper)):
                if not (axis.walls[side] or axis.periodic):
                    shares[k, side] = parts[gaps / (face - self.mean[k]) > 1 - _OUTER].sum()
        return shares.clip(0)

    def gap(self, other: Summary) -> float:
        """The largest difference: of means over the deviations, of covariances over the products of
        those, and of marginals on one grid over their peaks.
        """
        widths = np.sqrt(self.covariance.diagonal())
        pairs = zip(self.marginals, other.marginals, strict=True) if self.grid == other.grid else ()
        return max(
            np.abs((self.mean - other.mean) / widths).max(),
            np.abs((self.covariance - other.covariance) / np.outer(widths, widths)).max(),
            *(np.abs(one - two).max() / one.max() for one, two in pairs),
        )


def harm(
    whole: Summary | None,
    rounded: Summary | None,
    gamma: Array,
    missed: float = 0.0,
    of_mass: float = 1.0,
) -> float:
    """By how much truncation changes the statistics of a density, or 0 for other functions.

    Those of the `whole` density have `missed` the truth by so much already. The frame has the
    matrix `gamma`, and the share `of_mass` of an error in the mass counts.
    """
    if whole is None or rounded is None:
        return 0.0
    lost = of_mass * abs(rounded.mass / whole.mass - 1)
    # Across a thin ridge, a physical variance is a small difference of those in the frame.
    physical = np.abs((gamma @ whole.covariance * gamma).sum(axis=1))
    magnified = (gamma**2 @ whole.covariance.diagonal() / physical).max()
    return (max(whole.gap(rounded), lost) + missed) * max(float(magnified), 1.0)


def of_step(
    state: RunState, task: Task, found: Iterate, kept: Cores, absorbed: Array | None, mixing: float
) -> tuple[float, Summary | None]:
    """The `harm` of a step from this state, whose end is rounded to the `kept` cores, and in which
    walls have `absorbed` so much of the field. Diffusion crosses the solution `mixing` times in it,
    and each time makes up for what was missed. Also the end's summary, if that is a density.
    """
    rounded, solved = (
        FTTField.of(weigh(c, task.grid, -0.5), task.grid) for c in (kept, found.cores)
    )
    # The solved field has the higher ranks, so its Schmidt form is spared.
    summary = Summary.of(rounded)
    if summary is None or (whole := Summary.of(solved, like=rounded)) is None:
        return 0.0, None
    mass = state.field.integrate() if all(s.form.conserving for s in task.stages) else 0.0
    if mass and absorbed is not None:
        mass *= whole.mass / (whole.mass + absorbed.sum() or 1.0)
    crossings = max(1.0, mixing)
    imbalance = found.imbalance(_BRIEF * found.share * task.span / crossings)
    # The mass adds up the errors of all axes. Where it is put back, it only stands in for the other
    # statistics, each of which feels those of a few.
    of_mass = min(_FELT / task.grid.ndim, 1.0) if task.rescaled and absorbed is None else 1.0
    missed = max(of_mass * abs(whole.mass / (mass or whole.mass) - 1), imbalance) / crossings
    return float(harm(whole, summary, task.stages[-1].frame.gamma, missed, of_mass)), whole


def tighten(state: RunState, factor: float, tol: float) -> bool:
    """Make the run stricter by this factor. Returns False if it is at its strictest."""
    long, most = state.long, min(_STRICTEST, tol / FINEST)
    if long.strictness >= most:
        return False
    long.strictness = min(long.strictness * factor, most)
    return True


def tightens(state: RunState, harmed: float, tol: float) -> bool:
    """Whether what did this to the statistics is to be done again. The run is then stricter."""
    return harmed > _MOST_HARM * tol and tighten(state, 2 * harmed / tol, tol)


def relax(state: RunState, harmed: float, tol: float) -> None:
    """Let the run be less strict after a step that did only this to the statistics."""
    if harmed * _HARMLESS < tol:
        state.long.strictness = max(state.long.strictness / _RELAXED, 1.0)


def strict_enough(state: RunState, tol: float, level: Callable[[float], float]) -> float:
    """The tolerance at which the start can be prepared without harm to its statistics.

    `level` gives, for a tolerance, the share of the norm that rounding and the box may each take.
    """
    field, whole = state.field, Summary.of(state.field)
    while True:
        share = level(tol / state.long.strictness)
        kept = box.fit(field.round(share), share, MARGIN, box.open_axes(field, share))
        harmed = harm(whole, Summary.of(kept), state.frame.gamma)
        if not tightens(state, harmed, tol):
            state.long.harm = float(harmed)
            return tol / state.long.strictness


def compact(state: RunState, tol: float) -> FTTField:
    """The state's field for the user: rounded to a part of tol, or less where a density's
    statistics depend on what that would drop.
    """
    field, share = state.field, tol / _OUTPUT
    # Long steps have rounded already, and among many axes as far as the moments allow.
    share /= field.ndim if state.long.active else 1
    rounded = field.round(share)
    if not (state.guards.mass and rounded.ranks != field.ranks and (whole := Summary.of(field))):
        return rounded
    while share > FINEST and harm(whole, Summary.of(rounded), state.frame.gamma) > tol / 2:
        share /= _OUTPUT
        rounded = field.round(share)
    return rounded
