"""Checks on arithmetic with ridge tensors. A solver, which has its own guards, skips them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coordflow.errors import CoordflowError, judged, warn_accuracy
from coordflow.fields import FTTField
from coordflow.fields import expressions as ex
from coordflow.fields.grid import Grid, evaluate
from coordflow.fields.resampling import axis_label
from coordflow.kernels.peaks import points_at
from coordflow.ridge import box
from coordflow.ridge.lazy import Lazy
from coordflow.ridge.statistics import likely_nodes


class Aliasing(NamedTuple):
    """The share of a result that its grid does not resolve, and the worst axis's label."""

    share: float = 0.0
    axis: str = ""
    #: The share along each axis that has one.
    shares: tuple[tuple[int, float], ...] = ()

    @classmethod
    def of(cls, grid: Grid, shares: Sequence[tuple[int, float]]) -> Aliasing:
        share, k = max(((share, k) for k, share in shares), default=(0.0, 0))
        return cls(share, axis_label(grid, k), tuple(shares))

    def warn_above(self, threshold: float, result: object = None) -> None:
        if self.share > threshold:
            message = (
                f"{self.axis} of the frame does not resolve this product or function of a "
                f"tensor: about {self.share:.1e} of it is lost, and more points do not help. "
                "Smooth the factor, or use expect() or probability() for its integral."
            )
            warn_accuracy(judged(message, self.share, 0.0), result)


def new_detail(result: FTTField, operands: list[FTTField]) -> Aliasing:
    """What lies in the result's highest modes, where that is far more than in the operands'."""
    found = []
    for k, profile in enumerate(result.profiles):
        before = max(operand.profiles[k].tail for operand in operands)
        if profile.tail > 10 * before and (profile.face < 1e-3 or profile.axis.polynomial):
            found.append((k, profile.tail))
    return Aliasing.of(result.grid, found)


def _folded(form: Lazy, weight: ex.Node, operand: FTTField) -> Aliasing:
    """The interpolation error of weight times operand, along lines through a likely node.

    A coefficient that oscillates fast enough folds back onto the low modes, leaving no tail.
    """
    grid, found = operand.grid, []
    centre = points_at([axis.nodes for axis in grid.axes], likely_nodes(operand, 1)[0])
    for k, axis in enumerate(grid.axes):
        if operand.profiles[k].face > 1e-3 and not axis.polynomial:
            continue
        points = np.tile(centre, (2 * axis.size, 1))
        points[:, k] = np.concatenate([axis.nodes, axis.nodes + 0.382 * axis.weights])
        with np.errstate(all="ignore"):
            factor = ex.evaluate(weight, form.space.table.physical(points), {})
        line = np.nan_to_num(factor) * evaluate(operand.own_cores, grid, points)
        gap = axis.interpolate(line[: axis.size], points[axis.size :, k]) - line[axis.size :]
        if (share := float(np.abs(gap).max() / max(np.abs(line).max(), 1e-300))) > 1e-2:
            found.append((k, share))
    return Aliasing.of(grid, found)


def inspect(form: Lazy, result: FTTField) -> Aliasing:
    """Warn of derivatives that ring, and measure what products lost."""
    trains = {
        t: result.with_cores(t.cores) for p in form.pieces for t in (p.operand, p.partner) if t
    }
    for train, operand in trains.items():
        steps = [s for p in form.pieces if p.operand is train for s in (*p.inner, *p.outer)]
        if steps:
            axes = np.flatnonzero(np.any(steps, axis=0)).tolist()
            operand.warn_if_cut_off(axes, derivative=True)
            # In a flux, a coefficient that vanishes at the wall makes up for the derivative.
            if all(p.weight.op == "const" for p in form.pieces if p.operand is train):
                operand.refuse_pole(axes)
    curved = {(p.weight, p.operand) for p in form.pieces if form.space.affine(p.weight) is None}
    if not curved and not any(piece.partner for piece in form.pieces):
        return Aliasing()
    found = [_folded(form, weight, trains[train]) for weight, train in curved]
    # A derivative raises the highest modes without losing anything.
    if not any(piece.inner or piece.outer for piece in form.pieces):
        found.append(new_detail(result, list(trains.values())))
    return Aliasing.of(result.grid, [pair for each in found for pair in each.shares])


def warn_if_truncated(field: FTTField, tol: float) -> None:
    """Warn that a function which goes on beyond its box is taken to end there."""
    face, k = max((profile.face, k) for k, profile in enumerate(field.profiles))
    if face <= max(10 * tol, 1e-12):
        return
    label = axis_label(field.grid, k)
    warn_accuracy(
        f"the function is {face:.1e} of its peak at the open face of {label}, and counts as zero "
        "beyond it. Widen the box on that side, or put a wall there."
        if field.grid.axes[k].polynomial
        else f"the function is {face:.1e} of its peak at the faces of {label}, and counts as zero "
        "beyond them. Widen the box, or declare the axis periodic."
    )


def require_bounded(form: Lazy, field: FTTField, what: str) -> None:
    """Refuse `what` if a coefficient goes on beyond the box."""
    if form.coefficient != ex.ZERO and not form.space.stepping and box.cut_axes(field, 0.0):
        raise CoordflowError(
            f"this function does not decay, so {what} depends on the frame's box. "
            "Subtract its far value, or use to_field(grid) to choose the box."
        )
