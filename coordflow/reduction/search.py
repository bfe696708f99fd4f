"""The search for a frame: quasi-Newton descent from several starts, at rising accuracy."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from coordflow.errors import CoordflowError
from coordflow.fields import FTTField
from coordflow.fields.grid import polynomial_axes
from coordflow.kernels.linalg import Array
from coordflow.reduction.base import ReductionStep, distance
from coordflow.reduction.cost import SmoothCost, rank_cost
from coordflow.reduction.geometry import Geometry, movable
from coordflow.reduction.starts import reorderings, starting_frames
from coordflow.ridge import box
from coordflow.ridge.frame import Frame
from coordflow.ridge.mapping import apply_map
from coordflow.ridge.shears import apply_shears
from coordflow.ridge.tensor import RidgeTensor

# Starts and orders are compared at this accuracy, where ranks and grids are small.
_ROUGH = 1e-4
_LONGEST_STEP = 0.5


class Iterate(NamedTuple):
    """The function as `field`, in the original's frame followed by `step`."""

    field: FTTField
    step: Frame


def from_source(u: RidgeTensor, frame: Frame, like: FTTField, tol: float) -> FTTField | None:
    """The formula behind `u`, sampled in `frame` on a grid grown from that of `like`.

    None if there is no formula, or if beyond the user's box it is not the function that u holds.
    """
    walled = polynomial_axes(u.grid)
    if u.source is None or box.open_axes(u.field, tol) != walled or like.schmidt.norm == 0:
        return None
    if np.count_nonzero(u.frame.towards(frame).gamma[:, walled]) > len(walled):
        return None  # A new shear asks for points between the walls, which this would not add.
    # All that stands clear of the noise is covered, since a faint part may lie far from the rest.
    noise = max(max(p.face, p.tail) for p in like.profiles)
    level = max(tol, 1e-14, min(3 * noise, 1e-4))
    # Tails fall like a Gaussian's or more slowly, so this is the least that the grid must grow.
    margin = 1.05 * math.sqrt(math.log(max(tol, 1e-14)) / math.log(level))
    grid = like.grid if all(like.grid.periodic) else box.fit(like, level, margin).grid
    try:
        field = box.tabulate_fitted(
            u.source.node, u.source.frame.towards(frame), grid, tol, strict=True
        )
    except (ValueError, CoordflowError):
        return None
    if field is None:
        return None
    ridge, limit = RidgeTensor.of(field, frame), max(30 * u.source.tol, 30 * tol)
    same_norm = abs(ridge.norm() / u.norm() - 1) < max(
        limit, 10 * max(p.tail for p in u.field.profiles)
    )
    return field if same_norm and distance(u, ridge, 60) < limit else None


class Search:
    """One reduction of `u`, whose `pinned` axes, and those with walls, stay as they are."""

    def __init__(self, u: RidgeTensor, pinned: list[int], tol: float, max_iter: int) -> None:
        self.u, self.pinned, self.tol, self.budget = u, pinned, tol, max_iter
        self.rough = max(_ROUGH, tol / 10)
        self.mask = movable(u.field, pinned)
        self.free = [k for k in range(u.ndim) if self.mask[k, k]]
        form = u.field.schmidt
        self.noise = min([tol, *(values[-1] / form.norm for values in form.values)])
        self.steps: list[ReductionStep] = []

    def moved(self, point: Iterate, step: Frame, tol: float) -> Iterate | None:
        """The iterate after a further map, unless that sends the rank far up on the way."""
        cap = max(point.field.ranks) * (1 if self.u.ndim > 5 else 2) + 25
        try:
            return Iterate(apply_shears(point.field, step, tol, cap).round(tol), point.step @ step)
        except CoordflowError:
            return None

    def afresh(self, point: Iterate, tol: float) -> Iterate:
        """The iterate from the original in one map, without the errors of the way there."""
        field = from_source(self.u, self.u.frame @ point.step, point.field, tol)
        if field is None:
            # Finer work would only preserve the input's own truncation noise, at a high rank.
            field = apply_map(self.u.field, point.step, max(tol, self.noise / 2)).round(tol)
        return Iterate(field, point.step)

    def descend(self, point: Iterate, cost: SmoothCost, tol: float, enough: float) -> Iterate:
        """L-BFGS, with the Gauss-Newton matrix as its first Hessian, until a step gains little."""
        memory: list[tuple[Array, Array]] = []
        value, last = cost.value(point.field), None
        while self.budget > 0:
            geometry = Geometry(point.field)
            equations = cost.equations(geometry, self.mask, 0.02)
            gradient = cost.gradient(geometry) * equations.mask
            if last is not None and np.vdot(last[0], gradient - last[1]) > 0:
                memory = [*memory[-7:], (last[0], gradient - last[1])]
            residual, shares = gradient, []
            for move, change in reversed(memory):
                shares.append(np.vdot(move, residual) / np.vdot(move, change))
                residual = residual - shares[-1] * change
            direction = equations.solve(residual)
            for (move, change), share in zip(memory, reversed(shares), strict=True):
                direction += (share - np.vdot(change, direction) / np.vdot(move, change)) * move
            size = float(np.linalg.norm(direction, 2))
            if size < tol / 3:
                break
            for shrink in (1.0, 0.25) if memory else (1.0,):
                move = -direction * shrink * min(1.0, _LONGEST_STEP / size)
                step = Frame.identity(geometry.ndim).moved(geometry.unscaled(move))
                trial = self.moved(point, step, tol)
                self.budget -= 1
                if trial is not None and (gain := value - cost.value(trial.field)) >= 0:
                    break
            else:
                if not memory:
                    break
                memory, last = [], None
                continue
            point, value, last = trial, value - gain, (move, gradient)
            self.record(point)
            if gain < enough and (memory or gain < enough / 10):
                break
        return point

    def record(self, point: Iterate) -> None:
        cost = rank_cost(point.field) * (self.u.frame @ point.step).volume ** 0.5
        self.steps.append(ReductionStep(cost, point.field.schmidt.ranks(self.tol)))

    def _merit(self, point: Iterate) -> float:
        """A cost sharp enough to tell an exactly low rank from a merely fast decay."""
        return SmoothCost(self.rough / 3).value(point.field)

    def _is_separated(self, point: Iterate) -> bool:
        return max(point.field.schmidt.ranks(10 * _ROUGH)) == 1

    def _best_order(self, point: Iterate, cost: SmoothCost, tol: float) -> Iterate:
        for _ in range(1 if len(self.free) <= 4 else 2 * len(self.free)):
            orders = [
                self.moved(point, Frame.of(m), tol) for m in reorderings(self.u.ndim, self.free)
            ]
            ranked = sorted(filter(None, orders), key=lambda p: cost.value(p.field))
            limit = cost.value(point.field)
            if len(self.free) <= 4:
                # The best frame depends on the order, so a near miss may yet win.
                near = [p for p in ranked[:2] if cost.value(p.field) < 1.25 * limit]
                ranked = [self.descend(p, cost, tol, 0.05) for p in near]
            best = min(ranked, key=self._merit, default=point)
            if self._merit(best) > self._merit(point) - 0.05:
                break
            point = best
        return point

    def run(self, accuracy: float) -> Iterate:
        """The best frame found, with the function there to `accuracy`."""
        return self.polish(self.explore(), accuracy)

    def explore(self) -> Iterate:
        """The best start and order, after a descent at low accuracy."""
        rough = self.rough
        cost = SmoothCost(min(10 * rough, 0.03))
        field = box.fit(self.u.field, rough / 100, 1.05, self.pinned)
        origin = Iterate(field.round(rough), Frame.identity(field.ndim))
        starts = [origin]
        for matrix in starting_frames(field, self.free):
            if (start := self.moved(origin, Frame.of(matrix), rough)) is not None:
                starts.append(start)
                if self._is_separated(start):
                    break
        starts.sort(key=lambda p: cost.value(p.field))
        results: list[Iterate] = []
        lowest = cost.value(starts[0].field)
        for start in starts[:3]:
            if cost.value(start.field) <= 1.4 * lowest and not any(
                map(self._is_separated, results)
            ):
                if start is origin:
                    start = self.descend(start, cost._replace(sharp=False), rough, 0.003)
                results.append(self.descend(start, cost, rough, 0.05))
                lowest = min(lowest, cost.value(results[-1].field))
        point = min(results, key=self._merit)
        if max(point.field.schmidt.ranks(10 * rough)) > 2:
            point = self._best_order(point, cost, rough)
        return point

    def polish(self, point: Iterate, accuracy: float) -> Iterate:
        """Descend on ever sharper costs, and give the function to `accuracy`."""
        tol = max(self.tol, 1e-12)
        for epsilon in [e for e in (1e-5, 1e-7, 1e-9) if e > 30 * tol] + [min(5 * tol, 0.01)]:
            fine = min(epsilon / 50, accuracy) if epsilon <= 5 * tol else epsilon / 50
            point = start = self.afresh(point, fine)
            if sum(point.field.ranks) > 2 * sum(point.field.schmidt.ranks(epsilon / 5)):
                # Most of the rank is the input's truncation noise, which no frame lowers.
                fine = epsilon / 5
                point = point._replace(field=point.field.round(fine))
            point = self.descend(point, SmoothCost(max(epsilon, 1e-8)), fine, 0.01)
        return point if point is start else self.afresh(point, accuracy)
