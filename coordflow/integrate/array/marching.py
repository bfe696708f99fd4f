"""Explicit substeps through a linear equation that is interpolated between the stages of a step.

Where a flow is fast and nothing diffuses, collocation's iteration takes far more products.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy
from numpy.polynomial import legendre

from coordflow.integrate.path import PESSIMISM, Path, cardinal
from coordflow.kernels.linalg import Array, length
from coordflow.kernels.radau import Tableau

# A Legendre coefficient is expected to be this many times smaller than the one before it.
_FALL = 10
# The least relative tolerance that SciPy takes.
_RTOL = 1e-13


def march(
    slope: Callable[[Array, Array], Array], method: Tableau, start: Array, span: float, atol: float
) -> Path | None:
    """The states at the method's nodes. `slope` takes a weight for each stage, and a state.

    The error is what the interpolant's highest degrees do to the last state over the step.
    """
    shares = [0.0, *method.nodes.tolist()]
    series = cardinal(shares)

    def rate(share: float, state: Array) -> Array:
        return span * slope(legendre.legvander(2 * share - 1, len(shares) - 1)[0] @ series, state)

    solved = scipy.integrate.solve_ivp(
        rate, (0, 1), start, "DOP853", method.nodes, rtol=_RTOL, atol=atol / len(start) ** 0.5
    )
    if not solved.success:
        return None
    states = solved.y.T
    top, next_ = (length(slope(weights, states[-1])) for weights in series[:-3:-1])
    return Path(shares, np.vstack([start, states]), span * (top + next_ / _FALL) / PESSIMISM)
