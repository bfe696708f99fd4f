"""Turn what users pass into clean values, or say what is wrong with it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from coordflow.kernels.linalg import Array

DEFAULT_TOL = 1e-6


def real_array(value: Any, name: str) -> Array:
    """`value` as a finite float64 array."""
    if type(value) is not np.ndarray and hasattr(value, "mask") and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: fill them first")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers") from error
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name} is complex, and coordflow is real only: "
            "treat the real and imaginary parts separately"
        )
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got {type(value).__name__}")
    array = array.astype(np.float64, copy=False)
    if not np.isfinite(array).all():
        index = tuple(int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        where = f" at index {index}" if array.ndim else ""
        raise ValueError(f"{name} must be finite, but is {np.atleast_1d(array)[index]}{where}")
    return array


def frozen(array: Array) -> Array:
    """A read-only copy."""
    copy = np.array(array, dtype=np.float64, order="C")
    copy.flags.writeable = False
    return copy


def is_scalar(value: Any) -> bool:
    """Whether `value` is one number, complex ones included so that they get a clear refusal."""
    if isinstance(value, np.ndarray):
        return value.ndim == 0
    return isinstance(value, numbers.Number | np.bool_)


def real_number(value: Any, name: str) -> float:
    """`value` as a finite float."""
    if type(value) is float and math.isfinite(value):
        return value
    if not is_scalar(value):
        raise TypeError(f"{name} must be a number, got {value!r}")
    return float(real_array(float(value) if isinstance(value, numbers.Real) else value, name))


def positive(value: Any, name: str, zero: bool = False) -> float:
    """`value` as a float above zero, or at it if `zero`."""
    number = real_number(value, name)
    if number < 0 or (number == 0 and not zero):
        raise ValueError(f"{name} must be {'at least 0' if zero else 'positive'}, got {value!r}")
    return number


def tolerance(value: Any, zero: bool = True) -> float:
    """A relative tolerance."""
    if positive(value, "tol", zero) >= 1:
        raise ValueError(f"tol is relative and must be below 1, got {value!r}")
    return float(value)


def count(value: Any, name: str, least: int = 1) -> int:
    """`value` as an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def rank_cap(value: Any) -> int | None:
    """An optional `max_rank`."""
    return None if value is None else count(value, "max_rank")


def axis_index(value: Any, ndim: int) -> int:
    """An axis counted from 0, or from the end if negative."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"an axis must be an integer, got {value!r}")
    if not -ndim <= int(value) < ndim:
        raise ValueError(f"axis {value} is out of range: the axes are 0 to {ndim - 1}")
    return int(value) % ndim


def axis_indices(values: Any, ndim: int) -> list[int]:
    """One axis or several distinct ones."""
    axes = [axis_index(v, ndim) for v in ([values] if is_scalar(values) else values)]
    if not axes or len(set(axes)) != len(axes):
        raise ValueError(f"expected at least one axis and no repeats, got {values!r}")
    return axes


def fixed_axes(fixed: Any, ndim: int) -> dict[int, float]:
    """The axes of a slice, each with its position."""
    if not isinstance(fixed, Mapping):
        raise TypeError(f"a slice takes positions by axis, such as {{0: 1.5}}, got {fixed!r}")
    positions = [real_number(value, "a slice's position") for value in fixed.values()]
    return dict(zip(axis_indices(list(fixed), ndim), positions, strict=True))


def shaped(value: Any, shape: tuple[int, ...], name: str) -> Array:
    """A finite array of exactly this shape."""
    array = real_array(value, name)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    return array


def point_array(points: Any, ndim: int) -> Array:
    """Points as ``(..., d)``. In one dimension a flat list is a list of points."""
    array = real_array(points, "points")
    if ndim == 1 and array.ndim <= 1:
        return array[..., None]
    if array.ndim == 0 or array.shape[-1] != ndim:
        raise ValueError(f"points must have shape (m, {ndim}), got {array.shape}")
    return array


def one_of(value: Any, options: Any, name: str) -> str:
    """`value` if it is among the named `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, options))}")
    return value
