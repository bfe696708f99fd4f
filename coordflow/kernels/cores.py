"""Exact operations on a list of cores."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from coordflow.errors import CoordflowError, limits, require_memory
from coordflow.kernels.linalg import Array, Indices, chop, left_singular, length, qr, r_factor

Cores = list[Array]


def ranks(cores: Sequence[Array]) -> tuple[int, ...]:
    """The d + 1 bond sizes."""
    return (1, *(core.shape[2] for core in cores))


def constant(value: float, shape: Sequence[int]) -> Cores:
    """The rank-one tensor whose entries all equal `value`."""
    return scale([np.ones((1, n, 1)) for n in shape], value)


def scale(cores: Sequence[Array], factor: float) -> Cores:
    """The tensor times a number."""
    return [cores[0] * factor, *cores[1:]]


def mirror(cores: Sequence[Array]) -> Cores:
    """The same tensor with its axes in reverse order."""
    return [core.transpose(2, 1, 0) for core in reversed(cores)]


def times_left(matrix: Array, core: Array) -> Array:
    """``(a, r), (r, n, s) -> (a, n, s)``."""
    r, n, s = core.shape
    return (matrix @ core.reshape(r, n * s)).reshape(-1, n, s)


def times_right(core: Array, matrix: Array) -> Array:
    """``(r, n, s), (s, b) -> (r, n, b)``."""
    r, n, s = core.shape
    return (core.reshape(r * n, s) @ matrix).reshape(r, n, -1)


def times_mode(matrix: Array, core: Array) -> Array:
    """``(m, n), (r, n, s) -> (r, m, s)``."""
    if core.shape[2] == 1:
        return (core[:, :, 0] @ matrix.T)[:, :, None]
    return matrix @ core


def add(trains: Sequence[Sequence[Array]]) -> Cores:
    """The sum, whose ranks are the sums of the ranks."""
    if len(trains) == 1:
        return list(trains[0])
    if len(trains[0]) == 1:
        return [np.sum([train[0] for train in trains], axis=0)]
    result = [np.concatenate([train[0] for train in trains], axis=2)]
    for blocks in zip(*(train[1:-1] for train in trains), strict=True):
        shape = sum(b.shape[0] for b in blocks), blocks[0].shape[1], sum(b.shape[2] for b in blocks)
        require_memory(math.prod(shape), "the formed sum")
        core, row, column = np.zeros(shape), 0, 0
        for block in blocks:
            core[row : row + block.shape[0], :, column : column + block.shape[2]] = block
            row, column = row + block.shape[0], column + block.shape[2]
        result.append(core)
    return [*result, np.concatenate([train[-1] for train in trains], axis=0)]


def to_dense(cores: Sequence[Array]) -> Array:
    """The full array, in C order."""
    shape = [core.shape[1] for core in cores]
    if math.prod(shape) > limits.dense_size:
        raise CoordflowError(
            f"a dense array of shape {tuple(shape)} is over the limit of {limits.dense_size:.3g} "
            "entries. Evaluate at points, take a marginal or a slice, or raise "
            "cf.limits.dense_size."
        )
    result = cores[0][0]
    for core in cores[1:]:
        require_memory(result.size // len(core) * core[0].size, "the dense array")
        result = result.reshape(-1, core.shape[0]) @ core.reshape(core.shape[0], -1)
    return result.reshape(shape)


def entries(cores: Sequence[Array], indices: Indices) -> Array:
    """The entries at ``(m, d)`` multi-indices. The last bond stays: the result is ``(m, r_d)``."""
    rows = cores[0][0, indices[:, 0]]
    for k, core in enumerate(cores[1:], 1):
        rows = advance_rows(rows, core, indices[:, k])
    return rows


def advance_rows(rows: Array, core: Array, index: Indices) -> Array:
    """``rows[m] @ core[:, index[m]]`` for every m: ``(m, r), (r, n, s) -> (m, s)``."""
    if core.shape[0] == 1:
        return rows * core[0, index]
    return (rows[:, None, :] @ core.transpose(1, 0, 2)[index])[:, 0]


def _split_exponent(matrix: Array) -> tuple[Array, int]:
    """Take out a power of two where the size drifts, so that long trains cannot overflow."""
    size = length(matrix)
    if 1e-30 < size < 1e30 or size == 0.0 or not math.isfinite(size):
        return matrix, 0
    exponent = math.frexp(size)[1]
    return np.ldexp(matrix, -exponent), exponent


def scaled_by_power(value: float, exponent: float) -> float:
    """``value * 2**exponent``: infinite or zero if that is beyond float64."""
    try:
        return math.ldexp(float(value) * 2 ** float(exponent % 1), math.floor(exponent))
    except OverflowError:
        return math.copysign(math.inf, value)


def with_exponent(value: float, exponent: float) -> float:
    """``value * 2**exponent``, or an error if that is too large."""
    if math.isinf(result := scaled_by_power(value, exponent)) and math.isfinite(value):
        digits = math.log10(abs(value)) + exponent * math.log10(2)
        raise CoordflowError(f"the result is about 1e{digits:.0f}, too large for float64")
    return result


def spread_exponent(cores: Sequence[Array], exponent: int) -> Cores:
    """The tensor times ``2**exponent``, with an extreme factor shared among all cores."""
    if exponent == 0:
        return list(cores)
    share = exponent // len(cores) if abs(exponent) > 300 else 0
    first = np.ldexp(cores[0], exponent - share * (len(cores) - 1))
    return [first, *(np.ldexp(core, share) for core in cores[1:])]


def dot(first: Sequence[Array], second: Sequence[Array]) -> float:
    """The sum of the products of corresponding entries."""
    overlap, exponent = np.ones((1, 1)), 0
    for a, b in zip(first, second, strict=True):
        half, taken = _split_exponent(times_left(overlap, b))
        overlap, more = _split_exponent(a.reshape(-1, a.shape[2]).T @ half.reshape(-1, b.shape[2]))
        exponent += taken + more
    return with_exponent(float(overlap[0, 0]), exponent)


def contract(cores: Sequence[Array], vectors: Sequence[Array]) -> float:
    """The tensor contracted with one vector on each axis."""
    return dot([vector[None, :, None] for vector in vectors], cores)


def norm(cores: Sequence[Array]) -> float:
    """The Frobenius norm, by QR so that a difference which nearly cancels keeps its digits."""
    triangle, exponent = np.ones((1, 1)), 0
    for core in cores:
        merged = times_left(triangle, core).reshape(-1, core.shape[2])
        triangle, taken = _split_exponent(r_factor(merged))
        exponent += taken
    return with_exponent(abs(float(triangle[0, 0])), exponent)


def exponents(cores: Sequence[Array]) -> Indices:
    """The powers of two by which each core changes the norm of the train up to it."""
    triangle, found = np.ones((1, 1)), []
    for core in cores:
        triangle = r_factor(times_left(triangle, core).reshape(-1, core.shape[2]))
        found.append(math.frexp(length(triangle))[1])
        triangle = np.ldexp(triangle, -found[-1])
    return np.array(found, np.intc)


def orthogonalize_left(cores: Sequence[Array]) -> tuple[Cores, int]:
    """Cores that are left-orthonormal but for the last, and the power of two taken out of them."""
    result, exponent, current = [], 0, cores[0]
    for following in cores[1:]:
        q, triangle = qr(current.reshape(-1, current.shape[2]))
        result.append(q.reshape(*current.shape[:2], -1))
        triangle, taken = _split_exponent(triangle)
        current, exponent = times_left(triangle, following), exponent + taken
    current, taken = _split_exponent(current)
    return [*result, current], exponent + taken


def contract_axes(cores: Sequence[Array], vectors: Mapping[int, Array]) -> Cores:
    """The tensor of the other axes, after contracting each axis in `vectors` with its vector."""
    result, pending = [], np.ones((1, 1))
    for k, core in enumerate(cores):
        if k in vectors:
            pending = pending @ (vectors[k] @ core)
        else:
            result.append(times_left(pending, core))
            pending = np.eye(core.shape[2])
    return [*result[:-1], times_right(result[-1], pending)]


def permute(cores: Sequence[Array], order: Sequence[int] | Indices) -> Cores:
    """The tensor whose axis k is the old axis ``order[k]``, by swaps of neighbours."""
    result, labels = list(cores), list(range(len(cores)))
    for target, label in enumerate(order):
        for k in range(labels.index(label), target, -1):
            result = _swap(result, k)
            labels[k - 1], labels[k] = labels[k], labels[k - 1]
    return result


def _swap(cores: Cores, k: int) -> Cores:
    """Exchange axes k - 1 and k. Only beside orthonormal cores is a small singular value noise."""
    before, exponent = orthogonalize_left(cores[:k])
    after, more = orthogonalize_left(mirror(cores[k:]))
    first, second = before.pop(), after.pop().transpose(2, 1, 0)
    (a, i, _), (_, j, c) = first.shape, second.shape
    require_memory(a * i * j * c, "swapping two axes")
    pair = np.tensordot(first, second, 1).swapaxes(1, 2).reshape(a * j, i * c)
    basis, values = left_singular(pair)
    basis = basis[:, : chop(values, 1e-15 * length(values))]
    middle = [basis.reshape(a, j, -1), (basis.T @ pair).reshape(-1, i, c)]
    return spread_exponent([*before, *middle, *mirror(after)], exponent + more)


def triple(first: Cores, second: Cores, third: Cores, weights: Sequence[Array]) -> float:
    """The weighted sum of the product of three trains."""
    carry = np.ones((1, 1, 1))
    for a, b, c, w in zip(first, second, third, weights, strict=True):
        ahead = np.tensordot(a.transpose(1, 2, 0) * w[:, None, None], carry, 1)
        carry = (b.transpose(1, 2, 0)[:, None] @ ahead @ c.transpose(1, 0, 2)[:, None]).sum(axis=0)
    return float(carry.item())
