"""Expectations of functions that the density's own grid need not resolve."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from coordflow.errors import CoordflowError, held_doubts, judged, warn_accuracy
from coordflow.fields import FTTField
from coordflow.fields import expressions as ex
from coordflow.fields.construction import values_of
from coordflow.fields.cumulative import quadrature
from coordflow.fields.expressions import Node
from coordflow.fields.grid import polynomial_axes
from coordflow.fields.tabulate import Tabulator, is_polynomial, wrap
from coordflow.kernels import cores as train
from coordflow.kernels.linalg import Array
from coordflow.kernels.peaks import points_at
from coordflow.ridge import box, marginals, statistics
from coordflow.ridge.frame import Frame
from coordflow.ridge.projection import Projection

# Quadrature points in one and in two dimensions.
_MOST_POINTS = (2**20, 2**22)
_SAMPLES = 100_000
_CHUNK = 2**13
_ROUNDOFF = 1e-13


class _Integral(NamedTuple):
    """``∫ f v``, and its error as a share of `size`, which is about ``∫ |f v|``."""

    value: float
    share: float
    size: float

    def times(self, factor: float) -> _Integral:
        return _Integral(self.value * factor, self.share, self.size * factor)


def _probed_directions(node: Node, field: FTTField, frame: Frame) -> Array:
    """The directions along which a black box varies, within the density and far into its tails."""
    rng, count, d = np.random.default_rng(0), 4096, field.ndim
    middle, spread = np.array([profile.moments() for profile in field.profiles]).T
    reach = np.geomspace(0.3, 6.0, count)[:, None] * spread
    points, others = frame(middle + reach * rng.standard_normal((2, count, d)))

    def f(x: Array) -> Array:
        return np.clip(
            np.nan_to_num(node.args[0](wrap(x, field.grid), node.args[2], finite=False)),
            -1e100,
            1e100,
        )

    values, unit = f(points), np.eye(d)
    axes = [k for k in range(d) if (f(np.where(unit[k], others, points)) != values).any()]
    if len(axes) <= 2:
        return unit[axes] if axes else unit
    some, steps = points[: count // 2 : 64], 1e-5 * points.std(axis=0)
    slopes = np.array([f(some + move) - f(some - move) for move in np.diag(steps)])
    basis = scipy.linalg.orth(slopes, 1e-7)
    if basis.shape[1] not in (1, 2):
        return unit[axes]
    moves = (others - points) / steps
    elsewhere = f(points + (moves - moves @ basis @ basis.T) * steps)
    same = np.allclose(elsewhere, values, 1e-7, 1e-7 * np.median(np.abs(values)))
    return basis.T / steps if same else unit[axes]


def _directions(node: Node, field: FTTField, frame: Frame) -> Iterator[Array]:
    """Rows whose products with x determine the node's value."""
    if (row := ex.affine(node, field.ndim)) is not None:
        yield row[:-1]
    elif node.op == "user":
        yield from _probed_directions(node, field, frame)
    else:
        for child in node.args:
            if isinstance(child, Node):
                yield from _directions(child, field, frame)


def _midpoint_sums(
    node: Node, field: FTTField, physical: Callable[[Array], Array]
) -> Iterator[tuple[float, float, float]]:
    """``∫ f v``, ``∫ |f v|`` and the part of it where v is noise, on ever finer 1D or 2D grids."""
    counts = np.array(field.shape) + 3
    for level in range(64):
        if level > 2 and counts.prod() > _MOST_POINTS[field.ndim - 1]:
            return
        lines, factors = [], []
        for axis, core, n in zip(field.grid.axes, field.own_cores, counts, strict=True):
            line, weights = quadrature(axis, n)
            lines.append(line)
            chunks = np.array_split(lines[-1], 1 + n // _CHUNK)
            table = [axis.interpolate(core.swapaxes(0, 1), chunk) for chunk in chunks]
            factors.append(np.concatenate(table).reshape(len(line), -1) * weights[:, None])
        density = (factors[0] @ factors[1].T if field.ndim == 2 else factors[0]).ravel()
        points = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, field.ndim)
        chunks = np.array_split(points, 1 + len(points) // (8 * _CHUNK))
        parts = density * np.concatenate([values_of(node, physical(chunk)) for chunk in chunks])
        peak, sizes = np.abs(density).max(), np.abs(parts)
        # A density's negative values show its noise.
        floor = np.clip(2 * min(-density.min(), density.max()), 1e-12 * peak, 1e-6 * peak)
        yield float(parts.sum()), float(sizes.sum()), float(sizes[np.abs(density) < floor].sum())
        # Nested grids would place a jump equally badly, and agree on a wrong value.
        counts = (counts * (3.3 if field.ndim == 1 else 1.7)).astype(int) + 1


def _on_few_axes(
    node: Node, field: FTTField, physical: Callable[[Array], Array], tol: float
) -> _Integral:
    """The integral against a field of one or two axes."""
    sums, size, noise = [], 0.0, 0.0
    # Beyond its support a density is roundoff, which a growing function would magnify.
    pinned = box.open_axes(field, tol)
    field = box.fit(field, _ROUNDOFF, keep=pinned)
    for parts in _midpoint_sums(node, field, physical):
        value, size, noise = parts
        sums.append(value)
        # If f was zero at every point so far, it may be the indicator of a small set.
        if len(sums) >= 3 and np.ptp(sums[-3:]) < tol * size:
            break
    return _Integral(sums[-1], max(abs(sums[-1] - sums[-2]), noise) / max(size, 1e-300), size)


def _through_marginal(node: Node, field: FTTField, frame: Frame, tol: float) -> _Integral | None:
    """As `_on_few_axes`, if the node depends on at most two linear functions of x."""
    d, grid = field.ndim, field.grid
    rows = np.array(
        [row / np.abs(row).max() for row in _directions(node, field, frame) if row.any()]
    )
    rows, kept = rows.reshape(-1, d), np.flatnonzero(rows.any(axis=0)).tolist()
    if polynomial_axes(grid) and d > 2:
        projection = Projection.spanning(rows if len(rows) else np.eye(d)[:1], grid)
        if len(projection.kept) > 2:
            return None
        projection = projection.whitened(field, frame)
        density, lift = projection.density(field, frame), projection.lift().T
        return _on_few_axes(node, density, lambda s: wrap(s @ lift, grid), tol)
    basis = scipy.linalg.orth(rows.T, 1e-13).T if len(rows) else np.eye(d)[:1]
    if any(grid.periodic) or (len(basis) == len(kept) == 1):
        basis = np.eye(d)[kept or [0]]
    if d <= 2 and (len(basis) >= d or (polynomial_axes(grid) and len(kept) > 1)):
        return _on_few_axes(node, field, lambda y: wrap(frame(y), grid), tol).times(frame.volume)
    if len(basis) > 2:
        return None
    if any(grid.periodic) or len(kept) == 1:
        density = marginals.marginal(field, frame, kept or [0])
    else:
        # Whitened, the marginal is round, so that a small grid holds it.
        spread = basis @ frame.gamma @ scipy.linalg.cholesky(statistics.square_covariance(field)).T
        basis = scipy.linalg.solve_triangular(
            scipy.linalg.cholesky(spread @ spread.T).T, basis, lower=True
        )
        whole = Frame.of(np.vstack([basis, scipy.linalg.null_space(basis).T])) @ frame
        density = marginals.marginal(field, whole, list(range(len(basis))))
        density = density * (frame.volume / whole.volume)
    inverse = np.linalg.pinv(basis).T
    return _on_few_axes(node, density, lambda s: wrap(s @ inverse, grid), tol)


def _from_samples(node: Node, field: FTTField, frame: Frame) -> _Integral:
    """The integral by Monte Carlo, with twice its standard error."""
    values = values_of(node, wrap(frame(statistics.sample(field, _SAMPLES, 0)), field.grid))
    error = 2 * values.std() / math.sqrt(_SAMPLES) / np.abs(values).mean() if values.std() else 1.0
    average = _Integral(float(values.mean()), float(error), float(np.abs(values).mean()))
    return average.times(field.integrate() * frame.volume)


def _without_rim(field: FTTField, pinned: list[int]) -> FTTField:
    """The field less its outermost nodes, on the axes along which it decays."""
    cores = [core.copy() for core in field.own_cores]
    for k, axis in enumerate(field.grid.axes):
        if not (axis.periodic or k in pinned):
            cores[k][:, [0, 1, -1]] = 0.0
    return field.with_cores(cores)


def _on_all_axes(node: Node, whole: FTTField, frame: Frame, tol: float, level: float) -> _Integral:
    """The integral from a tensor train of the node, on finer grids until two agree.

    The node's rank grows with the box, so that is first cut to all but `level` of the density.
    """
    pinned = box.open_axes(whole, tol)
    field = box.fit(whole, level, keep=pinned)
    sums: list[float] = []
    seen = points_at([a.nodes for a in field.grid.axes], statistics.likely_nodes(field, 64, 0.5)[0])
    size = np.abs(values_of(node, wrap(frame(seen), field.grid))).mean() * abs(field.integrate())
    # A table may have twice this rank, plus 2. A quadratic form needs d / 2 + 2, and in high d far
    # more would take minutes.
    cap, accuracy = max((field.ndim + 2) // 4 + 1, 120 // field.ndim - 1), max(tol / 1000, 1e-13)
    for factor in (1.0, 1.3, 2.1, 3.7):
        fine = field.resampled(box.refined(field.grid, factor))
        table = Tabulator(
            fine.grid, accuracy, frame.gamma, frame.shift, max_rank=cap, seed=len(sums)
        )
        with held_doubts() as doubts:
            values = fine.with_cores(table(node))
        sums.append(values.dot(fine))
        size = max(size, abs(sums[-1]), 1e-300)
        if len(sums) == 1:
            rim = abs(sums[0] - values.dot(_without_rim(fine, pinned))) / size
            if rim > 10 * tol and level > _ROUNDOFF and not doubts:
                return _on_all_axes(node, whole, frame, tol, _ROUNDOFF)
        elif (error := abs(sums[-1] - sums[-2]) / size) <= tol or doubts:
            break
    if error > 3e-3 or (doubts and not any(sums)):
        with contextlib.suppress(CoordflowError):
            return _from_samples(node, field, frame)
    return _Integral(sums[-1], max(error, rim), size).times(frame.volume)


def _of_polynomial(node: Node, field: FTTField, table: Tabulator, tol: float) -> float | None:
    """The integral over y, unless the polynomial's size at the corners swamps it in roundoff."""
    cores, indices = table(node), statistics.likely_nodes(field, 32, 0.5)[0]
    points = table.physical(points_at([axis.nodes for axis in field.grid.axes], indices))
    truth = values_of(node, points)
    if np.abs(train.entries(cores, indices)[:, 0] - truth).max() > tol / 100 * np.abs(truth).mean():
        return None
    return field.with_cores(cores).dot(field)


def expect_smooth(node: Node, field: FTTField, tol: float) -> float:
    """As `expect`, for a smooth function of all the field's own axes."""
    part = _on_all_axes(node, field, Frame.identity(field.ndim), tol, tol / 100)
    mass = statistics.require_mass(field)
    return _judged(
        part.value / mass,
        [abs(part.share * part.size / mass)] * bool(part.share > 100 * tol),
        abs(part.size / mass),
        tol,
    )


def _judged(value: float, doubts: list[float], size: float, tol: float) -> float:
    if doubts:
        amount = f"by ±{sum(doubts):.1e}" if sum(doubts) else "for lack of samples"
        message = (
            f"the expectation is uncertain {amount}, at a value of {value:.6g}: its "
            "quadrature does not settle, as for a function that jumps, oscillates or grows too "
            "fast. Loosen tol if that is enough, or use probability() for the share of a region."
        )
        warn_accuracy(judged(message, sum(doubts) / (size or 1.0), tol), value)
    return value


def expect(node: Node, field: FTTField, frame: Frame, tol: float) -> float:
    """``∫ f u / ∫ u``, with a warning if the quadrature does not settle."""
    mass, total = statistics.require_mass(field) * frame.volume, 0.0
    wraps = {k for k, periodic in enumerate(field.grid.periodic) if periodic}
    doubts: list[float] = []
    size = 0.0
    decays = not box.open_axes(field, tol)
    table = Tabulator(field.grid, 1e-13, frame.gamma, frame.shift)
    for term in node.args if node.op == "add" else (node,):
        plain = decays and is_polynomial(term) and not wraps & set(ex.variables(term, field.ndim))
        if term.op == "const":
            total += term.args[0] * mass
        elif plain and (exact := _of_polynomial(term, field, table, tol)) is not None:
            total += exact * frame.volume
        else:
            part = _through_marginal(term, field, frame, tol)
            part = part or _on_all_axes(term, field, frame, tol, tol / 100)
            total, size = total + part.value, size + abs(part.size / mass)
            if part.share > max(100 * tol, 1e-11):
                doubts.append(abs(part.share * part.size / mass))
    return _judged(total / mass, doubts, size, tol)
