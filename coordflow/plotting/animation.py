"""A solution's saved states as a film."""

from __future__ import annotations

from typing import Any

from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from coordflow.fields import checks
from coordflow.plotting.pictures import Picture, share_window
from coordflow.plotting.scales import colour_scale, log_limits
from coordflow.plotting.subjects import over_time, target
from coordflow.solvers import Solution


def animate(
    solution: Solution,
    kind: str | None = None,
    *,
    ax: Axes | None = None,
    fps: float = 5.0,
    **options: Any,
) -> FuncAnimation:
    """One frame for each saved state, all with the same window and scale.

    `kind` is ``"marginal"`` or ``"slice"``, with the `options` that :func:`plot` lists for them.
    Write the result with ``.save("run.gif")``, or show ``.to_jshtml()`` in a notebook.
    """
    over_time(solution, "an animation")
    if "time" in options:
        raise TypeError("an animation shows every saved time; use plot for one")
    if kind is not None:
        checks.one_of(kind, ("marginal", "slice"), "kind")
    interval = 1000 / checks.positive(fps, "fps")
    views = [Picture(solution, kind, time=time, **options) for time in solution.times]
    share_window(views)
    ends, log = views[0].window, views[0].log
    samples = [view.sample() for view in views]
    low = min(values.min() for _, values in samples)
    high = max(values.max() for _, values in samples)
    if log:
        low, high = log_limits([values for _, values in samples], [view.floor for view in views])
    panel = target(ax)
    if len(ends) == 1:
        panel.update_datalim([(ends.min(), low), (ends.max(), high)])
    for view in views:
        curve = {"color": "C0", **view.style}
        view.style = curve if len(ends) == 1 else colour_scale(low, high, view.style, log)
    others = set(panel.get_children())

    def show(index: int) -> list[Any]:
        for artist in {*panel.lines, *panel.collections, *panel.patches, *panel.texts} - others:
            artist.remove()
        views[index].draw(panel, *samples[index])
        # All frames share the scale, so the first colour bar serves them all.
        for view in views:
            view.colorbar = False
        return []

    show(0)
    figure: Any = panel.figure.figure
    return FuncAnimation(figure, show, len(views), interval=interval)
