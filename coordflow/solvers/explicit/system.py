"""Evaluate a right-hand side on bare cores in a given frame."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from coordflow.equations.form import Form
from coordflow.fields import FTTField
from coordflow.fields import expressions as ex
from coordflow.fields.differential import Differential
from coordflow.fields.grid import Grid
from coordflow.fields.walls import ABSORBING
from coordflow.kernels.cross import Pivots
from coordflow.kernels.linalg import Array
from coordflow.kernels.terms import Applied, Term, Train
from coordflow.ridge.frame import Frame
from coordflow.ridge.lazy import Lazy, Lowered, Space
from coordflow.ridge.tensor import RightHandSide, evaluate_rhs
from coordflow.solvers.explicit.boundary import Conditions, Timed


class Slope(NamedTuple):
    """A right-hand side at the state `operand`, not yet rounded."""

    space: Space
    operand: Train
    lowered: Lowered
    #: What holds at the walls, if there are any.
    walls: Conditions | None = None

    @property
    def forced(self) -> bool:
        """Whether a term does not vanish with the solution, so that the box must also hold it."""
        return self.space.forced or self.lowered.source != ex.ZERO

    def operator_rank(self) -> int:
        """The summed ranks of the coefficients that are not affine."""
        tables = [self.space.table(p.weight) for p in self.lowered.pieces if p.weight.op != "const"]
        return sum(
            max(FTTField.of(t, self.space.grid).round(100 * self.space.tol).ranks) for t in tables
        )

    def coupling(self, generator: Array) -> float:
        """A bound on the rate of the terms that involve two axes, and so can raise a rank."""
        lowered, grid = self.lowered, self.space.grid
        if (
            lowered.pieces
            or self.forced
            or self.walls
            or list(lowered.differentials) != [self.operand]
        ):
            return math.inf
        own, apart = lowered.differentials[self.operand], 1 - np.eye(grid.ndim)
        waves, lengths = np.array([(axis.bandwidth, axis.length) for axis in grid.axes]).T
        drift = np.abs(own.drift + generator)[:, :-1] * apart
        return float(waves @ (drift @ lengths / 2 + np.abs(own.diffusion * apart) @ waves))

    def terms(
        self, generator: Array | None = None, exact: Sequence[Array] | None = None
    ) -> list[tuple[float, Term]]:
        """The terms, plus the motion of the frame, less the part that is integrated exactly."""
        terms = self._unheld(generator, exact)
        if self.walls is None:
            return terms
        return self.space.held(terms + self.walls.losses(self.space, self.operand))

    def leaking(self) -> Array | None:
        """``(d, 2)``: how fast mass leaves through each face, if a wall absorbs."""
        if self.walls is None or not any(ABSORBING in pair for pair in self.space.grid.walls):
            return None
        losses = self.walls.losses(self.space, self.operand)
        return self.walls.leaking(self.space, self._unheld(None, None), losses)

    def _unheld(
        self, generator: Array | None, exact: Sequence[Array] | None
    ) -> list[tuple[float, Term]]:
        lowered, grid = self.lowered, self.space.grid
        if exact is None and (generator is None or not generator.any()):
            return lowered.terms(self.space)
        others = dict(lowered.differentials)
        own = others.pop(self.operand, None) or Differential.zero(grid.ndim)
        if generator is not None:
            own = Differential(own.potential, own.drift + generator, own.diffusion)
        local = None if exact is None else [-matrix for matrix in exact]
        terms: list[tuple[float, Term]] = [(1.0, Applied(own.cores(grid, local), self.operand))]
        if others or lowered.pieces or lowered.fluxes or lowered.source != ex.ZERO:
            terms += lowered._replace(differentials=others).terms(self.space)
        return terms


class System:
    """The equation of one run. Coefficients are kept for as long as the frame and grid stay."""

    def __init__(self, rhs: RightHandSide, coefficient_tol: float) -> None:
        self.rhs, self.coefficient_tol = rhs, coefficient_tol
        #: Whether any evaluation so far had a source.
        self.forced = False
        self._warm: dict[Any, Pivots] = {}
        self._space: Space | None = None
        #: The recorded equation, if the grid has walls and it can be recorded.
        self.recorded: Timed | None = None
        self._walls: tuple[tuple[Form | None, Grid], Conditions] | None = None

    def conditions(self, grid: Grid, frame: Frame, time: float) -> Conditions:
        """What holds at the walls at this time."""
        key = None if self.recorded is None else self.recorded(time), grid
        if self._walls is None or self._walls[0] != key:
            self._walls = key, Conditions.of(*key, frame)
        return self._walls[1]

    def __call__(self, field: FTTField, frame: Frame, time: float, tol: float) -> Slope:
        """The right-hand side, with any inner products rounded to `tol`."""
        space = self._space_for(field.grid, frame)
        space.time, space.tol = time, tol
        form, walls = Lazy.of(space, field.own_cores), None
        if space.walls:
            walls = self.conditions(field.grid, frame, time)
            held = [(k, axis) for k, axis in space.walls.items() if any(walls.held[k])]
            space.projections = {k: axis.holding(walls.held[k])[0] for k, axis in held}
        lowered = evaluate_rhs(self.rhs, form, time, field).lower(whole=True)
        slope = Slope(space, form.pieces[0].operand, lowered, walls)
        self.forced |= slope.forced
        return slope

    def _space_for(self, grid: Grid, frame: Frame) -> Space:
        space = self._space
        if space is not None and space.grid == grid and space.frame == frame:
            space.table.forget_stale()
            return space
        if space is not None and space.grid.shape != grid.shape:
            self._warm.clear()
        self._space = Space(grid, frame, self.coefficient_tol, self._warm)
        return self._space
