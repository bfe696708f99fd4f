"""The three kinds of data: a track of one path, snapshots of many, and exits."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from coordflow.fields import checks
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid, axis_number
from coordflow.fields.parser import scalar_node
from coordflow.fields.walls import SIDES
from coordflow.kernels.linalg import Array
from coordflow.ridge.vectors import is_list

Values = Mapping[str, float]


def table(given: Any, name: str, missing: bool = False) -> Array:
    """An array or a data frame as numbers. NaN stands for what is `missing`, if anything may be."""
    try:
        if hasattr(given, "to_numpy"):
            given = given.to_numpy(dtype=float, na_value=np.nan)
        array: Array = np.ma.filled(np.ma.array(given, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if (
        bad := np.argwhere(np.atleast_1d(np.isinf(array) if missing else ~np.isfinite(array)))
    ).size:
        raise ValueError(f"{name} has {np.atleast_1d(array)[tuple(bad[0])]} at index {bad[0, 0]}")
    return checks.frozen(np.array(array, ndmin=1))


def _times(given: Any) -> Array:
    if getattr(getattr(given, "dtype", None), "kind", "f") in "mM":
        raise TypeError("times must be numbers in the equation's unit of time, and no dates")
    times = table(given, "times")
    if times.ndim != 1 or not len(times):
        raise ValueError(
            f"times must be a list of at least one number, got the shape {times.shape}"
        )
    if (early := np.flatnonzero(times < 0)).size:
        raise ValueError(
            f"the time at index {early[0]} is {times[early[0]]:g}, before the start at 0"
        )
    return times


def number(given: Any, values: Values, name: str) -> float:
    """A number, or an expression in the parameters."""
    node = ex.with_values(scalar_node(given, values))
    if node.op != "const":
        raise ValueError(f"{name} must be a number or a formula in the parameters, got {given!r}")
    return float(node.args[0])


def _with_row(function: Callable[..., Any], row: Array) -> Callable[[Array], Any]:
    return lambda points: function(points, row)


class Track:
    """Noisy observations of one path. `values` has a row for each time, with NaN where one is
    missing.

    Its columns are the formulas or functions in `observe`, by default the axes, plus Gaussian
    noise. The `variance` is one entry, one for each column, or a matrix.

    A `likelihood` takes the place of both. It is a formula in the axes and in ``y1``, ``y2``, ...
    for a row's values; or a list of such factors, of which those that lack a value are left out; or
    a function ``f(points, row)``. All formulas may use ``t`` and the equation's parameters.
    """

    def __init__(
        self,
        times: Any,
        values: Any,
        observe: Any = None,
        variance: Any = None,
        likelihood: Any = None,
    ) -> None:
        self.times, rows = _times(times), table(values, "values", missing=True)
        self.values = rows.reshape(len(rows), -1)
        if len(rows) != len(self.times) or rows.ndim > 2:
            raise ValueError(
                f"values needs a row for each of {len(self.times)} times, got the shape "
                f"{rows.shape}"
            )
        if (back := np.flatnonzero(np.diff(self.times) < 0)).size:
            raise ValueError(f"times must not fall, but the one at index {back[0] + 1} does")
        if (variance is None) == (likelihood is None) or not (
            observe is None or likelihood is None
        ):
            raise ValueError(
                "a track takes either a variance, with what it may observe, or a likelihood"
            )
        count = self.values.shape[1]
        observe = [f"x{k + 1}" for k in range(count)] if observe is None else observe
        self.observe = [] if likelihood else list(observe) if is_list(observe) else [observe]
        self.variance, self.likelihood = variance, likelihood
        if likelihood is None and len(self.observe) != count:
            raise ValueError(
                f"values has {count} columns, but observe has {len(self.observe)} entries"
            )

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return f"<Track of {self.values.shape[1]} values at {len(self)} times>"

    def covariance(self, values: Values) -> Array:
        """That of the noise."""
        count, entries = len(self.observe), np.array(self.variance, object)
        matrix = np.vectorize(partial(number, values=values, name="variance"), [float])(entries)
        if matrix.shape not in ((), (count,), (count, count)):
            raise ValueError(f"variance has the shape {matrix.shape}, for {count} values a row")
        matrix = matrix if matrix.ndim == 2 else matrix * np.eye(count)
        if not (np.allclose(matrix, matrix.T, atol=0) and (np.linalg.eigvalsh(matrix) > 0).all()):
            raise ValueError(
                "variance must be positive, or symmetric and positive definite, got "
                f"{self.variance!r}"
            )
        return np.asarray(matrix)

    def sensor(
        self, index: int, values: Values, read: Callable[[Any, Values], Node]
    ) -> tuple[Node, float] | None:
        """A row's likelihood as a tree, and the logarithm of a factor on it. None if the row is
        empty.

        `read` gives the tree of a formula or a function, at the row's time.
        """
        row = self.values[index]
        if not len(seen := np.flatnonzero(np.isfinite(row))):
            return None
        if callable(self.likelihood):
            return read(_with_row(self.likelihood, row), values), 0.0
        if self.likelihood is not None:
            names = {f"y{k + 1}": float(row[k]) for k in seen}
            lacking = {f"y{k + 1}" for k in range(len(row))} - names.keys()
            texts = self.likelihood if is_list(self.likelihood) else [self.likelihood]
            known = [text for text in texts if lacking.isdisjoint(re.findall(r"\w+", text))]
            if not known and len(texts) == 1:
                raise ValueError(
                    f"the row at index {index} lacks {min(lacking)}, which the likelihood needs. "
                    "Give that as a list of factors, or leave the whole row empty."
                )
            return ex.mul(*(read(text, {**values, **names}) for text in known)), 0.0
        root = np.linalg.cholesky(self.covariance(values)[np.ix_(seen, seen)])
        gaps = [ex.minus(read(self.observe[k], values), ex.const(row[k])) for k in seen]
        white = (ex.add(*map(ex.mul, map(ex.const, w), gaps)) for w in np.tril(np.linalg.inv(root)))
        exponent = ex.mul(ex.const(-0.5), ex.add(*(ex.power(each, ex.const(2)) for each in white)))
        return ex.call("exp", exponent), -float(np.log(root.diagonal() * math.tau**0.5).sum())


class Snapshots:
    """Independent samples of the density: for each of the `times`, an ``(m, d)`` array or data
    frame.

    Alternatively, `samples` is one table, and `times` has the time of each of its rows. With
    absorbing walls, they are samples of what is left.
    """

    def __init__(self, times: Any, samples: Any) -> None:
        given = _times(times)
        if len(samples) != len(given):
            raise ValueError(f"there are {len(given)} times, but {len(samples)} sets of samples")
        self.times, owners = np.unique(given, return_inverse=True)
        if hasattr(samples, "to_numpy") or (
            len(self.times) < len(given) and np.ndim(samples[0]) < 2
        ):
            sets = list(table(samples, "samples").reshape(len(given), 1, -1))
        else:
            sets = [table(each, f"the samples at index {k}") for k, each in enumerate(samples)]
        sets = [each[:, None] if each.ndim == 1 else each for each in sets]
        if len({each.shape[1:] for each in sets}) > 1 or not all(map(len, sets)):
            raise ValueError(
                "each time needs at least one sample, and all need the same number of columns"
            )
        self.samples = [
            np.vstack([sets[i] for i in np.flatnonzero(owners == k)])
            for k in range(len(self.times))
        ]

    def __len__(self) -> int:
        return sum(map(len, self.samples))

    def __repr__(self) -> str:
        return f"<Snapshots of {len(self)} samples at {len(self.times)} times>"


class Exits:
    """For each trial, its time and the face through which it left, as ``(axis, side)``.

    The axis is a name or a number from 0, and the side 0 or 1, or ``"lower"`` or ``"upper"``. With
    one axis the side is enough. The `non_decision` time is added to each exit time. The share
    `lapse` of the trials is spread evenly over all faces that absorb, and up to the longest time.
    Both may be formulas in the equation's parameters.
    """

    def __init__(self, times: Any, faces: Any, non_decision: Any = 0.0, lapse: Any = 0.0) -> None:
        self.times, self.non_decision, self.lapse = _times(times), non_decision, lapse
        rows = np.array(faces, object)
        self._sides_only = rows.shape == self.times.shape
        rows = np.column_stack([np.zeros(len(rows), int), rows]) if self._sides_only else rows
        if rows.shape != (len(self.times), 2):
            raise ValueError(
                f"faces needs an (axis, side) for each of {len(self.times)} times, got the shape "
                f"{rows.shape}"
            )
        words: dict[Any, int] = {0: 0, 1: 1, **{word: side for side, word in enumerate(SIDES)}}
        for index, side in enumerate(rows[:, 1]):
            if side not in words:
                raise ValueError(
                    f"the side at index {index} is {side!r}, and not 0, 1, 'lower' or 'upper'"
                )
        self._axes, self.sides = rows[:, 0].tolist(), np.array([words[side] for side in rows[:, 1]])

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return f"<Exits of {len(self)} trials>"

    def axes(self, grid: Grid) -> list[int]:
        """The number of each trial's axis."""
        if self._sides_only and grid.ndim > 1:
            raise ValueError("on several axes, each face is a pair (axis, side)")
        numbers = {}
        for axis in dict.fromkeys(self._axes):
            try:
                numbers[axis] = axis_number(
                    grid, int(axis) if isinstance(axis, float) and axis.is_integer() else axis
                )
            except (TypeError, ValueError, IndexError) as error:
                raise ValueError(f"the face at index {self._axes.index(axis)}: {error}") from None
        return [numbers[axis] for axis in self._axes]


Data = Track | Snapshots | Exits


@dataclass(frozen=True)
class Condition:
    """One part of an experiment: its `data`, the `parameters` that are fixed in it, and its own
    start `u0` if it has one.
    """

    data: Data
    parameters: Values = field(default_factory=dict)
    u0: Any = None
    label: str = ""


def conditions(given: Data | Condition | Sequence[Data | Condition]) -> list[Condition]:
    each = given if isinstance(given, list | tuple) else [given]
    found = [one if isinstance(one, Condition) else Condition(one) for one in each]  # type: ignore[arg-type]
    if not found or not all(isinstance(one.data, Data) for one in found):
        raise TypeError(
            "data must be a cf.Track, cf.Snapshots, cf.Exits or cf.Condition, or a list of those"
        )
    return found
