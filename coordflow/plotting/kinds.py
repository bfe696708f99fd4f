"""Choose what to draw: one kind of picture, or the most useful ones side by side."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from coordflow.backward import StartFunction
from coordflow.fields import checks
from coordflow.fields.grid import absorbing_faces
from coordflow.inference import Assimilation, Fit
from coordflow.plotting import charts, evolution, functions, inference
from coordflow.plotting.pictures import Picture, picture
from coordflow.plotting.subjects import Subject, require_subject, states
from coordflow.reduction import Reduction
from coordflow.solvers import Solution

_CHARTS: dict[str, Any] = {
    "singular_values": charts.singular_values,
    "ranks": charts.ranks,
    "cost": charts.cost,
    "accuracy": charts.accuracy,
    "absorbed": charts.absorbed,
    "flux": charts.flux,
    "evolution": evolution.evolution,
    "means": evolution.means,
}
# The options of a marginal that a chart takes too.
_SHARED = {
    "singular_values": {"time"},
    "evolution": {"axes", "coordinates", "window", "resolution", "colorbar", "log"},
    "means": {"axes"},
}
_TITLES = {
    "singular_values": "Singular values in the frame",
    "ranks": "Ranks",
    "accuracy": "Sources of error",
    "absorbed": "Mass absorbed at the walls",
    "evolution": "Every saved time",
}


def plot(
    obj: Subject | StartFunction | Assimilation | Fit,
    kind: str | None = None,
    *,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Draw a field, a ridge tensor, a reduction or a solution, and return the axes.

    ``obj.plot(...)`` calls this. Without `ax`, it makes a new pyplot figure.

    `kind` is ``"marginal"`` (the default), ``"slice"``, ``"singular_values"``, ``"ranks"``,
    ``"cost"`` (of a reduction), or, of a solution, ``"evolution"``, ``"means"``, ``"accuracy"``,
    ``"absorbed"`` or ``"flux"``. Marginals and slices take:

    :param axes: the one or two axes to show, by number or name. The default is the first two that
        are not in `at`.
    :param at: where a slice holds the other axes, as ``{axis: position}``. Giving it implies
        ``"slice"``. An axis that it leaves out is held near the function's peak.
    :param coordinates: ``"physical"``, or ``"frame"`` for the stored field on its own grid.
    :param time: one of a solution's saved times, also for singular values. The default is the last.
    :param box: whether to draw the shadow of the grid's box, and of a solution's earlier ones.
    :param window: ``(lower, upper)`` for each axis shown. The default fits the function or box.
    :param resolution: points along each axis. The default follows the function's finest detail.
    :param colorbar: whether an image gets one.
    :param log: whether the scale is logarithmic. Values below the noise are then left out.

    ``"evolution"`` takes one axis in `axes`, and `coordinates`, `window`, `resolution`, `colorbar`
    and `log`. It draws a curve for each of up to 12 saved times, and an image for more: ``image``
    overrides that. ``"means"`` takes any number of `axes`, by default the first six.

    A function of the start is drawn as a ``"slice"``, and a committor also with its ``"current"``.
    These take `axes`, `at`, `window`, `resolution` and `colorbar`. Any axis that is neither shown
    nor in `at` is held where the process usually is.

    Other options, such as ``cmap`` or ``label``, go to matplotlib.
    """
    if isinstance(obj, Assimilation | Fit):
        return inference.draw(obj, kind, ax, **options)
    if isinstance(obj, StartFunction):
        return functions.draw(obj, kind, ax, **options)
    require_subject(obj)
    if kind is not None and checks.one_of(kind, ("marginal", "slice", *_CHARTS), "kind") in _CHARTS:
        if misplaced := sorted(set(options) & _picture_options(kind)):
            raise TypeError(f"{misplaced[0]} applies to a marginal or a slice, not to {kind!r}")
        drawn: Axes = _CHARTS[kind](obj, ax, **options)
        if ax is None and drawn.get_legend():
            _legend_below(drawn)
        return drawn
    return picture(obj, ax, kind, **options)


def _picture_options(kind: str) -> set[str]:
    """The options of a marginal or a slice that this kind does not take."""
    return set(Picture.__init__.__kwdefaults__ or ()) - _SHARED.get(kind, set())


def _legend_below(ax: Axes) -> None:
    """Put the legend where it covers nothing. The figure's layout must make room for it."""
    handles, labels = ax.get_legend_handles_labels()
    old = ax.get_legend()
    columns = 3 if max(map(len, labels), default=0) <= 16 else 2
    below = ScaledTranslation(0, -0.5, ax.figure.dpi_scale_trans)
    ax.legend(
        handles,
        labels,
        title=old.get_title().get_text() if old else None,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + below,
        ncols=columns,
        borderaxespad=0,
        columnspacing=1.0,
        frameon=False,
        fontsize="small",
        title_fontsize="small",
    )


def _charts_for(obj: Subject) -> list[str]:
    u = states(obj)[-1]
    if isinstance(obj, Solution):
        # A function of one variable has no rank to speak of, which leaves room for its past.
        second = ["ranks"] if u.ndim > 1 else ["evolution"] * (len(obj.states) > 1)
        return ["absorbed"] * bool(absorbing_faces(u.unbent.grid)) + second + ["accuracy"]
    reduced = isinstance(obj, Reduction) and len(obj.history) > 0
    return ["singular_values"] * (u.ndim > 1) + ["ranks"] * reduced


def overview(obj: Subject | StartFunction | Assimilation | Fit, **options: Any) -> Figure:
    """A new figure with the function, and the charts that suit `obj` beside it.

    `options` are those of a marginal or a slice in :func:`plot`. In two dimensions, a frame that is
    not Cartesian gets a panel of its own that shows the grid's box, unless `box` is given.
    """
    from matplotlib import pyplot

    if isinstance(obj, StartFunction | Assimilation | Fit):
        drawn: Any = plot(obj, **options)
        return drawn.figure  # type: ignore[no-any-return]
    require_subject(obj)
    u, kind, kinds = states(obj)[-1], options.pop("kind", None), _charts_for(obj)
    views = [Picture(obj, kind, **options)]
    # In more dimensions the box's corners cast their shadow far beyond the function.
    framed = (
        u.ndim == 2
        and u.unbent is u
        and not u.frame.is_identity
        and options.get("coordinates") != "frame"
    )
    if framed and "box" not in options and len(views[0].section.axes) == 2:
        boxed: dict[str, Any] = {"box": True, "colorbar": False, "window": None}
        views.append(Picture(obj, kind, **options | boxed))
    if options.get("window") is None:
        views[0].close_in()
    samples, count = [view.sample() for view in views], len(views) + len(kinds)
    rows, columns = (1, count) if count <= 3 else (2, (count + 1) // 2)
    figure = pyplot.figure(figsize=(4.8 * columns, 4.4 * rows))
    figure.set_layout_engine("constrained", w_pad=0.12, h_pad=0.08)
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for ax, view, sample in zip(panels, views, samples):
        view.draw(ax, *sample)
        subject = view.quantity if view is views[0] else "the box that holds it"
        subject = subject[0].upper() + subject[1:]
        ax.set_title(f"{subject} at {ax.get_title()}" if ax.get_title() else subject)
    for ax, chart in zip(panels[len(views) :], kinds, strict=True):
        shared = {key: options[key] for key in options.keys() & _SHARED.get(chart, set())}
        plot(obj, chart, ax=ax, **shared).set_title(_TITLES[chart])
    for ax in panels:
        if ax.get_legend() or (ax.get_legend_handles_labels()[0] and ax in panels[: len(views)]):
            _legend_below(ax)
    return figure
