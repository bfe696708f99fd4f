"""The local problems of one step, each solved over the whole span between the bases beside it.

A density that spreads over many axes, or drains through walls, keeps its shape long after its norm
has gone. So a large fall of the norm is taken out of the equation as a constant rate, and so is a
large rise of what is no density. On that *level* path all times count alike, for the solves as for
the balance of the moments.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from coordflow.discretize.weak import Discretised
from coordflow.errors import Unsuited, require_memory
from coordflow.integrate.enrichment import Place
from coordflow.integrate.environment import Stagewise
from coordflow.integrate.local import LocalEquation, Path
from coordflow.kernels import krylov
from coordflow.kernels.linalg import Array, length
from coordflow.kernels.radau import Tableau

#: The bases hold the solution at these shares of a step. Tails may travel far between fewer.
STOPS = tuple(j / 8 for j in range(1, 9))

# A solve may lose the first of these shares of one site's part of the allowed error. Its products
# may leave out terms that change the solution by the second.
_SOLVE, _LEFT_OUT = 0.1, 0.01
# A local solve holds about this many cores at once.
_CORES_HELD = 60
# Products in float32 are twice as fast, and err by this share of the operator's size.
_SINGLE = 2e-7
# A path counts as level while the logarithm of its norm changes by less than the first of these. A
# few stages follow an exponential badly, so with them the second holds.
_LEVEL, _LEVEL_IN_STAGES = 2.0, 0.5


class Conditions(NamedTuple):
    """What a run asks of its steps."""

    max_rank: int | None
    #: Whether the run restores the solution's mass, so that only the shape has to converge.
    rescaled: bool
    #: This is told the size of the basis at every bond that is passed.
    pulse: Callable[[int], None]
    #: Whether to drive the middle stage's exponential, in place of collocation.
    driven: bool = False


class Solved(NamedTuple):
    """A projected start and the level path from it, in these functions of the axis."""

    start: Array
    path: Path
    vectors: Array
    #: At a sweep's last site, the path over which an outflow is integrated.
    falling: Path

    @property
    def states(self) -> Array:
        """The start, and then the path's."""
        return np.concatenate([self.start[None], self.path.states])


def shapes_of(states: Array) -> Array:
    """The states at unit norm, but for those that are as good as zero beside the last."""
    norms = np.linalg.norm(states.reshape(len(states), -1), axis=1)
    return states / np.maximum(norms, 1e-3 * norms[-1] or 1.0)[:, None, None, None]


class Solves:
    """For a step from a start of unit norm, whose sites may each err by `unit`."""

    def __init__(
        self,
        stages: Sequence[Discretised],
        span: float,
        unit: float,
        method: Tableau | None,
        conditions: Conditions,
    ) -> None:
        self._stages, self._span, self._unit = stages, span, unit
        self._method, self._conditions = method, conditions
        #: The operations spent on products so far, and about the size of the local operators.
        self.work, self.stiffness = 0.0, 0.0
        #: The logarithm of the factor that is taken out of the solution over the step.
        self.fall = 0.0
        self._warm = False
        # A levelled source would vary in time, and a few nodes cannot integrate a steep outflow.
        outflow = stages[-1].absorbing and method is not None
        self._may_level = not (outflow or any(each.source for each in stages))

    def levelled(self, states: Array) -> Array:
        """Take out the fall that these states of the last path show, if that is large."""
        rise = math.log(length(states[-1]) or 1.0)
        change = min(rise, self.fall) if self._conditions.rescaled else rise
        level = _LEVEL if self._method is None else _LEVEL_IN_STAGES
        if not (self._warm and self._may_level and abs(change) > level):
            return states
        self.fall -= change
        return shapes_of(states) * math.exp(rise - change)

    def _local(self, place: Place, fall: float, last: bool) -> LocalEquation:
        (left, site, right), equation = place[:3], self._stages[-1]
        single = _SINGLE * self._span * self.stiffness < _SOLVE * self._unit and not equation.walled
        single = single and krylov.fits_single(self._span)
        rates = _LEFT_OUT * self._unit / self._span, fall / self._span
        operator = Stagewise(left, site, right, single, *rates)
        start, pushes = left.joined(site)
        source = np.zeros((len(self._stages), operator.size)) if pushes else None
        for stage, push in pushes.items():
            assert source is not None
            source[stage] = (push @ right.pushes[stage].T).ravel()
        core = (start @ right.start.T).reshape(operator.shape)
        traits, rescaled = (
            (equation.walled, last),
            self._conditions.rescaled and equation.conserving,
        )
        return LocalEquation(operator, core, source, None, None, *traits, rescaled=rescaled)

    def _path(self, local: LocalEquation, size: float, guess: Array) -> Path | None:
        atol, known = _SOLVE * self._unit * size, guess if self._warm else None
        if self._method is None:
            path = local.flow(self._span, atol, STOPS)
        elif not self._conditions.driven:
            path = local.collocated(self._method, self._span, atol, known)
        elif (path := local.driven(self._method, self._span, atol, STOPS, known)) is None:
            raise Unsuited
        assert isinstance(local.operator, Stagewise)
        self.work, self._warm = self.work + local.operator.work, True
        return path if path is not None and np.isfinite(path.states).all() else None

    def __call__(self, place: Place, guess: Array, last: bool) -> Solved | None:
        """Solve at a site, which may be the `last` of its sweep. None if that fails."""
        require_memory(_CORES_HELD * guess[0].size, "a step at this rank")
        local = self._local(place, self.fall, last)
        path = falling = self._path(local, place.size, guess)
        if last and self.fall and self._stages[-1].absorbing:
            falling = self._path(self._local(place, 0.0, last), place.size, guess)
        if path is None or falling is None:
            return None
        return Solved(local.start, path, place.site.vectors, falling)
