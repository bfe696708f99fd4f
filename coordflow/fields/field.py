"""FTTField: a function on a grid, stored as a tensor train of its values at the nodes."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from coordflow.errors import CoordflowError, held_doubts, judged, warn_accuracy
from coordflow.fields import (
    checks,
    construction,
    cumulative,
    mollifier,
    pointwise,
    resampling,
    tracing,
)
from coordflow.fields import expressions as ex
from coordflow.fields import grid as grids
from coordflow.fields.axes import resample_core
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.display import Displayed, grid_facts
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction
from coordflow.fields.grid import Grid
from coordflow.fields.parser import bind, parse
from coordflow.fields.pointwise import ARITHMETIC_TOL
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.resampling import axis_label
from coordflow.fields.resolution import Profile, profiles, unit_schmidt, weighted_schmidt
from coordflow.fields.statistical import Statistical
from coordflow.fields.tabulate import Tabulator
from coordflow.kernels import backends, ttpy_bridge
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array
from coordflow.kernels.rounding import Schmidt
from coordflow.kernels.terms import Train
from coordflow.kernels.threads import single_thread


class FTTField(Statistical, Displayed):
    """A function on `grid`. `tensor` is a ``tt.vector`` or a list of ``(r, n, r')`` cores.

    Fields are values: nothing changes one. Sums are exact, so their ranks add until `round`.
    """

    # The tol for which a solver chose the grid, or zero. Strain of that size is no fault.
    solved_to = 0.0

    def __init__(self, tensor: Any, grid: Grid) -> None:
        self._grid = grids.require_grid(grid)
        self.own_cores = construction.checked_cores(tensor, grid, "vector")
        # The formula and its tol, if known. A reducer samples it afresh rather than rotate noise.
        self.source: tuple[Node, float] | None = None

    #: Over which share of the box steps are spread, and the error of the moments from that.
    blur = (0.0, 0.0)

    @classmethod
    def of(cls, cores: Cores, grid: Grid, source: tuple[Node, float] | None = None) -> FTTField:
        """Wrap cores that the library computed, without checking or copying them."""
        field = FTTField.__new__(FTTField)
        field._grid, field.own_cores, field.source = grid, cores, source
        return field

    @classmethod
    def from_dense(
        cls, values: ArrayLike, grid: Grid, tol: float = DEFAULT_TOL, max_rank: int | None = None
    ) -> FTTField:
        """Decompose the values at all nodes by TT-SVD."""
        array = checks.shaped(values, grids.require_grid(grid, plain=False).shape, "values")
        if (chart := grid.coordinates) is not None:
            plain = grids.with_coordinates(grid, None)
            return cls._on_coordinates(cls.from_dense(array, plain, tol, max_rank), chart)
        result = grids.decompose(grid, array, checks.tolerance(tol), checks.rank_cap(max_rank))
        return cls.of([np.array(core) for core in result.cores], grid)

    @classmethod
    def from_function(
        cls,
        f: Callable[..., Any],
        grid: Grid,
        tol: float = DEFAULT_TOL,
        max_rank: int | None = None,
        *,
        seed: int = 0,
    ) -> FTTField:
        """Approximate ``f(points)``, which takes ``(m, d)`` and returns ``(m,)``."""
        node = Node("user", (UserFunction(f), 0, None))
        return cls.from_node(node, grid, tol, max_rank, seed, verify=True)

    @classmethod
    def from_expression(
        cls,
        text: str,
        grid: Grid,
        tol: float = DEFAULT_TOL,
        max_rank: int | None = None,
        *,
        parameters: Mapping[str, float] | None = None,
        seed: int = 0,
    ) -> FTTField:
        """Approximate an expression in ``x1 ... xd``, the axes' names and `parameters`."""
        return cls.from_node(parse(text, parameters), grid, tol, max_rank, seed, verify=True)

    @classmethod
    @single_thread
    def from_node(
        cls,
        node: Node,
        grid: Grid,
        tol: float,
        max_rank: int | None,
        seed: int,
        verify: bool = False,
    ) -> FTTField:
        if (chart := grids.require_grid(grid, plain=False).coordinates) is not None:
            plain = grids.with_coordinates(grid, None)
            if node.op == "user":
                within = partial(grids.within, plain)
                timeless = ex.without_time(bind(node, grids.physical_grid(chart)))
                (node,) = tracing.traced([timeless], lambda s: chart(within(s)), grid.ndim, None)
            values = cls.from_node(chart.read(node), plain, tol, max_rank, seed, verify)
            return cls._on_coordinates(values, chart)
        node = ex.without_time(bind(node, grid))
        if ex.uses(node, "t"):
            raise ValueError(
                "a field is a function of x alone, but this one also takes the time t. A Python "
                "function gets one (m, d) array of points, or an argument for each axis."
            )
        if verify:
            (node,) = tracing.traced([node], partial(grids.within, grid), grid.ndim, None)
        tol, cap = checks.tolerance(tol), checks.rank_cap(max_rank)
        fine, seed = max(tol / 10, 1e-14), checks.count(seed, "seed", 0)
        with held_doubts() as doubts:
            if verify:
                cores = construction.tabulate_surely(node, grid, fine, cap, seed)
            else:
                cores = Tabulator(grid, fine, max_rank=cap, seed=seed)(node)
        result = grids.combine(grid, [(1.0, Train(cores))], tol, cap)
        if capped := result.error > max(tol, 1e-13) * result.norm:
            warn_accuracy(
                f"max_rank = {cap} leaves a relative error of {result.error / result.norm:.1e}, "
                f"above tol = {tol:.1e}. Raise max_rank or loosen tol."
            )
        field = cls.of(result.cores, grid, None if capped else (node, tol))
        if verify and (exact := field.piecewise).blur[0]:
            return field
        if verify:
            with held_doubts() as further:
                own = exact.own_cores if field.broken else cores
                construction.warn_if_unresolved(node, own, exact.grid, tol)
            doubts += further
        for doubt in doubts:
            warn_accuracy(doubt, field)
        return field

    @classmethod
    def sum(
        cls,
        fields: Sequence[FTTField],
        weights: ArrayLike | None = None,
        tol: float = DEFAULT_TOL,
        max_rank: int | None = None,
        *,
        seed: int = 0,
    ) -> FTTField:
        """The rounded sum of ``weights[i] * fields[i]``, through a sketch: it is never formed."""
        fields = list(fields)
        if not fields:
            raise ValueError("there are no fields to sum")
        if not isinstance(fields[0], FTTField):
            raise TypeError(f"expected an FTTField, got {type(fields[0]).__name__}")
        factors = np.ones(len(fields)) if weights is None else weights
        factors = checks.shaped(factors, (len(fields),), "weights")
        terms = [(w, Train(fields[0]._peer(f))) for w, f in zip(factors, fields, strict=True)]
        grid, cap = resampling.shared([field.grid for field in fields]), checks.rank_cap(max_rank)
        cores = grids.combine(grid, terms, checks.tolerance(tol), cap, seed=seed).cores
        numbers = [ex.const(factor) for factor in factors]
        return fields[0]._derived(cores, lambda *n: ex.add(*map(ex.mul, numbers, n)), *fields[1:])

    @property
    def grid(self) -> Grid:
        """The grid."""
        return self._grid

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return self._grid.ndim

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points on each axis."""
        return self._grid.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        """The d + 1 ranks, with a 1 at each end."""
        return train.ranks(self.own_cores)

    @property
    def cores(self) -> list[Array]:
        """Read-only ``(r, n, r')`` cores of the values at the nodes."""
        views = [core.view() for core in self.own_cores]
        for view in views:
            view.flags.writeable = False
        return views

    @property
    def nbytes(self) -> int:
        """The memory that the cores take."""
        return sum(core.nbytes for core in self.own_cores)

    @property
    def tt(self) -> Any:
        """The values as a ``tt.vector``."""
        return ttpy_bridge.to_ttpy(self.own_cores)

    def to_dense(self) -> Array:
        """The values at all nodes."""
        return np.array(train.to_dense(self.own_cores))

    @cached_property
    def piecewise(self) -> FTTField:
        """The field itself, unless its formula jumps or has a kink. Then it is that formula on
        elements which end there, or with askew steps smoothed so that their moments stay. Values,
        integrals, statistics and solvers use it.
        """
        if self.source is None:
            return self
        node, tol = self.source[0], max(self.source[1], ARITHMETIC_TOL)
        askew = mollifier.is_askew(node, self.ndim)
        if askew and (found := self.blurred(1.0, max(tol, 1e-7))) is not None:
            return found
        if (grid := construction.cut_grid(node, self._grid, tol)) == self._grid:
            return self
        with single_thread:
            return FTTField.of(*construction.piecewise(node, grid, tol))

    @single_thread
    def blurred(self, widest: float, tol: float) -> FTTField | None:
        """See `construction.blurred`."""
        if not (
            found := self.source and construction.blurred(self.source[0], self._grid, tol, widest)
        ):
            return None
        field = FTTField.of(found.cores, found.grid)
        field.blur = found.width, found.error
        return field

    @property
    def broken(self) -> bool:
        """Whether the values at the nodes do not describe the field, and `piecewise` does."""
        return self.piecewise is not self

    def _derived(self, cores: Cores, build: Callable[..., Node], *others: FTTField) -> FTTField:
        """The result of pointwise arithmetic. It keeps the formula of any `broken` operand."""
        grid, operands = resampling.shared([f._grid for f in (self, *others)]), (self, *others)
        if not (tols := [f.source[1] for f in operands if f.source and f.broken]):
            return FTTField.of(cores, grid)
        nodes = (f.source[0] if f.source else f._interpolant() for f in operands)
        return FTTField.of(cores, grid, (build(*nodes), max(tols)))

    def _interpolant(self) -> Node:
        values = partial(grids.evaluate, self.own_cores, self._grid)
        return Node("user", (UserFunction(values), 0, None))

    @cached_property
    def schmidt(self) -> Schmidt:
        with single_thread:
            return weighted_schmidt(self.own_cores, self._grid)

    @cached_property
    def profiles(self) -> list[Profile]:
        return profiles(self.schmidt, self._grid)

    @cached_property
    def _cut_off(self) -> list[int]:
        """The axes at whose faces the function jumps or has a kink, once continued periodically."""
        own = (
            self.profiles
            if self.has_schmidt
            else profiles(unit_schmidt(self.own_cores, self._grid), self._grid)
        )
        return [
            k
            for k, p in enumerate(own)
            if p.face > max(1e-3, self.solved_to) and p.tail > 1e-6 and not p.axis.polynomial
        ]

    def warn_if_cut_off(self, axes: Sequence[int], derivative: bool) -> None:
        action = "its spectral derivative" if derivative else "interpolation between its nodes"
        if ringing := [k for k in axes if k in self._cut_off]:
            message = (
                f"the field does not vanish at the faces of {axis_label(self._grid, ringing[0])}, "
                f"so {action} rings. Widen the box, or use coefficient() for a function that does "
                "not decay."
            )
            profile = self.profiles[ringing[0]]
            gain = profile.axis.bandwidth / profile.steepness() if derivative else 1.0
            warn_accuracy(judged(message, profile.tail * gain, 0.0))

    def refuse_pole(self, axes: Sequence[int]) -> None:
        for k in axes:
            if isinstance(axis := self._grid.axes[k], PolynomialAxis) and any(axis.powers):
                raise CoordflowError(
                    f"along {axis_label(self._grid, k)} the function starts from a wall with a "
                    "fractional power, so no grid holds its derivative. Take differences of its "
                    "values."
                )

    def _warn_if_between(self, coordinates: Mapping[int, Array]) -> None:
        axes = [k for k in self._cut_off if k in coordinates]
        between = [k for k in axes if not resampling.on_nodes(coordinates[k], self._grid, k)]
        self.warn_if_cut_off(between, derivative=False)

    def __call__(self, points: ArrayLike) -> Array:
        """The values at ``(m, d)`` points. Outside a non-periodic box they are zero."""
        where = checks.point_array(points, self.ndim)
        if self.source and self.piecewise.blur[0]:
            return construction.within_box(self.source[0], self._grid, where)
        if self.broken:
            return self.piecewise(where)
        self._warn_if_between({k: where[..., k] for k in range(self.ndim)})
        return grids.evaluate(self.own_cores, self._grid, where)

    def _peer(self, other: FTTField) -> Cores:
        if not isinstance(other, FTTField):
            raise TypeError(f"expected an FTTField, got {type(other).__name__}")
        grids.require_same(self._grid, other._grid)
        resampling.require_same_names(self._grid, other._grid)
        return other.own_cores

    @property
    def has_schmidt(self) -> bool:
        return "schmidt" in vars(self)

    @property
    def accuracy(self) -> float | None:
        """The tolerance to which the field was built from a formula, if it was."""
        return None if self.source is None else self.source[1]

    def note_solved(self, tol: float) -> FTTField:
        """Note on a field that a solver has made the `tol` for which it chose the grid."""
        self.solved_to = tol
        return self

    def with_cores(self, cores: Cores) -> FTTField:
        return FTTField.of(cores, self._grid)

    def scaled(self, factor: float) -> FTTField:
        """A positive multiple, which keeps the Schmidt form and the profiles already computed."""
        field = self.with_cores(train.scale(self.own_cores, factor))
        if "profiles" in vars(self):
            left, values, right = self.schmidt
            left = [*left[:-1], left[-1] * factor]
            form = Schmidt(left, [v * factor for v in values], train.scale(right, factor))
            vars(field).update(schmidt=form, profiles=self.profiles)
        return field

    def __add__(self, other: FTTField | float) -> FTTField:
        if checks.is_scalar(other):
            number = checks.real_number(other, "a summand")
            cores = train.add([self.own_cores, train.constant(number, self.shape)])
            return self._derived(cores, partial(ex.add, ex.const(number))) if other else self
        if not isinstance(other, FTTField):
            return NotImplemented
        return self._derived(train.add([self.own_cores, self._peer(other)]), ex.add, other)

    def __mul__(self, other: FTTField | float) -> FTTField:
        if checks.is_scalar(other):
            factor = checks.real_number(other, "a factor")
            source = self.source and (ex.mul(ex.const(factor), self.source[0]), self.source[1])
            return FTTField.of(train.scale(self.own_cores, factor), self._grid, source)
        return (
            self.multiply(other, ARITHMETIC_TOL) if isinstance(other, FTTField) else NotImplemented
        )

    __radd__, __rmul__ = __add__, __mul__
    __array_ufunc__ = None

    def __neg__(self) -> FTTField:
        return self * -1.0

    def __sub__(self, other: FTTField | float) -> FTTField:
        return self.__add__(other * -1.0) if _is_operand(other) else NotImplemented

    def __rsub__(self, other: float) -> FTTField:
        return -self + other if _is_operand(other) else NotImplemented

    def __truediv__(self, other: float) -> FTTField:
        return self * (1 / checks.real_number(other, "a divisor"))

    def __pow__(self, exponent: float) -> FTTField:
        power = checks.real_number(exponent, "an exponent")
        if power < 0 or not power.is_integer():
            return self.apply(lambda values: values**power, 1e-10)
        cores = pointwise.integer_power(self._grid, self.own_cores, int(power), ARITHMETIC_TOL)
        return self._derived(cores, lambda node: ex.power(node, ex.const(power)))

    def multiply(self, other: FTTField, tol: float = DEFAULT_TOL) -> FTTField:
        """The product, rounded to `tol` without being formed."""
        tol = checks.tolerance(tol)
        cores = pointwise.multiply(self._grid, self.own_cores, self._peer(other), tol)
        return self._derived(cores, ex.mul, other)

    def apply(self, function: Callable[[Array], Array], tol: float = DEFAULT_TOL) -> FTTField:
        """A function of the values, such as ``numpy.exp``."""
        tol = checks.tolerance(tol)
        cores = pointwise.apply(self._grid, function, [self.own_cores], tol)
        return self._derived(cores, lambda node: Node("map", (function, node)))

    def round(self, tol: float | None = None, max_rank: int | None = None) -> FTTField:
        """Truncate to a relative L² error of `tol`, and to `max_rank`.

        `tol` is 1e-6 if neither is given. With `max_rank` alone, only the cap discards anything.
        """
        tol = checks.tolerance((0.0 if max_rank else DEFAULT_TOL) if tol is None else tol)
        terms = [(1.0, Train(self.own_cores))]
        cores = grids.combine(self._grid, terms, tol, checks.rank_cap(max_rank)).cores
        return self.with_cores(cores) if max_rank else self._derived(cores, ex.add)

    def _with_weights(self, power: float) -> Cores:
        return [c * (a.weights**power)[:, None] for c, a in zip(self.own_cores, self._grid.axes)]

    @single_thread
    def norm(self) -> float:
        """The L² norm."""
        if self.source and self.piecewise.blur[0]:
            return math.sqrt(self.dot(self))
        return train.norm(self.piecewise._with_weights(0.5))

    def dot(self, other: FTTField) -> float:
        """The L² inner product."""
        cores = self._peer(other)
        if self.broken or other.broken:
            return (self * other).integrate()
        return backends.dot(self._with_weights(1.0), cores)

    def integrate(self) -> float:
        """The integral over the box."""
        field = self.piecewise
        return train.contract(field.own_cores, [axis.weights for axis in field._grid.axes])

    def singular_values(self) -> list[Array]:
        """The L² singular values at each of the d - 1 bonds."""
        return [values.copy() for values in self.schmidt.values]

    def diff(self, axis: int | str, order: int = 1) -> FTTField:
        """The spectral derivative along `axis`."""
        k, cores = grids.axis_number(self._grid, axis), list(self.own_cores)
        self.warn_if_cut_off([k], derivative=True)
        self.refuse_pole([k])
        values = self._grid.axes[k].derivative(cores[k].swapaxes(0, 1), order)
        cores[k] = np.ascontiguousarray(values.swapaxes(0, 1))
        return self.with_cores(cores)

    def marginal(self, axes: int | str | Sequence[int | str]) -> FTTField:
        """Integrate out all but `axes`, by number or name. The result has them in this order."""
        if self.broken:
            return self.piecewise.marginal(axes)
        kept = grids.axis_numbers(self._grid, axes)
        rest = {k: axis.weights for k, axis in enumerate(self._grid.axes) if k not in kept}
        cores = train.permute(
            train.contract_axes(self.own_cores, rest), np.argsort(np.argsort(kept))
        )
        return FTTField.of(cores, resampling.part(self._grid, kept))

    def slice(self, fixed: Mapping[Any, float]) -> FTTField:
        """The function of the other axes, with each axis in `fixed` held at its value."""
        if self.source and (width := self.piecewise.blur[0]):
            warn_accuracy(f"a slice spreads the jump or kink over about {width:.0e} of the box.")
        if self.broken:
            return self.piecewise.slice(fixed)
        rows = {}
        for k, value in resampling.positions(self._grid, fixed).items():
            self._warn_if_between({k: np.array([value])})
            rows[k] = self._grid.axes[k].interpolation_matrix([value])[0]
        if len(rows) == self.ndim:
            raise ValueError("a slice must leave an axis free; call the field to get one value")
        free = resampling.part(self._grid, [k for k in range(self.ndim) if k not in rows])
        return FTTField.of(train.contract_axes(self.own_cores, rows), free)

    def mass(self) -> float:
        """The integral, by its usual name for a density."""
        return self.integrate()

    def quantile(self, q: ArrayLike) -> Any:
        """Where a normalised one-dimensional density has the share `q`, or shares, below it."""
        return cumulative.quantiles(self.piecewise.own_cores, self.piecewise._grid, q)

    def resample(self, grid: Grid) -> FTTField:
        """The same function on another grid, with a warning if that grid cannot hold it."""
        if grids.require_grid(grid).ndim != self.ndim:
            raise ValueError(f"the field has {self.ndim} axes, and the grid {grid.ndim}")
        grid = resampling.named_like(grid, self._grid)
        if self.source and self.broken and grid.bounds == self._grid.bounds:
            return FTTField.of(self.piecewise.resampled(grid).own_cores, grid, self.source)
        resampling.warn_if_lost(self.schmidt, self.profiles, grid)
        self._warn_if_between({k: axis.nodes for k, axis in enumerate(grid.axes)})
        return self.resampled(grid)

    def resampled(self, grid: Grid) -> FTTField:
        pairs = zip(self.own_cores, self._grid.axes, grid.axes, strict=True)
        cores = [resample_core(*pair) for pair in pairs]
        return FTTField.of(cores, resampling.named_like(grid, self._grid))

    def __getstate__(self) -> dict[str, Any]:
        # A lambda cannot be pickled, and the cores alone define the field.
        if self.source and any(ex.uses(self.source[0], op) for op in ("user", "map")):
            return {
                "_grid": self.piecewise._grid,
                "own_cores": self.piecewise.own_cores,
                "source": None,
            }
        return {"_grid": self._grid, "own_cores": self.own_cores, "source": self.source}

    def _facts(self) -> dict[str, str]:
        return {**self._size_facts(self.shape, self.ranks, self.nbytes), **grid_facts(self._grid)}


def _is_operand(value: Any) -> bool:
    return checks.is_scalar(value) or isinstance(value, FTTField)
