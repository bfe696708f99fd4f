"""Many trajectories of one differential equation at once, each with steps of its own.

A common step would be set by the worst trajectory, and one that escapes would stop them all.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from coordflow.kernels.linalg import Array

#: From ``(m,)`` times and ``(n, m)`` states to their slopes.
Slopes = Callable[[Array, Array], Array]

# So many trajectories stay within the processor's cache.
_CHUNK = 4096
# One has escaped once its step is this share of the span, or its state so many times `atol`.
_STALLED, _FAR = 1e-9, 1e22
# The times of stages stay so far inside the span, as a share of it, clear of a jump at its ends.
_INSET = 1e-13


@np.errstate(all="ignore")
def _follow(slopes: Slopes, states: Array, span: tuple[float, float], atol: Array) -> Array:
    from scipy.integrate import DOP853 as Method

    (start, end), result = span, np.full(states.shape, np.nan)
    active = np.flatnonzero(np.isfinite(states).all(axis=0))
    y, done, step = states[:, active], np.zeros(len(active)), np.full(len(active), 1 / 8)
    while len(active):
        step = np.minimum(step, 1 - done)
        stages, h = np.empty((Method.n_stages, *y.shape)), step * (end - start)
        for i, (row, share) in enumerate(zip(Method.A, Method.C, strict=True)):
            times = start + (done + share * step).clip(_INSET, 1 - _INSET) * (end - start)
            stages[i] = slopes(times, y + h * np.tensordot(row[:i], stages[:i], 1))
        scale = atol[:, None] + 1e-14 * np.abs(y)
        high, low = (
            ((np.tensordot(e[:-1], stages, 1) / scale) ** 2).sum(axis=0)
            for e in (Method.E5, Method.E3)
        )
        error = np.nan_to_num(np.abs(h) * high / np.sqrt(high + 0.01 * low + 1e-300), nan=np.inf)
        good = error <= 1
        y, done = np.where(good, y + h * np.tensordot(Method.B, stages, 1), y), done + good * step
        step = step * (0.9 * (error + 1e-30) ** (-1 / 8)).clip(0.2, 5)
        arrived = done >= 1 - 1e-15
        result[:, active[arrived]] = y[:, arrived]
        going = (
            ~arrived & (good | (step > _STALLED)) & (np.abs(y) < _FAR * atol[:, None]).all(axis=0)
        )
        active, y, done, step = active[going], y[:, going], done[going], step[going]
    return result


def follow(slopes: Slopes, states: Array, span: tuple[float, float], atol: Array) -> Array:
    """The ``(n, m)`` states at the span's end, by Dormand and Prince's method of order 8. Each
    step may change a row by its `atol`. A trajectory that escapes is NaN.
    """
    chunks = np.array_split(states, states.shape[1] // _CHUNK + 1, axis=1)
    return np.hstack([_follow(slopes, chunk, span, atol) for chunk in chunks])
