"""What an affine flow with a constant diffusion does to a covariance."""

from __future__ import annotations

import numpy as np
import scipy

from coordflow.kernels.linalg import Array


def propagated(covariance: Array, slope: Array, diffusion: Array, time: float) -> Array:
    """C after this time under ``C' = slope C + C slope.T + 2 diffusion``. It may overflow.

    Van Loan's block exponential runs the flow backwards too, which would lose all digits over a
    long time. So it covers a short one, which is then doubled.
    """
    d, halvings = len(slope), int(np.log2(1 + np.linalg.norm(slope, 1) * time))
    block = np.block([[-slope, 2 * diffusion], [0 * slope, slope.T]])
    whole = scipy.linalg.expm(block * (time / 2**halvings))
    passage = whole[d:, d:].T
    gained = passage @ whole[:d, d:]
    with np.errstate(all="ignore"):
        for _ in range(halvings):
            gained, passage = gained + passage @ gained @ passage.T, passage @ passage
        return gained + passage @ covariance @ passage.T
