"""The published reducer: gradient descent along the coordinate flow (Algorithm 1)."""

from __future__ import annotations

import numpy as np

from coordflow.errors import CoordflowError, warn_accuracy
from coordflow.fields import FTTField, checks
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.differential import Differential
from coordflow.fields.grid import combine
from coordflow.history import History, StopReason
from coordflow.kernels.linalg import Array
from coordflow.kernels.terms import Applied, Term, Train
from coordflow.kernels.threads import single_thread
from coordflow.reduction.base import RankReducer, Reduction, ReductionStep, distance
from coordflow.reduction.cost import field_gradient, rank_cost
from coordflow.reduction.geometry import movable
from coordflow.reduction.starts import pinned_axes
from coordflow.ridge.frame import Frame
from coordflow.ridge.mapping import warn_if_strained
from coordflow.ridge.tensor import RidgeTensor, as_ridge

_WEIGHTS = {"euler": (1.0,), "ab2": (1.5, -0.5)}
# Fixed steps of a low order cannot do much better than this, so only more is worth a warning.
_EXPECTED_ERROR = 1e-3


class GradientDescentReducer(RankReducer):
    """Follow ``Σ = -D`` on the field's own grid, in steps of `step` rounded to `tol`.

    It stops once ``dS/dε`` exceeds ``-eta``, or after `max_iter` steps. `scheme` is ``"ab2"`` or
    ``"euler"``. With `rotations_only`, or where a step would take the frame's condition number
    past `max_condition`, only the skew part of D is followed.
    """

    def __init__(
        self,
        step: float = 1e-3,
        eta: float = 1e-3,
        max_iter: int = 10_000,
        *,
        scheme: str = "ab2",
        rotations_only: bool = False,
        max_condition: float | None = None,
        tol: float = DEFAULT_TOL,
    ) -> None:
        self.step = checks.positive(step, "step")
        self.eta = checks.real_number(eta, "eta")
        self.max_iter = checks.count(max_iter, "max_iter", 0)
        self.scheme = checks.one_of(scheme, _WEIGHTS, "scheme")
        self.rotations_only = rotations_only
        if max_condition is not None and checks.real_number(max_condition, "max_condition") < 1:
            raise ValueError(f"max_condition must be at least 1, got {max_condition}")
        self.max_condition = max_condition
        self.tol = checks.tolerance(tol)

    def _generator(self, gradient: Array, gamma: Array, mask: Array) -> Array:
        full = -gradient * mask
        skew = (full - full.T) / 2 * mask * mask.T
        if self.rotations_only:
            return skew
        if self.max_condition is None:
            return full
        # Two steps ahead, since a two-step scheme carries on for a while.
        ahead = np.linalg.cond(gamma + 2 * self.step * gamma @ full)
        return skew if ahead > max(self.max_condition, np.linalg.cond(gamma)) else full

    @single_thread
    def reduce(self, u: FTTField | RidgeTensor) -> Reduction:
        start = as_ridge(u)
        grid, gamma, scale = start.grid, start.gamma, start.frame.volume**0.5
        mask = movable(start.field, pinned_axes(start.field, self.tol))[:, :-1].astype(float)
        field = start.field.round(self.tol) if self.tol else start.field
        steps, norm = [ReductionStep(scale * rank_cost(field), field.ranks)], field.schmidt.norm
        past: list[tuple[Term, Array]] = []
        reason = StopReason.MAX_ITER
        for iteration in range(self.max_iter):
            generator = self._generator(scale * field_gradient(field), gamma, mask)
            if np.abs(generator).max() <= 1e-13 * scale * norm:
                reason = StopReason.CONVERGED
                break
            operator = Differential.flow(np.column_stack([generator, np.zeros(grid.ndim)]))
            past = [
                (Applied(operator.cores(grid), Train(field.own_cores)), gamma @ generator),
                *past[:1],
            ]
            terms: list[tuple[float, Term]] = [(1.0, Train(field.own_cores))]
            weights = _WEIGHTS[self.scheme if iteration else "euler"]
            for weight, (slope, turn) in zip(weights, past, strict=False):
                terms.append((self.step * weight, slope))
                gamma = gamma + self.step * weight * turn
            guess = [rank + rank // 2 for rank in field.ranks]
            field = field.with_cores(
                combine(grid, terms, self.tol, guess=guess, seed=iteration).cores
            )
            steps.append(ReductionStep(scale * rank_cost(field), field.ranks))
            if not abs(field.schmidt.norm - norm) < 0.05 * norm:
                raise CoordflowError(
                    f"the descent became unstable at ε = {self.step * (iteration + 1):.3g}: "
                    f"use a step below {self.step:.3g}"
                )
            if (steps[-1].cost - steps[-2].cost) / self.step > -self.eta:
                reason = StopReason.CONVERGED
                break
        ridge = RidgeTensor.of(field, Frame.of(gamma, start.shift))
        error, expected = distance(start, ridge, 100), max(_EXPECTED_ERROR, 10 * self.tol)
        moved = np.flatnonzero(mask.any(axis=1)).tolist()
        if (
            not warn_if_strained(field, moved, expected, "after the descent, ")
            and error > 3 * expected
        ):
            warn_accuracy(f"the descent changed the function by {error:.1e}: use a smaller step")
        return Reduction(ridge, reason, History(steps), error)
