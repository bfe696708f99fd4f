"""Everything that a run carries from one step to the next, in one part for each owner.

The names of the parts' fields are also their names in saved files: see ``storage/run_state.py``.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from dataclasses import field as attribute
from typing import Self

import numpy as np

from coordflow.fields import FTTField
from coordflow.fields.checks import frozen
from coordflow.fields.grid import Grid
from coordflow.fields.maps import Map
from coordflow.kernels.cores import scaled_by_power, with_exponent
from coordflow.kernels.linalg import Array
from coordflow.ridge.curved.spine import Spine
from coordflow.ridge.frame import Frame


class Part:
    """A dataclass that is copied and saved with the run. Every field has a default.

    A field is a float, an int or a bool, or one of those that is None by default, or a
    ``dict[int, float]`` with a value for each axis, or a ``set[str]``.
    """

    def copy(self) -> Self:
        own = vars(self).items()
        return type(self)(**{name: v.copy() if isinstance(v, dict | set) else v for name, v in own})


@dataclass
class ControlState(Part):
    """What the choice of an explicit step's length and tolerances remembers."""

    #: The last step's error over its allowance.
    last_ratio: float = 0.3
    #: The rate at which the solution's far tails outgrow it.
    growth: float = 0.0


@dataclass
class SteeringState(Part):
    """How the frame has been moving."""

    #: The step from which exact ranks may be held again.
    hold_from: int = 0
    #: The step at which a frame at rest is reconsidered.
    rest_until: int = 0
    #: Whether the axes were turning when the frame was last steered.
    turning: bool = False
    #: Whether turning has been found to raise the ranks of the coefficients.
    anchored: bool = False


@dataclass
class BoxState(Part):
    """What a box that follows the solution has to hold."""

    #: The share of the norm that may lie outside. None while the box does not follow.
    level: float | None = None
    #: The steps' errors so far, added in squares.
    noise: float = 0.0
    #: Whether the equation has shown a term that does not vanish with the solution.
    forced: bool = False
    #: The least bandwidth of each axis, for the detail that the right-hand side creates.
    band: dict[int, float] = attribute(default_factory=dict)
    #: The bandwidths of the user's grid, along the axes of the frame.
    given_band: dict[int, float] = attribute(default_factory=dict)
    #: The middle and the half widths of the physical box around the user's grid.
    given_middle: dict[int, float] = attribute(default_factory=dict)
    given_reach: dict[int, float] = attribute(default_factory=dict)

    @property
    def follows(self) -> bool:
        return self.level is not None

    @property
    def outside(self) -> float:
        """The `level` of a box that is known to follow."""
        assert self.level is not None
        return self.level

    def note_bandwidths(self, bandwidths: Iterable[float]) -> None:
        self.given_band = dict(enumerate(map(float, bandwidths)))

    def note_given(self, grid: Grid, frame: Frame) -> None:
        """Note the box and the bandwidths of the user's grid, which lies in `frame`."""
        lower, upper = np.array(grid.bounds).T
        self.given_middle = dict(enumerate(frame((lower + upper) / 2).tolist()))
        self.given_reach = dict(enumerate((np.abs(frame.gamma) @ (upper - lower) / 2).tolist()))
        self.note_bandwidths(axis.bandwidth for axis in grid.axes)


@dataclass
class LongState(Part):
    """What long, stable steps remember."""

    #: Whether the run takes such steps.
    active: bool = False
    #: The integral of the rate at which the solution's far tails outgrow it.
    grown: float = 0.0
    #: The factor by which steps are held more accurate, so that the statistics are.
    strictness: float = 1.0
    #: The factor by which tol is tightened for the sake of the run's `strays`.
    foreseen: float = 1.0
    #: The step from which pilot paths are due again, or -1 if they have seen the whole run.
    next_plan: int = 0
    #: What the steps have done to the statistics so far, over their scale.
    harm: float = 0.0
    #: An iteration in time has failed at a step not much longer than this.
    ceiling: float | None = None
    #: The first step in which the frame may move again, after that made the steps shorter.
    resting: int = 0
    #: Whether the start is another run's result, and so has taken its shape from its frame.
    inherited: bool = False
    #: When a curved frame is to be straightened, if before the end.
    bent_until: float | None = None


@dataclass
class WallState(Part):
    """What has happened at the walls."""

    #: The mass that has left through each axis's lower and upper face.
    absorbed_lower: dict[int, float] = attribute(default_factory=dict)
    absorbed_upper: dict[int, float] = attribute(default_factory=dict)
    #: When the start, or the solution after a jump, began to adjust to the walls, and for how long
    #: the layers in which it does so need not be resolved.
    grace_from: float = 0.0
    grace: float = 0.0
    #: The largest norm that the solution has had, if a flow carries it out through a wall.
    largest_norm: float = 0.0

    def absorbed(self, ndim: int) -> Array:
        """``(d, 2)``: the mass that has left through each face."""
        sides = self.absorbed_lower, self.absorbed_upper
        return frozen(np.array([[side.get(k, 0.0) for side in sides] for k in range(ndim)]))

    def grown(self, time: float) -> float:
        """The width of such a layer at `time`, over that at the end of the grace. At most 1."""
        return min(max(time - self.grace_from, 0.0) / self.grace, 1.0) ** 0.5 if self.grace else 1.0


@dataclass
class LookState(Part):
    """When to look for aliasing."""

    #: The step of the next look; 0 before the first.
    next_look: int = 0
    #: The steps between the last look and the next. Each look that finds nothing doubles it.
    look_gap: float = 0.5


@dataclass
class SearchState(Part):
    """When to search for a frame afresh."""

    #: The first step at which a search may run; None before the first search.
    next_search: int | None = None
    #: The rank that the last search left. The next waits for a higher one.
    searched_rank: int = 8


@dataclass
class GuardState(Part):
    """The totals that the guards watch."""

    #: The mass to keep, or 0 if none is kept.
    mass: float = 0.0
    #: The relative change of mass that has been corrected.
    mass_drift: float = 0.0
    #: The norm when the highest modes were last nearly empty.
    smooth_norm: float | None = None
    #: The sum of what the steps have discarded, and of what is put down to the rank cap.
    discarded: float = 0.0
    excess: float = 0.0
    #: The sum of what has been cut off or damped at the edges of the grid.
    cut: float = 0.0
    #: The largest error that a warning has given.
    doubt: float = 0.0
    #: The kinds of warning that have been given.
    warned: set[str] = attribute(default_factory=set)


@dataclass
class ThresholdState(Part):
    """The thresholds of a `ThresholdSolver`. Each is None until it has been raised."""

    rank_threshold: float | None = None
    time_threshold: float | None = None
    #: What the steps had discarded at the last reduction.
    discarded_before: float = 0.0


@dataclass
class OutputState(Part):
    """How the saved states relate to the run."""

    #: Whether the last one is there only because the run stopped, so that resuming drops it.
    provisional: bool = False
    #: The share of the norm that rounding has taken from the last one.
    rounded: float = 0.0
    #: The solution is 2 to this power times the state's field, if the equation is linear.
    exponent: int = 0


@dataclass
class RunState:
    """Everything that the next step depends on."""

    time: float
    field: FTTField
    frame: Frame
    t_start: float
    t_end: float
    #: The times still to save, ending with `t_end`.
    pending: list[float]
    #: The length of the next step to try; 0 before the first.
    step: float = 0.0
    steps: int = 0
    #: Axes that keep their box, their points and their direction.
    pinned: list[int] = attribute(default_factory=list)
    #: The (time, slope) pairs that a multistep scheme remembers, latest first.
    past: list[tuple[float, FTTField]] = attribute(default_factory=list)
    #: Rows of two times and a physical point, at which rare mass will be between those times.
    strays: Array | None = None
    #: The map from the frame's coordinates to physical ones, if there is a further one. The field
    #: is then the solution times that map's determinant.
    chart: Map | None = None
    control: ControlState = attribute(default_factory=ControlState)
    steering: SteeringState = attribute(default_factory=SteeringState)
    box: BoxState = attribute(default_factory=BoxState)
    long: LongState = attribute(default_factory=LongState)
    walls: WallState = attribute(default_factory=WallState)
    looks: LookState = attribute(default_factory=LookState)
    searches: SearchState = attribute(default_factory=SearchState)
    guards: GuardState = attribute(default_factory=GuardState)
    thresholds: ThresholdState = attribute(default_factory=ThresholdState)
    output: OutputState = attribute(default_factory=OutputState)

    def integral(self, value: float) -> float:
        """The physical integral of the solution for that of the field, or of a part of it."""
        return with_exponent(value, self.frame.log_volume + self.output.exponent)

    @property
    def volume(self) -> float:
        """The factor by which `integral` multiplies."""
        return self.integral(1.0)

    def norm(self, value: float) -> float:
        """The physical norm for that of the field: infinite or zero if that is beyond float64."""
        exponent = self.frame.log_volume / 2 + self.output.exponent
        return scaled_by_power(value, exponent)

    def regrid(self, grid: Grid) -> None:
        """Move to another grid, and book what that cuts off."""
        if grid != self.field.grid:
            pairs = zip(self.field.profiles, grid.axes, strict=True)
            # Elements only grow finer or reach further, and share no modes to compare.
            changed = ((p, new) for p, new in pairs if new != p.axis and not new.polynomial)
            self.guards.cut += math.hypot(*(p.loss(new) for p, new in changed))
            self.field = self.field.resampled(grid)
            self.past = [(time, slope.resampled(grid)) for time, slope in self.past]

    def restart(self, field: FTTField, frame: Frame, chart: Map | None = None) -> None:
        """Hold the solution in another kind of frame, and forget what was learnt in the last."""
        self.field, self.frame, self.chart, self.output.exponent = field, frame, chart, 0
        self.box, self.step, self.strays = BoxState(noise=self.box.noise), 0.0, None
        self.long.next_plan, self.long.foreseen, self.long.bent_until = 0, 1.0, None
        self.pinned, self.past = [], []

    def linearised(self) -> RunState:
        """The state itself, or for a spine a stand-in that lies in about the same place."""
        if not isinstance(self.chart, Spine):
            return self
        return replace(self, frame=self.chart.tangent, chart=None)

    def parts(self) -> dict[str, Part]:
        """The owners' parts, by their names here."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Part)}

    def copy(self) -> RunState:
        """A state that later steps of this one leave as it is. Fields and frames are shared."""
        state = copy.copy(self)
        state.pending, state.pinned, state.past = [*self.pending], [*self.pinned], [*self.past]
        vars(state).update({name: part.copy() for name, part in self.parts().items()})
        return state
