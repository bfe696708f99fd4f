"""A solution over its saved times: the marginals of one axis, and the means with their spread."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

from coordflow.errors import held_doubts
from coordflow.fields.grid import axis_numbers
from coordflow.kernels.linalg import Array
from coordflow.plotting.pictures import Picture, axis_label, share_window
from coordflow.plotting.scales import colour_bar, colour_scale, log_limits
from coordflow.plotting.sections import Selection
from coordflow.plotting.subjects import Subject, over_time, target

# More curves than this cannot be told apart.
_MOST_CURVES = 12
_MOST_MEANS = 6
_FEWEST_ROWS, _MOST_ROWS = 200, 2000


def _curves(ax: Axes, views: list[Picture], own: list[Array], times: Array) -> None:
    # The end of viridis is too pale for a line.
    colours = ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 256)))
    shades = ScalarMappable(Normalize(times[0], times[-1]), colours)
    style = dict(views[0].style)
    shades.set_cmap(style.pop("cmap", colours))
    label = style.pop("label", None)
    for view, near, time in zip(views, own, times, strict=True):
        (line,), values = view.sample()
        if view.resolution is None and not view.section.periodic[0]:
            # The points that suit the whole window would step over a narrow peak.
            ends = np.clip(near, line[0], line[-1])
            if ends[0, 0] < ends[0, 1]:
                (close,), more = view.sample(ends)
                line, order = np.unique(np.append(line, close), return_index=True)
                values = np.append(values, more)[order]
        named = {"color": shades.to_rgba(time), "label": label if view is views[-1] else None}
        ax.plot(line, view.shown(values), **{**named, **style})
    if views[0].log:
        ax.set_yscale("log")
    if views[0].colorbar and "color" not in style:
        colour_bar(ax, shades, "$t$")
    ax.set(xlabel=views[0].name(views[0].section.axes[0]), ylabel=views[0].caption)
    views[-1].draw_walls(ax)


def _image(ax: Axes, views: list[Picture], own: list[Array], times: Array) -> None:
    first = views[0]
    rows = 60 * np.ptp(first.window) / min(np.ptp(window) for window in own)
    count = first.resolution or int(np.clip(rows, _FEWEST_ROWS, _MOST_ROWS))
    samples = [view.sample(resolution=count) for view in views]
    line = max((lines[0] for lines, _ in samples), key=np.ptp)
    # The points differ only where a function that does not decay is drawn at its nodes.
    table = [np.interp(line, lines[0], values, 0.0, 0.0) for lines, values in samples]
    limits = float(np.min(table)), float(np.max(table))
    if first.log:
        limits = log_limits(table, [view.floor for view in views])
    style = {"rasterized": True, **colour_scale(*limits, first.style, first.log)}
    shown = np.array([view.shown(values) for view, values in zip(views, table, strict=True)])
    mesh = ax.pcolormesh(times, line, shown.T, **{"shading": "nearest", **style})
    if first.colorbar:
        colour_bar(ax, mesh, first.caption)
    ax.set(xlabel="$t$", ylabel=first.name(first.section.axes[0]))
    ax.set(xlim=times[[0, -1]], ylim=line[[0, -1]])
    views[-1].draw_walls(ax, upright=True)


def evolution(
    obj: Subject, ax: Axes | None, axes: Selection = 0, image: bool | None = None, **options: Any
) -> Axes:
    """The marginal of one axis at every saved time: a curve for each, or an image for many."""
    solution = over_time(obj, "'evolution'")
    if (count := len(axis_numbers(solution.final.physical_grid, axes))) > 1:
        raise ValueError(f"'evolution' shows one axis over time, not {count}")
    views = [Picture(obj, "marginal", axes=axes, time=time, **options) for time in solution.times]
    own = [view.window for view in views]
    share_window(views)
    ax = target(ax)
    many = len(views) > _MOST_CURVES if image is None else image
    (_image if many else _curves)(ax, views, own, solution.times)
    return ax


def means(
    obj: Subject,
    ax: Axes | None,
    axes: Selection | None = None,
    label: str | None = None,
    **style: Any,
) -> Axes:
    """The mean of each axis at every saved time, in a band of one standard deviation."""
    solution = over_time(obj, "'means'")
    grid, saved = solution.final.physical_grid, solution.states
    shown = range(min(grid.ndim, _MOST_MEANS)) if axes is None else axis_numbers(grid, axes)
    if not all(grid.periodic[k] for k in shown):
        # The moments of a periodic axis are in doubt at its seam, and they are not drawn.
        with held_doubts() if any(grid.periodic) else nullcontext():
            plain = np.array([(u.mean(), u.covariance().diagonal()) for u in saved])
    curves = {}
    for k in shown:
        if grid.periodic[k]:
            period = grid.axes[k].length
            centre = np.array([u.circular_mean(k) for u in saved])
            # A uniform density has no mean direction, which must not spoil the later ones.
            known = np.isfinite(centre)
            centre[known] = np.unwrap(centre[known], period=period)
            spread = np.minimum([u.circular_std(k) for u in saved], period / 2)
        else:
            centre, spread = plain[:, 0, k], np.sqrt(np.maximum(plain[:, 1, k], 0))
        curves[axis_label(grid, k) + " (circular)" * grid.periodic[k]] = centre, spread
    ax = target(ax)
    style = {"marker": "." if len(saved) <= 4 * _MOST_CURVES else "", **style}
    for name, (centre, spread) in curves.items():
        entry = name if label is None else f"{label}, {name}"
        (line,) = ax.plot(solution.times, centre, label=entry, **style)
        band = centre - spread, centre + spread
        ax.fill_between(solution.times, *band, color=line.get_color(), alpha=0.18, linewidth=0)
    left_out = axes is None and grid.ndim > _MOST_MEANS
    ax.legend(title=f"the first {_MOST_MEANS} of {grid.ndim} axes" if left_out else None)
    ax.set(xlabel="$t$", ylabel="mean ± standard deviation")
    return ax
