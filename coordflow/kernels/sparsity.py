"""Products of matrices whose zeros come out as zeros."""

from __future__ import annotations

from functools import reduce

import numpy as np

from coordflow.kernels.linalg import Array

# A sum that cancels to this share of its summands is zero. Axes that were found from a function's
# values, or that a frame has kept over many steps, are good to a hundredth of this.
_CANCELLED = 1e-11


def cleaned_product(*factors: Array) -> Array:
    """The product, with zeros where only roundoff is left. The factors' units do not count."""
    product = reduce(np.matmul, factors)
    return np.where(
        np.abs(product) > _CANCELLED * reduce(np.matmul, map(np.abs, factors)), product, 0.0
    )
