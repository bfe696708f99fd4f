"""Random tensor trains, and dense truth that shares no code with the package."""

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st

SHAPES = [(7,), (5, 8), (4, 7, 6), (3, 6, 5, 4), (2, 3, 1, 4, 5)]

seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)
shapes = st.lists(st.integers(1, 7), min_size=1, max_size=4).map(tuple)
seeds = st.integers(0, 2**32 - 1)


def random_cores(shape, rank, seed=0, decay=1.0):
    """Cores whose bond index j has the weight ``decay**j``."""
    rng = np.random.default_rng(seed)
    bonds = [1, *[rank] * (len(shape) - 1), 1]
    return [
        rng.standard_normal((r, n, s)) * decay ** np.arange(s)
        for r, n, s in zip(bonds, shape, bonds[1:])
    ]


def dense(cores):
    result = cores[0]
    for core in cores[1:]:
        result = np.tensordot(result, core, 1)
    return result[0, ..., 0]


def distance(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


def spectra(values):
    """The singular values of every unfolding."""
    sizes = np.cumprod(values.shape)[:-1]
    return [np.linalg.svd(values.reshape(size, -1), compute_uv=False) for size in sizes]


def needed_ranks(values, tol):
    """The interior ranks at which each unfolding loses its share of `tol`."""
    share = tol * np.linalg.norm(values) / np.sqrt(max(values.ndim - 1, 1))
    tails = [np.sqrt(np.cumsum(s[::-1] ** 2)) for s in spectra(values)]
    return np.array([max(1, np.count_nonzero(tail > share)) for tail in tails])


def along(matrix, values, axis):
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
