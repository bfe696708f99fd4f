"""What a step on the full array costs, in the operations that `local.solve_cost` counts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeVar

from coordflow.integrate.operators import PRODUCT_OVERHEAD
from coordflow.kernels.linalg import Array

#: What any step costs beside its products.
STEP = 3e8
# The products of a step: at least so many, and so many more for each radian of its fastest mode.
_LEAST_PRODUCTS, _PER_RADIAN = 15, 0.7
#: A step by shift and invert costs as much as the first of these numbers of products. Long steps
#: take half the products that their rates suggest, so it pays from the second on.
INVERTED, _WORTH_INVERTING = 1500, 3000
#: Where that fails, so many products cost as much as the largest dense factorisation.
MOST_PRODUCTS = 5e4
#: On two axes, collocation with sparse factors costs as much as so many products at each stage.
FACTORISED = 60
# After a failure, it is tried again on a step that is so many times as long.
_LONGER = 4
# The operations for each node of the grid, and of the quadrature.
_LOOKING, _QUADRATURE = 1e4, 8e3

Rate = TypeVar("Rate", float, Array)


def products(span: float, rate: Rate) -> Rate:
    """About how many products an exact step takes, if its fastest mode changes at this rate."""
    return _LEAST_PRODUCTS + _PER_RADIAN * span * rate


def product(shape: Sequence[int], exact: bool = True) -> float:
    """A product and its orthogonalisation. Unless the step is `exact`, a preconditioner takes as
    much again.
    """
    return math.prod(shape) * (5 * sum(shape) + 400) * (2 - exact) + 2 * PRODUCT_OVERHEAD


def beside(shape: Sequence[int], curved: bool) -> float:
    """What a step spends on its states, and on the quadrature of any `curved` coefficients."""
    return math.prod(shape) * (_LOOKING + curved * 2 ** len(shape) * _QUADRATURE)


class Inversion:
    """What a run has learnt of shift and invert, which fails while the solution circles or travels
    far. After a failure it waits for much longer steps.
    """

    def __init__(self) -> None:
        self.failed_at = 0.0

    def promises(self, span: float) -> bool:
        return span > _LONGER * self.failed_at

    def pays(self, shape: Sequence[int], span: float, count: float) -> bool:
        """Whether to try it for an exact step on the array, in place of so many products. On three
        axes the sparse factors would fill in too far.
        """
        wanted = count > MOST_PRODUCTS or (count > _WORTH_INVERTING and self.promises(span))
        return len(shape) == 2 and wanted
