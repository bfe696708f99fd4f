"""The catalogue's chain of double wells at any length, and the moments that judge a solution."""

from dataclasses import replace

import numpy as np

import coordflow as cf
from coordflow.problems import GaussianMixture, Problem, get
from coordflow.problems.arrays import Array
from coordflow.problems.models import DriftDiffusion
from coordflow.problems.observables import Moment
from coordflow.problems.references.monte_carlo import Simulation


def problem(d: int) -> Problem:
    """``well-chain``, which the catalogue has from two sites on, or its first site alone."""
    chain = get("well-chain", d=max(d, 2))
    if d > 1:
        return chain
    assert isinstance(chain.model, DriftDiffusion) and isinstance(chain.reference, Simulation)
    pair = chain.mixture(0)
    start = GaussianMixture.normal(pair.means[0, :1], pair.covariances[0, :1, :1])
    return replace(
        chain,
        function=start,
        model=replace(chain.model, expressions=("x1 - x1**3",)),
        reference=replace(chain.reference, start=start),
        bounds=chain.bounds[:1],
        shape=chain.shape[:1],
        stationary={},
    )


def factors(d: int) -> list[tuple[int, ...]]:
    """The sites in E[x1], E[xm], E[xm²] and E[xm xm+1], with m = max(d // 2, 1)."""
    m = max(d // 2 - 1, 0)
    return [(0,), (m,), (m, m), (m, min(m + 1, d - 1))]


def moments(d: int) -> list[Moment]:
    return [Moment(np.eye(d)[list(sites)]) for sites in factors(d)]


def solve(chain: Problem, tol: float) -> Array:
    """Our whole job, from the start to the moments."""
    final = cf.solve(chain.pde, chain.initial(), chain.t_end, tol).final
    mean, covariance = final.mean(), final.covariance()
    return np.array([each.expectation(mean, covariance) for each in moments(chain.ndim)])
