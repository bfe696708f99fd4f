"""The reducer that bends the frame."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np
import scipy

from coordflow.errors import CoordflowError
from coordflow.fields import FTTField, checks
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.construction import values_of
from coordflow.history import History, StopReason
from coordflow.kernels.linalg import Array, length
from coordflow.kernels.threads import single_thread
from coordflow.reduction.base import RankReducer, Reduction, ReductionStep
from coordflow.reduction.cost import rank_cost
from coordflow.ridge import box
from coordflow.ridge.curved import in_chart, remap
from coordflow.ridge.curved.spine import Shape, Spine, fit
from coordflow.ridge.curved.tensor import points_of
from coordflow.ridge.tensor import RidgeTensor, as_ridge

# The search works on so many points of the function, and tries so many directions at random.
_POINTS, _TRIED = 2000, 64
# A richer shape has to gain this much more.
_WORTH = 0.02
# The fit is repeated so often on a rule of its own frame, which takes the chance out of it.
_POLISHES = 3


def _turned(axes: Array, bent: int, angles: Array) -> Array:
    """The axes, with the first so many turned towards the later ones."""
    skew = np.zeros(axes.shape)
    skew[np.triu(np.ones(axes.shape, bool), 1) & (np.arange(len(axes)) < bent)[:, None]] = angles
    return np.asarray(axes @ scipy.linalg.expm(skew - skew.T))


def _best(points: Array, weights: Array, axes: Array, shape: Shape) -> Spine:
    """The spine of least volume, with axes near these."""

    def spine(angles: Array) -> Spine:
        return fit(points, weights, _turned(axes, shape.bent, angles), shape)[0]

    first = np.zeros(sum(range(len(axes) - shape.bent, len(axes))))
    options = {"maxiter": 30, "gtol": 1e-7}
    return spine(scipy.optimize.minimize(lambda a: spine(a).log_volume, first, options=options).x)


def spine_of(points: Array, degree: int) -> Spine:
    """The spine of the simplest shape that holds equally weighted points."""
    d, weights, rng = (
        points.shape[1],
        np.full(len(points), 1 / len(points)),
        np.random.default_rng(0),
    )
    root = np.linalg.cholesky(np.cov(points.T))
    # A spine may run along a physical axis, whatever the correlations.
    firsts = [*root, *rng.standard_normal((_TRIED, d))]
    starts = (root @ np.linalg.qr(np.column_stack([first, np.eye(d)]))[0] for first in firsts)
    tried = sorted(
        (fit(points, weights, axes, Shape(1, 2))[0] for axes in starts), key=lambda s: s.log_volume
    )
    best = min(
        (_best(points, weights, s.axes, Shape(1, 2)) for s in tried[:3]), key=lambda s: s.log_volume
    )
    for shape in (Shape(m, p) for m in (1, 2)[: d - 1] for p in range(2, degree + 1)):
        found = _best(points, weights, best.axes, shape)
        by_chance = np.count_nonzero(found.table) / len(points)
        best = found if found.log_volume < best.log_volume - _WORTH - by_chance else best
    return best


def _values(u: RidgeTensor, points: Array) -> Array:
    """From the formula inside the box, if that is known."""
    values = u(points)
    if u.source is not None:
        values[values != 0] = values_of(u.source.node, u.source.frame.inverse(points[values != 0]))
    return values


class CurvedReducer(RankReducer):
    """Find a frame that bends with a function, such as a banana-shaped posterior.

    The frame is a spine of up to this `degree`, and the result a `CurvedTensor`, unless that would
    not lower the ranks at `tol`. The function has to vanish at the faces of an open box.
    """

    def __init__(self, tol: float = DEFAULT_TOL, degree: int = 4) -> None:
        self.tol, self.degree = checks.tolerance(tol, zero=False), checks.count(degree, "degree", 2)

    def _bent(self, start: RidgeTensor) -> RidgeTensor:
        points, values = points_of(start, _POINTS), partial(_values, start)
        spine = spine_of(points, self.degree)
        nodes, weights = spine.shape.rule(
            start.ndim, 2 * self.degree + 5, 7 if start.ndim < 6 else 5
        )
        for _ in range(_POLISHES):
            ratios = weights * np.abs(values(spine(nodes))) * np.exp((nodes**2).sum(axis=1) / 2)
            spine = _best(spine(nodes), ratios / ratios.sum(), spine.axes, spine.shape)
        field = remap.remapped(values, points, spine, self.tol, start.physical_grid)
        return in_chart(RidgeTensor(field.note_solved(self.tol)), spine)

    @single_thread
    def reduce(self, u: FTTField | RidgeTensor) -> Reduction:
        start = as_ridge(u)
        own = start.unbent.field
        if any(axis.closed or any(axis.walls) for axis in own.grid.axes) or box.cut_axes(
            own, self.tol
        ):
            raise ValueError(
                "a curved frame needs a function that vanishes at all faces of its box, without "
                "walls or periodic axes"
            )
        best, reason = start.round(self.tol), StopReason.NO_GAIN
        if max(best.ranks) > 1:
            with suppress(CoordflowError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                if sum((bent := self._bent(start)).ranks) < sum(best.ranks):
                    best, reason = bent, StopReason.CONVERGED
        steps = [ReductionStep(rank_cost(each), each.ranks) for each in (start, best)]
        truth = _values(start, points := points_of(start)) if own.schmidt.norm else np.zeros(1)
        error = length(best(points) - truth) / length(truth) if truth.any() else 0.0
        return Reduction(best, reason, History(steps), error)
