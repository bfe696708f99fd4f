"""Draw a function of the start, and a committor's current. Where it is not known stays blank."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from coordflow.backward import Committor, StartFunction
from coordflow.fields import checks
from coordflow.fields.grid import axis_numbers, within
from coordflow.kernels.linalg import Array
from coordflow.plotting.pictures import axis_label, checked_window
from coordflow.plotting.scales import colour_bar
from coordflow.plotting.sections import Selection
from coordflow.plotting.subjects import target

KINDS = "slice", "current"

# The window has this share of the process's range to spare on each side, and is at least the second
# share of the box.
_SPARE, _LEAST = 0.15, 0.2
# Points along an axis of a curve, of an image and of streamlines.
_POINTS = {1: 400, 2: 160, "current": 60}
# Streamlines are drawn where the current is above this share of its greatest.
_VISIBLE = 0.02


def _section(
    function: StartFunction, axes: Selection | None, at: Mapping[Any, float]
) -> tuple[StartFunction, list[int], Array]:
    """The function of the one or two physical axes that are shown, those, and a window for them."""
    grid, (_, frame, chart) = function.physical_grid, function.space
    function = function.slice(at) if at else function
    shown = function.free[:2] if axes is None else axis_numbers(grid, axes)
    if len(shown) > 2 or not set(shown) <= set(function.free):
        raise ValueError("a picture shows one or two axes, which no slice may hold")
    corners = np.random.default_rng(0).integers(2, size=(256, grid.ndim)) * 1.0
    edge = frame(
        within(
            function.fine.field.grid,
            np.vstack([corners, corners * np.linspace(0, 1, 256)[:, None]]),
        )
    )
    places, box = ((chart or np.asarray)(each) for each in (function.places, edge))
    rest = {
        i: float(np.median(places[:, k])) for i, k in enumerate(function.free) if k not in shown
    }
    lower, upper = places.min(axis=0), places.max(axis=0)
    spare = np.maximum(_SPARE * (upper - lower), (_LEAST * np.ptp(box, axis=0) - upper + lower) / 2)
    window = np.column_stack(
        [np.maximum(lower - spare, box.min(axis=0)), np.minimum(upper + spare, box.max(axis=0))]
    )
    closed = [axis.closed and (chart is None or axis.periodic) for axis in grid.axes]
    window[closed] = np.array(grid.bounds)[closed]
    return function.slice(rest) if rest else function, shown, window[shown]


def _lattice(window: Array, count: int, shown: list[int]) -> tuple[list[Array], Array]:
    lines = [np.linspace(lower, upper, count) for lower, upper in window]
    return lines, np.stack(np.meshgrid(*lines), axis=-1)[..., np.argsort(shown)]


def _streamlines(ax: Axes, q: Committor, window: Array, shown: list[int]) -> None:
    lines, points = _lattice(window, _POINTS["current"], shown)
    known, current = np.isfinite(q.where_known(points)), np.zeros(points.shape)
    current[known] = q.current(points[known])[:, np.argsort(np.argsort(shown))]
    sizes = np.linalg.norm(current, axis=-1)
    shares = sizes / (np.quantile(sizes, 0.995) or 1.0)
    current[shares < _VISIBLE] = np.nan
    ax.streamplot(
        lines[0],
        lines[1],
        current[..., 0],
        current[..., 1],
        color="0.1",
        density=1.6,
        linewidth=0.3 + 1.7 * shares.clip(max=1),
        arrowsize=0.8,
    )


def draw(
    function: StartFunction,
    kind: str | None,
    ax: Axes | None,
    *,
    axes: Selection | None = None,
    at: Mapping[Any, float] | None = None,
    window: ArrayLike | None = None,
    resolution: int | None = None,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    kind, committor = checks.one_of(kind or "slice", KINDS, "kind"), isinstance(function, Committor)
    if foreign := sorted(style.keys() & {"time", "coordinates", "box", "log"}):
        raise TypeError(f"{foreign[0]} does not apply to a function of the start")
    section, shown, ends = _section(function, axes, at or {})
    if kind == "current" and not (committor and len(shown) == 2):
        raise ValueError("a current is drawn for a committor, on two axes")
    ends = ends if window is None else checked_window(window, len(shown))
    count = _POINTS[len(shown)] if resolution is None else checks.count(resolution, "resolution", 2)
    (lines, points), grid = _lattice(ends, count, shown), function.physical_grid
    values, label = section.where_known(points), "committor" if committor else "value"
    if kind == "current":
        section.current(points[np.isfinite(values)][:1])  # type: ignore[attr-defined]
    ax = target(ax)
    if len(shown) == 1:
        ax.plot(lines[0], values, **style)
        ax.set_ylabel(label)
    else:
        scale = (
            {"cmap": "coolwarm", "vmin": 0, "vmax": 1} if committor and "norm" not in style else {}
        )
        mesh = ax.pcolormesh(
            *lines, values, **{"shading": "nearest", "rasterized": True, **scale, **style}
        )
        own = np.nan_to_num(section.own(points))
        for region in (each.region for each in function.targets):
            margins = region.logic.margin(region.margins(own)).reshape(values.shape)
            if margins.min() < 0 < margins.max():
                ax.contour(*lines, margins, [0.0], colors="0.15", linewidths=1.2)
        if isinstance(section, Committor) and kind == "current":
            _streamlines(ax, section, ends, shown)
        if colorbar:
            colour_bar(ax, mesh, label)
        ax.set(xlim=ends[0], ylim=ends[1], ylabel=axis_label(grid, shown[1]))
    held = [f"{axis_label(grid, k)} = {x:.3g}" for k, x in sorted(section.held.items())]
    ax.set(
        xlabel=axis_label(grid, shown[0]),
        title=", ".join(held if len(held) <= 3 else [*held[:2], "..."]),
    )
    return ax
