"""RidgeTensor: a function of physical coordinates x, stored as a field in a frame."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from coordflow.fields import FTTField, breaks, checks, resampling
from coordflow.fields import expressions as ex
from coordflow.fields import grid as grids
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.construction import values_of
from coordflow.fields.display import Displayed, brief
from coordflow.fields.expressions import Node
from coordflow.fields.functions import UserFunction
from coordflow.fields.grid import Grid
from coordflow.fields.parser import bind
from coordflow.fields.tabulate import wrap
from coordflow.kernels.cores import with_exponent
from coordflow.kernels.linalg import Array
from coordflow.kernels.threads import single_thread
from coordflow.ridge import (
    box,
    discovery,
    doubts,
    flow,
    gaussians,
    mapping,
    products,
    scaling,
)
from coordflow.ridge.frame import Frame, checked_map, condition
from coordflow.ridge.information import Informed
from coordflow.ridge.joining import TensorValues, beside
from coordflow.ridge.lazy import Lazy, Space


class Source(NamedTuple):
    """The formula that a tensor approximates to `tol`: ``node(frame.inverse(x))``."""

    node: Node
    frame: Frame
    tol: float


def as_ridge(value: Any, name: str = "u") -> RidgeTensor:
    """A ridge tensor, from one or from a field."""
    if isinstance(value, FTTField):
        return RidgeTensor(value)
    if not isinstance(value, RidgeTensor):
        raise TypeError(f"{name} must be an FTTField or a RidgeTensor, got {type(value).__name__}")
    return value


FTTField.answer_with(as_ridge)


class RidgeTensor(Informed, Displayed):
    """The function u with ``u(gamma @ y + shift) = field(y)``.

    Points, axes, derivatives and integrals are all physical. Ridge tensors are values.
    """

    _aliasing = doubts.Aliasing()
    _scaled: tuple[FTTField, Frame] | None = None

    def __init__(
        self, field: FTTField, gamma: ArrayLike | None = None, shift: ArrayLike | None = None
    ) -> None:
        if not isinstance(field, FTTField):
            raise TypeError(f"field must be an FTTField, got {type(field).__name__}")
        d = field.ndim
        matrix = np.eye(d) if gamma is None else checked_map(gamma, field.grid, "gamma")
        frame = Frame.of(matrix, None if shift is None else checks.shaped(shift, (d,), "shift"))
        self.lazy = Lazy.of(Space(field.grid, frame), field.own_cores)
        self._field: FTTField | None = field
        self.source = (
            None if field.source is None else Source(field.source[0], frame, field.source[1])
        )

    @classmethod
    def of(
        cls, field: FTTField, frame: Frame, source: Source | None = None, space: Space | None = None
    ) -> RidgeTensor:
        ridge = RidgeTensor.__new__(RidgeTensor)
        ridge.lazy = Lazy.of(space or Space(field.grid, frame), field.own_cores)
        ridge._field, ridge.source = field, source
        return ridge

    def formulas(self, nodes: Sequence[Node], time: float) -> list[Node]:
        """The trees on the tensor's axes, with the formulas of their Python functions, in t."""
        return self.lazy.space.traced([bind(node, self.lazy.space.grid) for node in nodes], time)

    def name_axes(self, names: Sequence[str]) -> None:
        """Name the axes of a tensor that a solver has made, and of all that come from it."""
        self.lazy.space.grid = grids.named(self.grid, names)

    def like(self, form: Lazy) -> Self:
        ridge = type(self).__new__(type(self))
        ridge.lazy, ridge._field, ridge.source = form, None, None
        return ridge

    @classmethod
    @single_thread
    def from_function(
        cls, f: Callable[..., Any], grid: Grid, tol: float = DEFAULT_TOL, *, seed: int = 0
    ) -> RidgeTensor:
        """Approximate ``f(points)`` in a frame found from its values. `grid` says where to look.

        The Cartesian tensor train is built only if an axis is periodic or has a wall, or if `f` is
        not made of smooth, decaying peaks.
        """
        if grids.require_grid(grid, plain=False).coordinates is not None:
            return as_ridge(FTTField.from_function(f, grid, tol, seed=seed))
        function = UserFunction(f).named(grids.given_names(grid)).timeless()
        tol, seed = checks.tolerance(tol, zero=False), checks.count(seed, "seed", 0)
        if not (any(grid.periodic) or grids.polynomial_axes(grid) or function.timed):
            (node,) = Space(grid, Frame.identity(grid.ndim)).traced(
                [Node("user", (function, 0, None))], None
            )
            smooth = not any(k is not None for k in breaks.switches(node, grid.ndim))
            if smooth and (found := discovery.discover(function, node, grid, tol, seed)):
                return cls.of(*found, Source(node, Frame.identity(grid.ndim), tol))
        field = FTTField.from_function(f, grid, tol, seed=seed)
        doubts.warn_if_truncated(field, tol)
        return RidgeTensor(field)

    @classmethod
    def gaussian(cls, mean: ArrayLike, covariance: ArrayLike = 1.0) -> RidgeTensor:
        """The normal density, of rank one. `covariance` is a variance, d of them, or a matrix."""
        return cls.gaussian_mixture([1.0], [np.atleast_1d(mean)], [covariance])

    @classmethod
    @single_thread
    def gaussian_mixture(
        cls,
        weights: ArrayLike,
        means: ArrayLike,
        covariances: Sequence[Any] | Array,
        tol: float = 1e-8,
    ) -> RidgeTensor:
        """``Σ weights[i] N(means[i], covariances[i])``, with the weights as given.

        It is exact, with at most one rank a component, if there are at most two distinct
        covariances. Further ones are approximated to `tol`, at a rank that grows with d.
        """
        parts = gaussians.checked_components(weights, means, covariances)
        return cls.of(*gaussians.mixture(*parts, checks.tolerance(tol, False)))

    @property
    def field(self) -> FTTField:
        """The tensor train, as a function of the frame's coordinates y."""
        if self._field is None:
            with single_thread:
                if self.lazy.space.stepping:
                    self._field = FTTField.of(self.lazy.cores(), self.lazy.space.grid)
                else:
                    form, field, aliasing = products.resolved(self.lazy)
                    aliasing.warn_above(1e-2, self.of(field, self.frame))
                    self.lazy, self._field, self._aliasing = form, field, aliasing
        return self._field

    @property
    def gamma(self) -> Array:
        """The frame's matrix."""
        return self.frame.gamma

    @property
    def shift(self) -> Array:
        """The physical point at y = 0."""
        return self.frame.shift

    @property
    def grid(self) -> Grid:
        """The field's grid, in y."""
        return self.field.grid if self.lazy.multiplies else self.lazy.space.grid

    @property
    def unbent(self) -> RidgeTensor:
        return self

    @property
    def physical_grid(self) -> Grid:
        """A grid with the names and the periods of the physical axes."""
        return self.grid

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return self.lazy.space.grid.ndim

    @property
    def ranks(self) -> tuple[int, ...]:
        """The field's d + 1 ranks."""
        return self.field.ranks

    def __call__(self, points: ArrayLike) -> Array:
        """The values at ``(m, d)`` physical points."""
        where, form = checks.point_array(points, self.ndim), self.lazy
        if form.coefficient == ex.ZERO or form.space.symbolic:
            values = self.field(self.frame.inverse(where))
            # Integrals of a product survive an error that values between the nodes do not.
            self._aliasing.warn_above(1e-4)
            return values
        flat = wrap(np.array(where.reshape(-1, self.ndim)), self.grid)
        values = values_of(form.coefficient, flat).reshape(where.shape[:-1])
        return values + (self.decaying()(where) if form.pieces else 0.0)

    def _beside(self, other: Any) -> tuple[Lazy, Lazy] | None:
        return (
            beside(self._sharp(), as_ridge(other)._sharp())
            if isinstance(other, RidgeTensor | FTTField)
            else None
        )

    def _factors(self, other: Any) -> tuple[Self, Any]:
        """The two factors of a product, with their own products resolved."""
        if self.lazy.space.stepping or not isinstance(other, RidgeTensor | FTTField):
            return self, other
        first, second = self, as_ridge(other)
        if not (first.lazy.pieces and second.lazy.pieces) or second.lazy.space.stepping:
            return self, other
        mine, theirs = (
            any(any(getattr(a, "powers", ())) for a in u.grid.axes) for u in (first, second)
        )
        if mine != theirs:
            # A smooth factor is no power times a polynomial, so it enters by its values.
            singular, smooth = (first, second) if mine else (second, first)
            return self.like(singular.lazy), singular.coefficient(TensorValues(smooth))
        return self.like(first._evaluated()) if first.lazy.multiplies else self, (
            second.like(second._evaluated()) if second.lazy.multiplies else second
        )

    def _evaluated(self) -> Lazy:
        decaying = self.decaying()
        cores = decaying.field.own_cores
        return Lazy.of(decaying.lazy.space, cores)._replace(coefficient=self.lazy.coefficient)

    def _whole(self, what: str) -> tuple[FTTField, Frame]:
        doubts.require_bounded(self.lazy, self.field, what)
        if self._scaled is None:
            self._scaled = scaling.for_integrals(self._sharp().field, self.frame)
        return self._scaled

    def _sharp(self) -> Self:
        broken = self._field is not None and self._field.broken and self.frame.is_identity
        return self.like(RidgeTensor(self.field.piecewise).lazy) if broken else self

    def decaying(self) -> RidgeTensor:
        if self.lazy.coefficient == ex.ZERO or self.lazy.space.symbolic:
            return self
        return self.like(self.lazy._replace(coefficient=ex.ZERO))

    def _in_frame(self, frame: Frame, tol: float, method: str = "shear") -> FTTField:
        """The field of the same function in another frame, on a grid that fits it."""
        return mapping.checked_apply(self.field, self.frame.towards(frame), tol, tol, method)

    def transform(
        self, A: ArrayLike, method: str = "shear", tol: float = DEFAULT_TOL
    ) -> RidgeTensor:
        """The same function in the frame ``gamma @ A``, for any invertible `A`.

        `method` is ``"shear"`` (the fastest), ``"flow"`` (the coordinate flow) or ``"cross"``. The
        grid stays if it still holds the function, and is refitted if not. Beside walls every method
        shears, and a walled axis's row of `A` must be a positive multiple of the unit vector.
        """
        step = Frame.of(checked_map(A, self.grid, "A"))
        method, tol = checks.one_of(method, mapping.METHODS, "method"), checks.tolerance(tol)
        field = mapping.checked_apply(self.decaying().field, step, tol, tol / 4, method)
        return self._moved(field, self.frame @ step, tol)

    def _moved(self, field: FTTField, frame: Frame, tol: float) -> RidgeTensor:
        field = mapping.settle(field, self.grid, tol)
        return _restore(field, frame, self.source, self.lazy.coefficient)

    def flow(self, generator: Any, length: float = 1.0, tol: float = DEFAULT_TOL) -> RidgeTensor:
        """The same function after the frame has followed ``gamma' = gamma @ generator(ε)``.

        `generator` is a matrix, or a function of ε that returns one. ε runs from 0 to `length`.
        """
        d, tol = self.ndim, checks.tolerance(tol)

        def matrix(epsilon: float) -> Array:
            value = generator(epsilon) if callable(generator) else generator
            return checks.shaped(value, (d, d), "the generator")

        pieces = list(flow.path(matrix, checks.real_number(length, "length"), d))
        steps = [Frame.of(checked_map(piece, self.grid, "the flow's map")) for piece in pieces]
        mixed = {k for step in steps for k in mapping.mixed_axes(step.gamma)}
        field, frame = self.decaying().field, self.frame
        mapping.require_contained(field, sorted(mixed), tol)
        for step in steps:
            field = mapping.apply_map(field, step, tol / (5 * len(steps)), "flow")
            frame = frame @ step
        return self._moved(field, frame, tol)

    def to_field(self, grid: Grid, tol: float = DEFAULT_TOL) -> FTTField:
        """The function on a grid in physical coordinates, with a warning if that cannot hold it."""
        if grids.require_grid(grid).ndim != self.ndim:
            raise ValueError(f"the tensor has {self.ndim} axes, and the grid {grid.ndim}")
        tol, grid = checks.tolerance(tol), resampling.named_like(grid, self.grid)
        field = self.decaying()._in_frame(Frame.identity(self.ndim), tol / 10).resample(grid)
        if self.lazy.coefficient != ex.ZERO:
            field = field + FTTField.from_node(self.lazy.coefficient, grid, tol / 10, None, 0)
        return field.round(tol)

    def round(self, tol: float | None = None, max_rank: int | None = None) -> RidgeTensor:
        """The tensor with its field rounded, as by `FTTField.round`."""
        if self.lazy.space.symbolic and max_rank is None:
            return self
        field, space, coefficient = self.field, self.lazy.space, self.lazy.coefficient
        if coefficient != ex.ZERO and not space.stepping and box.cut_axes(self.field, 0.0):
            # On the grid, what does not decay would end at the faces of the box.
            rest = self.decaying().round(tol, max_rank)
            return rest.like(rest.lazy._replace(coefficient=coefficient))
        return self.of(field.round(tol, max_rank), self.frame, space=space)

    def refine(self, factor: float = 2.0) -> RidgeTensor:
        """The same function with `factor` times the points an axis: room for a product's detail."""
        if checks.real_number(factor, "factor") < 1:
            raise ValueError(f"factor must be at least 1, got {factor!r}")
        field = self.decaying().field.resample(box.refined(self.grid, factor))
        return _restore(field, self.frame, self.source, self.lazy.coefficient)

    def norm(self) -> float:
        """The L² norm."""
        field, frame = self._whole("its norm")
        if self._sharp() is not self:
            return self.field.norm()
        return with_exponent(field.norm(), (frame.log_volume + frame.exponent) / 2)

    def dot(self, other: RidgeTensor | FTTField) -> float:
        """The L² inner product."""
        forms = self._beside(as_ridge(other, "other"))
        assert forms is not None
        first, second = (self.like(form) for form in forms)
        if first.grid != second.grid:
            return first.dot(second)
        return first.field.dot(second.field) * first.frame.volume

    def singular_values(self) -> list[Array]:
        """The singular values at each bond of the frame, scaled to the physical norm."""
        return [values * self.frame.volume**0.5 for values in self.field.singular_values()]

    def integrate(self) -> float:
        """The integral over all of space."""
        field, frame = self._whole("its integral")
        return with_exponent(field.integrate(), frame.log_volume)

    def mass(self) -> float:
        """The integral, by its usual name for a density."""
        return self.integrate()

    def __reduce__(self) -> tuple[Any, ...]:
        source = None if self.source is None or ex.uses(self.source.node, "user") else self.source
        return _restore, (self.decaying().field, self.frame, source, self.lazy.coefficient)

    def _facts(self) -> dict[str, str]:
        frame = f"condition {condition(self.gamma):.3g}, shift {brief(self.shift.tolist(), '.3g')}"
        return {**self.field._facts(), "frame": "Cartesian" if self.frame.is_identity else frame}


def _restore(
    field: FTTField, frame: Frame, source: Source | None, coefficient: Node
) -> RidgeTensor:
    ridge = RidgeTensor.of(field, frame, source)
    if coefficient == ex.ZERO:
        return ridge
    return ridge.like(ridge.lazy._replace(coefficient=coefficient))


RightHandSide = Callable[[RidgeTensor, float], Any]


def evaluate_rhs(
    rhs: RightHandSide, form: Lazy, time: float, field: FTTField | None = None
) -> Lazy:
    """What a right-hand side records for the tensor of `form`, whose `field` may be known."""
    u = RidgeTensor.__new__(RidgeTensor).like(form._replace(plain=True))
    u._field = field
    result = rhs(u, time)
    forms = u._beside(u.coefficient(result) if checks.is_scalar(result) else result)
    if forms is None:
        raise TypeError(f"rhs must return a ridge tensor made from u, got {type(result).__name__}")
    return forms[1]
