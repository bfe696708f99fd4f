"""The dense rival's scheme on a plain tensor train: the reference where no full grid fits, and
the best rival that we know on a long chain.

It shares no numerical code with coordflow.
"""

import numpy as np

from benchmarks.crossover.chain import factors
from benchmarks.crossover.dense import Plan, Scheme
from coordflow.problems import Problem
from coordflow.problems.arrays import Array


def _advance(cores: list[Array], layer: list[Array], rank: int) -> None:
    """Apply a layer from left to right, truncating each pair in an orthogonal basis."""
    for site in range(len(cores) - 1, 0, -1):
        q, r = np.linalg.qr(cores[site].reshape(len(cores[site]), -1).T)
        cores[site] = q.T.reshape(-1, *cores[site].shape[1:])
        cores[site - 1] = cores[site - 1] @ r.T
    site, n = 0, cores[0].shape[1]
    for gate in layer:
        if len(gate) == n:
            cores[site] = gate.T @ cores[site]
        else:
            left, right = len(cores[site]), cores[site + 1].shape[2]
            pair = np.tensordot(cores[site], cores[site + 1], 1).reshape(left, n * n, right)
            pair = (gate.T @ pair).reshape(left * n, n * right)
            basis = np.linalg.eigh(pair @ pair.T)[1][:, -min(rank, n * right) :]
            cores[site] = basis.reshape(left, n, -1)
            site += 1
            cores[site] = (basis.T @ pair).reshape(-1, n, right)
        site += 1
        if site < len(cores):
            q, r = np.linalg.qr(cores[site - 1].reshape(-1, cores[site - 1].shape[2]))
            cores[site - 1] = q.reshape(-1, n, q.shape[1])
            cores[site] = np.tensordot(r, cores[site], 1)


def solve(chain: Problem, plan: Plan, rank: int) -> Array:
    scheme = Scheme(chain, plan)

    def integral(cores: list[Array], sites: tuple[int, ...]) -> float:
        row = np.ones(1)
        for site, core in enumerate(cores):
            row = row @ (scheme.nodes ** sites.count(site) @ core)
        return row.item()

    def run(steps: int) -> Array:
        cores = [masses.reshape(1, -1, 1) for masses in scheme.masses]
        for layer in scheme.layers(steps):
            _advance(cores, layer, rank)
        found = [integral(cores, sites) for sites in factors(chain.ndim)]
        return np.array(found) / integral(cores, ())

    return scheme.extrapolated(run)
