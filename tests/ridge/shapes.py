"""Functions with no symmetry, and maps that are neither symmetric nor orthogonal."""

from functools import cache

import numpy as np

import coordflow as cf


def skew_map(d, seed=0, strength=0.3):
    return np.eye(d) + strength * np.random.default_rng(seed).uniform(-1, 1, (d, d))


def scatter(d, count=300):
    return 1.2 * np.random.default_rng(7).standard_normal((count, d))


def lump(x):
    d = x.shape[-1]
    squares = (x - np.linspace(-0.5, 0.7, d)) ** 2 @ np.linspace(0.6, 1.2, d)
    return (1 + 0.5 * x[..., 0]) * np.exp(-squares - 0.3 * x[..., 0] * x[..., -1])


@cache
def lump_field(d):
    grid = cf.Grid([(-8, 8), (-6, 7), (-7, 6.5), (-6, 7)][:d], (55, 48, 61, 50)[:d])
    return cf.FTTField.from_function(lump, grid, tol=1e-10)


def skewed(d):
    """A ridge tensor in a skew, reflected and shifted frame, and the function that it holds."""
    gamma, shift = skew_map(d, 1) * np.r_[-1.3, np.ones(d - 1)], np.cos(np.arange(d)) / 2
    inverse = np.linalg.inv(gamma)
    return cf.RidgeTensor(lump_field(d), gamma, shift), lambda x: lump((x - shift) @ inverse.T)


def wave(x):
    """Periodic in its second coordinate."""
    profile = 1 + 0.5 * np.cos(x[..., 1] - 1) + 0.2 * np.sin(2 * x[..., 1])
    return profile * np.exp(-(x[..., 0] ** 2) / 2 - (x[..., 2] - 0.3) ** 2)


WAVE_MAP = np.array([[1, 0, 0.4], [1.5, 1, -0.7], [-0.2, 0, -1.1]])


@cache
def wave_field():
    grid = cf.Grid([(-8, 8), (0, 2 * np.pi), (-6, 6)], (48, 9, 51), [False, True, False])
    return cf.FTTField.from_function(wave, grid, tol=1e-10)


def error(u, f, points=None):
    points = scatter(u.ndim) if points is None else points
    return np.abs(u(points) - f(points)).max() / np.abs(f(points)).max()
