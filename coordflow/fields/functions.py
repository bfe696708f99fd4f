"""Call a user's function safely: vectorised or not, with its result checked."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

from coordflow.kernels.linalg import Array


def _takes_time(function: Callable[..., Any]) -> bool:
    if isinstance(function, np.ufunc):
        return False
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 1 and positional[1].default is inspect.Parameter.empty


def require_finite(values: Array, points: Array, name: str, time: float | None = None) -> Array:
    """`values`, or an error that gives the first point at which one is NaN or inf."""
    if not np.isfinite(values).all():
        index = tuple(np.argwhere(~np.isfinite(values))[0])
        where = ", ".join(f"{x:.6g}" for x in points[index[0]])
        when = "" if time is None else f", t = {time:.6g}"
        raise ValueError(f"{name} is not finite: it gives {values[index]} at x = ({where}){when}")
    return values


def _captured(function: Any) -> tuple[int, ...] | None:
    """The identities of a plain function's code and of all that it captures, or None for others."""
    if not isinstance(function, FunctionType) or function.__kwdefaults__:
        return None
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        return None
    return tuple(map(id, (function.__code__, *(function.__defaults__ or ()), *cells)))


def _fingerprint(function: Any) -> int:
    """A hash that equal functions share, also where the function itself has none."""
    try:
        return hash(_captured(function) or function)
    except TypeError:
        return hash(type(function))


class UserFunction:
    """``f(x)`` or ``f(x, t)``, from ``(m, d)`` points to ``(m, *shape)`` values.

    A function written for one point at a time is called in a loop.
    """

    def __init__(self, function: Callable[..., Any], shape: tuple[int, ...] = ()) -> None:
        if not callable(function):
            raise TypeError(f"expected a function of (m, d) points, got {type(function).__name__}")
        self.function, self.shape = function, shape
        self.timed = _takes_time(function)
        self._vectorised: bool | None = None
        self._unchecked_calls = 2
        # A closure that is made anew for each time must not collide with all the earlier ones.
        self._hash = hash((_fingerprint(function), shape))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, UserFunction):
            return False
        if self.shape != other.shape:
            return False
        if self.function is other.function or (self.function == other.function) is True:
            return True
        captured = _captured(self.function)
        return captured is not None and captured == _captured(other.function)

    def __hash__(self) -> int:
        return self._hash

    @property
    def name(self) -> str:
        return f"the function {getattr(self.function, '__name__', type(self.function).__name__)}"

    def _raw(self, points: Array, time: float | None) -> Any:
        with np.errstate(all="ignore"):
            points = np.array(points, order="K")
            return self.function(points, time) if self.timed else self.function(points)

    def _fit(self, result: Any, lead: tuple[int, ...]) -> Array | None:
        """The result in its expected shape, or None if it has another."""
        values, expected = np.asarray(result), lead + self.shape
        if values.dtype.kind == "c":
            raise TypeError(f"{self.name} returns complex values, and coordflow is real only")
        if values.dtype.kind not in "biuf" or values.shape not in (expected, (*expected, 1)):
            return None
        return values.reshape(expected).astype(np.float64)

    def _is_vectorised(self, points: Array, time: float | None) -> bool:
        # With d + 1 points, a function that indexes x[0] for the first axis cannot pass by luck.
        probe = points[np.arange(points.shape[1] + 1) % len(points)]
        failure: Exception | None = None
        try:
            result = self._raw(probe, time)
            got = f"returned shape {np.shape(result)}"
        except Exception as error:
            failure, got = error, f"raised {type(error).__name__}: {error}"
        if failure is None and self._fit(result, (len(probe),)) is not None:
            return True
        try:
            single = self._raw(probe[0], time)
            np.shape(single)
        except Exception:
            single = None
        if single is not None and self._fit(single, ()) is not None:
            return False
        if failure is not None and not isinstance(failure, TypeError | ValueError | IndexError):
            raise failure
        expected = "(m" + ("".join(f", {n}" for n in self.shape) or ",") + ")"
        raise ValueError(
            f"{self.name} must take points of shape (m, {points.shape[1]}) and return shape "
            f"{expected}; for m = {len(probe)} it {got}"
        ) from failure

    def _mixes_points(self, points: Array, values: Array, time: float | None) -> bool:
        """Whether the function is one for single points that merely returns the right shape.

        Such is ``x / norm(x)``. The points tried are those where a sum over all of them shows.
        """
        some = slice(None, None, 1 + 2 * (len(points) // 2048))
        points, values = points[some], values[some]
        sizes = np.nan_to_num(np.abs(values)).reshape(len(points), -1).max(axis=1)
        squares = np.einsum("md,md->m", points, points)
        for i in {int(sizes.argmax()), int(np.where(squares > 0, squares, np.inf).argmin())}:
            try:
                alone = self._fit(self._raw(points[i], time), ())
            except Exception:
                return False
            if alone is not None and np.abs(alone - values[i]).max() > 1e-5 * sizes.max():
                # Noise differs from call to call, whichever way the function is called.
                return np.array_equal(alone.ravel(), np.ravel(self._raw(points[i], time)))
        return False

    def __call__(self, points: Array, time: float | None = None, finite: bool = True) -> Array:
        if self.timed and time is None:
            raise ValueError(f"{self.name} takes a second argument, but no time is given here")
        if not len(points):
            return np.zeros((0, *self.shape))
        if self._vectorised is None:
            self._vectorised = self._is_vectorised(points, time)
        if self._vectorised:
            result = self._raw(points, time)
        else:
            result = [self._raw(point, time) for point in points]
        values = self._fit(result, (len(points),))
        if values is None:
            raise ValueError(
                f"{self.name} must return shape {(len(points), *self.shape)} for points of shape "
                f"{points.shape}, got {np.shape(result)}"
            )
        if self._vectorised and self._unchecked_calls and len(points) > 1:
            self._unchecked_calls -= 1
            with np.errstate(all="ignore"):
                self._vectorised = not self._mixes_points(points, values, time)
            if not self._vectorised:
                return self(points, time, finite)
        return require_finite(values, points, self.name, time) if finite else values
