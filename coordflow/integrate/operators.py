"""The operator of one core between fixed bases, and what its products cost."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from coordflow.errors import Unsuited
from coordflow.integrate.environment import at_stage
from coordflow.integrate.pairs import Pairs, in_pairs
from coordflow.kernels.krylov import Product
from coordflow.kernels.linalg import Array, length

#: What the interpreter adds to a product and its orthogonalisation, in operations.
PRODUCT_OVERHEAD = 8e5
# A solve takes enough products to pay for sorting the terms once each has so many operations.
_WORTH_SORTING = 5e6


class Meter:
    """Counts the operations of a step, and ends it as `Unsuited` once they pass a `budget`.

    Work is never timed, so the same problem always takes the same steps.
    """

    def __init__(self, budget: float = math.inf) -> None:
        self.work, self.budget = 0.0, budget

    def add(self, operations: float) -> None:
        self.work += operations
        if self.work > self.budget:
            raise Unsuited


class LocalOperator:
    """``Σ left[R] ⊗ middle[R, :, :, R'] ⊗ right[R']`` plus the rate `shift`, for each stage.

    `left` is ``(S, R, a, a)``, `middle` is ``(S, R, m, m, R')`` and `right` is ``(S, R', b, b)``.
    Products may leave out terms whose rate is `slight`.
    """

    def __init__(
        self,
        left: Array,
        middle: Array,
        right: Array,
        shift: float = 0.0,
        slight: float = 0.0,
        meter: Meter | None = None,
    ) -> None:
        self.left, self.middle, self.right = left, middle, right
        self.shape = a, m, b = left.shape[2], middle.shape[2], right.shape[2]
        self.size, self.stages = a * m * b, max(len(left), len(middle), len(right))
        self.meter, self._shift, self._slight = meter or Meter(), shift, slight
        first = left.swapaxes(1, 2).reshape(len(left), -1, a)
        second = middle.transpose(0, 2, 4, 1, 3).reshape(len(middle), -1, middle.shape[1] * m)
        self._factors = first, second, right.swapaxes(2, 3).reshape(len(right), -1, b)
        work = first.shape[1] + second[0].size / m + right[0].size / b
        #: The operations in one product.
        self.cost = self._dense_cost = 2.0 * self.size * work
        self._sorted: dict[int, Pairs | None] = {}
        if pairs := self._pairs(self.stages - 1):
            self.cost = pairs.cost

    def _parts(self, stage: int) -> list[Array]:
        return [at_stage(part, stage) for part in (self.left, self.middle, self.right)]

    def _pairs(self, stage: int) -> Pairs | None:
        if stage not in self._sorted:
            # Of several stages, the one at the start takes too few products to be sorted.
            worth = (stage or self.stages == 1) and self._dense_cost > _WORTH_SORTING
            left, middle, right = self._parts(stage)
            pairs = in_pairs(left, middle, right, self._slight) if worth else None
            self._sorted[stage] = pairs if pairs and pairs.cost < self._dense_cost else None
        return self._sorted[stage]

    def dense(self, stage: int = 0) -> Array:
        left, middle, right = self._parts(stage)
        whole = np.tensordot(np.tensordot(left, middle, (0, 0)), right, 1)
        matrix = whole.transpose(0, 2, 4, 1, 3, 5).reshape(self.size, self.size)
        matrix.flat[:: self.size + 1] += self._shift
        return matrix

    def _contraction(self, stages: int | slice, kind: Any) -> Product:
        (a, m, b), factors = self.shape, self._factors
        first, second, third = (
            x[stages if len(x) > 1 else 0].astype(kind, copy=False) for x in factors
        )
        second = second[..., None, :, :]

        def product(c: Array) -> Array:
            lead = c.shape[:-1]
            part = first @ c.reshape(*lead, a, m * b).astype(kind, copy=False)
            part = second @ part.reshape(*lead, a, -1, b)
            return (part.reshape(*lead, a * m, -1) @ third).reshape(c.shape)

        return product

    def at(self, stages: int | slice, single: bool = False) -> Product:
        """The product at one stage, or with one row for each of several, in `single` precision if
        that is asked for.
        """
        chosen = range(self.stages)[stages] if self.stages > 1 else 0
        if isinstance(chosen, range) and self._dense_cost > _WORTH_SORTING:
            each = [self.at(stage, single) for stage in chosen]
            return lambda rows: np.array([f(row) for f, row in zip(each, rows, strict=True)])
        pairs = self._pairs(chosen) if isinstance(chosen, int) else None
        kind = np.float32 if single else np.float64
        bare = pairs.product(single) if pairs else self._contraction(stages, kind)

        def product(c: Array) -> Array:
            self.meter.add(c.size / self.size * self.cost + PRODUCT_OVERHEAD)
            result = np.array([*map(bare, c)]) if pairs and c.ndim > 1 else bare(c)
            return result + self._shift * c if self._shift else result

        return product

    def mean_field(self, core: Array) -> list[Array]:
        """One matrix for each of the core's indices, with the other two averaged over the core."""
        (left, middle, right), scale = self._parts(-1), length(core)
        unit = core / scale if scale else np.full(core.shape, core.size**-0.5)
        rows = [np.moveaxis(unit, k, 0).reshape(core.shape[k], -1) for k in range(3)]
        first, second, third = (row @ row.T for row in rows)
        before, after = np.tensordot(left, first, 2), np.tensordot(right, third, 2)
        between = np.tensordot(middle, second, ((1, 2), (0, 1)))
        return [
            np.tensordot(between @ after, left, 1),
            np.tensordot(before, middle @ after, 1),
            np.tensordot(before @ between, right, 1),
        ]
