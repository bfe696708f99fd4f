"""Two axes, solved on their whole grid.

A flow around a plane has a high rank, and a projection of it is unstable until it is nearly whole.
Upwind differences on the same nodes precondition it instead.
"""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from coordflow.equations.coefficients import Coefficients
from coordflow.equations.form import Form, Term
from coordflow.fields import expressions as ex
from coordflow.fields.axes import Axis
from coordflow.fields.grid import Grid, node_points
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.fields.tabulate import is_polynomial, wrap
from coordflow.fields.walls import ABSORBING, NO_FLUX, Flux
from coordflow.integrate.damped import Damped, Map, Tuned
from coordflow.integrate.steady import Goal, Improver
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array, leading, length, unfolded
from coordflow.ridge.frame import Frame
from coordflow.steady.system import System

#: A larger grid is left to sweeps.
MOST_NODES = 150_000
# The differences are inverted at this share of the usual rate.
_SHIFT = 0.05
# The whole solution is at hand, so it is cut far below the level.
_CUT = 1e-2
# So many factorisations, at different frequencies, are kept for the next sweep.
_FACTORISATIONS = 4
# The candidates for slow modes have at most this many functions of an axis.
_MOST_FACTORS = 11


def _jumps(
    axis: Axis, velocity: Array, diffusion: Array, fixed: list[bool]
) -> tuple[Array, Array, Array]:
    """The rates of jumps up, down and out through a wall, from each node of the first index.
    A face whose value is `fixed` absorbs too.
    """
    gaps = np.diff(axis.nodes, append=axis.nodes[0] + axis.length)[:, None]
    cells, lost = axis.weights[:, None], np.zeros_like(velocity)
    up = (velocity.clip(0) + diffusion / gaps) / cells
    down = ((-velocity).clip(0) + diffusion / np.roll(gaps, 1, axis=0)) / cells
    for end, face, rates in zip((0, -1), (axis.lower, axis.upper), (down, up)):
        if axis.walls[end] == ABSORBING or fixed[end]:
            lost[end] = rates[end] + diffusion[end] / abs(face - axis.nodes[end]) / cells[end]
        if axis.polynomial and not axis.periodic:
            rates[end] = 0.0
    return up, down, lost


def _upwind_inverse(form: Form, grid: Grid, frame: Frame, shift: float | Array) -> Tuned:
    """Invert the shift less the equation in differences, on rows of weighted values."""
    nodes = np.stack(np.meshgrid(*(axis.nodes for axis in grid.axes), indexing="ij"), axis=2)
    at, inverse = Coefficients(form, wrap(frame(nodes.reshape(-1, 2)), grid)), frame.inverse.gamma
    # A generator is the transpose of the equation for a density that flows the other way.
    adjoint = any(term.flux == Flux.ADVECTIVE for term in form.linear)
    velocity = np.nan_to_num(at.velocity() @ inverse.T).reshape(nodes.shape) * (1 - 2 * adjoint)
    spreading = np.nan_to_num(inverse @ at.diffusion() @ inverse.T).diagonal(axis1=1, axis2=2)
    spreading = np.broadcast_to(spreading.clip(0), (velocity.size // 2, 2)).reshape(nodes.shape)
    own: NDArray[Any] = np.arange(velocity.size // 2).reshape(grid.shape)
    entries = [(shift - np.nan_to_num(at.rate()).clip(max=0), own, own)]
    for k, axis in enumerate(grid.axes):
        here, *parts = (a.swapaxes(0, k) for a in (own, velocity[..., k], spreading[..., k]))
        up, down, lost = _jumps(axis, parts[0], parts[1], [form.fixes(k, side) for side in (0, 1)])
        entries.append((up + down + lost, here, here))
        entries += [(-up, np.roll(here, -1, axis=0), here), (-down, np.roll(here, 1, axis=0), here)]
    values, rows, columns = (np.concatenate([p.ravel() for p in part]) for part in zip(*entries))
    # SciPy 1.11 factorises only a matrix whose indices are C ints.
    matrix = scipy.sparse.csc_array((values, (rows.astype(np.intc), columns.astype(np.intc))))
    roots = np.outer(*(axis.metric for axis in grid.axes)).ravel() ** (0.5 - adjoint)

    @lru_cache(maxsize=_FACTORISATIONS)
    def tuned(frequency: float) -> Map:
        shifted = matrix + 1j * frequency * scipy.sparse.identity(own.size) if frequency else matrix
        factors = scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        return lambda block: factors.solve((block * roots).T, "NT"[adjoint]).T / roots

    return tuned


def _smoothest(axis: Axis, count: int) -> Array:
    """``(count, n)``: the first harmonics of a periodic axis, or the first powers of another."""
    orders, places = np.arange(count)[:, None], 2 * (axis.nodes - axis.middle) / axis.length
    if axis.periodic:
        return np.cos(np.pi * ((orders + 1) // 2 * places + orders % 2 / 2))
    return places**orders


def pointwise(form: Form, grid: Grid, frame: Frame) -> dict[Term, float]:
    """A generator's terms that a plane applies node by node, since their tables would have a high
    rank. A flow is among them only if no wall needs to know of it.
    """
    units = [tuple(row) for row in np.eye(2).tolist()]
    diffusing = all(Term((unit,), ex.ONE, (unit,)) in form.linear for unit in units)
    flows = (
        diffusing
        and frame.is_identity
        and not any(NO_FLUX in pair or None in pair for pair in grid.walls)
    )
    return {
        term: factor
        for term, factor in form.linear.items()
        if len(ex.variables(term.weight, 2)) == 2
        and not (is_polynomial(term.weight) or ex.uses(term.weight, "user"))
        if not term.directions
        or (flows and term.flux == Flux.ADVECTIVE and len(term.directions) == 1)
    }


def _tables(form: Form, system: System, frame: Frame) -> dict[tuple[int, int], Array]:
    """The `pointwise` terms at the nodes of the quadrature, by their orders on the two axes."""
    if not (terms := pointwise(form, system.grid, frame)):
        return {}
    fine = Grid.of([basis.fine for basis in system.bases])
    at = Coefficients(form._replace(linear=terms), wrap(frame(node_points(fine)), fine))
    tables = at.of_order(0)[0].sum(axis=1), *-at.velocity().T
    return {
        orders: table.reshape(fine.shape)
        for orders, table in zip(((0, 0), (1, 0), (0, 1)), tables)
        if table.any()
    }


class _Whole(Damped):
    def __init__(
        self,
        system: System,
        losses: list[Array],
        tables: dict[tuple[int, int], Array],
        inverse: Tuned,
    ) -> None:
        first, second = system.sites(losses)
        left = np.tensordot(first.operator[0, 0].T, first.factors[0], 1)
        right = np.tensordot(second.operator[0, :, :, 0], second.factors[0], 1)
        super().__init__(left, np.eye(len(left))[:, None, None], right, ())
        self.push: Array | None = None
        if first.source and second.source:
            self.push = first.source.core[0, 0] @ second.source.core[0, :, :, 0]
        self._inverse, self._maps = inverse, (system.backs, system.intos)
        self._axes, self._tables = system.grid.axes, tables
        pairs = [*zip(system.bases, system.backs, system.intos)] if tables else []
        self._values = [
            [basis.values(order) @ back for order in (0, 1)] for basis, back, _ in pairs
        ]
        self._tests = [into @ basis.tests(0).T for basis, _, into in pairs]

    def _by_nodes(self, rows: Array) -> Array:
        (first, second), core = self._values, rows.reshape(-1, *self.shape[::2])
        values = sum(
            table * (first[i] @ core @ second[j].T) for (i, j), table in self._tables.items()
        )
        return np.asarray(self._tests[0] @ values @ self._tests[1].T).reshape(rows.shape)

    def at(self, stages: int | slice, single: bool = False) -> Map:
        product = super().at(stages, single)
        return product if not self._tables else lambda rows: product(rows) + self._by_nodes(rows)

    def dense(self, stage: int = 0) -> Array:
        matrix = super().dense(stage)
        return (
            matrix
            if not self._tables
            else matrix + np.array([*map(self._by_nodes, np.eye(self.size))]).T
        )

    def preconditioner(self, core: Array, rate: float) -> Tuned:
        (a, _, b), (backs, intos) = self.shape, self._maps
        singular = (
            isinstance(x, PolynomialAxis) and any((*x.powers, *x.lumped)) for x in self._axes
        )
        if not self._tables and any(singular):
            # Differences know nothing of the powers at a wall, and the axes' mean fields do.
            return super().preconditioner(core, rate)

        def inverse(rough: Map, rows: Any) -> Any:
            whole = backs[0] @ rows.reshape(-1, a, b) @ backs[1].T
            whole = rough(whole.reshape(len(whole), -1)).reshape(whole.shape)
            return (intos[0] @ whole @ intos[1].T).reshape(rows.shape)

        return lambda frequency: partial(inverse, self._inverse(frequency))

    def candidates(self, core: Array, count: int) -> Array:
        """The core times smooth functions. No inverse would bring up a mode that turns fast."""
        (backs, intos), most = self._maps, min(count, _MOST_FACTORS)
        whole = backs[0] @ core[:, 0] @ backs[1].T
        first, second = (_smoothest(axis, most) for axis in self._axes)
        factors = [np.outer(first[i], second[j]) for i in range(most) for j in range(most - i)]
        return (intos[0] @ (whole * factors) @ intos[1].T).reshape(-1, self.size)


class Plane(Improver):
    """Improves a block of `cores` of a system on two axes, whose `form` are in this `frame`."""

    # No basis is about to change, so one search goes all the way.
    spares, gain, steps = 3, 0.0, 80

    def __init__(
        self,
        system: System,
        form: Form,
        frame: Frame,
        cores: Cores,
        goal: Goal,
        seed: int,
        losses: list[Array],
    ) -> None:
        super().__init__(goal, len(cores[0]), 2, system.source is not None, seed)
        shift = _SHIFT * goal.rate + (np.add.outer(*losses).ravel() if losses else 0.0)
        inverse = _upwind_inverse(form, system.grid, frame, shift)
        self._operator = _Whole(system, losses, _tables(form, system, frame), inverse)
        self.block = (cores[0] @ cores[1][:, :, 0])[:, :, None]

    def sweep(self, shift: float) -> float:
        self.block, change = self.solved(self._operator, self.block, self._operator.push, shift)
        return change

    def cores(self) -> Cores:
        whole = self.block[:, :, 0] * self._weights[:, None, None]
        columns, allowed = unfolded(whole, 2), _CUT * self.unit * length(whole[0])
        basis, lost = leading(columns, allowed, self.goal.max_rank)
        self.capped = lost / length(whole) * (lost > self.unit * length(whole))
        return [train.times_right(whole, basis), basis.T[:, :, None]]
