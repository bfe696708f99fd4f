"""Apply a map by the coordinate flow ``∂v/∂ε = (Σ y + c)·∇v``."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy
from numpy.typing import NDArray

from coordflow.errors import CoordflowError
from coordflow.fields import FTTField
from coordflow.fields.differential import Differential
from coordflow.fields.grid import Grid, combine, combined_norm
from coordflow.kernels.linalg import Array
from coordflow.kernels.terms import Applied, Term, Train
from coordflow.ridge import box
from coordflow.ridge.frame import Frame
from coordflow.ridge.shears import apply_shears
from coordflow.ridge.statistics import square_covariance

# How far one Taylor series may turn the fastest mode: about one cell of the grid.
_PHASE = 3.0


def stiffness(grid: Grid, generator: Array) -> float:
    """A bound on the spectral radius of the flow's operator."""
    reach = np.abs(grid.bounds).max(axis=1)
    return float([axis.bandwidth for axis in grid.axes] @ np.abs(generator) @ [*reach, 1.0])


def taylor_step(field: FTTField, generator: Array, tol: float) -> FTTField:
    """The flow of a small generator over unit time, on the field's own grid."""
    grid, operator = field.grid, Differential.flow(generator).cores(field.grid)
    series: list[tuple[float, Term]] = [(1.0, Train(field.own_cores))]
    size = combined_norm(grid, field.own_cores)
    allowed, reach = tol * size, stiffness(grid, generator)
    # The next term is at most reach / len(series) times the last.
    while size * min(reach / len(series), 1) > allowed / 2 and len(series) < 60:
        last = series[-1][1]
        # A term is a small share of the one before, so it needs fewer digits and a lower rank.
        guess = [rank // 3 for rank in last.ranks]
        term = [(1 / len(series), Applied(operator, last))]
        cores, _, size = combine(grid, term, 0.0, atol=allowed / 4, guess=guess, tight=False)
        series.append((1.0, Train(cores)))
    return field.with_cores(combine(grid, series, tol, guess=field.ranks).cores)


def follow(field: FTTField, generator: Array, tol: float) -> FTTField:
    """The flow of a constant generator over unit time, with the box refitted on the way."""
    keep, remaining = box.open_axes(field, tol), 1.0
    level = max(tol / (10 + stiffness(box.fit(field, tol).grid, generator) / _PHASE), 1e-14)
    while remaining > 0 and generator.any():
        needed = box.fit(field, 3 * level, 1.1, keep).grid
        wasteful = math.prod(field.shape) > 2**field.ndim * math.prod(needed.shape)
        if wasteful or not _covers(field.grid, needed):
            field = box.fit(field, 3 * level, 1.25, keep)
        share = remaining / math.ceil(remaining * stiffness(field.grid, generator) / _PHASE)
        field = taylor_step(field, share * generator, level)
        remaining -= share
    return field


def _covers(grid: Grid, needed: Grid) -> bool:
    return all(
        a.lower <= b.lower and a.upper >= b.upper and a.bandwidth >= b.bandwidth
        for a, b in zip(grid.axes, needed.axes, strict=True)
    )


def _rotation_log(rotation: Array) -> Array:
    """A real logarithm of a rotation whose trace is large, so that it has no half turn."""
    form, vectors = scipy.linalg.schur(rotation)
    angles = np.arctan2(np.diag(form, -1), np.diag(form)[:-1]) * (np.diag(form, -1) != 0)
    return vectors @ (np.diag(angles, -1) - np.diag(angles, 1)) @ vectors.T


def _factors(gamma: Array, periodic: NDArray[np.bool_]) -> tuple[Array, list[Array]]:
    """``gamma = exact @ expm(K) @ expm(S) @ expm(N)``: a signed permutation, then three flows.

    A reflection has no real logarithm and a half turn no unique one. The signed permutation
    takes them both, and costs no flow. N shears the periodic axes.
    """
    from scipy.optimize import linear_sum_assignment

    d, free = len(gamma), np.ix_(~periodic, ~periodic)
    exact, turn, stretch = np.eye(d), np.zeros((d, d)), np.zeros((d, d))
    rotation, positive = scipy.linalg.polar(gamma[free])
    rows, columns = linear_sum_assignment(-np.abs(rotation))
    signs = np.zeros_like(rotation)
    signs[rows, columns] = np.where(rotation[rows, columns] < 0, -1.0, 1.0)
    # Flip one sign at a time while that moves the eigenvalues away from -1.
    for i in np.argsort(np.abs(rotation[rows, columns])):
        flipped = signs.copy()
        flipped[rows[i]] *= -1
        if abs(np.linalg.det(flipped + rotation)) > abs(np.linalg.det(signs + rotation)):
            signs = flipped
    values, vectors = np.linalg.eigh(positive)
    exact[free], turn[free] = signs, _rotation_log(signs.T @ rotation)
    stretch[free] = vectors * np.log(values) @ vectors.T
    shear = np.where(periodic[:, None] & ~periodic, gamma, 0.0)
    return exact, [np.where(np.abs(m) > 1e-15, m, 0.0) for m in (turn, stretch, shear)]


def apply_flow(field: FTTField, step: Frame, tol: float) -> FTTField:
    """``field(step(y))`` for any invertible map."""
    periodic = np.array(field.grid.periodic)
    if periodic.all():
        return apply_shears(field, step, tol)
    # Moving and scaling axes is exact, and would take the flow many steps: it gets only the rest.
    mean = np.array([profile.moments()[0] for profile in field.profiles]) * ~periodic
    old = np.where(periodic, 1.0, np.sqrt(np.diag(square_covariance(field))))
    new = np.where(periodic, 1.0, np.linalg.norm(step.inverse.gamma * old, axis=1))
    exact, generators = _factors(step.gamma * new / old[:, None], periodic)
    field = apply_shears(field, Frame.of(old[:, None] * exact, mean), tol / 5)
    for generator in generators:
        field = follow(field, np.column_stack([generator, np.zeros(field.ndim)]), tol / 5)
    return apply_shears(field, Frame.of(np.diag(1 / new), -step.inverse(mean) / new), tol / 5)


def path(generator: Callable[[float], Array], length: float, ndim: int) -> Iterator[Array]:
    """Matrices near the identity whose product solves ``Γ' = Γ Σ(ε)`` up to ``ε = length``."""
    from scipy.integrate import solve_ivp

    def slope(epsilon: float, flat: Array) -> Array:
        return (flat.reshape(ndim, ndim) @ generator(epsilon)).ravel()

    def far(epsilon: float, flat: Array) -> float:
        return float(np.linalg.norm(flat - start) - 0.5)

    far.terminal = True  # type: ignore[attr-defined]
    start, epsilon = np.eye(ndim).ravel(), 0.0
    while epsilon != length:
        options = {"rtol": 1e-12, "atol": 1e-13, "max_step": abs(length) / 20}
        piece = solve_ivp(slope, (epsilon, length), start, "DOP853", events=far, **options)
        if not piece.success:
            raise CoordflowError(f"the flow cannot pass ε = {epsilon:.6g}: {piece.message}")
        epsilon = piece.t[-1]
        yield piece.y[:, -1].reshape(ndim, ndim)
