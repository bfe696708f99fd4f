"""Call a user's function safely: vectorised or not, with its result checked."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from coordflow.fields.signatures import FORMS, Convention, conventions
from coordflow.kernels.linalg import Array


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


def _by_columns(result: Any, count: int) -> Array | None:
    """``(count, ...)`` values from nested lists of columns, in which a number fills a column."""
    if isinstance(result, list | tuple):
        parts = [_by_columns(part, count) for part in result]
        whole = [part for part in parts if part is not None]
        fits = whole and len(whole) == len(parts) and len({part.shape for part in whole}) == 1
        return np.stack(whole, axis=1) if fits else None
    values = np.asarray(result)
    if not values.ndim:
        return np.broadcast_to(values, count)
    return np.moveaxis(values, -1, 0) if values.shape[-1] == count else None


def _flattened(result: Any) -> list[Any]:
    if isinstance(result, np.ndarray):
        result = result.ravel().tolist()
    return (
        [e for part in result for e in _flattened(part)]
        if isinstance(result, list | tuple)
        else [result]
    )


def _has_column(result: Any) -> bool:
    if isinstance(result, list | tuple):
        return any(map(_has_column, result))
    return bool(np.ndim(result))


def _as_array(result: Any) -> Array | None:
    try:
        return np.asarray(result)
    except ValueError:
        return None


def _described(result: Any) -> str:
    values = _as_array(result)
    return "parts of unequal shapes" if values is None else f"shape {values.shape}"


class _Reading(NamedTuple):
    """How a function is called, and whether it returns "rows", "columns" or "one" point's value."""

    convention: Convention
    layout: str


class UserFunction:
    """A function from ``(m, d)`` points, and perhaps the time, to ``(m, *shape)`` values.

    Its signature says how it may be called, and a first trial settles how it is. A function written
    for one point at a time is called in a loop.
    """

    #: Whether it is worth trying to trace the function.
    traceable = True

    def __init__(
        self, function: Callable[..., Any], shape: tuple[int, ...] = (), axes: Sequence[str] = ()
    ) -> None:
        if not callable(function):
            raise TypeError(f"expected a function of (m, d) points, got {type(function).__name__}")
        self.function, self.shape, self.axes = function, shape, tuple(axes)
        self._conventions: list[Convention] = []
        # Until the axes are known, their names may yet explain the arguments.
        self._fault = ""
        try:
            self._conventions = conventions(function, self.axes)
        except ValueError as fault:
            self._fault = f"{self.name} {fault}"
        self.timed = any(way.time for way in self._conventions)
        self._named: dict[tuple[str, ...], UserFunction] = {}
        self._reading: _Reading | None = None
        self._unchecked_calls = 2
        # A closure that is made anew for each time must not collide with all the earlier ones.
        self._hash = hash((_fingerprint(function), shape))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, UserFunction):
            return False
        if (self.shape, self.timed, self.axes) != (other.shape, other.timed, other.axes):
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

    def named(self, axes: Sequence[str] | None) -> UserFunction:
        """The function on axes with these names, unless its signature makes no sense there."""
        axes, function = tuple(axes or ()), self
        if axes and axes != self.axes:
            if axes not in self._named:
                twin = UserFunction(self.function, self.shape, axes)
                self._named[axes] = twin if self.timed or self._fault else twin.timeless()
            function = self._named[axes]
        if function._fault:
            raise ValueError(function._fault)
        return function

    def timeless(self) -> UserFunction:
        """The function where there is no time: at its default, or itself if it needs one."""
        ways = [way._replace(time="") for way in self._conventions if not way.needs_time]
        if not (self.timed and ways):
            return self
        twin = copy.copy(self)
        twin._conventions, twin.timed, twin._reading, twin._named = ways, False, None, {}
        return twin

    def _raw(self, way: Convention, points: Array, time: float | None) -> Any:
        with np.errstate(all="ignore"):
            result = way.call(self.function, points, time)
        # A function of the time alone has the same value at every point.
        return (
            np.tile(result, (len(points),) + (1,) * np.ndim(result))
            if way.axes == () and points.ndim > 1
            else result
        )

    def entries(self, function: Callable[..., Any], point: Any, time: Any) -> list[Any]:
        """The entries that `function` gives for a ``(1, d)`` point, called as this one has been."""
        assert self._reading is not None
        way, layout = self._reading
        entries = _flattened(way.call(function, point[0] if layout == "one" else point, time))
        if len(entries) != math.prod(self.shape):
            raise ValueError(f"{self.name} gives {len(entries)} entries")
        return entries

    def _fit(self, result: Any, lead: tuple[int, ...], layout: str = "rows") -> Array | None:
        """The result in its expected shape, or None if it has another."""
        values = _by_columns(result, lead[0]) if layout == "columns" else _as_array(result)
        if values is None:
            return None
        if values.dtype.kind == "c":
            raise TypeError(f"{self.name} returns complex values, and coordflow is real only")
        expected = lead + self.shape
        # SciPy's distributions drop the axis of the points if there is only one.
        allowed = (expected, (*expected, 1), self.shape if lead == (1,) else expected)
        lone = self.shape == (1,) and values.shape == lead
        if values.dtype.kind not in "biuf" or not (lone or values.shape in allowed):
            return None
        return values.reshape(expected).astype(np.float64)

    def _ways(self, ndim: int, time: float | None) -> list[Convention]:
        ways = self.named(self.axes)._conventions
        count = max(ways[0].ndim, *(k + 1 for k in ways[0].axes or [-1]))
        ways = [w for w in ways if w.ndim in (0, ndim) and max(w.axes or [0]) < ndim]
        if not ways:
            raise ValueError(
                f"{self.name} takes {count} coordinates, but there are {ndim} axes. Write {FORMS}, "
                "and give any other argument a default"
            )
        if not (ways := [way for way in ways if time is not None or not way.needs_time]):
            raise ValueError(f"{self.name} takes the time, but no time is given here")
        return ways

    def _trials(
        self, points: Array, time: float | None
    ) -> Iterator[tuple[_Reading, tuple[int, ...], Any]]:
        """Each reading, the leading shape that it should give, and its result or exception."""
        # With d + 1 points, a function that indexes x[0] for the first axis cannot pass by luck.
        probe = points[np.arange(points.shape[1] + 1) % len(points)]
        for way in self._ways(points.shape[1], time):
            # One coordinate alone could pass for a point, or a point for it.
            rival = len(self._conventions) > 1 and way.axes is not None and len(probe) > 2
            calls = [(way, probe), (way, probe[0])][: 2 - rival]
            if way.time == "first" and way.axes is None:
                # One point looks the same transposed, so the fast way gets its turn first.
                calls.insert(1, (way._replace(transposed=True), probe))
            for form, given in calls:
                try:
                    result = self._raw(form, given, time)
                except Exception as error:
                    result = error
                if given.ndim == 1:
                    yield _Reading(form, "one"), (), result
                    continue
                if not form.transposed:
                    yield _Reading(form, "rows"), (len(probe),), result
                if not isinstance(result, Exception) and _has_column(result):
                    yield _Reading(form, "columns"), (len(probe),), result

    def shapes_at(
        self, point: Array, time: float | None
    ) -> tuple[list[tuple[Convention, tuple[int, ...]]], Exception | None]:
        """The shapes that the value at a point has for each way to call, and the first error."""
        shapes, last, failure = [], [], None
        for reading, lead, result in self._trials(point[None], time):
            if isinstance(result, Exception):
                if not isinstance(result, TypeError | ValueError | IndexError):
                    raise result
                failure = failure or result
            elif reading.layout == "columns":
                values = _by_columns(result, lead[0])
                last += [] if values is None else [(reading.convention, values.shape[1:])]
            elif (values := _as_array(result)) is not None and values.shape[: len(lead)] == lead:
                shapes.append((reading.convention, values.shape[len(lead) :]))
        return shapes + last, failure

    def _settled(self, points: Array, time: float | None) -> _Reading:
        results = []
        for reading, lead, result in self._trials(points, time):
            results.append(result)
            if isinstance(result, Exception) or self._fit(result, lead, reading.layout) is None:
                continue
            return reading
        failure = results[0] if isinstance(results[0], Exception) else None
        if failure is not None and not isinstance(failure, TypeError | ValueError | IndexError):
            raise failure
        got = f"raised {type(failure).__name__}: {failure}" if failure else None
        expected = "(m" + ("".join(f", {n}" for n in self.shape) or ",") + ")"
        raise ValueError(
            f"{self.name} must take points of shape (m, {points.shape[1]}) and return shape "
            f"{expected}; for m = {points.shape[1] + 1} it "
            f"{got or f'returned {_described(results[0])}'}. The forms are {FORMS}"
        ) from failure

    def _mixes_points(
        self, way: Convention, points: Array, values: Array, time: float | None
    ) -> bool:
        """Whether the function is one for single points that merely returns the right shape.

        Such is ``x / norm(x)``. The points tried are those where a sum over all of them shows.
        """
        some = slice(None, None, 1 + 2 * (len(points) // 2048))
        points, values = points[some], values[some]
        sizes = np.nan_to_num(np.abs(values)).reshape(len(points), -1).max(axis=1)
        squares = np.einsum("md,md->m", points, points)
        for i in {int(sizes.argmax()), int(np.where(squares > 0, squares, np.inf).argmin())}:
            try:
                alone = self._fit(self._raw(way, points[i], time), ())
            except Exception:
                return False
            if alone is not None and np.abs(alone - values[i]).max() > 1e-5 * sizes.max():
                # Noise differs from call to call, whichever way the function is called.
                return np.array_equal(alone.ravel(), np.ravel(self._raw(way, points[i], time)))
        return False

    def __call__(self, points: Array, time: float | None = None, finite: bool = True) -> Array:
        if not len(points):
            return np.zeros((0, *self.shape))
        if self._reading is None or (time is None and self._reading.convention.needs_time):
            self._reading = self._settled(points, time)
        way, layout = self._reading
        if layout == "one":
            result = [self._raw(way, point, time) for point in points]
        else:
            result = self._raw(way, points, time)
        values = self._fit(result, (len(points),), layout)
        if values is None:
            raise ValueError(
                f"{self.name} must return shape {(len(points), *self.shape)} for points of shape "
                f"{points.shape}, got {_described(result)}"
            )
        # A function in SciPy's form is most likely meant for one point, so it is always checked.
        if layout != "one" and (self._unchecked_calls > 0 or way.transposed) and len(points) > 1:
            self._unchecked_calls -= 1
            with np.errstate(all="ignore"):
                if self._mixes_points(way, points, values, time):
                    self._reading = _Reading(way, "one")
                    return self(points, time, finite)
        return require_finite(values, points, self.name, time) if finite else values
