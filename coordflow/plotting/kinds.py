"""Choose what to draw: one kind of picture, or the most useful ones side by side."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from coordflow.fields import checks
from coordflow.fields.grid import absorbing_faces
from coordflow.plotting import charts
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
}


def plot(obj: Subject, kind: str | None = None, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw a field, a ridge tensor, a reduction or a solution, and return the axes.

    ``obj.plot(...)`` calls this. Without `ax`, it makes a new pyplot figure.

    `kind` is ``"marginal"`` (the default), ``"slice"``, ``"singular_values"``, ``"ranks"``,
    ``"cost"`` (of a reduction), or ``"accuracy"`` or ``"absorbed"`` (of a solution). Marginals and
    slices take:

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

    Other options, such as ``cmap`` or ``label``, go to matplotlib.
    """
    require_subject(obj)
    if kind is not None and checks.one_of(kind, ("marginal", "slice", *_CHARTS), "kind") in _CHARTS:
        if misplaced := sorted(set(options) & _picture_options(kind)):
            raise TypeError(f"{misplaced[0]} applies to a marginal or a slice, not to {kind!r}")
        return _CHARTS[kind](obj, ax, **options)
    return picture(obj, ax, kind, **options)


def _picture_options(kind: str) -> set[str]:
    names = set(Picture.__init__.__kwdefaults__ or ())
    return names - {"time"} if kind == "singular_values" else names


def overview(obj: Subject, **options: Any) -> Figure:
    """A new figure with the function, and the charts that suit `obj` beside it.

    `options` are those of a marginal or a slice in :func:`plot`.
    """
    from matplotlib import pyplot

    require_subject(obj)
    u = states(obj)[-1]
    kinds = ["singular_values"] if u.ndim > 1 else []
    if isinstance(obj, Solution):
        kinds = ["absorbed"] * bool(absorbing_faces(u.grid)) + ["ranks", "accuracy"]
    elif isinstance(obj, Reduction) and len(obj.history):
        kinds.append("ranks")
    # In more dimensions the box's corners cast their shadow far beyond the function.
    framed = u.ndim <= 2 and not u._frame.is_identity and options.get("coordinates") != "frame"
    view = Picture(obj, options.pop("kind", None), **{"box": framed, **options})
    samples, count = view.sample(), len(kinds) + 1
    figure, panels = pyplot.subplots(
        1, count, figsize=(4.4 * count, 3.7), layout="constrained", squeeze=False
    )
    view.draw(panels[0, 0], *samples)
    for ax, kind in zip(panels[0, 1:], kinds, strict=True):
        plot(obj, kind, ax=ax)
    return figure
