"""Draw an experiment's figure from the records of its runs."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from benchmarks.paper.runs import Record
from benchmarks.paper.settings import KINDS

_BOND_STYLES = ("-", "--", "-.", ":")


def _ranks(ax: Axes, x: list[float], ranks: list[list[int]], **style: str) -> None:
    ax.plot(x, np.sum(ranks, axis=1), **style)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))


def _spectra(ax: Axes, snapshot: Record, colour: str, label: str) -> None:
    for bond, (values, style) in enumerate(zip(snapshot["spectra"], _BOND_STYLES), 1):
        index = np.arange(1, len(values) + 1)
        ax.semilogy(index, values, style, color=colour, label=f"{label}, bond {bond}")
    ax.set(xlabel="index", ylabel="singular value")


def _picture(ax: Axes, snapshot: Record, coordinates: str, title: str) -> None:
    half, letter = snapshot["half"], "x" if coordinates == "physical" else "y"
    ax.imshow(np.transpose(snapshot[coordinates]), origin="lower", extent=(-half, half) * 2)
    across, up = (f"${letter}_{axis + 1}$" for axis in snapshot["axes"])
    ax.set(xlabel=across, ylabel=up, title=title)


def _angles(record: Record) -> Figure:
    figure = Figure(figsize=(4.5, 2.8), layout="constrained")
    ax = figure.subplots()
    ax.plot(np.degrees(record["angles"]), record["ranks"], "o-")
    ax.set(xlabel="angle in degrees", ylabel="rank", xticks=range(0, 91, 15))
    return figure


def _descent(record: Record) -> Figure:
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    (cost, slope, ranks), (spectra, before, after) = figure.subplots(2, 3)
    epsilon = record["epsilon"]
    cost.plot(epsilon, record["cost"])
    cost.set(xlabel="ε", ylabel="cost S")
    slope.semilogy(epsilon, np.abs(record["slope"]))
    slope.set(xlabel="ε", ylabel="|dS/dε|")
    _ranks(ranks, epsilon, record["ranks"])
    ranks.set(xlabel="ε", ylabel="rank sum")
    _spectra(spectra, record["first"], "C0", "before")
    _spectra(spectra, record["last"], "C1", "after")
    spectra.legend(fontsize="small")
    _picture(before, record["first"], "frame", "before")
    _picture(after, record["last"], "frame", "after")
    return figure


def _evolution(records: Mapping[str, Record]) -> Figure:
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    (ranks, rhs, errors), (spectra, physical, frame) = figure.subplots(2, 3)
    for number, (run, record) in enumerate(records.items()):
        colour, label = f"C{number}", KINDS[run]
        if record["status"] != "finished":
            label += f", {record['status']} at t = {record['time'][-1]:.3g}"
        _ranks(ranks, record["time"], record["ranks"], color=colour, label=label)
        if len(record["time"]) > 1:
            _ranks(rhs, record["time"][1:], record["rhs_ranks"][1:], color=colour)
            errors.semilogy(record["error_times"][1:], record["errors"][1:], ".-", color=colour)
        _spectra(spectra, record["last"], colour, label)
    ranks.set(xlabel="t", ylabel="rank sum, solution")
    rhs.set(xlabel="t", ylabel="rank sum, right-hand side")
    errors.set(xlabel="t", ylabel="largest error over the peak")
    spectra.set_title("at each run's last time")
    figure.legend(*ranks.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    run, record = list(records.items())[-1]
    title = f"{KINDS[run]}, t = {record['time'][-1]:.3g}"
    _picture(physical, record["last"], "physical", title)
    _picture(frame, record["last"], "frame", "the same, in its frame")
    return figure


def draw(records: Mapping[str, Record]) -> Figure:
    """The figure of one experiment, from its records by run."""
    if "angles" in records:
        return _angles(records["angles"])
    return _descent(records["descent"]) if "descent" in records else _evolution(records)
