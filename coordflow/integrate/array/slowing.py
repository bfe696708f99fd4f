"""Let time pass more slowly where the equation is fast and the solution has vanished.

A drift is fastest in the corners of a box, and they set the number of products that a step takes.
With a factor at each node, ``u' = A (factors u)`` keeps the mass and the height of every barrier.
It errs by the change of the state, times what the factors lack of 1.
"""

from __future__ import annotations

import numpy as np

from coordflow.kernels.linalg import Array, length

# Rates are told apart by this factor, down to so many of them below the greatest.
_FINENESS, _CLASSES = 2**0.25, 24


class Slowing:
    """Limits on the `rates` at the nodes. A limit goes by its number, and 0 slows nothing."""

    def __init__(self, rates: Array) -> None:
        self.rates = rates
        self.limits = (rates.max() or 1.0) / _FINENESS ** np.arange(_CLASSES)
        self._classes = (np.searchsorted(-self.limits, -rates, "right") - 1).clip(0)
        self._lacking = (1 - self.limits[:, None] / self.limits).clip(0) ** 2

    def lowest(self, state: Array, atol: float) -> int:
        """The lowest limit under which a change as large as the state errs by at most `atol`."""
        squares = np.bincount(self._classes, state * state, _CLASSES)
        return max(int(np.count_nonzero(self._lacking @ squares <= atol**2)) - 1, 0)

    def factors(self, limit: int) -> Array:
        return self.limits[limit] / np.maximum(self.rates, self.limits[limit])

    def error(self, limit: int, changes: Array) -> float:
        """The greatest error of several changes of the state."""
        return max(map(length, (1 - self.factors(limit)) * changes)) if limit else 0.0
