"""TTOperator: a linear operator on fields, in tensor-train format with structured cores."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from coordflow.errors import require_memory
from coordflow.fields import checks
from coordflow.fields import grid as grids
from coordflow.fields.checks import DEFAULT_TOL
from coordflow.fields.construction import checked_cores
from coordflow.fields.differential import Differential, on_axis
from coordflow.fields.display import brief, grid_facts
from coordflow.fields.field import FTTField
from coordflow.fields.grid import Grid
from coordflow.fields.parser import bind, scalar_node
from coordflow.fields.pointwise import ARITHMETIC_TOL
from coordflow.kernels import cores as train
from coordflow.kernels import ttpy_bridge
from coordflow.kernels.linalg import Array, chop, length, svd
from coordflow.kernels.rounding import round_cores
from coordflow.kernels.terms import Action, Applied, OperatorCore, Term, Train, diagonal
from coordflow.kernels.threads import single_thread

#: Operators to apply one after the other, and a factor.
_Product = tuple[float, tuple[Sequence[OperatorCore], ...]]


def _structured(core: Array) -> OperatorCore:
    """Write a dense ``(R, n, n, R')`` core with as few matrices as span its slices."""
    r, n, _, s = core.shape
    u, values, vt = svd(core.transpose(0, 3, 1, 2).reshape(r * s, n * n))
    m = chop(values, 1e-16 * length(values))
    coefficients = (u[:, :m] * values[:m]).T.reshape(1, m, r, s)
    actions: tuple[Action, ...] = tuple(vt[:m].reshape(m, n, n))
    return OperatorCore(coefficients, actions)


class TTOperator:
    """A linear operator on `grid`.

    `tensor` is a ``tt.matrix`` or a list of ``(R, n, n, R')`` cores that act on the values at the
    nodes. The constructors keep derivatives and multiplications structured, which is far cheaper.
    """

    __array_ufunc__ = None
    #: The axes along which the operator is known to take derivatives.
    differentiated: tuple[int, ...] = ()

    def __init__(self, tensor: Any, grid: Grid) -> None:
        self._grid = grids.require_grid(grid)
        cores = [_structured(core) for core in checked_cores(tensor, grid, "matrix")]
        self._products: list[_Product] = [(1.0, (cores,))]

    @classmethod
    def _of(cls, grid: Grid, products: list[_Product], axes: Iterable[int] = ()) -> TTOperator:
        operator = TTOperator.__new__(TTOperator)
        operator._grid, operator._products = grid, products
        operator.differentiated = tuple(sorted(set(axes)))
        return operator

    @classmethod
    def _single(
        cls, grid: Grid, cores: Sequence[OperatorCore], axes: Iterable[int] = ()
    ) -> TTOperator:
        return cls._of(grid, [(1.0, (cores,))], axes)

    @classmethod
    def identity(cls, grid: Grid) -> TTOperator:
        """The identity."""
        return cls._single(grid, on_axis(grids.require_grid(grid).ndim, 0, None))

    @classmethod
    def derivative(cls, grid: Grid, axis: int | str, order: int = 1) -> TTOperator:
        """The derivative along one axis, given by its number or its name."""
        k = grids.axis_number(grids.require_grid(grid), axis)
        action = grid.axes[k].derivative_action(checks.count(order, "order"))
        return cls._single(grid, on_axis(grid.ndim, k, action), [k])

    @classmethod
    def multiplication(
        cls, factor: Any, grid: Grid | None = None, tol: float = 1e-10
    ) -> TTOperator:
        """Multiplication by a field, or by a number, expression or function on `grid`."""
        if not isinstance(factor, FTTField):
            on = grids.require_grid(grid)
            factor = FTTField.from_node(bind(scalar_node(factor), on), on, tol, None, 0)
        grids.require_same(factor.grid, grid or factor.grid)
        return cls._single(factor.grid, diagonal(factor.own_cores))

    @classmethod
    def laplacian(cls, grid: Grid) -> TTOperator:
        """The Laplacian, of rank 2."""
        return cls.second_order(grid, diffusion=np.eye(grids.require_grid(grid).ndim))

    @classmethod
    def second_order(
        cls, grid: Grid, drift: ArrayLike | None = None, diffusion: ArrayLike | None = None
    ) -> TTOperator:
        """``Σ drift[i, j] x_j ∂_i + Σ diffusion[i, j] ∂_i ∂_j``, of rank at most d + 2."""
        d = grids.require_grid(grid).ndim
        operator = Differential.zero(d)
        if drift is not None:
            operator.drift[:, :d] = checks.shaped(drift, (d, d), "drift")
        if diffusion is not None:
            operator.diffusion += checks.shaped(diffusion, (d, d), "diffusion")
        used = np.hstack([operator.drift, operator.diffusion, operator.diffusion.T]).any(axis=1)
        return cls._single(grid, operator.cores(grid), np.flatnonzero(used).tolist())

    @property
    def grid(self) -> Grid:
        """The grid."""
        return self._grid

    @property
    def ranks(self) -> tuple[int, ...]:
        """The d + 1 ranks as stored. Sums add them until `round`."""
        terms = self._terms(Train(train.constant(1.0, self._grid.shape)))
        return (1, *(sum(t.ranks[k] for _, t in terms) for k in range(1, self._grid.ndim)), 1)

    @property
    def cores(self) -> list[Array]:
        """Dense ``(R, n, n, R')`` cores."""
        shape = self._grid.shape
        trains = []
        for factor, chain in self._products:
            dense = [core.dense(n) for core, n in zip(chain[0], shape, strict=True)]
            for operator in chain[1:]:
                for core, inner in zip(operator, dense, strict=True):
                    size = inner.size * math.prod(core.coefficients.shape[2:])
                    require_memory(size, "a dense operator core")
                dense = [
                    np.einsum("aijb,cjkd->acikbd", core.dense(n), inner, optimize=True).reshape(
                        -1, n, n, core.coefficients.shape[3] * inner.shape[3]
                    )
                    for core, inner, n in zip(operator, dense, shape, strict=True)
                ]
            trains.append(train.scale([c.reshape(len(c), -1, c.shape[3]) for c in dense], factor))
        return [c.reshape(len(c), n, n, -1) for c, n in zip(train.add(trains), shape, strict=True)]

    @property
    def tt(self) -> Any:
        """The operator as a ``tt.matrix``."""
        return ttpy_bridge.to_ttpy(self.cores, "matrix")

    @single_thread
    def round(self, tol: float | None = None, max_rank: int | None = None) -> TTOperator:
        """Truncate in the weighted Hilbert-Schmidt norm. The defaults are those of a field."""
        tol = checks.tolerance((0.0 if max_rank else DEFAULT_TOL) if tol is None else tol)
        scales = [
            np.sqrt(np.outer(a.weights, 1 / a.weights)).reshape(-1, 1) for a in self._grid.axes
        ]
        flat = [
            c.reshape(len(c), -1, c.shape[3]) * s for c, s in zip(self.cores, scales, strict=True)
        ]
        rounded = round_cores(flat, tol, checks.rank_cap(max_rank)).cores
        triples = zip(rounded, scales, self._grid.shape, strict=True)
        cores = [_structured((c / s).reshape(len(c), n, n, -1)) for c, s, n in triples]
        return self._single(self._grid, cores, self.differentiated)

    def _terms(self, operand: Term) -> list[tuple[float, Term]]:
        terms = []
        for factor, chain in self._products:
            term = operand
            for operator in chain:
                term = Applied(operator, term)
            terms.append((factor, term))
        return terms

    def apply(
        self, field: FTTField, tol: float = DEFAULT_TOL, max_rank: int | None = None
    ) -> FTTField:
        """The operator times `field`, rounded without being formed."""
        if not isinstance(field, FTTField):
            raise TypeError(f"an operator applies to an FTTField, got {type(field).__name__}")
        grids.require_same(self._grid, field.grid)
        field.warn_if_cut_off(self.differentiated, derivative=True)
        terms, cap = self._terms(Train(field.own_cores)), checks.rank_cap(max_rank)
        return field.with_cores(grids.combine(self._grid, terms, checks.tolerance(tol), cap).cores)

    @overload
    def __matmul__(self, other: FTTField) -> FTTField: ...
    @overload
    def __matmul__(self, other: TTOperator) -> TTOperator: ...
    def __matmul__(self, other: FTTField | TTOperator) -> FTTField | TTOperator:
        if not isinstance(other, TTOperator):
            return self.apply(other, ARITHMETIC_TOL)
        grids.require_same(self._grid, other._grid)
        pairs = itertools.product(self._products, other._products)
        products = [(a * b, inner + outer) for (a, outer), (b, inner) in pairs]
        return self._of(self._grid, products, self.differentiated + other.differentiated)

    def __add__(self, other: TTOperator) -> TTOperator:
        if not isinstance(other, TTOperator):
            return NotImplemented
        grids.require_same(self._grid, other._grid)
        axes = self.differentiated + other.differentiated
        return self._of(self._grid, self._products + other._products, axes)

    def __mul__(self, other: float) -> TTOperator:
        factor = checks.real_number(other, "an operator's factor (use @ to apply or compose)")
        products = [(factor * own, chain) for own, chain in self._products]
        return self._of(self._grid, products, self.differentiated)

    __rmul__ = __mul__

    def __neg__(self) -> TTOperator:
        return self * -1.0

    def __sub__(self, other: TTOperator) -> TTOperator:
        return self + -other if isinstance(other, TTOperator) else NotImplemented

    def __repr__(self) -> str:
        facts = {"shape": brief(self._grid.shape), "ranks": brief(self.ranks)}
        facts |= grid_facts(self._grid)
        return f"<TTOperator {', '.join(f'{name}={value}' for name, value in facts.items())}>"
