"""Solve ever more finely, on ever better grids, until two answers agree.

Before each further solve the last result is tilted. So two answers agree only if the solver finds
its way back, which it cannot where wells are weighed by roundoff or the answer is not unique.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from coordflow.fields import FTTField
from coordflow.fields.grid import Grid
from coordflow.fields.polynomial import PolynomialAxis
from coordflow.integrate.steady import Goal, Improver, Sweeps
from coordflow.kernels import cores as train
from coordflow.kernels.cores import Cores
from coordflow.kernels.linalg import Array
from coordflow.ridge.frame import Frame
from coordflow.run.forms import points_under
from coordflow.steady import sizing, sponge
from coordflow.steady.framing import Outset
from coordflow.steady.plane import MOST_NODES, Plane, pointwise
from coordflow.steady.posed import Posed
from coordflow.steady.system import System, field_of, profiles, projected
from coordflow.watch import busy

logger = logging.getLogger("coordflow")

#: Two answers may differ by this many times tol. The second is some ten times as accurate.
AGREEMENT = 5.0
# The levels of truncation begin here, and fall by at most this factor until they reach this many
# times tol. From there on they fall by between the last two factors.
_ROUGH, _STRIDE, _FIRST, _LEAST_FALL, _MOST_FALL = 1e-2, 100.0, 3.0, 10.0, 100.0
# Below this level the sweeps would fit roundoff.
_FINEST = 1e-13
# A tilt changes the answer by about this many times the agreement.
_TILT = 3.0
# The search ends after this many solves in a row that have not halved the gap, or after one if
# an axis can get no more points.
_PATIENCE = 3
# Sweeps end once the change is below this many times a bond's truncation, or after so many.
_SETTLED, _MOST_SWEEPS = 5.0, 30
# Projections of the operator are stable only on a grid that holds the solution to this level.
# Sweeps that go on changing it by the second figure look for one.
_RESOLVED, _ASTRAY = 1e-4, 0.3
# Beyond the rough level, a search for modes may go astray so often. Each time inflates the ranks.
_MOST_STRAYS = 1
# A stalled search for modes leaves this share of its change as noise, for which no grid is grown.
_NOISE = 0.3
# A solve changes its grid at most so often. Each change may double an axis.
_MOST_GRIDS = 12
# A change of the grid takes along the axes that are crowded at this share of the level.
_NEARLY = 0.25
# The coefficients are this much more accurate than the level.
_COEFFICIENTS = 0.1
# A shift of this share of the usual rate is lost in roundoff. The first sweep has the second share.
_NO_SHIFT, _OPENING = 1e-15, 0.1
# Sweeps have stalled once a change is above this share of the one before.
_STALL = 0.9


class State(NamedTuple):
    """A block of weighted cores that solves `system`. `matrix` is the operator on its modes."""

    block: Cores
    matrix: Array
    system: System
    frame: Frame
    rate: float
    #: What a cap on the rank has taken.
    capped: float
    #: Whether the search for modes was given up after this state, since it did not settle.
    abandoned: bool = False

    @property
    def grid(self) -> Grid:
        return self.system.grid

    def field(self, weights: Array | None = None) -> FTTField:
        """A combination of the functions, by default the first."""
        first = np.eye(len(self.block[0]))[0]
        return field_of(self.block, self.grid, first if weights is None else weights)


def _tilted(block: Cores, grid: Grid, size: float, rng: np.random.Generator) -> Cores:
    """The block times a smooth product, which moves each mean by about `size` deviations."""
    result = []
    for core, profile in zip(block, profiles(block, grid), strict=True):
        axis, (mean, spread) = profile.axis, profile.moments()
        shape = np.tanh((axis.nodes - mean) / max(2 * spread, 4 / axis.bandwidth)) * 2
        if axis.periodic:
            shape = np.sin(2 * math.pi * axis.nodes / axis.length + rng.uniform(0, math.pi))
        result.append(core * np.exp(rng.choice([-size, size]) * shape)[:, None])
    return result


class Refinement:
    """The search for so many `modes`, or with 0 for a steady state.

    `source` gives a further source on any grid. With modes, the equation's own is left out.
    """

    def __init__(
        self,
        problem: Posed,
        outset: Outset,
        modes: int,
        source: Callable[[Grid], Cores] | None = None,
    ) -> None:
        self.problem, self.modes, self.source = problem, modes, source
        self.frame, self.grid, self.block, self.rate, self.balanced = outset
        self.rng, self.count = np.random.default_rng(0), 0
        self._strays = 0
        self._refining, self._weighed = False, self.balanced
        # The sweeps begin as time steps, which keep the solution positive, and lengthen them.
        self._change = 1.0

    def _regrid(self, grid: Grid) -> bool:
        field = field_of(self.block, self.grid, np.eye(len(self.block[0]))[0])
        if grid != self.grid:
            inside = self.frame.inverse(points_under(field, self.frame, 8))
            grid = sizing.confined(self.problem, self.frame, grid, inside)
            grid = self.problem.laid_out(grid, self.frame)
        pairs = zip(grid.axes, self.grid.axes, strict=True)
        if all(a.size == b.size and abs(a.length / b.length - 1) < 1e-6 for a, b in pairs):
            return False
        self.block, self.grid = projected(self.block, self.grid, grid), grid
        return True

    @busy("solving its linear system. A looser tol, a max_rank or more diffusion is faster")
    def _swept(self, level: float) -> State:
        """Solve on the present grid, unless that turns out to be far too poor."""
        field = field_of(self.block, self.grid, np.eye(len(self.block[0]))[0])
        own = not self.modes and self.source is None
        d, source = self.grid.ndim, self.source(self.grid) if self.source else None
        whole = d == 1 or (d == 2 and math.prod(self.grid.shape) <= MOST_NODES)
        apart = pointwise(self.problem.terms, self.grid, self.frame) if whole and d == 2 else {}
        operator = self.problem.operator(field, self.frame, _COEFFICIENTS * level, own, apart)
        weighed = self._weighed and not whole
        system = System(operator, source, self.block, weighed, None if whole else self.rate)
        # On an element that has only a small share of its axis, an error acts so much faster.
        graded = (axis for axis in self.grid.axes if isinstance(axis, PolynomialAxis) and not whole)
        finest = min((share or 1.0 for axis in graded for share in axis.lumped), default=1.0)
        goal = Goal(
            self.modes,
            max(level * finest, _FINEST),
            self.rate,
            self.problem.max_rank,
            self.balanced and not whole,
        )
        forced, self.count = system.source is not None, self.count + 1
        cores = system.into(self.block)
        # What circles at the faces also slows the iteration on a plane. Sweeps gain nothing.
        circling = not (self.balanced or forced) and (self.modes or (whole and d == 2))
        losses = [sponge.losses(axis, self.rate) for axis in system.grid.axes]
        losses = losses if circling and any(map(np.any, losses)) else []
        sweeps: Improver
        if whole and d == 2:
            sweeps = Plane(system, self.problem.terms, self.frame, cores, goal, self.count, losses)
        else:
            sweeps = Sweeps(system.sites(losses), cores, goal, self.count)
        shift, last, size = math.inf, math.inf, 0
        for count in range(1, _MOST_SWEEPS + 1):
            shift = min(shift / 4, self._change**2) * (not whole)
            # Until a sweep has enriched the bases, the local problems may be singular.
            least = _OPENING if count == 1 and not whole else _NO_SHIFT
            self._change = change = sweeps.sweep(max(shift, least) * self.rate)
            stalled = change > _STALL * last and sweeps.size <= size and count > 3
            # What is still to come, if the changes go on falling as they do.
            to_come = change / (1 - min(change / (last or 1.0), _STALL))
            if count > 1 and (
                to_come < _SETTLED * max(sweeps.unit / finest, sweeps.capped) or stalled
            ):
                break
            if count > 2 and change > _ASTRAY:
                found = profiles(system.back(sweeps.cores()), self.grid)
                if sizing.relieved(found, _RESOLVED, _RESOLVED) != self.grid:
                    break
            last, size = change, max(size, sweeps.size)
        self.block = system.back(sweeps.cores())
        logger.debug(
            "level %.0e: %d sweeps to a change of %.0e, at rank %d on up to %d points",
            *(level, count, change, max(train.ranks(self.block)), max(self.grid.shape)),
        )
        self._change = change
        return State(self.block, sweeps.matrix, system, self.frame, self.rate, sweeps.capped)

    def solve(self, level: float, ahead: float, grids: int = _MOST_GRIDS) -> State:
        """Solve to this level, on a grid that holds it. One that must grow aims further `ahead`."""
        for left in reversed(range(grids)):
            state = self._swept(level)
            if self.modes and self._refining and self._change > _ASTRAY:
                # In the plain norm, a few functions of an axis can feign a slow mode. The weighed
                # one shows the axes' own flows as they are, but a circling flow less well.
                self._strays, self._weighed = self._strays + self._weighed, True
            if self._strays > _MOST_STRAYS:
                return state._replace(abandoned=True)
            noise = max(level, state.capped, _NOISE * self._change * bool(self.modes))
            seen = _RESOLVED if self._change > _ASTRAY else noise
            found = profiles(self.block, self.grid)
            wanted = sizing.relieved(found, seen, min(ahead, seen))
            if wanted != self.grid:
                wanted = sizing.relieved(found, _NEARLY * seen, min(ahead, _NEARLY * seen))
            if not (left and self._regrid(wanted)):
                break
        return state

    def rough(self) -> State:
        """A first solution, good enough to tell whether there is any."""
        level = max(min(_ROUGH, _FIRST * self.problem.tol * _STRIDE**2), _ROUGH / 10)
        self.level = level
        return self.solve(level, level / 10)

    def _advance(self, level: float, tilt: float, grids: int) -> State:
        # What is seen at the last level foretells the room that the next one needs.
        wanted = sizing.relieved(profiles(self.block, self.grid), self.level / 2, level)
        if tilt:
            self.block = _tilted(self.block, self.grid, tilt, self.rng)
        self._regrid(sizing.nudged(wanted))
        self.level = level
        return self.solve(level, level / 3, grids)

    def reach(self, level: float) -> State:
        """A solution at this level, by way of rougher ones."""
        self.level = max(level, _ROUGH / 10)
        state = self.solve(self.level, self.level / 3)
        while self.level > level and not state.capped:
            state = self._advance(max(self.level / _STRIDE, level), 0.0, _MOST_GRIDS)
        return state

    def converge(
        self, state: State, gap: Callable[[State, State], float], grids: int = _MOST_GRIDS
    ) -> tuple[State, float]:
        """From the `rough` state on: the last solution, and its gap to the one before.

        Each solve tries at most so many `grids`.
        """
        tol, error, self._refining = self.problem.tol, math.inf, True
        while self.level > 1.01 * _FIRST * tol and not state.capped:
            level = max(self.level / _STRIDE, _FIRST * tol)
            before, state = state, self._advance(level, 0.0, grids)
            if state.abandoned:
                return before._replace(abandoned=True), error
            error = gap(before, state)
        fall, best, failures = _LEAST_FALL, math.inf, 0
        stalled: list[tuple[float, State]] = []
        while True:
            tilt = min(_TILT * AGREEMENT * tol, 0.3)
            before, state = state, self._advance(max(self.level / fall, _FINEST), tilt, grids)
            if state.abandoned:
                return before._replace(abandoned=True), error
            error = gap(before, state)
            logger.debug("the last two answers differ by %.1e", error)
            best, failures = (error, 0) if error < best / 2 else (best, failures + 1)
            stalled = [*stalled * bool(failures), (error, state)]
            patience = 1 if any(map(sizing.at_limit, self.grid.axes)) else _PATIENCE
            if error <= AGREEMENT * tol:
                return state, error
            if failures >= patience or state.capped:
                # Roundoff grows with the grid, so the last answer need not be the best. Gaps that
                # have stopped falling add up, and the least may be small by chance.
                closest = sorted(stalled, key=lambda each: each[0])[:2]
                return state if state.capped else closest[0][1], len(stalled) * closest[-1][0]
            fall = min(max(error / tol / AGREEMENT, _LEAST_FALL), _MOST_FALL)
