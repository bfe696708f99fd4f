"""Draw a filtered track with its bands, and a fit over its data."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from coordflow.fields.grid import axis_numbers
from coordflow.inference import Assimilation, Fit
from coordflow.inference.fits import Curve
from coordflow.plotting.sections import Selection
from coordflow.plotting.subjects import target

# A band reaches so many standard deviations to each side. So many axes are shown unasked.
_BAND, _SHOWN = 2, 6
# A histogram has at most so many bars.
_BARS = 40


def _band(ax: Axes, curve: Curve, style: dict[str, Any]) -> None:
    colour = ax.plot(curve.x, curve.y, **{"label": curve.label, **style})[0].get_color()
    ends = curve.y - _BAND * curve.spread, curve.y + _BAND * curve.spread
    ax.fill_between(curve.x, *ends, color=colour, alpha=0.2, linewidth=0)
    ax.plot(curve.x, curve.data, ".", color=colour, markersize=4)


def _density(ax: Axes, curve: Curve, style: dict[str, Any]) -> None:
    colour = ax.plot(curve.x, curve.y, **{"label": curve.label, **style})[0].get_color()
    if count := len(curve.data):
        counts, edges = np.histogram(
            curve.data, min(round(2 * count ** (1 / 3)) + 2, _BARS), (curve.x[0], curve.x[-1])
        )
        ax.stairs(
            curve.share * counts / count / np.diff(edges),
            edges,
            fill=True,
            color=colour,
            alpha=0.25,
        )


def _of_track(run: Assimilation, axes: Selection | None) -> list[Curve]:
    grid = run.states[0].physical_grid
    shown = range(min(grid.ndim, _SHOWN)) if axes is None else axis_numbers(grid, axes)
    spreads = np.sqrt(run.covariances.diagonal(axis1=1, axis2=2).clip(0))
    return [
        Curve(
            grid.names[k], "t", run.times, run.means[:, k], run.observed[:, k], 0.0, spreads[:, k]
        )
        for k in shown
    ]


def draw(
    result: Assimilation | Fit,
    kind: str | None,
    ax: Axes | None,
    *,
    axes: Selection | None = None,
    **style: Any,
) -> Axes:
    is_fit = isinstance(result, Fit)
    given = {"kind": kind, "axes": axes if is_fit else None}
    foreign = style.keys() & {"time", "coordinates", "box", "log"}
    if foreign := foreign | {name for name, value in given.items() if value is not None}:
        raise TypeError(
            f"{min(foreign)} does not apply to "
            f"{'a fit' if is_fit else 'a track: draw one of its states'}"
        )
    curves = result.curves if isinstance(result, Fit) else _of_track(result, axes)
    if not curves:
        raise ValueError("a fit that was interrupted has no picture")
    ax = target(ax)
    for curve in curves:
        (_density if curve.share else _band)(ax, curve, style)
    ax.set(
        xlabel=curves[0].axis, ylabel="density" if curves[0].share else f"mean ± {_BAND} deviations"
    )
    ax.legend(fontsize="small")
    return ax
