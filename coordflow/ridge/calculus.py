"""Arithmetic and derivatives in physical coordinates: what a right-hand side is written with."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from coordflow.fields import checks, pointwise
from coordflow.fields import expressions as ex
from coordflow.fields.expressions import Node
from coordflow.fields.grid import axis_number
from coordflow.fields.parser import bind, scalar_node
from coordflow.kernels.linalg import Array
from coordflow.kernels.threads import single_thread
from coordflow.ridge import products
from coordflow.ridge.lazy import Lazy
from coordflow.ridge.vectors import DiffusionField, VectorField

Parameters = Mapping[str, float] | None

_NAMES = {function: name for name, function in ex.FUNCTIONS.items()}
_OPERATORS = {
    np.add: ("__add__", "__radd__"),
    np.subtract: ("__sub__", "__rsub__"),
    np.multiply: ("__mul__", "__rmul__"),
    np.true_divide: ("__truediv__", "__rtruediv__"),
    np.power: ("__pow__", "__rpow__"),
}


class Calculus:
    """The operators of a ridge tensor. They record a `Lazy`, which is rounded when it is needed."""

    lazy: Lazy

    def like(self, form: Lazy) -> Self:
        raise NotImplementedError

    def _beside(self, other: Any) -> tuple[Lazy, Lazy] | None:
        """This tensor's form and the other operand's, in one space."""
        raise NotImplementedError

    def _evaluated(self) -> Lazy:
        """The form with its pieces rounded into one."""
        raise NotImplementedError

    def _factors(self, other: Any) -> tuple[Self, Any]:
        raise NotImplementedError

    def _sharp(self) -> Self:
        """The tensor on elements that end at its jumps, if it is a `broken` field."""
        raise NotImplementedError

    def _binary(self, other: Any, operation: Callable[[Lazy, Lazy], Lazy]) -> Self:
        if checks.is_scalar(other):
            form, number = self._sharp().lazy, ex.const(checks.real_number(other, "an operand"))
            return self.like(operation(form, Lazy(form.space, number)))
        forms = self._beside(other)
        if forms is None:
            return NotImplemented
        form = operation(*forms)
        result = self.like(form)
        # In a user's loop such as u = u + dt * f(u), the record would grow exponentially.
        if not form.space.stepping and len(form.pieces) > 32 + 4 * form.space.grid.ndim**2:
            return self.like(result._evaluated())
        return result

    def __add__(self, other: Any) -> Self:
        return self._binary(other, Lazy.plus)

    def __mul__(self, other: Any) -> Self:
        first, second = self._factors(other)
        return first._binary(second, Lazy.times)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Self:
        return self * -1.0

    def __sub__(self, other: Any) -> Self:
        return self._binary(other, lambda a, b: a.plus(b.scaled(-1.0)))

    def __rsub__(self, other: Any) -> Self:
        return self._binary(other, lambda a, b: b.plus(a.scaled(-1.0)))

    def __truediv__(self, other: Any) -> Self:
        return self * (
            1 / checks.real_number(other, "a divisor") if checks.is_scalar(other) else other**-1
        )

    def __rtruediv__(self, other: Any) -> Self:
        return self**-1 * other

    def __pow__(self, exponent: Any) -> Self:
        if not checks.is_scalar(exponent):
            return (self.apply(np.log) * exponent).apply(np.exp)
        power, form = checks.real_number(exponent, "an exponent"), self.lazy
        if not form.pieces:
            return self.like(Lazy(form.space, ex.power(form.coefficient, ex.const(power))))
        if power >= 0 and power.is_integer():
            if form.space.stepping or power < 3:
                return self.like(form.power(int(power)))
            return (self**2) ** (power // 2) * self ** (power % 2)
        return self.apply(lambda values: values**power)

    def __rpow__(self, base: float) -> Self:
        return (self * np.log(checks.positive(base, "the base of a power"))).apply(np.exp)

    def __abs__(self) -> Self:
        return self.apply(np.abs)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if len(inputs) == 1:
            return -self if ufunc is np.negative else self.apply(ufunc)
        if ufunc not in _OPERATORS:
            return NotImplemented
        reflected = inputs[0] is not self
        return getattr(self, _OPERATORS[ufunc][reflected])(inputs[not reflected])

    @single_thread
    def apply(self, function: Callable[[Array], Array]) -> Self:
        """A function of the values. NumPy's work directly too, as in ``np.exp(u)``."""
        form, space = self.lazy, self.lazy.space
        if not form.pieces and function in _NAMES:
            return self.like(Lazy(space, ex.call(_NAMES[function], form.coefficient)))
        if space.symbolic:
            return self.like(Lazy(space, ex.Node("map", (function, form.coefficient))))
        # The value where the tensor vanishes is kept apart, so that the rest decays.
        far = 0.0
        if form.coefficient.op == "const":
            with np.errstate(all="ignore"):
                far = float(np.real(np.ravel(function(np.full(1, form.coefficient.args[0])))[0]))
            far = far if np.isfinite(far) else 0.0
        tol = max(space.tol, 1e-12 if space.stepping else 1e-10)
        if space.stepping:
            cores = pointwise.apply(space.grid, lambda v: function(v) - far, [form.cores()], tol)
        else:
            whole = self._sharp()._evaluated() if form.pieces else form
            form, result, aliasing = products.applied(whole, lambda v: function(v) - far, tol)
            space, cores = form.space, result.own_cores
            aliasing.warn_above(1e-4)
        return self.like(Lazy.of(space, cores)._replace(coefficient=ex.const(far)))

    def coefficient(self, f: Any, t: float | None = None, *, parameters: Parameters = None) -> Self:
        """A number, expression or function of physical x, in this tensor's frame.

        It need not decay: it is never interpolated or differentiated spectrally on its own.
        Inside a solver, `t` defaults to the current time.
        """
        return self._coefficients([scalar_node(f, parameters)], t)[0]

    def _coefficients(self, nodes: Sequence[Node], t: float | None) -> list[Self]:
        space = self.lazy.space
        nodes = [bind(node, space.grid) for node in nodes]
        if t is None and space.time is None:
            nodes = [ex.without_time(node) for node in nodes]
        timed = (space.bound(n, t) if ex.uses(n, "t") else n for n in space.traced(nodes, t))
        return [self.like(Lazy(space, node)) for node in timed]

    def coordinate(self, axis: int | str) -> Self:
        """The physical coordinate along `axis`, a number or a name, as a coefficient."""
        space = self.lazy.space
        return self.like(Lazy(space, ex.Node("x", (axis_number(space.grid, axis),))))

    def diff(self, axis: int | str, order: int = 1) -> Self:
        """The derivative along a physical axis, given by its number or its name."""
        grid = self.lazy.space.grid
        direction = np.zeros(grid.ndim)
        direction[axis_number(grid, axis)] = 1.0
        result = self
        for _ in range(checks.count(order, "order")):
            form = result.lazy
            # Each recorded derivative may double the rank of a term.
            if not form.space.stepping and any(len(p.inner + p.outer) > 1 for p in form.pieces):
                form = result._evaluated()
            result = self.like(form.derivative(direction))
        return result

    def _total(self, parts: list[Self]) -> Self:
        forms = [part.lazy for part in parts]
        pieces = tuple(piece for form in forms for piece in form.pieces)
        return self.like(Lazy(self.lazy.space, ex.add(*(f.coefficient for f in forms)), pieces))

    def laplacian(self) -> Self:
        """The Laplacian in physical coordinates."""
        return self._total([self.diff(k, 2) for k in range(self.lazy.space.grid.ndim)])

    def _components(
        self, value: Any, name: str, t: float | None, parameters: Parameters
    ) -> list[Self]:
        field = value if isinstance(value, VectorField) else VectorField(value, name, parameters)
        return self._coefficients(field.nodes(self.lazy.space.grid), t)

    def advection(
        self, velocity: Any, t: float | None = None, *, parameters: Parameters = None
    ) -> Self:
        """``velocity·∇u``, for a list of coefficients, a matrix (``A @ x``) or a function."""
        parts = self._components(velocity, "velocity", t, parameters)
        return self._total([part * self.diff(k) for k, part in enumerate(parts)])

    def divergence(
        self, drift: Any, t: float | None = None, *, parameters: Parameters = None
    ) -> Self:
        """``∇·(drift u)``, with `drift` given as for `advection`."""
        parts = self._components(drift, "drift", t, parameters)
        return self._total([(part * self).diff(k) for k, part in enumerate(parts)])

    def diffusion(
        self, matrix: Any, t: float | None = None, *, parameters: Parameters = None
    ) -> Self:
        """``Σ ∂i ∂j (matrix_ij u)``, for one coefficient, a diagonal or a matrix of them."""
        space = self.lazy.space
        field = matrix if isinstance(matrix, DiffusionField) else DiffusionField(matrix, parameters)
        middle = space.frame(np.array([axis.middle for axis in space.grid.axes]))
        constant, varying = field.parts(space.grid, middle, space.time if t is None else t)
        field.warn_if_lopsided(varying, space, space.time if t is None else t)
        entries = self._coefficients([node for *_, node in varying], t)
        parts = [(entry * self).diff(i).diff(j) for entry, (i, j, _) in zip(entries, varying)]
        for k in np.flatnonzero(constant.any(axis=1)):
            parts.append(self.like(self.lazy.scaled(1.0).derivative(constant[k])).diff(int(k)))
        return self._total(parts)
