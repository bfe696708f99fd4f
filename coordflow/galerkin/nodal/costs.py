"""What a step on the full array costs, in the operations that `local.solve_cost` counts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeVar

from coordflow.galerkin.local import PRODUCT_OVERHEAD
from coordflow.kernels.linalg import Array

#: What any step costs beside its products.
STEP = 3e8
# The products of a step: at least so many, and so many more for each radian of its fastest mode.
_LEAST_PRODUCTS, _PER_RADIAN = 15, 0.7
# A step by shift and invert costs as much as the first of these numbers of products. Long steps
# take half the products that their rates suggest, so it pays from the second on.
_INVERTED, _WORTH_INVERTING = 1500, 3000
#: Where that fails, so many products cost as much as the largest dense factorisation.
MOST_PRODUCTS = 5e4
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


def inverts(shape: Sequence[int], count: float) -> bool:
    """Whether an exact step of so many products is taken by shift and invert. On three axes the
    sparse factors would fill in too far.
    """
    return len(shape) == 2 and count > _WORTH_INVERTING


def solve(shape: Sequence[int], count: float, exact: bool) -> float:
    """A step that would take so many products."""
    return (_INVERTED if exact and inverts(shape, count) else count) * product(shape, exact)
