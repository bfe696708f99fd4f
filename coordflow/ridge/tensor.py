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
from coordflow.ridge.density import Density
from coordflow.ridge.frame import Frame, checked_map, condition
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


class RidgeTensor(Density, Displayed):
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
        self._form = Lazy.of(Space(field.grid, frame), field._cores)
        self._field: FTTField | None = field
        self._source = (
            None if field._source is None else Source(field._source[0], frame, field._source[1])
        )

    @classmethod
    def _of(
        cls, field: FTTField, frame: Frame, source: Source | None = None, space: Space | None = None
    ) -> RidgeTensor:
        ridge = RidgeTensor.__new__(RidgeTensor)
        ridge._form = Lazy.of(space or Space(field.grid, frame), field._cores)
        ridge._field, ridge._source = field, source
        return ridge

    def _like(self, form: Lazy) -> Self:
        ridge = type(self).__new__(type(self))
        ridge._form, ridge._field, ridge._source = form, None, None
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
        function = UserFunction(f).named(grids.given_names(grids.require_grid(grid))).timeless()
        tol, seed = checks.tolerance(tol, zero=False), checks.count(seed, "seed", 0)
        if not (any(grid.periodic) or grids.polynomial_axes(grid) or function.timed):
            (node,) = Space(grid, Frame.identity(grid.ndim)).traced(
                [Node("user", (function, 0, None))], None
            )
            smooth = not any(k is not None for k in breaks.switches(node, grid.ndim))
            if smooth and (found := discovery.discover(function, node, grid, tol, seed)):
                return cls._of(*found, Source(node, Frame.identity(grid.ndim), tol))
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
        return cls._of(*gaussians.mixture(*parts, checks.tolerance(tol, False)))

    @property
    def field(self) -> FTTField:
        """The tensor train, as a function of the frame's coordinates y."""
        if self._field is None:
            with single_thread:
                if self._form.space.stepping:
                    self._field = FTTField._of(self._form.cores(), self._form.space.grid)
                else:
                    form, field, aliasing = products.resolved(self._form)
                    aliasing.warn_above(1e-2, self._of(field, self._frame))
                    self._form, self._field, self._aliasing = form, field, aliasing
        return self._field

    @property
    def gamma(self) -> Array:
        """The frame's matrix."""
        return self._frame.gamma

    @property
    def shift(self) -> Array:
        """The physical point at y = 0."""
        return self._frame.shift

    @property
    def grid(self) -> Grid:
        """The field's grid, in y."""
        return self.field.grid if self._form.multiplies else self._form.space.grid

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return self._form.space.grid.ndim

    @property
    def ranks(self) -> tuple[int, ...]:
        """The field's d + 1 ranks."""
        return self.field.ranks

    def __call__(self, points: ArrayLike) -> Array:
        """The values at ``(m, d)`` physical points."""
        where, form = checks.point_array(points, self.ndim), self._form
        if form.coefficient == ex.ZERO or form.space.symbolic:
            values = self.field(self._frame.inverse(where))
            # Integrals of a product survive an error that values between the nodes do not.
            self._aliasing.warn_above(1e-4)
            return values
        flat = wrap(np.array(where.reshape(-1, self.ndim)), self.grid)
        values = values_of(form.coefficient, flat).reshape(where.shape[:-1])
        return values + (self._decaying()(where) if form.pieces else 0.0)

    def _beside(self, other: Any) -> tuple[Lazy, Lazy] | None:
        return (
            beside(self._sharp(), as_ridge(other)._sharp())
            if isinstance(other, RidgeTensor | FTTField)
            else None
        )

    def _factors(self, other: Any) -> tuple[Self, Any]:
        """The two factors of a product, with their own products resolved."""
        if self._form.space.stepping or not isinstance(other, RidgeTensor | FTTField):
            return self, other
        first, second = self, as_ridge(other)
        if not (first._form.pieces and second._form.pieces) or second._form.space.stepping:
            return self, other
        mine, theirs = (
            any(any(getattr(a, "powers", ())) for a in u.grid.axes) for u in (first, second)
        )
        if mine != theirs:
            # A smooth factor is no power times a polynomial, so it enters by its values.
            singular, smooth = (first, second) if mine else (second, first)
            return self._like(singular._form), singular.coefficient(TensorValues(smooth))
        return self._like(first._evaluated()) if first._form.multiplies else self, (
            second._like(second._evaluated()) if second._form.multiplies else second
        )

    def _evaluated(self) -> Lazy:
        decaying = self._decaying()
        cores = decaying.field._cores
        return Lazy.of(decaying._form.space, cores)._replace(coefficient=self._form.coefficient)

    def _whole(self, what: str) -> tuple[FTTField, Frame]:
        doubts.require_bounded(self._form, self.field, what)
        if self._scaled is None:
            self._scaled = scaling.for_integrals(self._sharp().field, self._frame)
        return self._scaled

    def _sharp(self) -> Self:
        broken = self._field is not None and self._field.broken and self._frame.is_identity
        return self._like(RidgeTensor(self.field.piecewise)._form) if broken else self

    def _decaying(self) -> RidgeTensor:
        if self._form.coefficient == ex.ZERO or self._form.space.symbolic:
            return self
        return self._like(self._form._replace(coefficient=ex.ZERO))

    def _in_frame(self, frame: Frame, tol: float, method: str = "shear") -> FTTField:
        """The field of the same function in another frame, on a grid that fits it."""
        return mapping.checked_apply(self.field, self._frame.towards(frame), tol, tol, method)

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
        field = mapping.checked_apply(self._decaying().field, step, tol, tol / 4, method)
        return self._moved(field, self._frame @ step, tol)

    def _moved(self, field: FTTField, frame: Frame, tol: float) -> RidgeTensor:
        field = mapping.settle(field, self.grid, tol)
        return _restore(field, frame, self._source, self._form.coefficient)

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
        field, frame = self._decaying().field, self._frame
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
        field = self._decaying()._in_frame(Frame.identity(self.ndim), tol / 10).resample(grid)
        if self._form.coefficient != ex.ZERO:
            field = field + FTTField._from_node(self._form.coefficient, grid, tol / 10, None, 0)
        return field.round(tol)

    def round(self, tol: float | None = None, max_rank: int | None = None) -> RidgeTensor:
        """The tensor with its field rounded, as by `FTTField.round`."""
        if self._form.space.symbolic and max_rank is None:
            return self
        field, space, coefficient = self.field, self._form.space, self._form.coefficient
        if coefficient != ex.ZERO and not space.stepping and box.cut_axes(self.field, 0.0):
            # On the grid, what does not decay would end at the faces of the box.
            rest = self._decaying().round(tol, max_rank)
            return rest._like(rest._form._replace(coefficient=coefficient))
        return self._of(field.round(tol, max_rank), self._frame, space=space)

    def refine(self, factor: float = 2.0) -> RidgeTensor:
        """The same function with `factor` times the points an axis: room for a product's detail."""
        if checks.real_number(factor, "factor") < 1:
            raise ValueError(f"factor must be at least 1, got {factor!r}")
        field = self._decaying().field.resample(box.refined(self.grid, factor))
        return _restore(field, self._frame, self._source, self._form.coefficient)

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
        first, second = (self._like(form) for form in forms)
        if first.grid != second.grid:
            return first.dot(second)
        return first.field.dot(second.field) * first._frame.volume

    def singular_values(self) -> list[Array]:
        """The singular values at each bond of the frame, scaled to the physical norm."""
        return [values * self._frame.volume**0.5 for values in self.field.singular_values()]

    def integrate(self) -> float:
        """The integral over all of space."""
        field, frame = self._whole("its integral")
        return with_exponent(field.integrate(), frame.log_volume)

    def mass(self) -> float:
        """The integral, by its usual name for a density."""
        return self.integrate()

    def __reduce__(self) -> tuple[Any, ...]:
        source = (
            None if self._source is None or ex.uses(self._source.node, "user") else self._source
        )
        return _restore, (self._decaying().field, self._frame, source, self._form.coefficient)

    def _facts(self) -> dict[str, str]:
        frame = f"condition {condition(self.gamma):.3g}, shift {brief(self.shift.tolist(), '.3g')}"
        return {**self.field._facts(), "frame": "Cartesian" if self._frame.is_identity else frame}


def _restore(
    field: FTTField, frame: Frame, source: Source | None, coefficient: Node
) -> RidgeTensor:
    ridge = RidgeTensor._of(field, frame, source)
    if coefficient == ex.ZERO:
        return ridge
    return ridge._like(ridge._form._replace(coefficient=coefficient))


RightHandSide = Callable[[RidgeTensor, float], Any]


def evaluate_rhs(
    rhs: RightHandSide, form: Lazy, time: float, field: FTTField | None = None
) -> Lazy:
    """What a right-hand side records for the tensor of `form`, whose `field` may be known."""
    u = RidgeTensor.__new__(RidgeTensor)._like(form._replace(plain=True))
    u._field = field
    result = rhs(u, time)
    forms = u._beside(u.coefficient(result) if checks.is_scalar(result) else result)
    if forms is None:
        raise TypeError(f"rhs must return a ridge tensor made from u, got {type(result).__name__}")
    return forms[1]
