"""Charts of singular values, ranks, cost and accuracy."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from coordflow.fields.grid import absorbing_faces
from coordflow.history import History
from coordflow.kernels.linalg import Array
from coordflow.plotting.scales import colour_bar
from coordflow.plotting.subjects import Subject, over_time, states, target
from coordflow.reduction import Reduction
from coordflow.solvers import Solution

# More bonds than this do not fit a legend.
_NAMED_BONDS = 5
# Of more faces than this, those that absorb the most are drawn.
_NAMED_FACES = 6
_SAVED = "saved states, as printed"
_WHY = "lines: the ranks at tol; states are kept more finely"
_MEASURES = {
    "error": "error of the step",
    "discarded": "discarded by truncation",
    "face": "size at the faces",
    "tail": "share in the highest modes",
    "mass_drift": "mass corrected",
}


def _whole_numbers() -> MaxNLocator:
    return MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)


def _named(label: str | None, part: str, alone: bool) -> str:
    """A curve's entry in the legend. The caller's `label` tells apart objects that share axes."""
    return part if label is None else label if alone else f"{label}, {part}"


def _history(obj: Subject, kind: str, *types: type[Solution | Reduction]) -> History[Any]:
    if not isinstance(obj, types):
        raise TypeError(f"{kind!r} is drawn for a {types[0].__name__}, not a {type(obj).__name__}")
    if not len(obj.history):
        raise ValueError(f"this {type(obj).__name__} has no history to draw {kind!r} from")
    return obj.history


def singular_values(
    obj: Subject, ax: Axes | None, time: float | None = None, label: str | None = None, **style: Any
) -> Axes:
    """One curve for each bond."""
    bonds = states(obj, time)[-1].singular_values()
    if not bonds:
        raise ValueError("a function of one variable has no bonds, and so no singular values")
    ax, many = target(ax), len(bonds) > _NAMED_BONDS
    shades = ScalarMappable(Normalize(1, len(bonds)), colormaps["viridis"])
    for k, values in enumerate(bonds, 1):
        if many:
            own = {"color": shades.to_rgba(np.array(k)), "label": label if k == 1 else None}
        else:
            own = {"label": _named(label, f"bond {k}", len(bonds) == 1)}
        ax.plot(np.arange(1, len(values) + 1), values, **{"marker": ".", **own, **style})
    if many and "color" not in style:
        colour_bar(ax, shades, "bond", ticks=_whole_numbers())
    if label is not None or not many:
        ax.legend()
    if bonds[0].any():
        ax.set_yscale("log", nonpositive="mask")
    ax.xaxis.set_major_locator(_whole_numbers())
    ax.set(xlabel="index", ylabel="singular value")
    return ax


def _rank_curves(table: Array) -> dict[str, Array]:
    """A curve for each bond, or a summary of many. `table` has d + 1 ranks in each row."""
    curves = {f"bond {k}": table[:, k] for k in range(1, table.shape[1] - 1)}
    if 0 < len(curves) <= _NAMED_BONDS:
        return curves
    return {"largest": table.max(axis=1)} | (
        {"mean": table[:, 1:-1].mean(axis=1)} if curves else {}
    )


def _mark_saved_ranks(ax: Axes, solution: Solution, colours: list[Any]) -> bool:
    """Add the ranks of the saved states, which are those printed, if the history's differ."""
    history, table = solution.history, np.array([u.ranks for u in solution.states])
    steps = np.searchsorted(history.time, solution.times).clip(max=len(history) - 1)
    if np.array_equal(history.ranks[steps], table):
        return False
    size = 36 if len(table) <= 25 else 9
    for values, colour in zip(_rank_curves(table).values(), colours):
        ax.scatter(solution.times, values, size, facecolors="none", edgecolors=colour)
    if _SAVED not in ax.get_legend_handles_labels()[1]:
        ax.scatter([], [], facecolors="none", edgecolors="0.3", label=_SAVED)
    return True


def ranks(obj: Subject, ax: Axes | None, label: str | None = None, **style: Any) -> Axes:
    """Ranks over a solution's time, a reduction's iterates, or a function's bonds."""
    if isinstance(obj, Solution | Reduction):
        history = _history(obj, "ranks", Solution, Reduction)
        timed, table = isinstance(obj, Solution), history.ranks
        along, name = (history.time, "$t$") if timed else (np.arange(len(table)), "iterate")
        curves = _rank_curves(table)
        style = {"marker": "." if len(table) == 1 else "", **style}
    else:
        timed, along, name = False, np.arange(obj.ndim + 1), "bond"
        curves, style = {"rank": np.array(obj.ranks)}, {"marker": ".", **style}
    ax = target(ax)
    for part, values in curves.items():
        own = {"linestyle": "--"} if part == "mean" and "ls" not in style else {}
        ax.plot(along, values, label=_named(label, part, len(curves) == 1), **{**own, **style})
    colours = [line.get_color() for line in ax.lines[-len(curves) :]]
    if isinstance(obj, Solution) and _mark_saved_ranks(ax, obj, colours):
        ax.legend(title=_WHY, fontsize="small", title_fontsize="small")
    elif label is not None or len(curves) > 1:
        ax.legend()
    if not timed:
        ax.xaxis.set_major_locator(_whole_numbers())
    ax.yaxis.set_major_locator(_whole_numbers())
    # Unlike set_ylim, this leaves the axes free to grow for a later curve.
    ax.update_datalim([(along[0], 0)])
    ax.autoscale_view()
    ax.set(xlabel=name, ylabel="rank")
    return ax


def cost(obj: Subject, ax: Axes | None, label: str | None = None, **style: Any) -> Axes:
    """The sum of the singular values along a reduction."""
    values = _history(obj, "cost", Reduction).cost
    ax = target(ax)
    ax.plot(np.arange(len(values)), values, label=label, **style)
    if label is not None:
        ax.legend()
    ax.xaxis.set_major_locator(_whole_numbers())
    ax.set(xlabel="iterate", ylabel="cost $S$")
    return ax


def _by_face(
    obj: Subject,
    ax: Axes | None,
    times: Array,
    values: Array,
    label: str | None,
    style: dict[str, Any],
) -> Axes:
    """A curve for each face that counts what crosses it, of ``(times, d, 2)`` values."""
    faces = absorbing_faces(states(obj)[-1].unbent.grid)
    if not faces:
        raise ValueError("this solution has no absorbing wall, so no mass is absorbed")
    curves = {", ".join(words): values[:, k, side] for (k, side), words in faces.items()}
    if len(curves) > _NAMED_FACES:
        curves = dict(
            sorted(curves.items(), key=lambda item: -np.abs(item[1]).max())[:_NAMED_FACES]
        )
    ax = target(ax)
    for part, curve in curves.items():
        ax.plot(times, curve, label=_named(label, part, len(faces) == 1), **style)
    if len(faces) > 1:
        total = {"color": "0.15", "linestyle": ":", **style}
        ax.plot(times, values.sum(axis=(1, 2)), label=_named(label, "all", False), **total)
    ax.legend(fontsize="small")
    ax.set_xlabel("$t$")
    return ax


def absorbed(obj: Subject, ax: Axes | None, label: str | None = None, **style: Any) -> Axes:
    """The mass that has left through each absorbing face, at every step and every saved time."""
    history = _history(obj, "absorbed", Solution)
    assert isinstance(obj, Solution)
    times, rows = np.unique(np.append(history.time, obj.times), return_index=True)
    masses = np.concatenate([history.absorbed, obj.absorbed])[rows]
    # Long steps are few, and the line between two of them is no result.
    ax = _by_face(obj, ax, times, masses, label, {"marker": ".", **style})
    ax.set_ylabel("absorbed mass")
    return ax


def flux(obj: Subject, ax: Axes | None, label: str | None = None, **style: Any) -> Axes:
    """The flux through each of those faces, at the saved times."""
    solution = over_time(obj, "a chart of the flux")
    ax = _by_face(obj, ax, solution.times, solution.flux, label, style)
    ax.set_ylabel("outward flux")
    return ax


def accuracy(obj: Subject, ax: Axes | None, label: str | None = None, **style: Any) -> Axes:
    """The measures of accuracy in a solution's history, but for those that it did not take."""
    history = _history(obj, "accuracy", Solution)
    ax = target(ax)
    for column, part in _MEASURES.items():
        sizes = np.abs(history[column])
        if (sizes > 0).any():
            # Anything below roundoff would only stretch the scale.
            sizes = np.where(sizes > 0, np.maximum(sizes, np.finfo(float).eps), np.nan)
            ax.semilogy(history.time, sizes, label=_named(label, part, False), **style)
    if ax.lines:
        ax.legend(fontsize="small")
    ax.set(xlabel="$t$", ylabel="relative size")
    return ax
