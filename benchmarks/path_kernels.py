"""Compiled steps of sample paths. A block of paths is a (d, paths) array, so the loops vectorise.

Single precision doubles the speed, and its rounding is far below any standard error in reach.
"""

import numpy as np
from numba import njit

from coordflow.problems.arrays import Array

WELLS, TURNED_WELLS, LORENZ, OSCILLATORS, LINEAR = range(5)

_compiled = njit(fastmath=True, error_model="numpy")
_HALF, _FORCING = np.float32(0.5), np.float32(8)
# Up to this size a plain loop is faster than a call of BLAS.
_SMALL_MATRIX = 12
# The four-point Gauss-Hermite rule, whose first seven moments are those of the normal law.
_INNER, _OUTER = np.float32(np.sqrt(3 - np.sqrt(6))), np.float32(np.sqrt(3 + np.sqrt(6)))
_OUTER_SHARE = np.uint32(round(2**31 * (3 - np.sqrt(6)) / 6))


@_compiled
def _wells(x: Array, out: Array, stride: int) -> None:
    """The forces on a chain of the rows 0, stride, 2 stride, ..., each in its site's last row."""
    last = len(x) - stride
    for i in range(0, len(x), stride):
        # A free end is its own neighbour.
        left, here, right = x[max(i - stride, 0)], x[i], x[min(i + stride, last)]
        force = out[i + stride - 1]
        for k in range(len(here)):
            force[k] = _HALF * (left[k] + right[k]) - here[k] * here[k] * here[k]


@_compiled
def _multiply(matrix: Array, x: Array, out: Array) -> None:
    if len(x) > _SMALL_MATRIX:
        np.dot(matrix, x, out)
        return
    for i in range(len(x)):
        row = out[i]
        row[:] = 0
        for j in range(len(x)):
            entry, other = matrix[i, j], x[j]
            for k in range(len(row)):
                row[k] += entry * other[k]


@_compiled
def _drift(kind: int, matrix: Array, x: Array, out: Array, spare: Array) -> None:
    d, count = x.shape
    if kind == WELLS:
        _wells(x, out, 1)
    elif kind == TURNED_WELLS:
        _multiply(matrix.T, x, out)
        _wells(out, spare, 1)
        _multiply(matrix, spare, out)
    elif kind == LORENZ:
        for i in range(d):
            ahead, here, behind, far, rate = x[(i + 1) % d], x[i], x[i - 1], x[i - 2], out[i]
            for k in range(count):
                rate[k] = (ahead[k] - far[k]) * behind[k] - here[k] + _FORCING
    elif kind == OSCILLATORS:
        _wells(x, out, 2)
        for i in range(0, d, 2):
            velocity, rate, force = x[i + 1], out[i], out[i + 1]
            for k in range(count):
                rate[k] = velocity[k]
                force[k] -= velocity[k]
    else:
        _multiply(matrix, x, out)


@_compiled
def flow(kind: int, matrix: Array, x: Array, h: float, work: Array) -> None:
    """Carry `x` along the drift by one Runge-Kutta step. `work` is four arrays of its shape."""
    size = x.size
    now, slope = x.reshape(size), work[0].reshape(size)
    stage, total = work[1].reshape(size), work[2].reshape(size)
    half, third, sixth = np.float32(h / 2), np.float32(h / 3), np.float32(h / 6)
    _drift(kind, matrix, x, work[0], work[3])
    for k in range(size):
        stage[k], total[k] = now[k] + half * slope[k], now[k] + sixth * slope[k]
    for reach in (half, np.float32(h)):
        _drift(kind, matrix, work[1], work[0], work[3])
        for k in range(size):
            stage[k], total[k] = now[k] + reach * slope[k], total[k] + third * slope[k]
    _drift(kind, matrix, work[1], work[0], work[3])
    for k in range(size):
        now[k] = total[k] + sixth * slope[k]


@_compiled
def _draw(state: Array, scale: np.float32, out: Array) -> None:
    """One four-point variable for each column of `state`, from its own xoshiro128+ generator."""
    s0, s1, s2, s3 = state[0], state[1], state[2], state[3]
    inner, outer = scale * _INNER, scale * _OUTER
    for k in range(len(s0)):
        a, b = s0[k], s1[k]
        bits = np.uint32(a + s3[k])
        c, e = np.uint32(s2[k] ^ a), np.uint32(s3[k] ^ b)
        s0[k], s1[k] = a ^ e, b ^ c
        s2[k] = c ^ np.uint32(b << 9)
        s3[k] = np.uint32(e << 11) | np.uint32(e >> 21)
        size = outer if np.uint32(bits & 0x7FFFFFFF) < _OUTER_SHARE else inner
        out[k] = size if np.int32(bits) < 0 else -size


@_compiled
def march(
    kind: int, matrix: Array, blocks: Array, scales: Array, h: float, steps: int, state: Array
) -> None:
    """Take each block through `steps` steps, with a kick of deviations `scales` amid each.

    If `state` has half as many columns as a block, the second half mirrors the kicks of the first.
    """
    _, d, count = blocks.shape
    drawn = state.shape[1]
    kicks, work = np.empty(drawn, np.float32), np.empty((4, d, count), np.float32)
    for block in range(len(blocks)):
        x = blocks[block]
        flow(kind, matrix, x, h / 2, work)
        for taken in range(1, steps + 1):
            for i in range(d):
                if scales[i] > 0:
                    _draw(state, scales[i], kicks)
                    row, mirrored = x[i], x[i, drawn:]
                    for k in range(drawn):
                        row[k] += kicks[k]
                    for k in range(len(mirrored)):
                        mirrored[k] -= kicks[k]
            flow(kind, matrix, x, h if taken < steps else h / 2, work)
