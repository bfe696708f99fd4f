"""Let time pass more slowly where the equation is fast and the solution has vanished.

A drift is fastest in the corners of a box, and they set the number of products that a step takes.
A factor on the slope at each node keeps every stationary state, and the height of every barrier.
Its error is the change of the state, times what the factor's inverse has over 1.
"""

from __future__ import annotations

import numpy as np

from coordflow.kernels.linalg import Array, length

# Rates are told apart by this factor, down to so many of them below the greatest.
_FINENESS, _CLASSES = 2**0.25, 24


class Slowing:
    """Limits on the `rates` at the nodes. A limit is the number of its class; 0 slows nothing."""

    def __init__(self, rates: Array) -> None:
        self.rates = rates
        self.limits = (rates.max() or 1.0) / _FINENESS ** np.arange(_CLASSES)
        self._classes = (
            _CLASSES - np.searchsorted(self.limits[::-1], rates).clip(0, _CLASSES - 1) - 1
        )
        self._excess = (1 - self.limits[:, None] / self.limits).clip(0) ** 2

    def lowest(self, state: Array, atol: float) -> int:
        """The lowest limit under which a change as large as the state would err by `atol`."""
        squares = np.bincount(self._classes, state * state, _CLASSES)
        return max(int(np.count_nonzero(self._excess @ squares <= atol**2)) - 1, 0)

    def factors(self, limit: int) -> Array:
        return self.limits[limit] / np.maximum(self.rates, self.limits[limit])

    def error(self, limit: int, change: Array) -> float:
        return length((1 - self.factors(limit)) * change) if limit else 0.0
