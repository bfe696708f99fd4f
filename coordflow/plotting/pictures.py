"""Draw a function along one or two axes, and the box that holds it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Polygon, Rectangle
from numpy.typing import ArrayLike

from coordflow.fields import Grid, checks
from coordflow.fields.grid import given_names
from coordflow.fields.names import NUMBERED
from coordflow.fields.walls import ABSORBING
from coordflow.kernels.linalg import Array
from coordflow.plotting.scales import (
    colour_bar,
    colour_scale,
    log_limits,
    noise_floor,
    relative_noise,
)
from coordflow.plotting.sections import (
    Selection,
    outline,
    peak_of,
    reach,
    section_of,
    walls,
)
from coordflow.plotting.subjects import Subject, states, target
from coordflow.ridge import RidgeTensor
from coordflow.ridge.curved.named import NamedTensor
from coordflow.solvers import Solution

_BOX_COLOUR = "tab:orange"
# More earlier boxes than this hide the solution.
_MOST_BOXES = 8
# Below this share of its peak, a linear colour scale is as pale as at zero.
_COLOURED = 0.01
# By whether a wall absorbs.
_WALL_STYLES: dict[bool, dict[str, Any]] = {
    False: {"color": "0.15", "linestyle": "-"},
    True: {"color": "tab:red", "linestyle": (0, (3, 1.5))},
}


def axis_label(grid: Grid, axis: int, letter: str = "x") -> str:
    """The name of a physical axis, or with another `letter` of an axis of the frame."""
    names = given_names(grid)
    if names and letter == "x" and not NUMBERED.fullmatch(names[axis]):
        return names[axis]
    return f"${letter}_{{{axis + 1}}}$"


def checked_window(window: ArrayLike, count: int) -> Array:
    ends = np.atleast_2d(checks.real_array(window, "window"))
    if ends.shape != (count, 2) or (ends[:, 0] >= ends[:, 1]).any():
        raise ValueError(
            f"window must give (lower, upper) for each of the {count} axes drawn, got {window!r}"
        )
    return ends


class Picture:
    """The checked options of one picture of a function. `coordflow.plotting.plot` lists them."""

    def __init__(
        self,
        obj: Subject,
        kind: str | None,
        *,
        axes: Selection | None = None,
        at: Mapping[Any, float] | None = None,
        coordinates: str = "physical",
        time: float | None = None,
        box: bool = False,
        window: ArrayLike | None = None,
        resolution: int | None = None,
        colorbar: bool = True,
        log: bool = False,
        **style: Any,
    ) -> None:
        if at is not None and not isinstance(at, Mapping):
            raise TypeError(f"at must map axes to positions, such as {{2: 0.5}}, got {at!r}")
        if at and kind == "marginal":
            raise ValueError("a marginal integrates over the other axes: at applies to a slice")
        self.kind = kind or ("slice" if at else "marginal")
        self.resolution = None if resolution is None else checks.count(resolution, "resolution", 2)
        self.colorbar, self.log, self.style = colorbar, log, style
        saved = states(obj, time)
        self.time = obj.times[len(saved) - 1] if isinstance(obj, Solution) else None
        self.letter, self.grid = "x", saved[-1].physical_grid
        if checks.one_of(coordinates, ("physical", "frame"), "coordinates") == "frame":
            own = saved[-1] if isinstance(saved[-1], NamedTensor) else saved[-1].unbent
            self.letter, saved = "y", [RidgeTensor(own.field)]
            if isinstance(own, NamedTensor) and own.frame.is_identity:
                self.letter, self.grid = "x", own.field.grid
        self.ndim = saved[-1].ndim
        self.section = section_of(saved[-1], self.kind, axes, at or {})
        self.walls = [wall for wall in walls(saved[-1]) if wall.axis in self.section.axes]
        picks = np.linspace(0, len(saved) - 1, min(len(saved), _MOST_BOXES)).round().astype(int)
        # The box of a curved frame is no polygon, so that of a linear one stands in.
        self.boxes = [saved[i].decaying() for i in picks] if box else []
        self.first_time = obj.times[0] if isinstance(obj, Solution) else None
        #: On a logarithmic scale, the size below which values are left out.
        self.floor = self._noise(obj, saved[-1]) if log else 0.0
        self.window = (
            self._fitted_window()
            if window is None
            else checked_window(window, len(self.section.axes))
        )

    def _noise(self, obj: Subject, u: RidgeTensor) -> float:
        values = self.section.at_nodes()
        peak = self._peak = float(np.abs(values).max())
        if self.section.held:
            # A slice through a tail has the noise of the whole function.
            peak = max(peak, abs(float(u(peak_of(u)[None])[0])))
        return noise_floor(values, relative_noise(obj) * peak)

    def _fitted_window(self) -> Array:
        window = self.section.window(self.floor if self.log else None)
        if not self.boxes:
            return window
        ends = np.hstack([reach(u)[self.section.axes] for u in self.boxes])
        spare = 0.03 * np.ptp(ends, axis=1)
        around = np.column_stack([ends.min(axis=1) - spare, ends.max(axis=1) + spare])
        return np.where(self.section.periodic[:, None], window, around)

    def close_in(self) -> None:
        """Fit the window of an image to the part that its colours set apart from zero."""
        if len(self.section.axes) == 2 and not (self.log or self.boxes or "norm" in self.style):
            peak = np.abs(self.section.at_nodes()).max()
            self.window = self.section.window(_COLOURED * peak)

    def sample(
        self, window: Array | None = None, resolution: int | None = None
    ) -> tuple[list[Array], Array]:
        """The points along each axis, and the values. Dips between the nodes raise the floor."""
        window = self.window if window is None else window
        lines, values = self.section.sample(window, resolution or self.resolution)
        if self.log:
            self.floor = noise_floor(np.append(values, self._peak), self.floor)
        return lines, values

    def shown(self, values: Array) -> Array:
        """The values, with NaN for those that a logarithmic scale must leave out."""
        return np.where(values >= self.floor, values, np.nan) if self.log else values

    @property
    def quantity(self) -> str:
        """What the values are."""
        name = "$u$" if self.letter == "x" else "$v$"
        whole = len(self.section.axes) == self.ndim
        return name if whole or self.kind == "slice" else f"marginal of {name}"

    @property
    def caption(self) -> str:
        """The label of the scale."""
        return f"{self.quantity}, where above the noise" if self.log else self.quantity

    def name(self, axis: int) -> str:
        """The label of an axis."""
        return axis_label(self.grid, axis, self.letter)

    def _title(self) -> str:
        # Roundoff in the frame would otherwise print a position of zero as 1e-17.
        least = 1e-12 * np.ptp(self.window, axis=1).max()
        held = [
            f"{self.name(k)} = {value if abs(value) > least else 0:.3g}"
            for k, value in self.section.held.items()
        ]
        parts = [] if self.time is None else [f"$t$ = {self.time:.4g}"]
        return ", ".join(parts + (held if len(held) <= 3 else [*held[:2], "..."]))

    def draw(self, ax: Axes, lines: list[Array], values: Array) -> None:
        """Draw what `sample` gave."""
        if len(lines) == 1:
            self._draw_curve(ax, lines[0], values)
        else:
            self._draw_image(ax, lines, values)
        ax.set(xlabel=self.name(self.section.axes[0]), title=self._title())
        self.draw_walls(ax)
        if self.log and values.max() < self.floor:
            ax.text(0.5, 0.5, "all below the noise", ha="center", transform=ax.transAxes)

    def draw_walls(self, ax: Axes, upright: bool = False) -> None:
        """Collections, so that the lines of `ax` stay the curves, and its limits theirs.

        If `upright`, the picture's only axis is the vertical one.
        """
        for wall in self.walls:
            k = self.section.axes.index(wall.axis)
            slack = 1e-9 * np.ptp(self.window[k])
            if not self.window[k, 0] - slack <= wall.place <= self.window[k, 1] + slack:
                continue
            ends = np.array([[wall.place, 0.0], [wall.place, 1.0]])
            mark = LineCollection(
                [ends[:, ::-1] if k or upright else ends],
                transform=ax.get_yaxis_transform() if k or upright else ax.get_xaxis_transform(),
                linewidth=3,
                zorder=3,
                clip_on=False,
                gid=f"{wall.kind} wall",
                **_WALL_STYLES[wall.kind == ABSORBING],
            )
            ax.add_collection(mark, autolim=False)

    def _draw_curve(self, ax: Axes, line: Array, values: Array) -> None:
        ax.plot(line, self.shown(values), **self.style)
        ax.set_ylabel(self.caption)
        if self.log:
            # These limits also serve a curve that lies wholly below the noise.
            ax.update_datalim(np.column_stack([line[[0, -1]], log_limits([values], [self.floor])]))
            ax.set_yscale("log")
        for u in self.boxes[-1:]:
            for end, label in zip(reach(u)[self.section.axes[0]], ("the grid's box", None)):
                ax.axvline(end, color=_BOX_COLOUR, label=label)

    def _draw_image(self, ax: Axes, lines: list[Array], values: Array) -> None:
        low, high = log_limits([values], [self.floor]) if self.log else (values.min(), values.max())
        style = {"rasterized": True, **colour_scale(low, high, self.style, self.log)}
        mesh = ax.pcolormesh(
            *lines,
            self.shown(self.section.masked(lines, values)).T,
            **{"shading": "nearest", **style},
        )
        if self.walls:
            # The cells around the points on a wall would reach beyond it by half their width.
            low, high = np.array([line[[0, -1]] for line in lines]).T
            mesh.set_clip_path(Rectangle(tuple(low), *(high - low), transform=ax.transData))
        if self.colorbar:
            colour_bar(ax, mesh, self.caption)
        for i, u in enumerate(self.boxes, 1):
            last = i == len(self.boxes)
            alpha, line = (1.0, 1.8) if last else (0.25 + 0.4 * i / len(self.boxes), 1.0)
            corners = outline(u, self.section.axes)
            shadow = Polygon(corners, fill=False, color=_BOX_COLOUR, alpha=alpha, lw=line, zorder=2)
            if last:
                shadow.set_label("the grid's box")
            elif i == len(self.boxes) - 1:
                shadow.set_label(f"earlier boxes, from $t$ = {self.first_time:.4g}")
            ax.add_patch(shadow)
        # Nodes may end short of the window, and a blank strip there would read as zero.
        ends = self.window if self.boxes else np.array([line[[0, -1]] for line in lines])
        width, height = np.ptp(ends, axis=1)
        ax.set(xlim=ends[0], ylim=ends[1], ylabel=self.name(self.section.axes[1]))
        ax.set_aspect("equal" if 0.4 < width / height < 2.5 else "auto")


def share_window(views: Sequence[Picture]) -> None:
    """Give pictures of the same axes one window that holds them all."""
    ends = np.hstack([view.window for view in views])
    around = np.column_stack([ends.min(axis=1), ends.max(axis=1)])
    # A frame that moves along a periodic axis shifts the period, and one period is enough.
    window = np.where(views[0].section.periodic[:, None], views[0].window, around)
    for view in views:
        view.window = window


def picture(obj: Subject, ax: Axes | None, kind: str | None, **options: Any) -> Axes:
    """A marginal or a slice."""
    view = Picture(obj, kind, **options)
    samples, ax = view.sample(), target(ax)
    view.draw(ax, *samples)
    return ax
