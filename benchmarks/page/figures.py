"""The page's two figures. Each file names the records that it was drawn from."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.crossover.stored import CONTESTS, DIMENSIONS, ERRORS, SWEEPS, Contest
from benchmarks.page.records import Records, contest
from benchmarks.page.tables import power

_STYLES = {
    "coordflow": {"label": "coordflow", "color": "#0072B2", "marker": "o"},
    "dense": {"label": "dense spectral", "color": "#D55E00", "marker": "s"},
    "sample": {"label": "sample paths, extrapolated", "color": "0.4", "marker": "x", "ls": "--"},
}


def digest(records: Records) -> str:
    drawn = [contest(records, each.key) for each in CONTESTS]
    return hashlib.sha256(repr(drawn).encode()).hexdigest()[:16]


def _panel(ax: Axes, records: Records, contests: Mapping[float, Contest]) -> None:
    """Each solver's times, at the abscissas that are the keys of `contests`."""
    found = {x: contest(records, each.key) for x, each in contests.items()}
    for key, style in _STYLES.items():
        sides = {x: each[key] for x, each in found.items() if key in each}
        finished = {x: side.seconds for x, side in sides.items() if not side.stopped}
        ax.loglog(list(finished), list(finished.values()), markersize=4, **style)
        for x in sides.keys() - finished.keys():
            ax.plot(x, sides[x].seconds, "^", color=style["color"], label="stopped")
    ax.minorticks_off()
    ax.grid(color="0.92")


def _panels() -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = list(figure.subplots(1, 2, sharey=True))
    axes[0].set_ylabel("time (s)")
    return figure, axes


def _against_dimension(records: Records) -> Figure:
    figure, axes = _panels()
    for ax, error in zip(axes, ERRORS, strict=True):
        _panel(ax, records, {d: Contest(d, error) for d in DIMENSIONS})
        ax.set_xticks(DIMENSIONS, map(str, DIMENSIONS))
        ax.set(xlabel="dimension", title=f"Moments to {power(error)}")
    return figure


def _against_error(records: Records) -> Figure:
    figure, axes = _panels()
    for ax, (d, errors) in zip(axes, SWEEPS.items(), strict=True):
        _panel(ax, records, {error: Contest(d, error) for error in errors})
        ax.set_xticks(errors, map(power, errors))
        ax.invert_xaxis()
        ax.set(xlabel="error of the moments", title=f"{d} dimensions")
    return figure


FIGURES = {"time-dimension.png": _against_dimension, "time-error.png": _against_error}


def draw(records: Records, folder: Path) -> None:
    for name, plot in FIGURES.items():
        figure = plot(records)
        lines = {line.get_label(): line for ax in figure.axes for line in ax.lines}
        figure.legend(lines.values(), lines, loc="outside lower center", ncols=4, frameon=False)
        figure.savefig(folder / name, dpi=90, metadata={"Records": digest(records)})
