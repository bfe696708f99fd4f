"""The grid of a run with long steps: it holds the solution and the sources, within the limits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from coordflow.adapt.estimate import Estimate
from coordflow.adapt.grid import extents, layers, survey
from coordflow.adapt.grid.extents import Crowding, Extent, Levels
from coordflow.adapt.grid.periods import Periods
from coordflow.adapt.grid.survey import Demand
from coordflow.adapt.rates import Rates
from coordflow.equations.coefficients import may_have_limits
from coordflow.equations.form import Form
from coordflow.errors import CoordflowError, limits
from coordflow.fields.axes import Axis
from coordflow.fields.expressions import Node
from coordflow.fields.grid import Grid
from coordflow.fields.resolution import Profile
from coordflow.integrate.path import Iterate, Task
from coordflow.kernels.linalg import Array
from coordflow.run.forms import points_under
from coordflow.run.guards import Guard
from coordflow.run.state import RunState

# A limit is looked for along this many lines through the solution.
_LINES = 5
# A run whose grid is at its largest goes on with a warning if the error is below this.
_TOLERABLE = 1e-2
# What the equation creates beyond the bandwidth is a rough bound, so it counts at this many times
# the level, and only if it is this many times the top modes' share, as in a spectrum with gaps.
_CREATED_ROOM = 10
# What lies at a face rings in the modes, and at the other face, by up to this factor.
_RINGING = 30
# On a fixed grid it can only warn, which takes at least this share of the solution.
_LEAST_ALIASING = 1e-3
# Points are dear on the array. In a sweep they cost little, moments are sensitive to them, and one
# crowded axis repeats the step for all. So there an open axis gets this many times the bandwidth.
_AMPLE = 1.25
# What a flow leaves behind of a solution is no guide to the grid, once it is so many times smaller.
_FADED = 10
# A step on the array can end early, so it gets room for at most so many halves of the last one.
_LITTLE_AHEAD = 2.0
# Below this share of its final width, the layer of a jump is still as good as bare.
_THINNEST = 0.1
# Noise gathers where the solution is not, and there reaches this many times the estimate of it.
_GATHERED = 3


class GridPolicy:
    """Decides on the grid. It never changes the state."""

    def __init__(self, state: RunState, guard: Guard) -> None:
        self.state, self.guard = state, guard
        self._demands: dict[tuple[Node, bytes], Demand] = {}
        #: Whether the box has met a place where the equation is not defined, since this was reset.
        self.limited = False
        #: Whether to look for such places. Fitted coefficients say nothing of them.
        self.confined = True
        self._limits: tuple[Form, bool] | None = None
        self.periods = Periods()

    def _demand(self, stages: Sequence[Form]) -> Demand:
        state, known, self._demands = self.state, self._demands, {}
        demand = Demand.nothing(state.field.ndim)
        # No source can lie outside a closed box, so there one stage shows enough.
        stages = stages[-1:] if all(axis.closed for axis in state.field.grid.axes) else stages
        for source in dict.fromkeys(node for form in stages for node in form.forcing):
            key, grid = (source, state.frame.matrix.tobytes()), state.field.grid
            if source.op != "const":
                found = known.get(key) or survey.locate(
                    source, grid, state.frame, self.guard.tol / 100
                )
                self._demands[key], demand = found, demand.joined(found)
        return demand

    def _least(self, k: int, demand: Demand) -> Extent:
        return Extent(demand.lower[k], demand.upper[k], demand.band[k]).on(
            self.state.field.grid.axes[k]
        )

    def _confined(self, form: Form, k: int, extent: Extent) -> Extent:
        """The extent, cut back to where the equation is defined."""
        state, grid = self.state, self.state.field.grid
        axis, extent = grid.axes[k], extent.on(grid.axes[k])
        if self._limits is None or self._limits[0] is not form:
            self._limits = form, self.confined and may_have_limits(form)
        if axis.closed or not self._limits[1] or not state.field.schmidt.norm:
            return extent
        inside = state.frame.inverse(points_under(state.field, state.frame, _LINES))
        lower, upper = (
            face if wall else survey.limit(form, grid, state.frame, inside, k, face)
            for face, wall in zip(extent[:2], axis.walls, strict=True)
        )
        self.limited |= (lower, upper) != extent[:2]
        return Extent(lower, upper, extent.band)

    def _unsealed(self, task: Task, k: int, extent: Extent) -> Extent:
        """The extent, but not beyond a face that the flow seals. Only ringing lies there, and a
        wider box would meet a faster flow, which makes more of it.
        """
        own, frame = Extent.of(task.grid.axes[k]), task.stages[0].frame
        if task.moving or not self.confined or own.holds(extent._replace(band=0.0)):
            return extent
        sealed = (survey.sealed(stage.form, task.grid, frame, k) for stage in task.stages)
        low, high = np.all([*sealed], axis=0)
        return Extent(
            max(extent.lower, own.lower) if low else extent.lower,
            min(extent.upper, own.upper) if high else extent.upper,
            extent.band,
        )

    def _free(self) -> list[int]:
        state = self.state
        axes = enumerate(state.field.grid.axes) if state.box.follows else ()
        return [k for k, axis in axes if k not in state.pinned or axis.polynomial]

    def before(self, stages: Sequence[Form], checked: bool) -> Grid:
        """The grid for a step. Unless its limits are `checked` already, they are now."""
        axes, demand = list(self.state.field.grid.axes), self._demand(stages)
        for k in self._free():
            own = Extent.of(axes[k])
            wanted = own.covering(self._least(k, demand))
            self.periods.cover(k, demand.band[k])
            if wanted != own or not checked:
                wanted = self._confined(stages[-1], k, wanted)
            if not _same(wanted, own):
                axes[k] = self._within_limit(k, wanted.axis(axes[k]), 1.0, "to cover the source")
        return Grid.of(axes)

    def _within_limit(self, k: int, axis: Axis, share: float, purpose: str) -> Axis:
        """The axis if it is not too large. Else the largest one, and a warning or an error."""
        state, old = self.state, self.state.field.grid.axes[k]
        most = max(limits.axis_points - 1 | 1, old.size)
        if axis.size <= most:
            return axis
        remedy = "If the solution is sound, loosen tol or raise cf.limits.axis_points."
        if old.polynomial and purpose == _DETAIL:
            purpose = "for the finest detail, as in a thin layer or a singularity at a wall"
        label = f"the axis {self.guard.names[k]}" if old.polynomial else f"axis {k} of the frame"
        problem = (
            f"{label} needs {axis.size} points {purpose}, over the limit of {limits.axis_points}"
        )
        if old.size < most and Extent.of(axis)[:2] == Extent.of(old)[:2]:
            return Extent(old.lower, old.upper, old.bandwidth * most / old.size).axis(old)
        if share > _TOLERABLE:
            raise CoordflowError(f"at t = {state.time:.6g} {problem}. {remedy}")
        if share > self.guard.tol:
            self.guard.doubt(
                state, "points", share, f"{problem}, which costs about {share:.0e}. {remedy}"
            )
        return old

    def holds(self, grid: Grid, levels: Levels, spreads: Sequence[Array]) -> bool:
        """Whether a state that shares its norm among the nodes as these do may stay on the grid."""
        profiles = (Profile(grid.axes[k], spreads[k][None]) for k in self._free())
        return not any(Crowding.of(profile).overflows(levels) for profile in profiles)

    def after(
        self, found: Iterate, errors: Estimate, task: Task, form: Form, levels: Levels, end: float
    ) -> Grid:
        """The grid that a step to the time `end` needed. If that is another, it must be
        taken again.
        """
        grid, axes, profiles = task.grid, list(task.grid.axes), errors.profiles
        crowdings = {k: errors.crowdings[k] for k in self._free()}
        if self.state.walls.grown(self.state.time) < 1:
            # A layer's highest modes fall off exponentially with its width. Their square passes
            # into the modes that last, so that is spared only for a bare jump.
            spared = levels.top ** (1 - (grown := self.state.walls.grown(end)))
            for k in (k for k in crowdings if axes[k].polynomial):
                held = grown > _THINNEST or layers.begins_smoothly(self.state, k, levels.top)
                top = Crowding.of(Profile(axes[k], found.ends[k][None])).top
                crowdings[k] = crowdings[k]._replace(top=top * max(spared, top * held))
        if not any(crowding.overflows(levels) for crowding in crowdings.values()):
            return grid
        for k, crowding in crowdings.items():
            own, wanted = Extent.of(axes[k]), extents.relieved(profiles[k], crowding, levels)
            wanted = self._unsealed(task, k, wanted)
            if wanted[:2] != own[:2]:
                wanted = self._widened(form, k, wanted, profiles[k], crowding)
            if not _same(wanted, own):
                purpose = _DETAIL if wanted.band > own.band else _TAILS
                axis = wanted.axis(axes[k], profiles[k])
                axes[k] = self._within_limit(k, axis, max(crowding), purpose)
        return Grid.of(axes)

    def covering(self, form: Form, needs: Sequence[Extent]) -> Grid:
        """The grid, widened to cover these as far as the limits allow."""
        axes = list(self.state.field.grid.axes)
        for k in self._free():
            own = Extent.of(axes[k])
            if not own.holds(needs[k]):
                wanted = self._confined(form, k, own.covering(needs[k]))
                if not _same(wanted, own):
                    axes[k] = self._within_limit(k, wanted.axis(axes[k]), 0.0, _TAILS)
        return Grid.of(axes)

    def sharpened(
        self,
        found: Iterate,
        errors: Estimate,
        grid: Grid,
        level: float,
        span: float,
        rates: Rates,
    ) -> Grid:
        """The grid, refined where the equation creates detail that the top modes do not show."""
        axes, free = list(grid.axes), self._free()
        for k, axis in enumerate(grid.axes):
            low, high, top = errors.crowdings[k]
            least = max(self.guard.threshold, _LEAST_ALIASING)
            least = _CREATED_ROOM * max(level, top) if k in free else least
            waves, squares = found.created(k)
            lasting = span / (1 + span * waves * (rates.speed[k] + rates.diffusion[k] * waves))
            above = np.cumsum((squares * lasting**2)[::-1])[::-1]
            created = waves[above > max(least, _RINGING * max(low, high)) ** 2]
            if len(created) and k not in free:
                self.guard.check_aliasing(self.state, [0.0] * k + [above[0] ** 0.5], 0.0)
            elif len(created):
                band = extents.padded(Extent(axis.lower, axis.upper, created[-1])).band
                finer = Extent(axis.lower, axis.upper, band).axis(axis)
                axes[k] = self._within_limit(k, finer, above[0] ** 0.5, _DETAIL)
        return Grid.of(axes)

    def _widened(
        self, form: Form, k: int, wanted: Extent, profile: Profile, crowding: Crowding
    ) -> Extent:
        """What the limits leave of a wider extent. The solution may come right up to a limit."""
        own, cut = Extent.of(profile.axis), self._confined(form, k, wanted)
        blocked = [
            new != old and abs(kept - old) < 1e-6 * profile.axis.length
            for new, kept, old in zip(wanted[:2], cut[:2], own[:2], strict=True)
        ]
        if not any(blocked):
            return cut
        side = blocked.index(True)
        edge = float(profile.nodes[-side]) ** 0.5
        if edge > _TOLERABLE:
            raise CoordflowError(self._at_limit(k, own[side], f"at t = {self.state.time:.6g} "))
        if edge > self.guard.threshold:
            self.guard.doubt(self.state, "face", edge, self._at_limit(k, own[side], ""))
        # What the solution has at the limit shows at the other face too.
        seen_twice = crowding[1 - side] <= crowding[side]
        return own._replace(band=cut.band) if seen_twice else cut

    def _at_limit(self, k: int, face: float, lead: str) -> str:
        centre = np.array([profile.moments()[0] for profile in self.state.field.profiles])
        centre[k] = face
        where = ", ".join(f"{round(x, 9) + 0.0:.4g}" for x in self.state.frame(centre))
        return (
            f"{lead}the solution reaches x = ({where}), beyond which a coefficient is not defined "
            "or the diffusion is negative. Put a wall there, define them on both sides, or change "
            "the variable, as to its logarithm, so that the solution vanishes there."
        )

    def first(self, form: Form, levels: Levels, dear: bool) -> Grid:
        """The grid for a first step, whose points may be `dear`."""
        field = self.state.field
        if not field.schmidt.norm:
            return field.grid
        needs = [extents.padded(extents.needed(each, levels)) for each in field.profiles]
        # The start has no detail beyond its own grid, however full that is.
        return self._fitted(form, needs, min(levels), dear, [a.bandwidth for a in field.grid.axes])

    def next(
        self,
        task: Task,
        found: Iterate,
        levels: Levels,
        ratio: float,
        strays: Sequence[Extent] | None,
        dear: bool,
    ) -> Grid:
        """The grid for a step that is `ratio` times as long as the one that has `found` this."""
        state, needs = self.state, []
        if self.guard.faded(state) > _FADED:
            return state.field.grid
        halves = min(2 * ratio, _LITTLE_AHEAD if dear and task.method is None else np.inf)
        for k, (axis, *spreads) in enumerate(zip(task.grid.axes, found.middles, found.ends)):
            before, now = (Profile(axis, spread[None]) for spread in spreads)
            need = extents.foreseen(before, now, levels, halves, _GATHERED * state.box.noise)
            need = self._unsealed(task, k, need)
            needs.append(need.covering(strays[k]) if strays else need)
        return self._fitted(task.stages[-1].form, needs, min(levels), dear)

    def _fitted(
        self,
        form: Form,
        needs: Sequence[Extent],
        level: float,
        dear: bool,
        bands: Sequence[float] = (),
    ) -> Grid:
        """The grid for a solution that needs so much, but no more than any `bands`."""
        axes, demand = list(self.state.field.grid.axes), self._demand([form])
        for k in self._free():
            if axes[k].polynomial and self.state.walls.grown(self.state.time) < 1:
                continue
            least, own = self._least(k, demand), Extent.of(axes[k])
            most = bands[k] if bands else np.inf
            need, wanted = (
                each._replace(band=min(each.band, most))
                for each in (needs[k], extents.padded(needs[k]))
            )
            if len(axes) > 1 and not (dear or axes[k].closed):
                need = extents.padded(need)
                wanted = need._replace(band=_AMPLE * need.band)
            wanted = wanted.covering(least).on(axes[k])
            self.periods.fit(form, self.state.field.grid, k, wanted, need)
            degrees = self.state.field.profiles[k].degrees(level) if axes[k].polynomial else None
            if extents.fitted(axes[k], wanted, need, degrees) != axes[k]:
                wanted = self._confined(form, k, wanted)
                tight = Extent(
                    max(need.lower, wanted.lower), min(need.upper, wanted.upper), need.band
                )
                axis = extents.fitted(axes[k], wanted, tight, degrees)
                changes = not _same(wanted, own) or (axis.polynomial and axis.size < axes[k].size)
                if axis.size <= max(limits.axis_points, axes[k].size) and changes:
                    axes[k] = axis
        return Grid.of(axes)


_DETAIL = "for the finest detail, as at a shock, a filament or a kink in a coefficient"
_TAILS = "for tails that fall off slowly or not at all, or that ring from a jump in a coefficient"


def _same(first: Extent, second: Extent) -> bool:
    scale = second.upper - second.lower
    shifts = abs(first.lower - second.lower) + abs(first.upper - second.upper)
    return shifts < 1e-6 * scale and first.band < second.band * (1 + 1e-9)
